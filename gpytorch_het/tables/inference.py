"""Inferring which columns of a table are inputs, and of what kind."""

import difflib
import re
from collections.abc import Sequence

import numpy as np

from gpytorch_het.linalg.types import Array
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.tables.cells import Cells
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.parsing import Label, canonical_name
from gpytorch_het.tables.run_numbers import is_run_number, may_be_run_number
from gpytorch_het.tables.statuses import STATUS_COLUMN
from gpytorch_het.tables.table import Table

# The labels in the status column that a design writes.
_DESIGN_STATUSES = {"done", "failed", "pending", "cancelled"}
# A label that occurs once may be a typo for one that is this common and this similar.
_COMMON_LABEL_COUNT = 4
_TYPO_SIMILARITY = 0.8
# About 20 ms. A column of days since 1970 that spans less is constant up to rounding.
_SHORTEST_SPAN_DAYS = 2.2e-7
# Labels such as "batch 2" and "type b" are similar to others on purpose.
_ENUMERATED_LABEL = re.compile(r"\d|\W\w$")


def input_names(table: Table, outputs: Sequence[str]) -> list[str]:
    """Return the names of the columns that are inputs by default, given those that are outputs."""
    outputs = [table.find(name) for name in outputs]
    is_only_candidate = len(table.names) - len(outputs) == 1
    names = [
        name
        for name in table.names
        if name not in outputs and _is_input(table[name], is_only_candidate)
    ]
    if not names:
        raise ValueError(f"The table has no input beside {outputs}. Name them with inputs=.")
    return names


def _is_input(cells: Cells, is_only_candidate: bool) -> bool:
    """Return False for a column that is empty, holds a design's status, or only identifies runs.

    It warns if the column's values identify the runs but its name does not say so.
    """
    if cells.empty.all():
        return False
    if cells.is_categorical or is_only_candidate:
        return True

    kind, num_rows = cells.kind(), len(cells.values)
    if kind == "number" and is_run_number(cells.name) and cells.has_text():
        return False  # IDs such as "control 1" among the numbers
    if kind == "number":
        values = cells.numbers()
        if _has_run_numbers(cells.name, values):
            return False
        identifies_runs = num_rows >= 10 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    elif (
        canonical_name(cells.name) == STATUS_COLUMN
        and set(map(canonical_name, cells.labels())) <= _DESIGN_STATUSES
    ):
        return False
    else:
        identifies_runs = kind == "category" and len(cells.labels()) > max(num_rows / 2, 10)

    if identifies_runs and not may_be_run_number(cells.name):
        warn(
            f"Column {cells.name!r} seems only to tell the runs apart, so it is left out. Name "
            "the inputs with inputs=[...] to keep it, or to silence this.",
            DataWarning,
        )
    return not identifies_runs


def _has_run_numbers(name: str, values: Array) -> bool:
    """Return whether a column holds whole numbers that, going by its name, number the runs.

    If the name leaves doubt, the numbers must be mostly distinct and fill most of their range.
    """
    if (np.nan_to_num(values) % 1).any():
        return False
    if is_run_number(name):
        return True
    distinct = np.unique(values)
    return may_be_run_number(name) and 2 * len(distinct) > max(len(values), 6, np.ptp(distinct))


def infer_column(cells: Cells) -> Column:
    """Return the input that ``cells`` hold, and warn of labels that may not be meant."""
    kind = cells.kind()
    if kind == "date":
        _warn_of_close_times(cells)
    if kind != "category":
        return Column(cells.name, kind)
    labels = cells.labels()
    codes = cells.codes(labels)
    _warn_of_merged_spellings(cells, labels, codes)
    _warn_of_typos(cells, labels, codes)
    return Column(cells.name, kind, tuple(labels))


def _warn_of_close_times(cells: Cells) -> None:
    """Warn if distinct times are so close that, as days since 1970, they count as one."""
    days = np.unique(cells.dates())
    if len(days) > 1 and np.ptp(days) < _SHORTEST_SPAN_DAYS:
        warn(
            f"The times in column {cells.name!r} are too close together to be told apart. "
            "Subtract the first, which makes them durations.",
            DataWarning,
        )


def _warn_of_merged_spellings(cells: Cells, labels: list[Label], codes: Array) -> None:
    """Warn where several spellings are taken for one label that is no word, as with CO and Co."""
    for code, label in enumerate(labels):
        spellings = sorted({cell for cell in cells.values[codes == code] if isinstance(cell, str)})
        is_word = len(str(label)) >= 4 and re.search("[a-z]{2}", canonical_name(label))
        if len(spellings) > 1 and not is_word:
            warn(
                f"{spellings} in column {cells.name!r} are taken for one label. To keep them "
                "apart, give the column a categorical type; to silence this, spell them alike.",
                DataWarning,
            )


def _warn_of_typos(cells: Cells, labels: list[Label], codes: Array) -> None:
    """Warn of each label that occurs once and is spelled almost like a common one."""
    texts = [canonical_name(label) for label in labels]
    counts = [np.sum(codes == code) for code in range(len(labels))]
    common = [text for code, text in enumerate(texts) if counts[code] >= _COMMON_LABEL_COUNT]
    for code, text in enumerate(texts):
        if counts[code] != 1 or len(text) < 4 or _ENUMERATED_LABEL.search(text):
            continue
        similar = difflib.get_close_matches(text, common, n=1, cutoff=_TYPO_SIMILARITY)
        if similar:
            warn(
                f"{labels[code]!r} in {cells.where(codes == code)} is taken for a label of its "
                f"own. Correct it if it is a typo for {similar[0]!r}.",
                DataWarning,
            )
