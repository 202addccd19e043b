"""The record of a sequential design."""

import torch
from torch.nn import Module

from gpytorch_het.data.change import Change
from gpytorch_het.data.run_table import Status
from gpytorch_het.data.undo_step import PlannerProgress, TrustRegion, UndoStep
from gpytorch_het.saving.archive import Record
from gpytorch_het.saving.data_records import record_schema, restore_schema
from gpytorch_het.saving.design_parts import DesignParts, DesignSettings
from gpytorch_het.saving.model_records import record_model, restore_model
from gpytorch_het.saving.run_records import (
    record_extras,
    record_runs,
    restore_earlier_runs,
    restore_extras,
    restore_runs,
)
from gpytorch_het.space.polytope import Cardinality, Polytope
from gpytorch_het.space.region import Region
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.schema import Schema


def record_design(parts: DesignParts) -> Record:
    """Return the record of a design, with those of its models."""
    settings, space = parts.settings, parts.space
    models = [None if model is None else record_model(model) for model in parts.models]
    _, first_goal, *_ = settings.outputs[0]
    if isinstance(space, Region):
        region, column_names = _record_region(space), None
    else:
        region, column_names = None, space.schema.column_labels
    return {
        "kind": "SequentialDesign",
        "goal": first_goal,
        "aims": settings.outputs,
        "rule": settings.horizon_rule,
        "seed": settings.seed,
        "threshold": settings.threshold,
        "target_ratio": settings.target_ratio,
        "initial_sites": settings.initial_sites,
        "repeats": settings.repeats,
        "common_seeds": settings.common_seeds,
        "model_name": settings.model_name,
        "model_options": settings.model_options,
        "candidates": space.candidates,
        "allowed": space.allowed_inputs(parts.runs.X),
        "column_names": column_names,
        **_record_progress(parts.progress),
        "ledger": {"bounds": space.full_box, "region": region, "runs": record_runs(parts.runs)},
        "run_id": settings.run_id,
        "next_id": parts.next_id,
        "candidate_extras": [record_extras(extras) for extras in parts.candidate_extras],
        "steps": parts.num_steps,
        "last_change": _record_change(parts.last_change),
        "undo": [_record_undo_step(step) for step in parts.undo_steps],
        "model": models[0],
        "other_models": models[1:],
    }


def restore_design(record: Record, given: dict[str, Module]) -> DesignParts:
    """Return the parts of a design. The keys that are read with a default came after format 1."""
    ledger = record["ledger"]
    outputs = record.get("aims", [["y", record["goal"], None, None]])
    settings = DesignSettings(
        outputs=[tuple(output) for output in outputs],
        horizon_rule=record["rule"],
        seed=record["seed"],
        threshold=record["threshold"],
        target_ratio=record["target_ratio"],
        initial_sites=record["initial_sites"],
        repeats=record.get("repeats", True),
        common_seeds=record.get("common_seeds", False),
        model_name=record["model_name"],
        model_options=record["model_options"],
        run_id=record.get("run_id"),
    )
    if "runs" in ledger:
        runs, last_change = restore_runs(ledger["runs"]), _restore_change(record["last_change"])
    else:
        runs = restore_earlier_runs(ledger)
        last_change = Change(pending=(runs.status == Status.PENDING).nonzero()[0].tolist())
    saved = [record["model"], *record.get("other_models", ())]
    return DesignParts(
        settings=settings,
        space=_restore_space(record),
        candidate_extras=[restore_extras(each) for each in record.get("candidate_extras", ())],
        runs=runs,
        progress=_restore_progress(record),
        next_id=record.get("next_id", 1),
        num_steps=record.get("steps", 0),
        last_change=last_change,
        undo_steps=tuple(_restore_undo_step(step) for step in record.get("undo", ())),
        models=[None if model is None else restore_model(model, given) for model in saved],
    )


def _record_progress(progress: PlannerProgress) -> Record:
    """Return the keys that hold a planner's counters."""
    return {
        "proposals": progress.num_planned,
        "filled": progress.num_space_filling,
        "asked": progress.num_asked,
        "batch_size": progress.batch_size,
        "horizon": progress.horizon,
        "trust_region": _record_trust_region(progress.trust_region),
    }


def _restore_progress(record: Record) -> PlannerProgress:
    """Return the planner's counters in the record of a design or of an undo step."""
    return PlannerProgress(
        num_planned=record["proposals"],
        num_space_filling=record["filled"],
        num_asked=record.get("asked", 0),
        batch_size=record.get("batch_size", 1),
        horizon=record["horizon"],
        trust_region=_restore_trust_region(record.get("trust_region")),
    )


def _record_trust_region(region: TrustRegion | None) -> Record | None:
    """Return the record of a trust region, or None for none."""
    if region is None:
        return None
    return {
        "center": region.center,
        "radius": region.radius,
        "runs": region.num_runs,
        "stalls": region.stalls,
        "earlier": _record_trust_region(region.earlier),
    }


def _restore_trust_region(record: Record | None) -> TrustRegion | None:
    """Return the trust region in a record, or None for none."""
    if record is None:
        return None
    return TrustRegion(
        center=record["center"],
        radius=record["radius"],
        num_runs=record["runs"],
        stalls=record["stalls"],
        earlier=_restore_trust_region(record["earlier"]),
    )


def _record_change(change: Change) -> Record:
    """Return the record of what a step did."""
    return {
        "new": change.new,
        "known": change.known,
        "corrected": change.corrected,
        "failed": change.failed,
        "pending": change.pending,
        "cancelled": change.cancelled,
        "dropped": change.dropped,
    }


def _restore_change(record: Record) -> Change:
    """Return what a step did."""
    return Change(
        new=record["new"],
        known=record["known"],
        corrected=record["corrected"],
        failed=record["failed"],
        pending=record["pending"],
        cancelled=record["cancelled"],
        dropped=record["dropped"],
    )


def _record_undo_step(step: UndoStep) -> Record:
    """Return the record of a step that can be undone."""
    return {
        "shared": step.num_shared,
        "runs": record_runs(step.other_runs),
        "last_change": _record_change(step.last_change),
        **_record_progress(step.progress),
    }


def _restore_undo_step(record: Record) -> UndoStep:
    """Return a step that can be undone."""
    return UndoStep(
        num_shared=record["shared"],
        other_runs=restore_runs(record["runs"]),
        progress=_restore_progress(record),
        last_change=_restore_change(record["last_change"]),
    )


def _record_region(region: Region) -> Record:
    """Return the record of a region's schema and polytope."""
    polytope = region.polytope
    arrays = {
        "low": polytope.low,
        "high": polytope.high,
        "step": polytope.step,
        "is_log": polytope.is_log,
        "matrix": polytope.matrix,
        "limits": polytope.limits,
    }
    tensors = {key: torch.from_numpy(array.copy()) for key, array in arrays.items()}
    lists = {"levels": list(polytope.levels.items()), "at_most": polytope.cardinalities}
    return {"schema": record_schema(region.schema), "polytope": tensors | lists}


def _restore_space(record: Record) -> SearchSpace:
    """Return the search space in the record of a design."""
    box, candidates = record["ledger"]["bounds"], record["candidates"]
    region = record["ledger"].get("region")
    if region is None:
        return SearchSpace(box, candidates, Schema.for_array(box.shape[1], record["column_names"]))
    schema, saved = restore_schema(region["schema"]), region["polytope"]
    arrays = {key: value.cpu().numpy() for key, value in saved.items() if torch.is_tensor(value)}
    polytope = Polytope(
        low=arrays["low"],
        high=arrays["high"],
        step=arrays["step"],
        is_log=arrays["is_log"],
        matrix=arrays["matrix"],
        limits=arrays["limits"],
        levels={j: tuple(levels) for j, levels in saved.get("levels", ())},
        cardinalities=tuple(
            Cardinality(limit, tuple(columns)) for limit, columns in saved.get("at_most", ())
        ),
        conditions=tuple(column.only_if for column in schema.columns),
    )
    space, allowed = Region(schema, polytope, candidates, full_box=box), record.get("allowed")
    return space if allowed is None else space.without_rule(allowed)
