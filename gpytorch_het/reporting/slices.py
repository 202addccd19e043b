"""Grids along one or two inputs, with the others held still."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from gpytorch_het.linalg.types import Array
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import ArrayLike, as_outputs
from gpytorch_het.validation.label_alignment import by_column, is_positional

# The number of ticks along a curve, and along each side of a surface.
_CURVE_TICKS = 300
_SURFACE_TICKS = 50


class Slices:
    """The grids on which a model is plotted.

    Inputs are given as *values*, in the sense of `Schema`: numbers, days and label indices.

    Attributes:
        data: The model's training data.
        schema: The schema of the data, with names that suit an axis.
        sites: The `values` of the training sites, ``(n, p)``.
    """

    def __init__(self, data: TrainingData) -> None:
        self.data = data
        self.schema = data.schema
        if not self.schema.is_table and (not data.names or is_positional(data.names)):
            # On an axis, "x" says more than "0" or "x[0]".
            labels = ["x"] if len(self.schema.columns) == 1 else None
            self.schema = self.schema.with_array_labels(labels)
        self.sites = self.values(data.given.sites)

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

    def grid(self, chosen: list[int], at: ArrayLike) -> tuple[list[Array], Tensor]:
        """Return the ticks of each chosen input, and the coded inputs on their grid, ``(m, d)``.

        The other inputs are held at ``at``. The last chosen input varies fastest.
        """
        count = _CURVE_TICKS if len(chosen) == 1 else _SURFACE_TICKS
        ticks = [self._ticks(position, count) for position in chosen]
        mesh = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(chosen))
        values = np.tile(self._held_values(at, chosen), (len(mesh), 1))
        values[:, chosen] = mesh
        return ticks, self.schema.encode(values).to(self.data.given.sites)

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

    def _held_values(self, at: ArrayLike, chosen: list[int]) -> Array:
        """Return the value of each input, ``(p,)``: as ``at`` gives it, or else a central one.

        A central label is one under which the ``chosen`` inputs exist.
        """
        num_inputs = self.sites.shape[1]
        is_by_name = self.schema.is_table and is_table(at)
        if at is not None and not is_by_name:
            given = as_outputs(by_column(at, self.data.names, "at"), "at", num_inputs)
            return given.detach().cpu().numpy()

        values = np.array([self._central_value(position) for position in range(num_inputs)])
        for parent, labels in (each for j in chosen for each in self.schema.columns[j].only_if):
            values[parent] = values[parent] if values[parent] in labels else labels[0]
        table = Table({} if at is None else at)
        for name in table.names:
            # A row of results may hold outputs too, but a dict must name only inputs.
            if isinstance(at, dict) or name in self.schema.names:
                position = self.schema.position(name)
                column = self.schema.columns[position]
                if not (column.only_if and table[name].empty[0]):
                    values[position] = column.read(table[name])[0]
        return values

    def _central_value(self, position: int) -> float:
        """Return an input's commonest label among the sites, or the middle of its range."""
        values = self._seen(position)
        if self.schema.columns[position].labels:
            return float(np.bincount(values.astype(int)).argmax())
        if np.ptp(values) == 0:
            return values[0]
        _, middle, _ = self._ticks(position, 3)
        return middle
