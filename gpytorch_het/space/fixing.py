"""Narrowing a polytope to the values that some inputs must have in one batch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpytorch_het.linalg.types import Array
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import Table


def polytope_fixing(schema: Schema, polytope: Polytope, fixed: Mapping[str, Any]) -> Polytope:
    """Return the polytope in which each fixed input is active, with both ends at its value.

    An input with ``only_if`` may be given as empty, as it is in a run, and is then not fixed.
    """
    table = Table(fixed, "fixed")
    if len(table) != 1:
        raise ValueError(f"fixed must give one value for each input that it names; got {fixed}.")
    values = {}
    for name in table.names:
        j = schema.position(name)
        column = schema.columns[j]
        if column.only_if and table[name].empty.all():
            continue
        (value,) = column.read(table[name])
        (values[j],) = polytope.rounded(np.array([value]), j)
        if not math.isclose(values[j], value, rel_tol=1e-12, abs_tol=1e-9 * polytope.step[j]):
            (shown,) = column.to_cells(np.array([values[j]]))
            raise ValueError(
                f"{column.name!r} cannot be fixed at {fixed[name]!r}, which is outside its "
                f"range or off its steps. The nearest is {shown}."
            )
    polytope = _at_values(polytope, values)
    for j in values:
        for parent, labels in schema.columns[j].only_if:
            offered = np.intersect1d(polytope.values(parent), labels)
            if len(offered) == 0:
                raise ValueError(
                    f"{schema.names[j]!r} cannot be fixed, since {schema.names[parent]!r} then has "
                    "no label under which it exists. Leave one of them out."
                )
            polytope = _among_levels(polytope, parent, offered)
    return polytope


def polytope_sharing(polytope: Polytope, positions: Sequence[int], points: Array) -> Polytope:
    """Return the polytope in which each of some columns is fixed, wherever it is active.

    Its value is that in the first of ``points``, ``(m, p)``, in which it is active.
    """
    first_rows = polytope.is_active(points).argmax(axis=0)
    points = polytope.on_steps(points)
    return _at_values(polytope, {j: points[first_rows[j], j] for j in positions})


def _at_values(polytope: Polytope, values: Mapping[int, float]) -> Polytope:
    """Return the polytope in which both ends of some columns are at these ``values``."""
    low, high = polytope.low.copy(), polytope.high.copy()
    for j, value in values.items():
        low[j] = high[j] = value
    return replace(polytope, low=low, high=high)


def _among_levels(polytope: Polytope, j: int, levels: Array) -> Polytope:
    """Return the polytope in which column ``j`` has only these rising ``levels``."""
    low, high = polytope.low.copy(), polytope.high.copy()
    low[j], high[j] = levels[[0, -1]]
    return replace(polytope, low=low, high=high, levels={**polytope.levels, j: tuple(levels)})
