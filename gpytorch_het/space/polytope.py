"""Points in a box that meet linear constraints, with some columns on steps."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree

from gpytorch_het.linalg.types import Array, Mask

# A constraint may be missed by this share of the size of its terms.
_TOLERANCE = 1e-12
# A projection lands this share of that size inside a constraint, so that it is safely met.
_MARGIN = 1e-11
_MAX_SWEEPS = 40
# Integer programming is slow, so one call of `nearest_feasible` uses it for this many points.
_MAX_INTEGER_PROGRAMS = 16
_HIT_AND_RUN_STEPS_PER_DIMENSION = 20


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points with ``low <= x <= high`` and ``limits[0] <= matrix @ x <= limits[1]``.

    A point is *feasible* if it also is on the steps. Arrays of points are ``(m, p)``.

    Attributes:
        low: The lower bound of each column, ``(p,)``.
        high: The upper bound of each column, ``(p,)``, which is on its steps.
        step: The spacing of each column's values from ``low`` up, or 0 for none, ``(p,)``.
        is_log: Whether each column is on a log scale, where distances are ratios, ``(p,)``.
        matrix: The coefficients of the c linear constraints, ``(c, p)``.
        limits: The lower and the upper limit of each constraint, ``(2, c)``.
    """

    low: Array
    high: Array
    step: Array
    is_log: Mask
    matrix: Array
    limits: Array

    @cached_property
    def _constraint_scales(self) -> Array:
        """The largest sum of absolute terms that each constraint can have in the box, ``(c,)``."""
        return np.abs(self.matrix) @ np.maximum(np.abs(self.low), np.abs(self.high)) + 1e-300

    @cached_property
    def _width(self) -> Array:
        """The width of the box in each column, or 1 where it has none, ``(p,)``."""
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def feasible_point(self) -> Array | None:
        """A feasible point near the centre of the box, ``(p,)``, or None if there is none."""
        center = (self.low + self.high) / 2
        rounded = self.on_steps(center[None])
        return (
            rounded[0] if self.satisfies_constraints(rounded)[0] else self._nearest_by_milp(center)
        )

    def satisfies_constraints(self, points: Array) -> Mask:
        """Return whether each point meets the linear constraints, ``(m,)``."""
        return np.all(~self.broken_constraints(points), axis=1)

    def broken_constraints(self, points: Array, errors: Array | None = None) -> Mask:
        """Return which constraints each point breaks, ``(m, c)``, by more than its ``errors``."""
        totals = points @ self.matrix.T
        violations = np.abs(totals - totals.clip(*self.limits))
        if errors is not None:
            violations -= errors @ np.abs(self.matrix).T
        return ~(violations <= _TOLERANCE * self._constraint_scales)

    def on_steps(self, points: Array) -> Array:
        """Return the nearest points of the box that are on the steps."""
        points = points.clip(self.low, self.high)
        for j in np.flatnonzero(self.step):
            points[:, j] = on_steps(points[:, j], self.low[j], self.step[j])
        return points

    def nearest_feasible(self, points: Array) -> Array:
        """Return a feasible point near each of ``points``.

        Each way is tried on the points that the last has left infeasible: rounding, projection,
        integer programming, and taking the nearest feasible point found so far.
        """
        result = self.on_steps(points)
        is_infeasible = ~self.satisfies_constraints(result)
        if is_infeasible.any():
            in_box = points[is_infeasible].clip(self.low, self.high)
            result[is_infeasible] = self._project_onto_steps(in_box)

        is_infeasible = ~self.satisfies_constraints(result)
        if is_infeasible.mean() > 0.5:  # few combinations of steps meet the constraints
            for row in np.flatnonzero(is_infeasible)[:_MAX_INTEGER_PROGRAMS]:
                solution = self._nearest_by_milp(points[row])
                if solution is not None:
                    result[row] = solution

        is_infeasible = ~self.satisfies_constraints(result)
        if is_infeasible.any():
            assert self.feasible_point is not None
            feasible = np.vstack([result[~is_infeasible], self.feasible_point])
            _, nearest = KDTree(feasible / self._width).query(points[is_infeasible] / self._width)
            result[is_infeasible] = feasible[nearest]
        return result

    def hit_and_run(self, points: Array, random: np.random.Generator) -> Array:
        """Return feasible points spread evenly, by hit-and-run sampling from ``points``."""
        points = self._project(points, *self._boxes(len(points)))
        points = (points + points.mean(axis=0)) / 2  # start away from the faces

        # Only the columns in a constraint move, and only in directions that keep the equalities.
        is_moving = (self.high > self.low) & self.matrix.any(axis=0)
        is_equality = self.limits[0] == self.limits[1]
        identity = np.eye(len(self.low))
        equalities = (
            self.matrix[is_equality] * self._width / self._constraint_scales[is_equality, None]
        )
        fixed_directions = np.r_[equalities, identity * ~is_moving]
        basis = null_space(fixed_directions).T * self._width * is_moving

        # The inequalities and the bounds both limit a move.
        normals = np.r_[self.matrix[~is_equality], identity[is_moving]].T
        limits = np.c_[self.limits[:, ~is_equality], [self.low[is_moving], self.high[is_moving]]]
        for _ in range(_HIT_AND_RUN_STEPS_PER_DIMENSION * len(basis)):
            directions = random.standard_normal((len(points), len(basis))) @ basis
            back, ahead = _chord(points, directions, normals, limits)
            lengths = np.where(back < ahead, back + (ahead - back) * random.random(len(points)), 0)
            proposals = (points + lengths[:, None] * directions).clip(self.low, self.high)
            # A Metropolis step makes the density uniform in the logarithm of each log column.
            density_ratios = (points[:, self.is_log] / proposals[:, self.is_log]).prod(axis=1)
            is_accepted = random.random(len(points)) < density_ratios
            points = np.where(is_accepted[:, None], proposals, points)
        return self.nearest_feasible(points)

    def _boxes(self, count: int) -> tuple[Array, Array]:
        """Return a copy of the lower and of the upper bounds for each point, ``(count, p)``."""
        return np.tile(self.low, (count, 1)), np.tile(self.high, (count, 1))

    def _project_onto_steps(self, points: Array) -> Array:
        """Return points on the steps that are near ``points``, and mostly meet the constraints.

        One column after another is fixed at its nearest step, and the free ones are projected
        again. Where that fails, the step on the other side is taken.
        """
        low, high = self._boxes(len(points))
        points = self._project(points, low, high)
        for j in np.flatnonzero((self.step != 0) & self.matrix.any(axis=0)):
            nearest = self.on_steps(points)[:, j]
            second_nearest = nearest + self.step[j] * np.sign(points[:, j] - nearest)
            second_nearest = second_nearest.clip(self.low[j], self.high[j])
            projected = points.copy()
            rows = np.arange(len(points))
            for values in (nearest, second_nearest):
                low[rows, j] = high[rows, j] = values[rows]
                projected[rows] = self._project(points[rows], low[rows], high[rows])
                rows = rows[~self.satisfies_constraints(projected[rows])]
            points = projected
        return self.on_steps(points)

    def _project(self, points: Array, low: Array, high: Array) -> Array:
        """Return the projections of ``points`` onto the constraints, whatever the steps.

        Each point has its own box, from ``low`` to ``high``, ``(m, p)``. The method is dual
        coordinate ascent, one constraint at a time, and it may stop before all are met.
        """
        # Distances are in shares of each column's range, or locally of its logarithm's range.
        log_widths = np.log(
            np.where(self.is_log, self.high, 1) / np.where(self.is_log, self.low, 1)
        )
        weights = np.where(self.is_log, points * log_widths, self._width) ** 2
        half_ranges = (self.limits[1] - self.limits[0]) / 2
        margins = np.minimum(_MARGIN * self._constraint_scales, half_ranges)
        inner_limits = self.limits + np.stack([margins, -margins])

        corrections = np.zeros((len(self.matrix), *points.shape))  # by constraint
        projected = points.clip(low, high)
        rows = np.flatnonzero(~self.satisfies_constraints(projected))
        for _ in range(_MAX_SWEEPS if len(self.matrix) > 1 else 1):
            for i, coefficients in enumerate(self.matrix):
                # Apply the corrections of all other constraints, and find this one's afresh.
                start = points[rows] - corrections[:, rows].sum(axis=0) + corrections[i, rows]
                box = low[rows], high[rows]
                directions = weights[rows] * coefficients
                corrections[i, rows] = _correction(
                    start, directions, *box, coefficients, inner_limits[:, i]
                )
                projected[rows] = (start - corrections[i, rows]).clip(*box)
            rows = rows[~self.satisfies_constraints(projected[rows])]
            if len(rows) == 0:
                break
        return projected

    def _nearest_by_milp(self, point: Array) -> Array | None:
        """Return the feasible point nearest to ``point``, ``(p,)``, or None if none is found.

        Distance is the sum over the columns, each as a share of its width. The integer program has
        2p variables: each column's position, in steps or widths from ``low``, and its distance.
        """
        num_columns = len(point)
        has_step = self.step > 0
        unit = np.where(has_step, self.step, self._width)
        target = (point - self.low) / unit
        max_positions = ((self.high - self.low) / unit).round()

        scales = np.abs(self.matrix * self._width).sum(axis=1, keepdims=True) + 1e-300
        lower, upper = (self.limits - self.matrix @ self.low) / scales.T
        coefficients = np.c_[self.matrix * unit / scales, 0 * self.matrix]
        identity = np.eye(num_columns)
        # Each distance is at least the absolute difference between the position and the target.
        distance_constraint = LinearConstraint(
            np.block([[identity, identity], [-identity, identity]]), np.r_[target, -target]
        )
        result = milp(
            np.r_[np.zeros(num_columns), unit / self._width],
            integrality=np.r_[has_step, np.zeros(num_columns)],
            bounds=Bounds(0, np.r_[max_positions, np.full(num_columns, np.inf)]),
            constraints=[LinearConstraint(coefficients, lower, upper), distance_constraint],
        )
        if result.x is None:
            return None

        solution = self.on_steps((self.low + unit * result.x[:num_columns])[None])
        # The solver's tolerance is coarser than ours, so adjust the columns that have no steps.
        low = np.where(has_step, solution, self.low)
        high = np.where(has_step, solution, self.high)
        solution = self._project(solution, low, high)
        return solution[0] if self.satisfies_constraints(solution)[0] else None


def on_steps(values: Array, low: float, step: float) -> Array:
    """Return each of ``values``, ``(m,)``, rounded to a whole number of steps from ``low``.

    The arithmetic is decimal, so that three steps of 0.1 are 0.3.
    """
    counts, inverse = np.unique(((values - low) / step).round(), return_inverse=True)
    exact_low, exact_step = Decimal(str(low)), Decimal(str(step))
    rounded = [float(f"{exact_low + int(count) * exact_step:.15g}") for count in counts]
    return np.array(rounded)[inverse]


def _chord(points: Array, directions: Array, normals: Array, limits: Array) -> tuple[Array, Array]:
    """Return the least and the greatest multiple of its direction that each point may move by.

    The k values of ``point @ normals`` must stay within ``limits``, ``(2, k)``.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = (limits[:, None] - points @ normals) / (directions @ normals)
    entries, exits = np.sort(crossings, axis=0)
    return np.nanmax(entries, axis=1), np.nanmin(exits, axis=1)


def _correction(
    points: Array, directions: Array, low: Array, high: Array, coefficients: Array, limits: Array
) -> Array:
    """Return the multiple of its direction to subtract from each point to meet one constraint.

    Once the point is clipped to its box, its total, ``point @ coefficients``, is then within
    ``limits``, ``(2,)``, or as close as it can be. The other arrays and the result are ``(m, p)``.
    """
    total = points.clip(low, high) @ coefficients
    target = total.clip(*limits)

    # The total falls with the multiple, linearly between the knots at which a column meets a bound.
    divisors = np.where(directions == 0, np.inf, directions)
    knots = np.c_[(points - low) / divisors, (points - high) / divisors]
    knots.sort(axis=1)
    moved = points[:, None] - knots[..., None] * directions[:, None]
    knot_totals = moved.clip(low[:, None], high[:, None]) @ coefficients

    # Interpolate between the two knots whose totals bracket the target.
    rows = np.arange(len(points))
    after = (knot_totals > target[:, None]).sum(axis=1).clip(1, knots.shape[1] - 1)
    left, right = knots[rows, after - 1], knots[rows, after]
    above, below = knot_totals[rows, after - 1], knot_totals[rows, after]
    fraction = ((above - target) / np.where(above > below, above - below, np.inf)).clip(0, 1)
    multiples = np.where(total == target, 0, left + fraction * (right - left))
    return multiples[:, None] * directions
