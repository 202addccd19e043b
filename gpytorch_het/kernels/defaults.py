"""The kernel that a GP gets if it is given none."""

from __future__ import annotations

import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from gpytorch_het import _priors as priors
from gpytorch_het.kernels.product import ProductKernel
from gpytorch_het.replicates import Replicates


def default_kernel(kernel: str, log_lengthscale: Tensor) -> ScaleKernel:
    """A scaled product kernel whose raw parameters are logarithms. It has no priors yet."""
    count = len(log_lengthscale)
    base = ProductKernel(
        kernel, ard_num_dims=count if count > 1 else None, lengthscale_constraint=priors.log_scale()
    )
    scaled = ScaleKernel(base, outputscale_constraint=priors.log_scale())
    base.raw_lengthscale.data = log_lengthscale.reshape(1, -1).clone()
    scaled.raw_outputscale.data = log_lengthscale.new_zeros(())
    return scaled


def default_noise_kernel(data: Replicates) -> ScaleKernel:
    """A kernel for the log noise variance, with priors centred on the extent of the sites."""
    centres = priors.centres(data, isotropic=False)
    kernel = default_kernel("matern52", torch.as_tensor(centres["noise_lengthscale"][0]))
    priors.set_normal_prior(kernel.base_kernel, "raw_lengthscale", *centres["noise_lengthscale"])
    priors.set_normal_prior(kernel, "raw_outputscale", *centres["noise_outputscale"])
    return kernel
