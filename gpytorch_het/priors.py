"""The default priors. They are weak, and centred on the scales of the data."""

import math
from functools import partial
from typing import NamedTuple

import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpytorch_het.data.replicates import Replicates


class LogNormal(NamedTuple):
    centre: float
    spread: float
    """The standard deviation of the logarithm."""


LENGTHSCALE = LogNormal(0.3, 1.7)  # times √d and the width of the data
OUTPUTSCALE = LogNormal(1.0, 3.0)  # times the variance of the outputs
NOISE = LogNormal(0.05, 5.0)  # times the variance of the outputs
NOISE_RATIO = LogNormal(1.35, 1.0)  # noise lengthscales over those of the mean
NOISE_OUTPUTSCALE = LogNormal(1.0, 2.0)  # the variance of log r
REPORT_VARIANCE = LogNormal(0.1, 5.0)  # the scatter of log train_Yvar about log r
DEGREES_OF_FREEDOM = LogNormal(3.0, 1.0)  # minus 2
SITE_EFFECT = LogNormal(0.01, 3.0)  # times the variance of the outputs
WARP_BEND = LogNormal(1.0, 0.5)  # the ratio of a warp's slopes at neighbouring knots
MEAN_SPREAD = 2.0  # the constant mean is normal about that of the outputs, in their sds


def log_scale() -> Positive:
    """A constraint that stores a parameter as its logarithm, so steps do not depend on units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def log_lengthscale_centre(width: Tensor, isotropic: bool) -> Tensor:
    """The log of a typical lengthscale for data of these widths, ``(d,)`` or ``(1,)``."""
    centre = width.log() + math.log(LENGTHSCALE.centre * math.sqrt(len(width)))
    return centre.mean().reshape(1) if isotropic else centre


def centres(data: Replicates, isotropic: bool) -> dict[str, tuple[Tensor | float, float]]:
    """The centre and spread of the prior of every raw hyperparameter, by its public name."""
    mean, variance = data.moments
    lengthscale = log_lengthscale_centre(data.box()[1], isotropic)

    def log_normal(prior: LogNormal, unit: float = 1.0) -> tuple[float, float]:
        return math.log(prior.centre * unit), prior.spread

    return {
        "lengthscale": (lengthscale, LENGTHSCALE.spread),
        "outputscale": log_normal(OUTPUTSCALE, variance),
        "mean": (mean, MEAN_SPREAD * math.sqrt(variance)),
        "noise": log_normal(NOISE, variance),
        "noise_lengthscale": (lengthscale + math.log(NOISE_RATIO.centre), NOISE_RATIO.spread),
        "noise_outputscale": log_normal(NOISE_OUTPUTSCALE),
        "noise_ratio": log_normal(NOISE_RATIO),
        "report_variance": log_normal(REPORT_VARIANCE),
        "df": log_normal(DEGREES_OF_FREEDOM),
        "site_effect": log_normal(SITE_EFFECT, variance),
        "warp": log_normal(WARP_BEND),
    }


def _read(name: str, module: Module) -> Tensor:
    return module.get_parameter(name)


def _write(name: str, module: Module, value: Tensor) -> None:
    parameter = module.get_parameter(name)
    if parameter.requires_grad:
        parameter.data.copy_(value)


def set_normal_prior(module: Module, name: str, loc: Tensor | float, scale: float) -> None:
    """Give the parameter at the dotted path ``name`` a normal prior, or move the one it has."""
    parameter = module.get_parameter(name).detach()
    centre = torch.zeros_like(parameter) + loc
    spread, label = torch.full_like(parameter, scale), name.rpartition(".")[2] + "_prior"
    if (prior := getattr(module, label, None)) is not None:
        prior.loc, prior.scale = centre, spread
        return
    prior = NormalPrior(centre, spread, validate_args=False)
    # Partials, unlike the closures that GPyTorch would make, can be pickled.
    module.register_prior(label, prior, partial(_read, name), partial(_write, name))


def remove_prior(module: Module, label: str) -> None:
    if hasattr(module, label):
        delattr(module, label)
        del module._priors[label]


def set_log_normal_prior(module: Module, name: str, prior: LogNormal, unit: float = 1.0) -> None:
    """The same for a parameter that is the logarithm of a value measured in ``unit``."""
    set_normal_prior(module, name, math.log(prior.centre * unit), prior.spread)
