"""Kernels that are products of one-dimensional correlations."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_het.kernels.families import (
    COLUMNS_PER_EXPONENTIAL,
    LARGEST_EXPONENT,
    Family,
    family_named,
)


def _correlation(z1: Tensor, z2: Tensor, family: Family) -> Tensor:
    result: Any = None
    for start in range(0, z1.shape[-1], COLUMNS_PER_EXPONENTIAL):
        exponent: Any = None
        for column in range(start, min(start + COLUMNS_PER_EXPONENTIAL, z1.shape[-1])):
            t = (z1[..., :, None, column] - z2[..., None, :, column]).abs_()
            t.clamp_(max=LARGEST_EXPONENT)
            if len(family.coefficients) > 1:
                factor = family.polynomial(t)
                result = factor if result is None else result.mul_(factor)
            term = family.exponent(t)
            exponent = term if exponent is None else exponent.add_(term)
        decayed = exponent.clamp_(max=LARGEST_EXPONENT).neg_().exp_()
        result = decayed if result is None else result.mul_(decayed)
    return result


class _ProductCorrelation(torch.autograd.Function):
    """Works column by column in both directions, so no ``m × n × d`` array is ever held."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z1: Tensor, z2: Tensor, family: Family) -> Tensor:
        return _correlation(z1, z2, family)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], result: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2], result)
        ctx.family = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        z1, z2, result = ctx.saved_tensors
        weights = gradient * result
        first, second = [], []
        for column in range(z1.shape[-1]):
            difference = z1[..., :, None, column] - z2[..., None, :, column]
            pull = ctx.family.decay(difference) * weights
            first.append(pull.sum(dim=-1))
            if ctx.needs_input_grad[1]:
                second.append(pull.sum(dim=-2))
        return (
            -torch.stack(first, dim=-1).sum_to_size(z1.shape),
            torch.stack(second, dim=-1).sum_to_size(z2.shape) if second else None,
            None,
        )


def product_correlation(z1: Tensor, z2: Tensor, family: Family) -> Tensor:
    """Correlations ``(..., m, n)`` between inputs already scaled by ``rate / lengthscale``."""
    if torch.is_grad_enabled() and (z1.requires_grad or z2.requires_grad):
        return _ProductCorrelation.apply(z1, z2, family)
    return _correlation(z1, z2, family)


def refuse_last_dim_is_batch(kernel: Kernel, params: dict[str, Any]) -> None:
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
        self._family = family_named(kernel)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        refuse_last_dim_is_batch(self, params)
        scale = self._family.rate / self.lengthscale.to(x1.dtype)
        z1, z2 = x1 * scale, x2 * scale
        if diag:
            return product_correlation(z1.unsqueeze(-2), z2.unsqueeze(-2), self._family)[..., 0, 0]
        return product_correlation(z1, z2, self._family)
