"""A fit from scratch, in two stages: with constant noise, then with the noise field."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.special import digamma

from gpytorch_het.fitting.problem import NOISE_FIELD_NAMES, TOLERANCE, Problem
from gpytorch_het.fitting.starts import distinct_optima, is_detailed
from gpytorch_het.fitting.state import Fit, Values, best_of
from gpytorch_het.hyperparameters import prior_of

# The tolerance, in nats, of a constant-noise fit that only provides a start.
_ROUGH_TOLERANCE = 0.5

# The first latents are corrected for this share of the bias of a log variance, since expected
# squared residuals vary less than squared normals. At a site with one run, the correction is fixed.
_LOG_BIAS_SHARE = 0.7
_SINGLE_RUN_LOG_BIAS = 0.3
_MIN_INITIAL_NOISE_OUTPUTSCALE = 0.3
# The first noise lengthscales follow the mean's, but only up to this far above their own start, in
# logs: a mean that is nearly linear says nothing about how fast the noise varies.
_MAX_LOG_LENGTHSCALE_EXCESS = 0.7


def optimize_from_scratch(
    problem: Problem,
    start: Values,
    keep: frozenset[str],
    max_iterations: int,
    only: Collection[str] | None = None,
) -> Fit:
    """Return the best fit in two stages: with constant noise, then with any noise field.

    Args:
        problem: The data and the priors.
        start: The starting values. Their names say which model this is.
        keep: The parameters whose start no guess may replace.
        max_iterations: The limit on the steps of each optimisation.
        only: If given, the only parameters that move in the second stage. The others keep
            their constant-noise fit or, in the noise kernel, their start.
    """
    if "latents" not in start:
        return _best_optimum(problem, start, keep, max_iterations, TOLERANCE)

    deferred = set(NOISE_FIELD_NAMES)
    if not only:
        # Under constant noise a warp would bend to the noisy runs, and stay in that basin.
        deferred.add("warp")
    constant_start = {name: value for name, value in start.items() if name not in deferred}
    tolerance = TOLERANCE if only else _ROUGH_TOLERANCE
    constant_fit = _best_optimum(problem, constant_start, keep, max_iterations, tolerance)
    if not math.isfinite(constant_fit.objective):
        return replace(constant_fit, values=start)

    free = set(only or start) - problem.fixed
    second_stage = replace(problem, fixed=frozenset(start) - free) if only else problem

    def with_noise_field(values: Values) -> Values:
        guess = _guess_noise_field(problem, values, start)
        return start | values | {name: guess[name] for name in guess.keys() & free - keep}

    first = with_noise_field(constant_fit.values)
    fit = _best_optimum(second_stage, first, keep, max_iterations, TOLERANCE)
    if "lengthscale" in free - keep and is_detailed(problem, constant_fit.values):
        # Constant noise is that of any dense cluster, so more noise elsewhere passes for detail.
        centres = {
            name: problem.start[name] for name in ("lengthscale", "outputscale") if name in free
        }
        smooth = with_noise_field(constant_fit.values | centres)
        fit = best_of(fit, second_stage.optimize(smooth, max_iterations))
    return replace(fit, iterations=fit.iterations + constant_fit.iterations)


def _best_optimum(
    problem: Problem, start: Values, keep: frozenset[str], max_iterations: int, tolerance: float
) -> Fit:
    """Return the best of the `distinct_optima`, or keep to ``start`` if its scale is given."""
    if "lengthscale" in keep | problem.fixed:
        return problem.optimize(start, max_iterations, tolerance)
    return distinct_optima(problem, start, max_iterations, tolerance)[0]


def _guess_noise_field(problem: Problem, constant_values: Values, start: Values) -> Values:
    """Return a first noise field, from the expected squared residuals under constant noise."""
    degrees = problem.statistics.degrees.cpu().numpy()
    runs = 1 + degrees
    sum_squares = problem.residuals_at(constant_values).expected_sum_squares
    log_bias = np.log(runs / 2) - digamma(runs / 2)
    correction = np.where(degrees > 0, _LOG_BIAS_SHARE * log_bias, _SINGLE_RUN_LOG_BIAS)
    latents = np.log(sum_squares / runs) + correction
    level = np.average(latents, weights=runs)
    # Each latent has a sampling variance of about 2 / runs, which is not the field's.
    variance = np.average((latents - level) ** 2 - 2 / runs, weights=runs)
    longest = start["noise_lengthscale"] + _MAX_LOG_LENGTHSCALE_EXCESS
    lengthscale = np.minimum(constant_values["lengthscale"], longest)
    return {
        "latents": latents,
        "noise": np.array([level]),
        "noise_outputscale": np.log([max(variance, _MIN_INITIAL_NOISE_OUTPUTSCALE)]),
        "noise_lengthscale": lengthscale + math.log(prior_of("noise_ratio").centre),
    }
