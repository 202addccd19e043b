"""Reading the runs in a table as tensors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.types import Mask
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.inference import infer_column, input_names
from gpytorch_het.tables.parsing import Label, canonical_name
from gpytorch_het.tables.run_numbers import is_unnamed, may_be_run_number
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.statuses import STATUS_COLUMN, has_status_column, status_words
from gpytorch_het.tables.table import Table


class IdColumn(NamedTuple):
    """The column of a table that tells its runs apart: its ``name``, and the ID of each run."""

    name: str
    ids: list[Label]


class Runs(NamedTuple):
    """The N runs of a table.

    Attributes:
        schema: The names and kinds of the table's columns.
        X: The coded inputs, ``(N, d)``.
        Y: The outputs, ``(N,)``.
        Yvar: The reported noise variances, ``(N,)``, or None.
        rows: The position of each run in the table, ``(N,)``.
        id_column: The column of IDs, or None if there is none.
    """

    schema: Schema
    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    rows: Tensor
    id_column: IdColumn | None


def read_runs(
    given: Any,
    output: str,
    variance: str | None,
    inputs: Sequence[str] | None = None,
    schema: Schema | None = None,
) -> Runs:
    """Return the runs in a table, and warn of those that have failed or have no output.

    Args:
        given: The user's table.
        output: The name of the column of outputs.
        variance: The name of the column of known noise variances, or None.
        inputs: The names of the inputs, which by default are inferred. A ``schema`` overrides them.
        schema: How to read the inputs. By default their kinds are inferred from what they hold.
    """
    table = Table(given, "With the name of an output, the first argument")
    output_cells = table[output]
    outputs = output_cells.numbers()
    non_inputs = [table.find(name) for name in (output, variance) if name is not None]
    has_value = ~np.isnan(outputs)
    if not has_value.any():
        raise ValueError(
            f"Column {output_cells.name!r} has no values. Pass at least one finished run."
        )

    # Choose the inputs before rows are dropped, which would leave gaps in any run numbers.
    names = _choose_inputs(table, inputs, non_inputs) if schema is None else schema.names
    has_failed = _marked_as_failed(table, names + non_inputs)
    is_kept = has_value & ~has_failed
    if not is_kept.any():
        raise ValueError("Every run with an output has the status failed. Pass a finished run.")
    table.keep(is_kept)
    if schema is None:
        schema = Schema(
            columns=tuple(infer_column(table[name]) for name in names),
            output=output_cells.name,
            variance=variance,
            unused=tuple(name for name in table.names if name not in names + non_inputs),
        )

    X = schema.read(table)
    Yvar = None
    if variance is not None:
        Yvar = torch.from_numpy(Column(variance, "number").read(table[variance]))
    if not has_value.all():
        warn(
            f"There is no output in {output_cells.where(~has_value)}, so that is left out. Fill it "
            "in, or drop the row to silence this.",
            DataWarning,
        )
    if (has_value & has_failed).any():
        warn(
            f"The output in {output_cells.where(has_value & has_failed)} is left out, as the run's "
            "status is failed. To use it, write done.",
            DataWarning,
        )
    Y = torch.from_numpy(outputs[is_kept])
    return Runs(
        schema, X, Y, Yvar, torch.from_numpy(table.rows), find_id_column(table, schema.unused)
    )


def _marked_as_failed(table: Table, used: list[str]) -> Mask:
    """Return which rows have the status failed, unless that column is among the ``used`` ones."""
    if not has_status_column(table, used):
        return np.zeros(len(table), dtype=bool)
    return status_words(table[STATUS_COLUMN]) == "failed"


def find_id_column(table: Table, names: Sequence[str]) -> IdColumn | None:
    """Return the one of these columns that has another text or whole number in each row, or None.

    One that is named like a run number comes first, and only such a one may hold numbers.
    """
    spellings = {canonical_name(name): name for name in table.names}
    named = [name for name in names if canonical_name(name) in spellings and not is_unnamed(name)]
    for name in sorted(named, key=lambda name: not may_be_run_number(name)):
        column = spellings[canonical_name(name)]
        kinds = {str, int} if may_be_run_number(name) else {str}
        if int not in kinds and table.is_numeric(column):
            continue
        cells = [
            int(cell) if isinstance(cell, float) and cell.is_integer() else cell
            for cell in table.column(column).exact()
        ]
        if set(map(type, cells)) <= kinds and len(set(cells)) == len(cells):
            return IdColumn(name, cells)
    return None


def _choose_inputs(table: Table, inputs: Sequence[str] | None, non_inputs: list[str]) -> list[str]:
    """Return the table's own names for the user's ``inputs``, or else for the default ones."""
    if inputs is None:
        return input_names(table, non_inputs)
    requested = [inputs] if isinstance(inputs, str) else inputs
    names = [table.find(str(name)) for name in requested]
    all_names = names + non_inputs
    if not names or len(set(all_names)) < len(all_names):
        raise ValueError(f"inputs must name each input once, and not the output; got {inputs!r}.")
    return names
