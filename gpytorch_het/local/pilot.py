"""The pilot fits of `LocalGP.fit`: a global fit on a subset, and a few trial local fits."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial.distance import pdist
from scipy.special import stdtrit
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.fitting import driver
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import FitState
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.local.predictor import Chunk, LocalPredictor, LocalResults

# The sizes of the random subsets that each estimate is made from.
_DISTANCE_SITES = 1000
_GLOBAL_FIT_SITES = 500
_TRIAL_FIT_SITES = 24
_VALIDATION_SITES = 128
_CALIBRATION_RUNS = 800

_GLOBAL_FIT_ITERATIONS = 50
# Trial fits use designs of at most this many sites, and larger designs are not validated.
_MAX_PILOT_DESIGN_SIZE = 100
# The nugget of the second start of each trial fit.
_SMALL_NUGGET = 1e-4
# The divisors of the fitted lengthscales that are tried for choosing designs. The first is the
# default, and another must bring the mean squared error below this fraction of the default's.
_LENGTHSCALE_DIVISORS = (2.0, 6.0, 20.0)
_REQUIRED_ERROR_RATIO = 0.8
# The least and the greatest factor on the predicted standard deviations.
_CALIBRATION_RANGE = (0.3, 3)


def _random_rows(count: int, size: int, seed: int) -> Index:
    """Return at most ``size`` distinct random numbers below ``count``, sorted."""
    return np.sort(np.random.default_rng(seed).choice(count, min(count, size), replace=False))


def _random_subset(data: Replicates, size: int, seed: int) -> Replicates:
    """Return the data at no more than ``size`` random sites."""
    return data.select(torch.from_numpy(_random_rows(data.num_sites, size, seed)))


def quantile_lengthscale(data: Replicates, seed: int) -> Array:
    """Return the starting lengthscales ℓ of Gramacy and Apley in the user's units, ``(d,)``.

    In the unit cube, θ = 2ℓ² is the lowest decile of the squared distances between sites.
    """
    _, box_width = data.box()
    width = box_width.cpu().numpy()
    sites = data.sites.cpu().numpy()[_random_rows(data.num_sites, _DISTANCE_SITES, seed)]
    distances = pdist(sites / width)
    in_unit_cube = np.quantile(distances, 0.1) / math.sqrt(2) if len(distances) else 1.0
    return width * in_unit_cube


def _global_problem(subset: Replicates, noise: str, kernel: str) -> Problem:
    """Return the problem of fitting one GP to ``subset``, standardised and in the unit cube."""
    lower, width = subset.box()
    mean, variance = subset.moments
    scaled = subset.rescaled((subset.sites - lower) / width, mean, math.sqrt(variance))
    return Problem.of(scaled, noise, kernel)


def global_lengthscale(data: Replicates, kernel: str, seed: int) -> Tensor:
    """Return the lengthscales of a constant-noise GP on a subset, in the user's units, ``(d,)``."""
    subset = _random_subset(data, _GLOBAL_FIT_SITES, seed)
    problem = _global_problem(subset, "constant", kernel)
    values = driver.fit(problem, max_iterations=_GLOBAL_FIT_ITERATIONS).values
    _, width = subset.box()
    return width * subset.sites.new_tensor(values["lengthscale"]).exp()


def relative_noise(data: Replicates, kernel: str, seed: int, lengthscale: Tensor) -> list[Tensor]:
    """Return the fields of a `RelativeNoise`, from a heteroskedastic GP on a subset.

    The fit starts from ``lengthscale``, ``(d,)``, in the user's units.
    """
    subset = _random_subset(data, _GLOBAL_FIT_SITES, seed)
    problem = _global_problem(subset, "latent", kernel)
    _, width = subset.box()
    start = problem.start | {"lengthscale": (lengthscale / width).log().cpu().numpy()}
    state = FitState(start, user_initialized=frozenset(["lengthscale"]))
    values = driver.fit(problem, state, _GLOBAL_FIT_ITERATIONS).values

    objective = problem.objective(values)
    noise_gp = objective(objective.flatten(values)).field
    noise_lengthscale = width * width.new_tensor(np.exp(values["noise_lengthscale"]))
    weights = width.new_tensor(np.exp(values["noise_outputscale"]) * noise_gp.weights)
    average = width.new_tensor(np.mean(noise_gp.residual - noise_gp.diagonal * noise_gp.weights))
    return [noise_lengthscale, subset.sites, weights, average]


def median_local_parameters(predictor: LocalPredictor, seed: int) -> tuple[float, float]:
    """Return the median log lengthscale factor and log nugget of a few trial local fits.

    The fits are isotropic, on the nearest neighbours of random sites. A subset cannot show what
    happens between close sites, and these fits can.
    """
    X = predictor.inputs[_random_rows(len(predictor.inputs), _TRIAL_FIT_SITES, seed)]
    rows = predictor.nearest(X, min(predictor.size, _MAX_PILOT_DESIGN_SIZE))
    gps = predictor.local_gps(X, rows)
    isotropic = [0, -1]  # one lengthscale factor, and the nugget
    free = predictor.free[isotropic]
    prior_mean = predictor.initial_parameters[isotropic]

    # The second start has little noise, and lengthscales no longer than the design's radius.
    first_start = np.tile(prior_mean, (len(X), 1))
    second_start = first_start.copy()
    lengthscale_is_free, nugget_is_free = free
    if lengthscale_is_free:
        second_start[:, 0] = np.log(np.abs(gps.offsets).max(axis=(0, 2)) + 1e-12)
    second_start[:, 0] = np.minimum(second_start[:, 0], 0)
    if nugget_is_free:
        second_start[:, 1] = math.log(_SMALL_NUGGET)

    first, first_value = gps.fit(first_start, prior_mean, free)
    second, second_value = gps.fit(second_start, prior_mean, free)
    best = np.where((first_value >= second_value)[:, None], first, second)
    log_factor, log_nugget = np.median(best, axis=0)
    return log_factor, log_nugget


def _leave_one_out(predictor: LocalPredictor, rows: Index) -> LocalResults:
    """Return the predictions at the training sites ``rows``, each made without that site."""
    num_candidates = min(predictor.num_candidates, len(predictor.inputs) - 1)
    without_own_site = replace(predictor, num_candidates=num_candidates, skip_nearest=1)
    parameters = np.tile(predictor.initial_parameters, (len(rows), 1))
    return without_own_site.predict_in_threads(Chunk(predictor.inputs[rows], parameters))


def design_log_factor(predictor: LocalPredictor, seed: int) -> float:
    """Return the log of the factor on the global lengthscales with which designs are chosen.

    The factor is half the predictor's initial one, unless a smaller one predicts left-out sites
    better. Long lengthscales make ALC choose distant sites, which helps on smooth functions and
    not near kinks. The initial factor is kept for nearest-neighbour designs and for large ones.
    """
    initial = predictor.initial_parameters
    num_sites = len(predictor.inputs)
    is_large = predictor.size >= num_sites - 1 or predictor.size > _MAX_PILOT_DESIGN_SIZE
    if predictor.method == "nn" or is_large:
        return initial[0]
    rows = _random_rows(num_sites, _VALIDATION_SITES, seed)
    errors = []
    for divisor in _LENGTHSCALE_DIVISORS:
        shortened = np.append(initial[:-1] - math.log(divisor), initial[-1])
        predicted = _leave_one_out(replace(predictor, initial_parameters=shortened), rows)
        errors.append(np.mean((predicted.mean - predictor.outputs.means[rows]) ** 2))
    errors[0] *= _REQUIRED_ERROR_RATIO  # a small gain on so few sites is chance
    best = np.argmin(np.nan_to_num(errors, nan=np.inf))
    return initial[0] - math.log(_LENGTHSCALE_DIVISORS[best])


def variance_factor(predictor: LocalPredictor, runs: Replicates, seed: int) -> float:
    """Return the factor on the variances that makes 95% intervals cover runs at left-out sites.

    A local GP sees too few sites to notice that its kernel does not suit the function. The factor
    is 1 if the sites are few, if the designs are large, or if the miss could be chance.

    Args:
        predictor: The predictor to calibrate.
        runs: The standardised training rows, whose ``sites`` are rows of ``predictor.inputs``.
        seed: Chooses the runs.
    """
    num_other_sites = len(predictor.inputs) - 1
    if num_other_sites < 4 * predictor.size or predictor.size > _MAX_PILOT_DESIGN_SIZE:
        return 1.0
    held_out = _random_subset(runs, _CALIBRATION_RUNS, seed + 1)
    predicted = _leave_one_out(predictor, held_out.sites.cpu().numpy())
    variance = predicted.variance + predicted.noise / held_out.counts.cpu().numpy()
    student_scale = np.sqrt(variance * (1 - 2 / predicted.df))
    errors = np.abs(held_out.means.cpu().numpy() - predicted.mean) / student_scale

    # Several quantiles about the 95% one have a smaller error than it has alone.
    levels = np.linspace(0.9, 0.98, 9)
    expected = stdtrit(np.median(predicted.df), (1 + levels) / 2)
    ratio = np.mean(np.nanquantile(errors, levels) / expected)
    two_standard_errors = 1.6 / math.sqrt(len(errors))
    if abs(ratio - 1) > two_standard_errors:
        return float(np.clip(ratio, *_CALIBRATION_RANGE) ** 2)
    return 1.0
