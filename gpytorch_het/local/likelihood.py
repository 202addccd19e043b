"""Many small GPs at once: their likelihoods, their fits and their Student-t predictions.

Each has covariance τ² (C + g diag(shape / a)). The variance τ², and the mean unless it is known,
are integrated out. The parameters are the logs of the stretch of the lengthscales, one or d of
them, and last the log of the nugget g. No problem depends on another in its batch.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.families import LARGEST_EXPONENT, Family
from gpytorch_het.linalg.types import Array
from gpytorch_het.linalg.woodbury import within_terms
from gpytorch_het.local.selection import Sites

NUGGET_RANGE = (1e-11, 1e4)
# The spreads of the weak priors about the starting values: log stretch, then log nugget.
PRIOR_SPREADS = (2.0, 6.0)
_TOLERANCE = 0.01
_ITERATIONS = 30
# The least noise of a site mean, relative to τ², that can still be factorised.
_LEAST_DIAGONAL = 1e-12


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=-1)


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def _inverse_roots(matrices: Array) -> Array:
    """L⁻¹ for each matrix, in place. NumPy has no batched triangular inverse."""
    for matrix in matrices:
        # The transpose is in LAPACK's order, and its upper factor is this array's lower one.
        if lapack.dpotrf(matrix.T, overwrite_a=1)[1] or lapack.dtrtri(matrix.T, overwrite_c=1)[1]:
            matrix[:] = np.nan
    return matrices


class _Solved(NamedTuple):
    value: Array
    kernel: Array
    diagonal: Array
    root: Array
    """L⁻¹."""
    white: Array
    """L⁻¹ times the residuals."""
    ones: Array
    """L⁻¹1, or zeros if the mean is known."""
    offset: Array
    within: Array
    quadratic: Array


@dataclass(frozen=True)
class Neighbourhoods:
    """B designs of j sites. ``offsets``, ``(d, B, j)``, are scaled and from the test point."""

    offsets: Array
    sites: Sites
    shape: Array
    """The noise at each site over that at the test point, ``(B, j)``."""
    family: Family
    known_mean: bool

    def take(self, rows: Any) -> Neighbourhoods:
        sites = Sites(*(part[rows] for part in self.sites))
        return Neighbourhoods(
            self.offsets[:, rows], sites, self.shape[rows], self.family, self.known_mean
        )

    @property
    def df(self) -> Array:
        return self.sites.counts.sum(axis=-1) - (not self.known_mean)

    def _scaled(self, x: Array) -> Array:
        return self.offsets * np.exp(-x[:, :-1].T)[..., None]

    def _kernel(self, z: Array) -> tuple[Array, Array | None]:
        """The correlations, and for the Gaussian family the exponents, from one product."""
        if self.family.name != "gaussian":
            return correlation(z, z, self.family), None
        centred = np.ascontiguousarray((z - z[..., :1]).transpose(1, 2, 0))
        squares = _dot(centred, centred)
        exponent = (-2 * centred) @ centred.swapaxes(1, 2)
        exponent += squares[:, :, None]
        exponent += squares[:, None, :]
        np.clip(exponent, 0, LARGEST_EXPONENT, out=exponent)
        return np.exp(-exponent), exponent

    def _solve(self, x: Array, kernel: Array) -> _Solved:
        means, counts, sum_squares = self.sites
        noise = np.exp(x[:, -1:]) * self.shape
        diagonal, matrix = np.maximum(noise / counts, _LEAST_DIAGONAL), kernel.copy()
        np.einsum("bii->bi", matrix)[...] += diagonal
        root = _inverse_roots(matrix)
        within, log_det = (
            t.sum(axis=-1) for t in within_terms(noise, counts, counts - 1, sum_squares)
        )
        log_det -= 2 * np.log(np.einsum("bii->bi", root)).sum(-1)
        ones, offset = np.zeros_like(means), np.zeros(len(means))
        if not self.known_mean:
            ones = root.sum(axis=-1)
            offset = means[:, 0] + _dot(ones, _apply(root, means - means[:, :1])) / _dot(ones, ones)
            log_det += np.log(_dot(ones, ones))
        white = _apply(root, means - offset[:, None])
        quadratic = _dot(white, white) + within + 1e-24  # outputs may be constant nearby
        value = -0.5 * (self.df * np.log(quadratic) + log_det)
        return _Solved(value, kernel, diagonal, root, white, ones, offset, within, quadratic)

    def value_and_slope(self, x: Array) -> tuple[Array, Array, Array]:
        """The log likelihood up to a constant, its gradient, and the average information."""
        z = self._scaled(x)
        kernel, exponent = self._kernel(z)
        solved = self._solve(x, kernel)
        transposed = solved.root.swapaxes(1, 2)
        unit = solved.ones / np.sqrt(_dot(solved.ones, solved.ones) + 1e-300)[:, None]
        weights, pull = _apply(transposed, solved.white), _apply(transposed, unit)
        precision = transposed @ solved.root - pull[:, :, None] * pull[:, None, :]
        moves, traces = [], []
        for slope in self._kernel_slopes(z, kernel, exponent, x.shape[1] - 1):
            moves.append(_apply(slope, weights))
            traces.append(np.einsum("bij,bij->b", slope, precision))
        moving = solved.diagonal * (solved.diagonal > _LEAST_DIAGONAL)
        moves.append(moving * weights)
        degrees = (self.sites.counts - 1).sum(axis=-1)
        traces.append(_dot(moving, np.einsum("bii->bi", precision)) + degrees)

        stacked = np.stack(moves, axis=-1)
        falls = (weights[:, None] @ stacked)[:, 0]  # minus the derivatives of the quadratic
        falls[:, -1] += solved.within
        weight = (self.df / solved.quadratic)[:, None]
        gradient = 0.5 * (weight * falls - np.stack(traces, axis=-1))
        white_moves = solved.root @ stacked
        white_moves -= unit[..., None] * (unit[:, None] @ white_moves)
        information = white_moves.swapaxes(1, 2) @ white_moves
        information[:, -1, -1] += solved.within
        information -= falls[:, :, None] * falls[:, None, :] / solved.quadratic[:, None, None]
        return solved.value, gradient, 0.5 * weight[..., None] * information

    def _kernel_slopes(self, z: Array, kernel: Array, exponent: Array | None, count: int) -> Any:
        if count == 1 and exponent is not None:
            return [2 * exponent * kernel]
        differences = (column[:, :, None] - column[:, None, :] for column in z)
        terms = (difference * self.family.decay(difference) for difference in differences)
        return [sum(terms) * kernel] if count == 1 else (term * kernel for term in terms)

    def fit(self, start: Array, centre: Array, free: np.ndarray) -> tuple[Array, Array]:
        """Climb from ``start``, ``(B, p)``, under priors about ``centre``: ends and values.

        This is Fisher scoring on all designs at once. With BoTorch's batched L-BFGS-B, predictions
        take over half as long again: see ``benchmarks/optimizers.py``.
        """
        precision = np.array([PRIOR_SPREADS[0]] * (len(free) - 1) + [PRIOR_SPREADS[1]]) ** -2.0
        lower, upper = np.full((2, len(free)), [[-np.inf], [np.inf]])
        if free[-1]:
            lower[-1], upper[-1] = np.log(NUGGET_RANGE)

        def evaluate(rows: np.ndarray, x: Array) -> tuple[Array, Array, np.ndarray]:
            with np.errstate(all="ignore"):
                value, gradient, information = self.take(rows).value_and_slope(x)
            value -= 0.5 * _dot((x - centre) ** 2, precision)
            gradient -= precision * (x - centre)
            blocked = ~free | ((x <= lower) & (gradient < 0)) | ((x >= upper) & (gradient > 0))
            information += np.diag(precision)
            pinned = blocked[:, :, None] | blocked[:, None, :] | ~np.isfinite(information)
            gradient = np.where(blocked | ~np.isfinite(gradient), 0.0, gradient)
            step = np.linalg.solve(
                np.where(pinned, np.eye(len(free)), information), gradient[..., None]
            )
            return np.nan_to_num(value, nan=-np.inf), gradient, step[..., 0]

        x, active = np.clip(start, lower, upper), np.arange(len(start))
        value, gradient, step = evaluate(active, x)
        length = np.ones(len(x))
        for _ in range(_ITERATIONS):
            moves = step[active] * length[active, None]
            moves /= np.maximum(1, np.abs(moves / np.sqrt(1 / precision)).max(axis=-1) / 0.6)[
                :, None
            ]
            promising = 0.5 * _dot(gradient[active], moves) > _TOLERANCE
            active, moves = active[promising], moves[promising]
            if len(active) == 0:
                break
            trial = np.clip(x[active] + moves, lower, upper)
            found, new_gradient, new_step = evaluate(active, trial)
            better = found > value[active]
            # Stretch or shrink the next step by how far this one was from the peak along it.
            left = _dot(new_gradient, moves) / _dot(gradient[active], moves)
            used = np.linalg.norm(moves, axis=-1) / np.linalg.norm(step[active], axis=-1)
            length[active] = np.where(
                better, np.where(left > 0.5, 2 * np.maximum(used, 0.5), 1.0), 0.3 * used
            )
            kept = active[better]
            x[kept], value[kept] = trial[better], found[better]
            gradient[kept], step[kept] = new_gradient[better], new_step[better]
        return x, value

    def predict(self, x: Array, at: Array) -> Array:
        """Mean, latent variance, noise and degrees of freedom, ``(4, B, m)``.

        ``at``, ``(d, B, m)``, is in the coordinates of ``offsets``.
        """
        z = self._scaled(x)
        solved = self._solve(x, self._kernel(z)[0])
        at = at * np.exp(-x[:, :-1].T)[..., None]
        explained = correlation(at, z, self.family) @ solved.root.swapaxes(1, 2)
        mean = solved.offset[:, None] + _apply(explained, solved.white)
        variance = np.maximum(1 - _dot(explained, explained), 1e-16)
        if not self.known_mean:
            variance += (1 - _apply(explained, solved.ones)) ** 2 / _dot(solved.ones, solved.ones)[
                :, None
            ]
        # With too few runs for a finite variance, the outputs' own spread stands in for the rest.
        nugget, lacking = np.exp(x[:, -1]), np.maximum(3 - self.df, 0)
        df = self.df + lacking
        scale = (solved.quadratic + lacking / (3 + 3 * nugget)) / (df - 2)
        parts = mean, scale[:, None] * variance, (scale * nugget)[:, None], df[:, None]
        return np.stack(np.broadcast_arrays(*parts))
