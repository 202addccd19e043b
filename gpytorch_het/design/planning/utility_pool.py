"""A utility that counts the noise, at a fixed set of candidates while runs are picked among them."""

from typing import Any

import torch
from torch import Tensor

from gpytorch_het.design.noise_posterior import log_noise_gp
from gpytorch_het.design.planning.utility import Utility

# One run says little about the noise, and may not be able to change a decision that several can.
# So a run is worth its share of the best of these numbers of replicates.
_REPLICATES = (1, 4, 16)


class _Shares:
    """The share of a GP's variance at m points that is left, as observations are added there."""

    def __init__(self, posterior: Any, x: Tensor) -> None:
        self._posterior, self._at = posterior, posterior.project(x)
        self.loadings = x.new_empty(len(x), 0)

    @property
    def left(self) -> Tensor:
        """The share of each point's variance that the observations leave, ``(m,)``."""
        return (1 - self.loadings.square().sum(dim=-1)).clamp_min(0)

    def observe(self, row: int, relative_noise: Tensor) -> None:
        """Add an observation at one point, whose noise is this multiple of the first variance."""
        at = self._at
        covariance = self._posterior.covariance(at, type(at)(*(part[row, None] for part in at)))
        correlation = covariance[:, 0] / (at.variance * at.variance[row]).sqrt()
        remaining = correlation.clamp(-1, 1) - self.loadings @ self.loadings[row]
        column = remaining / (self.left[row] + relative_noise).sqrt()
        self.loadings = torch.column_stack([self.loadings, column])


class UtilityPool:
    """The candidates ``X``, ``(m, d)``, of which those in ``is_site`` have been run.

    A run that is added observes both the mean and the log noise, and moves neither.
    """

    def __init__(self, utility: Utility, X: Tensor, is_site: Tensor) -> None:
        self._utility, self._moments, self._is_site = utility, utility.moments(X), is_site.clone()
        gp = utility.model.snapshot
        x, log_noise = gp.data.transform(X), log_noise_gp(gp)
        self._mean = _Shares(gp.base, x)
        self._noise = None if log_noise is None else _Shares(log_noise, x)
        self._floor = gp.floor / gp.data.scaled.moments[1]

    @property
    def moments(self):
        first = self._moments
        left = 1.0 if self._noise is None else self._noise.left
        return first._replace(
            variance=first.variance * self._mean.left,
            log_noise_variance=first.log_noise_variance * left,
        )

    def _noise_precision(self, moments, count: int) -> Tensor:
        """Return the precision with which ``count`` runs at each candidate see the log noise."""
        # The first run at a site measures the noise only as far as the mean is known.
        first = (1 + count * moments.variance / moments.noise).pow(-2).where(~self._is_site, 1.0)
        return (count - 1 + first) / 2

    def add_run(self, row: int) -> None:
        first, precision = self._moments, self._noise_precision(self.moments, 1)
        self._mean.observe(row, (first.noise[row] + self._floor) / first.variance[row])
        if self._noise is not None:
            self._noise.observe(row, 1 / (precision * first.log_noise_variance)[row])
        self._is_site[row] = True

    def marginals(self) -> list[Tensor]:
        moments = self.moments
        return [self._utility.value(moments), self._utility.sd(moments)]

    def improvement(self, levels: Tensor) -> Tensor:
        moments, found = self.moments, []
        v, w = moments.variance, moments.log_noise_variance * (self._noise is not None)
        for count in _REPLICATES:
            explained = v * v / (v + moments.noise / count)
            noise_explained = w * w / (w + 1 / self._noise_precision(moments, count))
            found.append(
                self._utility.improvement(moments, explained, noise_explained, levels) / count
            )
        return torch.stack(found).amax(dim=0)

    def log_gains(self) -> Tensor:
        values, _ = self.marginals()
        best = values[self._is_site].max()
        return (self.improvement(best[None])[:, 0] + 1e-300).log()
