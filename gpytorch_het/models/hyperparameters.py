"""The hyperparameters that a model built itself: their names, units, starts and priors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.priors import NormalPrior, Prior
from torch import Tensor
from torch.nn import Parameter

from gpytorch_het import _priors as priors
from gpytorch_het._evidence import typical_log_noise
from gpytorch_het._inputs import ArrayLike, as_tensor
from gpytorch_het._labels import by_column
from gpytorch_het.fitting.lean import NormalTerm, Values
from gpytorch_het.models import units
from gpytorch_het.noise.latent import LEAST_SMOOTHING

if TYPE_CHECKING:
    from gpytorch_het.models.base import ReplicatedGP

# These are stored as log(value − least).
_LEAST = {"df": 2.0, "smoothing": LEAST_SMOOTHING}
_UNBOUNDED = ("mean", "latents", "warp")
_LENGTHSCALES = ("lengthscale", "noise_lengthscale")


def _lengthscale_ratio(model: ReplicatedGP) -> Tensor:
    own = Hyperparameters(model)
    return own["noise_lengthscale"] - own["lengthscale"]


def _set_lengthscale_ratio(model: ReplicatedGP, value: Tensor) -> None:
    own = Hyperparameters(model)
    if own["noise_lengthscale"].requires_grad:
        own["noise_lengthscale"].data.copy_(own["lengthscale"].detach() + value)


# The names that belong to one module, and the last part of that module's path.
_MODULES = {
    "covar_module": ("lengthscale", "outputscale"),
    "mean_module": ("mean",),
    "likelihood.noise_covar.covar_module": (
        "noise_lengthscale",
        "noise_ratio",
        "noise_outputscale",
    ),
}


def _parts(model: ReplicatedGP, path: str) -> list[Any]:
    parts = [part for part in model.get_submodule(path).modules() if not isinstance(part, Prior)]
    return parts + [part for part in parts if getattr(part, "active_dims", None) is not None]


def built_parts(model: ReplicatedGP) -> dict[str, list[Any]]:
    """The modules and constraints behind the names, by the path of their outermost module."""
    return {
        path: _parts(model, path)
        for path, names in _MODULES.items()
        if set(names) & set(model._paths)
    }


def _adopt_changes(model: ReplicatedGP) -> None:
    """Treat a module that the user has replaced or altered as if it had been passed in."""
    changed = [path for path, parts in model._as_built.items() if parts != _parts(model, path)]
    if changed and {"warp", "noise_ratio"} & set(model._paths) and changed != ["mean_module"]:
        raise UnsupportedError(
            "The kernels of a warped or linked model cannot be changed after it is built. "
            "Pass covar_module or noise_covar_module to the constructor."
        )
    for path in changed:
        module, sites = model.get_submodule(path), model.likelihood.data.sites
        units.require_whole_indices(module, sites, False)
        if path == "mean_module" and model._ordinary_kriging:
            raise ValueError("ordinary_kriging estimates a constant mean. Leave mean_module alone.")
        first = module.to(sites).named_parameters(path)
        model._first_values |= {name: value.detach().clone() for name, value in first}
        model._paths = {n: where for n, where in model._paths.items() if n not in _MODULES[path]}
        model._progress.runs_at_restart = min(model._progress.runs_at_restart, 1)
        del model._as_built[path]
        if path != "mean_module" and "ratio_prior" in model._modules:
            del model._modules["ratio_prior"], model._priors["ratio_prior"]


class Hyperparameters:
    """A view of a model's raw parameters by their public names."""

    def __init__(self, model: ReplicatedGP) -> None:
        _adopt_changes(model)
        self.model, self.paths = model, model._paths
        self._owners: dict[str, tuple[torch.nn.Module, str]] = {}
        for name, path in self.paths.items():
            owner, _, attribute = path.rpartition(".")
            self._owners[name] = model.get_submodule(owner), attribute

    def __getitem__(self, name: str) -> Parameter:
        owner, attribute = self._owners[name]
        return getattr(owner, attribute)

    def _prior_home(self, name: str) -> tuple[torch.nn.Module, str]:
        """The module that holds the prior of ``name``, and the parameter's path from there."""
        if name == "warp":  # two kernels share the warp, and would count its prior twice
            return self.model, self.paths[name]
        return self._owners[name]

    @property
    def fixed(self) -> frozenset[str]:
        return frozenset(name for name in self.paths if not self[name].requires_grad)

    def values(self) -> Values:
        return {name: self[name].detach().cpu().numpy().reshape(-1).copy() for name in self.paths}

    def assign(self, values: Mapping[str, ArrayLike]) -> None:
        for name, value in values.items():
            parameter = self[name]
            parameter.data = torch.as_tensor(value).to(parameter, copy=True).view_as(parameter)

    def _centres(self) -> dict[str, tuple[Tensor | float, float]]:
        """The centre and spread of each raw parameter's prior, from today's data."""
        centres = priors.centres(self.model.likelihood.data, self.model._isotropic)
        return {name: centre for name, centre in centres.items() if name in self.paths}

    def defaults(self) -> Values:
        """Where a fit from scratch starts."""
        values = self.values()
        for name, (centre, _) in self._centres().items():
            values[name][:] = centre.cpu().numpy() if isinstance(centre, Tensor) else centre
        noise_model = self.model.likelihood.noise_covar
        if "noise" in values:
            values["noise"][:] = typical_log_noise(noise_model.data, noise_model.evidence)
        if "latents" in values:
            values["latents"] = noise_model._empirical_latents().cpu().numpy()
        return values

    def centre_priors(self) -> None:
        """Register the default priors, or move them to follow the data."""
        for name, (centre, spread) in self._centres().items():
            if self._follows_the_mean(name):
                self._link_lengthscales()
            elif not (name == "mean" and self.model._ordinary_kriging):
                priors.set_normal_prior(*self._prior_home(name), centre, spread)

    def _follows_the_mean(self, name: str) -> bool:
        return name == "noise_lengthscale" and {"lengthscale", "latents"} <= set(self.paths)

    def _link_lengthscales(self) -> None:
        if "ratio_prior" not in self.model._modules:
            ones = torch.ones_like(self["lengthscale"].detach())
            centre, spread = priors.NOISE_RATIO
            prior = NormalPrior(math.log(centre) * ones, spread * ones, validate_args=False)
            self.model.register_prior(
                "ratio_prior", prior, _lengthscale_ratio, _set_lengthscale_ratio
            )

    def normal_terms(self) -> list[NormalTerm] | None:
        """The priors for the lean route; None if the model has anything that route lacks."""
        model, noise, terms = self.model, self.model.likelihood.noise_covar, []
        for name in self.paths:
            owner, path = self._prior_home(name)
            linked = self._follows_the_mean(name)
            prior: Any = (model if linked else owner)._modules.get(
                "ratio_prior" if linked else priors.prior_label(path)
            )
            if type(prior) is NormalPrior:
                loc, scale = (part.cpu().numpy().reshape(-1) for part in (prior.loc, prior.scale))
                terms.append(NormalTerm(name, loc, scale, "lengthscale" if linked else None))
        # A user may have added a prior, a loss term or a module since the model was built.
        unchanged = (
            len(terms) == len(list(model.named_priors()))
            and len(self.paths) == len(list(model.parameters()))
            and not list(model.added_loss_terms())
            and not any(getattr(owner, "_constraints", ()) for owner in (model.likelihood, noise))
        )
        return terms if unchanged else None

    def _units(self, name: str) -> tuple[float, Tensor | float]:
        """Offset and scale from a hyperparameter's transformed units to the user's."""
        offset, scale = units.offset_and_scale(self.model._outcome_transform)
        if name in _LENGTHSCALES:
            widths = units.input_scale(self.model._input_transform, self.model.replicates.sites[0])
            return 0.0, 1.0 if widths is None else widths.abs()
        return {
            "mean": (offset, scale),
            "outputscale": (0.0, scale**2),
            "noise": (0.0, scale**2),
            "latents": (2 * math.log(scale), 1.0),
        }.get(name, (_LEAST.get(name, 0.0), 1.0))

    def in_user_units(self) -> dict[str, Tensor]:
        values = {}
        for name in self.paths:
            raw = self[name].detach()
            raw = raw.reshape(-1) if name in _LENGTHSCALES else raw
            offset, scale = self._units(name)
            values[name] = offset + scale * (raw if name in _UNBOUNDED else raw.exp())
        return values

    def from_user_units(self, name: str, value: ArrayLike) -> Tensor:
        """The raw value that stands for ``value``."""
        if name not in self.paths:
            raise ValueError(
                f"The model has no hyperparameter {name!r}; it has {', '.join(self.paths)}. "
                "Those of a module that you passed in are set on that module."
            )
        parameter, (offset, scale) = self[name].detach(), self._units(name)
        value = by_column(value, self.model._column_names, name) if name in _LENGTHSCALES else value
        given = as_tensor(value, name, parameter.device).detach().reshape(-1)
        size = len(scale) if isinstance(scale, Tensor) else parameter.numel()
        if len(given) not in (1, size):
            raise ValueError(f"{name} takes one number or {size}; got {len(given)}.")
        raw = (given - offset) / scale
        raw = raw if name in _UNBOUNDED else raw.log()
        if not torch.isfinite(raw).all():
            bound = "" if name in _UNBOUNDED else f" and greater than {offset:g}"
            raise ValueError(f"{name} must be finite{bound}; got {given.tolist()}.")
        if len(raw) > parameter.numel():
            if not torch.allclose(raw, raw[:1]):
                raise ValueError(
                    f"An isotropic {name} must be the same in every column after the input "
                    "transform. Pass one number, with the default transform or none."
                )
            raw = raw[:1]
        return raw.expand(parameter.numel())
