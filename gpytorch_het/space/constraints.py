"""Reading the linear constraints that a user puts on named inputs."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from gpytorch_het.linalg.types import Array
from gpytorch_het.tables.schema import Schema
from gpytorch_het.validation.arguments import as_number, require_choice

Constraint = tuple[Mapping[str, float], str, float]
"""The weight of each input, the sense and the limit, as in ``({"a": 1, "b": 2}, "<=", 10)``."""


def parse_constraints(schema: Schema, constraints: Sequence[Constraint]) -> tuple[Array, Array]:
    """Return the weights, ``(k, p)``, and the lower and upper limits, ``(2, k)``, of k constraints.

    Equalities come last, because a `Polytope` meets its last constraints most exactly.
    """
    rows = [_parse_constraint(schema, each) for each in constraints]
    matrix = np.reshape([weights for weights, _ in rows], (len(rows), len(schema.columns)))
    limits = np.reshape([ends for _, ends in rows], (len(rows), 2)).T
    order = np.argsort(limits[0] == limits[1], kind="stable")
    return matrix[order], limits[:, order]


def _parse_constraint(schema: Schema, constraint: Any) -> tuple[Array, tuple[float, float]]:
    """Return the weight of every input, ``(p,)``, and the limits of their weighted sum."""
    is_triple = isinstance(constraint, tuple | list) and len(constraint) == 3
    if not (is_triple and isinstance(constraint[0], Mapping) and isinstance(constraint[2], Real)):
        raise ValueError(
            'constraints is a list of triples such as ({"a": 1, "b": 2}, "<=", 10); '
            f"got {constraint!r} in it."
        )
    weight_by_name, sense, limit = constraint
    require_choice(sense, "The sense of a constraint", ("<=", ">=", "=="))
    weights = np.zeros(len(schema.columns))
    for name, weight in weight_by_name.items():
        j = schema.position(name)
        if schema.columns[j].kind in ("category", "date"):
            raise ValueError(
                f"A constraint takes numbers only, and {name!r} is none. Leave it out."
            )
        weights[j] += as_number(weight, f"The weight of {name!r}")
    limit = as_number(limit, "The limit of a constraint")
    lower = -math.inf if sense == "<=" else limit
    upper = math.inf if sense == ">=" else limit
    return weights, (lower, upper)
