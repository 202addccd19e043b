"""The posterior at candidate inputs, and its conditioning on runs that are still pending.

A pending run is assumed to come out at the posterior mean (the kriging believer). So it leaves
the mean alone and lowers the covariance, exactly as a real run with the local noise would.

Everything here is in the model's units, before the variance factor of a Student-t process.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpytorch_het.linalg.kriging import Projection, whiten
from gpytorch_het.linalg.woodbury import cholesky

# Conditioning leaves at least this share of a variance, so that rounding cannot make it negative.
_MIN_VARIANCE_SHARE = 1e-12


class Points(NamedTuple):
    """The terms that a criterion needs at m inputs, before conditioning on pending runs.

    Attributes:
        at: The posterior of the latent function at the inputs.
        noise: The noise variance with which a run at each input is conditioned on, ``(..., m)``.
        features: The terms that are particular to the criterion, each ``(..., m, ...)``.
    """

    at: Projection
    noise: Tensor
    features: tuple[Tensor, ...] = ()

    def tensors(self) -> list[Tensor]:
        """Return the tensors of all fields as one flat list."""
        return [*self.at, self.noise, *self.features]

    @classmethod
    def from_tensors(cls, tensors: list[Tensor]) -> Points:
        """Return the points whose `tensors` are the given ones."""
        size = len(Projection._fields)
        noise, *features = tensors[size:]
        return cls(Projection(*tensors[:size]), noise, tuple(features))

    def take(self, index: Any) -> Points:
        """Return the points that ``index`` selects along the leading dimensions."""
        return self.from_tensors([tensor[index] for tensor in self.tensors()])

    def join(self, other: Points) -> Points:
        """Return these points followed by ``other``. Neither may have batch dimensions."""
        pairs = zip(self.tensors(), other.tensors(), strict=True)
        return self.from_tensors([torch.cat(pair) for pair in pairs])


class Pending:
    """Batches of p pending runs, with the Cholesky factor of their noisy covariance.

    Attributes:
        signal: The posterior that is conditioned on the runs.
        points: The terms at the inputs of the runs.
        active: 1 for a run that counts and 0 for padding, which has no effect, ``(..., p)``.
        cache: Terms that a criterion derives from these runs alone and uses again.
    """

    def __init__(self, signal: Any, points: Points, active: Tensor) -> None:
        self.signal = signal
        self.points = points
        self.active = active
        self.cache: dict[str, Tensor] = {}
        # Each run is divided by its noise sd, so that a weight of 0 takes it out of the factor.
        self._weights = (active / points.noise.sqrt()).unsqueeze(-2)
        covariance = self.covariance_with(points.at) * self._weights * self._weights.mT
        self._root = cholesky(covariance + torch.diag_embed(torch.ones_like(points.noise)))

    def covariance_with(self, at: Projection) -> Tensor:
        """Return the covariances between m points and the runs, ``(..., m, p)``."""
        return self.signal.covariance(at, self.points.at)

    def whiten(self, cross: Tensor) -> Tensor:
        """Return L⁻¹ times each row of ``cross``, ``(..., m, p)``, for the runs' factor L."""
        return whiten(self._root, cross * self._weights)

    def whitened_covariance(self, at: Projection) -> Tensor:
        """Return the whitened covariances between m points and the runs, ``(..., m, p)``.

        The runs lower the covariance of two points by the inner product of their rows.
        """
        return self.whiten(self.covariance_with(at))


def conditional_variance(at: Projection, whitened: Tensor | None) -> Tensor:
    """Return the latent variance at m points given the pending runs, ``(..., m)``.

    ``whitened`` is their `Pending.whitened_covariance`, or None if no run is pending.
    """
    if whitened is None:
        return at.variance
    variance = at.variance - whitened.square().sum(dim=-1)
    return variance.maximum(_MIN_VARIANCE_SHARE * at.variance)


def variances_at_nodes(
    nodes: Projection, points: Points, pending: Pending | None
) -> tuple[Tensor, Tensor]:
    """Return the latent variances at J nodes before and after one more run.

    The first of the ``features``, of ``points`` and of the pending runs alike, must be the
    covariance with the nodes.

    Returns:
        The variances given the pending runs, ``(..., 1, J)``, and those given also a run at one of
        the m points, ``(..., m, J)``.
    """
    covariance = points.features[0]
    whitened_points = whitened_nodes = None
    if pending is not None:
        whitened_points = pending.whitened_covariance(points.at)
        whitened_nodes = pending.whiten(pending.points.features[0].mT)
        covariance = covariance - whitened_points @ whitened_nodes.mT
    before = conditional_variance(nodes, whitened_nodes).unsqueeze(-2)
    run_variance = conditional_variance(points.at, whitened_points) + points.noise
    after = before - covariance.square() / run_variance.unsqueeze(-1)
    return before, after.maximum(_MIN_VARIANCE_SHARE * before)
