"""The distribution that a sample of predictions stands for, with no gaps between its members.

An equal mixture of the sample has a spike for each member whose variance is small. So the sorted
means are taken as a curve over their normal scores, which is a normal Q-Q plot. That is smoothed,
continued in a straight line at both ends, and covered with components that overlap.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr, ndtri
from torch import Tensor

from gpytorch_het.linalg.types import Array
from gpytorch_het.models.input_errors import normal_scores
from gpytorch_het.prediction import Prediction, bisect

# Knots of the curve are at least this far apart in normal scores, and in ranks.
_KNOT_SPACING, _RANKS_PER_KNOT = 0.125, 6
# In normal scores: the greatest distance between components, and how far out they go.
_COMPONENT_SPACING, _REACH = 0.05, 10.0
# A component's distribution function is interpolated between these normal scores.
_TABLE_SCORES = np.linspace(-8, 8, 3201)


class _Smoother(NamedTuple):
    """The linear map from N sorted means to K components, through J knots.

    Attributes:
        averages: Maps the sorted means to the knots, each the mean of a block of them, ``(J, N)``.
        values: Maps the knots to the mean of each component, ``(K, J)``.
        slopes: Maps them to the slope of the curve at each component, ``(K, J)``.
        fitted: Maps them to the curve at the score of each component's member, ``(K, J)``.
        weights: The probability of each component, ``(K,)``.
        ranks: The rank of the member that each component is a part of, ``(K,)``.
    """

    averages: Array
    values: Array
    slopes: Array
    fitted: Array
    weights: Array
    ranks: Array


def _block_averages(count: int) -> Array:
    """Return the matrix, ``(J, N)``, that averages J blocks of consecutive ranks."""
    scores, starts = normal_scores(count), [0]
    for rank in range(count // 2):
        first = starts[-1]
        is_wide = min(scores[rank] - scores[first], -2 * scores[rank]) >= _KNOT_SPACING
        if is_wide and rank - first >= _RANKS_PER_KNOT:
            starts.append(rank)
    sizes = np.diff(starts)
    sizes = np.r_[sizes, count - 2 * starts[-1], sizes[::-1]]
    return np.repeat(np.diag(1 / sizes), sizes, axis=1)


@functools.cache
def _smoother(count: int) -> _Smoother:
    """Return the smoother for a sample of ``count`` members."""
    averages = _block_averages(count)

    # Each component is a part of one member's interval. The upper half mirrors the lower, where
    # small probabilities keep their digits.
    member_edges = ndtri(np.arange(1, count // 2 + 1) / count)
    edges = np.union1d(member_edges, -np.arange(0, _REACH, _COMPONENT_SPACING))
    centres, weights = (edges[1:] + edges[:-1]) / 2, np.diff(ndtr(edges))
    ranks = (count * ndtr(centres)).astype(int)
    centres, weights = np.r_[centres, -centres], np.r_[weights, weights]
    ranks, scores = np.r_[ranks, count - 1 - ranks], normal_scores(count)

    # A moving average rounds the corners of the broken line, and keeps it monotone.
    def moving_average(integral: Callable[[Array], Array], at: Array) -> Array:
        return (integral(at + _KNOT_SPACING / 2) - integral(at - _KNOT_SPACING / 2)) / _KNOT_SPACING

    line = make_interp_spline(averages @ scores, np.eye(len(averages)), k=1)
    return _Smoother(
        averages=averages,
        values=moving_average(line.antiderivative(), centres),
        slopes=moving_average(line, centres),
        fitted=moving_average(line.antiderivative(), scores[ranks]),
        weights=weights,
        ranks=ranks,
    )


@dataclass(frozen=True, eq=False)
class SmoothMixture:
    """At each of m points, a mixture of K shifted and scaled copies of one distribution.

    Attributes:
        weights: The probability of each component, ``(K, 1)``.
        means: Their means, ``(K, m)``.
        sds: Their standard deviations, ``(K, m)``.
        standard: A prediction at one point, with mean 0 and variance 1, whose run has their shape.
    """

    weights: Tensor
    means: Tensor
    sds: Tensor
    standard: Prediction

    @classmethod
    def from_sample(cls, means: Tensor, variances: Tensor, standard: Prediction) -> Self:
        """Return the mixture for N equally likely members with these moments, each ``(N, m)``."""
        smoother = _smoother(len(means))
        means, order = means.sort(dim=0)
        median = means[len(means) // 2]  # taken out so that a large offset costs no digits
        knots = means.new_tensor(smoother.averages) @ (means - median)
        values, slopes, fitted = (
            means.new_tensor(matrix) @ knots
            for matrix in (smoother.values, smoother.slopes, smoother.fitted)
        )
        ranks = torch.tensor(smoother.ranks, device=means.device)
        tiny = torch.finfo(means.dtype).tiny
        variances = variances.gather(0, order[ranks]).clamp_min(tiny)
        # A member that is wide enough to leave no gap needs no smoothing, and keeps its own mean.
        kept = variances / (variances + (_KNOT_SPACING * slopes).square())
        return cls(
            weights=means.new_tensor(smoother.weights)[:, None],
            means=median + values + kept * (means[ranks] - median - fitted),
            sds=variances.maximum((_COMPONENT_SPACING * slopes).square()).sqrt(),
            standard=standard,
        )

    def log_prob(self, Y: Tensor) -> Tensor:
        """Return the log density at each point: ``(m,)`` to ``(m,)``."""
        return self._log_terms(Y).logsumexp(dim=0)

    def _log_terms(self, Y: Tensor) -> Tensor:
        """Return the log of what each component adds to the density at ``Y``, ``(K, m)``."""
        log_densities = self.standard.log_density((Y - self.means) / self.sds) - self.sds.log()
        return self.weights.log() + log_densities

    def quantiles(self, probability: Tensor) -> Tensor:
        """Return the quantile at each point for its ``probability``: ``(m,)`` to ``(m,)``."""
        table = self._standard_quantiles(self.means.new_tensor(ndtr(_TABLE_SCORES))).cpu().numpy()

        def scores(y: Tensor) -> Tensor:
            standardized = ((y - self.means) / self.sds).cpu().numpy()
            return torch.from_numpy(np.interp(standardized, table, _TABLE_SCORES)).to(y)

        def is_below(y: Tensor) -> Tensor:
            return (self.weights * torch.special.ndtr(scores(y))).sum(dim=0) < probability

        with torch.no_grad():
            # The mixture's quantile lies among those of its components.
            own = self.means + self.sds * self._standard_quantiles(probability)
            found = bisect(is_below, *own.aminmax(dim=0))
            standardized = (found - self.means) / self.sds
            shares = self._log_terms(found).softmax(dim=0).nan_to_num()
        # Bisection has no gradient. A quantile moves as the components do that have density there.
        moved = (shares * (self.means + self.sds * standardized)).sum(dim=0)
        return found + (moved - moved.detach())

    def sample(self, uniform: Tensor) -> Tensor:
        """Return draws, ``(count, m)``, from two uniform numbers for each, ``(2, count, m)``."""
        upper_edges = self.weights[:-1, 0].cumsum(dim=0)
        chosen = torch.searchsorted(upper_edges, uniform[0].contiguous())
        errors = self._standard_quantiles(uniform[1])
        return self.means.gather(0, chosen) + self.sds.gather(0, chosen) * errors

    def _standard_quantiles(self, probability: Tensor) -> Tensor:
        """Return the quantiles of the components' shape, for probabilities of any shape."""
        return self.standard.quantiles(probability, latent=False)
