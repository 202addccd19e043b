"""What a design's pending runs are expected to bring, in Y's units."""

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition.conditioning import Pending
from gpytorch_het.design.outputs import OPTIMIZATION_GOALS, is_single_objective
from gpytorch_het.design.planning.single_objective import SingleObjective, objective_for
from gpytorch_het.design.state import DesignState
from gpytorch_het.linalg.woodbury import add_diagonal, cholesky
from gpytorch_het.reporting.wording import counted, format_number

# A gain below these shares of the outputs' range and of their size is rounding error.
_ERROR_SHARE_OF_RANGE = 1e-7
_ERROR_SHARE_OF_SIZE = 1e-14


@torch.no_grad()
def gain_from_pending(state: DesignState) -> float:
    """Return the expected gain in the best mean or utility, or else the fall in error."""
    planner, context = state.planner, state.context()
    if planner.goal not in OPTIMIZATION_GOALS:
        gain = _fall_in_error(state)
    elif (search := planner.local_search(context, state.models)) is not None:
        region = planner.trust_region
        objective = SingleObjective(search.model(region), search.maximize, search.narrowed(region))
        gain = _gain_in_best_mean(objective, state.log.pending)
    else:
        gain_in = _gain_in_best_utility if state.specs[0].counts_noise else _gain_in_best_mean
        gain = gain_in(objective_for(state.models()[0], state.specs[0], context), state.log.pending)
    Y = state.log.Y
    rounding_error = (
        _ERROR_SHARE_OF_RANGE * (Y.max() - Y.min()) + _ERROR_SHARE_OF_SIZE * Y.abs().max()
    )
    return gain if gain > rounding_error else 0.0


def has_one_gain(state: DesignState) -> bool:
    """Return whether a model plans the next batch, and for one output with no limits."""
    can_plan = is_single_objective(state.specs) and not state.space.lacks_rule
    return can_plan and not state.planner.is_filling_space(state.context())


def describe_gain(state: DesignState, gain: float, count: int) -> str:
    """Return in words the ``gain`` of the pending runs and ``count`` more."""
    planner = state.planner
    runs = counted(count, "more run")
    if len(state.log.pending):
        runs += " and those pending"
    mean = "risk-adjusted mean" if state.specs[0].risk_aversion else "mean"
    effects = {
        "maximize": f"raise the best {mean}",
        "minimize": f"lower the best {mean}",
        "target": "lower the typical miss of the target",
    }
    effect = effects.get(planner.goal, "lower the typical error of the mean")
    amount = format_number(gain, digits=2) if gain else "next to nothing"
    return f"{runs} should {effect} by {amount}"


def _gain_in_best_mean(objective: SingleObjective, pending: Tensor) -> float:
    """Return how far the ``pending`` runs are expected to improve the best posterior mean."""
    if len(pending) == 0:
        return 0.0
    criterion, gp = objective.criterion, objective.criterion.refresh()
    X = torch.cat([pending, objective.best_site, objective.candidates(0, seed=0)])
    points = criterion.points_in_chunks(X)
    runs = points.take(slice(len(pending)))
    shifts = Pending(gp.base, runs, torch.ones_like(runs.noise)).whitened_covariance(points.at)
    normal = torch.from_numpy(np.random.default_rng(0).standard_normal((1000, len(pending)))).to(X)
    changes = gp.student_t_factor.sqrt() * torch.cat([0 * normal[:1], normal, -normal]) @ shifts.T

    # The present best mean and its draws go back to Y's units together.
    sign = 1 if criterion.maximize else -1
    outputs = sign * (criterion.utility(points) + changes).amax(dim=-1, keepdim=True)
    if (outcome_transform := gp.data.transforms.outcome) is not None:
        outputs, _ = outcome_transform.untransform(outputs)
    before, after = outputs[0], outputs[1:].mean()
    return sign * (after - before).item()


def _gain_in_best_utility(objective: SingleObjective, pending: Tensor) -> float:
    """Return how far the ``pending`` runs are expected to improve a utility that counts noise."""
    if len(pending) == 0:
        return 0.0
    utility, count = objective.criterion, len(pending)
    X = torch.cat([pending, objective.best_site, objective.candidates(0, seed=0)])
    moments, with_runs = utility.moments(X), utility.correlations(X)[:, :count]
    # A run sees the log noise variance with a variance of 2, as in the model.
    errors = torch.stack([moments.noise / moments.variance, 2 / moments.log_noise_variance])
    root = cholesky(add_diagonal(with_runs[..., :count], errors[:, :count]))
    loadings = torch.linalg.solve_triangular(root, with_runs, upper=False).mT
    normals = torch.from_numpy(np.random.default_rng(0).standard_normal((2, 1000, count))).to(X)
    after = utility.value(moments.updated(loadings, torch.cat([normals, -normals], dim=1)))
    return utility.unit * (after.amax(dim=-1).mean() - utility.value(moments).max()).item()


def _fall_in_error(state: DesignState) -> float:
    """Return how far the pending runs will lower the root mean squared error of the mean."""
    if len(state.log.pending) == 0:
        return 0.0
    gp, rule = state.models()[0].snapshot, state.behavior.integration.rule(state.space)
    conditioned = gp.with_pending_runs(state.log.pending)
    before = gp.predict(rule.nodes).variance @ rule.weights
    after = conditioned.predict(rule.nodes).variance @ rule.weights
    return (before.sqrt() - after.sqrt()).item()
