"""A GP model to and from the record that is saved. Nothing in it is O(n²)."""

from __future__ import annotations

import copy
import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor

from gpytorch_het._archive import Record
from gpytorch_het._surrogate import data_record, restore_data
from gpytorch_het.models.hyperparameters import Hyperparameters
from gpytorch_het.models.module_records import record_module, restore_module
from gpytorch_het.models.training import Progress
from gpytorch_het.noise import LatentNoiseGP
from gpytorch_het.screening import Verdict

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


def _probe(model: ReplicatedGP, name: str) -> Tensor | None:
    """A few inputs of the module ``name``, at which it must give the same values once loaded."""
    sites = model._believed.sites if name == "input_transform" else model.likelihood.data.sites
    return None if name == "outcome_transform" else sites[:: 1 + len(sites) // 8]


def record(model: ReplicatedGP) -> Record:
    model._require_same_units()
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
        "modules": {
            name: record_module(module, _probe(model, name)) for name, module in modules.items()
        },
        "raw_values": {name: own[name] for name in own.paths},
        "fixed": sorted(own.fixed),
        "default_transforms": model._default_transforms,
        "first_values": model._first_values,
        "progress": dataclasses.asdict(model._progress),
    }
    if model._straight is not model.replicates:
        content["transformed_data"] = data_record(model._straight)
    if isinstance(noise_model, LatentNoiseGP):
        content["knots"] = [noise_model.knots, noise_model.knot_weights]
    if "warp" in own.paths:
        content["warp_box"] = [model.covar_module.warp.lower, model.covar_module.warp.width]
    return content


def restore(kind: type[ModelT], content: Record, given: dict[str, Any]) -> ModelT:
    replicates = straight = restore_data(content["data"], content["column_names"])
    if "transformed_data" in content:
        straight = restore_data(content["transformed_data"], None)
    if unused := set(given) - set(content["modules"]):
        raise ValueError(f"The saved model has no {', '.join(unused)} to replace. Leave it out.")
    given = copy.deepcopy(given)  # together, so that a linked kernel keeps its source
    modules = {
        name: restore_module(name, part, given.get(name), replicates.sites)
        for name, part in content["modules"].items()
    }
    verdict = Verdict(**content["verdict"]) if "verdict" in content else Verdict.trusting()
    transforms = {name: modules.pop(name) for name in list(modules) if name.endswith("_transform")}
    options = content["options"] | {"outcome_transform": None, "robust": False}
    options["input_transform"] = transforms.get("input_transform")
    if options["warp"] or "noise_covar_module" in options:  # nothing can be replaced in these
        if "covar_module" in modules:
            options |= {"kernel": None, "isotropic": False}
        options, modules = options | modules, {}
    model = kind(verdict.apply(straight)[0], **options)
    # The constructor has learned copies of the transforms again, so the saved ones take over.
    model._modules.update({name: transform.eval() for name, transform in transforms.items()})
    model._robust, model._verdict = content["options"].get("robust", True), verdict
    model._set_data(replicates, straight)
    for name, module in modules.items():
        owner = model.likelihood.noise_covar if name.startswith("noise_") else model
        setattr(owner, name.removeprefix("noise_"), module)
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
