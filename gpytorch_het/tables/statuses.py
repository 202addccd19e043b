"""The column that says how far each run has come."""

import re
from collections.abc import Sequence

import numpy as np

from gpytorch_het.tables.cells import Cells
from gpytorch_het.tables.parsing import canonical_name
from gpytorch_het.tables.table import Table

STATUS_COLUMN = "status"

_STATUS_WORDS = re.compile(
    "(?P<done>done|ok|complete|finished)|(?P<failed>fail)|(?P<pending>pending|running)"
    "|(?P<cancelled>cancel)"
)


def has_status_column(table: Table, names: Sequence[str]) -> bool:
    """Return whether a table has a status column that is no input or output in ``names``."""
    return table.has(STATUS_COLUMN) and STATUS_COLUMN not in map(canonical_name, names)


def status_words(cells: Cells) -> np.ndarray:
    """Return done, failed, pending or cancelled for each cell, or "". An empty cell means done."""
    texts = ["done" if cell is None else canonical_name(cell) for cell in cells.exact()]
    found = map(_STATUS_WORDS.match, texts)
    return np.array([match.lastgroup if match else "" for match in found], dtype=object)
