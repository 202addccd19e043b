"""`read_table`: a CSV, TSV or xlsx file as people save them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gpytorch_het.saving.files import PathLike
from gpytorch_het.table_files.columns import typed_frame
from gpytorch_het.table_files.delimited import decode, read_delimited
from gpytorch_het.table_files.header import find_table, has_table
from gpytorch_het.table_files.rows import Row
from gpytorch_het.table_files.workbook import read_workbook
from gpytorch_het.validation.arguments import as_count, as_flag, require_choice

_MAX_FILE_BYTES = 100_000_000
_ZIP_START, _OLD_OFFICE_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class ReadingOptions:
    """The checked options of `read_table`."""

    sheet: str | None = None
    header_row: int | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.sheet, str | None):
            raise ValueError(
                f'Give the name of a worksheet, as with sheet="Plate 1"; got {self.sheet!r}.'
            )
        if self.sep is not None and (
            not isinstance(self.sep, str) or len(self.sep) != 1 or self.sep in '"\r\n'
        ):
            raise ValueError(f'The separator is one character, as with sep=";"; got {self.sep!r}.')
        if self.header_row is not None:
            as_count(self.header_row, "header_row")
        if self.decimal is not None:
            require_choice(self.decimal, "decimal", (".", ","))
        if self.dayfirst is not None:
            as_flag(self.dayfirst, "dayfirst")


class FileTable(NamedTuple):
    """The table in a file.

    Attributes:
        frame: Its m rows, as a DataFrame.
        row_numbers: The number of each as a spreadsheet shows it.
    """

    frame: Any
    row_numbers: list[int]


def read_table(
    path: PathLike,
    *,
    sheet: str | None = None,
    header_row: int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Any:
    """Return the table in a CSV, TSV or xlsx file of up to 100 MB, as a pandas DataFrame.

    Titles, a row of units and blank rows are left out. The options are needed only for a file that
    can be read in two ways, and the error then says which.

    Args:
        path: The file. Its content decides its format, and not its name.
        sheet: The name of the worksheet. By default, the only one that has a table.
        header_row: The row with the names of the columns, counting from 1 as a spreadsheet does.
        sep: The character between the cells of a text file.
        decimal: The decimal mark, ``"."`` or ``","``.
        dayfirst: Whether 01/03/2026 is in March. Dates that stay in doubt are left as text.
        encoding: The encoding of a text file, such as ``"cp1252"``.

    Raises:
        ValueError: If the file is ambiguous, damaged or too large. The message names it.
    """
    try:
        options = ReadingOptions(sheet, header_row, sep, decimal, dayfirst, encoding)
        return read_file(path, options=options).frame
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def read_file(
    path: PathLike, expected: str | None = None, options: ReadingOptions | None = None
) -> FileTable:
    """Return the table of `read_table`. The name of an ``expected`` column helps to find it."""
    options = options or ReadingOptions()
    content = read_content(path)
    if content.startswith(_OLD_OFFICE_START):
        raise ValueError("It is an old xls file, or has a password. Save it as xlsx or CSV.")
    if content.startswith(_ZIP_START):
        rows, sep = _only_table(read_workbook(content, options.sheet), expected), None
    else:
        rows, sep = read_delimited(decode(content, options.encoding), options.sep)
    grid = find_table(rows, options.header_row, expected, is_text=sep is not None)
    frame = typed_frame(grid, options.decimal, options.dayfirst, has_semicolons=sep == ";")
    return FileTable(frame, grid.row_numbers)


def read_content(path: PathLike) -> bytes:
    """Return the bytes of a file, or raise if there are too many."""
    with Path(path).open("rb") as file:
        content = file.read(_MAX_FILE_BYTES + 1)
    if len(content) > _MAX_FILE_BYTES:
        raise ValueError(
            f"It is larger than the limit of {_MAX_FILE_BYTES // 10**6} MB. Leave out what is not "
            "needed, or read it with pandas or Polars."
        )
    return content


def _only_table(worksheets: dict[str, list[Row]], expected: str | None) -> list[Row]:
    """Return the rows of the one worksheet that has a table, or raise if several have."""
    titles = (
        [title for title, rows in worksheets.items() if has_table(rows, expected)]
        or [title for title, rows in worksheets.items() if has_table(rows, None)]
        or [title for title, rows in worksheets.items() if rows]
    )
    if len(titles) > 1:
        raise ValueError(
            f"The worksheets {titles} could each be the table. Choose one, as with "
            f'sheet="{titles[0]}".'
        )
    return worksheets[titles[0]] if titles else []
