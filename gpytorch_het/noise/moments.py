"""Noise from sample variances, as in stochastic kriging."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_het._evidence import Evidence, local_evidence
from gpytorch_het.kernels.frozen import freeze
from gpytorch_het.kriging import Kriging
from gpytorch_het.noise.base import NoiseFunction, SiteNoise, TrainingTerms
from gpytorch_het.noise.latent import NoiseField
from gpytorch_het.replicates import Replicates
from gpytorch_het.woodbury import add_diagonal, log_density, solve_terms


@dataclass(frozen=True, eq=False)
class _SampledOrSmoothed:
    variances: Tensor
    field: NoiseField

    def __call__(self, x: Tensor) -> Tensor:
        flat = x.detach().flatten(end_dim=-2)
        distance, site = torch.cdist(flat, self.field.log_noise.points, p=torch.inf).min(dim=-1)
        at_site = (distance == 0).reshape(x.shape[:-1])
        return self.variances[site].reshape(x.shape[:-1]).where(at_site, self.field(x))


class MomentNoise(SiteNoise):
    """The sample variance at each site, and elsewhere a GP fitted to their logarithms."""

    def __init__(self, data: Replicates, covar_module: Kernel) -> None:
        super().__init__(data)
        self._add_level()
        self.covar_module = covar_module

    def _evidence_in(self, data: Replicates) -> Evidence:
        single = int((data.counts == 1).sum())
        if single or data._reports is not None:
            raise ValueError(
                f"Stochastic kriging takes the noise from at least two runs at every site, with "
                f"no train_Yvar; {single} of {data.num_sites} sites have one run. Use HetGP, "
                "which needs no replicates."
            )
        return local_evidence(data)

    def _sample_variances(self) -> Tensor:
        return self.evidence.sum_squares / self.evidence.degrees

    def _log_variances(self) -> tuple[Tensor, Tensor]:
        """Unbiased estimates of log r at the sites, and their sampling variances."""
        half = self.evidence.degrees / 2
        logs = (self.evidence.sum_squares / 2).log() - torch.digamma(half)
        return logs, torch.polygamma(1, half)

    def _training_terms(self) -> TrainingTerms:
        (logs, scatter), variances = self._log_variances(), self._sample_variances()
        matrix = add_diagonal(self.covar_module(self.data.sites).to_dense(), scatter)
        weights, _, log_det = solve_terms(matrix, logs - self.level)
        penalty = log_density((logs - self.level) @ weights, log_det, len(logs), None)
        return TrainingTerms(variances, variances.log(), penalty)

    def _frozen(self) -> NoiseFunction:
        kernel, level = freeze(self.covar_module), self.level.item()
        log_noise = Kriging.build(kernel, level, self.data.sites, *self._log_variances())
        return _SampledOrSmoothed(self._sample_variances(), NoiseField(log_noise, 0.5))
