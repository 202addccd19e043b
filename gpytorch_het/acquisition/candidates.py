"""A few hundred candidates that represent the whole space in a search for the optimum."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition.search import maximize, spread_out_best
from gpytorch_het.space.search_space import SearchSpace

Scores = Callable[[Tensor], Tensor]
"""Maps inputs ``(m, d)`` to k scores, ``(k, m)``, in which more is better."""

_SAMPLE_SIZE = 512
# Each round perturbs the best inputs so far, by this share of the box.
_RADII = (0.25, 0.12, 0.06, 0.025, 0.008)
# Those inputs are the best six by each score, this share of the box apart.
_CENTER_SEPARATION = 0.2
# The number of perturbations that are kept of each of the six, from the best down,
_KEPT_PER_CENTER = (12, 6, 3, 3, 3, 3)
# out of this many times more.
_TRIED_PER_KEPT = 4
_KEPT_PER_SCORE = sum(_KEPT_PER_CENTER)
# A peak's height is found to about this, in the model's units.
_PEAK_TOLERANCE = 1e-9


def find_candidates(
    scores: Scores,
    space: SearchSpace,
    sites: Tensor,
    seed: int,
    at_least: int = 0,
    site_scores: Tensor | None = None,
) -> Tensor:
    """Return distinct feasible inputs, ``(m, d)``, with high ``scores``.

    The best of the feasible ``sites`` are among them. The others are the best of a finite space,
    or come from every scale between the whole box and a hundredth of it. There are ``at_least``
    so many of those, if the space has them. A caller that has the ``site_scores`` can pass them.
    """
    if site_scores is None:
        site_scores = scores(sites)
    found = [_best(sites, site_scores, _KEPT_PER_SCORE)]
    if (finite := space.all_inputs) is not None:
        found.append(_best(finite, scores(finite), len(_RADII) * _KEPT_PER_SCORE + at_least))
    elif space.box is not None:
        sample = space.sample(_SAMPLE_SIZE + at_least, seed).unique(dim=0)
        sample_scores = scores(sample)
        found.append(_best(sample, sample_scores, _KEPT_PER_SCORE + at_least))
        seen = torch.cat([sites, sample]), torch.cat([site_scores, sample_scores], dim=-1)
        found += _best_perturbations(scores, space, *seen, np.random.default_rng(seed))
    return torch.cat(found).unique(dim=0)


def _best(X: Tensor, scores: Tensor, count: int) -> Tensor:
    """Return the best ``count`` rows of ``X`` by each of the ``scores``, ``(k, m)``."""
    return X[scores.argsort(descending=True, stable=True)[:, :count].flatten()]


def _best_perturbations(
    scores: Scores, space: SearchSpace, X: Tensor, X_scores: Tensor, random: np.random.Generator
) -> list[Tensor]:
    """Return the inputs that are kept in rounds of ever smaller perturbations of the best ``X``."""
    assert space.box is not None
    tried = [_TRIED_PER_KEPT * count for count in _KEPT_PER_CENTER] * len(X_scores)
    kept = []
    for radius in _RADII:
        centers = spread_out_best(
            _in_unit_cube(X, space.box),
            X_scores.cpu().numpy(),
            len(_KEPT_PER_CENTER),
            _CENTER_SEPARATION,
        )
        new = space.perturbed(X[centers.ravel().repeat(tried)], radius, random)
        new_scores = scores(new)
        groups = zip(new.split(tried), new_scores.split(tried, dim=-1), strict=True)
        for number, (group, group_scores) in enumerate(groups):
            own_score = group_scores[number // len(_KEPT_PER_CENTER), None]
            kept.append(_best(group, own_score, len(group) // _TRIED_PER_KEPT))
        X, X_scores = torch.cat([X, new]), torch.cat([X_scores, new_scores], dim=-1)
    return kept


def _in_unit_cube(X: Tensor, box: Tensor) -> np.ndarray:
    """Return ``X`` as an array, in the coordinates in which ``box`` is the unit cube."""
    return ((X - box[0]) / (box[1] - box[0])).nan_to_num().cpu().numpy()


def local_maxima(function: Callable[[Tensor], Tensor], starts: Tensor, box: Tensor) -> Tensor:
    """Return the points, ``(m, d)``, that ``starts`` climb to in their boxes, ``(2, m, d)``."""
    ends, _ = maximize(lambda X: function(X)[None], starts[None], box, _PEAK_TOLERANCE)
    return ends[0]
