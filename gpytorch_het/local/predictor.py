"""Local predictions in NumPy: choose each test point's design, fit its GP and predict.

``parameters`` are log lengthscale factors and a log nugget, as `local.likelihood` describes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.local.likelihood import LocalGPBatch, rescale
from gpytorch_het.local.selection import select
from gpytorch_het.local.sites import SiteOutputs
from gpytorch_het.runtime.parallel import on_all_cores
from gpytorch_het.runtime.threads import limit_blas_threads

# Entries of the arrays that are worked on at once; about what the processor's cache holds.
_BATCH_ENTRIES = 400_000
_POINTS_PER_THREAD_TASK = 32
# With less noise than this, rounding would choose the design.
_MIN_DESIGN_NUGGET = 1e-6
# The relative noise is fitted to a subset only, so its logarithm is clipped at plus or minus this.
_MAX_LOG_RELATIVE_NOISE = 5.0


class RelativeNoise(NamedTuple):
    """The noise GP of a global fit, which says how the noise varies from one input to another.

    The log relative noise is a weighted sum of the correlations with the knots, less ``average``.

    Attributes:
        lengthscale: The lengthscales of the noise GP in the user's units, ``(d,)``.
        knots: The sites of the global fit in the user's units, ``(k, d)``.
        weights: The weight of each knot, ``(k,)``.
        average: The mean of the weighted sum over the knots, ``()``.
    """

    lengthscale: Array
    knots: Array
    weights: Array
    average: Array


class Chunk(NamedTuple):
    """A set of test points that are worked on together.

    Attributes:
        X: The test points in the user's units, ``(B, d)``.
        parameters: The parameters that choose each design and start its fit, ``(B, p)``.
    """

    X: Array
    parameters: Array

    def split(self, max_points: int) -> list[Chunk]:
        """Return nearly equal parts of at most ``max_points`` points, and at least one point."""
        count = math.ceil(len(self.X) / max(1, max_points))
        points = np.array_split(self.X, count)
        parameters = np.array_split(self.parameters, count)
        return [Chunk(*part) for part in zip(points, parameters, strict=True)]


class LocalResults(NamedTuple):
    """The local GPs at B test points, and their predictions in standardised units.

    Attributes:
        rows: The sites of each design, as rows of `LocalPredictor.inputs`, ``(B, size)``.
        parameters: The fitted parameters, ``(B, p)``.
        mean: The predictive mean, ``(B,)``.
        variance: The variance of the latent function, ``(B,)``.
        noise: The variance of one run, ``(B,)``.
        df: The degrees of freedom of the Student-t prediction, ``(B,)``.
    """

    rows: Index
    parameters: Array
    mean: Array
    variance: Array
    noise: Array
    df: Array

    @classmethod
    def concatenate(cls, parts: Iterable[LocalResults]) -> LocalResults:
        """Return the results of consecutive sets of test points as one."""
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    @classmethod
    def allocate(cls, parameters: Array, rows_to_keep: int) -> LocalResults:
        """Return results that hold ``parameters``, and room for `store` to fill in the rest."""
        count = len(parameters)
        return cls(
            rows=np.empty((count, rows_to_keep), dtype=np.intp),
            parameters=parameters,
            mean=np.empty(count),
            variance=np.empty(count),
            noise=np.empty(count),
            df=np.empty(count),
        )

    def store(self, where: slice, part: LocalResults) -> None:
        """Copy ``part`` to the test points ``where``, dropping design rows that are not kept."""
        self.rows[where] = part.rows[:, : self.rows.shape[1]]
        self.parameters[where] = part.parameters
        self.mean[where] = part.mean
        self.variance[where] = part.variance
        self.noise[where] = part.noise
        self.df[where] = part.df

    def is_finite(self) -> bool:
        """Return whether every prediction is finite."""
        moments = (self.mean, self.variance, self.noise, self.df)
        return all(np.isfinite(moment).all() for moment in moments)


@dataclass(frozen=True)
class LocalPredictor:
    """The data and settings that local predictions need. Each worker is sent one copy.

    Attributes:
        inputs: The training sites in the user's units, ``(n, d)``.
        outputs: The standardised outputs at those sites, ``(n,)``.
        lengthscale: The global lengthscales in the user's units, ``(d,)``.
        tree: A k-d tree of ``(inputs - inputs[0]) / lengthscale``.
        family: The correlation function.
        method: How designs are chosen: ``"nn"``, ``"alc"`` or ``"mspe"``.
        size: The number of sites in a design.
        start: The number of nearest sites that a greedy design begins with.
        num_candidates: The number of nearest sites that a greedy design chooses among.
        known_mean: Whether the mean of the standardised outputs is known to be zero.
        initial_parameters: The parameters that the first stage starts from, ``(p,)``. They are
            also the mean of the priors in every stage.
        free: Whether each parameter is fitted locally, ``(p,)``.
        relative_noise: How the noise varies within a design, or None if it is constant there.
        skip_nearest: The number of nearest sites to leave out; 1 predicts a site from the others.
    """

    inputs: Array
    outputs: SiteOutputs
    lengthscale: Array
    tree: KDTree
    family: Family
    method: str
    size: int
    start: int
    num_candidates: int
    known_mean: bool
    initial_parameters: Array
    free: Mask
    relative_noise: RelativeNoise | None
    skip_nearest: int = 0

    @property
    def uses_all_sites(self) -> bool:
        """Whether every design is the whole training set, so that one fit serves all points."""
        return self.size >= len(self.inputs)

    def log_relative_noise(self, X: Array) -> Array:
        """Return the log of the factor on the nugget at each point: ``(B, d)`` to ``(B,)``."""
        return self._batched_log_relative_noise(X[:, None])[:, 0]

    def _batched_log_relative_noise(self, X: Array) -> Array:
        """Return the log of the factor on the nugget at each point: ``(B, m, d)`` to ``(B, m)``."""
        gp = self.relative_noise
        if gp is None:
            return np.zeros(X.shape[:-1])
        scale = self.family.rate / gp.lengthscale
        knots = np.ascontiguousarray((gp.knots * scale).T)
        sums = np.stack([correlation((x * scale).T, knots, self.family) @ gp.weights for x in X])
        return (sums - gp.average).clip(-_MAX_LOG_RELATIVE_NOISE, _MAX_LOG_RELATIVE_NOISE)

    def _offsets(self, X: Array, rows: Index) -> Array:
        """Return the scaled offsets of the sites ``rows``, ``(B, m)``, from X, ``(d, B, m)``."""
        offsets = (self.inputs[rows] - X[:, None]) * (self.family.rate / self.lengthscale)
        return np.ascontiguousarray(offsets.transpose(2, 0, 1))

    def nearest(self, X: Array, count: int) -> Index:
        """Return the rows of the sites nearest to each point, nearest first, ``(B, count)``."""
        scaled = (X - self.inputs[0]) / self.lengthscale
        _, rows = self.tree.query(scaled, k=count + self.skip_nearest)
        if rows.max() >= len(self.inputs):
            raise ValueError("X is so far from the data that distances overflow. Check its units.")
        return rows.reshape(len(X), -1)[:, self.skip_nearest :]

    def _choose_designs(self, chunk: Chunk, log_relative_noise: Array) -> Index:
        """Return the rows of the sites in each test point's design, ``(B, size)``."""
        if self.method == "nn":
            return self.nearest(chunk.X, self.size)
        candidates = self.nearest(chunk.X, self.num_candidates)
        offsets = rescale(self._offsets(chunk.X, candidates), chunk.parameters)
        outputs = self.outputs.take(candidates)
        if not self.known_mean:
            local_mean = outputs.means[:, : self.start].mean(axis=1)
            centered = outputs.means - local_mean[:, None]
            outputs = SiteOutputs(centered, outputs.counts, outputs.sum_squares)
        nugget = np.exp(chunk.parameters[:, -1] + log_relative_noise)
        nugget = np.maximum(nugget, _MIN_DESIGN_NUGGET)
        chosen = select(offsets, outputs, nugget, self.family, self.method, self.size, self.start)
        return np.take_along_axis(candidates, chosen, axis=1)

    def local_gps(self, X: Array, rows: Index) -> LocalGPBatch:
        """Return the GPs of the test points X, ``(B, d)``, on the sites ``rows``, ``(B, j)``."""
        return LocalGPBatch(
            offsets=self._offsets(X, rows),
            outputs=self.outputs.take(rows),
            relative_noise=np.exp(self._batched_log_relative_noise(self.inputs[rows])),
            family=self.family,
            known_mean=self.known_mean,
        )

    def _fit(self, gps: LocalGPBatch, start: Array) -> Array:
        """Return the fitted parameters of the GPs, ``(B, p)``, or ``start`` if all are fixed."""
        if not self.free.any():
            return start
        parameters, _ = gps.fit(start, self.initial_parameters, self.free)
        return parameters

    def _predict_batch(self, batch: Chunk) -> LocalResults:
        """Return the results at test points that are few enough to be fitted together."""
        log_relative_noise = self.log_relative_noise(batch.X)
        # Choosing designs takes more memory than fitting them, so it is done in smaller parts.
        parts = batch.split(_BATCH_ENTRIES // (self.size * self.num_candidates))
        noise_parts = np.array_split(log_relative_noise, len(parts))
        designs = [
            self._choose_designs(part, noise)
            for part, noise in zip(parts, noise_parts, strict=True)
        ]
        rows = np.concatenate(designs)
        gps = self.local_gps(batch.X, rows)
        parameters = self._fit(gps, batch.parameters)
        # Each test point is the origin of its own GP's coordinates.
        moments = gps.predict(parameters, np.zeros_like(gps.offsets[..., :1]))
        return LocalResults(
            rows=rows,
            parameters=parameters,
            mean=moments.mean[:, 0],
            variance=moments.variance[:, 0],
            noise=moments.noise[:, 0] * np.exp(log_relative_noise),
            df=moments.df[:, 0],
        )

    def _predict_from_all_sites(self, X: Array) -> LocalResults:
        """Return the results at X, ``(B, d)``, of one GP that is fitted to all the sites."""
        rows = np.arange(len(self.inputs))[None]
        origin = self.inputs[:1]
        gp = self.local_gps(origin, rows)
        parameters = self._fit(gp, self.initial_parameters[None])
        offsets = ((X - origin) * (self.family.rate / self.lengthscale)).T[:, None]
        moments = gp.predict(parameters, offsets)
        return LocalResults(
            rows=rows.repeat(len(X), axis=0),
            parameters=parameters.repeat(len(X), axis=0),
            mean=moments.mean[0],
            variance=moments.variance[0],
            noise=moments.noise[0] * np.exp(self.log_relative_noise(X)),
            df=moments.df[0],
        )

    def predict(self, chunk: Chunk) -> LocalResults:
        """Return the results of one stage of design, fit and prediction, using one thread."""
        with limit_blas_threads():
            if self.uses_all_sites:
                return self._predict_from_all_sites(chunk.X)
            batches = chunk.split(_BATCH_ENTRIES // (4 * self.size**2))
            return LocalResults.concatenate([self._predict_batch(batch) for batch in batches])

    def predict_in_threads(self, chunk: Chunk) -> LocalResults:
        """Return the results of one stage of design, fit and prediction, using every core."""
        tasks = [chunk] if self.uses_all_sites else chunk.split(_POINTS_PER_THREAD_TASK)
        return LocalResults.concatenate(on_all_cores(LocalPredictor.predict, self, tasks))
