"""The table of the models' hyperparameters, and the check of the values that users give them.

The names are public: they are the keys of ``model.hyperparameters`` and the arguments of ``fix``.
"""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het.validation.arguments import ArrayLike, as_tensor
from gpytorch_het.validation.label_alignment import Names, by_column, by_row


class Unit(enum.Enum):
    """What a hyperparameter is measured in, which says how it follows the scale of the data."""

    INPUT = "the units of each input"
    OUTPUT = "the units of Y"
    VARIANCE = "the units of Y, squared"
    LOG_VARIANCE = "the logarithm of a variance of Y"
    NONE = "no units"


class LogNormal(NamedTuple):
    """A log-normal prior with the median ``centre``, whose logarithm has the sd ``spread``."""

    centre: float
    spread: float


@dataclass(frozen=True)
class Hyperparameter:
    """One row of `HYPERPARAMETERS`.

    Attributes:
        unit: What it is measured in.
        prior: Its default prior, on its excess over ``lower_bound``. The centre of a variance is a
            share of the outputs' variance, and that of a lengthscale is in √d widths of the data.
        lower_bound: It is stored as log(value − lower_bound) or, if that is None, as it is.
        module: In an exact model, the argument whose module has it. If the user passes that module,
            the hyperparameter loses its name.
        label: Its label in ``print(model)``, or None if it has no row of its own there.
    """

    unit: Unit
    prior: LogNormal | None = None
    lower_bound: float | None = 0.0
    module: str | None = None
    label: str | None = None

    def to_raw(self, value: Tensor) -> Tensor:
        """Return the stored form of a value in the model's units."""
        return value if self.lower_bound is None else (value - self.lower_bound).log()

    def from_raw(self, raw: Tensor) -> Tensor:
        """Return the value, in the model's units, that is stored as ``raw``."""
        return raw if self.lower_bound is None else self.lower_bound + raw.exp()


_LENGTHSCALE = LogNormal(0.3, 1.7)
_NOISE_RATIO = LogNormal(1.35, 1.0)

HYPERPARAMETERS = {
    "lengthscale": Hyperparameter(
        Unit.INPUT, _LENGTHSCALE, module="covar_module", label="lengthscale"
    ),
    "outputscale": Hyperparameter(
        Unit.VARIANCE, LogNormal(1.0, 3.0), module="covar_module", label="outputscale (a variance)"
    ),
    # The constant mean. Its prior is normal: see `priors.centres`.
    "mean": Hyperparameter(Unit.OUTPUT, lower_bound=None, module="mean_module", label="mean"),
    # The variance of one run or, if that varies, its typical value.
    "noise": Hyperparameter(Unit.VARIANCE, LogNormal(0.05, 5.0)),
    # The degrees of freedom of a Student-t process.
    "df": Hyperparameter(
        Unit.NONE, LogNormal(3.0, 1.0), lower_bound=2.0, label="degrees of freedom"
    ),
    # Its prior is that of `noise_ratio`, about the centre for `lengthscale`.
    "noise_lengthscale": Hyperparameter(
        Unit.INPUT, _NOISE_RATIO, module="noise_covar_module", label="noise lengthscale"
    ),
    # The noise GP's lengthscales over those of the mean, if they are linked.
    "noise_ratio": Hyperparameter(
        Unit.NONE, _NOISE_RATIO, module="noise_covar_module", label="noise lengthscale ratio"
    ),
    # The variance of the log noise variance.
    "noise_outputscale": Hyperparameter(
        Unit.NONE, LogNormal(1.0, 1.0), module="noise_covar_module"
    ),
    # One log noise variance for each site.
    "latents": Hyperparameter(Unit.LOG_VARIANCE, lower_bound=None),
    # The nugget of the latents under the joint objective, which has no maximum if this reaches 0.
    "smoothing": Hyperparameter(Unit.NONE, lower_bound=1e-6),
    # The variance of log train_Yvar about the noise GP.
    "report_variance": Hyperparameter(Unit.NONE, LogNormal(0.1, 5.0)),
    # The variance of the error that the runs at a site share.
    "site_effect": Hyperparameter(Unit.VARIANCE, LogNormal(0.01, 3.0)),
    # The log ratios of a warp's slopes at neighbouring knots. The prior is on the ratios.
    "warp": Hyperparameter(Unit.NONE, LogNormal(1.0, 0.5), lower_bound=None),
    # Only in the draws that predictions are averaged over: the variance of each input's main effect
    # on the mean and on the log noise variance. The centres are shared out among the inputs.
    "main_effects": Hyperparameter(Unit.VARIANCE, LogNormal(1.0, 2.0)),
    "noise_main_effects": Hyperparameter(Unit.NONE, LogNormal(0.3, 1.0)),
    # For `SeededGP`: the kernel of what a seed adds, and the variance of a constant that it adds.
    "seed_lengthscale": Hyperparameter(Unit.INPUT, _LENGTHSCALE),
    "seed_outputscale": Hyperparameter(Unit.VARIANCE, LogNormal(0.1, 3.0)),
    "seed_offset": Hyperparameter(Unit.VARIANCE, LogNormal(0.03, 3.0)),
    # For `LocalGP`: the noise variance of one run over the signal variance.
    "nugget": Hyperparameter(Unit.NONE),
}


def prior_of(name: str) -> LogNormal:
    """Return the default prior of a hyperparameter that has a log-normal one."""
    prior = HYPERPARAMETERS[name].prior
    assert prior is not None
    return prior


def is_lengthscale(name: str) -> bool:
    """Return whether the hyperparameter has a value for each input, in that input's units."""
    return HYPERPARAMETERS[name].unit is Unit.INPUT


def checked_values(
    values: Mapping[str, ArrayLike],
    shapes: Mapping[str, tuple[int, ...]],
    column_labels: Names,
    device: torch.device,
) -> dict[str, Tensor]:
    """Check the arguments of ``fix`` or ``start_from``, and return them as new tensors.

    Args:
        values: What the user passed, in the user's units. One number serves for all entries.
        shapes: The shape of each hyperparameter that may be set.
        column_labels: The labels of the inputs, by which lengthscales and warps may be given.
        device: That of the model's data.
    """
    checked = {}
    for name, value in values.items():
        if name not in shapes:
            raise ValueError(
                f"The model has no hyperparameter {name!r} to set; the name must be one of "
                f"{', '.join(shapes)}. If you passed in a module, set its parameters on it."
            )
        if is_lengthscale(name):
            value = by_column(value, column_labels, name)
        elif name == "warp":
            value = by_row(value, column_labels, name)
        given = as_tensor(value, name, device).detach().reshape(-1)
        size = math.prod(shapes[name])
        if len(given) not in (1, size):
            allowed = "one number" if size == 1 else f"one number or {size}"
            raise ValueError(f"{name} takes {allowed}; got {len(given)}.")
        row = HYPERPARAMETERS[name]
        if not row.to_raw(given).isfinite().all():
            bound = "" if row.lower_bound is None else f" and greater than {row.lower_bound:g}"
            raise ValueError(f"{name} must be finite{bound}; got {given.tolist()}.")
        checked[name] = given.expand(size).reshape(shapes[name]).clone()
    return checked
