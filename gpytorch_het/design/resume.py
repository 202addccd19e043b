"""Resuming a checkpoint in a design whose space or settings may have changed since."""

from collections.abc import Mapping
from dataclasses import replace

from gpytorch_het.design.planning.planner import Planner
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.state import DesignState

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
    if type(saved.space) is not type(new.space):
        raise ValueError(f"The checkpoint differs in whether the inputs have names. {_REMEDY}")

    space = new.space.resuming(saved.space)
    output_order = [list(saved_goals).index(name) for name in new_goals]
    log = replace(
        _with_output_order(saved.log, output_order),
        X=space.recoded(saved.log.X, saved.space),
        pending=space.recoded(saved.log.pending, saved.space),
        failed=space.recoded(saved.log.failed, saved.space),
    )

    output_models = new.output_models
    if (
        output_models.model_name == saved.output_models.model_name
        and output_models.model_options == saved.output_models.model_options
        and space.can_reuse_models_of(saved.space)
        and output_order == sorted(output_order)
    ):
        output_models = replace(output_models, models=saved.output_models.models)
    planner = _with_progress_of(new.planner, saved.planner)
    return replace(new, space=space, planner=planner, log=log, output_models=output_models)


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


def _with_output_order(log: RunLog, order: list[int]) -> RunLog:
    """Return ``log`` with the columns of its outputs in this ``order``."""
    if len(order) == 1:
        return log
    return replace(log, Y=log.Y[:, order], failed_Y=log.all_outputs[len(log.X) :, order])


def _with_progress_of(planner: Planner, saved: Planner) -> Planner:
    """Return ``planner`` with the ``saved`` counters, and the horizon that its rule had reached."""
    return replace(
        planner,
        horizon=saved.horizon if planner.horizon_rule == "target" else planner.horizon,
        num_planned=saved.num_planned,
        num_space_filling=saved.num_space_filling,
        num_asked=saved.num_asked,
        batch_size=saved.batch_size,
    )
