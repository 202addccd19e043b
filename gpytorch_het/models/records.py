"""A GP model to and from the record that is saved. Nothing in it is O(n²)."""

from __future__ import annotations

import copy
import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

from gpytorch_het._archive import Record
from gpytorch_het.models.hyperparameters import Hyperparameters
from gpytorch_het.models.module_records import record_module, restore_module
from gpytorch_het.models.training import Progress
from gpytorch_het.noise import LatentNoiseGP
from gpytorch_het.replicates import Replicates

if TYPE_CHECKING:
    from gpytorch_het.models.base import ReplicatedGP

ModelT = TypeVar("ModelT", bound="ReplicatedGP")


def _passed_modules(model: ReplicatedGP) -> dict[str, Any]:
    """The transforms, and the modules whose parameters have no name, by argument."""
    paths = model._paths

    def unwarped(kernel: Any) -> Any:
        return kernel.base_kernel if "warp" in paths else kernel

    modules = {
        "input_transform": model._input_transform,
        "outcome_transform": model._outcome_transform,
        "mean_module": None if "mean" in paths else model.mean_module,
        "covar_module": None if "lengthscale" in paths else unwarped(model.covar_module),
    }
    noise_kernel = getattr(model.likelihood.noise_covar, "covar_module", None)
    if noise_kernel is not None and "noise_outputscale" not in paths:
        modules["noise_covar_module"] = (
            unwarped(noise_kernel) if "latents" in paths else noise_kernel
        )
    return {name: module for name, module in modules.items() if module is not None}


def record(model: ReplicatedGP) -> Record:
    own, noise_model, modules = (
        Hyperparameters(model),
        model.likelihood.noise_covar,
        _passed_modules(model),
    )
    covered = {id(own[name]) for name in own.paths}
    covered |= {id(p) for module in modules.values() for p in module.parameters()}
    if any(id(parameter) not in covered for parameter in model.parameters()):
        raise ValueError(
            "The model has parameters that were added after it was built, and a file would lose "
            "them. Pass modules to the constructor, or pickle the model."
        )
    content: Record = {
        "options": model._options(),
        "modules": {name: record_module(module) for name, module in modules.items()},
        "raw_values": {name: own[name] for name in own.paths},
        "fixed": sorted(own.fixed),
        "default_transforms": model._default_transforms,
        "first_values": model._first_values,
        "progress": dataclasses.asdict(model._progress),
    }
    if model._straight is not model.replicates:
        content["transformed_data"] = model._straight._tensors()
    if isinstance(noise_model, LatentNoiseGP):
        content["knots"] = [noise_model.knots, noise_model.knot_weights]
    if "warp" in own.paths:
        content["warp_box"] = [model.covar_module.warp.lower, model.covar_module.warp.width]
    return content


def restore(kind: type[ModelT], content: Record, given: dict[str, Any]) -> ModelT:
    replicates = straight = Replicates(**content["data"])
    if "transformed_data" in content:
        straight = Replicates(**content["transformed_data"])
    if unused := set(given) - set(content["modules"]):
        raise ValueError(f"The saved model has no {', '.join(unused)} to replace. Leave it out.")
    modules = {
        name: restore_module(name, part, copy.deepcopy(given.get(name)), replicates.sites)
        for name, part in content["modules"].items()
    }
    # The transforms are attached afterwards, so that they are not learned again.
    transforms = {name: modules.pop(name) for name in list(modules) if name.endswith("_transform")}
    options = {**content["options"], **modules, "input_transform": None, "outcome_transform": None}
    model = kind(straight, **options)
    for name, transform in transforms.items():
        model.add_module(name, transform.eval())
    model._set_data(replicates, straight)
    model._column_names = content["column_names"]
    if "knots" in content:
        model.likelihood.noise_covar._set_knots(*content["knots"], content["raw_values"]["latents"])
    if "warp_box" in content:
        model.covar_module.warp.lower, model.covar_module.warp.width = content["warp_box"]
    own = Hyperparameters(model)
    own.centre_priors()
    own.assign(content["raw_values"])
    for name in content["fixed"]:
        own[name].requires_grad_(False)
    model._default_transforms = content["default_transforms"]
    model._first_values = content["first_values"]
    model._progress = Progress(**content["progress"])
    return model.eval()
