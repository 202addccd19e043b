"""What every model shares: its data, its input checks, and saving."""

from __future__ import annotations

from typing import Any, Self

from torch import Tensor

from gpytorch_het import _archive
from gpytorch_het._archive import PathLike, Record
from gpytorch_het._inputs import ArrayLike, as_inputs, as_outputs, require_columns, require_names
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

    def _record(self) -> Record:
        # A user's subclass is saved as the model that it extends.
        kind = next(c for c in type(self).__mro__ if c.__module__.startswith("gpytorch_het."))
        data = self._replicates._tensors()
        return {"kind": kind.__name__, "data": data, "column_names": self._column_names}

    @classmethod
    def _restore(cls, record: Record, modules: dict[str, Any]) -> Self:
        raise NotImplementedError
