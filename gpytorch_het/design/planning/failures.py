"""The probability that a run succeeds: a GP classifier with a probit link.

Its kernel is a constant, plus a term for each input alone, plus a broad and a narrow term in all
inputs together. The variance of each term is learned, so failures are blamed on the fewest inputs
that explain them. Inference is by expectation propagation (Rasmussen and Williams 2006, §3.6),
since Laplace's method gives several times too high a probability where every run has failed.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gpytorch_het.acquisition.tail_probabilities import log_cdf, log_pdf
from gpytorch_het.linalg.kriging import in_chunks, whiten
from gpytorch_het.linalg.woodbury import add_diagonal, cholesky
from gpytorch_het.space.search_space import SearchSpace

# A gain is multiplied by this power of the probability of success. No model of an output learns
# from a failed run, so the gain stays high where runs fail, and the first power does not offset it.
_POWER = 3
# Lengthscales, in widths of the box. Two labels are one width apart.
_BROAD, _NARROW = 0.5, 0.1
# The prior of each term's variance: its centre, which is large because most failures recur, and
# its weight in degrees of freedom.
_PRIOR_VARIANCE, _PRIOR_WEIGHT = 10.0, 0.5
_MAX_SITES = 300
_NUM_SWEEPS = 40


class _Approximation(NamedTuple):
    """Normal pseudo-observations of the latent function, in place of the runs.

    Attributes:
        X: Their inputs, ``(n, d)``.
        precisions: Their precisions, ``(n,)``.
        shifts: Their values times their precisions, ``(n,)``.
        variances: The variance of each term of the kernel, ``(T,)``.
    """

    X: Tensor
    precisions: Tensor
    shifts: Tensor
    variances: Tensor


class FailureClassifier:
    """The probability of success at any input. It is fitted when it is first needed.

    Args:
        space: The space, which sets the scale of distances.
        finished: The inputs of the runs that succeeded, ``(N, d)``.
        failed: The inputs of the runs that failed, ``(f, d)``. With none, every run succeeds.
    """

    def __init__(self, space: SearchSpace, finished: Tensor, failed: Tensor) -> None:
        self._space, self._finished, self._failed = space, finished, failed

    @property
    def has_failures(self) -> bool:
        """Whether any run has failed."""
        return len(self._failed) > 0

    def log_success(self, X: Tensor) -> Tensor:
        """Return the log probability that a run at each row of ``X`` succeeds, ``(m,)``."""
        if not self.has_failures:
            return X.new_zeros(len(X))
        mean, variance = self._latent(X)
        return log_cdf(mean / (1 + variance).sqrt(), None)

    def log_weights(self, X: Tensor) -> Tensor:
        """Return the log of the factor on the gain from a run at each row of ``X``, ``(m,)``."""
        return _POWER * self.log_success(X)

    def reliable_rows(self, X: Tensor) -> Tensor:
        """Return the rows of ``X`` that are at least half as likely to succeed as the likeliest."""
        log_success = self.log_success(X)
        return X[log_success >= log_success.max() - math.log(2)]

    def given_failure(self, X: Tensor) -> Self:
        """Return the classifier that has also seen a run fail at ``X``, ``(1, d)``."""
        known = self._approximation
        mean, variance = self._latent(X)
        precision, shift = _pseudo_observations(mean, variance, signs=-torch.ones_like(mean))
        updated = copy.copy(self)
        updated._approximation = known._replace(
            X=torch.cat([known.X, X]),
            precisions=torch.cat([known.precisions, precision]),
            shifts=torch.cat([known.shifts, shift]),
        )
        del updated._posterior
        return updated

    def _terms(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the correlations under each term of the kernel, ``(T, m, n)``."""
        first, second = self._space.in_widths(first), self._space.in_widths(second)
        slices = self._space.schema.coded_slices
        gaps = torch.stack([torch.cdist(first[:, s], second[:, s], p=math.inf) for s in slices])
        overall = gaps.square().sum(dim=0).sqrt()
        scaled = torch.stack([0 * overall, *gaps / _BROAD, overall / _BROAD, overall / _NARROW])
        return (1 + 3**0.5 * scaled) * (-(3**0.5) * scaled).exp()  # Matérn 3/2

    def _covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the fitted prior covariances, ``(m, n)``."""
        return torch.tensordot(self._approximation.variances, self._terms(first, second), 1)

    @cached_property
    def _approximation(self) -> _Approximation:
        """The fit to the runs, or to an evenly spaced subset of very many sites."""
        X = torch.cat([self._failed, self._finished])
        signs = torch.ones_like(X[:, 0])
        signs[: len(self._failed)] = -1
        rows, counts = torch.column_stack([signs, X]).unique(dim=0, return_counts=True)
        kept = slice(None, None, 1 + len(rows) // _MAX_SITES)
        signs, X = rows[kept, 0], rows[kept, 1:]
        return _Approximation(X, *_propagate(self._terms(X, X), signs, counts[kept]))

    @cached_property
    def _posterior(self) -> tuple[Tensor, Tensor]:
        """The result of `_solve` for the fitted kernel."""
        X, precisions, shifts, _ = self._approximation
        return _solve(self._covariance(X, X), precisions, shifts)

    def _latent(self, X: Tensor) -> list[Tensor]:
        """Return the mean and the variance of the latent function at ``X``, each ``(m,)``."""
        known = self._approximation

        def moments(part: Tensor) -> tuple[Tensor, Tensor]:
            cross = self._covariance(part, known.X)
            return _moments(cross, known.variances.sum(), *self._posterior)

        return in_chunks(moments, X, len(known.X) * len(known.variances))


def _propagate(terms: Tensor, signs: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the precisions, the shifts and the variances of an `_Approximation`.

    Args:
        terms: The correlations under each term, ``(T, n, n)``.
        signs: 1 for a success and −1 for a failure, ``(n,)``.
        counts: How many runs had that outcome at that input, ``(n,)``.
    """
    variances = terms.new_full((len(terms),), _PRIOR_VARIANCE)
    precisions, shifts = torch.zeros_like(signs), torch.zeros_like(signs)  # of one run in each row
    for _ in range(_NUM_SWEEPS):
        covariance = torch.tensordot(variances, terms, 1)
        root, weights = _solve(covariance, counts * precisions, counts * shifts)
        mean, variance = _moments(covariance, variances.sum(), root, weights)
        cavity_variance = 1 / (1 / variance - precisions)
        cavity_mean = cavity_variance * (mean / variance - shifts)
        new_precisions, new_shifts = _pseudo_observations(cavity_mean, cavity_variance, signs)
        # All rows are updated at once, which overshoots without this damping.
        precisions, shifts = precisions.lerp(new_precisions, 0.3), shifts.lerp(new_shifts, 0.3)

        # MacKay's update: each term's sum of squares, over its degrees of freedom.
        sum_squares = variances**2 * (terms @ weights @ weights)
        degrees = variances * torch.tensordot(terms, root @ root.T, 2)
        variances = (sum_squares + _PRIOR_WEIGHT * _PRIOR_VARIANCE) / (degrees + _PRIOR_WEIGHT)
    return counts * precisions, counts * shifts, variances


def _solve(covariance: Tensor, precisions: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """Return R, ``(n, n)``, and RRᵀ times the pseudo-observations, ``(n,)``.

    RRᵀ is the inverse of their covariance. This form allows precisions of zero.
    """
    scales = precisions.sqrt()
    factor = cholesky(add_diagonal(scales[:, None] * covariance * scales, torch.ones_like(scales)))
    root = whiten(factor, scales.diag())
    return root, shifts - root @ (root.T @ (covariance @ shifts))


def _moments(cross: Tensor, prior: Tensor, root: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the latent mean and variance, given the prior covariances ``cross``, ``(m, n)``."""
    return cross @ weights, prior - (cross @ root).square().sum(dim=-1)


def _pseudo_observations(mean: Tensor, variance: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the precisions and the shifts that change these latent moments as the outcomes do."""
    sd = (1 + variance).sqrt()
    z = signs * mean / sd
    hazard = (log_pdf(z, None) - log_cdf(z, None)).exp()
    curvature = hazard * (z + hazard) / sd**2
    remaining = 1 - variance * curvature
    return curvature / remaining, (signs * hazard / sd + mean * curvature) / remaining
