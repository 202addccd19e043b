"""A pandas, Polars or Arrow table, whose columns go by name."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from gpytorch_het.linalg.types import Mask
from gpytorch_het.tables.cells import Cells, as_cell, key, tidy
from gpytorch_het.validation.alignment import row_labels

UNNAMED = re.compile(r"(unnamed: \d+|_duplicated_\d+|__unnamed__\d+|__index_level_\d+__|\.+\d+)?")
# The first can only number the runs. The second may also be an input, such as nitric oxide.
IDENTIFIER = re.compile(
    r"(run|trial|experiment|row|id)"
    r"|(run|trial|exp|experiment|sample|test|well)[ _.]*(index|id|no|nr|num|number|#)\.?"
)
RUN_NUMBER = re.compile(
    r"(run|trial|exp|experiment|sample|seed|row|obs|test|well|order)?[ _.]*"
    r"(index|id|no|nr|num|number|order|#)?\.?"
)


def is_table(X: Any) -> bool:
    """Also true of a dict of columns, of one labelled row, and of a list of such rows."""
    row = X[0] if isinstance(X, list | tuple) and X else X
    is_row = row_labels(row) is not None and row.ndim == 1 and row.index.inferred_type == "string"
    return isinstance(row, Mapping) or is_row or nw.dependencies.is_into_dataframe(X)


def _columns_of(table: Any) -> dict[str, Any]:
    if nw.dependencies.is_into_dataframe(table):
        names = getattr(table, "column_names", None) or list(table.columns)
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"The table has two columns named {twice[0]!r}. Rename or drop one.")
        return {str(each.name): each for each in nw.from_native(table).iter_columns()}
    if isinstance(table, list | tuple):
        names = dict.fromkeys(name for row in table for name in dict(row))
        return {str(name): [row.get(name) for row in table] for name in names}
    columns = {str(name): cells for name, cells in dict(table).items()}
    sizes = {len(cells) for cells in columns.values() if np.ndim(cells)} or {1}
    if len(sizes) > 1:
        raise ValueError(f"The columns have different lengths, {sorted(sizes)}. Pass a table.")
    return {n: list(c) if np.ndim(c) else [c] * max(sizes) for n, c in columns.items()}


def _cells(name: str, column: Any) -> Cells:
    rows = np.arange(len(column))
    if isinstance(column, list):
        return Cells(name, np.array([as_cell(cell) for cell in column], dtype=object), rows)
    if column.dtype.is_numeric():
        return Cells(name, np.asarray(column.cast(nw.Float64).to_numpy(), dtype=float), rows)
    pairs = zip(column.to_list(), column.is_null().to_list(), strict=True)
    values = np.array([None if is_null else as_cell(cell) for cell, is_null in pairs], dtype=object)
    return Cells(name, values, rows, column.dtype in (nw.Categorical, nw.Enum))


class Table:
    """Its blank rows are left out, also those with nothing but a run number.

    Attributes:
        names: Of the columns, as the table spells them.
        size: The number of rows, blank ones included.
        rows: The positions of the rows that are kept.
    """

    def __init__(self, table: Any, name: str = "The table") -> None:
        if not is_table(table):
            raise TypeError(
                f"{name} must be a table with named columns, such as a pandas, Polars or Arrow "
                f"one; got {type(table).__name__}."
            )
        self._columns, self._read = _columns_of(table), dict[str, Cells]()
        self.names = list(self._columns)
        self._index = row_labels(table) if getattr(table, "ndim", 0) == 2 else None
        self.size = len(next(iter(self._columns.values()), ()))
        blank = np.ones(self.size, dtype=bool)
        telling = [name for name in self.names if not counts_runs(name)]
        for each in telling if len(telling) > 1 else self.names:
            blank &= self._whole(each).empty if blank.any() else False
        self.rows = np.flatnonzero(~blank)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def index(self) -> Any:
        """The labels of the rows that are kept or, if there are none, their positions."""
        return self.rows if self._index is None else self._index[self.rows]

    def keep(self, chosen: Mask) -> None:
        self.rows = self.rows[chosen]

    def _whole(self, name: str) -> Cells:
        if name not in self._read:
            self._read[name] = _cells(name, self._columns[name])
        return self._read[name]

    def has(self, name: str) -> bool:
        return key(name) in map(key, self.names)

    def find(self, name: str) -> str:
        """The table's own spelling of ``name``, whatever its spaces and letter case."""
        found = [own for own in self.names if tidy(own) == tidy(name)]
        found = found or [own for own in self.names if key(own) == key(name)]
        if len(found) > 1:
            raise ValueError(f"The columns {found} could each be {name!r}. Rename or drop one.")
        if not found:
            raise ValueError(
                f"There is no column {name!r} among {self.names}. {self._remedy_for(name)}"
            )
        return found[0]

    def require_apart(self, names: list[str]) -> None:
        """Raise if two ``names`` that differ in letter case alone would share a column."""
        found = [self.find(name) for name in names]
        for name, own in zip(names, found, strict=True):
            if found.count(own) > 1 and tidy(own) != tidy(name):
                raise ValueError(f"There is no column {name!r} among {self.names}. Add it.")

    def _remedy_for(self, name: str) -> str:
        if marks := [m for m in ";\t|," if any(m in own and name in own for own in self.names)]:
            return f"The file was not split into columns: read it with sep={marks[0]!r}."
        if any(key(name) in map(key, self._whole(own).values[:20]) for own in self.names):
            return "The names are in a later row: skip the rows above it when you read the file."
        near = difflib.get_close_matches(name, self.names, 1)
        return f"Did you mean {near[0]!r}?" if near else "Add it, or correct its name."

    def __getitem__(self, name: str) -> Cells:
        cells = self._whole(self.find(name))
        return replace(cells, name=tidy(cells.name), values=cells.values[self.rows], rows=self.rows)


def counts_runs(name: str) -> bool:
    """Whether a column with this name is likely to number the runs."""
    return bool(UNNAMED.fullmatch(key(name)) or RUN_NUMBER.fullmatch(key(name)))
