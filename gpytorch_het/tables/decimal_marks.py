"""Telling a decimal mark from a thousands mark, by the other numbers of a column or a file."""

import math
import re
from collections.abc import Sequence
from enum import Flag, auto
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.tables.parsing import cell_number, is_missing, to_ascii_width

AMBIGUOUS_MARK = (
    "could hold a decimal mark or a thousands mark. Give the file's decimal mark, as with "
    'read_table(..., decimal=",").'
)
# Nearly every number in a large file has this form, which needs no tidying. It excludes 1.234.
_SIMPLE_NUMBER = re.compile(r"(?!-?[1-9]\d{0,2}\.\d{3}$)-?\d+(\.\d+)?(e[+-]?\d+)?", re.A | re.I)


class Marks(Flag):
    """What some numbers show of how they were written."""

    DECIMAL_POINT = auto()
    DECIMAL_COMMA = auto()
    THOUSANDS_POINT = auto()
    THOUSANDS_COMMA = auto()


DECIMAL_MARKS = Marks.DECIMAL_POINT | Marks.DECIMAL_COMMA


class Readings(NamedTuple):
    """The two ways to read m cells as numbers.

    Attributes:
        with_point: Each cell's number if the decimal mark is a point, or NaN, ``(m,)``.
        with_comma: The same if it is a comma, ``(m,)``.
        is_text: Whether each cell is neither a number nor missing, ``(m,)``.
        marks: What the cells with just one reading show.
    """

    with_point: Array
    with_comma: Array
    is_text: Mask
    marks: Marks

    @classmethod
    def of(cls, cells: Sequence[Any]) -> Self:
        """Return the readings of texts, numbers and other values, with None for an empty cell."""
        known = {cell: _both_readings(cell) for cell in set(cells)}
        with_point, with_comma = np.array([known[cell] for cell in cells]).reshape(-1, 2).T
        point_fails, comma_fails = np.isnan(with_point), np.isnan(with_comma)
        is_text = point_fails & comma_fails
        is_text[is_text] = [not is_missing(cell) for cell in compress(cells, is_text)]

        marks = Marks(0)
        for is_shown, decimal, thousands in (
            (comma_fails & ~point_fails, Marks.DECIMAL_POINT, Marks.THOUSANDS_COMMA),
            (point_fails & ~comma_fails, Marks.DECIMAL_COMMA, Marks.THOUSANDS_POINT),
        ):
            if texts := to_ascii_width("".join(compress(cells, is_shown))):
                has_both = "," in texts and "." in texts
                marks |= decimal | thousands if has_both else decimal
        return cls(with_point, with_comma, is_text, marks)

    def resolved(self, marks: Marks) -> tuple[Array, Mask]:
        """Return the numbers, given these ``marks``, and which of them are still ambiguous."""
        with_point, with_comma = self.with_point, self.with_comma
        # Reading a mark as a thousands mark gives the larger number.
        has_ambiguous_point = np.abs(with_point) < np.abs(with_comma)
        has_ambiguous_comma = np.abs(with_point) > np.abs(with_comma)
        if DECIMAL_MARKS in marks:
            is_ambiguous = has_ambiguous_point | has_ambiguous_comma
        elif Marks.DECIMAL_COMMA in marks:  # a point may still be a decimal point, typed by habit
            is_ambiguous = has_ambiguous_point & (Marks.THOUSANDS_POINT not in marks)
        else:  # with no sign of a decimal comma, a point is a decimal point
            is_ambiguous = has_ambiguous_comma & (Marks.THOUSANDS_COMMA not in marks)
        first, second = with_point, with_comma
        if Marks.DECIMAL_COMMA in marks:
            first, second = second, first
        return np.where(np.isnan(first), second, first), is_ambiguous


def is_number(cell: Any) -> bool:
    """Return whether a cell holds a number, with either decimal mark."""
    return not all(map(math.isnan, _both_readings(cell)))


def _both_readings(cell: Any) -> tuple[float, float]:
    """Return a cell's number with a decimal point and with a decimal comma, or NaN for none."""
    if isinstance(cell, str) and _SIMPLE_NUMBER.fullmatch(cell):
        number = float(cell)
        return number, math.nan if "." in cell else number
    with_point, with_comma = cell_number(cell, "."), cell_number(cell, ",")
    return (
        math.nan if with_point is None else with_point,
        math.nan if with_comma is None else with_comma,
    )
