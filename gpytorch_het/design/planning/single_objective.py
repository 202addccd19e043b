"""The search for the optimum of one output: which runs to make, and which input is best.

``acquisition/batch.py`` describes the schedule by which a run's number decides how it is picked.
"""

import torch
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.batch import COVARIANCE_INFLATION, SCHEDULE_LENGTH, CandidatePool
from gpytorch_het.acquisition.candidates import find_candidates, local_maxima
from gpytorch_het.design.io.match_pending import snap_to_known
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.space.search_space import SearchSpace

# In these slots of the schedule, a site that leads by so many standard errors is repeated.
_REPEAT_SLOTS = (3, 7)
_CLEAR_LEAD = 2.0
# The best posterior mean is optimised from this many of the best candidates.
_NUM_STARTS = 4


def plan_single_objective(
    criterion: LogNoisyEI,
    context: PlanningContext,
    run_numbers: list[int],
    may_repeat: bool,
    seed: int,
) -> Tensor:
    """Return an input for each of the ``run_numbers``, ``(q, d)``.

    Unless runs ``may_repeat``, a visited input is picked only when no new one is left.
    """
    repeats = context.log.X[:0]
    if may_repeat:
        repeats, run_numbers = _repeat_leading_sites(criterion, context, run_numbers)
        context = context.with_pending(repeats)
    if not run_numbers:
        return repeats

    X = safe_candidates(criterion, context, seed)
    offered = context.space.candidates
    if not may_repeat and offered is not None:  # those found may all have been run
        means, _ = criterion.marginals(offered)
        means = means.where(context.log.is_unvisited(offered), -torch.inf)
        X = torch.cat([X, offered[means.argsort(descending=True)[: len(run_numbers)]]])
    X, pending, status = context.classify(X)
    picks = CandidatePool(criterion, X).plan(pending, status, may_repeat, run_numbers, seed)
    return torch.cat([repeats, X[picks]])


def safe_candidates(criterion: LogNoisyEI, context: PlanningContext, seed: int) -> Tensor:
    """Return candidates for the optimum, ``(m, d)``, with those likely to fail ranked last."""

    def marginals(X: Tensor) -> list[Tensor]:
        mean, sd = criterion.marginals(X)
        penalty = 1e3 * (mean.abs().max() + sd) * context.likely_to_fail(X)
        return [mean - penalty, COVARIANCE_INFLATION**0.5 * sd]

    sites = criterion.refresh().shortlist(context.space.box)
    return find_candidates(marginals, context.space, sites, seed)


def _repeat_leading_sites(
    criterion: LogNoisyEI, context: PlanningContext, run_numbers: list[int]
) -> tuple[Tensor, list[int]]:
    """Return sites whose own runs clearly beat the best mean, and the run numbers left over.

    The fit takes such runs for noise, and would not ask for more. Replicates show whether they are.
    """
    space, log = context.space, context.log
    repeats = log.X[:0]
    available = [number for number in run_numbers if number % SCHEDULE_LENGTH in _REPEAT_SLOTS]
    if not available:
        return repeats, run_numbers
    leads = _leads(criterion, space)
    is_clear = leads > _CLEAR_LEAD
    if not is_clear.any():
        return repeats, run_numbers

    X = criterion.refresh().data.used.sites[is_clear]
    leads = leads[is_clear] * (space.holds(X) & ~context.likely_to_fail(X))
    for _ in available:
        # Each run that is already pending at a site halves its lead.
        num_pending = (space.distances(X, torch.cat([log.pending, repeats])) == 0).sum(dim=-1)
        lead, site = (leads / 2.0**num_pending).max(dim=0)
        if lead <= _CLEAR_LEAD:
            break
        repeats = torch.cat([repeats, X[site][None]])
    used = available[: len(repeats)]
    return repeats, [number for number in run_numbers if number not in used]


def _leads(criterion: LogNoisyEI, space: SearchSpace) -> Tensor:
    """Return by how many standard errors each used site's average beats the best posterior mean."""
    gp = criterion.refresh()
    sign = 1 if criterion.maximize else -1
    runs = gp.data.scaled
    x = gp.data.transform(space.choices(gp.shortlist(space.box)))
    means, variances = gp.base.marginals(x)
    best = (sign * means).argmax()
    # Until its replicates say otherwise, a site is taken to have the noise of the best one.
    noise = (2 * gp.noise_field(x[best][None]) + runs.sum_squares) / (runs.counts + 1)
    errors = (noise / runs.counts + gp.site_effect + variances[best]).sqrt()
    return sign * (runs.means - means[best]) / errors


def best_of(gp: FrozenGP, X: Tensor, maximize: bool) -> Tensor:
    """Return the row of ``X`` with the best posterior mean, ``(1, d)``."""
    means = gp.predict(X).mean
    return X[(means if maximize else -means).argmax()].unsqueeze(0).clone()


def best_anywhere(criterion: LogNoisyEI, context: PlanningContext) -> Tensor:
    """Return the safe feasible input with the best posterior mean, run or not, ``(1, d)``."""

    def utility(X: Tensor) -> Tensor:
        mean, _ = criterion.marginals(X)
        return mean

    space = context.space
    X = safe_candidates(criterion, context, seed=0)
    if space.candidates is None and space.box is not None:
        starts = X[utility(X).argsort(descending=True)[:_NUM_STARTS]]
        maxima = snap_to_known(space, context.log, local_maxima(utility, starts, space.box))
        X = torch.cat([X, space.nearest(maxima)])
    means = utility(X).where(~context.likely_to_fail(X), -torch.inf)
    return X[means.argmax()].unsqueeze(0).clone()
