"""The fit of Binois, Gramacy and Ludkovski (2018, §4.3) for their joint objective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.replicates import single_runs
from gpytorch_het.fitting import starts
from gpytorch_het.fitting.autograd import AutogradObjective, optimize
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Fit, FitState, Values
from gpytorch_het.linalg.kriging import Kriging

# The objective has no maximum, so this limit is part of the method.
_ITERATIONS = 100


def _constant_noise(problem: Problem, state: FitState, autograd: AutogradObjective) -> Values:
    """The homoskedastic fit."""
    pilot = Problem.of(problem.data, "constant", problem.family.name, problem.isotropic)
    shared = frozenset(pilot.start) & frozenset(state.values)
    kept = {name: state.values[name] for name in shared & (state.fixed | state.started)}
    found = starts.fit(pilot, FitState(pilot.start | kept, shared & state.fixed, frozenset(kept)))
    values = state.values | {name: found.values[name] for name in shared}
    values["latents"] = values["noise"].repeat(problem.data.num_sites)
    if {"lengthscale", "mean"} <= shared and "warp" not in values:
        return values
    return optimize(autograd, values, _ITERATIONS, with_noise=False).values


def _residual_start(problem: Problem, fitted_means: Tensor) -> Values:
    """Latents from the squared residuals, and the noise GP from a fit to those latents."""
    data, (_, degrees, sum_squares, floor) = problem.data, problem.statistics
    latents = (sum_squares / (1 + degrees) + (fitted_means - data.means).square() + floor).log()
    logs = single_runs(data.sites, latents)
    found = starts.fit(Problem.of(logs, "constant", problem.family.name, problem.isotropic)).values
    return {
        "latents": latents.cpu().numpy(),
        "noise": found["mean"],
        "noise_lengthscale": found["lengthscale"],
        "noise_outputscale": found["outputscale"],
        "smoothing": found["noise"] + np.log(data.num_runs / data.num_sites),
    }


def fit(
    problem: Problem,
    state: FitState,
    max_iterations: int,
    autograd: AutogradObjective,
    terms: Callable[[], tuple[Tensor, Tensor, Tensor]],
    signal: Callable[[], Kriging],
) -> FitState:
    """Climb from the paper's start, and keep constant noise if it fits better.

    Every call starts afresh: going on from the last fit would undo the early stop. The last two
    arguments read the parameters of ``autograd``: they give the log densities of the runs, the
    latents and the priors, and the posterior of the latent function.
    """
    runs_alone = replace(autograd, objective=lambda: terms()[0])
    flat = _constant_noise(problem, state, autograd)
    constant = runs_alone.value(flat)  # which also sets the parameters that `signal` reads
    with torch.no_grad():
        start = _residual_start(problem, signal().project(problem.data.sites).mean)
    kept = {name: state.values[name] for name in state.fixed | state.started}
    start = flat | {name: start[name] for name in start if name in flat} | kept

    def guarded() -> Tensor:
        # Below the homoskedastic fit, flattening the noise field further earns nothing. The change
        # is spread over a nat: at a cliff, rounding would decide where the search ends.
        runs, latents, priors = terms()
        return runs + priors + latents - latents.clamp(min=0) * (4 * (constant - runs)).sigmoid()

    found = optimize(replace(autograd, objective=guarded), start, min(max_iterations, _ITERATIONS))
    if runs_alone.value(found.values) <= constant and not {"latents", "noise"} & state.fixed:
        found = Fit(flat, constant, True, found.iterations)
    return state.after(found, problem.data.num_runs)
