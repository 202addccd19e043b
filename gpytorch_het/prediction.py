"""What `predict` returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from gpytorch_het.data.inputs import ArrayLike, as_number, as_outputs
from gpytorch_het.data.labels import require_same_rows, row_labels
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.linalg.woodbury import log_density, within_terms

__all__ = ["Prediction"]


def _as_probability(value: float, name: str) -> float:
    if not 0 < as_number(value, name) < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Marginal predictions at m points, in the units of the outputs. Tensors are ``(m,)``.

    The distribution is normal, log-normal under a ``Log`` transform, a mixture for `ClusteredGP`,
    or Student-t, with degrees of freedom in the further attribute ``df``.

    Attributes:
        mean: Mean of a run, E[Y | x], which is that of the latent function.
        variance: Variance of the latent function.
        noise: Variance of one run about the latent function.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor

    @property
    def total_variance(self) -> Tensor:
        """Variance of a new run: ``variance + noise``."""
        return self.variance + self.noise

    def quantile(self, probability: float, *, latent: bool = False) -> Tensor:
        """The exact quantile of a new run or, if ``latent``, of the latent function."""
        return self._quantile(_as_probability(probability, "probability"), latent)

    def interval(self, level: float = 0.95, *, latent: bool = False) -> tuple[Tensor, Tensor]:
        """Lower and upper ends of the central interval for a new run, or the latent function."""
        tail = (1 - _as_probability(level, "level")) / 2
        return self._quantile(tail, latent), self._quantile(1 - tail, latent)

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

    def _quantile(self, probability: float, latent: bool) -> Tensor:
        return self.mean + float(ndtri(probability)) * self._spread(latent)

    def _log_prob(self, Y: Tensor) -> Tensor:
        variance = self.total_variance
        return log_density((Y - self.mean).square() / variance, variance.log(), 1, self._df)


@dataclass(frozen=True, eq=False)
class StudentPrediction(Prediction):
    """Student-t predictions. The squared scale is the variance times ``(df - 2) / df``."""

    df: Tensor

    def _quantile(self, probability: float, latent: bool) -> Tensor:
        standard = torch.as_tensor(stdtrit(self.df.cpu().numpy(), probability)).to(self.df)
        return self.mean + standard * (1 - 2 / self.df).sqrt() * self._spread(latent)

    @property
    def _df(self) -> Tensor:
        return self.df


@dataclass(frozen=True, eq=False)
class LogNormalPrediction(Prediction):
    """Predictions of a model of log Y. The latent function is E[Y | x] = exp(f + r/2)."""

    logs: Prediction

    @classmethod
    def from_logs(cls, logs: Prediction) -> LogNormalPrediction:
        mean = (logs.mean + logs.total_variance / 2).exp()
        noise = mean.square() * logs.variance.exp() * logs.noise.expm1()
        return cls(mean, mean.square() * logs.variance.expm1(), noise, logs)

    def _quantile(self, probability: float, latent: bool) -> Tensor:
        return (self.logs.quantile(probability, latent=latent) + latent * self.logs.noise / 2).exp()

    def runs_log_prob(self, data: Replicates) -> Tensor:
        """Here ``data`` summarises log Y."""
        return self.logs.runs_log_prob(data) - data.counts * data.means

    def _log_prob(self, Y: Tensor) -> Tensor:
        logs = Y.where(Y > 0, 1.0).log()
        return (self.logs.log_prob(logs) - logs).where(Y > 0, -math.inf)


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

    def _quantile(self, probability: float, latent: bool) -> Tensor:
        centres = self.components.mean
        spread = (self.components.variance if latent else self.components.total_variance).sqrt()

        def is_below(y: Tensor) -> Tensor:
            return (self.weights * torch.special.ndtr((y - centres) / spread)).sum(0) < probability

        # The mixture's quantile lies among those of its components.
        return _bisect(
            is_below, *self.components.quantile(probability, latent=latent).aminmax(dim=0)
        )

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


def labelled(prediction: PredictionT, X: ArrayLike) -> PredictionT:
    """Note the index of the table ``X``, so that outputs in another order are refused."""
    if (labels := row_labels(X)) is not None:
        vars(prediction)["_row_labels"] = labels
    return prediction
