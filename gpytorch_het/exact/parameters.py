"""Reading and setting an exact model's hyperparameters, which GPyTorch's parameters hold."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpytorch_het import priors
from gpytorch_het.data.inputs import input_slices
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.fitting import autograd
from gpytorch_het.fitting.normal_priors import NormalTerm
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import FitState, Values
from gpytorch_het.hyperparameters import HYPERPARAMETERS, Unit, checked_values, is_lengthscale
from gpytorch_het.kernels.warp import InputWarp
from gpytorch_het.validation.arguments import ArrayLike


class Parameters:
    """A view of a model's parameters: hyperparameters by name, and any others by dotted path.

    Users and BoTorch may set the parameters or replace modules at any time, so a view is made for
    one task. Making one changes the model if a module was replaced or altered: that module then
    counts as the user's own, and the last fit as outdated. *Raw* values are as GPyTorch stores
    them: in the model's units, and logarithms if they must be positive.
    """

    def __init__(self, model: ExactModel) -> None:
        self.model, self.registry = model, model.registry
        if self.registry.adopt_changes(model, model.training_data.scaled.sites, model.options):
            model.last_fit = model.last_fit.outdated()

    @property
    def names(self) -> set[str]:
        """The names of the hyperparameters that the model has at present."""
        return set(self.registry.paths)

    @property
    def named(self) -> dict[str, Tensor]:
        """The raw parameters of those names."""
        return {name: self.model.get_parameter(path) for name, path in self.registry.paths.items()}

    @property
    def all(self) -> dict[str, Tensor]:
        """The `named` parameters, then those of the user's modules."""
        return self.named | self.registry.unnamed_parameters(self.model)

    @property
    def fixed(self) -> frozenset[str]:
        """The names of the hyperparameters that a fit leaves alone."""
        return frozenset(name for name, value in self.named.items() if not value.requires_grad)

    def values(self) -> Values:
        """Return a copy of all raw values."""
        return autograd.read(self.all)

    def assign(self, values: Mapping[str, ArrayLike]) -> None:
        """Set some raw values."""
        named = self.named
        autograd.write(named if values.keys() <= named.keys() else self.all, values)

    def state(self) -> FitState:
        """Return the present values, with what the model remembers of its last fit."""
        return replace(self.model.last_fit, values=self.values(), fixed=self.fixed)

    @property
    def inputs(self) -> list[slice]:
        """The columns of each input, in the model's units: one, or one for each label."""
        data = self.model.training_data
        if data.scaled.sites.shape != data.used.sites.shape:  # a transform has made other columns
            return input_slices(data.scaled.sites)
        # Only a table can say which category a label belongs to that no run has yet.
        has_labels = len(data.schema.columns) < data.used.sites.shape[1]
        return data.schema.kernel_slices if has_labels else input_slices(data.used.sites)

    def problem(self, added: Collection[str] = ()) -> Problem:
        """Return what a fit must solve for these hyperparameters and any ``added`` components."""
        model, options = self.model, self.model.options
        data = model.training_data.scaled
        return Problem.of(
            data,
            model.likelihood.noise_covar.kind,
            options.kernel,
            options.isotropic,
            names=dict.fromkeys([*self.registry.paths, *added]),
            warp=InputWarp(*data.box()) if "warp" in added else self.registry.warp(model),
            ordinary_kriging=options.ordinary_kriging,
            inputs=self.inputs,
            noise_varies=options.noise_varies,
        )

    def reset(self, keep: Collection[str] = ()) -> None:
        """Put all hyperparameters but ``keep`` back to where a fit from scratch starts."""
        model = self.model
        start = {name: value for name, value in self.problem().start.items() if name not in keep}
        if "latents" in start:  # there may be other sites than before
            latents = model.training_data.given.means.new_tensor(start["latents"])
            model.likelihood.noise_covar.move_knots_to_sites(latents)
        model.last_fit = model.last_fit.outdated()
        self.assign(start)

    @property
    def optional_components(self) -> list[str]:
        """Those of ``"site_effect"`` and ``"warp"`` that the options leave to the fit."""
        names, options = self.names, self.model.options
        is_built_in = {"lengthscale", "mean", "noise_lengthscale", "latents"} <= names
        if not is_built_in or "smoothing" in names:
            return []
        return [name for name in ("site_effect", "warp") if getattr(options, name) is None]

    def switch(self, components: Mapping[str, bool]) -> None:
        """Switch each of these optional components on or off, with its prior."""
        if all(on == (name in self.names) for name, on in components.items()):
            return
        for name, on in components.items():
            self.registry.switch(self.model, name, on)
        self.set_priors(self.problem().priors)

    def set_priors(self, terms: list[NormalTerm]) -> None:
        """Register these priors with GPyTorch, or move them to follow the data."""
        model: Any = self.model
        paths, named = self.registry.paths, self.named
        if not any(term.reference for term in terms):
            priors.remove_prior(model, "ratio_prior")  # a kernel may have been replaced
        for term in terms:
            path, like = paths[term.name], named[term.name].detach()
            loc = like.new_tensor(term.loc).view_as(like)
            if term.name == "warp":  # two kernels share it, and would count its prior twice
                priors.set_normal_prior(model, path, loc, term.scale)
            elif term.reference is None:
                owner, _, name = path.rpartition(".")
                module = model.get_submodule(owner)
                priors.set_normal_prior(module, name, loc, term.scale, term.whitening)
            else:
                read = partial(_log_ratio, path, paths[term.reference])
                write = partial(_set_log_ratio, path, paths[term.reference])
                priors.set_prior(model, "ratio_prior", loc, term.scale, term.whitening, read, write)

    def in_user_units(self) -> dict[str, Tensor]:
        """Return the named hyperparameters in the user's units."""
        values = {}
        for name, parameter in self.named.items():
            raw = parameter.detach().reshape(-1) if is_lengthscale(name) else parameter.detach()
            offset, scale = self._to_user_units(name)
            values[name] = offset + scale * HYPERPARAMETERS[name].from_raw(raw)
        return values

    def assign_in_user_units(self, values: Mapping[str, ArrayLike]) -> None:
        """Set named hyperparameters to values in the user's units, or raise and set none."""
        data = self.model.training_data
        shapes = {name: tuple(value.shape) for name, value in self.in_user_units().items()}
        checked = checked_values(values, shapes, data.names, data.given.sites.device)
        self.assign({name: self._as_raw(name, value) for name, value in checked.items()})

    def set_by_user(self, values: Mapping[str, ArrayLike], fixed: bool) -> None:
        """Carry out ``fix`` or ``start_from``. A value for an optional component switches it on."""
        model = self.model
        if model.training_data.transforms.chosen_power is not None and any(
            name in values for name in ("mean", "noise", "outputscale", "latents")
        ):
            raise ValueError(
                'These have no units until "auto" has chosen. Pass a transform instead.'
            )
        added = [n for n in self.optional_components if n in values and n not in self.names]
        self.switch(dict.fromkeys(added, True))
        try:
            self.assign_in_user_units(values)
        except ValueError:
            self.switch(dict.fromkeys(added, False))
            raise
        for name in values:
            self.named[name].requires_grad_(not fixed)
        user_initialized = model.last_fit.user_initialized | frozenset(values)
        model.last_fit = replace(model.last_fit, user_initialized=user_initialized, converged=False)

    def _to_user_units(self, name: str) -> tuple[float, Tensor | float]:
        """Return the offset and the scale that map from the model's units to the user's."""
        data = self.model.training_data
        transforms = data.transforms
        match HYPERPARAMETERS[name].unit:
            case Unit.INPUT:
                widths = transforms.input_scale(data.given.sites[0])
                return 0.0, 1.0 if widths is None else widths.abs()
            case Unit.OUTPUT:
                return transforms.offset, transforms.scale
            case Unit.VARIANCE:
                return 0.0, transforms.scale**2
            case Unit.LOG_VARIANCE:
                return 2 * math.log(transforms.scale), 1.0
            case Unit.NONE:
                return 0.0, 1.0

    def _as_raw(self, name: str, value: Tensor) -> Tensor:
        """Return the raw form of a checked value in the user's units."""
        offset, scale = self._to_user_units(name)
        raw = HYPERPARAMETERS[name].to_raw((value.reshape(-1) - offset) / scale)
        if not raw.isfinite().all():
            raise ValueError(f"{name} is too far from the scale of the data; got {value.tolist()}.")
        is_isotropic = len(raw) > self.named[name].numel()
        if is_isotropic and not torch.allclose(raw, raw[:1]):
            raise ValueError(
                f"An isotropic {name} must be the same in every column after the input "
                "transform. Pass one number, with the default transform or none."
            )
        return raw[:1] if is_isotropic else raw


def _log_ratio(path: str, reference: str, model: Any) -> Tensor:
    """Return the log of the ratio of two lengthscales, given their paths."""
    return model.get_parameter(path) - model.get_parameter(reference)


def _set_log_ratio(path: str, reference: str, model: Any, value: Tensor) -> None:
    """Set the lengthscale at ``path``, unless it is fixed, so that `_log_ratio` is ``value``."""
    parameter = model.get_parameter(path)
    if parameter.requires_grad:
        parameter.data.copy_(model.get_parameter(reference).detach() + value)
