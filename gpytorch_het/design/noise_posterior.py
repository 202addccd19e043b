"""How well a model knows its noise: the posterior variance of the log noise variance."""

from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from gpytorch_het.design.common_seeds import CommonSeedsGP
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.kriging import in_chunks
from gpytorch_het.noise.averaged import AveragedNoise
from gpytorch_het.noise.latent import NoiseField
from gpytorch_het.prediction import Prediction


def log_noise_gp(gp: FrozenGP) -> Any:
    """Return the posterior of the log noise variance, or None if the noise is constant."""
    field = gp.noise_field
    return field.log_noise if isinstance(field, NoiseField | AveragedNoise) else None


def predict_with_log_noise_variance(model: Any, X: Tensor) -> tuple[Prediction, Tensor]:
    """Return the prediction at ``X``, ``(m, d)``, and the variance of its log noise, ``(m,)``."""
    gp = model.snapshot
    if isinstance(model, CommonSeedsGP):  # what a seed adds is known only from so many seeds
        _, variance = predict_with_log_noise_variance(model.independent, X)
        return gp.predict(X), variance + _from_degrees(model.num_seeds - 1, X)
    if log_noise_gp(gp) is None:
        return gp.predict(X), _from_degrees(_residual_degrees(gp), X).expand(len(X))

    def moments(part: Tensor) -> list[Tensor]:
        x = gp.data.transform(part)
        noise, variance = gp.noise_field.moments(x)
        return [*gp.signal.project(x).moments, noise + gp.site_effect, variance]

    *marginals, variance = in_chunks(moments, X, gp.row_length)
    return gp.prediction(marginals, gp.student_t_factor, gp.df), variance


def noise_sd_with_interval(
    noise: Tensor, log_noise_variance: Tensor, level: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean of the noise sd and the ends of its interval, for a log-normal variance."""
    log_sd = log_noise_variance.sqrt() / 2
    median = noise.sqrt() * (-log_sd.square()).exp()
    factor = (NormalDist().inv_cdf((1 + level) / 2) * log_sd).exp()
    return median * (log_sd.square() / 2).exp(), median / factor, median * factor


def _residual_degrees(gp: FrozenGP) -> float:
    """Return the number of runs, less the degrees of freedom that the mean has used."""
    _, variances = gp.base.marginals_at_sites(gp.base.points)
    return gp.data.used.num_runs - (variances / gp.base.noise).clamp_max(1).sum().item()


def _from_degrees(degrees: float, like: Tensor) -> Tensor:
    """Return the variance of the log of a sample variance with these degrees of freedom."""
    return torch.special.polygamma(1, like.new_tensor(max(degrees, 1) / 2))
