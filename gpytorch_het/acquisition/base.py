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
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from gpytorch_het._inputs import ArrayLike, require_finite
from gpytorch_het.acquisition.space import Space
from gpytorch_het.kriging import Kriging, Projection, in_chunks, whiten
from gpytorch_het.models import units
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.models.state import State
from gpytorch_het.woodbury import cholesky


class Points(NamedTuple):
    """What a criterion knows about m inputs before anything is pending, in the model's units."""

    at: Projection
    noise: Tensor
    extra: tuple[Tensor, ...]

    def parts(self) -> list[Tensor]:
        return [*self.at, self.noise, *self.extra]

    @classmethod
    def from_parts(cls, parts: list[Tensor]) -> Points:
        count = len(Projection._fields)
        return cls(Projection(*parts[:count]), parts[count], tuple(parts[count + 1 :]))

    def take(self, index: Any) -> Points:
        """Index the leading dimensions."""
        return self.from_parts([part[index] for part in self.parts()])

    def join(self, other: Points) -> Points:
        """Concatenate two unbatched sets."""
        pairs = zip(self.parts(), other.parts(), strict=True)
        return self.from_parts([torch.cat(pair) for pair in pairs])


class Pending:
    """Batches of p pending runs. Those that ``active``, ``(..., p)``, leaves out have no effect."""

    def __init__(self, signal: Kriging, points: Points, active: Tensor) -> None:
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


class Criterion(AcquisitionFunction):
    """A criterion for the models of this package. It follows the model through updates.

    The value of q runs is the sum of each one's gain, given the runs before it. A subclass
    provides `_score`, and `_prepare` and `_extra` for what can be computed once.
    """

    model: ReplicatedGP
    # Scores are logarithms of gains, so a search is not blind where the gains underflow.
    _scores_are_logs: ClassVar[bool] = True
    # Whether the value describes the design after all runs, the pending ones included.
    _counts_pending: ClassVar[bool] = False

    def __init__(self, model: ReplicatedGP, X_pending: ArrayLike = None) -> None:
        if not isinstance(model, ReplicatedGP):
            raise UnsupportedError(
                f"{type(self).__name__} needs an exact model of gpytorch_het with one output, "
                f"such as HetGP; got {type(model).__name__}."
            )
        super().__init__(model)
        self._models_logs = units.models_logs(model._outcome_transform)
        self.set_X_pending(X_pending)
        self._prepared: State | None = None

    def set_X_pending(self, X_pending: ArrayLike = None) -> None:
        """Set the inputs, ``(p, d)``, of runs that have been started but have not finished."""
        if X_pending is not None:
            X_pending = self.model._as_points(X_pending, "X_pending").detach().clone()
        self.X_pending = X_pending

    def _refresh(self) -> None:
        state = self.model._state
        if state is self._prepared:
            return
        if not isinstance(state.signal, Kriging):
            raise UnsupportedError(
                "The criteria do not take a batch of fantasies. Pass its inputs as X_pending."
            )
        self._signal, self._noise, self._df = state.signal, state.noise, state.df
        self._floor = self.model.likelihood.noise_covar.evidence.floor
        self._offset, self._scale = units.offset_and_scale(self.model._outcome_transform)
        self._inflation = state.inflation.item()
        self._spread = math.sqrt(state.data._moments[1])
        with torch.inference_mode(False), torch.no_grad():
            self._prepare()
        self._prepared = state

    def _prepare(self) -> None:
        """Compute what depends on the model alone."""

    def _within(self, space: Space) -> Self:
        """The prepared criterion for a user who can choose only from ``space``."""
        return self

    def _extra(self, at: Projection) -> tuple[Tensor, ...]:
        """Compute what depends on one point alone."""
        return ()

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        """The gain from one more run at each point, ``(..., m)``, in no particular units."""
        raise NotImplementedError

    def _value(self, total: Tensor) -> Tensor:
        """What `forward` returns, given the combined scores."""
        return total.exp()

    def _points(self, X: Tensor) -> Points:
        at, noise = self._project(self.model.transform_inputs(X))
        return Points(at, noise, self._extra(at))

    def _project(self, x: Tensor) -> tuple[Projection, Tensor]:
        at, noise = self._signal.project(x), self._noise(x).hypot(x.new_tensor(self._floor))
        if self._models_logs:  # the log of the mean of a run is f + r/2
            at = at._replace(mean=at.mean + self._scale * self._inflation * noise / 2)
        return at, noise

    def _many_points(self, X: Tensor) -> Points:
        size = self._signal.points.numel()
        return Points.from_parts(in_chunks(lambda part: self._points(part).parts(), X, size))

    def _deviation(self, points: Points, pending: Pending | None) -> Tensor:
        """The latent standard deviation once the pending runs are in."""
        explained = None if pending is None else pending.explained(points.at)
        return (self._inflation * variance_given(points.at, explained)).sqrt()

    def _combine(self, scores: Tensor) -> Tensor:
        return scores.logsumexp(dim=-1) if self._scores_are_logs else scores.sum(dim=-1)

    def _forward(self, X: Tensor) -> Tensor:
        waiting = 0 if self.X_pending is None else len(self.X_pending)
        if self.X_pending is not None:
            X = torch.cat([self.X_pending.expand(len(X), -1, -1), X], dim=-2)
        points, count = self._points(X), X.shape[-2]
        first = 0 if self._counts_pending else waiting
        scores = []
        for run in range(first, count):
            earlier = points.take((slice(None), slice(run)))
            pending = (
                Pending(self._signal, earlier, torch.ones_like(earlier.noise)) if run else None
            )
            scores.append(self._score(points.take((slice(None), slice(run, run + 1))), pending))
        return self._value(self._combine(torch.cat(scores, dim=-1)))

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The value of each batch of q runs: ``(b, q, d)`` in the user's units to ``(b,)``."""
        require_finite(X, "X")
        self._refresh()
        flat = X.double().flatten(end_dim=-3)
        (values,) = in_chunks(lambda part: [self._forward(part)], flat, self._signal.points.numel())
        return values.reshape(X.shape[:-2])
