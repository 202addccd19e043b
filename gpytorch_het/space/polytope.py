"""Points in a box that meet linear constraints, with some columns on steps or switched off."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.tables.conditions import Conditions, active_inputs

# A constraint may be missed by this share of the size of its terms.
_TOLERANCE = 1e-12


class Cardinality(NamedTuple):
    """The constraint that at most ``limit`` of some ``columns`` are other than zero."""

    limit: int
    columns: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points with ``low <= x <= high`` and ``limits[0] <= matrix @ x <= limits[1]``.

    A point is *feasible* if it also is on the steps and meets the cardinality constraints. An
    inactive column counts as zero, whatever it holds. Arrays of points are ``(m, p)``.

    Attributes:
        low: The lower bound of each column, ``(p,)``.
        high: The upper bound of each column, ``(p,)``, which is on its steps.
        step: The spacing of each column's values from ``low`` up, or 0 for none, ``(p,)``.
        is_log: Whether each column is on a log scale, where distances are ratios, ``(p,)``.
        matrix: The coefficients of the c linear constraints, ``(c, p)``.
        limits: The lower and the upper limit of each constraint, ``(2, c)``.
        levels: By column, the rising values in place of steps. Some may be out of bounds.
        cardinalities: The limits on how many columns are other than zero.
        conditions: For each column, the conditions under which it is active.
    """

    low: Array
    high: Array
    step: Array
    is_log: Mask
    matrix: Array
    limits: Array
    levels: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    cardinalities: tuple[Cardinality, ...] = ()
    conditions: tuple[Conditions, ...] = ()

    def equals(self, other: Self) -> bool:
        """Return whether the two have the same bounds, steps and constraints."""
        pairs = [(getattr(self, each.name), getattr(other, each.name)) for each in fields(self)]
        return all(np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b for a, b in pairs)

    @cached_property
    def constraint_scales(self) -> Array:
        """The largest sum of absolute terms that each constraint can have in the box, ``(c,)``."""
        return np.abs(self.matrix) @ np.maximum(np.abs(self.low), np.abs(self.high)) + 1e-300

    @cached_property
    def width(self) -> Array:
        """The width of the box in each column, or 1 where it has none, ``(p,)``."""
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    # Steps and levels

    @cached_property
    def is_discrete(self) -> Mask:
        """Whether each column has steps or levels, ``(p,)``."""
        return (self.step > 0) | np.isin(np.arange(len(self.step)), list(self.levels))

    @cached_property
    def can_be_zero(self) -> Mask:
        """Whether zero is one of each column's values, ``(p,)``."""
        return self.on_steps(np.zeros((1, len(self.low))))[0] == 0

    def num_values(self, j: int) -> float:
        """Return the number of values of column ``j``, which is infinite if it is continuous."""
        if j in self.levels:
            return len(self.values(j))
        width = self.high[j] - self.low[j]
        return 1 + round(width / self.step[j]) if self.step[j] else np.inf if width else 1

    def values(self, j: int) -> Array:
        """Return all values of column ``j``, in order. It must not be continuous."""
        if j in self.levels:
            levels = np.array(self.levels[j])
            return levels[(self.low[j] <= levels) & (levels <= self.high[j])]
        return self.rounded(self.low[j] + self.step[j] * np.arange(self.num_values(j)), j)

    def rounded(self, values: Array, j: int) -> Array:
        """Return the value of column ``j`` that is nearest to each of ``values``, ``(m,)``."""
        values = values.clip(self.low[j], self.high[j])
        if j in self.levels:
            levels = self.values(j)
            below, above = levels[:-1], levels[1:]
            midpoints = np.sqrt(below * above) if self.is_log[j] else (below + above) / 2
            return levels[np.searchsorted(midpoints, values)]
        return on_steps(values, self.low[j], self.step[j]) if self.step[j] else values

    def neighbors(self, values: Array, j: int, directions: Array) -> Array:
        """Return the next value of column ``j`` from each of its ``values``, in a sign's direction.

        A value at the end stays, and so does one of a continuous column.
        """
        if j not in self.levels:
            return self.rounded(values + self.step[j] * directions, j)
        levels = self.values(j)
        return levels.take(np.searchsorted(levels, values) + directions.astype(int), mode="clip")

    def on_steps(self, points: Array) -> Array:
        """Return the nearest points of the box that are on the steps and levels."""
        points = points.clip(self.low, self.high)
        for j in np.flatnonzero(self.is_discrete).tolist():
            points[:, j] = self.rounded(points[:, j], j)
        return points

    # Constraints

    def is_active(self, points: Array) -> Mask:
        """Return which entries of ``points`` have their conditions met, ``(m, p)``."""
        return active_inputs(self.conditions, points)

    def satisfies_constraints(self, points: Array) -> Mask:
        """Return whether each point meets the linear and the cardinality constraints, ``(m,)``."""
        is_broken = np.c_[self.broken_constraints(points), self.broken_cardinalities(points)]
        return ~is_broken.any(axis=1)

    def totals(self, points: Array) -> Array:
        """Return each point's weighted sum in each linear constraint, ``(m, c)``."""
        return np.where(self.is_active(points), points, 0) @ self.matrix.T

    def broken_constraints(self, points: Array, errors: Array | None = None) -> Mask:
        """Return which linear constraints each point breaks, ``(m, c)``, beyond its ``errors``."""
        totals = self.totals(points)
        violations = np.abs(totals - totals.clip(*self.limits))
        if errors is not None:
            violations -= errors @ np.abs(self.matrix).T
        return ~(violations <= _TOLERANCE * self.constraint_scales)

    def broken_cardinalities(self, points: Array) -> Mask:
        """Return which cardinality constraints each point breaks, ``(m, k)``."""
        is_used = self.is_active(points) & (points != 0)
        broken = [is_used[:, columns].sum(axis=1) > limit for limit, columns in self.cardinalities]
        return np.array(broken, dtype=bool).reshape(len(broken), len(points)).T

    def can_be_met(self, low: Array, high: Array) -> Mask:
        """Return whether each linear constraint, taken alone, can be met in each box, ``(m,)``."""
        centers, reaches = (low + high) @ self.matrix.T / 2, (high - low) @ abs(self.matrix.T) / 2
        gaps = np.abs(centers - centers.clip(*self.limits)) - reaches
        return (gaps <= _TOLERANCE * self.constraint_scales).all(axis=1)

    def boxes(self, points: Array, sizes: Array | None = None) -> tuple[Array, Array]:
        """Return bounds for each point, ``(m, p)``, within which only linear constraints remain.

        Inactive columns are held at zero. So are the smallest columns of a cardinality constraint,
        unless a linear one needs them. By default their ``sizes``, ``(m, p)``, are the points' own.
        """
        sizes = np.abs(points) / self.width if sizes is None else sizes
        is_open = self.is_active(points) & ((self.low != 0) | (self.high != 0))
        rows = np.arange(len(points))
        for limit, columns in self.cardinalities:
            by_size = np.array(columns)[sizes[:, columns].argsort(axis=1, kind="stable")]
            for j in by_size.T:
                is_spare = (is_open[:, columns].sum(axis=1) > limit) | (sizes[rows, j] == 0)
                was_open, is_open[rows, j] = is_open[rows, j], False
                is_needed = ~self.can_be_met(self.low * is_open, self.high * is_open)
                is_open[rows, j] = was_open & (is_needed | ~is_spare | ~self.can_be_zero[j])
        return np.where(is_open, self.low, 0), np.where(is_open, self.high, 0)


def on_steps(values: Array, low: float, step: float) -> Array:
    """Return each of ``values``, ``(m,)``, rounded to a whole number of steps from ``low``.

    The arithmetic is decimal, so that three steps of 0.1 are 0.3.
    """
    counts, inverse = np.unique(((values - low) / step).round(), return_inverse=True)
    exact_low, exact_step = Decimal(str(low)), Decimal(str(step))
    rounded = [float(f"{exact_low + int(count) * exact_step:.15g}") for count in counts]
    return np.array(rounded)[inverse]
