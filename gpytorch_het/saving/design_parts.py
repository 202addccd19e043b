"""The plain values that a design is taken apart into, and rebuilt from."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from gpytorch_het.saving.model_parts import ModelParts
from gpytorch_het.space.region import Region
from gpytorch_het.validation.alignment import Names


@dataclass(frozen=True)
class DesignSettings:
    """The arguments of a `SequentialDesign`, apart from its space.

    Attributes:
        outputs: The name, the goal, and the lower and upper limit of each output.
        horizon_rule: ``"adapt"``, ``"target"``, or None for a fixed ``horizon``.
        model_name: The name of the models' class.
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
class DesignSpace:
    """Where a design searches.

    Attributes:
        bounds: The box, ``(2, d)``.
        region: The named inputs and their constraints, or None for array bounds.
        candidates: The finite set that proposals come from, ``(m, d)``, or None.
        column_names: The names that came with the arrays of a design with array bounds.
    """

    bounds: Tensor
    region: Region | None
    candidates: Tensor | None
    column_names: Names


@dataclass(frozen=True)
class DesignRuns:
    """The finished, pending and failed runs of a design.

    Attributes:
        X: The inputs of the finished runs, ``(N, d)``.
        Y: Their outputs, ``(N,)`` or ``(N, outputs)``.
        horizons: The horizon that chose each, or NaN.
        pending: The inputs of the pending runs.
        failed: The inputs of the failed runs.
        failed_Y: Those of their outputs that are known, if there are several; else None.
        seeds: Of the finished and then the failed runs, −1 where there was none; or None.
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
        num_planned: The runs that a criterion has chosen.
        num_space_filling: The space-filling runs.
        num_asked: All runs that have been asked for.
        batch_size: The size of the last planned batch.
    """

    num_planned: int
    num_space_filling: int
    num_asked: int
    batch_size: int


@dataclass(frozen=True)
class DesignParts:
    """A design. ``models`` has an entry for each output, which is None until it is fitted."""

    settings: DesignSettings
    space: DesignSpace
    runs: DesignRuns
    progress: DesignProgress
    models: list[ModelParts | None]
