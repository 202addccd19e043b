"""A space whose inputs have names: ranges, choices and linear constraints."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpytorch_het.linalg.types import Array
from gpytorch_het.space.polytope import Polytope, on_steps
from gpytorch_het.tables.cells import Label, as_cell, days, key, tidy
from gpytorch_het.tables.schema import Column, Schema, significant
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.arguments import as_number, require_choice

Constraint = tuple[Mapping[str, float], str, float]


@dataclass(frozen=True)
class Range:
    """An input between two numbers or two dates, both ends included.

    Args:
        low: A number, a date, or a date's ISO text such as ``"2026-03-01"``.
        high: The same. Equal ends fix the input.
        log: Search and model it on a log scale.
        step: Propose only ``low`` plus whole multiples of this; for dates, in days.
    """

    low: Any
    high: Any
    log: bool = False
    step: Any = None

    def __post_init__(self) -> None:
        low, high, step = self.numbers()
        if not low <= high:
            raise ValueError(f"{self} is empty. Put the lower end first.")
        if self.log and (low <= 0 or days(self.low) is not None):
            raise ValueError(f"A log scale needs positive numbers; got {self}.")
        if self.step is not None and not (0 < step <= (high - low) * (1 + 1e-9) or low == high):
            raise ValueError(f"step must be positive, and no wider than the range; got {self}.")

    def numbers(self) -> tuple[float, float, float]:
        """The ends and the step, which is 0 if there is none."""
        ends = days(self.low), days(self.high)
        step = 0.0 if self.step is None else as_number(as_cell(self.step), "step")
        if ends[0] is None or ends[1] is None:
            return as_number(self.low, "low"), as_number(self.high, "high"), step
        return ends[0], ends[1], step


@dataclass(frozen=True)
class Choice:
    """An input that is one of some ``labels``: text, numbers or booleans, in no order."""

    labels: Iterable[Label]

    def __post_init__(self) -> None:
        given = [] if isinstance(self.labels, str) else list(self.labels)
        labels = tuple(each.item() if isinstance(each, np.generic) else each for each in given)
        is_plain = all(
            isinstance(each, Label) and as_cell(each) not in (None, "") for each in labels
        )
        if not (labels and is_plain and len(set(map(as_cell, labels))) == len(labels)):
            raise ValueError(
                "A Choice takes a list of distinct labels, at least one: text, numbers or "
                f"booleans. Got {self.labels!r}."
            )
        object.__setattr__(self, "labels", labels)


def _parsed(name: str, given: Any) -> tuple[Column, tuple[float, float, float]]:
    """A column, with its ends and step in the units of its values."""
    if isinstance(given, Choice):
        labels = tuple(given.labels)
        return Column(name, "category", labels), (0, len(labels) - 1, 1)
    is_pair = isinstance(given, tuple | list | np.ndarray | Tensor) and len(given) == 2
    if is_pair and all(days(end) or type(as_cell(end)) in (int, float) for end in given):
        try:
            given = Range(*given)
        except ValueError as error:
            raise ValueError(f"{name!r}: {error}") from None
    if not isinstance(given, Range):
        raise ValueError(f"{name!r} must be (low, high), a Range or a Choice; got {given!r}.")
    low, high, step = given.numbers()
    if step:
        high = on_steps(np.array([high - step * (0.5 - 1e-9)]), low, step)[0]
    if given.log:  # ends that survive a logarithm
        rounded = significant(np.array([low, high]))
        inside = significant(np.array([low * (1 + 1e-12), high * (1 - 1e-12)]))
        low, high = rounded if step or low == high or [*rounded] == [low, high] else inside
    is_whole = step and not (low % 1 or step % 1)
    kind = "log" if given.log else "count" if is_whole else "number"
    return Column(name, kind if days(given.low) is None else "date"), (low, high, step)


@dataclass(frozen=True, eq=False)
class Region:
    """The feasible inputs. Methods take and return coded inputs, as in `Schema`.

    A category's values run from 0 up, so labels that are no longer offered come last.
    """

    schema: Schema
    polytope: Polytope
    _samples: dict[tuple[int, int], Tensor] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.polytope.anchor is None:
            names = np.array(self.schema.names)[self.polytope.matrix.any(axis=0)].tolist()
            raise ValueError(
                f"The space is empty: no values of {names} within their ranges and on their steps "
                "meet all the constraints. Loosen a constraint, a range, a step or a fixed value."
            )

    @classmethod
    def of(
        cls, space: Mapping[str, Any], constraints: Sequence[Constraint], outputs: list[str]
    ) -> Self:
        names = [*space, *outputs]
        is_text = all(isinstance(name, str) and tidy(name) for name in names)
        if not (space and is_text and len({tidy(name) for name in names}) == len(names)):
            raise ValueError(
                f"A space needs at least one input, and distinct names as text; got {names}."
            )
        columns, numbers = zip(*map(_parsed, space, space.values()), strict=True)
        schema, (low, high, step) = Schema(columns, outputs[0]), np.array(numbers, dtype=float).T
        rows = [_row(schema, each) for each in constraints]
        matrix = np.reshape([terms for terms, _ in rows], (len(rows), len(columns)))
        limits = np.reshape([ends for _, ends in rows], (len(rows), 2)).T
        order = np.argsort(limits[0] == limits[1], kind="stable")  # the last are met most exactly
        is_log = np.array([column.kind == "log" for column in columns])
        return cls(schema, Polytope(low, high, step, is_log, matrix[order], limits[:, order]))

    @property
    def box(self) -> Tensor:
        """``(2, d)``."""
        ends = np.stack([self.polytope.low, self.polytope.high])
        box = self.schema.encode(ends)
        for column, slot, (low, high) in zip(
            self.schema.columns, self.schema.coded_slices, ends.T, strict=True
        ):
            if len(column.labels) > 2:
                offered = torch.from_numpy(column.encode(np.arange(low, high + 1)))
                box[:, slot] = torch.stack(offered.aminmax(dim=0))
        return box

    @property
    def reach(self) -> Tensor:
        """The scale of a random move in each coded column: enough to change a label or a step."""
        steps = self.polytope.step * ~self.polytope.is_log
        counts = [len(column.coded_names) for column in self.schema.columns]
        width = self.box.diff(dim=0)[0]
        return width.maximum(4 * torch.from_numpy(steps.repeat(counts)) * (width > 0))

    def nearest(self, X: Tensor) -> Tensor:
        """A feasible input near each row of ``X``; the row itself if it is feasible."""
        return self._coded(self.polytope.repaired(self.schema.decode(X.cpu().clamp(*self.box))))

    def holds(self, X: Tensor) -> Tensor:
        values = self.schema.decode(X)
        is_own = (self.polytope.on_steps(values) == values).all(axis=1)
        return torch.from_numpy(is_own & self.polytope.meets(values))

    def _coded(self, values: Array) -> Tensor:
        for j in np.flatnonzero(self.polytope.is_log):
            values[:, j] = significant(values[:, j])
        return self.schema.encode(values)

    def sample(self, count: int, seed: int) -> Tensor:
        """Feasible inputs that are spread evenly. They may repeat."""
        if (count, seed) not in self._samples:
            shape = self.polytope
            engine = SobolEngine(len(shape.low), scramble=True, seed=seed % 2**63)
            unit = engine.draw(
                count * (16 if len(shape.matrix) else 1), dtype=torch.float64
            ).numpy()
            low = np.where(shape.is_log, np.maximum(shape.low - shape.step / 2, shape.low / 2), 1)
            high = shape.high + shape.step / 2
            ratios = np.where(shape.is_log, high / low, 1)
            even = high - (1 - unit) * (high - shape.low + shape.step / 2)
            values = shape.on_steps(np.where(shape.is_log, low * ratios**unit, even))
            if (feasible := shape.meets(values)).sum() < count:
                values = shape.stirred(values[:count], np.random.default_rng(seed))
            else:
                values = values[feasible][:count]
            if len(self._samples) > 8:
                self._samples.clear()
            self._samples[count, seed] = self._coded(values)
        return self._samples[count, seed]

    def fixing(self, fixed: Mapping[str, Any]) -> Self:
        """The part in which these inputs have these values."""
        table, shape = Table(fixed, "fixed"), self.polytope
        low, high = shape.low.copy(), shape.high.copy()
        if len(table) != 1:
            raise ValueError(
                f"fixed must give one value for each input that it names; got {fixed}."
            )
        for name in table.names:
            j = self.schema.position(name)
            column = self.schema.columns[j]
            (value,) = column.read(table[name])
            near = shape.on_steps(np.full((1, len(low)), value))[0, j]
            if not math.isclose(near, value, rel_tol=1e-12, abs_tol=1e-9 * shape.step[j]):
                raise ValueError(
                    f"{column.name!r} cannot be fixed at {fixed[name]!r}, which is outside its "
                    f"range or off its steps. The nearest is {column.to_cells(np.array([near]))[0]}."
                )
            low[j] = high[j] = near
        return replace(self, polytope=replace(shape, low=low, high=high))

    def with_labels_of(self, earlier: Schema) -> Self:
        """The same region, able to code the labels that were once offered too."""
        columns = list(self.schema.columns)
        for old in earlier.columns:
            new = columns[j := self.schema.position(old.name)]
            keys, spellings = {key(label) for label in new.labels}, Counter(map(key, old.labels))
            respelled = {name for name in keys if spellings[name] == 1}
            dropped = tuple(
                x for x in old.labels if x not in new.labels and key(x) not in respelled
            )
            columns[j] = replace(new, labels=new.labels + dropped)
        return replace(self, schema=replace(self.schema, columns=tuple(columns)))


def _row(schema: Schema, constraint: Any) -> tuple[Array, tuple[float, float]]:
    is_triple = isinstance(constraint, tuple | list) and len(constraint) == 3
    if not (is_triple and isinstance(constraint[0], Mapping) and isinstance(constraint[2], Real)):
        raise ValueError(
            'constraints is a list of triples such as ({"a": 1, "b": 2}, "<=", 10); '
            f"got {constraint!r} in it."
        )
    terms, (weights, sense, limit) = np.zeros(len(schema.columns)), constraint
    require_choice(sense, "The sense of a constraint", ("<=", ">=", "=="))
    for name, weight in weights.items():
        if schema.columns[j := schema.position(name)].kind in ("category", "date"):
            raise ValueError(
                f"A constraint takes numbers only, and {name!r} is none. Leave it out."
            )
        terms[j] += as_number(weight, f"The weight of {name!r}")
    limit = as_number(limit, "The limit of a constraint")
    return terms, (-math.inf if sense == "<=" else limit, math.inf if sense == ">=" else limit)
