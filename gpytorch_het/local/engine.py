"""All that a worker needs to make local predictions, in NumPy arrays."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.types import Array
from gpytorch_het.local.likelihood import Neighbourhoods
from gpytorch_het.local.selection import Sites, select
from gpytorch_het.runtime.parallel import on_all_cores
from gpytorch_het.runtime.resources import one_blas_pool

# Entries of the arrays that are worked on at once; about what the processor's cache holds.
_BATCH_ENTRIES = 400_000
_THREAD_POINTS = 32
# With less noise than this, rounding would choose the design.
_LEAST_DESIGN_NUGGET = 1e-6
# The noise shape comes from a subset, and is believed up to this log factor either way.
_WIDEST_SHAPE = 5.0


class NoiseShape(NamedTuple):
    """The log noise of a global fit: a weighted sum of correlations, less its average ``level``."""

    lengthscale: Array
    knots: Array
    weights: Array
    level: Array


class Local(NamedTuple):
    """The results at B test points."""

    rows: NDArray[np.intp]
    parameters: Array
    moments: Array
    """Mean, latent variance, noise and degrees of freedom, ``(B, 4)``."""


@dataclass(frozen=True)
class Engine:
    """Sites in the user's units, standardised outputs, and the settings of the local fits.

    ``centre`` holds the starting parameters of `Neighbourhoods`, and ``free`` marks those to fit.
    """

    inputs: Array
    sites: Sites
    lengthscale: Array
    tree: KDTree
    family: Family
    method: str
    size: int
    start: int
    candidates: int
    known_mean: bool
    centre: Array
    free: NDArray[np.bool_]
    noise_shape: NoiseShape | None
    skipped: int = 0
    """Nearest sites to leave out; 1 predicts a site from the others."""

    def log_shape(self, X: Array) -> Array:
        """``(B, m, d)`` to ``(B, m)``."""
        if self.noise_shape is None:
            return np.zeros(X.shape[:-1])
        lengthscale, knots, weights, level = self.noise_shape
        scale = self.family.rate / lengthscale
        right = np.ascontiguousarray((knots * scale).T)
        logs = np.stack([correlation((x * scale).T, right, self.family) @ weights for x in X])
        return (logs - level).clip(-_WIDEST_SHAPE, _WIDEST_SHAPE)

    def _offsets(self, X: Array, rows: NDArray[np.intp]) -> Array:
        offsets = (self.inputs[rows] - X[:, None]) * (self.family.rate / self.lengthscale)
        return np.ascontiguousarray(offsets.transpose(2, 0, 1))

    def _sites(self, rows: NDArray[np.intp]) -> Sites:
        return Sites(*(part[rows] for part in self.sites))

    def nearest(self, X: Array, count: int) -> NDArray[np.intp]:
        found = self.tree.query((X - self.inputs[0]) / self.lengthscale, k=count + self.skipped)[1]
        if found.max() >= len(self.inputs):
            raise ValueError("X is so far from the data that distances overflow. Check its units.")
        return found.reshape(len(X), -1)[:, self.skipped :]

    def _design(self, X: Array, parameters: Array, level: Array) -> NDArray[np.intp]:
        if self.method == "nn":
            return self.nearest(X, self.size)
        rows = self.nearest(X, self.candidates)
        offsets = self._offsets(X, rows) * np.exp(-parameters[:, :-1].T)[..., None]
        sites = self._sites(rows)
        if not self.known_mean:
            sites = Sites(sites.means - sites.means[:, : self.start].mean(1)[:, None], *sites[1:])
        nugget = np.maximum(np.exp(parameters[:, -1] + level), _LEAST_DESIGN_NUGGET)
        chosen = select(offsets, sites, nugget, self.family, self.method, self.size, self.start)
        return np.take_along_axis(rows, chosen, axis=1)

    def neighbourhoods(self, X: Array, rows: NDArray[np.intp]) -> Neighbourhoods:
        shape = np.exp(self.log_shape(self.inputs[rows]))
        return Neighbourhoods(
            self._offsets(X, rows), self._sites(rows), shape, self.family, self.known_mean
        )

    def _fit(self, local: Neighbourhoods, start: Array) -> Array:
        return local.fit(start, self.centre, self.free)[0] if self.free.any() else start

    def _batch(self, X: Array, parameters: Array) -> Local:
        level = self.log_shape(X[:, None])[:, 0]
        count = math.ceil(len(X) / max(1, _BATCH_ENTRIES // (self.size * self.candidates)))
        parts = zip(*(np.array_split(each, count) for each in (X, parameters, level)), strict=True)
        rows = np.concatenate([self._design(*part) for part in parts])
        local = self.neighbourhoods(X, rows)
        parameters = self._fit(local, parameters)
        moments = local.predict(parameters, np.zeros_like(local.offsets[..., :1]))[..., 0].T
        moments[:, 2] *= np.exp(level)
        return Local(rows, parameters, moments)

    def _whole(self, X: Array) -> Local:
        """Every design is all the sites, so one fit serves all points."""
        rows, origin = np.arange(len(self.inputs))[None], self.inputs[:1]
        local = self.neighbourhoods(origin, rows)
        parameters = self._fit(local, self.centre[None])
        at = ((X - origin) * (self.family.rate / self.lengthscale)).T[:, None]
        moments = local.predict(parameters, at)[:, 0].T
        moments[:, 2] *= np.exp(self.log_shape(X[:, None])[:, 0])
        return Local(rows.repeat(len(X), axis=0), parameters.repeat(len(X), axis=0), moments)

    def run_chunk(self, chunk: tuple[Array, Array]) -> Local:
        """One stage at test points ``(B, d)``, from the given parameters ``(B, p)``."""
        X, parameters = chunk
        with one_blas_pool():
            if self.size >= len(self.inputs):
                return self._whole(X)
            count = math.ceil(len(X) / max(1, _BATCH_ENTRIES // (4 * self.size**2)))
            batches = zip(np.array_split(X, count), np.array_split(parameters, count), strict=True)
            results = [self._batch(*batch) for batch in batches]
        return Local(*(np.concatenate(parts) for parts in zip(*results, strict=True)))

    def run_here(self, chunk: tuple[Array, Array]) -> Local:
        """`run_chunk` on all cores."""
        count = 1 if self.size >= len(self.inputs) else math.ceil(len(chunk[0]) / _THREAD_POINTS)
        parts = list(zip(*(np.array_split(each, count) for each in chunk), strict=True))
        results = on_all_cores(Engine.run_chunk, self, parts)
        return Local(*(np.concatenate(parts) for parts in zip(*results, strict=True)))
