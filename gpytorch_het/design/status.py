"""Where a campaign stands, in plain words: the text of ``print(design)``."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.design import recommend
from gpytorch_het.design.expected_gain import describe_gain, gain_from_pending, has_one_gain
from gpytorch_het.design.outputs import OPTIMIZATION_GOALS, OutputSpec
from gpytorch_het.design.planning.multi_objective import HypervolumeCriterion
from gpytorch_het.design.planning.trust_region import is_local
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.design.state import DesignState
from gpytorch_het.linalg.types import Mask
from gpytorch_het.reporting.fit_quality import can_leave_out, fit_quality
from gpytorch_het.reporting.layout import Rows
from gpytorch_het.reporting.wording import counted, format_ids, format_number, join_words
from gpytorch_het.runtime.warnings import HetGPWarning, muted

# Another batch is worth it if it should bring this share of the sd of the results so far.
WORTHWHILE_SHARE = 0.01
# The size of a batch before any was asked for, and the fewest runs by which a front is judged.
_USUAL_BATCH = 10


class BatchForecast(NamedTuple):
    """What another batch should bring to one output, in its units.

    Attributes:
        size: The size of that batch.
        gain: Its `SequentialDesign.expected_gain`.
        untried: How far the mean of an input that was not run is better than the best site's.
        sd: The sd of the results so far, without outliers.
        caution: Words that say that the runs show no signal yet, or nothing.
    """

    size: int
    gain: float
    untried: float
    sd: float
    caution: str

    @property
    def share(self) -> float:
        """All that the batch should bring, as a share of the sd."""
        return (self.gain + self.untried) / self.sd if self.sd > 0 else 0.0


def describe_record(log: RunLog) -> str:
    """Return the numbers of finished runs, sites, pending runs and any failed ones."""
    failed = f", {len(log.failed)} failed" if len(log.failed) else ""
    sites = counted(int(first_at_site(log.X).sum()), "site")
    return f"{counted(len(log.Y), 'run')} on {sites}, {len(log.pending)} pending{failed}"


def describe_goals(state: DesignState) -> str:
    """Return what the design is after, as in "the highest yield, with cost at most 9"."""
    specs = state.specs
    goals = join_words(
        [_describe_goal(spec, state.planner.threshold) for spec in specs if spec.goal]
    )
    limits = [
        f"{spec.name} at {word} {limit:g}"
        for spec in specs
        for word, limit in (("least", spec.low), ("most", spec.high))
        if limit is not None
    ]
    return f"{goals}, with {join_words(limits)}" if limits else goals


def _describe_goal(spec: OutputSpec, threshold: float | None) -> str:
    """Return the goal of one output."""
    if spec.target is not None:
        return f"{spec.name} as close to {spec.target:g} as possible in every run"
    if spec.goal == "contour":
        return f"the settings at which {spec.name} crosses {threshold:g}"
    if spec.goal not in OPTIMIZATION_GOALS:
        return f"good predictions of {spec.name} at all settings"
    end, sign = ("highest", "less") if spec.goal == "maximize" else ("lowest", "plus")
    risk = f" {sign} {spec.risk_aversion:g} × its noise sd" if spec.risk_aversion else ""
    return f"the {end} {spec.name}{risk}"


def has_models(state: DesignState) -> bool:
    """Return whether every output has a value, and so a model."""
    return all(len(state.log.of_output(k).Y) for k in range(len(state.specs)))


def has_best(state: DesignState) -> bool:
    """Return whether the design seeks an optimum, and has the results to name one."""
    return state.planner.goal in OPTIMIZATION_GOALS and has_models(state)


def outlier_mask(state: DesignState) -> Mask:
    """Return which results of the finished runs the models leave out, ``(N, outputs)``."""
    has_value = ~state.log.finished_runs.Y.isnan().cpu().numpy()
    is_outlier = np.zeros_like(has_value)
    for k in np.flatnonzero(has_value.any(axis=0)).tolist():
        rows = state.model(k).training_data.screening.outliers.cpu().numpy()
        is_outlier[np.flatnonzero(has_value[:, k])[rows], k] = True
    return is_outlier


@torch.no_grad()
def status_rows(state: DesignState) -> Rows:
    """Return the goal, the phase, any best input, the open runs and the worth of more, by label."""
    rows: Rows = {"goal": describe_goals(state), "phase": _describe_phase(state)}
    with muted(HetGPWarning):  # printing does not warn
        if has_best(state):
            rows |= recommend.best(state, None, False, None).summary_rows()
            if not _meets_limits(state):
                rows["caution"] = "no recipe is known to meet the limits; this is the likeliest"
            elif sum(spec.goal is not None for spec in state.specs) > 1:
                count = counted(len(_front(state)), "recipe")
                rows["Pareto set"] = f"{count}, among which the one above is a compromise"
        rows["pending"] = _describe_runs(state.log.pending_runs.ids)
        if len(state.log.failed):
            rows["failed"] = _describe_runs(state.log.failed_runs.ids)
        if (is_outlier := outlier_mask(state).any(axis=1)).any():
            rows["left out as outliers"] = _describe_runs(state.log.finished_runs.ids[is_outlier])
        if has_one_gain(state) and not _is_used_up(state):
            return rows | _forecast_rows(state)
        return rows | {"another batch": _describe_next_batch(state)}


def _describe_runs(ids: np.ndarray) -> str:
    """Return the number of some runs, and their IDs if they have any."""
    if len(ids) == 0:
        return "none"
    count = counted(len(ids), "run")
    return count if ids[0] is None else f"{count}: {format_ids(ids.tolist())}"


def _is_used_up(state: DesignState) -> bool:
    """Return whether runs may not repeat, and every input has been run or is pending."""
    inputs = state.space.all_inputs
    return inputs is not None and not state.context().is_allowed(inputs).any()


def _describe_phase(state: DesignState) -> str:
    """Return how the next runs will be chosen."""
    if _is_used_up(state):
        return "complete: every possible recipe has been run or is pending"
    if state.planner.is_filling_space(state.context()):
        return "start: runs are spread evenly, until there are enough results to steer by"
    if is_local(state.planner.trust_region):
        return "refining: runs are chosen near the best recipe"
    return "searching: the results so far steer the choice of runs"


def _front(state: DesignState) -> Tensor:
    """Return the coded sites of the Pareto set, ``(k, d)``."""
    return HypervolumeCriterion(state.models(), state.specs, state.context()).pareto(anywhere=False)


def _meets_limits(state: DesignState) -> bool:
    """Return whether some site is probably within all limits."""
    if not any(spec.has_limits for spec in state.specs):
        return True
    criterion = HypervolumeCriterion(state.models(), state.specs, state.context())
    return bool(criterion.scores(criterion.sites, 0).isfinite().any())


def _describe_next_batch(state: DesignState) -> str:
    """Return whether another batch is worth it, where there is no one gain to go by."""
    if state.space.lacks_rule:
        return "cannot be planned without the rule allow="
    if _is_used_up(state):
        return "no: nothing is left to run"
    if state.planner.is_filling_space(state.context()):
        waits = len(state.log.pending) > 0 and not has_models(state)
        return "wait for the pending results" if waits else "yes: the start is not complete"
    return _judge_last_batch(state)


def forecast_batch(state: DesignState) -> BatchForecast:
    """Return what the pending runs and another batch should bring."""
    size = state.planner.batch_size if state.planner.num_asked else _USUAL_BATCH
    untried = 0.0
    if state.specs[0].seeks_best_mean:
        site, anywhere = (recommend.best(state, None, each, None) for each in (False, True))
        untried = abs(anywhere.mean.value - site.mean.value)
    sd = state.log.Y[torch.from_numpy(~outlier_mask(state)[:, 0])].std().item()
    gp = state.model(0).snapshot
    caution = fit_quality(gp).caution if can_leave_out(gp) else ""
    return BatchForecast(size, gain_from_pending(state.with_proposals(size)), untried, sd, caution)


def _forecast_rows(state: DesignState) -> Rows:
    """Return the figures on another batch for one output, and the verdict."""
    found = forecast_batch(state)
    rows: Rows = {"expected gain": describe_gain(state, found.gain, found.size)}
    if found.untried:
        lead = format_number(found.untried, digits=2)
        rows["not yet run"] = f"a recipe that looks better by {lead}"
    if (
        found.share <= WORTHWHILE_SHARE and found.caution
    ):  # a model that sees only noise expects no gain
        return rows | {"another batch": f"too early to tell: {found.caution}"}
    verdict = "probably worth it" if found.share > WORTHWHILE_SHARE else "probably not worth it"
    sd = format_number(found.sd, digits=2)
    return rows | {"another batch": f"{verdict}; the results so far have an sd of {sd}"}


def _judge_last_batch(state: DesignState) -> str:
    """Return the verdict for several outputs, by whether the latest runs joined the Pareto set."""
    if not _meets_limits(state):
        return "yes, unless the limits cannot be met"
    X = state.log.X
    count = min(max(state.planner.batch_size, _USUAL_BATCH), len(X))
    front = _front(state)
    earlier = state.space.nearest(X[: len(X) - count])
    num_new = int((state.space.distances(front, earlier) > 0).all(dim=-1).sum())
    verdict = "probably worth it" if num_new else "probably not worth it"
    found = f"{num_new} of the {len(front)} recipes of the Pareto set"
    if len(front) == 1:
        found = "the best recipe" if num_new else "no better recipe"
    return f"{verdict}: the last {counted(count, 'run')} found {found}"
