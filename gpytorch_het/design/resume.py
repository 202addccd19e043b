"""Resuming a checkpoint in a design whose space or settings may have changed since."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from gpytorch_het.data.run_table import RunTable
from gpytorch_het.design.io.run_ids import RunIds
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.state import LOST_RULE, DesignState
from gpytorch_het.space.region import Region
from gpytorch_het.space.rule import RestrictedRegion
from gpytorch_het.space.search_space import SearchSpace

_REMEDY = (
    "Use the earlier settings, or start another checkpoint and tell it the runs of "
    "load(path).to_frame()."
)


def resume(new: DesignState, saved: DesignState) -> DesignState:
    """Return the space and settings of ``new``, with the runs and progress of ``saved``."""
    saved_goals = {spec.name: spec.goal for spec in saved.specs}
    new_goals = {spec.name: spec.goal for spec in new.specs}
    _require_same("the inputs", saved.space.input_kinds, new.space.input_kinds)
    _require_same("the outputs and goals", saved_goals, new_goals)
    if isinstance(saved.space, Region) != isinstance(new.space, Region):
        raise ValueError(f"The checkpoint differs in whether the inputs have names. {_REMEDY}")

    space = new.space.resuming(saved.space)
    output_order = [list(saved_goals).index(name) for name in new_goals]

    def converted(runs: RunTable) -> RunTable:
        return replace(runs, X=space.recoded(runs.X, saved.space), Y=runs.Y[:, output_order])

    runs = converted(saved.log.runs)
    try:
        steps = [step._replace(other_runs=converted(step.other_runs)) for step in saved.undo_steps]
    except ValueError:  # only runs that have since been corrected do not suit the new space
        steps = []

    output_models = new.output_models
    if (
        output_models.model_name == saved.output_models.model_name
        and output_models.model_options == saved.output_models.model_options
        and space.can_reuse_models_of(saved.space)
        and output_order == sorted(output_order)
        and [spec.counts_noise for spec in new.specs] == [spec.counts_noise for spec in saved.specs]
    ):
        output_models = replace(output_models, models=saved.output_models.models)
    planner = new.planner.with_progress(saved.planner.progress)
    if not _is_same_space(space, saved.space):
        planner = replace(planner, trust_region=None)
    state = replace(
        new,
        space=space,
        planner=planner,
        log=RunLog.of(runs),
        output_models=output_models,
        num_steps=saved.num_steps,
        last_change=saved.last_change,
        undo_steps=tuple(steps),
    )
    if saved.space.lacks_rule and not isinstance(space, RestrictedRegion):
        state = _without_rule(state, saved.space)
    return _with_ids_of(state, saved.run_ids)


def _without_rule(state: DesignState, saved: SearchSpace) -> DesignState:
    """Return ``state``, kept to the inputs that the lost rule of ``saved`` is known to allow."""
    assert saved.candidates is not None
    allowed = state.space.recoded(saved.candidates, saved)
    allowed = allowed[state.space.holds(allowed)]
    if len(allowed) == 0:
        raise ValueError(LOST_RULE)
    return state.narrowed_to(state.space.without_rule(allowed))


def _is_same_space(new: SearchSpace, saved: SearchSpace) -> bool:
    """Return whether the ranges, the steps and the constraints are the same."""
    if isinstance(new, Region) and isinstance(saved, Region):
        return new.polytope.equals(saved.polytope)
    return torch.equal(new.full_box, saved.full_box)


def _with_ids_of(state: DesignState, saved: RunIds | None) -> DesignState:
    """Return ``state`` with the ``saved`` numbering or, if there was none, with numbered runs."""
    if state.run_ids is None:
        if saved is not None:
            raise ValueError(f"The checkpoint's runs have IDs. Pass run_id={saved.column!r}.")
        return state
    if saved is not None:
        return replace(state, run_ids=replace(saved, column=state.run_ids.column))
    run_ids, runs = state.run_ids.assigned(state.log.runs, in_use=())
    log = RunLog.of(runs)
    return replace(state, run_ids=run_ids, log=log, last_change=log.change(), undo_steps=())


def _require_same(
    what: str, saved: Mapping[str, str | None], new: Mapping[str, str | None]
) -> None:
    """Raise unless the same names have the same kinds or goals. A goal of None is a limit."""
    differences = []
    for name in {**saved, **new}:
        before = saved.get(name, "absent") or "a limit"
        now = new.get(name, "absent") or "a limit"
        if before != now:
            differences.append(f"{name!r} was {before}, and is now {now}")
    if differences:
        raise ValueError(f"The checkpoint differs in {what}: {'; '.join(differences)}. {_REMEDY}")
