"""Choosing between a replicate and a new site by looking ahead (Binois et al. 2019).

With horizon h there are h + 1 paths of h + 1 runs. Path j takes j greedy replicates, then the
best new site, then greedy replicates again. The first run of the best path is proposed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.new_sites import best_in_box, unvisited
from gpytorch_het.acquisition.rollouts import LogWeights, PathPool
from gpytorch_het.runtime.threads import limit_blas_threads
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_count, as_number, as_seed

# Paths whose scores differ by less than this are tied, and a tie goes to the replicate.
_TIE = 1e-7
# By default a box is scanned on this many Sobol points for each input, up to the maximum.
_RAW_SAMPLES_PER_INPUT = 128
_MAX_RAW_SAMPLES = 1024


class Step(NamedTuple):
    """A proposal for the next run.

    Attributes:
        X: Its input, ``(1, d)``. A replicate is the stored row, bit for bit.
        is_replicate: Whether ``X`` is a site of the model or the input of a pending run.
        path: The inputs of the whole planned path, ``(max(horizon, 0) + 1, d)``, ``X`` first.
    """

    X: Tensor
    is_replicate: bool
    path: Tensor


def optimize_lookahead(
    acq_function: Criterion,
    bounds: ArrayLike = None,
    horizon: int = 0,
    *,
    candidates: ArrayLike = None,
    replicate_margin: float = 0.0,
    num_restarts: int = 5,
    raw_samples: int | None = None,
    seed: Seed = 0,
) -> Step:
    """Propose the next run, which may be a replicate.

    Args:
        acq_function: Any criterion of this package. Its pending runs are taken into account, and
            may be replicated.
        bounds: The box to search, ``(2, d)``. Sites outside it are not replicated, and cannot be
            the incumbent.
        horizon: −1 proposes the best new site. 0 takes the better of that and the best
            replicate. h plans h further runs, which favours replicates the more, the larger it is.
        candidates: A finite set of inputs, ``(m, d)``, to take new sites from; then ``bounds``
            is optional.
        replicate_margin: Replicate at once if the best new site gains at most this share more
            than the best replicate, as with 0.01. It keeps near-duplicate sites out. For
            `ContourMCU` it is a share of the outputs' standard deviation.
        num_restarts: The number of local searches for each path.
        raw_samples: The number of Sobol points that the starts of those searches are chosen from.
            By default 128 for each input, up to 1,024.
        seed: The seed of the Sobol points. The global random state is not used.
    """
    if not isinstance(acq_function, Criterion):
        raise TypeError(
            "optimize_lookahead takes the criteria of gpytorch_het.acquisition. "
            f"For {type(acq_function).__name__}, use BoTorch's optimize_acqf."
        )
    if bounds is None and candidates is None:
        raise ValueError("Pass bounds to search, or candidates to choose from.")
    horizon = as_count(horizon, "horizon", -1)
    data = acq_function.refresh().data
    box = None if bounds is None else data.as_box(bounds)
    if candidates is not None:
        candidates = data.as_points(candidates, "candidates")
    return plan_next_run(
        acq_function,
        SearchSpace(box),
        horizon,
        new_sites=candidates,
        replicate_margin=as_number(replicate_margin, "replicate_margin", minimum=0),
        seed=as_seed(seed),
        num_restarts=as_count(num_restarts, "num_restarts"),
        raw_samples=None if raw_samples is None else as_count(raw_samples, "raw_samples"),
    )


@torch.no_grad()
def plan_next_run(
    criterion: Criterion,
    space: SearchSpace,
    horizon: int,
    new_sites: Tensor | None,
    replicate_margin: float,
    seed: int,
    num_restarts: int = 5,
    raw_samples: int | None = None,
    log_weights: LogWeights | None = None,
) -> Step:
    """Return the proposal of `optimize_lookahead`, for arguments that are checked already.

    Replicates and incumbents come from ``space``. New sites come from the candidates
    ``new_sites``, ``(m, d)``, or from the box of ``space`` if that is None. With candidates, the
    gains may be given ``log_weights``.
    """
    criterion.refresh()  # `within` takes a prepared criterion
    pool = PathPool(criterion.within(space), space, log_weights)
    known = pool.X  # the sites and pending runs, before the pool gains new sites
    if new_sites is not None:
        new_sites = unvisited(new_sites, known, space.box)
    if not pool.can_replicate.any():
        horizon = -1
    num_paths = max(horizon, 0) + 1

    if new_sites is not None and len(new_sites) == 0:
        if horizon < 0:
            raise ValueError("Every candidate is a site already. Use a horizon of 0 or more.")
        replicates, _ = pool.greedy_replicates(horizon + 1)
        return _first_step(known[replicates], known)

    # Path j begins with j replicates. Horizon 0 needs one as well, to compare the new site with.
    replicates, replicate_scores = pool.greedy_replicates(1 if horizon == 0 else num_paths - 1)
    prefixes = replicates[: num_paths - 1].expand(num_paths, -1)
    pending = pool.pending(prefixes, lengths=torch.arange(num_paths, device=known.device))
    if new_sites is None:
        assert space.box is not None
        raw_samples = raw_samples or min(_RAW_SAMPLES_PER_INPUT * known.shape[1], _MAX_RAW_SAMPLES)
        with limit_blas_threads():
            new_X, new_scores = best_in_box(
                pool,
                pending,
                space.box,
                avoid_sites=horizon < 0,
                num_restarts=num_restarts,
                raw_samples=raw_samples,
                seed=seed,
            )
    else:
        new_scores, best = pool.scores_at(new_sites, pending).max(dim=-1)
        new_X = new_sites[best]
    if horizon < 0:
        return _first_step(new_X, known)

    margin = _TIE + math.log1p(replicate_margin)
    replicate_now = bool(replicate_scores[0] >= new_scores[0] - margin)
    if horizon == 0:
        return _first_step(known[replicates] if replicate_now else new_X, known)
    paths, totals = pool.complete_paths(replicates, replicate_scores, new_X, new_scores)
    # Path 0 is the only one that begins with its new site.
    totals[0] -= torch.inf if replicate_now else _TIE
    return _first_step(paths[totals.argmax()], known)


def _first_step(path: Tensor, known: Tensor) -> Step:
    """Return the proposal to follow ``path``, given the ``known`` sites and pending runs."""
    is_replicate = bool((path[0] == known).all(dim=-1).any())
    return Step(path[:1].clone(), is_replicate, path)
