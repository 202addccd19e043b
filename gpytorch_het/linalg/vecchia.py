"""`Kriging` for many sites: inducing points for the trend, and a Vecchia factor for what is left.

This is the full-scale approximation of Gyger, Furrer and Sigrist (2025), with sites in blocks.
``docs/maths.md`` has the formulas.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.linalg import blocks, lapack
from gpytorch_het.linalg.correlation import product_correlation
from gpytorch_het.linalg.families import JITTER
from gpytorch_het.linalg.kriging import LEAST_VARIANCE, Projection, in_chunks, whiten
from gpytorch_het.linalg.types import Array
from gpytorch_het.linalg.woodbury import add_diagonal, cholesky
from gpytorch_het.runtime.parallel import on_all_cores

# If the rest is below this share of the noise, neighbours tell little about it, and fewer are used.
_NEGLIGIBLE = 5e-4
_BLOCKS_IN_A_TASK = 4
# V is kept for predictions up to this many entries.
_KEPT_ENTRIES = 2**24

Mapper = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], Iterator[Any]]
"""Yields ``function(shared, item)`` for each of some items, in order."""


class Sizes(NamedTuple):
    """The usual inducing points, and the sites in a block, around it and around a prediction.

    ``effort`` limits the sites times the square of the inducing points, where those are more. At
    3,000 sites it allows them all, so that the approximation sets in gradually.
    """

    inducing: int = 384
    block: int = 128
    halo: int = 128
    neighbours: int = 64
    effort: int = 3000**3


SIZES = Sizes()


@dataclass(frozen=True, eq=False)
class Vecchia:
    """It answers what `Kriging` does, for a product kernel and a constant mean.

    Attributes:
        weights: The posterior mean of the weights on V, whose precision has ``precision_root``.
        neighbours: The sites that the rest of a prediction is conditioned on.
    """

    kernel: Any
    prior_mean: float
    points: Tensor
    targets: Tensor
    noise: Tensor
    sites: blocks.Sites
    weights: Array
    precision_root: Array
    quadratic: Tensor
    log_det: Tensor
    neighbours: int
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
        """In O(n) time and memory. If ``thorough``, fewer sites may get more inducing points."""
        sizes = SIZES
        (scaled,) = in_chunks(lambda part: [kernel.scaled(part)], points, points.shape[1])
        z, family, scale = scaled.cpu().numpy(), kernel.family, kernel.outputscale
        shares = noise.cpu().numpy() / scale
        most = max(sizes.inducing, thorough * math.isqrt(sizes.effort // len(z)))
        chosen, root, rest = blocks.choose_inducing(z, family, sizes.inducing, most, shares)
        if rest < _NEGLIGIBLE and len(z) > sizes.inducing + sizes.halo:
            sizes = sizes._replace(halo=0, neighbours=16)
        parts, block_of = blocks.split(z, sizes.block), np.empty(len(z), dtype=np.intp)
        for block, rows in enumerate(parts):
            block_of[rows] = block
        residuals = (targets - prior_mean).cpu().numpy() / math.sqrt(scale)
        tree = KDTree(z, balanced_tree=False)
        sites = blocks.Sites(
            z, residuals, shares, family, z[chosen], root, parts, block_of, sizes.halo, tree
        )
        total, log_det = np.diag(np.r_[np.ones(len(root)), 0]), len(z) * math.log(scale)
        for squares, logs in mapper(blocks.sufficient_statistics, sites, _tasks(sites)):
            total, log_det = total + squares, log_det + logs
        precision_root = lapack.factorise(total[:-1, :-1].copy())
        white = lapack.whiten_rows(precision_root, total[None, :-1, -1].copy())[0]
        weights = np.linalg.solve(precision_root, white)
        log_det += 2 * np.log(precision_root.diagonal()).sum()
        terms = noise.new_tensor(total[-1, -1] - white @ white), noise.new_tensor(log_det)
        given = kernel, prior_mean, points, targets, noise
        return cls(*given, sites, weights, precision_root, *terms, min(sizes.neighbours, len(z)))

    def __deepcopy__(self, memo: object) -> Vecchia:
        return self

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.points, self.targets, self.noise

    def precisions(self, mapper: Mapper = on_all_cores) -> Tensor:
        """Υ⁻¹(y − m) and the diagonal of Υ⁻¹, ``(2, n)``. They are computed once."""
        if "_precisions" not in vars(self):
            tasks = [(task, self.weights, self.precision_root) for task in _tasks(self.sites)]
            found, scale = np.empty((2, len(self.points))), self.kernel.outputscale
            parts = list(mapper(blocks.precisions, self.sites, tasks))
            found[:, np.concatenate(self.sites.blocks)] = np.concatenate(parts, axis=1)
            found[1] = found[1].clip(min=1 / (1 + JITTER + self.sites.noise))
            vars(self)["_precisions"] = found / [[math.sqrt(scale)], [scale]]
        return torch.from_numpy(vars(self)["_precisions"]).to(self.noise)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        weights, precision = self.precisions()
        least = LEAST_VARIANCE * self.kernel.outputscale
        return self.targets - weights / precision, (1 / precision - self.noise).clamp_min(least)

    def marginals_at_sites(self, x: Tensor) -> list[Tensor]:
        """`marginals`, which are far quicker for leading rows that are all of ``points``."""
        if not torch.equal(x[: len(self.points)], self.points):
            return self.marginals(x)
        (weights, precision), later = self.precisions(), self.marginals(x[len(self.points) :])
        variance = (self.noise - self.noise.square() * precision).clamp_min(0)
        return [
            torch.cat(pair)
            for pair in zip((self.targets - self.noise * weights, variance), later, strict=True)
        ]

    def marginals(self, x: Tensor) -> list[Tensor]:
        return in_chunks(lambda part: self.project(part)[1:3], x, len(self.points))

    def mean(self, x: Tensor) -> Tensor:
        return self.marginals(x)[0]

    @functools.cached_property
    @torch.inference_mode(False)
    def _tensors(self) -> list[Tensor]:
        sites = self.sites
        parts = sites.inducing, sites.root.T, self.precision_root.T, self.weights
        return [
            torch.from_numpy(part).to(self.noise)
            for part in (*parts, sites.z, sites.targets, sites.noise)
        ]

    @functools.cached_property
    def _kept_rows(self) -> Array | None:
        count = len(self.points)
        return (
            self.sites.low_rank(np.arange(count))
            if count * len(self.weights) <= _KEPT_ENTRIES
            else None
        )

    def _low_rank(self, near: blocks.Index) -> Tensor:
        if self._kept_rows is not None:
            return torch.from_numpy(self._kept_rows[near]).to(self.noise)
        rows, index = np.unique(near, return_inverse=True)
        return torch.from_numpy(self.sites.low_rank(rows)[index.reshape(near.shape)]).to(self.noise)

    def _at(self, z: Tensor) -> list[Tensor]:
        """For scaled inputs ``(m, d)``, in units of the prior's sd."""
        inducing, root, precision_root, weights, sites, targets, noise = self._tensors
        family, count = self.sites.family, self.neighbours
        near = self.sites.tree.query(z.detach().cpu().numpy().clip(-1e100, 1e100), count)[1]
        near = np.sort(near.reshape(len(z), count), axis=1)
        # BoTorch repeats its baseline in every batch, and each system is solved once.
        distinct, index = np.unique(near, axis=0, return_inverse=True)
        V, around = self._low_rank(distinct), sites[distinct]
        rest = product_correlation(around, around, family).baddbmm(V, V.mT, alpha=-1)
        local_root = cholesky(add_diagonal(rest, noise[distinct] + JITTER))
        left = (targets[distinct] - V @ weights).unsqueeze(-1)
        V, around, local_root, left = (
            part[index.reshape(-1)] for part in (V, around, local_root, left)
        )

        v = whiten(root, product_correlation(z, inducing, family))
        cross = product_correlation(around, z.unsqueeze(-2), family) - V @ v.unsqueeze(-1)
        white = torch.linalg.solve_triangular(local_root, cross, upper=False)
        pulls = torch.linalg.solve_triangular(local_root.mT, white, upper=True).mT
        added = whiten(precision_root, v - (pulls @ V)[:, 0])
        mean = v @ weights + (pulls @ left)[:, 0, 0]
        before = (1 + JITTER - v.square().sum(dim=-1)).clamp_min(JITTER)
        after = (before - white.square().sum(dim=(1, 2))).clamp_min(LEAST_VARIANCE)
        if count == len(self.points):  # with the same neighbours, the rest has a known covariance
            v, share = torch.cat([v, white[..., 0]], dim=-1), torch.ones_like(after)
        else:
            share = (after / before).sqrt()
        return [mean, after + added.square().sum(dim=-1), torch.column_stack([v, share]), added]

    def project(self, x: Tensor) -> Projection:
        """The posterior at ``x``, ``(..., m, d)``; differentiable in ``x``.

        The last column of ``explained`` is the share of the rest's sd that the neighbours leave.
        """
        z, scale = self.kernel.scaled(x).flatten(end_dim=-2), self.kernel.outputscale
        found = in_chunks(self._at, z, self.neighbours * len(self.weights))
        mean, variance, explained, added = (part.unflatten(0, x.shape[:-1]) for part in found)
        return Projection(
            x, self.prior_mean + scale**0.5 * mean, scale * variance, explained, added
        )

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """The trend's is exact. The rest keeps its prior correlation, at its posterior variance."""
        scale, left, right = self.kernel.outputscale, first.explained, second.explained
        rest = self.kernel(first.x, second.x) - scale * left[..., :-1] @ right[..., :-1].mT
        return rest * (left[..., -1:] * right[..., -1:].mT) + scale * first.added @ second.added.mT


def _tasks(sites: blocks.Sites) -> list[range]:
    every = range(len(sites.blocks))
    size = max(_BLOCKS_IN_A_TASK, len(every) // 64)
    return [every[start : start + size] for start in every[::size]]
