"""The search for an optimum: what to run, what that should bring, and what to recommend."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.batch import (
    BARRED,
    COVARIANCE_INFLATION,
    CYCLE,
    KNOWN,
    NEW,
    CandidatePool,
)
from gpytorch_het.acquisition.candidates import find_candidates, local_maxima
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.space.search_space import SearchSpace

# In these turns of each cycle, a site that leads by so many standard errors is repeated.
_CHALLENGE_TURNS, _CLEAR_LEAD = (3, 7), 2.0


def recommend(
    gp: FrozenGP,
    space: SearchSpace,
    maximize: bool,
    is_barred: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """The choice with the best posterior mean among those that the sites stand for, ``(1, d)``."""
    choices = space.choices(gp.shortlist(space.box))
    if is_barred is not None and not (barred := is_barred(choices)).all():
        choices = choices[~barred]
    means = gp.predict(choices).mean
    return choices[(means if maximize else -means).argmax()].unsqueeze(0).clone()


@torch.no_grad()
def recommend_anywhere(model: Any, log: RunLog, space: SearchSpace, maximize: bool) -> Tensor:
    """The same among all choices that are not likely to fail."""
    criterion = LogNoisyEI(model, maximize)
    X = _safe_candidates(criterion, log, space, seed=0)
    if space.candidates is None and space.box is not None:
        starts = X[criterion.marginals(X)[0].argsort(descending=True)[:4]]
        ends = local_maxima(lambda X: criterion.marginals(X)[0], starts, space.box)
        X = torch.cat([X, space.nearest(log.as_known(ends, None))])
    means = criterion.marginals(X)[0].where(~log.likely_to_fail(X), -torch.inf)
    return X[means.argmax()].unsqueeze(0).clone()


def is_scout(turn: Any) -> Any:
    """A fit can be sure of itself and have missed a peak, so one run in each cycle fills a gap."""
    return turn % CYCLE == CYCLE // 2


def _safe_candidates(criterion: LogNoisyEI, log: RunLog, space: SearchSpace, seed: int) -> Tensor:
    def marginals(X: Tensor) -> list[Tensor]:
        mean, sd = criterion.marginals(X)
        penalty = 1e3 * (mean.abs().max() + sd) * log.likely_to_fail(X)
        return [mean - penalty, COVARIANCE_INFLATION**0.5 * sd]

    return find_candidates(marginals, space, criterion.refresh().shortlist(space.box), seed)


def scouts_among(others: Tensor, log: RunLog, turns: Index) -> tuple[Tensor, list[int]]:
    """Those of ``others`` that are furthest from all runs, and the turns that are left."""
    scouts, gaps = others[:0], log.distances(others, log.known).amin(dim=-1)
    while len(scouts) < np.sum(is_scout(turns)) and gaps.max() > 0:
        scouts = torch.cat([scouts, others[gaps.argmax()][None]])
        gaps = gaps.minimum(log.distances(others, scouts[-1:])[:, 0])
    return scouts, np.delete(turns, np.flatnonzero(is_scout(turns))[: len(scouts)]).tolist()


def with_standing(X: Tensor, log: RunLog, space: SearchSpace) -> tuple[Tensor, list[int], Array]:
    """The distinct inputs of ``X`` and the pending runs, where the latter are, and as in `CandidatePool`."""
    X, index = torch.cat([log.pending, X]).unique(dim=0, return_inverse=True)
    standing = torch.where(log.distances(X, log.known).amin(dim=-1) == 0, KNOWN, NEW)
    standing[log.likely_to_fail(X)] = BARRED
    standing[~space.holds(X)] = BARRED - 1  # not even if all else is likely to fail
    return X, index[: len(log.pending)].tolist(), standing.cpu().numpy()


def challengers(
    criterion: LogNoisyEI, log: RunLog, space: SearchSpace, turns: list[int]
) -> tuple[Tensor, list[int]]:
    """Sites whose own runs clearly beat the best posterior mean, and the turns that are left.

    The fit takes such runs for noise, and would not ask for more. Replicates show whether they are.
    """
    chosen, open_turns = log.X[:0], [turn for turn in turns if turn % CYCLE in _CHALLENGE_TURNS]
    if not open_turns:
        return chosen, turns
    gp, sign = criterion.refresh(), 1 if criterion.maximize else -1
    runs, sites = gp.data.scaled, gp.data.used.sites
    x = gp.data.transform(space.choices(gp.shortlist(space.box)))
    means, variances = gp.base.marginals(x)
    best = (sign * means).argmax()
    # Until its replicates say otherwise, a site is taken to be as quiet as the best one.
    noise = (2 * gp.noise_field(x[best][None]) + runs.sum_squares) / (runs.counts + 1)
    errors = (noise / runs.counts + gp.site_effect + variances[best]).sqrt()
    leads = sign * (runs.means - means[best]) / errors
    X, leads = sites[leads > _CLEAR_LEAD], leads[leads > _CLEAR_LEAD]
    if len(X) == 0:
        return chosen, turns
    leads = leads * (space.holds(X) & ~log.likely_to_fail(X))
    for _ in open_turns:
        is_waiting = log.distances(X, torch.cat([log.pending, chosen])) == 0
        lead, site = (leads / 2.0 ** is_waiting.sum(dim=-1)).max(dim=0)
        if lead <= _CLEAR_LEAD:
            break
        chosen = torch.cat([chosen, X[site][None]])
    return chosen, [turn for turn in turns if turn not in open_turns[: len(chosen)]]


@torch.no_grad()
def plan_for_optimum(
    criterion: LogNoisyEI,
    log: RunLog,
    space: SearchSpace,
    turns: list[int],
    repeats: bool,
    seed: int,
) -> Tensor:
    """One run for each of the ``turns``, which are as in `CandidatePool`, like ``repeats``."""
    repeated = log.X[:0]
    if repeats:
        repeated, turns = challengers(criterion, log, space, turns)
        log = log.with_pending(repeated, 0)
    if not turns:
        return repeated
    X = _safe_candidates(criterion, log, space, seed)
    if not repeats and space.candidates is not None:  # the contenders may all have been run
        is_new = first_at_site(torch.cat([log.known, space.candidates]))[len(log.known) :]
        means = criterion.marginals(space.candidates)[0].where(is_new, -torch.inf)
        X = torch.cat([X, space.candidates[means.argsort(descending=True)[: len(turns)]]])
    X, waiting, standing = with_standing(X, log, space)
    return torch.cat(
        [repeated, X[CandidatePool(criterion, X).plan(waiting, standing, repeats, turns, seed)]]
    )


@torch.no_grad()
def expected_rise(criterion: LogNoisyEI, log: RunLog, space: SearchSpace) -> float:
    """How far the pending runs are expected to improve the best posterior mean, in Y's units."""
    X = torch.cat([log.pending, _safe_candidates(criterion, log, space, seed=0)])
    pool, sign = CandidatePool(criterion, X), 1 if criterion.maximize else -1
    best = np.r_[pool.mean.max(), pool.best_means(list(range(len(log.pending))), seed=0)]
    outputs = sign * torch.from_numpy(best).to(X)[:, None]
    if (outcome := criterion.refresh().data.transforms.outcome) is not None:
        outputs = outcome.untransform(outputs)[0]
    return max(sign * (outputs[1:].mean() - outputs[0]).item(), 0.0)
