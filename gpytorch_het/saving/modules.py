"""Saving the kernels, means and transforms that users pass in, without saving code.

A recipe names a class from a fixed list and the arguments of its constructor. A module with no
recipe is saved by its state dict alone, and must be passed to `load` again.

The keys of a recipe are:

- ``"class"``: the name of the class in `_CLASSES`.
- ``"arguments"``: the keyword arguments that are plain values or tensors.
- ``"modules"``: the recipes of the keyword arguments that are modules themselves.
- ``"parts"``, for a sum or product of kernels: the recipes of the positional arguments.
- ``"transform"``, for a constraint: the name of its transform.
- ``"raw_priors"``, for a built-in kernel: the raw parameters that have a normal prior.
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

_KERNEL_ARGUMENTS = {"ard_num_dims": "ard_num_dims", "active_dims": "active_dims"}
_INDEX_ARGUMENTS = {"indices": "indices", "reverse": "reverse"}
# Each row has a class's name in files, the class, and the arguments that are saved as they are.
# Those map the saved key, which is a keyword of the constructor, to the attribute with its value.
_CLASSES: dict[str, tuple[Any, dict[str, str]]] = {
    "product": (ProductKernel, _KERNEL_ARGUMENTS),
    "scale": (kernels.ScaleKernel, {}),
    "rbf": (kernels.RBFKernel, _KERNEL_ARGUMENTS),
    "matern": (kernels.MaternKernel, {"nu": "nu", **_KERNEL_ARGUMENTS}),
    "rational_quadratic": (kernels.RQKernel, _KERNEL_ARGUMENTS),
    "periodic": (kernels.PeriodicKernel, _KERNEL_ARGUMENTS),
    "linear": (kernels.LinearKernel, _KERNEL_ARGUMENTS),
    "sum_of_kernels": (kernels.AdditiveKernel, {}),
    "product_of_kernels": (kernels.ProductKernel, {}),
    "zero_mean": (means.ZeroMean, {}),
    "constant_mean": (means.ConstantMean, {}),
    "linear_mean": (means.LinearMean, {}),
    "normal": (priors.NormalPrior, {"loc": "loc", "scale": "scale"}),
    "log_normal": (priors.LogNormalPrior, {"loc": "loc", "scale": "scale"}),
    "gamma": (priors.GammaPrior, {"concentration": "concentration", "rate": "rate"}),
    "interval": (
        constraints.Interval,
        {"lower_bound": "lower_bound", "upper_bound": "upper_bound"},
    ),
    "greater_than": (constraints.GreaterThan, {"lower_bound": "lower_bound"}),
    "less_than": (constraints.LessThan, {"upper_bound": "upper_bound"}),
    "positive": (constraints.Positive, {}),
    "normalize": (inputs.Normalize, {"d": "_d", **_INDEX_ARGUMENTS}),
    "input_standardize": (inputs.InputStandardize, {"d": "_d", **_INDEX_ARGUMENTS}),
    "log10": (inputs.Log10, _INDEX_ARGUMENTS),
    "filter_features": (inputs.FilterFeatures, {"feature_indices": "feature_indices"}),
    "input_chain": (inputs.ChainedInputTransform, {}),
    "standardize": (outcomes.Standardize, {"m": "_m"}),
    "log": (outcomes.Log, {}),
    "link": (PowerTransform, {}),
    "bilog": (outcomes.Bilog, {}),
    "power": (outcomes.Power, {"power": "power"}),
    "outcome_chain": (outcomes.ChainedOutcomeTransform, {}),
}
_CLASS_NAMES = {module_class: name for name, (module_class, _) in _CLASSES.items()}
# The transform of a constraint and its inverse, by their name in files.
_CONSTRAINT_TRANSFORMS = {
    "none": (None, None),
    "exp": (torch.exp, torch.log),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "softplus": (torch.nn.functional.softplus, inv_softplus),
}
# A rebuilt module must reproduce the saved module's output to this relative tolerance.
_OUTPUT_TOLERANCE = 1e-7


class _NoRecipeError(Exception):
    """The module, or a part of it, cannot be described by a recipe."""


def _transform_name(constraint: Any) -> str:
    """Return the name in files of a constraint's transform."""
    transform = constraint._transform
    if type(transform) is torch.nn.Softplus and transform.beta == 1:
        return "softplus"
    for name, (known, _) in _CONSTRAINT_TRANSFORMS.items():
        if transform is known:
            return name
    raise _NoRecipeError


def _recipe(module: Any) -> Record:
    """Return the recipe that rebuilds ``module``, or raise `_NoRecipeError`."""
    if type(module) not in _CLASS_NAMES:
        raise _NoRecipeError
    name = _CLASS_NAMES[type(module)]
    _, attributes = _CLASSES[name]
    arguments = {key: getattr(module, attribute, None) for key, attribute in attributes.items()}
    recipe: Record = {"class": name, "arguments": arguments, "modules": {}}
    if name == "scale":
        recipe["modules"]["base_kernel"] = _recipe(module.base_kernel)
    elif name == "product":
        arguments["kernel"] = module.family.name
    elif name == "linear_mean":
        arguments["input_size"] = len(module.weights)
        arguments["bias"] = module.bias is not None
    elif name in ("sum_of_kernels", "product_of_kernels"):
        recipe["parts"] = [_recipe(part) for part in module.kernels]
    elif name in ("input_chain", "outcome_chain"):
        recipe["modules"] = {key: _recipe(step) for key, step in module.items()}
    elif isinstance(module, constraints.Interval):
        recipe["transform"] = _transform_name(module)
    elif isinstance(module, priors.Prior) and module._transform is not None:
        raise _NoRecipeError
    _add_constraints(recipe, module)
    _add_priors(recipe, module)
    return recipe


def _add_constraints(recipe: Record, module: Any) -> None:
    """Add the constraints that are registered on ``module`` to its recipe.

    GPyTorch registers the constructor's argument ``x_constraint`` as ``raw_x_constraint``.
    """
    for registered_name, constraint in getattr(module, "_constraints", {}).items():
        recipe["modules"][registered_name.removeprefix("raw_")] = _recipe(constraint)


def _add_priors(recipe: Record, module: Any) -> None:
    """Add the priors that are registered on ``module`` to its recipe, or raise `_NoRecipeError`."""
    for registered_name, (prior, closure, _) in getattr(module, "_priors", {}).items():
        is_from_set_normal_prior = (
            type(prior) is priors.NormalPrior
            and registered_name.startswith("raw_")
            and isinstance(closure, partial)
        )
        if is_from_set_normal_prior:
            parameter = closure.args[0]
            recipe.setdefault("raw_priors", []).append(parameter)
            continue
        if registered_name == "mean_prior":  # ConstantMean's name for its constant_prior
            parameter = "constant"
        else:
            parameter = registered_name.removesuffix("_prior")
        # Only a prior given to the constructor is known to be on the parameter that it names.
        if getattr(closure, "__name__", None) != f"_{parameter}_param":
            raise _NoRecipeError
        recipe["modules"][f"{parameter}_prior"] = _recipe(prior)


def _build(recipe: Record) -> Any:
    """Return a new module made from ``recipe``, with its parameters still at their defaults."""
    arguments = {key: value for key, value in recipe["arguments"].items() if value is not None}
    arguments |= {key: _build(part) for key, part in recipe["modules"].items()}
    if "transform" in recipe:
        transform, inverse = _CONSTRAINT_TRANSFORMS[recipe["transform"]]
        arguments |= {"transform": transform, "inv_transform": inverse}
    if "indices" in arguments:
        arguments["indices"] = arguments["indices"].tolist()
    module_class, _ = _CLASSES[recipe["class"]]
    parts = [_build(part) for part in recipe.get("parts", ())]
    with torch.random.fork_rng(devices=[]):  # LinearMean draws its first weights
        module = module_class(*parts, **arguments)
    for name in recipe.get("raw_priors", ()):
        set_normal_prior(module.double(), name, 0.0, 1.0)  # the state dict has its values
    return module


@torch.no_grad()
def _output(module: Any, test_inputs: Tensor) -> Tensor:
    """Return the dense output of a copy of ``module`` at ``test_inputs``."""
    return frozen_copy(module)(test_inputs).to_dense()


def _reproduces_output(module: Any, record: Record) -> bool:
    """Return whether ``module`` gives the output in ``record``, or True if it has none."""
    if "probe" not in record:
        return True
    test_inputs, expected = record["probe"]
    output = _output(module, test_inputs)
    atol = _OUTPUT_TOLERANCE * expected.abs().max().item()
    return output.shape == expected.shape and torch.allclose(
        output, expected, rtol=_OUTPUT_TOLERANCE, atol=atol
    )


def _has_saved_structure(module: Any, record: Record) -> bool:
    """Return whether ``module`` has the saved type, and each parameter has a saved shape."""
    state = record["state"]
    shapes_match = all(
        name in state and state[name].shape == parameter.shape
        for name, parameter in module.named_parameters()
    )
    return shapes_match and type(module).__name__ == record["type"]


def _load_state(module: Any, state: dict[str, Tensor], strict: bool) -> None:
    """Load a state dict into ``module``, including the ``active_dims`` of its kernels."""
    for key, value in state.items():
        path, _, attribute = key.rpartition(".")
        if attribute == "active_dims":  # torch loads nothing into a buffer that is None
            module.get_submodule(path).active_dims = value
    module.load_state_dict(state, strict=strict)


def record_module(module: torch.nn.Module, test_inputs: Tensor | None) -> Record:
    """Return the record of ``module``: its type, state dict, fixed parameters and recipe.

    With ``test_inputs``, the record also holds the module's output there, and its recipe is None
    unless the module that it builds gives the same output.
    """
    fixed = [name for name, value in module.named_parameters() if not value.requires_grad]
    record: Record = {
        "type": type(module).__name__,
        "state": dict(module.state_dict()),
        "fixed": fixed,
    }
    if test_inputs is not None:
        record["probe"] = [test_inputs, _output(module, test_inputs)]
    try:
        record["recipe"] = _recipe(module)
        if test_inputs is not None:
            restore_module("module", record, None, test_inputs)  # raises if the outputs differ
    except (_NoRecipeError, ValueError, RuntimeError):
        record["recipe"] = None
    return record


def restore_module(name: str, record: Record, given: Any, like: Tensor) -> Any:
    """Return the module in ``record``, with its saved parameters.

    Args:
        name: The model's argument that the module was passed as, for error messages.
        record: What `record_module` returned.
        given: A module to load the parameters into, or None to build one from the recipe.
        like: A tensor with the dtype and the device that the module is to have.
    """
    if given is None and record["recipe"] is None:
        raise ValueError(
            f"The file holds the parameters of its {name}, a {record['type']}, but no code. "
            f"Build that module as before, and call load(path, {name}=module)."
        )
    module = _build(record["recipe"]) if given is None else given
    module = module.to(like)
    has_saved_structure = _has_saved_structure(module, record)
    if has_saved_structure:
        _load_state(module, record["state"], strict=given is not None)
    if not (has_saved_structure and _reproduces_output(module, record)):
        raise ValueError(f"{name} is not built like the {record['type']} that was saved.")
    for key, parameter in module.named_parameters():
        parameter.requires_grad_(key not in record["fixed"])
    return module
