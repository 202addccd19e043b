"""A product kernel's matrix on the sites, its factor and its derivatives, in NumPy and LAPACK.

Symmetric matrices are stored as their upper triangle, which halves the work. LAPACK reads the
transpose of such an array, without a copy, as a lower triangle.
"""

import functools
from collections.abc import Iterator, Sequence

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

    def differentiate(self, weights: Array, vector: Array, jacobian: Array) -> tuple[Array, Array]:
        """Return derivatives with respect to parameters that each move one coordinate of ``z``.

        Args:
            weights: Twice the objective's derivative in K, upper triangle, ``(n, n)``.
            vector: Any vector v, ``(n,)``.
            jacobian: The derivative of each coordinate in its own p parameters, ``(d, n, p)``.

        Returns:
            The objective's gradient, ``(d, p)``, and the products (∂K) v, ``(d, n, p)``.
        """
        # Let S be minus the derivative of each entry of K in one coordinate of its row's site. For
        # a parameter with the Jacobian J, the product (∂K) v is then S (J v) − J (S v), entrywise
        # in J. So S is applied to v and to every J v.
        z = self.z
        vectors = np.concatenate([np.ones_like(z)[..., None], jacobian], axis=-1) * vector[:, None]
        by_z = np.zeros_like(z)
        if loops := compiled_for(self.upper.size, len(z)):
            vectors = np.ascontiguousarray(vectors.swapaxes(1, 2))
            products = np.zeros_like(vectors)
            loops.differentiate(z, self.upper, weights, vectors, self.family.order, by_z, products)
            products = products.swapaxes(1, 2)
        else:
            products = self._differentiate_in_numpy(weights, vectors, by_z)
        gradient = (by_z[:, None, :] @ jacobian)[:, 0]
        return gradient, products[..., 1:] - jacobian * products[..., :1]

    def _differentiate_in_numpy(self, weights: Array, vectors: Array, by_z: Array) -> Array:
        """Return each coordinate's S times its ``vectors``, ``(d, n, p + 1)``.

        The objective's gradient in ``z`` is added to ``by_z``, ``(d, n)``. S and ``weights`` are as
        in `differentiate`.
        """
        z = self.z
        products = np.zeros_like(vectors)
        ones = np.ones(len(weights))
        for rows, columns in _row_blocks(len(weights)):
            kernel = self.upper[rows, columns].copy()
            weight = weights[rows, columns].copy()
            for j in range(len(z)):
                # This is a block of S, which is antisymmetric and has a zero diagonal.
                slope = self.family.decay(z[j, rows, None] - z[j, columns])
                slope *= kernel
                products[j, rows] += slope @ vectors[j, columns]
                products[j, columns] -= slope.T @ vectors[j, rows]
                slope *= weight
                by_z[j, rows] -= slope @ ones[columns]
                by_z[j, columns] += ones[rows] @ slope
        return products


class Factor:
    """The Cholesky factorisation of K + diag(``diagonal``), which `invert` turns into the inverse.

    K is the sum of ``grams``.

    Attributes:
        log_det: The log determinant of the matrix.
        inverse: Its inverse, ``(n, n)``, or None until `invert` is called.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not positive definite.
    """

    def __init__(self, grams: Sequence[Gram], diagonal: Array) -> None:
        matrix = grams[0].upper.copy()
        for gram in grams[1:]:
            matrix += gram.upper
        matrix.reshape(-1)[:: len(matrix) + 1] += diagonal
        self._root = lapack.factorize(matrix)
        self.log_det = 2 * np.log(self._root.diagonal()).sum()
        self.inverse: Array | None = None

    def solve(self, right: Array) -> Array:
        """Return the inverse times ``right``, ``(n,)`` or ``(n, p)``."""
        if self.inverse is None:
            solution, _ = dpotrs(self._root.T, right, lower=1)
            return solution
        return self.inverse @ right

    def invert(self) -> Array:
        """Return the whole symmetric inverse. It is computed once, and replaces the factor."""
        if self.inverse is None:
            upper = lapack.invert(self._root)
            del self._root
            self.inverse = np.add(upper, upper.T, order="C")
            self.inverse.reshape(-1)[:: len(upper) + 1] *= 0.5  # the diagonal was counted twice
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
