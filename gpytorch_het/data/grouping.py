"""Finding the rows of a table that are the same site."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from gpytorch_het.data.rounding import same_stored_value
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.validation.large_integers import FLOAT_INTEGER_LIMIT

# Two values that are equal in float32 differ by less than this share of their size.
_FLOAT32_GAP = 2e-7


def group_equal_rows(rows: Array) -> tuple[Index, Index]:
    """Return the first row of each group of equal rows, and the group of each row.

    Groups are numbered in their order of appearance in ``rows``, ``(m, d)``.
    """
    # Sorting one hash per row is several times faster than sorting the rows.
    hashes = _row_hashes(rows)
    first, groups = _in_order_of_appearance(np.searchsorted(_sorted_distinct(hashes), hashes))
    if all(np.array_equal(column[first][groups], column) for column in rows.T):
        return first, groups
    labels = np.unique(rows + 0.0, axis=0, return_inverse=True)[1]  # two rows shared a hash
    return _in_order_of_appearance(labels.reshape(-1))


def group_close_rows(
    rows: Array, tolerance: Array | None = None, keep: int = 0
) -> tuple[Index, Index]:
    """Return the first row of each group of nearly equal rows, and the group of each row.

    Rows, ``(m, d)``, are grouped if they are equal up to rounding, or within ``tolerance``,
    ``(d,)``. Groups do not chain: every row is within the tolerance of its group's first row, in
    each column. The first ``keep`` rows, which must be distinct, stay in groups of their own.
    """
    first, groups = group_equal_rows(rows)
    distinct = rows if len(first) == len(rows) else rows[first]
    points = _merge_rounded_values(distinct)
    if tolerance is not None and tolerance.any():
        representatives = _representatives_within(points, tolerance, keep)
    elif points is not distinct:
        first_points, point_groups = group_equal_rows(points)
        representatives = first_points[point_groups]
        representatives[:keep] = np.arange(keep)
    else:
        return first, groups
    kept, merged_groups = np.unique(representatives, return_inverse=True)
    return first[kept], merged_groups[groups]


def level_constant_columns(rows: Array) -> None:
    """Make each column that is constant up to rounding exactly so, in place."""
    extremes = np.stack([rows.min(0), rows.max(0)], axis=1)
    for column, ends in zip(rows.T, extremes, strict=True):
        if not _is_constant(ends):  # this spares most columns the sort
            continue
        values = np.unique(column)
        if _is_constant(values):
            column[:] = 0.0 if _is_cancellation_error(values) else column[0]


def _is_cancellation_error(values: Array) -> bool:
    """Return whether ``values`` are what a subtraction leaves of zero.

    Such values are tiny and, unlike a small quantity, have at most eight significant bits.
    """
    size = np.abs(values).max()
    _, exponent = np.frexp(size)
    return bool(size < 1e-6 and (np.ldexp(values, 8 - exponent) % 1 == 0).all())


def _is_constant(values: Array) -> bool:
    """Return whether the sorted, distinct values of a column are one value up to rounding."""
    size = np.abs(values[[0, -1]]).max()
    spread = values[-1] - values[0]
    # The absolute limit is for large numbers, such as dates, whose float32 copy is another setting.
    if spread < min(0.25, 5e-7 * size) and len(values) < 10:
        are_float32 = (values.astype(np.float32) == values).all()
        if are_float32 or same_stored_value(values[:1], values, np.inf).all():
            return True
    if size < FLOAT_INTEGER_LIMIT and spread >= 1 and not (values % 1).any():
        return False  # whole numbers, such as time stamps, are exact
    return bool(spread <= 1e-11 * size) or _is_cancellation_error(values)


def _merge_rounded_values(rows: Array) -> Array:
    """Return ``rows`` with the lowest in place of a column's values that differ by rounding alone.

    If there are none, the result is ``rows`` itself and no copy.
    """
    merged = rows
    for j, column in enumerate(rows.T):
        values = _sorted_distinct(column)
        lower, upper = values[:-1], values[1:]
        is_same = upper - lower <= _FLOAT32_GAP * np.abs(upper)
        close = np.flatnonzero(is_same)
        is_same[close] = same_stored_value(lower[close], upper[close], values[-1] - values[0])
        is_same |= _is_constant(values)
        if not is_same.any():
            continue
        if merged is rows:
            merged = rows.copy()
        kept = values[np.append(True, ~is_same)]
        changed = np.flatnonzero(np.isin(column, upper[is_same]))
        merged[changed, j] = kept[np.searchsorted(kept, column[changed], "right") - 1]
    return merged


def _representatives_within(rows: Array, tolerance: Array, keep: int) -> Index:
    """Return the first row of each row's group, ``(m,)``.

    In turn, each row with no group starts one, with all others within ``tolerance`` that have none.
    Each of the first ``keep`` rows starts a group.
    """
    columns = []
    for column, width in zip(rows.T, tolerance, strict=True):
        if width:
            columns.append((column - column.min()) / width)
        else:  # put distinct values two apart, out of each other's reach
            _, ranks = np.unique(column, return_inverse=True)
            columns.append(2.0 * ranks)
    points = np.stack(columns, axis=1)
    tree = KDTree(points)

    no_group = -1
    representatives = np.full(len(points), no_group)
    representatives[:keep] = np.arange(keep)
    for row, point in enumerate(points):
        if representatives[row] in (no_group, row):
            close = np.array(tree.query_ball_point(point, r=1 + 1e-9, p=np.inf))
            representatives[close[representatives[close] == no_group]] = row
    return representatives


def _sorted_distinct(values: np.ndarray) -> np.ndarray:
    """Return the distinct entries of a vector that is not empty, in increasing order."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _row_hashes(rows: Array) -> NDArray[np.uint64]:
    """Return a 64-bit hash of each row, ``(m,)``."""
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        hashes ^= (column + 0.0).view(np.uint64)  # adding zero turns −0.0 into 0.0
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _in_order_of_appearance(labels: Index) -> tuple[Index, Index]:
    """Return the first row with each label, and the labels renumbered in that order."""
    first = np.full(labels.max() + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    order = np.argsort(first)
    return first[order], np.argsort(order)[labels]
