"""`HetGP` as a scikit-learn regressor."""

from dataclasses import replace
from typing import Any, Self

import narwhals as nw
import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
from torch import Tensor

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.models.multi_output import MultiOutputGP
from gpytorch_het.models.weighted import fit_weighted
from gpytorch_het.prediction import Prediction
from gpytorch_het.tables.inference import infer_column
from gpytorch_het.tables.parsing import canonical_name, normalize_text
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.arguments import (
    as_inputs,
    as_outputs,
    as_tensor,
    name_rows,
    require_choice,
)
from gpytorch_het.validation.label_alignment import column_names

__all__ = ["HetGPRegressor"]


def _has_labels_or_dates(X: Any) -> bool:
    """Return whether ``X`` is a data frame with a column that is not numeric."""
    if not nw.dependencies.is_into_dataframe(X):
        return False
    kinds = nw.from_native(X).schema.values()
    return not all(kind.is_numeric() for kind in kinds)


def _input_names(frame: Any) -> list[str]:
    """Return the names of a frame's columns, or default ones if only spaces tell any two apart."""
    names = [normalize_text(name) for name in column_names(frame) or ()]
    return names if len(set(names)) == len(names) else Schema.for_array(len(names)).names


def _output_name(inputs: list[str]) -> str:
    """Return "y", with as many underscores as it needs to differ from the ``inputs``."""
    name, taken = "y", {canonical_name(name) for name in inputs}
    while name in taken:
        name += "_"
    return name


def _as_table(X: Any, names: list[str]) -> Table:
    """Return all rows of a frame or an array, whose columns get these ``names``.

    They go by position, unless they have the names already.
    """
    if not nw.dependencies.is_into_dataframe(X):
        array = check_array(np.asarray(X, dtype=object), dtype=None, ensure_all_finite=False)
        table = Table(dict(zip(names, array.T, strict=True)))
    elif sorted(column_names(X) or ()) == sorted(names):
        table = Table(X)
    else:
        frame = nw.from_native(X)
        table = Table(frame.rename(dict(zip(frame.columns, names, strict=True))).to_native())
    table.rows = np.arange(table.size)  # a blank row is refused, not skipped
    return table


def _read_table(X: Any, rows: Tensor) -> tuple[Schema, Tensor]:
    """Return the schema of these rows of a frame with labels or dates, and their coded inputs."""
    names = _input_names(X)
    table = _as_table(X, names)
    table.rows = rows.numpy()
    columns = [infer_column(table[name]) for name in names]
    for j, column in enumerate(columns):
        if {type(label) for label in column.labels} == {bool}:  # a fold may have only one of them
            columns[j] = replace(column, labels=(False, True))
    schema = Schema(tuple(columns), _output_name(names))
    return schema, schema.read(table)


def _as_weights(sample_weight: Any, num_rows: int) -> Tensor:
    """Return the checked weight of each row, ``(num_rows,)``. One number serves for all."""
    weights = as_tensor(1.0 if sample_weight is None else sample_weight, "sample_weight").detach()
    if weights.shape not in ((), (num_rows,)):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}, but must be ({num_rows},). Pass one "
            "weight for each row."
        )
    weights = as_outputs(weights.expand(num_rows), "sample_weight", num_rows)
    if (weights < 0).any():
        raise ValueError(
            f"sample_weight is negative in {name_rows(weights < 0)}. To leave a row out, pass zero."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")
    return weights


def _copies_as_weights(inputs: Tensor, outputs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows to fit and their weights. To scikit-learn, w copies of a row are weight w.

    Where some replicates differ, equal ones may be chance ties, and stay rows of their own.
    """
    runs = torch.column_stack([inputs, outputs]).numpy()
    first, groups = group_equal_rows(runs)
    if len(first) == len(group_equal_rows(inputs.numpy())[0]):
        weights = torch.from_numpy(groups).bincount(weights)
    else:
        first = np.arange(len(runs))
    # Sorted, the rows give the same fit to the last bit however they were copied or shuffled.
    is_weighted = (weights != weights[0]).any()
    order = np.lexsort(runs[first].T) if is_weighted else np.arange(len(first))
    return torch.from_numpy(first[order]), weights[torch.from_numpy(order)]


def _stack_outputs(values: list[Any]) -> np.ndarray:
    """Return the array of one output as it is, or those of several along a new second axis."""
    return np.asarray(values[0]) if len(values) == 1 else np.stack(values, axis=1)


class HetGPRegressor(RegressorMixin, BaseEstimator):
    """`HetGP` as a regressor for scikit-learn's pipelines, cross-validation and searches.

    Equal rows are replicates, so split by group.

    A data frame may hold labels and dates. All its columns are inputs. Each of several outputs
    gets an independent model.

    Args:
        scoring: What `score` returns: ``"r2"``, or ``"nlpd"`` for minus the NLPD, which also
            rewards the right spread. Higher is better for both.
        kernel: The name of the kernel. This and the arguments after it are as for `HetGP`.
        warp: Whether to warp the inputs. None lets the marginal likelihood decide.
        site_effect: Whether the runs at a site share an error. None lets the marginal likelihood
            decide.
        shape: Learn the skew and the tails of a run.
        average: Average over the uncertainty of the hyperparameters.
        transform_output: Choose among no transform, a square root and a logarithm.
        robust: Leave out outliers, with a warning.
        approximation: ``"auto"``, ``"exact"`` or ``"vecchia"``.

    Attributes:
        model_: The fitted `HetGP`, or a `MultiOutputGP` of one for each output. Its own
            predictions take no account of ``sample_weight``.
    """

    # The GP of each output under the weights; None or empty if they make no difference.
    _weighted_gps: tuple[FrozenGP | None, ...] = ()

    def __init__(
        self,
        *,
        scoring: str = "r2",
        kernel: str = "matern52",
        warp: bool | None = None,
        site_effect: bool | None = None,
        shape: bool = True,
        average: bool = True,
        transform_output: bool = False,
        robust: bool = True,
        approximation: str = "auto",
    ) -> None:
        self.scoring = scoring
        self.kernel = kernel
        self.warp = warp
        self.site_effect = site_effect
        self.shape = shape
        self.average = average
        self.transform_output = transform_output
        self.robust = robust
        self.approximation = approximation

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to inputs ``(N, d)`` and outputs ``(N,)`` or ``(N, k)``, which go by position.

        Args:
            sample_weight: How much each row counts, ``(N,)``. Only the ratios matter, and a row of
                weight zero is dropped. The hyperparameters and the noise variance r(x) are learned,
                without weights, from the rows that have at least 0.001 of the mean weight, and
                always from the ten heaviest (half of all, if that is fewer). The weights are scaled
                to average 1 on those rows. Then each row enters the posterior of the mean with the
                noise variance r(x) / weight. Intervals are for a new run, with variance r(x).
                Outliers are found without regard to weights. A row that is given twice has a weight
                of 2, unless the data have replicates that differ: then it is two runs that tie.
        """
        options = self.get_params()
        require_choice(options.pop("scoring"), "scoring", ("r2", "nlpd"))
        if options.pop("transform_output"):
            options["outcome_transform"] = "auto"
        schema, inputs, outputs, weights, rows = self._read_runs(X, y, sample_weight)
        fits = [fit_weighted(inputs, Y, weights, rows, schema, options) for Y in outputs.T]
        models, self._weighted_gps = zip(*fits, strict=True)
        self.model_ = models[0] if len(models) == 1 else MultiOutputGP(*models)
        validate_data(self, X, skip_check_array=True)  # notes the number and the names of columns
        return self

    def _read_runs(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Schema, Tensor, Tensor, Tensor, Tensor]:
        """Return the schema, and the m rows of positive weight.

        They are inputs ``(m, d)``, outputs ``(m, k)``, weights ``(m,)`` and positions ``(m,)``.
        """
        unfitted = clone(self)  # validate_data changes its estimator, and a refusal must not
        is_table = _has_labels_or_dates(X)
        if is_table:
            y = validate_data(unfitted, y=y, y_numeric=True, multi_output=True)
            check_consistent_length(validate_data(unfitted, X, skip_check_array=True), y)
        else:
            checked, y = validate_data(unfitted, X, y, y_numeric=True, multi_output=True)
        outputs = as_tensor(y.toarray() if issparse(y) else y, "y").reshape(y.shape[0], -1)
        weights = _as_weights(sample_weight, len(outputs))
        rows = weights.nonzero()[:, 0]
        if is_table:
            schema, inputs = _read_table(X, rows)
        else:
            # A frame may have large integers, which scikit-learn's copy has rounded.
            is_frame = nw.dependencies.is_into_dataframe(X)
            inputs = as_inputs(X if is_frame else checked, "X")[rows]
            schema = Schema.for_array(inputs.shape[1])
        kept, weights = _copies_as_weights(inputs, outputs[rows], weights[rows])
        return schema, inputs[kept], outputs[rows][kept], weights, rows[kept]

    def _predictions(self, X: Any) -> list[Prediction]:
        """Return the prediction of each output at each row of ``X``, after checking ``X``."""
        check_is_fitted(self)
        models = self.model_.models if isinstance(self.model_, MultiOutputGP) else [self.model_]
        schema = models[0].training_data.schema
        X = validate_data(self, X, reset=False, skip_check_array=schema.is_table)
        points = schema.read(_as_table(X, schema.names)) if schema.is_table else as_inputs(X, "X")
        gps = self._weighted_gps or [None] * len(models)
        return [(gp or model).predict(points) for gp, model in zip(gps, models, strict=True)]

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the mean of a run at each row and, if asked for, its standard deviation.

        Each is ``(m,)``, or ``(m, k)`` for several outputs.
        """
        predictions = self._predictions(X)
        mean = _stack_outputs([each.mean for each in predictions])
        if not return_std:
            return mean
        return mean, _stack_outputs([each.total_variance.sqrt() for each in predictions])

    def predict_interval(self, X: Any, level: float = 0.95) -> np.ndarray:
        """Return the lower and upper ends of the central interval for a new run.

        They are ``(m, 2)``, or ``(m, k, 2)`` for several outputs.
        """
        return _stack_outputs(
            [np.column_stack(each.interval(level)) for each in self._predictions(X)]
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², or the mean log density of the runs, as ``scoring`` says.

        It is averaged over any several outputs, and over the rows with ``sample_weight``.
        """
        weights = None if sample_weight is None else _as_weights(sample_weight, len(y)).numpy()
        if self.scoring == "r2":
            return super().score(X, y, weights)
        predictions, outputs = self._predictions(X), as_tensor(y, "y")
        columns = outputs.reshape(len(outputs), -1).T
        if len(columns) != len(predictions):
            raise ValueError(
                f"y has {len(columns)} column(s), but the model has {len(predictions)} output(s). "
                "Pass one column for each."
            )
        log_probs = [each.log_prob(Y) for each, Y in zip(predictions, columns, strict=True)]
        return float(np.average(np.mean(np.stack(log_probs), axis=0), weights=weights))
