"""Fitting through GPyTorch and autograd: for any kernel, and for the joint objective."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from botorch.optim.closures.core import ForwardBackwardClosure
from botorch.optim.core import OptimizationStatus, scipy_minimize
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gpytorch_het.fitting.schedule import Outcome
from gpytorch_het.mlls import WoodburyMarginalLogLikelihood

_NEGLIGIBLE_GAIN = 0.01  # nats


def objective_value(model: ExactGP) -> Tensor:
    """The model's objective in nats, not divided by the number of sites. Needs train mode."""
    mll = WoodburyMarginalLogLikelihood(model.likelihood, model)
    return -mll.compute_custom_loss() * len(model.train_targets)


def saved_parameters(model: ExactGP) -> Callable[[], None]:
    """A function that puts the parameters back to what they are now."""
    saved = [(parameter, parameter.detach().clone()) for parameter in model.parameters()]

    def restore() -> None:
        for parameter, value in saved:
            parameter.data = value.clone()

    return restore


@contextmanager
def training(model: ExactGP) -> Iterator[None]:
    """Train mode with gradients on. An interruption leaves the parameters as they were."""
    restore = saved_parameters(model)
    model.train()
    try:
        with torch.enable_grad():
            yield
    except BaseException:
        restore()
        raise
    finally:
        model.zero_grad()
        model.eval()


def climb(
    model: ExactGP,
    max_iterations: int,
    skip: str | None = None,
    objective: Callable[[ExactGP], Tensor] = objective_value,
) -> Outcome:
    """Run L-BFGS-B, leaving out the parameters whose names start with ``skip``."""
    parameters, limits = get_parameters_and_bounds(model, requires_grad=True)
    parameters = {n: p for n, p in parameters.items() if skip is None or not n.startswith(skip)}
    with torch.no_grad():
        start = objective(model).item()
    if not parameters:
        return Outcome(start, True, 0)
    restore, sites = saved_parameters(model), len(model.train_targets)
    # Measured from the start, the relative tolerance does not depend on the units of Y.
    closure = ForwardBackwardClosure(lambda: (start - objective(model)) / sites, parameters)
    limits = {name: limit for name, limit in limits.items() if name in parameters}
    options = {"maxiter": max_iterations, "ftol": 1e-7, "maxcor": 30}
    with warnings.catch_warnings():  # a trial step may go where no matrix can be factorised
        warnings.simplefilter("ignore", NumericalWarning)
        result = scipy_minimize(closure, parameters, bounds=limits, options=options)
    if not (math.isfinite(result.fval) and result.fval <= 0):
        restore()
        return Outcome(start, False, result.step)
    converged = result.status == OptimizationStatus.SUCCESS
    if result.status == OptimizationStatus.FAILURE:
        # A line search also fails at an optimum, from rounding. A fresh one then gains nothing.
        if result.step == 0 or -result.fval * sites < _NEGLIGIBLE_GAIN:
            converged = True
        elif result.step < max_iterations:
            rest = climb(model, max_iterations - result.step, skip, objective)
            return rest._replace(iterations=rest.iterations + result.step)
    return Outcome(start - result.fval * sites, converged, result.step)
