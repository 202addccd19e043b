"""Turning what users pass into checked float64 tensors."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

ArrayLike: TypeAlias = Any
"""A tensor, a NumPy array, a nested list or a pandas object."""

_ROWS_SHOWN = 10


def as_tensor(values: ArrayLike, name: str, device: torch.device | None = None) -> Tensor:
    """Convert to float64. A tensor keeps its graph and may share memory with the result."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = torch.stack([torch.as_tensor(value) for value in values])
    if not isinstance(values, Tensor):
        if values is None:
            raise ValueError(f"{name} is missing. Pass a tensor, an array or a list of numbers.")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        try:
            array = np.asarray(values)
            if array.dtype.kind not in "biufO":
                raise TypeError(f"found values of type {array.dtype}")
            values = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a rectangular table of real numbers ({error}). "
                "Encode other columns as numbers, and drop rows with missing values."
            ) from None
    if values.is_complex():
        raise ValueError(f"{name} is complex. Pass real numbers.")
    return values.to(device=device, dtype=torch.float64)


def name_rows(mask: Tensor) -> str:
    """Name the rows that a boolean vector marks, for an error message."""
    rows = mask.nonzero()[:, 0]
    shown = ", ".join(str(row) for row in rows[:_ROWS_SHOWN].tolist())
    more = f" and {len(rows) - _ROWS_SHOWN} more" if len(rows) > _ROWS_SHOWN else ""
    return f"row{'s' if len(rows) > 1 else ''} {shown}{more} (counting from 0)"


def require_finite(values: Tensor, name: str) -> None:
    """Raise if a row of ``values`` holds a NaN or an infinity."""
    finite = torch.isfinite(values)
    if not finite.all():
        rows = ~finite.reshape(len(values), -1).all(dim=-1)
        raise ValueError(
            f"{name} has NaN or infinite values in {name_rows(rows)}. Drop or correct them."
        )


def require_columns(X: Tensor, columns: int, name: str) -> None:
    """Raise unless ``X`` has shape ``(..., m, columns)``."""
    if X.ndim < 2 or X.shape[-1] != columns:
        raise ValueError(
            f"{name} has shape {tuple(X.shape)}, but {columns} column(s) are expected. "
            f"Pass one row per point: shape (m, {columns})."
        )


def as_inputs(
    X: ArrayLike, name: str, columns: int | None = None, device: torch.device | None = None
) -> Tensor:
    """Return finite inputs of shape ``(m, d)``; a 1-D ``X`` is one column."""
    inputs = as_tensor(X, name, device)
    if inputs.ndim < 2:
        inputs = inputs.reshape(-1, 1)
    if inputs.ndim > 2 or inputs.shape[1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(inputs.shape)}, but must be (rows, columns). Batches of "
            "data sets are not supported: use one model for each, and `leave_one_out` to "
            "cross-validate."
        )
    if columns is not None:
        require_columns(inputs, columns, name)
    require_finite(inputs, name)
    return inputs


def as_vector(Y: ArrayLike, name: str, rows: int, device: torch.device | None = None) -> Tensor:
    """Return one value per row, shape ``(rows,)``, which need not be finite."""
    values = as_tensor(Y, name, device)
    if values.ndim > 2 or (values.ndim == 2 and values.shape[1] != 1):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but must be (rows,) or (rows, 1). "
            "For several outputs, put one model for each in a ModelListGP."
        )
    if values.numel() != rows:
        raise ValueError(
            f"{name} has {values.numel()} rows, but the inputs have {rows}. "
            "Pass one value per row of inputs."
        )
    return values.reshape(rows)


def as_outputs(Y: ArrayLike, name: str, rows: int, device: torch.device | None = None) -> Tensor:
    """Return one finite value per row, shape ``(rows,)``."""
    values = as_vector(Y, name, rows, device)
    require_finite(values, name)
    return values


def in_box(X: Tensor, box: Tensor) -> Tensor:
    """Whether each row of ``X``, ``(m, d)``, is inside ``box``, ``(2, d)``, or on its edge."""
    return ((box[0] <= X) & (box[1] >= X)).all(dim=-1)


def as_bounds(
    bounds: ArrayLike, columns: int | None = None, device: torch.device | None = None
) -> Tensor:
    """Return a box of shape ``(2, d)``: lower bounds, then upper bounds."""
    box = as_tensor(bounds, "bounds", device).detach().clone()
    if box.shape == (2,):
        box = box.unsqueeze(-1)
    if box.ndim != 2 or len(box) != 2 or columns not in (None, box.shape[1]):
        raise ValueError(
            f"bounds has shape {tuple(box.shape)}, but must be (2, {columns or 'd'}): "
            "a row of lower bounds, then a row of upper bounds."
        )
    if not (torch.isfinite(box).all() and (box[0] <= box[1]).all()):
        raise ValueError(
            f"bounds must be finite, with the lower bounds in the first row; got {box.tolist()}."
        )
    return box


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole number that is at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def as_number(value: Any, name: str, minimum: float = -math.inf) -> float:
    """Return a finite number that is at least ``minimum``."""
    number = as_tensor(value, name).detach()
    if number.numel() != 1 or not math.isfinite(number.item()) or number.item() < minimum:
        limit = f" of at least {minimum}" if math.isfinite(minimum) else ""
        raise ValueError(f"{name} must be one finite number{limit}; got {value!r}.")
    return number.item()


def require_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def column_names(X: ArrayLike) -> list[str] | None:
    """The column names of a data frame, or None for other tables and unnamed columns."""
    names = list(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def require_names(X: ArrayLike, expected: list[str] | None, name: str) -> None:
    """Raise if a data frame's columns differ from those of the training data."""
    found = column_names(X)
    if found is not None and expected is not None and found != expected:
        raise ValueError(
            f"{name} has columns {found}, but the training data had {expected}. "
            f"Select them in that order: {name}[{expected}]."
        )
