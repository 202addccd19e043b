"""What all criteria share: scoring one more run, given runs that are still pending.

A pending run is believed to come out at the posterior mean (the kriging believer). So it leaves
the mean alone and lowers the covariance, exactly as a real run with the local noise would.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.kriging import Conditioned, Projection, in_chunks, whiten
from gpytorch_het.linalg.woodbury import cholesky
from gpytorch_het.runtime.callers import calling_module
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import ArrayLike, require_finite


class Points(NamedTuple):
    """What a criterion knows about m inputs before anything is pending, in the model's units."""

    at: Projection
    noise: Tensor
    extra: tuple[Tensor, ...]

    def parts(self) -> list[Tensor]:
        return [*self.at, self.noise, *self.extra]

    @classmethod
    def from_parts(cls, parts: list[Tensor]) -> Points:
        x, mean, variance, explained, added, noise, *extra = parts
        return cls(Projection(x, mean, variance, explained, added), noise, tuple(extra))

    def take(self, index: Any) -> Points:
        """Index the leading dimensions."""
        return self.from_parts([part[index] for part in self.parts()])

    def join(self, other: Points) -> Points:
        """Concatenate two unbatched sets."""
        pairs = zip(self.parts(), other.parts(), strict=True)
        return self.from_parts([torch.cat(pair) for pair in pairs])


class Pending:
    """Batches of p pending runs. Those that ``active``, ``(..., p)``, leaves out have no effect."""

    def __init__(self, signal: Any, points: Points, active: Tensor) -> None:
        self.signal, self.points, self.active = signal, points, active
        self._weights = (active / points.noise.sqrt()).unsqueeze(-2)
        covariance = signal.covariance(points.at, points.at) * self._weights * self._weights.mT
        self._root = cholesky(covariance + torch.diag_embed(torch.ones_like(points.noise)))
        self.memo: dict[str, Tensor] = {}  # for what a criterion derives from these runs alone

    def whiten(self, cross: Tensor) -> Tensor:
        """Express ``(..., m, p)`` terms against the runs as terms against their innovations."""
        return whiten(self._root, cross * self._weights)

    def explained(self, at: Projection) -> Tensor:
        """``(..., m, p)``: inner products of these are taken from the covariance."""
        return self.whiten(self.signal.covariance(at, self.points.at))


def variance_given(at: Projection, explained: Tensor | None) -> Tensor:
    """The latent variance once the pending runs are in."""
    if explained is None:
        return at.variance
    return (at.variance - explained.square().sum(dim=-1)).maximum(1e-12 * at.variance)


def variances_at(
    nodes: Projection, points: Points, pending: Pending | None
) -> tuple[Tensor, Tensor]:
    """At J nodes, before a run, ``(..., 1, J)``, and after one at each point, ``(..., m, J)``.

    The first of the points' ``extra`` is their covariance with the nodes.
    """
    cross, at_points, at_nodes = points.extra[0], None, None
    if pending is not None:
        at_points = pending.explained(points.at)
        at_nodes = pending.whiten(pending.points.extra[0].mT)
        cross = cross - at_points @ at_nodes.mT
    before = variance_given(nodes, at_nodes).unsqueeze(-2)
    observed = variance_given(points.at, at_points) + points.noise
    return before, torch.maximum(before - cross.square() / observed.unsqueeze(-1), 1e-12 * before)


class Criterion(AcquisitionFunction):
    """A criterion for the models of this package. It follows the model through updates.

    The value of q runs is the sum of each one's gain, given the runs before it. To write a
    criterion of your own, subclass this and provide `log_gain`.

    Args:
        model: An exact model, such as `HetGP`.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    model: Any
    # Scores are logarithms of gains, so a search is not blind where the gains underflow.
    _scores_are_logs: ClassVar[bool] = True
    # Whether the value describes the design after all runs, the pending ones included.
    _counts_pending: ClassVar[bool] = False

    def __init__(self, model: Model, X_pending: ArrayLike = None) -> None:
        if not hasattr(type(model), "snapshot"):
            raise UnsupportedError(
                f"{type(self).__name__} needs an exact model of gpytorch_het with one output, "
                f"such as HetGP; got {type(model).__name__}."
            )
        if getattr(model, "is_one_to_many", False):
            raise UnsupportedError(
                f"{type(self).__name__} would ignore the model's one-to-many input transform. Use "
                "a Monte Carlo criterion of BoTorch with a risk measure."
            )
        super().__init__(model)
        self._gp: FrozenGP = self.model.snapshot
        self._is_prepared = False
        self.set_X_pending(X_pending)

    def log_gain(self, mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        """The log of what one more run is worth, element by element and differentiably.

        The arguments are those of a `Prediction` at the run, in Y's units (of log Y under a ``Log``
        transform). The variance is what the pending runs will leave.
        """
        raise NotImplementedError(f"{type(self).__name__} must provide log_gain.")

    def set_X_pending(self, X_pending: ArrayLike = None) -> None:
        """Set the inputs, ``(p, d)``, of runs that have been started but have not finished."""
        if X_pending is not None:
            X_pending = self._gp.data.as_points(X_pending, "X_pending").detach().clone()
        self.X_pending = X_pending

    def refresh(self) -> FrozenGP:
        """Catch up with the model, and return the posterior that is then in use."""
        gp = self.model.snapshot
        if gp is self._gp and self._is_prepared:
            return gp
        if isinstance(gp.signal, Conditioned):
            raise UnsupportedError(
                "The criteria do not take a batch of fantasies. Pass its inputs as X_pending."
            )
        self._gp, self._is_prepared = gp, False
        self._signal, self._df = gp.base, gp.df
        self._offset, self._scale = gp.data.transforms.offset, gp.data.transforms.scale
        self._inflation = gp.inflation.item()
        self._spread = math.sqrt(gp.data.scaled.moments[1])
        with torch.inference_mode(False), torch.no_grad():
            self._prepare()
        self._is_prepared = True
        return gp

    def _prepare(self) -> None:
        """Compute what depends on the model alone."""

    def within(self, space: SearchSpace) -> Self:
        """The prepared criterion for a user who can choose only from ``space``."""
        return self

    def _extra(self, at: Projection) -> tuple[Tensor, ...]:
        """Compute what depends on one point alone."""
        return ()

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        """The gain from one more run at each point, ``(..., m)``, in no particular units."""
        deviation = self._scale * self._deviation(points, pending)
        mean, noise = (
            self._offset + self._scale * points.at.mean,
            self._scale**2 * self._run_noise(points.at.x, points.noise),
        )
        return self.log_gain(*torch.broadcast_tensors(mean, deviation.square(), noise))

    def score(self, points: Points, pending: Pending | None) -> Tensor:
        # Release 0.1 had subclasses provide `_score`.
        return self._score(points, pending)

    def _value(self, total: Tensor) -> Tensor:
        """What `forward` returns, given the combined scores."""
        return total.exp()

    def points_at(self, X: Tensor) -> Points:
        at, noise = self._project(self._gp.data.transform(X))
        return Points(at, noise, self._extra(at))

    def _project(self, x: Tensor) -> tuple[Projection, Tensor]:
        at, noise = self._signal.project(x), self._gp.conditioning_noise(x)
        outcome_map = self._gp.data.transforms.outcome_map
        if not outcome_map.is_linear:  # criteria refer to the mean of a run
            mean = outcome_map.scaled_expected_output(
                at.mean, self._run_noise(x, noise), self._gp.shape, self._offset, self._scale
            )
            at = Projection(x, mean, *at[2:])
        return at, noise

    def _run_noise(self, x: Tensor, conditioning_noise: Tensor) -> Tensor:
        """The variance of one run, in the model's units."""
        differs = self._gp.site_effect > 0
        return self._inflation * (self._gp.noise(x) if differs else conditioning_noise)

    def many_points(self, X: Tensor) -> Points:
        size = self._signal.points.numel()
        return Points.from_parts(in_chunks(lambda part: self.points_at(part).parts(), X, size))

    def _deviation(self, points: Points, pending: Pending | None) -> Tensor:
        """The latent standard deviation once the pending runs are in."""
        explained = None if pending is None else pending.explained(points.at)
        return (self._inflation * variance_given(points.at, explained)).sqrt()

    def combine(self, scores: Tensor) -> Tensor:
        return scores.logsumexp(dim=-1) if self._scores_are_logs else scores.sum(dim=-1)

    def _forward(self, X: Tensor) -> Tensor:
        waiting = 0 if self.X_pending is None else len(self.X_pending)
        if self.X_pending is not None:
            X = torch.cat([self.X_pending.expand(len(X), -1, -1), X], dim=-2)
        points, count = self.points_at(X), X.shape[-2]
        first = 0 if self._counts_pending else waiting
        scores = []
        for run in range(first, count):
            earlier = points.take((slice(None), slice(run)))
            pending = (
                Pending(self._signal, earlier, torch.ones_like(earlier.noise)) if run else None
            )
            scores.append(self._score(points.take((slice(None), slice(run, run + 1))), pending))
        return self.combine(torch.cat(scores, dim=-1))

    def __call__(self, X: Tensor) -> Tensor:
        # BoTorch's optimisers have absolute tolerances, so they climb scores that have no units.
        if (
            isinstance(X, Tensor)
            and X.requires_grad
            and type(self).forward is Criterion.forward
            and calling_module() == "gen"
        ):
            return self._combined_scores(X)
        return super().__call__(X)

    def forward(self, X: Tensor) -> Tensor:
        """The value of each batch of q runs: ``(b, q, d)`` in the user's units to ``(b,)``."""
        return self._value(self._combined_scores(X))

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def _combined_scores(self, X: Tensor) -> Tensor:
        require_finite(X, "X")
        self.refresh()
        flat = X.double().flatten(end_dim=-3)
        (values,) = in_chunks(lambda part: [self._forward(part)], flat, self._signal.points.numel())
        return values.reshape(X.shape[:-2])
