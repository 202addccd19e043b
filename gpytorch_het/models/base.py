"""The class of the exact models. It holds their parts, which are in ``exact/``, and calls them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import botorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import Posterior
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.exact import conditioning, serialization, state_dicts
from gpytorch_het.exact.approximation import can_approximate, wants_approximation
from gpytorch_het.exact.draws import StoredDraws
from gpytorch_het.exact.fitter import Fitter
from gpytorch_het.exact.input_transforms import InputSteps
from gpytorch_het.exact.modules import build_modules
from gpytorch_het.exact.options import Options
from gpytorch_het.exact.parameter_registry import ParameterRegistry
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.exact.snapshots import TRANSFORM_ARGUMENTS, SnapshotCache
from gpytorch_het.exact.summary import summary_rows
from gpytorch_het.fitting.state import FitState
from gpytorch_het.frozen_gp import FrozenGP, fantasy_error
from gpytorch_het.hyperparameters import is_lengthscale
from gpytorch_het.kernels.frozen import Fingerprint
from gpytorch_het.kernels.tasks import task_columns
from gpytorch_het.likelihoods import ReplicatedLikelihood
from gpytorch_het.mlls import WoodburyMarginalLogLikelihood
from gpytorch_het.models.input_sd import as_input_sd
from gpytorch_het.models.splitting import SplitsData
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.models.uncertain_inputs import predict_with_input_noise
from gpytorch_het.posteriors.joint import joint_normal, joint_posterior
from gpytorch_het.posteriors.pathwise import register_for_pathwise_sampling
from gpytorch_het.prediction import Prediction, warn_if_mean_is_in_tail, with_row_labels
from gpytorch_het.runtime import botorch_callers
from gpytorch_het.runtime.memory import require_memory
from gpytorch_het.runtime.parallel import require_executor
from gpytorch_het.runtime.warnings import ModelWarning, warn
from gpytorch_het.saving.model_parts import ModelParts
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.model_units import Transforms
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_count,
    as_tensor,
    require_columns,
    require_finite,
)
from gpytorch_het.validation.label_alignment import require_aligned

_IRREPLACEABLE = (*TRANSFORM_ARGUMENTS, "likelihood", "train_targets")


class ReplicatedGP(SplitsData, Surrogate, BatchedMultiOutputGPyTorchModel, ExactGP, FantasizeMixin):
    """An exact GP or Student-t process on replicated runs. Subclasses choose the noise model."""

    # It is an ExactGP on the site means, but predicts from its own `snapshot`. GPyTorch's
    # prediction strategy cannot merge replicates, keeps stale caches when a parameter is set, and
    # cuts the gradient through a fantasy's variance. `ExactModel` describes the attributes.
    is_student: ClassVar[bool] = False
    likelihood: ReplicatedLikelihood
    calibration: Tensor

    if TYPE_CHECKING:  # GPyTorch's methods and submodules have no types

        def __getattr__(self, name: str) -> Any: ...

    # Ax looks for the modules and transforms among the positional arguments. `HetGP` has more
    # options, and its own constructor in variants.py.
    def __init__(
        self,
        train_X: ArrayLike | Replicates,
        train_Y: ArrayLike = None,
        train_Yvar: ArrayLike = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | Literal["auto"] | _DefaultType | None = DEFAULT,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        kernel: str | None = None,
        isotropic: bool = False,
        warp: bool = False,
        ordinary_kriging: bool = False,
        robust: bool = True,
        inputs: Sequence[str] | None = None,
        approximation: str = "auto",
    ) -> None:
        """Summarise the runs and build the model, which is not fitted yet.

        Args:
            train_X: Inputs of the raw runs, ``(N, d)``, in any units and order; equal rows are
                replicates. Or a pandas, Polars or Arrow table. Or a `Replicates`, with no
                ``train_Y``.
            train_Y: Outputs, ``(N,)`` or ``(N, 1)``, or the name of their column in the table. With
                a name, all columns go by name from then on, and may hold labels or dates. Several
                columns or names give a `MultiOutputGP`.
            train_Yvar: The known noise variance of each row of ``train_Y`` (the square of its
                standard error), in ``train_Y``'s units squared. `HetGP` and `HetTP` take it. The
                rows are conditioned on with exactly these variances, and the noise GP learns from
                them what a new row elsewhere would report. For sample variances of a few runs, use
                `Replicates.from_summary`, which allows for their error. With a table, the name of
                their column.
            covar_module: Any GPyTorch kernel, on transformed inputs, in place of ``kernel``.
            mean_module: Any GPyTorch mean. By default a constant is estimated.
            outcome_transform: By default outputs are standardised. None leaves them alone.
                ``"auto"`` lets `fit` choose among none, a square root and a logarithm, by evidence.
            input_transform: By default inputs are scaled to the unit cube. None leaves them alone.
            kernel: ``"matern52"`` (the default), ``"matern32"`` or ``"gaussian"``. The Matérn
                kernels are products over coordinates.
            isotropic: One lengthscale for all inputs, which must then share their units.
            warp: Learn a monotone warp of each input, shrunk toward the identity.
            ordinary_kriging: Add the uncertainty of the estimated constant mean to predictions.
            robust: Leave out outliers, with a warning that names them, and count a duplicate row
                once. False takes every run as it is.
            inputs: The columns of a table that are inputs. By default all but the output, empty
                columns and run numbers.
            approximation: ``"exact"``; ``"vecchia"``, whose time and memory are linear in the
                sites; or ``"auto"``, which is exact up to 3,000 sites. Only `HetGP` and `HomGP`
                approximate, with the built-in kernels, mean and objective and no ``train_Yvar``.
        """
        passed = {"covar_module": covar_module, "mean_module": mean_module}
        self.options = Options.checked(
            passed,
            kernel=kernel,
            approximation=approximation,
            isotropic=isotropic,
            warp=bool(warp),
            ordinary_kriging=ordinary_kriging,
            robust=robust,
        )
        data = self._read_runs(train_X, train_Y, train_Yvar, inputs, outcome_transform, passed)
        self._build(data, passed, input_transform, outcome_transform)

    def _noise_kind(self, data: TrainingData) -> str:
        """Return ``"constant"``, ``"latent"`` or ``"known"``. Raise if it cannot take the runs."""
        raise NotImplementedError

    def _read_runs(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        Yvar: ArrayLike,
        inputs: Sequence[str] | None,
        outcome_transform: Any,
        passed: Mapping[str, Any],
    ) -> TrainingData:
        """Return the constructor's runs, checked and screened. No transform is learned yet."""
        transforms = Transforms.for_outputs(outcome_transform)
        if transforms.chosen_power is not None and self.is_student:
            raise UnsupportedError('A Student-t process takes no "auto" transform. Use HetGP.')
        data = TrainingData.from_arguments(X, Y, Yvar, transforms=transforms, inputs=inputs)
        has_modules = any(module is not None for module in passed.values())
        if not self._approximates(data, has_modules):
            require_memory(data.given.num_sites, data.given.sites.device)
        return data.screened(self.options.robust)

    def _build(
        self,
        data: TrainingData,
        passed: Mapping[str, Any],
        input_transform: Any,
        outcome_transform: Any,
    ) -> None:
        """Learn the transforms from ``data``, and build the modules at their starting values."""
        botorch_callers.warn_once_if_untested(botorch.__version__)
        options, noise_kind = self.options, self._noise_kind(data)
        steps = InputSteps.of(input_transform)
        tasks = task_columns(passed["covar_module"], data.used.sites)
        transforms = data.transforms.with_inputs(steps.fixed, data.used, options.isotropic, tasks)
        data = replace(data, transforms=transforms.standardized(data.used))
        modules = build_modules(data.scaled, noise_kind, self.is_student, options, passed)

        ExactGP.__init__(self, data.used.sites, data.scaled.means, modules.likelihood)
        self._num_outputs, self._supports_cache_root = 1, not self.is_student
        self.training_data, self.input_steps = data, steps
        arguments = {"input_transform": steps.fixed, "outcome_transform": outcome_transform}
        self.default_transforms = [name for name, given in arguments.items() if given is DEFAULT]
        self.snapshots, self.last_fit = SnapshotCache(), FitState()
        self.register_buffer("calibration", data.scaled.means.new_zeros(4))
        self.draws = StoredDraws({})
        self._expose_transforms()
        self._expose_train_data()
        self.mean_module, self.covar_module = modules.mean, modules.kernel

        self.registry = ParameterRegistry(self, modules.paths)
        self.registry.switch(self, "site_effect", on=bool(options.site_effect))
        parameters = Parameters(self)
        problem = parameters.problem()
        parameters.set_priors(problem.priors)
        parameters.assign(problem.start)
        self._unfitted_values = Fingerprint(self).values

    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        """Return the constructor's arguments for Ax, with its ``model_options`` among them."""
        return super().construct_inputs(training_data) | options

    # Fitting

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The hyperparameters by name, in the user's units, as `fix` and `start_from` take them.

        They are tensors, but the lengthscales of a table's columns are a pandas Series. Those of
        modules that were passed in are not listed.
        """
        values, schema = Parameters(self).in_user_units(), self.training_data.schema
        for name, value in values.items():
            if is_lengthscale(name) and len(value) == len(schema.coded_names):
                values[name] = schema.by_name(value)
        return values

    @property
    def converged(self) -> bool:
        """Whether the last fit converged. False before the first."""
        return self.last_fit.converged

    def start_from(self, **values: ArrayLike) -> Self:
        """Set `hyperparameters`, as in ``start_from(lengthscale=2.0)``, for `fit` to improve."""
        self._require_no_fantasy("be changed")
        Parameters(self).set_by_user(values, fixed=False)
        return self

    def fix(self, **values: ArrayLike) -> Self:
        """Set `hyperparameters` that `fit` leaves alone, as in ``fix(mean=0.0)``.

        Until the next fit, as after `start_from`, predictions are at these values and not averaged.
        """
        if "mean" in values and self.options.ordinary_kriging:
            raise ValueError("A known mean has no uncertainty. Use ordinary_kriging=False.")
        self._require_no_fantasy("be changed")
        Parameters(self).set_by_user(values, fixed=True)
        return self

    def fit(
        self, *, max_iterations: int = 200, executor: Any = None, progress: bool | None = None
    ) -> Self:
        """Optimise the hyperparameters, and return the model in eval mode.

        `HetGP` then draws those that it averages over. The fit is deterministic. It never lowers
        the objective, except to give up a noise field that follows ties or outliers, or a warp or
        site effect that has too little evidence. It warns if it does not converge within
        ``max_iterations`` steps; calling it again goes on from there.

        Args:
            max_iterations: For the optimisation from each starting point.
            executor: For the Vecchia approximation, a ``concurrent.futures`` executor or a Dask
                ``Client`` to spread its blocks over. By default they share torch's threads.
            progress: Whether that approximation shows a bar; by default only in a terminal or
                notebook. If it is interrupted, it keeps the best state so far.
        """
        require_executor(executor)
        fitter = Fitter(as_count(max_iterations, "max_iterations"), executor, progress)
        self._require_no_fantasy("be fitted")
        fitter.fit(self)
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
        """Serve ``fit_gpytorch_mll``: call `fit`, then any optimiser or closure it was given."""
        if type(mll) not in (ExactMarginalLogLikelihood, WoodburyMarginalLogLikelihood):
            raise UnsupportedError(
                f"{type(mll).__name__} would ignore the spread within the sites. "
                "Use ExactMarginalLogLikelihood, or call model.fit()."
            )
        options = dict(optimizer_kwargs or {})
        if optimizer is not None or closure is not None:
            self.fit()
            run = optimizer or fit_gpytorch_mll_scipy
            run(mll.train(), closure=closure, closure_kwargs=closure_kwargs, **options)
        elif (limit := (options.get("options") or {}).get("maxiter")) is not None:
            self.fit(max_iterations=limit)
        else:
            self.fit()
        return mll.eval()

    def refitted(self, sites: Tensor) -> Self:
        """Return a copy that is fitted from scratch to the sites that this mask marks, ``(n,)``."""
        model, data = self.clone(), self.training_data
        subset = TrainingData.from_replicates(data.used.select(sites[data.kept]))
        model.set_data(replace(subset, transforms=data.transforms))
        parameters = Parameters(model)
        parameters.reset(keep=parameters.fixed)
        model.last_fit = FitState()
        return model.fit()

    # Predicting

    @property
    def snapshot(self) -> FrozenGP:
        """The `FrozenGP` at the present parameters, which all predictions come from."""
        return self.snapshots.get(self)

    def predict(self, X: ArrayLike, *, input_sd: ArrayLike = None) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the units of the outputs.

        They are differentiable in ``X``, and memory does not grow with m beyond the results. For
        thousands of rows the variances are computed only when they are first read.

        Args:
            input_sd: For inputs that cannot be set exactly, the sd of their independent normal
                errors: one number, ``(d,)``, ``(m, d)``, or a dict by the inputs' names. The spread
                that they cause in the mean is then part of ``variance``.
        """
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasies has no single prediction. Use posterior.")
        points = self.training_data.as_points(X)
        if self._is_at_starting_values():
            warn(
                "The model has not been fitted, so it predicts from its starting values. "
                "Call fit() first.",
                ModelWarning,
            )
        gp, labels = self.snapshot, self.training_data.schema.row_labels(X)
        if input_sd is None:
            prediction = gp.predict(points)
            warn_if_mean_is_in_tail(prediction)
            return with_row_labels(prediction, labels)
        sd = as_input_sd(input_sd, self.training_data, points, labels)
        return with_row_labels(predict_with_input_noise(gp, points, sd), labels)

    def _is_at_starting_values(self) -> bool:
        """Return whether neither a fit nor the user has set any parameter."""
        if self.last_fit.is_fitted or self.last_fit.user_initialized:
            return False
        present = Fingerprint(self).values
        return torch.equal(self._unfitted_values.to(present), present)

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of one run at ``X``, in the outputs' units squared.

        Maps ``(..., m, d)`` to ``(..., m)``, and is differentiable in ``X``.
        """
        is_batch = isinstance(X, Tensor) and X.ndim > 2
        points = as_tensor(X, "X") if is_batch else self.training_data.as_points(X)
        require_finite(points, "X")
        return self.snapshot.noise_at(points)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at ``X``, ``(..., m, d)``, in the units of the outputs.

        Args:
            X: Inputs in the user's units.
            output_indices: Ignored, as by BoTorch's own models with one output.
            observation_noise: True adds the local noise of one run. A tensor ``(..., m, 1)`` is
                added in its place, and is in transformed (standardised) units, as in BoTorch.
            posterior_transform: Applied to the result.
        """
        if settings.prior_mode.on():
            raise UnsupportedError("posterior has no prior_mode. Call forward(x) for the prior.")
        if self.training:
            self.eval()
        X, data, gp = self._as_batch(X), self.training_data, self.snapshot
        if X.ndim == 1:
            X = X.unsqueeze(-1)
        if self.is_one_to_many:
            x = self.input_steps.expanded(X, data.transforms.inputs)
        else:
            x = data.transform(X)
        require_columns(x, data.scaled.sites.shape[1], "X")
        require_finite(x, "X")
        noise: Tensor | None
        if isinstance(observation_noise, Tensor):
            noise = conditioning.checked_noise(gp, observation_noise.squeeze(-1), x)
        elif hasattr(observation_noise, "__len__"):
            raise TypeError("observation_noise must be True, False or a tensor of variances.")
        else:
            noise = gp.noise(x) if observation_noise else None
        posterior = joint_posterior(gp, x, noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=x)

    def _as_batch(self, X: Any) -> Tensor:
        """Return inputs, which may have batch dimensions or be a table, as a float64 tensor."""
        return as_tensor(self.training_data.schema.as_matrix(X), "X", self.replicates.sites.device)

    def __repr__(self) -> str:
        rows, gp = summary_rows(self), self.snapshot
        can_predict = self.last_fit.is_fitted and gp.fantasy_X is None
        try:
            return self._format_summary(rows, gp.predict if can_predict else None)
        except UnsupportedError:  # under a transform that predictions cannot undo
            return self._format_summary(rows)

    # Changing the runs

    def update(
        self,
        new_X: ArrayLike | Replicates,
        new_Y: ArrayLike = None,
        new_Yvar: ArrayLike = None,
        *,
        refit: bool = True,
    ) -> Self:
        """Add runs in place, merging replicates. The data arguments are as in the constructor.

        A model of a table needs no more than the new table.

        Args:
            refit: Fit again from the current values, and also from scratch whenever the data
                have grown by a quarter. If False, the hyperparameters and the noise function
                stay as they are, and each new site or replicate costs O(n²). Reported or
                sample variances do change the noise function, which costs O(n³). So does a model
                with so few runs that it averages over its hyperparameters.
        """
        self._require_no_fantasy("be updated")
        new = self.training_data.new_runs(new_X, new_Y, new_Yvar)
        data = self.training_data.merged(new)
        if refit:
            self.set_data(data.screened(self.options.robust))
            return self.fit()
        # Screening costs more than the update, so it is skipped for runs that are as predicted.
        may_be_wrong = self.snapshots.gp is None or self.snapshot.has_suspect_runs(new)
        conditioning.extend(self, data.screened(self.options.robust and may_be_wrong))
        return self

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace the runs, and keep the hyperparameters and the noise function until the next fit.

        Args:
            inputs: Of the new runs, ``(N, d)``, in the user's units.
            targets: ``(N,)``, in the units of ``train_targets``, which are standardised as in
                BoTorch. One for each present site moves that site's mean and keeps its spread.
            strict: Refuse another number of rows.
        """
        self._require_no_fantasy("be changed")
        data = self.training_data.with_runs(inputs, targets, self.train_inputs[0], strict)
        self.set_data(data.screened(self.options.robust))
        self.last_fit = self.last_fit.outdated()

    def set_data(self, data: TrainingData) -> None:
        """Replace the `TrainingData`, or raise and change nothing. Parameters stay as they are."""
        self._noise_kind(data)  # raises if the model cannot take these runs
        if not self._approximates(data):
            require_memory(data.given.num_sites, data.given.sites.device)
        self.likelihood.noise_covar.set_data(data.scaled)  # raises before it changes anything
        before, self.training_data = self.training_data, data
        self.snapshots.clear()
        if data.transforms is not before.transforms:
            self._expose_transforms()
        self._expose_train_data()
        if not data.screening.agrees_with(before.screening):
            self.last_fit = self.last_fit.outdated()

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
        require_aligned(X=X, Y=Y, noise=noise)
        data = self.training_data
        X = self._as_batch(X)
        Y = as_tensor(Y, "Y", self.replicates.sites.device)
        are_plain = X.ndim == Y.ndim == 2 and len(X) and not (X.requires_grad or Y.requires_grad)
        can_merge = noise is None and not self._is_fantasy
        if are_plain and can_merge and conditioning.noise_ignores_new_runs(self):
            model = self.clone()
            conditioning.extend(model, data.merged(data.new_runs(X, Y)))
            return model.eval()
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise ValueError(
                f"Y has shape {tuple(Y.shape)}, but must be (..., {X.shape[-2]}, 1) to match X."
            )
        if data.transforms.outcome is not None:
            Y, _ = data.transforms.outcome(Y)
        noise = None if noise is None else as_tensor(noise, "noise", Y.device).squeeze(-1)
        return conditioning.fantasy_model(self, X, Y.squeeze(-1), noise)

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Condition on raw ``inputs`` and transformed ``targets``, as ``ModelListGP`` does."""
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        is_standardized = self.training_data.transforms.standardization is not None
        if is_standardized and X.ndim == 2 and targets.shape == (1, len(X)):
            targets = targets[0]  # a dimension that Standardize adds to a vector
        return conditioning.fantasy_model(self, X, targets, noise)

    @property
    def _is_fantasy(self) -> bool:
        """Whether the model has been conditioned on fantasy runs, and can only be read."""
        return self.snapshots.fantasy is not None

    def _require_no_fantasy(self, action: str) -> None:
        """Raise if this is a fantasy model. ``action`` completes "it cannot"."""
        if self._is_fantasy:
            raise fantasy_error(action)

    # Large data

    @property
    def is_approximate(self) -> bool:
        """Whether the model uses the Vecchia approximation for its present runs."""
        return self._approximates(self.training_data)

    def _approximates(self, data: TrainingData, has_modules: bool | None = None) -> bool:
        """Return whether these runs get the approximation. Raise if they must, but cannot."""
        if not wants_approximation(self.options, data):
            return False
        if has_modules is None:
            has_modules = bool(Parameters(self).registry.passed_modules(self, self.options))
        return can_approximate(self.options, self._noise_kind(data), self.is_student, has_modules)

    def require_exact_size(self) -> None:
        """Raise if a step that needs all n × n covariances could not hold them."""
        require_memory(self.replicates.num_sites, self.replicates.sites.device)

    # Copying and saving

    def clone(self) -> Self:
        """Return a deep copy that shares what never changes, including tensors with a graph."""
        noise_model = self.likelihood.noise_covar
        shared = noise_model.data, noise_model.given_noise, *self._train_inputs, self.train_targets
        return copy.deepcopy(self, {id(part): part for part in shared})

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy of the model, whose one output has index 0."""
        if list(idcs) != [0]:
            raise ValueError(f"The model has one output, so idcs must be [0]; got {idcs}.")
        return self.clone()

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
        state_dicts.require_same_kind(self, state_dict, strict)
        result = torch.nn.Module.load_state_dict(self, state_dict, strict)
        state_dicts.infer_latents_if_other_data(self, state_dict)
        return result

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self._require_no_fantasy("load a state dict")
        state_dicts.prepare_to_load(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def parts(self) -> ModelParts:
        self._require_no_fantasy("be saved")
        return serialization.take_apart(self, self._built_in_name)

    @classmethod
    def from_parts(cls, parts: ModelParts) -> Self:
        """Return the model whose `parts` these are."""
        return serialization.rebuild(cls, parts)

    # What GPyTorch and BoTorch expect of a model

    def forward(self, x: Tensor) -> MultivariateNormal:
        """Return the prior. As in BoTorch, ``x`` is raw in train mode, transformed in eval mode."""
        x = self.training_data.transform(x) if self.training else x
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Tensor) -> MultivariateNormal:
        x = x.unsqueeze(-1) if x.ndim == 1 else x
        if self.training:
            self._require_no_fantasy("be trained")
            self.require_exact_size()
            if not torch.equal(x.double(), self._train_inputs[0]):
                raise ValueError(
                    "In train mode the model takes its sites: "
                    "mll(model(*model.train_inputs), model.train_targets). "
                    "To predict, call predict(X) or posterior(X)."
                )
        if self.training or settings.prior_mode.on():
            return self.forward(x.double())
        if self.is_student:
            raise UnsupportedError("A Student-t posterior is not Gaussian. Call posterior(X).")
        if botorch_callers.GIBBON.is_calling():
            return self.posterior(x).distribution  # type: ignore[attr-defined]
        return joint_normal(self.snapshot, x.double())

    @property
    def is_one_to_many(self) -> bool:
        """Whether ``posterior`` expands each input to several, as under input perturbation."""
        return bool(self.input_steps.one_to_many)

    def transform_inputs(self, X: Tensor, input_transform: torch.nn.Module | None = None) -> Tensor:
        """Return inputs ``(..., m, d)`` in the model's own units, in float64."""
        if botorch_callers.JOINT_ENTROPY_SEARCH.is_calling():
            return X
        if input_transform is not None:
            return input_transform(X.double())
        return self.training_data.transform(X)

    @property
    def train_inputs(self) -> tuple[Tensor, ...]:
        """The sites. As in BoTorch, they are raw in train mode and transformed in eval mode."""
        if botorch_callers.ENTROPY_SEARCH.is_calling():
            return (self._original_train_inputs,)
        if botorch_callers.PROXIMAL.is_calling() and not self._is_fantasy:
            latest = self.replicates.sites[self.replicates.rows.sites[-1:]]
            return (self.training_data.transform(torch.cat([self._original_train_inputs, latest])),)
        return self._train_inputs

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor, ...]) -> None:
        self._train_inputs = inputs

    def _expose_train_data(self) -> None:
        """Set ``train_inputs`` and ``train_targets`` as BoTorch expects them in this mode."""
        data, fantasy = self.training_data, self.snapshots.fantasy
        if fantasy is None:
            raw, x, targets = data.used.sites, data.scaled.sites, data.scaled.means
        else:
            x, targets, _ = fantasy.signal.rows
            raw = fantasy.all_X.expand(*x.shape[:-2], -1, -1)
        self._train_targets = targets
        self._input_batch_shape = self._aug_batch_shape = x.shape[:-2]
        self._original_train_inputs: Any = raw
        self.train_inputs = (x if self._has_transformed_inputs else raw,)

    def _expose_transforms(self) -> None:
        """Give BoTorch copies of the transforms, which it is free to change."""
        transforms = self.training_data.transforms
        for name, own in zip(
            TRANSFORM_ARGUMENTS, (transforms.inputs, transforms.outcome), strict=True
        ):
            if own is not None:
                self.add_module(name, copy.deepcopy(own))

    def _set_transformed_inputs(self) -> None:
        self._has_transformed_inputs = True
        self._expose_train_data()

    def _revert_to_original_inputs(self) -> None:
        self._has_transformed_inputs = False
        self._expose_train_data()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in TRANSFORM_ARGUMENTS:
            if hasattr(self, name):
                getattr(self, name).eval()  # in train mode they would learn again
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        is_built = "snapshots" in vars(self)
        # BoTorch's pathwise sampling deletes a transform for a moment, and may put it back.
        if is_built and name in _IRREPLACEABLE and value is not getattr(self, name, value):
            raise UnsupportedError(
                f"{name} cannot be replaced, as the summary of the runs depends on it. "
                "Build a new model, or add runs with update(X, Y)."
            )
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:  # type: ignore[override]
        """Carry out ``to`` and the like. The model follows the device, but stays in float64."""

        def keep_dtype(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        data = self.training_data.to(fn(self.replicates.counts).device)
        if data is not self.training_data:
            self._require_no_fantasy("be moved to another device")
            self.set_data(data)
        super(ExactGP, self)._apply(keep_dtype)
        return self


register_for_pathwise_sampling(ReplicatedGP)
