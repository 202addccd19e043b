"""The posterior of a GP, averaged over K draws of its hyperparameters. Instances never change.

The average is a mixture of GPs. It is presented as the GP with the mixture's mean and covariance:
the mean of the draws' covariances, plus the covariance of their means. Values that come after the
draws were made condition that GP, as they would any other.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.families import JITTER
from gpytorch_het.linalg.kriging import (
    CHUNK_ENTRIES,
    MIN_VARIANCE,
    Conditioned,
    Projection,
    in_chunks,
    whiten,
)
from gpytorch_het.linalg.woodbury import add_diagonal, cholesky


def mixture_moments(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance, each ``(m,)``, of mixtures whose parts are ``(K, m)``."""
    mean = (weights * means).sum(dim=0)
    return mean, (weights * (variances + (means - mean).square())).sum(dim=0)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted average of K exact posteriors, which answers what `Kriging` does.

    Attributes:
        kernel: The `KernelDraws`.
        prior_means: The constant prior mean under each draw, ``(K,)``.
        weights: The probability of each draw, ``(K,)``.
        points: The inputs, ``(n, d)``.
        targets: The values there, ``(n,)``, or ``(K, n)`` if each draw has its own.
        noises: Their noise variances under each draw, ``(K, n)``.
        updated: If some of the values came after the draws, the earlier average conditioned on
            them, which is then the posterior. Leaving one out still takes each draw in turn.
    """

    ordinary: ClassVar[bool] = False  # the draws carry the uncertainty of the prior mean

    kernel: Any
    prior_means: Tensor
    weights: Tensor
    points: Tensor
    targets: Tensor
    noises: Tensor
    updated: Conditioned | None = None

    def __deepcopy__(self, memo: object) -> Mixture:
        return self

    @functools.cached_property
    @torch.inference_mode(False)
    def _scaled_points(self) -> Tensor:
        """The points in each draw's coordinates, ``(K, n, d)``."""
        return self.kernel.scaled(self.points)

    @functools.cached_property
    @torch.inference_mode(False)
    def _roots(self) -> Tensor:
        """The lower Cholesky factor L of the targets' covariance under each draw, ``(K, n, n)``."""
        z, jitter = self._scaled_points, JITTER * self.kernel.prior_variance[:, None]
        return cholesky(add_diagonal(self.kernel.between(z, z), self.noises + jitter))

    @functools.cached_property
    @torch.inference_mode(False)
    def _white(self) -> Tensor:
        """L⁻¹ times the targets minus the prior mean, ``(K, n, 1)``."""
        return self.whiten((self.targets - self.prior_means[:, None])[:, None]).mT

    def whiten(self, rows: Tensor) -> Tensor:
        """Return each draw's L⁻¹ times its ``rows``, ``(K, m, n)``."""
        return whiten(self._roots, rows)

    @property
    def noise(self) -> Tensor:
        """The average noise variance of the targets, ``(n,)``."""
        return self.weights @ self.noises

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, targets and average noise variances of all that is conditioned on."""
        return self.points, self.targets, self.noise

    def under_each_draw(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the means and the variances at ``x``, ``(m, d)``, each ``(K, m)``.

        The third result is the rows L⁻¹k(x), ``(K, m, n)``.
        """
        cross = self.kernel.between(self.kernel.scaled(x), self._scaled_points)
        explained = self.whiten(cross)
        means = self.prior_means[:, None] + (explained @ self._white)[..., 0]
        prior = self.kernel.prior_variance[:, None]
        variances = (1 + JITTER) * prior - explained.square().sum(dim=-1)
        return means, variances.maximum(MIN_VARIANCE * prior), explained

    def project(self, x: Tensor) -> Projection:
        """Return the posterior at ``x``, ``(..., m, d)``. It is differentiable in ``x``.

        ``explained`` has the rows of all draws side by side, ``(..., m, K·n)``, and ``added`` the
        deviations of their means, ``(..., m, K)``. Both are times the roots of the weights.
        """
        if self.updated:
            return self.updated.project(x)
        means, variances, explained = self.under_each_draw(x.flatten(end_dim=-2))
        mean, roots = self.weights @ means, self.weights.sqrt()
        added = (means - mean).T * roots
        variance = self.weights @ variances + added.square().sum(dim=-1)
        explained = (explained.transpose(0, 1) * roots[:, None]).flatten(start_dim=1)
        parts = mean, variance, explained, added
        return Projection(x, *(part.reshape(x.shape[:-1] + part.shape[1:]) for part in parts))

    def marginals(self, x: Tensor) -> list[Tensor]:
        """Return the latent mean and variance, each ``(m,)``, at any number of points."""
        return in_chunks(lambda chunk: self.project(chunk).moments, x, self.noises.numel())

    def mean(self, x: Tensor) -> Tensor:
        """Return the latent mean, ``(m,)``, at the points ``(m, d)``."""
        if self.updated:
            mean, _ = self.marginals(x)
            return mean
        coefficients = torch.linalg.solve_triangular(self._roots.mT, self._white, upper=True)

        def chunk_mean(chunk: Tensor) -> list[Tensor]:
            cross = self.kernel.between(self.kernel.scaled(chunk), self._scaled_points)
            return [self.weights @ (self.prior_means[:, None] + (cross @ coefficients)[..., 0])]

        (mean,) = in_chunks(chunk_mean, x, self.noises.numel())
        return mean

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Return the posterior covariances between two sets of points, ``(..., m1, m2)``."""
        if self.updated:
            return self.updated.covariance(first, second)
        prior = self._average_prior(first.x, second.x)
        return prior - first.explained @ second.explained.mT + first.added @ second.added.mT

    def _average_prior(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return the average over the draws of the prior covariances, ``(..., m1, m2)``."""
        batch = np.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        shape = torch.Size([*batch, x1.shape[-2], x2.shape[-2]])
        if x2.ndim == 2:  # a batch can then be taken as more rows
            x1 = x1.flatten(end_dim=-2)
        else:
            x1, x2 = x1.expand(*batch, -1, -1), x2.expand(*batch, -1, -1)
        z1, z2 = self.kernel.scaled(x1), self.kernel.scaled(x2)
        step = 1 + CHUNK_ENTRIES // (1 + shape.numel())
        total = x1.new_zeros(shape.numel())
        for start in range(0, len(self.weights), step):
            draws = slice(start, start + step)
            total = total + self.weights[draws] @ self.kernel.between(z1, z2, draws).flatten(1)
        return total.reshape(shape)

    def left_out_under_each_draw(self) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance at each point given the others, each ``(K, n)``."""
        inverse_roots = self.whiten(torch.diag_embed(torch.ones_like(self.noises)))
        precisions = inverse_roots.square().sum(dim=-1)
        means = self.targets - (inverse_roots @ self._white)[..., 0] / precisions
        min_variance = MIN_VARIANCE * self.kernel.prior_variance[:, None]
        return means, (1 / precisions - self.noises).maximum(min_variance)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance at each of ``points`` given the others, ``(n,)``.

        Each draw's weight is divided by its density for the value that is left out, which undoes
        that value's part in choosing the draws.
        """
        means, variances = self.left_out_under_each_draw()
        total = variances + self.noises
        surprise = 0.5 * ((self.targets - means).square() / total + total.log())
        weights = (self.weights.log()[:, None] + surprise).softmax(dim=0)
        return mixture_moments(weights, means, variances)

    def extended(self, x: Tensor, targets: Tensor, noise: Tensor) -> Mixture:
        """Return the posterior that is also given values at q more points ``x``."""
        earlier, later = self, (x, targets, noise)
        if (updated := self.updated) is not None:
            earlier = updated.base
            pairs = zip((updated.x, updated.targets, updated.noise), later, strict=True)
            later = tuple(map(torch.cat, pairs))  # type: ignore[assignment]
        return replace(
            self,
            points=torch.cat([self.points, x]),
            targets=torch.cat([self.targets, targets]),
            noises=torch.cat([self.noises, noise.expand(len(self.weights), -1)], dim=-1),
            updated=Conditioned(earlier, *later),
        )
