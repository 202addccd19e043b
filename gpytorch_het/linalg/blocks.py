"""Sites in compact blocks, and what the Vecchia approximation computes for one block at a time.

The covariance of the site means is VVᵀ + R. The rows of V are the sites' whitened covariances with
the inducing points, and R is the rest of the kernel plus the noise. Inputs are scaled, ``(n, d)``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpytorch_het.linalg import lapack
from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.families import JITTER, Family
from gpytorch_het.linalg.gram import Gram
from gpytorch_het.linalg.types import Array, Index

# Inducing points are drawn from this many sites, this many at a time.
_CANDIDATES, _DRAWN = 8192, 48
# The share of the prior variance that they leave to R, so that rounding keeps it positive.
_LEFT = 1e-11
_MINOR = 0.1


def split(z: Array, size: int) -> list[Index]:
    """Blocks of nearly equal size, at most ``size``, by cuts across the widest coordinate."""

    def parts(rows: Index, count: int) -> list[Index]:
        if count == 1:
            return [np.sort(rows)]
        widest = z[rows[:: 1 + len(rows) // 2048]].std(axis=0).argmax()
        first, cut = count // 2, len(rows) * (count // 2) // count
        rows = rows[np.argpartition(z[rows, widest], cut)]
        return parts(rows[:cut], first) + parts(rows[cut:], count - first)

    return parts(np.arange(len(z)), -(-len(z) // size))


def choose_inducing(
    z: Array, family: Family, usual: int, most: int, noise: Array
) -> tuple[Index, Array, float]:
    """Sites, the Cholesky factor U of their correlations, and what they leave over the ``noise``.

    Each is drawn in proportion to the variance that the earlier ones leave there (a randomly
    pivoted Cholesky factorisation). That ends when all the sites together could not resolve what is
    left, or if it hardly falls, as with very short lengthscales. Beyond the ``usual`` number it
    goes on only for a smooth function with little noise, where neighbours cannot make up for it.
    """
    random = np.random.default_rng(0)
    rows = np.sort(random.permutation(len(z))[:_CANDIDATES])
    points, left, chosen = z[rows].T, np.ones(len(rows)), np.zeros(0, dtype=np.intp)
    factor = np.empty((most, len(rows)))
    while (
        room := min(
            most - len(chosen), max(_DRAWN, len(chosen) // 6), int(np.sum(left > 100 * _LEFT))
        )
    ) > 0:
        is_futile = 1 - left.mean() < 0.6 * len(chosen) / usual
        enough = min(1e-3, 10 / len(z))
        if len(chosen) >= usual:  # the more sites, the more it takes to go on
            rarity = min(most / len(z), 1) ** 2
            is_futile, enough = left.mean() > rarity, _MINOR / rarity
        if len(chosen) and (is_futile or np.mean(left / noise[rows]) < enough):
            break
        odds = np.where(left > 100 * _LEFT, left, 0) / random.exponential(size=len(left))
        drawn, known = np.argsort(-odds)[:room], factor[: len(chosen)]
        cross = correlation(points[:, drawn], points, family) - known[:, drawn].T @ known
        root = lapack.factorise(cross[:, drawn].copy() + _LEFT * np.eye(room))
        factor[len(chosen) : len(chosen) + room] = lapack.whiten_columns(root, cross)
        left, chosen = left - np.square(cross).sum(axis=0), np.r_[chosen, drawn]
    matrix = Gram(np.ascontiguousarray(points[:, chosen]), 1.0, family).upper
    root = lapack.factorise(matrix + _LEFT * np.eye(len(chosen)))
    return rows[chosen], root, float(np.mean(left / noise[rows]))


@dataclass(frozen=True, eq=False)
class Sites:
    """All that the work on a block needs. It is sent to each worker once.

    Attributes:
        targets: Less the prior mean. With ``noise``, in units of the prior's sd.
        inducing: The scaled inducing points, with the factor ``root``.
        blocks: In order. Each is conditioned on up to ``halo`` sites near it in earlier ones.
        tree: A KD tree of ``z``.
    """

    z: Array
    targets: Array
    noise: Array
    family: Family
    inducing: Array
    root: Array
    blocks: list[Index]
    block_of: Index
    halo: int
    tree: Any

    def low_rank(self, rows: Index) -> Array:
        """These rows of V."""
        return lapack.whiten_rows(
            self.root, correlation(self.z[rows].T, self.inducing.T, self.family)
        )

    def around(self, block: int, earlier_only: bool) -> Index:
        """The block's neighbours, then its own sites."""
        own = self.blocks[block]
        count = min(len(own) + 3 * self.halo, len(self.z)) if self.halo else 1
        near = np.atleast_1d(self.tree.query(self.z[own].mean(axis=0), count)[1])
        others = self.block_of[near] < block if earlier_only else self.block_of[near] != block
        return np.r_[near[others][: self.halo], own]

    def factors(self, rows: Index) -> tuple[Array, Array]:
        """V at these rows, and the factor of R there."""
        V = self.low_rank(rows)
        rest = Gram(np.ascontiguousarray(self.z[rows].T), 1.0, self.family).upper
        lapack.add_squares(rest, V, -1.0, across=True)
        rest.reshape(-1)[:: len(rows) + 1] += self.noise[rows]
        try:
            return V, lapack.factorise(rest.copy())
        except np.linalg.LinAlgError:  # with no noise, rounding may outweigh the jitter
            return V, lapack.factorise(rest + 1e3 * JITTER * np.eye(len(rows)))


def sufficient_statistics(sites: Sites, blocks: range) -> tuple[Array, float]:
    """Over these blocks' conditionals: the upper triangle of [V y]ᵀ R⁻¹ [V y], and log |R|."""
    total, log_det = np.zeros((len(sites.root) + 1,) * 2), 0.0
    for block in blocks:
        rows, count = sites.around(block, earlier_only=True), len(sites.blocks[block])
        V, root = sites.factors(rows)
        white = lapack.whiten_columns(root, np.column_stack([V, sites.targets[rows]]))
        lapack.add_squares(total, white[-count:])
        log_det += 2 * np.log(root.diagonal()[-count:]).sum()
    return total, log_det


def precisions(sites: Sites, task: tuple[range, Array, Array]) -> Array:
    """At these blocks' sites: Υ⁻¹y and the diagonal of Υ⁻¹, ``(2, count)``, with R⁻¹ taken locally.

    The task also has the posterior mean of the weights on V, and the factor of their precision.
    """
    found, (blocks, weights, precision_root) = [], task
    for block in blocks:
        rows, count = sites.around(block, earlier_only=False), len(sites.blocks[block])
        V, root = sites.factors(rows)
        # As the block comes last, its part of R⁻¹ is the inverse of its conditional covariance.
        white = np.column_stack([V, sites.targets[rows] - V @ weights])
        white = lapack.whiten_columns(root, white)[-count:]
        inverse_root = lapack.whiten_rows(root[-count:, -count:].copy(), np.eye(count))
        solved = inverse_root @ white
        shared = lapack.whiten_rows(precision_root, solved[:, :-1].copy())
        diagonal = np.square(inverse_root).sum(axis=1) - np.square(shared).sum(axis=1)
        found.append([solved[:, -1], diagonal])
    return np.concatenate(found, axis=1)
