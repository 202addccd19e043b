"""The commented campaign's file that ``init`` writes, perhaps from a table of earlier runs."""

import json
import re
from argparse import Namespace
from typing import Any

import numpy as np

from gpytorch_het.cli.campaign_file import DEFAULT_RUN_ID, are_labels
from gpytorch_het.cli.sheets import chosen_inputs
from gpytorch_het.reporting.equalities import Equalities
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.inference import infer_column
from gpytorch_het.tables.runs import find_id_column
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import Table

_TEMPLATE = """\
# A campaign of gpytorch-het. A line that starts with # is ignored.
# Settle the goal and the names before the first ask. Ranges and labels may change later.

# The column of your results, and what you want of it: "maximize", "minimize", "target",
# or "predict" to learn it everywhere.
output = {output}
goal = "maximize"
# target = 50          # for the goal "target"
# risk_aversion = 1.0  # prefer steady recipes: count this many noise sds against the mean

# For several results, write these in place of output and goal. inf is an open end.
# goal = {{ yield = "maximize", cost = "minimize" }}
# limits = {{ impurity = [-inf, 0.5] }}

# The column that has each run's ID, and the file that keeps the record. Back that file up.
run_id = {run_id}
checkpoint = {checkpoint}

# Weighted sums of inputs, with "<=", ">=" or "==". This example is a mixture: a + b + c = 100.
# constraints = [[{{ a = 1, b = 1, c = 1 }}, "==", 100]]
{constraints}
# One line for each input. All other settings must stand above [bounds].
# A step keeps the proposals to values that you can set.
[bounds]
{inputs}
# time = [1, 24]                                   # any number from 1 to 24
# loading = {{ low = 0.01, high = 10, log = true }}  # on a log scale
# passes = {{ values = [1, 2, 5, 10] }}              # one of these numbers
# "flow (mL/min)" = {{ low = 0.5, high = 3, step = 0.1 }}
"""
_EXAMPLE_INPUTS = ["temp = { low = 20, high = 80, step = 1 }", 'solvent = ["water", "ethanol"]']
# Tied inputs are a mixture if their plain sum varies by less than this share of any one.
_CONSTANT_SHARE = 0.05


def example_file(output: str | None, checkpoint: str) -> str:
    """Return a campaign's file with two inputs as examples."""
    return _filled(output or "yield", DEFAULT_RUN_ID, checkpoint, _EXAMPLE_INPUTS, [])


def file_for_runs(frame: Any, options: Namespace, checkpoint: str) -> tuple[str, str]:
    """Return a campaign's file with the ranges and labels of a table, and its choices in words."""
    output = Table(frame).find(options.output) if options.output else _last_numbers(Table(frame))
    frame, names = chosen_inputs(frame, output, options)
    table = Table(frame)
    id_column = find_id_column(
        table, [name for name in table.names if name not in (*names, output)]
    )

    # A column with gaps may be notes or another result, and one of dates is seldom set at will.
    skipped = [name for name in names if table[name].empty.any() or table[name].kind() == "date"]
    schema = Schema(
        tuple(infer_column(table[name]) for name in names if name not in skipped), output
    )
    if not schema.columns:
        raise ValueError(f"No column beside {output!r} is filled in every row. Fill in the inputs.")
    values = schema.decode(schema.read(table))
    lines = [_input_line(*pair) for pair in zip(schema.columns, values.T, strict=True)]
    lines += [
        f"# Left out, since it has dates or empty cells: {_literal(name)}" for name in skipped
    ]
    run_id = DEFAULT_RUN_ID if id_column is None else id_column.name
    while id_column is None and table.has(run_id):  # its values do not tell the runs apart
        run_id += "_id"
    choices = f"Output: {output}. Inputs: {', '.join(schema.names)}."
    choices += f" Left out, for dates or empty cells: {', '.join(skipped)}." * bool(skipped)
    mixtures = _mixtures(schema, values)
    choices += " Some inputs add up to a total, which is now a constraint." * bool(mixtures)
    return _filled(output, run_id, checkpoint, lines, mixtures), choices


def _filled(
    output: str, run_id: str, checkpoint: str, inputs: list[str], mixtures: list[str]
) -> str:
    """Return the template with these settings, lines of inputs, and constraints."""
    constraints = f"# These add up in all earlier runs.\nconstraints = [{', '.join(mixtures)}]\n"
    return _TEMPLATE.format(
        output=_literal(output),
        run_id=_literal(run_id),
        checkpoint=_literal(checkpoint),
        constraints=constraints if mixtures else "",
        inputs="\n".join(inputs),
    )


def _last_numbers(table: Table) -> str:
    """Return the name of the last column of numbers."""
    for name in reversed(table.names):
        if table[name].kind() == "number" and not table[name].empty.all():
            return name
    raise ValueError("No column has numbers. Fill in the results, or name them with --output.")


def _input_line(column: Column, values: np.ndarray) -> str:
    """Return the line of [bounds] that covers an input's ``values``."""
    if column.labels:
        labels = f"[{', '.join(map(_literal, column.labels))}]"
        return f"{_key(column.name)} = " + (
            labels if are_labels(column.labels) else f"{{ labels = {labels} }}"
        )
    low, high = values.min().item(), values.max().item()
    if (values % 1).any():
        return f"{_key(column.name)} = [{low!r}, {high!r}]"
    return f"{_key(column.name)} = {{ low = {low:.0f}, high = {high:.0f}, step = 1 }}"


def _mixtures(schema: Schema, values: np.ndarray) -> list[str]:
    """Return the constraint of each group of inputs that have the same total in all runs."""
    equalities, constraints = Equalities.inferred(schema, values), []
    groups = {
        tuple(np.flatnonzero(equalities.tied_to(each)))
        for each in np.eye(values.shape[1], dtype=bool)
    }
    for group in sorted(groups - {()}):
        parts = values[:, list(group)]
        totals = parts.sum(axis=1)
        if totals.std() < _CONSTANT_SHARE * parts.std(axis=0).min():
            # The total that was meant is the roundest among the sums of rounded parts.
            middle, margin = np.median(totals), 1e-9 * np.abs(totals).max()
            rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
            total = next(x for x in rounded if totals.min() - margin <= x <= totals.max() + margin)
            weights = ", ".join(f"{_key(schema.names[j])} = 1" for j in group)
            constraints.append(f'[{{ {weights} }}, "==", {total:.15g}]')
    return constraints


def _key(name: str) -> str:
    """Return a name as a key of TOML."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _literal(name)


def _literal(value: Any) -> str:
    """Return a text, a number or a boolean as TOML writes it, which is as JSON does."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
