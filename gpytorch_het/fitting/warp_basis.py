"""An input warp at the training sites, with its derivatives, for the analytic objective."""

from __future__ import annotations

import copy

import numpy as np
import torch

from gpytorch_het.kernels.warp import KNOTS, InputWarp, along_pieces, pieces_for
from gpytorch_het.linalg.types import Array

# A bend scales the slopes at all later knots. Row j marks the knots from j on.
_FROM_KNOT = np.triu(np.ones((len(KNOTS), len(KNOTS))))


class WarpBasis:
    """An input warp at fixed sites, as a function of its bends.

    Before it is normalised, the warp is linear in its slopes at the knots. So their coefficients,
    ``basis``, are found once. They are ``(d, knots, n + 1)``, with the box's upper corner last.
    """

    def __init__(self, warp: InputWarp, sites: torch.Tensor) -> None:
        self.width = warp.width.cpu().numpy()
        unit_sites = ((sites - warp.lower) / warp.width).cpu()
        positions = torch.cat([unit_sites, torch.ones_like(unit_sites[:1])])
        num_knots, num_inputs = len(KNOTS), positions.shape[1]
        unit_slopes = torch.eye(num_knots, dtype=positions.dtype).repeat(num_inputs, 1)
        basis = along_pieces(positions.repeat_interleave(num_knots, dim=1), pieces_for(unit_slopes))
        self.basis = basis.reshape(-1, num_inputs, num_knots).movedim(0, -1).contiguous().numpy()

    def select(self, rows: slice) -> WarpBasis:
        """Return the basis at these sites alone."""
        selected = copy.copy(self)
        selected.basis = np.concatenate([self.basis[..., rows], self.basis[..., -1:]], axis=-1)
        return selected

    def _slopes(self, bends: Array) -> Array:
        """Return the slopes at the knots before the warp is normalised, ``(d, 1, knots)``."""
        return np.exp(bends.reshape(len(self.width), 1, -1) @ _FROM_KNOT[1:])

    def __call__(self, bends: Array) -> Array:
        """Return the warped sites, ``(d, n)``, up to a shift."""
        warped = (self._slopes(bends) @ self.basis)[:, 0]
        return warped[:, :-1] * (self.width[:, None] / warped[:, -1:])

    def jacobian(self, bends: Array) -> Array:
        """Return the derivatives of the warped sites in the bends, ``(d, knots - 1, n)``."""
        # The derivative in a bend is the sum from its knot on. The sum from the first knot is the
        # warp itself, which is scaled to be 1 at the upper corner.
        sums = (_FROM_KNOT * self._slopes(bends)) @ self.basis
        sums /= sums[:, :1, -1:].copy()
        warped, by_bends, at_corner = sums[:, :1, :-1], sums[:, 1:, :-1], sums[:, 1:, -1:]
        return self.width[:, None, None] * (by_bends - warped * at_corner)
