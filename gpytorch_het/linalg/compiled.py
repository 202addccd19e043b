"""The loops over pairs of points, compiled by Numba. Import it only for work that repays that.

NumPy makes a pass through memory for each operation. Here a row stays in the cache, and is handled
several entries at a time. ``order`` is the degree of a Matérn's polynomial, or 0 for the Gaussian.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gpytorch_het.linalg.families import LARGEST_EXPONENT
from gpytorch_het.linalg.numba_cache import cache_if_possible

# Adding this rounds a number to a whole one, which lands in the lowest bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# log 2 is the sum of these two parts. Whole multiples of the first are exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
# exp(−x) is close to underflow from this x on.
_UNDERFLOW = 700.0
# The coefficients of the exponential's series, from the highest power down.
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


def _compiled(*fastmath: str) -> Callable[[Any], Any]:
    """Return a decorator that compiles with these fast-math flags, and caches on disk if it can."""

    def compile(function: Any) -> Any:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
        dispatcher = numba.njit(**options)(function)
        cache_if_possible(dispatcher, function)
        return dispatcher

    return compile


@_compiled("contract")
def correlate(left: Any, right: Any, order: int, scale: float, upper: bool, out: Any) -> None:
    """Fill ``out``, ``(B, m, n)``, with ``scale`` times the correlations of two sets of points.

    The points are scaled, ``(B, d, m)`` and ``(B, d, n)``. With ``upper``, only the upper triangles
    are filled.
    """
    size = right.shape[2]
    square_coefficient = 1 / 3 if order == 2 else 0.0
    exponents = np.empty(size)
    powers = np.empty(size)
    power_bits = powers.view(np.int64)
    smallest = scale * math.exp(-LARGEST_EXPONENT)
    for batch in range(len(out)):
        for i in range(out.shape[1]):
            first = i if upper else 0
            row = out[batch, i, first:]
            count = size - first
            # Multiply the coordinates' polynomials into the row, and add up their exponents.
            for j in range(count):
                row[j] = scale
                exponents[j] = 0.0
            for column in range(left.shape[1]):
                own = left[batch, column, i]
                others = right[batch, column, first:]
                if order == 0:
                    for j in range(count):
                        exponents[j] += (own - others[j]) ** 2
                else:
                    for j in range(count):
                        t = abs(own - others[j])
                        exponents[j] += t
                        row[j] *= 1.0 + t * (1.0 + square_coefficient * t)
            # The library's exponential takes one entry at a time. So exp(x) is computed here as
            # 2ᵏ exp(x − k log 2), with a whole k and a series for the second factor.
            for j in range(count):
                x = -_UNDERFLOW if exponents[j] > _UNDERFLOW else -exponents[j]
                powers[j] = x * (1 / math.log(2)) + _ROUNDER
                k = powers[j] - _ROUNDER
                reduced = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
                series = 0.0
                for term in numba.literal_unroll(_TAYLOR):
                    series = series * reduced + term
                row[j] *= series
            # Moving k from the lowest bits to the exponent's bits, with their bias, makes 2ᵏ.
            for j in range(count):
                power_bits[j] = (power_bits[j] + 1023) << 52
            for j in range(count):
                value = row[j] * powers[j]
                row[j] = smallest if (value < smallest) | (exponents[j] > _UNDERFLOW) else value


@_compiled("contract")
def add_main_effects(
    left: Any, right: Any, edges: Any, variances: Any, order: int, out: Any
) -> None:
    """Fill ``out``, ``(K, m, n)``, with K product kernels, each with a main effect for p inputs.

    Args:
        left: Scaled points, ``(K, m, d)``.
        right: Scaled points, coordinates first, ``(K, d, n)``.
        edges: Where each input's columns begin, and where the last one's end, ``(p + 1,)``.
        variances: That of the product, and then of each main effect, ``(K, 1 + p)``.
        order: The `Family.order` of the kernel.
        out: The array to fill.
    """
    size = right.shape[2]
    by_input = np.empty((len(edges) - 1, 1, 1, size))
    product = np.empty(size)
    smallest = math.exp(-LARGEST_EXPONENT)
    for draw in range(len(out)):
        for i in range(out.shape[1]):
            row = out[draw, i]
            row[:] = 0.0
            product[:] = 1.0
            for k in range(len(by_input)):
                first, last = edges[k], edges[k + 1]
                # Labels, levels and zeros often repeat from one point to the next.
                is_new = i == 0
                for column in range(first, last):
                    is_new |= left[draw, i, column] != left[draw, i - 1, column]
                if is_new:
                    own = left[draw, i, first:last].reshape(1, -1, 1)
                    others = right[draw, first:last].reshape(1, -1, size)
                    correlate(own, others, order, 1.0, False, by_input[k])
                correlations, variance = by_input[k, 0, 0], variances[draw, 1 + k]
                for j in range(size):
                    row[j] += variance * correlations[j]
                    value = product[j] * correlations[j]
                    product[j] = smallest if value < smallest else value
            for j in range(size):
                row[j] += variances[draw, 0] * product[j]


@_compiled("contract", "reassoc", "nsz")
def differentiate(
    z: Any, kernel: Any, weights: Any, vectors: Any, order: int, by_z: Any, products: Any
) -> None:
    """Add up the sums over pairs of sites that `Gram.differentiate` needs, with its matrices S.

    Args:
        z: The scaled sites, ``(d, n)``.
        kernel: The upper triangle of their kernel matrix K, ``(n, n)``.
        weights: Twice the objective's derivative in K, upper triangle, ``(n, n)``.
        vectors: The vectors that each coordinate's S multiplies, ``(d, p + 1, n)``.
        order: The `Family.order` of the kernel.
        by_z: The array that the objective's gradient in ``z`` is added to, ``(d, n)``.
        products: The array that S times the ``vectors`` is added to, ``(d, p + 1, n)``.
    """
    size = z.shape[1]
    slopes = np.empty(size)  # row i of S, from the diagonal on
    for i in range(size):
        row = kernel[i, i:]
        weight = weights[i, i:]
        count = size - i
        for column in range(len(z)):
            own = z[column, i]
            others = z[column, i:]
            gradient = by_z[column, i:]
            total = 0.0
            for j in range(count):
                difference = own - others[j]
                s = abs(difference) + 1.0
                # This is `Family.decay`.
                if order == 2:
                    decay = difference * s / (s * s + s + 1.0)
                elif order == 1:
                    decay = difference / s
                else:
                    decay = 2.0 * difference
                slopes[j] = decay * row[j]
                gradient[j] += slopes[j] * weight[j]
                total += slopes[j] * weight[j]
            gradient[0] -= total
            for k in range(vectors.shape[1]):
                vector = vectors[column, k, i:]
                product = products[column, k, i:]
                total = 0.0
                own_entry = vector[0]
                for j in range(count):
                    total += slopes[j] * vector[j]
                    product[j] -= slopes[j] * own_entry
                product[0] += total


@_compiled("contract")
def select_by_variance(z: Any, noise: Any, order: int, start: int, chosen: Any) -> None:
    """Fill ``chosen`` with greedy local designs that most reduce the variance at a test point.

    This is the ALC criterion of the local GPs, for a batch of B test points.

    Args:
        z: Scaled points, ``(B, d, m)``: the test point, then the candidates from the nearest on.
        noise: The noise variance at each of them, over the prior variance, ``(B, m)``.
        order: The `Family.order` of the kernel.
        start: The number of nearest candidates that each design begins with.
        chosen: The array for the designs, ``(B, size)``, as indices among the candidates.
    """
    count = z.shape[2]
    size = chosen.shape[1]
    white = np.empty((size, count))  # the whitened covariances of the chosen points with all points
    out = np.empty((1, 1, count))
    row = out[0, 0]
    for batch in range(len(z)):
        points = z[batch : batch + 1]
        nugget = noise[batch]
        correlate(points[:, :, :1].copy(), points, order, 1.0, False, out)
        # Each point's covariance with the test point and its variance, given the design so far.
        cross = row.copy()
        variance = np.ones(count)
        gains = np.empty(count)
        for step in range(size):
            index = step + 1
            if step >= start:
                for j in range(count):
                    gains[j] = cross[j] ** 2 / (max(variance[j], 0.0) + nugget[j])
                gains[0] = -np.inf
                gains[chosen[batch, :step] + 1] = -np.inf
                index = int(gains.argmax())
            chosen[batch, step] = index - 1
            # Condition on the new point, by one more step of a Cholesky factorisation.
            correlate(points[:, :, index : index + 1].copy(), points, order, 1.0, False, out)
            for earlier in white[:step]:
                weight = earlier[index]
                for j in range(count):
                    row[j] -= weight * earlier[j]
            scale = 1 / math.sqrt(max(variance[index], 0.0) + nugget[index])
            at_test_point = row[0] * scale
            for j in range(count):
                value = row[j] * scale
                white[step, j] = value
                variance[j] -= value * value
                cross[j] -= value * at_test_point
