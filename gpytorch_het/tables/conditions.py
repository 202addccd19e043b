"""Inputs that exist under some labels of other inputs only. Elsewhere they are *inactive*."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpytorch_het.linalg.types import Array, Mask


class Condition(NamedTuple):
    """The demand that a category has one of some labels.

    Attributes:
        parent: The position of the category among the inputs.
        labels: The indices of those labels.
    """

    parent: int
    labels: tuple[int, ...]


Conditions = tuple[Condition, ...]
"""All that must hold for one input to be active, including the conditions of its parents."""


def are_met(conditions: Conditions, values: Array) -> Mask:
    """Return whether each row of ``values``, ``(m, p)``, meets all ``conditions``."""
    is_met = np.ones(len(values), dtype=bool)
    for parent, labels in conditions:
        is_met &= np.isin(values[:, parent].round(), labels)
    return is_met


def active_inputs(conditions: Sequence[Conditions], values: Array) -> Mask:
    """Return which of ``values``, ``(m, p)``, are active, given the conditions of each input."""
    is_active = np.ones(values.shape, dtype=bool)
    for j, own in enumerate(conditions):
        if own:
            is_active[:, j] = are_met(own, values)
    return is_active
