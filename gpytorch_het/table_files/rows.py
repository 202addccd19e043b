"""The rows of a file, and how a text is kept from being taken for anything else."""

import re
import unicodedata
from typing import Any, NamedTuple

from gpytorch_het.tables.dates import is_date
from gpytorch_het.tables.decimal_marks import is_number

MAX_CELLS = 20_000_000
BOOLEANS = {"true": True, "false": False}
# A spreadsheet takes a text for a formula if it starts with one of these, also in full width.
_FORMULA_START = re.compile("[-=+@＝＋－＠]")


class Row(NamedTuple):
    """A row that is not blank.

    Attributes:
        number: Its number as a spreadsheet shows it, counting from 1.
        cells: Its texts, numbers, dates and booleans, with None for an empty cell.
    """

    number: int
    cells: list[Any]


class MarkedText(str):
    """A text that its file marks as one, and that is read exactly as it stands."""


def _tidy_text(text: str) -> str | None:
    """Return a cell's text in Unicode's normal form and without padding, or None if it is empty."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text.strip().strip("\0") or None


def read_text(text: str) -> str | None:
    """Return a cell's text: exactly, after an apostrophe that marks it, or else tidied."""
    if text.startswith("'") and len(text) > 1 and needs_mark(text[1:]):
        return MarkedText(text[1:])
    return _tidy_text(text)


def needs_mark(text: str) -> bool:
    """Return whether a spreadsheet or `read_table` could change this text, or run it."""
    text = text.lstrip("'")  # the mark itself, which then has to be told from a mark
    is_other_kind = is_number(text) or is_date(text) or text.lower() in BOOLEANS
    return is_other_kind or bool(_FORMULA_START.match(text)) or (_tidy_text(text) or "") != text


def require_few_cells(count: int) -> None:
    """Raise if a table of this many cells is too large to read."""
    if count > MAX_CELLS:
        raise ValueError(
            f"It has over {MAX_CELLS:,} cells, counting the empty ones. Delete any stray cells far "
            "from the table, or read it with pandas or Polars."
        )
