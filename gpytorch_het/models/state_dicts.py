"""Loading a state dict into a model that keeps its own data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch

from gpytorch_het.models import training
from gpytorch_het.noise import LatentNoiseGP

if TYPE_CHECKING:
    from gpytorch_het.models.base import ReplicatedGP

_NOISE = "likelihood.noise_covar."
_PER_SITE = {_NOISE + name for name in ("knots", "knot_weights", "latents")}


def load_transforms(model: ReplicatedGP, state_dict: Mapping[str, Any], prefix: str) -> None:
    """Load the transforms ahead of the rest, and put the model's data into their units."""
    model._require_own_data("load a state dict")
    for name in ("input_transform", "outcome_transform"):
        if name in model._modules:
            start = f"{prefix}{name}."
            part = {k.removeprefix(start): v for k, v in state_dict.items() if k.startswith(start)}
            model.get_submodule(name).load_state_dict(part, strict=False)
    model._set_data(model._replicates, model._straight)


def load(model: ReplicatedGP, state_dict: Mapping[str, Any], strict: bool) -> Any:
    """Check that the state dict fits before anything changes, then load it."""
    own = model.state_dict()
    misfits = sorted(set(own) ^ set(state_dict)) if strict else []
    shared = (set(own) & set(state_dict)) - _PER_SITE
    misfits += sorted(name for name in shared if own[name].shape != state_dict[name].shape)
    if misfits:
        raise RuntimeError(
            f"The state dict is from another kind of model: {', '.join(misfits)} do not match. "
            "Build this model with the same class, options and number of columns."
        )
    result = torch.nn.Module.load_state_dict(model, state_dict, strict)
    noise_model = model.likelihood.noise_covar
    if isinstance(noise_model, LatentNoiseGP):
        signature = state_dict.get(_NOISE + "signature")
        if signature is not None and not noise_model._same_data(signature):
            training.infer_latents(model)
    return result
