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
from gpytorch_het.tables.dates import DATE_REMEDY, days_since_epoch, is_date
from gpytorch_het.tables.decimal_marks import AMBIGUOUS_MARK, Readings, is_number
from gpytorch_het.tables.parsing import (
    MISSING_NUMBER,
    Label,
    as_cell,
    canonical_name,
    cell_number,
    is_missing,
    may_have_lost_digits,
    normalize_text,
    unit_suffix,
)
from gpytorch_het.validation.arguments import name_rows

# Fewer texts stand for a missing label than for a number: "None" may be an additive.
_MISSING_LABEL = re.compile(r"|nan|#?n/a|<na>", re.I)
# pandas reads these labels back from a file as empty cells.
_LABELS_READ_AS_EMPTY = ("None", "NA", "N/A", "null")
_BOOLEAN_SYNONYMS = {"true": ("1", "yes"), "false": ("0", "no")}
# A type with more unused labels than this, and than it has used ones, is taken to be left over from
# a larger table. Each of them would cost a coded column.
_MOST_UNUSED_LABELS = 100


@dataclass(frozen=True, eq=False)
class Cells:
    """The m cells of one column.

    Attributes:
        name: The name of the column.
        values: An array of floats or of integers, or else of objects from `as_cell`, ``(m,)``.
        rows: The position of each cell in the user's table, ``(m,)``.
        is_categorical: Whether the column has a categorical type.
        declared: The labels that this type lists, as the table holds them. Some may be unused.
        all_values: The ``values`` of the whole column if rows may have been left out, or None.
    """

    name: str
    values: Any
    rows: Index
    is_categorical: bool = False
    declared: Sequence[Any] = ()
    all_values: Any = None

    @cached_property
    def empty(self) -> Mask:
        """Whether each cell is NaN, None or an empty text, ``(m,)``."""
        if self._has_numeric_type:
            return np.isnan(self.values)
        return self._map(lambda cell: cell is None or cell == "").astype(bool)

    def exact(self) -> list[Any]:
        """Return the m cells as Python values, with None where a cell is empty.

        An integer stays an integer with all its digits, and a text stays a text.
        """
        cells = zip(self.values.tolist(), self.empty.tolist(), strict=True)
        return [None if is_empty else cell for cell, is_empty in cells]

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
        counts = Counter(self.values[~self._is_missing(MISSING_NUMBER)])
        kinds = {cell: _cell_kind(cell) for cell in counts}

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

    def has_text(self) -> bool:
        """Return whether some cell is neither a number nor missing."""
        return not self._has_numeric_type and bool(Readings.of(self.values.tolist()).is_text.any())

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
        readings = Readings.of(self.values.tolist())
        if readings.is_text.any():
            self.refuse(
                readings.is_text,
                "is not a number. Correct it, move any unit to the column's name, or empty the "
                "cell if there is no value. A column of labels needs a categorical type.",
            )
        numbers, is_ambiguous = readings.resolved(readings.marks)
        if is_ambiguous.any():
            self.refuse(is_ambiguous, AMBIGUOUS_MARK)
        return numbers

    def dates(self) -> Array:
        """Return the cells as days since 1970, ``(m,)``, with NaN where a value is missing."""
        days = days_since_epoch(self.values if self.all_values is None else self.all_values)
        dates = self._map(lambda cell: days.get(cell, math.nan)).astype(float)
        is_unreadable = np.isnan(dates) & ~self._is_missing(MISSING_NUMBER)
        if is_unreadable.any():
            self.refuse(is_unreadable, f"cannot be read as a date for certain. {DATE_REMEDY}")
        return dates

    def labels(self) -> list[Label]:
        """Return the sorted, distinct labels, each in its commonest spelling.

        In a column with a categorical type, every spelling is a label of its own, and so is each
        one that the type declares, unless far too many of those are unused.
        """
        counts = Counter(self.values[~self._is_missing(_MISSING_LABEL)].tolist())
        if not self._declares_too_many(len(counts)):
            values = np.array([as_cell(label) for label in self.declared], dtype=object)
            declared = Cells(self.name, values, np.arange(len(values)))
            counts.update(values[~declared._is_missing(_MISSING_LABEL)].tolist())
        commonest = {}
        for cell in sorted(counts, key=lambda cell: (counts[cell], str(cell))):  # the last one wins
            commonest[str(cell) if self.is_categorical else canonical_name(cell)] = cell
        names = sorted(commonest, key=lambda name: (canonical_name(name), name))
        labels = [commonest[name] for name in names]
        return [label if isinstance(label, str | int | float) else str(label) for label in labels]

    def _declares_too_many(self, num_used: int) -> bool:
        """Return whether the type has too many labels beside ``num_used`` for all to count."""
        return len(self.declared) - num_used > max(_MOST_UNUSED_LABELS, num_used)

    def codes(self, labels: Sequence[Label]) -> Array:
        """Return the index of each cell among ``labels``, ``(m,)``, or NaN if it is missing."""
        exact_codes = {normalize_text(str(label)): code for code, label in enumerate(labels)}
        loose_codes = _loose_codes(labels)
        rounded_codes = _unique_codes([_name_as_float(label) for label in labels])

        def code_of(cell: Any) -> float:
            if cell is None:
                return math.nan
            if may_have_lost_digits(cell):
                similar = rounded_codes.get(_name_as_float(cell), math.nan)
            else:
                similar = loose_codes.get(canonical_name(cell), math.nan)
            exact = exact_codes.get(str(cell))
            # The number 1 does not say whether a file had the label "1" or "01".
            if exact is None or (type(cell) in (int, float) and isinstance(labels[exact], str)):
                return similar
            return exact

        codes = self._map(code_of).astype(float)
        is_unknown = np.isnan(codes) & ~self._is_missing(_MISSING_LABEL)
        if is_unknown.any():
            self._refuse_unknown_labels(is_unknown, labels)
        lost_codes = [exact_codes[text] for text in _LABELS_READ_AS_EMPTY if text in exact_codes]
        if len(lost_codes) == 1 and self.empty.any():
            warn(
                f"The empty cells in {self.where(self.empty)} are taken for the label "
                f"{labels[lost_codes[0]]!r}. To keep it, read the file with keep_default_na=False.",
                DataWarning,
            )
            codes[self.empty] = lost_codes[0]
        return codes

    def _refuse_unknown_labels(self, is_unknown: Mask, labels: Sequence[Label]) -> NoReturn:
        """Raise for cells that match none of the ``labels``, or as numbers match several."""
        first = self.values[is_unknown].tolist()[0]
        is_numeric = type(first) in (int, float)
        fits_several = is_numeric and canonical_name(first) in map(canonical_name, labels)
        if fits_several or may_have_lost_digits(first):
            self.refuse(
                is_unknown,
                f"has too few digits to be one of its labels, {list(labels)}. Read the column as "
                "text, as with read_csv(..., dtype=str).",
            )
        remedy = (
            "Correct it or, if it is new, declare it and build the model or the design again: list "
            "it in the column's type, as with pd.Categorical(column, categories=[...]) or "
            "pl.Enum([...]), or in the design's Choice."
        )
        if self._declares_too_many(len(labels)):
            remedy += (
                f" Declare only the labels that you need: this type has {len(self.declared):,}, "
                f"and those without runs are ignored if they are over {_MOST_UNUSED_LABELS}."
            )
        self.refuse(is_unknown, f"is not among its labels, {list(labels)}. {remedy}")

    @property
    def _has_numeric_type(self) -> bool:
        """Whether ``values`` holds floats or integers rather than objects."""
        return self.values.dtype != object

    def _map(self, function: Callable[[Any], Any]) -> np.ndarray:
        """Return ``function`` of each cell, ``(m,)``, calling it once for each distinct one."""
        cells = self.exact() if self._has_numeric_type else self.values
        results = {cell: function(cell) for cell in set(cells)}
        return np.array([results[cell] for cell in cells])

    def _is_missing(self, placeholders: re.Pattern[str]) -> Mask:
        """Return which cells are empty or hold one of the ``placeholders``, ``(m,)``."""
        return self._map(lambda cell: is_missing(cell, placeholders)).astype(bool)


def _cell_kind(cell: Any) -> str:
    """Return ``"number"``, ``"date"`` or ``"category"`` for a cell from `as_cell`, not None."""
    if isinstance(cell, bool):
        return "category"
    if is_number(cell):
        return "number"
    return "date" if is_date(cell) else "category"


def _name_as_float(label: Any) -> str:
    """Return the `canonical_name` of a label once any number in it has passed through a float."""
    number = cell_number(label, ".")
    return canonical_name(label) if number is None else f"{number:.15g}"


def _unique_codes(names: list[str]) -> dict[str, int]:
    """Return the index of each name that occurs once."""
    counts = Counter(names)
    return {name: code for code, name in enumerate(names) if counts[name] == 1}


def _loose_codes(labels: Sequence[Label]) -> dict[str, int]:
    """Return the index of each label by its `canonical_name`, unless another label has that too.

    True and False can also be found as 1 and 0, or as yes and no.
    """
    codes = _unique_codes([canonical_name(label) for label in labels])
    for boolean, synonyms in _BOOLEAN_SYNONYMS.items():
        if boolean in codes:
            for synonym in synonyms:
                codes.setdefault(synonym, codes[boolean])
    return codes
