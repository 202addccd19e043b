"""The side of the GP models that users see: building, fitting, predicting and updating."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpytorch_het._archive import Record
from gpytorch_het._inputs import ArrayLike, as_count, as_tensor, require_finite, warn
from gpytorch_het._priors import log_lengthscale_centre
from gpytorch_het._resources import require_memory
from gpytorch_het._surrogate import as_replicates
from gpytorch_het.kernels.defaults import default_kernel
from gpytorch_het.kernels.families import family_named
from gpytorch_het.kernels.frozen import Fingerprint
from gpytorch_het.kernels.warp import InputWarp, WarpedKernel
from gpytorch_het.kriging import in_chunks
from gpytorch_het.likelihoods import ReplicatedLikelihood
from gpytorch_het.mlls import WoodburyMarginalLogLikelihood
from gpytorch_het.models import records, state_dicts, summary, training, units
from gpytorch_het.models.hyperparameters import Hyperparameters, built_parts
from gpytorch_het.models.interface import BoTorchGP
from gpytorch_het.models.state import State
from gpytorch_het.noise.known import KnownNoise
from gpytorch_het.prediction import LogNormalPrediction, Prediction, StudentPrediction
from gpytorch_het.replicates import Replicates
from gpytorch_het.screening import Verdict, is_screened, judge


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
        _check_modules(covar_module, mean_module, kernel is not None or isotropic, ordinary_kriging)
        self._family = family_named("matern52" if kernel is None else kernel).name
        self._isotropic, self._ordinary_kriging = bool(isotropic), bool(ordinary_kriging)
        self._robust = bool(robust)
        self._replicates = as_replicates(train_X, train_Y, train_Yvar)
        require_memory(self._replicates.num_sites, self._replicates.sites.device)

        outcome = units.copy_outcome_transform(outcome_transform)
        # The data after any nonlinear outcome transform, which cannot be applied to summaries.
        self._straight = units.straightened(outcome, self._replicates, train_X, train_Y)
        self._verdict = judge(self._straight, self._robust)
        self._believed, self._kept = self._verdict.apply(self._straight)
        self._check_runs(self._replicates, self._believed)
        units.learn_standardization(outcome, self._believed)
        labels = units.index_columns(covar_module, self._replicates.sites.shape[1])
        inputs = units.learn_input_transform(
            input_transform, self._believed, self._isotropic, labels
        )
        data = units.transformed(self._believed, inputs, outcome)
        units.require_whole_indices(covar_module, data.sites, warp)

        self._paths: dict[str, str] = {}  # of the parameters that the model builds itself
        input_warp = InputWarp(*data._box()) if warp else None
        if covar_module is None:
            covar_module = self._default_kernel(data, "", "covar_module", input_warp)
        likelihood = self._build_likelihood(data, covar_module, input_warp)
        self._start_with(likelihood)
        if input_warp is not None:
            covar_module = WarpedKernel(covar_module, input_warp)
            self._paths["warp"] = "covar_module.warp.bends"
        if mean_module is None:
            mean_module, self._paths["mean"] = ConstantMean(), "mean_module.raw_constant"
        if self._is_student:
            likelihood.raw_df = torch.nn.Parameter(data.means.new_zeros(()))
            self._paths["df"] = "likelihood.raw_df"
        self.mean_module, self.covar_module = (
            mean_module.to(data.sites),
            covar_module.to(data.sites),
        )
        if outcome is not None:
            self.outcome_transform = outcome
        if inputs is not None:
            self.input_transform = inputs

        self._progress = training.Progress()
        self._first_values: dict[str, Tensor] = {}
        self._as_built = built_parts(self)
        own = Hyperparameters(self)
        own.centre_priors()
        own.assign(own.defaults())
        self._unfitted = Fingerprint(self).values
        transforms = {"input_transform": input_transform, "outcome_transform": outcome_transform}
        self._default_transforms = [name for name, given in transforms.items() if given is DEFAULT]
        named = {id(own[name]) for name in own.paths}
        # Where the modules that were passed in started, for fits from scratch.
        self._first_values = {
            name: value.detach().clone()
            for name, value in self.named_parameters()
            if id(value) not in named
        }

    def __setattr__(self, name: str, value: Any) -> None:
        built_on = ("input_transform", "outcome_transform", "likelihood", "train_targets")
        # BoTorch's pathwise sampling deletes a transform for a moment, and puts it back.
        if (
            name in built_on
            and "_as_built" in vars(self)
            and value is not getattr(self, name, value)
        ):
            raise UnsupportedError(
                f"{name} cannot be replaced, as the summary of the runs depends on it. "
                "Build a new model, or add runs with update(X, Y)."
            )
        super().__setattr__(name, value)

    @staticmethod
    def _check_runs(given: Replicates, believed: Replicates) -> None:
        """Raise if the model cannot be built on these runs."""

    @property
    def _merges_single_runs(self) -> bool:
        """Whether a run can join the sites without changing the noise function."""
        return not isinstance(self.likelihood.noise_covar, KnownNoise)

    def _default_kernel(
        self, data: Replicates, prefix: str, path: str, warp: InputWarp | None
    ) -> Kernel:
        path += "" if warp is None else ".base_kernel"
        self._paths[prefix + "lengthscale"] = f"{path}.base_kernel.raw_lengthscale"
        self._paths[prefix + "outputscale"] = f"{path}.raw_outputscale"
        centre = log_lengthscale_centre(data._box()[1], self._isotropic)
        return default_kernel(self._family, centre)

    def _build_likelihood(
        self, data: Replicates, covar_module: Kernel, warp: InputWarp | None
    ) -> ReplicatedLikelihood:
        raise NotImplementedError

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        """The hyperparameters by name, in the user's units, as `fix` and `start_from` take them.

        Those of modules that were passed in are not listed.
        """
        return Hyperparameters(self).in_user_units()

    @property
    def converged(self) -> bool:
        """Whether the last fit converged. False before the first."""
        return self._progress.converged

    def start_from(self, **values: ArrayLike) -> Self:
        """Set `hyperparameters`, as in ``start_from(lengthscale=2.0)``, for `fit` to improve."""
        return self._set_hyperparameters(values, fixed=False)

    def fix(self, **values: ArrayLike) -> Self:
        """Set `hyperparameters` that `fit` leaves alone, as in ``fix(mean=0.0)``."""
        if "mean" in values and self._ordinary_kriging:
            raise ValueError("A known mean has no uncertainty. Use ordinary_kriging=False.")
        return self._set_hyperparameters(values, fixed=True)

    def _set_hyperparameters(self, values: Mapping[str, ArrayLike], fixed: bool) -> Self:
        self._require_own_data("be changed")
        own = Hyperparameters(self)
        own.assign({name: own.from_user_units(name, value) for name, value in values.items()})
        for name in values:
            own[name].requires_grad_(not fixed)
        self._progress.note_start(values)
        return self

    def fit(self, *, max_iterations: int = 200) -> Self:
        """Optimise the hyperparameters, and return the model in eval mode.

        The fit is deterministic. It never lowers the objective, except to give up a noise field
        that follows ties or outliers. It warns if it does not converge within ``max_iterations``
        steps; calling it again goes on from there.
        """
        self._require_own_data("be fitted")
        limit, verdict = as_count(max_iterations, "max_iterations"), self._judged(self._straight)
        if verdict is not self._verdict:
            self._set_data(self._replicates, self._straight, verdict)
        if not training.fit(self, limit):
            warn(
                "The fit stopped before it converged; its best point is kept. "
                "Call fit() again, or raise max_iterations.",
                OptimizationWarning,
            )
        return self.eval()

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
        points, state = self._as_points(X), self._state
        untouched = not (self._progress.runs_at_restart or self._progress.started)
        if untouched and torch.equal(self._unfitted.to(points), Fingerprint(self).values):
            warn(
                "The model has not been fitted, so it predicts from its starting values. "
                "Call fit() first."
            )

        def moments(points: Tensor) -> list[Tensor]:
            x = self._transformed(points)
            return [*state.signal.project(x)[1:3], state.noise(x)]

        mean, variance, noise = in_chunks(moments, points, state.data.num_sites)
        df = None if state.df is None else torch.full_like(mean, state.df)
        return self._in_user_units(
            mean, state.inflation * variance, state.inflation * noise, df
        )._at(X)

    def _in_user_units(
        self, mean: Tensor, variance: Tensor, noise: Tensor, df: Tensor | None
    ) -> Prediction:
        offset, scale = units.offset_and_scale(self._outcome_transform)
        moments = offset + scale * mean, scale**2 * variance, scale**2 * noise
        if not units.models_logs(self._outcome_transform):
            return Prediction(*moments) if df is None else StudentPrediction(*moments, df)
        if df is not None:
            raise UnsupportedError(
                "The exponential of a Student-t has no finite mean. Model log Y directly, or "
                "draw samples from posterior(X)."
            )
        return LogNormalPrediction.from_logs(Prediction(*moments))

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of one run at ``X``, in the outputs' units squared.

        Maps ``(..., m, d)`` to ``(..., m)``, and is differentiable in ``X``.
        """
        batched = isinstance(X, Tensor) and X.ndim > 2
        points = as_tensor(X, "X") if batched else self._as_points(X)
        require_finite(points, "X")
        if units.models_logs(self._outcome_transform):
            return self.predict(points.flatten(end_dim=-2)).noise.reshape(points.shape[:-1])
        state, (_, scale) = self._state, units.offset_and_scale(self._outcome_transform)
        (noise,) = in_chunks(
            lambda part: [state.noise(self._transformed(part))],
            points.flatten(end_dim=-2),
            state.data.num_sites,
        )
        return scale**2 * state.inflation.unsqueeze(-1) * noise.reshape(points.shape[:-1])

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
        return self._add(new_X, new_Y, new_Yvar, refit, screen=True)

    def _add(self, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike, refit: bool, screen: bool) -> Self:
        self._require_own_data("be updated")
        runs = self._as_new_runs(X, Y, Yvar)
        added = units.straightened(self._outcome_transform, runs, X, Y)
        replicates = self._replicates.merge(runs)
        straight = replicates if added is runs else self._straight.merge(added)
        before, verdict = None if refit or self._cached is None else self._state, self._verdict
        if refit or (screen and (before is None or self._is_surprised(before, added))):
            verdict = self._judged(straight)
        self._set_data(replicates, straight, verdict)
        if refit:
            return self.fit()
        if before is not None and self._merges_single_runs:
            after = before.merged(self.likelihood.data, self.likelihood.noise_covar.evidence.floor)
            self._remember(after)
        return self

    def _is_surprised(self, state: State, added: Replicates) -> bool:
        """Whether new runs may be wild or pasted. Others wait for the next fit to be screened."""
        new = units.transformed(added, self._input_transform, self._outcome_transform)
        mean, variance = state.base.marginals(new.sites)
        squares = (new.means - mean).square() + new.sum_squares / new.counts
        repeated = torch.isin(added._rows.means, self._straight._rows.means).any()
        return bool(repeated or (squares > 25 * (variance + state.noise(new.sites))).any())

    def _judged(self, straight: Replicates) -> Verdict:
        if not self._robust or is_screened(straight):
            return self._verdict
        return judge(straight, earlier=self._verdict)

    def _set_data(
        self, replicates: Replicates, straight: Replicates, verdict: Verdict | None = None
    ) -> None:
        verdict = verdict or self._verdict
        believed, kept = verdict.apply(straight)
        self._check_runs(replicates, believed)
        data = units.transformed(believed, self._input_transform, self._outcome_transform)
        self.likelihood.noise_covar._set_data(data)  # raises before it changes anything
        if not verdict.agrees_with(self._verdict):  # the next fit must also start afresh
            self._progress.runs_at_restart = min(self._progress.runs_at_restart, 1)
        self._replicates, self._straight, self._cached = replicates, straight, None
        self._verdict, self._believed, self._kept = verdict, believed, kept
        self._show_data()

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> Self:
        """A new model that has also seen these runs, with the same hyperparameters and noise.

        Plain runs, ``(q, d)`` and ``(q, 1)``, give an ordinary model that can be fitted again.
        Batches, gradients or ``noise`` give a fantasy model, which can only be read.

        Args:
            X: Inputs, ``(..., q, d)``.
            Y: Outputs in the user's units, ``(..., q, 1)``, perhaps with more batch dimensions.
            noise: Variances ``(..., q, 1)`` in transformed (standardised) units, as in BoTorch.
                By default each run has the local noise.
        """
        X, Y = self._as_conditions(X, Y)
        plain = X.ndim == Y.ndim == 2 and len(X) and not (X.requires_grad or Y.requires_grad)
        if plain and noise is None and self._fantasy_X is None and self._merges_single_runs:
            return self._copy()._add(X, Y, None, refit=False, screen=False).eval()
        return super().condition_on_observations(X, Y, noise)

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
        return state_dicts.load(self, state_dict, strict)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dicts.load_transforms(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __repr__(self) -> str:
        return summary.describe(self)

    def _options(self) -> Record:
        """The keyword arguments that rebuild the model, other than modules."""
        options: Record = {
            "warp": "warp" in self._paths,
            "ordinary_kriging": self._ordinary_kriging,
            "kernel": self._family,
            "isotropic": self._isotropic,
            "robust": self._robust,
        }
        return options

    def _record(self) -> Record:
        self._require_own_data("be saved")
        return super()._record() | records.record(self)

    @classmethod
    def _restore(cls, record: Record, modules: dict[str, Any]) -> Self:
        return records.restore(cls, record, modules)


def _check_modules(
    covar_module: Kernel | None, mean_module: Mean | None, named_kernel: bool, ordinary: bool
) -> None:
    for module, kind, name in (
        (covar_module, Kernel, "covar_module"),
        (mean_module, Mean, "mean_module"),
    ):
        if module is not None and not isinstance(module, kind):
            raise TypeError(f"{name} must be a GPyTorch {kind.__name__}; got {module!r}.")
        if getattr(module, "batch_shape", ()):
            raise UnsupportedError(f"A batched {name} is not supported. Drop its batch shape.")
    if covar_module is not None and named_kernel:
        raise ValueError("Pass either covar_module, or kernel and isotropic, not both.")
    if ordinary and mean_module is not None:
        raise ValueError("ordinary_kriging estimates a constant mean. Leave out mean_module.")
