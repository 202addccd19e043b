"""The plain values that models and designs are taken apart into, and rebuilt from."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import Module

from gpytorch_het.data.labels import Names
from gpytorch_het.data.region import Region
from gpytorch_het.data.training import TrainingData
from gpytorch_het.fitting.state import FitState


@dataclass(frozen=True)
class ExactParts:
    """What an exact model, such as `HetGP`, holds beside its data.

    Attributes:
        state: Its hyperparameters, and how the last fit ended.
        modules: The kernels and the mean that the user passed, by the name of their argument.
        default_transforms: The transform arguments that were left at their default.
        initial_values: Where the parameters of the passed modules started, by their paths.
        knots: The inputs of the noise latents, and the weight of each.
        warp_box: The lower corner and the widths of the box that the warp keeps in place.
        calibration: The skew and the tail of a run, and the two terms of the widening, ``(4,)``.
    """

    state: FitState
    modules: dict[str, Module]
    default_transforms: list[str]
    initial_values: dict[str, Tensor]
    knots: list[Tensor] | None
    warp_box: list[Tensor] | None
    calibration: Tensor | None


@dataclass(frozen=True)
class LocalFit:
    """What the fit of a `LocalGP` finds: the values that each local GP starts from.

    Attributes:
        lengthscale: The unit of distance in each input, in the user's units, ``(d,)``.
        log_stretch: The log of the factor on ``lengthscale`` that local fits start from.
        nugget: The noise variance of one run over the signal variance.
        noise_shape: The arrays that say how the noise varies, or None if it does not.
        variance_factor: The factor on every predicted variance, or None if none was estimated.
    """

    lengthscale: Tensor
    log_stretch: float
    nugget: Tensor
    noise_shape: list[Tensor] | None = None
    variance_factor: float | None = None


@dataclass(frozen=True)
class LocalParts:
    """The fit of a `LocalGP`, the hyperparameters that the user set, and which are fixed."""

    fit: LocalFit | None
    user_values: dict[str, Tensor]
    fixed: list[str]


@dataclass(frozen=True)
class ClusteredFit:
    """What the fit of a `ClusteredGP` finds.

    Attributes:
        box: The lower corner and the widths that map the inputs to the unit cube.
        offset: The outputs are standardised as ``(y - offset) / scale``.
        labels: The cluster of each site, ``(n,)``.
        gate: The arrays of the classifier that gives the probability of each cluster.
        values: The raw hyperparameters by name, each with a first dimension for the clusters.
        loo_errors: The standardised leave-one-out RMSE at each iteration.
        sites_at_restart: The number of sites at the last fit from scratch.
    """

    box: tuple[Tensor, Tensor]
    offset: float
    scale: float
    labels: Tensor
    gate: list[Tensor]
    values: dict[str, Tensor]
    loo_errors: Tensor
    sites_at_restart: int


@dataclass(frozen=True)
class SeededParts:
    """The seed of each run of a `SeededGP`, and its fitted and its fixed hyperparameters."""

    seeds: list[str]
    values: dict[str, Tensor] | None
    fixed: dict[str, Tensor]


@dataclass(frozen=True)
class ModelParts:
    """A model of one output.

    Attributes:
        kind: The name of its class.
        options: The keyword arguments of its constructor that are neither data nor modules.
        data: Its runs.
        fit: `ExactParts`, `LocalParts`, `SeededParts`, or a `ClusteredFit` if there is one yet.
    """

    kind: str
    options: dict[str, Any]
    data: TrainingData
    fit: Any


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
