"""The square root or logarithm that ``outcome_transform="auto"`` chooses."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from gpytorch_het.linalg.skew_t import SkewStudentT

POWER_NAMES = {1.0: "none", 0.5: "square root", 0.0: "logarithm"}


class PowerTransform(OutcomeTransform):
    """A power of y + shift, or its logarithm, that goes on linearly outside a range.

    The linear ends keep the mean of a heavy-tailed run finite, and let any later output be
    transformed. Values that come back below ``floor`` are raised to it. By default it is the
    identity.
    """

    settings: Tensor

    def __init__(self) -> None:
        super().__init__()
        # The power, the shift, both ends of the range, and the floor. Files hold this state dict.
        self.register_buffer("settings", torch.tensor([1, 0, 0, 0, -math.inf], dtype=torch.float64))

    @classmethod
    def choices_for(cls, Y: Tensor) -> list[Self]:
        """Return the transforms that suit the outputs ``Y``, ``(N,)``, with the identity first."""

        def build(*settings: Any) -> Any:
            transform = cls().eval()
            transform.settings = Y.new_tensor(settings)
            return transform

        positive = Y[Y > 0]
        if Y.min() < 0:
            return [build(1, 0, 0, 0, -math.inf)]
        if len(positive) == 0:
            return [build(1, 0, 0, 0, 0)]
        # Zero has no logarithm, and would have an infinite density under a square root.
        has_zeros = len(positive) < len(Y)
        shift = positive.sort().values[len(positive) // 20] / 2 if has_zeros else 0.0
        return [
            build(power, shift, Y.min() / 10, Y.max() * (10 if power else 1), 0)
            for power in POWER_NAMES
        ]

    @property
    def power(self) -> float:
        """1, 0.5, or 0 for the logarithm."""
        return self.settings[0].item()

    @property
    def floor(self) -> float:
        """The least output: 0, or −∞ if some runs are negative."""
        return self.settings[4].item()

    @property
    def _shift(self) -> Tensor:
        """What is added to y before the power is taken."""
        return self.settings[1]

    @property
    def _range(self) -> Tensor:
        """The lower and the upper output beyond which the transform is linear, ``(2,)``."""
        return self.settings[2:4]

    def _curve(self, Y: Tensor) -> Tensor:
        """Return the power or the logarithm itself, for outputs within the range."""
        shifted = Y + self._shift
        return shifted**self.power if self.power else shifted.log()

    def derivative(self, Y: Tensor) -> Tensor:
        """Return the derivative of the transform at the outputs ``Y``."""
        shifted = Y.clamp(*self._range) + self._shift
        return (self.power or 1) * shifted ** (self.power - 1)

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Any = None) -> tuple[Tensor, Any]:
        """Return the transformed outputs and, to first order, their variances."""
        if self.power == 1:
            return Y, Yvar
        inside, slope = Y.clamp(*self._range), self.derivative(Y)
        transformed = self._curve(inside) + slope * (Y - inside)
        return transformed, None if Yvar is None else Yvar * slope**2

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Any = None
    ) -> tuple[Tensor, Any]:
        """Return the outputs and the variances that `forward` maps to these."""
        if self.power != 1:
            inside = Y.clamp(*self._curve(self._range))
            shifted = inside ** (1 / self.power) if self.power else inside.exp()
            nearest = shifted - self._shift
            Y = nearest + (Y - inside) / self.derivative(nearest)
        return Y.clamp_min(self.floor), None if Yvar is None else Yvar / self.derivative(Y) ** 2

    def untransform_posterior(self, posterior: Posterior, X: Any = None) -> Posterior:
        """Return the posterior of the outputs, given the normal one of their transforms."""
        if self.power == 1:
            return posterior

        def inverse(Y: Tensor) -> Tensor:
            return self.untransform(Y)[0]

        def moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
            return moments_by_quadrature(inverse, mean, variance, SkewStudentT())

        return TransformedPosterior(
            posterior,
            sample_transform=inverse,
            mean_transform=lambda mean, variance: moments(mean, variance)[0],
            variance_transform=lambda mean, variance: moments(mean, variance)[1],
        )


def moments_by_quadrature(
    function: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor, shape: SkewStudentT
) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of ``function(Z)``, if Z has these moments and ``shape``."""
    at_mean, sd = function(mean), variance.sqrt()
    first = second = torch.zeros_like(at_mean)
    for node, weight in zip(*shape.rule, strict=True):
        change = function(mean + node * sd) - at_mean
        first, second = first + weight * change, second + weight * change.square()
    return at_mean + first, (second - first.square()).clamp_min(0)
