"""The hyperparameters of the exact models: setting them, and handing them to `fitting`."""

from collections.abc import Callable, Mapping
from dataclasses import astuple, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.utils.types import DEFAULT
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpytorch_het.fitting import joint, starts
from gpytorch_het.fitting.convergence import ConvergenceWarning
from gpytorch_het.fitting.model_selection import MIN_LOG_BAYES_FACTOR
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import FitState
from gpytorch_het.fitting.vecchia import VecchiaFit
from gpytorch_het.kernels.warp import InputWarp
from gpytorch_het.mlls import WoodburyMarginalLogLikelihood
from gpytorch_het.models import modules, residuals
from gpytorch_het.models.approximation import can_approximate, may_approximate
from gpytorch_het.models.botorch import BoTorchGP
from gpytorch_het.models.multi_output import several
from gpytorch_het.models.parameters import Parameters
from gpytorch_het.models.surrogate import screened
from gpytorch_het.models.transforms import held, learn
from gpytorch_het.runtime.parallel import on_all_cores, require_executor
from gpytorch_het.runtime.resources import one_blas_pool, progress_bar, require_memory
from gpytorch_het.runtime.warnings import warn
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.power import PowerTransform
from gpytorch_het.validation.arguments import ArrayLike, as_count


class FittedGP(BoTorchGP):
    """Turns a model into a `Problem` and a `FitState`, and writes the result back."""

    _layout: modules.Layout
    _last_fit: FitState
    _default_transforms: list[str]

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        is_builtin = cls.__module__.startswith("gpytorch_het.")  # a subclass has its own arguments
        return (is_builtin and several(cls, arguments, options)) or super().__new__(cls)

    def _noise_kind(self, data: TrainingData) -> str:
        """``"constant"``, ``"latent"`` or ``"known"``. Raises if the model cannot take the runs."""
        raise NotImplementedError

    def _approximates(self, data: TrainingData, has_modules: bool | None = None) -> bool:
        if not may_approximate(self.options, data):
            return False
        if has_modules is None:
            self._synced_parameters()
            has_modules = bool(self._layout.passed(self))
        return can_approximate(self.options, self._noise_kind(data), self.is_student, has_modules)

    def _set_data(self, data: TrainingData) -> None:
        self._noise_kind(data)  # raises if the model cannot take these runs
        is_same = data.screening.agrees_with(self.training_data.screening)
        super()._set_data(data)
        self._last_fit = self._last_fit if is_same else self._last_fit.outdated()

    def _synced_parameters(self) -> Parameters:
        """The raw parameters, once any module that the user has replaced is taken on."""
        if self._layout.adopt_changes(self, self.training_data.scaled.sites, self.options):
            self._last_fit = self._last_fit.outdated()
        return Parameters(self, self._layout, self.training_data)

    @property
    def _warp(self) -> Any:
        path = self._layout.paths.get("warp")
        return None if path is None else self.get_submodule(path.removesuffix(".bends"))

    def _problem(self, optional: tuple[str, ...] = ()) -> Problem:
        options, data = self.options, self.training_data.scaled
        warp = InputWarp(*data.box()) if "warp" in optional else self._warp
        noise, names = (
            self.likelihood.noise_covar.kind,
            dict.fromkeys([*self._layout.paths, *optional]),
        )
        return Problem.of(
            data, noise, options.kernel, options.isotropic, names, warp, options.ordinary_kriging
        )

    @property
    def _choices(self) -> list[str]:
        """The hyperparameters that the evidence, or the user, may switch on."""
        paths, options = self._layout.paths, self.options
        is_plain = {"lengthscale", "mean", "noise_lengthscale", "latents"} <= set(
            paths
        ) and "smoothing" not in paths
        return [
            name for name in ("site_effect", "warp") if is_plain and getattr(options, name) is None
        ]

    def _state(self, own: Parameters) -> FitState:
        """The parameters are read anew each time, since GPyTorch and BoTorch may have set them."""
        return replace(self._last_fit, values=own.values(), fixed=own.fixed)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The hyperparameters by name, in the user's units, as `fix` and `start_from` take them.

        They are tensors, but the lengthscales of a table's columns are a pandas Series. Those of
        modules that were passed in are not listed.
        """
        values, data = self._synced_parameters().in_user_units(), self.training_data
        named = [
            n for n in values if "lengthscale" in n and len(values[n]) == len(data.names or ())
        ]
        return values | {name: data.schema.by_name(values[name]) for name in named}

    @property
    def converged(self) -> bool:
        """Whether the last fit converged. False before the first."""
        return self._last_fit.converged

    def start_from(self, **values: ArrayLike) -> Self:
        """Set `hyperparameters`, as in ``start_from(lengthscale=2.0)``, for `fit` to improve."""
        return self._set_hyperparameters(values, fixed=False)

    def fix(self, **values: ArrayLike) -> Self:
        """Set `hyperparameters` that `fit` leaves alone, as in ``fix(mean=0.0)``."""
        if "mean" in values and self.options.ordinary_kriging:
            raise ValueError("A known mean has no uncertainty. Use ordinary_kriging=False.")
        return self._set_hyperparameters(values, fixed=True)

    def _set_hyperparameters(self, values: Mapping[str, ArrayLike], fixed: bool) -> Self:
        self._require_own_data("be changed")
        if self.training_data.transforms.chosen_power is not None and {
            "mean",
            "noise",
            "outputscale",
            "latents",
        } & set(values):
            raise ValueError(
                'These have no units until "auto" has chosen. Pass a transform instead.'
            )
        self._synced_parameters()
        added = [
            name for name in self._choices if name in values and name not in self._layout.paths
        ]
        self._switch(dict.fromkeys(added, True))
        try:
            own = self._synced_parameters()
            own.assign({name: own.from_user_units(name, value) for name, value in values.items()})
        except ValueError:
            self._switch(dict.fromkeys(added, False))
            raise
        for name in values:
            own.named[name].requires_grad_(not fixed)
        started = self._last_fit.started | frozenset(values)
        self._last_fit = replace(self._last_fit, started=started, converged=False)
        return self

    def fit(
        self, *, max_iterations: int = 200, executor: Any = None, progress: bool | None = None
    ) -> Self:
        """Optimise the hyperparameters, and return the model in eval mode.

        The fit is deterministic. It never lowers the objective, except to give up a noise field
        that follows ties or outliers, or an addition that brings too little evidence. It warns if
        it does not converge within ``max_iterations`` steps; calling it again goes on from there.

        Args:
            max_iterations: For each climb.
            executor: For the Vecchia approximation, a ``concurrent.futures`` executor or a Dask
                ``Client`` to spread its blocks over. By default they share torch's threads.
            progress: Whether that approximation shows a bar; by default only in a terminal or
                notebook. If it is interrupted, it keeps the best state so far.
        """
        require_executor(executor)
        limit = as_count(max_iterations, "max_iterations")
        self._follow_the_data()
        data, link = self.training_data, self.training_data.transforms.chosen_power
        if link is None or data.given.is_screened or not self._is_due(link.floor):
            self._fit(limit, executor, progress)
        else:
            trial, fits = self, []
            try:
                for each in PowerTransform.choices_for(self._readings()):
                    fits.append((trial := self.clone())._fit_under(each, limit, executor, progress))
            except KeyboardInterrupt:
                if self._is_large and not self._last_fit.is_fitted and trial is not self:
                    self._become(max(fits, key=lambda pair: pair[0])[1] if fits else trial)
                raise
            self._become(max(fits, key=lambda pair: pair[0])[1])
        if not (
            self.converged or self.options.objective == "joint"
        ):  # which is meant to stop early
            warn(
                "The fit stopped before it converged; its best point is kept. "
                "Call fit() again, or raise max_iterations.",
                ConvergenceWarning,
            )
        self._calibrate()
        return self.eval()

    def _fit(self, limit: int, executor: Any, progress: bool | None) -> None:
        """Pick the route, and write what it finds into the parameters."""
        own, problem = self._synced_parameters(), self._problem()
        own.set_priors(problem.priors)
        state = self._state(own)
        if own.suit_the_analytic_objective(problem.priors):
            optional = self._worth_trying(state)
            problem = self._problem(optional) if optional else problem
            if not self._is_large:
                return self._keep(starts.fit(problem, state, limit, optional=optional), optional)
            with progress_bar(None, "passes", progress) as bar:
                large = VecchiaFit(
                    problem, state, partial(on_all_cores, executor=executor), bar.update
                )
                try:
                    large.run(limit, optional)
                finally:
                    self._keep(large.state, optional)
        elif self._is_large:
            raise UnsupportedError(
                "The Vecchia approximation takes no priors or constraints of your own. Remove "
                'them, or pass approximation="exact".'
            )
        else:
            with own.autograd() as autograd:
                if self.options.objective == "joint":
                    state = joint.fit(
                        problem, state, limit, autograd, own.joint_terms, lambda: self.snapshot.base
                    )
                else:
                    state = starts.fit(problem, state, limit, autograd)
            self._keep(state, ())

    def favour_signal(self) -> None:
        """After `fit`, in a search for an optimum: see `policy.favouring_signal`."""
        own = self._synced_parameters()
        if self._is_large or "latents" not in own.named or self.options.objective == "joint":
            return
        if (noise := self.snapshot.site_noise).max() < 1.5 * noise.min():  # it can hide no peak
            return
        state, optional = self._state(own), tuple(self._choices)
        if (found := starts.favouring_signal(self._problem(), state, optional)) is not state:
            self._keep(found, optional)
            self._calibrate()

    def _keep(self, state: FitState, optional: tuple[str, ...]) -> None:
        self._switch({name: name in state.values for name in optional})
        self._synced_parameters().assign(state.values)
        self._last_fit = state

    def _worth_trying(self, state: FitState) -> tuple[str, ...]:
        """An addition would change the meaning of fixed values, and few runs cannot bear one."""
        data = self.training_data.used
        if state.fixed - {"mean", "df"} or not state.restarts_at(data.num_runs):
            return ()
        enough = {"warp": data.num_sites >= 10, "site_effect": (data.counts > 1).sum() >= 5}
        return tuple(name for name in self._choices if enough[name] and name not in state.started)

    def _switch(self, additions: Mapping[str, bool]) -> None:
        if any(on != (name in self._layout.paths) for name, on in additions.items()):
            for name, on in additions.items():
                self._layout.switch(self, name, on)
            self._synced_parameters().set_priors(self._problem().priors)

    def _readings(self) -> Tensor:
        data = self.training_data
        return data.screening.apply(data.given)[0].rows.means

    def _is_due(self, floor: float) -> bool:
        """Whether the link must be chosen again."""
        runs = self.training_data.used.num_runs
        return self._last_fit.restarts_at(runs) or bool(self._readings().min() < floor)

    def _fit_under(self, link: PowerTransform, *settings: Any) -> tuple[float, Self]:
        """Fit afresh under ``link``. The evidence is that of the outputs in the user's units."""
        data, state = self.training_data.with_power(link), self._state(self._synced_parameters())
        self._set_data(data)
        self._start_afresh(state.fixed | state.started)
        self._last_fit = FitState(started=state.started)
        self._fit(*settings)
        handicap = 0.0 if link.power == 1 else MIN_LOG_BAYES_FACTOR
        return self._last_fit.log_evidence + data.log_jacobians(
            data.used
        ).sum().item() - handicap, self

    def _become(self, other: Self) -> None:
        self._set_data(other.training_data)
        self._start_afresh()
        self._switch({name: name in other._layout.paths for name in self._choices})
        self._synced_parameters().assign(other._synced_parameters().values())
        self._last_fit = other._last_fit

    def _calibrate(self) -> None:
        """Learn the shape of a run and the widening for few runs, as the options ask."""
        options, own, found = self.options, self._synced_parameters(), [0.0] * 4
        is_latent = "latents" in own.named and options.objective == "variational"
        if self.is_student or not (is_latent and (options.shape or options.average)):
            return
        gp, units = self.snapshot, self.training_data.transforms
        with torch.no_grad(), one_blas_pool():
            if options.shape and (units.chosen_power is not None or not units.is_nonlinear):
                count = sum(map(torch.numel, own.all.values())) - own.named["latents"].numel()
                found[:2] = astuple(residuals.run_shape(gp, count))
            if options.average and "lengthscale" in own.named and not own.fixed - {"mean"}:
                factor, extra = residuals.widening(gp, options.kernel, options.isotropic)
                found[2:] = factor - 1, extra
        self.calibration = self.calibration.new_tensor(found)
        self._cached = self._fingerprint(), self._calibrated(gp)

    def _follow_the_data(self) -> None:
        """Before a fit: screen any new runs, and move the latents and the warp's knots to them."""
        self._require_own_data("be fitted")
        self._require_same_units()
        if (data := screened(self.training_data, self.options.robust)) is not self.training_data:
            self._set_data(data)
        if (learnable := self._input_steps.learnable) is not None and self._last_fit.restarts_at(
            data.used.num_runs
        ):
            require_memory(data.used.num_sites, data.used.sites.device)
            learn(
                learnable,
                data.used.rescaled(
                    data.used.sites, data.used.moments[0], data.used.moments[1] ** 0.5
                ),
            )
            self._set_data(data.with_transforms(replace(data.transforms, inputs=held(learnable))))
            self._start_afresh(self._last_fit.started)
        own, noise_model = self._synced_parameters(), self.likelihood.noise_covar
        if self._layout.initial_values:
            self._follow_the_scale(own)
        if noise_model.kind == "latent":
            self._solver()
            noise_model.anchor()
        if self._warp is not None and "warp" not in own.fixed:
            warp, self._cached = self._warp, None
            warp.lower, warp.width = self.training_data.scaled.box()

    def _follow_the_scale(self, own: Parameters) -> None:
        """Learn the default transforms again if the data have outgrown them.

        Only a kernel or mean that the user passed needs this: its start and its priors assume the
        unit cube and unit variance, and cannot follow the data as the model's own do.
        """
        data, defaults = self.training_data, self._default_transforms
        tasks = modules.task_columns(self.covar_module, data.scaled.sites)
        width = np.delete(data.scaled.box()[1].cpu().numpy(), tasks).max(initial=0) or 1.0
        sizes = {"input_transform": width, "outcome_transform": data.scaled.moments[1] ** 0.5}
        first = self._layout.initial_values
        first = {name: first[name] for name in first.keys() & own.all.keys()}
        is_held = not all(own.all[name].requires_grad for name in first)
        if is_held or all(0.5 < sizes[name] < 1.5 for name in defaults):
            return
        fixed, units = {name: own.in_user_units()[name] for name in own.fixed}, data.transforms
        if "outcome_transform" in defaults:
            units = units.standardized(data.used)
        if "input_transform" in defaults:
            units = units.with_inputs(DEFAULT, data.used, self.options.isotropic, tasks)
        self._set_data(replace(data, transforms=units))
        own = self._start_afresh()
        own.assign({name: own.from_user_units(name, value) for name, value in fixed.items()})
        own.assign({n: value for n, value in first.items() if value.shape == own.all[n].shape})

    def _start_afresh(self, keep: frozenset[str] = frozenset()) -> Parameters:
        """Put all hyperparameters but ``keep`` back to where a fit from scratch starts."""
        start = {name: value for name, value in self._problem().start.items() if name not in keep}
        if "latents" in start:  # there may be other sites than before
            self.likelihood.noise_covar.anchor(self.replicates.means.new_tensor(start["latents"]))
        own, self._last_fit = self._synced_parameters(), self._last_fit.outdated()
        own.assign(start)
        return own

    def refitted(self, sites: Tensor) -> Self:
        """A copy that has forgotten its fit, and is fitted to the sites that this mask marks."""
        return self.clone()._forget_all_but(sites).fit()

    def _forget_all_but(self, sites: Tensor) -> Self:
        data = self.training_data
        runs = data.used.select(sites[data.kept])
        self._set_data(replace(TrainingData.from_replicates(runs), transforms=data.transforms))
        self._start_afresh(self._synced_parameters().fixed)
        self._last_fit = FitState()
        return self

    def custom_fit(
        self,
        mll: ExactMarginalLogLikelihood,
        closure: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: Mapping[str, Any] | None = None,
        optimizer: Callable[..., Any] | None = None,
        **retry_options: Any,
    ) -> ExactMarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls: `fit`, then any optimiser or closure it was given."""
        if type(mll) not in (ExactMarginalLogLikelihood, WoodburyMarginalLogLikelihood):
            raise UnsupportedError(
                f"{type(mll).__name__} would ignore the spread within the sites. "
                "Use ExactMarginalLogLikelihood, or call model.fit()."
            )
        options = {**(optimizer_kwargs or {})}
        if optimizer is None and closure is None:
            limit = (options.get("options") or {}).get("maxiter")
            self.fit(**({} if limit is None else {"max_iterations": limit}))
        else:
            self.fit()
            run = optimizer or fit_gpytorch_mll_scipy
            run(mll.train(), closure=closure, closure_kwargs=closure_kwargs, **options)
        return mll.eval()
