"""A search space whose inputs have names: ranges, choices and linear constraints."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.runtime.warnings import DesignWarning, warn
from gpytorch_het.space.constraints import Constraint, parse_constraints
from gpytorch_het.space.inputs import Choice, Range, parse_input
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.parsing import canonical_name, normalize_text
from gpytorch_het.tables.schema import Schema, round_significant
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.arguments import ArrayLike

# Under constraints, this many points are drawn for each one that a sample needs.
_OVERSAMPLING = 16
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
        polytope: The range and the step of each input, and the linear constraints.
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
        if polytope.feasible_point is None:
            names = np.array(schema.names)[polytope.matrix.any(axis=0)].tolist()
            raise ValueError(
                f"The space is empty: no values of {names} within their ranges and on their steps "
                "meet all the constraints. Loosen a constraint, a range, a step or a fixed value."
            )
        super().__init__(_coded_box(schema, polytope), candidates, schema)
        self.polytope = polytope
        self._full_box = self.box if full_box is None else full_box
        self._samples: dict[tuple[int, int], Tensor] = {}

    @classmethod
    def from_arguments(
        cls,
        inputs: Mapping[str, Range | Choice | tuple[Any, Any]],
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
        matrix, limits = parse_constraints(schema, constraints)
        polytope = Polytope(
            low=np.array([each.low for each in parsed], dtype=float),
            high=np.array([each.high for each in parsed], dtype=float),
            step=np.array([each.step for each in parsed], dtype=float),
            is_log=np.array([column.kind == "log" for column in schema.columns]),
            matrix=matrix,
            limits=limits,
        )
        return cls(schema, polytope)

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
        return self._encode(self.polytope.nearest_feasible(self.schema.decode(X))).to(X)

    def holds(self, X: Tensor) -> Tensor:
        return self._in_polytope(X) if self.candidates is None else super().holds(X)

    def _in_polytope(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` meets the ranges, the steps and the constraints."""
        values = self.schema.decode(X)
        is_on_steps = (self.polytope.on_steps(values) == values).all(axis=1)
        return torch.from_numpy(is_on_steps & self.polytope.satisfies_constraints(values)).to(
            X.device
        )

    def columns_on_steps(self, X: Tensor) -> Mask:
        values = self.schema.decode(X)
        return (self.polytope.on_steps(values) == values).all(axis=0) & (self.polytope.step > 0)

    # Sampling

    def sample(self, count: int, seed: int) -> Tensor:
        if (count, seed) not in self._samples:
            X = self._encode(_sample_values(self.polytope, count, seed))
            if len(self._samples) > _MAX_CACHED_SAMPLES:
                self._samples.clear()
            self._samples[count, seed] = X
        return self._samples[count, seed]

    @property
    def all_inputs(self) -> Tensor | None:
        return self._combinations if self.candidates is None else self.candidates

    @cached_property
    def _combinations(self) -> Tensor | None:
        """Every feasible combination of labels and steps, or None if there are too many."""
        polytope = self.polytope
        widths = polytope.high - polytope.low
        if ((widths > 0) & (polytope.step == 0)).any():
            return None
        counts = 1 + (widths / np.where(widths > 0, polytope.step, 1)).round()
        if np.log(counts).sum() > math.log(_MAX_LISTED):
            return None
        steps = np.array(list(itertools.product(*(range(int(count)) for count in counts))))
        values = polytope.on_steps(polytope.low + steps * polytope.step)
        return self._encode(values[polytope.satisfies_constraints(values)])

    def discretized(self, count: int, seed: int) -> Tensor:
        return self.candidates_or_sample(count, seed)

    def _perturbation_scales(self) -> Tensor:
        linear_steps = self.polytope.step * ~self.polytope.is_log
        coded_columns = [len(column.coded_names) for column in self.schema.columns]
        steps = torch.from_numpy(linear_steps.repeat(coded_columns))
        width = self.box[1] - self.box[0]
        return width.maximum(_MIN_PERTURBATION_STEPS * steps * (width > 0))

    def moved_inward(self, X: Tensor, margin: float) -> Tensor:
        return X  # a move could leave the steps, or break a constraint

    # Related spaces

    def _read_candidates(self, given: ArrayLike) -> tuple[Tensor, Tensor]:
        X = self.schema.read(Table(given, "For a space with names, candidates"))
        nearest = self.nearest(X)
        tolerance = 1e-9 * (self.box[1] - self.box[0])
        return nearest, ((nearest - X).abs() <= tolerance).all(dim=-1)

    def fixing(self, fixed: Mapping[str, Any]) -> Self:
        part = type(self)(self.schema, self._polytope_fixing(fixed), full_box=self.full_box)
        if self.candidates is not None:
            part.candidates = self.candidates[part.holds(self.candidates)]
            if len(part.candidates) == 0:
                raise ValueError(f"No candidate has {fixed}. Fix other values.")
        return part

    def around(self, center: Tensor, radius: float) -> Self:
        polytope, (middle,) = self.polytope, self.schema.decode(center)
        low, high = self.schema.decode(self._box_around(center, radius))
        wide = [np.minimum(low, middle - polytope.step), np.maximum(high, middle + polytope.step)]
        is_label = [bool(column.labels) for column in self.schema.columns]
        ends = np.where(is_label, [polytope.low, polytope.high], polytope.on_steps(np.array(wide)))
        low, high = self.schema.decode(self._encode(ends))  # rounds log scales as the runs' are
        return type(self)(self.schema, replace(polytope, low=low, high=high), None, self.full_box)

    def _polytope_fixing(self, fixed: Mapping[str, Any]) -> Polytope:
        """Return the polytope in which both ends of each fixed input are at its value."""
        table = Table(fixed, "fixed")
        if len(table) != 1:
            raise ValueError(
                f"fixed must give one value for each input that it names; got {fixed}."
            )
        polytope = self.polytope
        low, high = polytope.low.copy(), polytope.high.copy()
        for name in table.names:
            j = self.schema.position(name)
            column = self.schema.columns[j]
            (value,) = column.read(table[name])
            nearest = polytope.on_steps(np.full((1, len(low)), value))[0, j]
            if not math.isclose(nearest, value, rel_tol=1e-12, abs_tol=1e-9 * polytope.step[j]):
                (shown,) = column.to_cells(np.array([nearest]))
                raise ValueError(
                    f"{column.name!r} cannot be fixed at {fixed[name]!r}, which is outside its "
                    f"range or off its steps. The nearest is {shown}."
                )
            low[j] = high[j] = nearest
        return replace(polytope, low=low, high=high)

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
        resumed = type(self)(_with_earlier_labels(self.schema, earlier.schema), self.polytope)
        if self.candidates is not None:
            resumed.candidates = resumed.recoded(self.candidates, self)
        return resumed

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
        try:
            return self.schema.read(Table(earlier.schema.to_frame(X)))
        except ValueError as error:
            raise ValueError(f"The checkpoint's runs do not suit the space: {error}") from None

    def can_reuse_models_of(self, earlier: Self) -> bool:
        return self.schema == earlier.schema


def _coded_box(schema: Schema, polytope: Polytope) -> Tensor:
    """Return the bounds, ``(2, d)``, of the coded inputs within the polytope's ranges."""
    box = schema.encode(np.stack([polytope.low, polytope.high]))
    for j, column in enumerate(schema.columns):
        if len(column.labels) > 2:  # one-hot columns, which the two end labels do not bound
            offered = column.encode(np.arange(polytope.low[j], polytope.high[j] + 1))
            box[:, schema.coded_slices[j]] = torch.stack(torch.from_numpy(offered).aminmax(dim=0))
    return box


def _sample_values(polytope: Polytope, count: int, seed: int) -> Array:
    """Return ``(count, p)`` values spread over the polytope, by rejection or by hit and run."""
    num_draws = _OVERSAMPLING * count if len(polytope.matrix) else count
    engine = SobolEngine(len(polytope.low), scramble=True, seed=seed % 2**63)
    unit = engine.draw(num_draws, dtype=torch.float64).numpy()

    # The ranges are widened by half a step, so that the end steps get their full share.
    half_step = polytope.step / 2
    high = polytope.high + half_step
    on_linear_scale = high - (1 - unit) * (high - polytope.low + half_step)
    log_low = np.where(polytope.is_log, np.maximum(polytope.low - half_step, polytope.low / 2), 1)
    on_log_scale = log_low * np.where(polytope.is_log, high / log_low, 1) ** unit
    values = polytope.on_steps(np.where(polytope.is_log, on_log_scale, on_linear_scale))

    is_feasible = polytope.satisfies_constraints(values)
    if is_feasible.sum() < count:
        return polytope.hit_and_run(values[:count], np.random.default_rng(seed))
    return values[is_feasible][:count]


def _with_earlier_labels(schema: Schema, earlier: Schema) -> Schema:
    """Return ``schema``, extended to code the labels that only an ``earlier`` one offered."""
    columns = list(schema.columns)
    for old in earlier.columns:
        j = schema.position(old.name)
        labels = columns[j].labels
        # A label that only changed its letter case or spaces is the same, unless that is ambiguous.
        spellings = Counter(canonical_name(label) for label in old.labels)
        respelled = {
            canonical_name(label) for label in labels if spellings[canonical_name(label)] == 1
        }
        dropped = [
            each
            for each in old.labels
            if each not in labels and canonical_name(each) not in respelled
        ]
        columns[j] = replace(columns[j], labels=(*labels, *dropped))
    return replace(schema, columns=tuple(columns))
