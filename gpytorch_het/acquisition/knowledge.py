"""The knowledge gradient (Frazier, Powell and Dayanik 2009; Scott, Frazier and Powell 2011)."""

import copy
from typing import Self

import torch
from torch import Tensor

from gpytorch_het.acquisition.candidates import find_candidates
from gpytorch_het.acquisition.conditioning import Pending, Points, conditional_variance
from gpytorch_het.acquisition.improvement import Improvement
from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.linalg.kriging import join_rows
from gpytorch_het.space.search_space import SearchSpace

# Padding among the pending runs gets a mean this far below all others, so it is never chosen.
_PADDING_PENALTY = 1e6
# Slopes that differ by less than this share of their size are equal.
_SLOPE_ROUNDING = 1e-6


def log_rise_of_maximum(intercepts: Tensor, slopes: Tensor, df: float | None) -> Tensor:
    """Return log(E max(intercepts + slopes Z) − max intercepts), over the last dimension.

    Z has mean 0 and variance 1, and is normal if ``df`` is None, else Student-t. The maximum is
    the upper envelope of the lines, and each of its corners adds an expected improvement.
    """
    intercepts, slopes = torch.broadcast_tensors(intercepts, slopes)
    envelope = _upper_envelope(intercepts, slopes)
    intercept_steps = intercepts.gather(-1, envelope).diff()
    envelope_slopes = slopes.gather(-1, envelope)
    slope_steps = envelope_slopes.diff()
    # A run at a choice gives that line twice. The copies differ only by jitter and rounding.
    is_corner = slope_steps > (_SLOPE_ROUNDING * envelope_slopes[..., 1:].abs()).clamp(min=1e-100)
    slope_steps = slope_steps.where(is_corner, 1.0)
    terms = slope_steps.log() + log_improvement(-(intercept_steps / slope_steps).abs(), df)
    return terms.where(is_corner, -1e12).logsumexp(dim=-1)


@torch.no_grad()
def _upper_envelope(intercepts: Tensor, slopes: Tensor) -> Tensor:
    """Return the indices of the lines on the upper envelope, by rising slope, ``(..., k)``.

    k is at least 2. An envelope with fewer than k lines repeats its last one.
    """
    has_least_slope = slopes == slopes.amin(dim=-1, keepdim=True)
    line = intercepts.where(has_least_slope, -torch.inf).argmax(dim=-1, keepdim=True)
    envelope = [line]
    for _ in range(slopes.shape[-1]):
        # The next line is the steeper one that crosses the present one first.
        extra_slope = slopes - slopes.gather(-1, line)
        crossings = (intercepts.gather(-1, line) - intercepts) / extra_slope
        crossing, steeper = crossings.where(extra_slope > 0, torch.inf).min(dim=-1, keepdim=True)
        next_line = steeper.where(crossing < torch.inf, line)
        envelope.append(next_line)
        if torch.equal(next_line, line):
            break
        line = next_line
    return torch.cat(envelope, dim=-1)


class KnowledgeGradient(Improvement):
    """The expected rise of the best posterior mean after a run, in Y's units.

    It values a run by what it does to the final choice, so it allows for the local noise and may
    prefer a replicate. That choice is among the sites, the run's own input and, with ``bounds``, a
    few hundred promising inputs in the box.

    Args:
        model: The model. Under a ``Log`` outcome transform the rise is that of log E[Y].
        maximize: False to minimise.
        bounds: The box of the final choice, ``(2, d)``.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
        posterior_transform: Only None.
    """

    def _prepare(self) -> None:
        sites = self._gp.shortlist(self._space.box)
        self._set_choices(find_candidates(self.marginals, self._space, sites, seed=0))

    def _set_choices(self, X: Tensor) -> None:
        """Store the inputs, ``(k, d)`` in the user's units, that the final choice is among."""
        self._choice_X = X
        self._choices = Points(*self._project(self._gp.data.transform(X)))

    def within(self, space: SearchSpace) -> Self:
        restricted = copy.copy(self)
        restricted._set_choices(space.choices(self._choice_X))
        return restricted

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        # After a run at a point, the mean of each choice is a line in the standardised outcome.
        covariance = self._signal.covariance(points.at, self._choices.at)
        means = self.utility(self._choices)
        whitened = None
        if pending is not None:
            whitened = pending.whitened_covariance(points.at)
            covariance = covariance - whitened @ pending.whitened_covariance(self._choices.at).mT
            # The inputs of the pending runs are choices too.
            runs = pending.points
            with_runs = self._signal.covariance(points.at, runs.at)
            with_runs = with_runs - whitened @ pending.whitened_covariance(runs.at).mT
            with_runs = with_runs * pending.active.unsqueeze(-2)
            run_means = self.utility(runs).where(pending.active > 0, means.min() - _PADDING_PENALTY)
            covariance = join_rows(covariance, with_runs)
            means = join_rows(means, run_means)
        variance = conditional_variance(points.at, whitened).unsqueeze(-1)
        slope_divisor = ((variance + points.noise.unsqueeze(-1)) / self._student_t_factor).sqrt()
        # The last choice is the point itself.
        intercepts = join_rows(means.unsqueeze(-2), self.utility(points).unsqueeze(-1))
        slopes = join_rows(covariance, variance) / slope_divisor
        return log_rise_of_maximum(intercepts / self._output_sd, slopes / self._output_sd, self._df)

    def _value(self, total: Tensor) -> Tensor:
        return total.exp() * self._output_sd * self._scale
