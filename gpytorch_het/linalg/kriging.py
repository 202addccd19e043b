"""A GP conditioned on noisy values, at fixed hyperparameters. Instances never change.

L is the lower Cholesky factor of the covariance of the n values.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.correlation import compiled_for
from gpytorch_het.linalg.families import JITTER
from gpytorch_het.linalg.parallel_predict import BulkPredictor
from gpytorch_het.linalg.woodbury import add_diagonal, cholesky, log_det

# Rounding leaves about this share of the prior variance in a posterior variance.
MIN_VARIANCE = 1e-16
# Predictions are made for this many pairs of points and sites at a time, or this many points.
CHUNK_ENTRIES = 2**18
_MIN_CHUNK_POINTS = 128
# From this many pairs on, predictions with no gradient are made by a `BulkPredictor`.
_BULK_ENTRIES = 2**23


class FrozenKernel(Protocol):
    """A covariance function whose hyperparameters do not change."""

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return the covariances, ``(..., m, n)``, of points ``(..., m, d)``, ``(..., n, d)``."""

    def diagonal(self, x: Tensor) -> Tensor:
        """Return the variances, ``(..., m)``, at points ``(..., m, d)``."""


def join_rows(*vectors: Tensor) -> Tensor:
    """Return the tensors joined along their last dimension, with the others broadcast."""
    batch = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    return torch.cat([vector.expand(*batch, vector.shape[-1]) for vector in vectors], dim=-1)


def whiten(root: Tensor, rows: Tensor) -> Tensor:
    """Return ``root⁻¹`` times each row of ``rows``, ``(..., m, n)``, for a lower triangle."""
    if root.ndim > 2:  # on two threads, solving from the right is five times as slow
        return torch.linalg.solve_triangular(root, rows.mT, upper=False).mT
    # One large solve: broadcasting would copy the factor for every member of the batch.
    flat = rows.reshape(rows.shape[:-1].numel(), rows.shape[-1])
    return torch.linalg.solve_triangular(root, flat.T, upper=False).T.reshape(rows.shape)


def in_chunks(
    function: Callable[[Tensor], Sequence[Tensor]], X: Tensor, num_sites: int
) -> list[Tensor]:
    """Return the tensors ``function(X)``, computed for a few rows of ``X`` at a time.

    That keeps the function's matrices small, if they have ``num_sites`` entries for each row.
    """
    size = max(_MIN_CHUNK_POINTS, CHUNK_ENTRIES // num_sites)
    if len(X) <= size:
        return list(function(X))
    # Results go straight into place: small survivors between large temporaries fragment the heap.
    results: list[Tensor] = []
    for start in range(0, len(X), size):
        parts = function(X[start : start + size])
        if not results:
            results = [part.new_empty(len(X), *part.shape[1:]) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[start : start + size] = part
    return results


class Projection(NamedTuple):
    """The posterior of the latent function at m points, and what their covariances need.

    The last two fields are described here for `Kriging`. `Vecchia.project` has its own.

    Attributes:
        x: The points, ``(..., m, d)``.
        mean: The posterior mean, ``(..., m)``.
        variance: The posterior variance, ``(..., m)``.
        explained: The rows L⁻¹k(x), ``(..., m, n)``. Their inner products are subtracted from the
            prior covariance.
        added: Rows whose inner products are added to the covariance: ``(..., m, 1)`` if the prior
            mean is estimated, and otherwise ``(..., m, 0)``.
    """

    x: Tensor
    mean: Tensor
    variance: Tensor
    explained: Tensor
    added: Tensor

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""
        return self.mean, self.variance


class _CenteredTargets(NamedTuple):
    """The targets of a `Kriging`, about their mean.

    Attributes:
        white: L⁻¹ times the targets minus the prior mean and ``offset``, ``(n,)``.
        offset: The constant that ordinary kriging estimates, and otherwise zero.
    """

    white: Tensor
    offset: Tensor | float


@dataclass(frozen=True, eq=False)
class Kriging:
    """The exact posterior of a GP, given noisy values at n points.

    Attributes:
        kernel: The prior covariance function.
        prior_mean: The prior mean, as a constant or a function.
        points: The inputs, ``(n, d)``.
        targets: The values there, ``(n,)``.
        noise: Their noise variances, ``(n,)``.
        root: The factor L, ``(n, n)``.
        ordinary: Whether a constant offset with a flat prior is integrated out.
    """

    kernel: FrozenKernel
    prior_mean: float | Callable[[Tensor], Tensor]
    points: Tensor
    targets: Tensor
    noise: Tensor
    root: Tensor
    ordinary: bool = False

    @classmethod
    def build(
        cls,
        kernel: FrozenKernel,
        prior_mean: float | Callable[[Tensor], Tensor],
        points: Tensor,
        targets: Tensor,
        noise: Tensor,
        ordinary: bool = False,
    ) -> Kriging:
        """Return the posterior given ``targets`` at ``points``, in O(n³)."""
        (matrix,) = in_chunks(lambda chunk: [kernel(chunk, points)], points, len(points))
        matrix.diagonal().mul_(1 + JITTER).add_(noise)
        return cls(kernel, prior_mean, points, targets, noise, cholesky(matrix), ordinary)

    def __deepcopy__(self, memo: object) -> Kriging:
        return self

    def _prior_mean_at(self, x: Tensor) -> Tensor | float:
        """Return the prior mean at the points ``x``, as one number if it is constant."""
        return self.prior_mean(x) if callable(self.prior_mean) else self.prior_mean

    @functools.cached_property
    @torch.inference_mode(False)
    def white_ones(self) -> Tensor:
        """The whitened vector of ones, L⁻¹1, ``(n,)``."""
        return whiten(self.root, torch.ones_like(self.targets)[None])[0]

    @functools.cached_property
    @torch.inference_mode(False)
    def _centered(self) -> _CenteredTargets:
        """The whitened targets about their mean, and the estimated part of that mean."""
        white = whiten(self.root, (self.targets - self._prior_mean_at(self.points))[None])[0]
        if not self.ordinary:
            return _CenteredTargets(white, 0.0)
        offset = self.white_ones @ white / self.white_ones.square().sum()
        return _CenteredTargets(white - offset * self.white_ones, offset)

    @functools.cached_property
    @torch.inference_mode(False)
    def _weights(self) -> Tensor:
        """The inverse covariance times the centred targets, ``(n,)``."""
        white = self._centered.white.unsqueeze(-1)
        return torch.linalg.solve_triangular(self.root.T, white, upper=True)[:, 0]

    @property
    def quadratic(self) -> Tensor:
        """The squared Mahalanobis length of the centred targets."""
        return self._centered.white.square().sum()

    @property
    def log_det(self) -> Tensor:
        """The log determinant of the targets' covariance."""
        return log_det(self.root)

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, targets and noise variances of all that is conditioned on."""
        return self.points, self.targets, self.noise

    def inverse_root(self) -> Tensor:
        """Return L⁻ᵀ, ``(n, n)``, in O(n³)."""
        return whiten(self.root, torch.diag(torch.ones_like(self.noise)))

    def project(self, x: Tensor) -> Projection:
        """Return the posterior at ``x``, ``(..., m, d)``. It is differentiable in ``x``."""
        white, offset = self._centered
        explained = whiten(self.root, self.kernel(x, self.points))
        prior = self.kernel.diagonal(x)
        variance = (1 + JITTER) * prior - torch.linalg.vecdot(explained, explained)
        added = x.new_empty(*x.shape[:-1], 0)
        if self.ordinary:
            added = ((1 - explained @ self.white_ones) / self.white_ones.norm()).unsqueeze(-1)
            variance = variance + added[..., 0].square()
        mean = explained @ white + (self._prior_mean_at(x) + offset)
        return Projection(x, mean, variance.maximum(MIN_VARIANCE * prior), explained, added)

    def marginals(self, x: Tensor) -> list[Tensor]:
        """Return the latent mean and variance, each ``(m,)``, at any number of points."""
        if self._suits_bulk(x):
            return self._bulk_marginals(x, with_variance=True)
        return in_chunks(lambda chunk: self.project(chunk).moments, x, len(self.points))

    def marginals_at_sites(self, x: Tensor) -> list[Tensor]:
        """Return `marginals` at ``x``. Only `Vecchia` gains if ``x`` begins with ``points``."""
        return self.marginals(x)

    def mean(self, x: Tensor) -> Tensor:
        """Return the latent mean, ``(m,)``, in O(n) for each of the points ``(m, d)``."""
        if self._suits_bulk(x):
            mean, _ = self._bulk_marginals(x, with_variance=False)
            return mean

        def chunk_mean(chunk: Tensor) -> list[Tensor]:
            return [self.kernel(chunk, self.points) @ self._weights + self._prior_mean_at(chunk)]

        (mean,) = in_chunks(chunk_mean, x, len(self.points))
        return mean + self._centered.offset

    def _suits_bulk(self, x: Tensor) -> bool:
        """Return whether a `BulkPredictor` can predict at ``x``, and would repay its start."""
        pairs = len(x) * len(self.points)
        if pairs < _BULK_ENTRIES or x.requires_grad or not x.is_cpu:
            return False
        is_product_kernel = hasattr(self.kernel, "family")
        has_known_constant_mean = not (self.ordinary or callable(self.prior_mean))
        if not (is_product_kernel and has_known_constant_mean):
            return False
        return compiled_for(pairs, x.shape[-1]) is not None

    def _bulk_marginals(self, x: Tensor, with_variance: bool) -> list[Tensor]:
        """Return `marginals` from a `BulkPredictor`.

        The variance is the prior's unless ``with_variance`` is set.
        """
        kernel: Any = self.kernel
        (z,) = in_chunks(lambda chunk: [kernel.scaled(chunk)], x, x.shape[-1])
        predictor = BulkPredictor(
            loops=compiled_for(len(x) * len(self.points), x.shape[-1]),
            sites=kernel.scaled(self.points).T.contiguous().numpy(),
            order=kernel.family.order,
            outputscale=kernel.outputscale,
            weights=self._weights.numpy(),
            root=self.root.T.contiguous().numpy() if with_variance else None,
        )
        centered_mean, explained = torch.from_numpy(predictor.moments(z.numpy()))
        mean = self._prior_mean_at(x) + centered_mean
        variance = (1 + JITTER) * kernel.outputscale - explained
        return [mean, variance.clamp_min(MIN_VARIANCE * kernel.outputscale)]

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Return the posterior covariances between two sets of points, ``(..., m1, m2)``."""
        covariance = self.kernel(first.x, second.x) - first.explained @ second.explained.mT
        return covariance + first.added * second.added.mT if self.ordinary else covariance

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance at each of ``points`` given the others, ``(n,)``."""
        inverse_root = self.inverse_root()
        precision = inverse_root.square().sum(dim=-1)
        if self.ordinary:
            ones = self.white_ones / self.white_ones.norm()
            precision = precision - (inverse_root @ ones).square()
        mean = self.targets - inverse_root @ self._centered.white / precision
        min_variance = MIN_VARIANCE * self.kernel.diagonal(self.points)
        return mean, (1 / precision - self.noise).maximum(min_variance)

    def extended(self, x: Tensor, targets: Tensor, noise: Tensor) -> Kriging:
        """Return the posterior that is also given values at q more points ``x``, in O(n²q)."""
        cross = whiten(self.root, self.kernel(x, self.points))
        covariance = self.kernel(x, x) - cross @ cross.T
        corner = cholesky(add_diagonal(covariance, noise + JITTER * self.kernel.diagonal(x)))
        root = torch.block_diag(self.root, corner)
        root[len(self.points) :, : len(self.points)] = cross
        return dataclasses.replace(
            self,
            points=torch.cat([self.points, x]),
            targets=torch.cat([self.targets, targets]),
            noise=torch.cat([self.noise, noise]),
            root=root,
        )

    def replicated(self, targets: Tensor, noise: Tensor) -> Kriging:
        """Return the posterior given new ``targets`` at the same points, with no more ``noise``.

        It takes O(n²) for each point whose noise falls.
        """
        root = self.root
        for row in (noise < self.noise).nonzero()[:, 0].tolist():
            root = _downdate(root, row, self.noise[row] - noise[row])
        return dataclasses.replace(self, targets=targets, noise=noise, root=root)


def _downdate(root: Tensor, row: int, amount: Tensor) -> Tensor:
    """Return the Cholesky factor after ``amount`` is taken from the diagonal entry in ``row``.

    It is ``root`` times the factor of I − ppᵀ, whose structure turns the product into
    cumulative sums. Only the block from ``row`` on changes.
    """
    block = root[row:, row:]
    change = torch.zeros_like(block[:1])
    change[0, 0] = amount.sqrt()
    p = whiten(block, change)[0]
    # One minus the sum of p², up to each column with and without that column.
    after = 1 - p.square().cumsum(dim=0)
    before = torch.cat([after.new_ones(1), after[:-1]])
    # For each column, the sum of the later columns weighted by p.
    later = torch.zeros_like(block)
    later[:, :-1] = (block[:, 1:] * p[1:]).flip(-1).cumsum(dim=-1).flip(-1)
    updated = root.clone()
    updated[row:, row:] = block * (after / before).sqrt() - later * (p / (after * before).sqrt())
    return updated


class _ConditioningFactors(NamedTuple):
    """What a `Conditioned` computes once about its q further values.

    Attributes:
        projection: The base posterior at their points.
        root: The lower Cholesky factor of their covariance under it, ``(..., q, q)``.
        white: Their residuals about its mean, whitened by that factor, ``(..., 1, q)``.
    """

    projection: Projection
    root: Tensor
    white: Tensor


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A posterior that is also given batches of q further values.

    Attributes:
        base: The `Kriging` or `Vecchia` without them, whose factors all batches share.
        x: The further points, ``(..., q, d)``.
        targets: Their values, ``(..., q)``, perhaps with more batch dimensions.
        noise: Their noise variances, ``(..., q)``.
    """

    base: Any
    x: Tensor
    targets: Tensor
    noise: Tensor

    def __deepcopy__(self, memo: object) -> Conditioned:
        return self

    def __post_init__(self) -> None:
        # Eager, so that a first use under no_grad cannot cache factors without their graph.
        self._factors  # noqa: B018

    @functools.cached_property
    def _factors(self) -> _ConditioningFactors:
        """The factors of the further values under the base posterior."""
        projection = self.base.project(self.x)
        root = cholesky(add_diagonal(self.base.covariance(projection, projection), self.noise))
        white = whiten(root, (self.targets - projection.mean).unsqueeze(-2))
        return _ConditioningFactors(projection, root, white)

    @property
    def quadratic(self) -> Tensor:
        """The squared Mahalanobis length of all centred targets, for each batch."""
        return self.base.quadratic + self._factors.white.square().sum(dim=(-2, -1))

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, targets and noise variances of the base's values, then the further ones."""
        x = join_rows(self.base.points.mT, self.x.mT).mT
        targets = join_rows(self.base.targets, self.targets)
        noise = join_rows(self.base.noise, self.noise)
        batch = np.broadcast_shapes(x.shape[:-2], targets.shape[:-1])
        return x.expand(*batch, -1, -1), targets.expand(*batch, -1), noise

    def _white_covariance(self, at: Projection) -> Tensor:
        """Return the whitened covariances of m points with the further values, ``(..., m, q)``."""
        return whiten(self._factors.root, self.base.covariance(at, self._factors.projection))

    def project(self, x: Tensor) -> Projection:
        """Return the posterior at ``x``, ``(..., m, d)``, with the base's last two fields."""
        prior = self.base.project(x)
        cross = self._white_covariance(prior)
        mean = prior.mean + (cross * self._factors.white).sum(dim=-1)
        variance = prior.variance - cross.square().sum(dim=-1)
        variance = variance.maximum(MIN_VARIANCE * prior.variance)
        return Projection(x, mean, variance, prior.explained, prior.added)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Return the posterior covariances between two sets of points, ``(..., m1, m2)``."""
        first_cross = self._white_covariance(first)
        second_cross = first_cross if second is first else self._white_covariance(second)
        return self.base.covariance(first, second) - first_cross @ second_cross.mT
