"""The text of ``print(model)``: a heading, what the data say, and a model's own rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.effects import describe_effects
from gpytorch_het.reporting.layout import Listing, Rows, format_rows, shorten
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.schema import Schema
from gpytorch_het.training_data import TrainingData

# An input is shown with all its labels if that takes no more characters than this.
_LONGEST_INPUT = 48


def format_numbers(values: Tensor) -> str:
    """Return the values to four significant figures, with commas between them."""
    return ", ".join(f"{value:.4g}" for value in values.reshape(-1).tolist())


def format_range(values: Tensor, digits: int = 4) -> str:
    """Return the least and the greatest of the values, or one number if they look the same."""
    least, most = (f"{value:.{digits}g}" for value in values.aminmax())
    return least if least == most else f"{least} to {most}"


def format_by_column(values: Tensor, schema: Schema, note: str = "") -> Listing:
    """Return an entry for each input, given a number for each coded column.

    The inputs of a table are named, and a category shows the range of its labels' numbers.
    """
    if not schema.is_table:
        return Listing([format_numbers(value) for value in values], note)
    entries = []
    for column, coded in zip(schema.columns, schema.coded_slices, strict=True):
        name = column.name if column.labels else column.coded_names[0]
        entries.append(f"{shorten(name)}: {format_range(values[coded], digits=3)}")
    return Listing(entries, note)


def _describe_input(column: Column, coded: Tensor) -> str:
    """Return an input's name with its labels or their number, given its coded sites, ``(n, k)``."""
    column = replace(column, name=shorten(column.name))
    if not column.labels:
        return str(column)
    count = len(column.labels)
    if num_unseen := count - len(np.unique(column.decode(coded.cpu().numpy()))):
        return f"{column.name} ({count} labels, {num_unseen} without runs)"
    if len(str(column)) <= _LONGEST_INPUT:
        return str(column)
    return f"{column.name} ({count} label{'s' if count > 1 else ''})"


def format_summary(
    class_name: str,
    data: TrainingData,
    model_rows: Mapping[str, str | Listing],
    predict: Callable[[Tensor], Prediction] | None = None,
) -> str:
    """Return a heading with the size of the data, then aligned rows.

    With the ``predict`` of a fitted model of a table, it also says which inputs matter.
    """
    runs, schema = data.given, data.schema
    heading = f"{class_name}: {runs.num_runs:,} runs on {runs.num_sites:,} sites"
    rows: Rows = {}
    if schema.is_table:
        heading += f" of {shorten(schema.output)!r}"
        pairs = zip(schema.columns, schema.coded_slices, strict=True)
        rows["inputs"] = Listing(
            [_describe_input(column, runs.sites[:, coded]) for column, coded in pairs]
        )
        if schema.unused:
            rows["columns not used"] = Listing([repr(shorten(name)) for name in schema.unused])
        if predict is not None:
            rows |= describe_effects(schema, runs.sites, predict)
    else:
        heading += f" in {runs.sites.shape[1]}-D"
    return format_rows(heading, {**rows, **model_rows, **data.screening.describe(data.name_rows)})
