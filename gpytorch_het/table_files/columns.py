"""Giving each column of a file its type: numbers, dates, booleans or text."""

import datetime
import functools
import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from gpytorch_het.table_files.header import Grid
from gpytorch_het.table_files.rows import BOOLEANS, MarkedText
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.dates import days_since_epoch, is_date
from gpytorch_het.tables.decimal_marks import AMBIGUOUS_MARK, DECIMAL_MARKS, Marks, Readings
from gpytorch_het.tables.parsing import as_cell, cell_integer, is_missing
from gpytorch_het.validation.large_integers import FLOAT_INTEGER_LIMIT

_MARKS_BY_DECIMAL = {
    ".": Marks.DECIMAL_POINT | Marks.THOUSANDS_COMMA,
    ",": Marks.DECIMAL_COMMA | Marks.THOUSANDS_POINT,
}
_LEADING_ZERO = re.compile(r"0\d+")


def typed_frame(
    grid: Grid, decimal: str | None, dayfirst: bool | None, has_semicolons: bool
) -> pd.DataFrame:
    """Return a table with typed columns. The options are those of `read_table`."""
    readings = {name: _readings(cells) for name, cells in grid.columns.items()}
    shown = (each.marks for each in readings.values() if each is not None)
    file_marks = functools.reduce(operator.or_, shown, Marks(0))
    if has_semicolons and not file_marks:  # they are used where the comma is the decimal mark
        file_marks = Marks.DECIMAL_COMMA

    columns = {}
    for name, cells in grid.columns.items():
        if (own := readings[name]) is None:
            columns[name] = _other_column(cells, dayfirst)
            continue
        # A column's own decimal mark counts for more than those of the others.
        marks = own.marks | (file_marks & ~DECIMAL_MARKS) if own.marks else file_marks
        numbers, is_ambiguous = own.resolved(_MARKS_BY_DECIMAL[decimal] if decimal else marks)
        if is_ambiguous.any():
            row = is_ambiguous.argmax()
            place = f"row {grid.row_numbers[row]} of column {name!r}"
            raise ValueError(f"{cells[row]!r} in {place} {AMBIGUOUS_MARK}")
        columns[name] = _number_column(cells, numbers)
    return pd.DataFrame(columns)


def _readings(cells: list[Any]) -> Readings | None:
    """Return the readings of a column of numbers, or None if it holds anything else, or nothing."""
    if any(
        isinstance(cell, MarkedText | bool)
        or (isinstance(cell, str) and _LEADING_ZERO.fullmatch(cell))
        for cell in cells
    ):
        return None
    readings = Readings.of(cells)
    is_empty = np.isnan(readings.with_point).all() and np.isnan(readings.with_comma).all()
    return None if is_empty or readings.is_text.any() else readings


def _number_column(cells: list[Any], numbers: np.ndarray) -> Any:
    """Return floats or, if all are whole, integers that keep all their digits."""
    if not np.isfinite(numbers[~np.isnan(numbers)]).all() or np.nan_to_num(numbers % 1).any():
        return numbers
    if np.nanmax(np.abs(numbers)) < FLOAT_INTEGER_LIMIT:
        return numbers if np.isnan(numbers).any() else numbers.astype(np.int64)
    integers = [None if isinstance(cell, float) else cell_integer(cell) for cell in cells]
    if [each is None for each in integers] != np.isnan(numbers).tolist():
        return numbers  # some have lost their digits already, as 1e20 has
    return pd.Series(integers, dtype=object if None in integers else None)


def _other_column(cells: list[Any], dayfirst: bool | None) -> Any:
    """Return a column of booleans, dates, durations or text."""
    values = {cell for cell in cells if not is_missing(cell)}
    if all(cell is None for cell in cells):
        return np.full(len(cells), np.nan)
    if values and not any(isinstance(cell, MarkedText) for cell in cells):
        if all(str(cell).lower() in BOOLEANS for cell in cells if cell is not None):
            return pd.Series([BOOLEANS.get(str(cell).lower()) for cell in cells])
        if all(isinstance(cell, datetime.timedelta) for cell in values):
            return pd.to_timedelta([cell if cell in values else None for cell in cells])
        if all(map(is_date, values)):
            return _date_column(cells, dayfirst)
    return pd.Series([np.nan if cell is None else str(cell) for cell in cells])


def _date_column(cells: list[Any], dayfirst: bool | None) -> Any:
    """Return times or, if some cannot be read for certain, the cells as they are."""
    plain = [None if is_missing(cell) else as_cell(cell) for cell in cells]
    days = days_since_epoch(plain, dayfirst)
    if any(cell is not None and cell not in days for cell in plain):
        return pd.Series(cells)  # a model refuses them, and a column of notes need not be read
    is_given = np.array([cell is not None for cell in plain])
    times = np.full(len(cells), np.datetime64("NaT", "ms"))
    times[is_given] = Column("", "date").to_cells(
        np.array([days[c] for c in plain if c is not None])
    )
    return times
