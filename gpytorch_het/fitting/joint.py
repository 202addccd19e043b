"""The fit of Binois, Gramacy and Ludkovski (2018, §4.3) for their joint objective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.replicates import Replicates, single_runs
from gpytorch_het.fitting import driver
from gpytorch_het.fitting.autograd import AutogradObjective, optimize
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Fit, FitState, Values
from gpytorch_het.linalg.kriging import Kriging

# The objective has no maximum, so this limit is part of the method.
_MAX_ITERATIONS = 100


def _constant_noise_problem(problem: Problem, data: Replicates) -> Problem:
    """Return the problem of a constant-noise GP on ``data``, with the kernel of ``problem``."""
    return Problem.of(data, "constant", problem.family.name, problem.isotropic)


def _fit_constant_noise(problem: Problem, state: FitState, autograd: AutogradObjective) -> Values:
    """Return the model's parameters at the constant-noise fit, with a flat noise field."""
    pilot = _constant_noise_problem(problem, problem.data)
    shared = frozenset(pilot.start) & frozenset(state.values)
    kept = {name: state.values[name] for name in shared & (state.fixed | state.user_initialized)}
    pilot_state = FitState(
        pilot.start | kept, fixed=shared & state.fixed, user_initialized=frozenset(kept)
    )
    fitted = driver.fit(pilot, pilot_state).values
    values = state.values | {name: fitted[name] for name in shared}
    values["latents"] = values["noise"].repeat(problem.data.num_sites)
    if {"lengthscale", "mean"} <= shared and "warp" not in values:
        return values
    # The pilot has not fitted a warp, or a kernel or a mean of the user's own.
    return optimize(autograd, values, _MAX_ITERATIONS, with_noise=False).values


def _residual_start(problem: Problem, fitted_means: Tensor) -> Values:
    """Return a start for the noise GP, given the constant-noise means at the sites, ``(n,)``.

    The latents are the logs of the mean squared residuals, and the rest comes from a fit to them.
    """
    data, statistics = problem.data, problem.statistics
    within = statistics.sum_squares / (1 + statistics.degrees)
    latents = (within + (fitted_means - data.means).square() + statistics.floor).log()
    fitted = driver.fit(_constant_noise_problem(problem, single_runs(data.sites, latents))).values
    return {
        "latents": latents.cpu().numpy(),
        "noise": fitted["mean"],
        "noise_lengthscale": fitted["lengthscale"],
        "noise_outputscale": fitted["outputscale"],
        "smoothing": fitted["noise"] + np.log(data.num_runs / data.num_sites),
    }


def fit(
    problem: Problem,
    state: FitState,
    max_iterations: int,
    autograd: AutogradObjective,
    terms: Callable[[], tuple[Tensor, Tensor, Tensor]],
    signal: Callable[[], Kriging],
) -> FitState:
    """Return the fit from the paper's start, or constant noise if that fits the runs better.

    Every call starts afresh, since going on from the last fit would undo the early stop.

    Args:
        problem: The data and the kind of kernel.
        state: The present parameters, of which those that the user fixed or initialised are used.
        max_iterations: The limit on the steps, which counts only if it is below the method's own.
        autograd: The joint objective.
        terms: Returns the log densities of the runs, of the latents and of the priors, at the
            parameters of ``autograd``.
        signal: Returns the posterior of the latent function at those parameters.
    """

    def log_likelihood() -> Tensor:
        of_runs, _, _ = terms()
        return of_runs

    likelihood = replace(autograd, objective=log_likelihood)
    constant_values = _fit_constant_noise(problem, state, autograd)
    # This also sets the parameters that `signal` reads.
    constant_log_likelihood = likelihood.value(constant_values)
    with torch.no_grad():
        noise_start = _residual_start(problem, signal().project(problem.data.sites).mean)
    noise_start = {name: value for name, value in noise_start.items() if name in constant_values}
    kept = {name: state.values[name] for name in state.fixed | state.user_initialized}
    start = constant_values | noise_start | kept

    def guarded_objective() -> Tensor:
        """Return the joint objective, without its unbounded reward for a flat noise field."""
        # Once the runs fit worse than under constant noise, a flatter noise field earns nothing.
        # The change is spread over a nat: at a cliff, rounding would decide where the search ends.
        of_runs, of_latents, of_priors = terms()
        joint = of_runs + of_priors + of_latents
        reward = of_latents.clamp(min=0)
        withheld_share = (4 * (constant_log_likelihood - of_runs)).sigmoid()
        return joint - reward * withheld_share

    guarded = replace(autograd, objective=guarded_objective)
    result = optimize(guarded, start, min(max_iterations, _MAX_ITERATIONS))
    is_no_better = likelihood.value(result.values) <= constant_log_likelihood
    if is_no_better and state.fixed.isdisjoint({"latents", "noise"}):
        result = Fit(constant_values, constant_log_likelihood, True, result.iterations)
    return state.after(result, problem.data.num_runs)
