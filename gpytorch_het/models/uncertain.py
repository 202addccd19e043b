"""Predictions at inputs that cannot be set exactly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from gpytorch_het.data.inputs import ArrayLike, as_tensor
from gpytorch_het.data.labels import by_column
from gpytorch_het.data.training import TrainingData
from gpytorch_het.posterior import Posterior
from gpytorch_het.prediction import MixturePrediction, Prediction

_DRAWS, _LEVELS = 256, 64


@dataclass(frozen=True, eq=False)
class _Blurred(Prediction):
    """An even mixture of ``draws``, which are `_DRAWS` blocks of m predictions of any kind."""

    draws: Prediction

    def _log_prob(self, Y: Tensor) -> Tensor:
        return self.draws.log_prob(Y.repeat(_DRAWS)).view(_DRAWS, -1).logsumexp(0) - math.log(
            _DRAWS
        )

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        # Each draw gives some of its own quantiles, at levels that no other draw has.
        count, size = _DRAWS * _LEVELS, len(self.mean)
        levels = ((torch.arange(count).to(self.mean) + 0.5) / count).view(_LEVELS, _DRAWS)
        pooled = torch.cat(
            [
                self.draws.quantiles(row.repeat_interleave(size), latent).view(_DRAWS, size)
                for row in levels
            ]
        )
        rank = (probability * count).long().clamp_max(count - 1)
        found = pooled.sort(dim=0).values.gather(
            0, rank.expand(*rank.shape[:-1], size).reshape(-1, size)
        )
        return found.reshape(*rank.shape[:-1], size)


def _as_spreads(input_sd: ArrayLike, data: TrainingData, X: Tensor) -> Tensor:
    if (schema := data.schema) is not None and not (
        schema.is_plain and not isinstance(input_sd, Mapping)
    ):
        numeric = {c.name for c in schema.columns if c.kind not in ("category", "log")}
        if not (isinstance(input_sd, Mapping) and set(input_sd) <= numeric):
            raise ValueError(f"input_sd must be a dict with names among {sorted(numeric)}.")
        input_sd = dict.fromkeys(schema.coded_names, 0.0) | dict(input_sd)
    spreads = as_tensor(by_column(input_sd, data.names, "input_sd"), "input_sd", X.device)
    if (
        spreads.shape not in ((), X.shape[1:], X.shape)
        or not (spreads.isfinite() & (spreads >= 0)).all()
    ):
        raise ValueError(
            "input_sd takes standard deviations, none negative: one number, one for each input, "
            f"or one for each entry of X, {tuple(X.shape)}."
        )
    return spreads


def predict_near(posterior: Posterior, X: Tensor, input_sd: ArrayLike) -> Prediction:
    """Averaged over independent normal errors in ``X``, ``(m, d)``, by quasi-Monte Carlo."""
    spreads = _as_spreads(input_sd, posterior.data, X)
    unit = qmc.Sobol(X.shape[1], scramble=False).random(_DRAWS // 2) + 1 / _DRAWS
    half = torch.special.ndtri(torch.from_numpy(unit).to(X))
    errors = torch.cat([half, -half]) / half.square().mean(dim=0).sqrt()
    draws = posterior.predict((X + errors[:, None] * spreads).flatten(end_dim=1))
    moments = (part.view(_DRAWS, len(X)) for part in (draws.mean, draws.variance, draws.noise))
    weights = X.new_full((_DRAWS, len(X)), 1 / _DRAWS)
    mixture = MixturePrediction.from_components(weights, Prediction(*moments))
    return (
        mixture
        if type(draws) is Prediction
        else _Blurred(mixture.mean, mixture.variance, mixture.noise, draws)
    )
