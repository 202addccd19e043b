"""All that a model knows about its runs."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gpytorch_het.data.inputs import (
    ArrayLike,
    as_bounds,
    as_inputs,
    as_outputs,
    name_rows,
    require_columns,
)
from gpytorch_het.data.labels import Names, agreed_names, require_aligned, require_names, row_labels
from gpytorch_het.data.link import Link
from gpytorch_het.data.replicates import Replicates, summarise
from gpytorch_het.data.schema import Schema, read_runs
from gpytorch_het.data.table import Table, is_table
from gpytorch_het.data.units import Units
from gpytorch_het.data.verdict import Verdict
from gpytorch_het.runtime.callers import warn


def _as_replicates(X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike, prefix: str) -> Replicates:
    if not isinstance(X, Replicates):
        return summarise(X, Y, Yvar, prefix=prefix)
    if Y is not None or Yvar is not None:
        raise ValueError(f"A Replicates holds its outputs already. Leave out {prefix}Y.")
    return X


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The runs at each stage of their way to the model. An instance never changes.

    Attributes:
        given: All runs, in the user's units.
        straight: The same after any nonlinear outcome transform, or else ``given`` itself.
        units: The map to the model's units.
        verdict: Which rows are believed.
        schema: How a table's columns were coded, if the runs came with the name of their output.
        table_rows: The position of each run in the user's table, if it is not the run's own.
    """

    given: Replicates
    straight: Replicates
    units: Units = field(default_factory=Units)
    verdict: Verdict = field(default_factory=Verdict)
    schema: Schema | None = None
    table_rows: Tensor | None = None

    @classmethod
    def of(
        cls,
        X: ArrayLike,
        Y: ArrayLike,
        Yvar: ArrayLike = None,
        *,
        units: Units,
        prefix: str = "train_",
        inputs: Sequence[str] | None = None,
        schema: Schema | None = None,
    ) -> Self:
        """Check and summarise a model's data arguments, whose names start with ``prefix``."""
        if isinstance(X, cls):  # from a design
            return replace(X, straight=units.straightened(X.given, False), units=units)
        rows = None
        if isinstance(Y, str):
            variance = Yvar if isinstance(Yvar, str) else None
            if Yvar is not variance:
                raise ValueError(f"{prefix}Y names a column, so {prefix}Yvar must name one too.")
            schema, X, Y, Yvar, rows = read_runs(X, Y, variance, inputs, schema)
        elif inputs is not None:
            raise ValueError('inputs= goes with a table and the name of its output: (table, "y").')
        given = _as_replicates(X, Y, Yvar, prefix)
        is_raw = given is not X
        given = given if schema is None else replace(given, names=schema.coded_names)
        return cls(given, units.straightened(given, is_raw), units, Verdict(), schema, rows)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def _believed(self) -> tuple[Replicates, Tensor]:
        used, kept = self.verdict.apply(self.straight)
        if self.units.link is not None and not self.straight.is_screened:  # judged on the readings
            ties = used.tie_variances * (2 * self.units.log_slope(used.means)).exp()  # type: ignore[operator]
            used = replace(used, tie_variances=ties)
        return used, kept

    @property
    def used(self) -> Replicates:
        """The straight runs that the verdict keeps."""
        return self._believed[0]

    @property
    def kept(self) -> Tensor:
        """The index in ``given`` of each site that is used."""
        return self._believed[1]

    @cached_property
    def scaled(self) -> Replicates:
        """The runs that are used, in the model's units."""
        return self.units.scaled(self.used)

    @property
    def names(self) -> Names:
        return self.given.names

    def in_table(self, rows: Tensor) -> Tensor:
        """Where these runs are in the user's table, which may have had blank rows."""
        return rows if self.table_rows is None else self.table_rows.to(rows)[rows]

    def name_rows(self, rows: Tensor) -> str:
        return name_rows(self.in_table(rows))

    def coded(self, X: ArrayLike, name: str = "X") -> ArrayLike:
        """``X`` with its columns in the model's order. A tensor is taken to be coded already."""
        if self.schema is None:
            require_names(X, self.names, name)
        elif is_table(X) or not (self.schema.is_plain or isinstance(X, Tensor)):
            return self.schema.read(Table(X, name))
        return X

    def as_points(self, X: ArrayLike, name: str = "X") -> Tensor:
        """Checked inputs, ``(m, d)``, in the user's units."""
        sites = self.given.sites
        return as_inputs(self.coded(X, name), name, sites.shape[1], sites.device)

    def row_labels(self, X: ArrayLike) -> Any:
        """Of the rows that `as_points` gives, or None."""
        return Table(X).index if self.schema is not None and is_table(X) else row_labels(X)

    def by_name(self, values: Tensor) -> Any:
        """One value for each column, ``(d,)`` or ``(K, d)``, labelled if they came from a table."""
        if self.schema is None:
            return values
        import pandas

        if values.ndim == 1:
            return pandas.Series(values.tolist(), index=self.names)
        return pandas.DataFrame(values.tolist(), columns=self.names)

    def as_box(self, bounds: ArrayLike) -> Tensor:
        """Checked bounds, ``(2, d)``, in the user's units."""
        return as_bounds(bounds, self.given.sites, self.names)

    def transform(self, X: Tensor) -> Tensor:
        """Inputs ``(..., m, d)`` in the model's units, in float64."""
        require_columns(X, self.given.sites.shape[1], "X")
        return X.double() if self.units.inputs is None else self.units.inputs(X.double())

    def new_runs(self, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike = None) -> Self:
        """The arguments of ``update``, checked against these data and in the same units."""
        if (schema := self.schema) is not None and not isinstance(X, Replicates):
            if Y is None or isinstance(Y, str):
                Y, Yvar = Y or schema.output, schema.variance if Yvar is None else Yvar
            else:
                require_aligned(new_X=X, new_Y=Y, new_Yvar=Yvar)
                X, schema = self.coded(X, "new_X"), None
        elif isinstance(Y, str):
            raise ValueError("The model was not built from a table. Pass new_Y as numbers.")
        else:
            schema = None
        new = self.of(X, Y, Yvar, units=self.units, prefix="new_", schema=schema)
        agreed_names(new.names, self.names, "new_X")
        require_columns(new.given.sites, self.given.sites.shape[1], "new_X")
        return new.to(self.given.sites.device)

    def merged(self, new: Self) -> Self:
        """With the ``new`` runs, which are not screened yet."""
        given = self.given.merge(new.given)
        straight = self.straight.merge(new.straight) if self.units.nonlinear else given
        if (rows := self.table_rows) is not None:
            later = new.in_table(torch.arange(new.given.rows.num_sites))
            rows = torch.cat([rows, rows[-1] + 1 + later.to(rows)])
        return replace(self, given=given, straight=straight, table_rows=rows)

    def with_runs(self, X: Any, targets: Tensor | None, shown: Tensor, strict: bool) -> Self:
        """For ``set_train_data``. ``shown`` is ``train_inputs``, which stands for the sites."""
        runs, units = self.used, self.units
        if runs.reports is not None or runs.rows.num_sites < runs.num_runs:
            raise ValueError("set_train_data cannot carry variances or summaries. Use update.")
        X = X[0] if isinstance(X, tuple) else X
        X = None if X is None else as_inputs(X, "inputs", runs.sites.shape[1], shown.device)
        X = runs.sites if X is not None and torch.equal(X, shown) else X
        Y = (runs.rows.means - units.offset) / units.scale
        if (
            targets is not None
            and len(targets) == runs.num_sites
            and (X is None or torch.equal(X, runs.sites))
        ):
            X, Y = (
                None,
                Y
                + (as_outputs(targets, "targets", runs.num_sites) - self.scaled.means)[
                    runs.rows.sites
                ],
            )
        elif targets is not None:
            Y = as_outputs(targets, "targets", len(targets), shown.device)
        elif X is not None and len(X) == runs.num_sites:
            X = X[runs.rows.sites]
        if strict and len(Y) not in (runs.num_runs, self.given.num_runs):
            raise RuntimeError(
                f"There are {len(Y)} new runs for {runs.num_runs}. Pass strict=False."
            )
        if abs(Y.mean() - units.offset) + (Y.std().nan_to_num() - units.scale).abs() < 0.3 * (
            Y.mean().abs() + (Y.std().nan_to_num() - 1).abs() - 1
        ):
            warn(
                "targets look like raw outputs, but are taken as standardised, as in BoTorch. "
                "Pass model.outcome_transform(Y)[0], or use update."
            )
        Y = (
            Y.detach()[:, None]
            if units.outcome is None
            else units.outcome.untransform(Y.detach()[:, None])[0]
        )
        new = self.of(runs.sites[runs.rows.sites] if X is None else X, Y, units=units)
        return replace(new, given=replace(new.given, names=self.names), schema=self.schema)

    def with_units(self, units: Units) -> Self:
        """Of the nonlinear steps, only a link may differ from the present ones."""
        straight = self.straight if units.link is None else units.straightened(self.given, True)
        return replace(self, straight=straight, units=units)

    def with_link(self, link: Link) -> Self:
        data = self.with_units(self.units.with_link(link))
        return replace(data, units=data.units.standardized(data.used))

    def log_jacobians(self, runs: Replicates) -> Tensor:
        """Of the outcome transform for the straight ``runs``, summed over each site."""
        rows = runs.rows
        slopes = rows.counts * (self.units.log_slope(rows.means) - math.log(self.units.scale))
        return torch.zeros_like(runs.means).index_add_(0, rows.sites, slopes)

    def with_verdict(self, verdict: Verdict) -> Self:
        return self if verdict is self.verdict else replace(self, verdict=verdict)

    def to(self, device: torch.device) -> Self:
        if device == self.given.sites.device:
            return self
        transforms = copy.deepcopy([self.units.inputs, self.units.outcome])
        units = Units(*(None if each is None else each.to(device) for each in transforms))
        return replace(
            self, given=self.given.to(device), straight=self.straight.to(device), units=units
        )
