"""A pandas, Polars or Arrow table, whose columns go by name."""

import difflib
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from gpytorch_het.linalg.types import Mask
from gpytorch_het.tables.cells import Cells
from gpytorch_het.tables.parsing import as_cell, canonical_name, normalize_text
from gpytorch_het.tables.run_numbers import may_be_run_number
from gpytorch_het.validation.label_alignment import row_labels, shared_row_labels

_SEPARATORS = ";\t|,"
# A header that is not in the first row is looked for in this many.
_MAX_HEADER_ROWS = 20


def is_table(X: Any) -> bool:
    """Return whether ``X`` is a data frame, a dict of columns, a labelled row or a list of rows."""
    row = X[0] if isinstance(X, list | tuple) and X else X
    is_labeled_series = (
        row_labels(row) is not None and row.ndim == 1 and row.index.inferred_type == "string"
    )
    return isinstance(row, Mapping) or is_labeled_series or nw.dependencies.is_into_dataframe(X)


class Table:
    """A user's table, from which ``table[name]`` gives the `Cells` of a column.

    Blank rows are left out, also those with nothing but a run number.

    Attributes:
        names: The names of the columns, as the table spells them.
        size: The number of rows, blank ones included.
        rows: The positions of the rows that are kept.
    """

    def __init__(self, table: Any, name: str = "The table") -> None:
        """Wrap anything that `is_table` accepts. ``name`` is what an error calls the argument."""
        if not is_table(table):
            raise TypeError(
                f"{name} must be a table with named columns, such as a pandas, Polars or Arrow "
                f"one; got {type(table).__name__}."
            )
        self._columns = _columns_by_name(table)
        self._cells: dict[str, Cells] = {}
        self._index = shared_row_labels(table) if getattr(table, "ndim", 2) == 2 else None
        self.names = list(self._columns)
        self.size = len(self._columns[self.names[0]]) if self.names else 0
        self.rows = np.flatnonzero(~self._blank_rows())

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Cells:
        return self.column(self.find(name))

    def column(self, name: str) -> Cells:
        """Return the kept cells of a column that is spelled exactly as in `names`."""
        cells = self._all_cells(name)
        return replace(
            cells,
            name=normalize_text(cells.name),
            values=cells.values[self.rows],
            rows=self.rows,
            all_values=cells.values,
        )

    @property
    def index(self) -> Any:
        """The labels of the rows that are kept or, if there are none, their positions."""
        return self.rows if self._index is None else self._index[self.rows]

    def raw_values(self, name: str) -> list[Any]:
        """Return the kept cells of a column as the table holds them, with no tidying."""
        column = self._columns[self.find(name)]
        values = column if isinstance(column, list) else _series_values(column)
        return [values[row] for row in self.rows]

    def is_numeric(self, name: str) -> bool:
        """Return whether one of `names` has a numeric type, without converting its cells."""
        column = self._columns[name]
        return not isinstance(column, list) and column.dtype.is_numeric()

    def keep(self, chosen: Mask) -> None:
        """Leave out all but the ``chosen`` of the rows that have been kept so far."""
        self.rows = self.rows[chosen]

    def has(self, name: str) -> bool:
        """Return whether a column has this name, whatever its spaces and letter case."""
        return any(canonical_name(column) == canonical_name(name) for column in self.names)

    def find(self, name: str) -> str:
        """Return the table's own spelling of ``name``, whatever its spaces and letter case."""
        matches = [
            column for column in self.names if normalize_text(column) == normalize_text(name)
        ]
        if not matches:
            matches = [
                column for column in self.names if canonical_name(column) == canonical_name(name)
            ]
        if len(matches) > 1:
            raise ValueError(f"The columns {matches} could each be {name!r}. Rename or drop one.")
        if not matches:
            raise ValueError(
                f"There is no column {name!r} among {self.names}. {self._remedy_for(name)}"
            )
        return matches[0]

    def require_distinct_columns(self, names: list[str]) -> None:
        """Raise if two ``names`` that differ in letter case alone would share a column."""
        columns = [self.find(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            if columns.count(column) > 1 and normalize_text(column) != normalize_text(name):
                raise ValueError(f"There is no column {name!r} among {self.names}. Add it.")

    def _all_cells(self, column: str) -> Cells:
        """Return a column's cells in all rows, kept or not. They are converted on first use."""
        if column not in self._cells:
            self._cells[column] = _to_cells(column, self._columns[column])
        return self._cells[column]

    def _blank_rows(self) -> Mask:
        """Return which rows are empty in every column, apart from any that number the runs."""
        columns = [name for name in self.names if not may_be_run_number(name)]
        if len(columns) < 2:
            columns = self.names
        is_blank = np.ones(self.size, dtype=bool)
        for column in columns:
            if not is_blank.any():  # the other columns need not be converted
                break
            is_blank &= self._all_cells(column).empty
        return is_blank

    def _remedy_for(self, name: str) -> str:
        """Return a sentence that tells the user how to supply the missing column ``name``."""
        for separator in _SEPARATORS:
            if any(separator in column and name in column for column in self.names):
                return f"The file was not split into columns: read it with sep={separator!r}."
        for column in self.names:
            first_cells = self._all_cells(column).values[:_MAX_HEADER_ROWS]
            if any(canonical_name(cell) == canonical_name(name) for cell in first_cells):
                return (
                    "The names are in a later row: skip the rows above it when you read the file."
                )
        similar = difflib.get_close_matches(name, self.names, n=1)
        return f"Did you mean {similar[0]!r}?" if similar else "Add it, or correct its name."


def _columns_by_name(table: Any) -> dict[str, Any]:
    """Return the columns of a table, as Narwhals series or lists, all of one length."""
    if nw.dependencies.is_into_dataframe(table):
        names = getattr(table, "column_names", None) or list(table.columns)
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f"The table has two columns named {name!r}. Rename or drop one.")
        return {str(series.name): series for series in nw.from_native(table).iter_columns()}
    if isinstance(table, list | tuple):
        names = dict.fromkeys(name for row in table for name in dict(row))
        return {str(name): [row.get(name) for row in table] for name in names}

    # This is a dict of columns, or one row. A single value stands for all rows.
    columns = {str(name): values for name, values in dict(table).items()}
    lengths = {len(values) for values in columns.values() if np.ndim(values)}
    if len(lengths) > 1:
        raise ValueError(f"The columns have different lengths, {sorted(lengths)}. Pass a table.")
    shared_row_labels(columns)  # raises if Series disagree
    num_rows = max(lengths, default=1)
    return {
        name: _as_column(values) if np.ndim(values) else [values] * num_rows
        for name, values in columns.items()
    }


def _as_column(values: Any) -> Any:
    """Return a column that was given in a dict as a list or, if categorical, a Narwhals series."""
    pandas, arrow = nw.dependencies.get_pandas(), nw.dependencies.get_pyarrow()
    if pandas and isinstance(values, pandas.Categorical | pandas.CategoricalIndex):
        values = pandas.Series(values)
    elif arrow and isinstance(values, arrow.DictionaryArray):
        values = arrow.chunked_array([values])
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.dtype in (nw.Categorical, nw.Enum):
        return series
    if hasattr(values, "to_pylist"):  # Arrow's own scalars are no numbers or dates
        return values.to_pylist()
    if nw.dependencies.is_polars_series(values):
        return _series_values(nw.from_native(values, series_only=True))
    return list(values)


def _series_values(column: nw.Series[Any]) -> list[Any]:
    """Return the values of a Narwhals series, with None where one is missing."""
    # A list of Polars's durations would stop at microseconds.
    values = column.to_numpy() if column.dtype == nw.Duration else column.to_list()
    is_null = column.is_null().to_list()
    return [None if is_null[row] else value for row, value in enumerate(values)]


def _to_cells(name: str, column: Any) -> Cells:
    """Return the cells of a list or a Narwhals series."""
    rows = np.arange(len(column))
    if isinstance(column, list):
        return Cells(name, np.array([as_cell(value) for value in column], dtype=object), rows)
    if column.dtype.is_float():
        return Cells(name, np.asarray(column.cast(nw.Float64).to_numpy(), dtype=float), rows)
    if column.dtype.is_integer() and not column.null_count():  # NumPy's integers have no null
        integers = column.to_list()
        if all(abs(value) < 2**63 for value in integers):
            return Cells(name, np.array(integers, dtype=np.int64), rows)
    values = [as_cell(value) for value in _series_values(column)]
    is_categorical = column.dtype in (nw.Categorical, nw.Enum)
    declared = _declared_labels(column) if is_categorical else []
    return Cells(name, np.array(values, dtype=object), rows, is_categorical, declared)


def _declared_labels(column: nw.Series[Any]) -> list[Any]:
    """Return the labels that the type of a categorical column lists, in any order."""
    if column.implementation.is_polars():
        # A Polars Categorical lists none of its own: all such columns share one pool of texts.
        return list(column.dtype.categories) if isinstance(column.dtype, nw.Enum) else []
    native = column.to_native()
    if hasattr(native, "cat"):
        return native.cat.categories.tolist()
    # This is Arrow's dictionary type, perhaps inside pandas. Each chunk has its own dictionary.
    arrow = native if column.implementation.is_pyarrow() else column.to_arrow()
    chunks = getattr(arrow, "chunks", [arrow])
    return list({label for chunk in chunks for label in chunk.dictionary.to_pylist()})
