"""Keeping Ax's trials away from abandoned arms, and from where trials fail."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het.design.io.match_pending import snap_to_known
from gpytorch_het.design.planning.failures import RiskModelAvoidance, is_unreliable
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.space.search_space import SearchSpace


class EndedTrials(NamedTuple):
    """The inputs of the trials that have ended, as Ax codes them, each ``(trials, d)``."""

    finished: Tensor
    failed: Tensor
    abandoned: Tensor


class ArmAvoidance:
    """The rules that say which arms not to suggest.

    An arm is *excluded* if it was abandoned, or if most of its trials have failed, and at least
    two. It is *avoided* if it is excluded, near an abandoned arm, or likely to fail.

    Args:
        box: The bounds of the inputs, ``(2, d)``, which set the scale of distances.
        trials: The trials that have ended.
    """

    def __init__(self, box: Tensor, trials: EndedTrials) -> None:
        finished, failed, abandoned = (X.to(box) for X in trials)
        self._space = SearchSpace(box)
        self._rule = RiskModelAvoidance()
        # Ax's transforms, such as the logarithm, may change the last digits of an arm on its way.
        self._known = _log_of(finished, failed[:0])
        failed, self._abandoned = self._snapped(failed), self._snapped(abandoned)
        self._known = self._known.with_pending(torch.cat([failed, self._abandoned]), horizon=0)
        self._log = _log_of(finished, failed)
        self.num_unsuccessful = len(failed) + len(self._abandoned)
        if len(finished) and len(failed):
            # A failure may be chance, unless another is nearer to it than any finished trial.
            is_nearer = self._space.distances(failed, failed) < self._distance_to_finished(failed)
            is_confirmed = (is_nearer.sum(dim=-1) > 1) | self._is_unreliable(failed)
            self._log = _log_of(finished, failed[is_confirmed])

    def _snapped(self, X: Tensor) -> Tensor:
        return snap_to_known(self._space, self._known, X.detach())

    def _distance_to_finished(self, X: Tensor) -> Tensor:
        """Return the distance from each row of ``X`` to the nearest finished trial, ``(m, 1)``."""
        return self._space.distances(X, self._log.X).amin(dim=-1, keepdim=True)

    def _is_unreliable(self, X: Tensor) -> Tensor:
        return is_unreliable(self._space, self._log, X)

    def is_excluded(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` is to be suggested only if no other arm is left."""
        X = self._snapped(X)
        return (self._space.distances(X, self._abandoned) == 0).any(dim=-1) | self._is_unreliable(X)

    def severity(self, X: Tensor, num_trials: int, count: int) -> Tensor:
        """Return 2 for each row of ``X`` that is excluded, 1 if it is only avoided, and else 0.

        The rows are candidates for the ``count`` trials that follow the first ``num_trials``.
        """
        X = self._snapped(X)
        is_avoided = is_excluded = self.is_excluded(X)
        if len(self._log.X) and len(self._abandoned):
            # As for a failure, near is less than half as far as the nearest finished trial.
            is_near = 2 * self._space.distances(X, self._abandoned) < self._distance_to_finished(X)
            is_avoided = is_avoided | is_near.any(dim=-1)
        if len(self._log.X) and len(self._log.failed):
            is_probing = self._rule.num_probes(self._log, num_trials, count) == count
            is_risky = self._rule.likely_to_fail(self._space, self._log, X, is_probing)
            is_avoided = is_avoided | is_risky
        return is_avoided.long() + is_excluded


def _log_of(finished: Tensor, failed: Tensor) -> RunLog:
    """Return a log of runs at these inputs. Their outputs do not matter here, and are zero."""
    X = torch.cat([finished, failed])
    rows = torch.arange(len(X), device=X.device)
    none_pending = torch.full_like(rows, -1)
    return RunLog.empty(X).with_runs(X, X.new_zeros(len(X)), none_pending, rows >= len(finished))
