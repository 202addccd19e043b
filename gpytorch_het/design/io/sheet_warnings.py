"""Warnings about a sheet that can be recorded, but may not be what its user meant.

In each function, ``before`` and ``after`` hold the run of each of the sheet's rows.
"""

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.rounding import written_step
from gpytorch_het.data.run_table import RunTable, Status
from gpytorch_het.design.io.sheet import Sheet
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.runtime.warnings import DataWarning, DesignWarning, DuplicateWarning, warn
from gpytorch_het.space.region import Region
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import name_rows

# A warning is given if this many runs match no pending run, while as many stay pending.
_MANY_UNMATCHED = 3
# Rounding at the bench moves a setting by at most this share of its range,
_LARGEST_ROUNDING = 0.1
# and excuses a broken constraint up to this share, unless the run is one that was asked for.
_ROUNDING_IN_CONSTRAINTS = 0.005
_UNDO = "If that was not meant, call undo()."


def warn_of_inputs(
    space: SearchSpace,
    sheet: Sheet,
    before: RunTable,
    after: RunTable,
    is_known: Mask,
    is_changed: Mask,
) -> None:
    """Warn of new settings that are far outside their range, or from those asked, or infeasible."""
    assert isinstance(space, Region)
    has_new_inputs = ~is_known | (is_changed & (before.X != after.X).any(dim=-1).numpy())
    is_far = space.far_outside(after.X).numpy() & has_new_inputs[:, None]
    for column, coded in zip(space.schema.columns, space.schema.coded_slices, strict=True):
        if not column.labels and is_far[:, coded].any():
            warn(
                f"The value in {sheet.name(is_far[:, coded.start])} of column {column.name!r} is "
                "far outside its range. The model learns from such runs, but they are never "
                "proposed. Check their units.",
                DataWarning,
            )

    told, asked = space.schema.decode(after.X), space.schema.decode(before.X)
    steps = written_step(told)
    is_rounded = is_known[:, None] & (np.abs(told - asked) < steps)
    _warn_of_broken_constraints(space, sheet, told, steps, has_new_inputs & ~is_rounded.all(axis=1))

    widths = space.full_box.diff(dim=0)
    is_moved = ((after.X - before.X).abs() > _LARGEST_ROUNDING * widths).numpy()
    is_moved = np.stack([is_moved[:, coded].any(axis=1) for coded in space.schema.coded_slices], 1)
    is_mixed_up = is_known & ~before.has_ended & (is_moved & ~is_rounded).any(axis=1)
    if sheet.ids is not None and is_mixed_up.any():
        warn(
            f"The inputs of {sheet.name(is_mixed_up)} are far from those that were asked for, and "
            "are recorded as told. If the IDs are mixed up, call undo().",
            DesignWarning,
        )


def _warn_of_broken_constraints(
    space: Region, sheet: Sheet, values: Array, steps: Array, is_checked: Mask
) -> None:
    """Warn of each constraint that some rows break by more than rounding to ``steps`` explains."""
    polytope = space.polytope
    errors = np.minimum(steps / 2, _ROUNDING_IN_CONSTRAINTS * (polytope.high - polytope.low))
    errors[(polytope.on_steps(values) == values) & polytope.is_discrete] = 0
    is_broken = polytope.broken_constraints(values, errors) & is_checked[:, None]
    for constraint in np.flatnonzero(is_broken.any(axis=0)):
        weights, rows = polytope.matrix[constraint], is_broken[:, constraint]
        names = np.array(space.schema.names)[weights != 0].tolist()
        total = polytope.totals(values[rows])[0, constraint]
        limit = np.clip(total, *polytope.limits[:, constraint])
        warn(
            f"The inputs in {sheet.name(rows)} break the constraint on {names}, as with a total "
            f"of {total:g} against {limit:g}. The model learns from such runs, but they are never "
            "proposed. Check them for typos.",
            DataWarning,
        )
    are_too_many = polytope.broken_cardinalities(values) & is_checked[:, None]
    for (limit, columns), rows in zip(polytope.cardinalities, are_too_many.T, strict=True):
        if rows.any():
            warn(
                f"More than {limit} of {[space.schema.names[j] for j in columns]} are other than "
                f"zero in {sheet.name(rows)}. The model learns from such runs, but they are never "
                "proposed. Check them for typos.",
                DataWarning,
            )


def warn_of_corrections(sheet: Sheet, before: RunTable, after: RunTable, is_changed: Mask) -> None:
    """Warn where the inputs or results of ended runs are replaced, as a stale sheet would do."""
    is_replaced = (~before.Y.isnan() & ~before.Y.isclose(after.Y, rtol=1e-3, atol=0)).any(dim=-1)
    is_replaced = is_changed & is_replaced.numpy()
    if is_replaced.any():
        if sheet.ids is None:
            remedy = (
                "If they are new runs, call undo(), and keep the earlier rows in the table too."
            )
        else:
            remedy = "If they are new runs, call undo(), and give them new IDs."
        warn(
            f"The results in {sheet.name(is_replaced)} replace those told before. {remedy}",
            DesignWarning,
        )
    is_moved = is_changed & before.has_ended & (before.X != after.X).any(dim=-1).numpy()
    if sheet.ids is not None and (is_moved & ~is_replaced).any():
        rows = sheet.name(is_moved & ~is_replaced)
        warn(f"The inputs of {rows} replace those told before. {_UNDO}", DesignWarning)


def warn_of_losses(
    log: RunLog, new_log: RunLog, sheet: Sheet, before: RunTable, after: RunTable
) -> None:
    """Warn if a sheet that replaces the record has blanks for values, or lacks most sites."""
    is_erased = (after.Y.isnan() & ~before.Y.isnan()).any(dim=-1).numpy()
    if is_erased.any():
        warn(
            f"With replace=True, the blanks in {sheet.name(is_erased)} remove values that were "
            f"told before. {_UNDO}",
            DesignWarning,
        )
    if 2 * first_at_site(new_log.X).sum() < first_at_site(log.X).sum():
        warn(
            f"With replace=True, the record falls from {len(log.X)} finished runs to "
            f"{len(new_log.X)}. {_UNDO}",
            DesignWarning,
        )


def warn_of_pairing(log: RunLog, sheet: Sheet, runs: Index, after: RunTable) -> None:
    """Warn of new rows that may be earlier or pending runs, and of earlier runs that may be new."""
    recorded = log.runs
    is_lacking = ~np.isin(np.arange(len(recorded)), runs)
    is_new = (runs < 0) & after.has_ended
    if sheet.ids is not None:
        lacking = recorded[is_lacking & (recorded.status == Status.DONE)]
        is_duplicate = find_duplicates(lacking, after.X, after.Y, is_new & ~sheet.is_blank)
        if is_duplicate.any():
            warn(
                f"The IDs of {sheet.name(is_duplicate)} are new, but their inputs and outputs "
                "equal those of earlier runs. If they were renumbered, call undo(), and use the "
                "IDs in to_frame().",
                DuplicateWarning,
            )
        pending = recorded[is_lacking & (recorded.status == Status.PENDING)]
        is_at_pending = is_new & (after.X[:, None] == pending.X).all(dim=-1).any(dim=-1).numpy()
        if is_at_pending.any():
            warn(
                f"The IDs of {sheet.name(is_at_pending)} are new, but their inputs are those of "
                "runs that stay pending. If an ID is mistyped, call undo(), and correct it.",
                DesignWarning,
            )
        return

    is_earlier = np.isin(runs, np.flatnonzero(recorded.has_ended))
    if is_earlier.any() and (is_lacking & recorded.has_ended).any():
        warn(
            f"The runs in {sheet.name(is_earlier)} were told before, and are not counted again. "
            f"The table lacks {name_rows(is_lacking & recorded.has_ended)} of to_frame(), which "
            "stay. If its rows are new runs, call undo(), and then tell(inputs, outputs).",
            DuplicateWarning,
        )
    num_still_pending = np.sum(is_lacking & (recorded.status == Status.PENDING))
    if min(is_new.sum(), num_still_pending) >= _MANY_UNMATCHED:
        warn(
            f"The runs in {sheet.name(is_new)} are near no pending run, so {num_still_pending} "
            "stay pending. Check their units, or cancel() the runs that they were meant for.",
            DesignWarning,
        )


def warn_of_statuses(sheet: Sheet, before: RunTable, after: RunTable, is_complete: bool) -> None:
    """Warn where a status overturns an earlier one, or contradicts a result."""
    is_revived = (before.status == Status.EXCLUDED) & (after.status == Status.DONE)
    is_overturned = is_revived | (before.has_failed & ~after.has_ended)
    is_overturned |= (before.status == Status.DONE) & (after.status == Status.EXCLUDED)
    if is_complete:  # the statuses that it states are meant
        is_overturned &= sheet.statuses == ""
    if is_overturned.any():
        word = Status(after.status[is_overturned][0]).word
        warn(
            f"The statuses in {sheet.name(is_overturned)} replace those told before, so that the "
            f"first is now {word}. {_UNDO}",
            DesignWarning,
        )
    is_not_cancelled = (sheet.statuses == "cancelled") & (after.status == Status.DONE)
    if is_not_cancelled.any():
        warn(
            f"There are results for {sheet.name(is_not_cancelled)}, so the status cancelled is "
            "ignored. To keep them from the model, write failed.",
            DesignWarning,
        )
    gains_value = (before.Y.isnan() & ~after.Y.isnan()).any(dim=-1).numpy()
    is_unused = gains_value & before.has_failed & after.has_failed
    if is_unused.any():
        warn(
            f"The new results in {sheet.name(is_unused)} are kept, but no model sees them, as the "
            "status is failed. To use them, write done.",
            DesignWarning,
        )


def find_duplicates(earlier: RunTable, X: Tensor, Y: Tensor, is_suspect: Mask) -> Mask:
    """Return the suspect rows that equal ``earlier`` runs, unless that is probably by chance."""
    if len(earlier) == 0 or not is_suspect.any():
        return np.zeros_like(is_suspect)
    outputs = torch.cat([earlier.Y, Y]).nan_to_num()
    first_rows, groups = group_equal_rows(
        torch.column_stack([torch.cat([earlier.X, X]), outputs]).cpu().numpy()
    )
    is_duplicate = is_suspect & (first_rows[groups[len(earlier) :]] < len(earlier))
    # Counts tie by chance, but then some of them also differ from the earlier runs.
    num_values = len(np.unique(outputs[len(earlier) :].cpu().numpy()[is_duplicate], axis=0))
    are_varied = num_values > max(1, is_duplicate.sum() / 2)
    rarely_tie = len(outputs[: len(earlier)].unique(dim=0)) > 0.9 * len(earlier)
    return is_duplicate & (are_varied and (is_duplicate.all() or rarely_tie))
