"""The result of `SequentialDesign.best`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from gpytorch_het.design.noise_posterior import noise_sd_with_interval
from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.layout import Listing, Rows, format_rows, shorten
from gpytorch_het.reporting.wording import format_number

_LEVEL = 0.95


class Estimate(NamedTuple):
    """A quantity in Y's units: its posterior mean, ``value``, and the ends of its 95% interval."""

    value: float
    lower: float
    upper: float

    def __str__(self) -> str:
        value, lower, upper = format_estimate(self)
        return f"{value} (95% interval {lower} to {upper})"

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        return f"{self.value:{spec}} (95% interval {self.lower:{spec}} to {self.upper:{spec}})"


def format_estimate(estimate: Estimate) -> list[str]:
    """Return the value and the two ends, with enough digits to show the interval's width."""
    return [format_number(each, (estimate.upper - estimate.lower) / 10) for each in estimate]


class Details(NamedTuple):
    """What a `Recommendation` knows beside its three values.

    Attributes:
        X: The coded input, ``(1, d)``.
        settings: The text of each input, and of a candidate's other columns, by its name.
        output: The name of the output that is predicted.
        log_noise_variance: The posterior variance of the log noise variance, which may be ∞.
        other_means: The mean of each other output, by its name.
    """

    X: Any
    settings: dict[str, str]
    output: str
    log_noise_variance: float
    other_means: Mapping[str, Estimate]


def mean_estimate(prediction: Prediction) -> Estimate:
    """Return the mean of a prediction at one input, with its interval."""
    lower, upper = prediction.interval(_LEVEL, latent=True)
    return Estimate(prediction.mean.item(), lower.item(), upper.item())


class _Fields(NamedTuple):
    """The three values that a `Recommendation` unpacks to."""

    X: Any
    prediction: Prediction
    runs: int


class Recommendation(_Fields):
    """The choice that is best by the design's goal. It prints in plain words.

    Attributes:
        X: Its input, ``(1, d)``; a one-row DataFrame if the space has names.
        prediction: The `Prediction` there: ``mean``, ``variance``, ``noise`` and ``interval``.
        runs: How many runs were made there.
    """

    details = Details(None, {}, "y", math.nan, {})

    def with_details(self, details: Details) -> Self:
        """Return a copy that has these details."""
        known = type(self)(*self)
        known.details = details
        return known

    @property
    def mean(self) -> Estimate:
        """The mean of the runs there, as ``(value, lower, upper)`` with a 95% interval."""
        if self.details.log_noise_variance == math.inf:
            return Estimate(self.prediction.mean.item(), -math.inf, math.inf)
        return mean_estimate(self.prediction)

    @property
    def noise_sd(self) -> Estimate:
        """The sd of the runs about that mean, as ``(value, lower, upper)`` with a 95% interval."""
        if self.details.log_noise_variance == math.inf:
            return Estimate(math.nan, 0.0, math.inf)
        noise = self.prediction.noise
        found = noise_sd_with_interval(
            noise, noise.new_tensor(self.details.log_noise_variance), _LEVEL
        )
        return Estimate(*(each.item() for each in found))

    def summary_rows(self) -> Rows:
        """Return the rows that say what it is, and what to expect there."""
        _, settings, output, log_noise_variance, other_means = self.details
        entries = [f"{shorten(name)} = {text}" for name, text in settings.items()]
        rows: Rows = {"best recipe": Listing(entries, is_whole=True)}
        rows["runs there"] = f"{self.runs:,}" if self.runs else "none: it is a prediction"
        if log_noise_variance == math.inf:
            return rows | {f"mean {shorten(output)}": f"{self.mean.value:g}, from a single run"}
        rows[f"mean {shorten(output)}"] = str(self.mean)
        rows["noise sd of a run"] = str(self.noise_sd)
        return rows | {f"mean {shorten(name)}": str(mean) for name, mean in other_means.items()}

    def __str__(self) -> str:
        return format_rows("Recommendation", self.summary_rows())

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, mean={self.mean!r}, noise_sd={self.noise_sd!r})"
