"""Finding the numbers that stand for a missing value, such as −999."""

import re
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.screening.row_predictions import MIN_ROWS, Sample

_CONVENTIONAL_CODE = re.compile(r"(-99|999)9*(\.9+)?")
# Rows lie together if they make up this share of their own three nearest rows.
_CLUSTERED_SHARE = 0.7


def isolated_extremes(values: Array, min_gap: float) -> Iterator[Array]:
    """Yield the extreme values that are over ``min_gap`` times the others' range outside it.

    The lowest and the highest are tried together, then the lowest alone, then the highest alone.
    Nothing is yielded for fewer than five distinct values.
    """
    distinct = np.unique(values)
    if len(distinct) < 5:
        return
    for ends in ([0, -1], [0], [-1]):
        extremes = distinct[ends]
        others = np.delete(distinct, ends)
        gaps = np.abs(extremes - extremes.clip(others[0], others[-1]))
        if (gaps > min_gap * (others[-1] - others[0])).all():
            yield extremes


def conventional_codes(values: Array) -> Array:
    """Return the codes such as −999, 9999 or −99.99 that stand apart among ``values``, if any."""
    for extremes in isolated_extremes(values, min_gap=0.5):
        if all(_CONVENTIONAL_CODE.fullmatch(f"{value:.7g}") for value in extremes):
            return extremes
    return values[:0]


def has_scattered_code(sample: Sample) -> Mask:
    """Return which rows share an output far from all others, at scattered inputs, ``(m,)``.

    Rows that lie together are not marked, since they may be a dead zone or a control.
    """
    outputs = sample.outputs
    no_rows = np.zeros(len(sample), dtype=bool)
    if len(sample.ordinary) < MIN_ROWS:
        return no_rows
    # Among positive outputs, a negative one need not be as far.
    has_one_negative_value = len(np.unique(outputs[outputs < 0])) == 1
    for extremes in isolated_extremes(outputs, min_gap=1 if has_one_negative_value else 3):
        has_code = np.isin(outputs, extremes)
        if 2 < has_code.sum() < len(sample) / 2:
            points = sample.unit_sites()[sample.site_index]
            nearest = KDTree(points).query(points[has_code], 3)[1]  # includes the row itself
            if has_code[nearest].mean() < _CLUSTERED_SHARE:
                return has_code
    return no_rows
