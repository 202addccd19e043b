"""Projecting points onto the linear constraints of a polytope, each within a box of its own."""

import numpy as np

from gpytorch_het.linalg.types import Array
from gpytorch_het.space.polytope import Polytope

# A projection lands this share of the size of its terms inside a constraint, to be safely met.
_MARGIN = 1e-11
_MAX_SWEEPS = 40


def project_onto_steps(polytope: Polytope, points: Array) -> Array:
    """Return points on the steps that are near ``points``, and mostly meet the constraints.

    One column after another is fixed at its nearest step, and the free ones are projected again.
    Where that fails, the step on the other side is taken.
    """
    low, high = polytope.boxes(points)
    points = project(polytope, points, low, high)
    for j in np.flatnonzero(polytope.is_discrete & polytope.matrix.any(axis=0)).tolist():
        nearest = polytope.rounded(points[:, j], j)
        second_nearest = polytope.neighbors(nearest, j, np.sign(points[:, j] - nearest))
        projected = points.copy()
        rows = np.flatnonzero(low[:, j] < high[:, j])
        for values in (nearest, second_nearest):
            low[rows, j] = high[rows, j] = values[rows]
            projected[rows] = project(polytope, points[rows], low[rows], high[rows])
            rows = rows[polytope.broken_constraints(projected[rows]).any(axis=1)]
        points = projected
    return polytope.on_steps(points)


def project(polytope: Polytope, points: Array, low: Array, high: Array) -> Array:
    """Return the projections of ``points`` onto the linear constraints, whatever the steps.

    Each point has its own box, from ``low`` to ``high``, ``(m, p)``. The method is dual coordinate
    ascent, one constraint at a time, and it may stop before all are met.
    """
    # Distances are in shares of each column's range, or locally of its logarithm's range.
    is_log, matrix, limits = polytope.is_log, polytope.matrix, polytope.limits
    log_widths = np.log(np.where(is_log, polytope.high, 1) / np.where(is_log, polytope.low, 1))
    weights = np.where(is_log, points * log_widths, polytope.width) ** 2
    margins = np.minimum(_MARGIN * polytope.constraint_scales, (limits[1] - limits[0]) / 2)
    inner_limits = limits + np.stack([margins, -margins])

    corrections = np.zeros((len(matrix), *points.shape))  # by constraint
    projected = points.clip(low, high)
    rows = np.flatnonzero(polytope.can_be_met(low, high))
    for _ in range(_MAX_SWEEPS if len(matrix) > 1 else 1):
        rows = rows[polytope.broken_constraints(projected[rows]).any(axis=1)]
        if len(rows) == 0:
            break
        for i, coefficients in enumerate(matrix):
            # Apply the corrections of all other constraints, and find this one's afresh.
            start = points[rows] - corrections[:, rows].sum(axis=0) + corrections[i, rows]
            box = low[rows], high[rows]
            directions = weights[rows] * coefficients
            corrections[i, rows] = _correction(
                start, directions, *box, coefficients, inner_limits[:, i]
            )
            projected[rows] = (start - corrections[i, rows]).clip(*box)
    return projected


def _correction(
    points: Array, directions: Array, low: Array, high: Array, coefficients: Array, limits: Array
) -> Array:
    """Return the multiple of its direction to subtract from each point to meet one constraint.

    Once the point is clipped to its box, its total, ``point @ coefficients``, is then within
    ``limits``, ``(2,)``, or as close as it can be. The other arrays and the result are ``(m, p)``.
    """

    def totals_at(multiples: Array) -> Array:
        return (points - multiples[:, None] * directions).clip(low, high) @ coefficients

    total = points.clip(low, high) @ coefficients
    target = total.clip(*limits)

    # The total falls with the multiple, linearly between the knots at which a column meets a bound.
    divisors = np.where(directions == 0, np.inf, directions)
    knots = np.c_[(points - low) / divisors, (points - high) / divisors]
    knots.sort(axis=1)

    # Bisect for the two knots whose totals bracket the target, and interpolate between them.
    rows = np.arange(len(points))
    before, after = 0 * rows, 0 * rows + knots.shape[1] - 1
    while (after - before > 1).any():
        middle = (before + after) // 2
        is_above = (totals_at(knots[rows, middle]) > target) | (middle == before)
        before, after = np.where(is_above, middle, before), np.where(is_above, after, middle)
    left, right = knots[rows, before], knots[rows, after]
    above, below = totals_at(left), totals_at(right)
    fraction = ((above - target) / np.where(above > below, above - below, np.inf)).clip(0, 1)
    multiples = np.where(total == target, 0, left + fraction * (right - left))
    return multiples[:, None] * directions
