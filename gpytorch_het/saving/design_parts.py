"""The plain values that a design is taken apart into, and rebuilt from."""

from dataclasses import dataclass
from typing import Any

from gpytorch_het.data.change import Change
from gpytorch_het.data.run_table import RunTable
from gpytorch_het.data.undo_step import PlannerProgress, UndoStep
from gpytorch_het.saving.model_parts import ModelParts
from gpytorch_het.space.search_space import SearchSpace


@dataclass(frozen=True)
class DesignSettings:
    """The arguments of a `SequentialDesign`, apart from its space.

    Attributes:
        outputs: Each output's name, goal, two limits and, since format 3, target and risk aversion.
        horizon_rule: ``"adapt"``, ``"target"``, or None for a fixed ``horizon``.
        seed: The seed that all the design's random sequences derive from.
        threshold: The level of a contour, in Y's units, or None.
        target_ratio: The wanted ratio of sites to runs, or None.
        initial_sites: The size of the space-filling start, or None for the default.
        repeats: Whether an input may be run more than once.
        common_seeds: Whether runs share seeds.
        model_name: The name of the models' class.
        model_options: The keyword arguments of that class.
        run_id: The name of the column of IDs, or None.
    """

    outputs: list[tuple[Any, ...]]
    horizon_rule: str | None
    seed: int
    threshold: float | None
    target_ratio: float | None
    initial_sites: int | None
    repeats: bool
    common_seeds: bool
    model_name: str
    model_options: dict[str, Any]
    run_id: str | None


@dataclass(frozen=True)
class DesignParts:
    """All that a file holds of a design.

    Attributes:
        settings: Its arguments, apart from the space.
        space: Where it searches.
        candidate_extras: The extra columns of each candidate, by name; empty if there are none.
        runs: All its runs, the finished ones first.
        progress: The counters of its planner.
        next_id: The least ID that a new run may get.
        num_steps: The number of steps that it has taken, also those that were undone.
        last_change: What the last step did.
        undo_steps: The steps that can be undone, the latest last.
        models: The model of each output, or None for one that has not been fitted.
    """

    settings: DesignSettings
    space: SearchSpace
    candidate_extras: list[dict[str, Any]]
    runs: RunTable
    progress: PlannerProgress
    next_id: int
    num_steps: int
    last_change: Change
    undo_steps: tuple[UndoStep, ...]
    models: list[ModelParts | None]
