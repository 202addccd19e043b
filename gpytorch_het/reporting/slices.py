"""Grids along one or two inputs, with the others held still."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.reporting.equalities import Equalities
from gpytorch_het.reporting.wording import format_settings, join_settings, join_words
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import ArrayLike, as_outputs
from gpytorch_het.validation.label_alignment import by_column, is_positional

# The number of ticks along a curve, and along each side of a surface.
_CURVE_TICKS = 300
_SURFACE_TICKS = 50
# A run is in a slice if each held number is within this share of the input's range.
_NEAR_SHARE = 0.02


class Slice(NamedTuple):
    """A grid of m points along one or two inputs. The last of those varies fastest.

    Attributes:
        chosen: The positions of those inputs.
        ticks: The values of each.
        X: The coded inputs on the grid, ``(m, d)``.
        is_feasible: Whether each point meets the constraints, ``(m,)``.
        held: The values of the point that the slice goes through, ``(p,)``.
        is_adjusted: Whether each input changes to keep to a mixture, ``(p,)``.
    """

    chosen: list[int]
    ticks: list[Array]
    X: Tensor
    is_feasible: Mask
    held: Array
    is_adjusted: Mask

    def heights(self, values: Tensor) -> Array:
        """Return a value for each point as an array, ``(m,)``, with NaN where it is infeasible."""
        return np.where(self.is_feasible, values.detach().cpu().numpy(), np.nan)


class Slices:
    """The grids on which a model is plotted.

    Inputs are given as *values*, in the sense of `Schema`: numbers, days and label indices.

    Args:
        data: The model's training data.
        polytope: A design's constraints. Without them, any mixture is inferred from the sites.
        center: The coded input, ``(1, d)``, that slices go through by default.

    Attributes:
        schema: The schema of the data, with names that suit an axis.
        sites: The `values` of the training sites, ``(n, p)``.
    """

    def __init__(
        self, data: TrainingData, polytope: Polytope | None = None, center: Tensor | None = None
    ) -> None:
        self.data, self._polytope, self._center = data, polytope, center
        self.schema = data.schema
        if not self.schema.is_table and (not data.names or is_positional(data.names)):
            # On an axis, "x" says more than "0" or "x[0]".
            labels = ["x"] if len(self.schema.columns) == 1 else None
            self.schema = self.schema.with_array_labels(labels)
        self.sites = self.values(data.given.sites)

    @cached_property
    def equalities(self) -> Equalities:
        """The mixtures that every point must keep to."""
        if self._polytope is None:
            return Equalities.inferred(self.schema, self.sites)
        return Equalities.declared(self._polytope)

    @cached_property
    def widths(self) -> Array:
        """The width of the sites' range in each input, ``(p,)``."""
        return np.array([np.ptp(self._seen(j)) for j in range(self.sites.shape[1])])

    @property
    def center(self) -> Array:
        """The values of the point that slices go through by default, ``(p,)``."""
        values, _ = self._held_values(None, [])
        return values

    def values(self, X: Tensor) -> Array:
        """Return the values of coded inputs, ``(m, p)``, with NaN for inactive ones."""
        values = self.schema.decode(X)
        return np.where(self.schema.is_active(values), values, np.nan)

    def positions(self, columns: Sequence[int | str] | None) -> list[int]:
        """Return the positions of one or two inputs, given by position or name.

        By default they are the first two, or the only one.
        """
        available = range(len(self.schema.columns))
        if columns is None:
            columns = available[:2]
        elif isinstance(columns, str):
            columns = [columns]
        chosen = [
            self.schema.position(column) if isinstance(column, str) else column
            for column in columns
        ]
        if len(chosen) not in (1, 2) or len(set(chosen) & set(available)) != len(chosen):
            raise ValueError(f"Choose one or two different columns from 0 to {available[-1]}.")
        return chosen

    def along(self, chosen: list[int], at: ArrayLike) -> Slice:
        """Return the slice along the ``chosen`` inputs, with the others held at ``at``."""
        held, is_given = self._held_values(at, chosen)
        is_chosen = np.isin(np.arange(len(held)), chosen)
        is_adjusted = self.equalities.tied_to(is_chosen) & ~is_chosen
        if (is_adjusted & ~is_given).any():
            is_adjusted &= ~is_given

        count = _CURVE_TICKS if len(chosen) == 1 else _SURFACE_TICKS
        ticks = [self._ticks(position, count) for position in chosen]
        if self._polytope is not None and len(self._polytope.matrix):
            for values, j in zip(ticks, chosen, strict=True):  # it may be the only feasible value
                values[np.abs(values - held[j]).argmin()] = held[j]
        mesh = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(chosen))
        points = np.tile(held, (len(mesh), 1))
        points[:, chosen] = mesh
        points, is_feasible = self._restored(points, is_adjusted)
        if self._polytope is not None:
            is_equality = self._polytope.limits[0] == self._polytope.limits[1]
            is_feasible &= ~self._polytope.broken_constraints(points)[:, ~is_equality].any(axis=1)
        # Two inputs that determine each other form a line, and no map.
        is_line = (
            len(chosen) == 2 and self.equalities.members[chosen].all() and not is_adjusted.any()
        )
        if is_line or not is_feasible.any():
            raise ValueError(
                f"The mixture or the constraints leave no room to vary "
                f"{[self.schema.names[j] for j in chosen]}. Choose other columns, or another at=."
            )
        X = self.schema.encode(points).to(self.data.given.sites)
        return Slice(chosen, ticks, X, is_feasible, held, is_adjusted)

    def is_in(self, grid: Slice, runs: Array) -> Mask:
        """Return which of some runs, ``(m, p)``, have about the values that a slice holds."""
        points = np.tile(grid.held, (len(runs), 1))
        points[:, grid.chosen] = runs[:, grid.chosen]
        points, _ = self._restored(points, grid.is_adjusted)
        is_near = np.isnan(runs) | (runs == points)
        for j, column in enumerate(self.schema.columns):
            if not column.labels:
                ends = self._seen(j).min(), self._seen(j).max()
                run, point, low, high = (
                    column.encode(np.atleast_1d(each)) for each in (runs[:, j], points[:, j], *ends)
                )
                is_near[:, j] |= (np.abs(run - point) <= _NEAR_SHARE * (high - low))[:, 0]
        return is_near.all(axis=1) & ~np.isnan(runs[:, grid.chosen]).any(axis=1)

    def settings(self, values: Array) -> dict[str, str]:
        """Return the text of each active input of one point, ``(p,)``, by its name."""
        return format_settings(self.schema, values, self.widths)

    def describe(self, grid: Slice, unstated: Mapping[str, str] | None = None) -> str:
        """Return in words what a slice does with the other inputs, but for ``unstated`` values."""
        names = self.schema.names
        adjusted = [names[j] for j in np.flatnonzero(grid.is_adjusted)]
        moving = adjusted + [names[j] for j in grid.chosen]
        held = {
            name: text
            for name, text in self.settings(grid.held).items()
            if name not in moving and text != (unstated or {}).get(name)
        }
        parts = [f"held: {join_settings(held)}"] if held else []
        if adjusted:
            parts.append(f"{join_words(adjusted)} adjusted to keep the total")
        return "; ".join(parts)

    def _restored(self, points: Array, is_free: Mask) -> tuple[Array, Mask]:
        """Return ``points`` once the free inputs meet the equalities, and which of them do."""
        return self.equalities.restored(points, self.schema.is_active(points), is_free)

    def _ticks(self, position: int, count: int) -> Array:
        """Return ``count`` values across the sites' range of an input, or all of its labels."""
        column = self.schema.columns[position]
        if column.labels:
            return np.arange(len(column.labels), dtype=float)
        seen = self._seen(position)
        low, high = seen.min(), seen.max()
        if high == low:
            high = low + (abs(low) or 1)
        if column.kind == "log":
            return np.geomspace(low, high, count)
        return np.linspace(low, high, count)

    def _seen(self, position: int) -> Array:
        """Return an input's values at the sites where it is active, or its inactive value."""
        values = self.sites[~np.isnan(self.sites[:, position]), position]
        return values if len(values) else np.array([self.schema.columns[position].inactive_value])

    def _held_values(self, at: ArrayLike, chosen: list[int]) -> tuple[Array, Mask]:
        """Return the value of each input, ``(p,)``, and whether ``at`` gives it.

        The others have those of the centre, with a label under which the ``chosen`` inputs exist.
        """
        num_inputs = self.sites.shape[1]
        is_by_name = self.schema.is_table and is_table(at)
        is_given = np.full(num_inputs, at is not None and not is_by_name)
        if is_given.all():
            given = as_outputs(by_column(at, self.data.names, "at"), "at", num_inputs)
            return self._as_mixture(given.detach().cpu().numpy(), is_given), is_given

        values = np.array([self._central_value(position) for position in range(num_inputs)])
        if self._center is not None:
            (center,) = self.values(self._center)
            values = np.where(np.isnan(center), values, center)
        for parent, labels in (each for j in chosen for each in self.schema.columns[j].only_if):
            values[parent] = values[parent] if values[parent] in labels else labels[0]
        table = Table({} if at is None else at)
        for name in table.names:
            # A row of results may hold outputs too, but a dict must name only inputs.
            if isinstance(at, dict) or name in self.schema.names:
                position = self.schema.position(name)
                column = self.schema.columns[position]
                if not (column.only_if and table[name].empty[0]):
                    values[position], is_given[position] = column.read(table[name])[0], True
        return self._as_mixture(values, is_given), is_given

    def _as_mixture(self, values: Array, is_given: Mask) -> Array:
        """Return a point, ``(p,)``, that meets the equalities, with the given values if it can."""
        (point,), (is_met,) = self._restored(values[None], ~is_given)
        return point if is_met else self._restored(values[None], np.ones_like(is_given))[0][0]

    def _central_value(self, position: int) -> float:
        """Return an input's commonest label among the sites, or the middle of its range.

        A part of a mixture has its mean, since the middles of all parts make no mixture.
        """
        values = self._seen(position)
        if self.equalities.members[position]:
            return float(values.mean())
        if self.schema.columns[position].labels:
            return float(np.bincount(values.astype(int)).argmax())
        if np.ptp(values) == 0:
            return values[0]
        _, middle, _ = self._ticks(position, 3)
        return middle
