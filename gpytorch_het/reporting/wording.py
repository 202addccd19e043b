"""Numbers, settings and lists as they are written for a reader."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpytorch_het.linalg.types import Array
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.schema import Schema


def format_number(value: float, resolution: float = 0.0, digits: int = 3) -> str:
    """Return a number with at least ``digits`` digits, and enough to show the ``resolution``."""
    if not math.isfinite(value) or value == 0:
        return f"{value:zg}"
    if 0 < resolution < abs(value):
        digits = min(max(digits, 1 + math.ceil(math.log10(abs(value) / resolution))), 15)
    if 1e-4 <= abs(value) < 1e15:
        return np.format_float_positional(value, digits, fractional=False, trim="-")
    return f"{value:.{digits}g}"


def format_value(column: Column, value: float, width: float) -> str:
    """Return one value of an input whose range is ``width`` wide: a label, a date or a number."""
    if column.labels:
        return str(column.labels[int(value)])
    if column.kind == "date":
        (time,) = column.to_cells(np.array([value])).astype("datetime64[s]")
        return str(time).removesuffix("T00:00:00").replace("T", " ")
    is_typed = float(f"{value:.8g}") == value  # as on a step, and so to be shown in full
    return format_number(value, width / 100, digits=8 if is_typed else 4)


def format_settings(schema: Schema, values: Array, widths: Array) -> dict[str, str]:
    """Return the text of each active input of one point, ``(p,)``, by its name."""
    (is_active,) = schema.is_active(values[None])
    return {
        schema.names[j]: format_value(schema.columns[j], values[j], widths[j])
        for j in np.flatnonzero(is_active)
    }


def join_settings(settings: dict[str, str]) -> str:
    """Return words such as "temp = 50, solvent = water"."""
    return ", ".join(f"{name} = {text}" for name, text in settings.items())


def join_words(words: Sequence[str]) -> str:
    """Return "a", "a and b" or "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    """Return words such as "1 run" or "1,200 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_ids(ids: Sequence[Any], most: int = 12) -> str:
    """Return IDs with consecutive numbers as ranges, as in "1 to 24, 30", in ``most`` parts."""
    groups: list[list[Any]] = []
    for each in sorted(ids) if all(isinstance(each, int) for each in ids) else ids:
        if groups and isinstance(each, int) and groups[-1][-1] == each - 1:
            groups[-1].append(each)
        else:
            groups.append([each])
    parts = [
        f"{group[0]} to {group[-1]}" if len(group) > 2 else ", ".join(map(str, group))
        for group in groups[:most]
    ]
    num_left = sum(map(len, groups[most:]))
    return ", ".join(parts) + (f" and {num_left:,} more" if num_left else "")
