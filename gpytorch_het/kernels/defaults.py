"""The kernel that a GP gets if it is given none."""

from __future__ import annotations

from gpytorch.kernels import ScaleKernel
from torch import Tensor

from gpytorch_het._priors import log_scale
from gpytorch_het.kernels.product import ProductKernel


def default_kernel(kernel: str, log_lengthscale: Tensor, log_outputscale: float) -> ScaleKernel:
    """A scaled product kernel whose raw parameters are logarithms. It has no priors yet."""
    count = len(log_lengthscale)
    base = ProductKernel(
        kernel, ard_num_dims=count if count > 1 else None, lengthscale_constraint=log_scale()
    )
    scaled = ScaleKernel(base, outputscale_constraint=log_scale())
    base.raw_lengthscale.data = log_lengthscale.reshape(1, -1).clone()
    scaled.raw_outputscale.data = log_lengthscale.new_tensor(log_outputscale)
    return scaled
