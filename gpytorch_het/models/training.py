"""Choosing how a model is fitted: the lean or the general route, warm or from scratch."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from botorch.utils.types import DEFAULT
from torch import Tensor

from gpytorch_het._evidence import has_tied_sites
from gpytorch_het._resources import one_blas_pool
from gpytorch_het.fitting import general
from gpytorch_het.fitting.lean import Values
from gpytorch_het.fitting.schedule import LeanProblem, Outcome
from gpytorch_het.kernels.families import FAMILIES
from gpytorch_het.models import joint, units
from gpytorch_het.models.hyperparameters import Hyperparameters
from gpytorch_het.noise import LatentNoiseGP
from gpytorch_het.noise.base import ConstantNoise
from gpytorch_het.noise.known import KnownNoise
from gpytorch_het.screening import Verdict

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
    held: bool = False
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
    needed = {"lengthscale", "mean"} | (
        set() if isinstance(noise_model, ConstantNoise) else {"noise_lengthscale"}
    )
    terms = own.normal_terms() if needed <= set(own.paths) else None
    if terms is None or "smoothing" in own.paths:
        return None
    known = None
    if isinstance(noise_model, KnownNoise):
        known = noise_model._site_variances().log().cpu().numpy()
    warp = model.covar_module.warp if "warp" in own.paths else None
    family = FAMILIES[model._family]
    return LeanProblem(
        noise_model.data, noise_model.evidence, family, terms, own.fixed, warp, known
    )


def _lean_stages(model: ReplicatedGP, problem: LeanProblem) -> list[tuple[LeanProblem, Names]]:
    """The independent problems that make up a fit. With noise known at the sites there are two."""
    names, noise_model = {name: name for name in model._paths}, model.likelihood.noise_covar
    if not isinstance(noise_model, KnownNoise):
        return [(problem, names)]
    second = {
        "lengthscale": "noise_lengthscale",
        "outputscale": "noise_outputscale",
        "mean": "noise",
    }
    data, evidence, scatter = noise_model._log_variances()
    if "report_variance" in names:
        second["noise"] = "report_variance"
    terms = {term.name: term for term in problem.priors}
    smoother = LeanProblem(
        data,
        evidence,
        problem.family,
        [dataclasses.replace(terms[own], name=name) for name, own in second.items()],
        frozenset(name for name, own in second.items() if own in problem.fixed),
        None,
        None if "noise" in second else scatter.log().cpu().numpy(),
    )
    first = {name: name for name in names if name not in second.values()}
    return [(problem, first), (smoother, second)]


def fit(model: ReplicatedGP, max_iterations: int) -> bool:
    """Fit in place. Returns False if the user should be told that it stopped early."""
    own, progress = Hyperparameters(model), model._progress
    model._require_same_units()
    runs = model.replicates.num_runs
    restart = _follow_scale(model, own) or runs >= _RESTART_GROWTH * progress.runs_at_restart
    _follow_data(model, own)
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
    runs = runs if restart else progress.runs_at_restart
    model._progress = Progress(converged, iterations, outcomes[0].held, runs)
    return converged or "smoothing" in own.paths  # the joint fit is meant to stop early


def refitted(model: ReplicatedGP, sites: Tensor) -> ReplicatedGP:
    """A copy that has forgotten its fit, and is fitted to the chosen sites alone."""
    copied = model._copy()
    runs = model._believed._select(sites[model._kept])
    copied._set_data(runs, runs, Verdict.trusting())
    own = Hyperparameters(copied)
    _follow_data(copied, own)
    own.assign({name: value for name, value in own.defaults().items() if name not in own.fixed})
    copied._progress = Progress()
    return copied.fit()


def _follow_scale(model: ReplicatedGP, own: Hyperparameters) -> bool:
    """Learn the default transforms again if the data have outgrown them; say whether they had.

    Only a kernel or mean that the user passed needs this: its start and its priors assume the unit
    cube and unit variance, and cannot follow the data as the model's own do.
    """
    data, parameters = model.likelihood.data, dict(model.named_parameters())
    first = {
        n: v
        for n, v in model._first_values.items()
        if n in parameters and v.shape == parameters[n].shape
    }
    if not first or not all(parameters[name].requires_grad for name in first):
        return False
    labels = units.index_columns(model.covar_module, data.sites.shape[1])
    sizes = {
        "input_transform": data._box()[1]
        .index_fill(0, torch.tensor(labels, dtype=torch.int64, device=data.sites.device), 0)
        .max()
        .item()
        or 1.0,
        "outcome_transform": data._moments[1] ** 0.5,
    }
    if all(0.5 < sizes[name] < 1.5 for name in model._default_transforms):
        return False
    fixed = {name: value for name, value in own.in_user_units().items() if name in own.fixed}
    if "input_transform" in model._default_transforms:
        inputs = units.learn_input_transform(DEFAULT, model._believed, model._isotropic, labels)
        model._modules["input_transform"] = inputs
    if "outcome_transform" in model._default_transforms:
        units.learn_standardization(model.outcome_transform, model._believed)
    model._set_data(model.replicates, model._straight)
    if isinstance(noise_model := model.likelihood.noise_covar, LatentNoiseGP):
        noise_model._anchor(noise_model._empirical_latents())
    own.assign(own.defaults())
    own.assign({name: own.from_user_units(name, value) for name, value in fixed.items()})
    for name, value in first.items():
        parameters[name].data = value.to(parameters[name], copy=True)
    return True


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

    current, keep = renamed(own.values()), frozenset(n for n in names if names[n] in keep)
    start = renamed(own.defaults()) | {name: current[name] for name in keep}
    # Tied sites reward a flat mean under a rough noise field, so both kernels are then held.
    hold, fits = "latents" in names and has_tied_sites(problem.data), []
    if restart or hold:
        fits.append(problem.climb_from_scratch(start, keep, max_iterations, hold))
    fitted_before = own.model._progress.runs_at_restart > 0
    if not hold and (
        not fits or fitted_before or problem.value(current) > fits[0].outcome.objective
    ):
        fits.append(problem.climb(current, max_iterations))
    best = max(fits, key=lambda each: each.outcome.objective)
    if not hold and "noise_lengthscale" not in keep and problem.is_too_rough(best.values, start):
        best, hold = problem.climb_from_scratch(start, keep, max_iterations, hold=True), True
    best = best._replace(outcome=best.outcome._replace(held=hold))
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


def _pilot(model: ReplicatedGP) -> ReplicatedGP:
    """The fit of the same kind of model with the built-in kernel and mean."""
    options = {"kernel": model._family, "isotropic": model._isotropic}
    kind = model._builtin_class()
    pilot = kind(model.likelihood.data, outcome_transform=None, input_transform=None, **options)
    fit(pilot, 50)
    return pilot


def _fit_general(
    model: ReplicatedGP,
    own: Hyperparameters,
    keep: frozenset[str],
    restart: bool,
    max_iterations: int,
) -> Outcome:
    if not (restart or model._progress.held):
        return general.climb(model, max_iterations)
    with torch.no_grad():
        start = general.objective_value(model).item()
    back_to_start = general.saved_parameters(model)
    # L-BFGS is slow to find n latents, so the lean route finds them under the built-in kernel.
    pilot = _pilot(model)
    values = Hyperparameters(pilot).values()
    own.assign({name: values[name] for name in (set(values) & set(own.paths)) - keep})
    outcome = general.climb(model, max_iterations, skip="likelihood.")
    if pilot._progress.held:
        return outcome._replace(held=True)
    outcome = general.climb(model, max_iterations)
    if outcome.objective >= start:
        return outcome
    back_to_start()
    return general.climb(model, max_iterations)
