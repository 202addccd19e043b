"""A product kernel plus a main effect for each input: its matrices and their derivatives.

The T terms share their lengthscales: the product over all columns, then one for each input.
`GramSum` computes them one by one. The compiled loops compute each input's correlations once for
all terms, and take no exponential for a pair of points: exp(−|a − b|) is the smaller of eᵃe⁻ᵇ and
e⁻ᵃeᵇ. So they serve only the Matérn kernels, and points for which those factors cannot overflow.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpytorch_het.linalg.correlation import compiled_for
from gpytorch_het.linalg.families import JITTER, Family
from gpytorch_het.linalg.gram import Gram
from gpytorch_het.linalg.types import Array, Index

# The product of two exponentials of this size is still a normal floating-point number.
_LARGEST_COORDINATE = 350.0


class SumDerivatives(NamedTuple):
    """The derivatives of an objective through the kernel matrix K of n sites.

    Attributes:
        by_z: The first result of `Gram.differentiate`, ``(d, n)``.
        products: Its second result, ``(d, k, n)``.
        by_log_variances: The objective's gradient in the log variance of each term, ``(T,)``.
        term_products: Each term's matrix times the first of the vectors, ``(T, n)``.
    """

    by_z: Array
    products: Array
    by_log_variances: Array
    term_products: Array


class GramSum:
    """The kernel matrix K of n sites, as a `Gram` for each term.

    Args:
        z: The scaled sites, coordinates first, ``(d, n)``.
        variances: The variance of each term, ``(T,)``.
        inputs: The columns of each of the T − 1 main effects.
        family: The correlation function in each coordinate.
    """

    def __init__(self, z: Array, variances: Array, inputs: Sequence[slice], family: Family) -> None:
        self._terms = [
            (columns, Gram(z[columns], variance, family))
            for columns, variance in zip([slice(None), *inputs], variances, strict=True)
        ]

    def upper(self) -> Array:
        """Return a new array with the upper triangle of K, as in `Gram`."""
        (_, product), *main_effects = self._terms
        matrix = product.upper.copy()
        for _, gram in main_effects:
            matrix += gram.upper
        return matrix

    def differentiate(self, weights: Array, vectors: Array) -> SumDerivatives:
        """Return the derivatives, for the arguments of `Gram.differentiate`."""
        found = _no_derivatives(vectors, len(self._terms))
        for term, (columns, gram) in enumerate(self._terms):
            by_z, products = gram.differentiate(weights, vectors[columns])
            found.by_z[columns] += by_z
            found.products[columns] += products
            # The derivative of a term in its log variance is the term itself.
            on_diagonal = weights.diagonal() @ gram.upper.diagonal()
            found.by_log_variances[term] = np.vdot(weights, gram.upper) - 0.5 * on_diagonal
            found.term_products[term] = gram.times(vectors[0, 0])
        return found


class CompiledGramSum(NamedTuple):
    """What `GramSum` gives, by the compiled loops, which store no matrix.

    Attributes:
        loops: The module of compiled loops.
        points: The sites as `_with_exponentials` returns them, ``(1, 3, d, n)``.
        edges: Where each input's columns begin, and where the last one's end, ``(T,)``.
        variances: The variance of each term, ``(1, T)``.
        order: The `Family.order` of the kernel.
    """

    loops: Any
    points: Array
    edges: Index
    variances: Array
    order: int

    def upper(self) -> Array:
        """Return a new array with the upper triangle of K, as in `Gram`."""
        loops, points, edges, variances, order = self
        size = points.shape[-1]
        matrix = np.zeros((size, size))
        loops.add_main_effects(points, points, edges, variances, order, True, matrix[None])
        matrix.reshape(-1)[:: size + 1] = (1 + JITTER) * variances.sum()  # the diagonal
        return matrix

    def differentiate(self, weights: Array, vectors: Array) -> SumDerivatives:
        """Return the derivatives, for the arguments of `Gram.differentiate`."""
        loops, points, edges, variances, order = self
        found = _no_derivatives(vectors, len(edges))
        loops.differentiate_main_effects(
            points[0], edges, variances[0], order, weights, vectors, *found
        )
        return found


def gram_sum(
    z: Array, variances: Array, inputs: Sequence[slice], family: Family
) -> GramSum | CompiledGramSum:
    """Return the kernel matrix for the arguments of `GramSum`, by the quicker way."""
    loops = _loops_for(z.shape[1] ** 2, inputs, family)
    if loops is None or (points := _with_exponentials(z[None], z[None])) is None:
        return GramSum(z, variances, inputs, family)
    return CompiledGramSum(loops, points, _edges(inputs), variances[None], family.order)


def compiled_covariances(
    left: Array, right: Array, variances: Array, inputs: Sequence[slice], family: Family
) -> Array | None:
    """Return the covariances under K kernels, ``(K, m, n)``, or None if no compiled loop applies.

    The points are scaled, ``(K, d, m)`` and ``(K, d, n)``, and the ``variances`` are ``(K, T)``.
    """
    count, height, width = len(left), left.shape[-1], right.shape[-1]
    if width < height:  # the loop is quicker along long rows
        transposed = compiled_covariances(right, left, variances, inputs, family)
        return None if transposed is None else transposed.swapaxes(1, 2)
    if height == 0 or (loops := _loops_for(count * height * width, inputs, family)) is None:
        return None
    rows, columns = _with_exponentials(left, right), _with_exponentials(right, right)
    if rows is None or columns is None:
        return None
    result = np.empty((count, height, width))
    variances = np.ascontiguousarray(variances)
    loops.add_main_effects(rows, columns, _edges(inputs), variances, family.order, False, result)
    return result


def _loops_for(pairs: int, inputs: Sequence[slice], family: Family) -> Any:
    """Return the compiled loops if there are main effects of a Matérn kernel on enough pairs."""
    if not inputs or family.order == 0:
        return None
    return compiled_for(pairs, inputs[-1].stop)


def _with_exponentials(z: Array, reference: Array) -> Array | None:
    """Return a, eᵃ and e⁻ᵃ, ``(K, 3, d, n)``, or None if their products could overflow.

    Here a is ``z``, ``(K, d, n)``, relative to the first point of ``reference``.
    """
    result = np.empty((len(z), 3, *z.shape[1:]))
    offsets = np.subtract(z, reference[..., :1], out=result[:, 0])
    if not np.abs(offsets).max() < _LARGEST_COORDINATE:
        return None
    np.reciprocal(np.exp(offsets, out=result[:, 1]), out=result[:, 2])
    return result


def _edges(inputs: Sequence[slice]) -> Index:
    """Return where each input's columns begin, and where the last one's end."""
    return np.array([0, *(columns.stop for columns in inputs)])


def _no_derivatives(vectors: Array, num_terms: int) -> SumDerivatives:
    """Return zeros to add the derivatives to."""
    num_columns, _, size = vectors.shape
    return SumDerivatives(
        by_z=np.zeros((num_columns, size)),
        products=np.zeros(vectors.shape),
        by_log_variances=np.zeros(num_terms),
        term_products=np.zeros((num_terms, size)),
    )
