"""A model's runs: as they were given, screened, and in the model's units."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gpytorch_het.data.replicates import Replicates, summarize_runs
from gpytorch_het.data.screening_result import ScreeningResult
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.screening.screen import screen
from gpytorch_het.tables.runs import IdColumn, read_runs
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import is_table
from gpytorch_het.transforms import unit_cube
from gpytorch_het.transforms.model_units import Transforms
from gpytorch_het.transforms.power import PowerTransform
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_bounds,
    as_inputs,
    as_outputs,
    name_rows,
    require_columns,
)
from gpytorch_het.validation.label_alignment import (
    Names,
    agreed_names,
    column_names,
    require_aligned,
)


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The runs at each stage of their way to the model. An instance never changes.

    The stages are `given`, `transformed`, `used` and `scaled`.

    Attributes:
        given: All runs, in the user's units.
        transformed: The same after any nonlinear outcome transform, or else ``given`` itself.
        schema: The inputs, and how the user's tables or arrays are read.
        transforms: The map to the model's units.
        screening: The rows that are left out as outliers or duplicates.
        table_rows: The position of each run in the user's table, if it is not the run's own.
        run_names: A function that names runs for a message, if a design owns them.
        id_column: The IDs that the user's table gave the runs, if it had such a column.
    """

    given: Replicates
    transformed: Replicates
    schema: Schema
    transforms: Transforms = field(default_factory=Transforms)
    screening: ScreeningResult = field(default_factory=ScreeningResult)
    table_rows: Tensor | None = None
    run_names: Callable[[Tensor], str] | None = None
    id_column: IdColumn | None = None

    @classmethod
    def from_replicates(cls, runs: Replicates, schema: Schema | None = None) -> Self:
        """Return these runs with no transforms. By default their columns go by position."""
        schema = schema or Schema.for_array(runs.sites.shape[1], runs.names)
        if runs.names != schema.column_labels:
            runs = replace(runs, names=schema.column_labels)
        return cls(runs, runs, schema)

    @classmethod
    def from_arguments(
        cls,
        X: ArrayLike,
        Y: ArrayLike,
        Yvar: ArrayLike = None,
        *,
        transforms: Transforms,
        prefix: str = "train_",
        inputs: Sequence[str] | None = None,
        schema: Schema | None = None,
    ) -> Self:
        """Check and summarise a model's data arguments, whose names start with ``prefix``.

        If ``Y`` names a column, the table ``X`` is read by ``schema``, or by one that is inferred.
        """
        if isinstance(X, cls):  # from a design
            transformed = transforms.transformed_runs(X.given, is_raw=False)
            return replace(X, transformed=transformed, transforms=transforms)
        table_rows = id_column = None
        if isinstance(Y, str):
            if not isinstance(Yvar, str | None):
                raise ValueError(f"{prefix}Y names a column, so {prefix}Yvar must name one too.")
            schema, X, Y, Yvar, table_rows, id_column = read_runs(X, Y, Yvar, inputs, schema)
        elif inputs is not None:
            raise ValueError('inputs= goes with a table and the name of its output: (table, "y").')
        is_raw = not isinstance(X, Replicates)
        if not is_raw and (Y is not None or Yvar is not None):
            raise ValueError(f"A Replicates holds its outputs already. Leave out {prefix}Y.")
        data = cls.from_replicates(
            summarize_runs(X, Y, Yvar, prefix=prefix) if is_raw else X, schema
        )
        transformed = transforms.transformed_runs(data.given, is_raw)
        data = replace(data, table_rows=table_rows, id_column=id_column)
        return replace(data, transformed=transformed, transforms=transforms)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def _screened(self) -> tuple[Replicates, Tensor]:
        """The values of `used` and `kept`, which are computed together."""
        used, kept = self.screening.apply(self.transformed)
        if self.transforms.chosen_power is not None and not self.transformed.is_screened:
            # Under "auto" the runs were screened before their transform, and so were the ties.
            assert used.tie_variances is not None
            log_slopes = self.transforms.outcome_map.log_jacobian(used.means)
            used = replace(used, tie_variances=used.tie_variances * (2 * log_slopes).exp())
        return used, kept

    @property
    def used(self) -> Replicates:
        """The ``transformed`` runs, without outliers and duplicates."""
        return self._screened[0]

    @property
    def kept(self) -> Tensor:
        """The index in ``given`` of each site of `used`."""
        return self._screened[1]

    @cached_property
    def scaled(self) -> Replicates:
        """The `used` runs in the model's units."""
        return self.transforms.scaled(self.used)

    @property
    def names(self) -> Names:
        """The labels of the columns of the sites, or None if they came with none."""
        return self.given.names

    def in_table(self, rows: Tensor) -> Tensor:
        """Return where these runs are in the user's table, which may have had blank rows."""
        return rows if self.table_rows is None else self.table_rows.to(rows)[rows]

    def name_rows(self, rows: Tensor) -> str:
        """Name these runs for a message, by their IDs or their rows in the user's table."""
        return name_rows(self.in_table(rows)) if self.run_names is None else self.run_names(rows)

    def as_points(self, X: ArrayLike, name: str = "X") -> Tensor:
        """Return the argument ``name`` as checked inputs, ``(m, d)``, in the user's units."""
        sites = self.given.sites
        points = as_inputs(self.schema.as_matrix(X, name), name, device=sites.device)
        self._require_coded_columns(points, name)
        return points

    def _require_coded_columns(self, X: Tensor, name: str) -> None:
        """Raise unless the argument ``name`` has the columns of the sites, ``(..., m, d)``."""
        count = self.given.sites.shape[1]
        if X.shape[-1:] != (count,) and any(each.labels for each in self.schema.columns):
            raise ValueError(
                f"{name} has shape {tuple(X.shape)}, but {count} column(s) are expected: "
                f"{self.schema.coded_names}. Labels that a categorical type declares count even "
                "without runs; to drop those, use remove_unused_categories() on the training table."
            )
        require_columns(X, count, name)

    def as_box(self, bounds: ArrayLike) -> Tensor:
        """Return checked bounds, ``(2, d)``, in the user's units."""
        return as_bounds(bounds, self.given.sites, self.names)

    def transform(self, X: Tensor) -> Tensor:
        """Return inputs ``(..., m, d)`` in the model's units, in float64."""
        self._require_coded_columns(X, "X")
        return unit_cube.transformed(self.transforms.inputs, X.double())

    def new_runs(self, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike = None) -> Self:
        """Return the arguments of ``update``, checked against these data and in the same units."""
        schema, new_schema = self.schema, None
        if schema.is_table and not isinstance(X, Replicates):
            if Y is None or isinstance(Y, str):
                Y, Yvar = Y or schema.output, schema.variance if Yvar is None else Yvar
                new_schema = schema
            else:
                require_aligned(new_X=X, new_Y=Y, new_Yvar=Yvar)
                X = schema.as_matrix(X, "new_X")
        elif isinstance(Y, str):
            raise ValueError("The model was not built from a table. Pass new_Y as numbers.")
        new = self.from_arguments(
            X, Y, Yvar, transforms=self.transforms, prefix="new_", schema=new_schema
        )
        agreed_names(new.names, self.names, "new_X")
        require_columns(new.given.sites, self.given.sites.shape[1], "new_X")
        return new.to(self.given.sites.device)

    def merged(self, new: Self) -> Self:
        """Return these runs and the ``new`` ones, which are not screened yet."""
        given = transformed = self.given.merge(new.given)
        if self.transforms.is_nonlinear:
            transformed = self.transformed.merge(new.transformed)
        if (rows := self.table_rows) is not None:
            new_rows = new.in_table(torch.arange(new.given.rows.num_sites))
            rows = torch.cat([rows, rows[-1] + 1 + new_rows.to(rows)])
        schema = replace(self.schema.with_array_labels(given.names), variance=self.schema.variance)
        ids, new_ids = self.id_column, new.id_column
        if ids is not None and new_ids is not None and ids.name == new_ids.name:
            ids = IdColumn(ids.name, ids.ids + new_ids.ids)
        else:
            ids = None
        data = replace(self, table_rows=rows, id_column=ids)
        return replace(data, given=given, transformed=transformed, schema=schema)

    def with_runs(self, X: Any, targets: Tensor | None, train_inputs: Tensor, strict: bool) -> Self:
        """Return the data that the arguments of ``set_train_data`` stand for.

        ``train_inputs`` is the model's attribute. Passed back as ``X``, it means the sites.
        """
        runs, transforms = self.used, self.transforms
        if runs.reports is not None or runs.rows.num_sites < runs.num_runs:
            raise ValueError("set_train_data cannot carry variances or summaries. Use update.")
        if X is not None:
            X = X[0] if isinstance(X, tuple) else X
            require_aligned(inputs=X, targets=targets)
            if column_names(X) is not None or is_table(X):
                X = self.schema.as_matrix(X, "inputs")
            X = as_inputs(X, "inputs", runs.sites.shape[1], train_inputs.device)
            X = runs.sites if torch.equal(X, train_inputs) else X
        X, Y = self._one_row_for_each_run(X, targets)
        if strict and len(Y) not in (runs.num_runs, self.given.num_runs):
            raise RuntimeError(
                f"There are {len(Y)} new runs for {runs.num_runs}. Pass strict=False."
            )
        _warn_if_unstandardized(Y, transforms)
        Y = Y.detach()[:, None]
        if transforms.outcome is not None:
            Y = transforms.outcome.untransform(Y)[0]
        new = self.from_arguments(X, Y, transforms=transforms)
        return replace(new, given=replace(new.given, names=self.names), schema=self.schema)

    def _one_row_for_each_run(
        self, X: Tensor | None, targets: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return inputs and standardised outputs. The present runs fill in what is None."""
        runs, site_of_run = self.used, self.used.rows.sites
        present_X = runs.sites[site_of_run]
        present_Y = (runs.rows.means - self.transforms.offset) / self.transforms.scale
        if targets is None:
            if X is None:
                return present_X, present_Y
            return X[site_of_run] if len(X) == runs.num_sites else X, present_Y
        has_same_sites = X is None or torch.equal(X, runs.sites)
        if has_same_sites and len(targets) == runs.num_sites:  # move each site's mean
            shifts = as_outputs(targets, "targets", runs.num_sites) - self.scaled.means
            return present_X, present_Y + shifts[site_of_run]
        Y = as_outputs(targets, "targets", len(targets), present_Y.device)
        return present_X if X is None else X, Y

    def with_output_names(self, output: str, variance: str | None) -> Self:
        """Return the same runs, whose output and known variances have these names."""
        return replace(self, schema=replace(self.schema, output=output, variance=variance))

    def with_transforms(self, transforms: Transforms) -> Self:
        """Return the runs under these transforms, whose nonlinear steps only "auto" may change."""
        transformed = self.transformed
        if transforms.chosen_power is not None:
            transformed = transforms.transformed_runs(self.given, is_raw=True)
        return replace(self, transformed=transformed, transforms=transforms)

    def with_power(self, power: PowerTransform) -> Self:
        """Return the runs under this choice of ``"auto"``, standardised anew."""
        data = self.with_transforms(self.transforms.with_power(power))
        return replace(data, transforms=data.transforms.standardized(data.used))

    def screened(self, robust: bool) -> Self:
        """Return the runs with all rows screened; these data themselves if nothing is to do."""
        # The powers that "auto" is still to compare must see the same rows.
        runs = self.transformed if self.transforms.chosen_power is None else self.given
        result = screen(runs, robust, self.screening, self.given, self.name_rows)
        return self if result is self.screening else replace(self, screening=result)

    def log_jacobians(self, runs: Replicates) -> Tensor:
        """Return the log Jacobian of the outcome transform at transformed ``runs``, by site."""
        rows, transforms = runs.rows, self.transforms
        of_one_run = transforms.outcome_map.log_jacobian(rows.means) - math.log(transforms.scale)
        return torch.zeros_like(runs.means).index_add_(0, rows.sites, rows.counts * of_one_run)

    def to(self, device: torch.device) -> Self:
        """Return the same data on ``device``."""
        if device == self.given.sites.device:
            return self
        copies = copy.deepcopy([self.transforms.inputs, self.transforms.outcome])
        transforms = Transforms(*(None if each is None else each.to(device) for each in copies))
        given, transformed = self.given.to(device), self.transformed.to(device)
        return replace(self, given=given, transformed=transformed, transforms=transforms)


def _warn_if_unstandardized(targets: Tensor, transforms: Transforms) -> None:
    """Warn if the moments of ``targets`` are much nearer the raw outputs' than 0 and 1."""
    mean, sd = targets.mean(), targets.std().nan_to_num()
    from_raw = (mean - transforms.offset).abs() + (sd - transforms.scale).abs()
    from_standard = mean.abs() + (sd - 1).abs()
    if from_raw < 0.3 * (from_standard - 1):
        warn(
            "targets look like raw outputs, but are taken as standardised, as in BoTorch. "
            "Pass model.outcome_transform(Y)[0], or use update.",
            DataWarning,
        )
