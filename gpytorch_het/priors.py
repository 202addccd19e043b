"""Centring the default priors on the scales of the data, and registering them with GPyTorch."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.hyperparameters import HYPERPARAMETERS, LogNormal, Unit, prior_of
from gpytorch_het.linalg.types import Array

# The prior of the constant mean is normal about the outputs' mean, with this many of their sds.
_MEAN_SPREAD = 2.0
# The prior's centre for the lengthscale of a label, whose column has a width of 1.
_LABEL_LENGTHSCALE = 2.0
# A label's log lengthscale is its input's, plus a part of its own with this sd.
_LABEL_SPREAD = 0.8
# In an average, an input's is one that all inputs share, plus a part of its own with this sd.
INPUT_SPREAD = 0.7


def log_scale() -> Positive:
    """Return a constraint that stores a parameter as its log, so steps do not depend on units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def log_lengthscale_centre(width: Tensor, isotropic: bool, inputs: Sequence[slice] = ()) -> Tensor:
    """Return the log of a typical lengthscale for data of these widths, ``(d,)`` or ``(1,)``.

    ``inputs`` has the columns of each input. By default each column is one.
    """
    multiples = torch.full_like(width, math.sqrt(len(inputs or width)))
    multiples *= prior_of("lengthscale").centre
    for columns in inputs:
        if columns.stop - columns.start > 1:
            multiples[columns] = _LABEL_LENGTHSCALE
    centre = (multiples * width).log()
    return centre.mean().reshape(1) if isotropic else centre


def pooled_whitening(inputs: Sequence[slice], spread: float, input_spread: float) -> Array:
    """Return the matrix that makes pooled log lengthscales independent with the sd ``spread``.

    That is also the sd of an input's log lengthscale. Of it, ``input_spread`` is the input's own,
    and the rest is shared by all inputs. The matrix is symmetric, ``(d, d)``.
    """
    size = inputs[-1].stop
    covariance = np.full((size, size), spread**2 - input_spread**2)
    for columns in inputs:
        covariance[columns, columns] += input_spread**2
        if (labels := columns.stop - columns.start) > 1:
            covariance[columns, columns] += _LABEL_SPREAD**2 * np.eye(labels)
    variances, directions = np.linalg.eigh(covariance)
    return spread * directions / np.sqrt(variances) @ directions.T


def centres(
    data: Replicates, isotropic: bool, inputs: Sequence[slice] = ()
) -> dict[str, tuple[Tensor | float, float]]:
    """Return the mean and the sd of the normal prior of each raw hyperparameter that has one."""
    mean, variance = data.moments
    found: dict[str, tuple[Tensor | float, float]] = {
        "mean": (mean, _MEAN_SPREAD * math.sqrt(variance))
    }
    for name, row in HYPERPARAMETERS.items():
        if row.prior is not None and row.unit is not Unit.INPUT:
            unit = variance if row.unit is Unit.VARIANCE else 1.0
            found[name] = math.log(row.prior.centre * unit), row.prior.spread
    lengthscale = log_lengthscale_centre(data.box()[1], isotropic, inputs)
    ratio = prior_of("noise_lengthscale")
    found["lengthscale"] = lengthscale, prior_of("lengthscale").spread
    found["noise_lengthscale"] = lengthscale + math.log(ratio.centre), ratio.spread
    return found


class PooledNormalPrior(NormalPrior):
    """A normal prior whose entries are correlated, with the state dict of a ``NormalPrior``.

    The symmetric matrix ``whitening`` turns their deviations from ``loc`` into independent ones.
    """

    def __init__(self, loc: Tensor, scale: Tensor, whitening: Array) -> None:
        super().__init__(loc, scale, validate_args=False)
        self.whitening = whitening

    def log_prob(self, x: Tensor) -> Tensor:
        whitening = x.new_tensor(self.whitening)
        independent = self.loc + (x - self.loc) @ whitening
        return super().log_prob(independent) + whitening.logdet() / len(whitening)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        deviations = super().sample(sample_shape) - self.loc
        return self.loc + deviations @ deviations.new_tensor(self.whitening).inverse()


def normal_prior(loc: Tensor, scale: float, whitening: Array | None = None) -> NormalPrior:
    """Return a normal prior with the shape of ``loc``, which is pooled if it has ``whitening``."""
    spread = torch.full_like(loc, scale)
    if whitening is None:
        return NormalPrior(loc, spread, validate_args=False)
    return PooledNormalPrior(loc, spread, whitening)


def set_normal_prior(
    module: Module, name: str, loc: Tensor | float, scale: float, whitening: Array | None = None
) -> None:
    """Give the parameter at the dotted path ``name`` a normal prior, or move the one it has."""
    label = name.rpartition(".")[2] + "_prior"
    loc = torch.zeros_like(module.get_parameter(name)) + loc
    # Partials, unlike the closures that GPyTorch would make, can be pickled.
    set_prior(module, label, loc, scale, whitening, partial(_read, name), partial(_write, name))


def set_prior(
    module: Module, label: str, loc: Tensor, scale: float, whitening: Array | None, *closures: Any
) -> None:
    """Register this `normal_prior` as ``label``, or move the one that is there to match it."""
    present = getattr(module, label, None)
    if present is None:
        module.register_prior(label, normal_prior(loc, scale, whitening), *closures)
        return
    present.loc, present.scale = loc, torch.full_like(loc, scale)
    if whitening is not None:
        present.whitening = whitening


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
