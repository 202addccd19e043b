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

# Adding this rounds a number to a whole one, which lands in the lowest bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10  # in two parts, so that multiples are exact
_UNDERFLOW = 700.0
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


def _compiled(*freedoms: str) -> Callable[[Any], Any]:
    def compile(function: Any) -> Any:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(freedoms)}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # there is no folder to keep the compiled code in
            return numba.njit(**options)(function)

    return compile


@_compiled("contract")
def correlate(left: Any, right: Any, order: int, scale: float, upper: bool, out: Any) -> None:
    """Fill ``out``, ``(B, m, n)`` or its upper triangles, from ``(B, d, m)`` and ``(B, d, n)``."""
    size, curve = right.shape[2], 1 / 3 if order == 2 else 0.0
    exponents, powers = np.empty(size), np.empty(size)
    bits, least = powers.view(np.int64), scale * math.exp(-LARGEST_EXPONENT)
    for batch in range(len(out)):
        for i in range(out.shape[1]):
            first = i if upper else 0
            row, count = out[batch, i, first:], size - first
            for j in range(count):
                row[j], exponents[j] = scale, 0.0
            for column in range(left.shape[1]):
                own, others = left[batch, column, i], right[batch, column, first:]
                if order == 0:
                    for j in range(count):
                        exponents[j] += (own - others[j]) ** 2
                else:
                    for j in range(count):
                        t = abs(own - others[j])
                        exponents[j] += t
                        row[j] *= 1.0 + t * (1.0 + curve * t)
            # The library's exponential takes one entry at a time, so here it is 2ᵏ exp(rest).
            for j in range(count):
                x = -_UNDERFLOW if exponents[j] > _UNDERFLOW else -exponents[j]
                powers[j] = x * (1 / math.log(2)) + _ROUNDER
                whole = powers[j] - _ROUNDER
                rest, series = x - whole * _LOG_2[0] - whole * _LOG_2[1], 0.0
                for term in numba.literal_unroll(_TAYLOR):
                    series = series * rest + term
                row[j] *= series
            for j in range(count):
                bits[j] = (bits[j] + 1023) << 52
            for j in range(count):
                value = row[j] * powers[j]
                row[j] = least if (value < least) | (exponents[j] > _UNDERFLOW) else value


@_compiled("contract", "reassoc", "nsz")
def differentiate(
    z: Any, kernel: Any, weights: Any, right: Any, order: int, pulls: Any, products: Any
) -> None:
    """The sums of `Gram.differentiate`. ``right`` and ``products`` are ``(d, p + 1, n)``."""
    size = z.shape[1]
    slopes = np.empty(size)
    for i in range(size):
        row, weight, count = kernel[i, i:], weights[i, i:], size - i
        for column in range(len(z)):
            own, others, pull, total = z[column, i], z[column, i:], pulls[column, i:], 0.0
            for j in range(count):
                difference = own - others[j]
                s = abs(difference) + 1.0
                if order == 2:
                    decay = difference * s / (s * s + s + 1.0)
                else:
                    decay = difference / s if order == 1 else 2.0 * difference
                slopes[j] = decay * row[j]
                pull[j] += slopes[j] * weight[j]
                total += slopes[j] * weight[j]
            pull[0] -= total
            for k in range(right.shape[1]):
                vector, product, total = right[column, k, i:], products[column, k, i:], 0.0
                mine = vector[0]
                for j in range(count):
                    total += slopes[j] * vector[j]
                    product[j] -= slopes[j] * mine
                product[0] += total


@_compiled("contract")
def select_by_variance(z: Any, noise: Any, order: int, start: int, chosen: Any) -> None:
    """The ALC designs of `local.selection.select`. Point 0 of ``z``, ``(B, d, m)``, is the test."""
    count, size = z.shape[2], chosen.shape[1]
    white, out = np.empty((size, count)), np.empty((1, 1, count))
    row = out[0, 0]
    for batch in range(len(z)):
        points, own = z[batch : batch + 1], noise[batch]
        correlate(points[:, :, :1].copy(), points, order, 1.0, False, out)
        cross, variance, gains = row.copy(), np.ones(count), np.empty(count)
        for step in range(size):
            index = step + 1
            if step >= start:
                for j in range(count):
                    gains[j] = cross[j] ** 2 / (max(variance[j], 0.0) + own[j])
                gains[0] = -np.inf
                gains[chosen[batch, :step] + 1] = -np.inf
                index = int(gains.argmax())
            chosen[batch, step] = index - 1
            correlate(points[:, :, index : index + 1].copy(), points, order, 1.0, False, out)
            for earlier in white[:step]:
                weight = earlier[index]
                for j in range(count):
                    row[j] -= weight * earlier[j]
            scale = 1 / math.sqrt(max(variance[index], 0.0) + own[index])
            at_test_point = row[0] * scale
            for j in range(count):
                white[step, j] = value = row[j] * scale
                variance[j] -= value * value
                cross[j] -= value * at_test_point
