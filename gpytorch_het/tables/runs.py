"""Reading the runs in a table, and inferring its schema."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.tables.cells import Cells, key
from gpytorch_het.tables.schema import Column, Schema
from gpytorch_het.tables.table import IDENTIFIER, UNNAMED, Table, counts_runs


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
            "drop the row to silence this.",
            DataWarning,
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
            "the inputs with inputs=[...] to keep it, or to silence this.",
            DataWarning,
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
                "apart, give the column a categorical type; to silence this, spell them alike.",
                DataWarning,
            )
    counts = [np.sum(codes == code) for code in range(len(labels))]
    common = [key(label) for label, count in zip(labels, counts, strict=True) if count >= 4]
    for code in np.flatnonzero(np.equal(counts, 1)).tolist():
        near = difflib.get_close_matches(own := key(labels[code]), common, 1, 0.8)
        if near and len(own) > 3 and not re.search(r"\d|\W\w$", own):  # unlike "batch 2", "type b"
            warn(
                f"{labels[code]!r} in {cells.where(codes == code)} is taken for a label of its "
                f"own. Correct it if it is a slip for {near[0]!r}.",
                DataWarning,
            )
    return Column(cells.name, kind, tuple(labels))
