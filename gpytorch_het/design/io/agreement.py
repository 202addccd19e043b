"""Whether the values in a sheet are those of recorded runs, though some have lost digits."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.rounding import column_step, same_stored_value, within_rounding, written_step
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.space.search_space import SearchSpace

# Values that differ by more than this share of their column's range differ on purpose.
_MAX_ROUNDING_ERROR = 0.02
# With fewer values than this, their size stands in for their range.
_FEWEST_FOR_RANGE = 4
# Rounding moves a value by half a step at most, and storing it by a little more.
_HALF_STEP = 0.5001
# Nobody corrects a value by dropping three digits or more. That is the format of a file.
_SHORTENED_STEP_RATIO = 999


class Written(NamedTuple):
    """Values, and how far rounding may have moved each. All three have the same shape.

    Attributes:
        values: The values, with NaN where there is none.
        own_steps: The place of each value's last decimal.
        steps: The step that each is taken to be rounded to. Where that is finer than its own, the
            value can still be a copy of one with three more digits.
    """

    values: Array
    own_steps: Array
    steps: Array

    @classmethod
    def as_shown(cls, values: Array) -> Self:
        """Return ``values``, ``(m, k)``, each taken to be rounded to the digits that it shows."""
        steps = written_step(values)
        return cls(values, steps, steps)

    @classmethod
    def exactly(cls, values: Array) -> Self:
        """Return ``values``, ``(m, k)``, taken to be meant as they are."""
        return cls.as_shown(values)._replace(steps=np.zeros(values.shape))

    @classmethod
    def by_column(cls, values: Array, sheets: Index, is_strict: bool = False) -> Self:
        """Return outputs, ``(m, k)``, of which each column of a sheet was rounded as a whole.

        If it ``is_strict``, they are meant as they are, unless a file has cut off many decimals.
        """
        own_steps, steps = written_step(values), np.zeros(values.shape)
        for sheet in np.unique(sheets):
            rows = sheets == sheet
            steps[rows] = np.stack([column_step(each) for each in values[rows].T], axis=1)
        # People correct results to whole numbers, so only its column can show one to be rounded.
        whole_steps = np.where(is_strict & (steps == 1), 0, steps)
        own_steps = np.where(own_steps == 1, whole_steps, own_steps)
        return cls(values, own_steps, np.zeros(values.shape) if is_strict else steps)

    def take(self, index: Any) -> Self:
        """Return the entries at a NumPy ``index``."""
        return type(self)(*(part[index] for part in self))


def rounding_limits(recorded: Array) -> Array:
    """Return the largest difference that counts as rounding, for each of k columns, ``(k,)``."""
    highest = np.fmax.reduce(recorded, axis=0, initial=-np.inf)
    lowest = np.fmin.reduce(recorded, axis=0, initial=np.inf)
    sizes = np.fmax.reduce(np.abs(recorded), axis=0, initial=0)
    shows_range = np.sum(~np.isnan(recorded), axis=0) >= _FEWEST_FOR_RANGE
    return _MAX_ROUNDING_ERROR * np.where(shows_range & (highest > lowest), highest - lowest, sizes)


def input_limits(space: SearchSpace, X: Tensor) -> Array:
    """Return the `rounding_limits` of each input, given the coded inputs ``X`` of the runs."""
    box = space.full_box  # taken twice, so that it always counts as showing a range
    return rounding_limits(space.schema.decode(torch.cat([box, box, X])))


def are_same(first: Written, second: Written, limits: Array | float) -> Mask:
    """Return where one value is the other, perhaps with fewer digits or in float32."""
    coarser = np.maximum(first.own_steps, second.own_steps)
    is_shortened = coarser > _SHORTENED_STEP_RATIO * np.minimum(first.own_steps, second.own_steps)
    step = np.where(is_shortened, coarser, np.maximum(first.steps, second.steps))
    last_bits = 1e-12 * np.abs(first.values)
    error = _HALF_STEP * step + last_bits
    is_rounded = within_rounding(first.values, second.values, error, limits + last_bits)
    return is_rounded | are_stored_alike(first.values, second.values)


def are_stored_alike(first: Array, second: Array) -> Mask:
    """Return where two arrays of one shape differ only by a spreadsheet's digits or by float32."""
    return same_stored_value(first.ravel(), second.ravel(), np.inf).reshape(first.shape)


def rows_agree(told: Written, recorded: Written, limits: Array) -> Mask:
    """Return whether each told row agrees with each recorded one, ``(m, n)``, blanks aside."""
    agree = np.ones((len(told.values), len(recorded.values)), dtype=bool)
    for j, limit in enumerate(limits):
        # Few pairs pass this cheap test, so a long record needs no more matrices of this size.
        new, old = told.values[:, j, None], recorded.values[:, j]
        gaps = np.abs(new - old)
        agree &= ~(gaps > limit + 1e-12 * np.abs(new))
        rows, runs = np.nonzero(agree & (gaps > 0))
        agree[rows, runs] = are_same(told.take((rows, j)), recorded.take((runs, j)), limit)
    return agree
