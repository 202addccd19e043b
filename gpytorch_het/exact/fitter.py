"""Carrying out ``model.fit()``: choosing the route in ``fitting/``, and keeping what it finds."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from botorch.exceptions import UnsupportedError
from torch import Tensor

from gpytorch_het.exact.averaging import draw_hyperparameters
from gpytorch_het.exact.before_fit import prepare_for_fit
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.objectives import autograd_objective, joint_terms, suits_analytic_objective
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.exact.residuals import learn_shape
from gpytorch_het.fitting import driver, joint
from gpytorch_het.fitting.convergence import ConvergenceWarning
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.pruning import MIN_LOG_BAYES_FACTOR
from gpytorch_het.fitting.state import FitState
from gpytorch_het.fitting.vecchia_fit import VecchiaFit
from gpytorch_het.runtime.parallel import on_all_cores
from gpytorch_het.runtime.progress import progress_bar
from gpytorch_het.runtime.warnings import warn
from gpytorch_het.transforms.power import PowerTransform

# The least data that can bear a warp, and a site effect.
_SITES_FOR_WARP = 10
_REPLICATED_SITES_FOR_SITE_EFFECT = 5


@dataclass(frozen=True)
class Fitter:
    """Fits exact models in place. The attributes are the arguments of ``model.fit``."""

    max_iterations: int
    executor: Any
    progress: bool | None

    def fit(self, model: ExactModel) -> None:
        """Fit the hyperparameters, draw others around them, and learn the shape of a run.

        Under ``outcome_transform="auto"`` the power is chosen too.
        """
        prepare_for_fit(model)
        if _must_choose_power(model):
            self._fit_under_best_power(model)
        else:
            self._optimize(model)
        is_meant_to_stop_early = model.options.objective == "joint"
        if not (model.last_fit.converged or is_meant_to_stop_early):
            warn(
                "The fit stopped before it converged; its best point is kept. "
                "Call fit() again, or raise max_iterations.",
                ConvergenceWarning,
            )
        draw_hyperparameters(model)
        learn_shape(model)

    def _optimize(self, model: ExactModel) -> None:
        """Optimise by the analytic objective if it suits the model, and else by autograd."""
        parameters = Parameters(model)
        problem = parameters.problem()
        parameters.set_priors(problem.priors)
        state = parameters.state()
        if not suits_analytic_objective(parameters, problem):
            _write_fit(parameters, self._optimize_by_autograd(parameters, problem, state))
            return
        optional = _components_to_try(parameters, state)
        if optional:
            problem = parameters.problem(optional)
        if model.is_approximate:
            self._optimize_vecchia(parameters, problem, state, optional)
        else:
            found = driver.fit(problem, state, self.max_iterations, optional=optional)
            _write_fit(parameters, found, optional)

    def _optimize_vecchia(
        self, parameters: Parameters, problem: Problem, state: FitState, optional: tuple[str, ...]
    ) -> None:
        """Fit under the Vecchia approximation, and keep the result."""
        mapper = partial(on_all_cores, executor=self.executor)
        with progress_bar(None, "passes", self.progress) as bar:
            fit = VecchiaFit(problem, state, mapper, bar.update)
            try:
                fit.run(self.max_iterations, optional)
            finally:  # an interrupt keeps the best state so far
                _write_fit(parameters, fit.state, optional)

    def _optimize_by_autograd(
        self, parameters: Parameters, problem: Problem, state: FitState
    ) -> FitState:
        """Return the fit of a model with the user's modules or priors, or the joint objective."""
        model = parameters.model
        if model.is_approximate:
            raise UnsupportedError(
                "The Vecchia approximation takes no priors or constraints of your own. Remove "
                'them, or pass approximation="exact".'
            )
        with autograd_objective(parameters) as objective:
            if model.options.objective != "joint":
                return driver.fit(problem, state, self.max_iterations, objective)
            terms = partial(joint_terms, model)
            return joint.fit(
                problem, state, self.max_iterations, objective, terms, lambda: model.snapshot.base
            )

    def _fit_under_best_power(self, model: ExactModel) -> None:
        """Fit a copy under each choice of ``outcome_transform="auto"``, and keep the likeliest."""
        trial, log_evidences = None, dict[Any, float]()
        try:
            for power in PowerTransform.choices_for(_untransformed_outputs(model)):
                trial = model.clone()
                log_evidences[trial] = self._fit_under_power(trial, power)
        except KeyboardInterrupt:
            if trial is not None and model.is_approximate and not model.last_fit.is_fitted:
                _copy_fit(max(log_evidences, key=log_evidences.__getitem__, default=trial), model)
            raise
        _copy_fit(max(log_evidences, key=log_evidences.__getitem__), model)

    def _fit_under_power(self, model: ExactModel, power: PowerTransform) -> float:
        """Fit from scratch under ``power``, and return the log evidence in the user's units."""
        data, parameters = model.training_data.with_power(power), Parameters(model)
        user_initialized = model.last_fit.user_initialized
        model.set_data(data)
        parameters.reset(keep=parameters.fixed | user_initialized)
        model.last_fit = FitState(user_initialized=user_initialized)
        self._optimize(model)
        penalty = 0.0 if power.power == 1 else MIN_LOG_BAYES_FACTOR
        return model.last_fit.log_evidence + data.log_jacobians(data.used).sum().item() - penalty


def _write_fit(parameters: Parameters, state: FitState, optional: Collection[str] = ()) -> None:
    """Write a fit into the model, with those of the ``optional`` components that it has kept."""
    parameters.switch({name: name in state.values for name in optional})
    parameters.assign(state.values)
    parameters.model.last_fit = state


def _copy_fit(source: ExactModel, target: ExactModel) -> None:
    """Give ``target`` the transforms, the components and the values of a fitted copy of it."""
    target.set_data(source.training_data)
    fitted, parameters = Parameters(source), Parameters(target)
    parameters.reset()
    parameters.switch({name: name in fitted.names for name in parameters.optional_components})
    parameters.assign(fitted.values())
    target.last_fit = source.last_fit


def _components_to_try(parameters: Parameters, state: FitState) -> tuple[str, ...]:
    """Return the optional components that this fit may add or drop."""
    runs = parameters.model.training_data.used
    # A new component would change the meaning of any other fixed value.
    has_fixed_covariance = not state.fixed <= {"mean", "df"}
    if has_fixed_covariance or not state.needs_cold_start(runs.num_runs):
        return ()
    has_enough_data = {
        "warp": runs.num_sites >= _SITES_FOR_WARP and _has_inner_values(runs.sites),
        "site_effect": (runs.counts > 1).sum() >= _REPLICATED_SITES_FOR_SITE_EFFECT,
    }
    return tuple(
        name
        for name in parameters.optional_components
        if has_enough_data[name] and name not in state.user_initialized
    )


def _has_inner_values(sites: Tensor) -> bool:
    """Return whether any column has a value between its ends, which are all that a warp keeps."""
    lower, upper = sites.aminmax(dim=0)
    return bool(((lower < sites) & (sites < upper)).any())


def _must_choose_power(model: ExactModel) -> bool:
    """Return whether "auto" must choose again: the runs have grown, or are below its floor."""
    data = model.training_data
    power = data.transforms.chosen_power
    if power is None or data.given.is_screened:
        return False
    is_restart = model.last_fit.needs_cold_start(data.used.num_runs)
    return is_restart or bool(_untransformed_outputs(model).min() < power.floor)


def _untransformed_outputs(model: ExactModel) -> Tensor:
    """Return the outputs of the rows that screening keeps, in the user's units."""
    data = model.training_data
    kept, _ = data.screening.apply(data.given)
    return kept.rows.means
