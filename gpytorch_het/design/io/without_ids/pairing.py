"""The pairs of a sheet's rows and a design's runs, while they are being made."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpytorch_het.data.run_table import Status
from gpytorch_het.design.io.agreement import Written, input_limits, rounding_limits, rows_agree
from gpytorch_het.design.io.match_pending import match_rows
from gpytorch_het.design.io.sheet import Sheet
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.space.search_space import SearchSpace

# It takes this many runs to recognise a sheet by its outputs alone, or by its inputs alone.
MIN_RUNS_TO_RECOGNIZE = 3

AS_NEW = "If they are new runs, tell them apart from the rest, with tell(inputs, outputs)."
AS_CORRECTIONS = "If they correct the record, tell the whole sheet with replace=True."


class Pairing:
    """The pairs of m rows and runs that have been made so far.

    Attributes:
        runs: The run of each row, as a row of ``log.runs``, or −1.
        earlier: The n runs that have ended, which come first in ``log.runs``.
        has_no_value: Whether each earlier run has no output at all.
        same_inputs: Whether each row has the inputs of each earlier run, ``(m, n)``.
        no_conflict: Whether they agree in all the outputs that both have, ``(m, n)``.
        share_output: Whether there is any output that both have, ``(m, n)``.
    """

    def __init__(self, space: SearchSpace, log: RunLog, sheet: Sheet) -> None:
        self.space, self.log, self.sheet = space, log, sheet
        self.runs = np.full(len(sheet), -1)
        self.earlier = log.runs[log.runs.has_ended]
        if sheet.are_new:
            return
        self.inputs = Written.as_shown(space.schema.decode(sheet.X))
        self.earlier_inputs = Written.as_shown(space.schema.decode(self.earlier.X))
        self.input_limits = input_limits(space, log.runs.X)
        self.outputs = Written.by_column(sheet.Y, np.zeros(len(sheet), dtype=int))
        recorded = Written.by_column(self.earlier.Y.numpy(), self.earlier.steps)
        self.has_no_value = np.all(np.isnan(recorded.values), axis=1)

        self.same_inputs = rows_agree(self.inputs, self.earlier_inputs, self.input_limits)
        self.same_inputs[sheet.is_not_run] = False
        limits = rounding_limits(recorded.values)
        self.no_conflict = rows_agree(self.outputs, recorded, limits)
        self.share_output = ~np.isnan(sheet.Y) @ ~np.isnan(recorded.values).T

    @property
    def is_free_row(self) -> Mask:
        """Whether each row has no run yet."""
        return self.runs < 0

    @property
    def is_free_run(self) -> Mask:
        """Whether each earlier run has no row yet."""
        return ~np.isin(np.arange(len(self.earlier)), self.runs)

    @property
    def is_answer(self) -> Mask:
        """Whether each row has been paired with a pending run."""
        return self.runs >= len(self.earlier)

    def sheets_of(self, runs: Index, sheets: Index | None = None) -> Iterator[tuple[Mask, Mask]]:
        """For each earlier sheet among ``runs``, yield its runs and the rows paired with them."""
        sheets = self.earlier.steps if sheets is None else sheets
        is_earlier = (runs >= 0) & (runs < len(sheets))
        for number in np.unique(sheets[runs[is_earlier]]):
            members = sheets == number
            yield members, np.isin(runs, np.flatnonzero(members))

    def best_pairs(self, allowed: Mask, is_preferred: Mask) -> Index:
        """Return a free earlier run, or −1, for each free row: as many ``allowed`` as can be.

        Among equals, the runs of the earlier sheets that are most fully present come first.
        """
        allowed = allowed & self.is_free_row[:, None] & self.is_free_run
        _, sheets, sizes = np.unique(self.earlier.steps, return_inverse=True, return_counts=True)
        is_present = allowed.any(axis=0) | ~self.is_free_run
        present_share = (np.bincount(sheets, is_present) / sizes)[sheets]
        return _assign(allowed, is_preferred, present_share)

    def pending_for(self, rows: Mask) -> Index:
        """Return the free pending run that each of these ``rows`` would answer, or −1."""
        pending = np.flatnonzero(self.log.runs.status == Status.PENDING)
        pending = pending[~np.isin(pending, self.runs)]
        matches = match_rows(self.space, self.sheet[rows].X, self.log.runs.X[pending]).numpy()
        found = np.full(len(rows), -1)
        found[rows] = np.r_[pending, -1][matches]
        return found

    def refuse(self, rows: Mask, problem: str, *remedies: str) -> NoReturn:
        """Raise a ValueError that names the ``rows`` which can be read in two ways."""
        raise ValueError(
            f"Nothing was recorded, because the runs in {self.sheet.name(rows)} {problem} "
            f'{" ".join(remedies)} With run_id="run", a design never has to guess.'
        )

    def answer_pending(self, rows: Mask) -> None:
        """Pair those of the ``rows`` that are free with the pending runs nearest to them."""
        self.runs = np.maximum(self.runs, self.pending_for(rows & self.is_free_row))

    def were_given_out(self, pending: Index) -> Mask:
        """Return which rows the design gave out for these ``pending`` runs, and has not seen."""
        step = self.sheet.asked_at
        if step is None:
            return np.zeros(len(pending), dtype=bool)
        told_since = self.same_inputs & self.no_conflict & (self.earlier.steps > step)
        return (self.log.runs.steps[pending] <= step) & ~told_since.any(axis=1)


def _assign(allowed: Mask, is_preferred: Mask, merits: Array) -> Index:
    """Return a column, or −1, for each row, so that there are as many ``allowed`` pairs as can be.

    Ties go to the pairs that are preferred, and then to the columns whose ``merits``, in [0, 1],
    are higher.
    """
    found = np.full(len(allowed), -1)
    rows, columns = np.nonzero(allowed)
    is_alone = (allowed.sum(axis=1)[rows] == 1) & (allowed.sum(axis=0)[columns] == 1)
    found[rows[is_alone]] = columns[is_alone]

    rows, columns = np.unique(rows[~is_alone]), np.unique(columns[~is_alone])
    block = np.ix_(rows, columns)
    gains = allowed[block] * (3 * len(rows) + 2 * is_preferred[block] + merits[columns])
    first, second = linear_sum_assignment(gains, maximize=True)
    is_pair = allowed[block][first, second]
    found[rows[first[is_pair]]] = columns[second[is_pair]]
    return found
