"""Whole numbers that have more digits than float64 holds."""

from collections.abc import Iterable
from typing import Any

from gpytorch_het.runtime.warnings import DataWarning, warn

FLOAT_INTEGER_LIMIT = 2**53
"""From this size on, neighbouring whole numbers may share one float64."""

LARGE_INTEGER_REMEDY = (
    "Subtract an offset or, if the numbers are only names, make them labels with a categorical "
    "type or a Choice."
)


def warn_if_integers_merge(values: Iterable[Any], where: str) -> None:
    """Warn if distinct whole numbers among the exact ``values`` of an input share one float64."""
    first_seen: dict[float, int] = {}
    for value in values:
        if value is None or not abs(value) >= FLOAT_INTEGER_LIMIT:
            continue
        other = first_seen.setdefault(float(value), int(value))
        if other != int(value):
            warn(
                f"{other} and {int(value)} in {where} are taken for one value, since an input "
                f"keeps about 16 digits. {LARGE_INTEGER_REMEDY}",
                DataWarning,
            )
            return
