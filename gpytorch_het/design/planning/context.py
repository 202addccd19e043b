"""What every step of planning consults: the space, the runs so far, and where runs fail."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.design.io.match_pending import MATCH_TOLERANCE
from gpytorch_het.design.planning.failures import FailureClassifier
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.space.search_space import SearchSpace


@dataclass(frozen=True, eq=False)
class PlanningContext:
    """The situation in which runs are proposed or an input is recommended.

    Attributes:
        space: Where to search, within any fixed inputs and any trust region.
        log: The runs so far. Those that have been planned are pending.
        failures: The probability that a run succeeds.
        barred: The inputs that count as run beside those in the log, or None if runs may repeat.
        is_local: Whether the space is a trust region.
    """

    space: SearchSpace
    log: RunLog
    failures: FailureClassifier
    barred: Tensor | None = None
    is_local: bool = False

    @classmethod
    def of(cls, space: SearchSpace, log: RunLog, repeats: bool) -> Self:
        """Return the context in which a run that lacks an objective counts as failed."""
        lacks_objective = torch.from_numpy(log.finished_runs.lacks_objective)
        failed = torch.cat([log.failed, log.X[lacks_objective]])
        failures = FailureClassifier(space, log.X[~lacks_objective], failed)
        return cls(space, log, failures, None if repeats else _before_rounding(space, log))

    @property
    def repeats(self) -> bool:
        """Whether an input may be run more than once."""
        return self.barred is None

    def with_pending(self, X: Tensor, horizon: float, reasons: str | list[str]) -> Self:
        """Return the context with more pending runs at ``X``, and what chose them."""
        return replace(self, log=self.log.with_pending(X, horizon, reasons))

    def sites(self, gp: FrozenGP) -> Tensor:
        """Return the distinct feasible and reliable inputs that stand for a model's sites."""
        sites = self.space.choices(gp.shortlist(self.space.box)).unique(dim=0)
        return self.failures.reliable_rows(sites)

    def is_allowed(self, X: Tensor) -> Tensor:
        """Return whether the rule on repeats allows a run at each row of ``X``, ``(m,)``."""
        if self.barred is None:
            return torch.ones_like(X[:, 0], dtype=torch.bool)
        return self.log.with_pending(self.barred, horizon=0).count_runs(X) == 0

    def log_weights(self, X: Tensor) -> Tensor:
        """Return the log weight, ``(m,)``, for the risk of failure; −∞ where no run is allowed."""
        return self.failures.log_weights(X).where(self.is_allowed(X), -torch.inf)


def _before_rounding(space: SearchSpace, log: RunLog) -> Tensor:
    """Return the inputs of a finite space that ended runs were proposed at, or nearly match."""
    runs = log.runs[log.runs.has_ended]
    if space.all_inputs is None or len(runs.X) == 0:
        return runs.X[:0]
    nearest = space.nearest(runs.X)
    gaps = (space.in_widths(nearest) - space.in_widths(runs.X)).abs().amax(dim=-1)
    return nearest[np.flatnonzero((runs.reasons != "") | (gaps <= MATCH_TOLERANCE).cpu().numpy())]
