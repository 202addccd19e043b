"""The side of the GP models that BoTorch sees: posteriors, fantasies and modes."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_het._callers import calling_module
from gpytorch_het._inputs import as_tensor, require_columns, require_finite
from gpytorch_het._labels import require_aligned, require_names
from gpytorch_het._surrogate import Surrogate
from gpytorch_het.kernels.frozen import Fingerprint, freeze, frozen_copy
from gpytorch_het.kriging import Kriging, in_chunks
from gpytorch_het.likelihoods import ReplicatedLikelihood
from gpytorch_het.models import units
from gpytorch_het.models.posteriors import StudentTPosterior, joint_normal
from gpytorch_het.models.state import State
from gpytorch_het.replicates import Replicates


class BoTorchGP(Surrogate, BatchedMultiOutputGPyTorchModel, ExactGP, FantasizeMixin):
    """An ``ExactGP`` on site means that predicts from its own `State`.

    GPyTorch's prediction strategy is not used: it cannot merge replicates, keeps stale caches
    when a parameter is set, and cuts the gradient through a fantasy's variance.
    """

    likelihood: ReplicatedLikelihood
    _ordinary_kriging: bool
    _straight: Replicates
    _original_train_inputs: Tensor
    input_transform: Any
    _is_student: ClassVar[bool] = False

    if TYPE_CHECKING:  # GPyTorch's methods and submodules have no types

        def __getattr__(self, name: str) -> Any: ...

    def _start_with(self, likelihood: ReplicatedLikelihood) -> None:
        ExactGP.__init__(self, self._believed.sites, likelihood.data.means, likelihood)
        likelihood._scale_checked = True  # fit() finds a start of its own
        self._num_outputs = 1
        self._input_batch_shape = self._aug_batch_shape = torch.Size()
        self._supports_cache_root = not self._is_student
        self._cached: tuple[Fingerprint, State] | None = None
        # The raw inputs of the runs that a fantasy appends to the sites.
        self._fantasy_X: Tensor | None = None
        self._show_data()

    @property
    def _input_transform(self) -> InputTransform | None:
        return getattr(self, "input_transform", None)

    @property
    def _outcome_transform(self) -> OutcomeTransform | None:
        return getattr(self, "outcome_transform", None)

    @property
    def train_inputs(self) -> tuple[Tensor, ...]:
        """The sites: raw in train mode and transformed in eval mode, as in BoTorch."""
        reader = calling_module()
        if reader.endswith("entropy_search"):  # which take them for raw in either mode
            return (self._original_train_inputs,)
        if reader == "proximal" and self._fantasy_X is None:  # which reads the latest run last
            latest = self._replicates.sites[self._replicates._rows.sites[-1:]]
            return (self._transformed(torch.cat([self._original_train_inputs, latest])),)
        return self._train_inputs

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor, ...]) -> None:
        self._train_inputs = inputs

    def _show_data(self) -> None:
        """Keep ``train_inputs`` and ``train_targets`` as BoTorch expects them in this mode."""
        raw = self._believed.sites
        x, self._train_targets = self.likelihood.data.sites, self.likelihood.data.means
        if self._fantasy_X is not None:
            x, self._train_targets, _ = self._state.rows
            parts = [part.expand(*x.shape[:-2], -1, -1) for part in (raw, self._fantasy_X)]
            raw = torch.cat(parts, dim=-2)
        self._input_batch_shape = self._aug_batch_shape = x.shape[:-2]
        self._original_train_inputs = raw
        self.train_inputs = (x if self._has_transformed_inputs else raw,)

    def _set_transformed_inputs(self) -> None:
        if not self._has_transformed_inputs:
            self._has_transformed_inputs = True
            self._show_data()

    def _revert_to_original_inputs(self) -> None:
        if self._has_transformed_inputs:
            self._has_transformed_inputs = False
            self._show_data()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for transform in (self._input_transform, self._outcome_transform):
            if transform is not None:
                transform.eval()  # in train mode they would learn again
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:  # type: ignore[override]
        def keep_dtype(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        device = fn(self._replicates.counts).device
        if device != self._replicates.sites.device:
            self._require_own_data("be moved to another device")
            self._replicates, self._cached = self._replicates._to(device), None
            self._straight = self._straight._to(device)
            self._believed, self._kept = self._verdict.apply(self._straight)
        torch.nn.Module._apply(self, keep_dtype)
        self._show_data()
        return self

    def set_train_data(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not supported: the counts and spreads of the old data would be left behind."""
        raise UnsupportedError(
            "set_train_data cannot carry replicates. Add runs with update(X, Y), "
            "or build a new model."
        )

    def _require_own_data(self, action: str) -> None:
        if self._fantasy_X is not None:
            raise UnsupportedError(
                f"A fantasy model cannot {action}. Add real runs to its parent with update(X, Y)."
            )

    @property
    def _state(self) -> State:
        """The posterior at the current parameters."""
        if self._fantasy_X is not None and self._cached is not None:
            return self._cached[1]  # a fantasy keeps the parameters that it was made with
        values = self._fingerprint()
        if self._cached is None or self._cached[0] != values:
            with torch.inference_mode(False), torch.no_grad():  # it outlives the caller's mode
                self._cached = (values, self._build_state())
        return self._cached[1]

    def _remember(self, state: State | None) -> None:
        self._cached = None if state is None else (self._fingerprint(), state)

    def _fingerprint(self) -> Fingerprint:
        transforms = (self._input_transform, self._outcome_transform)
        return Fingerprint(
            self, *(b for each in transforms if each is not None for b in each.buffers())
        )

    def _require_same_units(self) -> None:
        now = units.transformed(self._believed, self._input_transform, self._outcome_transform)
        data = self.likelihood.data
        if not (
            torch.allclose(now.sites, data.sites, 1e-9)
            and torch.allclose(now.means, data.means, 1e-9)
        ):
            raise UnsupportedError(
                "A transform has changed since the model was built. Put it back, or pass the new "
                "one to the constructor of a new model."
            )

    def _build_state(self) -> State:
        self._require_same_units()
        noise_model, data, df = (
            self.likelihood.noise_covar,
            self.likelihood.data,
            self.likelihood._df,
        )
        noise = noise_model._frozen()
        (site_noise,) = in_chunks(lambda part: [noise(part)], data.sites, data.num_sites)
        constant = type(self.mean_module) is ConstantMean
        signal = Kriging.build(
            freeze(self.covar_module),
            self.mean_module.constant.item() if constant else frozen_copy(self.mean_module),
            data.sites,
            data.means,
            noise_model._mean_noise(site_noise),
            self._ordinary_kriging,
        )
        return State(signal, noise, site_noise, data, None if df is None else df.item())

    def transform_inputs(self, X: Tensor, input_transform: torch.nn.Module | None = None) -> Tensor:
        """Inputs ``(..., m, d)`` in the model's own units, in float64."""
        if calling_module() == "joint_entropy_search":  # conditioning would transform them again
            return X
        return self._transformed(X, input_transform)

    def _transformed(self, X: Tensor, input_transform: torch.nn.Module | None = None) -> Tensor:
        require_columns(X, self._replicates.sites.shape[1], "X")
        return super().transform_inputs(X.double(), input_transform)

    def _as_conditions(self, X: Any, Y: Any) -> tuple[Tensor, Tensor]:
        require_names(X, self._column_names, "X")
        require_aligned(X=X, Y=Y)
        device = self._replicates.sites.device
        return as_tensor(X, "X", device), as_tensor(Y, "Y", device)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior. As in BoTorch, ``x`` is raw in train mode and transformed in eval mode."""
        x = self._transformed(x) if self.training else x
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Tensor) -> MultivariateNormal:
        x = x.unsqueeze(-1) if x.ndim == 1 else x
        if self.training:
            self._require_own_data("be trained")
            if not torch.equal(x.double(), self.train_inputs[0]):
                raise ValueError(
                    "In train mode the model takes its sites: "
                    "mll(model(*model.train_inputs), model.train_targets). "
                    "To predict, call predict(X) or posterior(X)."
                )
        if self.training or settings.prior_mode.on():
            return self.forward(x.double())
        if calling_module() == "max_value_entropy_search":  # GIBBON passes and expects raw units
            return self.posterior(x).distribution  # type: ignore[attr-defined]
        if self._is_student:
            raise UnsupportedError("A Student-t posterior is not Gaussian. Call posterior(X).")
        state = self._state
        return joint_normal(state.signal, x.double(), None, 0.0, 1.0, state.inflation)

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
        if self.training:
            self.eval()
        if settings.prior_mode.on():
            raise UnsupportedError("posterior has no prior_mode. Call forward(x) for the prior.")
        require_names(X, self._column_names, "X")
        X = as_tensor(X, "X", self._replicates.sites.device)
        x, state = self._transformed(X.unsqueeze(-1) if X.ndim == 1 else X), self._state
        require_finite(x, "X")
        noise = None
        if isinstance(observation_noise, Tensor):
            noise = _as_noise(observation_noise.squeeze(-1), x) / state.inflation.unsqueeze(-1)
        elif observation_noise:
            noise = state.noise(x)
        offset, scale = units.offset_and_scale(self._outcome_transform)
        normal = joint_normal(state.signal, x, noise, offset, scale, state.inflation)
        df = state.df
        posterior: Any = GPyTorchPosterior(normal) if df is None else StudentTPosterior(normal, df)
        for step in reversed(units.outcome_steps(self._outcome_transform)[0]):
            posterior = step.untransform_posterior(posterior)
            if df is not None:  # BoTorch would give it the moments of a log-normal
                posterior = TransformedPosterior(posterior._posterior, posterior._sample_transform)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=x)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Append runs to a copy of the model."""
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise ValueError(
                f"Y has shape {tuple(Y.shape)}, but must be (..., {X.shape[-2]}, 1) to match X."
            )
        if self._outcome_transform is not None:
            Y, _ = self._outcome_transform(Y.double())
        return self._with_runs(X, Y.squeeze(-1), None if noise is None else noise.squeeze(-1))

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Condition on raw ``inputs`` and transformed ``targets``, as ``ModelListGP`` does."""
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        is_standardised = units.outcome_steps(self._outcome_transform)[1] is not None
        if is_standardised and X.ndim == 2 and targets.shape == (1, len(X)):
            targets = targets[0]  # a dimension that Standardize adds to a vector
        return self._with_runs(X, targets, noise)

    def _with_runs(self, X: Tensor, targets: Tensor, noise: Tensor | None) -> Self:
        state, x = self._state, self._transformed(X)
        for values, name in ((x, "X"), (targets, "Y (after its transform)")):
            if values.numel():
                require_finite(values, name)
        if noise is None:
            noise = state.noise(x)
        else:
            noise = _as_noise(noise, x) / state.inflation.unsqueeze(-1)
        noise = noise.hypot(noise.new_tensor(self.likelihood.noise_covar.evidence.floor))
        state = state.given(x, targets.double(), noise)

        fantasy = self._copy()
        fantasy._remember(state)
        X = X.detach().double()
        if self._fantasy_X is not None:
            batch = torch.broadcast_shapes(X.shape[:-2], self._fantasy_X.shape[:-2])
            X = torch.cat([part.expand(*batch, -1, -1) for part in (self._fantasy_X, X)], dim=-2)
        fantasy._fantasy_X = X
        fantasy.likelihood.noise_covar._is_fantasy = True
        fantasy.likelihood.noise_covar._given_noise = state.rows[2][..., state.data.num_sites :]
        fantasy._show_data()
        return fantasy.eval()

    def _copy(self) -> Self:
        """A deep copy that shares what never changes, including tensors with a graph."""
        noise_model = self.likelihood.noise_covar
        shared: list[Any] = [self._replicates, self._straight, self._believed, self._verdict]
        shared += [noise_model.data, noise_model._given_noise]
        shared += [*self.train_inputs, self.train_targets]
        return copy.deepcopy(self, {id(part): part for part in shared})

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy of the model, whose one output has index 0."""
        if list(idcs) != [0]:
            raise ValueError(f"The model has one output, so idcs must be [0]; got {idcs}.")
        return self._copy()


def _as_noise(noise: Tensor, x: Tensor) -> Tensor:
    if not (torch.isfinite(noise) & (noise >= 0)).all():
        raise ValueError("Noise variances must be finite and not negative.")
    if noise.ndim and noise.shape[-1] not in (1, x.shape[-2]):
        raise ValueError(f"There are {noise.shape[-1]} noise variances for {x.shape[-2]} points.")
    return noise + torch.zeros_like(x[..., 0])
