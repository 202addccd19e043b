"""The allocation of replicates to sites, and the two rules that tune the lookahead's horizon."""

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.imspe import IMSPE
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_count, as_number, as_seed

# A lookahead costs about the cube of its horizon, and a longer one rarely changes the first run.
_MAX_HORIZON = 20


def _allocate(imspe: IMSPE, budget: int) -> Tensor:
    """Return whole counts, ``(n,)``, near the ideal shares of ``budget`` and summing to it."""
    ideal = budget * imspe.ideal_shares()
    counts = ideal.floor().long()
    # The runs that rounding down leaves over go to the sites with the largest remainders.
    left_over = budget - counts.sum()
    by_remainder = (ideal - counts).argsort(descending=True, stable=True)
    counts[by_remainder[:left_over]] += 1
    return counts


def allocate_replicates(model: Model, bounds: ArrayLike, budget: int) -> Tensor:
    """Share ``budget`` runs among the model's sites so as to minimise the IMSPE over ``bounds``.

    This is the rule of Ankenman, Nelson and Staum (2010), which holds for large budgets.

    Returns:
        Whole counts, ``(n,)``, that sum to ``budget``. They include the runs already made.
    """
    return _allocate(IMSPE(model, bounds), as_count(budget, "budget", 0))


def draw_horizon(imspe: IMSPE, seed: int) -> int:
    """Return the horizon of `adapt_horizon`, given a criterion that is built already."""
    data = imspe.refresh().data.given
    shortfalls = (_allocate(imspe, data.num_runs) - data.counts).clamp(0, _MAX_HORIZON)
    return int(np.random.default_rng(seed).choice(shortfalls.cpu().numpy()))


def adapt_horizon(model: Model, bounds: ArrayLike, *, seed: Seed) -> int:
    """Return the next horizon by the "adapt" rule.

    It is the number of runs that a random site lacks under `allocate_replicates`, up to 20.
    Give each step of a design another ``seed``.
    """
    return draw_horizon(IMSPE(model, bounds), as_seed(seed))


def as_target_ratio(value: float) -> float:
    """Return the argument ``target_ratio`` as a float, checked to be in (0, 1]."""
    if not 0 < as_number(value, "target_ratio") <= 1:
        raise ValueError(f"target_ratio is sites over runs, above 0 and at most 1; got {value}.")
    return float(value)


def next_horizon(horizon: int, ratio: float, target_ratio: float, was_replicate: bool) -> int:
    """Return the horizon of `target_horizon`, given the present ``ratio`` of sites to runs."""
    if ratio > target_ratio and not was_replicate:
        return horizon + 1 if horizon < _MAX_HORIZON else horizon
    if ratio < target_ratio and was_replicate:
        return max(horizon - 1, -1)
    return horizon


def target_horizon(model: Model, horizon: int, *, target_ratio: float, was_replicate: bool) -> int:
    """Return the next horizon by the "target" rule.

    The horizon moves by at most one, so that the ratio of sites to runs nears ``target_ratio``.

    Args:
        model: The model, after the last run.
        horizon: The horizon that chose that run. It is not raised beyond 20.
        target_ratio: The wanted n/N.
        was_replicate: Whether that run was a replicate.
    """
    data = frozen_gp_of(model, "set a horizon").data.given
    ratio = data.num_sites / data.num_runs
    horizon = as_count(horizon, "horizon", -1)
    return next_horizon(horizon, ratio, as_target_ratio(target_ratio), was_replicate)
