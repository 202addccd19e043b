"""The nonlinear part of an outcome transform, and what it takes to predict in Y's units under it.

Y is an output in the user's units, and Z is the same after the nonlinear steps. The GP models Z.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.outcome import Bilog, Log, Power
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.prediction import Prediction, SkewStudentPrediction, TransformedPrediction
from gpytorch_het.transforms.power import PowerTransform, moments_by_quadrature

_TINY = 1e-100
# The orders of two Gauss-Hermite rules over the latent function. Saved models must predict as they
# did, so the noise from the first stands as long as it is within this factor of the second's.
_COARSE_ORDER, _FINE_ORDER = 3, 12
_MAX_COARSE_ERROR = 1.25


class OutcomeMap:
    """The map from Y to Z: any chain of ``Log``, ``Power`` and ``Bilog``, or a `PowerTransform`.

    With no ``steps`` it is the identity. Methods work element by element, and take expectations by
    quadrature. Build one with `outcome_map`.
    """

    def __init__(self, steps: Sequence[Any]) -> None:
        self.steps = list(steps)

    @property
    def chosen_power(self) -> PowerTransform | None:
        """What ``outcome_transform="auto"`` has chosen, or None under any other transform."""
        return next((step for step in self.steps if type(step) is PowerTransform), None)

    @property
    def is_linear(self) -> bool:
        """Whether Z is Y."""
        return all(type(step) is PowerTransform and step.power == 1 for step in self.steps)

    @property
    def floor(self) -> float:
        """The least possible Y."""
        if self.chosen_power is not None:
            return self.chosen_power.floor
        return -math.inf if not self.steps or type(self.steps[0]) is Bilog else 0.0

    def is_possible(self, Y: Tensor) -> Tensor:
        """Return where ``Y`` has a density."""
        return self.floor <= Y

    def require_in_domain(self, Y: Tensor, name: str) -> None:
        """Raise unless all of ``Y`` can be transformed. ``name`` is the user's argument."""
        if not self.forward(Y).isfinite().all():
            raise ValueError(
                f"The outcome transform is not finite for {name}. Under Log or Power it must be "
                "positive."
            )

    def forward(self, Y: Tensor) -> Tensor:
        """Return Z."""
        for step in self.steps:
            Y = _apply(step, Y)
        return Y

    def inverse(self, Z: Tensor) -> Tensor:
        """Return Y."""
        if any(type(step) is Power and step.power <= 0 for step in self.steps):
            raise UnsupportedError(
                "Under a negative power a run has no finite mean. Draw samples from posterior(X)."
            )
        for step in reversed(self.steps):
            if type(step) is Power:
                Z = Z.clamp_min(_TINY)
            Z = step.untransform(Z.unsqueeze(-1))[0].squeeze(-1)
        return Z

    def log_derivative(self, Y: Tensor) -> Tensor:
        """Return log dZ/dY at ``Y``."""
        derivative = torch.ones_like(Y)
        for step in self.steps:
            if type(step) is PowerTransform:
                derivative = derivative * step.derivative(Y)
            elif type(step) is Power:
                derivative = derivative * step.power * Y.clamp_min(_TINY) ** (step.power - 1)
            elif type(step) is Bilog:
                derivative = derivative / (1 + Y.abs())
            else:
                derivative = derivative / Y
            Y = _apply(step, Y)
        return derivative.log()

    def log_jacobian(self, Z: Tensor) -> Tensor:
        """Return log dZ/dY at the outputs whose transforms are ``Z``."""
        return self.log_derivative(self.inverse(Z))

    def expected_output(self, latent: Tensor, noise: Tensor, shape: SkewStudentT) -> Tensor:
        """Return the mean of Y, if Z has the mean ``latent``, this ``noise`` and this ``shape``."""
        return moments_by_quadrature(self.inverse, latent, noise, shape)[0]

    def scaled_expected_output(
        self, latent: Tensor, noise: Tensor, shape: SkewStudentT, offset: float, scale: float
    ) -> Tensor:
        """Return `expected_output` in the model's units, ``(Z - offset) / scale``.

        ``latent`` and ``noise`` are in those units too.
        """
        expected = self.expected_output(offset + scale * latent, scale**2 * noise, shape)
        return (self.forward(expected) - offset) / scale

    def predict(
        self, mean: Tensor, variance: Tensor, noise: Tensor, shape: SkewStudentT
    ) -> Prediction:
        """Return the `Prediction` of Y, given the three moments of one of Z and a run's shape."""
        of_Z = SkewStudentPrediction(mean, variance, noise, shape)
        if self.is_linear and self.floor == -math.inf:
            return Prediction(mean, variance, noise) if shape == SkewStudentT() else of_Z
        mean_of_Y, total = moments_by_quadrature(self.inverse, mean, of_Z.total_variance, shape)
        # Where the noise is a small part of the total, this difference is mostly the rule's error.
        noise_of_Y = total - self._variance_and_noise(of_Z, _COARSE_ORDER)[0]
        with torch.no_grad():  # the fine rule's graph is large, and few points need it
            is_off = noise_of_Y != self._limit_noise(noise_of_Y, total, of_Z)
        if is_off.any():
            part = SkewStudentPrediction(mean[is_off], variance[is_off], noise[is_off], shape)
            limited = self._limit_noise(noise_of_Y[is_off], total[is_off], part)
            noise_of_Y = noise_of_Y.masked_scatter(is_off, limited)
        return TransformedPrediction(mean_of_Y, total - noise_of_Y, noise_of_Y, of_Z, shape, self)

    def _limit_noise(self, noise: Tensor, total: Tensor, of_Z: SkewStudentPrediction) -> Tensor:
        """Return the ``noise`` of Y, kept near the fine rule's share of its ``total`` variance."""
        fine_variance, fine_noise = self._variance_and_noise(of_Z, _FINE_ORDER)
        fine_total = (fine_variance + fine_noise).clamp_min(torch.finfo(total.dtype).tiny)
        expected = total * (fine_noise / fine_total)
        return noise.clamp(expected / _MAX_COARSE_ERROR, expected * _MAX_COARSE_ERROR)

    def _variance_and_noise(self, of_Z: SkewStudentPrediction, order: int) -> tuple[Tensor, Tensor]:
        """Return the variance of a run's mean, and the mean of its variance, in Y's units.

        Both are ``(m,)``, and are taken over the latent function by a rule of this ``order``.
        """
        nodes, weights = map(of_Z.mean.new_tensor, hermegauss(order))
        weights = weights / weights.sum()
        latents = of_Z.mean + of_Z.variance.sqrt() * nodes[:, None]
        means, noises = moments_by_quadrature(self.inverse, latents, of_Z.noise, of_Z.shape)
        return weights @ (means - weights @ means).square(), weights @ noises


class _LogMap(OutcomeMap):
    """A single ``Log``. A run is then log-normal, so its moments have closed forms."""

    def is_possible(self, Y: Tensor) -> Tensor:
        return Y > 0

    def log_derivative(self, Y: Tensor) -> Tensor:
        return -Y.log()

    def log_jacobian(self, Z: Tensor) -> Tensor:
        return -Z

    def expected_output(self, latent: Tensor, noise: Tensor, shape: SkewStudentT) -> Tensor:
        return (latent + noise / 2).exp()

    def scaled_expected_output(
        self, latent: Tensor, noise: Tensor, shape: SkewStudentT, offset: float, scale: float
    ) -> Tensor:
        return latent + scale * noise / 2

    def predict(
        self, mean: Tensor, variance: Tensor, noise: Tensor, shape: SkewStudentT
    ) -> Prediction:
        of_Z = Prediction(mean, variance, noise)
        mean_of_Y = (mean + of_Z.total_variance / 2).exp()
        variance_of_Y = mean_of_Y.square() * variance.expm1()
        noise_of_Y = mean_of_Y.square() * variance.exp() * noise.expm1()
        return TransformedPrediction(mean_of_Y, variance_of_Y, noise_of_Y, of_Z, shape, self)


def outcome_map(steps: Sequence[Any]) -> OutcomeMap:
    """Return the map that applies these nonlinear BoTorch transforms in turn."""
    is_single_log = [type(step) for step in steps] == [Log]
    return _LogMap(steps) if is_single_log else OutcomeMap(steps)


def _apply(step: Any, Y: Tensor) -> Tensor:
    """Apply a BoTorch transform, which expects a last dimension for the outputs."""
    return step(Y.unsqueeze(-1))[0].squeeze(-1)
