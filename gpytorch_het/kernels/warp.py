"""A learned monotone warp of each input, and the kernel that applies it."""

import copy
from typing import Any

import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_het.kernels.product import ProductKernel, refuse_last_dim_is_batch

# Closer together at the edges, where logarithms and square roots bend most.
KNOTS = (0.0, 0.05, 0.18, 0.5, 0.82, 0.95, 1.0)


def pieces_for(slopes: Tensor) -> Tensor:
    """Return the integral from 0 of a slope that is linear between `KNOTS` and constant outside.

    Maps the slope of each column at each knot, ``(d, knots)``, to the origin and the three
    coefficients of a quadratic for each piece, ``(d, knots + 1, 4)``.
    """
    knots = slopes.new_tensor(KNOTS)
    widths = knots.diff()
    zeros = slopes.new_zeros(len(slopes), 1)
    areas = (0.5 * (slopes[:, 1:] + slopes[:, :-1]) * widths).cumsum(dim=-1)
    values = torch.cat([zeros, areas], dim=-1)
    at_knots = torch.stack([knots.expand_as(slopes), values, slopes], dim=-1)
    # The piece before the first knot is expanded about that knot, like the piece after it.
    linear_parts = torch.cat([at_knots[:, :1], at_knots], dim=1)
    curvatures = torch.cat([zeros, 0.5 * slopes.diff(dim=-1) / widths, zeros], dim=-1)
    return torch.cat([linear_parts, curvatures[..., None]], dim=-1)


def along_pieces(u: Tensor, pieces: Tensor) -> Tensor:
    """Return the piecewise quadratic from `pieces_for` at the positions ``u``, ``(..., d)``."""
    piece = torch.bucketize(u.detach().contiguous(), u.new_tensor(KNOTS), right=True)
    origin, value, slope, curvature = pieces[torch.arange(len(pieces)), piece].unbind(dim=-1)
    step = u - origin
    return value.addcmul(step, slope.addcmul(step, curvature))


class InputWarp(Module):
    """An increasing, continuously differentiable map of each input that keeps a box in place.

    Beyond the box the map goes on as a straight line. ``bends`` holds the change in the log of
    the slope from one knot to the next, so zero is the identity.
    """

    lower: Tensor
    width: Tensor

    def __init__(self, lower: Tensor, width: Tensor) -> None:
        super().__init__()
        self.register_buffer("lower", lower.clone())
        self.register_buffer("width", width.clone())
        self.bends = torch.nn.Parameter(lower.new_zeros(len(lower), len(KNOTS) - 1))

    def pieces(self) -> Tensor:
        """Return the map of the unit interval in the form of `pieces_for`."""
        slopes = torch.nn.functional.pad(self.bends.cumsum(dim=-1), (1, 0)).exp()
        return pieces_for(slopes / torch.trapezoid(slopes, slopes.new_tensor(KNOTS)).unsqueeze(-1))

    def forward(self, x: Tensor, pieces: Tensor | None = None) -> Tensor:
        """Return the warped inputs, ``(..., d)``. Passing `pieces` saves computing them again."""
        u = (x - self.lower) / self.width
        pieces = self.pieces() if pieces is None else pieces
        return self.lower + self.width * along_pieces(u, pieces)


class WarpedKernel(Kernel):
    """``base_kernel`` on warped inputs. Several kernels may share one warp."""

    is_stationary = False

    def __init__(self, base_kernel: Kernel, warp: InputWarp) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.warp = warp

    @property
    def unwarped(self) -> Kernel:
        """The kernel that is given the warped inputs. It shares this one's parameters."""
        return self.base_kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        refuse_last_dim_is_batch(self, params)
        return self.unwarped(self.warp(x1), self.warp(x2), diag=diag).to_dense()


class WarpedProductKernel(WarpedKernel, ProductKernel):
    """A `WarpedKernel` that holds its own lengthscale. Only `add_warp` makes one."""

    @property
    def unwarped(self) -> ProductKernel:
        """A plain `ProductKernel`. The copy is shallow, so gradients reach this one."""
        kernel = copy.copy(self)
        kernel.__class__ = ProductKernel
        return kernel


def add_warp(kernel: ProductKernel, warp: InputWarp) -> None:
    """Make ``kernel`` a `WarpedKernel` in place.

    A wrapper would move the lengthscale away from ``covar_module.base_kernel``, where users of
    BoTorch look for it. So the class is changed, as ``torch.nn.utils.parametrize`` does.
    """
    kernel.__class__ = WarpedProductKernel
    kernel.warp = warp


def remove_warp(kernel: WarpedProductKernel) -> None:
    """Undo `add_warp`."""
    del kernel.warp
    kernel.__class__ = ProductKernel
