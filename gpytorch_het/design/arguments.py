"""Checking the arguments of a `SequentialDesign` that describe its space, IDs and planning."""

from collections.abc import Iterable, Mapping, Sequence

import torch

from gpytorch_het.acquisition.horizon import as_target_ratio
from gpytorch_het.design.io.run_ids import RunIds
from gpytorch_het.design.outputs import OutputSpec, is_single_objective
from gpytorch_het.design.planning.planner import Planner
from gpytorch_het.space.constraints import AtMost, Constraint
from gpytorch_het.space.region import Region
from gpytorch_het.space.rule import Allow, RestrictedRegion
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.parsing import canonical_name
from gpytorch_het.tables.statuses import STATUS_COLUMN
from gpytorch_het.validation.arguments import (
    ArrayLike,
    Seed,
    as_bounds,
    as_count,
    as_flag,
    as_number,
    as_seed,
    require_choice,
)
from gpytorch_het.validation.label_alignment import agreed_names, column_names


def checked_space(
    bounds: ArrayLike,
    constraints: Sequence[Constraint] | None,
    candidates: ArrayLike,
    specs: list[OutputSpec],
) -> SearchSpace:
    """Return a `Region` if ``bounds`` is a dict of named inputs, and otherwise a box."""
    space: SearchSpace
    if isinstance(bounds, Mapping):
        listed = [constraints] if isinstance(constraints, AtMost) else constraints or ()
        space = Region.from_arguments(bounds, listed, [spec.name for spec in specs])
    elif constraints or not is_single_objective(specs):
        raise ValueError(
            'Constraints, limits and several goals need a space with names, as in {"x": (0, 1)}.'
        )
    else:
        labels = agreed_names(column_names(candidates), column_names(bounds), "candidates")
        space = SearchSpace(as_bounds(bounds)).with_array_labels(labels)
    lower, upper = space.full_box
    if torch.equal(lower, upper):
        raise ValueError("bounds is a single point. Widen it in at least one input.")
    return space if candidates is None else space.with_candidates(candidates)


def restricted_space(space: SearchSpace, allow: Allow) -> SearchSpace:
    """Return the part of a space that the rule ``allow`` leaves."""
    if not isinstance(space, Region):
        raise ValueError('allow needs a space with names, as in {"x": (0, 1)}.')
    return RestrictedRegion(space, allow)


def checked_shared(shared: str | Iterable[str] | None, space: SearchSpace) -> list[int]:
    """Return the positions of the inputs that the argument ``shared`` names."""
    names = [] if shared is None else [shared] if isinstance(shared, str) else shared
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise ValueError(
            f'shared is a list of names, as in shared=["temp"]; got {shared!r}. To choose the '
            "value yourself, use fixed=."
        )
    if (names := list(names)) and not space.schema.is_table:
        raise ValueError('shared= needs a space with names, such as {"temp": (20, 80)}.')
    return [space.schema.position(name) for name in names]


def checked_run_ids(
    run_id: str | None, space: SearchSpace, specs: list[OutputSpec]
) -> RunIds | None:
    """Return the numbering of a design that has made no runs, or None if it has no IDs."""
    if run_id is None:
        return None
    if not space.schema.is_table:
        raise ValueError('run_id needs a space with names, as in {"x": (0, 1)}.')
    taken = [*space.schema.names, *(spec.name for spec in specs), STATUS_COLUMN]
    is_name = isinstance(run_id, str) and canonical_name(run_id)
    if not is_name or canonical_name(run_id) in map(canonical_name, taken):
        raise ValueError(
            f'run_id is the name of a column of its own, such as "run", and none of {taken}; '
            f"got {run_id!r}."
        )
    return RunIds(run_id)


def checked_planner(
    specs: list[OutputSpec],
    horizon: int | str,
    seed: Seed,
    threshold: float | None,
    target_ratio: float | None,
    initial_sites: int | None,
    repeats: bool,
) -> Planner:
    """Return the planner of a design that has made no runs."""
    if horizon != "adapt" and not is_single_objective(specs):
        raise ValueError("A lookahead takes one output and no limits. Leave out horizon.")
    if horizon != "adapt" and specs[0].counts_noise:
        raise ValueError("A lookahead does not plan for a target or for risk. Leave out horizon.")
    if horizon != "adapt" and not as_flag(repeats, "repeats"):
        raise ValueError("A lookahead plans replicates. With repeats=False, leave out horizon.")
    if isinstance(horizon, str):
        require_choice(horizon, "horizon", ("adapt", "target"))
    if (specs[0].goal == "contour") != (threshold is not None):
        raise ValueError('Pass a threshold with goal="contour", and only then.')
    if (horizon == "target") != (target_ratio is not None):
        raise ValueError('Pass a target_ratio with horizon="target", and only then.')
    return Planner(
        specs=specs,
        horizon_rule=horizon if isinstance(horizon, str) else None,
        horizon=0 if isinstance(horizon, str) else as_count(horizon, "horizon", -1),
        seed=as_seed(seed),
        threshold=None if threshold is None else as_number(threshold, "threshold"),
        target_ratio=None if target_ratio is None else as_target_ratio(target_ratio),
        initial_sites=None if initial_sites is None else as_count(initial_sites, "initial_sites"),
        repeats=as_flag(repeats, "repeats"),
    )
