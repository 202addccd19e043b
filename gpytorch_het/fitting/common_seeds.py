"""Fitting the hyperparameters of `SeededGP`, by autograd and SciPy's L-BFGS-B."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from gpytorch_het.hyperparameters import LogNormal, prior_of
from gpytorch_het.linalg.seeded import Runs
from gpytorch_het.linalg.types import Array
from gpytorch_het.runtime.threads import limit_blas_threads

PRIORS = {
    "lengthscale": prior_of("lengthscale"),
    "outputscale": prior_of("outputscale"),
    "seed_lengthscale": prior_of("seed_lengthscale"),
    "seed_outputscale": prior_of("seed_outputscale"),
    "seed_offset": prior_of("seed_offset"),
    "noise": LogNormal(0.01, 5.0),  # less than usual, since the seeds explain part of it
}
# The bounds of a log hyperparameter: below and above its prior's centre, and the least of all.
_BELOW_CENTRE, _ABOVE_CENTRE, _LOWEST = 12, 9, -18
_START_SHIFTS = (0, 1.5)


def fit_seeded(
    runs: Runs,
    units: Mapping[str, Tensor],
    log_likelihood: Callable[[dict[str, Tensor]], Tensor],
    max_iterations: int,
    priors: Mapping[str, LogNormal] = PRIORS,
    start_shifts: Sequence[float] = _START_SHIFTS,
) -> tuple[dict[str, Tensor], bool]:
    """Return the hyperparameters with the highest posterior density, and whether that converged.

    Args:
        runs: The runs, on the unit cube and standardised.
        units: For each free hyperparameter, the value in the user's units that is 1 for ``runs``.
        log_likelihood: Takes the free hyperparameters in the user's units, as they are returned.
        max_iterations: For each start.
        priors: The prior of each hyperparameter.
        start_shifts: For each start, how far its log lengthscales are below the prior's centre.
    """
    like = runs.points
    sizes = [unit.numel() for unit in units.values()]
    names = np.repeat(list(units), sizes)  # of each coordinate of the search
    is_length = np.char.endswith(names, "lengthscale")
    median, spread = np.reshape([priors[name] for name in names], (-1, 2)).T
    centre = np.log(median) + np.where(is_length, math.log(like.shape[1]) / 2, 0.0)

    def values_at(x: Tensor) -> dict[str, Tensor]:
        parts = zip(units.items(), x.exp().split(sizes), strict=True)
        return {name: unit * part.view_as(unit) for (name, unit), part in parts}

    def loss(x: Array) -> tuple[float, Array]:
        with torch.enable_grad():
            leaf = like.new_tensor(x).requires_grad_()
            value = -log_likelihood(values_at(leaf))
            gradient = torch.autograd.grad(value, leaf)[0].cpu().numpy()
        z = (x - centre) / spread
        return value.item() + z @ z / 2, gradient + z / spread

    # Smooth seed functions with no noise reward a huge variance under long lengthscales, which
    # predicts each seed well, but overstates how far a new one differs. The runs show that.
    is_seed_variance = np.isin(names, ["seed_outputscale", "seed_offset"])
    upper = np.where(
        is_seed_variance, math.log(_variance_within_sites(runs)), centre + _ABOVE_CENTRE
    )
    upper[np.char.endswith(names, "power")] = 0.0  # a power of a noise field is at most 1
    bounds = list(zip(np.maximum(centre - _BELOW_CENTRE, _LOWEST), upper, strict=True))
    options = {"maxiter": max_iterations, "ftol": 1e-7}
    with limit_blas_threads():
        results = [
            minimize(loss, centre - shift * is_length, jac=True, bounds=bounds, options=options)
            for shift in start_shifts
        ]
    best = min(results, key=lambda result: result.fun)
    return values_at(like.new_tensor(best.x)), best.nit < max_iterations


def _variance_within_sites(runs: Runs) -> float:
    """Return the variance of the runs about their site's mean, or 1 if too few are replicated."""
    counts = runs.sites.bincount()
    degrees = (counts - 1).sum().item()
    if degrees < len(counts) / 2:
        return 1.0
    means = runs.sites.bincount(runs.outputs) / counts
    sum_squares = (runs.outputs - means[runs.sites]).square().sum().item()
    return max(sum_squares / degrees, 1e-6)
