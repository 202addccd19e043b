"""What ``print(model)`` shows."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gpytorch_het._surrogate import format_numbers
from gpytorch_het.models import units
from gpytorch_het.models.hyperparameters import Hyperparameters

if TYPE_CHECKING:
    from gpytorch_het.models.base import ReplicatedGP

_LABELS = {
    "lengthscale": "lengthscale",
    "outputscale": "outputscale (a variance)",
    "mean": "mean",
    "df": "degrees of freedom",
    "noise_lengthscale": "noise lengthscale",
    "noise_ratio": "noise lengthscale ratio",
}


def describe(model: ReplicatedGP) -> str:
    """A few lines in the user's units."""
    progress, own = model._progress, Hyperparameters(model)
    kernel = model._family if "lengthscale" in own.paths else "custom"
    rows = {"kernel": kernel + (", warped inputs" if "warp" in own.paths else "")}
    for name, value in own.in_user_units().items():
        if name in _LABELS:
            rows[_LABELS[name]] = format_numbers(value) + (" (fixed)" if name in own.fixed else "")
    steps, _ = units.outcome_steps(model._outcome_transform)
    if model._fantasy_X is not None:
        rows["fantasy runs"] = f"{model._fantasy_X.shape[-2]}, batch {tuple(model.batch_shape)}"
    else:
        state, (_, scale) = model._state, units.offset_and_scale(model._outcome_transform)
        spread = scale * (state.inflation * state.site_noise).sqrt()
        ends = dict.fromkeys(format_numbers(end) for end in spread.aminmax())
        rows["noise sd at the sites"] = " to ".join(ends)
    if steps:
        rows["outputs above are after"] = ", ".join(type(step).__name__ for step in steps)
    if progress.held:
        rows["noise field"] = "held smooth, as the outputs have many ties or outliers"
    ending = "converged" if progress.converged else "not converged"
    fitted = progress.runs_at_restart > 0
    rows["fit"] = f"{ending} after {progress.iterations} iterations" if fitted else "not fitted"
    return model._summary(rows)
