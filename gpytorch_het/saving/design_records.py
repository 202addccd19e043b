"""The record of a sequential design."""

import torch
from torch.nn import Module

from gpytorch_het.saving.archive import Record
from gpytorch_het.saving.data_records import record_schema, restore_schema
from gpytorch_het.saving.design_parts import (
    DesignParts,
    DesignProgress,
    DesignRuns,
    DesignSettings,
)
from gpytorch_het.saving.model_records import record_model, restore_model
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.space.region import Region
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.schema import Schema


def record_design(parts: DesignParts) -> Record:
    """Return the record of a design, with those of its models."""
    settings, space, runs, progress = parts.settings, parts.space, parts.runs, parts.progress
    models = [None if model is None else record_model(model) for model in parts.models]
    _, first_goal, _, _ = settings.outputs[0]
    if isinstance(space, Region):
        region, column_names = _record_region(space), None
    else:
        region, column_names = None, space.schema.column_labels
    return {
        "kind": "SequentialDesign",
        "goal": first_goal,
        "aims": settings.outputs,
        "rule": settings.horizon_rule,
        "horizon": settings.horizon,
        "seed": settings.seed,
        "threshold": settings.threshold,
        "target_ratio": settings.target_ratio,
        "initial_sites": settings.initial_sites,
        "model_name": settings.model_name,
        "model_options": settings.model_options,
        "candidates": space.candidates,
        "column_names": column_names,
        "proposals": progress.num_planned,
        "filled": progress.num_space_filling,
        "asked": progress.num_asked,
        "batch_size": progress.batch_size,
        "ledger": {
            "bounds": space.full_box,
            "region": region,
            "X": runs.X,
            "Y": runs.Y,
            "horizons": runs.horizons,
            "pending": runs.pending,
            "pending_horizons": runs.pending_horizons,
            "failed": runs.failed,
            "failed_Y": runs.failed_Y,
            "seeds": runs.seeds,
            "is_probing": False,  # format 2 has this key, but nothing reads it
        },
        "model": models[0],
        "other_models": models[1:],
    }


def restore_design(record: Record, given: dict[str, Module]) -> DesignParts:
    """Return the parts of a design. The keys that are read with a default came with format 2."""
    log = record["ledger"]
    outputs = record.get("aims", [["y", record["goal"], None, None]])
    settings = DesignSettings(
        outputs=[tuple(output) for output in outputs],
        horizon_rule=record["rule"],
        horizon=record["horizon"],
        seed=record["seed"],
        threshold=record["threshold"],
        target_ratio=record["target_ratio"],
        initial_sites=record["initial_sites"],
        model_name=record["model_name"],
        model_options=record["model_options"],
    )
    space = _restore_space(record)
    runs = DesignRuns(
        X=log["X"],
        Y=log["Y"],
        horizons=log["horizons"],
        pending=log["pending"],
        pending_horizons=log["pending_horizons"],
        failed=log["failed"],
        failed_Y=log.get("failed_Y"),
        seeds=log.get("seeds"),
    )
    progress = DesignProgress(
        num_planned=record["proposals"],
        num_space_filling=record["filled"],
        num_asked=record.get("asked", 0),
        batch_size=record.get("batch_size", 1),
    )
    saved = [record["model"], *record.get("other_models", ())]
    models = [None if model is None else restore_model(model, given) for model in saved]
    return DesignParts(settings, space, runs, progress, models)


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
    return {"schema": record_schema(region.schema), "polytope": tensors}


def _restore_space(record: Record) -> SearchSpace:
    """Return the search space in the record of a design."""
    box, candidates = record["ledger"]["bounds"], record["candidates"]
    region = record["ledger"].get("region")
    if region is None:
        return SearchSpace(box, candidates, Schema.for_array(box.shape[1], record["column_names"]))
    arrays = {key: tensor.cpu().numpy() for key, tensor in region["polytope"].items()}
    polytope = Polytope(
        low=arrays["low"],
        high=arrays["high"],
        step=arrays["step"],
        is_log=arrays["is_log"],
        matrix=arrays["matrix"],
        limits=arrays["limits"],
    )
    return Region(restore_schema(region["schema"]), polytope, candidates, full_box=box)
