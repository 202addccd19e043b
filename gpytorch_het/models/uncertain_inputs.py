"""Predictions at inputs that cannot be set exactly, by quasi-Monte Carlo over their errors."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.models.input_errors import standard_normal_draws, stratified_along
from gpytorch_het.models.smooth_mixture import SmoothMixture
from gpytorch_het.prediction import (
    Prediction,
    SkewStudentPrediction,
    StudentPrediction,
    TransformedPrediction,
    as_probability,
    log_density_of_outputs,
)
from gpytorch_het.validation.arguments import Seed, as_count, as_seed, name_rows

# Points are taken in chunks that have about this many draws in all, and this many coordinates.
_DRAWS_PER_CHUNK, _ENTRIES_PER_CHUNK = 2**16, 2**21
# The steps of the fixed-point iteration in `_latents_at_mean_noise`.
_LATENT_STEPS = 4


def predict_with_input_noise(gp: FrozenGP, X: Tensor, sd: Tensor) -> Prediction:
    """Return the predictions at ``X``, ``(m, d)``, averaged over errors in those inputs.

    The errors are independent and normal, with the standard deviations ``sd``, ``(m, d)``, in the
    user's units.
    """
    if len(X) == 0:
        return gp.predict(X)
    errors = X.new_tensor(standard_normal_draws(X.shape[1]))
    parts = []
    for rows in _chunks(len(X), errors):
        draws = gp.predict((X[rows] + errors[:, None] * sd[rows]).flatten(end_dim=1))
        means, variances, noises = _by_draw(draws, len(errors))
        mean = means.mean(dim=0)
        variance = (variances + (means - mean).square()).mean(dim=0)
        slopes = ((means - mean).detach().T @ errors / len(errors)).where(sd[rows] > 0, 0.0)
        parts.append((mean, variance, noises.mean(dim=0), slopes))
    mean, variance, noise, slopes = map(torch.cat, zip(*parts, strict=True))
    if mean.isnan().any():
        raise ValueError(
            f"input_sd takes {name_rows(mean.isnan())} of X to where the model has no prediction, "
            "such as below zero under a logarithm. Lower it."
        )
    return UncertainInputPrediction(mean, variance, noise, gp, X.clone(), sd.clone(), slopes)


@dataclass(frozen=True, eq=False)
class UncertainInputPrediction(Prediction):
    """Predictions that are averaged over errors in the inputs.

    It holds no draws, which would take thousands of numbers for each point. They are made again
    for each quantile, density or sample.

    Attributes:
        gp: The GP that predicts.
        X: The inputs as they are meant, ``(m, d)``.
        sd: The standard deviations of their errors, ``(m, d)``.
        slopes: The regression of the mean on the standardised errors, ``(m, d)``.
    """

    gp: FrozenGP = field(repr=False)
    X: Tensor = field(repr=False)
    sd: Tensor = field(repr=False)
    slopes: Tensor = field(repr=False)

    def interval(self, level: float = 0.95, *, latent: bool = False) -> tuple[Tensor, Tensor]:
        tail = (1 - as_probability(level, "level")) / 2
        lower, upper = self.quantiles(self.mean.new_tensor([[tail], [1 - tail]]), latent)
        return lower, upper

    def quantiles(self, probability: Tensor, latent: bool) -> Tensor:
        shape = (*probability.shape[:-1], len(self.X))
        levels = torch.atleast_2d(probability.expand(shape)).flatten(end_dim=-2)
        parts = []
        for rows, mixture, draws in self._mixtures(latent):
            found = torch.stack([mixture.quantiles(level) for level in levels[:, rows]])
            if isinstance(draws, TransformedPrediction) and latent:
                noise = draws.transformed.noise.view(self._num_draws, -1).mean(dim=0)
                found = draws.outcome_map.expected_output(found, noise, draws.shape)
            elif isinstance(draws, TransformedPrediction):
                found = draws.outcome_map.inverse(found)
            parts.append(found)
        return torch.cat(parts, dim=-1).reshape(shape)

    def sample(self, count: int, *, seed: Seed = None) -> Tensor:
        random = np.random.default_rng(as_seed(seed))
        uniform = self.mean.new_tensor(random.random((2, as_count(count, "count"), len(self.X))))
        parts = []
        for rows, mixture, draws in self._mixtures(latent=False):
            found = mixture.sample(uniform[..., rows])
            if isinstance(draws, TransformedPrediction):
                found = draws.outcome_map.inverse(found)
            parts.append(found)
        return torch.cat(parts, dim=-1)

    def log_density(self, Y: Tensor) -> Tensor:
        parts = []
        for rows, mixture, draws in self._mixtures(latent=False):
            if isinstance(draws, TransformedPrediction):
                parts.append(log_density_of_outputs(Y[rows], draws.outcome_map, mixture.log_prob))
            else:
                parts.append(mixture.log_prob(Y[rows]))
        return torch.cat(parts)

    @property
    def _num_draws(self) -> int:
        """The number N of draws at each point."""
        return len(standard_normal_draws(self.X.shape[1]))

    def _mixtures(self, latent: bool) -> Iterator[tuple[slice, SmoothMixture, Prediction]]:
        """Yield each chunk of rows, with its mixture and the predictions at its draws.

        The mixture is of a run or of the latent function, after any outcome transform.
        """
        errors = self.X.new_tensor(standard_normal_draws(self.X.shape[1]))
        for rows in _chunks(len(self.X), errors):
            # Most of the spread tends to be along the slopes. Even spacing steadies its tails.
            offsets = stratified_along(errors, self.slopes[rows]) * self.sd[rows]
            draws = self.gp.predict((self.X[rows] + offsets).flatten(end_dim=1))
            transformed = getattr(draws, "transformed", draws)
            means, variances, noises = _by_draw(transformed, len(errors))
            if not latent:
                variances = variances + noises
            elif isinstance(draws, TransformedPrediction):
                means = _latents_at_mean_noise(draws, means, noises)
            standard = _standardized(transformed, latent)
            yield rows, SmoothMixture.from_sample(means, variances, standard), draws


def _chunks(num_points: int, errors: Tensor) -> list[slice]:
    """Return the rows of each chunk."""
    size = max(1, min(_DRAWS_PER_CHUNK // len(errors), _ENTRIES_PER_CHUNK // errors.numel()))
    return [slice(start, start + size) for start in range(0, num_points, size)]


def _by_draw(draws: Prediction, count: int) -> list[Tensor]:
    """Return the mean, variance and noise of ``count`` blocks of m predictions, each ``(N, m)``."""
    return [values.reshape(count, -1) for values in (draws.mean, draws.variance, draws.noise)]


def _standardized(draws: Prediction, latent: bool) -> Prediction:
    """Return a prediction with mean 0 and variance 1 whose run has the shape of the ``draws``.

    That is the shape of their runs or, if ``latent``, of their latent function.
    """
    zero, one = draws.mean.new_zeros(()), draws.mean.new_ones(())
    if isinstance(draws, StudentPrediction):
        return StudentPrediction(zero, one, zero, draws.df[0])
    if isinstance(draws, SkewStudentPrediction) and not latent:
        return SkewStudentPrediction(zero, one, zero, draws.shape)
    return Prediction(zero, one, zero)


def _latents_at_mean_noise(draws: TransformedPrediction, means: Tensor, noises: Tensor) -> Tensor:
    """Return the transformed means, ``(N, m)``, that give each draw's E[Y] at the average noise.

    Under a transform E[Y] depends on the noise too. With one noise for all draws it is a monotone
    function of the transformed mean, and so quantiles carry over.
    """
    outcome_map, mean_noise = draws.outcome_map, noises.mean(dim=0)

    def transformed_expectation(latents: Tensor, noise: Tensor) -> Tensor:
        return outcome_map.forward(outcome_map.expected_output(latents, noise, draws.shape))

    target, latents = transformed_expectation(means, noises), means
    for _ in range(_LATENT_STEPS):  # under a logarithm the first step is exact
        latents = latents + target - transformed_expectation(latents, mean_noise)
    return latents
