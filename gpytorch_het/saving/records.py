"""Models and designs, taken apart into values, to and from the records that a file holds."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from gpytorch_het.data.labels import Names
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.schema import Schema
from gpytorch_het.data.training import TrainingData
from gpytorch_het.data.units import Units
from gpytorch_het.data.verdict import Verdict
from gpytorch_het.fitting.state import FitState
from gpytorch_het.saving import archive
from gpytorch_het.saving.archive import PathLike, Record
from gpytorch_het.saving.modules import record_module, restore_module

_PROGRESS = ("converged", "iterations", "held", "runs_at_restart")


@dataclass(frozen=True)
class ExactFit:
    """What an exact model holds beside its data. ``modules`` are those passed in, by argument."""

    state: FitState
    modules: dict[str, Module]
    default_transforms: list[str]
    first_values: dict[str, Tensor]
    knots: list[Tensor] | None
    warp_box: list[Tensor] | None
    calibration: Tensor | None


@dataclass(frozen=True)
class ModelParts:
    """A model's class, its keyword arguments, its data, and an `ExactFit` or a dict of arrays."""

    kind: str
    options: dict[str, Any]
    data: TrainingData
    fit: Any


@dataclass(frozen=True)
class DesignParts:
    """``models`` has one entry for each output, which is None until it has been fitted."""

    settings: dict[str, Any]
    ledger: dict[str, Any]
    models: list[ModelParts | None]


def save(path: PathLike, parts: ModelParts | list[ModelParts] | DesignParts) -> None:
    if isinstance(parts, list):
        return archive.write(
            path, {"kind": "MultiOutputGP", "models": list(map(_model_record, parts))}
        )
    if isinstance(parts, ModelParts):
        return archive.write(path, _model_record(parts))
    first, *others = (None if each is None else _model_record(each) for each in parts.models)
    record = {"kind": "SequentialDesign", "model": first, "other_models": others}
    archive.write(path, record | {"ledger": parts.ledger} | parts.settings)


def restore(
    record: Record, given: dict[str, Module]
) -> ModelParts | list[ModelParts] | DesignParts:
    """``given`` stands in for the modules whose code a file cannot hold."""
    if record["kind"] == "MultiOutputGP":
        return [_model_parts(each, given) for each in record["models"]]
    return (design_parts if record["kind"] == "SequentialDesign" else _model_parts)(record, given)


def design_parts(record: Record, given: dict[str, Module]) -> DesignParts:
    settings = {n: record[n] for n in record.keys() - {"kind", "model", "other_models", "ledger"}}
    saved = [record["model"], *record.get("other_models", ())]
    models = [None if each is None else _model_parts(each, given) for each in saved]
    return DesignParts(settings, record["ledger"], models)


def _runs_record(data: Replicates) -> Record:
    record: Record = {
        "_reports" if n == "reports" else n: part for n, part in data.tensors().items()
    }
    if data.rows.num_sites > data.num_sites:
        record["rows"] = _runs_record(data.rows)
        if (data.rows.counts == 1).all():
            del record["rows"]["counts"], record["rows"]["sum_squares"]
    return record


def _runs(record: Record, names: Names = None) -> Replicates:
    fields = {name.lstrip("_"): part for name, part in record.items() if name != "rows"}
    if "counts" not in fields:
        fields |= {"counts": torch.ones_like(fields["sites"]), "sum_squares": 0 * fields["means"]}
    rows = _runs(record["rows"]) if "rows" in record else None
    return Replicates(**fields, given_rows=rows, names=names)


def _model_record(parts: ModelParts) -> Record:
    data, fit = parts.data, parts.fit
    record: Record = {
        "kind": parts.kind,
        "options": parts.options,
        "data": _runs_record(data.given),
    }
    record |= {"column_names": data.names, "verdict": vars(data.verdict)}
    if data.schema is not None:
        record |= {"schema": data.schema.record(), "table_rows": data.table_rows}
    if not isinstance(fit, ExactFit):
        return record | fit
    # A module must give the same values at a few of its inputs once it is loaded.
    rows = slice(None, None, 1 + data.used.num_sites // 8)
    probed: Record = {
        name: (module, data.scaled.sites[rows]) for name, module in fit.modules.items()
    }
    probed["input_transform"] = data.units.inputs, data.used.sites[rows]
    probed["outcome_transform"] = data.units.outcome, None
    progress = {name: getattr(fit.state, name) for name in _PROGRESS}
    optional: Record = {
        "knots": fit.knots,
        "warp_box": fit.warp_box,
        "calibration": fit.calibration,
    }
    optional["transformed_data"] = _runs_record(data.straight) if data.units.nonlinear else None
    return record | {
        "modules": {n: record_module(*pair) for n, pair in probed.items() if pair[0] is not None},
        "raw_values": {name: torch.from_numpy(value) for name, value in fit.state.values.items()},
        "fixed": sorted(fit.state.fixed),
        "default_transforms": fit.default_transforms,
        "first_values": fit.first_values,
        "progress": progress | {"started": sorted(fit.state.started)},
        **{name: value for name, value in optional.items() if value is not None},
    }


def _model_parts(record: Record, given: dict[str, Module]) -> ModelParts:
    if unused := set(given) - set(record.get("modules", ())):
        raise ValueError(f"The saved model has no {', '.join(unused)} to replace. Leave it out.")
    runs = straight = _runs(record["data"], record["column_names"])
    if "transformed_data" in record:
        straight = _runs(record["transformed_data"])
    # Format 1 has no verdict, so all its runs are used, and no option robust.
    verdict, options = Verdict(**record.get("verdict", {})), {"robust": True} | record["options"]
    schema = Schema.from_record(record["schema"]) if "schema" in record else None
    data = TrainingData(runs, straight, Units(), verdict, schema, record.get("table_rows"))
    if "modules" not in record:
        return ModelParts(record["kind"], options, data, record)
    given = copy.deepcopy(given)  # together, so that a linked kernel keeps its source
    modules = {
        n: restore_module(n, part, given.get(n), runs.sites)
        for n, part in record["modules"].items()
    }
    transforms = (modules.pop(f"{name}_transform", None) for name in ("input", "outcome"))
    units, progress = (
        Units(*(None if each is None else each.eval() for each in transforms)),
        record["progress"],
    )
    values = {name: value.cpu().numpy().reshape(-1) for name, value in record["raw_values"].items()}
    names = frozenset(record["fixed"]), frozenset(progress["started"])
    state = FitState(values, *names, *(progress[name] for name in _PROGRESS))
    optional = (record.get(name) for name in ("knots", "warp_box", "calibration"))
    fit = ExactFit(state, modules, record["default_transforms"], record["first_values"], *optional)
    return ModelParts(record["kind"], options, replace(data, units=units), fit)
