"""Finding the table among the rows of a file: below any title, and without a row of units."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from gpytorch_het.table_files.rows import MarkedText, Row, require_few_cells
from gpytorch_het.tables.dates import is_date
from gpytorch_het.tables.decimal_marks import is_number
from gpytorch_het.tables.parsing import canonical_name, is_missing, normalize_text

# The names are looked for in this many rows, and a column's kind is judged by as many.
_SEARCHED_ROWS = 50
_REMEDY = "Give the row that has the names of the columns, as with header_row={}."
# Such as "# Exported by ..." or "Operator:".
_COMMENT = re.compile(r"# \w+:.*|.*:")
# Such as "mg/L", "(°C)" or "m2". A number with a word, such as "12 h" or "about 3", is none.
_UNIT = re.compile(r"[(\[].*[)\]]|(1 ?/ ?|(?![<>~≈±$€£]? ?[+-]?\d))(?!.* [\d.,]+$).{1,20}")


class Grid(NamedTuple):
    """A table of m rows, whose cells have no types yet.

    Attributes:
        columns: The m cells of each column, by its name.
        row_numbers: The number of each row in the file.
    """

    columns: dict[str, list[Any]]
    row_numbers: list[int]


def has_table(rows: list[Row], expected: str | None) -> bool:
    """Return whether these rows have the ``expected`` name or, for None, a column of numbers."""
    rows = rows[:_SEARCHED_ROWS]
    if expected is not None:
        return any(_has_name(row, expected) for row in rows)
    return _has_numbers(rows) and any(_num_filled(row) > 1 for row in rows)


def find_table(
    rows: list[Row], header_row: int | None, expected: str | None, is_text: bool
) -> Grid:
    """Return the table in some rows.

    Args:
        rows: The rows of a file that are not blank.
        header_row: The number of the row with the names, or None to look for it.
        expected: The name of a column that the table should have, or None.
        is_text: Whether the file is delimited text, where a surplus field is a misplaced one.
    """
    if not rows:
        raise ValueError("It is empty. Check that it was saved, and that it is the right file.")
    if header_row is None:
        position = _header_position(rows[:_SEARCHED_ROWS], expected)
    elif header_row in (numbers := [row.number for row in rows]):
        position = numbers.index(header_row)
    else:
        raise ValueError(f"Row {header_row} is empty. {_REMEDY.format(rows[0].number)}")
    header, *body = rows[position:]
    body = [row for row in body if row.cells != header.cells]  # as when sheets are joined
    if body and _is_units(body[0], body[1:_SEARCHED_ROWS]):
        body = body[1:]
    if is_text:
        _require_no_surplus(header, body)

    width = max(len(row.cells) for row in (header, *body))
    require_few_cells(width * len(body))
    columns: dict[str, list[Any]] = {}
    for j, (name, *cells) in enumerate(zip_longest(header.cells, *(row.cells for row in body))):
        if name is None and all(cell is None for cell in cells):
            continue
        name = f"Unnamed: {j}" if name is None else name
        name = str(name) if isinstance(name, MarkedText) else normalize_text(str(name))
        if name in columns:
            raise ValueError(f"Row {header.number} has two columns named {name!r}. Rename one.")
        columns[name] = cells
    return Grid(columns, [row.number for row in body])


def _header_position(rows: list[Row], expected: str | None) -> int:
    """Return the position of the first row that has the most distinct words."""
    scores = [
        (
            expected is not None and _has_name(row, expected),
            not _COMMENT.fullmatch(str(row.cells[0] or "")),
            len(set(filter(_is_word, row.cells))),
        )
        for row in rows
    ]
    best = [position for position, score in enumerate(scores) if score == max(scores)]
    # Details of an export may be as wide as a narrow table, but a blank row sets them apart.
    blocks = (k for k in best if k and rows[k].number > rows[k - 1].number + 1)
    position = next((k for k in blocks if _starts_table(rows, k)), best[0])
    header = rows[position]

    if not any(map(_is_word, header.cells)):
        raise ValueError(
            "No row has names for the columns. Add one or, if the names are numbers, give their "
            f"row, as with header_row={rows[0].number}."
        )
    above = [row for row in rows[:position] if _num_filled(row) >= _num_filled(header)]
    if _has_numbers(above):
        raise ValueError(
            f"The names could be in row {above[0].number} or in row {header.number}. "
            + _REMEDY.format(above[0].number)
        )
    return position


def _starts_table(rows: list[Row], position: int) -> bool:
    """Return whether a row is new words over a column of numbers, with none such above it."""
    words = set(filter(_is_word, rows[position].cells))
    is_new = not any(words & set(row.cells) for row in rows[:position] + rows[position + 1 :])
    return is_new and _has_numbers(rows[position:]) and not _has_numbers(rows[:position])


def _is_units(row: Row, below: list[Row]) -> bool:
    """Return whether the row below the names has no value, and a unit above some numbers."""
    if any(map(_is_value, row.cells)):
        return False
    has_unit = False
    for cell, *others in zip_longest(row.cells, *(each.cells for each in below)):
        if cell is None:
            continue
        if any(map(_is_value, others)):
            if not _UNIT.fullmatch(str(cell)):
                return False
            has_unit = has_unit or cell == "-" or not is_missing(cell)
        elif cell in others and not is_missing(cell):  # a label
            return False
    return has_unit


def _require_no_surplus(header: Row, body: list[Row]) -> None:
    """Raise if a row has a value beyond the header's fields, which shifts those before it."""
    width = len(header.cells)
    for row in body:
        if any(row.cells[width:]):
            raise ValueError(
                f"Row {row.number} has {len(row.cells)} cells, but the names in row "
                f"{header.number} have {width}. Name every column, put quotes around a cell that "
                'holds the separator, or give the right one, as with sep=";".'
            )


def _is_value(cell: Any) -> bool:
    """Return whether a cell holds a number or a date."""
    return is_number(cell) or is_date(cell)


def _is_word(cell: Any) -> bool:
    """Return whether a cell holds a text that could name a column."""
    is_marked = isinstance(cell, MarkedText) and not is_number(cell)
    return is_marked or (isinstance(cell, str) and not _is_value(cell) and not is_missing(cell))


def _has_name(row: Row, name: str) -> bool:
    """Return whether a cell of the row is this name, whatever its spaces and letter case."""
    return canonical_name(name) in (canonical_name(cell) for cell in row.cells if cell is not None)


def _num_filled(row: Row) -> int:
    """Return the number of cells that are not empty."""
    return sum(cell is not None for cell in row.cells)


def _has_numbers(rows: Sequence[Row]) -> bool:
    """Return whether some column has a number in two of these rows or more."""
    counts = Counter(j for row in rows for j, cell in enumerate(row.cells) if is_number(cell))
    return max(counts.values(), default=0) > 1
