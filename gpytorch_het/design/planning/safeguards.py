"""Rules that overrule the criterion where the fitted model is not to be trusted."""

import torch
from torch import Tensor

from gpytorch_het.acquisition.batch import SCHEDULE_LENGTH
from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.design.outputs import OPTIMIZATION_GOALS
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.single_objective import best_of
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.frozen_gp import FrozenGP

# A simulator may be noise-free if the fitted noise is below this share of the outputs' variance.
# The limit is stricter while no input has been repeated, because one repeat would settle it.
_NOISE_FREE_SHARE = 0.02
_UNTESTED_NOISE_FREE_SHARE = 1e-3


def is_exploration_run(run_number: int) -> bool:
    """Return whether this run of a search for an optimum goes to the largest gap between runs.

    A fit can be sure of itself and have missed a peak, so one run in each schedule does.
    """
    return run_number % SCHEDULE_LENGTH == SCHEDULE_LENGTH // 2


def plan_exploration(
    context: PlanningContext, pool: Tensor, run_numbers: list[int]
) -> tuple[Tensor, list[int]]:
    """Return the exploration runs among ``run_numbers``, and the numbers that are left over.

    Each is the input of ``pool`` that is furthest from all runs. None is a replicate.
    """
    chosen = pool[:0]
    gaps = context.distance_to_runs(pool)
    left_over = []
    for number in run_numbers:
        if is_exploration_run(number) and gaps.max() > 0:
            chosen = torch.cat([chosen, pool[gaps.argmax()][None]])
            gaps = gaps.minimum(context.space.distances(pool, chosen[-1:])[:, 0])
        else:
            left_over.append(number)
    return chosen, left_over


def outliers_to_confirm(gp: FrozenGP, context: PlanningContext, goal: str) -> Tensor:
    """Return the inputs, ``(m, d)``, of unreplicated outliers that may be real and would matter.

    The model leaves such a run out, so the design repeats it once.
    """
    space, log = context.space, context.log
    data, outliers = gp.data.given, gp.data.screening.outliers
    sites = data.rows.sites[outliers]
    X, Y = data.sites[sites], data.rows.means[outliers]
    if len(X) == 0:
        return X
    # An outlying value that occurs twice is a code, such as -999 for a missing value.
    is_code = (Y[:, None] == Y).sum(dim=-1) > 1
    was_repeated = (space.distances(X, torch.cat([log.pending, log.failed])) == 0).any(dim=-1)
    chosen = (data.counts[sites] == 1) & space.holds(X) & ~is_code & ~was_repeated
    if goal in OPTIMIZATION_GOALS:  # only an outlier that beats the best mean matters
        maximize = goal == "maximize"
        best_site = best_of(gp, space.choices(gp.shortlist(space.box)), maximize)
        is_higher = gp.predict(best_site).mean < Y
        chosen &= is_higher if maximize else ~is_higher
    return X[chosen]


def may_be_noise_free(gp: FrozenGP, log: RunLog) -> bool:
    """Return whether no replicate has differed yet, and one more would probably teach nothing."""
    data = gp.data.given
    zero_variance = has_zero_variance(data)
    if ((data.counts > 1) & ~zero_variance).any():
        return False
    is_tested = zero_variance.any() or not first_at_site(log.visited).all()
    noise_share = gp.site_noise.mean() / gp.data.scaled.moments[1]
    return bool(noise_share < (_NOISE_FREE_SHARE if is_tested else _UNTESTED_NOISE_FREE_SHARE))
