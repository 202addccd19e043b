"""An input warp at the training sites, with its derivatives, for the analytic objective."""

from __future__ import annotations

import copy

import numpy as np
import torch

from gpytorch_het.kernels.warp import KNOTS, InputWarp, along_pieces, pieces_for
from gpytorch_het.linalg.types import Array


class WarpBasis:
    """An input warp at fixed sites, as a function of its bends.

    Before it is normalised, the warp is linear in its slopes at the knots. So their coefficients,
    ``basis``, are found once. They are ``(d, n + 1, knots)``, with the box's upper corner last.
    """

    def __init__(self, warp: InputWarp, sites: torch.Tensor) -> None:
        self.width = warp.width.cpu().numpy()
        unit_sites = ((sites - warp.lower) / warp.width).cpu()
        positions = torch.cat([unit_sites, torch.ones_like(unit_sites[:1])])
        num_knots, num_inputs = len(KNOTS), positions.shape[1]
        unit_slopes = torch.eye(num_knots, dtype=positions.dtype).repeat(num_inputs, 1)
        basis = along_pieces(positions.repeat_interleave(num_knots, dim=1), pieces_for(unit_slopes))
        self.basis = basis.reshape(-1, num_inputs, num_knots).transpose(0, 1).contiguous().numpy()

    def select(self, rows: slice) -> WarpBasis:
        """Return the basis at these sites alone."""
        selected = copy.copy(self)
        selected.basis = np.concatenate([self.basis[:, rows], self.basis[:, -1:]], axis=1)
        return selected

    def __call__(self, bends: Array) -> tuple[Array, Array]:
        """Return the warped sites and their derivatives in the bends.

        The sites are ``(d, n)``, up to a shift, and the derivatives are ``(d, n, knots - 1)``.
        """
        log_slopes = np.pad(bends.reshape(len(self.width), -1).cumsum(axis=1), ((0, 0), (1, 0)))
        by_knot = self.basis * np.exp(log_slopes)[:, None, :]
        # A bend scales all later slopes, so its derivative is the sum from its knot on. The sum
        # from the first knot is the warp itself, which is scaled to be 1 at the upper corner.
        sums = by_knot[..., ::-1].cumsum(axis=-1)[..., ::-1]
        sums = sums / sums[:, -1:, :1]
        at_sites, at_corner = sums[:, :-1], sums[:, -1:]
        warped = at_sites[..., 0]
        jacobian = at_sites[..., 1:] - warped[..., None] * at_corner[..., 1:]
        return self.width[:, None] * warped, self.width[:, None, None] * jacobian
