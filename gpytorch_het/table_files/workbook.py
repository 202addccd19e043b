"""The rows of the worksheets of an xlsx file."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import openpyxl

from gpytorch_het.table_files.rows import MarkedText, Row, read_text, require_few_cells

# The ratio applies only above a size that could do harm.
_MAX_UNPACKED_RATIO, _HARMLESS_BYTES, _MAX_UNPACKED_BYTES = 100, 10_000_000, 500_000_000
_LAST_ROW = 2**20
# How a workbook writes the characters that XML cannot hold.
_ESCAPED_CONTROL = re.compile("_x(00[01][0-9A-Fa-f])_")


def read_workbook(content: bytes, sheet: str | None) -> dict[str, list[Row]]:
    """Return the rows of the named worksheet, or else of all visible ones, by their names."""
    with _explained_errors(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())  # none can exceed its entry
    limit = min(max(_MAX_UNPACKED_RATIO * len(content), _HARMLESS_BYTES), _MAX_UNPACKED_BYTES)
    if unpacked > limit:
        raise ValueError(
            f"It would unpack from {len(content) / 1e6:.2g} MB to {unpacked / 1e6:,.0f} MB, over "
            f"the limit of {limit / 1e6:.0f} MB. Copy the table to a new workbook or a CSV file."
        )
    with _opened(content, with_formulas=False) as book:
        titles = [each.title for each in book.worksheets]
        if sheet is None:
            chosen = [each for each in book.worksheets if each.sheet_state == "visible"]
        else:
            chosen = [each for each in book.worksheets if each.title.lower() == sheet.lower()]
        if not chosen:
            raise ValueError(f"It has no worksheet {sheet!r}. Choose among {titles} with sheet=.")
        return {worksheet.title: _read_rows(worksheet, content) for worksheet in chosen}


@contextmanager
def _explained_errors() -> Iterator[None]:
    """Turn whatever a damaged workbook raises into one ValueError."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"It is damaged, or is no xlsx workbook ({error!r:.80}). Save it again as xlsx or CSV."
        ) from error


@contextmanager
def _opened(content: bytes, with_formulas: bool) -> Iterator[Any]:
    """Provide a workbook whose cells hold their last computed values, or else their formulas."""
    with warnings.catch_warnings():
        # They are about styles and other parts that only a writer would lose.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _explained_errors():
            file = io.BytesIO(content)
            book = openpyxl.load_workbook(file, read_only=True, data_only=not with_formulas)
        with closing(book):
            yield book


def _cells_by_row(worksheet: Any) -> Iterator[Any]:
    """Yield the cells of each row, from the first."""
    worksheet.reset_dimensions()  # many programs write wrong ones
    with _explained_errors():
        for number, cells in enumerate(worksheet.iter_rows(), start=1):
            if number > _LAST_ROW:  # the gap up to it would be counted off row by row
                raise ValueError("a row is beyond the end of its worksheet")
            yield cells


def _read_rows(worksheet: Any, content: bytes) -> list[Row]:
    """Return the rows of a worksheet of the workbook whose file has this ``content``."""
    rows, num_cells, has_unset_cell = [], 0, False
    for number, cells in enumerate(_cells_by_row(worksheet), start=1):
        require_few_cells(num_cells := num_cells + len(cells))
        values = [_read_cell(cell) for cell in cells]
        if any(value is not None for value in values):
            rows.append(Row(number, values))
        has_unset_cell = has_unset_cell or any(map(_is_unset, cells))
    if has_unset_cell:
        _require_computed_formulas(worksheet, content)
    return rows


def _read_cell(cell: Any) -> Any:
    """Return the value of a cell, or None if it is empty."""
    if not isinstance(cell.value, str):
        return cell.value
    text = _ESCAPED_CONTROL.sub(lambda match: chr(int(match[1], 16)), cell.value)
    return MarkedText(text) if cell.has_style and cell.style_array.quotePrefix else read_text(text)


def _is_unset(cell: Any) -> bool:
    """Return whether a cell is in the file with no value: it has only a style, or a formula."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _require_computed_formulas(worksheet: Any, content: bytes) -> None:
    """Raise if a formula has no stored result, which would otherwise be read as an empty cell."""
    with _opened(content, with_formulas=True) as book:
        formula_rows = _cells_by_row(book[worksheet.title])
        for cells, formulas in zip(_cells_by_row(worksheet), formula_rows, strict=True):
            for cell, formula in zip(cells, formulas, strict=True):
                if formula.data_type == "f" and _is_unset(cell):
                    raise ValueError(
                        f"The formula in cell {cell.coordinate} of worksheet {worksheet.title!r} "
                        "has never been computed. Open the file in a spreadsheet, and save it."
                    )
