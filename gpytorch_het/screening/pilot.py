"""A quick GP with constant noise, which says what the rest of the data expect at each site."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import MEAN_NOISE_FLOOR, has_zero_variance
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.gram import Factor, Gram
from gpytorch_het.linalg.types import Array, Index

# The sites that the hyperparameters are fitted to, and the most that are predicted together.
_FITTED_SITES, _BLOCK_SITES = 100, 256


def evenly(count: int, most: int) -> Index:
    """At most ``most`` of ``count`` rows, spread evenly but in step with no grid."""
    return np.sort(np.argsort(np.arange(count) * 0.6180339887498949 % 1)[:most])


@dataclass(frozen=True)
class Pilot:
    """Raw hyperparameters in the data's units, and their log posterior but for the noise prior."""

    values: Values
    log_posterior: float
    family: Family

    @classmethod
    def fit(
        cls,
        data: Replicates,
        tolerance: float = 0.5,
        noise_free: bool = False,
        kernel: str = "matern52",
    ) -> Pilot:
        data = data.select(torch.from_numpy(evenly(data.num_sites, _FITTED_SITES)))
        least = math.log(MEAN_NOISE_FLOOR * data.moments[1])
        # Ties have been dealt with, or are about to be: they must not pull the noise to zero.
        zero_variance = has_zero_variance(data)
        spread = (data.counts > 1) & ~zero_variance
        data = replace(data, counts=data.counts.where(~zero_variance, 1))
        problem = Problem.of(data, kernel=kernel)
        noise = data.variances[spread].median().item() if spread.any() else 0.05 * data.moments[1]
        start = problem.start | {"noise": np.array([least if noise_free else math.log(noise)])}
        priors = [term for term in problem.priors if term.name != "noise"]
        problem = replace(problem, priors=priors, fixed=frozenset(["noise"] * noise_free))
        fit = problem.optimize_signal(start, frozenset(), 30, tolerance)
        values = fit.values | {"noise": fit.values["noise"].clip(min=least)}
        return cls(values, fit.objective, problem.family)

    @property
    def noise(self) -> float:
        return math.exp(self.values["noise"][0])

    def scaled(self, sites: Array) -> Array:
        """``(n, d)``, in the units of the lengthscales."""
        return (sites - sites[0]) * (self.family.rate * np.exp(-self.values["lengthscale"]))

    def leave_one_out(self, sites: Array, means: Array, counts: Array) -> tuple[Array, Array]:
        """The latent mean and variance at each site from the others. A count may be zero."""
        z, outputscale = self.scaled(sites), math.exp(self.values["outputscale"][0])
        noise = np.where(counts > 0, self.noise / np.maximum(counts, 1), 1e12 * outputscale)
        noise = noise.clip(min=MEAN_NOISE_FLOOR * outputscale)
        residual = np.where(counts > 0, means - self.values["mean"], 0.0)
        mean, variance = np.empty((2, len(z)))
        for rows in _blocks(z, np.arange(len(z))):
            gram = Gram(np.ascontiguousarray(z[rows].T), outputscale, self.family)
            inverse = Factor(gram, noise[rows]).invert()
            precision, weights = inverse.diagonal(), inverse @ residual[rows]
            mean[rows], variance[rows] = (
                residual[rows] - weights / precision,
                1 / precision - noise[rows],
            )
            absent = np.flatnonzero(counts[rows] == 0)  # their huge noise swamps the subtraction
            cross = gram.upper[absent] + gram.upper[:, absent].T
            variance[rows[absent]] = outputscale - ((cross @ inverse) * cross).sum(axis=1)
        return self.values["mean"] + mean, variance.clip(min=0)


def _blocks(z: Array, rows: Index) -> Iterator[Index]:
    if len(rows) <= _BLOCK_SITES:
        yield rows
        return
    order = z[rows, z[rows].std(axis=0).argmax()].argsort(kind="stable")
    for half in np.array_split(rows[order], 2):
        yield from _blocks(z, half)
