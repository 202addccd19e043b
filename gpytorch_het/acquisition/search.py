"""Many local maximisations in boxes, advanced together.

A call to a criterion costs about the same for one point as for fifty, and several times more with
a gradient. So each call moves every search, and takes its derivatives from differences. These also
give the curvature along each axis, so that a few quasi-Newton steps are enough.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from gpytorch_het.linalg.types import Array, Index, Mask

# The first limit on a step, and that below which differences are mostly rounding, in box widths.
_FIRST_RADIUS, _LEAST_RADIUS = 1 / 8, 1e-7
# Differences are taken over this share of the last step.
_SPACING = 1 / 8
# A search is given up if this many steps like its next one would not make it the best.
_STEPS_TO_CATCH_UP = 8


def spread_out_best(points: Array, scores: Array, count: int, radius: float) -> Index:
    """Return the indices of the best ``count`` points that are not neighbours, ``(k, count)``.

    Args:
        points: The points, ``(m, d)``.
        scores: Their scores in each of k separate problems, ``(k, m)``.
        count: The number of points to choose for each problem.
        radius: Points that differ by less than this in every column are neighbours.
    """
    scores = scores.copy()
    chosen = []
    for _ in range(count):
        best = scores.argmax(axis=-1)
        chosen.append(best)
        scores[cdist(points[best], points, "chebyshev") < radius] = -np.inf
    return np.stack(chosen, axis=-1)


def maximize(
    function: Callable[[Tensor], Tensor], starts: Tensor, box: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Return the points that local searches reach, ``(k, s, d)``, and their values, ``(k, s)``.

    A search that falls far behind the best of its problem is given up.

    Args:
        function: Maps points ``(m, d)`` to their values in k problems, ``(k, m)``.
        starts: The s starts for each problem, ``(k, s, d)``.
        box: The corners of the box, ``(2, d)``, or those for each start, ``(2, s, d)``.
        tolerance: A search ends once its next step is expected to gain less than this.
    """
    num_problems, num_starts, dim = starts.shape
    lower, upper = (corner.expand_as(starts).reshape(-1, dim).cpu().numpy() for corner in box)
    first = starts.reshape(-1, dim).cpu().numpy()
    problems = np.arange(num_problems).repeat(num_starts)
    axes = np.flatnonzero((upper > lower).any(axis=0))
    low, high = lower[:, None, axes], upper[:, None, axes]

    def points_at(unit: Array, rows: Index) -> Array:
        """Return the points of some searches, given their free axes in the unit cube."""
        points = first[rows, None].repeat(unit.shape[1], axis=1)
        inside = np.minimum(low[rows] + unit * (high - low)[rows], high[rows])
        points[..., axes] = np.where(unit < 1, inside, high[rows])
        return points

    def values_at(unit: Array, rows: Index) -> Array:
        """Return the values there. Problems often share points, which are evaluated once."""
        points = points_at(unit, rows).reshape(-1, dim)
        keys = points.view(f"V{points.strides[0]}")[:, 0]
        _, distinct, index = np.unique(keys, return_index=True, return_inverse=True)
        values = function(torch.from_numpy(points[distinct]).to(starts)).cpu().numpy()
        return values[problems[rows, None], index.reshape(unit.shape[:2])]

    widths = (upper - lower)[:, axes]
    searches = _Searches.start((first - lower)[:, axes] / np.where(widths > 0, widths, 1))
    rows = np.arange(len(first))
    for _ in range(40 + 5 * len(axes)):
        stencil = searches.stencil(rows)
        with np.errstate(all="ignore"):  # a value may be infinite
            searches.learn(rows, stencil, values_at(stencil, rows))
            gains = searches.plan_steps(rows)
        best = searches.value.reshape(num_problems, -1).max(axis=1)[problems[rows]]
        may_win = searches.value[rows] + _STEPS_TO_CATCH_UP * gains >= best
        rows = rows[(gains > tolerance) & (searches.radius[rows] > _LEAST_RADIUS) & may_win]
        if len(rows) == 0:
            break
    ends = points_at(searches.x[:, None], np.arange(len(first)))
    values = starts.new_tensor(searches.value).reshape(num_problems, num_starts)
    return starts.new_tensor(ends).reshape(starts.shape), values


@dataclass
class _Searches:
    """The state of S trust-region searches in the unit cube. Methods act on some of their rows.

    Attributes:
        x: The best point of each, ``(S, d)``.
        value: The value there, ``(S,)``.
        gradient: The gradient there, ``(S, d)``.
        curvature: A positive definite stand-in for minus the Hessian there, ``(S, d, d)``.
        step: The step to try next, ``(S, d)``.
        radius: The limit on a step along each axis, ``(S,)``.
        spacing: The distance over which the gradient was taken, ``(S,)``.
    """

    x: Array
    value: Array
    gradient: Array
    curvature: Array
    step: Array
    radius: Array
    spacing: Array

    @classmethod
    def start(cls, x: Array) -> "_Searches":
        """Return searches whose first step is to evaluate ``x``."""
        count, dim = x.shape
        value, radius = np.full(count, -np.inf), np.full(count, _FIRST_RADIUS)
        identities = np.tile(np.eye(dim), (count, 1, 1))
        gradient, step = np.zeros_like(x), np.zeros_like(x)
        return cls(x.clip(0, 1), value, gradient, identities, step, radius, np.zeros(count))

    def stencil(self, rows: Index) -> Array:
        """Return the end of each step, then two more points along each axis, ``(S, 1 + 2d, d)``."""
        center = (self.x[rows] + self.step[rows]).clip(0, 1)
        sizes = np.abs(self.step[rows]).max(axis=1, keepdims=True, initial=0)
        spacing = _SPACING * np.where(sizes > 0, sizes, self.radius[rows, None])
        # Beside a face of the cube, both points are on the inner side.
        below = np.where(center < spacing, 2 * spacing, -spacing)
        above = np.where(center > 1 - spacing, -2 * spacing, spacing)
        identity = np.eye(center.shape[1])
        offsets = [0 * center[:, None], below[:, None] * identity, above[:, None] * identity]
        return center[:, None] + np.concatenate(offsets, axis=1)

    def learn(self, rows: Index, stencil: Array, values: Array) -> None:
        """Take the steps that gain, given the ``values`` on the `stencil`. Shorten the others."""
        sizes = np.abs(self.step[rows]).max(axis=1, initial=0)
        gains: Mask = (values[:, 0] > self.value[rows]) | (sizes == 0) & np.isfinite(values[:, 0])
        self.radius[rows] = np.where(gains, np.maximum(self.radius[rows], 2 * sizes), sizes / 3)
        rows, stencil, values = rows[gains], stencil[gains], values[gains]

        # The parabola through three points along each axis.
        center, shape = stencil[:, 0], (len(rows), 2, stencil.shape[-1])
        offsets = (stencil[:, 1:] - center[:, None]).sum(axis=-1).reshape(shape)
        self.spacing[rows] = np.abs(offsets).min(axis=(1, 2), initial=1)
        slopes = (values[:, 1:] - values[:, :1]).reshape(shape) / offsets
        half_second = (slopes[:, 1] - slopes[:, 0]) / (offsets[:, 1] - offsets[:, 0])
        gradient = slopes[:, 0] - half_second * offsets[:, 0]
        is_finite = np.isfinite(gradient)
        gradient = np.where(is_finite, gradient, 0)
        # Where the parabola has no peak nearby, this curvature gives a step as long as the radius.
        least = np.abs(gradient) / self.radius[rows, None]
        diagonal = np.maximum(np.where(is_finite, np.abs(2 * half_second), 0), least).clip(1e-100)

        # The BFGS update learns how the axes interact, and the parabolas give each one's scale.
        step, decrease = center - self.x[rows], self.gradient[rows] - gradient
        curvature = _bfgs_update(self.curvature[rows], step, decrease)
        scales = np.sqrt(diagonal / curvature.diagonal(axis1=1, axis2=2))
        self.curvature[rows] = curvature * scales[:, None] * scales[..., None]
        self.x[rows], self.value[rows], self.gradient[rows] = center, values[:, 0], gradient

    def plan_steps(self, rows: Index) -> Array:
        """Choose the next steps, and return their gains to first order."""
        x, gradient = self.x[rows], self.gradient[rows]
        is_free = np.where(gradient > 0, x < 1, x > 0) & (gradient != 0)
        are_free = is_free[:, None] & is_free[..., None]
        identity = np.eye(x.shape[1])
        # Along a ridge, rounding could otherwise make it singular.
        curvature = np.where(are_free, self.curvature[rows] * (1 + 1e-12 * identity), identity)
        step = np.linalg.solve(curvature, (gradient * is_free)[..., None])[..., 0]
        sizes = np.abs(step).max(axis=1, initial=0)
        step *= np.fmin(1, self.radius[rows] / sizes)[:, None]
        # A gradient that is coarser than the steps may miss the peak, so it is taken anew first.
        is_coarse = self.spacing[rows] > self.radius[rows]
        self.step[rows] = np.where(is_coarse[:, None], 0, (x + step).clip(0, 1) - x)
        return (step * gradient).sum(axis=1)


def _bfgs_update(curvature: Array, step: Array, decrease: Array) -> Array:
    """Return the curvatures, ``(S, d, d)``, after steps that lowered the gradients by so much.

    Powell's damping keeps them positive definite.
    """
    expected = (curvature @ step[..., None])[..., 0]
    expected_product, product = ((step * each).sum(axis=1) for each in (expected, decrease))
    share = np.where(
        product < 0.2 * expected_product, 0.8 * expected_product / (expected_product - product), 1
    )
    decrease = expected + share[:, None] * (decrease - expected)

    def outer(vector: Array) -> Array:
        return vector[:, None] * vector[..., None] / (step * vector).sum(axis=1)[:, None, None]

    updated = curvature + outer(decrease) - outer(expected)
    return np.where((expected_product > 0)[:, None, None], updated, curvature)
