"""What a design recommends."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpytorch_het.design.multi_objective import HypervolumeCriterion
from gpytorch_het.design.outputs import OPTIMA, is_plain
from gpytorch_het.design.single_objective import recommend, recommend_anywhere
from gpytorch_het.design.state import DesignState
from gpytorch_het.prediction import Prediction
from gpytorch_het.runtime.warnings import OutlierWarning, warn


class Recommendation(NamedTuple):
    """The choice with the best posterior mean.

    Attributes:
        X: Its input, ``(1, d)``; a one-row DataFrame if the space has names.
        prediction: The `Prediction` there: ``mean``, ``variance``, ``noise`` and ``interval``.
        runs: How many runs were made there.
    """

    X: Any
    prediction: Prediction
    runs: int


def _hypervolume(state: DesignState) -> HypervolumeCriterion:
    return HypervolumeCriterion(
        state.models(), state.planner.specs, state.log, state.planner.space(state.log)
    )


@torch.no_grad()
def best(state: DesignState, maximize: bool | None, anywhere: bool) -> Recommendation:
    gp, planner, log = state.model().snapshot, state.planner, state.log
    if not is_plain(planner.specs):
        if maximize is not None:
            raise ValueError(
                "With several outputs or limits, the goals decide. Leave out maximize."
            )
        X = _hypervolume(state).compromise(anywhere)
    else:
        space, maximize = (
            planner.space(log),
            planner.goal != "minimize" if maximize is None else maximize,
        )
        if anywhere:
            X = recommend_anywhere(state.model(), log, space, maximize)
        else:
            X = recommend(gp, space, maximize, log.is_unreliable)
    data = gp.data.given
    site = (data.sites == X).all(dim=-1)
    is_unchecked = site.any() and log.horizons[(log.X == X).all(dim=-1)].isnan().all()
    if is_unchecked and _is_far(data.means[site], gp.data.used.means):
        where = X[0].tolist() if log.region is None else log.shown(X).to_dict("records")[0]
        warn(f"The runs at {where} are far from all others. Check their units.", OutlierWarning)
    return Recommendation(log.shown(X), gp.predict(X), int(data.counts[site].sum()))


def _is_far(mean: Tensor, all_means: Tensor) -> bool:
    """Replicates that agree are not wild, but they may all be in the wrong units."""
    if len(all_means) <= 8:
        return False
    lower, upper = all_means.sort().values[[1, -2]]
    return bool(0 < 3 * (upper - lower) < (mean - mean.clamp(lower, upper)).abs())


@torch.no_grad()
def pareto(state: DesignState, anywhere: bool) -> Any:
    if state.log.region is None or state.planner.goal not in OPTIMA:
        raise ValueError("A Pareto set needs named outputs to maximize or minimize. Use best().")
    frame = state.log.shown(X := _hypervolume(state).pareto(anywhere))
    for spec, model in zip(state.planner.specs, state.models(), strict=True):
        found = model.snapshot.predict(X)
        frame[spec.name], frame[f"{spec.name}_sd"] = (
            found.mean.numpy(),
            found.variance.sqrt().numpy(),
        )
    runs = (X[:, None] == state.log.X).all(dim=-1).sum(dim=-1)
    frame.insert(frame.shape[1], "runs", runs.numpy(), allow_duplicates=True)
    return frame
