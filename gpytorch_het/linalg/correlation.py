"""Products of one-dimensional correlations, for NumPy arrays and for tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.families import LARGEST_EXPONENT, Family
from gpytorch_het.linalg.types import Array

# A product of more polynomials than this could overflow before the exponential shrinks it.
_COLUMNS_PER_EXPONENTIAL = 8
# From this many differences on, the compiled loops repay the half second that they take to load,
_COMPILED_FROM = 4000
# or from this many times more in a single column, which takes few array operations.
_SINGLE_COLUMN_FACTOR = 25
# With more columns than this, the compiled loops' single exponential would underflow.
_MAX_COMPILED_COLUMNS = 256
# The compiled loop is slow along shorter rows than this, so it then fills the transpose.
_MIN_COMPILED_ROW_LENGTH = 16


def compiled_for(pairs: int, columns: int) -> Any:
    """Return `compiled_loops` for the correlations of ``pairs`` of points with such ``columns``."""
    if columns > _MAX_COMPILED_COLUMNS:
        return None
    return compiled_loops(pairs * columns if columns > 1 else pairs // _SINGLE_COLUMN_FACTOR)


def compiled_loops(entries: int) -> Any:
    """Return the module of compiled loops, or None if array operations suit so few ``entries``.

    The choice never depends on what is loaded already, so that results do not, to the last bit.
    """
    if entries < _COMPILED_FROM:
        return None
    from gpytorch_het.linalg import compiled

    return compiled


def as_arrays(*tensors: Tensor) -> list[Array] | None:
    """Return the tensors as arrays for a compiled loop, or None if one is not plain CPU float64."""
    needs_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    if needs_gradient or not all(each.is_cpu and each.dtype == torch.float64 for each in tensors):
        return None
    try:
        return [each.detach().numpy() for each in tensors]
    except RuntimeError:  # a tensor that torch.func has wrapped
        return None


def _compiled_correlation(left: Any, right: Any, family: Family) -> Any:
    """Return `correlation` by the compiled loop, or None where that does not apply."""
    if left.shape[1:-1] != right.shape[1:-1] and right.ndim > 2:  # the batches need broadcasting
        return None
    columns, row_length = len(left), right.shape[-1]
    if len(right) != columns:
        return None
    shape = (*left.shape[1:], row_length)
    loops = compiled_for(math.prod(shape), columns)
    if loops is None:
        return None
    if is_tensor := isinstance(left, Tensor):
        if (arrays := as_arrays(left, right)) is None:
            return None
        left, right = arrays
    # The loop takes one batch dimension, first. If `right` has none, that of `left` joins its rows.
    batch = math.prod(right.shape[1:-1])
    left = np.ascontiguousarray(left.reshape(columns, batch, -1).swapaxes(0, 1))
    right = np.ascontiguousarray(right.reshape(columns, batch, -1).swapaxes(0, 1))
    result = torch.empty(shape, dtype=torch.float64) if is_tensor else np.empty(shape)
    out = np.asarray(result).reshape(batch, -1, row_length)
    if row_length < min(_MIN_COMPILED_ROW_LENGTH, out.shape[1]):
        transposed = np.empty((batch, row_length, out.shape[1]))
        loops.correlate(right, left, family.order, 1.0, False, transposed)
        out[:] = transposed.swapaxes(1, 2)
    else:
        loops.correlate(left, right, family.order, 1.0, False, out)
    return result


def correlation(left: Any, right: Any, family: Family, may_underflow: bool = True) -> Any:
    """Return the correlations between two sets of points, ``(..., m, n)``, with no gradient.

    Args:
        left: Scaled points, coordinates first, ``(d, ..., m)``, as an array or a tensor.
        right: Scaled points of the same type, ``(d, ..., n)``.
        family: The correlation function in each coordinate.
        may_underflow: False saves time if no exponent can be above `LARGEST_EXPONENT`.
    """
    result = _compiled_correlation(left, right, family)
    if result is None:
        result = _plain_correlation(left, right, family, may_underflow)
    return result


def _plain_correlation(left: Any, right: Any, family: Family, may_underflow: bool) -> Any:
    """Return `correlation` by array operations, which work in place to spare memory."""
    xp: Any = torch if isinstance(left, Tensor) else np
    at_most = torch.clamp_max if xp is torch else xp.minimum
    result: Any = None
    for start in range(0, len(left), _COLUMNS_PER_EXPONENTIAL):
        exponent: Any = None
        for column in range(start, min(start + _COLUMNS_PER_EXPONENTIAL, len(left))):
            t = left[column, ..., :, None] - right[column, ..., None, :]
            xp.abs(t, out=t)
            if may_underflow:
                at_most(t, LARGEST_EXPONENT, out=t)
            if family.order > 0:
                factor = family.polynomial(t)
                result = factor if result is None else xp.multiply(result, factor, out=result)
            term = family.exponent(t)
            exponent = term if exponent is None else xp.add(exponent, term, out=exponent)
        if may_underflow:
            at_most(exponent, LARGEST_EXPONENT, out=exponent)
        decayed = xp.exp(xp.negative(exponent, out=exponent), out=exponent)
        result = decayed if result is None else xp.multiply(result, decayed, out=result)
    return result


class _Correlation(torch.autograd.Function):
    """The autograd function behind `product_correlation`.

    Both passes work column by column, so no ``m × n × d`` array is ever held.
    """

    @staticmethod
    def forward(z1: Tensor, z2: Tensor, family: Family) -> Tensor:
        return correlation(z1.movedim(-1, 0), z2.movedim(-1, 0), family)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], result: Tensor) -> None:
        z1, z2, family = inputs
        ctx.save_for_backward(z1, z2, result)
        ctx.family = family

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        z1, z2, result = ctx.saved_tensors
        weights = gradient * result
        z1_columns, z2_columns = [], []
        for column in range(z1.shape[-1]):
            # Each pair's term of the gradient in z2, and minus its term of that in z1.
            terms = ctx.family.decay(z1[..., :, None, column] - z2[..., None, :, column]) * weights
            z1_columns.append(terms.sum(dim=-1))
            if ctx.needs_input_grad[1]:
                z2_columns.append(terms.sum(dim=-2))
        by_z2 = torch.stack(z2_columns, dim=-1).sum_to_size(z2.shape) if z2_columns else None
        by_z1 = -torch.stack(z1_columns, dim=-1).sum_to_size(z1.shape)
        return by_z1, by_z2, None


def product_correlation(z1: Tensor, z2: Tensor, family: Family) -> Tensor:
    """Return the differentiable correlations, ``(..., m, n)``, between two sets of points.

    The points are scaled, with coordinates last: ``(..., m, d)`` and ``(..., n, d)``.
    """
    if torch.is_grad_enabled() and (z1.requires_grad or z2.requires_grad):
        return _Correlation.apply(z1, z2, family)
    return _Correlation.forward(z1, z2, family)
