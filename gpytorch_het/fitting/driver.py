"""The entry to fitting: choose the objective, and start from scratch, from warm values or both.

A default fit is `fit`, then `_fit_analytic`.
"""

import math
from dataclasses import replace

from gpytorch_het.data.site_statistics import has_many_ties
from gpytorch_het.fitting.autograd import AutogradObjective, optimize
from gpytorch_het.fitting.problem import SMOOTHER_NAMES, Problem
from gpytorch_het.fitting.pruning import noise_is_overfitted, prune
from gpytorch_het.fitting.stages import optimize_from_scratch
from gpytorch_het.fitting.state import Fit, FitState, Values, best_of
from gpytorch_het.runtime.threads import limit_blas_threads

_MAX_ITERATIONS = 200
_MAX_LATENT_ITERATIONS = 100
_MAX_PILOT_ITERATIONS = 50


def fit(
    problem: Problem,
    state: FitState | None = None,
    max_iterations: int = _MAX_ITERATIONS,
    autograd: AutogradObjective | None = None,
    optional: tuple[str, ...] = (),
    runs: int | None = None,
) -> FitState:
    """Fit the parameters of ``problem``, and return the new state.

    Args:
        problem: The data and the priors.
        state: The present parameters, by default ``problem.start``.
        max_iterations: The limit on the steps of each optimisation.
        autograd: The objective of a model that the analytic objective does not cover.
        optional: The components that are kept only if the data support them. They are in the
            problem, and perhaps in the state.
        runs: The number of all runs, if the problem holds only a sample of them.
    """
    state = state or FitState(problem.start)
    runs = runs or problem.data.num_runs
    restart = state.needs_cold_start(runs)
    with limit_blas_threads(0 if autograd else problem.data.num_sites):
        if autograd is not None:
            result = _fit_autograd(problem, state, restart, max_iterations, autograd)
        elif problem.known_log_noise is not None:
            result = _fit_known_noise(problem, state, restart, max_iterations)
        else:
            result = _fit_analytic(problem, state, restart, max_iterations, optional)
    return state.after(result, runs if restart else state.runs_at_restart)


def _fit_analytic(
    problem: Problem,
    state: FitState,
    restart: bool,
    max_iterations: int,
    optional: tuple[str, ...] = (),
) -> Fit:
    """Return the best fit of the analytic objective.

    A noise field that would follow ties or single runs is fitted with both kernels held.
    """
    problem = replace(problem, fixed=state.fixed)
    keep = state.fixed | state.user_initialized
    start = {
        name: state.values[name] if name in keep else problem.start[name]
        for name in state.values
        if name not in optional
    }
    if "latents" in start and has_many_ties(problem.data):
        # Ties reward a flat mean under a rough noise field.
        best = _fit_with_kernels_held(problem, start, keep, max_iterations)
    else:
        fits = []
        if restart:
            with_optional = start | {name: problem.start[name] for name in optional}
            fits.append(optimize_from_scratch(problem, with_optional, keep, max_iterations))
        # The present values are a second start if a fit found them, or if they score higher.
        # Unfitted ones often do, since they lack the optional components and their priors.
        if not restart or state.is_fitted or problem.value(state.values) > fits[0].objective:
            fits.append(problem.optimize(state.values, max_iterations))
        best = best_of(*(prune(problem, each, optional, max_iterations) for each in fits))
        if "noise_lengthscale" not in keep and noise_is_overfitted(problem, best, start):
            best = _fit_with_kernels_held(problem, start, keep, max_iterations)
    if not math.isfinite(best.objective):
        raise ValueError(
            "The covariance matrix cannot be factorised at the starting values. "
            "Check the hyperparameters that were fixed or started, and their units."
        )
    return best


def _fit_with_kernels_held(
    problem: Problem, start: Values, keep: frozenset[str], max_iterations: int
) -> Fit:
    """Return a fit from scratch whose last stage moves only the noise level and the latents.

    The mean's GP keeps its constant-noise fit, and the noise kernel keeps its start.
    """
    result = optimize_from_scratch(problem, start, keep, max_iterations, only=("noise", "latents"))
    return replace(result, kernels_held=True)


def _fit_known_noise(problem: Problem, state: FitState, restart: bool, max_iterations: int) -> Fit:
    """Return the fit of a model whose noise is known at the sites.

    The mean's GP and the GP that smooths the log variances are then separate problems. The
    objective of the result is that of the mean's GP.
    """

    def fit_part(part: Problem, model_names: dict[str, str]) -> Fit:
        """Fit one GP. ``model_names`` maps its names to the model's, which the result has."""
        start = {name: problem.start[in_model] for name, in_model in model_names.items()}
        part_state = replace(
            state,
            values={name: state.values[in_model] for name, in_model in model_names.items()},
            fixed=frozenset(name for name in model_names if model_names[name] in state.fixed),
            user_initialized=frozenset(
                name for name in model_names if model_names[name] in state.user_initialized
            ),
        )
        result = _fit_analytic(replace(part, start=start), part_state, restart, max_iterations)
        values = {model_names[name]: value for name, value in result.values.items()}
        return replace(result, values=values)

    smoother_names = {
        name: in_model for name, in_model in SMOOTHER_NAMES.items() if in_model in state.values
    }
    signal_names = {name: name for name in state.values if name not in smoother_names.values()}
    signal = fit_part(problem, signal_names)
    smoother = fit_part(problem.smoother(smoother_names), smoother_names)
    return Fit(
        values=signal.values | smoother.values,
        objective=signal.objective,
        converged=signal.converged and smoother.converged,
        iterations=signal.iterations + smoother.iterations,
    )


def _fit_autograd(
    problem: Problem,
    state: FitState,
    restart: bool,
    max_iterations: int,
    autograd: AutogradObjective,
) -> Fit:
    """Return a fit of ``autograd`` from the present values or from a fit of the built-in model.

    The built-in model is tried on a restart, or if the last fit held the kernels.
    """
    if not (restart or state.kernels_held):
        return optimize(autograd, state.values, max_iterations)
    # L-BFGS is slow to find n latents, so they are first found under the built-in kernel.
    pilot = fit(problem.built_in(), max_iterations=_MAX_PILOT_ITERATIONS)
    shared = (set(pilot.values) & set(state.values)) - state.fixed - state.user_initialized
    values = state.values | {name: pilot.values[name] for name in shared}
    result = optimize(autograd, values, max_iterations, with_noise=False)
    if pilot.kernels_held:
        return replace(result, kernels_held=True)
    result = optimize(autograd, result.values, max_iterations)
    if result.objective >= autograd.value(state.values):
        return result
    return optimize(autograd, state.values, max_iterations)


def fit_latents(problem: Problem, values: Values) -> Values:
    """Return ``values`` with the noise latents fitted and all else unchanged."""
    latents_only = replace(problem, fixed=frozenset(values) - {"latents"})
    with limit_blas_threads(problem.data.num_sites):
        return latents_only.optimize(values, _MAX_LATENT_ITERATIONS).values
