"""Finding the rows of a table that are the same site."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Index = NDArray[np.intp]


def _row_hashes(rows: NDArray[np.float64]) -> NDArray[np.uint64]:
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        hashes ^= (column + 0.0).view(np.uint64)  # adding zero turns −0.0 into 0.0
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _in_order_of_appearance(labels: Index) -> tuple[Index, Index]:
    first = np.full(labels.max() + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    order = np.argsort(first)
    return first[order], np.argsort(order)[labels]


def group_equal_rows(rows: NDArray[np.float64]) -> tuple[Index, Index]:
    """Return the first row of each group, in order of appearance, and each row's group."""
    # Sorting one hash per row is several times faster than sorting the rows.
    hashes = _row_hashes(rows)
    ordered = np.sort(hashes)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    first, groups = _in_order_of_appearance(np.searchsorted(distinct, hashes))
    if all(np.array_equal(column[first][groups], column) for column in rows.T):
        return first, groups
    labels = np.unique(rows + 0.0, axis=0, return_inverse=True)[1]  # two rows shared a hash
    return _in_order_of_appearance(labels.reshape(-1))


def group_close_rows(
    rows: NDArray[np.float64], tolerance: NDArray[np.float64], keep: int = 0
) -> tuple[Index, Index]:
    """Like `group_equal_rows`, for rows within ``tolerance`` of a group's first row.

    Groups do not chain: every row is within the tolerance of its group's first row, in each
    column. The first ``keep`` rows, which must be distinct, stay in groups of their own.
    """
    first, groups = group_equal_rows(rows)
    if not tolerance.any():
        return first, groups
    columns = [
        (column - column.min()) / width if width else 2.0 * np.unique(column, True, True)[2]
        for column, width in zip(rows[first].T, tolerance, strict=True)
    ]
    points = np.stack(columns, axis=1)
    tree = KDTree(points)
    leaders = np.full(len(points), -1)
    leaders[:keep] = np.arange(keep)
    for row, point in enumerate(points):
        if leaders[row] in (-1, row):
            close = np.array(tree.query_ball_point(point, r=1 + 1e-9, p=np.inf))
            leaders[close[leaders[close] < 0]] = row
    kept, labels = np.unique(leaders, return_inverse=True)
    return first[kept], labels[groups]
