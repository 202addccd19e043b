"""Noise that is known at the sites, with a separate GP that carries it elsewhere."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_het import _priors as priors
from gpytorch_het._evidence import (
    Evidence,
    exact_evidence,
    local_evidence,
    nearest_among,
    pooled_evidence,
)
from gpytorch_het.kernels.defaults import default_noise_kernel
from gpytorch_het.kernels.frozen import freeze
from gpytorch_het.kriging import Kriging
from gpytorch_het.noise.base import NoiseFunction, SiteNoise, TrainingTerms
from gpytorch_het.replicates import Replicates
from gpytorch_het.woodbury import runs_log_density, site_mean_noise

# The sampling variance given to the log of a sample variance of zero, which says little.
_SILENT_SCATTER = 25.0


class LogVariances(NamedTuple):
    """The data of the second GP. ``scatter``, ``(n,)``, is the variance of one log."""

    data: Replicates
    evidence: Evidence
    scatter: Tensor


@dataclass(frozen=True, eq=False)
class _KnownOrSmoothed:
    variances: Tensor
    logs: Kriging
    factor: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        flat = x.detach().flatten(end_dim=-2)
        distance, site = torch.cdist(flat, self.logs.points, p=torch.inf).min(dim=-1)
        smoothed = self.factor * self.logs.project(x).mean.exp()
        return (
            self.variances[site].view_as(smoothed).where(distance.view_as(smoothed) == 0, smoothed)
        )


class KnownNoise(SiteNoise):
    """The known variance at each site, and elsewhere a GP of mean ``level`` on the logarithms."""

    def __init__(
        self, data: Replicates, covar_module: Kernel | None = None, robust: bool = True
    ) -> None:
        super().__init__(data, robust)
        self._add_level()
        kernel = default_noise_kernel(data) if covar_module is None else covar_module
        self.covar_module = kernel.to(data.sites)

    def _site_variances(self) -> Tensor:
        raise NotImplementedError

    def _log_variances(self) -> LogVariances:
        raise NotImplementedError

    def _training_terms(self) -> TrainingTerms:
        (logs, evidence, scatter), variances = self._log_variances(), self._site_variances()
        covariance = self.covar_module(logs.sites).to_dense()
        residual = logs.means - self.level
        penalty = runs_log_density(covariance, residual, scatter.log(), evidence)
        return TrainingTerms(variances, variances.log(), penalty)

    @torch.no_grad()
    def _frozen(self) -> NoiseFunction:
        (logs, evidence, scatter), variances = self._log_variances(), self._site_variances()
        noise = site_mean_noise(scatter, logs.counts, evidence.floor)
        smoother = Kriging.build(
            freeze(self.covar_module), self.level.item(), logs.sites, logs.means, noise
        )
        # From a typical log to a mean variance, without assuming that the scatter is log-normal.
        # The largest tenth is capped, or one discounted run would raise the noise everywhere.
        ratios = variances / smoother.project(logs.sites).mean.exp()
        factor = ratios.clamp(max=ratios.quantile(0.9, interpolation="lower")).mean()
        return _KnownOrSmoothed(variances, smoother, factor)


class MomentNoise(KnownNoise):
    """Sample variances, as in stochastic kriging."""

    def _evidence_in(self, data: Replicates) -> Evidence:
        return local_evidence(data)

    def _spread(self) -> tuple[Tensor, Tensor]:
        """Degrees of freedom and sums of squares. A site left with one run borrows them nearby."""
        _, degrees, sum_squares, _ = self.evidence
        if degrees.all():
            return degrees, sum_squares
        near = nearest_among(self.data, degrees > 0, 3)
        borrowed = sum_squares[near].sum(dim=-1) / degrees[near].sum(dim=-1)
        return degrees.clamp_min(1), sum_squares.where(degrees > 0, borrowed)

    def _site_variances(self) -> Tensor:
        degrees, sum_squares = self._spread()
        return sum_squares / degrees

    def _log_variances(self) -> LogVariances:
        degrees, sum_squares = self._spread()
        logs = (sum_squares / 2).log() - torch.digamma(degrees / 2)  # unbiased for log r
        scatter = torch.polygamma(1, degrees / 2).where(
            sum_squares == self.data.sum_squares, _SILENT_SCATTER
        )
        data = Replicates(self.data.sites, logs, torch.ones_like(self.data.counts), 0 * logs)
        return LogVariances(data, pooled_evidence(data, 1.0), scatter)


class ReportedNoise(KnownNoise):
    """Variances that were reported with the runs. Their scatter about the GP is learned."""

    def __init__(
        self, data: Replicates, covar_module: Kernel | None = None, robust: bool = True
    ) -> None:
        super().__init__(data, covar_module, robust)
        start = math.log(priors.REPORT_VARIANCE.centre)
        self.raw_report_variance = torch.nn.Parameter(data.means.new_tensor(start))
        priors.set_log_normal_prior(self, "raw_report_variance", priors.REPORT_VARIANCE)

    def _evidence_in(self, data: Replicates) -> Evidence:
        return exact_evidence(data)

    def _site_variances(self) -> Tensor:
        return self.data.counts / self.data._reported()[0]

    def _log_variances(self) -> LogVariances:
        _, centre, spread = self.data._reported()
        data = Replicates(self.data.sites, centre, self.data.counts, spread)
        scatter = self.raw_report_variance.exp().expand(data.num_sites)
        return LogVariances(data, pooled_evidence(data, 1.0), scatter)
