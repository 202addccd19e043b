"""What every step of planning consults: the space, the runs so far, and where runs fail."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gpytorch_het.acquisition.batch import AVOIDED, INFEASIBLE, NEW, VISITED
from gpytorch_het.design.planning.failures import is_unreliable
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.space_behavior import SpaceBehavior
from gpytorch_het.linalg.types import Array
from gpytorch_het.space.search_space import SearchSpace


class ClassifiedCandidates(NamedTuple):
    """The candidates for a batch, in the form that `CandidatePool.plan` takes.

    Attributes:
        X: The distinct candidates, ``(m, d)``, including the inputs of the pending runs.
        pending: The row of ``X`` of each pending run.
        status: `INFEASIBLE`, `AVOIDED`, `VISITED` or `NEW`, for each row.
    """

    X: Tensor
    pending: list[int]
    status: Array


@dataclass(frozen=True, eq=False)
class PlanningContext:
    """The situation in which runs are proposed or an input is recommended.

    Attributes:
        space: Where to search, with any inputs that are fixed for this call.
        log: The runs so far. Those that have been planned are pending.
        behavior: The behaviour that depends on the kind of space.
        is_probing: Whether inputs on the edge of where runs fail may be proposed.
    """

    space: SearchSpace
    log: RunLog
    behavior: SpaceBehavior
    is_probing: bool = False

    def with_pending(self, X: Tensor, horizon: float = 0) -> Self:
        """Return the context with more pending runs at ``X``, which this ``horizon`` chose."""
        return replace(self, log=self.log.with_pending(X, horizon))

    def likely_to_fail(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` is to be avoided, ``(m,)``."""
        log = self.log.for_avoidance
        if len(log.failed) == 0 or len(log.X) == 0:
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        return self.behavior.avoidance.likely_to_fail(self.space, log, X, self.is_probing)

    def safe_rows(self, X: Tensor) -> Tensor:
        """Return the rows of ``X`` that are not likely to fail, or all of them if none is safe."""
        is_avoided = self.likely_to_fail(X)
        return X if is_avoided.all() else X[~is_avoided]

    def reliable_rows(self, X: Tensor) -> Tensor:
        """Return the rows of ``X`` whose own runs do not mostly fail, or all if none is left."""
        is_avoided = is_unreliable(self.space, self.log.for_avoidance, X)
        return X if is_avoided.all() else X[~is_avoided]

    def safe_sample(self, count: int, seed: int) -> Tensor:
        """Return the `safe_rows` of the space's candidates, or of a sample of ``count`` inputs."""
        return self.safe_rows(self.space.candidates_or_sample(count, seed))

    def distance_to_runs(self, X: Tensor) -> Tensor:
        """Return the distance from each row of ``X`` to the nearest finished or pending run."""
        return self.space.distances(X, self.log.visited).amin(dim=-1)

    def classify(self, X: Tensor) -> ClassifiedCandidates:
        """Return the distinct inputs among ``X`` and the pending runs, with the status of each."""
        pending = self.log.pending
        X, rows = torch.cat([pending, X]).unique(dim=0, return_inverse=True)
        status = torch.where(self.distance_to_runs(X) == 0, VISITED, NEW)
        status[self.likely_to_fail(X)] = AVOIDED
        status[~self.space.holds(X)] = INFEASIBLE
        return ClassifiedCandidates(X, rows[: len(pending)].tolist(), status.cpu().numpy())
