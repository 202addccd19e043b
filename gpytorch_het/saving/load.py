"""Loading what ``save`` wrote."""

from typing import Any

import torch

from gpytorch_het.clustered.model import ClusteredGP
from gpytorch_het.design import SequentialDesign
from gpytorch_het.local.model import LocalGP
from gpytorch_het.models import HetGP, HetTP, HomGP, HomTP, StochasticKriging
from gpytorch_het.models.multi_output import MultiOutputGP
from gpytorch_het.models.seeded import SeededGP
from gpytorch_het.saving import archive, records
from gpytorch_het.saving.archive import PathLike
from gpytorch_het.saving.design_parts import DesignParts

__all__ = ["load"]

_MODELS: tuple[Any, ...] = (
    HetGP,
    HomGP,
    HetTP,
    HomTP,
    StochasticKriging,
    LocalGP,
    ClusteredGP,
    SeededGP,
)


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
        kinds = {kind.__name__: kind for kind in _MODELS}
        if isinstance(parts, list):
            return MultiOutputGP(*(kinds[each.kind].from_parts(each) for each in parts))
        return kinds[parts.kind].from_parts(parts)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{path} does not hold a model or design that this release knows ({error!r}). "
            "It may have been edited, or written by a later release: upgrade gpytorch_het."
        ) from error
