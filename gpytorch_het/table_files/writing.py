"""Writing a table as CSV, TSV or xlsx, in which text stays text."""

import csv
import datetime
import io
import re
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from gpytorch_het.saving.files import PathLike, atomic_file
from gpytorch_het.table_files.rows import needs_mark

SUFFIXES = (".xlsx", ".csv", ".tsv")
# A spreadsheet keeps 15 digits, so a longer whole number is written as text.
_LEAST_LONG_INTEGER = 10**15
_CONTROL_CHARACTER = re.compile("[\0-\x08\x0b-\x1f]")
_COLUMN_WIDTHS = (10, 40)


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a DataFrame without its index, atomically, in the format that its suffix names."""
    suffix = Path(path).suffix.lower()
    rows = [[_plain(cell) for cell in row] for row in frame.astype(object).to_numpy().tolist()]
    rows.insert(0, [str(name) for name in frame.columns])
    content = _as_workbook(rows) if suffix == ".xlsx" else _as_text(rows, suffix)
    with atomic_file(path) as file:
        file.write(content)


def _plain(cell: Any) -> Any:
    """Return a cell as None, a text, a boolean, or a number or a date that a spreadsheet keeps."""
    if pd.isna(cell):
        return None
    if isinstance(cell, datetime.datetime):
        if cell.tzinfo is not None:
            return cell.isoformat()
        return cell.date() if cell.time() == datetime.time() else cell
    if isinstance(cell, int) and abs(cell) >= _LEAST_LONG_INTEGER:
        return str(cell)
    return cell if isinstance(cell, int | float | datetime.date) else str(cell)


def _as_text(rows: list[list[Any]], suffix: str) -> bytes:
    """Return delimited text, with the byte order mark by which Excel knows UTF-8."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",").writerows(
        [f"'{cell}" if isinstance(cell, str) and needs_mark(cell) else cell for cell in row]
        for row in rows
    )
    return text.getvalue().encode("utf-8-sig")


def _as_workbook(rows: list[list[Any]]) -> bytes:
    """Return a workbook whose first row is bold and stays in view."""
    book = openpyxl.Workbook()
    worksheet = book.active
    worksheet.title, worksheet.freeze_panes = "runs", "A2"
    for i, row in enumerate(rows, start=1):
        for j, value in enumerate(row, start=1):
            if isinstance(value, str):
                escaped = _CONTROL_CHARACTER.sub(lambda match: f"_x{ord(match[0]):04X}_", value)
                cell = worksheet.cell(i, j, escaped)
                cell.data_type = "s"  # and never a formula or an error
                cell.quotePrefix = needs_mark(value)
            elif value is not None:
                worksheet.cell(i, j, value)
    least, most = _COLUMN_WIDTHS
    for j, column in enumerate(zip(*rows, strict=True), start=1):
        worksheet.cell(1, j).font = Font(bold=True)
        longest = max(len(str(cell)) for cell in column if not isinstance(cell, float))
        worksheet.column_dimensions[get_column_letter(j)].width = min(max(longest + 2, least), most)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()
