"""A GP for simulators that are run with the same seeds at many inputs (Fadikar et al. 2023).

A run is f(x) + gₛ(x) + e: the mean over all seeds, what its seed adds, and independent noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.fitting.common_seeds import PRIORS, fit_seeded
from gpytorch_het.fitting.convergence import ConvergenceWarning
from gpytorch_het.hyperparameters import checked_values, is_lengthscale
from gpytorch_het.kernels.product import family_named
from gpytorch_het.linalg.kriging import in_chunks
from gpytorch_het.linalg.seeded import Factors, Runs
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.prediction import Prediction, StudentPrediction, with_row_labels
from gpytorch_het.reporting.summary import format_numbers
from gpytorch_het.runtime.memory import require_memory
from gpytorch_het.runtime.warnings import warn
from gpytorch_het.saving.model_parts import ModelParts, SeededParts
from gpytorch_het.tables.inference import input_names
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.model_units import Transforms
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_count,
)
from gpytorch_het.validation.label_alignment import require_aligned, require_same_rows, row_labels
from gpytorch_het.validation.seeds import as_seed_labels, match_rounded_seeds, seed_values


class SeededGP(Surrogate):
    """For common random numbers: runs with one seed are correlated across inputs.

    Predictions are marginal, and differentiable in X. It costs O(n³) if every seed is run at all n
    sites, and otherwise O(N³) for N runs. The runs are not screened.

    Its hyperparameters are ``lengthscale`` and ``outputscale`` of the mean; ``seed_lengthscale``
    and ``seed_outputscale`` of what a seed adds; ``seed_offset``, the variance of a constant that
    it adds; and ``noise``, which no seed explains.

    Args:
        train_X: Inputs of the raw runs, ``(N, d)``, or a table.
        train_Y: Outputs, ``(N,)`` or ``(N, 1)``, or the name of their column.
        seeds: The seed of each run, ``(N,)``, as numbers or text; or the name of their column.
            A pandas Series must have the row labels of the runs.
        kernel: ``"matern52"``, ``"matern32"`` or ``"gaussian"``.
        inputs: The columns of a table that are inputs. By default all others.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        seeds: ArrayLike,
        *,
        kernel: str = "matern52",
        inputs: Sequence[str] | None = None,
    ) -> None:
        column = seeds if isinstance(seeds, str) and isinstance(train_Y, str) else None
        if column is not None and inputs is None:
            inputs = input_names(Table(train_X), [train_Y, column])
        self._options = {"kernel": family_named(kernel).name, "seed_column": column}
        self._fixed: dict[str, Tensor] = {}
        data = TrainingData.from_arguments(train_X, train_Y, transforms=Transforms(), inputs=inputs)
        if column is not None:
            column = Table(train_X).find(column)
            unused = tuple(name for name in data.schema.unused if name != column)
            data = replace(data, schema=replace(data.schema, unused=unused))
        require_aligned(train_Y=train_Y, seeds=seeds)
        self._distinct_seeds: list[str] = []
        table = _table_of_runs(train_X, data) if data.schema.is_table else None
        labels = self._read_seeds(seeds, train_X, table, data.given.rows.num_sites)
        self._set_data(data, labels, None)

    def _read_seeds(
        self, seeds: ArrayLike, X: ArrayLike, table: Table | None, rows: int
    ) -> list[str]:
        """Return the seed of each of the ``rows`` that were read from ``X``.

        If ``X`` was read as a table, ``table`` is it with just those rows kept.
        """
        if seeds is None:
            raise ValueError("Pass seeds=, with the seed of each run.")
        if isinstance(seeds, str) and self._names_a_column(seeds, table):
            values = (Table(X) if table is None else table)[seeds].exact()
        else:
            for part in X.values() if isinstance(X, Mapping) else [X]:
                require_aligned(X=part, seeds=seeds)
            values = seed_values(seeds)
            if table is not None and len(values) == table.size:  # also of rows that hold no run
                values = [values[row] for row in table.rows]
            elif table is not None:
                require_same_rows(X=table.index, seeds=row_labels(seeds))
        return match_rounded_seeds(as_seed_labels(values, rows), set(self._distinct_seeds))

    def _names_a_column(self, seeds: str, table: Table | None) -> bool:
        """Return whether this text is the name of the column of seeds, and not one seed."""
        column = self._options["seed_column"]
        has_column = table is not None and table.has(seeds)
        if seeds in self._distinct_seeds:
            return seeds == column and has_column
        return column is not None or has_column

    def _set_data(
        self, data: TrainingData, seeds: list[str], values: dict[str, Tensor] | None
    ) -> None:
        """Take these runs, their seeds and any hyperparameters, or raise and change nothing."""
        labels, codes = np.unique(seeds, return_inverse=True)
        if len(labels) < 2:
            raise ValueError("One seed cannot be told from the mean. Pass runs with two or more.")
        _require_no_seed_input(data.given, codes)
        rows = data.given.rows
        lower, width = data.given.box()
        mean, variance = data.given.moments
        # The same seed at the same input gives the same run again, which adds nothing.
        distinct, _ = group_equal_rows(np.column_stack([rows.sites.cpu(), codes, rows.means.cpu()]))
        runs = Runs(
            (data.given.sites - lower) / width,
            rows.sites[distinct],
            torch.from_numpy(codes).to(rows.sites)[distinct],
            ((rows.means - mean) / variance**0.5)[distinct],
        )
        require_memory(len(runs.points) if runs.grid is not None else len(distinct), lower.device)
        self.training_data, self._seeds, self._distinct_seeds = data, seeds, labels.tolist()
        self._runs, self._values = runs, values
        self._factors: Factors | None = None

    def _unit(self, name: str) -> Tensor:
        """Return the value of a hyperparameter, in the user's units, that is 1 in the model's."""
        runs = self.replicates
        return runs.box()[1] if is_lengthscale(name) else runs.means.new_tensor(runs.moments[1])

    def _fitted_values(self) -> dict[str, Tensor]:
        """Return the hyperparameters in the user's units, fitting first if there are none."""
        if self._values is None:
            self.fit()
        assert self._values is not None
        return self._values

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The hyperparameters by name, in the user's units."""
        schema = self.training_data.schema
        return {
            name: schema.by_name(value.clone()) if is_lengthscale(name) else value.clone()
            for name, value in self._fitted_values().items()
        }

    def fix(self, **values: ArrayLike) -> Self:
        """Set `hyperparameters` that `fit` leaves alone."""
        shapes, runs = {name: tuple(self._unit(name).shape) for name in PRIORS}, self.replicates
        self._fixed = self._fixed | checked_values(values, shapes, runs.names, runs.sites.device)
        self._values = self._factors = None
        return self

    def _factorize(self, values: Mapping[str, Tensor]) -> Factors:
        """Return the factors of the covariance at hyperparameters in the user's units."""
        scaled = {name: value / self._unit(name) for name, value in values.items()}
        return Factors(self._runs, family_named(str(self._options["kernel"])), scaled)

    def fit(self, *, max_iterations: int = 200) -> Self:
        """Maximise the posterior of the hyperparameters, from long and from short lengthscales."""
        limit = as_count(max_iterations, "max_iterations")
        units = {name: self._unit(name) for name in PRIORS if name not in self._fixed}
        if not units:
            self._values = dict(self._fixed)
            return self

        def log_likelihood(free: dict[str, Tensor]) -> Tensor:
            return self._factorize(self._fixed | free).log_likelihood()

        found, converged = fit_seeded(self._runs, units, log_likelihood, limit)
        if not converged:
            warn("The fit stopped before it converged. Raise max_iterations.", ConvergenceWarning)
        self._values, self._factors = self._fixed | found, None
        return self

    def predict(self, X: ArrayLike, *, seeds: ArrayLike = None) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the units of the outputs.

        By default they are of the mean over all seeds, and ``noise`` is how a run with a new seed
        differs from it. Few seeds leave that spread uncertain, so they are then Student-t.

        Args:
            seeds: One seed, one for each row, or their column. Then the latent function is that
                seed's own. A pandas Series must have the row labels of ``X``.
        """
        lower, width = self.replicates.box()
        output_mean, output_variance = self.replicates.moments
        x = (self.training_data.as_points(X) - lower) / width
        if self._factors is None:
            with torch.inference_mode(False):  # they outlive the caller's mode
                self._factors = self._factorize(self._fitted_values())
        factors, codes = self._factors, x.new_tensor(self._seed_codes(X, seeds, len(x)))
        mean, variance = in_chunks(
            lambda part: factors.marginals(part[:, :-1], part[:, -1]),
            torch.column_stack([x, codes]),
            len(self._runs.outputs),
        )
        mean = output_mean + output_variance**0.5 * mean
        noise = factors.values["noise"].expand(len(x))
        of_new_seed = factors.seed_variance * (codes < 0)
        if seeds is None:
            df = factors.degrees_of_freedom().clamp_min(3).expand(len(x))
            factor = output_variance * df / (df - 2)
            found: Prediction = StudentPrediction(
                mean, factor * variance, factor * (noise + of_new_seed), df
            )
        else:
            variance = variance + of_new_seed
            found = Prediction(mean, output_variance * variance, output_variance * noise)
        return with_row_labels(found, self.training_data.schema.row_labels(X))

    def _seed_codes(self, X: ArrayLike, seeds: ArrayLike, rows: int) -> list[int]:
        """Return the index of each row's seed among the known ones, or −1 for a new one."""
        if seeds is None:
            return [-1] * rows
        table = Table(X) if self.training_data.schema.is_table and is_table(X) else None
        known = {label: code for code, label in enumerate(self._distinct_seeds)}
        return [known.get(label, -1) for label in self._read_seeds(seeds, X, table, rows)]

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of a run with a new seed, in Y's units squared: ``(m, d)`` to ``(m,)``."""
        return self.predict(X).noise

    def update(
        self,
        new_X: ArrayLike,
        new_Y: ArrayLike = None,
        seeds: ArrayLike = None,
        *,
        refit: bool = True,
    ) -> Self:
        """Add runs in place. A model of a table needs no more than the new table."""
        new = self.training_data.new_runs(new_X, new_Y)
        require_aligned(new_Y=new_Y, seeds=seeds)
        has_table = self.training_data.schema.is_table and is_table(new_X)
        table = _table_of_runs(new_X, new) if has_table else None
        seeds = self._options["seed_column"] if seeds is None else seeds
        new_seeds = self._read_seeds(seeds, new_X, table, new.given.rows.num_sites)
        self._set_data(self.training_data.merged(new), self._seeds + new_seeds, self._values)
        return self.fit() if refit else self

    def __repr__(self) -> str:
        is_grid = self._runs.grid is not None
        layout = "each run at every site" if is_grid else "not all run at every site"
        rows = {
            "kernel": str(self._options["kernel"]),
            "seeds": f"{len(self._distinct_seeds)}, {layout}",
        }
        if self._values is None:
            return self._format_summary(rows | {"fit": "not fitted"})
        shown = {
            name: self._format_by_column(value) if is_lengthscale(name) else format_numbers(value)
            for name, value in self._values.items()
        }
        shown["noise"] = f"{shown['noise']}, beside what the seeds add"
        spread = self.noise(self.replicates.sites[:1]).sqrt()
        rows["sd of a run with a new seed"] = format_numbers(spread)
        return self._format_summary(rows | shown, self.predict)

    def parts(self) -> ModelParts:
        fit = SeededParts(self._seeds, self._values, self._fixed)
        return ModelParts("SeededGP", self._options, self.training_data, fit)

    @classmethod
    def from_parts(cls, parts: ModelParts) -> Self:
        """Return the model whose `parts` these are."""
        model = cls.__new__(cls)
        model._options, model._fixed = parts.options, parts.fit.fixed
        model._set_data(parts.data, parts.fit.seeds, parts.fit.values)
        return model


def _table_of_runs(X: ArrayLike, data: TrainingData) -> Table:
    """Return the table ``X`` with just the rows that hold the runs of ``data``."""
    table = Table(X)
    if data.table_rows is not None:
        table.rows = data.table_rows.numpy()
    return table


def _require_no_seed_input(runs: Replicates, seed_codes: Any) -> None:
    """Raise if an input has one value for each seed and no other, as the seeds' own column has."""
    num_seeds = len(np.unique(seed_codes))
    for column in runs.sites[runs.rows.sites].T.cpu().numpy():
        pairs, _ = group_equal_rows(np.column_stack([column, seed_codes]))
        if len(pairs) == num_seeds == len(np.unique(column)) < len(seed_codes):
            raise ValueError(
                "An input tells the seeds apart, as the seeds themselves do. Leave it out."
            )
