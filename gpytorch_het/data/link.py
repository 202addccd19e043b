"""Nonlinear outcome transforms, with what it takes to predict in Y's units under them."""

import math
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.outcome import Bilog, OutcomeTransform, Power
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from gpytorch_het.linalg.shape import Shape

NAMES = {1.0: "none", 0.5: "square root", 0.0: "logarithm"}


class _Increasing:
    untransform: Any

    def moments(self, centre: Tensor, variance: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
        """The mean and the variance of Y, if its transform has these moments and this shape."""
        middle, spread = self.untransform(centre)[0], variance.sqrt()
        first = second = torch.zeros_like(middle)
        for node, weight in zip(*shape.rule, strict=True):
            change = self.untransform(centre + node * spread)[0] - middle
            first, second = first + weight * change, second + weight * change.square()
        return middle + first, (second - first.square()).clamp_min(0)


class Chain(_Increasing):
    """BoTorch's ``Log``, ``Power`` and ``Bilog`` in turn, with the methods of a `Link`."""

    def __init__(self, steps: list[Any]) -> None:
        if any(type(step) is Power and step.power <= 0 for step in steps):
            raise UnsupportedError(
                "Under a negative power a run has no finite mean. Draw samples from posterior(X)."
            )
        self.steps, self.floor = steps, -math.inf if type(steps[0]) is Bilog else 0.0

    def __call__(self, Y: Tensor) -> tuple[Tensor, None]:
        for step in self.steps:
            Y = step(Y.unsqueeze(-1))[0].squeeze(-1)
        return Y, None

    def untransform(self, Y: Tensor) -> tuple[Tensor, None]:
        for step in reversed(self.steps):
            Y = Y.clamp_min(1e-100) if type(step) is Power else Y
            Y = step.untransform(Y.unsqueeze(-1))[0].squeeze(-1)
        return Y, None

    def slope(self, Y: Tensor) -> Tensor:
        slope = torch.ones_like(Y)
        for step in self.steps:
            if type(step) is Power:
                slope = slope * step.power * Y.clamp_min(1e-100) ** (step.power - 1)
            else:
                slope = slope / (1 + Y.abs() if type(step) is Bilog else Y)
            Y = step(Y.unsqueeze(-1))[0].squeeze(-1)
        return slope


class Link(_Increasing, OutcomeTransform):
    """What ``"auto"`` chooses: (y + shift) to a power, or its logarithm, straight beyond two ends.

    The straight ends keep the mean of a heavy-tailed run finite, and let any later output be
    taken. Values that come back below ``floor`` are raised to it.
    """

    settings: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Power, shift, lower end, upper end and floor.
        self.register_buffer("settings", torch.tensor([1, 0, 0, 0, -math.inf], dtype=torch.float64))

    @classmethod
    def for_outputs(cls, Y: Tensor) -> list[Self]:
        """The links that suit these outputs, with the identity first."""
        positive, links = Y[Y > 0], [cls().to(Y).eval()]
        if Y.min() < 0 or len(positive) == 0:
            links[0].settings[4] = -math.inf if Y.min() < 0 else 0.0
            return links
        # Zero has no logarithm, and would have an infinite density under a square root.
        shift = 0.0 if len(positive) == len(Y) else positive.sort().values[len(positive) // 20] / 2
        links = [cls().to(Y).eval() for _ in NAMES]
        for link, power in zip(links, NAMES, strict=True):
            upper = Y.max() * (10 if power else 1)
            link.settings = Y.new_tensor([power, shift, Y.min() / 10, upper, 0.0])
        return links

    @property
    def power(self) -> float:
        return self.settings[0].item()

    @property
    def floor(self) -> float:
        return self.settings[4].item()

    def _bend(self, Y: Tensor) -> Tensor:
        return (Y + self.settings[1]) ** self.power if self.power else (Y + self.settings[1]).log()

    def slope(self, Y: Tensor) -> Tensor:
        return (self.power or 1) * (Y.clamp(*self.settings[2:4]) + self.settings[1]) ** (
            self.power - 1
        )

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Any = None) -> tuple[Tensor, Any]:
        if self.power == 1:
            return Y, Yvar
        inside, slope = Y.clamp(*self.settings[2:4]), self.slope(Y)
        return self._bend(inside) + slope * (Y - inside), None if Yvar is None else Yvar * slope**2

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Any = None
    ) -> tuple[Tensor, Any]:
        if self.power != 1:
            inside = Y.clamp(*self._bend(self.settings[2:4]))
            back = (inside ** (1 / self.power) if self.power else inside.exp()) - self.settings[1]
            Y = back + (Y - inside) / self.slope(back)
        return Y.clamp_min(self.floor), None if Yvar is None else Yvar / self.slope(Y) ** 2

    def untransform_posterior(self, posterior: Posterior, X: Any = None) -> Posterior:
        if self.power == 1:
            return posterior
        moments = (lambda m, v, i=i: self.moments(m, v, Shape())[i] for i in range(2))
        return TransformedPosterior(posterior, lambda Y: self.untransform(Y)[0], *moments)
