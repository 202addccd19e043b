"""Weights for several fits, from their evidence and their leave-one-out predictions.

The evidence is right only if one of the models is. Outputs that pile up at a limit, for example,
give a flat mean under a rough noise field far more of it than its predictions deserve. So the
weights move away from the evidence's as far as that clearly improves the predictions. This is
stacking (Yao, Vehtari, Simpson and Gelman 2018), with the evidence as its prior.
"""

import math

import numpy as np
from scipy.optimize import minimize
from scipy.special import erf, softmax, xlogy

from gpytorch_het.fitting.pruning import MIN_LOG_BAYES_FACTOR
from gpytorch_het.linalg.types import Array


def stacking_weights(
    log_evidences: Array, errors: Array, variances: Array, spreads: Array
) -> Array:
    """Return the weight of each of J fits, ``(J,)``.

    Args:
        log_evidences: The log evidence of each fit, ``(J,)``.
        errors: Each fit's leave-one-out errors for the means of the n sites, ``(J, n)``.
        variances: Its leave-one-out variances for one run at those sites, ``(J, n)``.
        spreads: The mean squared distance of each site's runs from their mean, ``(n,)``.
    """
    prior = softmax(log_evidences)
    if len(prior) == 1:
        return prior
    arguments = prior, errors, variances, spreads
    return softmax(minimize(_loss, np.zeros(len(prior)), arguments, jac=True).x)


def _loss(
    logits: Array, prior: Array, errors: Array, variances: Array, spreads: Array
) -> tuple[float, Array]:
    """Return what the weights with these ``logits`` minimise, in nats, and its gradient."""
    weights = softmax(logits)
    error = weights @ errors
    second_moments = variances + (errors - error) ** 2
    sd, distance = np.sqrt(weights @ second_moments), np.sqrt(error**2 + spreads)
    score = normal_crps(distance, sd).sum()
    # The first term is minus the log likelihood of a scale that the score sets.
    loss = len(spreads) * math.log(score) - MIN_LOG_BAYES_FACTOR * xlogy(prior, weights).sum()

    z = distance / sd
    by_error = erf(z / math.sqrt(2)) * error / np.where(distance > 0, distance, 1)
    by_variance = (2 * _normal_density(z) - 1 / math.sqrt(math.pi)) / (2 * sd)
    by_weights = len(spreads) / score * (errors @ by_error + second_moments @ by_variance)
    gradient = weights * (by_weights - weights @ by_weights)
    return loss, gradient + MIN_LOG_BAYES_FACTOR * (weights - prior)


def _normal_density(z: Array) -> Array:
    """Return the standard normal density."""
    return np.exp(-0.5 * z**2) / math.sqrt(2 * math.pi)


def normal_crps(error: Array, sd: Array) -> Array:
    """Return the continuous ranked probability score of normal predictions; lower is better."""
    z = error / sd
    return sd * (z * erf(z / math.sqrt(2)) + 2 * _normal_density(z) - 1 / math.sqrt(math.pi))
