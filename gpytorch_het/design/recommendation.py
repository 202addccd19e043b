"""The result of `SequentialDesign.best`."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple, Self

from gpytorch_het.prediction import Prediction

_LEVEL = 0.95


class Estimate(NamedTuple):
    """A quantity in Y's units: its posterior mean, ``value``, and the ends of its 95% interval."""

    value: float
    lower: float
    upper: float

    def __str__(self) -> str:
        # There are enough digits to show two of the interval's width.
        width, size = self.upper - self.lower, max(abs(self.lower), abs(self.upper))
        digits = 2 + math.ceil(math.log10(size / width)) if 0 < width < math.inf else 4
        return format(self, f".{max(digits, 4)}g")

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        return f"{self.value:{spec}} (95% interval {self.lower:{spec}} to {self.upper:{spec}})"


class _Fields(NamedTuple):
    """The three values that a `Recommendation` unpacks to."""

    X: Any
    prediction: Prediction
    runs: int


class Recommendation(_Fields):
    """The choice that is best by the design's goal.

    Attributes:
        X: Its input, ``(1, d)``; a one-row DataFrame if the space has names.
        prediction: The `Prediction` there: ``mean``, ``variance``, ``noise`` and ``interval``.
        runs: How many runs were made there.
    """

    _log_noise_variance = math.nan

    def with_log_noise_variance(self, variance: float) -> Self:
        """Return a copy that knows the variance of the log noise variance, which may be ∞."""
        known = type(self)(*self)
        known._log_noise_variance = variance
        return known

    @property
    def mean(self) -> Estimate:
        """The mean of the runs there, as ``(value, lower, upper)`` with a 95% interval."""
        if self._log_noise_variance == math.inf:
            return Estimate(self.prediction.mean.item(), -math.inf, math.inf)
        lower, upper = self.prediction.interval(_LEVEL, latent=True)
        return Estimate(self.prediction.mean.item(), lower.item(), upper.item())

    @property
    def noise_sd(self) -> Estimate:
        """The sd of the runs about that mean, as ``(value, lower, upper)`` with a 95% interval."""
        if self._log_noise_variance == math.inf:
            return Estimate(math.nan, 0.0, math.inf)
        log_sd = math.sqrt(self._log_noise_variance) / 2
        median = self.prediction.noise.sqrt().item() * math.exp(-(log_sd**2))
        factor = math.exp(NormalDist().inv_cdf((1 + _LEVEL) / 2) * log_sd)
        return Estimate(median * math.exp(log_sd**2 / 2), median / factor, median * factor)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, mean={self.mean!r}, noise_sd={self.noise_sd!r})"
