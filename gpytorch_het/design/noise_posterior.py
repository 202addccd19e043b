"""How well a model knows its noise: the posterior variance of the log noise variance."""

from typing import Any

import torch
from torch import Tensor

from gpytorch_het.design.common_seeds import CommonSeedsGP
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.kriging import in_chunks
from gpytorch_het.noise.averaged import AveragedNoise
from gpytorch_het.noise.latent import NoiseField


def log_noise_gp(gp: FrozenGP) -> Any:
    """Return the posterior of the log noise variance, or None if the noise is constant."""
    field = gp.noise_field
    return field.log_noise if isinstance(field, NoiseField | AveragedNoise) else None


def log_noise_variance(model: Any, X: Tensor) -> Tensor:
    """Return the posterior variance, ``(m,)``, of the log noise variance at ``X``, ``(m, d)``."""
    if isinstance(model, CommonSeedsGP):  # what a seed adds is known only from so many seeds
        return log_noise_variance(model.independent, X) + _from_degrees(model.num_seeds - 1, X)
    gp = model.snapshot
    if (log_noise := log_noise_gp(gp)) is None:
        return _from_degrees(_residual_degrees(gp), X).expand(len(X))

    def variance(part: Tensor) -> list[Tensor]:
        return [log_noise.project(gp.data.transform(part)).variance]

    return in_chunks(variance, X, gp.row_length)[0]


def _residual_degrees(gp: FrozenGP) -> float:
    """Return the number of runs, less the degrees of freedom that the mean has used."""
    _, variances = gp.base.marginals_at_sites(gp.base.points)
    return gp.data.used.num_runs - (variances / gp.base.noise).clamp_max(1).sum().item()


def _from_degrees(degrees: float, like: Tensor) -> Tensor:
    """Return the variance of the log of a sample variance with these degrees of freedom."""
    return torch.special.polygamma(1, like.new_tensor(max(degrees, 1) / 2))
