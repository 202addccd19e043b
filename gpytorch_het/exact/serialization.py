"""Taking an exact model apart into the values that a file holds, and rebuilding it from them."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from botorch.exceptions import UnsupportedError

from gpytorch_het.exact.draws import StoredDraws
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.parameter_registry import MODULE_PATHS
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.exact.snapshots import require_unchanged_transforms
from gpytorch_het.kernels.frozen import Fingerprint
from gpytorch_het.saving.model_parts import ExactParts, ModelParts
from gpytorch_het.training_data import TrainingData


def take_apart(model: ExactModel, kind: str) -> ModelParts:
    """Return all that a file must hold of ``model``, whose built-in class is named ``kind``."""
    require_unchanged_transforms(model)
    if model.input_steps.one_to_many or model.input_steps.learnable is not None:
        raise UnsupportedError(
            "A file cannot hold a learned or one-to-many input transform. Pickle the model, or "
            "keep its state_dict."
        )
    parameters, registry = Parameters(model), model.registry
    passed = registry.passed_modules(model, model.options)
    saved = {id(value) for module in passed.values() for value in module.parameters()}
    if any(id(value) not in saved for value in registry.unnamed_parameters(model).values()):
        raise ValueError(
            "The model has parameters that were added after it was built, and a file would "
            "lose them. Pass modules to the constructor, or pickle the model."
        )
    state, noise, warp = parameters.state(), model.likelihood.noise_covar, registry.warp(model)
    draws = model.draws.current(model)
    parts = ExactParts(
        state=replace(state, values={name: state.values[name] for name in registry.paths}),
        modules=passed,
        default_transforms=model.default_transforms,
        initial_values=registry.initial_values,
        knots=[noise.knots, noise.knot_weights] if noise.kind == "latent" else None,
        warp_box=None if warp is None else [warp.lower, warp.width],
        calibration=model.calibration,
        draws={name: value for name, value in draws.items() if name != "estimate"} or None,
    )
    options = asdict(model.options)
    if "noise_ratio" in parameters.names:
        options["noise_covar_module"] = "linked"
    return ModelParts(kind, options, model.training_data, parts)


def rebuild(model_class: Callable[..., Any], parts: ModelParts) -> Any:
    """Return the model, in eval mode, that `take_apart` gave these parts of."""
    arguments: dict[str, Any] = parts.options | {"outcome_transform": None}
    modules = parts.fit.modules
    # Modules are put in afterwards, as the user may have done, unless others depend on them.
    constructor_needs_modules = arguments["warp"] or "noise_covar_module" in arguments
    if constructor_needs_modules:
        arguments |= modules
        if "covar_module" in modules:
            arguments |= {"kernel": None, "isotropic": False}
    model = model_class(parts.data.used, input_transform=parts.data.transforms.inputs, **arguments)
    if not constructor_needs_modules:
        for argument, module in modules.items():
            owner, _, name = MODULE_PATHS[argument].rpartition(".")
            setattr(model.get_submodule(owner), name, module)
    _restore_fit(model, parts.data, parts.fit)
    return model.eval()


def _restore_fit(model: Any, data: TrainingData, parts: ExactParts) -> None:
    """Give a newly built model its saved runs, components and hyperparameters."""
    state = parts.state
    model.set_data(data)
    if parts.knots is not None:
        latents = data.given.means.new_tensor(state.values["latents"])
        model.likelihood.noise_covar.set_knots(*parts.knots, latents)
    parameters = Parameters(model)
    parameters.switch({name: name in state.values for name in parameters.optional_components})
    warp = model.registry.warp(model)
    if warp is not None and parts.warp_box is not None:
        warp.lower, warp.width = parts.warp_box
    if parts.calibration is not None:
        model.calibration = parts.calibration
    parameters.set_priors(parameters.problem().priors)
    parameters.assign(state.values)
    for name in state.fixed:
        parameters.named[name].requires_grad_(False)
    if parts.draws is not None:
        model.draws = StoredDraws(parts.draws | {"estimate": Fingerprint(model).values})
    model.last_fit, model.default_transforms = state, parts.default_transforms
    model.registry.initial_values = parts.initial_values
