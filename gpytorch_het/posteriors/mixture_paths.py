"""Pathwise samples of a model that averages over draws of its hyperparameters.

A path is the posterior mean, plus a centred path of each draw times the root of its weight, plus a
random combination of the draws' deviations from that mean. So it has the posterior's covariance.
"""

import math

import torch
from botorch.sampling.pathwise import GeneralizedLinearPath, MatheronPath
from botorch.sampling.pathwise.features import FeatureMap
from torch import Tensor

from gpytorch_het.linalg.kriging import Projection
from gpytorch_het.linalg.mixture import Mixture
from gpytorch_het.linalg.woodbury import add_diagonal, cholesky

# Paths are evaluated at this many points at a time, since each point has thousands of features.
_CHUNK_POINTS = 32


class _ChunkedPath(GeneralizedLinearPath):
    """A linear path that holds the features of only a few points at a time."""

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        evaluate = super().forward
        return torch.cat([evaluate(part) for part in x.split(_CHUNK_POINTS, dim=-2)], dim=-1)


class _PriorFeatures(FeatureMap):
    """Random Fourier features of each draw's kernel, times the root of its weight."""

    def __init__(self, signal: Mixture, frequencies: Tensor) -> None:
        """Take the ``frequencies`` for inputs in units of their lengthscales, ``(K, d, F)``."""
        super().__init__()
        self.signal, self.frequencies = signal, frequencies / signal.kernel.family.rate

    def under_each_draw(self, x: Tensor) -> Tensor:
        """Return the unweighted features of the T terms at ``x``, ``(m, d)``: ``(K, m, 2FT)``."""
        kernel, count = self.signal.kernel, self.frequencies.shape[-1]
        z, features = kernel.scaled(x), []
        for columns, variance in zip(kernel.columns, kernel.variances.T, strict=True):
            angles = z[..., columns] @ self.frequencies[:, columns]
            sd = (variance / count).sqrt()[:, None, None]
            features += [sd * angles.sin(), sd * angles.cos()]
        return torch.cat(features, dim=-1)

    def forward(self, x: Tensor) -> Tensor:
        features = self.under_each_draw(x.flatten(end_dim=-2)).transpose(0, 1)
        weighted = features * self.signal.weights.sqrt()[:, None]
        return weighted.flatten(start_dim=1).unflatten(0, x.shape[:-1])


class _UpdateFeatures(FeatureMap):
    """The fields ``explained``, ``added`` and ``mean`` of a `Projection`, side by side."""

    def __init__(self, signal: Mixture) -> None:
        super().__init__()
        self.signal = signal

    def forward(self, x: Tensor) -> Tensor:
        at = self.signal.project(x)
        return torch.cat([at.explained, at.added, at.mean.unsqueeze(-1)], dim=-1)


class _CovarianceFeatures(FeatureMap):
    """The covariances of a posterior with fixed points."""

    def __init__(self, signal: Mixture, points: Projection) -> None:
        super().__init__()
        self.signal, self.points = signal, points

    def forward(self, x: Tensor) -> Tensor:
        return self.signal.covariance(self.signal.project(x), self.points)


def mixture_paths(signal: Mixture, frequencies: Tensor, sample_shape: torch.Size) -> MatheronPath:
    """Return posterior sample paths. ``frequencies`` are as for `_PriorFeatures`."""
    if (later := signal.updated) is not None:  # the earlier paths are the prior for later values
        paths, at = (
            mixture_paths(later.base, frequencies, sample_shape),
            later.base.project(later.x),
        )
        values = paths(later.x)
        residuals = later.targets - values - later.noise.sqrt() * torch.randn_like(values)
        root = cholesky(add_diagonal(later.base.covariance(at, at), later.noise))
        weights = torch.cholesky_solve(residuals.unsqueeze(-1), root).squeeze(-1)
        return MatheronPath(
            paths, GeneralizedLinearPath(_CovarianceFeatures(later.base, at), weights)
        )

    features, count = _PriorFeatures(signal, frequencies), math.prod(sample_shape)
    at_sites = features.under_each_draw(signal.points)
    num_draws, num_sites, num_features = at_sites.shape

    def normal(size: int) -> Tensor:
        return at_sites.new_empty(num_draws, count, size).normal_()

    def by_sample(weights: Tensor) -> Tensor:
        return weights.transpose(0, 1).reshape(*sample_shape, -1)

    # Matheron's rule: each draw's prior path loses what noisy values of it at the sites predict.
    prior_weights = normal(num_features)
    values = prior_weights @ at_sites.mT + signal.noises.sqrt()[:, None] * normal(num_sites)
    update_weights = [
        -by_sample(signal.whiten(values)),
        by_sample(normal(1)),
        at_sites.new_ones(*sample_shape, 1),
    ]
    return MatheronPath(
        _ChunkedPath(features, by_sample(prior_weights)),
        _ChunkedPath(_UpdateFeatures(signal), torch.cat(update_weights, dim=-1)),
    )
