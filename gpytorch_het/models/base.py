"""The side of the exact models that users see: building, fitting, predicting and updating."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpytorch_het.data.inputs import ArrayLike, as_count, as_tensor, require_finite
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.training import TrainingData
from gpytorch_het.data.units import Units
from gpytorch_het.fitting import joint, policy
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import FitState
from gpytorch_het.kernels.frozen import Fingerprint
from gpytorch_het.mlls import WoodburyMarginalLogLikelihood
from gpytorch_het.models import modules
from gpytorch_het.models.botorch import TRANSFORMS, BoTorchGP
from gpytorch_het.models.modules import Options
from gpytorch_het.models.parameters import Parameters
from gpytorch_het.models.summary import describe
from gpytorch_het.models.surrogate import screened
from gpytorch_het.prediction import Prediction, labelled
from gpytorch_het.runtime.callers import warn
from gpytorch_het.runtime.resources import require_memory
from gpytorch_het.saving.records import ExactFit, ModelParts

_PER_SITE = {f"likelihood.noise_covar.{name}" for name in ("knots", "knot_weights", "latents")}


class ReplicatedGP(BoTorchGP):
    """An exact GP or Student-t process on replicated runs. Subclasses choose the noise model."""

    # Ax looks for the modules and transforms among the positional arguments.
    def __init__(
        self,
        train_X: ArrayLike | Replicates,
        train_Y: ArrayLike = None,
        train_Yvar: ArrayLike = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | _DefaultType | None = DEFAULT,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        kernel: str | None = None,
        isotropic: bool = False,
        warp: bool = False,
        ordinary_kriging: bool = False,
        robust: bool = True,
    ) -> None:
        """Summarise the runs and build the model, which is not fitted yet.

        Args:
            train_X: Inputs of the raw runs, ``(N, d)``, in any units and order; equal rows are
                replicates. Or a `Replicates`, with no ``train_Y``.
            train_Y: Outputs, ``(N,)`` or ``(N, 1)``.
            train_Yvar: The known noise variance of each row of ``train_Y`` (the square of its
                standard error), in ``train_Y``'s units squared. `HetGP` and `HetTP` take it. The
                rows are conditioned on with exactly these variances, and the noise GP learns from
                them what a new row elsewhere would report. For sample variances of a few runs, use
                `Replicates.from_summary`, which allows for their error.
            covar_module: Any GPyTorch kernel, on transformed inputs, in place of ``kernel``.
            mean_module: Any GPyTorch mean. By default a constant is estimated.
            outcome_transform: By default outputs are standardised. None leaves them alone.
            input_transform: By default inputs are scaled to the unit cube. None leaves them alone.
            kernel: ``"matern52"`` (the default), ``"matern32"`` or ``"gaussian"``. The Matérn
                kernels are products over coordinates.
            isotropic: One lengthscale for all inputs, which must then share their units.
            warp: Learn a monotone warp of each input, shrunk toward the identity.
            ordinary_kriging: Add the uncertainty of the estimated constant mean to predictions.
            robust: Leave out wild runs, with a warning that names them, and count a pasted row
                once. False takes every run as it is.
        """
        passed = {"covar_module": covar_module, "mean_module": mean_module}
        flags = {"isotropic": isotropic, "ordinary_kriging": ordinary_kriging, "robust": robust}
        self.options = Options.checked(passed, kernel, "variational", warp=warp, **flags)
        runs = train_X, train_Y, train_Yvar
        self._build(
            runs, passed, input_transform=input_transform, outcome_transform=outcome_transform
        )

    def _build(self, runs: tuple[Any, ...], passed: dict[str, Any], **transforms: Any) -> None:
        """From the checked runs to `TrainingData`, then to modules at their starting values."""
        options, units = self.options, Units.of_outputs(transforms["outcome_transform"])
        data = TrainingData.of(*runs, units=units)
        require_memory(data.given.num_sites, data.given.sites.device)
        data = screened(data, options.robust)
        noise = self._noise_kind(data)

        tasks = modules.task_columns(passed["covar_module"], data.used.sites)
        units = units.with_inputs(
            transforms["input_transform"], data.used, options.isotropic, tasks
        )
        data = replace(data, units=units.standardized(data.used))
        self._default_transforms = [name for name in TRANSFORMS if transforms[name] is DEFAULT]

        built = modules.build(data.scaled, noise, self.is_student, options, passed)
        self._start_with(data, built.likelihood)
        self.mean_module, self.covar_module = built.mean, built.kernel
        self._layout, self._last_fit = modules.Layout(built.paths), FitState()
        self._layout.note(self)
        own, problem = self._synced_parameters(), self._problem()
        own.set_priors(problem.priors)
        own.assign(problem.start)
        self._unfitted = Fingerprint(self).values

    def _noise_kind(self, data: TrainingData) -> str:
        """``"constant"``, ``"latent"`` or ``"known"``. Raises if the model cannot take the runs."""
        raise NotImplementedError

    def _set_data(self, data: TrainingData) -> None:
        self._noise_kind(data)  # raises if the model cannot take these runs
        is_same = data.verdict.agrees_with(self.training_data.verdict)
        super()._set_data(data)
        self._last_fit = self._last_fit if is_same else self._last_fit.outdated()

    def _synced_parameters(self) -> Parameters:
        """The raw parameters, once any module that the user has replaced is taken on."""
        if self._layout.adopt_changes(self, self.training_data.scaled.sites, self.options):
            self._last_fit = self._last_fit.outdated()
        return Parameters(self, self._layout, self.training_data)

    def _problem(self) -> Problem:
        options, data = self.options, self.training_data.scaled
        warp = self.covar_module.warp if options.warp else None
        noise, names = self.likelihood.noise_covar.kind, self._layout.paths
        return Problem.of(
            data, noise, options.kernel, options.isotropic, names, warp, options.ordinary_kriging
        )

    def _state(self, own: Parameters) -> FitState:
        """The parameters are read anew each time, since GPyTorch and BoTorch may have set them."""
        return replace(self._last_fit, values=own.values(), fixed=own.fixed)

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        """The hyperparameters by name, in the user's units, as `fix` and `start_from` take them.

        Those of modules that were passed in are not listed.
        """
        return self._synced_parameters().in_user_units()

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
        own = self._synced_parameters()
        own.assign({name: own.from_user_units(name, value) for name, value in values.items()})
        for name in values:
            own.named[name].requires_grad_(not fixed)
        started = self._last_fit.started | frozenset(values)
        self._last_fit = replace(self._last_fit, started=started, converged=False)
        return self

    def fit(self, *, max_iterations: int = 200) -> Self:
        """Optimise the hyperparameters, and return the model in eval mode.

        The fit is deterministic. It never lowers the objective, except to give up a noise field
        that follows ties or outliers. It warns if it does not converge within ``max_iterations``
        steps; calling it again goes on from there.
        """
        limit = as_count(max_iterations, "max_iterations")
        self._follow_the_data()
        own, problem = self._synced_parameters(), self._problem()
        own.set_priors(problem.priors)
        state, is_joint = self._state(own), self.options.objective == "joint"
        if own.suit_the_lean_route(problem.priors):
            state = policy.fit(problem, state, limit)
        else:
            with own.autograd() as autograd:
                if is_joint:
                    state = joint.fit(
                        problem, state, limit, autograd, own.joint_terms, lambda: self.snapshot.base
                    )
                else:
                    state = policy.fit(problem, state, limit, autograd)
        own.assign(state.values)
        self._last_fit = state
        if not (state.converged or is_joint):  # the joint fit is meant to stop early
            warn(
                "The fit stopped before it converged; its best point is kept. "
                "Call fit() again, or raise max_iterations.",
                OptimizationWarning,
            )
        return self.eval()

    def _follow_the_data(self) -> None:
        """Before a fit: screen any new runs, and move the latents and the warp's knots to them."""
        self._require_own_data("be fitted")
        self._require_same_units()
        if (data := screened(self.training_data, self.options.robust)) is not self.training_data:
            self._set_data(data)
        own, noise_model = self._synced_parameters(), self.likelihood.noise_covar
        if self._layout.first_values:
            self._follow_the_scale(own)
        if noise_model.kind == "latent":
            noise_model.anchor()
        if self.options.warp and "warp" not in own.fixed:
            warp, self._cached = self.covar_module.warp, None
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
        first = self._layout.first_values
        first = {name: first[name] for name in first.keys() & own.all.keys()}
        is_held = not all(own.all[name].requires_grad for name in first)
        if is_held or all(0.5 < sizes[name] < 1.5 for name in defaults):
            return
        fixed, units = {name: own.in_user_units()[name] for name in own.fixed}, data.units
        if "outcome_transform" in defaults:
            units = units.standardized(data.used)
        if "input_transform" in defaults:
            units = units.with_inputs(DEFAULT, data.used, self.options.isotropic, tasks)
        self._set_data(replace(data, units=units))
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
        self._set_data(TrainingData(runs, runs, data.units))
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

    def predict(self, X: ArrayLike) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the units of the outputs.

        They are differentiable in ``X``, and memory does not grow with m beyond the results.
        """
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasies has no single prediction. Use posterior.")
        points = self.training_data.as_points(X)
        untouched = not (self._last_fit.is_fitted or self._last_fit.started)
        if untouched and torch.equal(self._unfitted.to(points), Fingerprint(self).values):
            warn(
                "The model has not been fitted, so it predicts from its starting values. "
                "Call fit() first."
            )
        return labelled(self.snapshot.predict(points), X)

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of one run at ``X``, in the outputs' units squared.

        Maps ``(..., m, d)`` to ``(..., m)``, and is differentiable in ``X``.
        """
        batched = isinstance(X, Tensor) and X.ndim > 2
        points = as_tensor(X, "X") if batched else self.training_data.as_points(X)
        require_finite(points, "X")
        return self.snapshot.noise_at(points)

    def update(
        self,
        new_X: ArrayLike | Replicates,
        new_Y: ArrayLike = None,
        new_Yvar: ArrayLike = None,
        *,
        refit: bool = True,
    ) -> Self:
        """Add runs in place, merging replicates. The data arguments are as in the constructor.

        Args:
            refit: Fit again from the current values, and also from scratch whenever the data
                have grown by a quarter. If False, the hyperparameters and the noise function
                stay as they are, and each new site or replicate costs O(n²). Reported or
                sample variances do change the noise function, which costs O(n³).
        """
        self._require_own_data("be updated")
        new = self.training_data.new_runs(new_X, new_Y, new_Yvar)
        data = self.training_data.merged(new)
        if refit:
            self._set_data(screened(data, self.options.robust))
            return self.fit()
        is_doubtful = self._cached is None or self.snapshot.is_surprised_by(new)
        return self._extend(screened(data, self.options.robust and is_doubtful))

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load hyperparameters and transforms. The model keeps its own data.

        Noise latents from other data are not loaded: they are inferred anew, with a warning.
        ``keep_transforms`` and ``assign`` make no difference.
        """
        own = self.state_dict()
        misfits = sorted(set(own) ^ set(state_dict)) if strict else []
        shared = (set(own) & set(state_dict)) - _PER_SITE
        misfits += sorted(name for name in shared if own[name].shape != state_dict[name].shape)
        if misfits:
            raise RuntimeError(
                f"The state dict is from another kind of model: {', '.join(misfits)} do not match. "
                "Build this model with the same class, options and number of columns."
            )
        result = torch.nn.Module.load_state_dict(self, state_dict, strict)
        noise_model, signature = (
            self.likelihood.noise_covar,
            state_dict.get("likelihood.noise_covar.signature"),
        )
        if (
            noise_model.kind == "latent"
            and signature is not None
            and not noise_model.same_data(signature)
        ):
            view, problem = self._synced_parameters(), self._problem()
            if view.suit_the_lean_route(problem.priors):
                view.assign(policy.fit_latents(problem, view.values()))
        return result

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The transforms come first, so that the data are in their units when the rest is loaded.
        self._require_own_data("load a state dict")
        transforms = [copy.deepcopy(getattr(self, name, None)) for name in TRANSFORMS]
        for name, transform in zip(TRANSFORMS, transforms, strict=True):
            start = f"{prefix}{name}."
            part = {k.removeprefix(start): v for k, v in state_dict.items() if k.startswith(start)}
            if transform is not None:
                transform.load_state_dict(part, strict=False)
        self._set_data(replace(self.training_data, units=Units(*transforms)))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __repr__(self) -> str:
        return self._summary(
            describe(self._synced_parameters(), self._last_fit, self.snapshot, self.options)
        )

    def parts(self) -> ModelParts:
        """All that a file must hold."""
        self._require_own_data("be saved")
        self._require_same_units()
        own, passed, noise = (
            self._synced_parameters(),
            self._layout.passed(self),
            self.likelihood.noise_covar,
        )
        covered = {id(value) for module in passed.values() for value in module.parameters()}
        if not covered >= set(map(id, self._layout.others(self).values())):
            raise ValueError(
                "The model has parameters that were added after it was built, and a file would "
                "lose them. Pass modules to the constructor, or pickle the model."
            )
        state = self._state(own)
        state = replace(state, values={name: state.values[name] for name in own.named})
        knots = [noise.knots, noise.knot_weights] if noise.kind == "latent" else None
        box = (
            [self.covar_module.warp.lower, self.covar_module.warp.width]
            if self.options.warp
            else None
        )
        options = {
            name: value for name, value in asdict(self.options).items() if value != "variational"
        }
        options |= {"noise_covar_module": "linked"} if "noise_ratio" in own.named else {}
        fit = ExactFit(
            state, passed, self._default_transforms, self._layout.first_values, knots, box
        )
        return ModelParts(self._kind, options, self.training_data, fit)

    @classmethod
    def from_parts(cls, parts: ModelParts) -> Self:
        """The inverse of `parts`."""
        options: dict[str, Any] = parts.options | {"outcome_transform": None}
        later = parts.fit.modules
        # Modules are put in afterwards, as the user may have done, unless others depend on them.
        if options["warp"] or "noise_covar_module" in options:
            options |= later | (
                {"kernel": None, "isotropic": False} if "covar_module" in later else {}
            )
            later = {}
        model = cls(parts.data.used, input_transform=parts.data.units.inputs, **options)
        for slot, module in later.items():
            owner, _, name = modules.SLOTS[slot][0].rpartition(".")
            setattr(model.get_submodule(owner), name, module)
        return model._resume(parts.data, parts.fit)

    def _resume(self, data: TrainingData, fit: ExactFit) -> Self:
        self._set_data(data)
        if fit.knots is not None:
            latents = data.given.means.new_tensor(fit.state.values["latents"])
            self.likelihood.noise_covar.set_knots(*fit.knots, latents)
        if fit.warp_box is not None:
            self.covar_module.warp.lower, self.covar_module.warp.width = fit.warp_box
        own = self._synced_parameters()
        own.set_priors(self._problem().priors)
        own.assign(fit.state.values)
        for name in fit.state.fixed:
            own.named[name].requires_grad_(False)
        self._last_fit, self._default_transforms = fit.state, fit.default_transforms
        self._layout.first_values = fit.first_values
        return self.eval()
