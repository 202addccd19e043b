"""`Kriging` for many sites: inducing points for the trend, and a Vecchia factor for the remainder.

This is the full-scale approximation of Gyger, Furrer and Sigrist (2025), with sites in blocks. The
covariance of the targets y is Υ = VVᵀ + R, where V, ``(n, u)``, belongs to the u inducing points
and R is the remainder of the kernel plus the noise. ``docs/maths.md`` has the formulas.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.linalg import blocks, lapack
from gpytorch_het.linalg.correlation import product_correlation
from gpytorch_het.linalg.families import JITTER, Family
from gpytorch_het.linalg.kriging import MIN_VARIANCE, Projection, in_chunks, whiten
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.linalg.woodbury import add_diagonal, cholesky
from gpytorch_het.runtime.parallel import on_all_cores

# If the remainder is below this share of the noise, neighbours tell little about it. A block then
# has none, and a prediction has few.
_NEGLIGIBLE_REMAINDER = 5e-4
_FEW_NEIGHBORS = 16
# The blocks are dealt into about this many tasks, unless that would make them too small.
_NUM_TASKS = 64
_MIN_BLOCKS_PER_TASK = 4
# V is kept if it has at most this many entries. Each row serves several blocks and predictions.
_MAX_CACHED_ENTRIES = 2**24

Mapper = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], Iterator[Any]]
"""A call ``mapper(function, shared, items)`` yields ``function(shared, item)`` for each item."""


class Sizes(NamedTuple):
    """The sizes that trade the approximation's accuracy against its cost.

    Attributes:
        inducing: The usual number of inducing points.
        block: The most sites in a block.
        block_neighbors: The most sites of other blocks that a block is conditioned on.
        prediction_neighbors: The number of sites that a prediction is conditioned on.
        max_cost: The limit on n u², for more than the usual number u of inducing points. At 3,000
            sites it allows them all, so that the approximation sets in gradually.
    """

    inducing: int = 384
    block: int = 128
    block_neighbors: int = 128
    prediction_neighbors: int = 64
    max_cost: int = 3000**3


SIZES = Sizes()


class _Tensors(NamedTuple):
    """The arrays that predictions need, as tensors on the data's device.

    Attributes:
        inducing: The scaled inducing points, ``(u, d)``.
        inducing_root: The lower Cholesky factor of their correlations.
        precision_root: The lower Cholesky factor of the precision of the weights on V.
        weights: The posterior mean of those weights, ``(u,)``.
        z: The scaled sites, ``(n, d)``.
        targets: The targets minus the prior mean, over the prior's sd, ``(n,)``.
        noise: Their noise variances, over the prior's variance, ``(n,)``.
    """

    inducing: Tensor
    inducing_root: Tensor
    precision_root: Tensor
    weights: Tensor
    z: Tensor
    targets: Tensor
    noise: Tensor


class _Neighborhoods(NamedTuple):
    """The k nearest sites to each of m points.

    Attributes:
        z: The scaled sites, ``(m, k, d)``.
        V: Their rows of V, ``(m, k, u)``.
        root: The lower Cholesky factor of R on them, ``(m, k, k)``.
        residuals: Their targets minus the trend, ``(m, k, 1)``.
    """

    z: Tensor
    V: Tensor
    root: Tensor
    residuals: Tensor


@dataclass(frozen=True, eq=False)
class Vecchia:
    """An approximate posterior that answers what `Kriging` does, for many points.

    Attributes:
        kernel: The prior covariance function, which must be a product kernel.
        prior_mean: The constant prior mean.
        points: The inputs, ``(n, d)``.
        targets: The values there, ``(n,)``.
        noise: Their noise variances, ``(n,)``.
        sites: The scaled data, in blocks.
        weights: The posterior mean of the weights on V, ``(u,)``.
        precision_root: The upper Cholesky factor of their posterior precision, ``(u, u)``.
        quadratic: The squared Mahalanobis length of the centred targets.
        log_det: The log determinant of their covariance.
        num_neighbors: The number of sites that the remainder of a prediction is conditioned on.
        ordinary: Always False, since the mean is never integrated out.
    """

    kernel: Any
    prior_mean: float
    points: Tensor
    targets: Tensor
    noise: Tensor
    sites: blocks.BlockedSites
    weights: Array
    precision_root: Array
    quadratic: Tensor
    log_det: Tensor
    num_neighbors: int
    ordinary: bool = False

    @classmethod
    def build(
        cls,
        kernel: Any,
        prior_mean: float,
        points: Tensor,
        targets: Tensor,
        noise: Tensor,
        mapper: Mapper = on_all_cores,
        thorough: bool = False,
    ) -> Vecchia:
        """Return the posterior given ``targets`` at ``points``, in O(n) time and memory.

        If ``thorough``, there may be more than the usual number of inducing points.
        """
        (z,) = in_chunks(lambda chunk: [kernel.scaled(chunk)], points, points.shape[1])
        sites, num_neighbors = _arrange_sites(
            z.cpu().numpy(),
            (targets - prior_mean).cpu().numpy() / math.sqrt(kernel.outputscale),
            noise.cpu().numpy() / kernel.outputscale,
            kernel.family,
            thorough,
        )
        # Sum [V y]ᵀ R⁻¹ [V y] over the blocks, on top of the weights' prior precision I.
        products = np.diag(np.append(np.ones(len(sites.inducing)), 0))
        log_det = len(z) * math.log(kernel.outputscale)
        for task_products, task_log_det in mapper(
            blocks.sufficient_statistics, sites, _block_ranges(sites)
        ):
            products = products + task_products
            log_det = log_det + task_log_det
        precision_root = lapack.factorize(products[:-1, :-1].copy())
        white = lapack.whiten_rows(precision_root, products[None, :-1, -1].copy())[0]
        log_det += 2 * np.log(precision_root.diagonal()).sum()
        return cls(
            kernel,
            prior_mean,
            points,
            targets,
            noise,
            sites,
            weights=np.linalg.solve(precision_root, white),
            precision_root=precision_root,
            quadratic=noise.new_tensor(products[-1, -1] - white @ white),
            log_det=noise.new_tensor(log_det),
            num_neighbors=num_neighbors,
        )

    def __deepcopy__(self, memo: object) -> Vecchia:
        return self

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, targets and noise variances of all that is conditioned on."""
        return self.points, self.targets, self.noise

    def precisions(self, mapper: Mapper = on_all_cores) -> Tensor:
        """Return Υ⁻¹(y − m) and the diagonal of Υ⁻¹, ``(2, n)``. They are computed only once."""
        cache = vars(self)  # as `functools.cached_property` does, which takes no argument
        if "_precisions" not in cache:
            sites, outputscale = self.sites, self.kernel.outputscale
            tasks = [(each, self.weights, self.precision_root) for each in _block_ranges(sites)]
            by_block = np.concatenate(list(mapper(blocks.precisions, sites, tasks)), axis=1)
            by_site = np.empty((2, len(self.points)))
            by_site[:, np.concatenate(sites.blocks)] = by_block
            # No leave-one-out variance can exceed the prior's.
            by_site[1] = by_site[1].clip(min=1 / (1 + JITTER + sites.noise))
            cache["_precisions"] = by_site / [[math.sqrt(outputscale)], [outputscale]]
        return self._tensor(cache["_precisions"])

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance at each of ``points`` given the others, ``(n,)``."""
        beta, precision = self.precisions()
        mean = self.targets - beta / precision
        variance = 1 / precision - self.noise
        return mean, variance.clamp_min(MIN_VARIANCE * self.kernel.outputscale)

    def marginals_at_sites(self, x: Tensor) -> list[Tensor]:
        """Return `marginals` at ``x``, far more quickly if its first rows are all of ``points``."""
        num_sites = len(self.points)
        if not torch.equal(x[:num_sites], self.points):
            return self.marginals(x)
        beta, precision = self.precisions()
        other_mean, other_variance = self.marginals(x[num_sites:])
        mean = self.targets - self.noise * beta
        variance = (self.noise - self.noise.square() * precision).clamp_min(0)
        return [torch.cat([mean, other_mean]), torch.cat([variance, other_variance])]

    def marginals(self, x: Tensor) -> list[Tensor]:
        """Return the latent mean and variance, each ``(m,)``, at any number of points."""
        return in_chunks(lambda chunk: self.project(chunk).moments, x, len(self.points))

    def mean(self, x: Tensor) -> Tensor:
        """Return the latent mean, ``(m,)``, at the points ``(m, d)``."""
        mean, _ = self.marginals(x)
        return mean

    def project(self, x: Tensor) -> Projection:
        """Return the posterior at ``x``, ``(..., m, d)``. It is differentiable in ``x``.

        The last column of ``explained`` is the share of the remainder's sd that the neighbours
        leave. Both ``explained`` and ``added`` are in units of the prior's sd.
        """
        outputscale = self.kernel.outputscale
        z = self.kernel.scaled(x).flatten(end_dim=-2)
        flat = in_chunks(self._project_scaled, z, self.num_neighbors * len(self.weights))
        mean, variance, explained, added = (part.unflatten(0, x.shape[:-1]) for part in flat)
        mean = self.prior_mean + outputscale**0.5 * mean
        return Projection(x, mean, outputscale * variance, explained, added)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Return the posterior covariances between two sets of points, ``(..., m1, m2)``.

        The trend's covariance is exact. The remainder keeps its prior correlation, at its posterior
        variance.
        """
        outputscale = self.kernel.outputscale
        prior = self.kernel(first.x, second.x)
        remainder = prior - outputscale * first.explained[..., :-1] @ second.explained[..., :-1].mT
        sd_shares = first.explained[..., -1:] * second.explained[..., -1:].mT
        return remainder * sd_shares + outputscale * first.added @ second.added.mT

    def _tensor(self, array: Array) -> Tensor:
        """Return an array as a tensor on the data's device. A read-only one is copied."""
        return torch.from_numpy(np.require(array, requirements="W")).to(self.noise)

    @functools.cached_property
    @torch.inference_mode(False)
    def _tensors(self) -> _Tensors:
        """The arrays that predictions need, as tensors."""
        return _Tensors(
            inducing=self._tensor(self.sites.inducing),
            inducing_root=self._tensor(self.sites.inducing_root.T),
            precision_root=self._tensor(self.precision_root.T),
            weights=self._tensor(self.weights),
            z=self._tensor(self.sites.z),
            targets=self._tensor(self.sites.targets),
            noise=self._tensor(self.sites.noise),
        )

    def _low_rank(self, rows: Index) -> Tensor:
        """Return the rows of V, ``(..., u)``, for an array of indices of any shape."""
        if self.sites.V is not None:
            V = self.sites.V[rows]
        else:
            distinct, index = np.unique(rows, return_inverse=True)
            V = self.sites.low_rank(distinct)[index.reshape(rows.shape)]
        return self._tensor(V)

    def _neighborhoods(self, z: Tensor) -> _Neighborhoods:
        """Return the nearest sites to each of the scaled points ``(m, d)``, with their factors."""
        tensors = self._tensors
        query = z.detach().cpu().numpy().clip(-1e100, 1e100)
        _, nearest = self.sites.tree.query(query, self.num_neighbors)
        nearest = np.sort(nearest.reshape(len(z), self.num_neighbors), axis=1)
        # BoTorch repeats its baseline in every batch, so each distinct set is factorised once.
        distinct, index = np.unique(nearest, axis=0, return_inverse=True)
        V = self._low_rank(distinct)
        sites = tensors.z[distinct]
        remainder = product_correlation(sites, sites, self.sites.family).baddbmm(V, V.mT, alpha=-1)
        root = cholesky(add_diagonal(remainder, tensors.noise[distinct] + JITTER))
        residuals = (tensors.targets[distinct] - V @ tensors.weights).unsqueeze(-1)
        index = index.reshape(-1)
        return _Neighborhoods(sites[index], V[index], root[index], residuals[index])

    def _project_scaled(self, z: Tensor) -> list[Tensor]:
        """Return the centred mean, the variance, ``explained`` and ``added`` of a `Projection`.

        The points are scaled, ``(m, d)``, and the results are in units of the prior's sd.
        """
        tensors, family = self._tensors, self.sites.family
        near = self._neighborhoods(z)
        # Each point's own row of V, and the covariance of its remainder with its neighbours'.
        v = whiten(tensors.inducing_root, product_correlation(z, tensors.inducing, family))
        cross = product_correlation(near.z, z.unsqueeze(-2), family) - near.V @ v.unsqueeze(-1)
        white = torch.linalg.solve_triangular(near.root, cross, upper=False)
        kriging_weights = torch.linalg.solve_triangular(near.root.mT, white, upper=True).mT
        added = whiten(tensors.precision_root, v - (kriging_weights @ near.V)[:, 0])
        mean = v @ tensors.weights + (kriging_weights @ near.residuals)[:, 0, 0]

        # The variance of the remainder, before and after conditioning on the neighbours.
        prior = (1 + JITTER - v.square().sum(dim=-1)).clamp_min(JITTER)
        conditional = (prior - white.square().sum(dim=(1, 2))).clamp_min(MIN_VARIANCE)
        if self.num_neighbors == len(self.points):
            # All points have the same neighbours, so the remainder's covariance is known exactly.
            explained = torch.cat([v, white[..., 0]], dim=-1)
            sd_share = torch.ones_like(conditional)
        else:
            explained = v
            sd_share = (conditional / prior).sqrt()
        variance = conditional + added.square().sum(dim=-1)
        return [mean, variance, torch.column_stack([explained, sd_share]), added]


def _arrange_sites(
    z: Array, targets: Array, noise: Array, family: Family, thorough: bool
) -> tuple[blocks.BlockedSites, int]:
    """Return the sites in blocks with their inducing points, and a prediction's neighbour count.

    The arrays are scaled as in `BlockedSites`, and ``thorough`` is as in `Vecchia.build`.
    """
    sizes = SIZES
    max_inducing = sizes.inducing
    if thorough:
        max_inducing = max(max_inducing, math.isqrt(sizes.max_cost // len(z)))
    inducing = blocks.choose_inducing(z, family, sizes.inducing, max_inducing, noise)
    is_negligible = inducing.remainder_to_noise < _NEGLIGIBLE_REMAINDER
    if is_negligible and len(z) > sizes.inducing + sizes.block_neighbors:
        sizes = sizes._replace(block_neighbors=0, prediction_neighbors=_FEW_NEIGHBORS)
    block_rows = blocks.split(z, sizes.block)
    block_of = np.empty(len(z), dtype=np.intp)
    for block, rows in enumerate(block_rows):
        block_of[rows] = block
    sites = blocks.BlockedSites(
        z,
        targets,
        noise,
        family,
        inducing=z[inducing.rows],
        inducing_root=inducing.root,
        blocks=block_rows,
        block_of=block_of,
        block_neighbors=sizes.block_neighbors,
        tree=KDTree(z, balanced_tree=False),
    )
    if len(z) * len(inducing.rows) <= _MAX_CACHED_ENTRIES:
        parts = np.array_split(np.arange(len(z)), len(_block_ranges(sites)))
        V = np.concatenate(list(on_all_cores(blocks.BlockedSites.low_rank, sites, parts)))
        sites = replace(sites, V=V)
    return sites, min(sizes.prediction_neighbors, len(z))


def _block_ranges(sites: blocks.BlockedSites) -> list[range]:
    """Return consecutive ranges of blocks, one for each task of a worker."""
    count = len(sites.blocks)
    size = max(_MIN_BLOCKS_PER_TASK, count // _NUM_TASKS)
    return [range(start, min(start + size, count)) for start in range(0, count, size)]
