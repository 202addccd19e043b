"""A product kernel's matrix on the sites, its factor and its derivatives, in NumPy and LAPACK.

Symmetric matrices are stored as their upper triangle, which halves the work. LAPACK reads the
transpose of such an array, without a copy, as a lower triangle.
"""

import functools
from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy.linalg import blas
from scipy.linalg.lapack import dpotrs

from gpytorch_het.linalg import lapack
from gpytorch_het.linalg.correlation import compiled_for, correlation
from gpytorch_het.linalg.families import JITTER, LARGEST_EXPONENT, Family
from gpytorch_het.linalg.types import Array

# A block of this many entries and its temporaries stay in the processor's cache.
_BLOCK_ENTRIES = 12_000
_MIN_BLOCK_ROWS = 8


@functools.lru_cache(maxsize=64)
def _upper_mask(size: int) -> Array:
    """Return the square matrix that has ones in its upper triangle and zeros below."""
    return np.triu(np.ones((size, size)))


def _row_blocks(size: int) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and columns of blocks that cover the upper triangle of a square matrix."""
    start = 0
    while start < size:
        stop = min(size, start + max(_MIN_BLOCK_ROWS, _BLOCK_ENTRIES // (size - start)))
        yield slice(start, stop), slice(start, size)
        start = stop


class Gram:
    """The kernel matrix K of n sites.

    Attributes:
        z: The scaled sites, coordinates first, ``(d, n)``.
        family: The correlation function in each coordinate.
        upper: The upper triangle of K, with jitter on the diagonal and zeros below, ``(n, n)``.
    """

    def __init__(self, z: Array, outputscale: float, family: Family) -> None:
        num_inputs, size = z.shape
        self.z = np.ascontiguousarray(z)
        self.family = family
        self.upper = np.zeros((size, size))
        if loops := compiled_for(size * size, num_inputs):
            batch = self.z[None]
            loops.correlate(batch, batch, family.order, float(outputscale), True, self.upper[None])
        else:
            widths = z.max(axis=1) - z.min(axis=1)
            may_underflow = family.exponent(widths).sum() > LARGEST_EXPONENT
            for rows, columns in _row_blocks(size):
                block = correlation(z[:, rows], z[:, columns], family, may_underflow)
                block[:, : len(block)] *= _upper_mask(len(block))
                np.multiply(block, outputscale, out=self.upper[rows, columns])
        self.upper.reshape(-1)[:: size + 1] *= 1 + JITTER  # the diagonal

    def times(self, vector: Array) -> Array:
        """Return K times ``vector``, ``(n,)``."""
        return blas.dsymv(1.0, self.upper.T, vector, lower=1)

    def differentiate(self, weights: Array, vectors: Array) -> tuple[Array, Array]:
        """Return derivatives with respect to each coordinate of ``z``.

        For one coordinate, let S be minus the derivative of each entry of K in its row's site.

        Args:
            weights: Twice the objective's derivative in K, upper triangle, ``(n, n)``.
            vectors: The vectors to multiply by each coordinate's S, ``(d, k, n)``.

        Returns:
            The objective's gradient in ``z``, ``(d, n)``, and those products, ``(d, k, n)``.
        """
        z, by_z, products = self.z, np.zeros(self.z.shape), np.zeros(vectors.shape)
        if loops := compiled_for(self.upper.size, len(z)):
            loops.differentiate(z, self.upper, weights, vectors, self.family.order, by_z, products)
        else:
            self._differentiate_in_numpy(weights, vectors, by_z, products)
        return by_z, products

    def _differentiate_in_numpy(
        self, weights: Array, vectors: Array, by_z: Array, products: Array
    ) -> None:
        """Add the two results of `differentiate` to ``by_z`` and ``products``."""
        z, ones = self.z, np.ones(len(weights))
        for rows, columns in _row_blocks(len(weights)):
            kernel = np.ascontiguousarray(self.upper[rows, columns])
            weight = np.ascontiguousarray(weights[rows, columns])
            for j in range(len(z)):
                # This is a block of S, which is antisymmetric and has a zero diagonal.
                slope = self.family.decay(z[j, rows, None] - z[j, columns])
                slope *= kernel
                products[j, :, rows] += vectors[j, :, columns] @ slope.T
                products[j, :, columns] -= vectors[j, :, rows] @ slope
                slope *= weight
                by_z[j, rows] -= slope @ ones[columns]
                by_z[j, columns] += ones[rows] @ slope


class Factor:
    """The Cholesky factorisation of ``upper`` + diag(``diagonal``), which overwrites ``upper``.

    That is an upper triangle with zeros below. The factor is inverted in place, and only as far as
    is asked for: `inverse_diagonal` takes half the time of `invert`.

    Attributes:
        log_det: The log determinant of the matrix.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not positive definite.
    """

    def __init__(self, upper: Array, diagonal: Array) -> None:
        upper.reshape(-1)[:: len(upper) + 1] += diagonal
        self._matrix = lapack.factorize(upper)
        self._holds: Literal["root", "inverse root", "inverse"] = "root"
        self.log_det = 2 * np.log(upper.diagonal()).sum()

    def solve(self, right: Array) -> Array:
        """Return the inverse times ``right``, ``(n,)`` or ``(n, p)``."""
        if self._holds != "root":
            return self.invert() @ right
        solution, _ = dpotrs(self._matrix.T, right, lower=1)
        return solution

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the inverse, ``(n,)``."""
        if self._holds == "inverse":
            return self._matrix.diagonal()
        inverse_root = self._inverse_root()
        return (inverse_root[:, None, :] @ inverse_root[:, :, None])[:, 0, 0]

    def invert(self) -> Array:
        """Return the whole symmetric inverse, ``(n, n)``."""
        if self._holds != "inverse":
            upper = lapack.times_transpose(self._inverse_root())
            self._matrix, self._holds = np.add(upper, upper.T, order="C"), "inverse"
            self._matrix.reshape(-1)[:: len(upper) + 1] *= 0.5  # the diagonal was counted twice
        return self._matrix

    def _inverse_root(self) -> Array:
        """Return the inverse of the factor, ``(n, n)``."""
        if self._holds == "root":
            self._matrix, self._holds = lapack.invert_root(self._matrix), "inverse root"
        return self._matrix


def add_outer(upper: Array, left: Array, right: Array) -> None:
    """Add ``left rightᵀ + right leftᵀ`` to an upper triangle, in place."""
    blas.dsyr2(1.0, left, right, a=upper.T, lower=1, overwrite_a=1)


def add_sandwich(upper: Array, symmetric: Array, diagonal: Array) -> None:
    """Add ``symmetric diag(diagonal) symmetric`` to an upper triangle, in place."""
    # One symmetric update for each sign costs half as much as a general product.
    for sign in (1.0, -1.0):
        chosen = sign * diagonal > 0
        if chosen.any():
            root = symmetric[chosen]
            root *= np.sqrt(sign * diagonal[chosen])[:, None]
            lapack.add_squares(upper, root, sign)
