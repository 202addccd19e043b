"""Keeping Ax's trials away from abandoned arms, and from where trials fail."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het.design.io.match_pending import snap_to_known
from gpytorch_het.design.planning.failures import FailureClassifier
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.space.search_space import SearchSpace


class EndedTrials(NamedTuple):
    """The inputs of the trials that have ended, as Ax codes them, each ``(trials, d)``."""

    finished: Tensor
    failed: Tensor
    abandoned: Tensor


class ArmAvoidance:
    """The arms not to suggest.

    An arm is *excluded* if it was abandoned, or if most of its trials have failed, and at least
    two. It is *avoided* if it is excluded, or more likely to fail than not.

    Args:
        box: The bounds of the inputs, ``(2, d)``, which set the scale of distances.
        trials: The trials that have ended.

    Attributes:
        failures: The probability that a trial completes, and neither fails nor is abandoned.
    """

    def __init__(self, box: Tensor, trials: EndedTrials) -> None:
        self._space = SearchSpace(box)
        self._finished, failed, abandoned = (X.to(box) for X in trials)
        # Ax's transforms, such as the logarithm, may change the last digits of an arm on its way.
        self._known = RunLog.empty(box).with_pending(self._finished, horizon=0)
        self._failed, self._abandoned = self._snapped(failed), self._snapped(abandoned)
        unsuccessful = torch.cat([self._failed, self._abandoned])
        self._known = self._known.with_pending(unsuccessful, horizon=0)
        self.failures = FailureClassifier(self._space, self._finished, unsuccessful)

    def _snapped(self, X: Tensor) -> Tensor:
        return snap_to_known(self._space, self._known, X.detach())

    def is_excluded(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` is to be suggested only if no other arm is left."""
        X = self._snapped(X)
        num_finished, num_failed, num_abandoned = (
            (self._space.distances(X, trials) == 0).sum(dim=-1)
            for trials in (self._finished, self._failed, self._abandoned)
        )
        return (num_abandoned > 0) | (num_failed > num_finished.clamp_min(1))

    def severity(self, X: Tensor) -> Tensor:
        """Return 2 for each row of ``X`` that is excluded, 1 if it is only avoided, and else 0."""
        is_likely_to_fail = self.failures.log_success(X.detach()) < -math.log(2)
        return torch.where(self.is_excluded(X), 2, is_likely_to_fail.long())
