"""The record of a design's runs: finished, pending and failed."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_close_rows
from gpytorch_het.data.replicates import Replicates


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
    """Return whether each row of ``X`` differs from all earlier rows, ``(m,)``."""
    is_first = torch.zeros(len(X), dtype=torch.bool, device=X.device)
    if len(X):
        first_rows, _ = group_close_rows(X.cpu().numpy())
        is_first[first_rows] = True
    return is_first


@dataclass(frozen=True, eq=False)
class RunLog:
    """The runs of a design, with coded inputs.

    Every change gives a new log, so an interruption cannot leave one half changed.

    Attributes:
        X: The inputs of the finished runs, ``(N, d)``.
        Y: Their outputs, ``(N,)``, or ``(N, outputs)`` with NaN for a value that is missing.
        horizons: The horizon that chose each finished run, or NaN if no criterion did, ``(N,)``.
        pending: The inputs of the runs that were asked for and have no result yet, ``(p, d)``.
        pending_horizons: The horizon that chose each pending run, or NaN, ``(p,)``.
        failed: The inputs of the runs that failed, ``(f, d)``.
        failed_Y: What is known of their outputs, ``(f, outputs)``; None if there is one output.
        seeds: The values of `all_seeds`, or None if none was ever recorded.
    """

    X: Tensor
    Y: Tensor
    horizons: Tensor
    pending: Tensor
    pending_horizons: Tensor
    failed: Tensor
    failed_Y: Tensor | None = None
    seeds: Tensor | None = None

    @classmethod
    def empty(cls, like: Tensor, num_outputs: int = 1) -> Self:
        """Return a log with no runs, for inputs with the columns and the device of ``like``."""
        no_inputs, no_values = like[:0], like[:0, 0]
        no_outputs = like.new_zeros(0, num_outputs)
        return cls(
            X=no_inputs,
            Y=no_outputs if num_outputs > 1 else no_values,
            horizons=no_values,
            pending=no_inputs,
            pending_horizons=no_values,
            failed=no_inputs,
            failed_Y=no_outputs if num_outputs > 1 else None,
        )

    @property
    def visited(self) -> Tensor:
        """The inputs of the finished and then the pending runs, ``(N + p, d)``."""
        return torch.cat([self.X, self.pending])

    @property
    def all_outputs(self) -> Tensor:
        """The outputs of the finished and then the failed runs, ``(N + f, outputs)``."""
        if self.failed_Y is not None:
            return torch.cat([self.Y, self.failed_Y])
        return torch.cat([self.Y, self.Y.new_full((len(self.failed),), torch.nan)])[:, None]

    @property
    def all_seeds(self) -> Tensor:
        """The simulator's seed, or −1, for each finished and then each failed run, ``(N + f,)``."""
        if self.seeds is not None:
            return self.seeds
        return torch.full((len(self.X) + len(self.failed),), -1, device=self.X.device)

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

    def is_unvisited(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` differs from `visited` and from the rows before it."""
        visited = self.visited
        return first_at_site(torch.cat([visited, X]))[len(visited) :]

    def extends(self, earlier: Self) -> bool:
        """Return whether the finished runs of ``earlier`` are the first of these, unchanged."""
        count = len(earlier.X)
        if not torch.equal(self.X[:count], earlier.X):
            return False
        return bool(self.Y[:count].isclose(earlier.Y, rtol=0, atol=0, equal_nan=True).all())

    def of_output(self, output: int) -> Self:
        """Return the log whose finished runs are those with a value of one output, and no other."""
        if self.Y.ndim == 1:
            return self
        rows = ~self.Y[:, output].isnan()
        return replace(self, X=self.X[rows], Y=self.Y[rows, output], horizons=self.horizons[rows])

    def with_pending(self, X: Tensor, horizon: float) -> Self:
        """Return the log with more pending runs at ``X``, which this ``horizon`` chose."""
        horizons = torch.cat([self.pending_horizons, X.new_full((len(X),), horizon)])
        return replace(self, pending=torch.cat([self.pending, X]), pending_horizons=horizons)

    def without_pending(self, rows: Tensor) -> Self:
        """Return the log without these ``rows`` of `pending`. A row of −1 is ignored."""
        stays = ~torch.isin(torch.arange(len(self.pending), device=rows.device), rows)
        return replace(
            self, pending=self.pending[stays], pending_horizons=self.pending_horizons[stays]
        )

    def with_runs(
        self,
        X: Tensor,
        Y: Tensor,
        pending_rows: Tensor,
        has_failed: Tensor | None = None,
        seeds: Tensor | None = None,
    ) -> Self:
        """Return the log with m more runs that have ended.

        Args:
            X: Their inputs, ``(m, d)``.
            Y: Their outputs, ``(m,)`` or ``(m, outputs)``.
            pending_rows: The row of `pending` that each run ends, or −1 if it was not asked for.
            has_failed: Whether each run failed. By default none did.
            seeds: The simulator's seed for each run. By default there was none.
        """
        if len(X) == 0:
            return self
        if has_failed is None:
            has_failed = torch.zeros_like(pending_rows, dtype=torch.bool)
        is_done = ~has_failed
        seeds = torch.full_like(pending_rows, -1) if seeds is None else seeds.to(pending_rows)
        done_seeds, failed_seeds = self.all_seeds.tensor_split([len(self.X)])
        # A row of −1 reads the NaN at the end.
        horizons = torch.cat([self.pending_horizons, X.new_full((1,), torch.nan)])[pending_rows]
        log = replace(
            self.without_pending(pending_rows),
            X=torch.cat([self.X, X[is_done]]),
            Y=torch.cat([self.Y, Y[is_done]]),
            horizons=torch.cat([self.horizons, horizons[is_done]]),
            failed=torch.cat([self.failed, X[has_failed]]),
            failed_Y=None if self.failed_Y is None else torch.cat([self.failed_Y, Y[has_failed]]),
            seeds=torch.cat([done_seeds, seeds[is_done], failed_seeds, seeds[has_failed]]),
        )
        if len(log.X):  # this raises for runs that no model could take, before they are kept
            Replicates.from_runs(log.X, log.Y.nan_to_num().reshape(len(log.X), -1).sum(dim=-1))
        return log

    def with_outputs(self, outputs: Tensor, is_done: Tensor, has_failed: Tensor) -> Self:
        """Return the log with other values for `all_outputs`.

        The masks, ``(N + f,)``, say which runs are now finished and which have failed. A run that
        neither marks is dropped.
        """
        X = torch.cat([self.X, self.failed])
        Y = outputs.squeeze(-1)
        horizons = torch.cat([self.horizons, torch.full_like(self.failed[:, 0], torch.nan)])
        return replace(
            self,
            X=X[is_done],
            Y=Y[is_done],
            horizons=horizons[is_done],
            failed=X[has_failed],
            failed_Y=None if self.failed_Y is None else Y[has_failed],
            seeds=torch.cat([self.all_seeds[is_done], self.all_seeds[has_failed]]),
        )
