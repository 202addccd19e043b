"""After a fit: the shape of a run, and what few runs leave unknown about the hyperparameters."""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.fitting.model_selection import FEW_RUNS, averaged_moments, fit_shape
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.skew_t import SkewStudentT

_MOST_RESIDUALS = 4000


def run_shape(gp: FrozenGP, num_hyperparameters: int) -> SkewStudentT:
    """From each run's residual when its site is left out, of the noise GP too."""
    data, field = gp.data, getattr(gp.noise_field, "log_noise")  # noqa: B009
    rows = data.used.rows.select(slice(None, None, 1 + data.used.rows.num_sites // _MOST_RESIDUALS))
    # A summary hides its runs, and noise-free runs have no shape.
    rows = rows.select((rows.counts == 1) & ~has_zero_variance(data.used)[rows.sites])
    if rows.num_sites < FEW_RUNS[1]:
        return SkewStudentT()
    (mean, variance), (log_noise, doubt) = gp.base.leave_one_out(), field.leave_one_out()
    noise = (log_noise + doubt / 2).exp()
    shared = variance + gp.site_effect
    outputs, total = (
        (rows.means - data.transforms.offset) / data.transforms.scale,
        (shared + noise)[rows.sites],
    )
    # The runs at a site share part of their residual, and so are worth fewer independent ones.
    others = rows.sites.bincount()[rows.sites] - 1
    residuals = (outputs - mean[rows.sites]) / total.sqrt()
    weights = 1 / (1 + others * shared[rows.sites] / total)
    if len(mild_outliers := data.screening.mild_outliers.to(others)):  # new runs can stray too
        runs = data.transformed.rows.select(mild_outliers)
        x = data.transform(data.transformed.sites[runs.sites])
        mean, variance = gp.base.marginals(x)
        errors = (runs.means - data.transforms.offset) / data.transforms.scale - mean
        residuals = torch.cat([residuals, errors / (variance + gp.noise(x)).sqrt()])
        weights = torch.cat([weights, torch.ones_like(errors)])
    # New runs have heavier tails than these, whose variance is uncertain too, and to which the
    # hyperparameters were fitted.
    least_tail = min(doubt.mean().item() / 2 + num_hyperparameters / data.used.num_runs, 0.1)
    return fit_shape(residuals.cpu().numpy(), weights.cpu().numpy(), least_tail)


def widening(gp: FrozenGP, kernel: str, isotropic: bool) -> tuple[float, float]:
    """The factor on the latent variance, and the variance to add, that averaging calls for."""
    data = gp.data.scaled
    share = np.interp(data.num_runs, FEW_RUNS, [1.0, 0.0])
    if share == 0 or has_zero_variance(data).any() or data.means.unique().numel() < 2:
        return 1.0, 0.0
    lower, upper = data.sites.aminmax(dim=0)
    x: Tensor = lower.lerp(
        upper, torch.as_tensor(qmc.Sobol(len(lower), seed=0).random(32)).to(lower)
    )
    mean, variance = gp.base.marginals(x)
    problem = Problem.of(data, "constant", kernel, isotropic)
    latent, noise = averaged_moments(problem, x.cpu().numpy(), mean.cpu().numpy())
    factor, extra = latent / variance.mean().item(), noise - gp.noise(x).mean().item()
    # Far from the runs the variance is the prior's, which a large factor would make absurd.
    extra += max(factor - 3, 0) * variance.mean().item()
    return 1 + share * np.clip(factor - 1, 0, 2), share * max(extra, 0)
