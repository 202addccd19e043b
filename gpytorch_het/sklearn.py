"""`HetGP` as a scikit-learn regressor."""

from typing import Any, Self

import narwhals as nw
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from gpytorch_het.models import HetGP
from gpytorch_het.prediction import Prediction
from gpytorch_het.validation.arguments import require_choice

__all__ = ["HetGPRegressor"]


def _has_labels_or_dates(X: Any) -> bool:
    """Return whether ``X`` is a data frame with a column that is not numeric."""
    if not nw.dependencies.is_into_dataframe(X):
        return False
    return not all(kind.is_numeric() for kind in nw.from_native(X).schema.values())


def _output_name(columns: list[str]) -> str:
    """Return "y" with an underscore for each of ``columns`` that starts with that letter."""
    num_similar = sum(name.strip().casefold().startswith("y") for name in columns)
    return "y" + "_" * num_similar


class HetGPRegressor(RegressorMixin, BaseEstimator):
    """`HetGP` as a regressor for scikit-learn's pipelines, cross-validation and searches.

    Equal rows are replicates, so split by group.

    A data frame may hold labels and dates. All its columns are inputs.

    Args:
        scoring: What `score` returns: ``"r2"``, or ``"nlpd"`` for minus the NLPD, which also
            rewards the right spread. Higher is better for both.
        kernel: The name of the kernel. This and the arguments after it are as for `HetGP`.
        warp: Whether to warp the inputs. None lets the marginal likelihood decide.
        site_effect: Whether the runs at a site share an error. None lets the marginal likelihood
            decide.
        shape: Learn the skew and the tails of a run.
        transform_output: Choose among no transform, a square root and a logarithm.
        robust: Leave out outliers, with a warning.
        approximation: ``"auto"``, ``"exact"`` or ``"vecchia"``.

    Attributes:
        model_: The fitted `HetGP`.
    """

    def __init__(
        self,
        *,
        scoring: str = "r2",
        kernel: str = "matern52",
        warp: bool | None = None,
        site_effect: bool | None = None,
        shape: bool = True,
        transform_output: bool = False,
        robust: bool = True,
        approximation: str = "auto",
    ) -> None:
        self.scoring = scoring
        self.kernel = kernel
        self.warp = warp
        self.site_effect = site_effect
        self.shape = shape
        self.transform_output = transform_output
        self.robust = robust
        self.approximation = approximation

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to inputs ``(N, d)`` and outputs ``(N,)``, which go by position."""
        options = self.get_params()
        require_choice(options.pop("scoring"), "scoring", ("r2", "nlpd"))
        if options.pop("transform_output"):
            options["outcome_transform"] = "auto"
        if _has_labels_or_dates(X):
            # HetGP reads labels and dates from a table that holds the output too.
            y = validate_data(self, y=y, y_numeric=True)
            check_consistent_length(validate_data(self, X, skip_check_array=True), y)
            frame = nw.from_native(X)
            inputs = [str(name) for name in frame.columns]
            output = _output_name(inputs)  # an input may be called "y"
            table = frame.with_columns(nw.new_series(output, y, backend=frame.implementation))
            model = HetGP(table.to_native(), output, inputs=inputs, **options)
        else:
            X, y = validate_data(self, X, y, y_numeric=True)
            model = HetGP(X, y, **options)
        self.model_ = model.fit()
        return self

    def _prediction(self, X: Any) -> Prediction:
        """Return the fitted model's prediction at each row of ``X``, after checking ``X``."""
        check_is_fitted(self)
        is_table = self.model_.training_data.schema.is_table
        X = validate_data(self, X, reset=False, skip_check_array=is_table)
        prediction = self.model_.predict(X)
        if len(prediction.mean) != len(X):
            raise ValueError("X has blank rows. Drop them.")
        return prediction

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the mean of a run at each row and, if asked for, its standard deviation."""
        prediction = self._prediction(X)
        mean = prediction.mean.numpy()
        return (mean, prediction.total_variance.sqrt().numpy()) if return_std else mean

    def predict_interval(self, X: Any, level: float = 0.95) -> np.ndarray:
        """Return the lower and upper ends of the central interval for a new run, ``(m, 2)``."""
        return np.column_stack(self._prediction(X).interval(level))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², or the mean log density of the runs, as ``scoring`` says."""
        if self.scoring == "r2":
            return super().score(X, y, sample_weight)
        return float(np.average(self._prediction(X).log_prob(np.asarray(y)), weights=sample_weight))
