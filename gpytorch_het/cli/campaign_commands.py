"""The commands that take a campaign's file."""

from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpytorch_het.cli import console, template
from gpytorch_het.cli.campaign_file import changing_campaign, open_campaign, read_settings
from gpytorch_het.cli.sheets import read_sheet, require_report_name, require_sheet_name, write_sheet
from gpytorch_het.data.change import Change
from gpytorch_het.data.run_table import RunId
from gpytorch_het.design.state import DesignState
from gpytorch_het.design.status import describe_record, status_rows
from gpytorch_het.html_report import page
from gpytorch_het.reporting.layout import format_rows
from gpytorch_het.reporting.wording import counted, format_ids, join_words
from gpytorch_het.saving.files import atomic_file
from gpytorch_het.saving.load import load
from gpytorch_het.tables.statuses import STATUS_COLUMN
from gpytorch_het.tables.table import Table

_MAX_LISTED_CORRECTIONS = 20


def init(options: Namespace) -> None:
    """Write a campaign's file for the user to edit."""
    path = Path(options.campaign)
    if path.suffix.lower() != ".toml":
        raise ValueError(f"The name of a campaign's file ends in .toml; got {path}.")
    checkpoint = path.with_suffix(".npz")
    if taken := [each for each in (path, checkpoint) if each.exists()]:
        raise FileExistsError(f"{taken[0]} is there already. Give the new campaign another name.")
    if options.table is None:
        text = template.example_file(options.output, checkpoint.name)
        step = f"ask {path} 24 --to plate1.xlsx"
    else:
        frame, row_numbers = read_sheet(options, options.output)
        with console.about(options.table, row_numbers):
            text, choices = template.file_for_runs(frame, options, checkpoint.name)
        console.say(choices)
        step = f"tell {path} {options.table}"
    with atomic_file(path) as file:
        file.write(text.encode())
    console.say(f"Wrote {path}. Check its output, goal and inputs in a text editor, and then run:")
    console.say(f"  gpytorch-het {step}")


def ask(options: Namespace) -> None:
    """Propose runs, and write them as a sheet with empty columns for their results."""
    require_sheet_name(options.to)
    if malformed := [text for text in options.fixed if "=" not in text]:
        raise ValueError(f"--fixed takes a name and a value, as in temp=50; got {malformed[0]}.")
    fixed = dict(text.split("=", 1) for text in options.fixed)
    with changing_campaign(options.campaign) as design:
        with console.about(options.campaign):
            batch = design.ask(options.count, fixed=fixed, shared=options.shared)
        try:
            require_sheet_name(options.to)  # again, as planning takes a while
            write_sheet(_with_result_columns(batch, design.state), options.to)
        except BaseException:  # runs that nobody has seen must not stay pending
            design.undo()
            raise
    if options.to is not None:
        ids = batch[_id_column(design.state)].tolist()
        outputs = join_words([spec.name for spec in design.state.specs])
        console.say(f"Wrote {counted(len(ids), 'run')} to {options.to}: {format_ids(ids)}.")
        console.say(f"Fill in {outputs}, or set a run's status to failed, and then run:")
        console.say(f"  gpytorch-het tell {options.campaign} {options.to}")


def _with_result_columns(batch: Any, state: DesignState) -> Any:
    """Return proposed runs with an empty column for each output, and a status, after the inputs."""
    added: dict[str, Any] = {spec.name: np.nan for spec in state.specs}
    if not Table(batch.assign(**added)).has(STATUS_COLUMN):
        added[STATUS_COLUMN] = "pending"  # so that a row not yet filled in is no failure
    first = [_id_column(state), *state.space.schema.names, *added]
    return batch.assign(**added)[list(dict.fromkeys([*first, *batch]))]


def tell(options: Namespace) -> None:
    """Record the results in a sheet, and say what has changed."""
    path = options.campaign
    with nullcontext(open_campaign(path)) if options.dry_run else changing_campaign(path) as design:
        before = design.state
        frame, row_numbers = read_sheet(options, before.specs[0].name)
        with console.about(options.table, row_numbers):
            frame = _with_ids(frame, before, options.new)
            if options.dry_run:
                after = before.told(before.compared(frame, None, options.replace))
            else:
                after = design.tell(frame, replace=options.replace).state
    heading = "Nothing is recorded in a dry run. It would be" if options.dry_run else "Recorded"
    change = after.last_change
    console.say(f"{heading}: {change}")
    for line in _change_lines(change) + _correction_lines(before, after, change.corrected):
        console.say(f"  {line}")
    table, outputs = Table(frame), [spec.name for spec in after.specs]
    if all(table[name].empty.all() for name in outputs if table.has(name)):
        console.say(f"The sheet has no values under {join_words(outputs)}, where results belong.")


def _id_column(state: DesignState) -> str:
    """Return the name of the column of IDs, which a campaign always has."""
    assert state.run_ids is not None
    return state.run_ids.column


def _with_ids(frame: Any, state: DesignState, are_new: bool) -> Any:
    """Return a sheet with IDs. One with none gets new ones, if its rows cannot be earlier runs."""
    assert state.run_ids is not None
    column, table = state.run_ids.column, Table(frame)
    if table.has(column):
        if are_new:
            raise ValueError(f"It has IDs, in column {column!r}. Leave out --new.")
        return frame
    if len(state.log.runs) and not are_new:
        raise ValueError(
            f"It has no column {column!r} for the runs' IDs, among {table.names}. Use the "
            "sheet that ask wrote or, for runs of your own that were never told, add --new."
        )
    first = state.run_ids.next_number
    return frame.assign(**{column: np.arange(first, first + len(frame))})


def _change_lines(change: Change) -> list[str]:
    """Return a line with the IDs of each kind of change."""
    kinds = ("new", "corrected", "failed", "cancelled", "dropped", "pending")
    return [f"{kind}: {format_ids(ids)}" for kind in kinds if (ids := getattr(change, kind))]


def _correction_lines(before: DesignState, after: DesignState, runs: list[RunId]) -> list[str]:
    """Return a line for each of the first of these ``runs``, with the old and the new values."""
    names = [*after.space.schema.names, *(spec.name for spec in after.specs), STATUS_COLUMN]
    old, new = (
        {row[_id_column(state)]: row for row in state.to_frame().to_dict("records")}
        for state in (before, after)
    )

    def shown(value: Any) -> str:
        if pd.isna(value):
            return "empty"
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    lines = []
    for run in runs[:_MAX_LISTED_CORRECTIONS]:
        if run in old and run in new:  # a cancelled run is in neither
            pairs = {name: (shown(old[run][name]), shown(new[run][name])) for name in names}
            changes = [
                f"{name} was {was}, is now {now}"
                for name, (was, now) in pairs.items()
                if was != now
            ]
            lines.append(f"run {run}: {'; '.join(changes)}")
    return lines


def status(options: Namespace) -> None:
    """Say where a campaign stands."""
    state = open_campaign(options.campaign).state
    console.say(
        format_rows(f"{options.campaign}: {describe_record(state.log)}", status_rows(state))
    )
    if not (checkpoint := read_settings(options.campaign)["checkpoint"]).exists():
        console.say(f"There is no record {checkpoint} yet. The first ask or tell starts it.")


def report(options: Namespace) -> None:
    """Write the report on a campaign."""
    require_report_name(options.to)
    page.report(open_campaign(options.campaign), options.to)
    console.say(f"Wrote {options.to}.")


def undo(options: Namespace) -> None:
    """Take back the last step, and say what the record held before and holds now."""
    design = open_campaign(options.campaign)
    before = design.state
    with console.about(options.campaign):
        after = design.undo().state
    console.say(f"Took back the last step. The record had {describe_record(before.log)}.")
    console.say(f"It now has {describe_record(after.log)}. No sheet was changed.")
    for line in _correction_lines(before, after, before.last_change.corrected):
        console.say(f"  {line}")


def export(options: Namespace) -> None:
    """Write all runs as a sheet. That works even if the file no longer suits its checkpoint."""
    require_sheet_name(options.to)
    with console.about(options.campaign):
        checkpoint = read_settings(options.campaign)["checkpoint"]
        if not checkpoint.exists():
            raise ValueError(f"It has no runs yet, as there is no {checkpoint}. Ask for some.")
    frame = load(checkpoint).to_frame()
    write_sheet(frame, options.to)
    if options.to is not None:
        console.say(f"Wrote {counted(len(frame), 'run')} to {options.to}.")
