"""Saving the kernels, means and transforms that users pass in, without saving code.

A recipe names a class from a fixed list and the arguments of its constructor. A module with no
recipe is saved by its state dict alone, and must be passed to `load` again.
"""

from functools import partial
from typing import Any

import torch
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from gpytorch import constraints, kernels, means, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor

from gpytorch_het.kernels import ProductKernel
from gpytorch_het.kernels.frozen import frozen_copy
from gpytorch_het.priors import set_normal_prior
from gpytorch_het.saving.archive import Record
from gpytorch_het.transforms.power import PowerTransform

_SHAPE = ("ard_num_dims", "active_dims")
# A class's name in files, the class, and the attributes that its constructor takes as they are.
_CLASSES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "product": (ProductKernel, _SHAPE),
    "scale": (kernels.ScaleKernel, ("base_kernel",)),
    "rbf": (kernels.RBFKernel, _SHAPE),
    "matern": (kernels.MaternKernel, ("nu", *_SHAPE)),
    "rational_quadratic": (kernels.RQKernel, _SHAPE),
    "periodic": (kernels.PeriodicKernel, _SHAPE),
    "linear": (kernels.LinearKernel, _SHAPE),
    "sum_of_kernels": (kernels.AdditiveKernel, ()),
    "product_of_kernels": (kernels.ProductKernel, ()),
    "zero_mean": (means.ZeroMean, ()),
    "constant_mean": (means.ConstantMean, ()),
    "linear_mean": (means.LinearMean, ()),
    "normal": (priors.NormalPrior, ("loc", "scale")),
    "log_normal": (priors.LogNormalPrior, ("loc", "scale")),
    "gamma": (priors.GammaPrior, ("concentration", "rate")),
    "interval": (constraints.Interval, ("lower_bound", "upper_bound")),
    "greater_than": (constraints.GreaterThan, ("lower_bound",)),
    "less_than": (constraints.LessThan, ("upper_bound",)),
    "positive": (constraints.Positive, ()),
    "normalize": (inputs.Normalize, ("_d", "indices", "reverse")),
    "input_standardize": (inputs.InputStandardize, ("_d", "indices", "reverse")),
    "log10": (inputs.Log10, ("indices", "reverse")),
    "filter_features": (inputs.FilterFeatures, ("feature_indices",)),
    "input_chain": (inputs.ChainedInputTransform, ()),
    "standardize": (outcomes.Standardize, ("_m",)),
    "log": (outcomes.Log, ()),
    "link": (PowerTransform, ()),
    "bilog": (outcomes.Bilog, ()),
    "power": (outcomes.Power, ("power",)),
    "outcome_chain": (outcomes.ChainedOutcomeTransform, ()),
}
_NAMES = {kind: name for name, (kind, _) in _CLASSES.items()}
_CONSTRAINT_TRANSFORMS = {
    "none": (None, None),
    "exp": (torch.exp, torch.log),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "softplus": (torch.nn.functional.softplus, inv_softplus),
}


class _NoRecipeError(Exception):
    pass


def _transform_name(constraint: Any) -> str:
    transform = constraint._transform
    if type(transform) is torch.nn.Softplus and transform.beta == 1:
        return "softplus"
    for name, (known, _) in _CONSTRAINT_TRANSFORMS.items():
        if transform is known:
            return name
    raise _NoRecipeError


def _recipe(module: Any) -> Record:
    if type(module) not in _NAMES:
        raise _NoRecipeError
    name = _NAMES[type(module)]
    arguments = {key.lstrip("_"): getattr(module, key, None) for key in _CLASSES[name][1]}
    recipe: Record = {"class": name, "arguments": arguments, "modules": {}}
    if name == "scale":
        recipe["modules"]["base_kernel"] = _recipe(arguments.pop("base_kernel"))
    elif name == "product":
        arguments["kernel"] = module.family.name
    elif name == "linear_mean":
        arguments |= {"input_size": len(module.weights), "bias": module.bias is not None}
    elif name.endswith("_of_kernels"):
        recipe["parts"] = [_recipe(part) for part in module.kernels]
    elif name.endswith("_chain"):
        recipe["modules"] = {key: _recipe(step) for key, step in module.items()}
    elif isinstance(module, constraints.Interval):
        recipe["transform"] = _transform_name(module)
    elif isinstance(module, priors.Prior) and module._transform is not None:
        raise _NoRecipeError
    for key, constraint in getattr(module, "_constraints", {}).items():
        recipe["modules"][key.removeprefix("raw_")] = _recipe(constraint)
    for key, (prior, read, _) in getattr(module, "_priors", {}).items():
        if (
            type(prior) is priors.NormalPrior
            and key.startswith("raw_")
            and isinstance(read, partial)
        ):
            recipe.setdefault("raw_priors", []).append(read.args[0])  # of a built-in kernel
            continue
        # Only a prior given to the constructor is known to be on the parameter that it names.
        parameter = "constant" if key == "mean_prior" else key.removesuffix("_prior")
        if getattr(read, "__name__", None) != f"_{parameter}_param":
            raise _NoRecipeError
        recipe["modules"][f"{parameter}_prior"] = _recipe(prior)
    return recipe


def _build(recipe: Record) -> Any:
    arguments = recipe["arguments"] | {key: _build(part) for key, part in recipe["modules"].items()}
    if "transform" in recipe:
        forward, inverse = _CONSTRAINT_TRANSFORMS[recipe["transform"]]
        arguments |= {"transform": forward, "inv_transform": inverse}
    if arguments.get("indices") is not None:
        arguments["indices"] = arguments["indices"].tolist()
    arguments = {k: v for k, v in arguments.items() if v is not None or "transform" in k}
    with torch.random.fork_rng(devices=[]):  # LinearMean draws its first weights
        module = _CLASSES[recipe["class"]][0](*map(_build, recipe.get("parts", ())), **arguments)
    for name in recipe.get("raw_priors", ()):
        set_normal_prior(module.double(), name, 0.0, 1.0)  # the state dict has its values
    return module


@torch.no_grad()
def _response(module: Any, probe: Tensor) -> Tensor:
    return frozen_copy(module)(probe).to_dense()


def _responds_alike(module: Any, record: Record) -> bool:
    if "probe" not in record:
        return True
    probe, expected = record["probe"]
    found = _response(module, probe)
    size = expected.abs().max().item()
    return found.shape == expected.shape and torch.allclose(found, expected, 1e-7, 1e-7 * size)


def record_module(module: torch.nn.Module, probe: Tensor | None) -> Record:
    """``probe`` holds inputs of the module. A recipe is kept only if it gives the same there."""
    fixed = [name for name, value in module.named_parameters() if not value.requires_grad]
    record: Record = {
        "type": type(module).__name__,
        "state": dict(module.state_dict()),
        "fixed": fixed,
    }
    if probe is not None:
        record["probe"] = [probe, _response(module, probe)]
    try:
        record["recipe"] = _recipe(module)
        if probe is not None:
            restore_module("module", record, None, probe)
    except (_NoRecipeError, ValueError, RuntimeError):
        record["recipe"] = None
    return record


def restore_module(name: str, record: Record, given: Any, like: Tensor) -> Any:
    """The module that was the argument ``name``; ``given`` stands in where there is no recipe."""
    if given is None and record["recipe"] is None:
        raise ValueError(
            f"The file holds the parameters of its {name}, a {record['type']}, but no code. "
            f"Build that module as before, and call load(path, {name}=module)."
        )
    module = (_build(record["recipe"]) if given is None else given).to(like)
    state, parameters = record["state"], dict(module.named_parameters())
    fits = all(key in state and state[key].shape == p.shape for key, p in parameters.items())
    if fits := fits and type(module).__name__ == record["type"]:
        for key, value in state.items():  # torch loads no buffer that is None
            path, _, attribute = key.rpartition(".")
            if attribute == "active_dims":
                module.get_submodule(path).active_dims = value
        module.load_state_dict(state, strict=given is not None)
    if not (fits and _responds_alike(module, record)):
        raise ValueError(f"{name} is not built like the {record['type']} that was saved.")
    for key, parameter in parameters.items():
        parameter.requires_grad_(key not in record["fixed"])
    return module
