"""Finding the run that each row of a sheet is, when runs have no IDs.

A row is, in this order:

1. the earlier run that it *repeats*, with the same inputs and outputs to the digits shown;
2. the pending run that it *answers*, with about the same inputs;
3. the earlier run that it corrects or completes, if the rest of that run's sheet is there too;
4. a new run.

The record knows which runs came in one sheet. Where that leaves a row open to two readings, the
whole sheet is refused.
"""

from gpytorch_het.design.io.sheet import Sheet
from gpytorch_het.design.io.without_ids.corrections import pair_corrections
from gpytorch_het.design.io.without_ids.pairing import Pairing
from gpytorch_het.design.io.without_ids.repeats import pair_by_outputs, pair_repeats
from gpytorch_het.design.io.without_ids.ties import settle_ties
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Index
from gpytorch_het.space.search_space import SearchSpace


def pair_by_values(space: SearchSpace, log: RunLog, sheet: Sheet, is_complete: bool) -> Index:
    """Return the run that each row is, as a row of ``log.runs``, or −1 for a new one.

    A sheet that ``is_complete`` is known to hold the earlier runs, so it needs no evidence.
    """
    pairing = Pairing(space, log, sheet)
    pairing.answer_pending(sheet.is_not_run & (sheet.statuses == "pending"))
    if sheet.are_new or len(pairing.earlier) == 0:
        pairing.answer_pending(~sheet.is_not_run)
    else:
        pair_repeats(pairing)
        if not is_complete:
            pair_by_outputs(pairing)
        pairing.answer_pending(~sheet.is_not_run)
        if not is_complete:
            settle_ties(pairing)
        pair_corrections(pairing, is_complete)
    pairing.answer_pending(sheet.is_not_run & (sheet.statuses == "cancelled"))
    return pairing.runs
