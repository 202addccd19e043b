"""Letting a model class return several models, if it is given several outputs or data sets."""

import copy
import inspect
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import ChainedOutcomeTransform, Standardize
from torch import Tensor

from gpytorch_het.models.batched import BatchGP
from gpytorch_het.models.multi_output import MultiOutputGP
from gpytorch_het.models.output_columns import (
    are_column_names,
    name_outputs,
    require_output_columns,
    split_columns,
)
from gpytorch_het.tables.inference import input_names
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.label_alignment import require_aligned

_DATA_ARGUMENTS = ("train_X", "train_Y", "train_Yvar")


class SplitsData:
    """A mixin by which ``HetGP(X, Y)`` may return a `MultiOutputGP` or a `BatchGP` of its kind.

    It is a class of its own, as a ``__new__`` beside ``__init__`` would hide the signature from Ax.
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        is_built_in = cls.__module__.startswith("gpytorch_het.")  # a subclass has its own arguments
        given: dict[str, Any] = dict(zip(_DATA_ARGUMENTS, arguments, strict=False)) | options
        X, Y = given.get("train_X"), given.get("train_Y")
        if is_built_in and _is_batch(X, Y):
            return _batch_of_models(cls, _by_name(cls, arguments, options))
        if is_built_in and (count := _count_output_columns(X, Y)):
            return _model_for_each_output(cls, _by_name(cls, arguments, options), count)
        return super().__new__(cls)


def _is_batch(X: Any, Y: Any) -> bool:
    """Return whether the data have a leading dimension for several data sets."""
    return isinstance(X, Tensor) and isinstance(Y, Tensor) and X.ndim == Y.ndim == 3


def _count_output_columns(X: Any, Y: Any) -> int:
    """Return the number of outputs if ``Y`` has several columns or is a list of names; else 0."""
    shape: Any = np.shape(Y[:1]) if isinstance(Y, list | tuple) else getattr(Y, "shape", ())
    if len(shape) == 2 and shape[1] > 1 and hasattr(X, "__len__") and len(X) == len(Y):
        return shape[1]
    return len(Y) if are_column_names(Y) and is_table(X) else 0


def _by_name(
    model_class: Any, arguments: tuple[Any, ...], options: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments of a call to the constructor, all by name."""
    bound = inspect.signature(model_class.__init__).bind(None, *arguments, **options).arguments
    return {name: value for name, value in bound.items() if name != "self"}


def _batch_of_models(model_class: Any, given: dict[str, Any]) -> BatchGP:
    """Return one model for each data set in the constructor's ``given`` arguments."""
    X, Y, Yvar = (given.pop(name, None) for name in _DATA_ARGUMENTS)
    data_sets = zip(X, Y, [None] * len(X) if Yvar is None else Yvar, strict=True)
    return BatchGP(*(model_class(*runs, **_for_one_model(given)) for runs in data_sets))


def _model_for_each_output(model_class: Any, given: dict[str, Any], count: int) -> MultiOutputGP:
    """Return one model for each of the ``count`` outputs in the ``given`` arguments."""
    X, Y, Yvar = (given.pop(name, None) for name in _DATA_ARGUMENTS)
    require_aligned(train_X=X, train_Y=Y, train_Yvar=Yvar)
    if are_column_names(Y) and given.get("inputs") is None:  # no output is an input of another
        given["inputs"] = input_names(Table(X), [*Y, *(Yvar if are_column_names(Yvar) else ())])
    outputs, variances = split_columns(Y, count, "train_Y"), split_columns(Yvar, count, "train_Y")
    require_output_columns([], Y, Yvar, "train_Y", "train_Yvar")
    columns = zip(outputs, variances, strict=True)
    models = [model_class(X, *each, **_for_one_model(given)) for each in columns]
    name_outputs(models, Y, Yvar)
    return MultiOutputGP(*models)


def _for_one_model(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with modules of their own, and outcome transforms for one output."""

    def convert(option: Any) -> Any:
        if type(option) is Standardize and option._outputs is None:
            return Standardize(1)
        if type(option) is ChainedOutcomeTransform:
            return ChainedOutcomeTransform(**{name: convert(step) for name, step in option.items()})
        if getattr(option, "_outputs", None) is not None:
            raise UnsupportedError(
                "To transform some outputs only, build one model for each, "
                "and join them in a ModelListGP."
            )
        return copy.deepcopy(option) if isinstance(option, torch.nn.Module) else option

    return {name: convert(option) for name, option in options.items()}
