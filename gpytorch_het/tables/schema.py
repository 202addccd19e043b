"""Named inputs, and the matrix that stands for them.

A table is first read as *values*, ``(m, p)``: numbers, days, and the index of each label. Those are
*coded*, ``(m, d)``: a log scale as log10, two labels as 0 and 1, more as one such column each,
followed by any descriptors. An inactive input is coded as a constant, whatever its value.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.conditions import active_inputs, are_met
from gpytorch_het.tables.parsing import canonical_name
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.arguments import ArrayLike
from gpytorch_het.validation.label_alignment import Names, require_names, row_labels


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
        """The names of the p inputs."""
        return [column.name for column in self.columns]

    @property
    def coded_names(self) -> list[str]:
        """The names of the d coded columns."""
        return [name for column in self.columns for name in column.coded_names]

    @property
    def is_numeric(self) -> bool:
        """Whether the coded matrix holds the table's own numbers."""
        return all(column.kind in ("number", "count") for column in self.columns)

    @cached_property
    def coded_slices(self) -> list[slice]:
        """The slice of the coded columns that belongs to each input."""
        edges = accumulate((len(column.coded_names) for column in self.columns), initial=0)
        return [slice(start, stop) for start, stop in pairwise(edges)]

    @property
    def kernel_slices(self) -> list[slice]:
        """The `coded_slices`, with a category's descriptors as an input apart from its labels."""
        edges = {0}
        for column, coded in zip(self.columns, self.coded_slices, strict=True):
            edges |= {coded.stop - column.num_descriptors, coded.stop}
        return [slice(start, stop) for start, stop in pairwise(sorted(edges))]

    @property
    def parents_first(self) -> list[int]:
        """The positions of the inputs, each after those that its ``only_if`` names."""
        return sorted(range(len(self.columns)), key=lambda j: len(self.columns[j].only_if))

    def is_active(self, values: Array) -> Mask:
        """Return which of ``values``, ``(m, p)``, belong to inputs whose ``only_if`` is met."""
        return active_inputs([column.only_if for column in self.columns], values)

    def position(self, name: str) -> int:
        """Return the index of the input with this name, whatever its spaces and letter case."""
        if name in self.names:
            return self.names.index(name)
        matches = [
            j
            for j, column in enumerate(self.columns)
            if canonical_name(column.name) == canonical_name(name)
        ]
        if len(matches) != 1:
            raise ValueError(f"{name!r} is not an input. The inputs are {self.names}.")
        return matches[0]

    def read(self, table: Table, allow_zero: bool = False) -> Tensor:
        """Return the coded inputs of a table's rows, ``(m, d)``.

        With ``allow_zero``, a zero on a log scale is coded as −∞ and not refused. The cells of
        inactive inputs are not read.
        """
        table.require_distinct_columns(
            [each.name for each in self.columns if not each.only_if or table.has(each.name)]
        )
        values = np.zeros((len(table), len(self.columns)))
        for j in self.parents_first:
            column = self.columns[j]
            if (is_read := are_met(column.only_if, values)).any():
                values[is_read, j] = column.read_some(table[column.name], is_read, allow_zero)
        return self.encode(values)

    def encode(self, values: Array) -> Tensor:
        """Return the coded inputs, ``(m, d)``, for ``values``, ``(m, p)``."""
        parts = []
        for column, column_values in zip(self.columns, values.T, strict=True):
            coded = column.encode(column_values)
            if column.only_if:
                is_active = are_met(column.only_if, values)
                coded = np.where(is_active[:, None], coded, column.inactive_code)
            parts.append(coded)
        return torch.from_numpy(np.concatenate(parts, axis=1))

    def decode(self, X: Tensor) -> Array:
        """Return the values, ``(m, p)``, for coded inputs, ``(m, d)``."""
        coded = X.detach().cpu().numpy()
        parts = [
            column.decode(coded[:, coded_slice])
            for column, coded_slice in zip(self.columns, self.coded_slices, strict=True)
        ]
        return np.stack(parts, axis=1)

    def to_frame(self, X: Tensor) -> Any:
        """Return coded inputs, ``(m, d)``, as a pandas DataFrame in the user's terms.

        The cells of inactive inputs are empty.
        """
        import pandas

        values = self.decode(X)
        cells = {}
        for column, column_values in zip(self.columns, values.T, strict=True):
            cells[column.name] = column.to_cells(column_values)
            if column.only_if:
                series = pandas.Series(cells[column.name], dtype=object if column.labels else None)
                cells[column.name] = series.where(are_met(column.only_if, values))
        return pandas.DataFrame(cells)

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
