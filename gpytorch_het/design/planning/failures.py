"""Keeping a design's proposals away from the inputs where runs fail."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.models import HomGP
from gpytorch_het.space.search_space import SearchSpace

# With fewer failures than this, inputs near any one are avoided; from then on, only those near two.
_FEW_FAILURES = 5
# One run in this many may be a probe: a run nearer to where runs fail, to find the edge.
_PROBE_EVERY = 6
# A probe may have a risk this share of the way from the median risk to certainty.
_PROBE_EXCESS_RISK = 0.3
# Other runs may be this much riskier than nine in ten of those that finished.
_EXCESS_RISK = 0.02
# The risk is fitted to at most this many sites.
_MAX_SITES = 400
_NEWTON_STEPS = 12


def is_unreliable(space: SearchSpace, log: RunLog, X: Tensor) -> Tensor:
    """Return whether most runs at each row of ``X`` have failed, and at least two."""
    num_failed = (space.distances(X, log.failed) == 0).sum(dim=-1)
    num_finished = (space.distances(X, log.X) == 0).sum(dim=-1)
    return num_failed > num_finished.clamp_min(1)


class FailureAvoidance(ABC):
    """A rule that says which inputs a design keeps away from."""

    @abstractmethod
    def likely_to_fail(
        self, space: SearchSpace, log: RunLog, X: Tensor, is_probing: bool
    ) -> Tensor:
        """Return whether to avoid each row of ``X``. The log has finished and failed runs."""

    @abstractmethod
    def num_probes(self, log: RunLog, num_planned: int, count: int) -> int:
        """Return how many of the ``count`` runs after the first ``num_planned`` may be probes."""


class NearestRunAvoidance(FailureAvoidance):
    """The rule for a box: avoid the inputs whose nearest run has failed, and never probe."""

    def likely_to_fail(
        self, space: SearchSpace, log: RunLog, X: Tensor, is_probing: bool
    ) -> Tensor:
        return space.distances(X, log.failed).amin(dim=-1) < space.distances(X, log.X).amin(dim=-1)

    def num_probes(self, log: RunLog, num_planned: int, count: int) -> int:
        return 0


class RiskModelAvoidance(FailureAvoidance):
    """The rule for a region: avoid the inputs near failures, or with a high fitted risk."""

    def likely_to_fail(
        self, space: SearchSpace, log: RunLog, X: Tensor, is_probing: bool
    ) -> Tensor:
        # A failure is near if it is less than half as far away as the nearest finished run.
        to_finished = space.distances(X, log.X).amin(dim=-1, keepdim=True)
        num_near = (2 * space.distances(X, log.failed) < to_finished).sum(dim=-1)
        is_near_failures = num_near >= (1 if len(log.failed) < _FEW_FAILURES else 2)
        is_risky = _fitted_risk(log.X, log.failed).is_risky(X, is_probing)
        return is_unreliable(space, log, X) | is_near_failures | is_risky

    def num_probes(self, log: RunLog, num_planned: int, count: int) -> int:
        if len(log.failed) == 0:
            return 0
        return (num_planned + count) // _PROBE_EVERY - num_planned // _PROBE_EVERY


class _RiskModel:
    """The risk of failure, from a GP and a logistic regression on the share that failed at a site.

    Failures that strike anywhere, as a dropped sample does, leave the risk flat and mark nothing.

    Args:
        finished: The inputs of the finished runs, ``(N, d)``.
        failed: The inputs of the failed runs, ``(f, d)``.
    """

    def __init__(self, finished: Tensor, failed: Tensor) -> None:
        X = torch.cat([failed, finished])
        runs = Replicates.from_runs(X, torch.arange(len(X), device=X.device) < len(failed))
        runs = runs.select(slice(None, None, 1 + runs.num_sites // _MAX_SITES))

        self._gp = HomGP(runs.sites, runs.means, robust=False).fit(max_iterations=1000).snapshot
        risks = self._gp.predict(finished).mean
        median, high = risks.quantile(X.new_tensor([0.5, 0.9])).clamp(0, 1)
        self._probe_limit = median + _PROBE_EXCESS_RISK * (1 - median) + 1e-9
        self._limit = self._probe_limit.minimum(high + _EXCESS_RISK)

        # From a few failures the GP may blame the wrong input, so a linear boundary counts too.
        self._logistic = _fit_logistic(runs.sites, runs.means)
        median, high = self._logistic(finished).quantile(X.new_tensor([0.5, 0.95]))
        self._logistic_limit = high.maximum(median + _PROBE_EXCESS_RISK * (1 - median))

    def is_risky(self, X: Tensor, is_probing: bool) -> Tensor:
        """Return whether the risk at each row of ``X`` is above the limit for a run or a probe."""
        risk = self._gp.predict(X).mean
        if is_probing:
            return risk > self._probe_limit
        return (risk > self._limit) | (self._logistic(X) > self._logistic_limit)


@functools.lru_cache(maxsize=1)  # tensors hash by identity, and those of a run log never change
def _fitted_risk(finished: Tensor, failed: Tensor) -> _RiskModel:
    """Return the risk model of these runs, fitted only once."""
    return _RiskModel(finished, failed)


def _fit_logistic(sites: Tensor, shares: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the risk as a function of inputs, by logistic regression on the failed ``shares``.

    The weights of the standardised inputs have a prior sd of 2.
    """
    center = sites.mean(dim=0)
    scale = sites.std(dim=0, correction=0)
    scale = scale.where(scale > 0, torch.inf)

    def features(X: Tensor) -> Tensor:
        return torch.column_stack([torch.ones_like(X[:, 0]), (X - center) / scale])

    x = features(sites)
    weights = torch.zeros_like(x[0])
    prior_precision = torch.diag(torch.full_like(x[0], 1 / 4))
    for _ in range(_NEWTON_STEPS):
        risk = (x @ weights).sigmoid()
        gradient = (shares - risk) @ x - prior_precision @ weights
        curvature = (x.T * risk * (1 - risk)) @ x + prior_precision
        weights = weights + torch.linalg.solve(curvature, gradient)
    return lambda X: (features(X) @ weights).sigmoid()
