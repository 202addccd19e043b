"""Learning the shape of a run, its skew and its tails, from the residuals of a fit."""

import torch
from torch import Tensor

from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.exact.snapshots import with_calibration
from gpytorch_het.fitting.residual_shape import fit_shape
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.runtime.threads import limit_blas_threads

_MOST_RESIDUALS = 4000
# The least tail that the uncertainty of the fit calls for is never above this.
_MAX_TAIL_FLOOR = 0.1
# Fewer residuals than this show no shape.
_FEWEST_RESIDUALS = 20


def learn_shape(model: ExactModel) -> None:
    """Set the model's ``calibration`` to the shape of a run, if its option ``shape`` asks."""
    options, parameters = model.options, Parameters(model)
    is_variational = "latents" in parameters.names and options.objective == "variational"
    if model.is_student or not is_variational:
        return
    transforms = model.training_data.transforms
    model.calibration = torch.zeros_like(model.calibration)
    if options.shape and (transforms.chosen_power is not None or not transforms.is_nonlinear):
        gp = model.snapshot
        count = sum(p.numel() for name, p in parameters.all.items() if name != "latents")
        with torch.no_grad(), limit_blas_threads():
            shape = residual_shape(gp, count)
        model.calibration = model.calibration.new_tensor([shape.skew, shape.tail, 0, 0])
        model.snapshots.store(model, with_calibration(gp, model.calibration))


def residual_shape(gp: FrozenGP, num_hyperparameters: int) -> SkewStudentT:
    """Return the distribution of the runs' standardised leave-one-site-out residuals."""
    data = gp.data
    all_rows = data.used.rows
    rows = all_rows.select(slice(None, None, 1 + all_rows.num_sites // _MOST_RESIDUALS))
    # A summary hides its runs, and noise-free runs have no shape.
    rows = rows.select((rows.counts == 1) & ~has_zero_variance(data.used)[rows.sites])
    if rows.num_sites < _FEWEST_RESIDUALS:
        return SkewStudentT()

    # The site is left out of the noise GP too.
    mean, variance = gp.base.leave_one_out()
    noise, log_noise_variance = gp.noise_field.leave_one_out()  # type: ignore[attr-defined]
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
