"""Reading one column of a table as numbers, dates or labels."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch

from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.tables.parsing import (
    Label,
    as_cell,
    canonical_name,
    cell_kind,
    cell_number,
    days_since_epoch,
    normalize_text,
    unit_suffix,
)
from gpytorch_het.validation.arguments import name_rows

# The texts that stand for a missing number or date, such as "-", "n/a" or "#DIV/0!".
_MISSING_NUMBER = re.compile(
    r"|-+|[–—?.]|n[/.]?a\.?|nan|nat|null|(?-i:None)|<na>|#[\w/]+[!?]?", re.I
)
# Fewer texts stand for a missing label: "None" may be an additive, and "Na" a metal.
_MISSING_LABEL = re.compile(r"|nan|#?n/a|<na>", re.I)
# pandas reads these labels back from a file as empty cells.
_LABELS_READ_AS_EMPTY = ("None", "NA", "N/A", "null")
_BOOLEAN_SYNONYMS = {"true": ("1", "yes"), "false": ("0", "no")}
_POINT_BEFORE_COMMA = re.compile(r".*\..*,.*")
_COMMA_BEFORE_POINT = re.compile(r".*,.*\..*")


@dataclass(frozen=True, eq=False)
class Cells:
    """The m cells of one column.

    Attributes:
        name: The name of the column.
        values: Floats if the column's type is numeric, and else objects from `as_cell`, ``(m,)``.
        rows: The position of each cell in the user's table, ``(m,)``.
        is_categorical: Whether the column has a categorical type.
    """

    name: str
    values: Any
    rows: Index
    is_categorical: bool = False

    @cached_property
    def empty(self) -> Mask:
        """Whether each cell is NaN, None or an empty text, ``(m,)``."""
        if self._has_numeric_type:
            return np.isnan(self.values)
        return self._map(lambda cell: cell is None or cell == "").astype(bool)

    def where(self, chosen: Mask) -> str:
        """Return the rows and the column of the ``chosen`` cells, in words for a message."""
        return f"{name_rows(torch.from_numpy(self.rows[chosen]))} of column {self.name!r}"

    def refuse(self, chosen: Mask, problem: str) -> NoReturn:
        """Raise a ValueError that quotes the first ``chosen`` cell and ends with ``problem``."""
        first = self.values[chosen].tolist()[0]
        raise ValueError(f"{first!r} in {self.where(chosen)} {problem}")

    def kind(self) -> str:
        """Return ``"number"``, ``"date"`` or ``"category"``, going by most of the cells.

        A column of numbers with a unit or a few words counts as numeric, so that reading it raises.
        """
        if self.is_categorical:
            return "category"
        if self._has_numeric_type:
            return "number"
        counts = Counter(self.values[~self._is_missing(_MISSING_NUMBER)])
        kinds = {cell: cell_kind(cell) for cell in counts}

        suffixes = {cell: unit_suffix(cell) for cell in counts if kinds[cell] == "category"}
        with_unit = [cell for cell, suffix in suffixes.items() if suffix is not None]
        if len({suffixes[cell] for cell in with_unit}) == 1:  # "1a" and "2b" are labels
            kinds |= dict.fromkeys(with_unit, "number")

        for kind in ("number", "date"):
            distinct = [cell for cell in counts if kinds[cell] == kind]
            is_half_of_cells = 2 * sum(counts[cell] for cell in distinct) >= counts.total()
            is_most_of_distinct = 2 * len(distinct) > len(counts)
            if is_half_of_cells or is_most_of_distinct:
                return kind
        return "category"

    def numbers(self, allow_infinite: bool = False) -> Array:
        """Return the cells as numbers, ``(m,)``, with NaN where a value is missing."""
        numbers = self.values if self._has_numeric_type else self._parse_numbers()
        is_infinite = np.isinf(numbers)
        if is_infinite.any() and not allow_infinite:
            self.refuse(is_infinite, "is infinite. Correct it, or drop the row.")
        return np.array(numbers, dtype=float)

    def _parse_numbers(self) -> Array:
        """Return the numbers in a column of objects, whichever decimal mark it uses.

        1,234 and 1.234 can each be read in two ways. They are refused unless other cells say which.
        """
        with_point = self._map(lambda cell: cell_number(cell, ".")).astype(float)
        with_comma = self._map(lambda cell: cell_number(cell, ",")).astype(float)
        point_fails, comma_fails = np.isnan(with_point), np.isnan(with_comma)
        is_text = point_fails & comma_fails & ~self._is_missing(_MISSING_NUMBER)
        if is_text.any():
            self.refuse(
                is_text,
                "is not a number. Correct it, move any unit to the column's name, or empty the "
                "cell if there is no value. A column of labels needs a categorical type.",
            )

        has_decimal_point = (comma_fails & ~point_fails).any()
        has_decimal_comma = (point_fails & ~comma_fails).any()
        # Reading a mark as a thousands mark gives the larger number.
        has_ambiguous_point = np.abs(with_point) < np.abs(with_comma)
        has_ambiguous_comma = np.abs(with_point) > np.abs(with_comma)
        if has_decimal_point and has_decimal_comma:
            is_ambiguous = has_ambiguous_point | has_ambiguous_comma
        elif has_decimal_comma:  # a point may group thousands, or be a decimal point typed by habit
            points_group_thousands = self._matches(_POINT_BEFORE_COMMA).any()
            is_ambiguous = has_ambiguous_point & ~points_group_thousands
        elif has_decimal_point:
            commas_group_thousands = self._matches(_COMMA_BEFORE_POINT).any()
            is_ambiguous = has_ambiguous_comma & ~commas_group_thousands
        else:  # with no sign of a decimal comma, a point is a decimal point
            is_ambiguous = has_ambiguous_comma
        if is_ambiguous.any():
            self.refuse(
                is_ambiguous,
                "could hold a decimal mark or a thousands mark. Read the file with the right one, "
                'as in read_csv(..., decimal=",") or read_csv(..., thousands=",").',
            )
        if has_decimal_comma:
            return np.where(comma_fails, with_point, with_comma)
        return np.where(point_fails, with_comma, with_point)

    def dates(self) -> Array:
        """Return the cells as days since 1970, ``(m,)``, with NaN where a value is missing."""
        dates = self.numbers() if self.empty.all() else self._map(days_since_epoch).astype(float)
        is_unreadable = np.isnan(dates) & ~self._is_missing(_MISSING_NUMBER)
        if is_unreadable.any():
            self.refuse(
                is_unreadable,
                "cannot be read as a date for certain. Write it as 2026-03-01, or convert the "
                "column, as with pandas.to_datetime(column, dayfirst=True).",
            )
        return dates

    def labels(self) -> list[Label]:
        """Return the sorted, distinct labels, each in its commonest spelling.

        In a column with a categorical type, every spelling is a label of its own.
        """
        counts = Counter(self.values[~self._is_missing(_MISSING_LABEL)].tolist())
        commonest = {}
        for cell in sorted(counts, key=lambda cell: (counts[cell], str(cell))):  # the last one wins
            commonest[str(cell) if self.is_categorical else canonical_name(cell)] = cell
        names = sorted(commonest, key=lambda name: (canonical_name(name), name))
        labels = [commonest[name] for name in names]
        return [label if isinstance(label, str | int | float) else str(label) for label in labels]

    def codes(self, labels: Sequence[Label]) -> Array:
        """Return the index of each cell among ``labels``, ``(m,)``, or NaN if it is missing."""
        if self._has_numeric_type:
            objects = np.array([as_cell(value) for value in self.values], dtype=object)
            return Cells(self.name, objects, self.rows).codes(labels)
        exact_codes = {normalize_text(str(label)): code for code, label in enumerate(labels)}
        loose_codes = _loose_codes(labels)

        def code_of(cell: Any) -> float:
            if cell is None:
                return math.nan
            return exact_codes.get(str(cell), loose_codes.get(canonical_name(cell), math.nan))

        codes = self._map(code_of).astype(float)
        is_unknown = np.isnan(codes) & ~self._is_missing(_MISSING_LABEL)
        if is_unknown.any():
            self.refuse(
                is_unknown,
                f"is not among its labels, {list(labels)}. Correct it or, if it is new, build the "
                "model or the design again with it.",
            )
        lost_codes = [exact_codes[text] for text in _LABELS_READ_AS_EMPTY if text in exact_codes]
        if len(lost_codes) == 1 and self.empty.any():
            warn(
                f"The empty cells in {self.where(self.empty)} are taken for the label "
                f"{labels[lost_codes[0]]!r}. To keep it, read the file with keep_default_na=False.",
                DataWarning,
            )
            codes[self.empty] = lost_codes[0]
        return codes

    @property
    def _has_numeric_type(self) -> bool:
        """Whether ``values`` holds floats rather than objects."""
        return self.values.dtype != object

    def _map(self, function: Callable[[Any], Any]) -> np.ndarray:
        """Return ``function`` of each cell, ``(m,)``, calling it once for each distinct one."""
        results = {cell: function(cell) for cell in set(self.values)}
        return np.array([results[cell] for cell in self.values])

    def _matches(self, pattern: re.Pattern[str]) -> Mask:
        """Return which cells are texts that match ``pattern`` as a whole, ``(m,)``."""
        matches = self._map(lambda cell: isinstance(cell, str) and bool(pattern.fullmatch(cell)))
        return matches.astype(bool)

    def _is_missing(self, placeholders: re.Pattern[str]) -> Mask:
        """Return which cells are empty or hold one of the ``placeholders``, ``(m,)``."""
        return self._matches(placeholders) | self.empty


def _loose_codes(labels: Sequence[Label]) -> dict[str, int]:
    """Return the index of each label by its `canonical_name`, unless another label has that too.

    True and False can also be found as 1 and 0, or as yes and no.
    """
    counts = Counter(canonical_name(label) for label in labels)
    codes = {
        canonical_name(label): code
        for code, label in enumerate(labels)
        if counts[canonical_name(label)] == 1
    }
    for boolean, synonyms in _BOOLEAN_SYNONYMS.items():
        if boolean in codes:
            for synonym in synonyms:
                codes.setdefault(synonym, codes[boolean])
    return codes
