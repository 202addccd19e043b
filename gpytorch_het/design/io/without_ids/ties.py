"""Telling an earlier run that is told again from a new run with the same result."""

import math

import numpy as np

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.run_table import RunTable, Status
from gpytorch_het.design.io.without_ids.pairing import (
    AS_NEW,
    Pairing,
)
from gpytorch_het.design.run_log import first_at_site
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.runtime.warnings import DuplicateWarning, warn

# Results that new runs would repeat with less than this probability are the old ones.
_NEGLIGIBLE_CHANCE = 1e-3
# A value whose last digit is below this share of its size was computed, and not read off a scale.
_COMPUTED_PRECISION = 1e-9


def settle_ties(pairing: Pairing) -> None:
    """Decide for the rows that repeat an earlier run, but could also be new runs that tie."""
    is_repeat = ~pairing.is_free_row & ~pairing.is_answer
    pending = pairing.pending_for(is_repeat)
    is_tie = pending >= 0
    is_answer = is_tie & pairing.were_given_out(pending)
    is_whole_record = not pairing.is_free_run.any() and (is_repeat & ~is_tie).any()
    is_open = np.zeros_like(is_tie)
    # Rows that nobody asked for, at the inputs of an earlier sheet, show that it is here again.
    paired = np.maximum(pairing.runs, pairing.best_pairs(pairing.same_inputs, pairing.no_conflict))
    for members, rows in pairing.sheets_of(paired):
        ties, has_unasked_rows = rows & is_tie & ~is_answer, (rows & ~is_tie).any()
        is_most_of_sheet = 2 * rows.sum() >= members.sum()
        is_all_of_table = rows.sum() == np.sum(~pairing.sheet.is_not_run)
        if is_whole_record or (has_unasked_rows and is_most_of_sheet):
            continue
        if not ties.any():
            if not is_all_of_table:
                _require_no_tying_control(pairing, rows & is_repeat & ~is_tie)
            continue
        is_excerpt = has_unasked_rows and is_all_of_table and not _are_coarse(pairing, ties)
        if is_excerpt or _chance_of(pairing, ties, is_tie) < _NEGLIGIBLE_CHANCE:
            continue
        # A part of an old sheet would not come alone, and be just what was asked for.
        is_batch = _is_rest_of_batch(pairing, pending[ties])
        is_new = not is_all_of_table or (is_batch and ties.sum() > 1)
        if is_new and not has_unasked_rows and rows.sum() < members.sum():
            is_answer |= ties
        else:
            is_open |= ties

    if is_open.any():
        answered = np.r_[pending[is_open], pairing.runs[pairing.is_answer]]
        is_batch = _is_rest_of_batch(pairing, answered)
        if not (is_batch and np.all(is_tie[is_repeat]) and _are_ties_expected(pairing, is_open)):
            problem = "equal earlier runs, but could also be the results of pending ones."
            pairing.refuse(is_open, problem, "If they were told before, leave them out.", AS_NEW)
        warn(
            f"The runs in {pairing.sheet.name(is_open)} equal earlier ones, and are taken for the "
            "replicates that were asked for. If they were told before, call undo().",
            DuplicateWarning,
        )
    pairing.runs[is_answer | is_open] = pending[is_answer | is_open]


def _are_coarse(pairing: Pairing, rows: Mask) -> bool:
    """Return whether these rows have only whole numbers or blanks, which easily tie."""
    return not np.any(np.nan_to_num(pairing.sheet.Y[rows]) % 1)


def _are_ties_expected(pairing: Pairing, rows: Mask) -> bool:
    """Return whether a loop of ask and tell, which nobody watches, would make these ties."""
    if pairing.sheet.asked_at is not None:  # the table was given out for other runs
        return False
    steps = pairing.outputs.own_steps[rows]
    is_computed = np.all(steps < _COMPUTED_PRECISION * np.abs(pairing.sheet.Y[rows]))
    finished = pairing.log.finished_runs
    has_replicates = not first_at_site(finished.X).all()
    is_noise_free = (is_computed or has_replicates) and not _replicate_sd(finished).any()
    is_one_count = len(pairing.sheet) == 1 and _are_coarse(pairing, rows)
    is_one_count &= bool(pairing.sheet.is_blank.all() or not (finished.Y.nan_to_num() % 1).any())
    is_one_dict = len(pairing.sheet) == 1 and not pairing.sheet.is_frame
    return bool(is_noise_free or is_one_count or is_one_dict)


def _require_no_tying_control(pairing: Pairing, repeats: Mask) -> None:
    """Raise if all that a table has of an earlier sheet is one round value, such as a zero."""
    repeats = repeats & ~pairing.sheet.is_blank
    num_values = len(np.unique(np.nan_to_num(pairing.sheet.Y[repeats]), axis=0))
    has_other_runs = (pairing.is_free_row | pairing.is_answer).any()
    if num_values == 1 and has_other_runs and _are_coarse(pairing, repeats):
        problem = "equal earlier runs, but could also be new runs that tie with them."
        pairing.refuse(repeats, problem, "If they were told before, leave them out.", AS_NEW)


def _is_rest_of_batch(pairing: Pairing, pending: Index) -> bool:
    """Return whether these ``pending`` runs are all that is left of their batches."""
    runs = pairing.log.runs
    batch = (runs.status == Status.PENDING) & np.isin(runs.steps, runs.steps[pending])
    return bool(len(pending) == batch.sum())


def _chance_of(pairing: Pairing, ties: Mask, all_ties: Mask) -> float:
    """Return a bound on the probability that this many new results equal earlier ones."""
    noise_sd = _replicate_sd(pairing.log.finished_runs)
    told = pairing.outputs.take(ties)
    # Two draws of a normal fall in one small step with this probability. Zeros are often exact.
    with np.errstate(divide="ignore"):
        by_output = told.own_steps / (2 * math.sqrt(math.pi) * noise_sd)
    by_output[np.isnan(told.values) | (told.values == 0)] = np.inf
    chances = (by_output.min(axis=1) * pairing.same_inputs[ties].sum(axis=1)).clip(max=1)
    # A value at a limit, such as 100%, ties again and again.
    _, first = np.unique(np.nan_to_num(told.values), axis=0, return_index=True)
    num_choices = math.comb(int(np.sum(pairing.is_answer | all_ties)), len(first))
    return math.exp(min(math.log(num_choices) + np.log(chances[first]).sum(), 0))


def _replicate_sd(runs: RunTable) -> Array:
    """Return the median sd of each output among replicates, or 0 if there are none."""
    sds = np.zeros(runs.Y.shape[1])
    for output, values in enumerate(runs.Y.numpy().T):
        has_value = ~np.isnan(values)
        if has_value.any():
            _, sites = group_equal_rows(runs.X[has_value].numpy())
            replicated = np.flatnonzero(np.bincount(sites) > 1)
            groups = [values[has_value][sites == site] for site in replicated]
            by_site = [(each - each[0]).std(ddof=1) for each in groups]  # exactly 0 if all tie
            sds[output] = np.median(by_site) if by_site else 0
    return sds
