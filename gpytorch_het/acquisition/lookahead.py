"""Choosing between a replicate and a new site by looking ahead (Binois et al. 2019).

With horizon h there are h + 1 paths of h + 1 runs. Path j takes j greedy replicates, then the
best new site, then greedy replicates again. The first run of the best path is proposed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het.acquisition import search
from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points
from gpytorch_het.acquisition.quadrature import sobol
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.linalg.kriging import in_chunks
from gpytorch_het.runtime.resources import one_blas_pool
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import (
    ArrayLike,
    Seed,
    as_count,
    as_number,
    as_seed,
    in_box,
)

# A search that ends this close to a site, in widths of the box, has found that site.
_SAME_SITE = 1e-7
# Paths whose scores differ by less are tied, and a tie goes to the replicate.
_TIE = 1e-7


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


class _Planner:
    """A pool of inputs (sites, pending runs, then new sites), and paths as rows of indices."""

    def __init__(self, criterion: Criterion, space: SearchSpace) -> None:
        self.criterion, gp = criterion, criterion.refresh()
        self.signal, sites = gp.base, gp.data.given.sites
        sites = sites if gp.is_exact else gp.shortlist(space.box)
        waiting = sites[:0] if criterion.X_pending is None else criterion.X_pending
        self.X = torch.cat([sites, waiting])
        self.pool = criterion.many_points(self.X)
        self.waiting = torch.arange(len(sites), len(self.X), device=sites.device)
        self.allowed = space.holds(self.X)

    def add(self, X: Tensor) -> None:
        self.X, self.pool = torch.cat([self.X, X]), self.pool.join(self.criterion.many_points(X))

    def pending(self, paths: Tensor, lengths: Tensor | None = None) -> Pending | None:
        """The runs that are waiting, and the first ``lengths`` of each of ``paths``."""
        index = torch.cat([self.waiting.expand(len(paths), -1), paths], dim=-1)
        if index.shape[-1] == 0:
            return None
        position = torch.arange(index.shape[-1], device=index.device) - len(self.waiting)
        active = torch.ones_like(index) if lengths is None else position < lengths.unsqueeze(-1)
        return Pending(self.signal, self.pool.take(index), active.double())

    def scores(self, points: Points, pending: Pending | None) -> Tensor:
        """``(paths, m)``, for m unbatched points."""
        return torch.atleast_2d(self.criterion.score(points, pending))

    def greedy_replicates(self, count: int) -> tuple[Tensor, Tensor]:
        """The best replicate, ``count`` times over: indices and scores."""
        path, gains = self.waiting.new_empty(1, 0), self.X.new_empty(1, 0)
        for _ in range(count):
            scores = self.scores(self.pool, self.pending(path)).where(self.allowed, -torch.inf)
            gain, best = scores.max(dim=-1, keepdim=True)
            path, gains = torch.cat([path, best], dim=-1), torch.cat([gains, gain], dim=-1)
        return path[0], gains[0]

    def scan(self, X: Tensor, pending: Pending | None) -> Tensor:
        """``(paths, m)``, for any number of raw inputs."""

        def scores(part: Tensor) -> list[Tensor]:
            return [self.scores(self.criterion.points_at(part), pending).T]

        return in_chunks(scores, X, self.X.numel())[0].T

    def complete(self, new_X: Tensor, replicates: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """Build path j around ``new_X[j]``; return the paths' inputs and total scores.

        ``gains`` is ``(paths, steps)``, filled in up to the new site of each path.
        """
        count = len(new_X)
        order = torch.arange(count, device=new_X.device)
        own = len(self.X) + order
        self.add(new_X)
        allowed = torch.cat([self.allowed.expand(count, -1), order == order[:, None]], dim=-1)
        paths = torch.cat([replicates, own[:1]]).repeat(count, 1)
        paths[order, order] = own
        for step in range(1, count):  # the paths that are past their new site
            scores = self.scores(self.pool, self.pending(paths[:step, :step]))
            gains[:step, step], paths[:step, step] = scores.where(allowed[:step], -torch.inf).max(
                -1
            )
        return self.X[paths], self.criterion.combine(gains)


def _nearest_site(X: Tensor, sites: Tensor, box: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each of ``X``, ``(..., d)``, is at a site, and the index of the nearest."""
    width = (box[1] - box[0]).clamp_min(1e-100)
    distance, index = torch.cdist((X - box[0]) / width, (sites - box[0]) / width, p=torch.inf).min(
        -1
    )
    return distance <= _SAME_SITE, index


def _search_box(
    planner: _Planner,
    pending: Pending | None,
    box: Tensor,
    avoid_sites: bool,
    num_restarts: int,
    raw_samples: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """The best input in the box for each path, and its score."""
    criterion, width = planner.criterion, box[1] - box[0]

    def to_box(unit: Tensor) -> Tensor:
        return torch.lerp(box[0], box[1], unit)

    objective = search.in_unit_cube(lambda X: criterion.score(criterion.points_at(X), pending), box)
    unit, spacing = sobol(raw_samples, box, seed), raw_samples ** (-1 / len(width))
    # In several dimensions the peaks beside good sites are too narrow for a space-filling scan.
    best_sites = planner.scores(planner.pool, pending)[0].argsort(descending=True)[:8]
    anchors = ((planner.X[best_sites] - box[0]) / width).nan_to_num().repeat(4, 1)
    jitter = 0.2 * spacing * (unit[torch.arange(len(anchors)) % raw_samples] - 0.5)
    unit = torch.cat([unit, (anchors + jitter).clamp(0, 1)])
    scanned = planner.scan(to_box(unit), pending)
    points = unit.cpu().numpy()
    radius = min(2 * spacing, 0.2)
    starts = points[search.spread_out_best(points, scanned.cpu().numpy(), num_restarts, radius)]
    ends, values = (
        torch.from_numpy(part).to(box.device) for part in search.maximize(objective, starts)
    )
    X = to_box(torch.cat([ends, unit.expand(len(ends), -1, -1)], dim=1))
    values = torch.cat([values, scanned], dim=1)
    if avoid_sites:
        values = values.where(~_nearest_site(X, planner.X, box)[0], -torch.inf)
    gains, best = values.max(dim=-1)
    X = X[torch.arange(len(X)), best].clamp(box[0], box[1])
    at_site, nearest = _nearest_site(X, planner.X, box)
    return planner.X[nearest].where((at_site & planner.allowed[nearest]).unsqueeze(-1), X), gains


def _unvisited(candidates: Tensor, sites: Tensor, box: Tensor | None) -> Tensor:
    if box is not None:
        candidates = candidates[in_box(candidates, box)]
    if len(candidates) == 0:
        raise ValueError("There is no candidate within the bounds. Pass at least one.")
    known, offered = (Replicates.from_runs(X, X.new_zeros(len(X))) for X in (sites, candidates))
    return known.merge(offered).sites[known.num_sites :]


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
        bounds: The box to search, ``(2, d)``. Sites outside it are not replicated, and are no
            incumbents.
        horizon: −1 proposes the best new site. 0 takes the better of that and the best
            replicate. h plans h further runs, which favours replicates the more, the larger it is.
        candidates: A finite set of inputs, ``(m, d)``, to take new sites from; then ``bounds``
            is optional.
        replicate_margin: Replicate at once if the best new site gains at most this share more
            than the best replicate, as with 0.01. It keeps near-duplicate sites out. For
            `ContourMCU` it is a share of the outputs' standard deviation.
        num_restarts: Local searches for each path.
        raw_samples: Sobol points that they start from. By default 128 for each input, up to 1,024.
        seed: Of those points. The global random state is not used.
    """
    if not isinstance(acq_function, Criterion):
        raise TypeError(
            "optimize_lookahead takes the criteria of gpytorch_het.acquisition. "
            f"For {type(acq_function).__name__}, use BoTorch's optimize_acqf."
        )
    if bounds is None and candidates is None:
        raise ValueError("Pass bounds to search, or candidates to choose from.")
    horizon, data = as_count(horizon, "horizon", -1), acq_function.refresh().data
    box = None if bounds is None else data.as_box(bounds)
    if candidates is not None:
        candidates = data.as_points(candidates, "candidates")
    return plan(
        acq_function,
        SearchSpace(box),
        horizon,
        candidates,
        as_number(replicate_margin, "replicate_margin", minimum=0),
        as_seed(seed),
        as_count(num_restarts, "num_restarts"),
        None if raw_samples is None else as_count(raw_samples, "raw_samples"),
    )


@torch.no_grad()
def plan(
    criterion: Criterion,
    space: SearchSpace,
    horizon: int,
    new_sites: Tensor | None,
    replicate_margin: float,
    seed: int,
    num_restarts: int = 5,
    raw_samples: int | None = None,
) -> Step:
    """`optimize_lookahead` on checked arguments.

    Replicates and incumbents come from ``space``; new sites from ``new_sites``, or else its box.
    """
    sites, box = criterion.refresh().data.given.sites, space.box
    raw_samples = raw_samples or min(128 * sites.shape[1], 1024)
    margin = _TIE + math.log1p(replicate_margin)
    planner = _Planner(criterion.within(space), space)
    known = planner.X
    if new_sites is not None:
        new_sites = _unvisited(new_sites, known, box)
    if not planner.allowed.any():
        horizon = -1

    ahead = max(horizon, 0)
    exhausted = new_sites is not None and len(new_sites) == 0
    if exhausted and horizon < 0:
        raise ValueError("Every candidate is a site already. Use a horizon of 0 or more.")
    # One more is needed to fill a path with no new site, or to compare with the new one.
    replicates, gains = planner.greedy_replicates(ahead + (exhausted or horizon == 0))
    if exhausted:
        return _step(known[replicates], known)
    order = torch.arange(ahead + 1, device=sites.device)
    pending = planner.pending(replicates[:ahead].expand(ahead + 1, -1), order)
    if new_sites is None:
        assert box is not None
        with one_blas_pool():
            new_X, new_gains = _search_box(
                planner, pending, box, horizon < 0, num_restarts, raw_samples, seed
            )
    else:
        new_gains, best = planner.scan(new_sites, pending).max(dim=-1)
        new_X = new_sites[best]
    replicate_now = horizon >= 0 and bool(gains[0] >= new_gains[0] - margin)
    if horizon <= 0:
        return _step(known[replicates] if replicate_now else new_X, known)
    # The gain of each step of each path, so far up to its new site.
    table = torch.cat([gains, new_gains[:1]]).repeat(ahead + 1, 1)
    table[order, order] = new_gains
    paths, totals = planner.complete(new_X, replicates, table)
    totals[0] -= torch.inf if replicate_now else _TIE
    return _step(paths[totals.argmax()], known)


@torch.no_grad()
def plan_batch(
    criterion: Criterion, space: SearchSpace, new_sites: Tensor, count: int, margin: float
) -> Tensor:
    """``count`` runs, each the best given those before it, among the sites and ``new_sites``.

    A new site must gain ``margin`` more than a replicate, in logs; at −1e9 nothing is repeated.
    """
    planner = _Planner(criterion.within(space), space)
    new_sites = _unvisited(new_sites, planner.X, space.box)
    bonus = torch.cat(
        [planner.allowed.double().log() + margin, new_sites.new_zeros(len(new_sites))]
    )
    if len(new_sites):
        planner.add(new_sites)
    path = planner.waiting.new_empty(1, 0)
    for _ in range(count):
        best = (planner.scores(planner.pool, planner.pending(path)) + bonus).argmax(
            -1, keepdim=True
        )
        bonus[best], path = margin, torch.cat([path, best], dim=-1)
    return planner.X[path[0]]


def _step(path: Tensor, known: Tensor) -> Step:
    return Step(path[:1].clone(), bool((path[0] == known).all(dim=-1).any()), path)
