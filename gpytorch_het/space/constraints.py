"""The constraints that a user puts on named inputs: linear ones, and `AtMost`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gpytorch_het.linalg.types import Array
from gpytorch_het.space.polytope import Cardinality
from gpytorch_het.tables.schema import Schema
from gpytorch_het.validation.arguments import as_count, as_number, require_choice


@dataclass(frozen=True)
class AtMost:
    """A constraint: no more than ``count`` of the named ``inputs`` are other than zero in a run.

    ``AtMost(3, ingredients)`` gives mixtures of up to three of them. An input whose range does not
    include zero always counts.
    """

    count: int
    inputs: Iterable[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", as_count(self.count, "The count of AtMost"))
        is_list = isinstance(self.inputs, Iterable) and not isinstance(self.inputs, str)
        names = tuple(self.inputs) if is_list else ()
        if not (names and all(isinstance(name, str) for name in names)):
            raise ValueError(
                'AtMost takes a count and a list of names, as in AtMost(2, ["a", "b", "c"]); got '
                f"{self.inputs!r} for the names."
            )
        object.__setattr__(self, "inputs", names)


Constraint = tuple[Mapping[str, float], str, float] | AtMost
"""`AtMost`, or the weights, the sense and the limit, as in ``({"a": 1, "b": 2}, "<=", 10)``."""


def parse_at_most(schema: Schema, constraints: Sequence[Constraint]) -> tuple[Cardinality, ...]:
    """Return the constraints that are an `AtMost`, with positions for names."""
    return tuple(
        Cardinality(each.count, tuple(sorted({_position(schema, name) for name in each.inputs})))
        for each in constraints
        if isinstance(each, AtMost)
    )


def parse_linear(schema: Schema, constraints: Sequence[Constraint]) -> tuple[Array, Array]:
    """Return the weights, ``(k, p)``, and the two limits, ``(2, k)``, of the k linear constraints.

    Equalities come last, because a `Polytope` meets its last constraints most exactly.
    """
    rows = [_parse_constraint(schema, each) for each in constraints if not isinstance(each, AtMost)]
    matrix = np.reshape([weights for weights, _ in rows], (len(rows), len(schema.columns)))
    limits = np.reshape([ends for _, ends in rows], (len(rows), 2)).T
    order = np.argsort(limits[0] == limits[1], kind="stable")
    return matrix[order], limits[:, order]


def _parse_constraint(schema: Schema, constraint: Any) -> tuple[Array, tuple[float, float]]:
    """Return the weight of every input, ``(p,)``, and the limits of their weighted sum."""
    is_triple = isinstance(constraint, tuple | list) and len(constraint) == 3
    if not (is_triple and isinstance(constraint[0], Mapping) and isinstance(constraint[2], Real)):
        raise ValueError(
            'constraints is a list of triples such as ({"a": 1, "b": 2}, "<=", 10), or AtMost; '
            f"got {constraint!r} in it."
        )
    weight_by_name, sense, limit = constraint
    require_choice(sense, "The sense of a constraint", ("<=", ">=", "=="))
    weights = np.zeros(len(schema.columns))
    for name, weight in weight_by_name.items():
        weights[_position(schema, name)] += as_number(weight, f"The weight of {name!r}")
    limit = as_number(limit, "The limit of a constraint")
    lower = -math.inf if sense == "<=" else limit
    upper = math.inf if sense == ">=" else limit
    return weights, (lower, upper)


def _position(schema: Schema, name: str) -> int:
    """Return the position of an input that a constraint names, or raise if it is no number."""
    j = schema.position(name)
    if schema.columns[j].kind in ("category", "date"):
        raise ValueError(f"A constraint takes numbers only, and {name!r} is none. Leave it out.")
    return j
