"""Many small GPs at once: their likelihoods, their fits and their Student-t predictions.

The site means of each GP have the covariance τ²Σ, with Σ = C + g diag(r / a). C holds the
correlations, g is the nugget, r the relative noise and a the number of runs at each site. L is the
Cholesky factor of Σ. The signal variance τ², and the mean unless it is known, are integrated out.

``parameters`` is ``(B, p)`` for B GPs. A row holds the log of a factor on the global lengthscales,
one for all inputs or one for each, and last the log of g. No GP depends on another in its batch.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.families import LARGEST_EXPONENT, Family
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.linalg.woodbury import within_terms
from gpytorch_het.local.fisher_scoring import FisherScoring
from gpytorch_het.local.sites import SiteOutputs

NUGGET_RANGE = (1e-11, 1e4)
# The standard deviations of the weak priors on a log lengthscale factor and on the log nugget.
PRIOR_SCALES = (2.0, 6.0)
# The least noise of a site mean, relative to τ², that can still be factorised.
_MIN_MEAN_NOISE = 1e-12


def rescale(offsets: Array, parameters: Array) -> Array:
    """Return ``offsets``, ``(d, B, m)``, divided by the lengthscale factors in ``parameters``."""
    return offsets * np.exp(-parameters[:, :-1].T)[..., None]


def _dot(first: Array, second: Array) -> Array:
    """Return the inner products along the last axis."""
    return (first * second).sum(axis=-1)


def _matvec(matrices: Array, vectors: Array) -> Array:
    """Return the product of each matrix, ``(B, m, n)``, with its vector, ``(B, n)``."""
    return (matrices @ vectors[..., None])[..., 0]


def _diagonals(matrices: Array) -> Array:
    """Return a writable view of the diagonal of each matrix: ``(B, n, n)`` to ``(B, n)``."""
    return np.einsum("bii->bi", matrices)


def _inverse_cholesky(matrices: Array) -> Array:
    """Overwrite each matrix with L⁻¹, or with NaN if it cannot be factorised, and return them.

    NumPy has no batched triangular inverse.
    """
    for matrix in matrices:
        # The transpose is in LAPACK's order, and its upper factor is this array's lower one.
        _, failed = lapack.dpotrf(matrix.T, overwrite_a=1)
        if not failed:
            _, failed = lapack.dtrtri(matrix.T, overwrite_c=1)
        if failed:
            matrix[:] = np.nan
    return matrices


class Moments(NamedTuple):
    """The Student-t predictions of B GPs at m points each. Every field is ``(B, m)``.

    Attributes:
        mean: The predictive mean.
        variance: The variance of the latent function.
        noise: The variance of one run where the relative noise is 1.
        df: The degrees of freedom.
    """

    mean: Array
    variance: Array
    noise: Array
    df: Array


class _Factorization(NamedTuple):
    """The terms that the likelihood, its derivatives and the predictions share, for j sites.

    Attributes:
        log_likelihood: The log marginal likelihood up to a constant, ``(B,)``.
        mean_noise: The noise of each site mean, g r / a, ``(B, j)``.
        inverse_root: L⁻¹, ``(B, j, j)``.
        white_residuals: L⁻¹ times the site means less the constant mean, ``(B, j)``.
        white_ones: L⁻¹1, or zeros if the mean is known, ``(B, j)``.
        constant_mean: The estimate of the mean, or zero if it is known, ``(B,)``.
        within: The part of the quadratic form that the scatter within sites makes, ``(B,)``.
        quadratic: The quadratic form of all the runs, ``(B,)``.
    """

    log_likelihood: Array
    mean_noise: Array
    inverse_root: Array
    white_residuals: Array
    white_ones: Array
    constant_mean: Array
    within: Array
    quadratic: Array


@dataclass(frozen=True)
class LocalGPBatch:
    """A batch of B local GPs, each on the j sites of one test point's design.

    Attributes:
        offsets: The coordinates of the sites, measured from the test point and scaled by the
            global lengthscales, ``(d, B, j)``.
        outputs: The standardised outputs at the sites, ``(B, j)``.
        relative_noise: The factor r on the nugget at each site, ``(B, j)``.
        family: The correlation function.
        known_mean: Whether the mean is known to be zero. Otherwise each GP estimates its own.
    """

    offsets: Array
    outputs: SiteOutputs
    relative_noise: Array
    family: Family
    known_mean: bool

    def take(self, rows: Index) -> LocalGPBatch:
        """Return the GPs at these positions in the batch."""
        return LocalGPBatch(
            self.offsets[:, rows],
            self.outputs.take(rows),
            self.relative_noise[rows],
            self.family,
            self.known_mean,
        )

    @property
    def df(self) -> Array:
        """The degrees of freedom of each GP: its runs, less one for an estimated mean, ``(B,)``."""
        num_runs = self.outputs.counts.sum(axis=-1)
        return num_runs if self.known_mean else num_runs - 1

    def _correlations(self, sites: Array) -> tuple[Array, Array | None]:
        """Return C for the scaled ``sites``, and −log C for the Gaussian family, ``(B, j, j)``."""
        if self.family.name != "gaussian":
            return correlation(sites, sites, self.family), None
        # |a − b|² = |a|² + |b|² − 2a·b, which takes one matrix product.
        centered = np.ascontiguousarray((sites - sites[..., :1]).transpose(1, 2, 0))
        squared_norms = _dot(centered, centered)
        exponent = (-2 * centered) @ centered.swapaxes(1, 2)
        exponent += squared_norms[:, :, None]
        exponent += squared_norms[:, None, :]
        np.clip(exponent, 0, LARGEST_EXPONENT, out=exponent)
        return np.exp(-exponent), exponent

    def _correlation_derivatives(
        self, sites: Array, correlations: Array, exponent: Array | None, isotropic: bool
    ) -> Iterator[Array]:
        """Yield the derivative of C in each log lengthscale factor, ``(B, j, j)``."""
        if isotropic and exponent is not None:
            yield 2 * exponent * correlations
            return
        differences = (column[:, :, None] - column[:, None, :] for column in sites)
        log_derivatives = (difference * self.family.decay(difference) for difference in differences)
        if isotropic:
            yield sum(log_derivatives) * correlations
        else:
            yield from (log_derivative * correlations for log_derivative in log_derivatives)

    def _factorize(self, parameters: Array, correlations: Array) -> _Factorization:
        """Return the factorisation of Σ and the terms of the likelihood that follow from it."""
        means, counts = self.outputs.means, self.outputs.counts
        noise = np.exp(parameters[:, -1:]) * self.relative_noise
        mean_noise = np.maximum(noise / counts, _MIN_MEAN_NOISE)
        covariance = correlations.copy()
        _diagonals(covariance)[...] += mean_noise
        inverse_root = _inverse_cholesky(covariance)

        site_within, site_log_det = within_terms(
            noise, counts, counts - 1, self.outputs.sum_squares
        )
        within = site_within.sum(axis=-1)
        log_det = site_log_det.sum(axis=-1) - 2 * np.log(_diagonals(inverse_root)).sum(axis=-1)

        if self.known_mean:
            white_ones = np.zeros_like(means)
            constant_mean = np.zeros(len(means))
        else:  # generalised least squares, on the differences from the first site's mean
            white_ones = inverse_root.sum(axis=-1)
            mean_precision = _dot(white_ones, white_ones)
            white_differences = _matvec(inverse_root, means - means[:, :1])
            constant_mean = means[:, 0] + _dot(white_ones, white_differences) / mean_precision
            log_det += np.log(mean_precision)

        white_residuals = _matvec(inverse_root, means - constant_mean[:, None])
        # The tiny term keeps the logarithm finite where the outputs are constant.
        quadratic = _dot(white_residuals, white_residuals) + within + 1e-24
        return _Factorization(
            log_likelihood=-0.5 * (self.df * np.log(quadratic) + log_det),
            mean_noise=mean_noise,
            inverse_root=inverse_root,
            white_residuals=white_residuals,
            white_ones=white_ones,
            constant_mean=constant_mean,
            within=within,
            quadratic=quadratic,
        )

    def log_likelihood_and_derivatives(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the log likelihood up to a constant, its gradient and its average information.

        Their shapes are ``(B,)``, ``(B, p)`` and ``(B, p, p)``.
        """
        sites = rescale(self.offsets, parameters)
        correlations, exponent = self._correlations(sites)
        terms = self._factorize(parameters, correlations)

        # P is Σ⁻¹ with the constant mean projected out, and the weights w are P times the means.
        transposed = terms.inverse_root.swapaxes(1, 2)
        norm = np.sqrt(_dot(terms.white_ones, terms.white_ones) + 1e-300)
        mean_direction = terms.white_ones / norm[:, None]
        weights = _matvec(transposed, terms.white_residuals)
        mean_term = _matvec(transposed, mean_direction)
        precision = transposed @ terms.inverse_root - mean_term[:, :, None] * mean_term[:, None, :]

        # Each parameter, with its derivative Σ′, needs Σ′w and the log determinant's slope tr(PΣ′).
        products, log_det_slopes = [], []
        isotropic = parameters.shape[1] == 2
        for derivative in self._correlation_derivatives(sites, correlations, exponent, isotropic):
            products.append(_matvec(derivative, weights))
            log_det_slopes.append(np.einsum("bij,bij->b", derivative, precision))
        # The nugget's Σ′ is diagonal, and zero where the noise is at its floor.
        noise_derivative = terms.mean_noise * (terms.mean_noise > _MIN_MEAN_NOISE)
        within_df = (self.outputs.counts - 1).sum(axis=-1)
        products.append(noise_derivative * weights)
        log_det_slopes.append(_dot(noise_derivative, _diagonals(precision)) + within_df)
        stacked_products = np.stack(products, axis=-1)

        # The decrease is minus the gradient of the quadratic form.
        decrease = (weights[:, None] @ stacked_products)[:, 0]
        decrease[:, -1] += terms.within
        signal_precision = (self.df / terms.quadratic)[:, None]
        gradient = 0.5 * (signal_precision * decrease - np.stack(log_det_slopes, axis=-1))

        white_products = terms.inverse_root @ stacked_products
        white_products -= mean_direction[..., None] * (mean_direction[:, None] @ white_products)
        information = white_products.swapaxes(1, 2) @ white_products
        information[:, -1, -1] += terms.within
        information -= decrease[:, :, None] * decrease[:, None, :] / terms.quadratic[:, None, None]
        return terms.log_likelihood, gradient, 0.5 * signal_precision[..., None] * information

    def fit(self, start: Array, prior_mean: Array, free: Mask) -> tuple[Array, Array]:
        """Return the parameters at each GP's posterior mode, ``(B, p)``, and the log posteriors.

        This is Fisher scoring on all designs at once. With BoTorch's batched L-BFGS-B, predictions
        take over half as long again: see ``benchmarks/optimizers.py``.

        Args:
            start: The parameters that the optimisation starts from, ``(B, p)``.
            prior_mean: The mean of the normal priors on the parameters, ``(p,)``.
            free: Whether each parameter is fitted or stays at its start, ``(p,)``.
        """
        lengthscale_spread, nugget_spread = PRIOR_SCALES
        spreads = np.full(len(free), lengthscale_spread)
        spreads[-1] = nugget_spread
        lower = np.full(len(free), -np.inf)
        upper = np.full(len(free), np.inf)
        if free[-1]:
            lower[-1], upper[-1] = np.log(NUGGET_RANGE)

        def log_likelihood(rows: Index, parameters: Array) -> tuple[Array, Array, Array]:
            return self.take(rows).log_likelihood_and_derivatives(parameters)

        optimizer = FisherScoring(log_likelihood, prior_mean, spreads**-2.0, lower, upper, free)
        return optimizer.maximize(start)

    def predict(self, parameters: Array, at: Array) -> Moments:
        """Return the predictions at the points ``at``, ``(d, B, m)``, given like ``offsets``."""
        sites = rescale(self.offsets, parameters)
        correlations, _ = self._correlations(sites)
        terms = self._factorize(parameters, correlations)
        cross = correlation(rescale(at, parameters), sites, self.family)
        white_cross = cross @ terms.inverse_root.swapaxes(1, 2)
        mean = terms.constant_mean[:, None] + _matvec(white_cross, terms.white_residuals)
        variance = np.maximum(1 - _dot(white_cross, white_cross), 1e-16)
        if not self.known_mean:
            mean_precision = _dot(terms.white_ones, terms.white_ones)
            variance += (1 - _matvec(white_cross, terms.white_ones)) ** 2 / mean_precision[:, None]

        # A finite variance takes 3 degrees of freedom. If the runs give fewer, the spread of all
        # the outputs stands in for the missing ones.
        nugget = np.exp(parameters[:, -1])
        missing_df = np.maximum(3 - self.df, 0)
        df = self.df + missing_df
        signal_variance = (terms.quadratic + missing_df / (3 + 3 * nugget)) / (df - 2)
        return Moments(
            mean=mean,
            variance=signal_variance[:, None] * variance,
            noise=np.broadcast_to((signal_variance * nugget)[:, None], mean.shape),
            df=np.broadcast_to(df[:, None], mean.shape),
        )
