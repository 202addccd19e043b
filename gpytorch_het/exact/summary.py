"""The rows that ``print(model)`` shows of an exact model."""

from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.fitting.state import FitState
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.hyperparameters import HYPERPARAMETERS, is_lengthscale
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.reporting.fit_quality import describe_fit_quality
from gpytorch_het.reporting.layout import Rows
from gpytorch_het.reporting.summary import format_by_column, format_numbers, format_range
from gpytorch_het.transforms.model_units import Transforms
from gpytorch_het.transforms.power import POWER_NAMES

# A smaller skew is called symmetric, and a smaller inverse of the degrees of freedom normal.
_SLIGHT_SKEW, _SLIGHT_TAIL = 0.1, 0.02


def summary_rows(model: ExactModel) -> Rows:
    """Return the text of each row by its label, in the user's units."""
    parameters = Parameters(model)
    gp, names = model.snapshot, parameters.names
    kernel = model.options.kernel if "lengthscale" in names else "custom"
    rows = describe_fit_quality(gp) if model.last_fit.is_fitted and gp.fantasy_X is None else {}
    rows["kernel"] = f"{kernel}, warped inputs" if "warp" in names else kernel
    rows["approximation"] = _describe_approximation(gp)
    rows |= _hyperparameter_rows(parameters)
    rows |= _noise_rows(gp, parameters)
    if gp.estimate:
        count = len(gp.base.weights)
        rows["intervals"] = (
            f"averaged over {count} draws of the hyperparameters"
            if count > 1
            else "at the likeliest hyperparameters"
        )
    elif gp.widening != (1.0, 0.0):
        rows["intervals"] = "widened, as so few runs leave the hyperparameters uncertain"
    rows |= _transform_rows(gp.data.transforms)
    if model.last_fit.kernels_held:
        rows["noise field"] = "held smooth, so that it does not follow ties or single runs"
    return rows | {"fit": _describe_ending(model.last_fit)}


def _describe_approximation(gp: FrozenGP) -> str:
    """Return the text that says whether, and how, the GP is approximated."""
    if gp.is_exact:
        return "none: exact"
    inducing, neighbours = len(gp.base.weights), gp.base.num_neighbors
    return f"vecchia, with {inducing} inducing points and {neighbours} neighbours"


def _hyperparameter_rows(parameters: Parameters) -> Rows:
    """Return a row for each hyperparameter that has a label."""
    data, values = parameters.model.training_data, parameters.in_user_units()
    rows: Rows = {}
    for name, row in HYPERPARAMETERS.items():
        if row.label is None or name not in values:
            continue
        value, note = values[name], " (fixed)" if name in parameters.fixed else ""
        if is_lengthscale(name) and len(value) == data.given.sites.shape[1]:
            rows[row.label] = format_by_column(value, data.schema, note)
        else:
            rows[row.label] = format_numbers(value) + note
    return rows


def _noise_rows(gp: FrozenGP, parameters: Parameters) -> dict[str, str]:
    """Return the rows on the size of the noise, any site effect and the shape of a run."""
    rows = {}
    if gp.fantasy_X is not None:
        batch = tuple(gp.signal.rows[0].shape[:-2])
        rows["fantasy runs"] = f"{gp.fantasy_X.shape[-2]}, batch {batch}"
    else:
        noise = gp.student_t_factor * (gp.site_noise + gp.site_effect)
        rows["noise sd at the sites"] = format_range(gp.data.transforms.scale * noise.sqrt())
    if gp.site_effect:
        sd = format_numbers(parameters.in_user_units()["site_effect"].sqrt())
        rows["site effect"] = f"the runs at a site share an error with sd {sd}, part of the noise"
    if gp.shape != SkewStudentT():
        rows["shape of a run"] = _describe_shape(gp.shape)
    return rows


def _describe_shape(shape: SkewStudentT) -> str:
    """Return the skew and the tails of a run in words."""
    side = "skewed upward" if shape.skew > 0 else "skewed downward"
    if abs(shape.skew) < _SLIGHT_SKEW:
        side = "symmetric"
    if shape.tail > _SLIGHT_TAIL:
        return f"{side}, with tails like a Student-t on {1 / shape.tail:.0f} df"
    return f"{side}, with normal tails"


def _transform_rows(transforms: Transforms) -> dict[str, str]:
    """Return a row on the outcome transform, or none if that only standardises."""
    if (chosen := transforms.chosen_power) is not None:
        note = "" if chosen.power == 1 else ", to which the figures above refer"
        return {"transform chosen": POWER_NAMES[chosen.power] + note}
    if transforms.is_nonlinear:
        steps = (type(step).__name__ for step in transforms.outcome_map.steps)
        return {"outputs above are after": ", ".join(steps)}
    return {}


def _describe_ending(state: FitState) -> str:
    """Return the text that says how the last fit ended."""
    if not state.is_fitted:
        return "not fitted"
    ending = "converged" if state.converged else "not converged"
    return f"{ending} after {state.iterations} iterations"
