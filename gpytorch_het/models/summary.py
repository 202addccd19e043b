"""What ``print(model)`` shows of an exact model."""

from collections.abc import Callable

from torch import Tensor

from gpytorch_het.data.link import NAMES
from gpytorch_het.fitting.state import FitState
from gpytorch_het.linalg.shape import Shape
from gpytorch_het.models.modules import Options
from gpytorch_het.models.parameters import Parameters
from gpytorch_het.models.surrogate import format_numbers
from gpytorch_het.posterior import Posterior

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
    posterior: Posterior,
    options: Options,
    by_column: Callable[[Tensor], str],
) -> dict[str, str]:
    """Labelled rows, in the user's units."""
    kernel, units = options.kernel if "lengthscale" in own.named else "custom", posterior.data.units
    rows = {"kernel": kernel + ", warped inputs" * ("warp" in own.named)}
    rows["approximation"] = "none: exact"
    if not posterior.is_exact:
        rows["approximation"] = (
            f"vecchia, with {len(posterior.base.weights)} inducing points and "
            f"{posterior.base.neighbours} neighbours"
        )
    values = own.in_user_units()
    for name in filter(values.__contains__, _LABELS):
        is_wide = (
            values[name].shape == posterior.data.given.sites.shape[1:] and "lengthscale" in name
        )
        shown = (by_column if is_wide else format_numbers)(values[name])
        rows[_LABELS[name]] = shown + " (fixed)" * (name in own.fixed)
    if posterior.fantasy_X is not None:
        batch = tuple(posterior.signal.rows[0].shape[:-2])
        rows["fantasy runs"] = f"{posterior.fantasy_X.shape[-2]}, batch {batch}"
    else:
        noise = posterior.inflation * (posterior.site_noise + posterior.site_effect)
        ends = (units.scale * noise.sqrt()).aminmax()
        rows["noise sd at the sites"] = " to ".join(dict.fromkeys(map(format_numbers, ends)))
    if posterior.site_effect:
        shared = format_numbers(values["site_effect"].sqrt())
        rows["site effect"] = (
            f"the runs at a site share an error with sd {shared}, part of the noise"
        )
    if (shape := posterior.shape) != Shape():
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
    if posterior.widening != (1.0, 0.0):
        rows["intervals"] = "widened, as so few runs leave the hyperparameters uncertain"
    if units.link is not None:
        rows["transform chosen"] = NAMES[
            units.link.power
        ] + ", to which the figures above refer" * (units.link.power != 1)
    elif units.nonlinear:
        rows["outputs above are after"] = ", ".join(type(step).__name__ for step in units.nonlinear)
    if state.held:
        rows["noise field"] = "held smooth, as the outputs have many ties or outliers"
    ending = f"{'' if state.converged else 'not '}converged after {state.iterations} iterations"
    return rows | {"fit": ending if state.is_fitted else "not fitted"}
