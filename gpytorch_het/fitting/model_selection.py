"""What a fit may add to the published model, each only if the runs ask for it."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Fit, best_of
from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.skew_t import TAILS, SkewStudentT
from gpytorch_het.linalg.types import Array
from gpytorch_het.linalg.woodbury import within_terms

# Nats of evidence that an addition must bring: odds of 20 to 1.
MIN_LOG_BAYES_FACTOR = 3.0
# Between these, a guess at the evidence is checked by a fit without the addition.
_UNSURE = (1.0, 30.0)
# The sds of the priors that shrink the skew and the tail toward the normal.
_SHAPE_SPREADS = np.array([0.4, 0.15])
# Up to the first of these numbers of runs the hyperparameters are averaged over, from the second
# on they are not, and in between the two are blended.
FEW_RUNS = (12, 20)


def _appraise(problem: Problem, fit: Fit, names: list[str]) -> dict[str, tuple[float, float]]:
    """For each addition, by Laplace's method and in nats: what the evidence loses to its freedom,
    and a guess at the evidence for it from its distance to the value that switches it off."""
    objective = problem.objective(fit.values)
    free = objective.free[: objective.num_hyperparameters]
    covariance = np.linalg.inv(fit.curvature + np.diag(~free + 1e-9))
    found = {}
    for name in names:
        block, value = covariance[(objective.slots[name],) * 2], fit.values[name]
        prior = next(term for term in problem.priors if term.name == name)
        volume = 0.5 * np.linalg.slogdet(block)[1]
        # A variance is as many standard errors from zero as one over that of its logarithm.
        distance = value if name == "warp" else np.ones(1)
        guess = 0.5 * distance @ np.linalg.solve(block, distance) + volume
        occam = -volume - 0.5 * len(value) * math.log(2 * math.pi)
        found[name] = occam, guess - len(value) * math.log(prior.scale)
    return found


def pruned(problem: Problem, fit: Fit, optional: tuple[str, ...], max_iterations: int) -> Fit:
    """``fit`` without those of the ``optional`` hyperparameters that bring too little evidence."""
    names = [name for name in optional if name in fit.values]
    if not (names and math.isfinite(fit.objective)):
        return fit

    def without(dropped: list[str]) -> Fit:
        values = {name: value for name, value in fit.values.items() if name not in dropped}
        found = pruned(problem, problem.optimize(values, max_iterations), optional, max_iterations)
        return replace(found, iterations=fit.iterations + found.iterations)

    appraisals = _appraise(problem, fit, names)
    fit = replace(fit, occam=sum(occam + MIN_LOG_BAYES_FACTOR for occam, _ in appraisals.values()))
    guesses = {name: guess for name, (_, guess) in appraisals.items()}
    if hopeless := [name for name in names if guesses[name] < _UNSURE[0]]:
        return without(hopeless)
    weakest = min(names, key=guesses.__getitem__)
    return fit if guesses[weakest] > _UNSURE[1] else best_of(fit, without([weakest]))


def fit_shape(residuals: Array, weights: Array, least_tail: float) -> SkewStudentT:
    """The shape of standardised held-out residuals; the normal unless another is far better."""

    def loss(x: Array) -> float:
        return 0.5 * np.sum((x / _SHAPE_SPREADS) ** 2) - weights @ SkewStudentT(*x).log_prob(
            residuals
        )

    cube, fourth = (np.average(residuals**k, weights=weights) for k in (3, 4))
    if weights.sum() * (cube**2 / 6 + max(fourth - 3, 0) ** 2 / 24) < 2:  # Jarque and Bera
        return SkewStudentT()
    found = minimize(
        loss, [0.0, 0.05], bounds=[(-1.5, 1.5), (1e-3, TAILS[1])], options={"ftol": 1e-7}
    )
    if loss(np.zeros(2)) - found.fun < MIN_LOG_BAYES_FACTOR + 1:
        return SkewStudentT()
    return SkewStudentT(float(found.x[0]), max(float(found.x[1]), least_tail))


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
    counts, degrees, sum_squares = (part.cpu().numpy() for part in problem.statistics[:3])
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
