"""The marginal predictive distributions that `predict` returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.linalg import woodbury
from gpytorch_het.linalg.mixture import mixture_moments
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.runtime.warnings import ModelWarning, warn
from gpytorch_het.validation.arguments import (
    ArrayLike,
    Seed,
    as_count,
    as_number,
    as_outputs,
    as_seed,
)
from gpytorch_het.validation.label_alignment import require_same_rows, row_labels

__all__ = ["Prediction"]

# The quantiles of a mixture are found by halving an interval this many times.
_BISECTION_STEPS = 60


def as_probability(value: float, name: str) -> float:
    """Return the argument ``name`` as a float, checked to be strictly between 0 and 1."""
    if not 0 < as_number(value, name) < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Marginal predictions at m points, in the units of the outputs. Tensors are ``(m,)``.

    A run is normal or has the shape that `HetGP` learned, after any outcome transform. It is a
    mixture for `ClusteredGP`, or Student-t, with degrees of freedom in the attribute ``df``.

    Attributes:
        mean: Mean of a run, E[Y | x], which is that of the latent function.
        variance: Variance of the latent function.
        noise: Variance of one run about the latent function.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # Python calls this for a field that `deferred` has not filled in yet.
            if name not in self.__dataclass_fields__ or "_rest" not in vars(self):
                raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")
            return self.__getstate__()[name]

    def __getstate__(self) -> dict[str, Any]:
        """Return all attributes, after computing any fields that were `deferred`."""
        compute_rest = vars(self).get("_rest")
        if compute_rest is not None:
            vars(self).update(vars(compute_rest()) | vars(self))
            vars(self).pop("_rest", None)
        return vars(self)

    @property
    def total_variance(self) -> Tensor:
        """The variance of a new run: ``variance + noise``."""
        return self.variance + self.noise

    def quantile(self, probability: float, *, latent: bool = False) -> Tensor:
        """Return the exact quantile of a new run or, if ``latent``, of the latent function."""
        probability = as_probability(probability, "probability")
        return self.quantiles(self.mean.new_tensor(probability), latent)

    def interval(self, level: float = 0.95, *, latent: bool = False) -> tuple[Tensor, Tensor]:
        """Return the central interval, (lower, upper), for a new run or the latent function."""
        tail = (1 - as_probability(level, "level")) / 2
        return self.quantile(tail, latent=latent), self.quantile(1 - tail, latent=latent)

    def to_frame(self, level: float = 0.95, *, latent: bool = False) -> Any:
        """Return a pandas DataFrame, with the index of the table that was predicted.

        Its columns are ``mean``, ``sd`` (of that mean), ``noise_sd`` (of a run about it), and the
        ``lower`` and ``upper`` ends of `interval`.
        """
        import pandas

        lower, upper = self.interval(level, latent=latent)
        columns = {
            "mean": self.mean,
            "sd": self.variance.sqrt(),
            "noise_sd": self.noise.sqrt(),
            "lower": lower,
            "upper": upper,
        }
        values = torch.stack(list(columns.values()), dim=-1).detach().cpu().numpy()
        return pandas.DataFrame(values, index=vars(self).get("_row_labels"), columns=list(columns))

    def sample(self, count: int, *, seed: Seed = None) -> Tensor:
        """Return draws of one new run at each point, ``(count, m)``, all independent."""
        random = np.random.default_rng(as_seed(seed))
        uniform = random.random((as_count(count, "count"), len(self.mean)))
        return self.quantiles(torch.from_numpy(uniform).to(self.mean), latent=False)

    def log_prob(self, Y: ArrayLike) -> Tensor:
        """Return the log density of one new run at each point; ``Y`` is ``(m,)`` or ``(m, 1)``."""
        require_same_rows(X=vars(self).get("_row_labels"), Y=row_labels(Y))
        return self.log_density(as_outputs(Y, "Y", len(self.mean), self.mean.device))

    def runs_log_prob(self, data: Replicates) -> Tensor:
        """Return the joint log density of the runs at each point, given their summaries."""
        counts = data.counts.double()
        within, log_det = woodbury.within_terms(self.noise, counts, counts - 1, data.sum_squares)
        mean_variance = self.variance + self.noise / counts
        quadratic = (data.means - self.mean).square() / mean_variance + within
        return woodbury.log_density(quadratic, log_det + mean_variance.log(), counts, self._df)

    @property
    def _df(self) -> Tensor | None:
        """The degrees of freedom, or None for a normal distribution."""
        return None

    def _sd(self, latent: bool) -> Tensor:
        """Return the standard deviation of a new run or, if ``latent``, of the latent function."""
        return (self.variance if latent else self.total_variance).sqrt()

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        """Return quantiles like `quantile`, for unchecked probabilities of any shape.

        ``probability`` is a scalar tensor, or broadcasts to the result, ``(..., m)``.
        """
        return self.mean + torch.special.ndtri(probability) * self._sd(latent)

    def log_density(self, Y: Tensor) -> Tensor:
        """Return log densities like `log_prob`, for a tensor of outputs that is not checked."""
        variance = self.total_variance
        return woodbury.log_density(
            (Y - self.mean).square() / variance, variance.log(), 1, self._df
        )


@dataclass(frozen=True, eq=False)
class StudentPrediction(Prediction):
    """Student-t predictions. The squared scale is the variance times ``(df - 2) / df``.

    Attributes:
        df: The degrees of freedom at each point, ``(m,)``.
    """

    df: Tensor

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        t = stdtrit(self.df.cpu().numpy(), probability.cpu().numpy())
        standard = torch.as_tensor(t).to(self.df)
        return self.mean + standard * (1 - 2 / self.df).sqrt() * self._sd(latent)

    @property
    def _df(self) -> Tensor:
        return self.df


@dataclass(frozen=True, eq=False)
class SkewStudentPrediction(Prediction):
    """Predictions in which a new run is skewed or heavy-tailed, and the latent function normal.

    Attributes:
        shape: The learned distribution of a standardised run.
    """

    shape: SkewStudentT

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        if latent:
            return super().quantiles(probability, latent)
        standard = torch.as_tensor(self.shape.quantile(probability.cpu().numpy())).to(self.mean)
        return self.mean + standard * self._sd(latent)

    def log_density(self, Y: Tensor) -> Tensor:
        sd = self._sd(latent=False)
        return self.shape.log_prob((Y - self.mean) / sd) - sd.log()


@dataclass(frozen=True, eq=False)
class TransformedPrediction(Prediction):
    """Predictions in Y's units under a nonlinear outcome transform.

    The latent function is the mean of a run, E[Y | x].

    Attributes:
        transformed: The predictions of the transformed output.
        shape: The distribution of a transformed run about its mean.
        outcome_map: The `OutcomeMap` between Y and the transformed output.
    """

    transformed: Prediction
    shape: SkewStudentT
    outcome_map: Any

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        transformed = self.transformed.quantiles(probability, latent)
        if latent:
            return self.outcome_map.expected_output(transformed, self.transformed.noise, self.shape)
        return self.outcome_map.inverse(transformed)

    def log_density(self, Y: Tensor) -> Tensor:
        return log_density_of_outputs(Y, self.outcome_map, self.transformed.log_prob)


def warn_if_mean_is_in_tail(prediction: Prediction) -> None:
    """Warn if an outcome transform puts the mean of a run above its own 95% interval."""
    if isinstance(prediction, TransformedPrediction):
        _, upper = prediction.interval()
        if (prediction.mean > upper).any():
            warn(
                "The transformed output is so uncertain that the predicted mean and variance come "
                "from its far tail, and mean little. Read quantile(0.5) and interval(), add runs, "
                'or pass outcome_transform="auto".',
                ModelWarning,
            )


def log_density_of_outputs(
    Y: Tensor, outcome_map: Any, of_transformed: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return the log density at ``Y``, given that of the outputs after an `OutcomeMap`."""
    is_possible = outcome_map.is_possible(Y)
    Y = Y.where(is_possible, 1.0)
    density = of_transformed(outcome_map.forward(Y))
    return (density + outcome_map.log_derivative(Y)).where(is_possible, -math.inf)


@dataclass(frozen=True, eq=False)
class MixturePrediction(Prediction):
    """A mixture of K normal predictions.

    Attributes:
        weights: The probability of each component at each point, ``(K, m)``.
        components: The predictions of the components, whose tensors are ``(K, m)``.
    """

    weights: Tensor
    components: Prediction

    @classmethod
    def from_components(cls, weights: Tensor, components: Prediction) -> MixturePrediction:
        """Return the mixture, with its moments computed from those of the components."""
        mean, variance = mixture_moments(weights, components.mean, components.variance)
        noise = (weights * components.noise).sum(dim=0)
        return cls(mean, variance, noise, weights, components)

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        components = self.components
        sd = (components.variance if latent else components.total_variance).sqrt()

        def is_below(y: Tensor) -> Tensor:
            cdfs = torch.special.ndtr((y.unsqueeze(-2) - components.mean) / sd)
            return (self.weights * cdfs).sum(dim=-2) < probability

        # The mixture's quantile lies among those of its components.
        per_component = probability.unsqueeze(-2) if probability.ndim else probability
        lower, upper = components.quantiles(per_component, latent).aminmax(dim=-2)
        return bisect(is_below, lower, upper)

    def runs_log_prob(self, data: Replicates) -> Tensor:
        return (self.weights.log() + self.components.runs_log_prob(data)).logsumexp(dim=0)

    def log_density(self, Y: Tensor) -> Tensor:
        return (self.weights.log() + Prediction.log_density(self.components, Y)).logsumexp(dim=0)


def bisect(is_below: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor) -> Tensor:
    """Return, element by element, the point between the ends at which ``is_below`` turns false."""
    for _ in range(_BISECTION_STEPS):
        middle = (lower + upper) / 2
        below = is_below(middle)
        lower = middle.where(below, lower)
        upper = upper.where(below, middle)
    return (lower + upper) / 2


PredictionT = TypeVar("PredictionT", bound=Prediction)


def with_row_labels(prediction: PredictionT, labels: Any) -> PredictionT:
    """Return ``prediction`` after storing in it the row ``labels`` of a table, unless None.

    `to_frame` uses them as its index, and `log_prob` to refuse outputs in another order.
    """
    if labels is not None:
        vars(prediction)["_row_labels"] = labels
    return prediction


def deferred(kind: type[PredictionT], mean: Tensor, rest: Callable[[], Prediction]) -> PredictionT:
    """Return a prediction whose fields other than ``mean`` come from ``rest`` when first read."""
    prediction = object.__new__(kind)
    vars(prediction).update(mean=mean, _rest=rest)
    return prediction
