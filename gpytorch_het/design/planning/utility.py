"""The utilities that count the noise: a mean less some noise sds, or the miss of a target.

Each depends on the mean and on the noise variance at an input, and both are uncertain: the mean is
normal and the noise variance log-normal. Quantities here are in sds of the outputs.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from gpytorch_het.design.noise_posterior import log_noise_gp, predict_with_log_noise_variance
from gpytorch_het.design.outputs import OutputSpec


class Moments(NamedTuple):
    """What is known about the runs at m inputs. Each field is ``(..., m)``.

    Attributes:
        mean: The posterior mean of their mean.
        variance: Its posterior variance.
        noise: The posterior mean of their noise variance.
        log_noise_variance: The posterior variance of its logarithm.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    log_noise_variance: Tensor

    def updated(self, loadings: Tensor, normals: Tensor) -> "Moments":
        """Return the moments once k standard normal values are known about each of two GPs.

        ``loadings``, ``(2, m, k)``, has their correlations with the mean and with the log noise
        variance. ``normals``, ``(2, ..., k)``, has the values.
        """
        mean_shift, noise_shift = (z @ each.T for z, each in zip(normals, loadings, strict=True))
        mean_share, noise_share = loadings.square().sum(dim=-1).clamp_max(1)
        log_variance = self.log_noise_variance
        return Moments(
            self.mean + self.variance.sqrt() * mean_shift,
            self.variance * (1 - mean_share),
            self.noise * (log_variance.sqrt() * noise_shift - log_variance * noise_share / 2).exp(),
            log_variance * (1 - noise_share),
        )


class Utility(ABC):
    """What an input is worth for one output. More is better.

    Attributes:
        model: The model of the output.
        unit: The sd of the outputs, in Y's units.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        data = model.snapshot.data
        runs, _ = data.screening.apply(data.given)
        self.unit = math.sqrt(runs.moments[1])

    @abstractmethod
    def value(self, moments: Moments) -> Tensor:
        """Return the utility to expect at each input."""

    @abstractmethod
    def sd(self, moments: Moments) -> Tensor:
        """Return the posterior sd of the utility, to first order."""

    def moments(self, X: Tensor) -> Moments:
        """Return the moments at ``X``, ``(m, d)``."""
        found, log_noise_variance = predict_with_log_noise_variance(self.model, X)
        variance, noise = found.variance / self.unit**2, found.noise / self.unit**2
        return Moments(found.mean / self.unit, variance, noise, log_noise_variance)

    def correlations(self, X: Tensor) -> Tensor:
        """Return the posterior correlations of the mean and of the log noise, ``(2, m, m)``."""
        gp = self.model.snapshot
        x, found = gp.data.transform(X), X.new_ones(2, len(X), len(X))  # as for constant noise
        for matrix, posterior in zip(found, (gp.base, log_noise_gp(gp)), strict=True):
            if posterior is not None:
                at = posterior.project(x)
                sds = at.variance.sqrt()
                matrix[:] = (posterior.covariance(at, at) / sds / sds[:, None]).clamp(-1, 1)
                matrix.fill_diagonal_(1)
        return found

    def marginals(self, X: Tensor) -> list[Tensor]:
        """Return the `value` and its `sd` at ``X``, each ``(m,)``."""
        moments = self.moments(X)
        return [self.value(moments), self.sd(moments)]


class RiskAverse(Utility):
    """The mean, with the ``sign`` that makes more better, less ``risk_aversion`` noise sds."""

    def __init__(self, model: Any, sign: int, risk_aversion: float) -> None:
        super().__init__(model)
        self._sign, self._risk_aversion = sign, risk_aversion

    def _penalty(self, moments: Moments) -> Tensor:
        """Return the expected noise sd times the risk aversion."""
        return self._risk_aversion * moments.noise.sqrt() * (-moments.log_noise_variance / 8).exp()

    def value(self, moments: Moments) -> Tensor:
        return self._sign * moments.mean - self._penalty(moments)

    def sd(self, moments: Moments) -> Tensor:
        of_penalty = self._penalty(moments).square() * moments.log_noise_variance / 4
        return (moments.variance + of_penalty).sqrt()


class OnTarget(Utility):
    """Minus the root of the expected squared miss of a run from ``target``, in Y's units."""

    def __init__(self, model: Any, target: float) -> None:
        super().__init__(model)
        self._target = target / self.unit

    def value(self, moments: Moments) -> Tensor:
        return -((moments.mean - self._target).square() + moments.variance + moments.noise).sqrt()

    def sd(self, moments: Moments) -> Tensor:
        mean, variance, noise, log_noise_variance = moments
        of_square = 4 * (mean - self._target).square() * variance + 2 * variance.square()
        return (of_square + noise.square() * log_noise_variance).sqrt() / (-2 * self.value(moments))


def utility_for(model: Any, spec: OutputSpec) -> Utility:
    """Return the utility of an output whose goal counts the noise."""
    if spec.target is not None:
        return OnTarget(model, spec.target)
    return RiskAverse(model, 1 if spec.goal == "maximize" else -1, spec.risk_aversion)
