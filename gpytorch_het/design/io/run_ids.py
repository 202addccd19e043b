"""Run IDs: giving them to new runs, and reading them from a sheet."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpytorch_het.data.run_table import RunId, RunTable, object_array
from gpytorch_het.linalg.types import Index
from gpytorch_het.tables.parsing import canonical_name, cell_integer, may_have_lost_digits
from gpytorch_het.tables.table import Table

# The numbering goes on from the user's own IDs below this. Larger ones are barcodes or dates.
_MAX_CONTINUED_ID = 10**6


@dataclass(frozen=True)
class RunIds:
    """The column that identifies a design's runs, and how far its numbering has come.

    A design gives whole numbers, which any spreadsheet keeps and sorts, and never the same twice.

    Attributes:
        column: The name of the column.
        next_number: The least ID that a new run may get.
    """

    column: str
    next_number: int = 1

    def after(self, ids: Iterable[RunId]) -> Self:
        """Return the numbering that goes on past these IDs."""
        numbers = [cell_integer(each) or 0 for each in ids]
        highest = max((number for number in numbers if number < _MAX_CONTINUED_ID), default=0)
        return replace(self, next_number=max(self.next_number, highest + 1))

    def assigned(self, runs: RunTable, in_use: Iterable[RunId | None]) -> tuple[Self, RunTable]:
        """Return the numbering afterwards, and ``runs`` with an ID for each that had none."""
        ids, number = runs.ids.copy(), self.next_number
        taken = set(in_use)
        for row in np.flatnonzero(~runs.has_id):
            while number in taken or str(number) in taken:
                number += 1
            ids[row], number = number, number + 1
        return replace(self, next_number=number), replace(runs, ids=ids)

    def read(self, table: Table) -> np.ndarray:
        """Return the ID in each row of a table, ``(m,)``, or raise if one is missing or invalid."""
        try:
            cells = table[self.column]
        except ValueError as error:
            raise ValueError(f"{error} With run_id, every row needs the ID of its run.") from None
        if cells.empty.any():
            raise ValueError(
                f"There is no ID in {cells.where(cells.empty)}. Fill in the one that ask() gave, "
                "or a new one if it is a run of your own."
            )
        values = cells.exact()
        is_invalid = np.array([_is_invalid_id(value) for value in values], dtype=bool)
        if is_invalid.any():
            cells.refuse(
                is_invalid,
                "is no ID: it is an error, or was turned into a date or a rounded number. Restore "
                "it, and keep the column as text, as with read_csv(..., dtype=str).",
            )
        return object_array([_plain_id(value) for value in values])


def find_ids(ids: Iterable[RunId], among: Iterable[RunId | None]) -> Index:
    """Return the position of each of ``ids`` ``among`` others, or −1. The first one counts.

    7, 7.0 and "007" are one ID, since a spreadsheet turns one into another. Case does not matter.
    """
    positions: dict[str, int] = {}
    for position, other in enumerate(among):
        positions.setdefault(canonical_name(other), position)
    return np.array([positions.get(canonical_name(each), -1) for each in ids], dtype=np.int64)


def _is_invalid_id(cell: Any) -> bool:
    """Return whether a cell holds what a spreadsheet or a reader leaves of a lost ID."""
    if isinstance(cell, str):
        is_error = cell.upper() in ("#N/A", "#REF!", "#VALUE!", "#NAME?", "NAN", "<NA>")
        return is_error or may_have_lost_digits(cell)
    return isinstance(cell, datetime.date | bool) or may_have_lost_digits(cell)


def _plain_id(cell: Any) -> RunId:
    """Return a cell as a text or a number. A column with gaps has made floats of whole numbers."""
    if isinstance(cell, str | int):
        return cell
    return int(cell) if cell % 1 == 0 else float(cell)
