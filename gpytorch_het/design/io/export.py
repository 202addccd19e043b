"""A design's runs as DataFrames."""

from collections.abc import Iterable
from typing import Any

from narwhals.dependencies import is_pandas_dataframe

from gpytorch_het.data.run_table import RunTable, Status
from gpytorch_het.design.io.extras import REASON_COLUMN, Extras, extra_names
from gpytorch_het.design.io.run_ids import RunIds
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.statuses import STATUS_COLUMN
from gpytorch_het.validation.large_integers import FLOAT_INTEGER_LIMIT

# Under this key of its ``attrs``, a table of pending runs says at which step it was given out.
_STEP_KEY = "gpytorch_het_step"


def runs_to_frame(
    schema: Schema, log: RunLog, specs: list[OutputSpec], run_ids: RunIds | None, with_reasons: bool
) -> Any:
    """Return all that is known of the done, failed and pending runs, perhaps ``with_reasons``."""
    import pandas

    runs = log.runs[log.runs.status != Status.CANCELLED]
    frame = _inputs_to_frame(schema, runs, run_ids)
    for spec, values in zip(specs, runs.Y.cpu().numpy().T, strict=True):
        frame[spec.name] = values.copy()
    seeds = runs.seeds.cpu().numpy()
    has_seeds = (seeds >= 0).any() and "seed" not in frame
    add_extras(frame, runs.extras, extra_names(runs.extras))
    if has_seeds:
        own = pandas.Series(seeds).astype("Int64").where(seeds >= 0)
        if "seed" in frame:  # the user's sheets have it too
            own = own.astype(object).where(seeds >= 0, frame["seed"]).convert_dtypes()
        frame["seed"] = own
    if with_reasons:
        name = REASON_COLUMN
        while name in frame:  # the user has a column of that name
            name += "_"
        frame[name] = [reason or None for reason in runs.reasons]
    statuses = [Status(status).word for status in runs.status]
    frame.insert(frame.shape[1], STATUS_COLUMN, statuses, allow_duplicates=True)
    return frame


def pending_to_frame(
    schema: Schema, log: RunLog, count: int, run_ids: RunIds | None, step: int
) -> Any:
    """Return the last ``count`` pending runs, with a column for each extra that the record has."""
    runs = log.pending_runs[len(log.pending_runs) - count :]
    frame = _inputs_to_frame(schema, runs, run_ids)
    if run_ids is None:
        frame.attrs[_STEP_KEY] = step
    else:
        names = [name for name in extra_names(log.runs.extras) if name != "seed"]
        add_extras(frame, runs.extras, names)
    return frame


def step_given_out(table: Any, present_step: int) -> int | None:
    """Return the step at which `pending_to_frame` made this table, or None if it does not say."""
    step = table.attrs.get(_STEP_KEY) if is_pandas_dataframe(table) else None
    return step if isinstance(step, int) and step <= present_step else None


def add_extras(frame: Any, extras: Iterable[Extras], names: list[str]) -> None:
    """Append the extra columns with these ``names`` to ``frame``, which has a row for each dict."""
    for name in names:
        frame[name] = _to_column([each.get(name) for each in extras])


def _inputs_to_frame(schema: Schema, runs: RunTable, run_ids: RunIds | None) -> Any:
    """Return the inputs of some runs, after any IDs."""
    frame = schema.to_frame(runs.X)
    if run_ids is not None:
        frame.insert(0, run_ids.column, _to_column(runs.ids.tolist()))
    return frame


def _to_column(values: list[Any]) -> Any:
    """Return a column of the type that suits its values. Whole numbers keep their digits."""
    import pandas

    kinds = {type(value) for value in values if value is not None}
    # A column with gaps comes back from a file with floats for its whole numbers.
    if kinds == {int, float} and all(value is None or value % 1 == 0 for value in values):
        values, kinds = [None if value is None else int(value) for value in values], {int}
    largest = max((abs(value) for value in values if isinstance(value, int)), default=0)
    if kinds == {int} and largest < 2**63:
        return pandas.Series(pandas.array(values, dtype="Int64" if None in values else "int64"))
    return pandas.Series(values, dtype=None if kinds and largest < FLOAT_INTEGER_LIMIT else object)
