"""Recognising earlier runs in a table: a sheet that has grown, was corrected, or is told twice.

Runs have no identifiers, so rows are paired with earlier runs by their values, the surest pairs
first. The pairs are accepted only if they are unlikely to be new replicates.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from torch import Tensor

from gpytorch_het.data.rounding import within_rounding, written_step
from gpytorch_het.design.io.match_pending import match_rows
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.runtime.warnings import DesignWarning, warn
from gpytorch_het.space.search_space import SearchSpace

# A value is never taken for a rounded copy of one that is this share of its column's range away.
_MAX_ROUNDING_ERROR = 0.01
# A sheet is recognised if this share of its rows at earlier inputs repeat their outputs too,
_MIN_REPEATED_SHARE = 0.75
# or if it has this many compatible rows, some with late results, and contradicts no run,
_MIN_ROWS_WITH_LATE_RESULTS = 3
# or if one output repeats this many distinct values, in at least this share of the paired rows.
_MIN_REPEATED_VALUES = 3
_MIN_SHARE_OF_REPEATED_VALUES = 0.3
# An unrecognised sheet with this many other results at earlier inputs may have been a correction.
_MANY_CONFLICTS = 4


class EarlierRuns(NamedTuple):
    """The earlier runs that the m rows of a table hold.

    Attributes:
        runs: The index of each row's run among the finished and then the failed ones, or −1.
        is_changed: Whether each row gives an earlier run other outputs.
    """

    runs: Index
    is_changed: Mask


class _Pairing(NamedTuple):
    """Four ever looser pairings of rows with earlier runs, as in `EarlierRuns.runs`.

    Each includes the one before it, and all pairs have the same inputs.

    Attributes:
        identical: Pairs with the same outputs, and the same ones missing.
        repeated: Also pairs that share an output, and agree in all that they share.
        compatible: Also pairs that share no output, unless the row was asked for.
        same_input: Also pairs whose outputs conflict, unless the row was asked for.
        was_asked: Whether each row matches a pending run.
    """

    identical: Index
    repeated: Index
    compatible: Index
    same_input: Index
    was_asked: Mask


def find_earlier_runs(
    space: SearchSpace, log: RunLog, X: Tensor, Y: Tensor, is_complete: bool
) -> EarlierRuns:
    """Return the earlier runs among rows with coded inputs ``X`` and outputs ``(m, outputs)``.

    A table that ``is_complete`` is known to hold the earlier runs, so it needs no evidence.
    """
    all_new = EarlierRuns(np.full(len(X), -1), np.zeros(len(X), dtype=bool))
    told, earlier = Y.numpy(), log.all_outputs.numpy()
    if len(earlier) == 0:
        return all_new
    pairing = _pair_rows(space, log, X, told, earlier)
    is_paired = pairing.same_input >= 0
    num_conflicts = int(np.sum(is_paired & (pairing.compatible < 0)))
    if is_complete or _is_convincing(pairing, num_conflicts, told, earlier):
        return EarlierRuns(pairing.same_input, is_paired & (pairing.identical < 0))
    if num_conflicts >= _MANY_CONFLICTS and np.sum(is_paired) == len(earlier):
        warn(
            "The table has new results at the inputs of all earlier runs, and they are added as "
            "replicates. If they are corrections, tell the whole sheet again with replace=True.",
            DesignWarning,
        )
    return all_new


def _pair_rows(space: SearchSpace, log: RunLog, X: Tensor, told: Array, earlier: Array) -> _Pairing:
    """Return the pairings of the rows, whose outputs are ``told``, with the log's runs."""
    decode = space.schema.decode
    inputs_agree = _agree(decode(X), np.r_[decode(log.X), decode(log.failed)])
    all_agree = inputs_agree & _agree(told, earlier)
    same_are_missing = (np.isnan(told)[:, None] == np.isnan(earlier)).all(axis=-1)
    share_an_output = ~np.isnan(told) @ ~np.isnan(earlier).T

    identical = _add_pairs(np.full(len(X), -1), all_agree & same_are_missing)
    repeated = _add_pairs(identical, all_agree & share_an_output)
    was_asked = _matches_pending(space, log, X, is_repeated=repeated >= 0)
    compatible = _add_pairs(repeated, all_agree & ~was_asked[:, None])
    same_input = _add_pairs(compatible, inputs_agree & ~was_asked[:, None])
    return _Pairing(identical, repeated, compatible, same_input, was_asked)


def _matches_pending(space: SearchSpace, log: RunLog, X: Tensor, is_repeated: Mask) -> Mask:
    """Return whether each row matches a pending run. Rows that repeat a run are matched last."""
    was_asked = np.zeros(len(X), dtype=bool)
    for chosen in (~is_repeated, is_repeated):
        rows = match_rows(space, X[torch.from_numpy(chosen)], log.pending)
        was_asked[chosen] = rows.numpy() >= 0
        log = log.without_pending(rows)
    return was_asked


def _is_convincing(pairing: _Pairing, num_conflicts: int, told: Array, earlier: Array) -> bool:
    """Return whether the paired rows are earlier runs, and not new replicates of them."""
    is_repeated = pairing.repeated >= 0
    num_repeats = int(np.sum(is_repeated & ~pairing.was_asked))
    # The result of a replicate that was asked for may equal an earlier one, and shows nothing.
    num_ambiguous = int(np.sum(is_repeated & pairing.was_asked))
    num_unasked = num_repeats + num_conflicts
    if num_repeats >= max(1, _MIN_REPEATED_SHARE * num_unasked, num_ambiguous):
        return True

    has_late_results = np.any((pairing.compatible >= 0) & ~is_repeated)
    has_enough_rows = np.sum(pairing.compatible >= 0) >= _MIN_ROWS_WITH_LATE_RESULTS
    if has_late_results and has_enough_rows and num_conflicts == 0:
        return True

    # Several different values of an output do not all come again by chance.
    is_paired = pairing.same_input >= 0
    new, old = told[is_paired], earlier[pairing.same_input[is_paired]]
    needed = max(_MIN_REPEATED_VALUES, _MIN_SHARE_OF_REPEATED_VALUES * len(new))
    repeats_an_output = any(
        len(np.unique(new_column[new_column == old_column])) >= needed
        for new_column, old_column in zip(new.T, old.T, strict=True)
    )
    return repeats_an_output and num_unasked > num_ambiguous


def _agree(told: Array, earlier: Array) -> Mask:
    """Return whether each told row equals each earlier one, ``(told, earlier)``.

    Values are compared as far as the told ones are written, and a missing one agrees with any.
    """
    agree = np.ones((len(told), len(earlier)), dtype=bool)
    for new, old in zip(told.T, earlier.T, strict=True):
        both = np.r_[new, old]
        present = both[~np.isnan(both)]
        last_bits = 1e-12 * np.abs(new)
        error = 0.5001 * written_step(new) + last_bits
        limit = (_MAX_ROUNDING_ERROR * np.ptp(present) if len(present) else 0) + last_bits
        is_missing = np.isnan(new)[:, None] | np.isnan(old)
        agree &= is_missing | within_rounding(new[:, None], old, error[:, None], limit[:, None])
    return agree


def _add_pairs(runs: Index, allowed: Mask) -> Index:
    """Return ``runs`` with as many more ``allowed`` pairs as unpaired rows and runs can make."""
    is_free_row = runs < 0
    is_free_run = ~np.isin(np.arange(allowed.shape[1]), runs)
    graph = csr_array(allowed & is_free_row[:, None] & is_free_run)
    return np.maximum(runs, maximum_bipartite_matching(graph, "column"))
