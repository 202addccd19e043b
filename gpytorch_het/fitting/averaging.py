"""Drawing hyperparameters from their posterior, for predictions to be averaged over.

The distinct optima, with and without a noise field, are weighted by `stacking`. Around each, a
Markov chain draws from the posterior itself, guided by Laplace's approximation. The model that is
drawn from also has a main effect for each input. ``docs/maths.md`` has the formulas.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpytorch_het.fitting.analytic import AnalyticObjective
from gpytorch_het.fitting.optimizer import try_point
from gpytorch_het.fitting.problem import NOISE_FIELD_NAMES, Problem
from gpytorch_het.fitting.slice_sampling import slice_chain
from gpytorch_het.fitting.stacking import stacking_weights
from gpytorch_het.fitting.starts import distinct_optima
from gpytorch_het.fitting.state import Fit, Values
from gpytorch_het.linalg.types import Array

# Beyond this many sites one estimate serves, and the draws would be slow.
MAX_SITES = 1000
# The number of draws is this multiple of the effective number of hyperparameters per site,
_DRAWS_PER_SHARE = 100
# up to the second of these. Fewer than the first would scatter by more than they gain.
_MIN_DRAWS, _MAX_DRAWS = 4, 16
# An optimum with a smaller weight is left out.
_MIN_WEIGHT = 0.01
_MAX_ITERATIONS = 50
# The chains leave the optima at once, so these need only be found to this many nats.
_TOLERANCE = 0.1


class Draws(NamedTuple):
    """Hyperparameters that are drawn from their posterior.

    Attributes:
        values: The raw values of each of the K draws. Those with a noise field come first.
        weights: The probability of each draw, ``(K,)``.
    """

    values: list[Values]
    weights: Array


def draw(problem: Problem, fitted: Values, kernels_held: bool) -> Draws | None:
    """Return draws of the parameters of ``problem``, or None if the ``fitted`` values will do.

    Parameters that ``fitted`` lacks start where the problem says. With ``kernels_held`` the noise
    kernel stays as it is.
    """
    count = _number_of_draws(problem, fitted)
    if count < _MIN_DRAWS:
        return None
    if kernels_held:
        held = set(NOISE_FIELD_NAMES) - {"latents"}
        priors = [term for term in problem.priors if term.name not in held]
        problem = replace(problem, priors=priors, fixed=problem.fixed | held)
    optima = _optima(problem, problem.start | fitted)
    weights = _weights(problem, optima)
    # The more the uncertainty matters, the less normal the posterior, and the slower a chain mixes.
    steps = count // 2
    values, shares = [], []
    for fit, weight in zip(optima, weights, strict=True):
        if weight > _MIN_WEIGHT or fit is optima[0]:
            size = max(1, round(count * weight))
            values += _draws_near(problem, fit, size, steps)
            shares += [weight / size] * size
    return Draws(values, np.array(shares) / sum(shares))


def _number_of_draws(problem: Problem, values: Values) -> int:
    """Return a number of draws in proportion to how much the hyperparameters' uncertainty matters.

    To first order, it adds to the predictive variance a share that is proportional to the effective
    number of hyperparameters per site.
    """
    objective = problem.objective(values)
    curvature = _free_part(objective, objective(objective.flatten(values)).derivatives().curvature)
    prior = _free_part(objective, objective.prior_curvature)
    effective = np.trace(np.linalg.solve(curvature, curvature - prior))
    return min(_MAX_DRAWS, round(_DRAWS_PER_SHARE * effective / problem.data.num_sites))


def _optima(problem: Problem, start: Values) -> list[Fit]:
    """Return the distinct optima of the model of ``start``, then any with constant noise."""
    optima = distinct_optima(problem, start, _MAX_ITERATIONS, _TOLERANCE)
    if "latents" in start:
        constant = {
            name: value if name in problem.fixed else problem.start[name]
            for name, value in start.items()
            if name not in NOISE_FIELD_NAMES
        }
        optima += distinct_optima(problem, constant, _MAX_ITERATIONS, _TOLERANCE)
    return optima


def _weights(problem: Problem, optima: list[Fit]) -> Array:
    """Return the weight of each optimum, with its evidence by Laplace's method."""
    log_evidences, left_out = [], []
    for fit in optima:
        objective = problem.objective(fit.values)
        _, log_det = np.linalg.slogdet(_free_part(objective, fit.curvature) / (2 * math.pi))
        log_evidences.append(fit.objective - 0.5 * log_det)
        left_out.append(objective(objective.flatten(fit.values)).leave_one_out())
    errors, variances = np.stack(left_out, axis=1)
    spreads = (problem.data.sum_squares / problem.data.counts).cpu().numpy()
    return stacking_weights(np.array(log_evidences), errors, variances, spreads)


def _free_part(objective: AnalyticObjective, matrix: Array) -> Array:
    """Return the rows and columns of ``matrix``, ``(p, p)``, of the free hyperparameters."""
    is_free = objective.free[: objective.num_hyperparameters]
    return matrix[np.ix_(is_free, is_free)]


def _draws_near(problem: Problem, fit: Fit, count: int, steps: int) -> list[Values]:
    """Return ``count`` draws, ``steps`` apart, from a chain that starts at the optimum ``fit``."""
    objective = problem.objective(fit.values)
    mode, p = objective.flatten(fit.values), objective.num_hyperparameters
    # Under Laplace's approximation the hyperparameters are mode + basis u, for a standard normal u.
    curvature = objective(mode).derivatives(level_moves_latents=True).curvature
    root = np.linalg.cholesky(_free_part(objective, curvature))
    basis = np.zeros((len(mode), len(root)))
    basis[np.flatnonzero(objective.free[:p])] = np.linalg.inv(root).T
    if "latents" in fit.values:  # they move with the level, or they would hold it in place
        basis[p:] = basis[objective.slots["noise"]]

    def log_density(u: Array) -> float:
        point = try_point(objective, mode + basis @ u)
        return -math.inf if point is None else point.value

    chain = slice_chain(log_density, len(root), np.random.default_rng(0))
    states = itertools.islice(chain, steps - 1, count * steps, steps)
    return [objective.unflatten(mode + basis @ u) for u in states]
