"""The record of a table of a design's runs."""

import datetime
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from gpytorch_het.data.run_table import RunTable, Status, object_array
from gpytorch_het.saving.archive import Record


def record_runs(runs: RunTable) -> Record:
    """Return the record of a table of runs. IDs and extras are None unless some run has them."""
    has_ids = len(runs) > 0 and runs.ids[0] is not None
    return {
        "X": runs.X,
        "Y": runs.Y,
        "horizons": runs.horizons,
        "reasons": runs.reasons.tolist(),
        "seeds": runs.seeds,
        "status": runs.status.tolist(),
        "lacks_objective": np.flatnonzero(runs.lacks_objective).tolist(),
        "steps": runs.steps.tolist(),
        "ids": runs.ids.tolist() if has_ids else None,
        "extras": [record_extras(extras) for extras in runs.extras] if has_ids else None,
    }


def restore_runs(record: Record) -> RunTable:
    """Return the table of runs in a record."""
    count = len(record["status"])
    return RunTable(
        X=record["X"],
        Y=record["Y"],
        horizons=record["horizons"],
        reasons=object_array(record.get("reasons", [""] * count)),
        seeds=record["seeds"],
        status=np.array(record["status"], dtype=np.int64),
        lacks_objective=np.isin(np.arange(count), record["lacks_objective"]),
        steps=np.array(record["steps"], dtype=np.int64),
        ids=object_array(record["ids"] or [None] * count),
        extras=object_array([restore_extras(each) for each in record["extras"] or [[]] * count]),
    )


def restore_earlier_runs(ledger: Record) -> RunTable:
    """Return the runs of formats 1 and 2, which kept the finished, failed and pending apart."""
    X, failed, pending = ledger["X"], ledger["failed"], ledger["pending"]
    Y = ledger["Y"] if ledger["Y"].ndim == 2 else ledger["Y"][:, None]
    blank = RunTable.pending_at(torch.cat([X, failed, pending]), Y.shape[1])
    outputs, horizons, seeds = blank.Y.clone(), blank.horizons.clone(), blank.seeds.clone()
    num_ended = len(X) + len(failed)
    outputs[: len(X)] = Y
    horizons[: len(X)], horizons[num_ended:] = ledger["horizons"], ledger["pending_horizons"]
    if ledger.get("failed_Y") is not None:
        outputs[len(X) : num_ended] = ledger["failed_Y"]
    if ledger.get("seeds") is not None:
        seeds[:num_ended] = ledger["seeds"]
    sizes = [len(X), len(failed), len(pending)]
    status = np.repeat([Status.DONE, Status.FAILED, Status.PENDING], sizes)
    return replace(blank, Y=outputs, horizons=horizons, seeds=seeds, status=status)


def record_extras(extras: dict[str, Any]) -> list[list[Any]]:
    """Return one run's extra columns as pairs of a name and a JSON value."""
    return [[name, _record_cell(value)] for name, value in extras.items()]


def restore_extras(pairs: list[list[Any]]) -> dict[str, Any]:
    """Return one run's extra columns, by name."""
    return {name: _restore_cell(value) for name, value in pairs}


def _record_cell(value: Any) -> Any:
    """Return a cell as a JSON value."""
    if isinstance(value, datetime.datetime):
        return {"time": value.isoformat()}
    return {"date": value.isoformat()} if isinstance(value, datetime.date) else value


def _restore_cell(value: Any) -> Any:
    """Return the cell that a JSON value stands for."""
    if not isinstance(value, dict):
        return value
    if "time" in value:
        return datetime.datetime.fromisoformat(value["time"])
    return datetime.date.fromisoformat(value["date"])
