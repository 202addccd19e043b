"""The local approximate GP of Gramacy and Apley (2015), on sites and with local noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.kernels.product import family_named
from gpytorch_het.linalg.types import Array
from gpytorch_het.local import pilot
from gpytorch_het.local.engine import Engine, Local, NoiseShape
from gpytorch_het.local.selection import Sites
from gpytorch_het.models.surrogate import LargeSurrogate, format_numbers
from gpytorch_het.prediction import StudentPrediction, labelled
from gpytorch_het.runtime.parallel import workers
from gpytorch_het.runtime.resources import one_blas_pool, progress_bar, require_memory
from gpytorch_het.saving.model_parts import LocalFit, LocalParts
from gpytorch_het.validation.alignment import by_column
from gpytorch_het.validation.arguments import (
    ArrayLike,
    Seed,
    as_count,
    as_seed,
    as_tensor,
    require_choice,
)

__all__ = ["LocalFits", "LocalGP"]

_FIRST_NUGGET = 0.01
_NOISE_FREE_NUGGET = 1e-7


class LocalFits(NamedTuple):
    """The local GPs behind m predictions.

    Attributes:
        rows: The sites of each design in the order chosen, ``(m, size)``, as rows of
            ``model.replicates.sites``. Without replicates those are the rows of ``train_X``.
        lengthscale: The local lengthscales in the user's units, ``(m, d)``.
        nugget: The noise variance of one run over the local signal variance, ``(m,)``.
    """

    rows: Tensor
    lengthscale: Tensor
    nugget: Tensor


class LocalGP(LargeSurrogate[LocalFit]):
    """Predicts each point from a small GP on sites chosen for that point. For up to millions.

    Predictions are Student-t and marginal: there is no joint posterior, and no gradient in X. The
    work is done on the CPU. Each local GP estimates its own mean, variance, lengthscale and noise.

    Args:
        train_X: Inputs of the raw runs, ``(N, d)``; a table; or a `Replicates` with no ``train_Y``.
        train_Y: Outputs, ``(N,)`` or ``(N, 1)``, or the name of their column.
        size: Sites in each local design; replicates share one place. With all the sites it is
            one exact GP of the same kind.
        method: ``"alc"`` adds the site that most lowers the variance at the point, ``"mspe"``
            also allows for the unknown lengthscale, and ``"nn"`` takes the nearest sites.
        scale: Measure distances in the lengthscales of a global fit on a subset, which also
            says how the noise varies inside a design, and scale the variances if the intervals
            clearly miss their coverage at left-out sites. False is the paper's method, with inputs
            scaled to the unit cube.
        kernel: ``"gaussian"``, ``"matern52"`` or ``"matern32"``.
        separable: Fit a local lengthscale for each input, not one factor on them all.
        stages: With 2, designs are chosen again under the fitted local parameters.
        smooth: Between stages, average the log lengthscales over each test point's neighbours.
            Then a prediction depends on which other points are predicted with it.
        start: Nearest sites that a greedy design begins with.
        num_candidates: Nearest sites that it chooses among. By default (4 + 2d) times ``size``,
            and at most 20 times.
        seed: Chooses the subset.
        robust: Leave out wild runs and count pasted rows once, as `HetGP` does.
        inputs: The columns of a table that are inputs. By default all but the output.
    """

    def __init__(
        self,
        train_X: ArrayLike | Replicates,
        train_Y: ArrayLike = None,
        *,
        size: int = 50,
        method: str = "alc",
        scale: bool = True,
        kernel: str = "gaussian",
        separable: bool = False,
        stages: int = 1,
        smooth: bool = False,
        start: int = 6,
        num_candidates: int | None = None,
        seed: Seed = 0,
        robust: bool = True,
        inputs: Sequence[str] | None = None,
    ) -> None:
        require_choice(method, "method", ("alc", "mspe", "nn"))
        size, stages = as_count(size, "size", 2), as_count(stages, "stages")
        if smooth and stages == 1:
            raise ValueError("Smoothing happens between stages. Pass stages=2.")
        self._options = {
            "size": size,
            "method": method,
            "scale": bool(scale),
            "kernel": family_named(kernel).name,
            "separable": bool(separable),
            "stages": stages,
            "smooth": bool(smooth),
            "start": as_count(start, "start"),
            "num_candidates": None
            if num_candidates is None
            else as_count(num_candidates, "num_candidates", size),
            "seed": as_seed(seed),
            "robust": bool(robust),
        }
        super().__init__(train_X, train_Y, inputs)
        require_memory(min(size, self.replicates.num_sites), torch.device("cpu"))
        self._given: dict[str, Tensor] = {}  # by fix and start_from
        self._fixed: list[str] = []
        self._engine: Engine | None = None

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The ``lengthscale``, ``(d,)``, and ``nugget`` that local fits start from."""
        values = self._starts()
        return values | {"lengthscale": self.training_data.schema.by_name(values["lengthscale"])}

    def _starts(self) -> dict[str, Tensor]:
        fitted = self._fit_once()
        lengthscale = fitted.lengthscale * math.exp(fitted.log_stretch)
        return {"lengthscale": lengthscale, "nugget": fitted.nugget.clone()}

    def start_from(self, **values: ArrayLike) -> Self:
        """Set the ``lengthscale`` or ``nugget`` that designs and local fits start from."""
        return self._set_hyperparameters(values, fixed=False)

    def fix(self, **values: ArrayLike) -> Self:
        """Use this ``lengthscale``, ``nugget`` or ``mean`` everywhere, in place of local estimates.

        The nugget is the noise variance of one run over the signal variance.
        """
        return self._set_hyperparameters(values, fixed=True)

    def _set_hyperparameters(self, values: Mapping[str, ArrayLike], fixed: bool) -> Self:
        checked, site = {}, self.replicates.sites[0]
        for name, value in values.items():
            require_choice(
                name, "The hyperparameter", ("lengthscale", "nugget", "mean")[: 2 + fixed]
            )
            given = (
                as_tensor(by_column(value, self.replicates.names, name), name, site.device)
                .detach()
                .reshape(-1)
            )
            shape = site.shape if name == "lengthscale" else torch.Size()
            valid = torch.isfinite(given if name == "mean" else given.log()).all()
            if len(given) not in (1, shape.numel()) or not valid:
                kind = "finite" if name == "mean" else "positive"
                raise ValueError(f"{name} takes {shape.numel()} {kind} number(s); got {value!r}.")
            checked[name] = given.expand(shape.numel()).reshape(shape).clone()
        self._given |= checked
        self._fixed = sorted((set(self._fixed) - set(checked)) | (set(checked) if fixed else set()))
        self._fitted = self._engine = None
        return self

    def fit(self) -> Self:
        """Find the scaling and the starting values. The local fits happen in `predict`."""
        data, options, given = self.training_data.used, self._options, self._given
        scaled, kernel, seed = options["scale"], options["kernel"], options["seed"]
        lengthscale = given.get("lengthscale")
        if lengthscale is None and scaled:
            lengthscale = pilot.global_lengthscale(data, kernel, seed)
        elif lengthscale is None:
            lengthscale = data.sites.new_tensor(pilot.quantile_lengthscale(data, seed))
        nugget = given.get("nugget", data.sites.new_tensor(_FIRST_NUGGET))
        fitted = LocalFit(lengthscale, 0.0, nugget)
        engine = self._build_engine(fitted)
        with one_blas_pool():
            stretch, log_nugget = pilot.probe(engine, seed)
            if scaled and "nugget" not in self._fixed and log_nugget > math.log(_NOISE_FREE_NUGGET):
                shape = pilot.noise_shape(data, kernel, seed, lengthscale)
                fitted = replace(fitted, noise_shape=shape)
                engine = self._build_engine(fitted)
                stretch, log_nugget = pilot.probe(engine, seed)
            nugget = given.get("nugget", data.sites.new_tensor(math.exp(log_nugget)))
            fitted = replace(fitted, nugget=nugget)
            if scaled and "lengthscale" not in given:
                centre = self._centre(replace(fitted, log_stretch=stretch))
                stretch = pilot.best_stretch(replace(engine, centre=centre), seed)
                fitted = replace(fitted, log_stretch=stretch)
            engine = replace(engine, centre=self._centre(fitted))
            if scaled and not self._fixed and options["stages"] == 1:
                rows = data.rows.rescaled(data.rows.sites, *self._units())
                fitted = replace(fitted, variance_factor=pilot.interval_factor(engine, rows, seed))
        self._fitted, self._engine = fitted, engine
        return self

    def _centre(self, fitted: LocalFit) -> Array:
        stretches = len(fitted.lengthscale) if self._options["separable"] else 1
        return np.array([fitted.log_stretch] * stretches + [math.log(fitted.nugget)])

    def _units(self) -> tuple[float, float]:
        mean, variance = self.training_data.used.moments
        return float(self._given.get("mean", mean)), math.sqrt(variance)

    def _build_engine(self, fitted: LocalFit) -> Engine:
        data = self.training_data.used.rescaled(self.training_data.used.sites, *self._units())
        options, centre = self._options, self._centre(fitted)
        inputs, lengthscale = data.sites.cpu().numpy(), fitted.lengthscale.cpu().numpy()
        size, shape = min(options["size"], len(inputs)), fitted.noise_shape
        free = [
            name not in self._fixed for name in ["lengthscale"] * (len(centre) - 1) + ["nugget"]
        ]
        candidates = options["num_candidates"] or size * min(20, 4 + 2 * inputs.shape[1])
        return Engine(
            inputs,
            Sites(
                *(
                    part.double().cpu().numpy()
                    for part in (data.means, data.counts, data.sum_squares)
                )
            ),
            lengthscale,
            KDTree((inputs - inputs[0]) / lengthscale, balanced_tree=False),
            family_named(options["kernel"]),
            options["method"],
            size,
            min(options["start"], size),
            min(candidates, len(inputs)),
            "mean" in self._given,
            centre,
            np.array(free),
            None if shape is None else NoiseShape(*(part.cpu().numpy() for part in shape)),
        )

    def _follow(self, previous: int, refit: bool) -> None:
        self._engine = None
        if refit:
            self.fit()

    def _local(
        self, X: Tensor, keep_rows: bool, executor: Any, chunk_size: int, progress: bool | None
    ) -> tuple[Engine, Local]:
        chunk_size, stages = as_count(chunk_size, "chunk_size"), self._options["stages"]
        fitted = self._fit_once()
        engine = self._engine = self._engine or self._build_engine(fitted)
        points = X.detach().cpu().numpy()
        rows = np.empty((len(points), engine.size if keep_rows else 0), dtype=np.intp)
        result = Local(rows, np.tile(engine.centre, (len(points), 1)), np.empty((len(points), 4)))
        if engine.size == len(engine.inputs):  # one fit serves a whole chunk
            chunk_size = max(chunk_size, 4096)
        work = Engine.run_here if executor is None else Engine.run_chunk
        parts = [slice(first, first + chunk_size) for first in range(0, len(points), chunk_size)]
        with (
            workers(executor, engine) as pool,
            progress_bar(stages * len(points), "points", progress) as bar,
        ):
            for stage in range(stages):
                if stage and self._options["smooth"] and len(points):
                    result.parameters[:, :-1] = _smoothed(
                        points / engine.lengthscale, result.parameters[:, :-1]
                    )
                chunks = [(points[part], result.parameters[part].copy()) for part in parts]
                for part, found in zip(parts, pool.map(work, chunks), strict=True):
                    result.rows[part] = found.rows[:, : rows.shape[1]]
                    result.parameters[part], result.moments[part] = found[1:]
                    bar.update(len(found.rows))
        if not np.isfinite(result.moments).all():
            raise ValueError(
                "A local covariance matrix cannot be factorised. Use a larger nugget or a "
                "shorter lengthscale, or leave them to be estimated."
            )
        return engine, result

    def predict(
        self,
        X: ArrayLike,
        *,
        executor: Any = None,
        chunk_size: int = 256,
        progress: bool | None = None,
    ) -> StudentPrediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the units of the outputs.

        Args:
            X: The test points.
            executor: A ``concurrent.futures`` executor or a Dask ``Client`` to spread the chunks
                over. The training data go to each worker once.
            chunk_size: Points in one task. The results do not depend on it.
            progress: Whether to show a bar. By default only in a terminal or notebook.
        """
        points = self.training_data.as_points(X)
        moments = self._local(points, False, executor, chunk_size, progress)[1].moments
        mean, variance, noise, df = torch.from_numpy(moments.T.copy()).to(points.device)
        offset, scale = self._units()
        factor = scale**2 * (self._fit_once().variance_factor or 1.0)
        found = StudentPrediction(offset + scale * mean, factor * variance, factor * noise, df)
        return labelled(found, self.training_data.schema.row_labels(X))

    def local_fits(self, X: ArrayLike) -> LocalFits:
        """The designs and the fitted parameters that `predict` uses at ``X``, ``(m, d)``."""
        points = self.training_data.as_points(X)
        engine, (rows, parameters, _) = self._local(points, True, None, 256, None)
        level = engine.log_shape(points.detach().cpu().numpy()[:, None])[:, 0] if len(rows) else 0
        parts = (
            self.training_data.kept.cpu().numpy()[rows],
            engine.lengthscale * np.exp(parameters[:, :-1]),
            np.exp(parameters[:, -1] + level),
        )
        return LocalFits(*(torch.from_numpy(part).to(points.device) for part in parts))

    def _saved_fit(self) -> LocalParts:
        return LocalParts(self._fitted, self._given, self._fixed)

    def _restore_fit(self, fit: LocalParts) -> None:
        self._fitted, self._given, self._fixed = fit.fit, fit.user_values, fit.fixed

    def __repr__(self) -> str:
        options = self._options
        rows = {
            "local designs": f"{options['size']} sites by {options['method']}",
            "kernel": options["kernel"],
        }
        if self._fitted is None:
            return self._summary(rows | {"fit": "not fitted"})
        for name, value in (self._given | self._starts()).items():
            shown = self._by_column(value) if value.ndim else format_numbers(value)
            rows[name] = shown + (" (fixed)" if name in self._fixed else " (start)")
        return self._summary(rows, self.predict)


def _smoothed(points: Array, values: Array) -> Array:
    """Averages over the nearest hundredth of the points, between 5 and 50 of them."""
    count = min(len(points), int(np.clip(len(points) // 100, 5, 50)))
    neighbours = KDTree(points).query(points, k=count)[1].reshape(len(points), count)
    return sum((values[column] for column in neighbours.T), np.zeros_like(values)) / count
