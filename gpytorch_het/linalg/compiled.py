"""The innermost loops, compiled by Numba. Import this module only for work that repays that.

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


# A call between compiled functions costs as much as a short row, so the helpers are inlined.
_inlined = numba.njit(inline="always")


@_inlined
def _correlate_by_input(
    left: Any, i: int, right: Any, first: int, edges: Any, order: int, terms: Any
) -> None:
    """Fill ``terms``, ``(T, n)``, from entry ``first`` on, with one point's correlations.

    Those under the product come first, and then those under each input. The points are with their
    exponentials, ``(3, d, m)`` and ``(3, d, n)``. ``terms`` must hold the results for point
    ``i − 1`` of ``left``, if there is one.
    """
    square_coefficient = 1 / 3 if order == 2 else 0.0
    smallest = math.exp(-LARGEST_EXPONENT)
    product = terms[0, first:]
    count = len(product)
    for j in range(count):
        product[j] = 1.0
    for k in range(1, len(terms)):
        term = terms[k, first:]
        # Labels, levels and zeros often repeat from one point to the next.
        is_new = i == 0
        for column in range(edges[k - 1], edges[k]):
            is_new |= left[0, column, i] != left[0, column, i - 1]
        if is_new:
            for j in range(count):
                term[j] = 1.0
            for column in range(edges[k - 1], edges[k]):
                own, rising, falling = left[0, column, i], left[1, column, i], left[2, column, i]
                others = right[0, column, first:]
                others_rising, others_falling = right[1, column, first:], right[2, column, first:]
                for j in range(count):
                    t = abs(own - others[j])
                    decay = min(rising * others_falling[j], falling * others_rising[j])
                    correlation = max((1.0 + t * (1.0 + square_coefficient * t)) * decay, smallest)
                    term[j] = max(term[j] * correlation, smallest)
        for j in range(count):
            product[j] = max(product[j] * term[j], smallest)


@_compiled("contract", "nnan", "nsz")
def add_main_effects(
    left: Any, right: Any, edges: Any, variances: Any, order: int, upper: bool, out: Any
) -> None:
    """Fill ``out``, ``(K, m, n)``, with K Matérn kernels of T terms, as in `main_effects`.

    Args:
        left: Scaled points with their exponentials, ``(K, 3, d, m)``.
        right: The same for other points, ``(K, 3, d, n)``.
        edges: Where each input's columns begin, and where the last one's end, ``(T,)``.
        variances: That of the product, and then of each main effect, ``(K, T)``.
        order: The `Family.order` of the kernel.
        upper: Whether to fill only the upper triangles.
        out: The array to fill.
    """
    terms = np.empty((len(edges), out.shape[2]))
    for draw in range(len(out)):
        rows, columns = left[draw], right[draw]
        for i in range(out.shape[1]):
            first = i if upper else 0
            _correlate_by_input(rows, i, columns, first, edges, order, terms)
            row = out[draw, i, first:]
            for j in range(len(row)):
                row[j] = 0.0
            for k in range(len(terms)):
                term, variance = terms[k, first:], variances[draw, k]
                for j in range(len(row)):
                    row[j] += variance * term[j]


@_inlined
def _differentiate_row(
    z: Any, i: int, row: Any, weight: Any, vectors: Any, order: int, by_z: Any, products: Any
) -> None:
    """Add to one coordinate's ``by_z`` and ``products`` what the pairs of site ``i`` bring.

    ``row`` and ``weight`` are that site's row of K and of the weights, from the diagonal on.
    ``row`` is overwritten with the row of S. The other arguments are as in `differentiate`.
    """
    own, others, gradient = z[i], z[i:], by_z[i:]
    count = len(others)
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
        row[j] *= decay
        gradient[j] += row[j] * weight[j]
        total += row[j] * weight[j]
    gradient[0] -= total
    for k in range(len(vectors)):
        vector, product = vectors[k, i:], products[k, i:]
        total = 0.0
        own_entry = vector[0]
        for j in range(count):
            total += row[j] * vector[j]
            product[j] -= row[j] * own_entry
        product[0] += total


@_compiled("contract", "reassoc", "nsz")
def differentiate(
    z: Any, kernel: Any, weights: Any, vectors: Any, order: int, by_z: Any, products: Any
) -> None:
    """Add up the sums over pairs of sites that `Gram.differentiate` needs, with its matrices S.

    Args:
        z: The scaled sites, ``(d, n)``.
        kernel: The upper triangle of their kernel matrix K, ``(n, n)``.
        weights: Twice the objective's derivative in K, upper triangle, ``(n, n)``.
        vectors: The vectors that each coordinate's S multiplies, ``(d, k, n)``.
        order: The `Family.order` of the kernel.
        by_z: The array that the objective's gradient in ``z`` is added to, ``(d, n)``.
        products: The array that S times the ``vectors`` is added to, ``(d, k, n)``.
    """
    row = np.empty(z.shape[1])
    for i in range(len(row)):
        entries, weight = kernel[i, i:], weights[i, i:]
        for c in range(len(z)):
            for j in range(len(entries)):
                row[j] = entries[j]
            _differentiate_row(z[c], i, row, weight, vectors[c], order, by_z[c], products[c])


@_compiled("contract", "reassoc", "nnan", "nsz")
def differentiate_main_effects(
    points: Any,
    edges: Any,
    variances: Any,
    order: int,
    weights: Any,
    vectors: Any,
    by_z: Any,
    products: Any,
    by_log_variances: Any,
    term_products: Any,
) -> None:
    """Add to the last four arguments the fields of `SumDerivatives`, for one kernel.

    The others are as in `add_main_effects`, without its first dimension, and in `differentiate`.
    """
    z = points[0]
    row = np.empty(z.shape[1])
    terms = np.empty((len(edges), len(row)))
    for i in range(len(row)):
        _correlate_by_input(points, i, points, i, edges, order, terms)
        weight, vector, product = weights[i, i:], vectors[0, 0, i:], terms[0, i:]
        for k in range(len(terms)):
            term, variance, term_product = terms[k, i:], variances[k], term_products[k, i:]
            weighted, total, own_entry = 0.0, 0.0, variance * vector[0]
            for j in range(len(term)):
                weighted += weight[j] * term[j]
                total += term[j] * vector[j]
                term_product[j] += term[j] * own_entry
            # The diagonal entry belongs to one pair of sites, and the others to two.
            by_log_variances[k] += variance * (weighted - 0.5 * weight[0] * term[0])
            term_product[0] += variance * total - term[0] * own_entry
        for k in range(1, len(terms)):
            term, product_variance, variance = terms[k, i:], variances[0], variances[k]
            for c in range(edges[k - 1], edges[k]):
                for j in range(len(term)):
                    row[j] = product_variance * product[j] + variance * term[j]
                _differentiate_row(z[c], i, row, weight, vectors[c], order, by_z[c], products[c])


@_compiled()
def upper_envelopes(intercepts: Any, slopes: Any) -> Any:
    """Return the lines on each of m upper envelopes, as `knowledge._upper_envelope` does.

    The arguments are ``(m, k)``.
    """
    count, size = slopes.shape
    by_intercept = np.arange(size)
    stack = np.empty(2 * size, dtype=np.int64)
    # The envelopes follow each other in `lines`, and each ends where the next starts.
    lines, starts = np.empty(count * size, dtype=np.int64), np.zeros(count + 1, dtype=np.int64)
    longest = 2
    for i in range(count):
        a, b = intercepts[i], slopes[i]
        # The order of the intercepts hardly changes from row to row, which suits insertion sort.
        for j in range(1, size):
            line, position = by_intercept[j], j
            while position > 0 and a[by_intercept[position - 1]] < a[line]:
                by_intercept[position] = by_intercept[position - 1]
                position -= 1
            by_intercept[position] = line
        # Going down the intercepts, a line can join the envelope only at one of its ends. There it
        # hides the last line if it overtakes the one before no later than the last line does.
        low = high = size
        stack[size] = by_intercept[0]
        for line in by_intercept[1:]:
            if b[line] > b[stack[high]]:
                while high > low and not _is_on_envelope(a, b, stack[high - 1], stack[high], line):
                    high -= 1
                high += 1
                stack[high] = line
            elif b[line] < b[stack[low]]:
                while high > low and not _is_on_envelope(a, b, line, stack[low], stack[low + 1]):
                    low += 1
                low -= 1
                stack[low] = line
        for j in range(high - low + 1):
            lines[starts[i] + j] = stack[low + j]
        starts[i + 1] = starts[i] + high - low + 1
        longest = max(longest, high - low + 1)
    padded = np.empty((count, longest), dtype=np.int64)
    for i in range(count):
        for j in range(longest):
            padded[i, j] = lines[min(starts[i] + j, starts[i + 1] - 1)]
    return padded


@_inlined
def _is_on_envelope(a: Any, b: Any, before: int, line: int, after: int) -> bool:
    """Return whether the middle one by slope of three lines a + b z is ever the highest."""
    overtakes = (a[before] - a[line]) * (b[after] - b[line])
    is_overtaken = (a[line] - a[after]) * (b[line] - b[before])
    return overtakes < is_overtaken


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
