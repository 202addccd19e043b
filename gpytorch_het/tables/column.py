"""One named input: how its cells are read, and how its values are coded."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.tables.cells import Cells
from gpytorch_het.tables.conditions import Condition
from gpytorch_het.tables.parsing import Label, cell_integer
from gpytorch_het.validation.large_integers import FLOAT_INTEGER_LIMIT, warn_if_integers_merge

# A trip through a logarithm keeps this many digits of a value.
_LOG_DIGITS = 13
_MILLISECONDS_PER_DAY = 86_400_000
_MAX_DAYS_IN_NANOSECONDS = 2**63 // (_MILLISECONDS_PER_DAY * 10**6)
_KIND_NOTES = {"log": "log scale", "date": "in days"}


def round_significant(values: Array, digits: int = _LOG_DIGITS) -> Array:
    """Return ``values``, ``(m,)``, rounded to this many significant digits."""
    return np.array([float(f"{value:.{digits}g}") for value in values])


@dataclass(frozen=True)
class Column:
    """One named input.

    Attributes:
        name: The name of its column in a table.
        kind: ``"number"``, ``"count"``, ``"log"``, ``"date"`` or ``"category"``.
        labels: The labels of a category, in the order of their indices.
        descriptors: For each label, its k coordinates from `descriptor_components`; or empty.
        only_if: The conditions under which the input is active.
        inactive_value: The number that is coded where a numeric input is inactive.
    """

    name: str
    kind: str
    labels: tuple[Label, ...] = ()
    descriptors: tuple[tuple[float, ...], ...] = ()
    only_if: tuple[Condition, ...] = ()
    inactive_value: float = 0.0

    def __str__(self) -> str:
        note = ", ".join(map(str, self.labels)) or _KIND_NOTES.get(self.kind)
        return f"{self.name} ({note})" if note else self.name

    @property
    def _is_one_hot(self) -> bool:
        """Whether each label has a coded column of its own."""
        return len(self.labels) > 2

    @property
    def num_descriptors(self) -> int:
        """The number of coded columns, after those of the labels, that hold descriptors."""
        return len(self.descriptors[0]) if self.descriptors else 0

    @property
    def coded_names(self) -> list[str]:
        """The names of this input's k coded columns."""
        if self._is_one_hot:
            described = [f"{self.name}: component {k + 1}" for k in range(self.num_descriptors)]
            return [f"{self.name}={label}" for label in self.labels] + described
        return [f"log10({self.name})" if self.kind == "log" else self.name]

    def read(self, cells: Cells, allow_zero: bool = False) -> Array:
        """Return the values of ``cells``, ``(m,)``, none of which may be missing.

        On a log scale they must be positive or, with ``allow_zero``, not negative.
        """
        if self.kind == "category":
            values = cells.codes(self.labels)
        elif self.kind == "date":
            values = cells.dates()
        else:
            values = cells.numbers()
            if (np.abs(values) >= FLOAT_INTEGER_LIMIT).any():
                warn_if_integers_merge(map(cell_integer, cells.exact()), f"column {cells.name!r}")
        is_missing = np.isnan(values)
        if is_missing.any() and self.only_if:
            raise ValueError(
                f"An input is missing in {cells.where(is_missing)}, where its only_if is met. "
                "Fill it in, or correct the label that it depends on."
            )
        if is_missing.any():
            raise ValueError(
                f"An input is missing in {cells.where(is_missing)}. Fill it in or drop the row. If "
                "the column is no input, leave it out, as with inputs=[...] for a model."
            )
        if self.kind == "log":
            is_too_low = values < 0 if allow_zero else values <= 0
            if is_too_low.any():
                cells.refuse(
                    is_too_low, "is not positive, as a log scale needs. Correct it or drop the row."
                )
        return values

    def read_some(self, cells: Cells, chosen: Mask, allow_zero: bool = False) -> Array:
        """Return the values of the ``chosen`` cells, as `read` does."""
        if not chosen.any():
            return np.zeros(0)
        part = replace(cells, values=cells.values[chosen], rows=cells.rows[chosen])
        return self.read(part, allow_zero)

    @property
    def inactive_code(self) -> Array:
        """The coded columns, ``(k,)``, where the input is inactive. No label is nearest to them."""
        if self._is_one_hot:
            return np.zeros(len(self.coded_names))
        (code,) = self.encode(np.array([0.5 if self.labels else self.inactive_value]))
        return code

    def encode(self, values: Array) -> Array:
        """Return the coded columns, ``(m, k)``, for ``values``, ``(m,)``."""
        if self._is_one_hot:
            descriptors = np.reshape(self.descriptors, (len(self.labels), self.num_descriptors))
            return np.c_[np.eye(len(self.labels)), descriptors][values.astype(int)]
        if self.kind == "log":
            with np.errstate(divide="ignore"):
                return np.log10(values)[:, None]
        return values[:, None]

    def decode(self, coded: Array) -> Array:
        """Return the values, ``(m,)``, for coded columns, ``(m, k)``, with the nearest label."""
        if self._is_one_hot:
            return coded[:, : len(self.labels)].argmax(axis=1).astype(float)
        if self.labels:
            return coded[:, 0].round().clip(0, len(self.labels) - 1)
        return round_significant(10 ** coded[:, 0]) if self.kind == "log" else coded[:, 0]

    def to_cells(self, values: Array) -> Any:
        """Return ``values``, ``(m,)``, as a user would write them: labels, dates or numbers."""
        if self.labels:
            labels = [self.labels[int(code)] for code in values]
            types = {type(label) for label in labels}
            has_large = any(type(x) is int and abs(x) > FLOAT_INTEGER_LIMIT for x in labels)
            # pandas would turn a list of integers and floats into floats.
            return np.array(labels, dtype=object) if has_large and float in types else labels
        if self.kind == "date":
            times = (values * _MILLISECONDS_PER_DAY).round().astype("datetime64[ms]")
            fits_nanoseconds = (np.abs(values) < _MAX_DAYS_IN_NANOSECONDS).all()
            return times.astype("datetime64[ns]") if fits_nanoseconds else times
        if self.kind == "count" and not (values % 1).any() and (np.abs(values) < 2**63).all():
            return values.astype(int)
        return values
