"""The experts of the mixture: the GP of each cluster, its fit, and its updates as sites move."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import constant_noise_statistics
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.stages import optimize_from_scratch
from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.gram import Gram
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.linalg.woodbury import mean_noise, within_terms
from gpytorch_het.runtime.threads import limit_blas_threads

# The labels change again at once, so a warm M-step need not converge.
_WARM_ITERATIONS = 4
_WARM_TOLERANCE = 0.05
_COLD_ITERATIONS = 200
# The gate blends in each cluster's extrapolation, which a huge outputscale would make extreme. So
# when there are several clusters, the prior on its logarithm is tighter than HomGP's.
_OUTPUTSCALE_PRIOR_SCALE = 1.2
# The jitters that are tried in turn, relative to the outputscale. They affect only the EM's
# choices, never a prediction.
_JITTERS = (0.0, 1e-12, 1e-9)
# About this many covariances between sites and members are computed at once.
_BLOCK_ENTRIES = 30_000


def fit_cluster(problem: Problem, task: tuple[Index, Values | None]) -> Values:
    """Return the raw hyperparameters of one cluster's GP, which is that cluster's M-step.

    Args:
        problem: The problem of one GP on all sites, in the unit cube and standardised.
        task: The sites of the cluster, and the hyperparameters to start from or None.
    """
    members, warm_start = task
    data = problem.data.select(torch.tensor(members))  # a copy: a worker may get it read-only
    priors = problem.priors
    if len(members) < problem.data.num_sites:
        priors = [
            replace(prior, scale=_OUTPUTSCALE_PRIOR_SCALE) if prior.name == "outputscale" else prior
            for prior in priors
        ]
    _, output_variance = problem.data.moments
    statistics = constant_noise_statistics(data, output_variance)
    subproblem = replace(problem, data=data, statistics=statistics, priors=priors)
    with limit_blas_threads(len(members)):
        if warm_start is not None:
            fit = subproblem.optimize(warm_start, _WARM_ITERATIONS, _WARM_TOLERANCE)
            if math.isfinite(fit.objective):
                return fit.values
        return optimize_from_scratch(
            subproblem, problem.start, frozenset(), _COLD_ITERATIONS
        ).values


class SiteArrays(NamedTuple):
    """The training sites and the sufficient statistics of their outputs, as NumPy arrays.

    Attributes:
        inputs: The sites with their coordinates first, ``(d, n)``.
        means: The mean of the runs at each site, ``(n,)``.
        counts: The number of runs at each site as a float, ``(n,)``.
        sum_squares: The sum of the squared deviations of the runs from their site's mean, ``(n,)``.
    """

    inputs: Array
    means: Array
    counts: Array
    sum_squares: Array

    @classmethod
    def of(cls, data: Replicates) -> SiteArrays:
        """Return the contiguous arrays of ``data``, which must be on the CPU."""
        fields = (data.sites.T, data.means, data.counts.double(), data.sum_squares)
        return cls(*(np.ascontiguousarray(field.numpy()) for field in fields))


class Expert:
    """One cluster's GP at fixed hyperparameters. With m members, a site joins or leaves in O(m²).

    It keeps a square root R of the inverse covariance of its members' means, RᵀR = Υ⁻¹, which loses
    half as many digits as the inverse itself would. A site is named by its position in ``sites``.

    Attributes:
        sites: The sites of all clusters.
        members: The sites of this cluster, ``(m,)``.
        values: The raw hyperparameters.
        precision_root: R, ``(m, m)``.
        white_residuals: R times the members' means less the constant mean, ``(m,)``.
    """

    def __init__(self, problem: Problem, sites: SiteArrays, members: Index, values: Values) -> None:
        self.sites = sites
        self.members = members
        self.values = values
        self._family = problem.family
        self._noise_floor = problem.statistics.floor
        self._input_scale = self._family.rate * np.exp(-values["lengthscale"])[:, None]
        self._outputscale = math.exp(values["outputscale"][0])
        self._noise = math.exp(values["noise"][0])
        self._mean = values["mean"][0]
        self._scaled_members = self._scaled_inputs(members)
        inverse_cholesky, _ = lapack.dtrtri(self._cholesky(), lower=1)
        self._set_precision_root(inverse_cholesky)

    def _scaled_inputs(self, rows: Index) -> Array:
        """Return the inputs of the sites ``rows`` in the kernel's units, ``(d, len(rows))``."""
        return self.sites.inputs[:, rows] * self._input_scale

    def _cholesky(self) -> Array:
        """Return the lower Cholesky factor of Υ, with jitter if it needs any, ``(m, m)``."""
        kernel = Gram(self._scaled_members, self._outputscale, self._family).upper
        noise = mean_noise(self._noise, self.sites.counts[self.members], self._noise_floor)
        for jitter in _JITTERS:
            covariance = kernel + np.diag(noise + jitter * self._outputscale)
            lower, failed = lapack.dpotrf(covariance.T, lower=1)
            if not failed:
                return lower
        raise np.linalg.LinAlgError("A cluster's covariance matrix cannot be factorised.")

    def _set_precision_root(self, root: Array) -> None:
        """Store R for the present members, and whiten their residuals with it."""
        self.precision_root = root
        self.white_residuals = root @ (self.sites.means[self.members] - self._mean)

    def _cross_covariance(self, rows: Index) -> Array:
        """Return the prior covariance of sites ``rows`` with the members, ``(len(rows), m)``."""
        scaled = self._scaled_inputs(rows)
        return self._outputscale * correlation(scaled, self._scaled_members, self._family)

    def _predictive_terms(self, site: int) -> tuple[Array, float]:
        """Return Rk and the predictive variance of the mean of a site that is not a member.

        The vector k, ``(m,)``, holds the site's prior covariances with the members.
        """
        white_cross = self.precision_root @ self._cross_covariance(np.array([site]))[0]
        latent_variance = max(self._outputscale - white_cross @ white_cross, 0)
        noise = mean_noise(self._noise, self.sites.counts[site], self._noise_floor)
        return white_cross, latent_variance + noise

    def _log_density(self, site: int, error: float, variance: float) -> float:
        """Return the log density of a site's runs, up to a term that all clusters share.

        ``error`` and ``variance`` are those of the prediction of the site's mean.
        """
        count = self.sites.counts[site]
        within, log_det = within_terms(self._noise, count, count - 1, self.sites.sum_squares[site])
        return -0.5 * (error * error / variance + within + math.log(variance) + log_det)

    def log_density_bound(self, site: int) -> float:
        """Return an upper bound on the log density of a site's runs, in O(1)."""
        least_variance = max(self._noise / self.sites.counts[site], self._noise_floor)
        return self._log_density(site, 0.0, least_variance)

    def log_density_of_member(self, site: int) -> float:
        """Return the log density of a member's runs, given those of the other members."""
        position = (self.members == site).argmax()
        column = self.precision_root[:, position]
        precision = float(column @ column)
        error = float(column @ self.white_residuals) / precision
        return self._log_density(site, error, 1 / precision)

    def log_density_of_nonmember(self, site: int) -> float:
        """Return the log density of the runs at a site of another cluster, given the members'."""
        white_cross, variance = self._predictive_terms(site)
        error = self.sites.means[site] - self._mean - white_cross @ self.white_residuals
        return self._log_density(site, error, variance)

    def add(self, site: int) -> None:
        """Make ``site`` a member, which gives R one more row and column."""
        white_cross, variance = self._predictive_terms(site)
        size = len(self.members) + 1
        root = np.zeros((size, size))
        root[:-1, :-1] = self.precision_root
        root[-1] = np.append(-white_cross @ self.precision_root, 1) / math.sqrt(variance)
        self.members = np.append(self.members, site)
        self._scaled_members = self._scaled_inputs(self.members)
        self._set_precision_root(root)

    def remove(self, site: int) -> None:
        """Take the member ``site`` out of the cluster.

        A Householder reflection moves the site's column of R onto the last row, and then that
        column and that row are dropped.
        """
        kept = self.members != site
        householder = self.precision_root[:, ~kept][:, 0]
        householder[-1] += math.copysign(np.linalg.norm(householder), householder[-1])
        other_columns = self.precision_root[:, kept]
        coefficients = 2 * (householder @ other_columns) / (householder @ householder)
        self.members = self.members[kept]
        self._scaled_members = self._scaled_members[:, kept]
        self._set_precision_root(other_columns[:-1] - np.outer(householder[:-1], coefficients))

    def leave_one_out_means(self, rows: Index) -> Array:
        """Return the predictive mean at each site in the sorted ``rows``, without that site."""
        weights = self.white_residuals @ self.precision_root
        blocks = np.array_split(rows, 1 + len(rows) * len(weights) // _BLOCK_ENTRIES)
        deviations = [self._cross_covariance(block) @ weights for block in blocks]
        means = self._mean + np.concatenate(deviations)

        # Members have seen their own outputs, so they get the closed-form leave-one-out mean.
        precision_diagonal = (self.precision_root * self.precision_root).sum(axis=0)
        member_means = self.sites.means[self.members] - weights / precision_diagonal
        position = np.searchsorted(rows, self.members).clip(max=len(rows) - 1)
        is_in_rows = rows[position] == self.members
        means[position[is_in_rows]] = member_means[is_in_rows]
        return means
