"""A search space whose inputs have names: ranges, levels, choices and constraints."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.runtime.warnings import DesignWarning, warn
from gpytorch_het.space.constraints import Constraint, parse_at_most, parse_linear
from gpytorch_het.space.earlier_schema import require_same_activity, with_earlier_labels
from gpytorch_het.space.fixing import polytope_fixing, polytope_sharing
from gpytorch_het.space.inputs import Choice, Levels, Range, parse_input
from gpytorch_het.space.only_if import parse_conditions
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.space.repair import Repair
from gpytorch_het.space.sampling import sample_values
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.column import round_significant
from gpytorch_het.tables.parsing import normalize_text
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.arguments import ArrayLike

_MAX_CACHED_SAMPLES = 8
# A space of labels and steps is listed if it has at most this many combinations.
_MAX_LISTED = 4096
# The scale of a perturbation is at least this many steps, so that it can change a label or a step.
_MIN_PERTURBATION_STEPS = 4


class Region(SearchSpace):
    """The feasible values of named inputs.

    The polytope works on *values* and the methods on *coded* inputs; `Schema` converts between
    them. A category's values run from 0 up, so labels that are no longer offered come last.

    Args:
        schema: The names and kinds of the inputs.
        polytope: The range and the step of each input, and the constraints.
        candidates: The only feasible inputs, coded, ``(m, d)``, or None.
        full_box: The box before any input was fixed. By default, the box around the polytope.
    """

    box: Tensor

    def __init__(
        self,
        schema: Schema,
        polytope: Polytope,
        candidates: Tensor | None = None,
        full_box: Tensor | None = None,
    ) -> None:
        self._repair = Repair(polytope)
        if self._repair.feasible_point is None:
            limited = {j for each in polytope.cardinalities for j in each.columns}
            names = [
                name
                for j, name in enumerate(schema.names)
                if j in limited or polytope.matrix[:, j].any()
            ]
            raise ValueError(
                f"The space is empty: no values of {names} within their ranges and on their steps "
                "meet all the constraints. Loosen a constraint, a range, a step or a fixed value."
                + " In AtMost, an input whose range lacks zero always counts."
                * bool(limited)
            )
        super().__init__(_coded_box(schema, polytope), candidates, schema)
        self.polytope = polytope
        self._full_box = self.box if full_box is None else full_box
        self._samples: dict[tuple[int, int], Tensor] = {}

    @classmethod
    def from_arguments(
        cls,
        inputs: Mapping[str, Range | Levels | Choice | tuple[Any, Any]],
        constraints: Sequence[Constraint],
        outputs: list[str],
    ) -> Self:
        """Return the region that a user has described, for a design with these named outputs."""
        names = [*inputs, *outputs]
        are_text = all(isinstance(name, str) and normalize_text(name) for name in names)
        if not (
            inputs and are_text and len({normalize_text(name) for name in names}) == len(names)
        ):
            raise ValueError(
                f"A space needs at least one input, and distinct names as text; got {names}."
            )
        parsed = [parse_input(name, given) for name, given in inputs.items()]
        schema = Schema(tuple(each.column for each in parsed), outputs[0])
        matrix, limits = parse_linear(schema, constraints)
        only_ifs = [getattr(given, "only_if", None) for given in inputs.values()]
        polytope = Polytope(
            low=np.array([each.low for each in parsed], dtype=float),
            high=np.array([each.high for each in parsed], dtype=float),
            step=np.array([each.step for each in parsed], dtype=float),
            is_log=np.array([column.kind == "log" for column in schema.columns]),
            matrix=matrix,
            limits=limits,
            levels={j: each.levels for j, each in enumerate(parsed) if each.levels},
            cardinalities=parse_at_most(schema, constraints),
            conditions=tuple(parse_conditions(schema, only_ifs)),
        )
        return cls(_with_conditions(schema, polytope), polytope)

    @property
    def full_box(self) -> Tensor:
        return self._full_box

    def _encode(self, values: Array) -> Tensor:
        """Return coded inputs, after rounding log scales in place to the digits that they keep."""
        for j in np.flatnonzero(self.polytope.is_log):
            values[:, j] = round_significant(values[:, j])
        return self.schema.encode(values)

    # Feasibility

    def _repaired(self, X: Tensor) -> Tensor:
        return self._encode(self._repair.nearest_feasible(self.schema.decode(X))).to(X)

    def holds(self, X: Tensor) -> Tensor:
        return self._in_polytope(X) if self.candidates is None else super().holds(X)

    def _in_polytope(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` meets the ranges, the steps and the constraints."""
        values = self.schema.decode(X)
        is_feasible = self._is_on_steps(values).all(axis=1)
        is_feasible &= self.polytope.satisfies_constraints(values)
        return torch.from_numpy(is_feasible).to(X.device)

    def _is_on_steps(self, values: Array) -> Mask:
        """Return which of ``values``, ``(m, p)``, are in their range and on a step, or inactive."""
        return (self.polytope.on_steps(values) == values) | ~self.polytope.is_active(values)

    def columns_on_steps(self, X: Tensor) -> Mask:
        return self._is_on_steps(self.schema.decode(X)).all(axis=0) & self.polytope.is_discrete

    # Sampling

    def sample(self, count: int, seed: int) -> Tensor:
        if (count, seed) not in self._samples:
            X = self._new_sample(count, seed)
            if len(self._samples) > _MAX_CACHED_SAMPLES:
                self._samples.clear()
            self._samples[count, seed] = X
        return self._samples[count, seed]

    def _new_sample(self, count: int, seed: int) -> Tensor:
        """Return a `sample` that is not cached."""
        return self._encode(sample_values(self._repair, count, seed))

    @property
    def all_inputs(self) -> Tensor | None:
        return self._combinations if self.candidates is None else self.candidates

    @cached_property
    def _combinations(self) -> Tensor | None:
        """Every feasible combination of labels and steps, or None if there are too many."""
        polytope, positions = self.polytope, range(len(self.schema.columns))
        if math.prod(map(polytope.num_values, positions)) > _MAX_LISTED:
            return None
        values = np.array(list(itertools.product(*map(polytope.values, positions))))
        X = self._encode(values[polytope.satisfies_constraints(values)])
        return X.unique(dim=0) if any(polytope.conditions) else X

    def discretized(self, count: int, seed: int) -> Tensor:
        return self.candidates_or_sample(count, seed)

    def _perturbation_scales(self) -> Tensor:
        linear_steps = self.polytope.step.copy()
        for j in self.polytope.levels:
            linear_steps[j] = np.diff(self.polytope.values(j)).max(initial=0)
        linear_steps *= ~self.polytope.is_log
        coded_columns = [len(column.coded_names) for column in self.schema.columns]
        steps = torch.from_numpy(linear_steps.repeat(coded_columns))
        width = self.box[1] - self.box[0]
        return width.maximum(_MIN_PERTURBATION_STEPS * steps * (width > 0))

    def boxes_for_local_search(self, X: Tensor) -> Tensor:
        low, high = self.polytope.boxes(self.schema.decode(X))
        sizes = [len(column.coded_names) for column in self.schema.columns]
        is_free = torch.from_numpy((low < high).repeat(sizes, axis=1)) & self.is_ordered
        return self.box[:, None].where(is_free, X)

    def moved_inward(self, X: Tensor, margin: float) -> Tensor:
        return X  # a move could leave the steps, or break a constraint

    # Related spaces

    def _read_candidates(self, given: ArrayLike) -> tuple[Tensor, Tensor]:
        X = self.schema.read(Table(given, "For a space with names, candidates"))
        nearest = self.nearest(X)
        tolerance = 1e-9 * (self.box[1] - self.box[0])
        return nearest, ((nearest - X).abs() <= tolerance).all(dim=-1)

    def _part(self, polytope: Polytope, member: Tensor | None = None) -> Self:
        """Return the part within a smaller ``polytope``, in which ``member`` is a known input."""
        part = type(self)(self.schema, polytope, full_box=self.full_box)
        if self.candidates is not None:
            part.candidates = self.candidates[part.holds(self.candidates)]
            if len(part.candidates) == 0:
                kind = "input that the saved allow= allowed" if self.lacks_rule else "candidate"
                raise ValueError(f"No {kind} has the fixed values. Fix other values.")
        return part

    def fixing(self, fixed: Mapping[str, Any]) -> Self:
        return self._part(polytope_fixing(self.schema, self.polytope, fixed))

    def sharing(self, positions: Sequence[int], X: Tensor) -> Self:
        values = self.schema.decode(X)
        return self._part(polytope_sharing(self.polytope, positions, values), X[:1])

    def around(self, center: Tensor, radius: float) -> Self:
        polytope, (middle,) = self.polytope, self.schema.decode(center)
        ends = self.schema.decode(self._box_around(center, radius))
        for j, column in enumerate(self.schema.columns):
            below, above = polytope.neighbors(middle[[j, j]], j, np.array([-1, 1]))
            ends[:, j] = polytope.rounded(
                np.array([min(ends[0, j], below), max(ends[1, j], above)]), j
            )
            if column.labels:
                ends[:, j] = polytope.low[j], polytope.high[j]
            elif column.kind == "log":  # as the runs' values are rounded
                ends[:, j] = round_significant(ends[:, j])
        return self._part(replace(polytope, low=ends[0], high=ends[1]), center)

    def model_schema(self, output: str) -> Schema:
        return replace(self.schema, output=output)

    # Resuming a checkpoint that was written with an earlier space

    @property
    def input_kinds(self) -> dict[str, str]:
        return {
            column.name: column.kind if column.kind in ("date", "category") else "number"
            for column in self.schema.columns
        }

    def resuming(self, earlier: Self) -> Self:
        self._warn_of_other_units(earlier)
        return self._with_schema(with_earlier_labels(self.schema, earlier.schema))

    def _with_schema(self, schema: Schema) -> Self:
        """Return the same inputs, as they are coded by a ``schema`` with more labels."""
        conditions = tuple(column.only_if for column in schema.columns)
        recoded = type(self)(schema, replace(self.polytope, conditions=conditions))
        if self.candidates is not None:
            recoded.candidates = recoded.recoded(self.candidates, self)
        return recoded

    def _warn_of_other_units(self, earlier: Self) -> None:
        """Warn of each numeric input whose range does not overlap its ``earlier`` one."""
        for j, column in enumerate(earlier.schema.columns):
            old_low, old_high = earlier.polytope.low[j], earlier.polytope.high[j]
            k = self.schema.position(column.name)
            is_disjoint = self.polytope.low[k] > old_high or self.polytope.high[k] < old_low
            if is_disjoint and column.kind not in ("category", "date") and old_low < old_high:
                warn(
                    f"The range of {column.name!r} was {old_low:g} to {old_high:g}, and has "
                    "nothing in common with the new one. The earlier runs are kept as they are, so "
                    "if the units have changed, start another checkpoint.",
                    DesignWarning,
                )

    def recoded(self, X: Tensor, earlier: Self) -> Tensor:
        if earlier.schema.columns == self.schema.columns:
            return X
        if len(X) == 0:
            return torch.zeros(0, len(self.schema.coded_names), dtype=torch.float64)
        runs = earlier.schema.to_frame(X)
        try:
            require_same_activity(self.schema, runs)
            return self.schema.read(Table(runs))
        except ValueError as error:
            raise ValueError(f"The checkpoint's runs do not suit the space: {error}") from None

    def can_reuse_models_of(self, earlier: Self) -> bool:
        return self.schema == earlier.schema


def _with_conditions(schema: Schema, polytope: Polytope) -> Schema:
    """Return ``schema`` with the polytope's conditions. An inactive number is coded as central."""
    columns = list(schema.columns)
    for j, conditions in enumerate(polytope.conditions):
        if conditions:
            ends = columns[j].encode(np.array([polytope.low[j], polytope.high[j]]))
            (center,) = polytope.rounded(columns[j].decode(ends.mean(axis=0)[None]), j)
            columns[j] = replace(columns[j], only_if=conditions, inactive_value=float(center))
    return replace(schema, columns=tuple(columns))


def _coded_box(schema: Schema, polytope: Polytope) -> Tensor:
    """Return the bounds, ``(2, d)``, of the coded inputs within the polytope's ranges."""
    parts = []
    for j, column in enumerate(schema.columns):
        ends = np.array([polytope.low[j], polytope.high[j]])
        coded = column.encode(polytope.values(j) if column.labels else ends)
        if not all(np.isin(polytope.values(k), labels).all() for k, labels in column.only_if):
            coded = np.vstack([coded, column.inactive_code])
        parts.append([coded.min(axis=0), coded.max(axis=0)])
    return torch.from_numpy(np.concatenate(parts, axis=1))
