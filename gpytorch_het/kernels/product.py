"""Kernels that are products of one-dimensional correlations."""

from types import SimpleNamespace
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from gpytorch_het import priors
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.linalg.correlation import product_correlation
from gpytorch_het.linalg.families import FAMILIES, Family
from gpytorch_het.validation.arguments import require_choice


def family_named(name: str) -> Family:
    """Look a family up by the name that users give as ``kernel=``."""
    require_choice(name, "kernel", FAMILIES)
    return FAMILIES[name]


def refuse_last_dim_is_batch(kernel: Kernel, params: dict[str, Any]) -> None:
    """Raise if a kernel was called with that deprecated option of GPyTorch."""
    if params.get("last_dim_is_batch"):
        raise NotImplementedError(f"{type(kernel).__name__} does not support last_dim_is_batch.")


class ProductKernel(Kernel):
    """A product over coordinates of Matérn or Gaussian correlations, as in hetGP.

    GPyTorch's ``MaternKernel`` is a function of one distance instead, which is a different
    model in more than one dimension. The Gaussian family equals ``RBFKernel``.

    Args:
        kernel: ``"matern52"``, ``"matern32"`` or ``"gaussian"``.
        **kwargs: As for any GPyTorch kernel. ``ard_num_dims=d`` gives each coordinate its own
            lengthscale.
    """

    has_lengthscale = True

    def __init__(self, kernel: str = "matern52", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.family = family_named(kernel)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        refuse_last_dim_is_batch(self, params)
        scale = self.family.rate / self.lengthscale.to(x1.dtype)
        z1, z2 = x1 * scale, x2 * scale
        if diag:
            return product_correlation(z1.unsqueeze(-2), z2.unsqueeze(-2), self.family)[..., 0, 0]
        return product_correlation(z1, z2, self.family)


def default_kernel(kernel: str, log_lengthscale: Tensor) -> ScaleKernel:
    """Return a scaled product kernel whose raw parameters are logarithms, with no priors."""
    count = len(log_lengthscale)
    base = ProductKernel(
        kernel, ard_num_dims=count if count > 1 else None, lengthscale_constraint=priors.log_scale()
    )
    # Given a kernel, the constructor would load SymPy to broadcast batch shapes that are empty.
    scaled = ScaleKernel(
        SimpleNamespace(active_dims=None), outputscale_constraint=priors.log_scale()
    )
    scaled.base_kernel = base
    base.raw_lengthscale.data = log_lengthscale.reshape(1, -1).clone()
    scaled.raw_outputscale.data = log_lengthscale.new_zeros(())
    return scaled


def default_noise_kernel(data: Replicates) -> ScaleKernel:
    """Return a kernel for the log noise variance, with priors centred on the sites' extent."""
    centres = priors.centres(data, isotropic=False)
    kernel = default_kernel("matern52", torch.as_tensor(centres["noise_lengthscale"][0]))
    priors.set_normal_prior(kernel.base_kernel, "raw_lengthscale", *centres["noise_lengthscale"])
    priors.set_normal_prior(kernel, "raw_outputscale", *centres["noise_outputscale"])
    return kernel
