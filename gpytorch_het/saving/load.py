"""The function that loads a saved model or design."""

from typing import Any

import torch

from gpytorch_het.clustered.model import ClusteredGP
from gpytorch_het.design import SequentialDesign
from gpytorch_het.local.model import LocalGP
from gpytorch_het.models import HetGP, HetTP, HomGP, HomTP, StochasticKriging
from gpytorch_het.models.multi_output import MultiOutputGP
from gpytorch_het.models.seeded import SeededGP
from gpytorch_het.saving import archive, records
from gpytorch_het.saving.design_parts import DesignParts
from gpytorch_het.saving.files import PathLike
from gpytorch_het.saving.model_parts import ModelParts

__all__ = ["load"]

# The model classes, by the name that a file gives as its "kind".
_MODEL_CLASSES: dict[str, Any] = {
    "HetGP": HetGP,
    "HomGP": HomGP,
    "HetTP": HetTP,
    "HomTP": HomTP,
    "StochasticKriging": StochasticKriging,
    "LocalGP": LocalGP,
    "ClusteredGP": ClusteredGP,
    "SeededGP": SeededGP,
}


def _build_model(parts: ModelParts) -> Any:
    """Return the model of one output that ``parts`` describes."""
    return _MODEL_CLASSES[parts.kind].from_parts(parts)


def load(
    path: PathLike, *, device: torch.device | str | None = None, **modules: torch.nn.Module
) -> Any:
    """Read a model or a design. No code from the file is run.

    Args:
        path: A file written by ``save``, by this release or an earlier one.
        device: Where to put the data. By default the CPU.
        **modules: Needed only for a model with a kernel, mean or transform of the user's own
            class, whose parameters are in the file but whose code is not: a module built the same
            way, under the same argument name, as in ``covar_module=MyKernel()``.
    """
    record = archive.read(path, device)
    try:
        parts = records.restore(record, dict(modules))
        if isinstance(parts, DesignParts):
            return SequentialDesign.from_parts(parts)
        if isinstance(parts, list):
            return MultiOutputGP(*(_build_model(output) for output in parts))
        return _build_model(parts)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{path} does not hold a model or design that this release knows ({error!r}). "
            "It may have been edited, or written by a later release: upgrade gpytorch_het."
        ) from error
