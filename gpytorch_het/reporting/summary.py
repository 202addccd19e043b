"""The text of ``print(model)``: a heading, what the data say, and a model's own rows."""

from collections.abc import Callable

from torch import Tensor

from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.effects import describe_effects
from gpytorch_het.tables.schema import Schema
from gpytorch_het.training_data import TrainingData


def format_numbers(values: Tensor) -> str:
    """Return the values to four significant figures, with commas between them."""
    return ", ".join(f"{value:.4g}" for value in values.reshape(-1).tolist())


def format_by_column(values: Tensor, schema: Schema) -> str:
    """Return one number for each coded column, with its name if the data came from a table."""
    if not schema.is_table:
        return format_numbers(values)
    pairs = zip(schema.coded_names, values.tolist(), strict=True)
    return ", ".join(f"{name}: {value:.4g}" for name, value in pairs)


def format_summary(
    class_name: str,
    data: TrainingData,
    model_rows: dict[str, str],
    predict: Callable[[Tensor], Prediction] | None = None,
) -> str:
    """Return a heading with the size of the data, then aligned rows.

    With the ``predict`` of a fitted model of a table, it also says which inputs matter.
    """
    runs, schema = data.given, data.schema
    heading = f"{class_name}: {runs.num_runs:,} runs on {runs.num_sites:,} sites"
    rows = {}
    if schema.is_table:
        heading += f" of {schema.output!r}"
        rows["inputs"] = ", ".join(map(str, schema.columns))
        if schema.unused:
            rows["columns not used"] = ", ".join(map(repr, schema.unused))
        if predict is not None:
            rows |= describe_effects(schema, runs.sites, predict)
    else:
        heading += f" in {runs.sites.shape[1]}-D"
    rows |= model_rows | data.screening.describe(data.name_rows)
    width = max(map(len, rows))
    return "\n".join([heading, *(f"  {label:{width}}  {text}" for label, text in rows.items())])
