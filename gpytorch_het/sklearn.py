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
    if not nw.dependencies.is_into_dataframe(X):
        return False
    return not all(kind.is_numeric() for kind in nw.from_native(X).schema.values())


class HetGPRegressor(RegressorMixin, BaseEstimator):
    """For pipelines, cross-validation and searches. Equal rows are replicates, so split by group.

    A data frame may hold labels and dates. All its columns are inputs.

    Args:
        scoring: What `score` returns: ``"r2"``, or ``"nlpd"`` for minus the NLPD, which also
            rewards the right spread. Higher is better for both.
        kernel: As for `HetGP`, like the arguments after it.
        warp: None leaves it to the evidence.
        site_effect: The same.
        shape: Learn the skew and the tails of a run.
        transform_output: Choose among no transform, a square root and a logarithm.
        robust: Leave out wild runs, with a warning.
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
        options |= {"outcome_transform": "auto"} if options.pop("transform_output") else {}
        if _has_labels_or_dates(X):
            y = validate_data(self, y=y, y_numeric=True)
            check_consistent_length(validate_data(self, X, skip_check_array=True), y)
            frame = nw.from_native(X)
            output = "y" + "_" * sum(
                str(name).strip().casefold().startswith("y") for name in frame.columns
            )
            outputs = nw.new_series(output, y, backend=frame.implementation)
            X, y = frame.with_columns(outputs).to_native(), output
            options["inputs"] = list(map(str, frame.columns))
        else:
            X, y = validate_data(self, X, y, y_numeric=True)
        self.model_ = HetGP(X, y, **options).fit()
        return self

    def _predicted(self, X: Any) -> Prediction:
        check_is_fitted(self)
        is_table = self.model_.training_data.schema.is_table
        found = self.model_.predict(
            X := validate_data(self, X, reset=False, skip_check_array=is_table)
        )
        if len(found.mean) != len(X):
            raise ValueError("X has blank rows. Drop them.")
        return found

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of a run at each row and, if asked for, its standard deviation."""
        found = self._predicted(X)
        mean = found.mean.numpy()
        return (mean, found.total_variance.sqrt().numpy()) if return_std else mean

    def predict_interval(self, X: Any, level: float = 0.95) -> np.ndarray:
        """The lower and upper ends of the central interval for a new run, ``(m, 2)``."""
        return np.column_stack(self._predicted(X).interval(level))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², or the mean log density of the runs, as ``scoring`` says."""
        if self.scoring == "r2":
            return super().score(X, y, sample_weight)
        return float(np.average(self._predicted(X).log_prob(np.asarray(y)), weights=sample_weight))
