"""Parsing one cell of a table as people type it: a number, a date or a label."""

import datetime
import re
import unicodedata
from numbers import Number
from typing import Any

import numpy as np
import torch

Label = str | bool | int | float

_INVISIBLE = re.compile("[\ufeff\u200b-\u200f]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)
# Such as "12 J", "$5" or "<0.1".
_NUMBER_WITH_UNIT = re.compile(r"[$€£<>~]? ?[+-]?\d[\d.,]* ?(?P<unit>[^\d\s-]{0,8})")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")
# Dates and times that are recognised as such, but not read, since they may be ambiguous.
_OTHER_DATE = re.compile(
    r"\d{1,4}([/.-])\d\d?\1\d{1,4}(\W.*)?"  # 1/3/2026
    r"|(\d\d|\d\d?:\d\d):[0-5]\d"  # 14:30 or 9:30:15
    r"|\d\d?:\d\d ?[ap]m"  # 2:30 pm
    r"|(\d\d?\W+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+(\d\d?\W+)?\d\d+",
    re.I,
)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)


def normalize_text(text: str) -> str:
    """Return ``text`` in Unicode's normal form, without invisible characters and spare spaces."""
    visible = _INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())


def canonical_name(label: Any) -> str:
    """Return a text that is the same for all spellings of one name or label.

    It ignores spare spaces, letter case, and the way in which a number is written.
    """
    text = normalize_text(str(label))
    number = _parse_number(text, ".")
    if not number and not text.startswith("0"):
        number = _parse_number(text, ",")
    return text.casefold() if number is None else f"{number:.15g}"


def as_cell(value: Any) -> Any:
    """Return ``value`` as a plain Python number, date or tidied text, or None if it is NaN.

    A duration becomes a number of days.
    """
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")  # finer units have no Python type
    if isinstance(value, np.generic | torch.Tensor):
        value = value.item()
    if isinstance(value, datetime.timedelta):
        return value / _DAY
    if isinstance(value, Number | datetime.date):
        is_nan = value != value  # also true of pandas.NaT
        return None if is_nan else value
    return None if value is None else normalize_text(str(value))


def cell_number(cell: Any, decimal_mark: str) -> float | None:
    """Return the number in a cell, or None if it holds none with this decimal mark."""
    if isinstance(cell, str):
        return _parse_number(cell, decimal_mark)
    return float(cell) if isinstance(cell, Number) else None  # type: ignore[arg-type]


def _parse_number(text: str, decimal_mark: str) -> float | None:
    """Return the value of ``text``, or None if it is no number with this decimal mark.

    Thousands may be separated by the other mark, a space or an apostrophe.
    """
    text = text.removeprefix("'").replace("−", "-")  # spreadsheets mark text with an apostrophe
    other_mark = "," if decimal_mark == "." else "."
    separator = f"[{other_mark} '’]"
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{decimal_mark}]\d*)?", text):
        text = re.sub(separator, "", text)
    if other_mark in text:
        return None
    text = text.replace(decimal_mark, ".")
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None


def days_since_epoch(cell: Any) -> float | None:
    """Return the days since 1970 of a date or its ISO text, and None for anything else.

    A time with no zone counts as UTC.
    """
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if isinstance(cell, str) and _ISO_DATE.fullmatch(cell):
        try:
            cell = datetime.datetime.fromisoformat(cell)
        except ValueError:
            return None
    if not isinstance(cell, datetime.date):
        return None
    if not isinstance(cell, datetime.datetime):
        cell = datetime.datetime.combine(cell, datetime.time())
    return (cell.replace(tzinfo=cell.tzinfo or datetime.UTC) - _EPOCH) / _DAY


def cell_kind(cell: Any) -> str:
    """Return ``"number"``, ``"date"`` or ``"category"`` for a cell from `as_cell`, not None."""
    if isinstance(cell, bool):
        return "category"
    if cell_number(cell, ".") is not None or cell_number(cell, ",") is not None:
        return "number"
    if days_since_epoch(cell) is not None or _OTHER_DATE.fullmatch(cell):
        return "date"
    return "category"


def unit_suffix(cell: Any) -> str | None:
    """Return what follows the number in a text such as "5mM" or "<5", or None for other cells.

    It is in lower case. Every text with a space, such as "5 mM" or "1 M", gives one space.
    """
    match = _NUMBER_WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
    if match is None:
        return None
    return " " if " " in cell else match["unit"].casefold()
