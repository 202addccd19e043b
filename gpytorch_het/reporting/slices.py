"""Grids along one or two inputs, with the others held still."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from gpytorch_het.linalg.types import Array
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.alignment import by_column, is_positional
from gpytorch_het.validation.arguments import ArrayLike, as_outputs


class Slices:
    """Arrays get a ``schema`` too. ``sites`` and ticks are values, in the sense of `Schema`."""

    def __init__(self, data: TrainingData) -> None:
        self.schema = data.schema
        if not self.schema.is_table and (not data.names or is_positional(data.names)):
            # On an axis, "x" says more than "0" or "x[0]".
            self.schema = self.schema.with_array_labels(
                ["x"] if len(self.schema.columns) == 1 else None
            )
        self.data, self.sites = data, self.schema.decode(data.given.sites)

    def checked(self, columns: Sequence[int | str] | None) -> list[int]:
        """The positions of one or two inputs, by default the first."""
        available = range(len(self.schema.columns))
        given = (
            available[:2] if columns is None else [columns] if isinstance(columns, str) else columns
        )
        chosen = [self.schema.position(each) if isinstance(each, str) else each for each in given]
        if len(chosen) not in (1, 2) or len(set(chosen) & set(available)) != len(chosen):
            raise ValueError(f"Choose one or two different columns from 0 to {available[-1]}.")
        return chosen

    def _along(self, position: int, count: int) -> Array:
        column, (low, high) = (
            self.schema.columns[position],
            np.quantile(self.sites[:, position], [0, 1]),
        )
        if column.labels:
            return np.arange(len(column.labels), dtype=float)
        high = high if high > low else low + (abs(low) or 1)
        return (np.geomspace if column.kind == "log" else np.linspace)(low, high, count)

    def _centre(self, at: ArrayLike) -> Array:
        if at is not None and not (self.schema.is_table and is_table(at)):
            given = as_outputs(by_column(at, self.data.names, "at"), "at", self.sites.shape[1])
            return given.detach().cpu().numpy()
        centre = np.empty(self.sites.shape[1])
        for j, (column, own) in enumerate(zip(self.schema.columns, self.sites.T, strict=True)):
            if column.labels:
                centre[j] = np.bincount(own.astype(int)).argmax()
            else:
                centre[j] = self._along(j, 3)[1] if np.ptp(own) else own[0]
        table = Table({} if at is None else at)
        for name in table.names:
            # A row of results may hold outputs too.
            if isinstance(at, dict) or name in self.schema.names:
                j = self.schema.position(name)
                centre[j] = self.schema.columns[j].read(table[name])[0]
        return centre

    def grid(self, chosen: list[int], at: ArrayLike) -> tuple[list[Array], Tensor]:
        """The ticks of each chosen input, and the coded inputs on their grid through ``at``."""
        ticks = [self._along(position, 300 if len(chosen) == 1 else 50) for position in chosen]
        mesh = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(chosen))
        values = np.tile(self._centre(at), (len(mesh), 1))
        values[:, chosen] = mesh
        return ticks, self.schema.encode(values).to(self.data.given.sites)
