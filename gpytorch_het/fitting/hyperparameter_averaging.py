"""Averages over the hyperparameters of a constant-noise model, for fits to few runs.

With few runs their posterior often has two modes, all signal and all noise. A Laplace approximation
sees only one of them, so draws from the prior are weighted by their likelihood instead.
"""

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from gpytorch_het.fitting.analytic import NormalTerm
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.types import Array
from gpytorch_het.linalg.woodbury import within_terms

# Up to the first of these numbers of runs the hyperparameters are averaged over, from the second
# on they are not, and in between the two are blended.
FEW_RUNS = (12, 20)
_NUM_DRAWS = 512
# Predictions are made under this many of the draws, those with the highest likelihood.
_NUM_KEPT_DRAWS = 64
# This share of the prior variance is added to the noise at each site.
_JITTER = 1e-8


def _draw_from_priors(terms: list[NormalTerm]) -> Array:
    """Return quasi-random draws of positive hyperparameters, side by side, ``(draws, p)``."""
    loc = np.concatenate([term.loc for term in terms])
    scale = np.concatenate([np.full(len(term.loc), term.scale) for term in terms])
    normal = ndtri(qmc.Sobol(len(loc), seed=0).random(_NUM_DRAWS))
    return np.exp(loc + scale * normal)


def averaged_moments(problem: Problem, points: Array, center: Array) -> tuple[float, float]:
    """Return the latent function's mean squared distance from ``center``, and the noise variance.

    Both are averages over the posterior of the hyperparameters of ``problem``, which has constant
    noise. The first is also an average over ``points``, ``(m, d)``, where ``center`` is ``(m,)``.
    """
    data, statistics, family = problem.data, problem.statistics, problem.family
    priors = {term.name: term for term in problem.priors}
    draws = _draw_from_priors([priors["outputscale"], priors["noise"], priors["lengthscale"]])
    outputscale = draws[:, :1, None]  # (draws, 1, 1)
    noise = draws[:, 1:2]  # (draws, 1)
    lengthscale = draws[:, 2:].T[..., None]  # (d, draws, 1)
    inputs = np.concatenate([data.sites.cpu().numpy(), points])
    z = inputs.T[:, None] * (family.rate / lengthscale)  # (d, draws, n + m)
    z_sites, z_points = z[..., : data.num_sites], z[..., data.num_sites :]
    # The constant mean is integrated out, which adds its prior variance to every covariance.
    prior_mean = priors["mean"].loc
    mean_variance = priors["mean"].scale ** 2
    residual = data.means.cpu().numpy() - prior_mean

    # Weigh each draw by the likelihood of all runs.
    counts = statistics.counts.cpu().numpy()
    covariance = outputscale * correlation(z_sites, z_sites, family) + mean_variance
    diagonals = np.einsum("bii->bi", covariance)  # a view
    diagonals += noise / counts + _JITTER * (outputscale[..., 0] + mean_variance)
    inverse = np.linalg.inv(covariance)
    within_quadratic, within_log_det = within_terms(
        noise, counts, statistics.degrees.cpu().numpy(), statistics.sum_squares.cpu().numpy()
    )
    within = (within_quadratic + within_log_det).sum(axis=1)
    quadratic = inverse @ residual @ residual
    weights = softmax(-0.5 * (quadratic + np.linalg.slogdet(covariance)[1] + within))
    kept = np.argsort(-weights)[:_NUM_KEPT_DRAWS]
    weights = weights[kept] / weights[kept].sum()

    # Predict at the points under each draw that is kept.
    cross_correlation = correlation(z_points[:, kept], z_sites[:, kept], family)
    cross = outputscale[kept] * cross_correlation + mean_variance
    kriging_weights = cross @ inverse[kept]
    mean = prior_mean + kriging_weights @ residual
    explained = (kriging_weights * cross).sum(axis=-1)
    variance = (outputscale[kept, 0] + mean_variance - explained).clip(min=0)
    squared_distance = (mean - center) ** 2 + variance
    return weights @ squared_distance.mean(axis=1), weights @ noise[kept, 0]
