"""Reading the tables of results that a design with named inputs is told.

A *sheet* is one table with both inputs and outputs. It may hold runs that were told before, and a
status column such as `SequentialDesign.to_frame` writes.
"""

import copy
import difflib
import itertools
import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.run_table import RunTable
from gpytorch_het.design.io.extras import extra_names, read_extras
from gpytorch_het.design.io.match_pending import match_rows, snap_to_known
from gpytorch_het.design.io.run_ids import RunIds, find_ids
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.conditions import are_met
from gpytorch_het.tables.parsing import canonical_name
from gpytorch_het.tables.statuses import STATUS_COLUMN, has_status_column, status_words
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.arguments import ArrayLike, as_tensor, name_items, name_rows


@dataclass(frozen=True, eq=False)
class Sheet:
    """The m rows of a table of results.

    Attributes:
        X: The coded inputs, ``(m, d)``.
        Y: The outputs, ``(m, outputs)``, with NaN where a cell is blank.
        statuses: Done, failed, pending or cancelled for each row; "" if the table has no statuses.
        rows: The position of each row in the user's table.
        ids: The ID in each row, or None if the design has no IDs.
        extras: The cells of each row in the extra columns, which only a design with IDs keeps.
        are_new: Whether the user has said that no row was told before.
        asked_at: The design's step at which it gave out this very table, or None.
        is_frame: Whether the table is a data frame, as from a file, and not a dict or a row.
    """

    X: Tensor
    Y: Array
    statuses: np.ndarray
    rows: Index
    ids: np.ndarray | None
    extras: np.ndarray
    are_new: bool = False
    asked_at: int | None = None
    is_frame: bool = True

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Mask | Index) -> Self:
        return replace(
            self,
            X=self.X[torch.from_numpy(chosen)],
            Y=self.Y[chosen],
            statuses=self.statuses[chosen],
            rows=self.rows[chosen],
            ids=None if self.ids is None else self.ids[chosen],
            extras=self.extras[chosen],
        )

    @property
    def is_blank(self) -> Mask:
        """Whether each row has no output at all."""
        return np.all(np.isnan(self.Y), axis=1)

    @property
    def is_not_run(self) -> Mask:
        """Whether each row has no output, and is marked as pending or cancelled."""
        return self.is_blank & np.isin(self.statuses, ("pending", "cancelled"))

    def name(self, chosen: Mask | Index) -> str:
        """Return the words for some rows: their IDs, or their positions in the user's table."""
        if self.ids is None:
            return name_rows(self.rows[chosen])
        return name_items("run", self.ids[chosen].tolist())


def read_sheet(
    space: SearchSpace,
    log: RunLog,
    specs: list[OutputSpec],
    run_ids: RunIds | None,
    table: Table,
    outputs: ArrayLike,
) -> Sheet:
    """Return the rows of a table. ``outputs`` is None, the name of its column, or the values."""
    are_in_table = outputs is None or (isinstance(outputs, str) and len(specs) == 1)
    output_names = [(outputs if are_in_table else None) or spec.name for spec in specs]
    names = [*space.schema.names, *output_names]
    table.require_distinct_columns([name for name in names if table.has(name)])
    has_statuses = (are_in_table or run_ids is not None) and has_status_column(table, names)

    if run_ids is None:
        ids, runs, extras = None, None, np.full(len(table), {})
    else:
        _keep_rows_with_known_ids(table, run_ids, log)
        ids = run_ids.read(table)
        runs = find_ids(ids, log.runs.ids)
        used = [*names, *(spec.name for spec in specs), run_ids.column]
        _require_no_misnamed(table, space.schema.names, used)
        extras = read_extras(table, used, extra_names(log.runs.extras))
    statuses = _read_statuses(table) if has_statuses else np.full(len(table), "", dtype=object)

    if are_in_table:
        # A table of notes needs no outputs, unless their absence would make runs fail.
        may_lack_all = runs is not None and (
            has_statuses or bool(np.r_[log.runs.has_ended, False][runs].all())
        )
        Y = _read_output_columns(table, output_names, may_lack_all)
        _require_no_misnamed(table, output_names, names)
    if runs is not None:
        X = _read_identified_inputs(space, log, table, runs)
    else:
        is_blank = np.isnan(Y).all(axis=1) if are_in_table else False
        X = read_inputs(space, log, table, (statuses == "cancelled") & is_blank)
    _warn_of_inactive_values(space, table, X)
    if not are_in_table:
        order = None if run_ids is None else _order_by_id(run_ids, ids, outputs)
        Y = read_outputs(space, specs, X, outputs, "Y", order).numpy()
    sheet = Sheet(X, Y, statuses, table.rows, ids, extras, are_new=not are_in_table)
    return sheet if ids is None else _without_repeated_ids(sheet)


def _keep_rows_with_known_ids(table: Table, run_ids: RunIds, log: RunLog) -> None:
    """Take back the rows that hold nothing but an ID, if it is a known run's. Drop the others."""
    if not table.has(run_ids.column):
        return
    whole = copy.copy(table)
    whole.rows = np.arange(table.size)
    has_more = np.zeros(table.size, dtype=bool)
    for name in table.names:
        if name != table.find(run_ids.column):
            has_more |= ~whole[name].empty
    is_known = find_ids(whole[run_ids.column].exact(), log.runs.ids) >= 0
    table.rows = np.flatnonzero(is_known | (has_more & np.isin(whole.rows, table.rows)))


def _order_by_id(run_ids: RunIds, ids: Any, outputs: ArrayLike) -> Index | None:
    """Return the row of a separate table of ``outputs`` for each of ``ids``, if it has IDs too."""
    if not is_table(outputs) or not (table := Table(outputs)).has(run_ids.column):
        return None
    table.rows = np.arange(table.size)
    order = find_ids(ids, run_ids.read(table))
    if sorted(order) != list(range(table.size)):
        raise ValueError(
            f"X and Y differ in their column {run_ids.column!r}. Give each run one row in both, or "
            "tell Y alone: a known run needs only its ID and its results."
        )
    return order


def _without_repeated_ids(sheet: Sheet) -> Sheet:
    """Return a sheet with one row for each ID, or raise if two rows with one ID differ."""
    assert sheet.ids is not None
    first = find_ids(sheet.ids, sheet.ids)
    numbers = np.c_[sheet.X.numpy(), sheet.Y]
    differs = ~np.isclose(numbers, numbers[first], rtol=0, atol=0, equal_nan=True).all(axis=1)
    differs |= (sheet.statuses != sheet.statuses[first]) | (sheet.extras != sheet.extras[first])
    if differs.any():
        rows = name_rows(sheet.rows[np.isin(first, first[differs])])
        raise ValueError(
            f"The table has {sheet.name(np.unique(first[differs]))} more than once, with different "
            f"contents, in {rows}. Keep the right row or, if it was run again, give it a new ID."
        )
    return sheet[first == np.arange(len(sheet))]


def _read_statuses(table: Table) -> np.ndarray:
    """Return the `status_words` of a table, or raise if one is unknown."""
    cells = table[STATUS_COLUMN]
    statuses = status_words(cells)
    unknown = statuses == ""
    if unknown.any():
        cells.refuse(unknown, "is no status. Write done, failed, pending or cancelled, or nothing.")
    return statuses


def _read_output_columns(table: Table, names: list[str], may_lack_all: bool) -> Array:
    """Return the outputs, ``(m, outputs)``. One that is measured later may have no column yet."""
    lacking = [name for name in names if not table.has(name)]
    if lacking == names and not may_lack_all:
        table.find(names[0])  # raises, with the remedy
    blank = np.full(len(table), np.nan)
    return np.stack([blank if name in lacking else table[name].numbers() for name in names], axis=1)


def _require_no_misnamed(table: Table, optional: list[str], names: list[str]) -> None:
    """Raise if an ``optional`` column is absent, and one outside ``names`` is named like it."""
    used = {canonical_name(name) for name in (*names, STATUS_COLUMN)}
    others = [column for column in table.names if canonical_name(column) not in used]
    for name, column in itertools.product(optional, others):
        if not table.has(name) and _are_similar(canonical_name(name), canonical_name(column)):
            raise ValueError(
                f"There is no column {name!r}, but there is {column!r}. Rename that if it is "
                f"meant. If not, add an empty column {name!r}."
            )


def _are_similar(name: str, column: str) -> bool:
    """Return whether ``column`` may be ``name`` misspelt, written out, or with a unit."""
    ending = "" if len(name) > 2 else "(?![a-z])"
    has_name = re.search(f"(?<![a-z]){re.escape(name)}{ending}", column)
    return bool(has_name or difflib.get_close_matches(name, [column], cutoff=0.7))


def read_inputs(
    space: SearchSpace, log: RunLog, table: Table, is_cancelled: Mask | None = None
) -> Tensor:
    """Return the coded inputs of a table's rows, ``(m, d)``."""
    X = space.schema.read(table, allow_zero=True)
    if X.isinf().any():
        # The runs that were told before count too, for a sheet that keeps growing.
        asked = log.pending_runs.followed_by(log.finished_runs, log.failed_runs)
        runs = match_rows(space, X, asked.X)
        if is_cancelled is not None:  # the record has forgotten what was asked of such a run
            is_forgotten = torch.from_numpy(is_cancelled) & (runs < 0)
            X = space.full_box[0].where(X.isinf() & is_forgotten[:, None], X)
        if X.isinf().any():
            X = _restore_zeros(space, table, X, asked, runs.numpy())
    return snap_to_known(space, log, X) if len(X) else X


def _read_identified_inputs(space: SearchSpace, log: RunLog, table: Table, runs: Index) -> Tensor:
    """Return the coded inputs of rows that are these of ``log.runs``, or −1 for a new run.

    An input that is blank, or has no column, stays as it is recorded.
    """
    schema, is_known = space.schema, runs >= 0
    values = np.zeros((len(table), len(schema.columns)))
    values[is_known] = schema.decode(log.runs.X[runs[is_known]])
    is_recorded = is_known[:, None] & schema.is_active(values)
    for j in schema.parents_first:
        column = schema.columns[j]
        is_active = are_met(column.only_if, values)
        is_needed = is_active & ~is_recorded[:, j]
        if table.has(column.name):
            cells = table[column.name]
            is_read = is_needed | (is_active & ~cells.empty)
            values[is_read, j] = column.read_some(cells, is_read, allow_zero=True)
        elif (is_new := is_needed & ~is_known).any():
            raise ValueError(
                f"The ID in {name_rows(table.rows[is_new])} is new, and there is no column "
                f"{column.name!r} among {table.names}. Correct the ID, or add the run's inputs."
            )
        elif is_needed.any():
            raise ValueError(
                f"The labels in {name_rows(table.rows[is_needed])} now meet the only_if of "
                f"{column.name!r}, which has no column. Add it."
            )
    X = schema.encode(values)
    if X.isinf().any():
        X = _restore_zeros(space, table, X, log.runs, runs)
    return snap_to_known(space, log, X) if len(X) else X


def _warn_of_inactive_values(space: SearchSpace, table: Table, X: Tensor) -> None:
    """Warn of the cells of inactive inputs that hold a number other than zero, or a label."""
    schema = space.schema
    for column, is_active in zip(schema.columns, schema.is_active(schema.decode(X)).T, strict=True):
        if is_active.all() or not table.has(column.name):
            continue
        cells = table[column.name]
        labels = {canonical_name(label) for label in column.labels if label != 0}
        has_value = [
            canonical_name(cell) in labels if column.labels else bool(re.search("[1-9]", str(cell)))
            for cell in cells.exact()
        ]
        if (is_ignored := np.array(has_value) & ~cells.empty & ~is_active).any():
            warn(
                f"The value in {cells.where(is_ignored)} is ignored, since its only_if is not met. "
                "Empty the cell, or correct the label that it depends on.",
                DataWarning,
            )


def _restore_zeros(
    space: SearchSpace, table: Table, X: Tensor, asked: RunTable, runs: Index
) -> Tensor:
    """Return ``X`` with the values of these ``runs``, wherever a log scale was rounded to zero."""
    is_zero = X.isinf()
    for column, coded in zip(space.schema.columns, space.schema.coded_slices, strict=True):
        zeros = is_zero[:, coded.start].numpy()
        if zeros.any():
            cells = table[column.name]
            column.read_some(cells, zeros & (runs < 0))  # raises for any
            warn(
                f"The zero in {cells.where(zeros)} is taken for the value that was asked "
                "for, as a log scale has none. Save the sheet with more digits.",
                DataWarning,
            )
    return asked.X[runs].where(is_zero, X)


def read_outputs(
    space: SearchSpace,
    specs: list[OutputSpec],
    X: Tensor,
    given: ArrayLike,
    name: str,
    order: Index | None = None,
) -> Tensor:
    """Return the outputs of the runs at ``X``, ``(m, outputs)``, with NaN for what is missing.

    If the argument ``given`` is a table that has the inputs too, they say which row is which,
    unless the ``order`` of its rows is known. A row that it marks as failed has no outputs.
    """
    if is_table(given):
        table = Table(given)
        table.rows = np.arange(table.size) if order is None else order  # a blank row has failed
        columns = [table[spec.name].numbers(allow_infinite=True) for spec in specs]
        Y = torch.from_numpy(np.stack(columns, axis=1))
        names = [*space.schema.names, *(spec.name for spec in specs)]
        if has_status_column(table, names):
            Y[torch.from_numpy(status_words(table[STATUS_COLUMN]) == "failed")] = torch.nan
        if order is None and table.size == len(X) and all(map(table.has, space.schema.names)):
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
