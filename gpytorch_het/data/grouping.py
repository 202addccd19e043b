"""Finding the rows of a table that are the same site."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from gpytorch_het.data.rounding import same_stored_value
from gpytorch_het.linalg.types import Array, Index


def _is_left_of_zero(values: Array) -> bool:
    """What a subtraction leaves of zero is tiny and, unlike a small quantity, has few bits."""
    size = np.abs(values).max()
    return bool(size < 1e-6 and (np.ldexp(values, 8 - np.frexp(size)[1]) % 1 == 0).all())


def is_constant(values: Array) -> bool:
    """Whether the sorted, distinct values of a column are one value up to rounding."""
    size, spread = np.abs(values[[0, -1]]).max(), values[-1] - values[0]
    # Large numbers, such as dates, have a float32 copy that is another setting.
    if spread < min(0.25, 5e-7 * size) and len(values) < 10:
        is_single = (values.astype(np.float32) == values).all()
        if is_single or same_stored_value(values[:1], values, np.inf).all():
            return True
    return bool(spread <= 1e-11 * size) or _is_left_of_zero(values)


def level_constant_columns(rows: Array) -> None:
    """Make each column that is constant up to rounding exactly so, in place."""
    for column, ends in zip(rows.T, np.stack([rows.min(0), rows.max(0)], axis=1), strict=True):
        if is_constant(ends) and is_constant(values := np.unique(column)):
            column[:] = 0.0 if _is_left_of_zero(values) else column[0]


def without_rounding(rows: Array) -> Array:
    """``rows`` with one stand-in for the values of a column that differ by rounding alone."""
    result = rows
    for column, entries in enumerate(rows.T):
        values = np.sort(entries)
        values = values[np.append(True, values[1:] != values[:-1])]
        joined = np.diff(values) <= 2e-7 * np.abs(values[1:])
        near = np.flatnonzero(joined)
        joined[near] = same_stored_value(values[near], values[near + 1], values[-1] - values[0])
        joined |= is_constant(values)
        if joined.any():
            result = rows.copy() if result is rows else result
            leaders = values[np.append(True, ~joined)]
            moved = np.flatnonzero(np.isin(entries, values[1:][joined]))
            result[moved, column] = leaders[np.searchsorted(leaders, entries[moved], "right") - 1]
    return result


def _row_hashes(rows: Array) -> NDArray[np.uint64]:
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


def group_equal_rows(rows: Array) -> tuple[Index, Index]:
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
    rows: Array, tolerance: Array | None = None, keep: int = 0
) -> tuple[Index, Index]:
    """Like `group_equal_rows`, up to rounding or within ``tolerance`` of a group's first row.

    Groups do not chain: every row is within the tolerance of its group's first row, in each
    column. The first ``keep`` rows, which must be distinct, stay in groups of their own.
    """
    first, groups = group_equal_rows(rows)
    distinct = rows if len(first) == len(rows) else rows[first]
    points = without_rounding(distinct)
    if tolerance is not None and tolerance.any():
        leaders = _leaders_within(points, tolerance, keep)
    elif points is not distinct:
        leaders = np.take(*group_equal_rows(points))
        leaders[:keep] = np.arange(keep)
    else:
        return first, groups
    kept, labels = np.unique(leaders, return_inverse=True)
    return first[kept], labels[groups]


def _leaders_within(rows: Array, tolerance: Array, keep: int) -> Index:
    columns = [
        (column - column.min()) / width if width else 2.0 * np.unique(column, True, True)[2]
        for column, width in zip(rows.T, tolerance, strict=True)
    ]
    points = np.stack(columns, axis=1)
    tree = KDTree(points)
    leaders = np.full(len(points), -1)
    leaders[:keep] = np.arange(keep)
    for row, point in enumerate(points):
        if leaders[row] in (-1, row):
            close = np.array(tree.query_ball_point(point, r=1 + 1e-9, p=np.inf))
            leaders[close[leaders[close] < 0]] = row
    return leaders
