"""Choosing how a model is fitted: the lean or the general route, warm or from scratch."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gpytorch_het._evidence import exact_evidence
from gpytorch_het._resources import one_blas_pool
from gpytorch_het.fitting import general
from gpytorch_het.fitting.lean import Values
from gpytorch_het.fitting.schedule import LeanProblem, Outcome
from gpytorch_het.kernels.families import FAMILIES
from gpytorch_het.models import joint
from gpytorch_het.models.hyperparameters import Hyperparameters
from gpytorch_het.noise import LatentNoiseGP
from gpytorch_het.noise.moments import MomentNoise
from gpytorch_het.replicates import Replicates

if TYPE_CHECKING:
    from gpytorch_het.models.base import ReplicatedGP

# A warm start can stay in the basin of a fit to few runs, so growth by this factor earns a
# fit from scratch as well. Being geometric, it adds a bounded share to a long design's cost.
_RESTART_GROWTH = 1.25

Names = dict[str, str]
"""The model's name for each hyperparameter of a lean problem."""


@dataclass
class Progress:
    """What a model remembers between fits."""

    converged: bool = False
    iterations: int = 0
    runs_at_restart: int = 0
    """The number of runs at the last fit from scratch; 0 before the first fit."""
    started: list[str] = field(default_factory=list)
    """Hyperparameters that the user has set since the last fit."""

    def note_start(self, names: Iterable[str]) -> None:
        self.started = sorted({*self.started, *names})
        self.converged = False


def lean_problem(model: ReplicatedGP) -> LeanProblem | None:
    """The model as the lean route sees it, or None if it needs the general route."""
    own, noise_model = Hyperparameters(model), model.likelihood.noise_covar
    needed = {"lengthscale", "mean"} | ({"noise_lengthscale"} if "latents" in own.paths else set())
    terms = own.normal_terms() if needed <= set(own.paths) else None
    if terms is None or "smoothing" in own.paths:
        return None
    known = None
    if isinstance(noise_model, MomentNoise):
        known = noise_model._sample_variances().log().cpu().numpy()
    warp = model.covar_module.warp if "warp" in own.paths else None
    family = FAMILIES[model._family]
    return LeanProblem(
        noise_model.data, noise_model.evidence, family, terms, own.fixed, warp, known
    )


def _lean_stages(model: ReplicatedGP, problem: LeanProblem) -> list[tuple[LeanProblem, Names]]:
    """The independent problems that make up a fit. Only stochastic kriging has two."""
    names, noise_model = {name: name for name in model._paths}, model.likelihood.noise_covar
    if not isinstance(noise_model, MomentNoise):
        return [(problem, names)]
    second = {
        "lengthscale": "noise_lengthscale",
        "outputscale": "noise_outputscale",
        "mean": "noise",
    }
    logs, scatter = noise_model._log_variances()
    data = Replicates(problem.data.sites, logs, torch.ones_like(problem.data.counts), 0 * logs)
    terms = {term.name: term for term in problem.priors}
    smoother = LeanProblem(
        data,
        exact_evidence(data),
        problem.family,
        [dataclasses.replace(terms[own], name=name) for name, own in second.items()],
        frozenset(name for name, own in second.items() if own in problem.fixed),
        None,
        scatter.log().cpu().numpy(),
    )
    first = {name: name for name in names if name not in second.values()}
    return [(problem, first), (smoother, second)]


def fit(model: ReplicatedGP, max_iterations: int) -> bool:
    """Fit in place. Returns False if the user should be told that it stopped early."""
    own, progress = Hyperparameters(model), model._progress
    _follow_data(model, own)
    runs = model.replicates.num_runs
    restart = runs >= _RESTART_GROWTH * progress.runs_at_restart
    keep = own.fixed | frozenset(progress.started)
    problem = lean_problem(model)
    with one_blas_pool(0 if problem is None else model.replicates.num_sites):
        if problem is not None:
            stages = _lean_stages(model, problem)
            outcomes = [_fit_lean(*stage, own, keep, restart, max_iterations) for stage in stages]
        else:
            with general.training(model):
                if "smoothing" in own.paths:
                    outcomes = [joint.fit(model, keep, max_iterations)]
                else:
                    outcomes = [_fit_general(model, own, keep, restart, max_iterations)]
    converged = all(outcome.converged for outcome in outcomes)
    iterations = sum(outcome.iterations for outcome in outcomes)
    model._progress = Progress(converged, iterations, runs if restart else progress.runs_at_restart)
    return converged or "smoothing" in own.paths  # the joint fit is meant to stop early


def refitted(model: ReplicatedGP, sites: Tensor) -> ReplicatedGP:
    """A copy that has forgotten its fit, and is fitted to the chosen sites alone."""
    copied = model._copy()
    copied._set_data(model.replicates._select(sites), model._straight._select(sites))
    own = Hyperparameters(copied)
    _follow_data(copied, own)
    own.assign({name: value for name, value in own.defaults().items() if name not in own.fixed})
    copied._progress = Progress()
    return copied.fit()


def _follow_data(model: ReplicatedGP, own: Hyperparameters) -> None:
    """After an update, move the latents, the priors and the warp's knots to the new data."""
    noise_model = model.likelihood.noise_covar
    if isinstance(noise_model, LatentNoiseGP):
        noise_model._anchor()
    own.centre_priors()
    if "warp" in set(own.paths) - own.fixed:
        warp = model.covar_module.warp
        warp.lower, warp.width = noise_model.data._box()
        noise_model._clear_cache()
        model._remember(None)


def _fit_lean(
    problem: LeanProblem,
    names: Names,
    own: Hyperparameters,
    keep: frozenset[str],
    restart: bool,
    max_iterations: int,
) -> Outcome:
    def renamed(values: Values) -> Values:
        return {name: values[own_name] for name, own_name in names.items()}

    current, fits = renamed(own.values()), []
    if restart:
        keep = frozenset(name for name, own_name in names.items() if own_name in keep)
        start = renamed(own.defaults()) | {name: current[name] for name in keep}
        fits.append(problem.climb_from_scratch(start, keep, max_iterations))
    fitted_before = own.model._progress.runs_at_restart > 0
    if not fits or fitted_before or problem.value(current) > fits[0].outcome.objective:
        fits.append(problem.climb(current, max_iterations))
    best = max(fits, key=lambda each: each.outcome.objective)
    if not math.isfinite(best.outcome.objective):
        raise ValueError(
            "The covariance matrix cannot be factorised at the starting values. "
            "Check the hyperparameters that were fixed or started, and their units."
        )
    own.assign({names[name]: value for name, value in best.values.items()})
    return best.outcome


def infer_latents(model: ReplicatedGP) -> None:
    """Fit the noise latents alone."""
    own, problem = Hyperparameters(model), lean_problem(model)
    if problem is not None:
        problem = dataclasses.replace(problem, fixed=frozenset(own.paths) - {"latents"})
        with one_blas_pool(model.replicates.num_sites):
            own.assign(problem.climb(own.values(), 100).values)


def _pilot_values(model: ReplicatedGP) -> Values:
    """The fit of the same kind of model with the built-in kernel and mean."""
    options = {"kernel": model._family, "isotropic": model._isotropic}
    kind = next(c for c in type(model).__mro__ if c.__module__.startswith("gpytorch_het."))
    pilot = kind(model.likelihood.data, outcome_transform=None, input_transform=None, **options)
    fit(pilot, 50)
    return Hyperparameters(pilot).values()


def _fit_general(
    model: ReplicatedGP,
    own: Hyperparameters,
    keep: frozenset[str],
    restart: bool,
    max_iterations: int,
) -> Outcome:
    if not restart:
        return general.climb(model, max_iterations)
    with torch.no_grad():
        start = general.objective_value(model).item()
    back_to_start = general.saved_parameters(model)
    # L-BFGS is slow to find n latents, so the lean route finds them under the built-in kernel.
    pilot = _pilot_values(model)
    own.assign({name: pilot[name] for name in (set(pilot) & set(own.paths)) - keep})
    general.climb(model, max_iterations, skip="likelihood.")
    outcome = general.climb(model, max_iterations)
    if outcome.objective >= start:
        return outcome
    back_to_start()
    return general.climb(model, max_iterations)
