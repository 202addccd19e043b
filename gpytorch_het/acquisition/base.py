"""The base class of the criteria, which scores one more run given the pending ones."""

import math
from typing import Any, ClassVar, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from gpytorch_het.acquisition.conditioning import Pending, Points, conditional_variance
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.kriging import Conditioned, Projection, in_chunks
from gpytorch_het.runtime import botorch_callers
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import ArrayLike, require_finite


class Criterion(AcquisitionFunction):
    """A criterion for the models of this package. It follows the model through updates.

    The value of q runs is the sum of each one's gain, given the runs before it. To write a
    criterion of your own, subclass this and provide `log_gain`.

    Args:
        model: An exact model, such as `HetGP`.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    model: Any
    # Scores are logarithms of gains, so that they keep a gradient where the gains underflow.
    _scores_are_logs: ClassVar[bool] = True
    # Whether the value describes the design after all runs, the pending ones included.
    _value_includes_pending: ClassVar[bool] = False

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
        """Return the log of what one more run is worth, element by element and differentiably.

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
        """Return the model's present `FrozenGP`, and prepare the criterion anew if it changed."""
        gp = self.model.snapshot
        if gp is self._gp and self._is_prepared:
            return gp
        if isinstance(gp.signal, Conditioned):
            raise UnsupportedError(
                "The criteria do not take a batch of fantasies. Pass its inputs as X_pending."
            )
        self._is_prepared = False
        self._gp = gp
        self._signal = gp.base
        self._df = gp.df
        self._student_t_factor = gp.student_t_factor.item()
        # An output y in the model's units is offset + scale * y in Y's units.
        self._offset = gp.data.transforms.offset
        self._scale = gp.data.transforms.scale
        # Scores are freed of units by the standard deviation of the runs, in the model's units.
        _, output_variance = gp.data.scaled.moments
        self._output_sd = math.sqrt(output_variance)
        with torch.inference_mode(False), torch.no_grad():
            self._prepare()
        self._is_prepared = True
        return gp

    def within(self, space: SearchSpace) -> Self:
        """Return this prepared criterion with its final choice restricted to ``space``.

        A criterion that has no incumbent or final choice returns itself.
        """
        return self

    def _prepare(self) -> None:
        """Compute and store the terms that depend on the model alone."""

    def _features(self, at: Projection) -> tuple[Tensor, ...]:
        """Return `Points.features`: the criterion's own terms that depend on one point alone."""
        return ()

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        """Return the score of one more run at each point, ``(..., m)``, given the pending runs.

        A score is the gain from the run, in any fixed units, or its log if `_scores_are_logs`.
        """
        sd = self._scale * self._deviation(points, pending)
        mean = self._offset + self._scale * points.at.mean
        noise = self._scale**2 * self._run_noise(points.at.x, points.noise)
        return self.log_gain(*torch.broadcast_tensors(mean, sd.square(), noise))

    def _value(self, total: Tensor) -> Tensor:
        """Return the value that `forward` reports for the combined score ``total``."""
        return total.exp()

    def score(self, points: Points, pending: Pending | None) -> Tensor:
        """Return the score of one more run at each point, ``(..., m)``, for use by planners.

        Subclasses override `_score`, whose name and signature users' criteria rely on.
        """
        return self._score(points, pending)

    def combine(self, scores: Tensor) -> Tensor:
        """Return the total score of q successive runs: ``(..., q)`` to ``(...)``."""
        return scores.logsumexp(dim=-1) if self._scores_are_logs else scores.sum(dim=-1)

    def points_at(self, X: Tensor) -> Points:
        """Return the terms for scoring ``X``, ``(..., m, d)``, which is in the user's units."""
        at, noise = self._project(self._gp.data.transform(X))
        return Points(at, noise, self._features(at))

    def points_in_chunks(self, X: Tensor) -> Points:
        """Return `points_at` for any number of inputs, ``(m, d)``, computed in chunks."""
        size = self._signal.points.numel()
        return Points.from_tensors(in_chunks(lambda part: self.points_at(part).tensors(), X, size))

    def _project(self, x: Tensor) -> tuple[Projection, Tensor]:
        """Return the posterior and the conditioning noise at ``x``, all in the model's units.

        Under a nonlinear outcome transform the mean is the transformed expected output of a run,
        which is what the criteria refer to.
        """
        at = self._signal.project(x)
        noise = self._gp.conditioning_noise(x)
        outcome_map = self._gp.data.transforms.outcome_map
        if not outcome_map.is_linear:
            mean = outcome_map.scaled_expected_output(
                at.mean, self._run_noise(x, noise), self._gp.shape, self._offset, self._scale
            )
            at = Projection(x, mean, at.variance, at.explained, at.added)
        return at, noise

    def _run_noise(self, x: Tensor, conditioning_noise: Tensor) -> Tensor:
        """Return the noise variance of one run at ``x``, ``(..., m)``, in the model's units.

        Without a site effect the ``conditioning_noise`` at ``x`` is that variance, and is reused.
        """
        noise = self._gp.noise(x) if self._gp.site_effect > 0 else conditioning_noise
        return self._student_t_factor * noise

    def _deviation(self, points: Points, pending: Pending | None) -> Tensor:
        """Return the latent sd given the pending runs, ``(..., m)``, in the model's units."""
        whitened = None if pending is None else pending.whitened_covariance(points.at)
        return (self._student_t_factor * conditional_variance(points.at, whitened)).sqrt()

    def __call__(self, X: Tensor) -> Tensor:
        # BoTorch's optimisers have absolute tolerances, so they are given scores with no units.
        if (
            isinstance(X, Tensor)
            and X.requires_grad
            and type(self).forward is Criterion.forward
            and botorch_callers.GRADIENT_SEARCH.is_calling()
        ):
            return self._combined_scores(X)
        return super().__call__(X)

    def forward(self, X: Tensor) -> Tensor:
        """Return the value, ``(b,)``, of batches of q runs, ``(b, q, d)`` in the user's units."""
        return self._value(self._combined_scores(X))

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def _combined_scores(self, X: Tensor) -> Tensor:
        """Return the total score of each batch of q runs: ``(..., q, d)`` to ``(...)``."""
        require_finite(X, "X")
        self.refresh()
        batches = X.double().flatten(end_dim=-3)
        size = self._signal.points.numel()
        (totals,) = in_chunks(lambda part: [self.combine(self._run_scores(part))], batches, size)
        return totals.reshape(X.shape[:-2])

    def _run_scores(self, X: Tensor) -> Tensor:
        """Return the score of each run of ``X``, ``(b, q, d)``, given the runs before it.

        The result is ``(b, q)``, or ``(b, p + q)`` if the value includes the p pending runs.
        """
        num_pending = 0
        if self.X_pending is not None:
            num_pending = len(self.X_pending)
            X = torch.cat([self.X_pending.expand(len(X), -1, -1), X], dim=-2)
        points = self.points_at(X)
        first = 0 if self._value_includes_pending else num_pending
        all_batches = slice(None)
        scores = []
        for run in range(first, X.shape[-2]):
            pending = None
            if run > 0:
                earlier = points.take((all_batches, slice(run)))
                pending = Pending(self._signal, earlier, torch.ones_like(earlier.noise))
            this_run = points.take((all_batches, slice(run, run + 1)))
            scores.append(self._score(this_run, pending))
        return torch.cat(scores, dim=-1)
