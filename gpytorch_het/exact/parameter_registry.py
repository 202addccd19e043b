"""Where a model's named hyperparameters are among its GPyTorch modules, as those change."""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Module

from gpytorch_het import priors
from gpytorch_het.exact.options import Options
from gpytorch_het.hyperparameters import HYPERPARAMETERS, prior_of
from gpytorch_het.kernels.product import ProductKernel
from gpytorch_het.kernels.tasks import require_whole_indices
from gpytorch_het.kernels.warp import InputWarp, add_warp, remove_warp

NOISE_PATH = "likelihood.noise_covar"
# The place in a model of the module that each argument takes.
MODULE_PATHS = {
    "covar_module": "covar_module",
    "mean_module": "mean_module",
    "noise_covar_module": f"{NOISE_PATH}.covar_module",
}


class ParameterRegistry:
    """Tells the parameters that a model built itself from those of the user's modules.

    Attributes:
        paths: The dotted path of each named hyperparameter.
        built_in: For each argument whose module is built in, the submodules that it was built with.
        initial_values: Where the other parameters started, by their paths, for fits from scratch.
    """

    def __init__(self, model: Any, paths: dict[str, str]) -> None:
        self.paths = paths
        self._record(model)

    def _record(self, model: Any) -> None:
        """Take the model's present modules as the ones to compare with."""
        owners = {HYPERPARAMETERS[name].module for name in self.paths}
        self.built_in = {
            argument: _structure(model, argument) for argument in MODULE_PATHS if argument in owners
        }
        unnamed = self.unnamed_parameters(model)
        self.initial_values = {path: value.detach().clone() for path, value in unnamed.items()}

    def unnamed_parameters(self, model: Any) -> dict[str, Tensor]:
        """Return the parameters that are no named hyperparameters, by their paths."""
        named = {id(model.get_parameter(path)) for path in self.paths.values()}
        return {path: value for path, value in model.named_parameters() if id(value) not in named}

    def passed_modules(self, model: Any, options: Options) -> dict[str, Module]:
        """Return the modules that the user passed or changed, by argument, without our warp."""
        found = {}
        for argument, path in MODULE_PATHS.items():
            owner, _, attribute = path.rpartition(".")
            module = getattr(model.get_submodule(owner), attribute, None)
            if module is not None and argument not in self.built_in:
                is_wrapped = options.warp and getattr(module, "warp", None) is self.warp(model)
                found[argument] = module.base_kernel if is_wrapped else module
        return found

    def warp(self, model: Any) -> InputWarp | None:
        """Return the warp of the model's inputs, or None if it has none."""
        if "warp" not in self.paths:
            return None
        return model.get_submodule(self.paths["warp"].removesuffix(".bends"))

    def adopt_changes(self, model: Any, sites: Tensor, options: Options) -> bool:
        """Treat each module that was replaced or altered as passed in. Return whether any was."""
        changed = {
            argument
            for argument, structure in self.built_in.items()
            if structure != _structure(model, argument)
        }
        if not changed:
            return False
        if changed != {"mean_module"} and (options.warp or "noise_ratio" in self.paths):
            raise UnsupportedError(
                "The kernels of a warped or linked model cannot be changed after it is built. "
                "Pass covar_module or noise_covar_module to the constructor."
            )
        if "mean_module" in changed and options.ordinary_kriging:
            raise ValueError("ordinary_kriging estimates a constant mean. Leave mean_module alone.")
        if not options.warp:  # a fit chooses one only for the built-in modules
            self.switch(model, "warp", on=False)
        for argument in changed:
            module = model.get_submodule(MODULE_PATHS[argument]).to(sites)
            require_whole_indices(module, sites, is_warped=False)
        self.paths = {
            name: path
            for name, path in self.paths.items()
            if HYPERPARAMETERS[name].module not in changed
        }
        self._record(model)
        return True

    def switch(self, model: Any, component: str, on: bool) -> None:
        """Add or remove an optional component: the ``"warp"`` or the ``"site_effect"``."""
        if on == (component in self.paths):
            return
        add, remove = {
            "warp": (self._add_warp, self._remove_warp),
            "site_effect": (self._add_site_effect, self._remove_site_effect),
        }[component]
        if on:
            self.paths[component] = add(model)
        else:
            del self.paths[component]
            remove(model)

    def _built_in_kernels(self) -> list[Any]:
        """Return the product kernels of the mean and of the noise, even if they were replaced."""
        parts = self.built_in["covar_module"] + self.built_in["noise_covar_module"]
        return [part for part in parts if isinstance(part, ProductKernel)]

    def _add_warp(self, model: Any) -> str:
        """Give both kernels one identity warp, and return the path of its parameter."""
        warp = InputWarp(*model.likelihood.noise_covar.data.box())
        for kernel in self._built_in_kernels():
            add_warp(kernel, warp)
        return "covar_module.base_kernel.warp.bends"

    def _remove_warp(self, model: Any) -> None:
        """Take the warp from both kernels, and remove its prior."""
        for kernel in self._built_in_kernels():
            remove_warp(kernel)
        priors.remove_prior(model, "bends_prior")

    def _add_site_effect(self, model: Any) -> str:
        """Add a site effect at the centre of its prior, and return the path of its parameter."""
        noise = model.likelihood.noise_covar
        typical = prior_of("site_effect").centre * noise.data.moments[1]
        noise.raw_site_effect = torch.nn.Parameter(noise.level.new_tensor(typical).log())
        return f"{NOISE_PATH}.raw_site_effect"

    def _remove_site_effect(self, model: Any) -> None:
        """Remove the site effect and its prior."""
        noise = model.likelihood.noise_covar
        noise.raw_site_effect = None
        priors.remove_prior(noise, "raw_site_effect_prior")


def _structure(model: Any, argument: str) -> list[Module]:
    """Return an argument's module, then all in it whose change would make it the user's own."""
    module = model.get_submodule(MODULE_PATHS[argument])
    parts = [part for part in module.modules() if not isinstance(part, Prior | InputWarp)]
    # A kernel is listed again if it has active_dims, so that setting them shows as a change.
    restricted = [p for p in parts if isinstance(p, Kernel) and p.active_dims is not None]
    return parts + restricted
