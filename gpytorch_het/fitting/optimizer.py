"""A quasi-Newton maximiser that starts each step from the objective's own curvature.

The first guess at a step is Fisher scoring for the hyperparameters and the natural gradient for
the latents. L-BFGS corrections then learn what that guess leaves out, chiefly the coupling of
the two GPs. A line search makes every step an improvement.

SciPy's L-BFGS-B cannot be given that curvature. It reaches the same fits more slowly: see
``benchmarks/optimizers.py``.

Every vector here holds the p hyperparameters, then the n latents, if there are any.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from gpytorch_het.linalg.types import Array, Mask

# The number of past steps that L-BFGS remembers.
_MEMORY = 8
# This is added to the curvature, so that a flat direction does not ask for an endless step.
_RIDGE = 0.01
# The largest change of a hyperparameter in one step; most of them are logarithms.
_MAX_STEP = 2.0
_MAX_BACKTRACKS = 8
# Armijo's condition: a step must gain this share of what the gradient predicts.
_SUFFICIENT_INCREASE = 1e-4
# Each backtrack multiplies the step by a factor between these two.
_MIN_BACKTRACK_FACTOR = 0.2
_MAX_BACKTRACK_FACTOR = 0.5
# If the slope along a step falls by less than this share, the next step is doubled.
_MIN_SLOPE_DECREASE = 0.25
# Rounding in an ill-conditioned matrix can hide a gain of up to this many nats.
_ROUNDING_GAIN = 0.5


class Derivatives:
    """The derivatives of an objective at one point, with zeros for the fixed coordinates.

    Args:
        gradient: The gradient, ``(p + n,)``.
        curvature: A positive semidefinite stand-in for minus the Hessian in the hyperparameters,
            ``(p, p)``.
        natural_gradient: The natural gradient in the latents, ``(n,)``.
        free: Which coordinates may move, ``(p + n,)``.

    Attributes:
        partly_preconditioned: The gradient in the hyperparameters, then the natural gradient in
            the latents. The latents' preconditioner can be applied to true gradients only, so
            L-BFGS carries this vector along with the gradient through its linear combinations.
    """

    def __init__(
        self, gradient: Array, curvature: Array, natural_gradient: Array, free: Mask
    ) -> None:
        self.num_hyperparameters = p = len(curvature)
        self.gradient = gradient * free
        self.partly_preconditioned = np.concatenate([gradient[:p], natural_gradient]) * free
        self.curvature = curvature * np.outer(free[:p], free[:p])

    def precondition(self, partly_preconditioned: Array) -> Array:
        """Return the vector with its hyperparameters' part multiplied by the inverse curvature."""
        p = self.num_hyperparameters
        matrix = self.curvature.copy()
        matrix.reshape(-1)[:: p + 1] += _RIDGE  # the diagonal
        _, _, solution, _ = lapack.dgesv(matrix, partly_preconditioned[:p])
        step = partly_preconditioned.copy()
        step[:p] = solution
        return step


class Point(Protocol):
    """An objective evaluated at the vector ``x``, where it has ``value``."""

    x: Array
    value: float

    def derivatives(self) -> Derivatives:
        """Return the derivatives at ``x``."""


Objective = Callable[[Array], Point]
"""A function to maximise. It may raise ``LinAlgError`` or ``OverflowError`` outside its domain."""


class OptimizationResult(NamedTuple):
    """Where `maximize` stopped.

    Attributes:
        x: The best point.
        value: The objective there, or minus infinity if it cannot be computed at the start.
        converged: Whether no further step was expected to gain more than the tolerance, or than
            rounding can hide.
        iterations: The number of line searches.
        curvature: The `Derivatives.curvature` at ``x``.
    """

    x: Array
    value: float
    converged: bool
    iterations: int
    curvature: Array


class _CorrectionPair(NamedTuple):
    """One past step, as L-BFGS remembers it.

    Attributes:
        step: The change in the point.
        gradient_decrease: The gradient before the step, minus that after it.
        preconditioned_decrease: That difference for `Derivatives.partly_preconditioned`.
        inner_product: The product of ``step`` and ``gradient_decrease``.
    """

    step: Array
    gradient_decrease: Array
    preconditioned_decrease: Array
    inner_product: float


def try_point(objective: Objective, x: Array) -> Point | None:
    """Return the objective at ``x``, or None if it cannot be computed there or is not finite."""
    try:
        with np.errstate(all="ignore"):
            point = objective(x)
    except (np.linalg.LinAlgError, OverflowError):
        return None
    return point if np.isfinite(point.value) else None


def _correction_pair(step: Array, before: Derivatives, after: Derivatives) -> _CorrectionPair:
    """Return the record of a step, from the derivatives at its two ends."""
    gradient_decrease = before.gradient - after.gradient
    preconditioned_decrease = before.partly_preconditioned - after.partly_preconditioned
    inner_product = float(step @ gradient_decrease)
    return _CorrectionPair(step, gradient_decrease, preconditioned_decrease, inner_product)


def _search_direction(derivatives: Derivatives, history: deque[_CorrectionPair]) -> Array:
    """Return the L-BFGS direction, by the two-loop recursion around the preconditioner."""
    gradient = derivatives.gradient.copy()
    partly_preconditioned = derivatives.partly_preconditioned.copy()
    weights = []
    for pair in reversed(history):
        weight = pair.step @ gradient / pair.inner_product
        gradient -= weight * pair.gradient_decrease
        partly_preconditioned -= weight * pair.preconditioned_decrease
        weights.append(weight)
    direction = derivatives.precondition(partly_preconditioned)
    for pair, weight in zip(history, reversed(weights), strict=True):
        direction += (weight - pair.gradient_decrease @ direction / pair.inner_product) * pair.step
    return direction


def _limit_step(direction: Array, derivatives: Derivatives) -> Array:
    """Return ``direction``, shortened if it reaches beyond where the curvature can be trusted."""
    p = derivatives.num_hyperparameters
    step = direction / max(1.0, np.abs(direction[:p]).max() / _MAX_STEP)
    latent_step = step[p:]
    sizes = np.abs(latent_step)
    if len(sizes) and sizes.max() > 1:
        # The likelihood is exponential in a latent, so a long linear step is cut to its logarithm.
        logarithmic = np.sign(latent_step) * (1 + np.log(np.maximum(sizes, 1)))
        damped = np.concatenate([step[:p], np.where(sizes > 1, logarithmic, latent_step)])
        is_uphill = derivatives.gradient @ damped > 0
        return damped if is_uphill else step / sizes.max()
    return step


def _line_search(
    objective: Objective, x: Array, value: float, step: Array, slope: float
) -> Point | None:
    """Return the first point along ``step`` that gains enough, or None if backtracking finds none.

    The objective has ``value`` at ``x``, and the derivative ``slope`` along ``step``.
    """
    length = 1.0
    for _ in range(_MAX_BACKTRACKS):
        point = try_point(objective, x + length * step)
        if point is not None and point.value >= value + _SUFFICIENT_INCREASE * length * slope:
            return point
        shortfall = np.inf if point is None else value + length * slope - point.value
        parabola_peak = 0.5 * length * slope / shortfall
        length *= min(_MAX_BACKTRACK_FACTOR, max(_MIN_BACKTRACK_FACTOR, parabola_peak))
    return None


def maximize(
    objective: Objective, x: Array, max_iterations: int, tolerance: float
) -> OptimizationResult:
    """Maximise ``objective`` from ``x``, until a step is expected to gain under ``tolerance``."""
    point = try_point(objective, x)
    if point is None:
        return OptimizationResult(x, -np.inf, False, 0, np.zeros((0, 0)))
    value, derivatives = point.value, point.derivatives()
    del point  # it holds n × n matrices
    history: deque[_CorrectionPair] = deque(maxlen=_MEMORY)
    step_scale = 1.0
    for iteration in range(max_iterations):
        direction = _search_direction(derivatives, history)
        if history and not derivatives.gradient @ direction > 0:  # downhill, or NaN
            history.clear()
            direction = _search_direction(derivatives, history)
        expected_gain = 0.5 * derivatives.gradient @ direction
        if expected_gain < tolerance:
            return OptimizationResult(x, value, True, iteration, derivatives.curvature)

        step = _limit_step(step_scale * direction, derivatives)
        slope = float(derivatives.gradient @ step)
        point = _line_search(objective, x, value, step, slope)
        if point is None:
            if not history:
                converged = bool(expected_gain < _ROUNDING_GAIN)
                return OptimizationResult(x, value, converged, iteration, derivatives.curvature)
            # Try again without the corrections.
            history.clear()
            step_scale = 1.0
            continue

        new_derivatives = point.derivatives()
        pair = _correction_pair(point.x - x, derivatives, new_derivatives)
        # Where the slope hardly falls, the curvature is overstated: reach further next time.
        if pair.inner_product < _MIN_SLOPE_DECREASE * pair.step @ derivatives.gradient:
            step_scale *= 2
        else:
            step_scale = 1.0
        if pair.inner_product > 0:
            history.append(pair)
        x, value, derivatives = point.x, point.value, new_derivatives
        del point
    return OptimizationResult(x, value, False, max_iterations, derivatives.curvature)
