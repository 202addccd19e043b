"""The GPyTorch modules of an exact model: building them, and noticing changes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import IndexKernel, Kernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Module

from gpytorch_het import priors
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.kernels import LinkedKernel, ProductKernel
from gpytorch_het.kernels.product import default_kernel, family_named
from gpytorch_het.kernels.warp import InputWarp, WarpedKernel
from gpytorch_het.likelihoods import (
    HeteroskedasticLikelihood,
    HomoskedasticLikelihood,
    ReplicatedLikelihood,
)
from gpytorch_het.noise.known import KnownNoise
from gpytorch_het.noise.latent import LatentNoiseGP
from gpytorch_het.validation.arguments import require_choice

_NOISE = "likelihood.noise_covar"
# Each argument that takes a module, where that module goes, and the names of a built-in one.
SLOTS = {
    "covar_module": ("covar_module", {"lengthscale", "outputscale"}),
    "mean_module": ("mean_module", {"mean"}),
    "noise_covar_module": (
        f"{_NOISE}.covar_module",
        {"noise_lengthscale", "noise_ratio", "noise_outputscale"},
    ),
}


@dataclass(frozen=True)
class Options:
    """The arguments of a model that are neither data nor modules."""

    kernel: str
    isotropic: bool
    warp: bool | None
    ordinary_kriging: bool
    robust: bool
    objective: str = "variational"
    site_effect: bool | None = False
    shape: bool = False
    average: bool = False
    approximation: str = "exact"

    @classmethod
    def checked(
        cls,
        modules: dict[str, Any],
        kernel: str | None,
        objective: str,
        approximation: str,
        **flags: Any,
    ) -> Self:
        family = family_named("matern52" if kernel is None else kernel).name
        flags = {name: None if flag is None else bool(flag) for name, flag in flags.items()}
        require_choice(approximation, "approximation", ("auto", "exact", "vecchia"))
        options = cls(family, objective=objective, approximation=approximation, **flags)
        for name, kind in (("covar_module", Kernel), ("mean_module", Mean)):
            if modules[name] is not None and not isinstance(modules[name], kind):
                raise TypeError(
                    f"{name} must be a GPyTorch {kind.__name__}; got {modules[name]!r}."
                )
            if getattr(modules[name], "batch_shape", ()):
                raise UnsupportedError(f"A batched {name} is not supported. Drop its batch shape.")
        if modules["covar_module"] is not None and (kernel is not None or options.isotropic):
            raise ValueError("Pass either covar_module, or kernel and isotropic, not both.")
        if options.ordinary_kriging and modules["mean_module"] is not None:
            raise ValueError("ordinary_kriging estimates a constant mean. Leave out mean_module.")
        return options


@dataclass
class Layout:
    """Which of a model's parameters it built itself.

    Attributes:
        paths: The dotted path of each hyperparameter, by its name.
        as_built: The modules and constraints behind those names, by their key in `SLOTS`.
        first_values: Where the other parameters started, by their paths, for fits from scratch.
    """

    paths: dict[str, str]
    as_built: dict[str, list[Module]] = field(default_factory=dict)
    initial_values: dict[str, Tensor] = field(default_factory=dict)

    def note(self, root: Module) -> None:
        """Take ``root`` as it is now for what was built."""
        own = {slot for slot, (_, names) in SLOTS.items() if names & set(self.paths)}
        self.as_built = {slot: _parts(root, slot) for slot in own}
        self.initial_values = {n: p.detach().clone() for n, p in self.others(root).items()}

    def others(self, root: Module) -> dict[str, Tensor]:
        """The parameters that have no name, by their paths."""
        named = {id(root.get_parameter(path)) for path in self.paths.values()}
        return {path: value for path, value in root.named_parameters() if id(value) not in named}

    def adopt_changes(self, root: Module, sites: Tensor, options: Options) -> bool:
        """Treat a module that was replaced or altered as one passed in. Says if there was any."""
        changed = {slot for slot, parts in self.as_built.items() if parts != _parts(root, slot)}
        if changed - {"mean_module"} and (options.warp or "noise_ratio" in self.paths):
            raise UnsupportedError(
                "The kernels of a warped or linked model cannot be changed after it is built. "
                "Pass covar_module or noise_covar_module to the constructor."
            )
        if "mean_module" in changed and options.ordinary_kriging:
            raise ValueError("ordinary_kriging estimates a constant mean. Leave mean_module alone.")
        if changed and not options.warp:
            self.switch(root, "warp", False)
        for path, names in map(SLOTS.__getitem__, changed):
            require_whole_indices(root.get_submodule(path).to(sites), sites, False)
            self.paths = {name: where for name, where in self.paths.items() if name not in names}
        if changed:
            self.note(root)
        return bool(changed)

    def switch(self, root: Any, name: str, on: bool) -> None:
        """Add or remove the ``"site_effect"``, or a ``"warp"`` inside the built-in kernels."""
        if on == (name in self.paths):
            return
        noise = root.likelihood.noise_covar
        if name == "warp":
            warp = InputWarp(*noise.data.box()) if on else None
            for slot in ("covar_module", "noise_covar_module"):
                next(p for p in self.as_built[slot] if isinstance(p, ProductKernel)).warp = warp
            holder, label, path = root, "bends_prior", "covar_module.base_kernel.warp.bends"
        else:
            typical = priors.SITE_EFFECT.centre * noise.data.moments[1]
            raw = torch.nn.Parameter(noise.level.new_tensor(typical).log())
            noise.raw_site_effect = raw if on else None
            holder, label, path = noise, "raw_site_effect_prior", f"{_NOISE}.raw_site_effect"
        if on:
            self.paths[name] = path
        else:
            del self.paths[name]
            priors.remove_prior(holder, label)

    def passed(self, root: Module) -> dict[str, Module]:
        """The modules that were passed in, by argument."""
        found = {}
        for slot, (path, _) in SLOTS.items():
            owner, _, attribute = path.rpartition(".")
            module = getattr(root.get_submodule(owner), attribute, None)
            if module is not None and slot not in self.as_built:
                found[slot] = module.base_kernel if type(module) is WarpedKernel else module
        return found


def _parts(root: Module, slot: str) -> list[Module]:
    parts = [
        part
        for part in root.get_submodule(SLOTS[slot][0]).modules()
        if not isinstance(part, Prior | InputWarp)
    ]
    return parts + [
        part for part in parts if isinstance(part, Kernel) and part.active_dims is not None
    ]


class Built(NamedTuple):
    mean: Mean
    kernel: Kernel
    likelihood: ReplicatedLikelihood
    paths: dict[str, str]


def build(
    data: Replicates, noise: str, student: bool, options: Options, given: dict[str, Any]
) -> Built:
    """The mean, the kernel and the likelihood for ``data``, from the ``given`` modules if any."""
    paths, warp = {}, InputWarp(*data.box()) if options.warp else None

    def kernel_for(slot: str, prefix: str, is_warped: bool) -> Any:
        kernel, path = given.get(slot), SLOTS[slot][0] + ".base_kernel" * is_warped
        if kernel is None:
            centre = priors.log_lengthscale_centre(data.box()[1], options.isotropic)
            kernel = default_kernel(options.kernel, centre)
            paths[f"{prefix}lengthscale"] = f"{path}.base_kernel.raw_lengthscale"
        elif kernel == "linked":
            kernel = ScaleKernel(LinkedKernel(signal), outputscale_constraint=priors.log_scale())
            paths["noise_ratio"] = f"{path}.base_kernel.raw_ratio"
        if kernel is not given.get(slot):
            paths[f"{prefix}outputscale"] = f"{path}.raw_outputscale"
        require_whole_indices(kernel, data.sites, is_warped)
        return kernel

    signal = kernel_for("covar_module", "", warp is not None)
    paths["noise"] = f"{_NOISE}.level"
    if noise == "constant":
        likelihood: ReplicatedLikelihood = HomoskedasticLikelihood(data)
    elif noise == "known":  # the two GPs are fitted apart, so they share no warp
        likelihood = ReplicatedLikelihood(
            KnownNoise(data, kernel_for("noise_covar_module", "noise_", False))
        )
        if data.reports is not None:
            paths["report_variance"] = f"{_NOISE}.raw_report_variance"
    else:
        kernel = kernel_for("noise_covar_module", "noise_", warp is not None)
        kernel = kernel if warp is None else WarpedKernel(kernel, warp)
        likelihood = HeteroskedasticLikelihood(
            data, LatentNoiseGP(data, kernel, objective=options.objective)
        )
        paths["latents"] = f"{_NOISE}.latents"
        if options.objective == "joint":
            paths["smoothing"] = f"{_NOISE}.raw_smoothing"
    likelihood.scale_checked = True  # fit() finds a start of its own
    if warp is not None:
        signal, paths["warp"] = WarpedKernel(signal, warp), "covar_module.warp.bends"
    if (mean := given["mean_module"]) is None:
        mean, paths["mean"] = ConstantMean(), "mean_module.raw_constant"
    if student:
        likelihood.raw_df, paths["df"] = (
            torch.nn.Parameter(data.means.new_zeros(())),
            "likelihood.raw_df",
        )
    return Built(mean.to(data.sites), signal.to(data.sites), likelihood, paths)


def task_columns(kernel: Any, sites: Tensor, columns: Tensor | None = None) -> list[int]:
    """The columns of ``sites`` that the kernel reads as indices of tasks."""
    columns = torch.arange(sites.shape[1]) if columns is None else columns
    if getattr(kernel, "active_dims", None) is not None:
        columns = columns[kernel.active_dims.cpu().clamp(max=len(columns) - 1)]
    while isinstance(kernel, ScaleKernel):  # it applies its base kernel's active_dims itself
        kernel = kernel.base_kernel
    if isinstance(kernel, IndexKernel):
        return columns.tolist()
    parts = kernel.children() if isinstance(kernel, Module) else ()
    return [column for part in parts for column in task_columns(part, sites, columns)]


def require_whole_indices(kernel: Any, sites: Tensor, warp: bool) -> None:
    if (tasks := task_columns(kernel, sites)) and (warp or (sites[:, tasks] % 1).any()):
        raise ValueError(
            "An IndexKernel needs whole numbers, which no transform or warp may change. Pass it to "
            "the constructor, with the default input_transform and warp=False."
        )
