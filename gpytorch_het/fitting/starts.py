"""Where a fit starts: warm, from scratch or both, on the lean and on the general route."""

import math
from collections.abc import Collection
from dataclasses import replace

from gpytorch_het.data.site_statistics import has_many_ties
from gpytorch_het.fitting.autograd import AutogradObjective, optimize
from gpytorch_het.fitting.model_selection import MIN_LOG_BAYES_FACTOR, pruned
from gpytorch_het.fitting.problem import FIELD_NAMES, SMOOTHER_NAMES, Problem
from gpytorch_het.fitting.state import Fit, FitState, Values, best_of
from gpytorch_het.runtime.resources import one_blas_pool

# With more sites than this the evidence speaks for itself, and a second fit is slow.
_DECISIVE_SITES = 300


def fit(
    problem: Problem,
    state: FitState | None = None,
    max_iterations: int = 200,
    autograd: AutogradObjective | None = None,
    optional: tuple[str, ...] = (),
    runs: int | None = None,
) -> FitState:
    """Improve on ``state``, by default the problem's start. Other modules need ``autograd``.

    The ``optional`` hyperparameters are in the problem, and perhaps in the state. Each is kept if
    the evidence asks for it. ``runs`` counts all runs, if the problem is a sample of them.
    """
    state, runs = state or FitState(problem.start), runs or problem.data.num_runs
    restart = state.restarts_at(runs)
    with one_blas_pool(0 if autograd else problem.data.num_sites):
        if autograd is not None:
            found = _fit_autograd(problem, state, restart, max_iterations, autograd)
        elif problem.known_log_noise is not None:
            found = _fit_known_noise(problem, state, restart, max_iterations)
        else:
            found = _fit_analytic(problem, state, restart, max_iterations, optional)
    return state.after(found, runs if restart else state.runs_at_restart)


def fit_latents(problem: Problem, values: Values) -> Values:
    """Fit the noise latents alone."""
    with one_blas_pool(problem.data.num_sites):
        return replace(problem, fixed=frozenset(values) - {"latents"}).optimize(values, 100).values


def favouring_signal(problem: Problem, state: FitState, optional: Collection[str]) -> FitState:
    """A fit whose mean has the kernel that constant noise gives it, unless ``state`` is far better.

    A few runs on a narrow peak are explained as well by a flat mean and local noise. A search that
    believed that would never go back to find out. The ``optional`` hyperparameters are left out.
    """
    if state.held or state.fixed or problem.data.num_sites > _DECISIVE_SITES:
        return state
    start = {name: problem.start[name] for name in state.values if name not in optional}
    with one_blas_pool(problem.data.num_sites):
        fit = problem.optimize_from_scratch(
            start, frozenset(), 200, ("mean", "noise", *FIELD_NAMES)
        )
        if not (fit.converged and fit.objective > state.log_evidence - 2 * MIN_LOG_BAYES_FACTOR):
            return state
        if problem.is_too_rough(fit.values, start):
            fit = _with_kernels_held(problem, start, frozenset(), 200)
    return state.after(fit, state.runs_at_restart)


def _with_kernels_held(problem: Problem, start: Values, keep: frozenset[str], limit: int) -> Fit:
    return replace(
        problem.optimize_from_scratch(start, keep, limit, ("noise", "latents")), held=True
    )


def _fit_analytic(
    problem: Problem,
    state: FitState,
    restart: bool,
    max_iterations: int,
    optional: tuple[str, ...] = (),
) -> Fit:
    """The better of a climb from scratch, if ``restart``, and one from the present values.

    Before the first fit the present values get a climb only if they are better already. A noise
    field that would follow ties or single runs is fitted from scratch with both kernels held.
    """
    keep, problem = state.fixed | state.started, replace(problem, fixed=state.fixed)
    start = {n: state.values[n] if n in keep else problem.start[n] for n in state.values}
    start = {name: value for name, value in start.items() if name not in optional}
    # Ties reward a flat mean under a rough noise field, so both kernels are then held.
    hold, fits = "latents" in start and has_many_ties(problem.data), []
    if hold:
        fits.append(_with_kernels_held(problem, start, keep, max_iterations))
    elif restart:
        added = {name: problem.start[name] for name in optional}
        fits.append(problem.optimize_from_scratch(start | added, keep, max_iterations))
    is_warm = not fits or state.is_fitted
    if not hold and (is_warm or problem.value(state.values) > fits[0].objective):
        fits.append(problem.optimize(state.values, max_iterations))
    best = best_of(*(pruned(problem, each, optional, max_iterations) for each in fits))
    if not hold and "noise_lengthscale" not in keep and problem.is_too_rough(best.values, start):
        best = _with_kernels_held(problem, start, keep, max_iterations)
    if not math.isfinite(best.objective):
        raise ValueError(
            "The covariance matrix cannot be factorised at the starting values. "
            "Check the hyperparameters that were fixed or started, and their units."
        )
    return best


def _fit_known_noise(problem: Problem, state: FitState, restart: bool, max_iterations: int) -> Fit:
    """With the noise known at the sites, the GP of its logarithm is a problem of its own."""
    second = {name: own for name, own in SMOOTHER_NAMES.items() if own in state.values}
    first = {name: name for name in state.values if name not in second.values()}
    values: Values = {}
    fits = []
    for stage, names in ((problem, first), (problem.smoother(second), second)):
        start = {name: problem.start[own] for name, own in names.items()}
        part = replace(
            state,
            values={name: state.values[own] for name, own in names.items()},
            fixed=frozenset(name for name in names if names[name] in state.fixed),
            started=frozenset(name for name in names if names[name] in state.started),
        )
        fits.append(_fit_analytic(replace(stage, start=start), part, restart, max_iterations))
        values |= {names[name]: value for name, value in fits[-1].values.items()}
    iterations = sum(each.iterations for each in fits)
    return Fit(values, fits[0].objective, all(each.converged for each in fits), iterations)


def _fit_autograd(
    problem: Problem,
    state: FitState,
    restart: bool,
    max_iterations: int,
    autograd: AutogradObjective,
) -> Fit:
    """From the present values or, on a restart, from the fit of the built-in model if better."""
    if not (restart or state.held):
        return optimize(autograd, state.values, max_iterations)
    # L-BFGS is slow to find n latents, so the lean route finds them under the built-in kernel.
    pilot = fit(problem.built_in(), max_iterations=50)
    shared = set(pilot.values) & set(state.values) - state.fixed - state.started
    values = state.values | {name: pilot.values[name] for name in shared}
    found = optimize(autograd, values, max_iterations, with_noise=False)
    if pilot.held:
        return replace(found, held=True)
    found = optimize(autograd, found.values, max_iterations)
    if found.objective >= autograd.value(state.values):
        return found
    return optimize(autograd, state.values, max_iterations)
