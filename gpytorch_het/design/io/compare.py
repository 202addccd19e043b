"""Comparing a sheet with a design's record. All that a table can change is decided here."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.change import Change
from gpytorch_het.data.run_table import RunTable, Status, object_array
from gpytorch_het.design.io import sheet_warnings
from gpytorch_het.design.io.agreement import (
    Written,
    are_same,
    are_stored_alike,
    input_limits,
    rounding_limits,
)
from gpytorch_het.design.io.extras import merged_extras
from gpytorch_het.design.io.run_ids import find_ids
from gpytorch_het.design.io.sheet import Sheet
from gpytorch_het.design.io.without_ids import pair_by_values
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.space.search_space import SearchSpace


class Told(NamedTuple):
    """What a call of ``tell`` changes.

    Attributes:
        space: The search space, which may have learned the column labels of arrays.
        log: The run log, with the new and the corrected runs.
        change: How that differs from the log before.
        rows: The position in the user's table of each finished run, or −1. None for arrays.
    """

    space: SearchSpace
    log: RunLog
    change: Change
    rows: Index | None = None


def compare(space: SearchSpace, log: RunLog, sheet: Sheet, step: int, is_complete: bool) -> Told:
    """Return what ``sheet`` changes in ``log``, and warn of what may not be meant.

    Args:
        space: The design's space.
        log: The record so far.
        sheet: The rows that are told.
        step: The number of this step of the design.
        is_complete: Whether the sheet is the whole record, so that ended runs which it lacks are
            dropped, and its outputs count as they stand.

    Raises:
        ValueError: If the sheet has no IDs and can be read in two ways, or would erase everything.
    """
    if is_complete and sheet.is_blank.all() and len(log.finished_runs):
        raise ValueError(
            f"The table has no results, so replace=True would erase all {len(log.X)} finished "
            "runs. Check that it is the right file. To start again, make a new design."
        )
    if sheet.ids is not None:
        runs = find_ids(sheet.ids, log.runs.ids)
    else:
        runs = pair_by_values(space, log, sheet, is_complete)
        is_run = (runs >= 0) | ~sheet.is_not_run  # without an ID, a row cannot add a pending run
        sheet, runs = sheet[is_run], runs[is_run]

    # A row of −1 reads the blank run at the end, which is as if it had been asked for.
    before = log.runs.followed_by(RunTable.pending_at(space.full_box[:1], sheet.Y.shape[1]))[runs]
    after, is_changed = _updated_runs(space, log, sheet, before, runs < 0, is_complete)
    is_stamped = after.has_ended | (runs < 0)
    after = replace(after, steps=np.where(is_stamped, step, before.steps))

    is_dropped = is_complete & log.runs.has_ended & ~np.isin(np.arange(len(log.runs)), runs)
    new_log, rows = _merged_log(log, sheet, runs, before, after, is_dropped)
    new_log.require_usable()
    change = _change(log, new_log, sheet, before, after, is_changed & (runs >= 0), is_dropped)

    sheet_warnings.warn_of_inputs(space, sheet, before, after, runs >= 0, is_changed)
    if is_complete:
        sheet_warnings.warn_of_losses(log, new_log, sheet, before, after)
    else:
        sheet_warnings.warn_of_corrections(sheet, before, after, is_changed)
        sheet_warnings.warn_of_pairing(log, sheet, runs, after)
    sheet_warnings.warn_of_statuses(sheet, before, after, is_complete)
    return Told(space, new_log, change, rows)


def _updated_runs(
    space: SearchSpace,
    log: RunLog,
    sheet: Sheet,
    before: RunTable,
    is_new: Mask,
    is_complete: bool,
) -> tuple[RunTable, Mask]:
    """Return each row's run as the sheet leaves it, and whether its inputs or outputs differ."""
    is_strict = sheet.ids is not None or is_complete
    Y, output_changed = _updated_outputs(log, sheet, before, is_strict, is_complete)
    status = _updated_status(sheet, before.status, np.any(~np.isnan(Y), axis=1), is_complete)
    lacks_objective = before.lacks_objective & ~output_changed
    after = replace(before, Y=torch.from_numpy(Y), status=status, lacks_objective=lacks_objective)

    X, input_changed = _updated_inputs(space, log, sheet, before, is_strict)
    # The settings that come with a result are the ones that were used, rounded or not.
    takes_settings = is_new | (after.has_ended & ~before.has_ended)
    X = sheet.X.where(torch.from_numpy(takes_settings)[:, None], X)
    if sheet.ids is None:  # such a row only points to a pending run, which stays as it was asked
        X = before.X.where(torch.from_numpy(sheet.is_not_run)[:, None], X)
        input_changed &= ~sheet.is_not_run

    ids = before.ids if sheet.ids is None else np.where(is_new, sheet.ids, before.ids)
    extras = [
        recorded | told if is_complete else merged_extras(recorded, told)
        for recorded, told in zip(before.extras, sheet.extras, strict=True)
    ]
    return replace(after, X=X, ids=ids, extras=object_array(extras)), input_changed | output_changed


def _updated_inputs(
    space: SearchSpace, log: RunLog, sheet: Sheet, before: RunTable, is_strict: bool
) -> tuple[Tensor, Mask]:
    """Return the coded inputs of each row's run, and whether the row changes them."""
    decode, written = space.schema.decode, Written.exactly if is_strict else Written.as_shown
    told, recorded = written(decode(sheet.X)), written(decode(before.X))
    limits = input_limits(space, log.runs.X) if is_strict else np.inf
    is_taken, is_changed = _compare_values(told, recorded, limits)
    # What stands for an inactive input is no rounded copy of a value.
    is_taken |= space.schema.is_active(told.values) != space.schema.is_active(recorded.values)
    sizes = [coded.stop - coded.start for coded in space.schema.coded_slices]
    X = sheet.X.where(torch.from_numpy(is_taken.repeat(sizes, axis=1)), before.X)
    return X, np.any(is_changed, axis=1)


def _updated_outputs(
    log: RunLog, sheet: Sheet, before: RunTable, is_strict: bool, is_complete: bool
) -> tuple[Array, Mask]:
    """Return the outputs of each row's run, and whether the row changes them."""
    values = before.Y.numpy()
    told = Written.by_column(sheet.Y, np.zeros(len(sheet), dtype=int), is_strict)
    recorded = Written.by_column(values, before.steps, is_strict)
    limits = 0 if is_complete else rounding_limits(log.runs.Y.numpy())
    is_taken, is_changed = _compare_values(told, recorded, limits)
    says_nothing = np.isnan(sheet.Y) & (np.isnan(values) | (not is_complete))
    Y = np.where(is_taken & ~says_nothing, sheet.Y, values)
    return Y, (is_changed & ~says_nothing).any(axis=1)


def _compare_values(told: Written, recorded: Written, limits: Array | float) -> tuple[Mask, Mask]:
    """Return where to take the told value, and where it differs from the recorded one.

    Of two values that differ by rounding alone, the one with more digits is kept.
    """
    is_copy = are_stored_alike(told.values, recorded.values)
    is_changed = ~are_same(told, recorded, limits)
    return is_changed | (~is_copy & (told.own_steps < recorded.own_steps)), is_changed


def _updated_status(sheet: Sheet, before: Index, has_value: Mask, is_complete: bool) -> Index:
    """Return the `Status` of each row's run. The first case that applies counts."""
    stated = sheet.statuses
    stays_excluded = (before == Status.EXCLUDED) & (stated != "done") & (not is_complete)
    cases = [
        (has_value & ((stated == "failed") | stays_excluded), Status.EXCLUDED),
        (has_value, Status.DONE),
        (stated == "failed", Status.FAILED),
        ((stated == "cancelled") | (before == Status.CANCELLED), Status.CANCELLED),
        (stated == "pending", Status.PENDING),
    ]
    return np.select([applies for applies, _ in cases], [to for _, to in cases], Status.FAILED)


def _merged_log(
    log: RunLog, sheet: Sheet, runs: Index, before: RunTable, after: RunTable, is_dropped: Mask
) -> tuple[RunLog, Index]:
    """Return the log with each row's run as it is ``after``, and the row of each finished run.

    Runs keep their places, except that those which end now follow the others, in the sheet's order.
    """
    count = len(log.runs)
    is_appended = (runs < 0) | (after.has_ended & ~before.has_ended)
    order = np.arange(count)
    order[runs[~is_appended]] = count + np.flatnonzero(~is_appended)
    is_removed = is_dropped | np.isin(np.arange(count), runs[is_appended])
    order = np.r_[order[~is_removed], count + np.flatnonzero(is_appended)]

    merged = log.runs.followed_by(after)[order]
    rows = np.r_[np.full(count, -1), sheet.rows][order]
    return RunLog.of(merged), rows[merged.status == Status.DONE]


def _change(
    log: RunLog,
    new_log: RunLog,
    sheet: Sheet,
    before: RunTable,
    after: RunTable,
    is_changed: Mask,
    is_dropped: Mask,
) -> Change:
    """Return the lists of a `Change`, for rows whose runs go from ``before`` to ``after``."""
    names = sheet.rows if sheet.ids is None else after.ids
    is_new = (after.status == Status.DONE) & ~before.has_ended
    has_failed = after.has_failed & ~before.has_failed
    is_cancelled = (after.status == Status.CANCELLED) & (before.status != Status.CANCELLED)
    is_listed = is_new | has_failed | is_cancelled
    has_other_status = (before.status != after.status) & ~(before.has_failed & after.has_failed)
    is_corrected = ~is_listed & (is_changed | has_other_status)
    return new_log.change(
        new=names[is_new].tolist(),
        known=names[~is_listed & ~is_corrected & (after.status != Status.PENDING)].tolist(),
        corrected=names[is_corrected].tolist(),
        failed=names[has_failed].tolist(),
        cancelled=names[is_cancelled].tolist(),
        dropped=log.names_of(is_dropped),
    )
