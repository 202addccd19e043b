"""The fit of Binois, Gramacy and Ludkovski (2018, §4.3) for their joint objective."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.fitting import general
from gpytorch_het.fitting.lean import Values
from gpytorch_het.fitting.schedule import Outcome
from gpytorch_het.models.hyperparameters import Hyperparameters

if TYPE_CHECKING:
    from gpytorch_het.models.base import ReplicatedGP

# The objective has no maximum, so this limit is part of the method.
_ITERATIONS = 100


def _terms(model: ReplicatedGP) -> tuple[Tensor, Tensor, Tensor]:
    """The log density of the runs, that of the latents, and that of the priors."""
    likelihood, prior = model.likelihood, model(*model.train_inputs)
    terms = likelihood.noise_covar._training_terms()
    runs = likelihood._objective(
        prior.mean, prior.covariance_matrix, terms._replace(penalty=0.0), model.train_targets
    )
    priors = [p.log_prob(read(owner)).sum() for _, owner, p, read, _ in model.named_priors()]
    return runs, torch.as_tensor(terms.penalty), torch.stack(priors).sum()


def _fit_constant_noise(model: ReplicatedGP, own: Hyperparameters, keep: frozenset[str]) -> None:
    """Leave the model at its homoskedastic fit."""
    from gpytorch_het.models.gaussian import HomGP

    pilot = HomGP(
        model.likelihood.data, outcome_transform=None, input_transform=None, **_kernel(model)
    )
    shared, current = set(pilot._paths) & set(own.paths), own.values()
    Hyperparameters(pilot).assign({name: current[name] for name in shared & keep})
    pilot._progress.note_start(shared & keep)
    for name in shared & own.fixed:
        Hyperparameters(pilot)[name].requires_grad_(False)
    found = Hyperparameters(pilot.fit()).values()
    own.assign({name: found[name] for name in shared - own.fixed})
    own.assign({"latents": np.full(model._believed.num_sites, own["noise"].item())})
    if not {"lengthscale", "mean"} <= shared or "warp" in own.paths:
        general.climb(model, _ITERATIONS, skip="likelihood.")


def _kernel(model: ReplicatedGP) -> dict[str, Any]:
    return {"kernel": model._family, "isotropic": model._isotropic}


def _residual_start(model: ReplicatedGP) -> Values:
    """Latents from the squared residuals, and the noise GP from a fit to those latents."""
    from gpytorch_het.models.gaussian import HomGP

    data, evidence = model.likelihood.data, model.likelihood.noise_covar.evidence
    misfit = (model._state.signal.project(data.sites).mean - data.means).square()
    latents = (evidence.sum_squares / (1 + evidence.degrees) + misfit + evidence.floor).log()
    smoother = HomGP(
        data.sites,
        latents,
        robust=False,
        outcome_transform=None,
        input_transform=None,
        **_kernel(model),
    )
    found = Hyperparameters(smoother.fit()).values()
    return {
        "latents": latents.cpu().numpy(),
        "noise": found["mean"],
        "noise_lengthscale": found["lengthscale"],
        "noise_outputscale": found["outputscale"],
        "smoothing": found["noise"] + np.log(data.counts.double().mean().item()),
    }


def fit(model: ReplicatedGP, keep: frozenset[str], max_iterations: int) -> Outcome:
    """Climb the joint objective from the paper's start, and keep constant noise if it fits better.

    The model must be in train mode. Every call starts afresh: going on from the last fit would
    undo the early stop.
    """
    own = Hyperparameters(model)
    kept = {name: value for name, value in own.values().items() if name in keep}
    _fit_constant_noise(model, own, keep)
    back_to_constant = general.saved_parameters(model)
    with torch.no_grad():
        constant = _terms(model)[0].item()
        start = _residual_start(model)
    own.assign({name: start[name] for name in set(start) & set(own.paths)} | kept)

    def guarded(gp: ReplicatedGP) -> Tensor:
        # Below the homoskedastic fit, flattening the noise field further earns nothing. The change
        # is spread over a nat: at a cliff, rounding would decide where the search ends.
        runs, latents, priors = _terms(gp)
        return runs + priors + latents - latents.clamp(min=0) * (4 * (constant - runs)).sigmoid()

    outcome = general.climb(model, min(max_iterations, _ITERATIONS), objective=guarded)
    with torch.no_grad():
        if _terms(model)[0] > constant or {"latents", "noise"} & own.fixed:
            return outcome
    back_to_constant()
    own.assign({name: kept[name] for name in own.fixed})
    return Outcome(constant, True, outcome.iterations)
