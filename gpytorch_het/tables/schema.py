"""Named inputs, and the matrix that stands for them.

A table is first read as *values*, ``(m, p)``: numbers, days, and the index of each label. Those are
*coded*, ``(m, d)``: a log scale as log10, two labels as 0 and 1, more as one such column each.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.types import Array
from gpytorch_het.tables.cells import Cells
from gpytorch_het.tables.parsing import Label, canonical_name, cell_integer
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.arguments import ArrayLike
from gpytorch_het.validation.label_alignment import Names, require_names, row_labels
from gpytorch_het.validation.large_integers import FLOAT_INTEGER_LIMIT, warn_if_integers_merge

# A trip through a logarithm keeps this many digits of a value.
_LOG_DIGITS = 13
_MILLISECONDS_PER_DAY = 86_400_000
_MAX_DAYS_IN_NANOSECONDS = 2**63 // (_MILLISECONDS_PER_DAY * 10**6)
_KIND_NOTES = {"log": "log scale", "date": "in days"}


def round_significant(values: Array, digits: int = _LOG_DIGITS) -> Array:
    """Return ``values``, ``(m,)``, rounded to this many significant digits."""
    return np.array([float(f"{value:.{digits}g}") for value in values])


@dataclass(frozen=True)
class Column:
    """One named input.

    Attributes:
        name: The name of its column in a table.
        kind: ``"number"``, ``"count"``, ``"log"``, ``"date"`` or ``"category"``.
        labels: The labels of a category, in the order of their indices.
    """

    name: str
    kind: str
    labels: tuple[Label, ...] = ()

    def __str__(self) -> str:
        note = ", ".join(map(str, self.labels)) or _KIND_NOTES.get(self.kind)
        return f"{self.name} ({note})" if note else self.name

    @property
    def _is_one_hot(self) -> bool:
        """Whether each label has a coded column of its own."""
        return len(self.labels) > 2

    @property
    def coded_names(self) -> list[str]:
        """The names of this input's k coded columns."""
        if self._is_one_hot:
            return [f"{self.name}={label}" for label in self.labels]
        return [f"log10({self.name})" if self.kind == "log" else self.name]

    def read(self, cells: Cells, allow_zero: bool = False) -> Array:
        """Return the values of ``cells``, ``(m,)``, none of which may be missing.

        On a log scale they must be positive or, with ``allow_zero``, not negative.
        """
        if self.kind == "category":
            values = cells.codes(self.labels)
        elif self.kind == "date":
            values = cells.dates()
        else:
            values = cells.numbers()
            if (np.abs(values) >= FLOAT_INTEGER_LIMIT).any():
                warn_if_integers_merge(map(cell_integer, cells.exact()), f"column {cells.name!r}")
        is_missing = np.isnan(values)
        if is_missing.any():
            raise ValueError(
                f"An input is missing in {cells.where(is_missing)}. Fill it in or drop the row. If "
                "the column is no input, leave it out, as with inputs=[...] for a model."
            )
        if self.kind == "log":
            is_too_low = values < 0 if allow_zero else values <= 0
            if is_too_low.any():
                cells.refuse(
                    is_too_low, "is not positive, as a log scale needs. Correct it or drop the row."
                )
        return values

    def encode(self, values: Array) -> Array:
        """Return the coded columns, ``(m, k)``, for ``values``, ``(m,)``."""
        if self._is_one_hot:
            return np.eye(len(self.labels))[values.astype(int)]
        if self.kind == "log":
            with np.errstate(divide="ignore"):
                return np.log10(values)[:, None]
        return values[:, None]

    def decode(self, coded: Array) -> Array:
        """Return the values, ``(m,)``, for coded columns, ``(m, k)``, with the nearest label."""
        if self._is_one_hot:
            return coded.argmax(axis=1).astype(float)
        if self.labels:
            return coded[:, 0].round().clip(0, len(self.labels) - 1)
        return round_significant(10 ** coded[:, 0]) if self.kind == "log" else coded[:, 0]

    def to_cells(self, values: Array) -> Any:
        """Return ``values``, ``(m,)``, as a user would write them: labels, dates or numbers."""
        if self.labels:
            labels = [self.labels[int(code)] for code in values]
            types = {type(label) for label in labels}
            has_large = any(type(x) is int and abs(x) > FLOAT_INTEGER_LIMIT for x in labels)
            # pandas would turn a list of integers and floats into floats.
            return np.array(labels, dtype=object) if has_large and float in types else labels
        if self.kind == "date":
            times = (values * _MILLISECONDS_PER_DAY).round().astype("datetime64[ms]")
            fits_nanoseconds = (np.abs(values) < _MAX_DAYS_IN_NANOSECONDS).all()
            return times.astype("datetime64[ns]") if fits_nanoseconds else times
        if self.kind == "count" and not (values % 1).any() and (np.abs(values) < 2**63).all():
            return values.astype(int)
        return values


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

        With ``allow_zero``, a zero on a log scale is coded as −∞ and not refused.
        """
        table.require_distinct_columns(self.names)
        values = [column.read(table[column.name], allow_zero) for column in self.columns]
        return self.encode(np.stack(values, axis=1))

    def encode(self, values: Array) -> Tensor:
        """Return the coded inputs, ``(m, d)``, for ``values``, ``(m, p)``."""
        parts = [
            column.encode(column_values)
            for column, column_values in zip(self.columns, values.T, strict=True)
        ]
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
        """Return coded inputs, ``(m, d)``, as a pandas DataFrame in the user's terms."""
        import pandas

        values = self.decode(X)
        return pandas.DataFrame(
            {column.name: column.to_cells(values[:, j]) for j, column in enumerate(self.columns)}
        )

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
