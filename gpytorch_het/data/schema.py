"""Named inputs, and the matrix that stands for them.

A table is first read as *values*, ``(m, p)``: numbers, days, and the index of each label. Those are
*coded*, ``(m, d)``: a log scale as log10, two labels as 0 and 1, more as one such column each.
"""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.cells import Cells, Label, key
from gpytorch_het.data.table import IDENTIFIER, UNNAMED, Table, counts_runs
from gpytorch_het.linalg.correlation import Array
from gpytorch_het.runtime.callers import warn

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

    def coded(self, values: Array) -> Array:
        if len(self.labels) > 2:
            return np.eye(len(self.labels))[values.astype(int)]
        with np.errstate(divide="ignore"):
            return (np.log10(values) if self.kind == "log" else values)[:, None]

    def values(self, coded: Array) -> Array:
        if len(self.labels) > 2:
            return coded.argmax(axis=1).astype(float)
        if self.labels:
            return coded[:, 0].round().clip(0, len(self.labels) - 1)
        return significant(10 ** coded[:, 0]) if self.kind == "log" else coded[:, 0]

    def shown(self, values: Array) -> Any:
        """As a user would write them."""
        if self.labels:
            return [self.labels[int(code)] for code in values]
        if self.kind == "date":
            return (values * 86_400_000).round().astype("datetime64[ms]").astype("datetime64[ns]")
        return values.astype(int) if self.kind == "count" and not (values % 1).any() else values


@dataclass(frozen=True)
class Schema:
    """The inputs, the names of the output and its variance, and the columns left out."""

    columns: tuple[Column, ...]
    output: str
    variance: str | None = None
    unused: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def coded_names(self) -> list[str]:
        return [name for column in self.columns for name in column.coded_names]

    @property
    def is_plain(self) -> bool:
        """Whether the coded matrix holds the table's own numbers."""
        return all(column.kind in ("number", "count") for column in self.columns)

    @cached_property
    def slots(self) -> list[slice]:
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
        return self.coded(np.stack(values, axis=1))

    def coded(self, values: Array) -> Tensor:
        parts = [column.coded(own) for column, own in zip(self.columns, values.T, strict=True)]
        return torch.from_numpy(np.concatenate(parts, axis=1))

    def values(self, X: Tensor) -> Array:
        coded, pairs = X.detach().cpu().numpy(), zip(self.columns, self.slots, strict=True)
        return np.stack([column.values(coded[:, slot]) for column, slot in pairs], axis=1)

    def frame(self, X: Tensor) -> Any:
        """Coded inputs as a pandas DataFrame."""
        import pandas

        pairs = zip(self.columns, self.values(X).T, strict=True)
        return pandas.DataFrame({column.name: column.shown(own) for column, own in pairs})


class Runs(NamedTuple):
    """What a table says, and the position in it of each run."""

    schema: Schema
    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    rows: Tensor


def read_runs(
    given: Any,
    output: str,
    variance: str | None,
    inputs: Sequence[str] | None = None,
    schema: Schema | None = None,
) -> Runs:
    """The runs in a table. Without a ``schema``, its columns are classed by what they hold."""
    table = Table(given, "With the name of an output, the first argument")
    cells = table[output]
    if (missing := np.isnan(cells.numbers())).all():
        raise ValueError(f"Column {cells.name!r} has no values. Pass at least one finished run.")
    if schema is None:
        taken = [table.find(name) for name in (output, variance) if name is not None]
        names = (
            input_names(table, taken) if inputs is None else _checked_inputs(table, inputs, taken)
        )
        unused = tuple(name for name in table.names if name not in (*names, *taken))
    table.keep(~missing)
    if schema is None:
        schema = Schema(tuple(_column(table[name]) for name in names), cells.name, variance, unused)
    X, reports = schema.read(table), None
    if variance is not None:
        reports = torch.from_numpy(Column(variance, "number").read(table[variance]))
    if missing.any():
        warn(
            f"There is no output in {cells.where(missing)}, so that is left out. Fill it in, or "
            "drop the row to silence this."
        )
    Y = torch.from_numpy(cells.numbers()[~missing])
    return Runs(schema, X, Y, reports, torch.from_numpy(table.rows))


def input_names(table: Table, outputs: Sequence[str]) -> list[str]:
    """The columns that are inputs by default."""
    taken = [table.find(name) for name in outputs]
    names = [name for name in table.names if name not in taken and _is_input(table, name, taken)]
    if not names:
        raise ValueError(f"The table has no input beside {taken}. Name them with inputs=.")
    return names


def _checked_inputs(table: Table, inputs: Sequence[str], taken: list[str]) -> list[str]:
    names = [table.find(str(name)) for name in ([inputs] if isinstance(inputs, str) else inputs)]
    if not names or len({*names, *taken}) < len(names) + len(taken):
        raise ValueError(f"inputs must name each input once, and not the output; got {inputs!r}.")
    return names


def _is_input(table: Table, name: str, taken: list[str]) -> bool:
    """False for a column that is empty, or that tells the runs apart and nothing else."""
    cells = table[name]
    if cells.empty.all():
        return False
    if cells.is_categorical or len(table.names) - len(taken) == 1:
        return True
    kind, size = cells.kind(), len(table)
    if kind == "number":
        values = cells.numbers()
        distinct, is_whole = np.unique(values), not (np.nan_to_num(values) % 1).any()
        if is_whole and (UNNAMED.fullmatch(key(name)) or IDENTIFIER.fullmatch(key(name))):
            return False
        is_varied = is_whole and 2 * len(distinct) > max(size, 6, np.ptp(distinct))
        counts_up = size >= 10 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    elif key(name) == "status" and set(cells.labels()) <= {"done", "failed", "pending"}:
        return False  # a design's own
    else:
        is_varied = counts_up = kind == "category" and len(cells.labels()) > max(size / 2, 10)
    if counts_up and not counts_runs(name):
        warn(
            f"Column {cells.name!r} seems only to tell the runs apart, so it is left out. Name "
            "the inputs with inputs=[...] to keep it, or to silence this."
        )
    return not (counts_up or (is_varied and counts_runs(name)))


def _column(cells: Cells) -> Column:
    if (kind := cells.kind()) != "category":
        return Column(cells.name, kind)
    labels = cells.labels()
    codes = cells.codes(labels)
    for code, label in enumerate(labels):
        spellings = sorted({cell for cell in cells.values[codes == code] if isinstance(cell, str)})
        if len(spellings) > 1 and (len(str(label)) < 4 or not re.search("[a-z]{2}", key(label))):
            warn(
                f"{spellings} in column {cells.name!r} are taken for one label. To keep them "
                "apart, give the column a categorical type; to silence this, spell them alike."
            )
    counts = [np.sum(codes == code) for code in range(len(labels))]
    common = [key(label) for label, count in zip(labels, counts, strict=True) if count >= 4]
    for code in np.flatnonzero(np.equal(counts, 1)).tolist():
        near = difflib.get_close_matches(own := key(labels[code]), common, 1, 0.8)
        if near and len(own) > 3 and not re.search(r"\d|\W\w$", own):  # unlike "batch 2", "type b"
            warn(
                f"{labels[code]!r} in {cells.where(codes == code)} is taken for a label of its "
                f"own. Correct it if it is a slip for {near[0]!r}."
            )
    return Column(cells.name, kind, tuple(labels))
