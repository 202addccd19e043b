"""Fitting by autograd and SciPy's L-BFGS-B: for any kernel, and for the joint objective."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.optim.closures.core import ForwardBackwardClosure
from botorch.optim.core import OptimizationStatus, scipy_minimize
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gpytorch_het.fitting.state import Fit, Values

# A search that fails after gaining fewer nats than this began at an optimum.
_NEGLIGIBLE_GAIN = 0.01
# The cost, in nats, of moving a latent by 1. Under a flat noise kernel the objective depends only
# on the latents' mean, and they would drift to values that spoil leave-one-out predictions.
_LATENT_RIDGE = 1e-4


def read(parameters: Mapping[str, Tensor]) -> Values:
    """Return a flat NumPy copy of each of the ``parameters``."""
    return {
        name: parameter.detach().cpu().numpy().reshape(-1).copy()
        for name, parameter in parameters.items()
    }


def write(parameters: Mapping[str, Tensor], values: Mapping[str, Any]) -> None:
    """Copy ``values`` into the ``parameters`` of the same names."""
    for name, value in values.items():
        parameter = parameters[name]
        parameter.data = torch.as_tensor(value).to(parameter, copy=True).view_as(parameter)


@dataclass(frozen=True)
class AutogradObjective:
    """A differentiable objective, with the tensors that it depends on.

    Attributes:
        objective: The function that returns the objective, in nats, at the present parameters.
        parameters: The tensors that it reads. A fit overwrites them with every point it tries.
        bounds: The bounds of those parameters that have any.
        noise_names: The names of the parameters of the noise model.
        num_sites: The number of sites, by which the loss is divided.
    """

    objective: Callable[[], Tensor]
    parameters: Mapping[str, Tensor]
    bounds: Mapping[str, Any]
    noise_names: frozenset[str]
    num_sites: int

    @torch.no_grad()
    def value(self, values: Values) -> float:
        """Write ``values`` into the parameters, and return the objective there."""
        write(self.parameters, values)
        return self.objective().item()


def optimize(
    autograd: AutogradObjective, values: Values, max_iterations: int, with_noise: bool = True
) -> Fit:
    """Return the result of L-BFGS-B from ``values``, or those values if it makes them worse.

    Parameters that need no gradient stay as they are. So do those of the noise model, unless
    ``with_noise`` is set.
    """
    initial = autograd.value(values)
    free = {
        name: parameter
        for name, parameter in autograd.parameters.items()
        if parameter.requires_grad and (with_noise or name not in autograd.noise_names)
    }
    if not free:
        return Fit(values, initial, converged=True, iterations=0)

    first_latents = free["latents"].detach().clone() if "latents" in free else None

    def ridge() -> Tensor | float:
        if first_latents is None:
            return 0.0
        return _LATENT_RIDGE * (free["latents"] - first_latents).square().sum()

    def loss() -> Tensor:
        # Measured from the start, the relative tolerance does not depend on the units of Y.
        return (initial - autograd.objective() + ridge()) / autograd.num_sites

    closure = ForwardBackwardClosure(loss, free)
    bounds = {name: bound for name, bound in autograd.bounds.items() if name in free}
    options = {"maxiter": max_iterations, "ftol": 1e-7, "maxcor": 30}
    with warnings.catch_warnings():  # a trial step may go where no matrix can be factorised
        warnings.simplefilter("ignore", NumericalWarning)
        result = scipy_minimize(closure, free, bounds=bounds, options=options)
    with torch.no_grad():
        gain = float(ridge()) - result.fval * autograd.num_sites
    if not (math.isfinite(gain) and gain >= 0):
        return Fit(values, initial, converged=False, iterations=result.step)

    values = read(autograd.parameters)
    converged = result.status == OptimizationStatus.SUCCESS
    if result.status == OptimizationStatus.FAILURE:
        # A line search also fails at an optimum, from rounding. A fresh one then gains nothing.
        converged = result.step == 0 or gain < _NEGLIGIBLE_GAIN
        if not converged and result.step < max_iterations:
            resumed = optimize(autograd, values, max_iterations - result.step, with_noise)
            return replace(resumed, iterations=resumed.iterations + result.step)
    return Fit(values, initial + gain, converged, result.step)
