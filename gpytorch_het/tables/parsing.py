"""Parsing one cell of a table as people type it: a number or a label."""

import datetime
import re
import unicodedata
from decimal import Decimal
from itertools import groupby
from numbers import Number
from typing import Any

import narwhals as nw
import numpy as np
import torch

from gpytorch_het.validation.large_integers import FLOAT_INTEGER_LIMIT

Label = str | bool | int | float

# The texts that stand for a missing number or date, such as "-", "n/a" or "#DIV/0!".
MISSING_NUMBER = re.compile(
    r"|-+|[–—?.]|n[/.]?a\.?|nan|nat|null|(?-i:None)|<na>|#[\w/]+[!?]?", re.I
)

_INVISIBLE = re.compile("[\ufeff\u200b-\u200f]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)
# Such as "12 J", "$5" or "<0.1".
_NUMBER_WITH_UNIT = re.compile(r"[$€£<>~]? ?[+-]?\d[\d.,]* ?(?P<unit>[^\d\s-]{0,8})")
_WHOLE_NUMBER = re.compile(r"(?P<digits>[+-]?\d+)(\.0*)?")
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
# A float survives a trip through a spreadsheet with this many digits.
_FLOAT_DIGITS = 15
_DAY = datetime.timedelta(days=1)
_NANOSECONDS_PER_DAY = 86_400 * 10**9


def normalize_text(text: str) -> str:
    """Return ``text`` in Unicode's normal form, without invisible characters and spare spaces."""
    visible = _INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())


def to_ascii_width(text: str) -> str:
    """Return ``text`` with ASCII in place of full-width letters, digits and punctuation."""
    return text.translate(_FULL_WIDTH_TO_ASCII)


def canonical_name(label: Any) -> str:
    """Return a text that is the same for all spellings of one name or label.

    It ignores spare spaces, letter case, Unicode's variants of a character, and the way in which a
    number is written. A whole number keeps all its digits, and any other number 15.
    """
    text = to_ascii_width(normalize_text(str(label)))
    number = _plain_number(text, ".")
    if number is None and not text.startswith("0"):
        number = _plain_number(text, ",")
    if number is None:
        return _fold(text)
    whole = _WHOLE_NUMBER.fullmatch(number)
    if whole and len(whole["digits"].lstrip("+-").strip("0")) > _FLOAT_DIGITS:
        return f"{Decimal(whole['digits']):f}"
    return f"{float(number):.{_FLOAT_DIGITS}g}"


def _fold(text: str) -> str:
    """Return ``text`` in lower case and in Unicode's compatibility form, NFKC.

    Superscripts, fractions and the like are folded only after a letter: m² is m2, but 10² is not
    102.
    """
    if text.isascii():
        return text.lower()
    folded = ""
    visible = (character for character in text if unicodedata.category(character) != "Cf")
    for is_special, characters in groupby(visible, _is_special_numeral):
        part = "".join(characters)
        is_kept = is_special and not folded[-1:].isalpha()
        folded += part if is_kept else unicodedata.normalize("NFKC", part)
    return normalize_text(folded.casefold())


def _is_special_numeral(character: str) -> bool:
    """Return whether this is a raised, lowered or circled digit or sign, or a fraction."""
    return unicodedata.category(character) == "No" or character in "⁺⁻₊₋"


def as_cell(value: Any) -> Any:
    """Return ``value`` as a plain Python number, date or tidied text, or None if it is missing.

    A duration becomes a number of days.
    """
    if isinstance(value, np.timedelta64) and value.dtype == "m8[ns]" and not np.isnat(value):
        return value.item() / _NANOSECONDS_PER_DAY
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")  # finer units have no Python type
    if isinstance(value, np.generic | torch.Tensor):
        value = value.item()
    if isinstance(value, datetime.timedelta):
        return value / _DAY
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        # Python takes the two times of an hour that repeats for equal, if they share their zone.
        return value.replace(tzinfo=datetime.timezone(value.utcoffset() or 0 * _DAY), fold=0)
    if isinstance(value, Number | datetime.date):
        is_nan = value != value  # also true of pandas.NaT
        return None if is_nan else value
    if value is None or value is getattr(nw.dependencies.get_pandas(), "NA", None):
        return None
    return normalize_text(str(value))


def is_missing(cell: Any, placeholders: re.Pattern[str] = MISSING_NUMBER) -> bool:
    """Return whether a cell is None, or a text that is one of the ``placeholders``."""
    if isinstance(cell, str):
        return bool(placeholders.fullmatch(to_ascii_width(cell)))
    return cell is None


def cell_number(cell: Any, decimal_mark: str) -> float | None:
    """Return the number in a cell, or None if it holds none with this decimal mark."""
    if isinstance(cell, str):
        number = _plain_number(cell, decimal_mark)
        return None if number is None else float(number)
    return float(cell) if isinstance(cell, Number) else None  # type: ignore[arg-type]


def cell_integer(cell: Any) -> int | None:
    """Return the whole number in a cell with all its digits, or None if it holds none."""
    whole = _WHOLE_NUMBER.fullmatch(_plain_number(str(cell), ".") or "")
    return None if whole is None else int(Decimal(whole["digits"]))


def may_have_lost_digits(cell: Any) -> bool:
    """Return whether a cell is a float, or the text of one, too large to show its last digits."""
    is_large = abs(cell_number(cell, ".") or 0) >= FLOAT_INTEGER_LIMIT
    return is_large and (isinstance(cell, float) or cell_integer(cell) is None)


def _plain_number(text: str, decimal_mark: str) -> str | None:
    """Return ``text`` as Python writes numbers, or None if it is none with this decimal mark.

    Thousands may be separated by the other mark, a space or an apostrophe.
    """
    text = to_ascii_width(text).replace("−", "-")
    text = text.removeprefix("'")  # spreadsheets mark text with an apostrophe
    other_mark = "," if decimal_mark == "." else "."
    separator = f"[{other_mark} '’]"
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{decimal_mark}]\d*)?", text):
        text = re.sub(separator, "", text)
    if other_mark in text:
        return None
    text = text.replace(decimal_mark, ".")
    return text if _PLAIN_NUMBER.fullmatch(text) else None


def unit_suffix(cell: Any) -> str | None:
    """Return what follows the number in a text such as "5mM" or "<5", or None for other cells.

    It is in lower case. Every text with a space, such as "5 mM" or "1 M", gives one space.
    """
    match = _NUMBER_WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
    if match is None:
        return None
    return " " if " " in cell else match["unit"].casefold()
