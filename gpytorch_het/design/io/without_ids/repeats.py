"""Finding the rows that repeat earlier runs."""

import numpy as np

from gpytorch_het.design.io.agreement import Written, rows_agree
from gpytorch_het.design.io.without_ids.pairing import (
    AS_CORRECTIONS,
    AS_NEW,
    MIN_RUNS_TO_RECOGNIZE,
    Pairing,
)


def pair_repeats(pairing: Pairing) -> None:
    """Pair the rows with the earlier runs whose inputs and outputs they repeat."""
    sheet = pairing.sheet
    failed_row = sheet.is_blank | (sheet.statuses == "failed")
    both_failed = failed_row[:, None] & pairing.earlier.has_failed & ~pairing.share_output
    both_failed &= pairing.has_no_value | (sheet.statuses == "failed")[:, None]
    repeats = pairing.same_inputs & ((pairing.no_conflict & pairing.share_output) | both_failed)
    is_identical = failed_row[:, None] == pairing.earlier.has_failed
    for told, recorded in zip(sheet.Y.T, pairing.earlier.Y.numpy().T, strict=True):
        is_identical &= (told[:, None] == recorded) | (np.isnan(told)[:, None] & np.isnan(recorded))
    pairing.runs = np.maximum(pairing.runs, pairing.best_pairs(repeats, is_identical))


def pair_by_outputs(pairing: Pairing) -> None:
    """Pair the rows of earlier sheets whose outputs are all here, but some beside other inputs.

    It raises unless rounding, however coarse, explains those inputs.
    """
    pending = Written.as_shown(pairing.space.schema.decode(pairing.log.pending))
    was_asked = np.any(rows_agree(pairing.inputs, pending, pairing.input_limits), axis=1)
    same_outputs = pairing.no_conflict & pairing.share_output
    allowed = same_outputs & ~was_asked[:, None]
    if not allowed[pairing.is_free_row][:, pairing.is_free_run].any():
        return
    no_limits = np.full_like(pairing.input_limits, np.inf)
    is_rounded = rows_agree(pairing.inputs, pairing.earlier_inputs, no_limits)
    found, num_free = pairing.best_pairs(allowed, is_rounded), pairing.is_free_row.sum()
    is_distinctive = same_outputs.sum(axis=1) == 1

    for members, rows in pairing.sheets_of(np.maximum(pairing.runs, found)):
        changed = rows & (found >= 0)
        lacking = members & pairing.is_free_run & ~pairing.has_no_value
        is_recognized = (
            changed.sum() == lacking.sum()
            and np.sum(rows & is_distinctive) >= max(MIN_RUNS_TO_RECOGNIZE, rows.sum() / 2)
            # Among many new rows, a few may have any given results by chance.
            and (np.sum(rows & ~changed) > 1 or 2 * changed.sum() > num_free)
        )
        if is_recognized:
            is_unexplained = changed & ~is_rounded[np.arange(len(found)), found]
            if is_unexplained.any():
                problem = "have the results of earlier runs, but other inputs."
                pairing.refuse(is_unexplained, problem, AS_CORRECTIONS, AS_NEW)
            pairing.runs[changed] = found[changed]
