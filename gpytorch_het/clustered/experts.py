"""The GP of each cluster: its fit, and the Gibbs step that moves sites between clusters."""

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
from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.gram import Gram
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.linalg.woodbury import mean_noise, within_terms
from gpytorch_het.runtime.resources import one_blas_pool

# The labels change again at once, so a warm M-step need not converge.
_WARM_ITERATIONS, _WARM_TOLERANCE = 4, 0.05
# The gate blends in each cluster's extrapolation, which a huge outputscale would make wild. So
# when there are several clusters, the prior on its logarithm is tighter than HomGP's.
_OUTPUTSCALE_SPREAD = 1.2


def fit_cluster(whole: Problem, task: tuple[Index, Values | None]) -> Values:
    """The M-step for the cluster with these members: warm from given values, or from scratch.

    ``whole`` is the problem of one GP on all sites, in the unit cube and standardised.
    """
    members, values = task
    data, priors = whole.data.select(torch.from_numpy(members)), whole.priors
    if len(members) < whole.data.num_sites:
        spread = _OUTPUTSCALE_SPREAD
        priors = [replace(p, scale=spread) if p.name == "outputscale" else p for p in priors]
    statistics = constant_noise_statistics(data, whole.data.moments[1])
    problem = replace(whole, data=data, statistics=statistics, priors=priors)
    with one_blas_pool(len(members)):
        if values is not None:
            fit = problem.optimize(values, _WARM_ITERATIONS, _WARM_TOLERANCE)
            if math.isfinite(fit.objective):
                return fit.values
        return problem.optimize_from_scratch(whole.start, frozenset(), 200).values


class SiteArrays(NamedTuple):
    """The sites as NumPy arrays; ``inputs`` has coordinates first, ``(d, n)``."""

    inputs: Array
    means: Array
    counts: Array
    sum_squares: Array

    @classmethod
    def of(cls, data: Replicates) -> SiteArrays:
        parts = data.sites.T, data.means, data.counts.double(), data.sum_squares
        return cls(*(np.ascontiguousarray(part.numpy()) for part in parts))


class Expert:
    """One cluster's GP at fixed hyperparameters. A site joins or leaves in O(n_k²).

    It keeps a square root R of the inverse covariance, RᵀR = Υ⁻¹, which loses half as many
    digits as the inverse itself would.
    """

    def __init__(self, whole: Problem, sites: SiteArrays, members: Index, values: Values) -> None:
        self.sites, self.family, self.floor = sites, whole.family, whole.statistics.floor
        self.scale = self.family.rate * np.exp(-values["lengthscale"])[:, None]
        self.outputscale, self.noise = (math.exp(values[n][0]) for n in ("outputscale", "noise"))
        self.mean, self.members = values["mean"][0], members
        self.z = sites.inputs[:, members] * self.scale
        kernel = Gram(self.z, self.outputscale, self.family).upper
        diagonal = mean_noise(self.noise, sites.counts[members], self.floor)
        for jitter in (0.0, 1e-12, 1e-9):  # only the E-step's choices depend on this
            lower, failed = lapack.dpotrf(
                (kernel + np.diag(diagonal + jitter * self.outputscale)).T, lower=1
            )
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("A cluster's covariance matrix cannot be factorised.")
        self._set_root(lapack.dtrtri(lower, lower=1)[0])

    def _set_root(self, root: Array) -> None:
        self.root, self.white = root, root @ (self.sites.means[self.members] - self.mean)

    def _cross(self, rows: Index) -> Array:
        at = self.sites.inputs[:, rows] * self.scale
        return self.outputscale * correlation(at, self.z, self.family)

    def _explain(self, site: int) -> tuple[Array, float]:
        """R k for a site that is not a member, and the predictive variance of its mean."""
        explained = self.root @ self._cross(np.array([site]))[0]
        return explained, max(self.outputscale - explained @ explained, 0) + mean_noise(
            self.noise, self.sites.counts[site], self.floor
        )

    def _log_density(self, site: int, error: float, variance: float) -> float:
        """Of all runs at the site, up to a term that is the same for every cluster."""
        count = self.sites.counts[site]
        within, log_det = within_terms(self.noise, count, count - 1, self.sites.sum_squares[site])
        return -0.5 * (error * error / variance + within + math.log(variance) + log_det)

    def log_density_bound(self, site: int) -> float:
        """No less than the log density, in O(1)."""
        return self._log_density(site, 0.0, max(self.noise / self.sites.counts[site], self.floor))

    def log_density_of_member(self, site: int) -> float:
        """Given the other members."""
        column = self.root[:, (self.members == site).argmax()]
        precision = float(column @ column)
        return self._log_density(site, float(column @ self.white) / precision, 1 / precision)

    def log_density_of_outsider(self, site: int) -> float:
        explained, variance = self._explain(site)
        error = self.sites.means[site] - self.mean - explained @ self.white
        return self._log_density(site, error, variance)

    def add(self, site: int) -> None:
        explained, variance = self._explain(site)
        root = np.zeros((len(self.root) + 1,) * 2)
        root[:-1, :-1], root[-1] = (
            self.root,
            np.append(-explained @ self.root, 1) / math.sqrt(variance),
        )
        self.members = np.append(self.members, site)
        self.z = self.sites.inputs[:, self.members] * self.scale
        self._set_root(root)

    def remove(self, site: int) -> None:
        """Reflect the site's column onto the last row, then drop both."""
        kept = self.members != site
        mirror = self.root[:, ~kept][:, 0]
        mirror[-1] += math.copysign(np.linalg.norm(mirror), mirror[-1])
        rest = self.root[:, kept]
        self.members, self.z = self.members[kept], self.z[:, kept]
        self._set_root(rest[:-1] - np.outer(mirror[:-1], 2 * (mirror @ rest) / (mirror @ mirror)))

    def leave_one_out_means(self, rows: Index) -> Array:
        """The mean at each of the sorted ``rows``, without that site if it is a member."""
        weights = self.white @ self.root
        parts = np.array_split(rows, 1 + len(rows) * len(weights) // 30_000)
        means = self.mean + np.concatenate([self._cross(part) @ weights for part in parts])
        own = self.sites.means[self.members] - weights / (self.root * self.root).sum(axis=0)
        position = np.searchsorted(rows, self.members).clip(max=len(rows) - 1)
        listed = rows[position] == self.members
        means[position[listed]] = own[listed]
        return means


def gibbs_sweep(
    experts: list[Expert],
    labels: Index,
    options: Index,
    log_gate: Array,
    capacity: int,
    random: np.random.Generator,
) -> Index:
    """Draw each site's cluster in turn, given all the others (Sung et al. 2023, Eq. 3.3).

    Site i goes to cluster ``options[i, j]`` with probability proportional to
    ``exp(log_gate[i, j])`` times the density of its runs there. A draw is the largest of those
    logs plus Gumbel noise, so a cluster that cannot win even at its best is never evaluated.
    """
    labels, noisy_gate = labels.copy(), log_gate + random.gumbel(size=log_gate.shape)
    for site in random.permutation(len(labels)).tolist():
        own, offers = (
            int(labels[site]),
            dict(zip(options[site].tolist(), noisy_gate[site].tolist(), strict=True)),
        )
        best, score = own, offers.pop(own, -math.inf) + experts[own].log_density_of_member(site)
        for cluster, offer in offers.items():
            expert = experts[cluster]
            if len(expert.members) < capacity and offer + expert.log_density_bound(site) > score:
                rival = offer + expert.log_density_of_outsider(site)
                if rival > score:
                    best, score = cluster, rival
        if best != own:
            experts[own].remove(site)
            experts[best].add(site)
            labels[site] = best
    return labels
