"""What a design recommends."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpytorch_het.design.aims import OPTIMA, is_plain
from gpytorch_het.design.optimum import recommend, recommend_anywhere
from gpytorch_het.design.state import State
from gpytorch_het.design.tradeoff import Tradeoff
from gpytorch_het.prediction import Prediction
from gpytorch_het.runtime.callers import warn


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


def _tradeoff(state: State) -> Tradeoff:
    return Tradeoff(
        state.models(), state.policy.aims, state.ledger, state.policy.space(state.ledger)
    )


@torch.no_grad()
def best(state: State, maximize: bool | None, anywhere: bool) -> Recommendation:
    posterior, policy, ledger = state.model().snapshot, state.policy, state.ledger
    if not is_plain(policy.aims):
        if maximize is not None:
            raise ValueError(
                "With several outputs or limits, the goals decide. Leave out maximize."
            )
        X = _tradeoff(state).compromise(anywhere)
    else:
        space, maximize = (
            policy.space(ledger),
            policy.goal != "minimize" if maximize is None else maximize,
        )
        if anywhere:
            X = recommend_anywhere(state.model(), ledger, space, maximize)
        else:
            X = recommend(posterior, space, maximize, ledger.is_unreliable)
    data = posterior.data.given
    site = (data.sites == X).all(dim=-1)
    is_unchecked = site.any() and ledger.horizons[(ledger.X == X).all(dim=-1)].isnan().all()
    if is_unchecked and _is_far(data.means[site], posterior.data.used.means):
        where = X[0].tolist() if ledger.region is None else ledger.shown(X).to_dict("records")[0]
        warn(f"The runs at {where} are far from all others. Check their units.")
    return Recommendation(ledger.shown(X), posterior.predict(X), int(data.counts[site].sum()))


def _is_far(mean: Tensor, all_means: Tensor) -> bool:
    """Replicates that agree are not wild, but they may all be in the wrong units."""
    if len(all_means) <= 8:
        return False
    lower, upper = all_means.sort().values[[1, -2]]
    return bool(0 < 3 * (upper - lower) < (mean - mean.clamp(lower, upper)).abs())


@torch.no_grad()
def pareto(state: State, anywhere: bool) -> Any:
    if state.ledger.region is None or state.policy.goal not in OPTIMA:
        raise ValueError("A Pareto set needs named outputs to maximize or minimize. Use best().")
    frame = state.ledger.shown(X := _tradeoff(state).pareto(anywhere))
    for aim, model in zip(state.policy.aims, state.models(), strict=True):
        found = model.snapshot.predict(X)
        frame[aim.name], frame[f"{aim.name}_sd"] = found.mean.numpy(), found.variance.sqrt().numpy()
    runs = (X[:, None] == state.ledger.X).all(dim=-1).sum(dim=-1)
    frame.insert(frame.shape[1], "runs", runs.numpy(), allow_duplicates=True)
    return frame
