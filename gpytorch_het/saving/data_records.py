"""The records of training data: runs, the result of screening, and a table's schema."""

from dataclasses import replace

import torch

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.screening_result import ScreeningResult
from gpytorch_het.saving.archive import Record, without_none
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.conditions import Condition
from gpytorch_het.tables.runs import IdColumn
from gpytorch_het.tables.schema import Schema
from gpytorch_het.training_data import TrainingData
from gpytorch_het.transforms.model_units import Transforms
from gpytorch_het.validation.label_alignment import Names


def record_data(data: TrainingData) -> Record:
    """Return the keys that hold a model's runs. Its transforms are saved as modules."""
    record: Record = {
        "data": _record_runs(data.given),
        "column_names": data.names,
        "verdict": _record_screening(data.screening),
    }
    if data.schema.is_table:
        record |= {"schema": record_schema(data.schema), "table_rows": data.table_rows}
        record |= without_none({"id_column": data.id_column and list(data.id_column)})
    elif (data.schema.output, data.schema.variance) != ("y", None):  # one of several outputs
        record["output_names"] = [data.schema.output, data.schema.variance]
    if data.transforms.is_nonlinear:
        record["transformed_data"] = _record_runs(data.transformed)
    return record


def restore_data(record: Record) -> TrainingData:
    """Return the runs in a model's record, with no transforms."""
    given = transformed = _restore_runs(record["data"], record["column_names"])
    if "transformed_data" in record:
        transformed = _restore_runs(record["transformed_data"])
    # Format 1 had no screening, so all its runs are used.
    screening = _restore_screening(record["verdict"]) if "verdict" in record else ScreeningResult()
    if "schema" in record:
        schema = restore_schema(record["schema"])
    else:
        schema = Schema.for_array(given.sites.shape[1], given.names)
    data = TrainingData(
        given, transformed, schema, Transforms(), screening, record.get("table_rows")
    )
    if "id_column" in record:
        data = replace(data, id_column=IdColumn(*record["id_column"]))
    return data.with_output_names(*record["output_names"]) if "output_names" in record else data


def _record_runs(runs: Replicates) -> Record:
    """Return the record of the sites' summaries and, if there are replicates, of the rows."""
    record: Record = {
        "sites": runs.sites,
        "means": runs.means,
        "counts": runs.counts,
        "sum_squares": runs.sum_squares,
    }
    record |= without_none({"_reports": runs.reports, "tie_variances": runs.tie_variances})
    if runs.rows.num_sites > runs.num_sites:
        record["rows"] = _record_runs(runs.rows)
        if (runs.rows.counts == 1).all():  # single runs need neither
            del record["rows"]["counts"], record["rows"]["sum_squares"]
    return record


def _restore_runs(record: Record, names: Names = None) -> Replicates:
    """Return the runs that `_record_runs` wrote, with these column labels."""
    sites, means = record["sites"], record["means"]
    are_single_runs = "counts" not in record
    return Replicates(
        sites=sites,
        means=means,
        counts=torch.ones_like(sites) if are_single_runs else record["counts"],
        sum_squares=torch.zeros_like(means) if are_single_runs else record["sum_squares"],
        reports=record.get("_reports"),
        tie_variances=record.get("tie_variances"),
        given_rows=_restore_runs(record["rows"]) if "rows" in record else None,
        names=names,
    )


def _record_screening(result: ScreeningResult) -> Record:
    """Return the record of the rows that screening left out."""
    return {
        "wild": result.outliers,
        "strays": result.mild_outliers,
        "repeats": result.duplicates,
        "singles": result.collapsed,
        "tie_variances": result.tie_variances,
        "num_rows": result.num_rows,
    }


def _restore_screening(record: Record) -> ScreeningResult:
    """Return the result that `_record_screening` wrote."""
    return ScreeningResult(
        outliers=record["wild"],
        mild_outliers=record["strays"],
        duplicates=record["repeats"],
        collapsed=record["singles"],
        tie_variances=record["tie_variances"],
        num_rows=record["num_rows"],
    )


def record_schema(schema: Schema) -> Record:
    """Return the record of a table's columns."""
    return {
        "columns": [_record_column(column) for column in schema.columns],
        "output": schema.output,
        "variance": schema.variance,
        "unused": schema.unused,
    }


def restore_schema(record: Record) -> Schema:
    """Return the schema that `record_schema` wrote."""
    return Schema(
        columns=tuple(_restore_column(column) for column in record["columns"]),
        output=record["output"],
        variance=record["variance"],
        unused=tuple(record["unused"]),
    )


def _record_column(column: Column) -> Record:
    """Return the record of one input."""
    record: Record = {"name": column.name, "kind": column.kind, "labels": column.labels}
    if column.descriptors:
        record["descriptors"] = column.descriptors
    if column.only_if:
        record |= {"only_if": column.only_if, "inactive_value": column.inactive_value}
    return record


def _restore_column(record: Record) -> Column:
    """Return the input that `_record_column` wrote."""
    return Column(
        name=record["name"],
        kind=record["kind"],
        labels=tuple(record["labels"]),
        descriptors=tuple(map(tuple, record.get("descriptors", ()))),
        only_if=tuple(Condition(j, tuple(labels)) for j, labels in record.get("only_if", ())),
        inactive_value=record.get("inactive_value", 0.0),
    )
