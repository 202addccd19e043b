"""Noise that is known at the sites, with a separate GP that carries it elsewhere."""

import math
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_het import priors
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import constant_noise_statistics, known_variances
from gpytorch_het.hyperparameters import prior_of
from gpytorch_het.kernels.frozen import freeze
from gpytorch_het.kernels.product import default_noise_kernel
from gpytorch_het.linalg.kriging import Kriging
from gpytorch_het.linalg.woodbury import mean_noise, runs_log_density
from gpytorch_het.noise.base import NoiseFunction, SiteNoise, TrainingTerms


@dataclass(frozen=True, eq=False)
class _KnownOrSmoothed:
    """The noise function: ``variances`` at the sites, and elsewhere ``factor`` × exp(``logs``)."""

    variances: Tensor
    logs: Kriging
    factor: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        flat = x.detach().flatten(end_dim=-2)
        distance, site = torch.cdist(flat, self.logs.points, p=torch.inf).min(dim=-1)
        smoothed = self.factor * self.logs.project(x).mean.exp()
        is_site = distance.view_as(smoothed) == 0
        return self.variances[site].view_as(smoothed).where(is_site, smoothed)


class KnownNoise(SiteNoise):
    """The known variance at each site, and elsewhere a GP of mean ``level`` on the logarithms.

    The variances are those reported with the runs, whose scatter about the GP is learned, or else
    the sample variances, as in stochastic kriging.
    """

    kind = "known"

    def __init__(
        self, data: Replicates, covar_module: Kernel | None = None, robust: bool = True
    ) -> None:
        super().__init__(data, robust)
        kernel = default_noise_kernel(data) if covar_module is None else covar_module
        self.covar_module = kernel.to(data.sites)
        if data.reports is not None:
            start = math.log(prior_of("report_variance").centre)
            self.raw_report_variance = torch.nn.Parameter(data.means.new_tensor(start))
            priors.set_log_normal_prior(self, "raw_report_variance", prior_of("report_variance"))

    def _known(self) -> tuple[Tensor, Replicates, Tensor]:
        """Return the variance at each site, their logs as data, and the variance of one log."""
        variances, logs, scatter = known_variances(self.data, self.statistics)
        if scatter is None:
            scatter = self.raw_report_variance.exp().expand(logs.num_sites)
        return variances, logs, scatter

    def training_terms(self) -> TrainingTerms:
        variances, logs, scatter = self._known()
        covariance, residual = self.covar_module(logs.sites).to_dense(), logs.means - self.level
        penalty = runs_log_density(
            covariance, residual, scatter.log(), constant_noise_statistics(logs, 1.0)
        )
        return TrainingTerms(variances, variances.log(), penalty)

    @torch.no_grad()
    def frozen(self) -> NoiseFunction:
        variances, logs, scatter = self._known()
        noise = mean_noise(scatter, logs.counts, constant_noise_statistics(logs, 1.0).floor)
        smoother = Kriging.build(
            freeze(self.covar_module), self.level.item(), logs.sites, logs.means, noise
        )
        # From a typical log to a mean variance, without assuming that the scatter is log-normal.
        # The largest tenth is capped, or one outlier would raise the noise everywhere.
        ratios = variances / smoother.project(logs.sites).mean.exp()
        factor = ratios.clamp(max=ratios.quantile(0.9, interpolation="lower")).mean()
        return _KnownOrSmoothed(variances, smoother, factor)
