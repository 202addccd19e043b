"""The sheets that commands read and write, and which files they may replace."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from gpytorch_het.cli import console
from gpytorch_het.html_report.page import require_can_write
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.saving.files import require_folder
from gpytorch_het.table_files.reading import FileTable, ReadingOptions, read_content, read_file
from gpytorch_het.table_files.writing import SUFFIXES, write_table
from gpytorch_het.tables.cells import Cells
from gpytorch_het.tables.inference import input_names
from gpytorch_het.tables.table import Table

_REPORT_MARK = b'<meta name="generator" content="gpytorch_het">'


def read_sheet(options: Namespace, expected: str | None) -> FileTable:
    """Return the table that a command names. It should have the ``expected`` column, and a row."""
    with console.about(options.table):
        given = {field.name: getattr(options, field.name) for field in fields(ReadingOptions)}
        table = read_file(options.table, expected, ReadingOptions(**given))
        if not table.row_numbers:
            raise ValueError("It has names, but no rows below them. Check that it was saved.")
        return table


def chosen_inputs(frame: Any, output: str, options: Namespace) -> tuple[Any, list[str]]:
    """Return a table with the types that ``--labels`` gives, and the names of its inputs."""
    table = Table(frame)
    frame = frame.astype({table.find(name): "category" for name in options.labels})
    ignored = [table.find(name) for name in options.ignore]
    if options.inputs:
        return frame, [name for name in map(table.find, options.inputs) if name not in ignored]
    names = input_names(Table(frame.drop(columns=ignored)), [output])
    notes = [name for name in names if _holds_notes(table[name])]
    for name in notes:
        warn(
            f"Column {name!r} has a text in only a few rows, so it is taken for notes. If it is an "
            "input, fill it in; if not, --ignore silences this.",
            DataWarning,
        )
    return frame, [name for name in names if name not in notes]


def _holds_notes(cells: Cells) -> bool:
    """Return whether a column has text, and is empty in most rows."""
    return cells.kind() == "category" and cells.empty.mean() > 0.5


def require_sheet_name(path: str | None, may_exist: bool = False) -> None:
    """Raise unless a sheet can be written to ``path``. None stands for the screen."""
    if path is None:
        return
    if Path(path).suffix.lower() not in SUFFIXES:
        raise ValueError(f"The name of a sheet ends in {', '.join(SUFFIXES)}; got {path}.")
    require_folder(Path(path).resolve())
    if Path(path).exists() and not may_exist:
        raise FileExistsError(
            f"{path} is there already, and may hold results, so it is not overwritten. Choose "
            "another name."
        )


def require_report_name(path: str) -> None:
    """Raise unless a report can be written to ``path``, and replaces nothing but another."""
    require_can_write(path)
    if Path(path).exists() and _REPORT_MARK not in read_content(path):
        raise FileExistsError(f"{path} is there already, and is no report. Choose another name.")


def write_sheet(frame: Any, path: str | None) -> None:
    """Write a DataFrame to a file or, for None, to the screen."""
    if path is None:
        console.say(frame.astype(object).where(frame.notna(), "").to_string(index=False))
    else:
        write_table(frame, path)
