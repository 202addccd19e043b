"""What the local fits start from: a global fit on a subset, and a few trial local fits."""

import dataclasses
import math

import numpy as np
import torch
from scipy.spatial.distance import pdist
from scipy.special import stdtrit
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.fitting import starts
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import FitState
from gpytorch_het.linalg.types import Array
from gpytorch_het.local.engine import Engine

_SUBSET = 500
_PROBES = 24
_VALIDATION_SITES = 128
_CALIBRATION_RUNS = 800
_SHRINKAGES = (2.0, 6.0, 20.0)


def _subset(count: int, size: int, seed: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).choice(count, min(count, size), replace=False))


def quantile_lengthscale(data: Replicates, seed: int) -> Array:
    """The paper's start: θ = 2ℓ² is the lowest decile of squared distances in the unit cube."""
    width = data.box()[1].cpu().numpy()
    distances = pdist(data.sites.cpu().numpy()[_subset(data.num_sites, 1000, seed)] / width)
    return width * (np.quantile(distances, 0.1) / math.sqrt(2) if len(distances) else 1.0)


def _global_problem(
    data: Replicates, noise: str, kernel: str, seed: int
) -> tuple[Problem, Replicates]:
    """On a subset, in the unit cube and standardised; and the subset as it was."""
    subset = data.select(torch.from_numpy(_subset(data.num_sites, _SUBSET, seed)))
    (lower, width), (mean, variance) = subset.box(), subset.moments
    scaled = subset.rescaled((subset.sites - lower) / width, mean, math.sqrt(variance))
    return Problem.of(scaled, noise, kernel), subset


def global_lengthscale(data: Replicates, kernel: str, seed: int) -> Tensor:
    """Of a constant-noise fit, in the user's units."""
    problem, subset = _global_problem(data, "constant", kernel, seed)
    found = starts.fit(problem, max_iterations=50).values
    return subset.box()[1] * subset.sites.new_tensor(found["lengthscale"]).exp()


def noise_shape(data: Replicates, kernel: str, seed: int, lengthscale: Tensor) -> list[Tensor]:
    """The fields of a `NoiseShape`, from a heteroskedastic fit."""
    problem, subset = _global_problem(data, "latent", kernel, seed)
    width = subset.box()[1]
    start = problem.start | {"lengthscale": (lengthscale / width).log().cpu().numpy()}
    found = starts.fit(problem, FitState(start, started=frozenset(["lengthscale"])), 50).values
    objective = problem.objective(found)
    field = objective(objective.flatten(found)).field
    weights = np.exp(found["noise_outputscale"]) * field.weights
    parts = (
        np.exp(found["noise_lengthscale"]),
        weights,
        np.mean(field.residual - field.diagonal * field.weights),
    )
    stretch, coefficients, level = map(width.new_tensor, parts)
    return [width * stretch, subset.sites, coefficients, level]


def probe(engine: Engine, seed: int) -> tuple[float, float]:
    """The median log stretch and log nugget of isotropic fits to nearest neighbours.

    A subset cannot show what happens between close sites, and these fits can.
    """
    X = engine.inputs[_subset(len(engine.inputs), _PROBES, seed)]
    local = engine.neighbourhoods(X, engine.nearest(X, min(engine.size, 100)))
    free, centre = engine.free[[0, -1]], engine.centre[[0, -1]]
    radius = np.log(np.abs(local.offsets).max(axis=(0, 2)) + 1e-12) if free[0] else centre[0]
    starts = [
        (centre[0], centre[1]),
        (np.minimum(radius, 0), math.log(1e-4) if free[1] else centre[1]),
    ]
    fits = [
        local.fit(np.column_stack([np.broadcast_to(part, len(X)) for part in start]), centre, free)
        for start in starts
    ]
    best = np.where((fits[0][1] >= fits[1][1])[:, None], fits[0][0], fits[1][0])
    stretch, nugget = np.median(best, axis=0)
    return stretch, nugget


def best_stretch(engine: Engine, seed: int) -> float:
    """The log stretch for choosing designs: half the fitted one, unless less predicts better.

    Long lengthscales send ALC far afield, which pays on smooth functions and not near kinks.
    """
    others, stretch = len(engine.inputs) - 1, engine.centre[0]
    if engine.method == "nn" or engine.size >= others or engine.size > 100:
        return stretch
    rows, errors = _subset(len(engine.inputs), _VALIDATION_SITES, seed), []
    for shrinkage in _SHRINKAGES:
        centre = np.append(engine.centre[:-1] - math.log(shrinkage), engine.centre[-1])
        trial = dataclasses.replace(
            engine, centre=centre, candidates=min(engine.candidates, others), skipped=1
        )
        means = trial.run_here((engine.inputs[rows], np.tile(centre, (len(rows), 1)))).moments[:, 0]
        errors.append(np.mean((means - engine.sites.means[rows]) ** 2))
    errors[0] *= 0.8  # a small gain on so few sites is chance
    return stretch - math.log(_SHRINKAGES[np.argmin(np.nan_to_num(errors, nan=np.inf))])


def interval_factor(engine: Engine, runs: Replicates, seed: int) -> float:
    """The factor on the variances that makes 95% intervals cover runs whose site is left out.

    A local GP sees too few sites to notice that its kernel does not suit the function.
    ``runs`` are the standardised rows, whose ``sites`` are indices.
    """
    others = len(engine.inputs) - 1
    if others < 4 * engine.size or engine.size > 100:
        return 1.0
    chosen = runs.select(torch.from_numpy(_subset(runs.num_sites, _CALIBRATION_RUNS, seed + 1)))
    sites, outputs, counts = (x.cpu().numpy() for x in (chosen.sites, chosen.means, chosen.counts))
    trial = dataclasses.replace(engine, candidates=min(engine.candidates, others), skipped=1)
    starts = np.tile(engine.centre, (len(sites), 1))
    mean, variance, noise, df = trial.run_here((engine.inputs[sites], starts)).moments.T
    errors = np.abs(outputs - mean) / np.sqrt((variance + noise / counts) * (1 - 2 / df))
    # Several quantiles about the 95% one have a smaller error than it has alone.
    levels = np.linspace(0.9, 0.98, 9)
    ratio = np.mean(np.nanquantile(errors, levels) / stdtrit(np.median(df), (1 + levels) / 2))
    is_clear = abs(ratio - 1) > 1.6 / math.sqrt(len(sites))  # two standard errors
    return float(np.clip(ratio, 0.3, 3) ** 2) if is_clear else 1.0
