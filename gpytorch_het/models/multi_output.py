"""Independent models side by side: one for each output, or for each data set of a batch."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.model import Model
from botorch.models.transforms import ChainedOutcomeTransform, Standardize
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import ListSampler
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import LikelihoodList, _GaussianLikelihoodBase
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import GP
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from gpytorch_het.models.distributions import Normal
from gpytorch_het.prediction import Prediction
from gpytorch_het.saving import records
from gpytorch_het.saving.archive import PathLike
from gpytorch_het.tables.runs import input_names
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.alignment import require_aligned
from gpytorch_het.validation.arguments import ArrayLike


class _Likelihoods(LikelihoodList, _GaussianLikelihoodBase):
    """``ExactMarginalLogLikelihood`` takes nothing but a Gaussian likelihood."""

    def __init__(self, members: Sequence[Any]) -> None:
        _GaussianLikelihoodBase.__init__(self, noise_covar=None)
        self.likelihoods = torch.nn.ModuleList(member.likelihood for member in members)


class _Members:
    models: Any

    def fit(self, **options: Any) -> Self:
        """Fit each of the ``models``."""
        for member in self.models:
            member.fit(**options)
        return self.eval()  # type: ignore[attr-defined]

    def custom_fit(self, mll: Any, closure: Any = None, **options: Any) -> Any:
        if closure is not None:
            raise UnsupportedError("A closure fits one model. Fit each of model.models instead.")
        for member in self.models:
            member.custom_fit(ExactMarginalLogLikelihood(member.likelihood, member), **options)
        return mll.eval()


class MultiOutputGP(_Members, ModelListGP):  # type: ignore[misc]
    """What a model class returns for several outputs: a ``ModelListGP`` with one model for each.

    Attributes:
        models: Those models, which diagnostics, plots and this package's criteria take.
    """

    def __init__(self, *models: Any) -> None:
        super().__init__(*models)
        self.likelihood = _Likelihoods(models)

    def predict(self, X: ArrayLike, *, input_sd: ArrayLike = None) -> list[Prediction]:
        """One `Prediction` for each output."""
        return [member.predict(X, input_sd=input_sd) for member in self.models]

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of one run of each output: ``(..., m, d)`` to ``(..., m, outputs)``."""
        return torch.stack([member.noise(X) for member in self.models], dim=-1)

    def update(
        self,
        new_X: ArrayLike,
        new_Y: ArrayLike = None,
        new_Yvar: ArrayLike = None,
        *,
        refit: bool = True,
    ) -> Self:
        """Add runs in place, with a column for each output."""
        require_aligned(new_X=new_X, new_Y=new_Y, new_Yvar=new_Yvar)
        columns = (_columns(part, len(self.models), "new_Y") for part in (new_Y, new_Yvar))
        runs = list(zip(self.models, *columns, strict=True))
        for member, Y, Yvar in runs:  # so that a bad column leaves all as they were
            member.training_data.merged(member.training_data.new_runs(new_X, Y, Yvar))
        for member, Y, Yvar in runs:
            member.update(new_X, Y, Yvar, refit=refit)
        return self

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """As for one output, with ``targets`` of shape ``(outputs, N)``, as in BoTorch."""
        rows = [None] * len(self.models) if targets is None else targets
        if len(rows) != len(self.models):
            raise ValueError(f"targets must have a row for each of {len(self.models)} outputs.")
        for member, row in zip(self.models, rows, strict=True):
            member.training_data.with_runs(inputs, row, member.train_inputs[0], strict)
        for member, row in zip(self.models, rows, strict=True):
            member.set_train_data(inputs, row, strict)

    def condition_on_observations(self, X: Any, Y: Tensor, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """As for one output. ``X`` is one tensor, or one for each output."""
        count = len(self.models)
        if Y.shape[-1] != count:
            raise ValueError(f"Y has shape {tuple(Y.shape)}, but the model has {count} outputs.")
        noises = [None] * count if noise is None else noise.split(1, dim=-1)
        runs = zip(
            self.models,
            [X] * count if isinstance(X, Tensor) else X,
            Y.split(1, -1),
            noises,
            strict=True,
        )
        return type(self)(*(member.condition_on_observations(*each) for member, *each in runs))

    def fantasize(  # type: ignore[override]
        self, X: Tensor, sampler: Any, observation_noise: Any = None, **options: Any
    ) -> Any:
        if isinstance(sampler, ListSampler):
            return super().fantasize(X, sampler, observation_noise, **options)
        # One draw for all outputs: a sampler would give each the same base samples.
        Y = sampler(
            self.posterior(
                X, observation_noise=True if observation_noise is None else observation_noise
            )
        )
        return self.condition_on_observations(X, Y, observation_noise)

    def save(self, path: PathLike) -> None:
        """Write all the models to one file, which `gpytorch_het.load` reads."""
        records.save(path, [member.parts() for member in self.models])


class BatchGP(_Members, Model, GP):
    """One model for each data set of a batch, as ``batch_cross_validation`` needs."""

    def __init__(self, *models: Any) -> None:
        super().__init__()
        self.models, self.likelihood = torch.nn.ModuleList(models), _Likelihoods(models)

    @property
    def num_outputs(self) -> int:
        return self.models[0].num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.models)])

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """At ``X``, ``(..., batch, m, d)`` or anything that broadcasts to that."""
        batch = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)

        def split(values: Any) -> Any:
            is_tensor = isinstance(values, Tensor)
            return values.expand(*batch, -1, -1).unbind(-3) if is_tensor else [values] * batch[-1]

        parts = zip(self.models, split(X), split(observation_noise), strict=True)
        found = [member.posterior(x, output_indices, noise) for member, x, noise in parts]
        if any(type(each) is not GPyTorchPosterior for each in found):
            raise UnsupportedError(
                "A batch of data sets needs normal posteriors: no Student-t process, and no "
                "nonlinear outcome transform. Use each of model.models, or diagnostics.compare."
            )
        mean = torch.stack([each.mean for each in found], dim=-3)
        covariance = DenseLinearOperator(
            torch.stack([each.distribution.covariance_matrix for each in found], dim=-3)
        )
        if mean.shape[-1] == 1:
            posterior = GPyTorchPosterior(Normal(mean[..., 0], covariance))
        else:
            posterior = GPyTorchPosterior(
                MultitaskMultivariateNormal(mean, covariance, interleaved=False)
            )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)


def _is_names(values: Any) -> bool:
    return isinstance(values, list | tuple) and {type(each) for each in values} == {str}


def _columns(values: Any, count: int, name: str) -> list[Any]:
    if values is None:
        return [None] * count
    if _is_names(values):
        columns = list(values)
    else:
        array = values if isinstance(values, Tensor) else np.asanyarray(values)
        columns = list(array.T) if array.ndim == 2 else []
    if len(columns) != count:
        raise ValueError(
            f"{name} and any variances must have a column for each of {count} outputs."
        )
    return columns


def _for_one(option: Any) -> Any:
    """An argument as each member needs it."""
    if type(option) is Standardize and option._outputs is None:
        return Standardize(1)
    if type(option) is ChainedOutcomeTransform:
        return ChainedOutcomeTransform(**{name: _for_one(step) for name, step in option.items()})
    if getattr(option, "_outputs", None) is not None:
        raise UnsupportedError(
            "To transform some outputs only, build one model for each, "
            "and join them in a ModelListGP."
        )
    return copy.deepcopy(option) if isinstance(option, torch.nn.Module) else option


def several(kind: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Models of this ``kind`` if its arguments hold several outputs or data sets; else None."""
    given: dict[str, Any] = dict(zip(("train_X", "train_Y"), arguments, strict=False)) | options
    X: Any = given.get("train_X")
    Y: Any = given.get("train_Y")
    is_batch = isinstance(X, Tensor) and isinstance(Y, Tensor) and X.ndim == Y.ndim == 3
    shape: Any = np.shape(Y[:1]) if isinstance(Y, list | tuple) else getattr(Y, "shape", ())
    is_wide = len(shape) == 2 and shape[1] > 1 and hasattr(X, "__len__") and len(X) == len(Y)
    if not (is_batch or is_wide or (_is_names(Y) and is_table(X))):
        return None
    given = inspect.signature(kind.__init__).bind(None, *arguments, **options).arguments
    Yvar = given.get("train_Yvar")
    rest = {n: v for n, v in given.items() if n not in ("self", "train_X", "train_Y", "train_Yvar")}
    if is_batch:
        runs = zip(X, Y, [None] * len(X) if Yvar is None else Yvar, strict=True)
    else:
        require_aligned(train_X=X, train_Y=Y, train_Yvar=Yvar)
        count = shape[1] if is_wide else len(Y)
        if _is_names(Y) and rest.get("inputs") is None:  # no output is an input of another
            rest["inputs"] = input_names(Table(X), [*Y, *(Yvar or ())])
        runs = zip(
            [X] * count, *(_columns(part, count, "train_Y") for part in (Y, Yvar)), strict=True
        )
    members = [
        kind(*each, **{name: _for_one(value) for name, value in rest.items()}) for each in runs
    ]
    return BatchGP(*members) if is_batch else MultiOutputGP(*members)
