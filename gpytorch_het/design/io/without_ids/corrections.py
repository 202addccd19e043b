"""Finding the rows that correct or complete earlier runs."""

import numpy as np

from gpytorch_het.data.run_table import RunTable
from gpytorch_het.design.io.without_ids.pairing import (
    AS_CORRECTIONS,
    AS_NEW,
    MIN_RUNS_TO_RECOGNIZE,
    Pairing,
)
from gpytorch_het.linalg.types import Index, Mask
from gpytorch_het.runtime.warnings import DesignWarning, warn


def pair_corrections(pairing: Pairing, is_complete: bool) -> None:
    """Pair the rows that change or complete an earlier run at the same inputs."""
    found = pairing.best_pairs(pairing.same_inputs, pairing.no_conflict)
    if is_complete:
        pairing.runs = np.maximum(pairing.runs, found)
        return
    index = np.arange(len(found)), found
    is_found = found >= 0
    conflicts = is_found & ~pairing.no_conflict[index]
    completes = is_found & ~conflicts & ~pairing.sheet.is_blank
    adds_output = completes & ~pairing.has_no_value[found]
    _require_one_run_to_complete(pairing, adds_output, found)

    paired = np.maximum(pairing.runs, found)
    is_lacking = ~np.isin(np.arange(len(pairing.earlier)), paired)
    could_answer_too = np.any(pairing.same_inputs[pairing.is_answer], axis=0) & is_lacking
    is_lacking &= ~could_answer_too & ~pairing.earlier.has_failed  # people delete failed rows
    # A table that holds the whole record counts as one sheet, however the runs first came.
    num_unpaired = np.sum(could_answer_too & ~pairing.earlier.has_failed)
    is_whole_record = not is_lacking.any() and num_unpaired <= pairing.is_answer.sum()
    sheets = pairing.earlier.steps * (not is_whole_record)
    least_share = (1 + _share_of_equal_outputs(pairing.log.finished_runs)) / 2
    is_accepted = adds_output
    for members, rows in pairing.sheets_of(paired, sheets):
        repeats, num_conflicts = rows & ~is_found, int(np.sum(rows & conflicts))
        is_whole = not (members & is_lacking).any()
        if num_conflicts == 0:
            is_again = is_whole and bool(np.any(rows & (repeats | completes)))
        else:
            least = max(2, least_share * (repeats.sum() + num_conflicts))
            is_again = is_whole and repeats.sum() >= least
        if is_again:
            came_with_repeats = np.isin(
                pairing.earlier.steps, pairing.earlier.steps[pairing.runs[repeats]]
            )
            is_expected = members & (came_with_repeats | ~pairing.earlier.has_failed)
            _require_no_answer_corrects(pairing, is_expected & could_answer_too, repeats)
            is_accepted = is_accepted | (rows & is_found)
        elif repeats.any() and num_conflicts:
            problem = (
                f"have other results than earlier runs at their inputs, while those in "
                f"{pairing.sheet.name(repeats)} are unchanged."
            )
            pairing.refuse(rows & conflicts, problem, AS_CORRECTIONS, AS_NEW)
        elif repeats.any() or np.sum(rows & completes) > max(1, num_conflicts):
            is_accepted = is_accepted | (rows & completes)
        elif is_whole and num_conflicts > MIN_RUNS_TO_RECOGNIZE:
            warn(
                f"The results in {pairing.sheet.name(rows)} are at the inputs of a whole earlier "
                f"sheet, and are added as replicates. {AS_CORRECTIONS}",
                DesignWarning,
            )
    pairing.runs[is_accepted] = found[is_accepted]


def _require_one_run_to_complete(pairing: Pairing, adds_output: Mask, found: Index) -> None:
    """Raise if a row with only outputs that an earlier run lacks could be another run's."""
    could_complete = pairing.same_inputs & ~pairing.share_output & ~pairing.has_no_value
    could_complete &= pairing.is_free_run & ~pairing.sheet.is_blank[:, None]
    is_open = adds_output & (could_complete.sum(axis=1) > 1)
    is_answer = pairing.is_answer & ~pairing.were_given_out(pairing.runs)
    is_left = ~np.isin(np.arange(len(pairing.earlier)), found)
    is_open |= is_answer & could_complete[:, is_left].any(axis=1)
    if is_open.any():
        problem = "have outputs that could belong to more than one run at their inputs."
        remedy = "If they complete earlier runs, fill in those runs' other outputs too."
        pairing.refuse(is_open, problem, remedy, AS_NEW)


def _require_no_answer_corrects(pairing: Pairing, lacking: Mask, repeats: Mask) -> None:
    """Raise if rows that answer pending runs could be runs that a sheet is ``lacking``."""
    is_open = pairing.is_answer & pairing.same_inputs[:, lacking].any(axis=1)
    if is_open.any() and repeats.sum() >= lacking.sum():
        problem = "could correct earlier runs that the table lacks, or answer pending ones."
        remedy = "If they are corrections, cancel() those pending runs or wait for their results."
        pairing.refuse(is_open, problem, remedy, AS_NEW)


def _share_of_equal_outputs(runs: RunTable) -> float:
    """Return the share of the pairs of runs that have the same outputs, as counts often do."""
    _, counts = np.unique(runs.Y.nan_to_num().numpy(), axis=0, return_counts=True)
    return float(np.sum(counts * (counts - 1)) / max(len(runs) * (len(runs) - 1), 1))
