"""How many replicates each site deserves, and the two rules that tune the horizon."""

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.imspe import IMSPE
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_count, as_number, as_seed

# A lookahead costs about the cube of its horizon, and a longer one rarely changes the first run.
LONGEST_HORIZON = 20


def _allocate(imspe: IMSPE, budget: int) -> Tensor:
    ideal = budget * imspe.ideal_shares()
    counts = ideal.floor().long()
    counts[(ideal - counts).argsort(descending=True, stable=True)[: budget - counts.sum()]] += 1
    return counts


def allocate_replicates(model: Model, bounds: ArrayLike, budget: int) -> Tensor:
    """Share ``budget`` runs among the model's sites so as to minimise the IMSPE over ``bounds``.

    This is the rule of Ankenman, Nelson and Staum (2010), which holds for large budgets.

    Returns:
        Whole counts, ``(n,)``, that sum to ``budget``. They include the runs already made.
    """
    return _allocate(IMSPE(model, bounds), as_count(budget, "budget", 0))


def draw_horizon(imspe: IMSPE, seed: int) -> int:
    """`adapt_horizon` for a criterion that is built already."""
    data = imspe.refresh().data.given
    shortfalls = (_allocate(imspe, data.num_runs) - data.counts).clamp(0, LONGEST_HORIZON)
    return int(np.random.default_rng(seed).choice(shortfalls.cpu().numpy()))


def adapt_horizon(model: Model, bounds: ArrayLike, *, seed: Seed) -> int:
    """The "adapt" rule: the runs that a random site lacks under `allocate_replicates`, up to 20.

    Give each step of a design another ``seed``.
    """
    return draw_horizon(IMSPE(model, bounds), as_seed(seed))


def as_ratio(value: float) -> float:
    if not 0 < as_number(value, "target_ratio") <= 1:
        raise ValueError(f"target_ratio is sites over runs, above 0 and at most 1; got {value}.")
    return float(value)


def next_horizon(horizon: int, ratio: float, target_ratio: float, was_replicate: bool) -> int:
    if ratio > target_ratio and not was_replicate:
        return min(horizon + 1, max(horizon, LONGEST_HORIZON))
    if ratio < target_ratio and was_replicate:
        return max(horizon - 1, -1)
    return horizon


def target_horizon(model: Model, horizon: int, *, target_ratio: float, was_replicate: bool) -> int:
    """The "target" rule: the next horizon, nudged so that sites over runs nears ``target_ratio``.

    Args:
        model: The model, after the last run.
        horizon: The horizon that chose that run. It is not raised beyond 20.
        target_ratio: The wanted n/N.
        was_replicate: Whether that run was a replicate.
    """
    data = frozen_gp_of(model, "set a horizon").data.given
    ratio = data.num_sites / data.num_runs
    return next_horizon(
        as_count(horizon, "horizon", -1), ratio, as_ratio(target_ratio), was_replicate
    )
