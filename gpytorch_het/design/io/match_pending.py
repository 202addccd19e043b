"""Matching the runs that are told to those that were asked for, though settings come back rounded.

Gaps between settings, and their tolerances, are in widths of the box.
"""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.data.rounding import grid_step, same_stored_value, within_rounding
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.space.search_space import SearchSpace

# A gap up to this size always allows a match.
MATCH_TOLERANCE = 0.02
# One or two runs at round numbers may be the user's own, so their tolerance is at most this.
_MAX_TOLERANCE_OF_FEW = 0.25
# Unless this share of the runs match, they are the user's own, which happen to lie on a grid.
_MIN_MATCHED_SHARE = 0.75
# Rounding moves a value by half a step at most, and storing it by a little more.
_HALF_STEP = 0.501


def snap_to_known(
    space: SearchSpace, log: RunLog, X: Tensor, candidates: Tensor | None = None
) -> Tensor:
    """Return ``X`` as it was before any trip through float32 or loss of its last digits.

    A value that differs only so from that of a bound, a run or a candidate is replaced by it.
    """
    box = space.full_box
    parts = [box, log.visited] if candidates is None else [box, log.visited, candidates]
    known = torch.cat(parts).cpu().numpy()
    widths = (box[1] - box[0]).cpu().numpy()
    snapped = X.cpu().numpy().copy()
    for column, values, width in zip(snapped.T, known.T, widths, strict=True):
        _, rows = KDTree(values[:, None]).query(column[:, None])
        nearest = values[rows]
        is_same = same_stored_value(column, nearest, width or np.inf)
        column[is_same] = nearest[is_same]
    return torch.from_numpy(snapped).to(X.device)


def match_rows(space: SearchSpace, X: Tensor, asked: Tensor) -> Tensor:
    """Return the row of ``asked`` that each row of ``X`` matches, or −1. None is matched twice."""
    matches = np.full(len(X), -1)
    if len(X) and len(asked):
        gaps, steps = _gaps_and_rounding_steps(space, X, asked)
        # A whole step allows for settings that were cut off, not rounded.
        tolerance = steps if len(X) > 2 else np.minimum(steps / 2, _MAX_TOLERANCE_OF_FEW)
        tolerance = np.maximum(tolerance, MATCH_TOLERANCE)[:, None] * (1 + 1e-9)
        told_rows, asked_rows = _closest_pairs(gaps, tolerance)
        if len(told_rows) < _MIN_MATCHED_SHARE * len(X):
            told_rows, asked_rows = _closest_pairs(gaps, MATCH_TOLERANCE)
        matches[told_rows] = asked_rows
    return torch.from_numpy(matches).to(X.device)


def _gaps_and_rounding_steps(space: SearchSpace, X: Tensor, asked: Tensor) -> tuple[Array, Array]:
    """Return the gaps between m told and p asked rows, and the steps the told may be rounded to.

    Their shapes are ``(m, p, d)`` and ``(m, d)``.
    """
    told, wanted = X.cpu().numpy(), asked.cpu().numpy()
    widths = space.full_box.diff(dim=0)[0].cpu().numpy()
    # A constant input has no width, so its own size stands in for one.
    widths = np.where(widths > 0, widths, np.where(wanted[0] == 0, 1, np.abs(wanted[0])))
    gaps = np.abs(told[:, None] - wanted) / widths
    finite = np.where(np.isfinite(told), told, 0)
    steps = [grid_step(column, width) for column, width in zip(finite.T, widths, strict=True)]
    relative_steps = np.stack(steps, axis=-1) / widths

    schema = space.schema
    values = schema.decode(X)
    is_on_steps = space.columns_on_steps(X)
    for j, (column, coded) in enumerate(zip(schema.columns, schema.coded_slices, strict=True)):
        if column.labels or is_on_steps[j]:  # these look round without having been rounded
            relative_steps[:, coded] = 0
        if column.kind == "log":
            # It is rounded before its logarithm, so the gap may be wide. Shrink it to within the
            # tolerance, in a way that keeps the order of the gaps.
            is_rounded = _is_rounded_from(values[:, j, None], 10 ** wanted[:, coded.start])
            column_gaps = gaps[..., coded.start]
            column_gaps[is_rounded] = MATCH_TOLERANCE * np.tanh(column_gaps[is_rounded])
    return gaps, relative_steps


def _is_rounded_from(told: Array, asked: Array) -> Mask:
    """Return whether each told value, ``(m, 1)``, may be each asked one, ``(p,)``, rounded."""
    changed = told[~np.isclose(told, asked, rtol=1e-12, atol=0).any(axis=1)]
    error = 0.0
    for decimals in range(16):
        if (changed.round(decimals) == changed).all():
            error = _HALF_STEP / 10**decimals
            break
    if len(changed) > 2 and np.ptp(changed):
        error = max(error, _HALF_STEP * grid_step(changed[:, 0], np.ptp(changed)).min())
    return within_rounding(told, asked, error)


def _closest_pairs(gaps: Array, tolerance: Array | float) -> tuple[Index, Index]:
    """Return the told and the asked rows of as many pairs as there can be within ``tolerance``.

    Of all ways to make that many pairs, it takes the one with the least total cost.
    """
    is_allowed = np.asarray((gaps <= tolerance).all(axis=-1))
    cost = np.sqrt(np.linalg.norm(gaps, axis=-1))  # concave, so that exact matches stay paired
    told_rows, asked_rows = linear_sum_assignment(np.where(is_allowed, cost, 1e6))
    is_pair = is_allowed[told_rows, asked_rows]
    return told_rows[is_pair], asked_rows[is_pair]
