"""What every model shares: its data, its summary, and saving."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import refuse_reports
from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.effects import describe_effects
from gpytorch_het.saving import records
from gpytorch_het.saving.archive import PathLike
from gpytorch_het.saving.model_parts import ModelParts
from gpytorch_het.screening.screen import screen
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.combined import Transforms
from gpytorch_het.validation.arguments import ArrayLike

FitT = TypeVar("FitT")


def format_numbers(values: Tensor) -> str:
    return ", ".join(f"{value:.4g}" for value in values.reshape(-1).tolist())


def screened(data: TrainingData, robust: bool) -> TrainingData:
    """``data`` with a verdict on all its rows, unless ``robust`` is off."""
    # The links that are still to be compared must see the same rows.
    runs = data.transformed if data.transforms.chosen_power is None else data.given
    return data.with_screening(screen(runs, robust, data.screening, data.given, data.name_rows))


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
        raise NotImplementedError

    @property
    def _builtin(self) -> type:
        """This class or, for a user's subclass, the model that it extends."""
        return next(c for c in type(self).__mro__ if c.__module__.startswith("gpytorch_het."))

    def _by_column(self, values: Tensor) -> str:
        """One number for each column, by name if they came from a table."""
        schema = self.training_data.schema
        if not schema.is_table:
            return format_numbers(values)
        pairs = zip(schema.coded_names, values.tolist(), strict=True)
        return ", ".join(f"{name}: {value:.4g}" for name, value in pairs)

    def _summary(self, rows: dict[str, str], predict: Callable[..., Any] | None = None) -> str:
        """A heading with the size of the data, then aligned rows. ``predict`` needs a fit."""
        data, schema = self.replicates, self.training_data.schema
        head = f"{type(self).__name__}: {data.num_runs:,} runs on {data.num_sites:,} sites "
        head += f"in {data.sites.shape[1]}-D" if not schema.is_table else f"of {schema.output!r}"
        if schema.is_table:
            named = {"inputs": ", ".join(map(str, schema.columns))}
            named |= (
                {"columns not used": ", ".join(map(repr, schema.unused))} if schema.unused else {}
            )
            rows = named | (describe_effects(schema, data.sites, predict) if predict else {}) | rows
        rows = rows | self.training_data.screening.describe(self.training_data.name_rows)
        width = max(map(len, rows))
        return "\n".join([head, *(f"  {label:{width}}  {text}" for label, text in rows.items())])


class LargeSurrogate(Surrogate, Generic[FitT]):
    """A model for many sites. It is not a torch module, and fits itself on first use."""

    _options: dict[str, Any]
    """The keyword arguments of the constructor."""

    def __init__(
        self, train_X: ArrayLike | Replicates, train_Y: ArrayLike, inputs: Sequence[str] | None
    ) -> None:
        self._fitted: FitT | None = None
        self._take(
            TrainingData.from_arguments(train_X, train_Y, transforms=Transforms(), inputs=inputs)
        )

    def _take(self, data: TrainingData) -> None:
        refuse_reports(data.given)
        self.training_data = screened(data, self._options["robust"])

    def fit(self) -> Self:
        raise NotImplementedError

    def _fit_once(self) -> FitT:
        if self._fitted is None:
            self.fit()
        assert self._fitted is not None
        return self._fitted

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of one run at ``X``, in Y's units squared: ``(m, d)`` to ``(m,)``."""
        return self.predict(X).noise

    def _follow(self, previous: int, refit: bool) -> None:
        """Adjust to data that had ``previous`` sites."""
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
            self._take(data.merged(new))
            self._follow(data.given.num_sites, refit)
        except BaseException:
            vars(self).update(before)
            raise
        return self

    def parts(self) -> ModelParts:
        return ModelParts(
            self._builtin.__name__, self._options, self.training_data, self._saved_fit()
        )

    def _saved_fit(self) -> Any:
        """Return what a file holds beside the data and the options."""
        return self._fitted

    def _restore_fit(self, fit: Any) -> None:
        """Take on what `_saved_fit` returned."""
        self._fitted = fit

    @classmethod
    def from_parts(cls, parts: ModelParts) -> Self:
        options: dict[str, Any] = parts.options | {"robust": False}  # they are screened already
        model = cls(parts.data.given, None, **options)
        model._options, model.training_data = parts.options, parts.data
        model._restore_fit(parts.fit)
        return model
