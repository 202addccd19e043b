"""Reading the cells of one column as people type them: numbers, dates or labels."""

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any, NoReturn

import numpy as np
import torch

from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.validation.arguments import name_rows

Label = str | bool | int | float

_NO_NUMBER = re.compile(r"|-+|[–—?.]|n[/.]?a\.?|nan|nat|null|(?-i:None)|<na>|#[\w/]+[!?]?", re.I)
# "None" and "Na" are an additive and a metal.
_NO_LABEL = re.compile(r"|nan|#?n/a|<na>", re.I)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)
_WITH_UNIT = re.compile(r"[$€£<>~]? ?[+-]?\d[\d.,]* ?([^\d\s-]{0,8})")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")
_OTHER_DATE = re.compile(
    r"\d{1,4}([/.-])\d\d?\1\d{1,4}(\W.*)?|(\d\d|\d\d?:\d\d):[0-5]\d|\d\d?:\d\d ?[ap]m"
    r"|(\d\d?\W+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+(\d\d?\W+)?\d\d+",
    re.I,
)
_EPOCH, _DAY = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC), datetime.timedelta(days=1)


def tidy(text: str) -> str:
    """Without invisible characters and spare spaces."""
    text = re.sub("[\ufeff\u200b-\u200f]", "", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def key(label: Any) -> str:
    """Equal for the spellings of one name or label."""
    text = tidy(str(label))
    number = _number(text, ".") or _number(text, ",") if text[:1] != "0" else _number(text, ".")
    return text.casefold() if number is None else f"{number:.15g}"


def _number(text: str, mark: str) -> float | None:
    """The value of ``text`` if its decimal mark is ``mark``."""
    text, other = text.removeprefix("'").replace("−", "-"), "," if mark == "." else "."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+([{mark}]\d*)?", text):
        text = re.sub(f"[{other} '’]", "", text)
    is_number = other not in text and _PLAIN.fullmatch(text := text.replace(mark, "."))
    return float(text) if is_number else None


def days(cell: Any) -> float | None:
    """Since 1970, for a date or its ISO text; else None. A time with no zone counts as UTC."""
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


def as_cell(value: Any) -> Any:
    """A plain Python value, with None for NaN and days for a duration."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")
    value = value.item() if isinstance(value, np.generic | torch.Tensor) else value
    if isinstance(value, datetime.timedelta):
        return value / _DAY
    if isinstance(value, Number | datetime.date):
        return value if value == value else None
    return None if value is None else tidy(str(value))


@dataclass(frozen=True, eq=False)
class Cells:
    """One column.

    Attributes:
        values: Floats if its type is numeric, else objects from `as_cell`.
        rows: The position of each in the user's table.
        is_categorical: Whether its type says so.
    """

    name: str
    values: Any
    rows: Index
    is_categorical: bool = False

    @cached_property
    def empty(self) -> Mask:
        if self.values.dtype != object:
            return np.isnan(self.values)
        return self._each(lambda cell: cell is None or cell == "").astype(bool)

    def _each(self, function: Any) -> Any:
        results = {cell: function(cell) for cell in set(self.values)}
        return np.array([results[cell] for cell in self.values])

    def _matching(self, pattern: re.Pattern[str]) -> Mask:
        found = self._each(lambda cell: isinstance(cell, str) and bool(pattern.fullmatch(cell)))
        return found.astype(bool) | self.empty

    def where(self, chosen: Mask) -> str:
        return f"{name_rows(torch.from_numpy(self.rows[chosen]))} of column {self.name!r}"

    def refuse(self, chosen: Mask, problem: str) -> NoReturn:
        first = self.values[chosen].tolist()[0]
        raise ValueError(f"{first!r} in {self.where(chosen)} {problem}")

    def kind(self) -> str:
        """``"number"``, ``"date"`` or ``"category"``, going by most of the cells."""
        if self.is_categorical or self.values.dtype != object:
            return "category" if self.is_categorical else "number"
        counts = Counter(self.values[~self._matching(_NO_NUMBER)])
        kinds = {cell: _kind(cell) for cell in counts}
        if len({kind for kind in kinds.values() if kind.startswith("unit")}) == 1:
            kinds = {cell: "number" if "unit" in kind else kind for cell, kind in kinds.items()}
        for kind in ("number", "date"):
            own = [cell for cell in counts if kinds[cell] == kind]
            if 2 * sum(map(counts.__getitem__, own)) >= counts.total() or 2 * len(own) > len(
                counts
            ):
                return kind
        return "category"

    def numbers(self, allow_infinite: bool = False) -> Array:
        """With NaN where a cell is empty, or says that there is no value."""
        values = self.values
        if values.dtype == object:
            point, comma = (
                self._each(lambda cell, mark=mark: _read(cell, mark)).astype(float) for mark in ".,"
            )
            if (words := np.isnan(point) & np.isnan(comma) & ~self._matching(_NO_NUMBER)).any():
                self.refuse(
                    words,
                    "is not a number. Correct it, move any unit to the column's name, or empty the "
                    "cell if there is no value. A column of labels needs a categorical type.",
                )
            values = self._by_their_mark(point, comma)
        if (infinite := np.isinf(values)).any() and not allow_infinite:
            self.refuse(infinite, "is infinite. Correct it, or drop the row.")
        return np.array(values, dtype=float)

    def _by_their_mark(self, point: Array, comma: Array) -> Array:
        """1,234 and 1.234 can be read in two ways. The other cells may say which."""
        unclear = (point < comma) | (point > comma)
        has_point, has_comma = (
            (np.isnan(b) > np.isnan(a)).any() for a, b in ((point, comma), (comma, point))
        )
        if has_point == has_comma:
            # With no comma in the column, a point is a decimal point.
            unclear &= has_comma | (np.abs(point) > np.abs(comma))
        elif has_comma:  # either the points group thousands, or someone typed a decimal point
            grouped = self._matching(re.compile(r".*\..*,.*")) & ~self.empty
            unclear &= (np.abs(point) < np.abs(comma)) & ~grouped.any()
        else:
            grouped = self._matching(re.compile(r".*,.*\..*")) & ~self.empty
            unclear &= (np.abs(point) > np.abs(comma)) & ~grouped.any()
        if unclear.any():
            self.refuse(
                unclear,
                "could hold a decimal mark or a thousands mark. Read the file with the right one, "
                'as in read_csv(..., decimal=",") or read_csv(..., thousands=",").',
            )
        first, second = (comma, point) if has_comma else (point, comma)
        return np.where(np.isnan(first), second, first)

    def dates(self) -> Array:
        """In days since 1970, with NaN where a cell is empty."""
        values = self._each(days).astype(float) if not self.empty.all() else self.numbers()
        if (others := np.isnan(values) & ~self._matching(_NO_NUMBER)).any():
            self.refuse(
                others,
                "cannot be read as a date for certain. Write it as 2026-03-01, or convert the "
                "column, as with pandas.to_datetime(column, dayfirst=True).",
            )
        return values

    def labels(self) -> list[Label]:
        """The distinct labels in order, each in its commonest spelling."""
        counts = Counter(self.values[~self._matching(_NO_LABEL)].tolist())
        spellings = {
            str(cell) if self.is_categorical else key(cell): cell
            for cell, _ in sorted(counts.items(), key=lambda pair: (pair[1], str(pair[0])))
        }
        found = (spellings[name] for name in sorted(spellings, key=lambda name: (key(name), name)))
        return [cell if isinstance(cell, str | int | float) else str(cell) for cell in found]

    def codes(self, labels: Sequence[Label]) -> Array:
        """The index of each cell among ``labels``, with NaN where it is empty."""
        keys = Counter(map(key, labels))
        loose = {key(label): code for code, label in enumerate(labels) if keys[key(label)] == 1}
        for truth, words in {"true": ("1", "yes"), "false": ("0", "no")}.items():
            loose = dict.fromkeys(words, loose[truth]) | loose if truth in loose else loose
        exact = {tidy(str(label)): code for code, label in enumerate(labels)}
        if self.values.dtype != object:
            cells = np.array([as_cell(value) for value in self.values], dtype=object)
            return Cells(self.name, cells, self.rows).codes(labels)
        codes = self._each(
            lambda cell: math.nan if cell is None else exact.get(str(cell), loose.get(key(cell)))
        ).astype(float)
        if (unseen := np.isnan(codes) & ~self._matching(_NO_LABEL)).any():
            self.refuse(
                unseen,
                f"is not among its labels, {list(labels)}. Correct it or, if it is new, build the "
                "model or the design again with it.",
            )
        # pandas reads these labels back from a file as empty cells.
        lost = [exact[label] for label in ("None", "NA", "N/A", "null") if label in exact]
        if len(lost) == 1 and self.empty.any():
            warn(
                f"The empty cells in {self.where(self.empty)} are taken for the label "
                f"{labels[lost[0]]!r}. To keep it, read the file with keep_default_na=False.",
                DataWarning,
            )
            codes[self.empty] = lost[0]
        return codes


def _read(cell: Any, mark: str) -> float | None:
    if isinstance(cell, str):
        return _number(cell, mark)
    return float(cell) if isinstance(cell, Number) else None  # type: ignore[arg-type]


def _kind(cell: Any) -> str:
    if isinstance(cell, bool):
        return "category"
    if _read(cell, ".") is not None or _read(cell, ",") is not None:
        return "number"
    if days(cell) is not None or _OTHER_DATE.fullmatch(cell):
        return "date"
    if (found := _WITH_UNIT.fullmatch(cell)) is None:
        return "category"
    return "unit" if " " in cell else f"unit {found[1].casefold()}"  # 1a and 2b are labels
