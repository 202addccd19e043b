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
# A start is followed if it is within this many nats of the best optimum so far, or this many above
# the start with the next longer lengthscales, which is a sign of detail near its scale.
_MARGIN = 5
# The start for a single input has a lengthscale of this many gaps between its values.
_FINE_SCALE_GAPS = 14.0


def distinct_optima(
    problem: Problem, start: Values, max_iterations: int, tolerance: float
) -> list[Fit]:
    """Return the distinct optima that ``start`` and the further starts lead to, the best first."""
    optima = [problem.optimize(start, max_iterations, tolerance)]
    if not math.isfinite(optima[0].objective) or "noise" not in start:
        return optima
    others = list(further_starts(problem, optima[0].values))
    values = [problem.value(other) for other in others]
    for index, (other, value) in enumerate(zip(others, values, strict=True)):
        beats_longer = 0 < index < len(_SHRINK_FACTORS) and value > values[index - 1] + _MARGIN
        if beats_longer or value > optima[0].objective - _MARGIN:
            found = [*optima, problem.optimize(other, max_iterations, tolerance)]
            found.sort(key=lambda fit: -fit.objective)
            optima = [
                fit
                for rank, fit in enumerate(found)
                if not any(_is_near(problem, fit, better) for better in found[:rank])
            ]
    return optima


def further_starts(problem: Problem, fitted: Values) -> Iterator[Values]:
    """Yield ``fitted`` with less noise and shorter lengthscales: all of them, then only one."""
    quieter = {
        name: fitted[name] - math.log(_NOISE_FACTOR)
        for name in ("noise", "latents")
        if name in fitted
    }
    usual = {name: problem.start[name] for name in ("outputscale", "mean")}
    changes = [
        usual | {"lengthscale": problem.start["lengthscale"] - math.log(factor)}
        for factor in _SHRINK_FACTORS
    ]
    if len(fitted["lengthscale"]) > 1:
        changes.append(_fine_scale(problem, fitted))
    for change in changes:
        free = {
            name: value for name, value in (quieter | change).items() if name not in problem.fixed
        }
        yield fitted | free


def is_detailed(problem: Problem, fitted: Values) -> bool:
    """Return whether any lengthscale of ``fitted`` is as short as those of the further starts."""
    longest = problem.start["lengthscale"] - math.log(_SHRINK_FACTORS[0])
    return bool((fitted["lengthscale"] < longest).any())


def _fine_scale(problem: Problem, fitted: Values) -> Values:
    """Return a very short lengthscale for the input along which the residuals are most alike.

    An input such as a day or a batch may act on a far finer scale than the others.
    """
    sites = problem.data.sites.cpu().numpy()
    residuals = np.tanh(problem.residuals_at(fitted).standardized)  # outliers must not decide
    along_inputs = residuals[sites.argsort(axis=0, kind="stable")]  # (n, d)
    column = (along_inputs[1:] * along_inputs[:-1]).sum(axis=0).argmax()
    gaps = np.diff(np.sort(sites[:, column]))
    lengthscale = fitted["lengthscale"].copy()
    if gaps.any():
        num_gaps = max(1, _FINE_SCALE_GAPS * np.mean(gaps > 0))
        lengthscale[column] = math.log(np.median(gaps[gaps > 0]) * num_gaps)
    outputscale = np.logaddexp(fitted["outputscale"], fitted["noise"] - math.log(_NOISE_FACTOR))
    return {"lengthscale": lengthscale, "outputscale": outputscale}


def _is_near(problem: Problem, fit: Fit, better: Fit) -> bool:
    """Return whether ``fit`` is within the bulk of the posterior around the ``better`` optimum."""
    objective = problem.objective(better.values)
    p = objective.num_hyperparameters
    gap = (objective.flatten(fit.values) - objective.flatten(better.values))[:p]
    return bool(gap @ better.curvature @ gap < p)
