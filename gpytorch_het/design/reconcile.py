"""Recognising earlier runs in a table: a sheet that has grown, was corrected, or is told twice."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from torch import Tensor

from gpytorch_het.data.rounding import within_rounding, written_step
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.runtime.warnings import DesignWarning, warn

# A value is never taken for a rounded copy of one that is this share of its column's range away.
_COARSEST = 0.01
# The share of the rows at earlier inputs that must repeat their outputs too.
_CONVINCING = 0.75


class RepeatedRows(NamedTuple):
    """The earlier run that each row is, or −1, counting the finished and then the failed ones."""

    runs: Index
    is_changed: Mask


def _agree(told: Array, earlier: Array) -> Mask:
    """``(told, earlier)``: whether all values are equal as far as they are written, or missing."""
    agree = np.ones((len(told), len(earlier)), dtype=bool)
    for new, old in zip(told.T, earlier.T, strict=True):
        known = np.r_[new, old][~np.isnan(np.r_[new, old])]
        last_bits = 1e-12 * np.abs(new)
        error = 0.5001 * written_step(new) + last_bits
        limit = (_COARSEST * np.ptp(known) if len(known) else 0) + last_bits
        is_missing = np.isnan(new)[:, None] | np.isnan(old)
        agree &= is_missing | within_rounding(new[:, None], old, error[:, None], limit[:, None])
    return agree


def _pair_up(runs: Index, allowed: Mask) -> Index:
    """``runs`` with as many more pairs as are allowed among the rows and runs that are left."""
    allowed = allowed & (runs < 0)[:, None] & ~np.isin(np.arange(allowed.shape[1]), runs)
    return np.maximum(runs, maximum_bipartite_matching(csr_array(allowed), "column"))


def find_repeated_rows(log: RunLog, X: Tensor, Y: Tensor, is_whole: bool) -> RepeatedRows:
    """For the coded inputs and the outputs, ``(m, outputs)``, of a table's rows.

    A table that ``is_whole`` is known to hold the earlier runs.
    """
    assert log.region is not None
    none = RepeatedRows(np.full(len(X), -1), np.zeros(len(X), dtype=bool))
    told, earlier, schema = Y.numpy(), log.all_outputs.numpy(), log.region.schema
    if len(earlier) == 0:
        return none
    same_input = _agree(schema.decode(X), np.r_[schema.decode(log.X), schema.decode(log.failed)])
    same_output = same_input & _agree(told, earlier)
    same_gaps = (np.isnan(told)[:, None] == np.isnan(earlier)).all(axis=-1)
    unchanged = _pair_up(none.runs, same_output & same_gaps)
    share_a_value = ~np.isnan(told) @ ~np.isnan(earlier).T
    repeated = _pair_up(unchanged, same_output & share_a_value)

    # The result of a replicate that was asked for may equal an earlier one, and is no evidence.
    is_old, is_asked = repeated >= 0, np.zeros(len(X), dtype=bool)
    old_rows = torch.from_numpy(is_old)
    rows, waiting = log.answered(X[~old_rows])
    is_asked[~is_old], is_asked[is_old] = (
        rows.numpy() >= 0,
        waiting.answered(X[old_rows])[0].numpy() >= 0,
    )
    unasked = same_input & ~is_asked[:, None]
    completed = _pair_up(repeated, unasked & same_output)
    runs = _pair_up(completed, unasked)
    evidence, against = int(np.sum(is_old & ~is_asked)), int(np.sum((runs >= 0) & (completed < 0)))
    is_clear = evidence >= max(
        1, _CONVINCING * (evidence + against), int(np.sum(is_old & is_asked))
    )
    is_late = np.sum(completed >= 0) >= 3 and against == 0  # results for runs that had none
    # Several different values do not all come again by chance.
    has_same_column = any(
        len(np.unique(new[new == old])) >= max(3, 0.3 * len(new))
        for new, old in zip(told[runs >= 0].T, earlier[runs[runs >= 0]].T, strict=True)
    ) and evidence + against > np.sum(is_old & is_asked)
    if is_whole or is_clear or (is_late and np.any(completed > repeated)) or has_same_column:
        return RepeatedRows(runs, (runs >= 0) & (unchanged < 0))
    if against >= 4 and np.sum(runs >= 0) == len(earlier):
        warn(
            "The table has new results at the inputs of all earlier runs, and they are added as "
            "replicates. If they are corrections, tell the whole sheet again with replace=True.",
            DesignWarning,
        )
    return none
