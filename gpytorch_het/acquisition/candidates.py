"""A few hundred inputs that stand for the whole space in a search for the optimum."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition.quadrature import sobol_in
from gpytorch_het.acquisition.search import in_unit_cube, maximize, spread_out_best
from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.space.search_space import SearchSpace

Marginals = Callable[[Tensor], list[Tensor]]
"""Maps inputs ``(m, d)`` to the mean, which is to be maximised, and the sd."""

# Each round scatters points about the best so far, by this share of the box.
_RADII = (0.25, 0.12, 0.06, 0.025, 0.008)
_KEPT = 80


def spread_over(space: SearchSpace, count: int, seed: int) -> Tensor:
    """The candidates, or else ``count`` choices from a Sobol sequence."""
    assert space.box is not None
    if space.candidates is not None:
        return space.candidates
    if space.region is not None:
        return space.region.sample(count, seed).to(space.box)
    return sobol_in(space.box, count, seed)


def find_candidates(marginals: Marginals, space: SearchSpace, sites: Tensor, seed: int) -> Tensor:
    """Distinct choices with a high mean or a high expected improvement, the best sites among them.

    They come from every scale between the whole box and a hundredth of it.
    """
    sites, box = space.choices(sites), space.box
    mean, sd = marginals(sites)
    incumbent = mean.max()

    def promise(mean: Tensor, sd: Tensor) -> Tensor:
        return log_improvement((mean - incumbent) / sd, None) + sd.log()

    def best(X: Tensor, mean: Tensor, sd: Tensor, count: int) -> Tensor:
        ranks = promise(mean, sd).argsort(descending=True, stable=True)
        return X[torch.cat([ranks[:count], mean.argsort(descending=True)[: count // 8]])]

    found = [best(sites, mean, sd, _KEPT)]
    if space.candidates is not None:
        mean, sd = marginals(space.candidates)
        found.append(best(space.candidates, mean, sd, 4 * _KEPT))
    elif box is not None:
        X, random, width = sites, np.random.default_rng(seed), box[1] - box[0]
        new = spread_over(space, 1024, seed)
        moments = marginals(new)
        found.append(best(new, moments[0], moments[1], _KEPT))
        for radius in _RADII:
            X, mean, sd = map(torch.cat, zip((X, mean, sd), (new, *moments), strict=True))
            unit = ((X - box[0]) / width).nan_to_num().cpu().numpy()
            scores = torch.stack([mean, promise(mean, sd), mean + 2.5 * sd]).cpu().numpy()
            parents = (
                spread_out_best(unit, scores, 4, 0.2)[:, [0, 0, 0, 1, 2, 3]].ravel().repeat(20)
            )
            new = space.scattered(X[parents], radius, random)
            moments = marginals(new)
            found.append(best(new, moments[0], moments[1], _KEPT))
    return torch.cat(found).unique(dim=0)


def local_maxima(function: Callable[[Tensor], Tensor], starts: Tensor, box: Tensor) -> Tensor:
    """The local maxima in the box that are reached from ``starts``, ``(m, d)``."""
    unit = ((starts - box[0]) / (box[1] - box[0])).nan_to_num().cpu().numpy()
    ends = maximize(in_unit_cube(function, box), unit)[0]
    return torch.lerp(box[0], box[1], torch.from_numpy(ends).to(box)).clamp(*box)
