"""A design's runs as the tables that go to the bench and come back."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.cells import key
from gpytorch_het.data.inputs import ArrayLike, as_tensor, name_rows
from gpytorch_het.data.labels import require_aligned
from gpytorch_het.data.schema import Column, Schema, significant
from gpytorch_het.data.table import Table, is_table
from gpytorch_het.design.aims import Aim
from gpytorch_het.design.ledger import Ledger
from gpytorch_het.runtime.callers import warn

STATUS = "status"


def read_outputs(Y: ArrayLike, aims: list[Aim], rows: int, name: str) -> Tensor:
    """``(rows, outputs)``, from a table or from numbers, with NaN for what is missing."""
    if is_table(Y):
        table = Table(Y)
        table.rows = np.arange(table.size)  # a blank row is a failed run
        values = torch.from_numpy(np.stack([table[aim.name].numbers() for aim in aims], axis=1))
    else:
        values = as_tensor(Y, name).detach().cpu()
        values = values.reshape(-1, 1) if len(aims) == 1 else torch.atleast_2d(values)
    if values.shape != (rows, len(aims)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but must have {rows} row(s) of "
            f"{[aim.name for aim in aims]}."
        )
    return values.where(values.isfinite(), torch.nan)


def with_results(ledger: Ledger, X: Tensor, Y: Tensor, aims: list[Aim]) -> Ledger:
    """A run that lacks an output with a goal has failed. ``Y`` is as from `read_outputs`."""
    Y = Y.to(X)
    failed = Y[:, [aim.goal is not None for aim in aims]].isnan().any(dim=-1)
    return ledger.with_runs(X, Y.squeeze(-1), failed)


def told(ledger: Ledger, given: Any, outputs: ArrayLike, aims: list[Aim]) -> Ledger:
    """``ledger`` with the runs of a table, less those that it has already."""
    assert ledger.region is not None
    table, schema = Table(given, "For a space with names, X"), ledger.region.schema
    if outputs is None or (isinstance(outputs, str) and len(aims) == 1):
        columns = [table[outputs or aim.name].numbers() for aim in aims]
        Y = torch.from_numpy(np.stack(columns, axis=1))
    else:
        require_aligned(X=given, Y=outputs)
        Y = read_outputs(outputs, aims, table.size, "Y")[table.rows]
    if table.has(STATUS) and STATUS not in map(key, [*schema.names, *(aim.name for aim in aims)]):
        is_pending = [key(cell) == "pending" for cell in table[STATUS].values]
        table.keep(kept := ~(np.array(is_pending, dtype=bool) & Y.isnan().all(dim=-1).numpy()))
        Y = Y[kept]
    if len(table) == 0:
        return ledger
    X = read_inputs(ledger, table)
    _warn_if_outside(ledger, X, table)
    is_new = ~_told_before(ledger, X, Y, table)
    return with_results(ledger, X[is_new], Y[is_new], aims)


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
    return ledger.as_known(X, None)


def _warn_if_outside(ledger: Ledger, X: Tensor, table: Table) -> None:
    assert ledger.region is not None
    schema, far = ledger.region.schema, ledger.far_outside(X)
    for column, slot in zip(schema.columns, schema.slots, strict=True):
        if not column.labels and far[:, slot].any():
            cells = table[column.name]
            warn(
                f"The value in {cells.where(far[:, slot.start].numpy())} is far outside its range. "
                "The model learns from such runs, but they are never proposed. Check their units."
            )


def _told_before(ledger: Ledger, X: Tensor, Y: Tensor, table: Table) -> Tensor:
    """The rows that are earlier runs again: in a sheet that has grown, or a batch told twice."""

    def keys(X: Tensor, Y: Tensor) -> list[bytes]:  # as a spreadsheet would keep them
        return [significant(row, 12).tobytes() for row in torch.cat([X, Y], dim=1).numpy() + 0.0]

    earlier = Counter(keys(torch.cat([ledger.X, ledger.failed]), ledger.all_outputs))
    count, is_old = earlier.total(), torch.zeros(len(X), dtype=torch.bool)
    for row, own in enumerate(keys(X, Y)):
        is_old[row], earlier[own] = earlier[own] > 0, earlier[own] - 1
    waiting = ledger.answered(X[~is_old])[1]
    again = is_old.clone()
    again[is_old] = waiting.answered(X[is_old])[0] < 0
    if is_old.sum() == count and (again.any() or count > 3) and count > 1:
        return is_old
    if not ledger.is_repetition(Y[:, 0], again):
        return torch.zeros_like(again)
    # Part of the batch may look like answers to replicates that are pending.
    again = is_old if is_old.all() else again
    warn(
        f"The runs in {name_rows(torch.from_numpy(table.rows[again.numpy()]))} equal earlier runs "
        "in every input and output, so they are not counted again. Tell each run once."
    )
    return again


def to_frame(ledger: Ledger, aims: list[Aim], names: list[str] | None) -> Any:
    columns = range(ledger.bounds.shape[1])
    plain = tuple(Column(names[j] if names else f"x[{j}]", "number") for j in columns)
    schema = Schema(plain, "") if ledger.region is None else ledger.region.schema
    groups = {"done": ledger.X, "failed": ledger.failed, "pending": ledger.pending}
    frame, known = schema.frame(torch.cat([*groups.values()])), ledger.all_outputs.cpu().numpy()
    for aim, values in zip(aims, known.T, strict=True):
        frame[aim.name] = np.r_[values, np.full(len(ledger.pending), np.nan)]
    statuses = [status for status, X in groups.items() for _ in X]
    frame.insert(frame.shape[1], STATUS, statuses, allow_duplicates=True)
    return frame
