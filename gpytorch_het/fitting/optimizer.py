"""A quasi-Newton ascent that starts each step from the objective's own curvature.

The first guess at a step is Fisher scoring for the hyperparameters and the natural gradient for
the latents. L-BFGS corrections then learn what that guess leaves out, chiefly the coupling of
the two GPs. A line search makes every step an improvement.

SciPy's L-BFGS-B cannot be given that curvature. It reaches the same fits three to six times more
slowly: see ``benchmarks/optimizers.py``.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from gpytorch_het.linalg.types import Array

_MEMORY = 8
# Added to the curvature, so that a flat direction does not ask for an endless step.
_RIDGE = 0.01
# The largest change of a hyperparameter in one step; most of them are logarithms.
_LONGEST_STEP = 2.0
_BACKTRACKS = 8


class Derivatives:
    """Derivatives at a point whose coordinates are the hyperparameters, then the latents."""

    def __init__(
        self, gradient: Array, curvature: Array, latent_step: Array, free: np.ndarray
    ) -> None:
        self.count = count = len(curvature)
        self.gradient = gradient * free
        # What `precondition` takes: the natural gradient is known for gradients only, so it
        # is carried along with them through the linear combinations of L-BFGS.
        self.mixed = np.concatenate([gradient[:count], latent_step]) * free
        self.curvature = curvature * np.outer(free[:count], free[:count])

    def precondition(self, mixed: Array) -> Array:
        matrix = self.curvature.copy()
        matrix.reshape(-1)[:: self.count + 1] += _RIDGE
        step = mixed.copy()
        step[: self.count] = lapack.dgesv(matrix, mixed[: self.count])[2]
        return step


class Point(Protocol):
    x: Array
    value: float

    def slope(self) -> Derivatives: ...


class Ascent(NamedTuple):
    x: Array
    value: float
    converged: bool
    iterations: int
    curvature: Array


class _Pair(NamedTuple):
    step: Array
    gradient_drop: Array
    mixed_drop: Array
    product: float


def try_point(objective: Callable[[Array], Point], x: Array) -> Point | None:
    """The objective at ``x``, or None where it cannot be computed."""
    try:
        with np.errstate(all="ignore"):
            point = objective(x)
    except (np.linalg.LinAlgError, OverflowError):
        return None
    return point if np.isfinite(point.value) else None


def _direction(slope: Derivatives, pairs: deque[_Pair]) -> Array:
    gradient, mixed, weights = slope.gradient.copy(), slope.mixed.copy(), []
    for pair in reversed(pairs):
        weights.append(pair.step @ gradient / pair.product)
        gradient -= weights[-1] * pair.gradient_drop
        mixed -= weights[-1] * pair.mixed_drop
    direction = slope.precondition(mixed)
    for pair, weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - pair.gradient_drop @ direction / pair.product) * pair.step
    return direction


def _restrained(direction: Array, slope: Derivatives) -> Array:
    """Shorten a step that reaches beyond where the curvature can be trusted."""
    step = direction / max(1.0, np.abs(direction[: slope.count]).max() / _LONGEST_STEP)
    # The likelihood is exponential in a latent, so a long linear step overshoots by its log.
    latents = step[slope.count :]
    size = np.abs(latents)
    if len(size) and size.max() > 1:
        damped = np.where(size > 1, np.sign(latents) * (1 + np.log(np.maximum(size, 1))), latents)
        candidate = np.concatenate([step[: slope.count], damped])
        return candidate if slope.gradient @ candidate > 0 else step / size.max()
    return step


def _line_search(
    objective: Callable[[Array], Point], x: Array, value: float, step: Array, gain: float
) -> Point | None:
    length = 1.0
    for _ in range(_BACKTRACKS):
        point = try_point(objective, x + length * step)
        if point is not None and point.value >= value + 1e-4 * length * gain:
            return point
        shortfall = np.inf if point is None else value + length * gain - point.value
        length *= min(0.5, max(0.2, 0.5 * length * gain / shortfall))  # a parabola's peak
    return None


def ascend(
    objective: Callable[[Array], Point], x: Array, max_iterations: int, tolerance: float
) -> Ascent:
    """Climb from ``x`` until a step is expected to gain less than ``tolerance``."""
    point = try_point(objective, x)
    if point is None:
        return Ascent(x, -np.inf, False, 0, np.zeros((0, 0)))
    value, slope = point.value, point.slope()
    del point  # it holds n × n matrices
    pairs: deque[_Pair] = deque(maxlen=_MEMORY)
    stretch = 1.0
    for iteration in range(max_iterations):
        direction = _direction(slope, pairs)
        if pairs and not slope.gradient @ direction > 0:
            pairs.clear()
            direction = _direction(slope, pairs)
        expected = 0.5 * slope.gradient @ direction
        if expected < tolerance:
            return Ascent(x, value, True, iteration, slope.curvature)
        step = _restrained(stretch * direction, slope)
        point = _line_search(objective, x, value, step, slope.gradient @ step)
        if point is None:
            if not pairs:
                # Rounding in an ill-conditioned matrix hides gains that are this small.
                return Ascent(x, value, bool(expected < 0.5), iteration, slope.curvature)
            pairs.clear()
            stretch = 1.0
            continue
        new_slope = point.slope()
        step, drop = point.x - x, slope.gradient - new_slope.gradient
        # Where the slope hardly falls, the curvature is overstated: reach further next time.
        stretch = 2 * stretch if step @ drop < 0.25 * step @ slope.gradient else 1.0
        if step @ drop > 0:
            pairs.append(_Pair(step, drop, slope.mixed - new_slope.mixed, step @ drop))
        x, value, slope = point.x, point.value, new_slope
        del point
    return Ascent(x, value, False, max_iterations, slope.curvature)
