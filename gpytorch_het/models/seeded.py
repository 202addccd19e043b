"""A GP for simulators that are run with the same seeds at many inputs (Fadikar et al. 2023).

A run is f(x) + gₛ(x) + e: the mean over all seeds, what its seed adds, and independent noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from gpytorch_het import priors
from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.fitting.convergence import ConvergenceWarning
from gpytorch_het.kernels.product import family_named
from gpytorch_het.linalg.kriging import in_chunks
from gpytorch_het.linalg.seeded import Factors, Runs
from gpytorch_het.models.surrogate import Surrogate, format_numbers
from gpytorch_het.prediction import Prediction, StudentPrediction, labelled
from gpytorch_het.runtime.resources import one_blas_pool, require_memory
from gpytorch_het.runtime.warnings import warn
from gpytorch_het.saving.model_parts import ModelParts, SeededParts
from gpytorch_het.tables.cells import key
from gpytorch_het.tables.runs import input_names
from gpytorch_het.tables.table import Table
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.combined import Transforms
from gpytorch_het.validation.alignment import by_column, require_aligned
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_count,
    as_tensor,
    name_rows,
    require_choice,
)

# The centre of each prior, in widths of the data or as a share of the outputs' variance.
_PRIORS = {
    "lengthscale": priors.LENGTHSCALE,
    "outputscale": priors.OUTPUTSCALE,
    "seed_lengthscale": priors.LENGTHSCALE,
    "seed_outputscale": priors.LogNormal(0.1, 3.0),
    "seed_offset": priors.LogNormal(0.03, 3.0),
    "noise": priors.LogNormal(0.01, 5.0),
}


def _as_keys(seeds: ArrayLike, rows: int) -> list[str]:
    values = np.asarray(seeds.cpu() if isinstance(seeds, Tensor) else seeds, dtype=object)
    if values.size not in (1, rows):
        raise ValueError(f"seeds has {values.size} values for {rows} rows. Pass one for each row.")
    listed = np.resize(values.reshape(-1), rows).tolist()
    if (
        missing := torch.tensor([x is None or str(x) in ("nan", "<NA>", "") for x in listed])
    ).any():
        raise ValueError(
            f"A seed is missing in {name_rows(missing)}. Give such a run one of its own."
        )
    # Whole numbers keep all their digits.
    return [
        str(int(x)) if isinstance(x, int | float) and x % 1 == 0 else str(x).strip() for x in listed
    ]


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
        if data.schema.is_table:
            unused = tuple(name for name in data.schema.unused if key(name) != key(column))
            data = replace(data, schema=replace(data.schema, unused=unused))
        self._take(data, self._keys_of(data, train_X, seeds), None)

    def _keys_of(self, data: TrainingData, X: ArrayLike, seeds: ArrayLike) -> list[str]:
        require_aligned(X=X, seeds=seeds)
        if seeds is None:
            raise ValueError("Pass seeds=, with the seed of each run.")
        if data.table_rows is None:
            return _as_keys(seeds, data.given.rows.num_sites)
        table = Table(X)
        table.rows = data.table_rows.numpy()
        if isinstance(seeds, str) and self._options["seed_column"] is not None:
            return _as_keys(table[seeds].values, len(table))
        return _as_keys(
            np.array(seeds, dtype=object)[table.rows] if np.size(seeds) == table.size else seeds,
            len(table),
        )

    def _take(self, data: TrainingData, keys: list[str], values: dict[str, Tensor] | None) -> None:
        labels, seeds = np.unique(keys, return_inverse=True)
        if len(labels) < 2:
            raise ValueError("One seed cannot be told from the mean. Pass runs with two or more.")
        rows, (lower, width), (mean, variance) = (
            data.given.rows,
            data.given.box(),
            data.given.moments,
        )
        for column in data.given.sites[rows.sites].T.cpu().numpy():
            if (
                len(group_equal_rows(np.column_stack([column, seeds]))[0])
                == len(labels)
                == len(np.unique(column))
                < len(seeds)
            ):
                raise ValueError(
                    "An input tells the seeds apart, as the seeds themselves do. Leave it out."
                )
        # The same seed at the same input gives the same run again, which is no evidence.
        first = group_equal_rows(np.column_stack([rows.sites.cpu(), seeds, rows.means.cpu()]))[0]
        parts = (
            rows.sites,
            torch.from_numpy(seeds).to(rows.sites),
            (rows.means - mean) / variance**0.5,
        )
        runs = Runs((data.given.sites - lower) / width, *(part[first] for part in parts))
        require_memory(len(runs.points) if runs.grid is not None else len(first), lower.device)
        self.training_data, self._keys, self._labels = data, keys, labels.tolist()
        self._runs, self._values = runs, values
        self._factors: Factors | None = None

    def _unit(self, name: str) -> Any:
        return (
            self.replicates.box()[1]
            if "lengthscale" in name
            else self.replicates.means.new_tensor(self.replicates.moments[1])
        )

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """By name, in the user's units."""
        values = self._values or self.fit()._values or {}
        return {
            n: self.training_data.schema.by_name(v.clone()) if v.ndim else v.clone()
            for n, v in values.items()
        }

    def fix(self, **values: ArrayLike) -> Self:
        """Set `hyperparameters` that `fit` leaves alone."""
        checked = {}
        for name, value in values.items():
            require_choice(name, "The hyperparameter", _PRIORS)
            unit = self._unit(name)
            given = as_tensor(
                by_column(value, self.replicates.names, name), name, unit.device
            ).detach()
            if given.numel() not in (1, unit.numel()) or not given.log().isfinite().all():
                raise ValueError(f"{name} takes {unit.numel()} positive number(s); got {value!r}.")
            checked[name] = given.reshape(-1).expand(unit.numel()).reshape(unit.shape).clone()
        self._fixed, self._values, self._factors = self._fixed | checked, None, None
        return self

    def _factorised(self, values: Mapping[str, Tensor]) -> Factors:
        scaled = {name: value / self._unit(name) for name, value in values.items()}
        return Factors(self._runs, family_named(str(self._options["kernel"])), scaled)

    def _spread_among_seeds(self) -> float:
        """The variance of the runs within the sites, as a share of all; 1 if few sites tell."""
        runs = self._runs
        counts = runs.sites.bincount()
        means = runs.sites.bincount(runs.outputs) / counts
        degrees = (counts - 1).sum().item()
        squares = (runs.outputs - means[runs.sites]).square().sum().item()
        return max(squares / degrees, 1e-6) if degrees >= len(counts) / 2 else 1.0

    def fit(self, *, max_iterations: int = 200) -> Self:
        """Maximise the posterior of the hyperparameters, from long and from short lengthscales."""
        limit, like = as_count(max_iterations, "max_iterations"), self._runs.points
        units = {name: self._unit(name) for name in _PRIORS if name not in self._fixed}
        sizes = [unit.numel() for unit in units.values()]
        names = np.repeat(list(units), sizes)
        is_length = np.array(["lengthscale" in name for name in names], dtype=bool)
        centre, spread = np.reshape([_PRIORS[name] for name in names], (-1, 2)).T
        centre = np.log(centre) + is_length * math.log(like.shape[1]) / 2

        def values_at(x: Tensor) -> dict[str, Tensor]:
            parts = zip(units.items(), x.exp().split(sizes), strict=True)
            return self._fixed | {name: unit * part.view_as(unit) for (name, unit), part in parts}

        def loss(x: Any) -> tuple[float, Any]:
            with torch.enable_grad():
                value = -self._factorised(
                    values_at(leaf := like.new_tensor(x).requires_grad_())
                ).log_likelihood()
                slope = torch.autograd.grad(value, leaf)[0].cpu().numpy()
            z = (x - centre) / spread
            return value.item() + z @ z / 2, slope + z / spread

        if not units:
            self._values = dict(self._fixed)
            return self
        # Smooth seed functions with no noise reward a huge variance under long lengthscales, which
        # predicts each seed well, but overstates how far a new one strays. The runs show that.
        is_seed_variance = np.isin(names, ["seed_outputscale", "seed_offset"])
        upper = np.where(is_seed_variance, math.log(self._spread_among_seeds()), centre + 9)
        bounds = list(zip(np.maximum(centre - 12, -18), upper, strict=True))
        with one_blas_pool():
            options = {"maxiter": limit, "ftol": 1e-7}
            ends = [
                minimize(loss, centre - shift * is_length, jac=True, bounds=bounds, options=options)
                for shift in (0, 1.5)
            ]
        best = min(ends, key=lambda end: end.fun)
        if best.nit >= limit:
            warn("The fit stopped before it converged. Raise max_iterations.", ConvergenceWarning)
        self._values, self._factors = values_at(like.new_tensor(best.x)), None
        return self

    def predict(self, X: ArrayLike, *, seeds: ArrayLike = None) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the units of the outputs.

        By default they are of the mean over all seeds, and ``noise`` is how a run with a new seed
        differs from it. Few seeds leave that spread uncertain, so they are then Student-t.

        Args:
            seeds: One seed, one for each row, or their column. Then the latent function is that
                seed's own.
        """
        data, (lower, width) = self.training_data, self.replicates.box()
        x, (offset, scale) = (data.as_points(X) - lower) / width, self.replicates.moments
        with torch.inference_mode(False):
            factors = self._factors = self._factors or self._factorised(
                self._values or self.fit()._values or {}
            )
        codes = x.new_full((len(x),), -1)
        if seeds is not None:
            known = {label: code for code, label in enumerate(self._labels)}
            is_name = isinstance(seeds, str) and seeds not in known and self._options["seed_column"]
            given = Table(X)[seeds].values if is_name else seeds
            codes = x.new_tensor([known.get(each, -1) for each in _as_keys(given, len(x))])
        mean, variance = in_chunks(
            lambda part: factors.marginals(part[:, :-1], part[:, -1]),
            torch.column_stack([x, codes]),
            len(self._runs.outputs),
        )
        noise, own = factors.values["noise"].expand(len(x)), factors.seed_variance * (codes < 0)
        mean = offset + scale**0.5 * mean
        if seeds is not None:
            return labelled(
                Prediction(mean, scale * (variance + own), scale * noise), data.schema.row_labels(X)
            )
        df = factors.degrees_of_freedom().clamp_min(3).expand(len(x))
        factor = scale * df / (df - 2)
        return labelled(
            StudentPrediction(mean, factor * variance, factor * (noise + own), df),
            data.schema.row_labels(X),
        )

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
        keys = self._keys_of(new, new_X, self._options["seed_column"] if seeds is None else seeds)
        self._take(self.training_data.merged(new), self._keys + keys, self._values)
        return self.fit() if refit else self

    def __repr__(self) -> str:
        layout = (
            "each run at every site" if self._runs.grid is not None else "not all run at every site"
        )
        rows = {"kernel": str(self._options["kernel"]), "seeds": f"{len(self._labels)}, {layout}"}
        if self._values is None:
            return self._summary(rows | {"fit": "not fitted"})
        shown = {
            n: self._by_column(v) if v.ndim else format_numbers(v) for n, v in self._values.items()
        }
        shown["noise"] += ", beside what the seeds add"
        spread = self.noise(self.replicates.sites[:1]).sqrt()
        rows["sd of a run with a new seed"] = format_numbers(spread)
        return self._summary(rows | shown, self.predict)

    def parts(self) -> ModelParts:
        fit = SeededParts(self._keys, self._values, self._fixed)
        return ModelParts("SeededGP", self._options, self.training_data, fit)

    @classmethod
    def from_parts(cls, parts: ModelParts) -> Self:
        model = cls.__new__(cls)
        model._options, model._fixed = parts.options, parts.fit.fixed
        model._take(parts.data, parts.fit.seeds, parts.fit.values)
        return model
