"""Bringing a model up to date with its runs before a fit: screening, transforms and knots."""

from dataclasses import replace

import numpy as np
from botorch.utils.types import DEFAULT

from gpytorch_het.exact.input_transforms import fit_transform, with_parameters_frozen
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.exact.snapshots import require_unchanged_transforms, set_noise_solver
from gpytorch_het.kernels.tasks import task_columns
from gpytorch_het.runtime.memory import require_memory

# The default transforms still suit data whose width and sd in the model's units are between these.
_NEAR_UNIT_SCALE = (0.5, 1.5)


def prepare_for_fit(model: ExactModel) -> None:
    """Screen any new runs, and let the transforms, the latents and the warp follow the data."""
    require_unchanged_transforms(model)
    data = model.training_data.screened(model.options.robust)
    if data is not model.training_data:
        model.set_data(data)
    if model.input_steps.learnable is not None and model.last_fit.needs_cold_start(
        data.used.num_runs
    ):
        _fit_input_transform(model)
    parameters = Parameters(model)
    has_user_parameters = bool(model.registry.initial_values)
    if has_user_parameters:
        _rescale_for_passed_modules(parameters)
    noise_model = model.likelihood.noise_covar
    if noise_model.kind == "latent":
        set_noise_solver(model)
        noise_model.move_knots_to_sites()
    warp = model.registry.warp(model)
    if warp is not None and "warp" not in parameters.fixed:
        warp.lower, warp.width = model.training_data.scaled.box()
        model.snapshots.clear()


def _fit_input_transform(model: ExactModel) -> None:
    """Fit the parameters of the user's input transform, which are then held during the fit."""
    data, transform = model.training_data, model.input_steps.learnable
    runs = data.used
    require_memory(runs.num_sites, runs.sites.device)
    mean, variance = runs.moments
    fit_transform(transform, runs.rescaled(runs.sites, mean, variance**0.5))
    transforms = replace(data.transforms, inputs=with_parameters_frozen(transform))
    model.set_data(data.with_transforms(transforms))
    Parameters(model).reset(keep=model.last_fit.user_initialized)


def _rescale_for_passed_modules(parameters: Parameters) -> None:
    """Learn the default transforms again if the data have outgrown them, and start afresh.

    Only a kernel or mean that the user passed needs this: its start and its priors assume the
    unit cube and unit variance, and cannot follow the data as the model's own do.
    """
    model = parameters.model
    data, defaults, tensors = model.training_data, model.default_transforms, parameters.all
    initial = {path: v for path, v in model.registry.initial_values.items() if path in tensors}
    if not all(tensors[path].requires_grad for path in initial):
        return  # a value that the user has fixed refers to the present units
    tasks = task_columns(model.covar_module, data.scaled.sites)
    _, widths = data.scaled.box()
    sizes = {
        "input_transform": np.delete(widths.cpu().numpy(), tasks).max(initial=0) or 1.0,
        "outcome_transform": data.scaled.moments[1] ** 0.5,
    }
    low, high = _NEAR_UNIT_SCALE
    if all(low < sizes[name] < high for name in defaults):
        return

    fixed_values = {name: parameters.in_user_units()[name] for name in parameters.fixed}
    transforms = data.transforms
    if "outcome_transform" in defaults:
        transforms = transforms.standardized(data.used)
    if "input_transform" in defaults:
        transforms = transforms.with_inputs(DEFAULT, data.used, model.options.isotropic, tasks)
    model.set_data(replace(data, transforms=transforms))
    parameters.reset()
    parameters.assign_in_user_units(fixed_values)
    tensors = parameters.all
    parameters.assign({p: value for p, value in initial.items() if value.shape == tensors[p].shape})
