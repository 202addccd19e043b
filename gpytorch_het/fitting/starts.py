"""The list of starts from which a model's distinct optima are found.

The objective often has two kinds of optimum: a smooth mean with much noise, and a detailed mean
with little. The usual start finds the first. Each further start asks whether part of what that fit
calls noise is detail of some scale.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Fit, Values

# The further starts divide the usual lengthscales by these factors,
_SHRINK_FACTORS = (4, 16, 64, 256)
# and the noise variance of the first fit by this one.
_NOISE_FACTOR = 2
# Such a start is followed if it is within this many nats of the first fit, or this many above the
# start with the next longer lengthscales, which is a sign of detail near its scale.
_MARGIN = 5
# A single input gets a start if the residuals are alike along it by this many standard errors,
_FINE_SCALE_Z_SCORE = 6.0
# with a lengthscale of this many median gaps, or fewer if sites share values of that input.
_FINE_SCALE_GAPS = 14.0


def distinct_optima(
    problem: Problem, start: Values, max_iterations: int, tolerance: float
) -> list[Fit]:
    """Return the distinct optima that ``start`` and the further starts lead to, the best first."""
    first = problem.optimize(start, max_iterations, tolerance)
    if not math.isfinite(first.objective) or "noise" not in start:
        return [first]
    fits = [problem.optimize(each, max_iterations, tolerance) for each in _starts(problem, first)]
    optima: list[Fit] = []
    for fit in sorted([first, *fits], key=lambda fit: -fit.objective):
        if math.isfinite(fit.objective) and not any(
            _is_near(problem, fit, better) for better in optima
        ):
            optima.append(fit)
    return optima


def _starts(problem: Problem, fit: Fit) -> Iterator[Values]:
    """Yield the further starts that are worth following: all lengthscales shorter, then one."""
    centres = {name: problem.start[name] for name in ("outputscale", "mean")}
    longer_value = math.inf
    for factor in _SHRINK_FACTORS:
        lengthscale = problem.start["lengthscale"] - math.log(factor)
        start = _with_less_noise(problem, fit.values, centres | {"lengthscale": lengthscale})
        value = problem.value(start)
        if value > min(fit.objective - _MARGIN, longer_value + _MARGIN):
            yield start
        longer_value = value
    if (fine_start := fine_scale_start(problem, fit)) is not None:
        yield fine_start


def fine_scale_start(problem: Problem, fit: Fit) -> Values | None:
    """Return a start with one very short lengthscale, or None if no input calls for one.

    An input such as a day or a batch may act on a far finer scale than the others. The residuals of
    a smooth ``fit`` are then alike along it, though the start itself may score far worse.
    """
    sites, lengthscale = problem.data.sites.cpu().numpy(), fit.values["lengthscale"].copy()
    if len(lengthscale) < sites.shape[1] or not math.isfinite(fit.objective):
        return None
    residuals = np.tanh(problem.residuals_at(fit.values).standardized)  # outliers must not decide
    along_inputs = residuals[sites.argsort(axis=0, kind="stable")]  # (n, d)
    # For independent residuals, the sd of each score is their mean square.
    scores = (along_inputs[1:] * along_inputs[:-1]).sum(axis=0) / math.sqrt(len(sites))
    column = scores.argmax()
    gaps = np.diff(np.sort(sites[:, column]))
    if scores[column] <= _FINE_SCALE_Z_SCORE * np.mean(residuals**2) or not gaps.any():
        return None
    num_gaps = max(1, _FINE_SCALE_GAPS * np.mean(gaps > 0))
    lengthscale[column] = math.log(np.median(gaps[gaps > 0]) * num_gaps)
    to_signal = fit.values["noise"] - math.log(_NOISE_FACTOR)
    outputscale = np.logaddexp(fit.values["outputscale"], to_signal)
    changes = {"lengthscale": lengthscale, "outputscale": outputscale}
    return _with_less_noise(problem, fit.values, changes)


def _with_less_noise(problem: Problem, values: Values, changes: Values) -> Values:
    """Return ``values`` with less noise and these ``changes``, except for those that are fixed."""
    shift = math.log(_NOISE_FACTOR)
    changes = changes | {name: values[name] - shift for name in {"noise", "latents"} & set(values)}
    return values | {name: value for name, value in changes.items() if name not in problem.fixed}


def is_detailed(problem: Problem, fitted: Values) -> bool:
    """Return whether any lengthscale of ``fitted`` is as short as those of the further starts."""
    longest = problem.start["lengthscale"] - math.log(_SHRINK_FACTORS[0])
    return bool((fitted["lengthscale"] < longest).any())


def _is_near(problem: Problem, fit: Fit, better: Fit) -> bool:
    """Return whether ``fit`` is within the bulk of the posterior around the ``better`` optimum."""
    objective = problem.objective(better.values)
    p = objective.num_hyperparameters
    gap = (objective.flatten(fit.values) - objective.flatten(better.values))[:p]
    return bool(gap @ better.curvature @ gap < p)
