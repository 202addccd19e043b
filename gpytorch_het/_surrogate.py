"""What every model shares: its data, its input checks, and saving."""

from __future__ import annotations

from typing import Any, ClassVar, Self

from torch import Tensor

from gpytorch_het import _archive
from gpytorch_het._archive import PathLike, Record
from gpytorch_het._evidence import refuse_reports
from gpytorch_het._inputs import (
    ArrayLike,
    as_inputs,
    as_outputs,
    column_names,
    require_columns,
    require_names,
)
from gpytorch_het.prediction import Prediction
from gpytorch_het.replicates import Replicates


def as_replicates(
    X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike = None, prefix: str = "train_"
) -> Replicates:
    """Summarise the data arguments of a model, naming them as the user did in any error."""
    if isinstance(X, Replicates):
        if Y is not None or Yvar is not None:
            raise ValueError(f"A Replicates holds its outputs already. Leave out {prefix}Y.")
        return X
    inputs = as_inputs(X, f"{prefix}X")
    if len(inputs) == 0:
        raise ValueError(f"{prefix}X is empty. Pass at least one run.")
    outputs = as_outputs(Y, f"{prefix}Y", len(inputs), inputs.device)
    if Yvar is not None:
        Yvar = as_outputs(Yvar, f"{prefix}Yvar", len(inputs), inputs.device)
    return Replicates.from_runs(inputs, outputs, Yvar)


def format_numbers(values: Tensor) -> str:
    return ", ".join(f"{value:.4g}" for value in values.reshape(-1).tolist())


class Surrogate:
    """A model of a simulator, built from runs and read with `predict`."""

    _replicates: Replicates
    _column_names: list[str] | None

    @property
    def replicates(self) -> Replicates:
        """The training data, in the user's units."""
        return self._replicates

    def predict(self, X: ArrayLike) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the units of the outputs."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the model and its data to one file, atomically. `gpytorch_het.load` reads it."""
        _archive.write(path, self._record())

    def _as_points(self, X: ArrayLike, name: str = "X") -> Tensor:
        require_names(X, self._column_names, name)
        sites = self._replicates.sites
        return as_inputs(X, name, sites.shape[1], sites.device)

    def _as_new_runs(self, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike = None) -> Replicates:
        require_names(X, self._column_names, "new_X")
        runs = as_replicates(X, Y, Yvar, "new_")
        require_columns(runs.sites, self._replicates.sites.shape[1], "new_X")
        return runs._to(self._replicates.sites.device)

    def _summary(self, rows: dict[str, str]) -> str:
        """A heading with the size of the data, then aligned rows."""
        data, width = self._replicates, max(map(len, rows))
        head = (
            f"{type(self).__name__}: {data.num_runs:,} runs on {data.num_sites:,} sites "
            f"in {data.sites.shape[1]}-D"
        )
        return "\n".join([head, *(f"  {label:{width}}  {text}" for label, text in rows.items())])

    @classmethod
    def _builtin_class(cls) -> Any:
        """This class or, for a user's subclass, the model that it extends."""
        return next(c for c in cls.__mro__ if c.__module__.startswith("gpytorch_het."))

    def _record(self) -> Record:
        kind = self._builtin_class()
        data = self._replicates._tensors()
        return {"kind": kind.__name__, "data": data, "column_names": self._column_names}

    @classmethod
    def _restore(cls, record: Record, modules: dict[str, Any]) -> Self:
        raise NotImplementedError


class LargeSurrogate(Surrogate):
    """A model for many sites. It is not a torch module, and fits itself on first use."""

    _options: Record
    """The keyword arguments of the constructor."""
    _saved: ClassVar[tuple[str, ...]] = ()
    """The attributes, less their underscore, that a file holds beside the options and the fit."""

    def __init__(self, train_X: ArrayLike | Replicates, train_Y: ArrayLike) -> None:
        self._replicates = as_replicates(train_X, train_Y)
        self._column_names = column_names(train_X)
        self._fitted: Record | None = None
        refuse_reports(self._replicates)

    def fit(self) -> Self:
        raise NotImplementedError

    def _fit_once(self) -> Record:
        fitted = self._fitted or self.fit()._fitted
        assert fitted is not None
        return fitted

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of one run at ``X``, in Y's units squared: ``(m, d)`` to ``(m,)``."""
        return self.predict(X).noise

    def _refit(self, previous: int) -> Self:
        return self.fit()

    def _take_new_sites(self, previous: int) -> None:
        """Adjust to data that had ``previous`` sites, without fitting again."""
        raise NotImplementedError

    def update(
        self, new_X: ArrayLike | Replicates, new_Y: ArrayLike = None, *, refit: bool = True
    ) -> Self:
        """Add runs in place, merging replicates. With ``refit=False`` what was fitted is kept."""
        runs, before = self._as_new_runs(new_X, new_Y), dict(vars(self))
        refuse_reports(runs)
        try:
            self._replicates = self._replicates.merge(runs)
            if refit:
                return self._refit(before["_replicates"].num_sites)
            self._take_new_sites(before["_replicates"].num_sites)
        except BaseException:
            vars(self).update(before)
            raise
        return self

    def _record(self) -> Record:
        fields = {name: getattr(self, f"_{name}") for name in ("options", "fitted", *self._saved)}
        return super()._record() | fields

    @classmethod
    def _restore(cls, record: Record, modules: dict[str, Any]) -> Self:
        if modules:
            raise ValueError(f"A {cls.__name__} has no modules. Call load(path) alone.")
        model = cls(Replicates(**record["data"]), None, **record["options"])
        vars(model).update(
            {f"_{name}": record[name] for name in ("column_names", "fitted", *cls._saved)}
        )
        return model
