"""Fitting a `HetGP` to runs that have weights.

A run of weight w enters the posterior of the mean with the noise variance r(x) / w. The
hyperparameters and r are learned without weights, since neither way of weighting the likelihood
suits a noise that varies. As w equal runs, a heavy run would show that there is no noise. As a
precision, a weight that varies with x would be cancelled by r, and a light run would lower r.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.exact.draws import averaged
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.kernels.frozen import freeze
from gpytorch_het.linalg.kriging import Kriging
from gpytorch_het.linalg.vecchia import Vecchia
from gpytorch_het.linalg.woodbury import mean_noise
from gpytorch_het.models.variants import HetGP
from gpytorch_het.runtime.threads import limit_blas_threads
from gpytorch_het.runtime.warnings import OutlierWarning, warn
from gpytorch_het.screening.outliers import find_outliers
from gpytorch_het.tables.schema import Schema
from gpytorch_het.training_data import TrainingData

# A run below this share of the mean weight is *light*. It has no say in the hyperparameters, so
# that a weight near zero acts like a weight of zero.
_LIGHT_SHARE = 1e-3
# However heavy a few runs are, this many are not light, or half of all if that is fewer.
_FEWEST_FITTED_RUNS = 10
# Smaller weights are raised to this, which keeps their noise variances finite.
_LEAST_WEIGHT = 1e-30


def fit_weighted(
    X: Tensor, Y: Tensor, weights: Tensor, rows: Tensor, schema: Schema, options: dict[str, Any]
) -> tuple[HetGP, FrozenGP | None]:
    """Return the fitted model, and its GP under the weights or None if they are all equal.

    Args:
        X: The coded inputs, ``(N, d)``.
        Y: The outputs, ``(N,)``.
        weights: Positive weights on any scale, ``(N,)``.
        rows: The position of each run in the user's data, for messages, ``(N,)``.
        schema: The inputs.
        options: Further arguments of `HetGP`.
    """
    weights = weights / weights.max()
    fewest = min(_FEWEST_FITTED_RUNS, (len(weights) + 1) // 2)
    is_light = weights < min(_LIGHT_SHARE * weights.mean(), weights.topk(fewest).values[-1])
    is_fitted = ~is_light

    data = TrainingData.from_replicates(Replicates.from_runs(X[is_fitted], Y[is_fitted]), schema)
    model = HetGP(replace(data, table_rows=rows[is_fitted]), **options).fit()
    if (weights == 1).all():
        return model, None
    if is_light.any():
        _add_light_runs(model, X[is_light], Y[is_light], rows[is_light])
    weights = torch.cat([weights[is_fitted], weights[is_light]]) / weights[is_fitted].mean()
    return model, _weighted_gp(model, weights.clamp_min(_LEAST_WEIGHT))


def _add_light_runs(model: HetGP, X: Tensor, Y: Tensor, rows: Tensor) -> None:
    """Add runs to a model without a fit. They may be gross outliers, but make no other run one."""
    fitted = model.training_data
    assert fitted.table_rows is not None
    data = fitted.merged(TrainingData.from_arguments(X, Y, transforms=fitted.transforms))
    data = replace(data, table_rows=torch.cat([fitted.table_rows, rows]))
    if model.options.robust:
        with limit_blas_threads(), torch.no_grad():
            is_gross, _ = find_outliers(data.given, data.given.rows.means.numpy())
        is_gross[: len(fitted.table_rows)] = False
        outliers = torch.from_numpy(is_gross).nonzero()[:, 0]
        if len(outliers):
            warn(
                f"The values in {data.name_rows(outliers)} are far from all that the other runs "
                "suggest, and are left out as outliers. Give them a weight of zero to silence "
                "this, or pass robust=False.",
                OutlierWarning,
            )
        outliers = torch.cat([data.screening.outliers, outliers])
        data = replace(data, screening=replace(data.screening, outliers=outliers))
    model.set_data(data)


def _weighted_gp(model: HetGP, weights: Tensor) -> FrozenGP:
    """Return the model's GP with the noise of each of its N runs divided by ``weights``."""
    gp, data = model.snapshot.estimate or model.snapshot, model.training_data
    is_used = torch.ones(len(weights), dtype=torch.bool)
    is_used[data.screening.outliers] = is_used[data.screening.duplicates] = False
    weights, runs = weights[is_used], data.used.rows
    outputs = (runs.means - data.transforms.offset) / data.transforms.scale

    site_weights = runs.sites.bincount(weights)
    means = runs.sites.bincount(weights * outputs) / site_weights
    noise = mean_noise(gp.site_noise, site_weights, gp.floor, gp.site_effect)
    kernel, prior_mean = freeze(model.covar_module), model.mean_module.constant.item()
    arguments = kernel, prior_mean, data.scaled.sites, means, noise
    with torch.no_grad():
        signal = (
            Kriging.build(*arguments) if gp.is_exact else Vecchia.build(*arguments, thorough=True)
        )
        weighted = replace(gp, signal=signal, shape=model.snapshot.shape)
        return averaged(model, weighted, site_weights)
