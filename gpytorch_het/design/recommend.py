"""What a design recommends: the best input, its runners-up, or the Pareto set."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gpytorch_het.design.io.export import add_extras
from gpytorch_het.design.io.extras import extra_names, extras_at
from gpytorch_het.design.noise_posterior import predict_with_log_noise_variance
from gpytorch_het.design.outputs import OPTIMIZATION_GOALS, is_single_objective
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.multi_objective import HypervolumeCriterion
from gpytorch_het.design.planning.single_objective import objective_for
from gpytorch_het.design.recommendation import Details, Recommendation, mean_estimate
from gpytorch_het.design.state import DesignState
from gpytorch_het.reporting.wording import format_settings
from gpytorch_het.runtime.warnings import OutlierWarning, warn

# A site's mean is suspect if it is this many ranges beyond those of the others, which takes more
# than a few sites to tell.
_FAR_RANGES = 3
_FEW_SITES = 8


@torch.no_grad()
def best(
    state: DesignState, maximize: bool | None, anywhere: bool, fixed: Mapping[str, Any] | None
) -> Recommendation:
    """Return the recommendation of `SequentialDesign.best`."""
    context = state.context(fixed)
    X, model = _best_input(state, context, maximize, anywhere)
    data, log = model.snapshot.data, context.log
    is_site = (data.given.sites == X).all(dim=-1)
    # A run that a criterion chose there would have confirmed the user's own runs.
    is_unconfirmed = is_site.any() and log.horizons[(log.X == X).all(dim=-1)].isnan().all()
    if is_unconfirmed and _is_far_from_others(data.given.means[is_site], data.used.means):
        where = state.behavior.exchange.describe_input(context.space, X)
        warn(f"The runs at {where} are far from all others. Check their units.", OutlierWarning)
    return _recommendation(state, X, model)


@torch.no_grad()
def runners_up(state: DesignState, count: int) -> list[Recommendation]:
    """Return up to ``count`` sites within the limits that come next in the first objective."""
    context = state.context()
    X, model = _best_input(state, context, None, anywhere=False)
    criterion = HypervolumeCriterion([model, *state.models()[1:]], state.specs, context)
    sites = criterion.sites[(criterion.sites != X).any(dim=-1)]
    if len(sites) == 0:
        return []
    scores, order = criterion.scores(sites, 0).sort(descending=True, stable=True)
    return [_recommendation(state, x[None], model) for x in sites[order[scores.isfinite()][:count]]]


@torch.no_grad()
def best_so_far(state: DesignState, output: int) -> Tensor:
    """Return an objective's mean at the best of the first 1, 2, ... N finished runs, ``(N,)``.

    The runs are judged by today's models and by that objective's goal. The mean is NaN until a run
    is within the limits.
    """
    models, X = state.models(), state.log.X
    criterion = HypervolumeCriterion(models, state.specs, state.context())
    scores, leaders = criterion.scores(X, output).cummax(dim=0)
    return models[output].snapshot.predict(X).mean[leaders].where(scores.isfinite(), math.nan)


@torch.no_grad()
def pareto_set(state: DesignState) -> list[Recommendation]:
    """Return the sites of `pareto`, in its order."""
    models = state.models()
    X = HypervolumeCriterion(models, state.specs, state.context()).pareto(anywhere=False)
    return [_recommendation(state, x[None], models[0]) for x in X]


def settings_at(state: DesignState, X: Tensor) -> dict[str, str]:
    """Return the text of a candidate's other columns and of each input at ``X``, ``(1, d)``."""
    schema = state.space.schema
    (extras,) = extras_at(state.space, state.candidate_extras, X)
    low, high = schema.decode(state.space.full_box)
    settings = {name: str(value) for name, value in extras.items() if value is not None}
    return settings | format_settings(schema, schema.decode(X)[0], high - low)


def _best_input(
    state: DesignState, context: PlanningContext, maximize: bool | None, anywhere: bool
) -> tuple[Tensor, Any]:
    """Return the best input, ``(1, d)``, and the first output's model that it is best under."""
    if is_single_objective(state.specs):
        return _best_of_one_output(state, context, maximize, anywhere)
    if maximize is not None:
        raise ValueError("With several outputs or limits, the goals decide. Leave out maximize.")
    X = HypervolumeCriterion(state.models(), state.specs, context).compromise(anywhere)
    return X, state.model_for_planning(0)


def _recommendation(state: DesignState, X: Tensor, model: Any) -> Recommendation:
    """Return the input ``X``, ``(1, d)``, with what the first output's ``model`` expects there."""
    schema, runs = state.space.schema, model.snapshot.data.given
    given = schema.as_given(X.clone())
    _add_candidate_extras(given, state, X)
    prediction, variance = predict_with_log_noise_variance(model, X)
    details = Details(
        X,
        settings_at(state, X),
        state.specs[0].name,
        variance.item() if runs.num_runs > 1 else math.inf,  # one run says nothing of the noise
        other_means={
            spec.name: mean_estimate(state.model_for_planning(k).snapshot.predict(X))
            for k, spec in enumerate(state.specs[1:], start=1)
        },
    )
    num_runs = int(runs.counts[(runs.sites == X).all(dim=-1)].sum())
    return Recommendation(given, prediction, num_runs).with_details(details)


def _best_of_one_output(
    state: DesignState, context: PlanningContext, maximize: bool | None, anywhere: bool
) -> tuple[Tensor, Any]:
    """Return the best input, ``(1, d)``, and the model that it is best under."""
    planner = state.planner
    search = planner.local_search(context, state.models)
    spec = state.specs[0]
    if maximize is not None:
        spec = spec._replace(goal="maximize" if maximize else "minimize", target=None)
    maximize = spec.goal != "minimize"
    if search is not None and planner.trust_region is not None and maximize == search.maximize:
        # The sites are dense here, and an input that was not run may be just over a cliff.
        X, rows = search.recommended(planner.trust_region)
        # A small region says little of the hyperparameters: one value gives too narrow an interval.
        return X, state.model_for_planning(0, rows, average=True)
    objective = objective_for(state.model_for_planning(0), spec, context)
    X = objective.best_anywhere() if anywhere else objective.best_site
    return X, objective.criterion.model


def _add_candidate_extras(frame: Any, state: DesignState, X: Tensor) -> None:
    """Append any extra columns of the candidates at ``X``, such as their names, to ``frame``."""
    extras = extras_at(state.space, state.candidate_extras, X)
    add_extras(frame, extras, extra_names(extras))


def _is_far_from_others(mean: Tensor, all_means: Tensor) -> bool:
    """Return whether a site's mean is far outside the range of all means but the two extremes.

    Replicates that agree are not screened as outliers, but they may all be in the wrong units.
    """
    if len(all_means) <= _FEW_SITES:
        return False
    lower, upper = all_means.sort().values[[1, -2]]
    return bool(0 < _FAR_RANGES * (upper - lower) < (mean - mean.clamp(lower, upper)).abs())


@torch.no_grad()
def pareto(state: DesignState, anywhere: bool, fixed: Mapping[str, Any] | None) -> Any:
    """Return the DataFrame of `SequentialDesign.pareto`."""
    context = state.context(fixed)
    schema = state.space.schema
    if not schema.is_table or state.planner.goal not in OPTIMIZATION_GOALS:
        raise ValueError("A Pareto set needs named outputs to maximize or minimize. Use best().")
    models = state.models()
    X = HypervolumeCriterion(models, state.specs, context).pareto(anywhere)
    frame = schema.to_frame(X)
    _add_candidate_extras(frame, state, X)
    for spec, model in zip(state.specs, models, strict=True):
        prediction = model.snapshot.predict(X)
        frame[spec.name] = prediction.mean.numpy()
        frame[f"{spec.name}_sd"] = prediction.variance.sqrt().numpy()
        if spec.counts_noise:
            frame[f"{spec.name}_noise_sd"] = prediction.noise.sqrt().numpy()
    runs = (X[:, None] == state.log.X).all(dim=-1).sum(dim=-1)
    frame.insert(frame.shape[1], "runs", runs.numpy(), allow_duplicates=True)
    return frame
