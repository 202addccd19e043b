"""A model of several outputs, which holds an independent model for each."""

from typing import Any, Self

import torch
from botorch.models import ModelListGP
from botorch.sampling import ListSampler
from torch import Tensor

from gpytorch_het.models.model_list import MemberLikelihoods, Members
from gpytorch_het.models.output_columns import (
    name_outputs,
    output_names,
    require_output_columns,
    split_columns,
)
from gpytorch_het.prediction import Prediction
from gpytorch_het.saving import records
from gpytorch_het.saving.files import PathLike
from gpytorch_het.validation.arguments import ArrayLike, as_tensor
from gpytorch_het.validation.label_alignment import require_aligned, require_output_order


class MultiOutputGP(Members, ModelListGP):  # type: ignore[misc]
    """What a model class returns for several outputs: a ``ModelListGP`` with one model for each.

    Attributes:
        models: Those models, which diagnostics, plots and this package's criteria take.
    """

    def __init__(self, *models: Any) -> None:
        super().__init__(*models)
        self.likelihood = MemberLikelihoods(models)

    def __repr__(self) -> str:
        count = len(self.models)
        names = output_names(self.models) or range(count)
        return self._format_members(f"{count} outputs", [f"output {name!r}" for name in names])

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
        """Add runs in place, with a column for each output. Named columns must be in order."""
        require_aligned(new_X=new_X, new_Y=new_Y, new_Yvar=new_Yvar)
        outputs = split_columns(new_Y, len(self.models), "new_Y")
        variances = split_columns(new_Yvar, len(self.models), "new_Y")
        require_output_columns(self.models, new_Y, new_Yvar, "new_Y", "new_Yvar")
        runs = list(zip(self.models, outputs, variances, strict=True))
        for member, Y, Yvar in runs:  # so that a bad column leaves all as they were
            member.training_data.merged(member.training_data.new_runs(new_X, Y, Yvar))
        for member, Y, Yvar in runs:
            member.update(new_X, Y, Yvar, refit=refit)
        name_outputs(self.models, new_Y, new_Yvar)
        return self

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the runs of each model. As in BoTorch, ``targets`` is ``(outputs, N)``."""
        if hasattr(targets, "columns"):
            raise ValueError(
                "targets must be a tensor with a row for each output, standardised as in BoTorch. "
                "To add the runs of a table, use update."
            )
        rows = [None] * len(self.models) if targets is None else targets
        labels = [str(getattr(row, "name", None)) for row in rows]  # of any Series
        require_output_order(labels, output_names(self.models), "targets")
        if len(rows) != len(self.models):
            raise ValueError(f"targets must have a row for each of {len(self.models)} outputs.")
        for member, row in zip(self.models, rows, strict=True):  # check all before any change
            member.training_data.with_runs(inputs, row, member.train_inputs[0], strict)
        for member, row in zip(self.models, rows, strict=True):
            member.set_train_data(inputs, row, strict)

    def condition_on_observations(self, X: Any, Y: Tensor, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """A new model that has also seen these runs. ``X`` may be a list, with one per output."""
        count = len(self.models)
        inputs = X if isinstance(X, list | tuple) else [X] * count
        for points in inputs:
            require_aligned(X=points, Y=Y, noise=noise)
        require_output_columns(self.models, Y, noise, "Y", "noise")
        Y = as_tensor(Y, "Y")
        if Y.shape[-1] != count:
            raise ValueError(f"Y has shape {tuple(Y.shape)}, but the model has {count} outputs.")
        noises = [None] * count if noise is None else as_tensor(noise, "noise").split(1, dim=-1)
        runs = zip(self.models, inputs, Y.split(1, dim=-1), noises, strict=True)
        return type(self)(*(member.condition_on_observations(*each) for member, *each in runs))

    def fantasize(  # type: ignore[override]
        self, X: Tensor, sampler: Any, observation_noise: Any = None, **options: Any
    ) -> Any:
        """A model that has also seen draws from the posterior at ``X``, as in BoTorch."""
        if isinstance(sampler, ListSampler):
            return super().fantasize(X, sampler, observation_noise, **options)
        # One draw for all outputs: a sampler would give each the same base samples.
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, Y, observation_noise)

    def save(self, path: PathLike) -> None:
        """Write all the models to one file, which `gpytorch_het.load` reads."""
        records.save(path, [member.parts() for member in self.models])
