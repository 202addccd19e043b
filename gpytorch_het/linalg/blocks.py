"""Sites in compact blocks, and what the Vecchia approximation computes for one block at a time.

The covariance of the site means is Υ = VVᵀ + R. The rows of V are the sites' whitened covariances
with the u inducing points, and R is the remainder of the kernel plus the noise. Inputs are scaled,
``(n, d)``, and the kernel has variance 1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpytorch_het.linalg import lapack
from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.families import JITTER, Family
from gpytorch_het.linalg.gram import Gram
from gpytorch_het.linalg.types import Array, Index

# The widest coordinate of a block is judged from at most this many of its sites.
_MAX_SITES_FOR_WIDTH = 2048
# The typical density is judged from at least this many cells, so that a few strays do not set it.
_MIN_CELLS = 32
# Inducing points are drawn from at most this many sites.
_MAX_CANDIDATES = 8192
# They are drawn in batches of this size, or of a sixth of those so far if that is more.
_BATCH_SIZE = 48
# The share of the prior variance that they leave to R, so that rounding keeps it positive.
_INDUCING_JITTER = 1e-11
# A site whose remaining variance is no more than this is not drawn.
_MIN_PIVOT = 100 * _INDUCING_JITTER
# The usual number of inducing points must be on course to explain this share of the variance.
_MIN_EXPLAINED_SHARE = 0.6
# Beyond the usual number, they are drawn only while they leave at least this share of the noise.
_MIN_REMAINDER_FOR_MORE = 0.1


def split(z: Array, size: int) -> list[Index]:
    """Return the rows of nearly equal blocks of at most ``size`` sites.

    The blocks are made by repeated cuts across the widest coordinate.
    """

    def bisect(rows: Index, num_blocks: int) -> list[Index]:
        if num_blocks == 1:
            return [np.sort(rows)]
        widest = z[rows[:: 1 + len(rows) // _MAX_SITES_FOR_WIDTH]].std(axis=0).argmax()
        num_lower = num_blocks // 2
        cut = len(rows) * num_lower // num_blocks
        rows = rows[np.argpartition(z[rows, widest], cut)]
        return bisect(rows[:cut], num_lower) + bisect(rows[cut:], num_blocks - num_lower)

    return bisect(np.arange(len(z)), math.ceil(len(z) / size))


def _finer_grids(z: Array) -> Iterator[tuple[Index, Index]]:
    """Yield a random row from each occupied cell of a grid, and the cells' numbers of sites.

    Each grid halves the cells of the one before across their widest side, and keeps its rows.
    """
    shuffled = np.random.default_rng(0).permutation(len(z))
    offsets = np.ascontiguousarray((z - z.min(axis=0))[shuffled].T)  # from each cell's corner
    widths = offsets.max(axis=1)
    resolution = np.finfo(z.dtype).eps * widths.max()
    cells = np.zeros(len(z), dtype=np.intp)
    while True:
        counts = np.bincount(cells)
        cells, counts = (np.cumsum(counts > 0) - 1)[cells], counts[counts > 0]
        first = np.full(len(counts), len(z))
        np.minimum.at(first, cells, np.arange(len(z)))
        yield shuffled[first], counts
        widest = widths.argmax()
        if not widths[widest] > resolution:  # also if it is NaN
            return
        widths[widest] /= 2
        is_upper = offsets[widest] > widths[widest]
        offsets[widest] -= is_upper * widths[widest]
        cells = 2 * cells + is_upper


def spread_out(z: Array, count: int) -> Index:
    """Return the sorted rows of up to ``count`` sites, spread over the space that sites occupy.

    A random sample would lie almost wholly in any dense cluster.
    """
    if len(z) <= count:
        return np.arange(len(z))
    num_grids = np.zeros(len(z), dtype=np.intp)  # the coarser a site's first grid, the more
    for rows, _ in _finer_grids(z):
        num_grids[rows] += 1
        if len(rows) >= count:
            break
    ties = np.random.default_rng(1).random(len(z))
    return np.sort(np.argpartition(ties - num_grids, count)[:count])


def without_clusters(z: Array) -> Index:
    """Return the rows that thinning out dense clusters leaves, or all rows if it leaves most.

    The typical gap between sites is the cell width of the first grid in which most occupied cells
    hold a single site. Each cell that is a quarter as wide keeps one site. Wider cells would also
    take the bulk of skewed inputs for a cluster.
    """
    cuts_left = math.inf
    for rows, counts in _finer_grids(z):
        if len(rows) > len(z) / 2:
            return np.arange(len(z))
        if len(rows) >= _MIN_CELLS and np.median(counts) == 1:
            cuts_left = min(cuts_left, 2 * z.shape[1])
        if cuts_left == 0:
            break
        cuts_left -= 1
    return np.sort(rows)


class InducingPoints(NamedTuple):
    """The sites that serve as inducing points.

    Attributes:
        rows: Their rows among the sites, ``(u,)``.
        root: The upper Cholesky factor of their correlations, ``(u, u)``.
        remainder_to_noise: The average ratio of the variance that they leave to the noise variance.
    """

    rows: Index
    root: Array
    remainder_to_noise: float


def choose_inducing(
    z: Array, family: Family, usual_count: int, max_count: int, noise: Array
) -> InducingPoints:
    """Return up to ``max_count`` inducing points among the sites, whose ``noise`` is ``(n,)``.

    Each is drawn in proportion to the variance that the earlier ones leave there (a randomly
    pivoted Cholesky factorisation). That ends when all the sites together could not resolve what is
    left, or if it hardly falls, as with very short lengthscales. Beyond ``usual_count`` it goes on
    only for a smooth function with little noise, where neighbours cannot make up for it.
    """
    random = np.random.default_rng(0)
    candidates = np.sort(random.permutation(len(z))[:_MAX_CANDIDATES])
    if len(z) > len(candidates) and len(without_clusters(z)) < len(z):
        candidates = spread_out(z, _MAX_CANDIDATES)  # a random sample would lie in the clusters
    points = z[candidates].T
    noise = noise[candidates]
    remainder = np.ones(len(candidates))  # the variance that is left at each candidate
    chosen = np.zeros(0, dtype=np.intp)
    factor = np.empty((max_count, len(candidates)))

    def should_stop() -> bool:
        """Return whether more points would hardly help, or the remainder is negligible."""
        if len(chosen) < usual_count:
            is_futile = 1 - remainder.mean() < _MIN_EXPLAINED_SHARE * len(chosen) / usual_count
            negligible = min(1e-3, 10 / len(z))
        else:  # the more sites there are, the more it takes to go on
            squared_share = min(max_count / len(z), 1) ** 2
            is_futile = remainder.mean() > squared_share
            negligible = _MIN_REMAINDER_FOR_MORE / squared_share
        return bool(is_futile or np.mean(remainder / noise) < negligible)

    while True:
        count, is_eligible = len(chosen), remainder > _MIN_PIVOT
        size = min(max_count - count, max(_BATCH_SIZE, count // 6), int(is_eligible.sum()))
        if size <= 0 or (count > 0 and should_stop()):
            break
        # Weights over exponential draws: the largest are a weighted sample without replacement.
        keys = np.where(is_eligible, remainder, 0) / random.exponential(size=len(remainder))
        drawn = np.argsort(-keys)[:size]
        earlier = factor[:count]
        cross = correlation(points[:, drawn], points, family) - earlier[:, drawn].T @ earlier
        batch_root = lapack.factorize(cross[:, drawn].copy() + _INDUCING_JITTER * np.eye(size))
        new_rows = lapack.whiten_columns(batch_root, cross)
        factor[count : count + size] = new_rows
        remainder = remainder - np.square(new_rows).sum(axis=0)
        chosen = np.concatenate([chosen, drawn])

    matrix = Gram(np.ascontiguousarray(points[:, chosen]), 1.0, family).upper
    root = lapack.factorize(matrix + _INDUCING_JITTER * np.eye(len(chosen)))
    return InducingPoints(candidates[chosen], root, float(np.mean(remainder / noise)))


@dataclass(frozen=True, eq=False)
class BlockedSites:
    """The sites in blocks, with all that the work on a block needs. A worker is sent this once.

    Attributes:
        z: The scaled sites, ``(n, d)``.
        targets: The targets minus the prior mean, over the prior's sd, ``(n,)``.
        noise: Their noise variances, over the prior's variance, ``(n,)``.
        family: The correlation function.
        inducing: The scaled inducing points, ``(u, d)``.
        inducing_root: The upper Cholesky factor of their correlations, ``(u, u)``.
        blocks: The rows of each block, in the order of conditioning.
        block_of: The block of each site, ``(n,)``.
        block_neighbors: The most sites of other blocks that a block is conditioned on.
        tree: A KD tree of ``z``.
        V: All of V, ``(n, u)``, or None if its rows are computed whenever they are needed.
    """

    z: Array
    targets: Array
    noise: Array
    family: Family
    inducing: Array
    inducing_root: Array
    blocks: list[Index]
    block_of: Index
    block_neighbors: int
    tree: KDTree
    V: Array | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"V": None}  # another process computes its rows sooner than it gets all

    def low_rank(self, rows: Index) -> Array:
        """Return these rows of V, ``(len(rows), u)``."""
        if self.V is not None:
            return self.V[rows]
        cross = correlation(self.z[rows].T, self.inducing.T, self.family)
        return lapack.whiten_rows(self.inducing_root, cross)

    def rows_with_neighbors(self, block: int, earlier_only: bool) -> Index:
        """Return the rows of a block's neighbours, followed by its own rows.

        The neighbours come from earlier blocks if ``earlier_only``, and otherwise from any others.
        """
        own = self.blocks[block]
        count = min(len(own) + 3 * self.block_neighbors, len(self.z)) if self.block_neighbors else 1
        _, nearest = self.tree.query(self.z[own].mean(axis=0), count)
        nearest = np.atleast_1d(nearest)
        their_blocks = self.block_of[nearest]
        is_allowed = their_blocks < block if earlier_only else their_blocks != block
        return np.concatenate([nearest[is_allowed][: self.block_neighbors], own])

    def factors(self, rows: Index) -> tuple[Array, Array]:
        """Return V at these rows, and the upper Cholesky factor of R there."""
        V = self.low_rank(rows)
        R = Gram(np.ascontiguousarray(self.z[rows].T), 1.0, self.family).upper
        lapack.add_squares(R, V, -1.0, transpose=True)
        R.reshape(-1)[:: len(rows) + 1] += self.noise[rows]  # the diagonal
        try:
            return V, lapack.factorize(R.copy())
        except np.linalg.LinAlgError:  # with no noise, rounding may outweigh the jitter
            return V, lapack.factorize(R + 1e3 * JITTER * np.eye(len(rows)))


def sufficient_statistics(sites: BlockedSites, blocks: range) -> tuple[Array, float]:
    """Return these blocks' terms of [V y]ᵀ R⁻¹ [V y] and of log |R|, for the targets y.

    The matrix is an upper triangle, ``(u + 1, u + 1)``. Each block is conditioned on its neighbours
    in earlier blocks.
    """
    size = len(sites.inducing) + 1
    products = np.zeros((size, size))
    log_det = 0.0
    for block in blocks:
        rows = sites.rows_with_neighbors(block, earlier_only=True)
        own = slice(-len(sites.blocks[block]), None)
        V, root = sites.factors(rows)
        white = lapack.whiten_columns(root, np.column_stack([V, sites.targets[rows]]))
        lapack.add_squares(products, white[own])
        log_det += 2 * np.log(root.diagonal()[own]).sum()
    return products, log_det


def precisions(sites: BlockedSites, task: tuple[range, Array, Array]) -> Array:
    """Return Υ⁻¹y and the diagonal of Υ⁻¹ at the sites of some blocks, ``(2, count)``.

    The ``task`` holds the blocks, the posterior mean of the weights on V, and the upper Cholesky
    factor of their precision. R is inverted on each block and its neighbours alone.
    """
    blocks, weights, precision_root = task
    results = []
    for block in blocks:
        rows = sites.rows_with_neighbors(block, earlier_only=False)
        count = len(sites.blocks[block])
        V, root = sites.factors(rows)
        # As the block comes last, its part of R⁻¹ is the inverse of its conditional covariance.
        columns = np.column_stack([V, sites.targets[rows] - V @ weights])
        white = lapack.whiten_columns(root, columns)[-count:]
        inverse_root = lapack.whiten_rows(root[-count:, -count:].copy(), np.eye(count))
        solved = inverse_root @ white
        solved_V, solved_residual = solved[:, :-1], solved[:, -1]
        low_rank_part = lapack.whiten_rows(precision_root, solved_V.copy())
        diagonal = np.square(inverse_root).sum(axis=1) - np.square(low_rank_part).sum(axis=1)
        results.append([solved_residual, diagonal])
    return np.concatenate(results, axis=1)
