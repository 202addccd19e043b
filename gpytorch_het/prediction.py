"""What `predict` returns."""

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
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.linalg.woodbury import log_density, within_terms
from gpytorch_het.validation.alignment import require_same_rows, row_labels
from gpytorch_het.validation.arguments import (
    ArrayLike,
    Seed,
    as_count,
    as_number,
    as_outputs,
    as_seed,
)

__all__ = ["Prediction"]


def _as_probability(value: float, name: str) -> float:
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
            if name not in self.__dataclass_fields__ or "_rest" not in vars(self):
                raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")
            return self.__getstate__()[name]

    def __getstate__(self) -> dict[str, Any]:
        """All fields, with any that were `deferred`."""
        if (rest := vars(self).get("_rest")) is not None:
            vars(self).update(vars(rest()) | vars(self))
            vars(self).pop("_rest", None)
        return vars(self)

    @property
    def total_variance(self) -> Tensor:
        """Variance of a new run: ``variance + noise``."""
        return self.variance + self.noise

    def quantile(self, probability: float, *, latent: bool = False) -> Tensor:
        """The exact quantile of a new run or, if ``latent``, of the latent function."""
        return self.quantiles(
            self.mean.new_tensor(_as_probability(probability, "probability")), latent
        )

    def interval(self, level: float = 0.95, *, latent: bool = False) -> tuple[Tensor, Tensor]:
        """Lower and upper ends of the central interval for a new run, or the latent function."""
        tail = (1 - _as_probability(level, "level")) / 2
        return self.quantile(tail, latent=latent), self.quantile(1 - tail, latent=latent)

    def to_frame(self, level: float = 0.95, *, latent: bool = False) -> Any:
        """A pandas DataFrame, with the index of the table that was predicted.

        Its columns are ``mean``, ``sd`` (of that mean), ``noise_sd`` (of a run about it), and the
        ``lower`` and ``upper`` ends of `interval`.
        """
        import pandas

        parts = (
            self.mean,
            self.variance.sqrt(),
            self.noise.sqrt(),
            *self.interval(level, latent=latent),
        )
        return pandas.DataFrame(
            torch.stack(parts, dim=-1).detach().cpu().numpy(),
            index=vars(self).get("_row_labels"),
            columns=["mean", "sd", "noise_sd", "lower", "upper"],
        )

    def sample(self, count: int, *, seed: Seed = None) -> Tensor:
        """Draws of one new run at each point, ``(count, m)``, independent from point to point."""
        uniform = np.random.default_rng(as_seed(seed)).random(
            (as_count(count, "count"), len(self.mean))
        )
        return self.quantiles(torch.from_numpy(uniform).to(self.mean), False)

    def log_prob(self, Y: ArrayLike) -> Tensor:
        """The log density of one new run at each point; ``Y`` is ``(m,)`` or ``(m, 1)``."""
        require_same_rows(X=vars(self).get("_row_labels"), Y=row_labels(Y))
        return self._log_prob(as_outputs(Y, "Y", len(self.mean), self.mean.device))

    def runs_log_prob(self, data: Replicates) -> Tensor:
        """The joint log density of the runs at each point, given their summaries."""
        counts = data.counts.double()
        within, log_det = within_terms(self.noise, counts, counts - 1, data.sum_squares)
        of_mean = self.variance + self.noise / counts
        quadratic = (data.means - self.mean).square() / of_mean + within
        return log_density(quadratic, log_det + of_mean.log(), counts, self._df)

    @property
    def _df(self) -> Tensor | None:
        return None

    def _spread(self, latent: bool) -> Tensor:
        return (self.variance if latent else self.total_variance).sqrt()

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        return self.mean + torch.special.ndtri(probability) * self._spread(latent)

    def _log_prob(self, Y: Tensor) -> Tensor:
        variance = self.total_variance
        return log_density((Y - self.mean).square() / variance, variance.log(), 1, self._df)


@dataclass(frozen=True, eq=False)
class StudentPrediction(Prediction):
    """Student-t predictions. The squared scale is the variance times ``(df - 2) / df``."""

    df: Tensor

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        standard = torch.as_tensor(stdtrit(self.df.cpu().numpy(), probability.cpu().numpy())).to(
            self.df
        )
        return self.mean + standard * (1 - 2 / self.df).sqrt() * self._spread(latent)

    @property
    def _df(self) -> Tensor:
        return self.df


@dataclass(frozen=True, eq=False)
class SkewStudentPrediction(Prediction):
    """A new run has the learned ``shape``. The latent function stays normal."""

    shape: SkewStudentT

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        if latent:
            return super().quantiles(probability, latent)
        standard = torch.as_tensor(self.shape.quantile(probability.cpu().numpy())).to(self.mean)
        return self.mean + standard * self._spread(latent)

    def _log_prob(self, Y: Tensor) -> Tensor:
        spread = self._spread(False)
        return self.shape.log_prob((Y - self.mean) / spread) - spread.log()


@dataclass(frozen=True, eq=False)
class TransformedPrediction(Prediction):
    """Predictions in Y's units under a nonlinear outcome transform.

    The latent function is the mean of a run, E[Y | x].

    Attributes:
        transformed: The predictions of the transformed output.
        shape: The distribution of a transformed run about its mean.
        outcome_map: The `OutcomeMap` between the two.
    """

    transformed: Prediction
    shape: SkewStudentT
    outcome_map: Any

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        transformed = self.transformed.quantiles(probability, latent)
        if latent:
            return self.outcome_map.expected_output(transformed, self.transformed.noise, self.shape)
        return self.outcome_map.inverse(transformed)

    def _log_prob(self, Y: Tensor) -> Tensor:
        is_possible = self.outcome_map.is_possible(Y)
        Y = Y.where(is_possible, 1.0)
        density = self.transformed.log_prob(self.outcome_map.forward(Y))
        return (density + self.outcome_map.log_derivative(Y)).where(is_possible, -math.inf)


@dataclass(frozen=True, eq=False)
class MixturePrediction(Prediction):
    """A mixture of normal predictions. ``weights`` and the components' tensors are ``(K, m)``."""

    weights: Tensor
    components: Prediction

    @classmethod
    def from_components(cls, weights: Tensor, components: Prediction) -> MixturePrediction:
        mean = (weights * components.mean).sum(dim=0)
        variance = (weights * (components.variance + (components.mean - mean).square())).sum(dim=0)
        return cls(mean, variance, (weights * components.noise).sum(dim=0), weights, components)

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        centres = self.components.mean
        spread = (self.components.variance if latent else self.components.total_variance).sqrt()

        def is_below(y: Tensor) -> Tensor:
            shares = torch.special.ndtr((y.unsqueeze(-2) - centres) / spread)
            return (self.weights * shares).sum(dim=-2) < probability

        # The mixture's quantile lies among those of its components.
        each = probability.unsqueeze(-2) if probability.ndim else probability
        return _bisect(is_below, *self.components.quantiles(each, latent).aminmax(dim=-2))

    def runs_log_prob(self, data: Replicates) -> Tensor:
        return (self.weights.log() + self.components.runs_log_prob(data)).logsumexp(dim=0)

    def _log_prob(self, Y: Tensor) -> Tensor:
        return (self.weights.log() + Prediction._log_prob(self.components, Y)).logsumexp(dim=0)


def _bisect(is_below: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor) -> Tensor:
    for _ in range(60):
        middle = (lower + upper) / 2
        below = is_below(middle)
        lower, upper = middle.where(below, lower), upper.where(below, middle)
    return (lower + upper) / 2


PredictionT = TypeVar("PredictionT", bound=Prediction)


def labelled(prediction: PredictionT, labels: Any) -> PredictionT:
    """Note the index of a table's rows, for `to_frame` and to refuse outputs in another order."""
    if labels is not None:
        vars(prediction)["_row_labels"] = labels
    return prediction


def deferred(kind: type[PredictionT], mean: Tensor, rest: Callable[[], Prediction]) -> PredictionT:
    """A prediction whose other fields come from ``rest`` when one of them is first read."""
    prediction = object.__new__(kind)
    vars(prediction).update(mean=mean, _rest=rest)
    return prediction
