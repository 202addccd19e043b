"""Products of one-dimensional correlations, for NumPy arrays and for tensors."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpytorch_het.linalg.families import LARGEST_EXPONENT, Family

Array = NDArray[np.float64]

# A product of more polynomials than this could overflow before the exponential shrinks it.
_COLUMNS_PER_EXPONENTIAL = 8


def correlation(left: Any, right: Any, family: Family, far_apart: bool = True) -> Any:
    """``(..., m, n)`` for scaled inputs, coordinates first: ``(d, ..., m)``, ``(d, ..., n)``.

    It works in place, and so carries no gradient.
    """
    xp: Any = torch if isinstance(left, Tensor) else np
    at_most = torch.clamp_max if xp is torch else xp.minimum
    result: Any = None
    for start in range(0, len(left), _COLUMNS_PER_EXPONENTIAL):
        exponent: Any = None
        for column in range(start, min(start + _COLUMNS_PER_EXPONENTIAL, len(left))):
            t = left[column, ..., :, None] - right[column, ..., None, :]
            xp.abs(t, out=t)
            if far_apart:
                at_most(t, LARGEST_EXPONENT, out=t)
            if len(family.coefficients) > 1:
                factor = family.polynomial(t)
                result = factor if result is None else xp.multiply(result, factor, out=result)
            term = family.exponent(t)
            exponent = term if exponent is None else xp.add(exponent, term, out=exponent)
        if far_apart:
            at_most(exponent, LARGEST_EXPONENT, out=exponent)
        decayed = xp.exp(xp.negative(exponent, out=exponent), out=exponent)
        result = decayed if result is None else xp.multiply(result, decayed, out=result)
    return result


class _Correlation(torch.autograd.Function):
    """Works column by column in both directions, so no ``m × n × d`` array is ever held."""

    @staticmethod
    def forward(z1: Tensor, z2: Tensor, family: Family) -> Tensor:
        return correlation(z1.movedim(-1, 0), z2.movedim(-1, 0), family)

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
            pull = ctx.family.decay(z1[..., :, None, column] - z2[..., None, :, column]) * weights
            first.append(pull.sum(dim=-1))
            if ctx.needs_input_grad[1]:
                second.append(pull.sum(dim=-2))
        by_second = torch.stack(second, dim=-1).sum_to_size(z2.shape) if second else None
        return -torch.stack(first, dim=-1).sum_to_size(z1.shape), by_second, None


def product_correlation(z1: Tensor, z2: Tensor, family: Family) -> Tensor:
    """The differentiable `correlation`, with coordinates last: ``(..., m, d)``, ``(..., n, d)``."""
    needs_graph = torch.is_grad_enabled() and (z1.requires_grad or z2.requires_grad)
    return (_Correlation.apply if needs_graph else _Correlation.forward)(z1, z2, family)
