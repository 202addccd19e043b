"""The utilities that count the noise: a mean less some noise sds, or the miss of a target.

Each depends on the mean and on the noise variance at an input, and both are uncertain: the mean is
normal and the noise variance log-normal. Quantities here are in sds of the outputs.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.design.noise_posterior import log_noise_variance
from gpytorch_het.design.outputs import OutputSpec

# A Gauss-Hermite rule over what runs may reveal about the noise.
_NODES, _WEIGHTS = hermegauss(9)
_TINY = 1e-300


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

    def updated(
        self,
        mean_shift: Tensor,
        log_noise_shift: Tensor,
        explained: Tensor,
        noise_explained: Tensor,
    ) -> "Moments":
        """Return the moments after runs that move the two means, and explain these variances."""
        return Moments(
            self.mean + mean_shift,
            (self.variance - explained).clamp_min(0),
            self.noise * (log_noise_shift - noise_explained / 2).exp(),
            (self.log_noise_variance - noise_explained).clamp_min(0),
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

    @abstractmethod
    def _improvement_by_mean(self, moments: Moments, shift_sd: Tensor, levels: Tensor) -> Tensor:
        """Return the expected excess of `value` over ``levels``, if the mean shifts by that sd."""

    def moments(self, X: Tensor) -> Moments:
        """Return the moments at ``X``, ``(m, d)``."""
        found = self.model.snapshot.predict(X)
        variance, noise = found.variance / self.unit**2, found.noise / self.unit**2
        return Moments(found.mean / self.unit, variance, noise, log_noise_variance(self.model, X))

    def marginals(self, X: Tensor) -> list[Tensor]:
        """Return the `value` and its `sd` at ``X``, each ``(m,)``."""
        moments = self.moments(X)
        return [self.value(moments), self.sd(moments)]

    def improvement(
        self, moments: Moments, explained: Tensor, noise_explained: Tensor, levels: Tensor
    ) -> Tensor:
        """Return the expected excess of `value` over k ``levels`` after more runs, ``(m, k)``.

        The runs explain these parts, each ``(m,)``, of the variances of the mean and the log noise.
        """
        nodes, weights = levels.new_tensor(_NODES), levels.new_tensor(_WEIGHTS / _WEIGHTS.sum())
        shifts = nodes[:, None] * noise_explained.sqrt()
        after = moments.updated(0 * explained, shifts, explained, noise_explained)
        shift_sd = explained.clamp_min(_TINY).sqrt()
        improvements = self._improvement_by_mean(after, shift_sd, levels[:, None, None])
        return (weights @ improvements).T

    def promise(self, X: Tensor, incumbent: Tensor) -> Tensor:
        """Return the log expected improvement over ``incumbent``, and the `value`: ``(2, m)``."""
        moments = self.moments(X)
        gain = self.improvement(
            moments, moments.variance, moments.log_noise_variance, incumbent[None]
        )
        return torch.stack([(gain[:, 0] + _TINY).log(), self.value(moments)])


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

    def _improvement_by_mean(self, moments: Moments, shift_sd: Tensor, levels: Tensor) -> Tensor:
        return shift_sd * log_improvement((self.value(moments) - levels) / shift_sd, None).exp()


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

    def _improvement_by_mean(self, moments: Moments, shift_sd: Tensor, levels: Tensor) -> Tensor:
        # The fall in the squared miss has a closed form. It is positive while the bias is within
        # ±reach, and is divided by the slope of the square at the level.
        miss = (-levels).clamp_min(_TINY)
        reach = (miss.square() - moments.variance - moments.noise).clamp_min(0).sqrt()
        bias = (moments.mean - self._target).abs()
        lower, upper = (-reach - bias) / shift_sd, (reach - bias) / shift_sd
        mass = _normal_cdf(upper) - _normal_cdf(lower)
        edges = (reach + bias) * _normal_pdf(upper) + (reach - bias) * _normal_pdf(lower)
        fall = (reach.square() - bias.square() - shift_sd.square()) * mass + shift_sd * edges
        return fall.clamp_min(0) / (2 * miss)


def utility_for(model: Any, spec: OutputSpec) -> Utility:
    """Return the utility of an output whose goal counts the noise."""
    if spec.target is not None:
        return OnTarget(model, spec.target)
    return RiskAverse(model, 1 if spec.goal == "maximize" else -1, spec.risk_aversion)


def _normal_cdf(z: Tensor) -> Tensor:
    """Return the normal distribution function, with its relative precision in the lower tail."""
    return torch.special.erfc(-z / math.sqrt(2)) / 2


def _normal_pdf(z: Tensor) -> Tensor:
    """Return the standard normal density."""
    return (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
