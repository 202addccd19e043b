"""What the local fits start from: a global fit on a subset, and a few trial local fits."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor

from gpytorch_het.fitting.gram import Array
from gpytorch_het.local.engine import Engine, run_chunk
from gpytorch_het.models import HetGP, HomGP, training
from gpytorch_het.noise.latent import NoiseField
from gpytorch_het.replicates import Replicates

_SUBSET = 500
_PROBES = 24
_VALIDATION_SITES = 128
_SHRINKAGES = (2.0, 6.0, 20.0)


def _subset(count: int, size: int, seed: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).choice(count, min(count, size), replace=False))


def quantile_lengthscale(data: Replicates, seed: int) -> Array:
    """The paper's start: θ = 2ℓ² is the lowest decile of squared distances in the unit cube."""
    width = data._box()[1].cpu().numpy()
    distances = pdist(data.sites.cpu().numpy()[_subset(data.num_sites, 1000, seed)] / width)
    return width * (np.quantile(distances, 0.1) / math.sqrt(2) if len(distances) else 1.0)


def _global_subset(data: Replicates, seed: int) -> Replicates:
    return data._select(torch.from_numpy(_subset(data.num_sites, _SUBSET, seed)))


def global_lengthscale(data: Replicates, kernel: str, seed: int) -> Tensor:
    """Of a constant-noise fit, in the user's units."""
    model = HomGP(_global_subset(data, seed), kernel=kernel)
    training.fit(model, 50)
    return model.hyperparameters["lengthscale"]


def noise_shape(data: Replicates, kernel: str, seed: int, lengthscale: Tensor) -> list[Tensor]:
    """The fields of a `NoiseShape`, from a heteroskedastic fit."""
    subset = _global_subset(data, seed)
    model = HetGP(subset, kernel=kernel).start_from(lengthscale=lengthscale)
    training.fit(model, 50)
    noise = model.likelihood.noise_covar._frozen()
    assert isinstance(noise, NoiseField)
    values, field = model.hyperparameters, noise.log_noise
    inverse_root = field.inverse_root()
    weights = inverse_root @ (
        (field.targets - model.likelihood.noise_covar.level.item()) @ inverse_root
    )
    level = (
        field.targets - field.noise * weights
    ).mean() - model.likelihood.noise_covar.level.item()
    return [values["noise_lengthscale"], subset.sites, values["noise_outputscale"] * weights, level]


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
        means = run_chunk(trial, (engine.inputs[rows], np.tile(centre, (len(rows), 1)))).moments[
            :, 0
        ]
        errors.append(np.mean((means - engine.sites.means[rows]) ** 2))
    errors[0] *= 0.8  # a small gain on so few sites is chance
    return stretch - math.log(_SHRINKAGES[np.argmin(np.nan_to_num(errors, nan=np.inf))])
