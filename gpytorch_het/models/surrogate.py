"""The base classes of the models, which give each its data, its summary and ``save``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import refuse_reports
from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.layout import Listing
from gpytorch_het.reporting.summary import format_by_column, format_summary
from gpytorch_het.saving import records
from gpytorch_het.saving.files import PathLike
from gpytorch_het.saving.model_parts import ModelParts
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.model_units import Transforms
from gpytorch_het.validation.arguments import ArrayLike

FitT = TypeVar("FitT")


class Surrogate:
    """A model of a simulator, built from runs and read with `predict`."""

    training_data: TrainingData

    @property
    def replicates(self) -> Replicates:
        """The training data, in the user's units."""
        return self.training_data.given

    def predict(self, X: ArrayLike) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the units of the outputs."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the model and its data to one file, atomically. `gpytorch_het.load` reads it."""
        records.save(path, self.parts())

    def parts(self) -> ModelParts:
        """Return all that a file must hold."""
        raise NotImplementedError

    @property
    def _built_in_name(self) -> str:
        """The name of this class or, for a user's subclass, of the model that it extends."""
        classes = type(self).__mro__
        return next(c.__name__ for c in classes if c.__module__.startswith("gpytorch_het."))

    def _format_by_column(self, values: Tensor, note: str = "") -> Listing:
        """Return the text for one number for each column, and a ``note`` after it."""
        return format_by_column(values, self.training_data.schema, note)

    def _format_summary(
        self, rows: Mapping[str, str | Listing], predict: Callable[..., Any] | None = None
    ) -> str:
        """Return the text of ``print(model)`` around its own ``rows``: see `format_summary`."""
        return format_summary(type(self).__name__, self.training_data, rows, predict)


class LargeSurrogate(Surrogate, Generic[FitT]):
    """A model for many sites. It is not a torch module, and fits itself on first use."""

    _options: dict[str, Any]
    """The keyword arguments of the constructor."""

    def __init__(
        self, train_X: ArrayLike | Replicates, train_Y: ArrayLike, inputs: Sequence[str] | None
    ) -> None:
        self._fitted: FitT | None = None
        self._set_training_data(
            TrainingData.from_arguments(train_X, train_Y, transforms=Transforms(), inputs=inputs)
        )

    def _set_training_data(self, data: TrainingData) -> None:
        """Screen ``data``, and make it the training data."""
        refuse_reports(data.given)
        self.training_data = data.screened(self._options["robust"])

    def fit(self) -> Self:
        """Fit the model to its present runs."""
        raise NotImplementedError

    def _ensure_fitted(self) -> FitT:
        """Return the result of the fit, fitting first if there has been none."""
        if self._fitted is None:
            self.fit()
        assert self._fitted is not None
        return self._fitted

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of one run at ``X``, in Y's units squared: ``(m, d)`` to ``(m,)``."""
        return self.predict(X).noise

    def _after_update(self, num_old_sites: int, refit: bool) -> None:
        """Bring the fit up to date after `update`. The first ``num_old_sites`` are not new."""
        raise NotImplementedError

    def update(
        self, new_X: ArrayLike | Replicates, new_Y: ArrayLike = None, *, refit: bool = True
    ) -> Self:
        """Add runs in place, merging replicates. With ``refit=False`` what was fitted is kept.

        A model of a table takes another table, with no ``new_Y``.
        """
        data, before = self.training_data, dict(vars(self))
        new = data.new_runs(new_X, new_Y)
        refuse_reports(new.given)
        try:
            self._set_training_data(data.merged(new))
            self._after_update(data.given.num_sites, refit)
        except BaseException:  # also an interrupt: the model stays as it was
            vars(self).update(before)
            raise
        return self

    def parts(self) -> ModelParts:
        return ModelParts(self._built_in_name, self._options, self.training_data, self._saved_fit())

    def _saved_fit(self) -> Any:
        """Return what a file holds beside the data and the options."""
        return self._fitted

    def _restore_fit(self, fit: Any) -> None:
        """Take on what `_saved_fit` returned."""
        self._fitted = fit

    @classmethod
    def from_parts(cls, parts: ModelParts) -> Self:
        """Return the model whose `parts` these are."""
        options: dict[str, Any] = parts.options | {"robust": False}  # they are screened already
        model = cls(parts.data.given, None, **options)
        model._options, model.training_data = parts.options, parts.data
        model._restore_fit(parts.fit)
        return model
