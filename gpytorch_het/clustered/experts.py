"""The GP of each cluster: its fit, and the Gibbs step that moves sites between clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import lapack

from gpytorch_het._evidence import Evidence, pooled_evidence, typical_log_noise
from gpytorch_het._resources import one_blas_pool
from gpytorch_het.fitting.gram import Array, Gram, correlation
from gpytorch_het.fitting.lean import NormalTerm, Values
from gpytorch_het.fitting.schedule import LeanProblem, default_priors
from gpytorch_het.kernels.families import Family
from gpytorch_het.replicates import Replicates

Index = NDArray[np.intp]

NAMES = ("lengthscale", "outputscale", "mean", "noise")
# The labels change again at once, so a warm M-step need not converge.
_WARM_ITERATIONS, _WARM_TOLERANCE = 4, 0.05
# The gate blends in each cluster's extrapolation, which a huge outputscale would make wild. So
# when there are several clusters, the prior on its logarithm is tighter than HomGP's.
_OUTPUTSCALE_SPREAD = 1.2


@dataclass(frozen=True)
class Training:
    """All sites, in the unit cube and standardised, with the priors that `HomGP` would have."""

    data: Replicates
    evidence: Evidence
    family: Family
    priors: list[NormalTerm]
    start: Values

    @classmethod
    def of(cls, data: Replicates, family: Family, isotropic: bool) -> Training:
        (priors, start), evidence = default_priors(data, isotropic), pooled_evidence(data)
        noise = np.array([typical_log_noise(data, evidence)])
        return cls(data, evidence, family, priors, start | {"noise": noise})


def fit_cluster(training: Training, task: tuple[Index, Values | None]) -> Values:
    """The M-step for the cluster with these members: warm from given values, or from scratch."""
    members, values = task
    data = training.data._select(torch.from_numpy(members))
    evidence = pooled_evidence(data, training.data._moments[1])
    priors = training.priors
    if len(members) < training.data.num_sites:
        spread = np.array([_OUTPUTSCALE_SPREAD])
        priors = [
            replace(term, scale=spread) if term.name == "outputscale" else term for term in priors
        ]
    problem = LeanProblem(data, evidence, training.family, priors, frozenset(), None, None)
    with one_blas_pool(len(members)):
        if values is not None:
            fit = problem.climb(values, _WARM_ITERATIONS, _WARM_TOLERANCE)
            if math.isfinite(fit.outcome.objective):
                return fit.values
        return problem.climb_from_scratch(training.start, frozenset(), 200).values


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

    def __init__(
        self, training: Training, sites: SiteArrays, members: Index, values: Values
    ) -> None:
        self.sites, self.family, self.floor = sites, training.family, training.evidence.floor
        self.scale = self.family.rate * np.exp(-values["lengthscale"])[:, None]
        self.outputscale, self.noise = (math.exp(values[n][0]) for n in ("outputscale", "noise"))
        self.mean, self.members = values["mean"][0], members
        self.z = sites.inputs[:, members] * self.scale
        kernel, diagonal = (
            Gram(self.z, self.outputscale, self.family).upper,
            self._mean_noise(members),
        )
        for jitter in (0.0, 1e-12, 1e-9):  # only the E-step's choices depend on this
            lower, failed = lapack.dpotrf(
                (kernel + np.diag(diagonal + jitter * self.outputscale)).T, lower=1
            )
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("A cluster's covariance matrix cannot be factorised.")
        self._set_root(lapack.dtrtri(lower, lower=1)[0])

    def _mean_noise(self, rows: Index | int) -> Any:
        return np.hypot(self.noise / self.sites.counts[rows], self.floor)

    def _set_root(self, root: Array) -> None:
        self.root, self.white = root, root @ (self.sites.means[self.members] - self.mean)

    def _cross(self, rows: Index) -> Array:
        at = self.sites.inputs[:, rows] * self.scale
        return self.outputscale * correlation(at, self.z, self.family)

    def _explain(self, site: int) -> tuple[Array, float]:
        """R k for a site that is not a member, and the predictive variance of its mean."""
        explained = self.root @ self._cross(np.array([site]))[0]
        return explained, max(self.outputscale - explained @ explained, 0) + self._mean_noise(site)

    def _log_density(self, site: int, error: float, variance: float) -> float:
        """Of all runs at the site, up to a term that is the same for every cluster."""
        within = self.sites.sum_squares[site] / self.noise
        within += (self.sites.counts[site] - 1) * math.log(self.noise)
        return -0.5 * (error * error / variance + math.log(variance) + within)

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
