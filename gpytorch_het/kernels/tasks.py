"""Finding the columns that an ``IndexKernel`` reads as tasks, which no transform may change."""

from typing import Any

import torch
from gpytorch.kernels import IndexKernel, ScaleKernel
from torch import Tensor


def task_columns(kernel: Any, sites: Tensor, columns: Tensor | None = None) -> list[int]:
    """Return the columns of ``sites`` that ``kernel`` reads as indices of tasks.

    ``columns`` are those that the kernel is given; by default all.
    """
    columns = torch.arange(sites.shape[1]) if columns is None else columns
    if getattr(kernel, "active_dims", None) is not None:
        columns = columns[kernel.active_dims.cpu().clamp(max=len(columns) - 1)]
    while isinstance(kernel, ScaleKernel):  # it applies its base kernel's active_dims itself
        kernel = kernel.base_kernel
    if isinstance(kernel, IndexKernel):
        return columns.tolist()
    parts = kernel.children() if isinstance(kernel, torch.nn.Module) else ()
    return [column for part in parts for column in task_columns(part, sites, columns)]


def require_whole_indices(kernel: Any, sites: Tensor, is_warped: bool) -> None:
    """Raise unless the task columns of the transformed ``sites`` reach the kernel as integers."""
    tasks = task_columns(kernel, sites)
    if tasks and (is_warped or (sites[:, tasks] % 1).any()):
        raise ValueError(
            "An IndexKernel needs whole numbers, which no transform or warp may change. Pass it to "
            "the constructor, with the default input_transform and warp=False."
        )
