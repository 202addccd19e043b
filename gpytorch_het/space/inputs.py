"""`Range`, `Levels` and `Choice`, with which a user describes each named input of a design."""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import is_into_dataframe
from torch import Tensor

from gpytorch_het.space.descriptors import descriptor_components, read_descriptors
from gpytorch_het.space.polytope import on_steps
from gpytorch_het.tables.column import Column, round_significant
from gpytorch_het.tables.dates import DATE_REMEDY, days_since_epoch, is_date
from gpytorch_het.tables.parsing import Label, as_cell
from gpytorch_het.validation.arguments import as_number
from gpytorch_het.validation.large_integers import LARGE_INTEGER_REMEDY

OnlyIf = Mapping[str, Any] | None
"""The labels of other inputs under which an input exists, as in ``{"catalyst": ["Pd"]}``."""


@dataclass(frozen=True)
class Range:
    """An input between two numbers or two dates, both ends included.

    Args:
        low: The lower end: a number, a date, or a text such as ``"2026-03-01"`` or
            ``"1 Mar 2026"``. A duration counts as a number of days.
        high: The upper end, of the same kind. Equal ends fix the input.
        log: Search and model it on a log scale.
        step: Propose only ``low`` plus whole multiples of this; for dates, in days.
        only_if: The input exists only in runs where each named `Choice` has one of the listed
            labels, as in ``{"catalyst": ["Pd", "Ni"]}``. In other runs it is empty, has no effect
            in the model, and counts as zero in constraints.
    """

    low: Any
    high: Any
    log: bool = False
    step: Any = None
    only_if: OnlyIf = field(default=None, kw_only=True, hash=False, repr=False)

    def __post_init__(self) -> None:
        low, high, step = self.numbers()
        if not low <= high:
            raise ValueError(f"{self} is empty. Put the lower end first.")
        if self.log and (low <= 0 or _is_date(self.low)):
            raise ValueError(f"A log scale needs positive numbers; got {self}.")
        step_fits = 0 < step <= (high - low) * (1 + 1e-9) or low == high
        if self.step is not None and not step_fits:
            raise ValueError(f"step must be positive, and no wider than the range; got {self}.")
        are_integers = all(isinstance(end, int | np.integer) for end in (self.low, self.high))
        ends_merge = are_integers and low == high and self.low != self.high
        if ends_merge or 0 < step < math.ulp(max(abs(low), abs(high))):
            raise ValueError(
                f"The values of {self} differ by less than the 16 digits that an input keeps. "
                f"{LARGE_INTEGER_REMEDY}"
            )

    def numbers(self) -> tuple[float, float, float]:
        """Return the two ends and the step, which is 0 if there is none. Dates become days."""
        step = 0.0 if self.step is None else as_number(as_cell(self.step), "step")
        if not (_is_date(self.low) or _is_date(self.high)):
            return _as_end(self.low, "low"), _as_end(self.high, "high"), step
        first, last = as_cell(self.low), as_cell(self.high)
        days = days_since_epoch([first, last])
        for end in (first, last):
            if end not in days:
                raise ValueError(
                    f"{end!r} in {self} cannot be read as a date for certain. {DATE_REMEDY}"
                )
        return days[first], days[last], step


def _is_date(end: Any) -> bool:
    """Return whether the end of a range is meant as a date."""
    return isinstance(end, str | datetime.date | np.datetime64) and is_date(as_cell(end))


def _as_end(end: Any, name: str) -> float:
    """Return the end of a range that is a number, or a duration in days."""
    is_duration = isinstance(end, datetime.timedelta | np.timedelta64)
    return as_number(as_cell(end) if is_duration else end, name)


@dataclass(frozen=True)
class Levels:
    """An input that is one of some numbers, which need not be evenly spaced.

    Args:
        values: The numbers, in any order. The model and the constraints take them as numbers.
        log: Model it on a log scale.
        only_if: As for `Range`.
    """

    values: Iterable[float]
    log: bool = False
    only_if: OnlyIf = field(default=None, kw_only=True, hash=False, repr=False)

    def __post_init__(self) -> None:
        is_list = isinstance(self.values, Iterable) and not isinstance(self.values, str | Mapping)
        cells = [as_cell(each) for each in self.values] if is_list else []
        if not (
            cells and all(type(each) in (int, float) and math.isfinite(each) for each in cells)
        ):
            raise ValueError(
                f"Levels takes a list of finite numbers, at least one; got {self.values!r}. For "
                "labels, use a Choice."
            )
        if self.log and min(cells) <= 0:
            raise ValueError(f"A log scale needs positive numbers; got {self}.")
        if len(set(map(float, cells))) < len(set(cells)):
            raise ValueError(
                f"The values of {self} differ by less than the 16 digits that an input keeps. "
                f"{LARGE_INTEGER_REMEDY}"
            )
        object.__setattr__(self, "values", tuple(sorted(set(cells))))


@dataclass(frozen=True)
class Choice:
    """An input that is one of some labels: text, numbers or booleans, in no order.

    Args:
        labels: The labels, or a data frame with a row for each. Its index holds the labels, and its
            columns hold numbers that describe them, such as a solvent's polarity. A label then
            borrows from similar ones. In a frame with no index, the first column holds the labels.
        only_if: As for `Range`.
    """

    labels: Iterable[Label]
    only_if: OnlyIf = field(default=None, kw_only=True, hash=False, repr=False)
    descriptors: tuple[tuple[float, ...], ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        if is_into_dataframe(self.labels):
            given, descriptors = read_descriptors(self.labels)
            if len(given) > 2:  # two labels are as far apart as they are, however described
                components = descriptor_components(descriptors)
                rows = tuple(map(tuple, components.tolist())) if components.size else ()
                object.__setattr__(self, "descriptors", rows)
            object.__setattr__(self, "labels", given)
        given = [] if isinstance(self.labels, str) else list(self.labels)
        labels = tuple(each.item() if isinstance(each, np.generic) else each for each in given)
        are_valid = all(
            isinstance(each, Label) and as_cell(each) not in (None, "") for each in labels
        )
        if not (labels and are_valid and len(set(map(as_cell, labels))) == len(labels)):
            raise ValueError(
                "A Choice takes a list of distinct labels, at least one: text, numbers or "
                f"booleans. Got {self.labels!r}."
            )
        object.__setattr__(self, "labels", labels)


class ParsedInput(NamedTuple):
    """A named input, with its limits as numbers, days or indices of labels.

    Attributes:
        column: Its name, its kind and any labels.
        low: Its least value.
        high: Its greatest value, which is on a step.
        step: The distance between its values, or 0 if it is continuous or has levels.
        levels: Its values in order, if they are listed.
    """

    column: Column
    low: float
    high: float
    step: float
    levels: tuple[float, ...] = ()


def parse_input(name: str, given: Any) -> ParsedInput:
    """Return the input that a `Range`, a pair, `Levels` or a `Choice` gives, without only_if."""
    if isinstance(given, Choice):
        column = Column(name, "category", tuple(given.labels), given.descriptors)
        return ParsedInput(column, 0, len(column.labels) - 1, 1)
    if isinstance(given, Levels):
        values = np.array(given.values, dtype=float)
        values = round_significant(values) if given.log else values
        kind = "log" if given.log else "number" if (values % 1).any() else "count"
        return ParsedInput(Column(name, kind), values[0], values[-1], 0, tuple(values.tolist()))

    given = _as_range(name, given)
    low, high, step = given.numbers()
    if step:  # round down to the last step within the range
        high = on_steps(np.array([high - step * (0.5 - 1e-9)]), low, step)[0]
    if given.log:
        low, high = _log_scale_ends(low, high, step)

    if _is_date(given.low):
        kind = "date"
    elif given.log:
        kind = "log"
    elif step and low % 1 == 0 and step % 1 == 0:
        kind = "count"
    else:
        kind = "number"
    return ParsedInput(Column(name, kind), low, high, step)


def _as_range(name: str, given: Any) -> Range:
    """Return a `Range` as it is, or the one between a pair of numbers or dates."""
    if isinstance(given, Range):
        return given
    is_pair = isinstance(given, tuple | list | np.ndarray | Tensor) and len(given) == 2
    if not (is_pair and all(_is_date(end) or type(as_cell(end)) in (int, float) for end in given)):
        raise ValueError(
            f"{name!r} must be (low, high), a Range or a Choice, or Levels for a list of numbers; "
            f"got {given!r}."
        )
    try:
        return Range(*given)
    except ValueError as error:
        raise ValueError(f"{name!r}: {error}") from None


def _log_scale_ends(low: float, high: float, step: float) -> tuple[float, float]:
    """Return the ends, rounded to the digits that survive a logarithm and its inverse.

    The ends of a continuous range are rounded inwards, so that no proposal falls outside it.
    """
    ends = round_significant(np.array([low, high]))
    if not step and low != high and ends.tolist() != [low, high]:
        ends = round_significant(np.array([low * (1 + 1e-12), high * (1 - 1e-12)]))
    return ends[0], ends[1]
