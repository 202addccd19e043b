"""A GP conditioned on noisy values, at fixed hyperparameters. Instances never change."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from gpytorch_het.linalg.bulk import Bulk
from gpytorch_het.linalg.correlation import compiled_for
from gpytorch_het.linalg.families import JITTER
from gpytorch_het.linalg.woodbury import add_diagonal, cholesky, log_det

# Rounding leaves about this share of the prior variance in a posterior variance.
LEAST_VARIANCE = 1e-16
# Predictions are made for this many pairs of points and sites at a time.
_CHUNK_ENTRIES = 2**18
_BULK_ENTRIES = 2**23


class FrozenKernel(Protocol):
    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor: ...

    def diagonal(self, x: Tensor) -> Tensor: ...


def join_rows(*vectors: Tensor) -> Tensor:
    """Concatenate along the last dimension, broadcasting the others."""
    batch = torch.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    return torch.cat([vector.expand(*batch, vector.shape[-1]) for vector in vectors], dim=-1)


def whiten(root: Tensor, rows: Tensor) -> Tensor:
    """``root⁻¹`` applied to each row of ``rows``, ``(..., m, n)``."""
    if root.ndim > 2:
        return torch.linalg.solve_triangular(root.mT, rows, upper=True, left=False)
    # One large solve: broadcasting would copy the factor for every member of the batch.
    flat = rows.reshape(rows.shape[:-1].numel(), rows.shape[-1])
    return torch.linalg.solve_triangular(root, flat.T, upper=False).T.reshape(rows.shape)


def in_chunks(
    function: Callable[[Tensor], Sequence[Tensor]], X: Tensor, num_sites: int
) -> list[Tensor]:
    """Apply ``function`` to a few rows of ``X`` at a time, so that its matrices stay small."""
    size = max(128, _CHUNK_ENTRIES // num_sites)
    if len(X) <= size:
        return list(function(X))
    # Results go straight into place: small survivors between large temporaries fragment the heap.
    results: list[Tensor] = []
    for start in range(0, len(X), size):
        parts = function(X[start : start + size])
        results = results or [part.new_empty(len(X), *part.shape[1:]) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[start : start + size] = part
    return results


class Projection(NamedTuple):
    """The posterior at m points, and what is needed for their covariances."""

    x: Tensor
    mean: Tensor
    variance: Tensor
    explained: Tensor
    """L⁻¹k(x), ``(..., m, n)``: inner products of these are subtracted from the prior."""
    added: Tensor
    """``(..., m, 1)`` if the mean is estimated, else ``(..., m, 0)``; these are added to it."""


@dataclass(frozen=True, eq=False)
class Kriging:
    """The posterior given ``targets`` at ``points``, each with its own ``noise`` variance.

    With ``ordinary`` set, a constant offset with a flat prior is integrated out.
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
        (matrix,) = in_chunks(lambda part: [kernel(part, points)], points, len(points))
        matrix.diagonal().mul_(1 + JITTER).add_(noise)
        return cls(kernel, prior_mean, points, targets, noise, cholesky(matrix), ordinary)

    def __deepcopy__(self, memo: object) -> Kriging:
        return self

    def _mean_at(self, x: Tensor) -> Tensor | float:
        return self.prior_mean(x) if callable(self.prior_mean) else self.prior_mean

    @functools.cached_property
    @torch.inference_mode(False)
    def white_ones(self) -> Tensor:
        """L⁻¹1, ``(n,)``."""
        return whiten(self.root, torch.ones_like(self.targets)[None])[0]

    @functools.cached_property
    @torch.inference_mode(False)
    def _white_and_offset(self) -> tuple[Tensor, Tensor | float]:
        white = whiten(self.root, (self.targets - self._mean_at(self.points))[None])[0]
        if not self.ordinary:
            return white, 0.0
        offset = self.white_ones @ white / self.white_ones.square().sum()
        return white - offset * self.white_ones, offset

    @property
    def quadratic(self) -> Tensor:
        """The squared Mahalanobis length of the targets."""
        return self._white_and_offset[0].square().sum()

    @property
    def log_det(self) -> Tensor:
        return log_det(self.root)

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, targets and noise of all that is conditioned on."""
        return self.points, self.targets, self.noise

    def inverse_root(self) -> Tensor:
        """L⁻ᵀ, ``(n, n)``, in O(n³)."""
        return whiten(self.root, torch.diag(torch.ones_like(self.noise)))

    def project(self, x: Tensor) -> Projection:
        """The posterior at ``x``, ``(..., m, d)``; differentiable in ``x``."""
        white, offset = self._white_and_offset
        explained = whiten(self.root, self.kernel(x, self.points))
        prior = self.kernel.diagonal(x)
        variance = (1 + JITTER) * prior - torch.linalg.vecdot(explained, explained)
        added = x.new_empty(*x.shape[:-1], 0)
        if self.ordinary:
            added = ((1 - explained @ self.white_ones) / self.white_ones.norm()).unsqueeze(-1)
            variance = variance + added[..., 0].square()
        mean = explained @ white + (self._mean_at(x) + offset)
        return Projection(x, mean, variance.maximum(LEAST_VARIANCE * prior), explained, added)

    def marginals(self, x: Tensor) -> list[Tensor]:
        """The mean and the variance at any number of points ``(m, d)``."""
        found = self._in_bulk(x, with_variance=True)
        return found or in_chunks(lambda part: self.project(part)[1:3], x, len(self.points))

    def _in_bulk(self, x: Tensor, with_variance: bool) -> list[Tensor]:
        """The same by a quicker way, or nothing where that does not apply."""
        kernel: Any = self.kernel
        pairs = len(x) * len(self.points)
        is_plain = hasattr(kernel, "family") and not (self.ordinary or callable(self.prior_mean))
        if pairs < _BULK_ENTRIES or x.requires_grad or not (is_plain and x.is_cpu):
            return []
        if not (loops := compiled_for(pairs, x.shape[-1])):
            return []
        (z,) = in_chunks(lambda part: [kernel.scaled(part)], x, x.shape[-1])
        sites = kernel.scaled(self.points).T.contiguous()
        order, scale = kernel.family.order, kernel.outputscale
        factors = self._weights.numpy(), self.root.T.contiguous().numpy() if with_variance else None
        mean, explained = torch.from_numpy(
            Bulk(loops, sites.numpy(), order, scale, *factors).moments(z.numpy())
        )
        return [
            self._mean_at(x) + mean,
            ((1 + JITTER) * scale - explained).clamp_min(LEAST_VARIANCE * scale),
        ]

    def marginals_at_sites(self, x: Tensor) -> list[Tensor]:
        """`marginals` at rows that usually begin with ``points``."""
        return self.marginals(x)

    @functools.cached_property
    @torch.inference_mode(False)
    def _weights(self) -> Tensor:
        white = self._white_and_offset[0].unsqueeze(-1)
        return torch.linalg.solve_triangular(self.root.T, white, upper=True)[:, 0]

    def mean(self, x: Tensor) -> Tensor:
        """The mean alone, in O(n) for each of the points ``(m, d)``."""

        if found := self._in_bulk(x, with_variance=False):
            return found[0]

        def means(part: Tensor) -> list[Tensor]:
            return [self.kernel(part, self.points) @ self._weights + self._mean_at(part)]

        return in_chunks(means, x, len(self.points))[0] + self._white_and_offset[1]

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Posterior covariances, ``(..., m1, m2)``."""
        covariance = self.kernel(first.x, second.x) - first.explained @ second.explained.mT
        return covariance + first.added * second.added.mT if self.ordinary else covariance

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Latent mean and variance at each point, given all the others."""
        inverse_root = self.inverse_root()
        precision = inverse_root.square().sum(dim=-1)
        if self.ordinary:
            ones = self.white_ones / self.white_ones.norm()
            precision = precision - (inverse_root @ ones).square()
        mean = self.targets - inverse_root @ self._white_and_offset[0] / precision
        least = LEAST_VARIANCE * self.kernel.diagonal(self.points)
        return mean, (1 / precision - self.noise).maximum(least)

    def extended(self, x: Tensor, targets: Tensor, noise: Tensor) -> Kriging:
        """With q more points, in O(n²q)."""
        cross = whiten(self.root, self.kernel(x, self.points))
        corner = cholesky(
            add_diagonal(
                self.kernel(x, x) - cross @ cross.T, noise + JITTER * self.kernel.diagonal(x)
            )
        )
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
        """With new targets and lower noise, in O(n²) for each point whose noise falls."""
        root = self.root
        for row in (noise < self.noise).nonzero()[:, 0].tolist():
            root = _downdate(root, row, self.noise[row] - noise[row])
        return dataclasses.replace(self, targets=targets, noise=noise, root=root)


def _downdate(root: Tensor, row: int, amount: Tensor) -> Tensor:
    """The factor after ``amount`` is taken from one diagonal entry.

    It is ``root`` times the factor of I − ppᵀ, whose structure turns the product into
    cumulative sums. Only the block from ``row`` on changes.
    """
    block = root[row:, row:]
    unit = torch.zeros_like(block[:1])
    unit[0, 0] = amount.sqrt()
    p = whiten(block, unit)[0]
    after = 1 - p.square().cumsum(dim=0)
    before = torch.cat([after.new_ones(1), after[:-1]])
    later = torch.zeros_like(block)
    later[:, :-1] = (block[:, 1:] * p[1:]).flip(-1).cumsum(dim=-1).flip(-1)
    updated = root.clone()
    updated[row:, row:] = block * (after / before).sqrt() - later * (p / (after * before).sqrt())
    return updated


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A `Kriging` or `Vecchia` given batches of q further values. Its factors are shared.

    Attributes:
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
    def _factors(self) -> tuple[Projection, Tensor, Tensor]:
        given = self.base.project(self.x)
        root = cholesky(add_diagonal(self.base.covariance(given, given), self.noise))
        return given, root, whiten(root, (self.targets - given.mean).unsqueeze(-2))

    @property
    def quadratic(self) -> Tensor:
        return self.base.quadratic + self._factors[2].square().sum(dim=(-2, -1))

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """As for `Kriging`, with the further values last."""
        x, targets = (
            join_rows(self.base.points.mT, self.x.mT).mT,
            join_rows(self.base.targets, self.targets),
        )
        batch = torch.broadcast_shapes(x.shape[:-2], targets.shape[:-1])
        noise = join_rows(self.base.noise, self.noise)
        return x.expand(*batch, -1, -1), targets.expand(*batch, -1), noise

    def _gain(self, at: Projection) -> Tensor:
        given, root, _ = self._factors
        return whiten(root, self.base.covariance(at, given))

    def project(self, x: Tensor) -> Projection:
        at = self.base.project(x)
        gain = self._gain(at)
        mean = at.mean + (gain * self._factors[2]).sum(dim=-1)
        variance = (at.variance - gain.square().sum(dim=-1)).maximum(LEAST_VARIANCE * at.variance)
        return Projection(x, mean, variance, at.explained, at.added)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        gain = self._gain(first)
        other = gain if second is first else self._gain(second)
        return self.base.covariance(first, second) - gain @ other.mT
