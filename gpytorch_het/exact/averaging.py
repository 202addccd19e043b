"""An exact model's draws of its hyperparameters: whether it has any, and making them."""

from dataclasses import replace

from gpytorch_het.exact.draws import StoredDraws
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.objectives import suits_analytic_objective
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.fitting import averaging
from gpytorch_het.fitting.problem import SMOOTHER_NAMES
from gpytorch_het.runtime.threads import limit_blas_threads


def draw_hyperparameters(model: ExactModel) -> None:
    """Give the model new ``draws`` around its present parameters, or none if it needs none."""
    model.draws = StoredDraws({})
    parameters, data = Parameters(model), model.training_data.scaled
    if not (model.options.average and _can_average(parameters)):
        return
    added = ["main_effects", "noise_main_effects"] if len(parameters.inputs) > 1 else []
    problem = replace(parameters.problem(added), fixed=parameters.fixed)
    fitted = parameters.values()
    if problem.known_log_noise is not None:  # the GP that smooths the known noise is fitted apart
        of_noise = {*SMOOTHER_NAMES.values(), "noise_main_effects"}
        fitted = {name: value for name, value in fitted.items() if name not in of_noise}
        start = {name: value for name, value in problem.start.items() if name not in of_noise}
        problem = replace(problem, start=start)
    with limit_blas_threads(data.num_sites):
        draws = averaging.draw(
            problem, fitted, model.last_fit.kernels_held, model.options.noise_varies
        )
    if draws is not None:
        model.draws = StoredDraws.of(draws, problem, model)


def _can_average(parameters: Parameters) -> bool:
    """Return whether the model is small enough, and all built in, with a free covariance."""
    model, runs = parameters.model, parameters.model.training_data.used
    return (
        runs.num_sites <= averaging.MAX_SITES
        and len(runs.means.unique()) > 1  # equal outputs have no scale for the priors
        and not (model.is_student or model.is_approximate)
        and parameters.fixed <= {"mean"}
        and suits_analytic_objective(parameters, parameters.problem())
    )
