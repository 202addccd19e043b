"""The bridge between GPyTorch's parameters and the values that fitting and users see."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.models import ExactGP
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpytorch_het import priors
from gpytorch_het.fitting import autograd
from gpytorch_het.fitting.analytic import NormalTerm
from gpytorch_het.fitting.state import Values
from gpytorch_het.mlls import WoodburyMarginalLogLikelihood
from gpytorch_het.models.modules import Layout
from gpytorch_het.noise.latent import LEAST_SMOOTHING
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.alignment import by_column
from gpytorch_het.validation.arguments import ArrayLike, as_tensor

# These are stored as log(value − least).
_LEAST = {"df": 2.0, "smoothing": LEAST_SMOOTHING}
_UNBOUNDED = ("mean", "latents", "warp")
_LENGTHSCALES = ("lengthscale", "noise_lengthscale")


def _ratio(paths: tuple[str, str], root: ExactGP) -> Tensor:
    return root.get_parameter(paths[1]) - root.get_parameter(paths[0])


def _set_ratio(paths: tuple[str, str], root: ExactGP, value: Tensor) -> None:
    if (own := root.get_parameter(paths[1])).requires_grad:
        own.data.copy_(root.get_parameter(paths[0]).detach() + value)


class Parameters:
    """A view of the raw parameters under ``root``: hyperparameters by name, others by path."""

    def __init__(self, root: ExactGP, layout: Layout, data: TrainingData) -> None:
        self.root, self.paths, self.data = root, layout.paths, data
        self.named = {name: root.get_parameter(path) for name, path in self.paths.items()}
        self.all = self.named | layout.others(root)

    @property
    def fixed(self) -> frozenset[str]:
        return frozenset(name for name, value in self.named.items() if not value.requires_grad)

    def values(self) -> Values:
        return autograd.read(self.all)

    def assign(self, values: Mapping[str, ArrayLike]) -> None:
        autograd.write(self.all, values)

    def set_priors(self, terms: list[NormalTerm]) -> None:
        """Register these priors with GPyTorch, or move them to follow the data."""
        root = self.root
        if not any(term.reference for term in terms):
            priors.remove_prior(root, "ratio_prior")  # a kernel may have been replaced
        for term in terms:
            path, like = self.paths[term.name], self.named[term.name].detach()
            loc, spread = like.new_tensor(term.loc).view_as(like), term.scale
            if term.reference is None:
                # Two kernels share the warp, and would count its prior twice.
                owner, _, name = ("", "", path) if term.name == "warp" else path.rpartition(".")
                priors.set_normal_prior(root.get_submodule(owner), name, loc, spread)
            elif not hasattr(root, "ratio_prior"):
                prior = NormalPrior(loc, torch.full_like(loc, spread), validate_args=False)
                pair = self.paths[term.reference], path
                root.register_prior(
                    "ratio_prior", prior, partial(_ratio, pair), partial(_set_ratio, pair)
                )

    def suit_the_analytic_objective(self, terms: list[NormalTerm]) -> bool:
        """False if there is a module, prior, constraint or loss term that the lean route lacks."""
        root, found = self.root, [type(prior) for _, _, prior, _, _ in self.root.named_priors()]
        return (
            {"lengthscale", "mean"} <= set(self.named) == set(self.all)
            and not {"noise_ratio", "smoothing"} & set(self.named)
            and root.likelihood.noise_covar.kind in ("constant", "latent", "known")
            and found == [NormalPrior] * len(terms)
            and len(list(root.constraints())) == 2 * len(set(_LENGTHSCALES) & set(self.named))
            and not list(root.added_loss_terms())
        )

    @contextmanager
    def autograd(self) -> Iterator[autograd.AutogradObjective]:
        """The objective through GPyTorch. Afterwards the parameters are as they were before."""
        root, before, size = self.root, self.values(), self.data.used.num_sites
        mll = WoodburyMarginalLogLikelihood(root.likelihood, root)
        paths = {id(value): path for path, value in root.named_parameters()}
        path_of = {name: paths[id(value)] for name, value in self.all.items()}
        bounds = get_parameters_and_bounds(root)[1]
        limits = {name: bounds[path] for name, path in path_of.items() if path in bounds}
        of_noise = frozenset(name for name in path_of if path_of[name].startswith("likelihood."))
        root.train()
        try:
            with torch.enable_grad():
                yield autograd.AutogradObjective(
                    lambda: -size * mll.compute_custom_loss(), self.all, limits, of_noise, size
                )
        finally:
            self.assign(before)
            root.zero_grad()
            root.eval()

    def joint_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log density of the runs, that of the latents, and that of the priors."""
        root, likelihood = self.root, self.root.likelihood
        prior, terms = root(*root.train_inputs), likelihood.noise_covar.training_terms()
        runs = likelihood.runs_log_prob(prior.mean, prior.covariance_matrix, terms)
        parts = [p.log_prob(read(owner)).sum() for _, owner, p, read, _ in root.named_priors()]
        return runs, terms.penalty, torch.stack(parts).sum()

    def _units(self, name: str) -> tuple[float, Any]:
        """Offset and scale from a hyperparameter's transformed units to the user's."""
        units = self.data.transforms
        if name in _LENGTHSCALES:
            widths = units.input_scale(self.data.given.sites[0])
            return 0.0, 1.0 if widths is None else widths.abs()
        return {
            "mean": (units.offset, units.scale),
            "outputscale": (0.0, units.scale**2),
            "noise": (0.0, units.scale**2),
            "site_effect": (0.0, units.scale**2),
            "latents": (2 * math.log(units.scale), 1.0),
        }.get(name, (_LEAST.get(name, 0.0), 1.0))

    def in_user_units(self) -> dict[str, Tensor]:
        values = {}
        for name, parameter in self.named.items():
            raw = parameter.detach().reshape(-1) if name in _LENGTHSCALES else parameter.detach()
            offset, scale = self._units(name)
            values[name] = offset + scale * (raw if name in _UNBOUNDED else raw.exp())
        return values

    def from_user_units(self, name: str, value: ArrayLike) -> Tensor:
        """The raw value that stands for ``value``."""
        if name not in self.named:
            raise ValueError(
                f"The model has no hyperparameter {name!r}; it has {', '.join(self.named)}. "
                "Those of a module that you passed in are set on that module."
            )
        parameter, (offset, scale) = self.named[name].detach(), self._units(name)
        value = by_column(value, self.data.names, name) if name in _LENGTHSCALES else value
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
