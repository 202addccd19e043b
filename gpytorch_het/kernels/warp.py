"""A learned monotone warp of each input, and the kernel that applies it."""

from typing import Any

import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_het.kernels.product import refuse_last_dim_is_batch

# Closer together at the edges, where logarithms and square roots bend most.
KNOTS = (0.0, 0.05, 0.18, 0.5, 0.82, 0.95, 1.0)


def pieces_for(slopes: Tensor) -> Tensor:
    """The integral from 0 of a slope that is linear between `KNOTS` and constant outside.

    Maps the slope of each column at each knot, ``(d, knots)``, to the origin and the three
    coefficients of a quadratic for each piece, ``(d, knots + 1, 4)``.
    """
    knots = slopes.new_tensor(KNOTS)
    widths = knots.diff()
    zeros = slopes.new_zeros(len(slopes), 1)
    areas = (0.5 * (slopes[:, 1:] + slopes[:, :-1]) * widths).cumsum(dim=-1)
    at_knots = torch.stack([knots.expand_as(slopes), torch.cat([zeros, areas], -1), slopes], -1)
    bends = torch.cat([zeros, 0.5 * slopes.diff(dim=-1) / widths, zeros], dim=-1)
    return torch.cat([torch.cat([at_knots[:, :1], at_knots], dim=1), bends[..., None]], dim=-1)


def along_pieces(u: Tensor, pieces: Tensor) -> Tensor:
    """That integral at the positions ``u``, ``(..., d)``."""
    piece = torch.bucketize(u.detach().contiguous(), u.new_tensor(KNOTS), right=True)
    origin, value, slope, bend = pieces[torch.arange(len(pieces)), piece].unbind(dim=-1)
    step = u - origin
    return value.addcmul(step, slope.addcmul(step, bend))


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
        slopes = torch.nn.functional.pad(self.bends.cumsum(dim=-1), (1, 0)).exp()
        return pieces_for(slopes / torch.trapezoid(slopes, slopes.new_tensor(KNOTS)).unsqueeze(-1))

    def forward(self, x: Tensor, pieces: Tensor | None = None) -> Tensor:
        u = (x - self.lower) / self.width
        return self.lower + self.width * along_pieces(
            u, self.pieces() if pieces is None else pieces
        )


class WarpedKernel(Kernel):
    """``base_kernel`` on warped inputs. Several kernels may share one warp."""

    def __init__(self, base_kernel: Kernel, warp: InputWarp) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.warp = warp

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        refuse_last_dim_is_batch(self, params)
        return self.base_kernel(self.warp(x1), self.warp(x2), diag=diag).to_dense()
