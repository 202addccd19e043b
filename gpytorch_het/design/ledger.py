"""The record of a design's runs: finished, pending and failed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_close_rows, group_equal_rows
from gpytorch_het.data.inputs import name_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.design.matching import answered_rows, snapped
from gpytorch_het.runtime.callers import warn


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
        first[group_close_rows(X.cpu().numpy())[0]] = True
    return first


@dataclass(frozen=True, eq=False)
class Ledger:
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

    @property
    def has_real_ties(self) -> bool:
        """Whether replicates that the design asked for came out equal, and not by chance."""
        is_tie = ~first_at_site(torch.column_stack([self.X, self.Y])) & ~self.horizons.isnan()
        values, counts = self.Y[first_at_site(self.X)].unique(return_counts=True)
        tied = self.Y[is_tie & torch.isin(self.Y, values[counts == 1])].tolist()
        return len(set(tied)) > 2 or any(value != float(f"{value:.6g}") for value in tied)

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
        return replace(self, pending=torch.cat([self.pending, X]), pending_horizons=horizons)

    def _answered(self, X: Tensor) -> tuple[Tensor, Ledger]:
        """The pending row that each of ``X`` answers, or −1, and the ledger without those."""
        parts = X, self.pending, self.bounds[1] - self.bounds[0]
        rows = torch.from_numpy(answered_rows(*(part.cpu().numpy() for part in parts))).to(X.device)
        left = ~torch.isin(torch.arange(len(self.pending), device=X.device), rows)
        return rows, replace(
            self, pending=self.pending[left], pending_horizons=self.pending_horizons[left]
        )

    def as_known(self, X: Tensor, candidates: Tensor | None) -> Tensor:
        """``X`` as it was before any trip through float32 or loss of its last bits."""
        known = torch.cat([self.bounds, self.known, X[:0] if candidates is None else candidates])
        parts = X, known, self.bounds[1] - self.bounds[0]
        return torch.from_numpy(snapped(*(part.cpu().numpy() for part in parts))).to(X.device)

    def warn_of_slips(self, X: Tensor, Y: Tensor) -> None:
        """Point out runs far outside the box, and a batch that has been told before."""
        lower, upper = self.bounds
        reach = (upper - lower).where(upper > lower, upper.abs().where(upper != 0, torch.inf))
        if (far := ((X - X.clamp(lower, upper)).abs() > reach).any(dim=-1)).any():
            warn(
                f"X is far outside the bounds in {name_rows(far)}, as at {X[far][0].tolist()}. "
                "The model learns from such runs, but they are never proposed. Check their units."
            )
        runs = torch.column_stack([torch.cat([self.X, X]), torch.cat([self.Y, Y])])
        first, groups = group_equal_rows(runs.cpu().numpy())
        is_old = torch.from_numpy(first[groups[len(self.Y) :]] < len(self.Y)).to(X.device)
        again = is_old & (self._answered(X)[0] < 0)
        # Counts tie by chance, but then some of them also differ from the earlier runs.
        is_varied = len(Y[again].unique()) > max(1, int(again.sum()) / 2)
        if is_varied and (again.all() or len(self.Y.unique()) > 0.9 * len(self.Y)):
            warn(
                f"The runs in {name_rows(again)} were not asked for, and equal earlier runs in "
                "both input and output. Tell each run once."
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
        return replace(rest, X=X, Y=Y, horizons=torch.cat([self.horizons, horizons]))
