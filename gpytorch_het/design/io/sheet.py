"""Reading the tables of results that a design with named inputs is told.

A *sheet* is one table with both inputs and outputs. It may hold runs that were told before, which
``already_told.py`` recognises, and a status column such as `SequentialDesign.to_frame` writes.
"""

import copy
import re
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.design.io.already_told import find_earlier_runs
from gpytorch_het.design.io.export import STATUS_COLUMN
from gpytorch_het.design.io.match_pending import match_rows, record_results, snap_to_known
from gpytorch_het.design.outputs import OutputSpec, has_failed
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Index, Mask
from gpytorch_het.runtime.warnings import DataWarning, DesignWarning, DuplicateWarning, warn
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.parsing import canonical_name
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.arguments import ArrayLike, as_tensor, name_rows

_STATUS_WORDS = re.compile(
    "(?P<done>done|ok|complete|finished)|(?P<failed>fail)|(?P<pending>pending|running)"
    "|(?P<cancelled>cancel)"
)
# A warning is given if this many runs match no pending run, while as many stay pending.
_MANY_UNMATCHED = 3


def record_sheet(
    space: SearchSpace,
    log: RunLog,
    specs: list[OutputSpec],
    table: Table,
    output_names: list[str],
    is_complete: bool,
) -> RunLog:
    """Return ``log`` with the new runs of a sheet, and with its corrections of earlier ones.

    If the sheet ``is_complete``, the finished and failed runs that it lacks are dropped.
    """
    names = [*space.schema.names, *output_names]
    table.require_distinct_columns(names)
    Y = torch.from_numpy(np.stack([table[name].numbers() for name in output_names], axis=1))

    # Runs that the sheet marks as pending are set aside, so that no result is matched to them.
    set_aside, set_aside_horizons = log.pending[:0], log.pending_horizons[:0]
    if table.has(STATUS_COLUMN) and STATUS_COLUMN not in map(canonical_name, names):
        Y, not_run, still_pending = _apply_statuses(space, log, specs, table, Y)
        set_aside = log.pending[still_pending]
        set_aside_horizons = log.pending_horizons[still_pending]
        log = log.without_pending(not_run)

    X = read_inputs(space, log, table)
    log, is_new = _correct_earlier_runs(space, log, specs, table, X, Y, is_complete)
    log = _record_new_rows(space, log, specs, table, X, Y, is_new)
    return replace(
        log,
        pending=torch.cat([set_aside, log.pending]),
        pending_horizons=torch.cat([set_aside_horizons, log.pending_horizons]),
    )


def record_separate_outputs(
    space: SearchSpace, log: RunLog, specs: list[OutputSpec], table: Table, outputs: ArrayLike
) -> RunLog:
    """Return ``log`` with a new run for every row of a table of inputs, with these ``outputs``."""
    X = read_inputs(space, log, table)
    Y = read_outputs(space, specs, X, outputs, "Y")
    return _record_new_rows(space, log, specs, table, X, Y, is_new=np.ones(len(X), dtype=bool))


def read_inputs(space: SearchSpace, log: RunLog, table: Table) -> Tensor:
    """Return the coded inputs of a table's rows, ``(m, d)``."""
    X = space.schema.read(table, allow_zero=True)
    if X.isinf().any():
        X = _restore_zeros(space, log, table, X)
    return snap_to_known(space, log, X) if len(X) else X


def _restore_zeros(space: SearchSpace, log: RunLog, table: Table, X: Tensor) -> Tensor:
    """Return ``X`` with the value that was asked for, wherever a log scale was rounded to zero."""
    is_zero = X.isinf()
    # The runs that were told before count too, for a sheet that keeps growing.
    asked = torch.cat([log.pending, log.X, log.failed])
    rows = match_rows(space, X, asked)
    for column, coded in zip(space.schema.columns, space.schema.coded_slices, strict=True):
        cells = table[column.name]
        zeros = is_zero[:, coded.start].numpy()
        if (zeros & (rows < 0).numpy()).any():  # reading the zeros strictly raises the usual error
            column.read(replace(cells, values=cells.values[zeros], rows=cells.rows[zeros]))
        if zeros.any():
            warn(
                f"The zero in {cells.where(zeros)} is taken for the value that was asked "
                "for, as a log scale has none. Save the sheet with more digits.",
                DataWarning,
            )
    return asked[rows].where(is_zero, X)


def read_outputs(
    space: SearchSpace, specs: list[OutputSpec], X: Tensor, given: ArrayLike, name: str
) -> Tensor:
    """Return the outputs of the runs at ``X``, ``(m, outputs)``, with NaN for what is missing.

    If the argument ``given`` is a table that has the inputs too, they say which row is which.
    """
    if is_table(given):
        table = Table(given)
        table.rows = np.arange(table.size)  # a blank row is a failed run
        columns = [table[spec.name].numbers(allow_infinite=True) for spec in specs]
        Y = torch.from_numpy(np.stack(columns, axis=1))
        if table.size == len(X) and all(map(table.has, space.schema.names)):
            Y = _in_order_of_runs(space, X, table, Y, name)
    else:
        Y = as_tensor(given, name).detach().cpu()
        Y = Y.reshape(-1, 1) if len(specs) == 1 else torch.atleast_2d(Y)
    if Y.shape != (len(X), len(specs)):
        raise ValueError(
            f"{name} has shape {tuple(Y.shape)}, but must have {len(X)} row(s) of "
            f"{[spec.name for spec in specs]}."
        )
    return Y.where(Y.isfinite(), torch.nan)


def _in_order_of_runs(space: SearchSpace, X: Tensor, table: Table, Y: Tensor, name: str) -> Tensor:
    """Return a table's outputs ``Y``, sorted so that its inputs are in the order of ``X``."""
    inputs = space.schema.read(table, allow_zero=True)
    if inputs.allclose(X, rtol=1e-9, atol=0):
        return Y
    rows = match_rows(space, inputs, X)
    if (rows < 0).any():
        raise ValueError(
            f"{name} has other inputs than the runs, in {name_rows(rows < 0)}. "
            "Give the outputs alone, in the order of the runs."
        )
    return Y[rows.argsort()]


def _read_statuses(table: Table) -> np.ndarray:
    """Return done, failed, pending or cancelled for each row. An empty cell means done."""
    cells = table[STATUS_COLUMN]
    found = [
        _STATUS_WORDS.match(canonical_name(cell))
        for cell in np.where(cells.empty, "done", cells.values)
    ]
    statuses = np.array([match.lastgroup if match else "" for match in found], dtype=object)
    unknown = statuses == ""
    if unknown.any():
        cells.refuse(unknown, "is no status. Write done, failed, pending or cancelled, or nothing.")
    return statuses


def _apply_statuses(
    space: SearchSpace, log: RunLog, specs: list[OutputSpec], table: Table, Y: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Remove from ``table`` the rows that have no result and are marked pending or cancelled.

    Returns:
        The outputs of the remaining rows, which are NaN if a row is marked as failed; the row of
        ``log.pending`` that each removed row matches, or −1; and those of them that stay pending.
    """
    lacks_result = has_failed(Y, specs).numpy()
    statuses = _read_statuses(table)
    Y[torch.from_numpy((statuses == "failed") & ~lacks_result)] = torch.nan
    is_not_run = lacks_result & ((statuses == "pending") | (statuses == "cancelled"))

    removed = copy.copy(table)
    removed.keep(is_not_run)
    table.keep(~is_not_run)
    rows = match_rows(space, space.schema.read(removed, allow_zero=True), log.pending)
    stays_pending = (rows >= 0) & torch.from_numpy(statuses[is_not_run] == "pending")
    return Y[torch.from_numpy(~is_not_run)], rows, rows[stays_pending]


def _correct_earlier_runs(
    space: SearchSpace,
    log: RunLog,
    specs: list[OutputSpec],
    table: Table,
    X: Tensor,
    Y: Tensor,
    is_complete: bool,
) -> tuple[RunLog, Mask]:
    """Return ``log`` with earlier results as the sheet now has them, and which rows are new."""
    runs, is_changed = find_earlier_runs(space, log, X, Y, is_complete)
    is_earlier = runs >= 0
    outputs = log.all_outputs.clone()
    is_in_sheet = torch.isin(torch.arange(len(outputs)), torch.from_numpy(runs))
    before, after = outputs[runs[is_changed]], Y[torch.from_numpy(is_changed)]

    if not is_complete:
        if is_in_sheet.any() and not is_in_sheet.all() and not is_changed[is_earlier].all():
            warn(
                f"The runs in {_name_rows_of(table, is_earlier & ~is_changed)} were told before, "
                f"and are not counted again. The table lacks {name_rows(~is_in_sheet)} of "
                "to_frame(), which stay. To drop those, pass replace=True; to add all rows as new "
                "runs, tell(table, outputs).",
                DuplicateWarning,
            )
        is_overwritten = (~before.isnan() & ~before.isclose(after, rtol=1e-3)).any(dim=-1).numpy()
        if is_overwritten.any():
            rows = _name_rows_of(table, np.flatnonzero(is_changed)[is_overwritten])
            warn(
                f"The results in {rows} replace those told before. If they are new runs, keep the "
                "earlier rows in the table too.",
                DesignWarning,
            )

    outputs[runs[is_changed]] = after
    is_kept = is_in_sheet if is_complete else torch.ones_like(is_in_sheet)
    failed = has_failed(outputs, specs)
    return log.with_outputs(outputs, is_kept & ~failed, is_kept & failed), ~is_earlier


def _record_new_rows(
    space: SearchSpace,
    log: RunLog,
    specs: list[OutputSpec],
    table: Table,
    X: Tensor,
    Y: Tensor,
    is_new: Mask,
) -> RunLog:
    """Return ``log`` with the new rows of a table, after warning of any that look mistaken."""
    _warn_if_far_outside(space, table, X, is_new)
    X, Y = X[torch.from_numpy(is_new)], Y[torch.from_numpy(is_new)]
    is_unmatched = (match_rows(space, X, log.pending) < 0).numpy()
    num_still_pending = len(log.pending) - int(np.sum(~is_unmatched))
    if min(int(np.sum(is_unmatched)), num_still_pending) >= _MANY_UNMATCHED:
        rows = _name_rows_of(table, np.flatnonzero(is_new)[is_unmatched])
        warn(
            f"The runs in {rows} are near no pending run, so {num_still_pending} stay pending. "
            "Check their units, or cancel() the runs that they were meant for.",
            DesignWarning,
        )
    return record_results(space, log, specs, X, Y)


def _warn_if_far_outside(space: SearchSpace, table: Table, X: Tensor, is_new: Mask) -> None:
    """Warn of each column that has values far outside its range in the new rows."""
    is_far = space.far_outside(X).numpy() & is_new[:, None]
    for column, coded in zip(space.schema.columns, space.schema.coded_slices, strict=True):
        if not column.labels and is_far[:, coded].any():
            cells = table[column.name]
            warn(
                f"The value in {cells.where(is_far[:, coded.start])} is far outside its range. "
                "The model learns from such runs, but they are never proposed. Check their units.",
                DataWarning,
            )


def _name_rows_of(table: Table, chosen: Mask | Index) -> str:
    """Return the words for some of the kept rows, by their positions in the user's table."""
    return name_rows(torch.from_numpy(table.rows[chosen]))
