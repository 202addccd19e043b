"""A few hundred candidates that represent the whole space in a search for the optimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition.search import in_unit_cube, maximize, spread_out_best
from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.linalg.types import Index
from gpytorch_het.space.search_space import SearchSpace

Marginals = Callable[[Tensor], list[Tensor]]
"""Maps inputs ``(m, d)`` to the mean, which is to be maximised, and the sd, each ``(m,)``."""

_SAMPLE_SIZE = 1024
# Each round perturbs the best inputs so far, by this share of the box.
_RADII = (0.25, 0.12, 0.06, 0.025, 0.008)
_KEPT_PER_ROUND = 80
# The inputs to perturb are the best four by each of three scores, this share of the box apart.
_NUM_CENTERS = 4
_CENTER_SEPARATION = 0.2
# The number of perturbations of each of those four, from the best down.
_PERTURBATIONS = (60, 20, 20, 20)
# One of the scores is an upper confidence bound, this many sds above the mean.
_UPPER_BOUND_SDS = 2.5


class _Scored(NamedTuple):
    """Inputs ``X``, ``(m, d)``, with the posterior ``mean`` and ``sd`` at each, ``(m,)``."""

    X: Tensor
    mean: Tensor
    sd: Tensor

    def joined(self, other: "_Scored") -> "_Scored":
        """Return these inputs, followed by the ``other`` ones."""
        return _Scored(
            torch.cat([self.X, other.X]),
            torch.cat([self.mean, other.mean]),
            torch.cat([self.sd, other.sd]),
        )

    def log_ei(self, incumbent: Tensor) -> Tensor:
        """Return the log of each input's expected improvement over ``incumbent``."""
        return log_improvement((self.mean - incumbent) / self.sd, None) + self.sd.log()

    def best(self, incumbent: Tensor, count: int) -> Tensor:
        """Return the best ``count`` inputs by expected improvement, and ``count // 8`` by mean."""
        by_improvement = self.log_ei(incumbent).argsort(descending=True, stable=True)
        by_mean = self.mean.argsort(descending=True)
        return self.X[torch.cat([by_improvement[:count], by_mean[: count // 8]])]


def find_candidates(marginals: Marginals, space: SearchSpace, sites: Tensor, seed: int) -> Tensor:
    """Return distinct feasible inputs, ``(m, d)``, with a high mean or expected improvement.

    The best ``sites`` are among them. The others come from the space's own candidates, or from
    every scale between the whole box and a hundredth of it.
    """

    def score(X: Tensor) -> _Scored:
        mean, sd = marginals(X)
        return _Scored(X, mean, sd)

    seen = score(space.choices(sites))
    incumbent = seen.mean.max()
    found = [seen.best(incumbent, _KEPT_PER_ROUND)]
    if space.candidates is not None:
        found.append(score(space.candidates).best(incumbent, 4 * _KEPT_PER_ROUND))
    elif space.box is not None:
        random = np.random.default_rng(seed)
        new = score(space.sample(_SAMPLE_SIZE, seed))
        found.append(new.best(incumbent, _KEPT_PER_ROUND))
        for radius in _RADII:
            seen = seen.joined(new)
            centers = seen.X[_rows_to_perturb(seen, incumbent, space.box)]
            new = score(space.perturbed(centers, radius, random))
            found.append(new.best(incumbent, _KEPT_PER_ROUND))
    return torch.cat(found).unique(dim=0)


def _rows_to_perturb(seen: _Scored, incumbent: Tensor, box: Tensor) -> Index:
    """Return the rows of the best separated inputs, each as often as it is to be perturbed."""
    unit = ((seen.X - box[0]) / (box[1] - box[0])).nan_to_num().cpu().numpy()
    upper_bound = seen.mean + _UPPER_BOUND_SDS * seen.sd
    scores = torch.stack([seen.mean, seen.log_ei(incumbent), upper_bound]).cpu().numpy()
    rows = spread_out_best(unit, scores, _NUM_CENTERS, _CENTER_SEPARATION)
    return rows.repeat(_PERTURBATIONS, axis=1).ravel()


def local_maxima(function: Callable[[Tensor], Tensor], starts: Tensor, box: Tensor) -> Tensor:
    """Return the local maxima in the box, ``(m, d)``, that are reached from ``starts``."""
    unit = ((starts - box[0]) / (box[1] - box[0])).nan_to_num().cpu().numpy()
    ends, _ = maximize(in_unit_cube(function, box), unit)
    return torch.lerp(box[0], box[1], torch.from_numpy(ends).to(box)).clamp(*box)
