"""The noise variance, averaged over draws of the hyperparameters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_het.linalg.kriging import in_chunks
from gpytorch_het.linalg.mixture import Mixture, mixture_moments


@dataclass(frozen=True, eq=False)
class AveragedNoise:
    """The mean of the noise variance r(x) over K draws. It answers what a `NoiseField` does.

    Attributes:
        log_noise: The posterior of log r under the draws that have a noise GP, which come first.
        constants: The noise variance under each of the other draws.
        weights: The probability of each draw, ``(K,)``.
    """

    log_noise: Mixture
    constants: Tensor
    weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return (self.weights @ self.under_each_draw(x.flatten(end_dim=-2))).reshape(x.shape[:-1])

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return r and the variance of log r, each ``(m,)``, at the points ``(m, d)``."""
        means, variances, _ = self.log_noise.under_each_draw(x)
        _, variance = mixture_moments(self.log_noise.weights[:, None], means, variances)
        return self.weights @ self._from_log_moments(means, variances), variance

    def under_each_draw(self, x: Tensor) -> Tensor:
        """Return the mean of r under each draw, ``(K, m)``, at the points ``(m, d)``."""
        means, variances, _ = self.log_noise.under_each_draw(x)
        return self._from_log_moments(means, variances)

    def at_sites(self, sites: Tensor) -> Tensor:
        """Return r at any many points, ``(n,)``."""
        (noise,) = in_chunks(lambda part: [self(part)], sites, self.log_noise.noises.numel())
        return noise

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return r and the variance of log r at each knot given the others, each ``(n,)``."""
        means, variances = self.log_noise.left_out_under_each_draw()
        noise = self.weights @ self._from_log_moments(means, variances)
        return noise, self.log_noise.weights @ variances

    def _from_log_moments(self, means: Tensor, variances: Tensor) -> Tensor:
        """Return the mean of r under all draws, given the moments of the noise GPs at m points."""
        varying = (means + variances / 2).exp()
        return torch.cat([varying, self.constants[:, None].expand(-1, varying.shape[-1])])
