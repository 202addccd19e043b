"""BoTorch's transforms, learned from summarised runs once and then left alone.

They need not follow later data, because the priors and floors follow it instead.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputTransform,
    Normalize,
)
from botorch.models.transforms.outcome import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    OutcomeTransform,
    Power,
    Standardize,
)
from botorch.utils.types import DEFAULT
from gpytorch.kernels import IndexKernel, ScaleKernel
from torch import Tensor

from gpytorch_het._inputs import ArrayLike, as_inputs, as_outputs, name_rows
from gpytorch_het.replicates import Replicates


def learn_input_transform(
    transform: Any, data: Replicates, isotropic: bool, labels: list[int]
) -> InputTransform | None:
    """A private copy of ``transform``, trained on the sites and put in eval mode.

    The default one leaves the columns ``labels`` alone.
    """
    sites = data.sites
    if transform is None:
        return None
    if transform is DEFAULT:
        lower, width = data._box(isotropic)
        lower[labels], width[labels] = 0.0, 1.0
        return Normalize(d=len(lower), bounds=torch.stack([lower, lower + width])).eval()
    if not isinstance(transform, InputTransform):
        raise TypeError("input_transform must be a BoTorch InputTransform, or None.")
    if any(parameter.requires_grad for parameter in transform.parameters()):
        raise UnsupportedError(
            "An input transform with learned parameters would move the sites under the noise "
            "model. Use warp=True instead."
        )
    transform = copy.deepcopy(transform).to(sites)
    for part in _input_steps(transform):
        always = part.transform_on_train and part.transform_on_eval and part.transform_on_fantasize
        if part.is_one_to_many or not always:
            raise UnsupportedError(
                f"{type(part).__name__} does not map each input to one point in every mode, "
                "which the noise model needs. Apply it outside the model."
            )
    transformed = transform.train()(sites)
    if transformed.ndim != 2:
        raise UnsupportedError("A batched input transform is not supported. Drop its batch shape.")
    return transform.eval()


def index_columns(kernel: Any, count: int | Tensor) -> list[int]:
    """Which of ``count`` columns the kernel reads as indices of tasks."""
    columns = torch.arange(count) if isinstance(count, int) else count
    if getattr(kernel, "active_dims", None) is not None:
        columns = columns[kernel.active_dims.cpu().clamp(max=len(columns) - 1)]
    if isinstance(kernel, IndexKernel):
        return columns.tolist()
    while isinstance(kernel, ScaleKernel):  # it applies its base kernel's active_dims itself
        kernel = kernel.base_kernel
        if isinstance(kernel, IndexKernel):
            return columns.tolist()
    parts = kernel.children() if isinstance(kernel, torch.nn.Module) else ()
    return [column for part in parts for column in index_columns(part, columns)]


def require_whole_indices(kernel: Any, sites: Tensor, warp: bool) -> None:
    indices = sites[:, index_columns(kernel, sites.shape[1])]
    if indices.numel() and (warp or (indices != indices.round()).any()):
        raise ValueError(
            "An IndexKernel needs whole numbers, which no transform or warp may change. Pass it to "
            "the constructor, with the default input_transform and warp=False."
        )


def _input_steps(transform: InputTransform) -> list[Any]:
    return list(transform.values()) if isinstance(transform, ChainedInputTransform) else [transform]


def input_scale(transform: InputTransform | None, like: Tensor) -> Tensor | None:
    """The user's units for one transformed unit of each column; None if there is no such thing."""
    scale = torch.ones_like(like)
    for part in [] if transform is None else _input_steps(transform):
        if not isinstance(part, AffineInputTransform):
            return None
        coefficient = part.coefficient.reshape(-1).to(like)
        columns = getattr(part, "indices", slice(None))
        scale[columns] *= 1 / coefficient if part.reverse else coefficient
    return scale


def outcome_steps(
    transform: OutcomeTransform | None,
) -> tuple[list[OutcomeTransform], Standardize | None]:
    """The nonlinear steps, which must come before averaging, and the final standardisation."""
    if transform is None:
        return [], None
    chained = isinstance(transform, ChainedOutcomeTransform)
    steps: list[Any] = list(transform.children()) if chained else [transform]
    last = steps.pop() if steps and type(steps[-1]) is Standardize else None
    single = last is None or (last._m == 1 and not last._batch_shape and last._outputs is None)
    if not single or any(type(step) not in (Log, Power, Bilog) for step in steps):
        raise UnsupportedError(
            "outcome_transform must be Standardize(m=1), Log, Power or Bilog, or a chain of "
            "those with Standardize last. Apply any other transform to Y beforehand."
        )
    return steps, last


def models_logs(transform: OutcomeTransform | None) -> bool:
    """Whether the model is of log Y rather than Y. Other nonlinear transforms are refused."""
    steps, _ = outcome_steps(transform)
    if [type(step) for step in steps] not in ([], [Log]):
        raise UnsupportedError(
            "This has no closed form under outcome transforms other than Log and Standardize. "
            "Draw samples from posterior(X)."
        )
    return bool(steps)


def straightened(
    transform: OutcomeTransform | None, data: Replicates, X: ArrayLike, Y: ArrayLike
) -> Replicates:
    """``data``, the summary of ``X`` and ``Y``, after the nonlinear steps of ``transform``."""
    steps, _ = outcome_steps(transform)
    if not steps:
        return data
    if isinstance(X, Replicates) or data._reports is not None:
        raise UnsupportedError(
            "A nonlinear outcome transform needs raw runs without variances. "
            "Transform the runs before summarising them."
        )
    inputs = as_inputs(X, "X", device=data.sites.device)
    outputs = as_outputs(Y, "Y", len(inputs), inputs.device).unsqueeze(-1)
    for step in steps:
        outputs, _ = step(outputs)
    if (bad := ~torch.isfinite(outputs[:, 0])).any():
        raise ValueError(
            f"The outcome transform is not finite for Y in {name_rows(bad)}. "
            "Log and Power need positive outputs."
        )
    return Replicates.from_runs(inputs, outputs)


def copy_outcome_transform(transform: Any) -> OutcomeTransform | None:
    """A private copy of ``transform``, in eval mode."""
    if transform is None:
        return None
    transform = Standardize(m=1) if transform is DEFAULT else copy.deepcopy(transform)
    outcome_steps(transform)
    return transform.eval()


def learn_standardization(transform: OutcomeTransform | None, data: Replicates) -> None:
    """Set the final ``Standardize`` to the mean and spread of all runs, not of the site means."""
    _, last = outcome_steps(transform)
    if last is not None:
        mean, variance = data._moments
        last.means = data.means.new_full((1, 1), mean)
        last.stdvs = data.means.new_full((1, 1), math.sqrt(variance))
        last._stdvs_sq = last.stdvs.square()
        last._is_trained = torch.tensor(True, device=data.means.device)


def offset_and_scale(transform: OutcomeTransform | None) -> tuple[float, float]:
    """The model's outputs are ``(y - offset) / scale``, after any nonlinear steps."""
    _, last = outcome_steps(transform)
    return (0.0, 1.0) if last is None else (last.means.item(), last.stdvs.item())


def transformed(
    data: Replicates, inputs: InputTransform | None, outcome: OutcomeTransform | None
) -> Replicates:
    """Straightened data in the model's own units."""
    sites = data.sites if inputs is None else inputs(data.sites).detach()
    if (bad := ~torch.isfinite(sites).all(dim=-1)).any():
        raise ValueError(
            f"The input transform is not finite at the site {data.sites[bad][0].tolist()}. "
            "Check its bounds and domain."
        )
    return data._rescaled(sites, *offset_and_scale(outcome))
