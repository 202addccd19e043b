"""The search for an optimum: what to run, what that should bring, and what to recommend."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.contenders import climbed, contenders
from gpytorch_het.acquisition.portfolio import BARRED, CYCLE, DOUBT, KNOWN, NEW, Pool
from gpytorch_het.data.grouping import Index
from gpytorch_het.data.space import Space
from gpytorch_het.design.ledger import Ledger, first_at_site
from gpytorch_het.linalg.correlation import Array
from gpytorch_het.posterior import Posterior

# In these turns of each cycle, a site that leads by so many standard errors is repeated.
_CHALLENGE_TURNS, _CLEAR_LEAD = (3, 7), 2.0


def recommend(
    posterior: Posterior,
    space: Space,
    maximize: bool,
    is_barred: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """The choice with the best posterior mean among those that the sites stand for, ``(1, d)``."""
    choices = space.choices(posterior.shortlist(space.box))
    if is_barred is not None and not (barred := is_barred(choices)).all():
        choices = choices[~barred]
    means = posterior.predict(choices).mean
    return choices[(means if maximize else -means).argmax()].unsqueeze(0).clone()


@torch.no_grad()
def recommend_anywhere(model: Any, ledger: Ledger, space: Space, maximize: bool) -> Tensor:
    """The same among all choices that are not likely to fail."""
    criterion = LogNoisyEI(model, maximize)
    X = _safe_contenders(criterion, ledger, space, seed=0)
    if space.candidates is None and space.box is not None:
        starts = X[criterion.marginals(X)[0].argsort(descending=True)[:4]]
        ends = climbed(lambda X: criterion.marginals(X)[0], starts, space.box)
        X = torch.cat([X, space.nearest(ledger.as_known(ends, None))])
    means = criterion.marginals(X)[0].where(~ledger.likely_to_fail(X), -torch.inf)
    return X[means.argmax()].unsqueeze(0).clone()


def is_scout(turn: Any) -> Any:
    """A fit can be sure of itself and have missed a peak, so one run in each cycle fills a gap."""
    return turn % CYCLE == CYCLE // 2


def _safe_contenders(criterion: LogNoisyEI, ledger: Ledger, space: Space, seed: int) -> Tensor:
    def marginals(X: Tensor) -> list[Tensor]:
        mean, sd = criterion.marginals(X)
        penalty = 1e3 * (mean.abs().max() + sd) * ledger.likely_to_fail(X)
        return [mean - penalty, DOUBT**0.5 * sd]

    return contenders(marginals, space, criterion.refresh().shortlist(space.box), seed)


def scouts_among(others: Tensor, ledger: Ledger, turns: Index) -> tuple[Tensor, list[int]]:
    """Those of ``others`` that are furthest from all runs, and the turns that are left."""
    scouts, gaps = others[:0], ledger.distances(others, ledger.known).amin(dim=-1)
    while len(scouts) < np.sum(is_scout(turns)) and gaps.max() > 0:
        scouts = torch.cat([scouts, others[gaps.argmax()][None]])
        gaps = gaps.minimum(ledger.distances(others, scouts[-1:])[:, 0])
    return scouts, np.delete(turns, np.flatnonzero(is_scout(turns))[: len(scouts)]).tolist()


def with_standing(X: Tensor, ledger: Ledger, space: Space) -> tuple[Tensor, list[int], Array]:
    """The distinct inputs of ``X`` and the pending runs, where the latter are, and as in `Pool`."""
    X, index = torch.cat([ledger.pending, X]).unique(dim=0, return_inverse=True)
    standing = torch.where(ledger.distances(X, ledger.known).amin(dim=-1) == 0, KNOWN, NEW)
    standing[ledger.likely_to_fail(X)] = BARRED
    standing[~space.holds(X)] = BARRED - 1  # not even if all else is likely to fail
    return X, index[: len(ledger.pending)].tolist(), standing.cpu().numpy()


def challengers(
    criterion: LogNoisyEI, ledger: Ledger, space: Space, turns: list[int]
) -> tuple[Tensor, list[int]]:
    """Sites whose own runs clearly beat the best posterior mean, and the turns that are left.

    The fit takes such runs for noise, and would not ask for more. Replicates show whether they are.
    """
    chosen, open_turns = ledger.X[:0], [turn for turn in turns if turn % CYCLE in _CHALLENGE_TURNS]
    if not open_turns:
        return chosen, turns
    posterior, sign = criterion.refresh(), 1 if criterion.maximize else -1
    runs, sites = posterior.data.scaled, posterior.data.used.sites
    x = posterior.data.transform(space.choices(posterior.shortlist(space.box)))
    means, variances = posterior.base.marginals(x)
    best = (sign * means).argmax()
    # Until its replicates say otherwise, a site is taken to be as quiet as the best one.
    noise = (2 * posterior.noise_field(x[best][None]) + runs.sum_squares) / (runs.counts + 1)
    errors = (noise / runs.counts + posterior.site_effect + variances[best]).sqrt()
    leads = sign * (runs.means - means[best]) / errors
    X, leads = sites[leads > _CLEAR_LEAD], leads[leads > _CLEAR_LEAD]
    if len(X) == 0:
        return chosen, turns
    leads = leads * (space.holds(X) & ~ledger.likely_to_fail(X))
    for _ in open_turns:
        is_waiting = ledger.distances(X, torch.cat([ledger.pending, chosen])) == 0
        lead, site = (leads / 2.0 ** is_waiting.sum(dim=-1)).max(dim=0)
        if lead <= _CLEAR_LEAD:
            break
        chosen = torch.cat([chosen, X[site][None]])
    return chosen, [turn for turn in turns if turn not in open_turns[: len(chosen)]]


@torch.no_grad()
def plan_for_optimum(
    criterion: LogNoisyEI, ledger: Ledger, space: Space, turns: list[int], repeats: bool, seed: int
) -> Tensor:
    """One run for each of the ``turns``, which are as in `Pool`, like ``repeats``."""
    repeated = ledger.X[:0]
    if repeats:
        repeated, turns = challengers(criterion, ledger, space, turns)
        ledger = ledger.with_pending(repeated, 0)
    if not turns:
        return repeated
    X = _safe_contenders(criterion, ledger, space, seed)
    if not repeats and space.candidates is not None:  # the contenders may all have been run
        is_new = first_at_site(torch.cat([ledger.known, space.candidates]))[len(ledger.known) :]
        means = criterion.marginals(space.candidates)[0].where(is_new, -torch.inf)
        X = torch.cat([X, space.candidates[means.argsort(descending=True)[: len(turns)]]])
    X, waiting, standing = with_standing(X, ledger, space)
    return torch.cat(
        [repeated, X[Pool(criterion, X).plan(waiting, standing, repeats, turns, seed)]]
    )


@torch.no_grad()
def expected_rise(criterion: LogNoisyEI, ledger: Ledger, space: Space) -> float:
    """How far the pending runs are expected to improve the best posterior mean, in Y's units."""
    X = torch.cat([ledger.pending, _safe_contenders(criterion, ledger, space, seed=0)])
    pool, sign = Pool(criterion, X), 1 if criterion.maximize else -1
    best = np.r_[pool.mean.max(), pool.best_means(list(range(len(ledger.pending))), seed=0)]
    outputs = sign * torch.from_numpy(best).to(X)[:, None]
    if (outcome := criterion.refresh().data.units.outcome) is not None:
        outputs = outcome.untransform(outputs)[0]
    return max(sign * (outputs[1:].mean() - outputs[0]).item(), 0.0)
