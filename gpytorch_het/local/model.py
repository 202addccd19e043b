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
from gpytorch_het.hyperparameters import checked_values
from gpytorch_het.kernels.product import family_named
from gpytorch_het.linalg.types import Array
from gpytorch_het.local import pilot
from gpytorch_het.local.predictor import Chunk, LocalPredictor, LocalResults, RelativeNoise
from gpytorch_het.local.sites import SiteOutputs
from gpytorch_het.models.surrogate import LargeSurrogate
from gpytorch_het.prediction import StudentPrediction, with_row_labels
from gpytorch_het.reporting.layout import Rows
from gpytorch_het.reporting.summary import format_numbers
from gpytorch_het.runtime.memory import require_memory
from gpytorch_het.runtime.parallel import workers
from gpytorch_het.runtime.progress import progress_bar
from gpytorch_het.runtime.threads import limit_blas_threads
from gpytorch_het.saving.model_parts import LocalFit, LocalParts
from gpytorch_het.validation.arguments import (
    ArrayLike,
    Seed,
    as_count,
    as_seed,
    require_choice,
)

__all__ = ["LocalFits", "LocalGP"]

_INITIAL_NUGGET = 0.01
# Data whose trial fits find no larger nugget than this are noise-free, and get no noise GP.
_NOISE_FREE_NUGGET = 1e-7
# When every design is the whole training set each chunk repeats one fit, so chunks are this large.
_MIN_CHUNK_SIZE_WITH_ALL_SITES = 4096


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
    """A model for up to millions of runs, which predicts each point from its own small GP.

    Each local GP has sites that are chosen for its point, and estimates its own mean, variance,
    lengthscale and noise. Predictions are Student-t and marginal: there is no joint posterior, and
    no gradient in X. The work is done on the CPU.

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
        robust: Leave out outliers and count duplicate rows once, as `HetGP` does.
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
        size = as_count(size, "size", 2)
        stages = as_count(stages, "stages")
        if smooth and stages == 1:
            raise ValueError("Smoothing happens between stages. Pass stages=2.")
        kernel = family_named(kernel).name
        start = as_count(start, "start")
        if num_candidates is not None:
            num_candidates = as_count(num_candidates, "num_candidates", size)
        self._options = {
            "size": size,
            "method": method,
            "scale": bool(scale),
            "kernel": kernel,
            "separable": bool(separable),
            "stages": stages,
            "smooth": bool(smooth),
            "start": start,
            "num_candidates": num_candidates,
            "seed": as_seed(seed),
            "robust": bool(robust),
        }
        super().__init__(train_X, train_Y, inputs)
        require_memory(min(size, self.replicates.num_sites), torch.device("cpu"))
        self._user_values: dict[str, Tensor] = {}  # the values passed to fix and start_from
        self._fixed: list[str] = []  # the names passed to fix
        self._predictor: LocalPredictor | None = None  # built from the fit when it is needed

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The ``lengthscale``, ``(d,)``, and ``nugget`` that local fits start from."""
        values = self._initial_values()
        return values | {"lengthscale": self.training_data.schema.by_name(values["lengthscale"])}

    def _initial_values(self) -> dict[str, Tensor]:
        """Return the lengthscales and the nugget that local fits start from, as tensors."""
        fitted = self._ensure_fitted()
        lengthscale = fitted.lengthscale * math.exp(fitted.log_lengthscale_factor)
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
        """Carry out `fix` or `start_from`, and forget the fit."""
        runs = self.replicates
        shapes: dict[str, tuple[int, ...]] = {"lengthscale": (runs.sites.shape[1],), "nugget": ()}
        if fixed:  # a local mean has a closed form, so it needs no start
            shapes["mean"] = ()
        checked = checked_values(values, shapes, runs.names, runs.sites.device)
        self._user_values |= checked
        names = set(self._fixed) | set(checked) if fixed else set(self._fixed) - set(checked)
        self._fixed = sorted(names)
        self._fitted = self._predictor = None
        return self

    def fit(self) -> Self:
        """Find the scaling and the starting values. The local fits happen in `predict`."""
        data = self.training_data.used
        scale, seed = self._options["scale"], self._options["seed"]
        nugget = self._user_values.get("nugget", data.sites.new_tensor(_INITIAL_NUGGET))
        fitted = LocalFit(
            lengthscale=self._global_lengthscale(), log_lengthscale_factor=0.0, nugget=nugget
        )
        predictor = self._build_predictor(fitted)
        with limit_blas_threads():
            log_factor, log_nugget = pilot.median_local_parameters(predictor, seed)
            is_noisy = log_nugget > math.log(_NOISE_FREE_NUGGET)
            if scale and is_noisy and "nugget" not in self._fixed:
                # Find how the noise varies, and repeat the trial fits with that known.
                kernel = self._options["kernel"]
                relative_noise = pilot.relative_noise(data, kernel, seed, fitted.lengthscale)
                fitted = replace(fitted, relative_noise=relative_noise)
                predictor = self._build_predictor(fitted)
                log_factor, log_nugget = pilot.median_local_parameters(predictor, seed)
            if "nugget" not in self._user_values:
                fitted = replace(fitted, nugget=data.sites.new_tensor(math.exp(log_nugget)))

            if scale and "lengthscale" not in self._user_values:
                trial = self._starting_from(
                    predictor, replace(fitted, log_lengthscale_factor=log_factor)
                )
                fitted = replace(
                    fitted, log_lengthscale_factor=pilot.design_log_factor(trial, seed)
                )
            predictor = self._starting_from(predictor, fitted)

            if scale and not self._fixed and self._options["stages"] == 1:
                runs = data.rows.rescaled(data.rows.sites, *self._output_scaling())
                factor = pilot.variance_factor(predictor, runs, seed)
                fitted = replace(fitted, variance_factor=factor)
        self._fitted = fitted
        self._predictor = predictor
        return self

    def _global_lengthscale(self) -> Tensor:
        """Return the lengthscales that distances are measured in, in the user's units, ``(d,)``."""
        if "lengthscale" in self._user_values:
            return self._user_values["lengthscale"]
        data, seed = self.training_data.used, self._options["seed"]
        if self._options["scale"]:
            return pilot.global_lengthscale(data, self._options["kernel"], seed)
        return data.sites.new_tensor(pilot.quantile_lengthscale(data, seed))

    def _initial_parameters(self, fitted: LocalFit) -> Array:
        """Return the initial log lengthscale factors and log nugget of local fits, ``(p,)``."""
        num_factors = len(fitted.lengthscale) if self._options["separable"] else 1
        log_factors = np.full(num_factors, fitted.log_lengthscale_factor)
        return np.append(log_factors, math.log(fitted.nugget))

    def _starting_from(self, predictor: LocalPredictor, fitted: LocalFit) -> LocalPredictor:
        """Return a copy of ``predictor`` whose local fits start from the values in ``fitted``."""
        return replace(predictor, initial_parameters=self._initial_parameters(fitted))

    def _output_scaling(self) -> tuple[float, float]:
        """Return the offset and the scale that standardise the outputs.

        A mean that the user has fixed is the offset, so that the local GPs have a mean of zero.
        """
        mean, variance = self.training_data.used.moments
        return float(self._user_values.get("mean", mean)), math.sqrt(variance)

    def _build_predictor(self, fitted: LocalFit) -> LocalPredictor:
        """Return a new predictor for the training data, the options and ``fitted``."""
        options, used = self._options, self.training_data.used
        data = used.rescaled(used.sites, *self._output_scaling())
        inputs = data.sites.cpu().numpy()
        outputs = SiteOutputs(
            means=data.means.double().cpu().numpy(),
            counts=data.counts.double().cpu().numpy(),
            sum_squares=data.sum_squares.double().cpu().numpy(),
        )
        lengthscale = fitted.lengthscale.cpu().numpy()

        num_sites, num_inputs = inputs.shape
        size = min(options["size"], num_sites)
        num_candidates = options["num_candidates"] or size * min(20, 4 + 2 * num_inputs)

        initial_parameters = self._initial_parameters(fitted)
        free = np.full(len(initial_parameters), "lengthscale" not in self._fixed)
        free[-1] = "nugget" not in self._fixed

        relative_noise = None
        if fitted.relative_noise is not None:
            relative_noise = RelativeNoise(
                *(field.cpu().numpy() for field in fitted.relative_noise)
            )
        return LocalPredictor(
            inputs=inputs,
            outputs=outputs,
            lengthscale=lengthscale,
            tree=KDTree((inputs - inputs[0]) / lengthscale, balanced_tree=False),
            family=family_named(options["kernel"]),
            method=options["method"],
            size=size,
            start=min(options["start"], size),
            num_candidates=min(num_candidates, num_sites),
            known_mean="mean" in self._user_values,
            initial_parameters=initial_parameters,
            free=free,
            relative_noise=relative_noise,
        )

    def _current_predictor(self) -> LocalPredictor:
        """Return the predictor for the present data, fitting the model first if it has no fit."""
        fitted = self._ensure_fitted()
        if self._predictor is None:
            self._predictor = self._build_predictor(fitted)
        return self._predictor

    def _after_update(self, num_old_sites: int, refit: bool) -> None:
        self._predictor = None
        if refit:
            self.fit()

    def _run_stages(
        self,
        X: Tensor,
        *,
        keep_rows: bool,
        executor: Any = None,
        chunk_size: int = 256,
        progress: bool | None = None,
    ) -> LocalResults:
        """Return the results at ``X``, ``(m, d)``, after every stage of design and local fit.

        The designs take much memory, so they are left out unless ``keep_rows`` is set. The other
        arguments are those of `predict`.
        """
        chunk_size = as_count(chunk_size, "chunk_size")
        predictor = self._current_predictor()
        if predictor.uses_all_sites:
            chunk_size = max(chunk_size, _MIN_CHUNK_SIZE_WITH_ALL_SITES)
        points = X.detach().cpu().numpy()
        slices = [slice(first, first + chunk_size) for first in range(0, len(points), chunk_size)]
        parameters = np.tile(predictor.initial_parameters, (len(points), 1))
        results = LocalResults.allocate(parameters, predictor.size if keep_rows else 0)

        stages = self._options["stages"]
        task = LocalPredictor.predict_in_threads if executor is None else LocalPredictor.predict
        with (
            workers(executor, predictor) as pool,
            progress_bar(stages * len(points), "points", progress) as bar,
        ):
            for stage in range(stages):
                if stage > 0 and self._options["smooth"] and len(points) > 0:
                    log_factors = results.parameters[:, :-1]
                    log_factors[:] = _smoothed(points / predictor.lengthscale, log_factors)
                chunks = [Chunk(points[part], results.parameters[part].copy()) for part in slices]
                for part, chunk_results in zip(slices, pool.map(task, chunks), strict=True):
                    results.store(part, chunk_results)
                    bar.update(len(chunk_results.rows))
        if not results.is_finite():
            raise ValueError(
                "A local covariance matrix cannot be factorised. Use a larger nugget or a "
                "shorter lengthscale, or leave them to be estimated."
            )
        return results

    def predict(
        self,
        X: ArrayLike,
        *,
        executor: Any = None,
        chunk_size: int = 256,
        progress: bool | None = None,
    ) -> StudentPrediction:
        """Return the marginal predictions at ``X``, ``(m, d)``, in the units of the outputs.

        Args:
            X: The test points.
            executor: A ``concurrent.futures`` executor or a Dask ``Client`` to spread the chunks
                over. The training data go to each worker once.
            chunk_size: Points in one task. The results do not depend on it.
            progress: Whether to show a bar. By default only in a terminal or notebook.
        """
        points = self.training_data.as_points(X)
        results = self._run_stages(
            points, keep_rows=False, executor=executor, chunk_size=chunk_size, progress=progress
        )
        offset, scale = self._output_scaling()
        variance_scale = scale**2 * (self._ensure_fitted().variance_factor or 1.0)
        prediction = StudentPrediction(
            offset + scale * _to_tensor(results.mean, points.device),
            variance_scale * _to_tensor(results.variance, points.device),
            variance_scale * _to_tensor(results.noise, points.device),
            _to_tensor(results.df, points.device),
        )
        return with_row_labels(prediction, self.training_data.schema.row_labels(X))

    def local_fits(self, X: ArrayLike) -> LocalFits:
        """Return the designs and the fitted parameters that `predict` uses at ``X``, ``(m, d)``."""
        points = self.training_data.as_points(X)
        results = self._run_stages(points, keep_rows=True)
        predictor = self._current_predictor()
        rows = self.training_data.kept.cpu().numpy()[results.rows]
        lengthscale = predictor.lengthscale * np.exp(results.parameters[:, :-1])
        log_nugget = results.parameters[:, -1]
        if len(points) > 0:
            log_nugget = log_nugget + predictor.log_relative_noise(points.detach().cpu().numpy())
        return LocalFits(
            rows=_to_tensor(rows, points.device),
            lengthscale=_to_tensor(lengthscale, points.device),
            nugget=_to_tensor(np.exp(log_nugget), points.device),
        )

    def _saved_fit(self) -> LocalParts:
        return LocalParts(self._fitted, self._user_values, self._fixed)

    def _restore_fit(self, fit: LocalParts) -> None:
        self._fitted = fit.fit
        self._user_values = fit.user_values
        self._fixed = fit.fixed

    def __repr__(self) -> str:
        options = self._options
        rows: Rows = {
            "local designs": f"{options['size']} sites by {options['method']}",
            "kernel": options["kernel"],
        }
        if self._fitted is None:
            return self._format_summary(rows | {"fit": "not fitted"})
        for name, value in (self._user_values | self._initial_values()).items():
            note = " (fixed)" if name in self._fixed else " (start)"
            rows[name] = (
                self._format_by_column(value, note) if value.ndim else format_numbers(value) + note
            )
        return self._format_summary(rows, self.predict)


def _to_tensor(array: np.ndarray, device: torch.device) -> Tensor:
    """Return ``array`` as a tensor on ``device``."""
    return torch.from_numpy(array).to(device)


def _smoothed(points: Array, values: Array) -> Array:
    """Return the average of ``values``, ``(m, k)``, over the neighbours of each of the m points.

    The neighbours are the nearest hundredth of the points, but between 5 and 50 of them.
    """
    count = min(len(points), int(np.clip(len(points) // 100, 5, 50)))
    _, neighbors = KDTree(points).query(points, k=count)
    total = np.zeros_like(values)
    for rows in neighbors.reshape(len(points), count).T:
        total += values[rows]
    return total / count
