"""What ``print(model)`` shows of an exact model."""

from collections.abc import Callable

from torch import Tensor

from gpytorch_het.fitting.state import FitState
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.models.modules import Options
from gpytorch_het.models.parameters import Parameters
from gpytorch_het.models.surrogate import format_numbers
from gpytorch_het.transforms.power import POWER_NAMES

_LABELS = {
    "lengthscale": "lengthscale",
    "outputscale": "outputscale (a variance)",
    "mean": "mean",
    "df": "degrees of freedom",
    "noise_lengthscale": "noise lengthscale",
    "noise_ratio": "noise lengthscale ratio",
}


def describe(
    own: Parameters,
    state: FitState,
    gp: FrozenGP,
    options: Options,
    by_column: Callable[[Tensor], str],
) -> dict[str, str]:
    """Labelled rows, in the user's units."""
    kernel, units = options.kernel if "lengthscale" in own.named else "custom", gp.data.transforms
    rows = {"kernel": kernel + ", warped inputs" * ("warp" in own.named)}
    rows["approximation"] = "none: exact"
    if not gp.is_exact:
        rows["approximation"] = (
            f"vecchia, with {len(gp.base.weights)} inducing points and "
            f"{gp.base.neighbours} neighbours"
        )
    values = own.in_user_units()
    for name in filter(values.__contains__, _LABELS):
        is_wide = values[name].shape == gp.data.given.sites.shape[1:] and "lengthscale" in name
        shown = (by_column if is_wide else format_numbers)(values[name])
        rows[_LABELS[name]] = shown + " (fixed)" * (name in own.fixed)
    if gp.fantasy_X is not None:
        batch = tuple(gp.signal.rows[0].shape[:-2])
        rows["fantasy runs"] = f"{gp.fantasy_X.shape[-2]}, batch {batch}"
    else:
        noise = gp.inflation * (gp.site_noise + gp.site_effect)
        ends = (units.scale * noise.sqrt()).aminmax()
        rows["noise sd at the sites"] = " to ".join(dict.fromkeys(map(format_numbers, ends)))
    if gp.site_effect:
        shared = format_numbers(values["site_effect"].sqrt())
        rows["site effect"] = (
            f"the runs at a site share an error with sd {shared}, part of the noise"
        )
    if (shape := gp.shape) != SkewStudentT():
        side = (
            "symmetric"
            if abs(shape.skew) < 0.1
            else f"skewed {'up' if shape.skew > 0 else 'down'}ward"
        )
        tails = (
            f"tails like a Student-t on {1 / shape.tail:.0f} df"
            if shape.tail > 0.02
            else "normal tails"
        )
        rows["shape of a run"] = f"{side}, with {tails}"
    if gp.widening != (1.0, 0.0):
        rows["intervals"] = "widened, as so few runs leave the hyperparameters uncertain"
    if units.chosen_power is not None:
        rows["transform chosen"] = POWER_NAMES[
            units.chosen_power.power
        ] + ", to which the figures above refer" * (units.chosen_power.power != 1)
    elif units.is_nonlinear:
        rows["outputs above are after"] = ", ".join(
            type(step).__name__ for step in units.outcome_map.steps
        )
    if state.held:
        rows["noise field"] = "held smooth, as the outputs have many ties or outliers"
    ending = f"{'' if state.converged else 'not '}converged after {state.iterations} iterations"
    return rows | {"fit": ending if state.is_fitted else "not fitted"}
