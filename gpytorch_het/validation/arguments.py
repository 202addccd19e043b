"""Turning what users pass into checked float64 tensors.

In every function, ``name`` is what an error message calls the argument.
"""

import difflib
import math
from collections.abc import Collection, Sequence
from numbers import Integral, Number
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import torch
from torch import Tensor

from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.validation.label_alignment import (
    Names,
    column_names,
    is_positional,
    require_names,
)
from gpytorch_het.validation.large_integers import FLOAT_INTEGER_LIMIT, warn_if_integers_merge

ArrayLike: TypeAlias = Any
"""A tensor, a NumPy array, a nested list or a pandas object."""

Seed: TypeAlias = Any
"""Whatever ``numpy.random.default_rng`` takes."""

_ROWS_SHOWN = 10
# A table of bounds whose first column has such a name has one row for each input.
_LOWER_BOUND_NAMES = ("lo", "low", "lower", "lb", "min")


def as_tensor(values: ArrayLike, name: str, device: torch.device | None = None) -> Tensor:
    """Return ``values`` in float64. A tensor keeps its graph, and perhaps its memory."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = torch.stack([torch.as_tensor(value) for value in values])
    if not isinstance(values, Tensor):
        values = _copy_to_tensor(values, name)
    if values.is_complex():
        raise ValueError(f"{name} is complex. Pass real numbers.")
    return values.to(device=device, dtype=torch.float64)


def _copy_to_tensor(values: ArrayLike, name: str) -> Tensor:
    """Return a float64 copy of anything that NumPy reads as numbers, with NaN where masked."""
    if values is None:
        raise ValueError(f"{name} is missing. Pass a tensor, an array or a list of numbers.")
    try:
        if _has_times(values):
            raise TypeError("found dates, times or durations")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":  # booleans, integers, floats and objects
            raise TypeError(f"found values of type {array.dtype}")
        return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular table of real numbers ({error}). "
            "Drop rows with missing values. For text or dates, give the model a whole table "
            'and the name of its output: (table, "y").'
        ) from None


def _has_times(values: ArrayLike) -> bool:
    """Return whether ``values`` hold times that would become bare counts of their own unit."""
    if nw.dependencies.is_pandas_dataframe(values):
        values = values.select_dtypes(exclude=["floating", "integer", "bool"])
    elif nw.dependencies.is_into_dataframe(values):
        return any(kind.is_temporal() for kind in nw.from_native(values).schema.values())
    array = np.asarray(values)
    if array.dtype != object:
        return array.dtype.kind in "mM"
    return any(isinstance(value, np.datetime64 | np.timedelta64) for value in array.flat)


def name_rows(rows: Tensor | np.ndarray) -> str:
    """Return the words that name ``rows``, given as indices or as a mask, in a message."""
    rows = torch.as_tensor(rows)
    if rows.dtype == torch.bool:
        rows = rows.nonzero()[:, 0]
    return f"{name_items('row', rows.tolist())} (counting from 0)"


def name_items(noun: str, items: Sequence[object]) -> str:
    """Return words such as "run 3" or "runs 3, 4 and 20 more" for a message."""
    shown = ", ".join(map(str, items[:_ROWS_SHOWN]))
    more = f" and {len(items) - _ROWS_SHOWN} more" if len(items) > _ROWS_SHOWN else ""
    return f"{noun}{'s' if len(items) > 1 else ''} {shown}{more}"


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
            f"{name} has shape {tuple(inputs.shape)}, but must be (rows, columns). A batch of "
            "data sets takes one batch dimension, on tensors of both inputs and outputs."
        )
    if columns is not None:
        require_columns(inputs, columns, name)
    require_finite(inputs, name)
    for j in (inputs.detach().abs() >= FLOAT_INTEGER_LIMIT).any(dim=0).nonzero()[:, 0].tolist():
        warn_if_integers_merge(_exact_column(X, j, len(inputs)), f"column {j} of {name}")
    return inputs


def _exact_column(X: ArrayLike, column: int, rows: int) -> list[Any]:
    """Return the numbers in one column of ``X`` as they were given, before any became a float."""
    if nw.dependencies.is_pandas_dataframe(X):
        values = X.iloc[:, column].tolist()
    elif nw.dependencies.is_into_dataframe(X):
        values = nw.from_native(X)[:, column].to_list()
    else:
        array = np.array(X.tolist() if isinstance(X, Tensor) else X, dtype=object)
        values = array.reshape(rows, -1)[:, column].tolist()
    return [value for value in values if isinstance(value, Number)]


def as_vector(Y: ArrayLike, name: str, rows: int, device: torch.device | None = None) -> Tensor:
    """Return one value per row, shape ``(rows,)``, which need not be finite."""
    values = as_tensor(Y, name, device)
    if values.ndim > 2 or (values.ndim == 2 and values.shape[1] != 1):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but must be (rows,) or (rows, 1). "
            "Only the constructors of HetGP and its variants take several outputs."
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
    """Return which rows of ``X``, ``(m, d)``, are inside ``box``, ``(2, d)``, or on its edge."""
    return ((box[0] <= X) & (box[1] >= X)).all(dim=-1)


def as_bounds(bounds: ArrayLike, sites: Tensor | None = None, names: Names = None) -> Tensor:
    """Return a box of shape ``(2, d)``: a row of lower bounds, then a row of upper bounds.

    It must have the columns of the training ``sites`` and their ``names``, if those are given.
    """
    labels = column_names(bounds)
    if labels and labels[0].strip().lower() in _LOWER_BOUND_NAMES:
        raise ValueError("bounds must have one column for each input, not one row. Pass bounds.T.")
    require_names(bounds, names, "bounds")
    columns = None if sites is None else sites.shape[1]
    device = None if sites is None else sites.device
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
    if _may_be_transposed(bounds, box, sites):
        warn(
            f"bounds could be read either way. They are taken as lower bounds {box[0].tolist()} "
            f"and upper bounds {box[1].tolist()}. If they are one (low, high) pair for each "
            f"input, pass torch.tensor({box.T.tolist()}); if not, pass them as a tensor.",
            DataWarning,
        )
    return box


def _may_be_transposed(bounds: ArrayLike, box: Tensor, sites: Tensor | None) -> bool:
    """Return whether ``bounds``, read as ``box``, may be a (low, high) pair for each of two inputs.

    With ``sites``, they may if the transpose is closer to the sites' range. Without, they may
    unless they have named columns or are a tensor, which follows BoTorch's convention.
    """
    if box.shape != (2, 2):
        return False
    lower, upper = box.T
    is_transpose_valid = (lower <= upper).all() and (lower < upper).any()
    if not is_transpose_valid:
        return False
    if sites is not None:
        site_box = torch.stack(sites.aminmax(dim=0))
        return bool((box.T - site_box).abs().sum() < (box - site_box).abs().sum())
    labels = column_names(bounds)
    return not isinstance(bounds, Tensor) and (labels is None or is_positional(labels))


def as_flag(value: Any, name: str) -> bool:
    """Return the argument ``name``, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole number that is at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def as_seed(seed: Seed) -> int:
    """Return a whole number for anything that ``numpy.random.default_rng`` takes."""
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a whole number of at least 0, or another NumPy seed; got {seed!r}."
        ) from None
    return int(seed if isinstance(seed, Integral) else random.integers(2**63))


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
        similar = difflib.get_close_matches(str(value), [str(each) for each in choices], 1, 0.8)
        guess = f" Did you mean {similar[0]!r}?" if similar and similar[0] != str(value) else ""
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.{guess}"
        )
