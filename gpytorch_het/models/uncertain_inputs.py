"""Predictions at inputs that cannot be set exactly."""

import math
from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.prediction import MixturePrediction, Prediction
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import ArrayLike, as_tensor
from gpytorch_het.validation.label_alignment import by_column

# The errors in the inputs are drawn this many times, in antithetic pairs.
_NUM_DRAWS = 256
# The quantiles of a mixture that is not normal come from this many quantiles of each draw.
_LEVELS_PER_DRAW = 64


@dataclass(frozen=True, eq=False)
class _EqualMixturePrediction(Prediction):
    """An equally weighted mixture of predictions of any kind, one for each draw of the inputs.

    Attributes:
        draws: The components, as `_NUM_DRAWS` consecutive blocks of m predictions.
    """

    draws: Prediction

    def _log_prob(self, Y: Tensor) -> Tensor:
        log_densities = self.draws.log_prob(Y.repeat(_NUM_DRAWS)).view(_NUM_DRAWS, -1)
        return log_densities.logsumexp(dim=0) - math.log(_NUM_DRAWS)

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        # Each draw gives some of its own quantiles, at levels that no other draw has. Together
        # they are a stratified sample of the mixture, whose order statistics are returned.
        num_points = len(self.mean)
        sample_size = _NUM_DRAWS * _LEVELS_PER_DRAW
        levels = (torch.arange(sample_size).to(self.mean) + 0.5) / sample_size

        def quantile_of_each_draw(level_of_draw: Tensor) -> Tensor:
            values = self.draws.quantiles(level_of_draw.repeat_interleave(num_points), latent)
            return values.view(_NUM_DRAWS, num_points)

        sample = torch.cat([quantile_of_each_draw(row) for row in levels.view(-1, _NUM_DRAWS)])
        rank = (probability * sample_size).long().clamp_max(sample_size - 1)
        shape = (*rank.shape[:-1], num_points)
        ordered = sample.sort(dim=0).values
        return ordered.gather(0, rank.expand(shape).reshape(-1, num_points)).reshape(shape)


def _sd_from_table(input_sd: ArrayLike, schema: Schema, X: Tensor) -> Tensor:
    """Return the sd of each entry of ``X``, ``(m, d)``, from a table; 0 for inputs not in it."""
    table = Table(input_sd, "input_sd")
    sd = X.new_zeros(X.shape)
    for name in table.names:
        position = schema.position(name)
        values = X.new_tensor(table[name].numbers())
        if schema.columns[position].kind in ("category", "log") or len(values) not in (1, len(X)):
            raise ValueError(
                f"input_sd of {name!r} must be one number or one for each row, and the input "
                "no category or log scale."
            )
        sd[:, schema.coded_slices[position].start] = values
    return sd


def _as_input_sd(input_sd: ArrayLike, data: TrainingData, X: Tensor) -> Tensor:
    """Return ``input_sd`` as checked standard deviations that broadcast to ``X``, ``(m, d)``."""
    schema = data.schema
    if schema.is_table and (is_table(input_sd) or not schema.is_numeric):
        sd = _sd_from_table(input_sd, schema, X)
    else:
        sd = as_tensor(by_column(input_sd, data.names, "input_sd"), "input_sd", X.device)
        if X.shape[1] == 1 and sd.ndim == 1 and len(sd) > 1:  # one for each row of a single input
            sd = sd[:, None]
    if sd.shape not in ((), X.shape[1:], X.shape) or not (sd.isfinite() & (sd >= 0)).all():
        raise ValueError(
            "input_sd takes standard deviations, none negative: one number, one for each input, "
            f"or one for each entry of X, {tuple(X.shape)}."
        )
    return sd


def _normal_draws(X: Tensor) -> Tensor:
    """Return quasi-random normal errors for the columns of ``X``, ``(_NUM_DRAWS, d)``.

    Each column has mean 0 and variance 1 exactly.
    """
    # The shift moves each Sobol point to the centre of its cell, and so off zero.
    uniform = qmc.Sobol(X.shape[1], scramble=False).random(_NUM_DRAWS // 2) + 1 / _NUM_DRAWS
    half = torch.special.ndtri(torch.from_numpy(uniform).to(X))
    return torch.cat([half, -half]) / half.square().mean(dim=0).sqrt()


def predict_with_input_noise(gp: FrozenGP, X: Tensor, input_sd: ArrayLike) -> Prediction:
    """Return the predictions at ``X``, ``(m, d)``, averaged over errors in those inputs.

    The errors are independent and normal, with standard deviations ``input_sd`` in the user's
    units. The average is by quasi-Monte Carlo.
    """
    sd = _as_input_sd(input_sd, gp.data, X)
    draws = gp.predict((X + _normal_draws(X)[:, None] * sd).flatten(end_dim=1))
    shape = (_NUM_DRAWS, len(X))
    components = Prediction(
        draws.mean.view(shape), draws.variance.view(shape), draws.noise.view(shape)
    )
    mixture = MixturePrediction.from_components(X.new_full(shape, 1 / _NUM_DRAWS), components)
    if type(draws) is Prediction:  # the components are normal
        return mixture
    return _EqualMixturePrediction(mixture.mean, mixture.variance, mixture.noise, draws)
