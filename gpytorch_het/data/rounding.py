"""Telling whether two numbers are one value that was rounded on its way.

`within_rounding` is the rule. The other functions say how large the rounding error may be: from
floating-point storage, from the digits that were written, or from the grid that the values lie on.
"""

from decimal import Decimal

import numpy as np

from gpytorch_het.linalg.types import Array, Mask

_LAST_BITS = 4 * np.finfo(float).eps
_SPREADSHEET_PRECISION = 1e-14  # it keeps 15 digits
# Stored values that differ by more than this share of their column's width differ on purpose.
_WIDEST_STORAGE_ERROR = 1e-3
# A value is on a grid if it is within this share of a step from it.
_ON_GRID = 1e-4


def within_rounding(
    first: Array, second: Array, error: Array | float, limit: Array | float = np.inf
) -> Mask:
    """Return where two values differ by no more than the rounding ``error``.

    A difference above ``limit`` is never put down to rounding. The arguments broadcast.
    """
    return np.abs(first - second) <= np.minimum(error, limit)


def same_stored_value(first: Array, second: Array, width: float) -> Mask:
    """Return where values are equal but for their last digits, or one is a float32 copy.

    ``width`` is the range of the column that they come from.
    """
    error = storage_error(first, second)
    return within_rounding(first, second, error, _WIDEST_STORAGE_ERROR * width)


def is_shortened_copy(copy: Array, original: Array, decimals: int) -> Mask:
    """Return where ``copy`` is ``original`` rounded to ``decimals``, and lacks 3 digits or more."""
    has_more_digits = original.round(decimals + 2) != original
    # The rounding is known here, so it is repeated and no further error is allowed.
    return has_more_digits & within_rounding(original.round(decimals), copy, error=0.0)


def storage_error(first: Array, second: Array) -> Array:
    """Return how far a spreadsheet or float32 may have moved one of two values, ``(m,)``."""
    first, second = np.broadcast_arrays(first, second)
    gap, size = np.abs(first - second), np.maximum(np.abs(first), np.abs(second))
    error = _SPREADSHEET_PRECISION * size
    with np.errstate(over="ignore"):
        single = first.astype(np.float32)
        rows = np.flatnonzero((single == second.astype(np.float32)) & (gap > 0))

    def is_either(values: np.ndarray) -> Mask:
        return (values == first[rows]) | (values == second[rows])

    is_exact_copy = is_either(single[rows])
    is_text_copy = is_either(single[rows].astype(str).astype(float))
    is_tiny_gap = gap[rows] <= error[rows]
    # A copy explains any gap between values that are equal in float32.
    error[rows[(is_exact_copy | is_text_copy) & ~is_tiny_gap]] = np.inf
    # A round number is its own float32 copy, and a spreadsheet would not have changed it.
    round_rows = rows[is_exact_copy & is_tiny_gap]
    error[round_rows] = _LAST_BITS * size[round_rows]
    return error


def written_step(values: Array) -> Array:
    """Return the place of each value's last decimal, such as 0.01 for 2.35; at most 1."""
    numbers = np.nan_to_num(values).ravel()
    exponents = [Decimal(f"{number:.13g}").as_tuple().exponent for number in numbers]
    return 10.0 ** np.minimum(np.array(exponents), 0).reshape(values.shape)


def column_step(values: Array) -> Array:
    """Return the step that each value may have been rounded to, if all were rounded alike.

    A column is rounded to some decimals or to some significant digits. So 71 beside 12.3 means
    71.0, and its step is 0.1.
    """
    is_written = np.isfinite(values) & (values != 0)
    if not is_written.any():
        return np.ones(len(values))
    steps = written_step(values[is_written])
    leading_place = np.zeros(len(values))
    leading_place[is_written] = 10.0 ** np.floor(np.log10(np.abs(values[is_written])))
    by_digits = leading_place * (steps / leading_place[is_written]).min()
    return by_digits.clip(steps.min(), 1)


def grid_step(values: Array, width: float) -> Array:
    """Return the coarsest step that each value of a column may have been rounded to, or 0.

    All ``values``, ``(m,)``, must lie on the grid. ``width`` is the range of their input.
    """
    decades = 10.0 ** (np.floor(np.log10(width)) - np.arange(3))
    steps = np.outer(decades, [1, 2, 2.5, 5]).ravel()
    multiples, gaps = values[:, None] / steps, np.diff(np.unique(values))
    if len(gaps) > 1:  # any other step, perhaps from an offset, as of degrees Fahrenheit
        other_steps = gaps.min() / np.arange(1, 4)
        steps = np.r_[steps, other_steps]
        multiples = np.c_[multiples, (values - values[0])[:, None] / other_steps]
    is_possible = _is_whole(multiples).all(axis=0) & (steps <= width)
    even_step = steps[is_possible].max(initial=0)

    # Two significant figures are a step that grows with the value.
    second_figure = 10.0 ** (np.floor(np.log10(np.abs(values) + 1e-300)) - 1)
    has_two_figures = _is_whole(values / second_figure).all() & (second_figure <= width)
    return np.maximum(even_step, np.where(has_two_figures, second_figure, 0.0))


def _is_whole(multiples: Array) -> Mask:
    """Return where ``multiples`` of a step are whole numbers, or very nearly so."""
    return np.abs(multiples - multiples.round()) < _ON_GRID
