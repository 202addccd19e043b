"""The fit of a skewed Student-t to a model's held-out residuals."""

import numpy as np
from scipy.optimize import minimize

from gpytorch_het.fitting.pruning import MIN_LOG_BAYES_FACTOR
from gpytorch_het.linalg.skew_t import MAX_TAIL, SkewStudentT
from gpytorch_het.linalg.types import Array

# The sds of the priors that shrink the skew and the tail toward the normal.
_PRIOR_SDS = np.array([0.4, 0.15])
# The start and the bounds of the search, for the skew and the tail.
_START = (0.0, 0.05)
_BOUNDS = ((-1.5, 1.5), (1e-3, MAX_TAIL))
# Below this Jarque-Bera statistic the residuals are taken as normal, without a search.
_MIN_JARQUE_BERA = 2
# The nats by which another shape must beat the normal.
_MIN_GAIN = MIN_LOG_BAYES_FACTOR + 1


def fit_shape(residuals: Array, weights: Array, tail_floor: float) -> SkewStudentT:
    """Return the distribution of the residuals: the normal, unless another is far better.

    Args:
        residuals: Standardised held-out residuals, ``(N,)``.
        weights: The share of an independent run that each residual is worth, ``(N,)``.
        tail_floor: The least ``tail`` of a result that is not the normal.
    """
    # Residuals are too small if the hyperparameters have seen them. A heavy tail would fit that by
    # its narrow centre, and so narrow the intervals.
    if 0 < (mean_square := np.average(residuals**2, weights=weights)) < 1:
        residuals = residuals / np.sqrt(mean_square)

    def loss(skew_and_tail: Array) -> float:
        penalty = 0.5 * np.sum((skew_and_tail / _PRIOR_SDS) ** 2)
        return penalty - weights @ SkewStudentT(*skew_and_tail).log_prob(residuals)

    skewness = np.average(residuals**3, weights=weights)
    excess_kurtosis = max(np.average(residuals**4, weights=weights) - 3, 0)
    jarque_bera = weights.sum() * (skewness**2 / 6 + excess_kurtosis**2 / 24)
    if jarque_bera < _MIN_JARQUE_BERA:
        return SkewStudentT()
    result = minimize(loss, _START, bounds=_BOUNDS, options={"ftol": 1e-7})
    if loss(np.zeros(2)) - result.fun < _MIN_GAIN:
        return SkewStudentT()
    skew, tail = result.x.tolist()
    return SkewStudentT(skew, max(tail, tail_floor))
