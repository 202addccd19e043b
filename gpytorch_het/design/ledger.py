"""The record of a design's runs: finished, pending and failed."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het._grouping import group_equal_rows
from gpytorch_het.replicates import Replicates

# Inputs often come back rounded. A run within this share of the box answers a pending one.
_SLACK = 0.02


class History(NamedTuple):
    """The finished runs of a design, in the order in which they were told.

    Attributes:
        X: Inputs, ``(N, d)``.
        Y: Outputs, ``(N,)``.
        is_replicate: Whether an earlier run had the same input, ``(N,)``.
        horizon: The horizon that chose the run, ``(N,)``; NaN if no criterion did.
    """

    X: Tensor
    Y: Tensor
    is_replicate: Tensor
    horizon: Tensor


def first_at_site(X: Tensor) -> Tensor:
    """Marks the rows that repeat no earlier row."""
    first = torch.zeros(len(X), dtype=torch.bool, device=X.device)
    if len(X):
        first[group_equal_rows(X.cpu().numpy())[0]] = True
    return first


class Ledger(NamedTuple):
    """Every change gives a new ledger, so an interruption cannot leave half of one."""

    bounds: Tensor
    X: Tensor
    Y: Tensor
    horizons: Tensor
    pending: Tensor
    pending_horizons: Tensor
    failed: Tensor
    """Inputs at which the simulator returned NaN."""

    @classmethod
    def empty(cls, bounds: Tensor) -> Ledger:
        rows, values = bounds[:0], bounds[:0, 0]
        return cls(bounds, rows, values, values, rows, values, rows)

    @property
    def history(self) -> History:
        return History(
            self.X.clone(), self.Y.clone(), ~first_at_site(self.X), self.horizons.clone()
        )

    @property
    def known(self) -> Tensor:
        """The inputs of the finished and the pending runs."""
        return torch.cat([self.X, self.pending])

    def distances(self, first: Tensor, second: Tensor, norm: float = 2) -> Tensor:
        """In widths of the box."""
        lower, width = self.bounds[0], (self.bounds[1] - self.bounds[0]).clamp_min(1e-100)
        return torch.cdist(
            (first - lower) / width, (second - lower) / width, norm, "donot_use_mm_for_euclid_dist"
        )

    def likely_to_fail(self, X: Tensor) -> Tensor:
        """Whether each of ``X`` is nearer to a failed run than to any finished one."""
        if len(self.failed) == 0 or len(self.X) == 0:
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        return self.distances(X, self.failed).amin(dim=-1) < self.distances(X, self.X).amin(dim=-1)

    def with_pending(self, X: Tensor, horizon: float) -> Ledger:
        horizons = torch.cat([self.pending_horizons, X.new_full((len(X),), horizon)])
        return self._replace(pending=torch.cat([self.pending, X]), pending_horizons=horizons)

    def _answered(self, X: Tensor) -> tuple[Tensor, Ledger]:
        """The pending row that each of ``X`` answers, or −1, and the ledger without those."""
        rows = torch.full((len(X),), -1, device=X.device)
        left = torch.ones(len(self.pending), dtype=torch.bool, device=X.device)
        distances = self.distances(X, self.pending, torch.inf)
        for _ in range(min(distances.shape)):  # the closest pairs first
            run, row = divmod(int(distances.argmin()), len(left))
            if distances[run, row] > _SLACK:
                break
            rows[run], left[row], distances[run], distances[:, row] = (
                row,
                False,
                torch.inf,
                torch.inf,
            )
        return rows, self._replace(
            pending=self.pending[left], pending_horizons=self.pending_horizons[left]
        )

    def cancelled(self, X: Tensor) -> Ledger:
        rows, rest = self._answered(X)
        if (rows < 0).any():
            raise ValueError("X has rows that are not pending. See design.pending.")
        return rest

    def with_runs(self, X: Tensor, Y: Tensor) -> Ledger:
        if len(X) == 0:
            return self
        rows, rest = self._answered(X)
        horizons = torch.cat([self.pending_horizons, X.new_full((1,), torch.nan)])[rows]
        X, Y = torch.cat([self.X, X]), torch.cat([self.Y, Y])
        Replicates.from_runs(X, Y)  # what no model could take is not kept
        return rest._replace(X=X, Y=Y, horizons=torch.cat([self.horizons, horizons]))
