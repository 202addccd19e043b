"""The record of a design's runs: finished, pending and failed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_close_rows, group_equal_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.design.failures import risky
from gpytorch_het.design.matching import answered_rows, snapped
from gpytorch_het.runtime.warnings import DataWarning, DuplicateWarning, warn
from gpytorch_het.space.region import Region
from gpytorch_het.validation.arguments import name_rows

_FEW_FAILURES = 5


class History(NamedTuple):
    """The finished runs of a design, in the order in which they were told.

    Attributes:
        X: Inputs, ``(N, d)``; a DataFrame if the space has names.
        Y: Outputs, ``(N,)``, or ``(N, outputs)`` if there are several.
        is_replicate: Whether an earlier run had the same input, ``(N,)``.
        horizon: The horizon that chose the run, ``(N,)``; NaN if no criterion did.
    """

    X: Any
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
class RunLog:
    """Every change gives a new ledger, so an interruption cannot leave half of one."""

    bounds: Tensor
    X: Tensor
    Y: Tensor
    horizons: Tensor
    pending: Tensor
    pending_horizons: Tensor
    failed: Tensor
    """The inputs of the runs that failed."""
    failed_Y: Tensor | None = None
    """Those of their outputs that are known, if there are several."""
    seeds: Tensor | None = None
    """As in `all_seeds`; None in older files."""
    region: Region | None = None
    is_probing: bool = False
    """Whether inputs on the edge of where runs fail may be proposed."""

    @classmethod
    def empty(cls, bounds: Tensor, region: Region | None, outputs: int) -> RunLog:
        rows, values = bounds[:0], bounds[:0, 0]
        several = bounds.new_zeros(0, outputs) if outputs > 1 else None
        Y = values if several is None else several
        return cls(bounds, rows, Y, values, rows, values, rows, several, None, region)

    def shown(self, X: Tensor) -> Any:
        """Inputs as the user gets them."""
        return X.clone() if self.region is None else self.region.schema.to_frame(X)

    @property
    def history(self) -> History:
        return History(
            self.shown(self.X), self.Y.clone(), ~first_at_site(self.X), self.horizons.clone()
        )

    @property
    def all_outputs(self) -> Tensor:
        """Of the finished runs, then of the failed ones, ``(N + failed, outputs)``."""
        if self.failed_Y is not None:
            return torch.cat([self.Y, self.failed_Y])
        return torch.cat([self.Y, self.Y.new_full((len(self.failed),), torch.nan)])[:, None]

    @property
    def all_seeds(self) -> Tensor:
        """Those that the simulator was given, or −1, in the order of `all_outputs`."""
        return (
            torch.full((len(self.X) + len(self.failed),), -1, device=self.X.device)
            if self.seeds is None
            else self.seeds
        )

    def of_output(self, output: int) -> RunLog:
        """With that output alone, and the runs that have a value of it."""
        if self.Y.ndim == 1:
            return self
        rows = ~self.Y[:, output].isnan()
        return replace(self, X=self.X[rows], Y=self.Y[rows, output], horizons=self.horizons[rows])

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
        """Whether each of ``X`` is to be avoided."""
        if len(self.failed) == 0 or len(self.X) == 0:
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        to_failed, to_finished = (self.distances(X, runs) for runs in (self.failed, self.X))
        if self.region is None:
            return to_failed.amin(dim=-1) < to_finished.amin(dim=-1)
        # Until there are enough failures to show a pattern, each one bars its own surroundings.
        near = (2 * to_failed < to_finished.amin(dim=-1, keepdim=True)).sum(dim=-1)
        return (
            self.is_unreliable(X)
            | (near > (len(self.failed) >= _FEW_FAILURES))
            | risky(self.X, self.failed)(X, self.is_probing)
        )

    def is_unreliable(self, X: Tensor) -> Tensor:
        """Whether most runs at each of ``X`` have failed, and at least two."""
        failed, finished = (
            (self.distances(X, runs) == 0).sum(dim=-1) for runs in (self.failed, self.X)
        )
        return failed > finished.clamp_min(1)

    def with_pending(self, X: Tensor, horizon: float) -> RunLog:
        horizons = torch.cat([self.pending_horizons, X.new_full((len(X),), horizon)])
        return replace(self, pending=torch.cat([self.pending, X]), pending_horizons=horizons)

    def matches(self, X: Tensor, asked: Tensor) -> Tensor:
        """The row of ``asked`` that each of ``X`` answers, or −1."""
        told, rows, width = (part.cpu().numpy() for part in (X, asked, self.bounds.diff(dim=0)[0]))
        return torch.from_numpy(answered_rows(told, rows, width, self.region)).to(X.device)

    def answered(self, X: Tensor) -> tuple[Tensor, RunLog]:
        """The pending row that each of ``X`` answers, or −1, and the ledger without those."""
        rows = self.matches(X, self.pending)
        left = ~torch.isin(torch.arange(len(self.pending), device=X.device), rows)
        return rows, replace(
            self, pending=self.pending[left], pending_horizons=self.pending_horizons[left]
        )

    def as_known(self, X: Tensor, candidates: Tensor | None) -> Tensor:
        """``X`` as it was before any trip through float32 or loss of its last bits."""
        known = torch.cat([self.bounds, self.known, X[:0] if candidates is None else candidates])
        parts = X, known, self.bounds[1] - self.bounds[0]
        return torch.from_numpy(snapped(*(part.cpu().numpy() for part in parts))).to(X.device)

    def far_outside(self, X: Tensor) -> Tensor:
        """Marks the entries of ``X`` that are more than the box's width away from it."""
        lower, upper = self.bounds
        reach = (upper - lower).where(upper > lower, upper.abs().where(upper != 0, torch.inf))
        return (X - X.clamp(lower, upper)).abs() > reach

    def warn_of_slips(self, X: Tensor, Y: Tensor) -> None:
        """Point out runs far outside the box, and a batch that has been told before."""
        if (far := self.far_outside(X).any(dim=-1)).any():
            warn(
                f"X is far outside the bounds in {name_rows(far)}, as at {X[far][0].tolist()}. "
                "The model learns from such runs, but they are never proposed. Check their units.",
                DataWarning,
            )
        runs = torch.column_stack([torch.cat([self.X, X]), torch.cat([self.Y, Y])])
        first, groups = group_equal_rows(runs.cpu().numpy())
        is_old = torch.from_numpy(first[groups[len(self.Y) :]] < len(self.Y)).to(X.device)
        again = is_old & (self.answered(X)[0] < 0)
        # Counts tie by chance, but then some of them also differ from the earlier runs.
        is_varied = len(Y[again].unique()) > max(1, int(again.sum()) / 2)
        if is_varied and (again.all() or len(self.Y.unique()) > 0.9 * len(self.Y)):
            warn(
                f"The runs in {name_rows(again)} were not asked for, and equal earlier runs in "
                "both input and output. Tell each run once.",
                DuplicateWarning,
            )

    def cancelled(self, X: Tensor) -> RunLog:
        rows, rest = self.answered(X)
        if (rows < 0).any():
            raise ValueError("X has rows that are not pending. See design.pending.")
        return rest

    def with_outputs(self, outputs: Tensor, done: Tensor, failed: Tensor) -> RunLog:
        """With other values for `all_outputs`, and only the runs that the two masks mark."""
        X, Y = torch.cat([self.X, self.failed]), outputs.squeeze(-1)
        horizons = torch.cat([self.horizons, torch.full_like(self.failed[:, 0], torch.nan)])
        lost = None if self.failed_Y is None else Y[failed]
        finished = replace(self, X=X[done], Y=Y[done], horizons=horizons[done])
        seeds = torch.cat([self.all_seeds[done], self.all_seeds[failed]])
        return replace(finished, failed=X[failed], failed_Y=lost, seeds=seeds)

    def extends(self, earlier: RunLog) -> bool:
        """Whether the finished runs of ``earlier`` are the first of these."""
        count = len(earlier.X)
        return torch.equal(self.X[:count], earlier.X) and bool(
            self.Y[:count].isclose(earlier.Y, 0, 0, True).all()
        )

    def with_runs(
        self, X: Tensor, Y: Tensor, failed: Tensor | None = None, seeds: Tensor | None = None
    ) -> RunLog:
        """With these runs, which are pending no more. ``failed`` marks those with no result."""
        if len(X) == 0:
            return self
        rows, rest = self.answered(X)
        horizons = torch.cat([self.pending_horizons, X.new_full((1,), torch.nan)])[rows]
        failed = torch.zeros_like(rows, dtype=torch.bool) if failed is None else failed
        seeds = torch.full_like(rows, -1) if seeds is None else seeds.to(rows)
        of_done, of_failed = self.all_seeds.tensor_split([len(self.X)])
        new = replace(
            rest,
            seeds=torch.cat([of_done, seeds[~failed], of_failed, seeds[failed]]),
            X=torch.cat([self.X, X[~failed]]),
            Y=torch.cat([self.Y, Y[~failed]]),
            horizons=torch.cat([self.horizons, horizons[~failed]]),
            failed=torch.cat([self.failed, X[failed]]),
            failed_Y=None if self.failed_Y is None else torch.cat([self.failed_Y, Y[failed]]),
        )
        if len(new.X):  # what no model could take is not kept
            Replicates.from_runs(new.X, new.Y.nan_to_num().reshape(len(new.X), -1).sum(dim=-1))
        return new
