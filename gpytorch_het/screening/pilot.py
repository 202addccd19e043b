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
from gpytorch_het.fitting.starts import distinct_optima
from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.gram import Factor, Gram
from gpytorch_het.linalg.types import Array, Index

# The hyperparameters are fitted to at most this many sites.
_MAX_FITTED_SITES = 100
_MAX_ITERATIONS = 30
# Sites are predicted in independent blocks of at most this many.
_MAX_BLOCK_SITES = 256
# A site with no runs gets this multiple of the outputscale as its noise, and so has no weight.
_EMPTY_SITE_NOISE = 1e12
_INVERSE_GOLDEN_RATIO = 0.6180339887498949


def thin_evenly(data: Replicates, max_sites: int) -> Replicates:
    """Return at most ``max_sites`` sites of ``data``, in their order.

    A golden-ratio sequence spreads them evenly, but in step with no grid.
    """
    sequence = np.arange(data.num_sites) * _INVERSE_GOLDEN_RATIO % 1
    return data.select(torch.from_numpy(np.sort(np.argsort(sequence)[:max_sites])))


@dataclass(frozen=True)
class Pilot:
    """A GP with constant noise, fitted roughly to a subset of the sites.

    Attributes:
        values: The raw hyperparameters in the data's units: the mean, and the logs of the others.
        log_posterior: Their log posterior density, with no prior on the noise.
        family: The kernel family.
    """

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
        """Return a pilot GP fitted to ``data``, which is on the CPU.

        ``tolerance`` is the optimiser's. With ``noise_free`` the noise is fixed at its floor.
        """
        data = thin_evenly(data, _MAX_FITTED_SITES)
        min_log_noise = math.log(MEAN_NOISE_FLOOR * data.moments[1])
        # Ties count as one run here, so that they do not pull the noise to zero.
        data = replace(data, counts=data.counts.where(~has_zero_variance(data), 1))

        problem = Problem.of(data, kernel=kernel)
        log_noise = min_log_noise if noise_free else math.log(_initial_noise(data))
        start = problem.start | {"noise": np.array([log_noise])}
        problem = replace(
            problem,
            priors=[prior for prior in problem.priors if prior.name != "noise"],
            fixed=frozenset({"noise"}) if noise_free else frozenset(),
        )
        fit = distinct_optima(problem, start, _MAX_ITERATIONS, tolerance)[0]
        values = fit.values | {"noise": fit.values["noise"].clip(min=min_log_noise)}
        return cls(values, fit.objective, problem.family)

    @property
    def noise(self) -> float:
        """The noise variance of one run."""
        return math.exp(self.values["noise"][0])

    def scale_inputs(self, sites: Array) -> Array:
        """Return ``sites``, ``(n, d)``, relative to the first and in units of the lengthscales."""
        return (sites - sites[0]) * (self.family.rate * np.exp(-self.values["lengthscale"]))

    def leave_one_out(self, sites: Array, means: Array, counts: Array) -> tuple[Array, Array]:
        """Return the latent mean and variance at each site given the others, each ``(n,)``.

        ``means`` and ``counts`` summarise the runs at each site. A count may be zero.
        """
        points = self.scale_inputs(sites)
        outputscale = math.exp(self.values["outputscale"][0])
        noise = np.where(
            counts > 0, self.noise / np.maximum(counts, 1), _EMPTY_SITE_NOISE * outputscale
        )
        noise = noise.clip(min=MEAN_NOISE_FLOOR * outputscale)
        centered = np.where(counts > 0, means - self.values["mean"], 0.0)

        mean = np.empty(len(sites))
        variance = np.empty(len(sites))
        for block in _spatial_blocks(points, np.arange(len(sites))):
            gram = Gram(np.ascontiguousarray(points[block].T), outputscale, self.family)
            inverse = Factor(gram.upper.copy(), noise[block]).invert()
            precision = inverse.diagonal()
            weights = inverse @ centered[block]
            mean[block] = centered[block] - weights / precision
            variance[block] = 1 / precision - noise[block]
            # The huge noise of an empty site swamps that subtraction, so predict it directly.
            empty = np.flatnonzero(counts[block] == 0)
            cross = gram.upper[empty] + gram.upper[:, empty].T
            variance[block[empty]] = outputscale - ((cross @ inverse) * cross).sum(axis=1)
        return self.values["mean"] + mean, variance.clip(min=0)


def _initial_noise(data: Replicates) -> float:
    """Return the median sample variance or, with no replicates, 5% of the outputs' variance."""
    is_replicated = data.counts > 1
    if is_replicated.any():
        return data.variances[is_replicated].median().item()
    return 0.05 * data.moments[1]


def _spatial_blocks(points: Array, rows: Index) -> Iterator[Index]:
    """Yield ``rows`` in blocks of nearby points, by halving them along their widest column."""
    if len(rows) <= _MAX_BLOCK_SITES:
        yield rows
        return
    widest = points[rows].std(axis=0).argmax()
    order = points[rows, widest].argsort(kind="stable")
    for half in np.array_split(rows[order], 2):
        yield from _spatial_blocks(points, half)
