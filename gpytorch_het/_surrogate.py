"""What every model shares: its data, its input checks, and saving."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from gpytorch_het import _archive
from gpytorch_het._archive import PathLike, Record
from gpytorch_het._evidence import refuse_reports
from gpytorch_het._inputs import ArrayLike, as_inputs, as_outputs, require_columns
from gpytorch_het._labels import Names, agreed_names, column_names, require_aligned, require_names
from gpytorch_het.prediction import Prediction
from gpytorch_het.replicates import Replicates
from gpytorch_het.screening import Verdict, judge


def as_replicates(
    X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike = None, prefix: str = "train_"
) -> Replicates:
    """Summarise the data arguments of a model, naming them as the user did in any error."""
    if isinstance(X, Replicates):
        if Y is not None or Yvar is not None:
            raise ValueError(f"A Replicates holds its outputs already. Leave out {prefix}Y.")
        return X
    require_aligned(**{f"{prefix}X": X, f"{prefix}Y": Y, f"{prefix}Yvar": Yvar})
    inputs = as_inputs(X, f"{prefix}X")
    if len(inputs) == 0:
        raise ValueError(f"{prefix}X is empty. Pass at least one run.")
    outputs = as_outputs(Y, f"{prefix}Y", len(inputs), inputs.device)
    if Yvar is not None:
        Yvar = as_outputs(Yvar, f"{prefix}Yvar", len(inputs), inputs.device)
    return replace(Replicates.from_runs(inputs, outputs, Yvar), _names=column_names(X))


def data_record(data: Replicates) -> Record:
    rows = {}
    if data._given is not None and data._given.num_sites > data.num_sites:
        rows = {"rows": data._given._tensors()}
        if (data._given.counts == 1).all():
            del rows["rows"]["counts"], rows["rows"]["sum_squares"]
    return data._tensors() | rows


def restore_data(record: Record, names: Names) -> Replicates:
    fields, given = {name: part for name, part in record.items() if name != "rows"}, None
    if rows := record.get("rows"):
        singles = {"counts": torch.ones_like(rows["sites"]), "sum_squares": 0 * rows["means"]}
        given = Replicates(**singles | rows)
    return Replicates(**fields, _given=given, _names=names)


def format_numbers(values: Tensor) -> str:
    return ", ".join(f"{value:.4g}" for value in values.reshape(-1).tolist())


class Surrogate:
    """A model of a simulator, built from runs and read with `predict`."""

    _replicates: Replicates
    _verdict: Verdict
    _believed: Replicates
    """The runs that the verdict keeps."""
    _kept: Tensor
    """The index of each of their sites in `replicates`."""

    @property
    def _column_names(self) -> Names:
        return self._replicates._names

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
        runs = as_replicates(X, Y, Yvar, "new_")
        agreed_names(runs._names, self._column_names, "new_X")
        require_columns(runs.sites, self._replicates.sites.shape[1], "new_X")
        return runs._to(self._replicates.sites.device)

    def _summary(self, rows: dict[str, str]) -> str:
        """A heading with the size of the data, then aligned rows."""
        rows = rows | self._verdict.describe()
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
        data, verdict = data_record(self._replicates), vars(self._verdict)
        return {
            "kind": kind.__name__,
            "data": data,
            "column_names": self._column_names,
            "verdict": verdict,
        }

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
        self._fitted: Record | None = None
        refuse_reports(self._replicates)
        self._screen(None)

    def _screen(self, earlier: Verdict | None) -> None:
        self._verdict = judge(self._replicates, self._options["robust"], earlier)
        self._believed, self._kept = self._verdict.apply(self._replicates)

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
            self._screen(self._verdict)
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
        data = restore_data(record["data"], record["column_names"])
        model = cls(data, None, **record["options"] | {"robust": False})
        vars(model).update({f"_{name}": record[name] for name in ("fitted", *cls._saved)})
        model._options["robust"] = record["options"].get("robust", True)
        model._verdict = Verdict(**record["verdict"]) if "verdict" in record else Verdict.trusting()
        model._believed, model._kept = model._verdict.apply(data)
        return model
