"""Checks that a fit is no more flexible than the data support.

The optional components, the input warp and the site effect, are kept only if they raise the
evidence enough. A noise field must not follow single runs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Fit, Values, best_of
from gpytorch_het.linalg.correlation import correlation

# The nats of log evidence that an optional component must bring: odds of 20 to 1.
MIN_LOG_BAYES_FACTOR = 3.0
# A component is dropped if its approximate log Bayes factor is below the first of these, and kept
# if it is above the second. In between, a fit without the component decides.
_DROP_BELOW = 1.0
_KEEP_ABOVE = 30.0
# A noise field that averages over fewer runs than this describes outliers, not the inputs.
_MIN_RUNS_IN_REACH = 20
# The runs in reach are counted from at most this many sites.
_MAX_PROBED_SITES = 50


class _LaplaceTerms(NamedTuple):
    """What Laplace's method says about one optional component, in nats.

    Attributes:
        occam_penalty: Minus the log volume of the posterior of its parameters.
        log_bayes_factor: The approximate log Bayes factor of the models with and without it, from
            the distance of its parameters to the value that switches it off.
    """

    occam_penalty: float
    log_bayes_factor: float


def _laplace_terms(problem: Problem, fit: Fit, names: list[str]) -> dict[str, _LaplaceTerms]:
    """Return the Occam penalty and the approximate log Bayes factor of each named component."""
    objective = problem.objective(fit.values)
    is_free = objective.free[: objective.num_hyperparameters]
    # A fixed hyperparameter has no curvature, so a one on its diagonal keeps the matrix regular.
    added_diagonal = np.where(is_free, 0.0, 1.0) + 1e-9
    covariance = np.linalg.inv(fit.curvature + np.diag(added_diagonal))
    terms = {}
    for name in names:
        slot, value = objective.slots[name], fit.values[name]
        block = covariance[slot, slot]
        prior = next(term for term in problem.priors if term.name == name)
        log_volume = 0.5 * np.linalg.slogdet(block)[1]
        # A warp is off at zero. The site effect is a variance, whose distance from zero in
        # standard errors is one over the standard error of its logarithm.
        distance = value if name == "warp" else np.ones(1)
        gain = 0.5 * distance @ np.linalg.solve(block, distance)
        terms[name] = _LaplaceTerms(
            occam_penalty=-log_volume - 0.5 * len(value) * math.log(2 * math.pi),
            log_bayes_factor=gain + log_volume - len(value) * math.log(prior.scale),
        )
    return terms


def prune(problem: Problem, fit: Fit, optional: tuple[str, ...], max_iterations: int) -> Fit:
    """Return ``fit``, refitted without the ``optional`` components that bring too little evidence.

    The result carries the complexity penalty of the components that remain.
    """
    names = [name for name in optional if name in fit.values]
    if not (names and math.isfinite(fit.objective)):
        return fit

    def refit_without(dropped: list[str]) -> Fit:
        """Return the fit without these components, itself pruned."""
        values = {name: value for name, value in fit.values.items() if name not in dropped}
        simpler = prune(problem, problem.optimize(values, max_iterations), optional, max_iterations)
        return replace(simpler, iterations=fit.iterations + simpler.iterations)

    terms = _laplace_terms(problem, fit, names)
    unsupported = [name for name in names if terms[name].log_bayes_factor < _DROP_BELOW]
    if unsupported:
        return refit_without(unsupported)
    penalty = sum(each.occam_penalty + MIN_LOG_BAYES_FACTOR for each in terms.values())
    penalized = replace(fit, complexity_penalty=penalty)
    weakest = min(names, key=lambda name: terms[name].log_bayes_factor)
    if terms[weakest].log_bayes_factor > _KEEP_ABOVE:
        return penalized
    return best_of(penalized, refit_without([weakest]))


def noise_is_overfitted(problem: Problem, fit: Fit, start: Values) -> bool:
    """Return whether the noise field follows single runs, much more than it does at ``start``.

    Skewed or heavy-tailed noise rewards that. The mean then follows the mode of the runs, and
    between the sites the noise explodes.
    """
    if "latents" not in fit.values:
        return False
    sites = problem.data.sites.cpu().numpy().T
    runs = 1 + problem.statistics.degrees.cpu().numpy()
    stride = 1 + len(runs) // _MAX_PROBED_SITES

    def runs_in_reach(values: Values) -> float:
        """Return the average over sites of all runs, weighted by their noise correlation."""
        z = sites * (problem.family.rate * np.exp(-values["noise_lengthscale"]))[:, None]
        return np.mean(correlation(z[:, ::stride], z, problem.family) @ runs)

    reach = runs_in_reach(fit.values)
    return reach < _MIN_RUNS_IN_REACH and reach < 0.5 * runs_in_reach(start)
