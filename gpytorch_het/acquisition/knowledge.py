"""The knowledge gradient (Frazier, Powell and Dayanik 2009; Scott, Frazier and Powell 2011)."""

import copy
from typing import Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.candidates import find_candidates
from gpytorch_het.acquisition.conditioning import Pending, Points, conditional_variance
from gpytorch_het.acquisition.improvement import Improvement, log_ei_and_mean
from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.linalg.correlation import as_arrays, compiled_loops
from gpytorch_het.linalg.kriging import Projection, join_rows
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
    intercept_steps, slope_steps = intercept_steps[is_corner], slope_steps[is_corner]
    terms = slope_steps.log() + log_improvement(-(intercept_steps / slope_steps).abs(), df)
    return terms.new_full(is_corner.shape, -1e12).masked_scatter(is_corner, terms).logsumexp(dim=-1)


@torch.no_grad()
def _upper_envelope(intercepts: Tensor, slopes: Tensor) -> Tensor:
    """Return the indices of the lines on the upper envelope, by rising slope, ``(..., k)``.

    k is at least 2. An envelope with fewer than k lines repeats its last one.
    """
    size = slopes.shape[-1]
    if (loops := compiled_loops(slopes.numel())) and (arrays := as_arrays(intercepts, slopes)):
        rows = (np.ascontiguousarray(each).reshape(-1, size) for each in arrays)
        return torch.from_numpy(loops.upper_envelopes(*rows)).reshape(*slopes.shape[:-1], -1)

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
        sites = self._space.choices(self._gp.shortlist(self._space.box))
        self._set_choices(self._most_promising(sites))

    def _most_promising(self, X: Tensor) -> Tensor:
        """Return the inputs, among ``X`` and in any box, that may well become the best."""
        means, sds = self.marginals(X)

        def scores(points: Tensor) -> Tensor:
            mean, sd = self.marginals(points)
            return log_ei_and_mean(mean, sd, means.max())

        site_scores = log_ei_and_mean(means, sds, means.max())
        return find_candidates(scores, self._space, X, seed=0, site_scores=site_scores)

    def _set_choices(self, X: Tensor) -> None:
        """Store the inputs, ``(k, d)`` in the user's units, that the final choice is among."""
        self._choice_X = X
        self._choices = Points(*self._project(self._gp.data.transform(X)))

    def within(self, space: SearchSpace) -> Self:
        restricted = copy.copy(self)
        restricted._set_choices(space.choices(self._choice_X))
        return restricted

    def _features(self, at: Projection) -> tuple[Tensor, ...]:
        """Return the covariances with the choices, ``(..., m, k)``."""
        return (self._signal.covariance(at, self._choices.at),)

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        # After a run at a point, the mean of each choice is a line in the standardised outcome.
        (covariance,) = points.features
        means = self.utility(self._choices)
        whitened = None
        if pending is not None:
            whitened = pending.whitened_covariance(points.at)
            runs = pending.points
            covariance = covariance - whitened @ pending.whiten(runs.features[0].mT).mT
            # The inputs of the pending runs are choices too.
            with_runs = pending.covariance_with(points.at)
            with_runs = with_runs - whitened @ pending.whitened_covariance(runs.at).mT
            with_runs = with_runs * pending.active.unsqueeze(-2)
            run_means = self.utility(runs).where(pending.active > 0, means.min() - _PADDING_PENALTY)
            covariance = join_rows(covariance, with_runs)
            means = join_rows(means, run_means)
        variance = conditional_variance(points.at, whitened).unsqueeze(-1)
        slope_divisor = ((variance + points.noise.unsqueeze(-1)) / self._student_t_factor).sqrt()
        # The last choice is the point itself.
        own_mean = self.utility(points).unsqueeze(-1)
        intercepts = join_rows(means.unsqueeze(-2) / self._output_sd, own_mean / self._output_sd)
        slopes = join_rows(covariance, variance) / (slope_divisor * self._output_sd)
        return log_rise_of_maximum(intercepts, slopes, self._df)

    def _value(self, total: Tensor) -> Tensor:
        return total.exp() * self._output_sd * self._scale


class PlanningKnowledgeGradient(KnowledgeGradient):
    """The knowledge gradient among a batch's candidates, plus what a run's mean leads the sites by.

    The second term has the best mean run, so that it can be recommended as a site.

    Args:
        model: The model.
        maximize: False to minimise.
        sites: The inputs that have been run and can be chosen, ``(n, d)``.
        candidates: Other inputs that can be chosen, ``(m, d)``.
    """

    def __init__(self, model: Model, maximize: bool, sites: Tensor, candidates: Tensor) -> None:
        super().__init__(model, maximize)
        self._sites, self._candidates = sites, candidates

    def _prepare(self) -> None:
        means, _ = self.marginals(self._sites)
        self._best_site = means.max()
        choices = [self._most_promising(X) for X in (self._sites, self._candidates)]
        self._set_choices(torch.cat(choices).unique(dim=0))

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        best = self._best_site
        if pending is not None:
            run_means = self.utility(pending.points).where(pending.active > 0, best)
            best = run_means.amax(dim=-1, keepdim=True).maximum(best)
        lead = (self.utility(points) - best).relu() / self._output_sd
        return super()._score(points, pending).logaddexp(lead.log())
