"""Named inputs, and the matrix that stands for them.

A table is first read as *values*, ``(m, p)``: numbers, days, and the index of each label. Those are
*coded*, ``(m, d)``: a log scale as log10, two labels as 0 and 1, more as one such column each.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.types import Array
from gpytorch_het.tables.cells import Cells, Label, key
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.alignment import Names, require_names, row_labels
from gpytorch_het.validation.arguments import ArrayLike

# A logarithm keeps this many digits of a value.
DIGITS = 13


def significant(values: Array, digits: int = DIGITS) -> Array:
    return np.array([float(f"{value:.{digits}g}") for value in values])


@dataclass(frozen=True)
class Column:
    """An input. Its ``kind`` is one of number, count, log, date and category."""

    name: str
    kind: str
    labels: tuple[Label, ...] = ()

    def __str__(self) -> str:
        note = ", ".join(map(str, self.labels)) or {"log": "log scale", "date": "in days"}.get(
            self.kind
        )
        return f"{self.name} ({note})" if note else self.name

    @property
    def coded_names(self) -> list[str]:
        if len(self.labels) > 2:
            return [f"{self.name}={label}" for label in self.labels]
        return [f"log10({self.name})" if self.kind == "log" else self.name]

    def read(self, cells: Cells, allow_zero: bool = False) -> Array:
        """The values of ``cells``, none of which may be missing."""
        if self.kind == "category":
            values = cells.codes(self.labels)
        else:
            values = cells.dates() if self.kind == "date" else cells.numbers()
        if (missing := np.isnan(values)).any():
            raise ValueError(
                f"An input is missing in {cells.where(missing)}. Fill it in or drop the row. If "
                "the column is no input, leave it out, as with inputs=[...] for a model."
            )
        if self.kind == "log" and (low := values < 0 if allow_zero else values <= 0).any():
            cells.refuse(low, "is not positive, as a log scale needs. Correct it or drop the row.")
        return values

    def encode(self, values: Array) -> Array:
        if len(self.labels) > 2:
            return np.eye(len(self.labels))[values.astype(int)]
        with np.errstate(divide="ignore"):
            return (np.log10(values) if self.kind == "log" else values)[:, None]

    def decode(self, coded: Array) -> Array:
        if len(self.labels) > 2:
            return coded.argmax(axis=1).astype(float)
        if self.labels:
            return coded[:, 0].round().clip(0, len(self.labels) - 1)
        return significant(10 ** coded[:, 0]) if self.kind == "log" else coded[:, 0]

    def to_cells(self, values: Array) -> Any:
        """As a user would write them."""
        if self.labels:
            return [self.labels[int(code)] for code in values]
        if self.kind == "date":
            return (values * 86_400_000).round().astype("datetime64[ms]").astype("datetime64[ns]")
        return values.astype(int) if self.kind == "count" and not (values % 1).any() else values


@dataclass(frozen=True)
class Schema:
    """The inputs of a model or a design, and how the user's tables or arrays are read.

    Attributes:
        columns: The inputs.
        output: The name of the output.
        variance: The name of the column of known noise variances, or None.
        unused: The names of a table's other columns.
        is_table: Whether the user works with tables, whose columns go by name. If not, they work
            with arrays, whose columns go by position.
        has_labels: False for arrays that came with no column labels, and have default names.
    """

    columns: tuple[Column, ...]
    output: str
    variance: str | None = None
    unused: tuple[str, ...] = ()
    is_table: bool = True
    has_labels: bool = True

    @classmethod
    def for_array(cls, count: int, labels: Names = None) -> Self:
        """Return the schema of arrays with ``count`` numeric columns, and perhaps ``labels``."""
        names = labels or [f"x[{j}]" for j in range(count)]
        columns = tuple(Column(name, "number") for name in names)
        return cls(columns, "y", is_table=False, has_labels=bool(labels))

    def with_array_labels(self, labels: Names) -> Self:
        """Return the schema once arrays have come with these labels. A table's stays as it is."""
        if self.is_table or labels == self.column_labels:
            return self
        return replace(self.for_array(len(self.columns), labels), output=self.output)

    @property
    def column_labels(self) -> Names:
        """The labels that a matrix of coded inputs must have if it has any, or None."""
        return self.coded_names if self.has_labels else None

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def coded_names(self) -> list[str]:
        return [name for column in self.columns for name in column.coded_names]

    @property
    def is_numeric(self) -> bool:
        """Whether the coded matrix holds the table's own numbers."""
        return all(column.kind in ("number", "count") for column in self.columns)

    @cached_property
    def coded_slices(self) -> list[slice]:
        """The coded columns of each input."""
        stops = np.cumsum([0, *(len(column.coded_names) for column in self.columns)]).tolist()
        return list(map(slice, stops, stops[1:]))

    def position(self, name: str) -> int:
        found = [i for i, own in enumerate(self.names) if key(own) == key(name)]
        if name not in self.names and len(found) != 1:
            raise ValueError(f"{name!r} is not an input. The inputs are {self.names}.")
        return self.names.index(name) if name in self.names else found[0]

    def read(self, table: Table, allow_zero: bool = False) -> Tensor:
        """The coded inputs of a table's rows."""
        table.require_apart(self.names)
        values = [column.read(table[column.name], allow_zero) for column in self.columns]
        return self.encode(np.stack(values, axis=1))

    def encode(self, values: Array) -> Tensor:
        parts = [column.encode(own) for column, own in zip(self.columns, values.T, strict=True)]
        return torch.from_numpy(np.concatenate(parts, axis=1))

    def decode(self, X: Tensor) -> Array:
        coded, pairs = X.detach().cpu().numpy(), zip(self.columns, self.coded_slices, strict=True)
        return np.stack([column.decode(coded[:, slot]) for column, slot in pairs], axis=1)

    def to_frame(self, X: Tensor) -> Any:
        """Coded inputs as a pandas DataFrame."""
        import pandas

        pairs = zip(self.columns, self.decode(X).T, strict=True)
        return pandas.DataFrame({column.name: column.to_cells(own) for column, own in pairs})

    def as_matrix(self, X: ArrayLike, name: str = "X") -> ArrayLike:
        """Return the argument ``name`` with the coded columns in order, but not checked further.

        A tensor is taken to be coded already. Arrays with other labels are refused.
        """
        if not self.is_table:
            require_names(X, self.column_labels, name)
        elif is_table(X) or not (self.is_numeric or isinstance(X, Tensor)):
            return self.read(Table(X, name))
        return X

    def as_given(self, X: Tensor) -> Any:
        """Return a copy of coded inputs in the user's form: a DataFrame for tables, or a tensor."""
        return self.to_frame(X) if self.is_table else X.clone()

    def row_labels(self, X: ArrayLike) -> Any:
        """Return the index of the rows that `as_matrix` gives, or None if ``X`` has none."""
        return Table(X).index if self.is_table and is_table(X) else row_labels(X)

    def by_name(self, values: Tensor) -> Any:
        """Return a value for each coded column, ``(d,)`` or ``(K, d)``; labelled for tables."""
        if not self.is_table:
            return values
        import pandas

        if values.ndim == 1:
            return pandas.Series(values.tolist(), index=self.coded_names)
        return pandas.DataFrame(values.tolist(), columns=self.coded_names)
