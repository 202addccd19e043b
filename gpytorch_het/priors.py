"""Centring the default priors on the scales of the data, and registering them with GPyTorch."""

import math
from functools import partial

import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.hyperparameters import HYPERPARAMETERS, LogNormal, Unit, prior_of

# The prior of the constant mean is normal about the outputs' mean, with this many of their sds.
_MEAN_SPREAD = 2.0


def log_scale() -> Positive:
    """Return a constraint that stores a parameter as its log, so steps do not depend on units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def log_lengthscale_centre(width: Tensor, isotropic: bool) -> Tensor:
    """Return the log of a typical lengthscale for data of these widths, ``(d,)`` or ``(1,)``."""
    centre = width.log() + math.log(prior_of("lengthscale").centre * math.sqrt(len(width)))
    return centre.mean().reshape(1) if isotropic else centre


def centres(data: Replicates, isotropic: bool) -> dict[str, tuple[Tensor | float, float]]:
    """Return the mean and the sd of the normal prior of each raw hyperparameter that has one."""
    mean, variance = data.moments
    found: dict[str, tuple[Tensor | float, float]] = {
        "mean": (mean, _MEAN_SPREAD * math.sqrt(variance))
    }
    for name, row in HYPERPARAMETERS.items():
        if row.prior is not None and row.unit is not Unit.INPUT:
            unit = variance if row.unit is Unit.VARIANCE else 1.0
            found[name] = math.log(row.prior.centre * unit), row.prior.spread
    lengthscale = log_lengthscale_centre(data.box()[1], isotropic)
    ratio = prior_of("noise_lengthscale")
    found["lengthscale"] = lengthscale, prior_of("lengthscale").spread
    found["noise_lengthscale"] = lengthscale + math.log(ratio.centre), ratio.spread
    return found


def set_normal_prior(module: Module, name: str, loc: Tensor | float, scale: float) -> None:
    """Give the parameter at the dotted path ``name`` a normal prior, or move the one it has."""
    parameter = module.get_parameter(name).detach()
    centre = torch.zeros_like(parameter) + loc
    spread = torch.full_like(parameter, scale)
    label = name.rpartition(".")[2] + "_prior"
    if (prior := getattr(module, label, None)) is not None:
        prior.loc, prior.scale = centre, spread
        return
    prior = NormalPrior(centre, spread, validate_args=False)
    # Partials, unlike the closures that GPyTorch would make, can be pickled.
    module.register_prior(label, prior, partial(_read, name), partial(_write, name))


def set_log_normal_prior(module: Module, name: str, prior: LogNormal, unit: float = 1.0) -> None:
    """Give ``prior`` to a parameter that is the logarithm of a value measured in ``unit``."""
    set_normal_prior(module, name, math.log(prior.centre * unit), prior.spread)


def remove_prior(module: Module, label: str) -> None:
    """Remove the prior that is registered as ``label``, if there is one."""
    if hasattr(module, label):
        delattr(module, label)
        del module._priors[label]


def _read(name: str, module: Module) -> Tensor:
    """Return the parameter that a prior is on."""
    return module.get_parameter(name)


def _write(name: str, module: Module, value: Tensor) -> None:
    """Set that parameter to a draw from its prior, unless it is fixed."""
    parameter = module.get_parameter(name)
    if parameter.requires_grad:
        parameter.data.copy_(value)
