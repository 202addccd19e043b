"""Loading a state dict into an exact model, which keeps its own runs."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import torch

from gpytorch_het.exact.draws import StoredDraws
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.objectives import suits_analytic_objective
from gpytorch_het.exact.parameter_registry import NOISE_PATH
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.exact.snapshots import TRANSFORM_ARGUMENTS
from gpytorch_het.fitting import driver, vecchia_fit
from gpytorch_het.transforms.model_units import Transforms

# Patterns for the keys that a state dict has only if its fit chose that component.
_COMPONENT_KEYS = {"warp": r"base_kernel\.warp\.|bends_prior", "site_effect": "site_effect"}
# The size of these follows the number of sites.
_PER_SITE_KEYS = {f"{NOISE_PATH}.{name}" for name in ("knots", "knot_weights", "latents")}


def require_same_kind(model: ExactModel, state_dict: Mapping[str, Any], strict: bool) -> None:
    """Raise if the state dict is from a model of another class, options or number of columns."""
    # The number of draws, and which hyperparameters they have, is each fit's own.
    own, state_dict = (
        {key: value for key, value in each.items() if not key.startswith("draws.")}
        for each in (model.state_dict(), state_dict)
    )
    optional = [_COMPONENT_KEYS[name] for name in Parameters(model).optional_components]
    may_be_absent = re.compile("|".join([*optional, "calibration"]))
    unshared = sorted(set(own) ^ set(state_dict)) if strict else []
    mismatched = [key for key in unshared if not may_be_absent.search(key)]
    shared = (set(own) & set(state_dict)) - _PER_SITE_KEYS
    mismatched += sorted(key for key in shared if own[key].shape != state_dict[key].shape)
    if mismatched:
        raise RuntimeError(
            f"The state dict is from another kind of model: {', '.join(mismatched)} do not match. "
            "Build this model with the same class, options and number of columns."
        )


def prepare_to_load(model: ExactModel, state_dict: dict[str, Any], prefix: str) -> None:
    """Give the model the state dict's transforms, optional components and draws.

    The transforms come first, so that the runs are in their units when the rest is loaded.
    """
    transforms = []
    for name in TRANSFORM_ARGUMENTS:
        transform = copy.deepcopy(getattr(model, name, None))
        if transform is not None:
            transform.load_state_dict(_part(state_dict, f"{prefix}{name}."), strict=False)
        transforms.append(transform)
    model.set_data(model.training_data.with_transforms(Transforms(*transforms)))
    keys, parameters = [key for key in state_dict if key.startswith(prefix)], Parameters(model)
    parameters.switch(
        {
            name: any(re.search(_COMPONENT_KEYS[name], key) for key in keys)
            for name in parameters.optional_components
        }
    )
    state_dict.setdefault(f"{prefix}calibration", torch.zeros_like(model.calibration))
    draws = _part(state_dict, f"{prefix}draws.")
    like = model.calibration
    model.draws = StoredDraws({name: each.to(like, copy=True) for name, each in draws.items()})


def _part(state_dict: Mapping[str, Any], start: str) -> dict[str, Any]:
    """Return the entries whose keys begin with ``start``, without that beginning."""
    return {k.removeprefix(start): v for k, v in state_dict.items() if k.startswith(start)}


def infer_latents_if_other_data(model: ExactModel, state_dict: Mapping[str, Any]) -> None:
    """Fit the noise latents to the model's own runs, if the loaded state dict had other runs."""
    noise_model, signature = model.likelihood.noise_covar, state_dict.get(f"{NOISE_PATH}.signature")
    if noise_model.kind != "latent" or signature is None or noise_model.same_data(signature):
        return
    parameters = Parameters(model)
    problem = parameters.problem()
    if model.is_approximate:
        parameters.assign(vecchia_fit.fit_latents(problem, parameters.values()))
    elif suits_analytic_objective(parameters, problem):
        parameters.assign(driver.fit_latents(problem, parameters.values()))
