"""Predictions at inputs that cannot be set exactly."""

import math
from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.prediction import MixturePrediction, Prediction
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.alignment import by_column
from gpytorch_het.validation.arguments import ArrayLike, as_tensor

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
    schema = data.schema
    if schema.is_table and (is_table(input_sd) or not schema.is_numeric):
        table, spreads = Table(input_sd, "input_sd"), X.new_zeros(X.shape)
        for name in table.names:
            position, values = schema.position(name), X.new_tensor(table[name].numbers())
            if schema.columns[position].kind in ("category", "log") or len(values) not in (
                1,
                len(X),
            ):
                raise ValueError(
                    f"input_sd of {name!r} must be one number or one for each row, and the input "
                    "no category or log scale."
                )
            spreads[:, schema.coded_slices[position].start] = values
    else:
        spreads = as_tensor(by_column(input_sd, data.names, "input_sd"), "input_sd", X.device)
        spreads = spreads[:, None] if spreads.ndim == X.shape[1] == 1 < len(spreads) else spreads
    if (
        spreads.shape not in ((), X.shape[1:], X.shape)
        or not (spreads.isfinite() & (spreads >= 0)).all()
    ):
        raise ValueError(
            "input_sd takes standard deviations, none negative: one number, one for each input, "
            f"or one for each entry of X, {tuple(X.shape)}."
        )
    return spreads


def predict_near(gp: FrozenGP, X: Tensor, input_sd: ArrayLike) -> Prediction:
    """Averaged over independent normal errors in ``X``, ``(m, d)``, by quasi-Monte Carlo."""
    spreads = _as_spreads(input_sd, gp.data, X)
    unit = qmc.Sobol(X.shape[1], scramble=False).random(_DRAWS // 2) + 1 / _DRAWS
    half = torch.special.ndtri(torch.from_numpy(unit).to(X))
    errors = torch.cat([half, -half]) / half.square().mean(dim=0).sqrt()
    draws = gp.predict((X + errors[:, None] * spreads).flatten(end_dim=1))
    moments = (part.view(_DRAWS, len(X)) for part in (draws.mean, draws.variance, draws.noise))
    weights = X.new_full((_DRAWS, len(X)), 1 / _DRAWS)
    mixture = MixturePrediction.from_components(weights, Prediction(*moments))
    return (
        mixture
        if type(draws) is Prediction
        else _Blurred(mixture.mean, mixture.variance, mixture.noise, draws)
    )
