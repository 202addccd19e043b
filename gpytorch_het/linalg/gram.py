"""A product kernel's matrix on the sites, its factor and its derivatives, in NumPy and LAPACK.

Symmetric matrices are stored as their upper triangle, which halves the work. LAPACK reads the
transpose of such an array, without a copy, as a lower triangle.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas
from scipy.linalg.lapack import dpotrs

from gpytorch_het.linalg import lapack
from gpytorch_het.linalg.correlation import compiled_for, correlation
from gpytorch_het.linalg.families import JITTER, LARGEST_EXPONENT, Family
from gpytorch_het.linalg.types import Array

# A block of this many entries and its temporaries stay in the processor's cache.
_BLOCK_ENTRIES = 12_000


@functools.lru_cache(maxsize=64)
def _upper_mask(size: int) -> Array:
    return np.triu(np.ones((size, size)))


def _row_blocks(size: int) -> Iterator[tuple[slice, slice]]:
    """Rows and columns of blocks that cover the upper triangle."""
    start = 0
    while start < size:
        stop = min(size, start + max(8, _BLOCK_ENTRIES // (size - start)))
        yield slice(start, stop), slice(start, size)
        start = stop


class Gram:
    """The kernel matrix K of scaled sites ``z``, which has one row per coordinate: ``(d, n)``."""

    def __init__(self, z: Array, outputscale: float, family: Family) -> None:
        self.z, self.family, size = np.ascontiguousarray(z), family, z.shape[1]
        self.upper, self._order = np.zeros((size, size)), family.order
        if loops := compiled_for(size * size, len(z)):
            z = self.z[None]
            loops.correlate(z, z, self._order, float(outputscale), True, self.upper[None])
        else:
            far_apart = family.exponent(z.max(axis=1) - z.min(axis=1)).sum() > LARGEST_EXPONENT
            for rows, columns in _row_blocks(size):
                block = correlation(z[:, rows], z[:, columns], family, far_apart)
                block[:, : len(block)] *= _upper_mask(len(block))
                np.multiply(block, outputscale, out=self.upper[rows, columns])
        self.upper.reshape(-1)[:: size + 1] *= 1 + JITTER

    def differentiate(self, weights: Array, vector: Array, jacobian: Array) -> tuple[Array, Array]:
        """Differentiate with respect to parameters that each move one coordinate.

        Args:
            weights: Twice the objective's derivative in K, upper triangle, ``(n, n)``.
            vector: Any vector v, ``(n,)``.
            jacobian: The derivative of each coordinate in its own p parameters, ``(d, n, p)``.

        Returns:
            The objective's gradient, ``(d, p)``, and the products (∂K) v, ``(d, n, p)``.
        """
        z, pulls = self.z, np.zeros_like(self.z)
        right = np.concatenate([np.ones_like(z)[..., None], jacobian], axis=-1) * vector[:, None]
        if loops := compiled_for(self.upper.size, len(z)):
            right = np.ascontiguousarray(right.swapaxes(1, 2))
            products = np.zeros_like(right)
            loops.differentiate(z, self.upper, weights, right, self._order, pulls, products)
            products = products.swapaxes(1, 2)
        else:
            products = self._differentiate_plainly(weights, right, pulls)
        gradient = (pulls[:, None, :] @ jacobian)[:, 0]
        return gradient, products[..., 1:] - jacobian * products[..., :1]

    def _differentiate_plainly(self, weights: Array, right: Array, pulls: Array) -> Array:
        z, products, ones = self.z, np.zeros_like(right), np.ones(len(weights))
        for rows, columns in _row_blocks(len(ones)):
            kernel, weight = self.upper[rows, columns].copy(), weights[rows, columns].copy()
            for j in range(len(z)):
                # Minus the derivative of K in z at the row: antisymmetric, with a zero diagonal.
                slope = self.family.decay(z[j, rows, None] - z[j, columns])
                slope *= kernel
                products[j, rows] += slope @ right[j, columns]
                products[j, columns] -= slope.T @ right[j, rows]
                slope *= weight
                pulls[j, rows] -= slope @ ones[columns]
                pulls[j, columns] += ones[rows] @ slope
        return products


class Factor:
    """The Cholesky factorisation of K + diag(``diagonal``), and then its inverse.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not positive definite.
    """

    def __init__(self, gram: Gram, diagonal: Array) -> None:
        matrix = gram.upper.copy()
        matrix.reshape(-1)[:: len(matrix) + 1] += diagonal
        self._root = lapack.factorise(matrix)
        self.log_det = 2 * np.log(self._root.diagonal()).sum()
        self.inverse: Array | None = None

    def solve(self, right: Array) -> Array:
        """The inverse times ``right``, ``(n,)`` or ``(n, p)``."""
        if self.inverse is None:
            return dpotrs(self._root.T, right, lower=1)[0]
        return self.inverse @ right

    def invert(self) -> Array:
        """The whole symmetric inverse. It takes the factor's memory."""
        if self.inverse is None:
            half = lapack.invert(self._root)
            del self._root
            self.inverse = np.add(half, half.T, order="C")
            self.inverse.reshape(-1)[:: len(half) + 1] *= 0.5
        return self.inverse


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
