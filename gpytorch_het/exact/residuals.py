"""Calibrating predictions after a fit: the shape of the residuals, and a widening for few runs."""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.exact.snapshots import with_calibration
from gpytorch_het.fitting.hyperparameter_averaging import FEW_RUNS, averaged_moments
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.residual_shape import fit_shape
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.runtime.threads import limit_blas_threads

_MOST_RESIDUALS = 4000
# The least tail that the uncertainty of the fit calls for is never above this.
_MAX_TAIL_FLOOR = 0.1
# The widening is averaged over this many points in the sites' box.
_WIDENING_POINTS = 32
# Far from the runs the variance is the prior's, which a larger factor would make absurd.
_LARGEST_FACTOR = 3


def adjust_predictive_distribution(model: ExactModel) -> None:
    """Set the model's ``calibration``, as its options ``shape`` and ``average`` ask."""
    options, parameters = model.options, Parameters(model)
    is_variational = "latents" in parameters.names and options.objective == "variational"
    if model.is_student or not (is_variational and (options.shape or options.average)):
        return
    gp, transforms = model.snapshot, model.training_data.transforms
    shape, factor, added_variance = SkewStudentT(), 1.0, 0.0
    with torch.no_grad(), limit_blas_threads():
        if options.shape and (transforms.chosen_power is not None or not transforms.is_nonlinear):
            count = sum(p.numel() for name, p in parameters.all.items() if name != "latents")
            shape = residual_shape(gp, count)
        is_free = "lengthscale" in parameters.names and parameters.fixed <= {"mean"}
        if options.average and is_free:
            factor, added_variance = widening(gp, options.kernel, options.isotropic)
    values = [shape.skew, shape.tail, factor - 1, added_variance]
    model.calibration = model.calibration.new_tensor(values)
    model.snapshots.store(model, with_calibration(gp, model.calibration))


def residual_shape(gp: FrozenGP, num_hyperparameters: int) -> SkewStudentT:
    """Return the distribution of the runs' standardised leave-one-site-out residuals."""
    data = gp.data
    all_rows = data.used.rows
    rows = all_rows.select(slice(None, None, 1 + all_rows.num_sites // _MOST_RESIDUALS))
    # A summary hides its runs, and noise-free runs have no shape.
    rows = rows.select((rows.counts == 1) & ~has_zero_variance(data.used)[rows.sites])
    if rows.num_sites < FEW_RUNS[1]:
        return SkewStudentT()

    # The site is left out of the noise GP too.
    mean, variance = gp.base.leave_one_out()
    log_noise, log_noise_variance = gp.noise_field.log_noise.leave_one_out()  # type: ignore[attr-defined]
    noise = (log_noise + log_noise_variance / 2).exp()
    shared_variance = variance + gp.site_effect
    total_variance = (shared_variance + noise)[rows.sites]
    residuals = (_standardized(gp, rows.means) - mean[rows.sites]) / total_variance.sqrt()
    # The runs at a site share part of their residual, and so are worth fewer independent ones.
    other_runs = rows.sites.bincount()[rows.sites] - 1
    weights = 1 / (1 + other_runs * shared_variance[rows.sites] / total_variance)
    if len(data.screening.mild_outliers):  # new runs can be mild outliers too
        outlying = _mild_outlier_residuals(gp)
        residuals = torch.cat([residuals, outlying])
        weights = torch.cat([weights, torch.ones_like(outlying)])

    # New runs have heavier tails than these, whose variance is uncertain too, and to which the
    # hyperparameters were fitted.
    tail_floor = log_noise_variance.mean().item() / 2 + num_hyperparameters / data.used.num_runs
    tail_floor = min(tail_floor, _MAX_TAIL_FLOOR)
    return fit_shape(residuals.cpu().numpy(), weights.cpu().numpy(), tail_floor)


def _mild_outlier_residuals(gp: FrozenGP) -> Tensor:
    """Return the standardised residuals of the mild outliers, which the GP has not seen."""
    data = gp.data
    runs = data.transformed.rows.select(data.screening.mild_outliers.to(data.given.counts))
    x = data.transform(data.transformed.sites[runs.sites])
    mean, variance = gp.base.marginals(x)
    return (_standardized(gp, runs.means) - mean) / (variance + gp.noise(x)).sqrt()


def _standardized(gp: FrozenGP, outputs: Tensor) -> Tensor:
    """Return outputs that have been through any nonlinear transform in the model's units."""
    return (outputs - gp.data.transforms.offset) / gp.data.transforms.scale


def widening(gp: FrozenGP, kernel: str, isotropic: bool) -> tuple[float, float]:
    """Return the factor on the latent variance, and the variance to add, in the model's units.

    They match what averaging over the hyperparameters would give, and fade as the runs grow.
    """
    data = gp.data.scaled
    weight = np.interp(data.num_runs, FEW_RUNS, [1.0, 0.0])
    if weight == 0 or has_zero_variance(data).any() or data.means.unique().numel() < 2:
        return 1.0, 0.0
    lower, upper = data.sites.aminmax(dim=0)
    unit_points = qmc.Sobol(len(lower), seed=0).random(_WIDENING_POINTS)
    x = lower.lerp(upper, torch.as_tensor(unit_points).to(lower))
    mean, variances = gp.base.marginals(x)
    variance, noise = variances.mean().item(), gp.noise(x).mean().item()
    problem = Problem.of(data, "constant", kernel, isotropic)
    averaged_variance, averaged_noise = averaged_moments(
        problem, x.cpu().numpy(), mean.cpu().numpy()
    )
    factor = averaged_variance / variance
    relative_increase = np.clip(factor - 1, 0, _LARGEST_FACTOR - 1)
    # What the largest factor leaves out is added as a constant.
    remainder = max(factor - _LARGEST_FACTOR, 0) * variance
    added_variance = max(averaged_noise - noise + remainder, 0)
    return 1 + weight * relative_increase, weight * added_variance
