"""Building the mean, the kernel and the likelihood of an exact model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean

from gpytorch_het import priors
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.exact.options import Options
from gpytorch_het.exact.parameter_registry import MODULE_PATHS, NOISE_PATH
from gpytorch_het.kernels import LinkedKernel
from gpytorch_het.kernels.product import default_kernel
from gpytorch_het.kernels.tasks import require_whole_indices
from gpytorch_het.kernels.warp import InputWarp, WarpedKernel
from gpytorch_het.likelihoods import (
    HeteroskedasticLikelihood,
    HomoskedasticLikelihood,
    ReplicatedLikelihood,
)
from gpytorch_het.noise.known import KnownNoise
from gpytorch_het.noise.latent import LatentNoiseGP


class Modules(NamedTuple):
    """The modules of a model, and the dotted path in it of each named hyperparameter."""

    mean: Mean
    kernel: Kernel
    likelihood: ReplicatedLikelihood
    paths: dict[str, str]


def build_modules(
    data: Replicates, noise_kind: str, is_student: bool, options: Options, passed: Mapping[str, Any]
) -> Modules:
    """Return the modules for runs in the model's units. Those not ``passed`` are built in."""
    builder = _Builder(data, options, passed)
    signal = builder.unwarped_kernel("covar_module", "", builder.warp is not None)
    likelihood = builder.likelihood(noise_kind, signal)
    likelihood.scale_checked = True  # fit() finds a start of its own
    paths = builder.paths
    if builder.warp is not None:
        signal = WarpedKernel(signal, builder.warp)
        paths["warp"] = "covar_module.warp.bends"
    if (mean := passed["mean_module"]) is None:
        mean = ConstantMean()
        paths["mean"] = "mean_module.raw_constant"
    if is_student:
        likelihood.raw_df = torch.nn.Parameter(data.means.new_zeros(()))
        paths["df"] = "likelihood.raw_df"
    return Modules(mean.to(data.sites), signal.to(data.sites), likelihood, paths)


class _Builder:
    """Builds kernels and likelihoods, and notes the ``paths`` of their hyperparameters."""

    def __init__(self, data: Replicates, options: Options, passed: Mapping[str, Any]) -> None:
        self.data, self.options, self.passed = data, options, passed
        self.warp = InputWarp(*data.box()) if options.warp else None
        self.paths: dict[str, str] = {}

    def unwarped_kernel(
        self, argument: str, prefix: str, will_be_warped: bool, signal: Any = None
    ) -> Kernel:
        """Return the kernel passed as ``argument``, or a built-in one whose names have ``prefix``.

        ``signal`` is the kernel of the mean, which a noise kernel may be linked to.
        """
        kernel, path = self.passed.get(argument), MODULE_PATHS[argument]
        if will_be_warped:
            path += ".base_kernel"
        if kernel is None:
            centre = priors.log_lengthscale_centre(self.data.box()[1], self.options.isotropic)
            kernel = default_kernel(self.options.kernel, centre)
            self.paths[f"{prefix}lengthscale"] = f"{path}.base_kernel.raw_lengthscale"
            self.paths[f"{prefix}outputscale"] = f"{path}.raw_outputscale"
        elif kernel == "linked":
            kernel = ScaleKernel(LinkedKernel(signal), outputscale_constraint=priors.log_scale())
            self.paths["noise_ratio"] = f"{path}.base_kernel.raw_ratio"
            self.paths[f"{prefix}outputscale"] = f"{path}.raw_outputscale"
        require_whole_indices(kernel, self.data.sites, will_be_warped)
        return kernel

    def likelihood(self, noise_kind: str, signal: Kernel) -> ReplicatedLikelihood:
        """Return the likelihood for noise that is ``"constant"``, ``"known"`` or ``"latent"``."""
        data, objective = self.data, self.options.objective
        self.paths["noise"] = f"{NOISE_PATH}.level"
        if noise_kind == "constant":
            return HomoskedasticLikelihood(data)
        # Under known noise the two GPs are fitted apart, so they share no warp.
        warp = self.warp if noise_kind == "latent" else None
        kernel = self.unwarped_kernel("noise_covar_module", "noise_", warp is not None, signal)
        if noise_kind == "known":
            if data.reports is not None:
                self.paths["report_variance"] = f"{NOISE_PATH}.raw_report_variance"
            return ReplicatedLikelihood(KnownNoise(data, kernel))
        if warp is not None:
            kernel = WarpedKernel(kernel, warp)
        self.paths["latents"] = f"{NOISE_PATH}.latents"
        if objective == "joint":
            self.paths["smoothing"] = f"{NOISE_PATH}.raw_smoothing"
        return HeteroskedasticLikelihood(data, LatentNoiseGP(data, kernel, objective=objective))
