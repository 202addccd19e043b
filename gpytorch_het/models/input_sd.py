"""Reading the argument ``input_sd`` of ``predict``."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import ArrayLike, as_tensor
from gpytorch_het.validation.label_alignment import (
    by_column,
    require_same_rows,
    row_labels,
    shared_row_labels,
)


def as_input_sd(input_sd: ArrayLike, data: TrainingData, X: Tensor, labels: Any) -> Tensor:
    """Return a checked sd for each entry of ``X``, ``(m, d)``, whose rows have these ``labels``."""
    schema = data.schema
    is_series = row_labels(input_sd) is not None and input_sd.ndim == 1
    # A Series has a value for each input, unless there is one input and several values.
    is_series_of_rows = is_series and X.shape[1] == 1 and len(input_sd) > 1
    index = shared_row_labels(input_sd) if is_series_of_rows or not is_series else None
    if index is not None and len(index) > 1:  # a single row serves for all
        require_same_rows(X=labels, input_sd=index)
    if is_series_of_rows and (hasattr(labels, "equals") or not is_table(input_sd)):
        input_sd = input_sd.to_numpy()

    needs_names = any(column.kind in ("category", "log") for column in schema.columns)
    if schema.is_table and (is_table(input_sd) or needs_names):
        sd = _from_table(input_sd, schema, X)
    elif isinstance(input_sd, Mapping):
        columns = by_column(input_sd, data.names, "input_sd")
        sd = torch.stack([_as_column(values, X) for values in columns], dim=-1)
    else:
        sd = as_tensor(by_column(input_sd, data.names, "input_sd"), "input_sd", X.device)
        if X.shape[1] == 1 and sd.ndim == 1 and len(sd) > 1:  # one for each row of a single input
            sd = sd[:, None]
    if sd.shape not in ((), X.shape[1:], X.shape) or not (sd.isfinite() & (sd >= 0)).all():
        raise ValueError(
            "input_sd takes standard deviations, none negative: one number, one for each input, "
            f"or one for each entry of X, {tuple(X.shape)}."
        )
    return sd.expand(X.shape)


def _as_column(values: ArrayLike, X: Tensor) -> Tensor:
    """Return the sd of one input at each row of ``X``, ``(m,)``."""
    sd = as_tensor(values, "input_sd", X.device)
    if sd.shape not in ((), (1,), (len(X),)):
        raise ValueError("input_sd of each input must be one number or one for each row.")
    return sd.expand(len(X))


def _from_table(input_sd: ArrayLike, schema: Schema, X: Tensor) -> Tensor:
    """Return the sd of each entry of ``X``, ``(m, d)``, from a table; 0 for inputs not in it."""
    table = Table(input_sd, "input_sd")
    fits_rows = len(table) == len(X) or len(table) == table.size == 1
    sd = X.new_zeros(X.shape)
    for name in table.names:
        position = schema.position(name)
        if schema.columns[position].kind in ("category", "log") or not fits_rows:
            raise ValueError(
                f"input_sd of {name!r} must be one number or one for each row, and the input "
                "no category or log scale."
            )
        sd[:, schema.coded_slices[position].start] = X.new_tensor(table[name].numbers())
    return sd
