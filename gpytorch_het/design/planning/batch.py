"""The planner of batches, for every goal: each run is the best candidate given those before it."""

import math
from typing import Protocol

import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_close_rows
from gpytorch_het.design.planning.context import PlanningContext

# A replicate is preferred unless a new site gains this share more. It also measures the noise and
# keeps the model small, which no criterion counts.
REPLICATE_MARGIN = 0.02
# With this margin, nothing is replicated while a new site is left.
NO_REPLICATES = -1e13
# Once an optimum is known, the gains of safe runs vanish, and any risk would seem worth taking. So
# a run that succeeds is worth at least this share of the outputs' sd.
NEGLIGIBLE_GAIN = 1e-4


class Pool(Protocol):
    """A criterion at m candidates, as `CandidatePool` is."""

    def add_run(self, row: int) -> None:
        """Count one more run at a candidate."""

    def log_gains(self) -> Tensor:
        """Return the log of what one more run at each candidate is worth, ``(m,)``."""


class Goal(Protocol):
    """What a batch is planned for.

    Attributes:
        negligible_gain: A gain for which no failure is risked, in the units of its pool's gains.
    """

    @property
    def negligible_gain(self) -> float: ...

    def candidates(self, count: int, seed: int) -> Tensor:
        """Return feasible inputs, ``(m, d)``, from which to pick ``count`` runs."""

    def pool(self, X: Tensor) -> Pool:
        """Return the goal's criterion at the candidates ``X``."""

    def is_promising(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` is predicted to improve on the sites, ``(m,)``."""


def plan_batch(
    goal: Goal, context: PlanningContext, candidates: Tensor, count: int, margin: float
) -> Tensor:
    """Return the inputs of ``count`` runs, or fewer if runs may not repeat and none is left.

    A pending or picked run is assumed to have its likeliest outcome: to fail if that is more
    likely than not, and else to come out at the posterior mean.

    Args:
        goal: The criterion.
        context: The space, the runs and where runs fail.
        candidates: The inputs to pick from, ``(m, d)``, beside those of feasible pending runs.
        count: The number of runs.
        margin: What is added to the log gain of a replicate.
    """
    log, failures = context.log, context.failures
    X, rows = torch.cat([log.pending, candidates]).unique(dim=0, return_inverse=True)
    pending_rows = rows[: len(log.pending)].tolist()
    _, groups = group_close_rows(X.cpu().numpy())  # constraints give copies up to rounding
    sites = torch.from_numpy(groups).to(X.device)
    is_allowed = context.space.holds(X) & context.is_allowed(X)
    is_replicate = log.count_runs(X) > 0
    pool, log_weights = goal.pool(X), failures.log_weights(X)
    log_floor = X.new_tensor(goal.negligible_gain * failures.has_failures).log()

    picks: list[int] = []
    while len(picks) < count and is_allowed.any():
        if pending_rows:
            row = pending_rows.pop(0)
        else:
            scores = pool.log_gains().logaddexp(log_floor) + log_weights
            scores += margin * is_replicate.double()
            row = int(scores.where(is_allowed, -math.inf).argmax())
            picks.append(row)
            is_replicate |= sites == sites[row]
            is_allowed &= (sites != sites[row]) | context.repeats
        if failures.log_success(X[row, None]) < -math.log(2):
            failures = failures.given_failure(X[row, None])
            log_weights = failures.log_weights(X)
        else:
            pool.add_run(row)
    return X[picks]
