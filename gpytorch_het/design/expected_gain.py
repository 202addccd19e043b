"""What a design's pending runs are expected to bring, in Y's units."""

import numpy as np
import torch

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.batch import CandidatePool
from gpytorch_het.design.outputs import OPTIMIZATION_GOALS
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.single_objective import safe_candidates
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.models.base import ReplicatedGP

# A gain below these shares of the outputs' range and of their size is rounding error.
_ERROR_SHARE_OF_RANGE = 1e-7
_ERROR_SHARE_OF_SIZE = 1e-14


@torch.no_grad()
def gain_from_pending(model: ReplicatedGP, context: PlanningContext, goal: str) -> float:
    """Return the expected gain in the best mean or, for the other goals, the fall in error."""
    if goal in OPTIMIZATION_GOALS:
        gain = _gain_in_best_mean(LogNoisyEI(model, goal == "maximize"), context)
    else:
        gain = _fall_in_error(model.snapshot, context)
    Y = context.log.Y
    rounding_error = (
        _ERROR_SHARE_OF_RANGE * (Y.max() - Y.min()) + _ERROR_SHARE_OF_SIZE * Y.abs().max()
    )
    return gain if gain > rounding_error else 0.0


def _gain_in_best_mean(criterion: LogNoisyEI, context: PlanningContext) -> float:
    """Return how far the pending runs are expected to improve the best posterior mean."""
    pending = context.log.pending
    X = torch.cat([pending, safe_candidates(criterion, context, seed=0)])
    pool = CandidatePool(criterion, X)
    draws = pool.draw_best_means(list(range(len(pending))), seed=0)

    # The present best mean and its draws go back to Y's units together.
    sign = 1 if criterion.maximize else -1
    outputs = sign * torch.from_numpy(np.r_[pool.mean.max(), draws]).to(X)[:, None]
    outcome_transform = criterion.refresh().data.transforms.outcome
    if outcome_transform is not None:
        outputs, _ = outcome_transform.untransform(outputs)
    before, after = outputs[0], outputs[1:].mean()
    return sign * (after - before).item()


def _fall_in_error(gp: FrozenGP, context: PlanningContext) -> float:
    """Return how far the pending runs will lower the root mean squared error of the mean."""
    rule = context.behavior.integration.rule(context.space)
    conditioned = gp.with_pending_runs(context.log.pending)
    before = gp.predict(rule.nodes).variance @ rule.weights
    after = conditioned.predict(rule.nodes).variance @ rule.weights
    return (before.sqrt() - after.sqrt()).item()
