"""Finding the run that each row of a sheet is, when runs have no IDs.

A row is, in this order:

1. the earlier run that it *repeats*, with the same inputs and outputs to the digits shown;
2. the pending run that it *answers*, with about the same inputs;
3. the earlier run that it corrects or completes, if the rest of that run's sheet is there too;
4. a new run.

The record knows which runs came in one sheet. Where that leaves a row open to two readings, the
whole sheet is refused.
"""

import math
from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.run_table import RunTable, Status
from gpytorch_het.design.io.agreement import Written, input_limits, rounding_limits, rows_agree
from gpytorch_het.design.io.match_pending import match_rows
from gpytorch_het.design.io.sheet import Sheet
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.runtime.warnings import DesignWarning, warn
from gpytorch_het.space.search_space import SearchSpace

# Results that new runs would repeat with less than this probability are the old ones.
_NEGLIGIBLE_CHANCE = 1e-3
# It takes this many runs to recognise a sheet by its outputs alone, or by its inputs alone.
_MIN_RUNS_TO_RECOGNIZE = 3

_AS_NEW = "If they are new runs, tell them apart from the rest, with tell(inputs, outputs)."
_AS_CORRECTIONS = "If they correct the record, tell the whole sheet with replace=True."


def pair_by_values(space: SearchSpace, log: RunLog, sheet: Sheet, is_complete: bool) -> Index:
    """Return the run that each row is, as a row of ``log.runs``, or −1 for a new one.

    A sheet that ``is_complete`` is known to hold the earlier runs, so it needs no evidence.
    """
    pairing = _Pairing(space, log, sheet)
    pairing.answer_pending(sheet.is_not_run & (sheet.statuses == "pending"))
    if sheet.are_new or len(pairing.earlier) == 0:
        pairing.answer_pending(~sheet.is_not_run)
    else:
        pairing.pair_repeats()
        if not is_complete:
            pairing.check_changed_inputs()
        pairing.answer_pending(~sheet.is_not_run)
        if not is_complete:
            pairing.settle_ties()
        pairing.pair_corrections(is_complete)
    pairing.answer_pending(sheet.is_not_run & (sheet.statuses == "cancelled"))
    return pairing.runs


class _Pairing:
    """The pairs of m rows and runs that have been made so far.

    Attributes:
        runs: The run of each row, as a row of ``log.runs``, or −1.
        earlier: The n runs that have ended, which come first in ``log.runs``.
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

        # These are (m, n).
        self.same_inputs = rows_agree(self.inputs, self.earlier_inputs, self.input_limits)
        self.same_inputs[sheet.is_not_run] = False
        limits = rounding_limits(recorded.values)
        self.no_conflict = rows_agree(self.outputs, recorded, limits)
        self.share_output = ~np.isnan(sheet.Y) @ ~np.isnan(recorded.values).T

    # What has been paired

    @property
    def _is_free_row(self) -> Mask:
        """Whether each row has no run yet."""
        return self.runs < 0

    @property
    def _is_free_run(self) -> Mask:
        """Whether each earlier run has no row yet."""
        return ~np.isin(np.arange(len(self.earlier)), self.runs)

    @property
    def _is_answer(self) -> Mask:
        """Whether each row has been paired with a pending run."""
        return self.runs >= len(self.earlier)

    def _sheets_of(self, runs: Index, sheets: Index | None = None) -> Iterator[tuple[Mask, Mask]]:
        """For each earlier sheet among ``runs``, yield its runs and the rows paired with them."""
        sheets = self.earlier.steps if sheets is None else sheets
        is_earlier = (runs >= 0) & (runs < len(sheets))
        for number in np.unique(sheets[runs[is_earlier]]):
            members = sheets == number
            yield members, np.isin(runs, np.flatnonzero(members))

    def _best_pairs(self, allowed: Mask, is_preferred: Mask) -> Index:
        """Return a free earlier run, or −1, for each free row: as many ``allowed`` as can be.

        Among equals, the runs of the earlier sheets that are most fully present come first.
        """
        allowed = allowed & self._is_free_row[:, None] & self._is_free_run
        _, sheets, sizes = np.unique(self.earlier.steps, return_inverse=True, return_counts=True)
        is_present = allowed.any(axis=0) | ~self._is_free_run
        present_share = (np.bincount(sheets, is_present) / sizes)[sheets]
        return _assign(allowed, is_preferred, present_share)

    def _pending_for(self, rows: Mask) -> Index:
        """Return the free pending run that each of these ``rows`` would answer, or −1."""
        pending = np.flatnonzero(self.log.runs.status == Status.PENDING)
        pending = pending[~np.isin(pending, self.runs)]
        matches = match_rows(self.space, self.sheet[rows].X, self.log.runs.X[pending]).numpy()
        found = np.full(len(rows), -1)
        found[rows] = np.r_[pending, -1][matches]
        return found

    def _refuse(self, rows: Mask, problem: str, *remedies: str) -> NoReturn:
        """Raise a ValueError that names the ``rows`` which can be read in two ways."""
        raise ValueError(
            f"Nothing was recorded, because the runs in {self.sheet.name(rows)} {problem} "
            f'{" ".join(remedies)} With run_id="run", a design never has to guess.'
        )

    # The steps

    def answer_pending(self, rows: Mask) -> None:
        """Pair those of the ``rows`` that are free with the pending runs nearest to them."""
        self.runs = np.maximum(self.runs, self._pending_for(rows & self._is_free_row))

    def pair_repeats(self) -> None:
        """Pair the rows with the earlier runs whose inputs and outputs they repeat."""
        sheet = self.sheet
        failed_row = sheet.is_blank | (sheet.statuses == "failed")
        both_failed = failed_row[:, None] & self.earlier.has_failed & ~self.share_output
        both_failed &= self.has_no_value | (sheet.statuses == "failed")[:, None]
        repeats = self.same_inputs & ((self.no_conflict & self.share_output) | both_failed)
        is_identical = failed_row[:, None] == self.earlier.has_failed
        for told, recorded in zip(sheet.Y.T, self.earlier.Y.numpy().T, strict=True):
            is_identical &= (told[:, None] == recorded) | (
                np.isnan(told)[:, None] & np.isnan(recorded)
            )
        self.runs = np.maximum(self.runs, self._best_pairs(repeats, is_identical))

    def check_changed_inputs(self) -> None:
        """Find the earlier sheets whose outputs are all here, but some beside other inputs.

        Those rows repeat their runs if rounding, however coarse, explains that.
        """
        pending = Written.as_shown(self.space.schema.decode(self.log.pending))
        was_asked = np.any(rows_agree(self.inputs, pending, self.input_limits), axis=1)
        same_outputs = self.no_conflict & self.share_output
        allowed = same_outputs & ~was_asked[:, None]
        if not allowed[self._is_free_row][:, self._is_free_run].any():
            return
        no_limits = np.full_like(self.input_limits, np.inf)
        is_rounded = rows_agree(self.inputs, self.earlier_inputs, no_limits)
        found, num_free = self._best_pairs(allowed, is_rounded), self._is_free_row.sum()
        is_distinctive = same_outputs.sum(axis=1) == 1

        for members, rows in self._sheets_of(np.maximum(self.runs, found)):
            changed = rows & (found >= 0)
            lacking = members & self._is_free_run & ~self.has_no_value
            is_recognized = (
                changed.sum() == lacking.sum()
                and np.sum(rows & is_distinctive) >= max(_MIN_RUNS_TO_RECOGNIZE, rows.sum() / 2)
                # Among many new rows, a few may have any given results by chance.
                and (np.sum(rows & ~changed) > 1 or 2 * changed.sum() > num_free)
            )
            if is_recognized:
                is_unexplained = changed & ~is_rounded[np.arange(len(found)), found]
                if is_unexplained.any():
                    problem = "have the results of earlier runs, but other inputs."
                    self._refuse(is_unexplained, problem, _AS_CORRECTIONS, _AS_NEW)
                self.runs[changed] = found[changed]

    def settle_ties(self) -> None:
        """Decide for the rows that repeat an earlier run but could also answer a pending one."""
        is_repeat = ~self._is_free_row & ~self._is_answer
        pending = self._pending_for(is_repeat)
        is_tie = pending >= 0
        if not is_tie.any():
            return
        is_answer = is_tie & self._were_given_out(pending)
        is_whole_record = not self._is_free_run.any() and (is_repeat & ~is_tie).any()
        is_open = np.zeros_like(is_tie)
        for members, rows in list(self._sheets_of(self.runs)):
            ties = rows & is_tie & ~is_answer
            has_sure_repeats = (rows & ~is_tie).any()
            is_old = is_whole_record or (has_sure_repeats and 2 * rows.sum() >= members.sum())
            if not ties.any() or is_old or self._chance_of(ties, is_tie) < _NEGLIGIBLE_CHANCE:
                continue
            # A part of an old sheet would not come alone, and be just what was asked for.
            is_excerpt = rows.sum() == np.sum(~self.sheet.is_not_run)
            is_new = not is_excerpt or self._completes_batch(pending[ties])
            if is_new and not has_sure_repeats and rows.sum() < members.sum():
                is_answer |= ties
            else:
                is_open |= ties
        if is_open.any():
            problem = "equal earlier runs, but could also be the results of pending ones."
            self._refuse(is_open, problem, "If they were told before, leave them out.", _AS_NEW)
        self.runs[is_answer] = pending[is_answer]

    def _were_given_out(self, pending: Index) -> Mask:
        """Return which rows the design gave out for these ``pending`` runs, and has not seen."""
        step = self.sheet.asked_at
        if step is None:
            return np.zeros(len(pending), dtype=bool)
        told_since = self.same_inputs & self.no_conflict & (self.earlier.steps > step)
        return (self.log.runs.steps[pending] <= step) & ~told_since.any(axis=1)

    def _completes_batch(self, pending: Index) -> bool:
        """Return whether these ``pending`` runs are several, and all that an ``ask`` has left."""
        runs = self.log.runs
        batch = (runs.status == Status.PENDING) & np.isin(runs.steps, runs.steps[pending])
        return bool(1 < len(pending) == batch.sum())

    def _chance_of(self, ties: Mask, all_ties: Mask) -> float:
        """Return a bound on the probability that this many new results equal earlier ones."""
        noise_sd = _replicate_sd(self.log.finished_runs)
        told = self.outputs.take(ties)
        # Two draws of a normal fall in one small step with this probability. Zeros are often exact.
        with np.errstate(divide="ignore"):
            by_output = told.own_steps / (2 * math.sqrt(math.pi) * noise_sd)
        by_output[np.isnan(told.values) | (told.values == 0)] = np.inf
        chances = (by_output.min(axis=1) * self.same_inputs[ties].sum(axis=1)).clip(max=1)
        # A value at a limit, such as 100%, ties again and again.
        _, first = np.unique(np.nan_to_num(told.values), axis=0, return_index=True)
        num_choices = math.comb(int(np.sum(self._is_answer | all_ties)), len(first))
        return math.exp(min(math.log(num_choices) + np.log(chances[first]).sum(), 0))

    def pair_corrections(self, is_complete: bool) -> None:
        """Pair the rows that change or complete an earlier run at the same inputs."""
        found = self._best_pairs(self.same_inputs, self.no_conflict)
        if is_complete:
            self.runs = np.maximum(self.runs, found)
            return
        index = np.arange(len(found)), found
        is_found = found >= 0
        conflicts = is_found & ~self.no_conflict[index]
        completes = is_found & ~conflicts & ~self.sheet.is_blank
        adds_output = completes & ~self.has_no_value[found]
        self._require_one_run_to_complete(adds_output, found)

        paired = np.maximum(self.runs, found)
        is_lacking = ~np.isin(np.arange(len(self.earlier)), paired)
        could_answer_too = np.any(self.same_inputs[self._is_answer], axis=0) & is_lacking
        is_lacking &= ~could_answer_too & ~self.earlier.has_failed  # people delete failed rows
        sheets = self.earlier.steps if is_lacking.any() else np.zeros_like(self.earlier.steps)
        least_share = (1 + _share_of_equal_outputs(self.log.finished_runs)) / 2
        is_accepted = adds_output
        for members, rows in self._sheets_of(paired, sheets):
            repeats, num_conflicts = rows & ~is_found, np.sum(rows & conflicts)
            is_whole = not (members & is_lacking).any()
            if num_conflicts == 0:
                is_again = is_whole and bool(np.any(rows & (repeats | completes)))
            else:
                least = max(2, least_share * (repeats.sum() + num_conflicts))
                is_again = is_whole and repeats.sum() >= least
            if is_again:
                self._require_no_answer_corrects(members & could_answer_too, repeats)
                is_accepted = is_accepted | (rows & is_found)
            elif repeats.any() and num_conflicts:
                problem = (
                    f"have other results than earlier runs at their inputs, while those in "
                    f"{self.sheet.name(repeats)} are unchanged."
                )
                self._refuse(rows & conflicts, problem, _AS_CORRECTIONS, _AS_NEW)
            elif repeats.any():
                is_accepted = is_accepted | (rows & completes)
            elif is_whole and num_conflicts > _MIN_RUNS_TO_RECOGNIZE:
                warn(
                    f"The results in {self.sheet.name(rows)} are at the inputs of a whole earlier "
                    f"sheet, and are added as replicates. {_AS_CORRECTIONS}",
                    DesignWarning,
                )
        self.runs[is_accepted] = found[is_accepted]

    def _require_one_run_to_complete(self, adds_output: Mask, found: Index) -> None:
        """Raise if a row with only outputs that an earlier run lacks could be another run's."""
        could_complete = self.same_inputs & ~self.share_output & ~self.has_no_value
        could_complete &= self._is_free_run & ~self.sheet.is_blank[:, None]
        is_open = adds_output & (could_complete.sum(axis=1) > 1)
        is_answer = self._is_answer & ~self._were_given_out(self.runs)
        is_open |= is_answer & could_complete[:, ~np.isin(np.arange(len(self.earlier)), found)].any(
            axis=1
        )
        if is_open.any():
            problem = "have outputs that could belong to more than one run at their inputs."
            remedy = "If they complete earlier runs, fill in those runs' other outputs too."
            self._refuse(is_open, problem, remedy, _AS_NEW)

    def _require_no_answer_corrects(self, lacking: Mask, repeats: Mask) -> None:
        """Raise if rows that answer pending runs could be runs that a sheet is ``lacking``."""
        is_open = self._is_answer & self.same_inputs[:, lacking & ~self.earlier.has_failed].any(
            axis=1
        )
        if is_open.any() and repeats.sum() > max(1, lacking.sum()):
            problem = "could correct earlier runs that the table lacks, or answer pending ones."
            remedy = (
                "If they are corrections, cancel() those pending runs or wait for their results."
            )
            self._refuse(is_open, problem, remedy, _AS_NEW)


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


def _replicate_sd(runs: RunTable) -> Array:
    """Return the median sd of each output among replicates, or 0 if there are none."""
    sds = np.zeros(runs.Y.shape[1])
    for output, values in enumerate(runs.Y.numpy().T):
        has_value = ~np.isnan(values)
        if has_value.any():
            _, sites = group_equal_rows(runs.X[has_value].numpy())
            replicated = np.flatnonzero(np.bincount(sites) > 1)
            by_site = [values[has_value][sites == site].std(ddof=1) for site in replicated]
            sds[output] = np.median(by_site) if by_site else 0
    return sds


def _share_of_equal_outputs(runs: RunTable) -> float:
    """Return the share of the pairs of runs that have the same outputs, as counts often do."""
    _, counts = np.unique(runs.Y.nan_to_num().numpy(), axis=0, return_counts=True)
    return float(np.sum(counts * (counts - 1)) / max(len(runs) * (len(runs) - 1), 1))
