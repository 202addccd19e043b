"""The record of a design's runs: finished, pending and failed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.change import Change
from gpytorch_het.data.grouping import group_close_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.run_table import RunId, RunTable, Status
from gpytorch_het.linalg.types import Mask


class History(NamedTuple):
    """The finished runs of a design, in the order in which they were told.

    Attributes:
        X: Inputs, ``(N, d)``; a DataFrame if the space has names.
        Y: Outputs, ``(N,)``, or ``(N, outputs)`` if there are several, with NaN for no value.
        is_replicate: Whether an earlier run had the same input, ``(N,)``.
        horizon: The horizon that chose the run, ``(N,)``; NaN if no criterion did.
    """

    X: Any
    Y: Tensor
    is_replicate: Tensor
    horizon: Tensor


def first_at_site(X: Tensor) -> Tensor:
    """Return whether each row of ``X`` differs from all earlier rows, ``(m,)``."""
    is_first = torch.zeros(len(X), dtype=torch.bool, device=X.device)
    if len(X):
        first_rows, _ = group_close_rows(X.cpu().numpy())
        is_first[first_rows] = True
    return is_first


@dataclass(frozen=True, eq=False)
class RunLog:
    """The runs of a design, by their status, each group in the order in which it grew.

    Every change gives a new log, so an interruption cannot leave one half changed.

    Attributes:
        finished_runs: The N runs that have a value of some output, and have not failed.
        failed_runs: The f runs that ended with no value, or were marked as failed.
        pending_runs: The p runs that were asked for, and have no value yet.
        cancelled_runs: The runs with IDs that were given up.
    """

    finished_runs: RunTable
    failed_runs: RunTable
    pending_runs: RunTable
    cancelled_runs: RunTable

    @classmethod
    def of(cls, runs: RunTable) -> Self:
        """Return the log of these runs."""
        return cls(
            finished_runs=runs[runs.status == Status.DONE],
            failed_runs=runs[runs.has_failed],
            pending_runs=runs[runs.status == Status.PENDING],
            cancelled_runs=runs[(runs.status == Status.CANCELLED) & runs.has_id],
        )

    @classmethod
    def empty(cls, like: Tensor, num_outputs: int = 1) -> Self:
        """Return a log with no runs, for inputs with the columns and the device of ``like``."""
        return cls.of(RunTable.pending_at(like[:0], num_outputs))

    @cached_property
    def runs(self) -> RunTable:
        """All runs: those of `SequentialDesign.to_frame`, in its order, and then the cancelled."""
        return self.finished_runs.followed_by(
            self.failed_runs, self.pending_runs, self.cancelled_runs
        )

    @property
    def X(self) -> Tensor:
        """The coded inputs of the finished runs, ``(N, d)``."""
        return self.finished_runs.X

    @property
    def Y(self) -> Tensor:
        """Their outputs, ``(N,)``, or ``(N, outputs)`` with NaN where there is no value."""
        return self.finished_runs.Y.squeeze(-1)

    @property
    def horizons(self) -> Tensor:
        """The horizon that chose each finished run, or NaN if no criterion did, ``(N,)``."""
        return self.finished_runs.horizons

    @property
    def failed(self) -> Tensor:
        """The coded inputs of the failed runs, ``(f, d)``."""
        return self.failed_runs.X

    @property
    def pending(self) -> Tensor:
        """The coded inputs of the pending runs, ``(p, d)``."""
        return self.pending_runs.X

    @property
    def visited(self) -> Tensor:
        """The inputs of the finished and then the pending runs, ``(N + p, d)``."""
        return torch.cat([self.X, self.pending])

    @property
    def has_real_ties(self) -> bool:
        """Whether replicates that the design asked for came out equal, and not by chance."""
        was_proposed = ~self.horizons.isnan()
        is_tie = ~first_at_site(torch.column_stack([self.X, self.Y])) & was_proposed
        # A value that also occurs at another site, as a count does, may tie by chance.
        values, counts = self.Y[first_at_site(self.X)].unique(return_counts=True)
        tied = self.Y[is_tie & torch.isin(self.Y, values[counts == 1])].tolist()
        has_many_digits = any(value != float(f"{value:.6g}") for value in tied)
        return len(set(tied)) > 2 or has_many_digits

    def names_of(self, chosen: Mask) -> list[RunId]:
        """Return the IDs of the ``chosen`` of `runs` or, if they have none, their positions."""
        pairs = zip(self.runs.ids[chosen], np.flatnonzero(chosen).tolist(), strict=True)
        return [position if run_id is None else run_id for run_id, position in pairs]

    def change(self, **lists: list[RunId]) -> Change:
        """Return the `Change` with these ``lists`` that leaves the record as this log."""
        return Change(pending=self.names_of(self.runs.status == Status.PENDING), **lists)

    def count_runs(self, X: Tensor) -> Tensor:
        """Return the number of finished, failed and pending runs at each row of ``X``, ``(m,)``."""
        runs = torch.cat([self.visited, self.failed])
        _, sites = group_close_rows(torch.cat([runs, X]).cpu().numpy())
        counts = np.bincount(sites[: len(runs)], minlength=len(sites))
        return torch.from_numpy(counts[sites[len(runs) :]]).to(X.device)

    def extends(self, earlier: Self) -> bool:
        """Return whether the finished runs of ``earlier`` are the first of these, unchanged."""
        count = len(earlier.X)
        if not torch.equal(self.X[:count], earlier.X):
            return False
        return bool(self.Y[:count].isclose(earlier.Y, rtol=0, atol=0, equal_nan=True).all())

    def of_output(self, output: int) -> Self:
        """Return the log whose finished runs are those with a value of one output, and no other."""
        runs = self.finished_runs
        if runs.Y.shape[1] == 1:
            return self
        runs = replace(runs, Y=runs.Y[:, output, None])
        return replace(self, finished_runs=runs[~runs.Y[:, 0].isnan().cpu().numpy()])

    def with_pending(self, X: Tensor, horizon: float, reasons: str | list[str] = "") -> Self:
        """Return the log with more pending runs at ``X``, and what chose them."""
        added = RunTable.pending_at(X, self.pending_runs.Y.shape[1], horizon, reasons)
        return replace(self, pending_runs=self.pending_runs.followed_by(added))

    def with_cancelled(self, chosen: Mask) -> Self:
        """Return the log in which the ``chosen`` of `runs` have been given up."""
        status = self.runs.status.copy()
        status[chosen] = Status.CANCELLED
        return self.of(replace(self.runs, status=status))

    def with_runs(
        self,
        X: Tensor,
        Y: Tensor,
        pending_rows: Tensor,
        has_failed: Tensor | None = None,
        seeds: Tensor | None = None,
        step: int = 0,
        lacks_objective: Mask | None = None,
    ) -> Self:
        """Return the log with m more runs that have ended.

        Args:
            X: Their inputs, ``(m, d)``.
            Y: Their outputs, ``(m,)`` or ``(m, outputs)``.
            pending_rows: The row of `pending` that each run ends, or −1 if it was not asked for.
            has_failed: Whether each run failed. By default none did.
            seeds: The simulator's seed for each run. By default there was none.
            step: The design's step at which they are told.
            lacks_objective: Whether the simulator gave NaN for an objective. By default it did not.
        """
        if len(X) == 0:
            return self
        pending, rows = self.pending_runs, pending_rows.cpu().numpy()
        # A row of −1 reads the blank run at the end.
        ended = pending.followed_by(RunTable.pending_at(X[:1], pending.Y.shape[1]))[rows]
        is_done = np.ones(len(X), dtype=bool) if has_failed is None else ~has_failed.cpu().numpy()
        ended = replace(
            ended,
            X=X,
            Y=Y.reshape(len(X), -1),
            seeds=ended.seeds if seeds is None else seeds.to(ended.seeds),
            status=np.where(is_done, Status.DONE, Status.FAILED),
            lacks_objective=ended.lacks_objective if lacks_objective is None else lacks_objective,
            steps=np.full(len(X), step),
        )
        log = replace(
            self,
            finished_runs=self.finished_runs.followed_by(ended[is_done]),
            failed_runs=self.failed_runs.followed_by(ended[~is_done]),
            pending_runs=pending[~np.isin(np.arange(len(pending)), rows)],
        )
        log.require_usable()
        return log

    def require_usable(self) -> None:
        """Raise if no model could take the finished runs, so that they are not kept."""
        if len(self.X):
            Replicates.from_runs(self.X, self.finished_runs.Y.nan_to_num().sum(dim=-1))
