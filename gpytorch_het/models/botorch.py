"""The side of the exact models that BoTorch sees: posteriors, fantasies and modes."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior as BoTorchPosterior
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_het.frozen_gp import FrozenGP, fantasy_error
from gpytorch_het.kernels.frozen import Fingerprint, freeze, frozen_copy
from gpytorch_het.likelihoods import ReplicatedLikelihood
from gpytorch_het.linalg.kriging import Kriging
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.linalg.vecchia import Vecchia
from gpytorch_het.models.distributions import joint_normal, joint_posterior
from gpytorch_het.models.modules import Options
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.models.transforms import InputSteps
from gpytorch_het.runtime.callers import calling_module
from gpytorch_het.runtime.resources import require_memory
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.alignment import require_aligned
from gpytorch_het.validation.arguments import as_tensor, require_columns, require_finite

TRANSFORMS = ("input_transform", "outcome_transform")


class BoTorchGP(Surrogate, BatchedMultiOutputGPyTorchModel, ExactGP, FantasizeMixin):
    """An ``ExactGP`` on site means that predicts from its own `FrozenGP`.

    GPyTorch's prediction strategy is not used: it cannot merge replicates, keeps stale caches
    when a parameter is set, and cuts the gradient through a fantasy's variance.
    """

    likelihood: ReplicatedLikelihood
    options: Options
    calibration: Tensor
    _input_steps: InputSteps
    is_student: ClassVar[bool] = False

    if TYPE_CHECKING:  # GPyTorch's methods and submodules have no types

        def __getattr__(self, name: str) -> Any: ...

    def _start_with(self, data: TrainingData, likelihood: ReplicatedLikelihood) -> None:
        ExactGP.__init__(self, data.used.sites, data.scaled.means, likelihood)
        self._num_outputs, self._supports_cache_root = 1, not self.is_student
        self.training_data = data
        self._cached: tuple[Fingerprint, FrozenGP] | None = None
        self._fantasy: FrozenGP | None = None
        # The skew and the tail of a run, and the widening for few runs. Zeros change nothing.
        self.register_buffer("calibration", data.scaled.means.new_zeros(4))
        self._show_transforms()
        self._show_data()

    def __setattr__(self, name: str, value: Any) -> None:
        # BoTorch's pathwise sampling deletes a transform for a moment, and puts it back.
        is_guarded = name in (*TRANSFORMS, "likelihood", "train_targets") and "_cached" in vars(
            self
        )
        if is_guarded and value is not getattr(self, name, value):
            raise UnsupportedError(
                f"{name} cannot be replaced, as the summary of the runs depends on it. "
                "Build a new model, or add runs with update(X, Y)."
            )
        super().__setattr__(name, value)

    def _approximates(self, data: TrainingData, has_modules: bool | None = None) -> bool:
        """Whether these runs get the Vecchia approximation. Raises if they must, but cannot."""
        raise NotImplementedError

    @property
    def is_one_to_many(self) -> bool:
        return bool(self._input_steps.one_to_many)

    @property
    def _is_large(self) -> bool:
        return self._approximates(self.training_data)

    def _solver(self) -> Any:
        """What conditions the mean's GP. This sets the noise GP's to match."""
        is_large = self._is_large
        self.likelihood.noise_covar.solver = Vecchia.build if is_large else Kriging.build
        if is_large:
            return partial(Vecchia.build, thorough=True)
        return partial(Kriging.build, ordinary=self.options.ordinary_kriging)

    def require_exact_size(self) -> None:
        """Raise if a step that needs all n × n covariances could not hold them."""
        require_memory(self.replicates.num_sites, self.replicates.sites.device)

    def _set_data(self, data: TrainingData) -> None:
        if not self._approximates(data):
            require_memory(data.given.num_sites, data.given.sites.device)
        self.likelihood.noise_covar.set_data(data.scaled)  # raises before it changes anything
        has_new_units = data.transforms is not self.training_data.transforms
        self.training_data, self._cached = data, None
        if has_new_units:
            self._show_transforms()
        self._show_data()

    def _show_transforms(self) -> None:
        """BoTorch gets copies of the transforms, which it is free to change."""
        units = self.training_data.transforms
        for name, transform in zip(TRANSFORMS, (units.inputs, units.outcome), strict=True):
            if transform is not None:
                self.add_module(name, copy.deepcopy(transform))

    def _transform_state(self) -> list[Tensor]:
        return _buffers_of(*(getattr(self, name, None) for name in TRANSFORMS))

    def _require_same_units(self) -> None:
        units, found = self.training_data.transforms, self._transform_state()
        own = _buffers_of(units.inputs, units.outcome)
        if len(own) != len(found) or not all(map(torch.equal, own, found)):
            raise UnsupportedError(
                "A transform has changed since the model was built. Put it back, or pass the new "
                "one to the constructor of a new model."
            )

    def _show_data(self) -> None:
        """Keep ``train_inputs`` and ``train_targets`` as BoTorch expects them in this mode."""
        data = self.training_data
        raw, x, self._train_targets = data.used.sites, data.scaled.sites, data.scaled.means
        if self._fantasy is not None:
            x, self._train_targets, _ = self._fantasy.signal.rows
            raw = self._fantasy.all_X.expand(*x.shape[:-2], -1, -1)
        self._input_batch_shape = self._aug_batch_shape = x.shape[:-2]
        self._original_train_inputs: Any = raw
        self.train_inputs = (x if self._has_transformed_inputs else raw,)

    @property
    def train_inputs(self) -> tuple[Tensor, ...]:
        # The sites are raw in train mode and transformed in eval mode, as in BoTorch.
        reader = calling_module()
        if reader.endswith("entropy_search"):  # which take them for raw in either mode
            return (self._original_train_inputs,)
        if reader == "proximal" and self._fantasy is None:  # which reads the latest run last
            latest = self.replicates.sites[self.replicates.rows.sites[-1:]]
            return (self.training_data.transform(torch.cat([self._original_train_inputs, latest])),)
        return self._train_inputs

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor, ...]) -> None:
        self._train_inputs = inputs

    def _set_transformed_inputs(self) -> None:
        self._has_transformed_inputs = True
        self._show_data()

    def _revert_to_original_inputs(self) -> None:
        self._has_transformed_inputs = False
        self._show_data()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in TRANSFORMS:
            if hasattr(self, name):
                getattr(self, name).eval()  # in train mode they would learn again
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:  # type: ignore[override]
        def keep_dtype(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        data = self.training_data.to(fn(self.replicates.counts).device)
        if data is not self.training_data:
            self._require_own_data("be moved to another device")
            self._set_data(data)
        super(ExactGP, self)._apply(keep_dtype)
        return self

    def _require_own_data(self, action: str) -> None:
        if self._fantasy is not None:
            raise fantasy_error(action)

    @property
    def snapshot(self) -> FrozenGP:
        """The `FrozenGP` at the current parameters. A fantasy keeps its first."""
        if self._fantasy is not None:
            return self._fantasy
        mark = self._fingerprint()
        if self._cached is None or self._cached[0] != mark:
            self._require_same_units()
            solver = self._solver()
            with torch.inference_mode(False), torch.no_grad():  # it outlives the caller's mode
                mean, noise, df = self.mean_module, self.likelihood.noise_covar, self.likelihood.df
                found = FrozenGP.build(
                    self.training_data,
                    freeze(self.covar_module),
                    mean.constant.item() if type(mean) is ConstantMean else frozen_copy(mean),
                    noise.frozen(),
                    solver,
                    float(noise.site_effect),
                )
                found = self._calibrated(replace(found, prior_df=None if df is None else df.item()))
            self._cached = mark, found
        return self._cached[1]

    def _calibrated(self, posterior: FrozenGP) -> FrozenGP:
        skew, tail, factor, extra = self.calibration.tolist()
        return replace(posterior, shape=SkewStudentT(skew, tail), widening=(1 + factor, extra))

    def _fingerprint(self) -> Fingerprint:
        return Fingerprint(self, self.calibration, *self._transform_state())

    def transform_inputs(self, X: Tensor, input_transform: torch.nn.Module | None = None) -> Tensor:
        """Inputs ``(..., m, d)`` in the model's own units, in float64."""
        if calling_module() == "joint_entropy_search":  # conditioning would transform them again
            return X
        return (
            self.training_data.transform(X)
            if input_transform is None
            else input_transform(X.double())
        )

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior. As in BoTorch, ``x`` is raw in train mode and transformed in eval mode."""
        x = self.training_data.transform(x) if self.training else x
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Tensor) -> MultivariateNormal:
        x = x.unsqueeze(-1) if x.ndim == 1 else x
        if self.training:
            self._require_own_data("be trained")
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
        if calling_module() == "max_value_entropy_search":  # GIBBON passes and expects raw units
            return self.posterior(x).distribution  # type: ignore[attr-defined]
        return joint_normal(self.snapshot, x.double(), None, 0.0, 1.0)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> BoTorchPosterior:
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
        X, noise = self._as_batch(X), None
        X, data, snapshot = X.unsqueeze(-1) if X.ndim == 1 else X, self.training_data, self.snapshot
        steps = self._input_steps
        x = steps.expanded(X, data.transforms.inputs) if steps.one_to_many else data.transform(X)
        require_columns(x, data.scaled.sites.shape[1], "X")
        require_finite(x, "X")
        if isinstance(observation_noise, Tensor):
            noise = _given_noise(snapshot, observation_noise.squeeze(-1), x)
        elif observation_noise:
            noise = snapshot.noise(x)
        posterior = joint_posterior(snapshot, x, noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=x)

    def _as_batch(self, X: Any) -> Tensor:
        return as_tensor(self.training_data.schema.as_matrix(X), "X", self.replicates.sites.device)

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
        require_aligned(X=X, Y=Y)
        X, Y, data = (
            self._as_batch(X),
            as_tensor(Y, "Y", self.replicates.sites.device),
            self.training_data,
        )
        plain = X.ndim == Y.ndim == 2 and len(X) and not (X.requires_grad or Y.requires_grad)
        if plain and noise is None and self._fantasy is None and self._noise_ignores_new_runs:
            return self.clone()._extend(data.merged(data.new_runs(X, Y))).eval()
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise ValueError(
                f"Y has shape {tuple(Y.shape)}, but must be (..., {X.shape[-2]}, 1) to match X."
            )
        Y = Y if data.transforms.outcome is None else data.transforms.outcome(Y)[0]
        return self._with_runs(X, Y.squeeze(-1), None if noise is None else noise.squeeze(-1))

    @property
    def _noise_ignores_new_runs(self) -> bool:
        return self.likelihood.noise_covar.kind != "known"

    def _extend(self, data: TrainingData) -> Self:
        """Take more runs at the same parameters, and update the factors if there are any."""
        before = self.snapshot if self._cached and self._noise_ignores_new_runs else None
        self._set_data(data)
        if before is not None and not self._is_large and (after := before.merged(data)) is not None:
            self._cached = self._fingerprint(), after
        return self

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Condition on raw ``inputs`` and transformed ``targets``, as ``ModelListGP`` does."""
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        is_standardised = self.training_data.transforms.standardization is not None
        if is_standardised and X.ndim == 2 and targets.shape == (1, len(X)):
            targets = targets[0]  # a dimension that Standardize adds to a vector
        return self._with_runs(X, targets, noise)

    def _with_runs(self, X: Tensor, targets: Tensor, noise: Tensor | None) -> Self:
        snapshot, x = self.snapshot, self.training_data.transform(X)
        for values, name in ((x, "X"), (targets, "Y (after its transform)")):
            if values.numel():
                require_finite(values, name)
        noise = snapshot.noise(x) if noise is None else _given_noise(snapshot, noise, x)
        snapshot, fantasy = snapshot.given(X, targets.double(), noise), self.clone()
        fantasy._fantasy, noise_model = snapshot, fantasy.likelihood.noise_covar
        noise_model.is_fantasy = True
        noise_model.given_noise = snapshot.signal.rows[2][..., len(snapshot.site_noise) :]
        return fantasy.eval()

    def clone(self) -> Self:
        """A deep copy that shares what never changes, including tensors with a graph."""
        noise_model = self.likelihood.noise_covar
        shared = noise_model.data, noise_model.given_noise, *self._train_inputs, self.train_targets
        return copy.deepcopy(self, {id(part): part for part in shared})

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy of the model, whose one output has index 0."""
        if list(idcs) != [0]:
            raise ValueError(f"The model has one output, so idcs must be [0]; got {idcs}.")
        return self.clone()


def _buffers_of(*transforms: Any) -> list[Tensor]:
    return [part for each in transforms if each is not None for part in each.buffers()]


def _given_noise(snapshot: FrozenGP, noise: Tensor, x: Tensor) -> Tensor:
    if not (torch.isfinite(noise) & (noise >= 0)).all():
        raise ValueError("Noise variances must be finite and not negative.")
    if noise.ndim and noise.shape[-1] not in (1, x.shape[-2]):
        raise ValueError(f"There are {noise.shape[-1]} noise variances for {x.shape[-2]} points.")
    return (noise + torch.zeros_like(x[..., 0])) / snapshot.inflation.unsqueeze(-1)
