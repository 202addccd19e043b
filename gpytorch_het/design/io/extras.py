"""The extra columns of a table: those that are no input or output, such as a plate or a note."""

import datetime
from collections.abc import Iterable
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor

from gpytorch_het.data.run_table import Reason, object_array
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.parsing import as_cell, canonical_name, normalize_text
from gpytorch_het.tables.run_numbers import is_unnamed
from gpytorch_het.tables.statuses import STATUS_COLUMN
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.arguments import ArrayLike, name_rows

REASON_COLUMN = "reason"
Extras = dict[str, Any]


def extra_names(extras: Iterable[Extras]) -> list[str]:
    """Return the names of the extra columns, in the order in which they first appear."""
    return list(dict.fromkeys(name for each in extras for name in each))


def read_extras(table: Table, used: list[str], earlier_names: Iterable[str] = ()) -> np.ndarray:
    """Return a dict for each row, with its cells in the columns that are not ``used``.

    A column keeps the spelling that it has among ``earlier_names``. An index that was saved as a
    column with no name is left out, and so are the design's own reasons.
    """
    left_out = {table.find(name) for name in used if table.has(name)}
    earlier = {canonical_name(name): name for name in earlier_names}
    columns = {}
    for column in table.names:
        if column in left_out or canonical_name(column) == STATUS_COLUMN:
            continue
        values = [_plain_value(value) for value in table.raw_values(column)]
        is_text = any(isinstance(value, str) for value in values)
        are_reasons = is_text and set(values) <= {None, *Reason}
        is_own = are_reasons and canonical_name(column).startswith(REASON_COLUMN)
        if is_own or (is_unnamed(column) and not is_text):
            continue
        name = earlier.get(canonical_name(column), normalize_text(column))
        columns[column if name in columns else name] = values
    rows = range(len(table))
    return object_array([{name: values[row] for name, values in columns.items()} for row in rows])


def merged_extras(recorded: Extras, told: Extras) -> Extras:
    """Return a run's extras after a sheet has given these. A blank erases nothing."""
    merged = dict(recorded)
    for name, value in told.items():
        if name not in merged or (value is not None and value != merged[name]):
            merged[name] = value
    return merged


def _plain_value(value: Any) -> Any:
    """Return a cell as None, a bool, a number, a date or a text, which a file can hold."""
    cell = as_cell(value)
    if cell is None or cell == "":
        return None
    if isinstance(value, str):
        return str(value)  # a note keeps its spaces and its lines
    if isinstance(cell, datetime.datetime):
        return datetime.datetime.fromisoformat(cell.isoformat())
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(value)
    if isinstance(cell, Number) and not isinstance(cell, int | float):
        return str(cell)
    return cell


def read_candidate_extras(space: SearchSpace, given: ArrayLike, used: list[str]) -> list[Extras]:
    """Return the extras of each of ``space.candidates``, from the table that ``given`` them."""
    assert space.candidates is not None
    table = Table(given)
    extras = read_extras(table, [*space.schema.names, *used])
    if not extra_names(extras):
        return []
    candidate_of_row = _candidate_rows(space, space.nearest(space.schema.read(table)))
    _, first_rows = np.unique(candidate_of_row, return_index=True)
    is_lost = extras != extras[first_rows[candidate_of_row]]
    if is_lost.any():
        warn(
            f"The candidates in {name_rows(table.rows[is_lost])} have the same inputs as earlier "
            "ones, whose other columns are used. Add an input that tells them apart, or drop them.",
            DataWarning,
        )
    return extras[first_rows].tolist()


def extras_at(space: SearchSpace, candidate_extras: list[Extras], X: Tensor) -> np.ndarray:
    """Return the extras of the candidate at each row of ``X``, ``(m,)``; none if it is not one."""
    if not candidate_extras:
        return np.full(len(X), {})
    return object_array(
        [{} if row < 0 else candidate_extras[row] for row in _candidate_rows(space, X)]
    )


def _candidate_rows(space: SearchSpace, X: Tensor) -> np.ndarray:
    """Return the row of ``space.candidates`` that equals each row of ``X``, or −1."""
    assert space.candidates is not None
    rows = {tuple(x): row for row, x in enumerate(space.candidates.tolist())}
    return np.array([rows.get(tuple(x), -1) for x in X.tolist()], dtype=np.int64)
