"""The plain values that a model is taken apart into, and rebuilt from."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import Module

from gpytorch_het.fitting.state import FitState
from gpytorch_het.training_data import TrainingData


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
        draws: The buffers of the `StoredDraws` but for ``estimate``, or None if there are none.
    """

    state: FitState
    modules: dict[str, Module]
    default_transforms: list[str]
    initial_values: dict[str, Tensor]
    knots: list[Tensor] | None
    warp_box: list[Tensor] | None
    calibration: Tensor | None
    draws: dict[str, Tensor] | None


@dataclass(frozen=True)
class LocalFit:
    """What the fit of a `LocalGP` finds: the values that each local GP starts from.

    Attributes:
        lengthscale: The unit of distance in each input, in the user's units, ``(d,)``.
        log_lengthscale_factor: The log of the factor on ``lengthscale`` that local fits start from.
        nugget: The noise variance of one run over the signal variance.
        relative_noise: The arrays that say how the noise varies, or None if it does not.
        variance_factor: The factor on every predicted variance, or None if none was estimated.
    """

    lengthscale: Tensor
    log_lengthscale_factor: float
    nugget: Tensor
    relative_noise: list[Tensor] | None = None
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
