"""Products of one-dimensional correlations, for NumPy arrays and for tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.families import LARGEST_EXPONENT, Family

# A product of more polynomials than this could overflow before the exponential shrinks it.
_COLUMNS_PER_EXPONENTIAL = 8
# From this many differences on, the compiled loops repay the half second that they take to load.
_COMPILED_FROM = 4000


def compiled_for(pairs: int, columns: int) -> Any:
    """The module of compiled loops, or None if plain array operations should do this work."""
    if pairs * columns < _COMPILED_FROM or columns > 256:  # beyond that its exponent underflows
        return None
    from gpytorch_het.linalg import compiled

    return compiled


def _compiled_correlation(left: Any, right: Any, family: Family) -> Any:
    """None where the compiled loop does not apply."""
    is_tensor = isinstance(left, Tensor)
    if is_tensor and not all(x.is_cpu and x.dtype == torch.float64 for x in (left, right)):
        return None
    if left.shape[1:-1] != right.shape[1:-1] and right.ndim > 2:
        return None
    shape, columns = (*left.shape[1:], right.shape[-1]), len(left)
    if (
        shape[-1] < 16
        or len(right) != columns
        or not (loops := compiled_for(math.prod(shape), columns))
    ):
        return None
    try:
        left, right = (x.detach().numpy() if is_tensor else x for x in (left, right))
    except RuntimeError:  # a tensor that torch.func has wrapped
        return None
    batch = math.prod(right.shape[1:-1])
    left, right = (
        np.ascontiguousarray(x.reshape(columns, batch, -1).swapaxes(0, 1)) for x in (left, right)
    )
    result = torch.empty(shape, dtype=torch.float64) if is_tensor else np.empty(shape)
    out = np.asarray(result).reshape(batch, -1, shape[-1])
    loops.correlate(left, right, family.order, 1.0, False, out)
    return result


def correlation(left: Any, right: Any, family: Family, far_apart: bool = True) -> Any:
    """``(..., m, n)`` for scaled inputs, coordinates first: ``(d, ..., m)``, ``(d, ..., n)``.

    It works in place, and so carries no gradient.
    """
    if (found := _compiled_correlation(left, right, family)) is not None:
        return found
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
