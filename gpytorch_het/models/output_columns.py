"""The arguments that have a column for each of several outputs, and the names of those outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from gpytorch_het.tables.parsing import canonical_name
from gpytorch_het.tables.schema import Schema
from gpytorch_het.validation.label_alignment import (
    Names,
    agreed_names,
    column_names,
    is_positional,
    require_output_order,
)


def are_column_names(values: Any) -> bool:
    """Return whether ``values`` is a list of names of a table's columns."""
    return isinstance(values, list | tuple) and {type(each) for each in values} == {str}


def split_columns(values: Any, count: int, name: str) -> list[Any]:
    """Return the part of the argument ``name`` for each of ``count`` outputs.

    It may be an array ``(N, count)``, a list of column names, or None.
    """
    if values is None:
        return [None] * count
    if are_column_names(values):
        columns = list(values)
    else:
        array = values if isinstance(values, Tensor) else np.asanyarray(values)
        columns = list(array.T) if array.ndim == 2 else []
    if len(columns) != count:
        raise ValueError(
            f"{name} and any variances must have a column for each of {count} outputs."
        )
    return columns


def _labels(values: Any) -> Names:
    """Return the names in a list of names or on the columns of a table, and else None."""
    return list(values) if are_column_names(values) else column_names(values)


def _if_distinct(names: list[Any]) -> Names:
    """Return ``names`` if they tell the outputs apart, and else None."""
    return names if names and None not in names and len(set(names)) == len(names) else None


def _schemas(models: Sequence[Any]) -> list[Schema]:
    """Return the schema of each model; none at all if one is not a model of this package."""
    if not all(hasattr(model, "training_data") for model in models):
        return []
    return [model.training_data.schema for model in models]


def output_names(models: Sequence[Any]) -> Names:
    """Return the name of each model's output, or None if they have no names of their own."""
    return _if_distinct([schema.output for schema in _schemas(models)])


def _variance_names(models: Sequence[Any]) -> Names:
    """Return the name of each model's known variances, or None if they have none of their own."""
    return _if_distinct([schema.variance for schema in _schemas(models)])


def require_output_columns(
    models: Sequence[Any], Y: Any, Yvar: Any, name: str, variance_name: str
) -> None:
    """Raise if the labels of outputs or variances contradict each other or those of ``models``.

    ``name`` and ``variance_name`` are those of the two arguments.
    """
    found, known = _labels(Y), output_names(models)
    require_output_order(found, known, name)
    # A list of names says which columns to read, so those may be called anything else.
    if found and known and not are_column_names(Y):
        is_same = list(map(canonical_name, found)) == list(map(canonical_name, known))
        agreed_names(known if is_same else found, known, name, "outputs")
    for expected in (found, known, _variance_names(models)):
        require_output_order(_labels(Yvar), expected, variance_name)


def name_outputs(models: Sequence[Any], Y: Any, Yvar: Any) -> None:
    """Give models of arrays the labels of the columns of ``Y`` and ``Yvar``, if they lack names."""

    def chosen(known: Names, values: Any) -> Names:
        return known if known and not is_positional(known) else column_names(values) or known

    outputs, variances = chosen(output_names(models), Y), chosen(_variance_names(models), Yvar)
    for k, model in enumerate(models):
        schema = model.training_data.schema
        names = outputs[k] if outputs else schema.output, variances[k] if variances else None
        if not schema.is_table and names != (schema.output, schema.variance):
            model.set_data(model.training_data.with_output_names(*names))
