"""A design's runs as the tables that go to the bench and come back."""

import copy
import re
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.cells import key
from gpytorch_het.data.grouping import Mask
from gpytorch_het.data.inputs import ArrayLike, as_tensor, name_rows
from gpytorch_het.data.labels import require_aligned
from gpytorch_het.data.schema import Column, Schema
from gpytorch_het.data.table import Table, is_table
from gpytorch_het.design.aims import Aim
from gpytorch_het.design.ledger import Ledger
from gpytorch_het.design.retelling import find_retold
from gpytorch_het.runtime.callers import warn

STATUS = "status"
_STATUSES = re.compile(
    "(?P<done>done|ok|complete|finished)|(?P<failed>fail)|(?P<pending>pending|running)"
    "|(?P<cancelled>cancel)"
)


def read_outputs(Y: ArrayLike, ledger: Ledger, X: Tensor, aims: list[Aim], name: str) -> Tensor:
    """The outputs of the runs at ``X``, ``(m, outputs)``, with NaN for what is missing.

    If ``Y`` is a table that has the inputs too, they say which row is which.
    """
    assert ledger.region is not None
    if is_table(Y):
        table, schema = Table(Y), ledger.region.schema
        table.rows = np.arange(table.size)  # a blank row is a failed run
        columns = [table[aim.name].numbers(allow_infinite=True) for aim in aims]
        values = torch.from_numpy(np.stack(columns, axis=1))
        if table.size == len(X) and all(map(table.has, schema.names)):
            own = schema.read(table, allow_zero=True)
            if not own.allclose(X, rtol=1e-9, atol=0):
                if ((rows := ledger.matches(own, X)) < 0).any():
                    raise ValueError(
                        f"{name} has other inputs than the runs, in {name_rows(rows < 0)}. "
                        "Give the outputs alone, in the order of the runs."
                    )
                values = values[rows.argsort()]
    else:
        values = as_tensor(Y, name).detach().cpu()
        values = values.reshape(-1, 1) if len(aims) == 1 else torch.atleast_2d(values)
    if values.shape != (len(X), len(aims)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but must have {len(X)} row(s) of "
            f"{[aim.name for aim in aims]}."
        )
    return values.where(values.isfinite(), torch.nan)


def with_results(
    ledger: Ledger, X: Tensor, Y: Tensor, aims: list[Aim], seeds: Tensor | None = None
) -> Ledger:
    """A run that lacks an output with a goal has failed. ``Y`` is as from `read_outputs`."""
    return ledger.with_runs(X, Y.to(X).squeeze(-1), _has_failed(Y.to(X), aims), seeds)


def told(ledger: Ledger, given: Any, outputs: ArrayLike, aims: list[Aim], is_whole: bool) -> Ledger:
    """``ledger`` with the runs of a table. With separate ``outputs``, every row is a new run.

    If the table ``is_whole``, earlier runs that it does not hold are dropped.
    """
    assert ledger.region is not None
    table, schema = Table(given, "For a space with names, X"), ledger.region.schema
    waiting = ledger.pending[:0], ledger.pending_horizons[:0]
    if outputs is not None and not (isinstance(outputs, str) and len(aims) == 1):
        require_aligned(X=given, Y=outputs)
        X = read_inputs(ledger, table)
        Y, is_new = read_outputs(outputs, ledger, X, aims, "Y"), np.ones(len(X), dtype=bool)
    else:
        names = [outputs or aim.name for aim in aims]
        table.require_apart([*schema.names, *names])
        Y = torch.from_numpy(np.stack([table[name].numbers() for name in names], axis=1))
        if table.has(STATUS) and STATUS not in map(key, [*schema.names, *names]):
            ledger, Y, waiting = _by_status(ledger, table, Y, aims)
        X = read_inputs(ledger, table)
        ledger, is_new = _amended(ledger, X, Y, table, aims, is_whole)
    _warn_if_outside(ledger, X, table, is_new)
    rows, rest = ledger.answered(X[is_new])
    if min(int((rows < 0).sum()), len(rest.pending)) >= 3:
        warn(
            f"The runs in {_rows_of(table, np.flatnonzero(is_new)[rows.numpy() < 0])} are near no "
            f"pending run, so {len(rest.pending)} stay pending. Check their units, or cancel() the "
            "runs that they were meant for."
        )
    ledger = with_results(ledger, X[is_new], Y[is_new], aims)
    pending, horizons = map(
        torch.cat, zip(waiting, (ledger.pending, ledger.pending_horizons), strict=True)
    )
    return replace(ledger, pending=pending, pending_horizons=horizons)


def _rows_of(table: Table, chosen: Any) -> str:
    return name_rows(torch.from_numpy(table.rows[chosen]))


def _by_status(
    ledger: Ledger, table: Table, Y: Tensor, aims: list[Aim]
) -> tuple[Ledger, Tensor, tuple[Tensor, Tensor]]:
    """Leave the rows that are not run out of the table and of ``Y``, and their runs out of the
    ledger. Those that stay pending come last, with their horizons."""
    assert ledger.region is not None
    cells, lacks = table[STATUS], _has_failed(Y, aims).numpy()
    found = [_STATUSES.match(key(cell)) for cell in np.where(cells.empty, "done", cells.values)]
    words = np.array([each.lastgroup if each else "" for each in found], dtype=object)
    if (unknown := words == "").any():
        cells.refuse(unknown, "is no status. Write done, failed, pending or cancelled, or nothing.")
    Y[torch.from_numpy((words == "failed") & ~lacks)] = torch.nan
    is_out = lacks & ((words == "pending") | (words == "cancelled"))
    others = copy.copy(table)
    others.keep(is_out)
    rows, rest = ledger.answered(ledger.region.schema.read(others, allow_zero=True))
    rows = rows[(rows >= 0) & torch.from_numpy(words[is_out] == "pending")]
    table.keep(~is_out)
    return rest, Y[torch.from_numpy(~is_out)], (ledger.pending[rows], ledger.pending_horizons[rows])


def _amended(
    ledger: Ledger, X: Tensor, Y: Tensor, table: Table, aims: list[Aim], is_whole: bool
) -> tuple[Ledger, Mask]:
    """``ledger`` with any earlier results as the table now has them, and the rows that are new."""
    (runs, is_changed), outputs = find_retold(ledger, X, Y, is_whole), ledger.all_outputs.clone()
    is_held = torch.isin(torch.arange(len(outputs)), torch.from_numpy(runs))
    before, after = outputs[runs[is_changed]], Y[torch.from_numpy(is_changed)]
    is_lost = (~before.isnan() & ~before.isclose(after, 1e-3)).any(dim=-1).numpy()
    if is_held.any() and not (is_whole or is_held.all() or is_changed[runs >= 0].all()):
        warn(
            f"The runs in {_rows_of(table, (runs >= 0) & ~is_changed)} were told before, and are "
            f"not counted again. The table lacks {name_rows(~is_held)} of to_frame(), which stay. "
            "To drop those, pass replace=True; to add all rows as new runs, tell(table, outputs)."
        )
    if is_lost.any() and not is_whole:
        warn(
            f"The results in {_rows_of(table, np.flatnonzero(is_changed)[is_lost])} replace those "
            "told before. If they are new runs, keep the earlier rows in the table too."
        )
    outputs[runs[is_changed]] = after
    kept, failed = is_held | (not is_whole), _has_failed(outputs, aims)
    return ledger.with_outputs(outputs, kept & ~failed, kept & failed), runs < 0


def _has_failed(Y: Tensor, aims: list[Aim]) -> Tensor:
    return Y[:, [aim.goal is not None for aim in aims]].isnan().any(dim=-1)


def read_inputs(ledger: Ledger, table: Table) -> Tensor:
    """Coded. A value on a log scale that was rounded to zero is taken as it was asked for."""
    assert ledger.region is not None
    schema = ledger.region.schema
    X = schema.read(table, allow_zero=True)
    if (is_zero := X.isinf()).any():
        # The runs that were told before count too, for a sheet that keeps growing.
        asked = torch.cat([ledger.pending, ledger.X, ledger.failed])
        rows = ledger.matches(X, asked)
        for column, slot in zip(schema.columns, schema.slots, strict=True):
            cells, own = table[column.name], is_zero[:, slot.start].numpy()
            if (own & (rows < 0).numpy()).any():
                column.read(replace(cells, values=cells.values[own], rows=cells.rows[own]))
            if own.any():
                warn(
                    f"The zero in {cells.where(own)} is taken for the value that was asked "
                    "for, as a log scale has none. Save the sheet with more digits."
                )
        X = asked[rows].where(is_zero, X)
    return ledger.as_known(X, None) if len(X) else X


def _warn_if_outside(ledger: Ledger, X: Tensor, table: Table, rows: Mask) -> None:
    assert ledger.region is not None
    schema, far = ledger.region.schema, ledger.far_outside(X).numpy() & rows[:, None]
    for column, slot in zip(schema.columns, schema.slots, strict=True):
        if not column.labels and far[:, slot].any():
            cells = table[column.name]
            warn(
                f"The value in {cells.where(far[:, slot.start])} is far outside its range. "
                "The model learns from such runs, but they are never proposed. Check their units."
            )


def to_frame(ledger: Ledger, aims: list[Aim], names: list[str] | None) -> Any:
    columns = range(ledger.bounds.shape[1])
    plain = tuple(Column(names[j] if names else f"x[{j}]", "number") for j in columns)
    schema = Schema(plain, "") if ledger.region is None else ledger.region.schema
    groups = {"done": ledger.X, "failed": ledger.failed, "pending": ledger.pending}
    frame, known = schema.frame(torch.cat([*groups.values()])), ledger.all_outputs.cpu().numpy()
    for aim, values in zip(aims, known.T, strict=True):
        frame[aim.name] = np.r_[values, np.full(len(ledger.pending), np.nan)]
    if ((seeds := ledger.all_seeds) >= 0).any() and "seed" not in frame:
        frame["seed"] = np.r_[seeds.cpu().numpy(), np.full(len(ledger.pending), -1)]
        frame["seed"] = frame["seed"].astype("Int64").where(frame["seed"] >= 0)
    statuses = [status for status, X in groups.items() for _ in X]
    frame.insert(frame.shape[1], STATUS, statuses, allow_duplicates=True)
    return frame
