"""What a fit may add to the published model, each only if the runs ask for it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Fit, Values
from gpytorch_het.linalg.correlation import Array, correlation
from gpytorch_het.linalg.shape import TAILS, Shape
from gpytorch_het.linalg.woodbury import within_terms

# Nats of evidence that an addition must bring: odds of 20 to 1.
EVIDENCE = 3.0
TRIAL_TOLERANCE = 0.2
# The sds of the priors that shrink the skew and the tail toward the normal.
_SHAPE_SPREADS = np.array([0.4, 0.15])
# Up to the first of these numbers of runs the hyperparameters are averaged over, from the second
# on they are not, and in between the two are blended.
FEW_RUNS = (12, 20)


class _Appraisal(NamedTuple):
    """Of a model with one hyperparameter more, by Laplace's method and in nats."""

    occam: float
    """What the evidence loses to that hyperparameter's freedom."""
    promise: float
    """The objective after one more step."""


def _appraise(problem: Problem, values: Values, name: str) -> _Appraisal:
    objective, point = problem.objective(values), problem.point(values)
    slope, free = point.slope(), objective.free[: objective.num_hyperparameters]
    own = np.zeros_like(free)
    own[objective.slots[name]] = True
    covariance = np.linalg.inv(slope.curvature[np.ix_(free, free)] + 1e-9 * np.eye(free.sum()))
    gradient, block = slope.gradient[: len(free)][free], covariance[np.ix_(own[free], own[free])]
    volume = 0.5 * np.linalg.slogdet(2 * math.pi * block)[1]
    return _Appraisal(-volume, point.value + 0.5 * gradient @ covariance @ gradient)


def try_adding(problem: Problem, fit: Fit, name: str, max_iterations: int) -> Fit:
    """``fit``, or a rough fit with the hyperparameter ``name`` if the evidence favours that."""
    values = fit.values | {name: problem.start[name]}
    if name == "warp":  # it starts as the identity, so its slope says if a climb is worth while
        occam, promise = _appraise(problem, values, name)
        if promise - occam < fit.objective - EVIDENCE:
            return fit
    trial = problem.climb(values, max_iterations, TRIAL_TOLERANCE)
    if not math.isfinite(trial.objective):
        return fit
    occam = _appraise(problem, trial.values, name).occam
    if not trial.objective - occam > fit.objective + EVIDENCE:
        return fit
    return replace(trial, iterations=fit.iterations + trial.iterations, occam=fit.occam + occam)


def fit_shape(residuals: Array, weights: Array) -> Shape:
    """The shape of standardised held-out residuals; the normal unless another is far better."""

    def loss(x: Array) -> float:
        return 0.5 * np.sum((x / _SHAPE_SPREADS) ** 2) - weights @ Shape(*x).log_prob(residuals)

    found = minimize(
        loss, [0.0, 0.05], bounds=[(-1.5, 1.5), (1e-3, TAILS[1])], options={"ftol": 1e-7}
    )
    return Shape(*found.x) if loss(np.zeros(2)) - found.fun > EVIDENCE + 1 else Shape()


def averaged_moments(problem: Problem, points: Array, centre: Array) -> tuple[float, float]:
    """Averages over ``points``, ``(m, d)``, and over the posterior of a constant-noise model's
    hyperparameters: the squared distance of the latent function from ``centre``, and the noise.

    With few runs that posterior often has two modes, all signal and all noise. A Laplace
    approximation sees one of them, so draws from the prior are weighted by their likelihood.
    """
    terms = {term.name: term for term in problem.priors}
    drawn = [terms[name] for name in ("outputscale", "noise", "lengthscale")]
    loc = np.concatenate([term.loc for term in drawn])
    scale = np.concatenate([np.full(len(term.loc), term.scale) for term in drawn])
    draws = np.exp(loc + scale * ndtri(qmc.Sobol(len(loc), seed=0).random(512)))
    outputscale, noise, size = draws[:, :1, None], draws[:, 1:2], problem.data.num_sites
    counts, degrees, sum_squares = (part.cpu().numpy() for part in problem.evidence[:3])
    z = np.r_[problem.data.sites.cpu().numpy(), points].T[:, None] * (
        problem.family.rate / draws[:, 2:].T[..., None]
    )
    offset, residual = (
        terms["mean"].scale ** 2,
        problem.data.means.cpu().numpy() - terms["mean"].loc,
    )

    matrix = outputscale * correlation(z[..., :size], z[..., :size], problem.family) + offset
    np.einsum("bii->bi", matrix)[...] += noise / counts + 1e-8 * (outputscale[..., 0] + offset)
    inverse = np.linalg.inv(matrix)
    within = np.add(*within_terms(noise, counts, degrees, sum_squares)).sum(axis=1)
    weights = softmax(
        -0.5 * (inverse @ residual @ residual + np.linalg.slogdet(matrix)[1] + within)
    )
    best = np.argsort(-weights)[:64]
    weights = weights[best] / weights[best].sum()

    cross = (
        outputscale[best] * correlation(z[:, best, size:], z[:, best, :size], problem.family)
        + offset
    )
    gain = cross @ inverse[best]
    variance = (outputscale[best, 0] + offset - (gain * cross).sum(axis=-1)).clip(min=0)
    squares = (terms["mean"].loc + gain @ residual - centre) ** 2 + variance
    return weights @ squares.mean(axis=1), weights @ noise[best, 0]
