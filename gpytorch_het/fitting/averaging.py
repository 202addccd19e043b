"""Drawing hyperparameters from their posterior, for predictions to be averaged over.

The distinct optima, with a noise field and with constant noise, are weighted by `stacking`. Around
each, a Markov chain draws from the posterior itself, guided by Laplace's approximation. The model
that is drawn from also has a main effect for each input. ``docs/maths.md`` has the formulas.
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
from gpytorch_het.linalg.types import Array, Mask

# Beyond this many sites one estimate serves, and the draws would be slow.
MAX_SITES = 1000
# Beyond this many, the main effects bring nearly all the gain, so the optima serve as the draws.
_MAX_SITES_FOR_CHAINS = 500
# The number of draws is this multiple of the effective number of hyperparameters per site,
_DRAWS_PER_SHARE = 100
# up to the second of these. Fewer than the first would scatter by more than they gain.
_MIN_DRAWS, _MAX_DRAWS = 4, 16
# Data in one or two inputs are dense if they have this many sites for each input.
_DENSE_SITES = 80
# Dense data get one estimate unless they call for this many draws, as fewer would change little.
_MIN_DRAWS_IF_DENSE = 10
# Under constant noise, the likelihood has the power 1 / (1 + this multiple of that number),
_TEMPERING = 2
# and the prior of the log noise variance has this sd. Noise-free runs are left to the noise field.
_CONSTANT_NOISE_SPREAD = 2.0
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


class _Optimum(NamedTuple):
    """A ``fit`` of an ``objective``, which is a log posterior once multiplied by ``power``."""

    objective: AnalyticObjective
    fit: Fit
    power: float


def draw(problem: Problem, fitted: Values, kernels_held: bool, noise_varies: bool) -> Draws | None:
    """Return draws of the parameters of ``problem``, or None if the ``fitted`` values will do.

    Parameters that ``fitted`` lacks start at ``problem.start``. With ``kernels_held`` the noise
    kernel stays as it is. With ``noise_varies`` no draw has constant noise.
    """
    objective = problem.objective(fitted)
    curvature = objective(objective.flatten(fitted)).derivatives().curvature
    share = _hyperparameters_per_site(objective, curvature)
    count = _number_of_draws(max(share, _share_for_unseen_labels(problem)))
    num_sites, num_columns = problem.data.sites.shape
    is_dense = num_columns <= 2 and num_sites >= _DENSE_SITES * num_columns
    if count < (_MIN_DRAWS_IF_DENSE if is_dense else _MIN_DRAWS):
        return None
    from_scratch = problem.start | {name: fitted[name] for name in problem.fixed}
    start = from_scratch | fitted
    if kernels_held:
        held = set(NOISE_FIELD_NAMES) - {"latents"}
        priors = [term for term in problem.priors if term.name not in held]
        problem = replace(problem, priors=priors, fixed=problem.fixed | held)
        # Such a fit has the noise that a constant-noise fit left over, which may be next to none.
        start |= {name: from_scratch[name] for name in ("noise", "latents")}
    optima = _optima(problem, start, power=1.0)
    if "latents" in fitted and not noise_varies:
        power = 1 / (1 + _TEMPERING * share)
        optima += _constant_noise_optima(problem, from_scratch, power)

    steps = _steps_between_draws(share)
    values, weights = [], []
    for optimum, weight in zip(optima, _weights(problem, optima), strict=True):
        if weight > _MIN_WEIGHT or optimum is optima[0]:
            found = [optimum.fit.values]
            if num_sites <= _MAX_SITES_FOR_CHAINS:
                found = _draws_near(optimum, max(1, round(count * weight)), steps)
            values += found
            weights += [weight / len(found)] * len(found)
    return Draws(_with_unseen_labels_alike(problem, values), np.array(weights) / sum(weights))


def _hyperparameters_per_site(objective: AnalyticObjective, curvature: Array) -> float:
    """Return the effective number of hyperparameters over the number of sites.

    To first order, their uncertainty adds to the predictive variance in proportion to this.
    """
    curvature = _free_part(objective, curvature)
    prior = _free_part(objective, objective.prior.curvature)
    return np.trace(np.linalg.solve(curvature, curvature - prior)) / len(objective.means)


def _share_for_unseen_labels(problem: Problem) -> float:
    """Return one over the fewest labels with runs, among categories that have labels without.

    It is 0 if there are no such categories. How far labels differ is one hyperparameter, for which
    each label counts as a single site, however many runs it has.
    """
    varies = _varying_columns(problem)
    categories = [varies[columns] for columns in problem.inputs if len(varies[columns]) > 1]
    return max((1 / max(1, seen.sum()) for seen in categories if not seen.all()), default=0.0)


def _varying_columns(problem: Problem) -> Mask:
    """Return which columns differ among the sites, ``(d,)``. That of an unseen label does not."""
    return np.ptp(problem.data.sites.cpu().numpy(), axis=0) > 0


def _number_of_draws(share: float) -> int:
    """Return the number of draws for this many effective hyperparameters per site."""
    return min(_MAX_DRAWS, round(_DRAWS_PER_SHARE * share))


def _steps_between_draws(share: float) -> int:
    """Return the steps of a chain between two draws, for this many hyperparameters per site.

    The more there are, the less normal is their posterior, and the slower a chain mixes.
    """
    return max(_MIN_DRAWS, _number_of_draws(share)) // 2


def _optima(problem: Problem, start: Values, power: float) -> list[_Optimum]:
    """Return the distinct optima of the model whose parameters ``start`` names."""
    fits = distinct_optima(problem, start, _MAX_ITERATIONS, _TOLERANCE)
    return [_Optimum(problem.objective(start), fit, power) for fit in fits]


def _constant_noise_optima(problem: Problem, start: Values, power: float) -> list[_Optimum]:
    """Return the optima with constant noise, whose likelihood is raised to ``power``.

    With few runs a likelihood can be fitted closely by chance, above all if many outputs tie. This
    model trusts it less, so that the average has a cautious alternative to turn to.
    """
    priors = []
    for term in problem.priors:
        scale = _CONSTANT_NOISE_SPREAD if term.name == "noise" else term.scale
        priors.append(replace(term, scale=scale * math.sqrt(power)))
    start = {name: value for name, value in start.items() if name not in NOISE_FIELD_NAMES}
    return _optima(replace(problem, priors=priors), start, power)


def _weights(problem: Problem, optima: list[_Optimum]) -> Array:
    """Return the weight of each optimum, with its evidence by Laplace's method."""
    log_evidences, left_out = [], []
    for objective, fit, _ in optima:
        _, log_det = np.linalg.slogdet(_free_part(objective, fit.curvature) / (2 * math.pi))
        log_evidences.append(fit.objective - 0.5 * log_det)
        left_out.append(_leave_one_out(objective, fit))
    errors, variances = np.stack(left_out, axis=1)
    spreads = (problem.data.sum_squares / problem.data.counts).cpu().numpy()
    return stacking_weights(np.array(log_evidences), errors, variances, spreads)


def _leave_one_out(objective: AnalyticObjective, fit: Fit) -> tuple[Array, Array]:
    """Return the errors and the variances, each ``(n,)``, to expect of a fit at new sites.

    The hyperparameters have seen the site that is left out, which flatters the more flexible model.
    So the errors are enlarged, as in Akaike's final prediction error.
    """
    errors, variances = objective(objective.flatten(fit.values)).leave_one_out()
    return errors * (1 + _hyperparameters_per_site(objective, fit.curvature)), variances


def _free_part(objective: AnalyticObjective, matrix: Array) -> Array:
    """Return the rows and columns of ``matrix``, ``(p, p)``, of the free hyperparameters."""
    is_free = objective.free[: objective.num_hyperparameters]
    return matrix[np.ix_(is_free, is_free)]


def _draws_near(optimum: _Optimum, count: int, steps: int) -> list[Values]:
    """Return ``count`` draws, ``steps`` apart, from a chain that starts at the optimum."""
    objective, fit, power = optimum
    mode, p = objective.flatten(fit.values), objective.num_hyperparameters
    # Under Laplace's approximation the hyperparameters are mode + basis u, for a standard normal u.
    curvature = power * objective(mode).derivatives(level_moves_latents=True).curvature
    root = np.linalg.cholesky(_free_part(objective, curvature))
    basis = np.zeros((len(mode), len(root)))
    basis[np.flatnonzero(objective.free[:p])] = np.linalg.inv(root).T
    if "latents" in fit.values:  # they move with the level, or they would hold it in place
        basis[p:] = basis[objective.slots["noise"]]

    def log_density(u: Array) -> float:
        point = try_point(objective, mode + basis @ u)
        return -math.inf if point is None else power * point.value

    chain = slice_chain(log_density, len(root), np.random.default_rng(0))
    states = itertools.islice(chain, steps - 1, count * steps, steps)
    return [objective.unflatten(mode + basis @ u) for u in states]


def _with_unseen_labels_alike(problem: Problem, draws: list[Values]) -> list[Values]:
    """Return the draws with one lengthscale for all of a category's labels that no run has.

    Those labels have one posterior, so only the chance of a few draws would set them apart.
    """
    if problem.isotropic:
        return draws
    is_constant = ~_varying_columns(problem)
    source = np.arange(len(is_constant))
    for columns in problem.inputs:
        unseen = source[columns][is_constant[columns]]
        source[unseen] = unseen[:1]
    return [
        each | {name: value[source] for name, value in each.items() if name.endswith("lengthscale")}
        for each in draws
    ]
