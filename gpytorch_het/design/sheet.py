"""A design's runs as the tables that go to the bench and come back."""

import copy
import re
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.reconcile import find_repeated_rows
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Mask
from gpytorch_het.runtime.warnings import DataWarning, DesignWarning, DuplicateWarning, warn
from gpytorch_het.tables.cells import key
from gpytorch_het.tables.schema import Column, Schema
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.alignment import require_aligned
from gpytorch_het.validation.arguments import ArrayLike, as_tensor, name_rows

STATUS = "status"
_STATUSES = re.compile(
    "(?P<done>done|ok|complete|finished)|(?P<failed>fail)|(?P<pending>pending|running)"
    "|(?P<cancelled>cancel)"
)


def read_outputs(
    Y: ArrayLike, log: RunLog, X: Tensor, specs: list[OutputSpec], name: str
) -> Tensor:
    """The outputs of the runs at ``X``, ``(m, outputs)``, with NaN for what is missing.

    If ``Y`` is a table that has the inputs too, they say which row is which.
    """
    assert log.region is not None
    if is_table(Y):
        table, schema = Table(Y), log.region.schema
        table.rows = np.arange(table.size)  # a blank row is a failed run
        columns = [table[spec.name].numbers(allow_infinite=True) for spec in specs]
        values = torch.from_numpy(np.stack(columns, axis=1))
        if table.size == len(X) and all(map(table.has, schema.names)):
            own = schema.read(table, allow_zero=True)
            if not own.allclose(X, rtol=1e-9, atol=0):
                if ((rows := log.matches(own, X)) < 0).any():
                    raise ValueError(
                        f"{name} has other inputs than the runs, in {name_rows(rows < 0)}. "
                        "Give the outputs alone, in the order of the runs."
                    )
                values = values[rows.argsort()]
    else:
        values = as_tensor(Y, name).detach().cpu()
        values = values.reshape(-1, 1) if len(specs) == 1 else torch.atleast_2d(values)
    if values.shape != (len(X), len(specs)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but must have {len(X)} row(s) of "
            f"{[spec.name for spec in specs]}."
        )
    return values.where(values.isfinite(), torch.nan)


def with_results(
    log: RunLog, X: Tensor, Y: Tensor, specs: list[OutputSpec], seeds: Tensor | None = None
) -> RunLog:
    """A run that lacks an output with a goal has failed. ``Y`` is as from `read_outputs`."""
    return log.with_runs(X, Y.to(X).squeeze(-1), _has_failed(Y.to(X), specs), seeds)


def told(
    log: RunLog, given: Any, outputs: ArrayLike, specs: list[OutputSpec], is_whole: bool
) -> RunLog:
    """``log`` with the runs of a table. With separate ``outputs``, every row is a new run.

    If the table ``is_whole``, earlier runs that it does not hold are dropped.
    """
    assert log.region is not None
    table, schema = Table(given, "For a space with names, X"), log.region.schema
    waiting = log.pending[:0], log.pending_horizons[:0]
    if outputs is not None and not (isinstance(outputs, str) and len(specs) == 1):
        require_aligned(X=given, Y=outputs)
        X = read_inputs(log, table)
        Y, is_new = read_outputs(outputs, log, X, specs, "Y"), np.ones(len(X), dtype=bool)
    else:
        names = [outputs or spec.name for spec in specs]
        table.require_apart([*schema.names, *names])
        Y = torch.from_numpy(np.stack([table[name].numbers() for name in names], axis=1))
        if table.has(STATUS) and STATUS not in map(key, [*schema.names, *names]):
            log, Y, waiting = _by_status(log, table, Y, specs)
        X = read_inputs(log, table)
        log, is_new = _amended(log, X, Y, table, specs, is_whole)
    _warn_if_outside(log, X, table, is_new)
    rows, rest = log.answered(X[is_new])
    if min(int((rows < 0).sum()), len(rest.pending)) >= 3:
        warn(
            f"The runs in {_rows_of(table, np.flatnonzero(is_new)[rows.numpy() < 0])} are near no "
            f"pending run, so {len(rest.pending)} stay pending. Check their units, or cancel() the "
            "runs that they were meant for.",
            DesignWarning,
        )
    log = with_results(log, X[is_new], Y[is_new], specs)
    pending, horizons = map(
        torch.cat, zip(waiting, (log.pending, log.pending_horizons), strict=True)
    )
    return replace(log, pending=pending, pending_horizons=horizons)


def _rows_of(table: Table, chosen: Any) -> str:
    return name_rows(torch.from_numpy(table.rows[chosen]))


def _by_status(
    log: RunLog, table: Table, Y: Tensor, specs: list[OutputSpec]
) -> tuple[RunLog, Tensor, tuple[Tensor, Tensor]]:
    """Leave the rows that are not run out of the table and of ``Y``, and their runs out of the
    ledger. Those that stay pending come last, with their horizons."""
    assert log.region is not None
    cells, lacks = table[STATUS], _has_failed(Y, specs).numpy()
    found = [_STATUSES.match(key(cell)) for cell in np.where(cells.empty, "done", cells.values)]
    words = np.array([each.lastgroup if each else "" for each in found], dtype=object)
    if (unknown := words == "").any():
        cells.refuse(unknown, "is no status. Write done, failed, pending or cancelled, or nothing.")
    Y[torch.from_numpy((words == "failed") & ~lacks)] = torch.nan
    is_out = lacks & ((words == "pending") | (words == "cancelled"))
    others = copy.copy(table)
    others.keep(is_out)
    rows, rest = log.answered(log.region.schema.read(others, allow_zero=True))
    rows = rows[(rows >= 0) & torch.from_numpy(words[is_out] == "pending")]
    table.keep(~is_out)
    return rest, Y[torch.from_numpy(~is_out)], (log.pending[rows], log.pending_horizons[rows])


def _amended(
    log: RunLog, X: Tensor, Y: Tensor, table: Table, specs: list[OutputSpec], is_whole: bool
) -> tuple[RunLog, Mask]:
    """``log`` with any earlier results as the table now has them, and the rows that are new."""
    (runs, is_changed), outputs = find_repeated_rows(log, X, Y, is_whole), log.all_outputs.clone()
    is_held = torch.isin(torch.arange(len(outputs)), torch.from_numpy(runs))
    before, after = outputs[runs[is_changed]], Y[torch.from_numpy(is_changed)]
    is_lost = (~before.isnan() & ~before.isclose(after, 1e-3)).any(dim=-1).numpy()
    if is_held.any() and not (is_whole or is_held.all() or is_changed[runs >= 0].all()):
        warn(
            f"The runs in {_rows_of(table, (runs >= 0) & ~is_changed)} were told before, and are "
            f"not counted again. The table lacks {name_rows(~is_held)} of to_frame(), which stay. "
            "To drop those, pass replace=True; to add all rows as new runs, tell(table, outputs).",
            DuplicateWarning,
        )
    if is_lost.any() and not is_whole:
        warn(
            f"The results in {_rows_of(table, np.flatnonzero(is_changed)[is_lost])} replace those "
            "told before. If they are new runs, keep the earlier rows in the table too.",
            DesignWarning,
        )
    outputs[runs[is_changed]] = after
    kept, failed = is_held | (not is_whole), _has_failed(outputs, specs)
    return log.with_outputs(outputs, kept & ~failed, kept & failed), runs < 0


def _has_failed(Y: Tensor, specs: list[OutputSpec]) -> Tensor:
    return Y[:, [spec.goal is not None for spec in specs]].isnan().any(dim=-1)


def read_inputs(log: RunLog, table: Table) -> Tensor:
    """Coded. A value on a log scale that was rounded to zero is taken as it was asked for."""
    assert log.region is not None
    schema = log.region.schema
    X = schema.read(table, allow_zero=True)
    if (is_zero := X.isinf()).any():
        # The runs that were told before count too, for a sheet that keeps growing.
        asked = torch.cat([log.pending, log.X, log.failed])
        rows = log.matches(X, asked)
        for column, slot in zip(schema.columns, schema.coded_slices, strict=True):
            cells, own = table[column.name], is_zero[:, slot.start].numpy()
            if (own & (rows < 0).numpy()).any():
                column.read(replace(cells, values=cells.values[own], rows=cells.rows[own]))
            if own.any():
                warn(
                    f"The zero in {cells.where(own)} is taken for the value that was asked "
                    "for, as a log scale has none. Save the sheet with more digits.",
                    DataWarning,
                )
        X = asked[rows].where(is_zero, X)
    return log.as_known(X, None) if len(X) else X


def _warn_if_outside(log: RunLog, X: Tensor, table: Table, rows: Mask) -> None:
    assert log.region is not None
    schema, far = log.region.schema, log.far_outside(X).numpy() & rows[:, None]
    for column, slot in zip(schema.columns, schema.coded_slices, strict=True):
        if not column.labels and far[:, slot].any():
            cells = table[column.name]
            warn(
                f"The value in {cells.where(far[:, slot.start])} is far outside its range. "
                "The model learns from such runs, but they are never proposed. Check their units.",
                DataWarning,
            )


def to_frame(log: RunLog, specs: list[OutputSpec], names: list[str] | None) -> Any:
    columns = range(log.bounds.shape[1])
    plain = tuple(Column(names[j] if names else f"x[{j}]", "number") for j in columns)
    schema = Schema(plain, "") if log.region is None else log.region.schema
    groups = {"done": log.X, "failed": log.failed, "pending": log.pending}
    frame, known = schema.to_frame(torch.cat([*groups.values()])), log.all_outputs.cpu().numpy()
    for spec, values in zip(specs, known.T, strict=True):
        frame[spec.name] = np.r_[values, np.full(len(log.pending), np.nan)]
    if ((seeds := log.all_seeds) >= 0).any() and "seed" not in frame:
        frame["seed"] = np.r_[seeds.cpu().numpy(), np.full(len(log.pending), -1)]
        frame["seed"] = frame["seed"].astype("Int64").where(frame["seed"] >= 0)
    statuses = [status for status, X in groups.items() for _ in X]
    frame.insert(frame.shape[1], STATUS, statuses, allow_duplicates=True)
    return frame
