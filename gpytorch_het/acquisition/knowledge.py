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


def log_rise_of_maximum(heights: Tensor, slopes: Tensor, df: float | None) -> Tensor:
    """log(E max(heights + slopes Z) − max heights), over the last dimension, for standard Z.

    The maximum is a chain of lines, and each of its corners adds an expected improvement.
    """
    heights, slopes = torch.broadcast_tensors(heights, slopes)
    size = slopes.shape[-1]
    with torch.no_grad():  # walk along the chain, from the least slope to the greatest
        least = slopes == slopes.amin(dim=-1, keepdim=True)
        chain = [heights.where(least, -torch.inf).argmax(dim=-1, keepdim=True)]
        while len(chain) <= size and (len(chain) < 2 or not torch.equal(*chain[-2:])):
            steeper = slopes - slopes.gather(-1, chain[-1])
            crossings = ((heights.gather(-1, chain[-1]) - heights) / steeper).where(
                steeper > 0, torch.inf
            )
            first, line = crossings.min(dim=-1, keepdim=True)
            chain.append(line.where(first < torch.inf, chain[-1]))
    rise, turn = (part.gather(-1, torch.cat(chain, -1)).diff() for part in (heights, slopes))
    is_corner = turn > 1e-100
    turn = turn.where(is_corner, 1.0)
    terms = turn.log() + log_improvement(-(rise / turn).abs(), df)
    return terms.where(is_corner, -1e12).logsumexp(dim=-1)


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
        self._choose_among(
            find_candidates(
                self.marginals, self._space, self._gp.shortlist(self._space.box), seed=0
            )
        )

    def _choose_among(self, X: Tensor) -> Self:
        self._X, self._choices = X, Points(*self._project(self._gp.data.transform(X)), ())
        return self

    def within(self, space: SearchSpace) -> Self:
        return copy.copy(self)._choose_among(space.choices(self._X))

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        choices, explained = self._choices, None
        cross, heights = self._signal.covariance(points.at, choices.at), self.utility(choices)
        if pending is not None:  # their inputs can be chosen too
            runs, explained = pending.points, pending.whitened_covariance(points.at)
            cross = cross - explained @ pending.whitened_covariance(choices.at).mT
            to_runs = self._signal.covariance(points.at, runs.at)
            to_runs = (
                to_runs - explained @ pending.whitened_covariance(runs.at).mT
            ) * pending.active[..., None, :]
            believed = self.utility(runs).where(pending.active > 0, heights.min() - 1e6)
            cross, heights = join_rows(cross, to_runs), join_rows(heights, believed)
        variance = conditional_variance(points.at, explained).unsqueeze(-1)
        spread = ((variance + points.noise.unsqueeze(-1)) / self._inflation).sqrt()
        heights = join_rows(heights.unsqueeze(-2), self.utility(points).unsqueeze(-1))
        slopes = join_rows(cross, variance) / spread
        return log_rise_of_maximum(heights / self._output_sd, slopes / self._output_sd, self._df)

    def _value(self, total: Tensor) -> Tensor:
        return total.exp() * self._output_sd * self._scale
