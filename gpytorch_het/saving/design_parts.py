"""The plain values that a design is taken apart into, and rebuilt from."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from gpytorch_het.saving.model_parts import ModelParts
from gpytorch_het.space.search_space import SearchSpace


@dataclass(frozen=True)
class DesignSettings:
    """The arguments of a `SequentialDesign`, apart from its space.

    Attributes:
        outputs: The name, the goal, and the lower and upper limit of each output.
        horizon_rule: ``"adapt"``, ``"target"``, or None for a fixed ``horizon``.
        horizon: The fixed horizon, or the one that the rule ``"target"`` has reached.
        seed: The seed that all the design's random sequences derive from.
        threshold: The level of a contour, in Y's units, or None.
        target_ratio: The wanted ratio of sites to runs, or None.
        initial_sites: The size of the space-filling start, or None for the default.
        model_name: The name of the models' class.
        model_options: The keyword arguments of that class.
    """

    outputs: list[tuple[str, str | None, float | None, float | None]]
    horizon_rule: str | None
    horizon: int
    seed: int
    threshold: float | None
    target_ratio: float | None
    initial_sites: int | None
    model_name: str
    model_options: dict[str, Any]


@dataclass(frozen=True)
class DesignRuns:
    """The finished, pending and failed runs of a design.

    Attributes:
        X: The inputs of the finished runs, ``(N, d)``.
        Y: Their outputs, ``(N,)`` or ``(N, outputs)``.
        horizons: The horizon that chose each, or NaN.
        pending: The inputs of the pending runs.
        pending_horizons: The horizon that chose each pending run, or NaN.
        failed: The inputs of the failed runs.
        failed_Y: Those of their outputs that are known, if there are several; else None.
        seeds: The simulator's seed for each finished and then each failed run, or −1; or None.
    """

    X: Tensor
    Y: Tensor
    horizons: Tensor
    pending: Tensor
    pending_horizons: Tensor
    failed: Tensor
    failed_Y: Tensor | None
    seeds: Tensor | None


@dataclass(frozen=True)
class DesignProgress:
    """How far a design's random sequences have come.

    Attributes:
        num_planned: The number of runs that a criterion has chosen.
        num_space_filling: The number of points drawn from the space-filling sequence.
        num_asked: The number of runs that have been asked for.
        batch_size: The size of the last planned batch.
    """

    num_planned: int
    num_space_filling: int
    num_asked: int
    batch_size: int


@dataclass(frozen=True)
class DesignParts:
    """All that a file holds of a design.

    Attributes:
        settings: Its arguments, apart from the space.
        space: Where it searches.
        runs: Its finished, pending and failed runs.
        progress: Its counters.
        models: The model of each output, or None for one that has not been fitted.
    """

    settings: DesignSettings
    space: SearchSpace
    runs: DesignRuns
    progress: DesignProgress
    models: list[ModelParts | None]
