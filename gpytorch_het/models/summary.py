"""What ``print(model)`` shows of an exact model."""

from gpytorch_het.fitting.state import FitState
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
    own: Parameters, state: FitState, posterior: Posterior, options: Options
) -> dict[str, str]:
    """Labelled rows, in the user's units."""
    kernel, units = options.kernel if "lengthscale" in own.named else "custom", posterior.data.units
    rows = {"kernel": kernel + ", warped inputs" * options.warp}
    values = own.in_user_units()
    for name in filter(values.__contains__, _LABELS):
        rows[_LABELS[name]] = format_numbers(values[name]) + " (fixed)" * (name in own.fixed)
    if posterior.fantasy_X is not None:
        batch = tuple(posterior.signal.rows[0].shape[:-2])
        rows["fantasy runs"] = f"{posterior.fantasy_X.shape[-2]}, batch {batch}"
    else:
        ends = (units.scale * (posterior.inflation * posterior.site_noise).sqrt()).aminmax()
        rows["noise sd at the sites"] = " to ".join(dict.fromkeys(map(format_numbers, ends)))
    if units.nonlinear:
        rows["outputs above are after"] = ", ".join(type(step).__name__ for step in units.nonlinear)
    if state.held:
        rows["noise field"] = "held smooth, as the outputs have many ties or outliers"
    ending = f"{'' if state.converged else 'not '}converged after {state.iterations} iterations"
    return rows | {"fit": ending if state.is_fitted else "not fitted"}
