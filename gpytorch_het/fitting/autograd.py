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

_NEGLIGIBLE_GAIN = 0.01  # nats


def read(parameters: Mapping[str, Tensor]) -> Values:
    return {
        name: each.detach().cpu().numpy().reshape(-1).copy() for name, each in parameters.items()
    }


def write(parameters: Mapping[str, Tensor], values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        parameter = parameters[name]
        parameter.data = torch.as_tensor(value).to(parameter, copy=True).view_as(parameter)


@dataclass(frozen=True)
class AutogradObjective:
    """An objective in nats that reads ``parameters``, which a fit uses as scratch space.

    Attributes:
        limits: The bounds of those parameters that have any.
        of_noise: The names of the parameters of the noise model.
        size: The number of sites.
    """

    objective: Callable[[], Tensor]
    parameters: Mapping[str, Tensor]
    limits: Mapping[str, Any]
    of_noise: frozenset[str]
    size: int

    @torch.no_grad()
    def value(self, values: Values) -> float:
        write(self.parameters, values)
        return self.objective().item()


def optimize(
    autograd: AutogradObjective, values: Values, max_iterations: int, with_noise: bool = True
) -> Fit:
    """Improve on ``values``. Parameters that need no gradient stay as they are."""
    start, size = autograd.value(values), autograd.size
    free = {
        name: parameter
        for name, parameter in autograd.parameters.items()
        if parameter.requires_grad and (with_noise or name not in autograd.of_noise)
    }
    if not free:
        return Fit(values, start, True, 0)
    # Measured from the start, the relative tolerance does not depend on the units of Y.
    closure = ForwardBackwardClosure(lambda: (start - autograd.objective()) / size, free)
    limits = {name: limit for name, limit in autograd.limits.items() if name in free}
    options = {"maxiter": max_iterations, "ftol": 1e-7, "maxcor": 30}
    with warnings.catch_warnings():  # a trial step may go where no matrix can be factorised
        warnings.simplefilter("ignore", NumericalWarning)
        result = scipy_minimize(closure, free, bounds=limits, options=options)
    gain, steps = -result.fval * size, result.step
    if not (math.isfinite(gain) and gain >= 0):
        return Fit(values, start, False, steps)
    values, converged = read(autograd.parameters), result.status == OptimizationStatus.SUCCESS
    if result.status == OptimizationStatus.FAILURE:
        # A line search also fails at an optimum, from rounding. A fresh one then gains nothing.
        converged = steps == 0 or gain < _NEGLIGIBLE_GAIN
        if not converged and steps < max_iterations:
            rest = optimize(autograd, values, max_iterations - steps, with_noise)
            return replace(rest, iterations=rest.iterations + steps)
    return Fit(values, start + gain, converged, steps)
