"""Telling which pending run a reported one answers, when its settings come back rounded."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from gpytorch_het.data.rounding import grid_step, same_stored_value, within_rounding
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.space.region import Region

# A run within this share of the box always answers a pending one.
_SLACK = 0.02
# One run at round numbers may be the user's own, so it is matched within this share at most.
_LONE_SLACK = 0.25


def snapped(X: Array, known: Array, width: Array) -> Array:
    """``X`` with the ``known`` value of a column in place of one that differs by rounding alone."""
    X = X.copy()
    for column, values, size in zip(X.T, known.T, width, strict=True):
        nearest = values[KDTree(values[:, None]).query(column[:, None])[1]]
        same = same_stored_value(column, nearest, size or np.inf)
        column[same] = nearest[same]
    return X


def _assign(gaps: Array, slack: Array) -> tuple[Index, Index]:
    """As many pairs of rows within ``slack`` as there can be, and the closest such."""
    allowed = np.asarray((gaps <= slack).all(axis=-1))
    distance = np.sqrt(np.linalg.norm(gaps, axis=-1))  # concave, so that exact answers stay paired
    runs, rows = linear_sum_assignment(np.where(allowed, distance, 1e6))
    return runs[allowed[runs, rows]], rows[allowed[runs, rows]]


def _allow_for(region: Region, X: Array, pending: Array, gaps: Array, steps: Array) -> None:
    """Labels and steps are not rounded, and a log scale is rounded before its logarithm."""
    values = region.schema.decode(torch.from_numpy(X))
    is_on_steps = (region.polytope.on_steps(values) == values).all(axis=0) & (
        region.polytope.step > 0
    )
    for j, (column, slot) in enumerate(
        zip(region.schema.columns, region.schema.coded_slices, strict=True)
    ):
        if column.labels or is_on_steps[j]:
            steps[:, slot] = 0
        if column.kind == "log":
            told, asked = values[:, j, None], 10 ** pending[:, slot.start]
            rounded = told[~np.isclose(told, asked, 1e-12, 0).any(axis=1)]
            slack = next(
                (0.501 / 10**k for k in range(16) if (rounded.round(k) == rounded).all()), 0
            )
            if len(rounded) > 2 and (width := np.ptp(rounded)):
                slack = max(slack, 0.501 * grid_step(rounded[:, 0], width).min())
            own, is_rounded = gaps[..., slot.start], within_rounding(told, asked, slack)
            own[is_rounded] = _SLACK * np.tanh(own[is_rounded])


def answered_rows(X: Array, pending: Array, width: Array, region: Region | None) -> Index:
    """The row of ``pending`` that each row of ``X`` answers, or −1. ``width`` is the box's."""
    answers = np.full(len(X), -1)
    if len(X) == 0 or len(pending) == 0:
        return answers
    width = np.where(width > 0, width, np.where(pending[0] == 0, 1, np.abs(pending[0])))
    gaps = np.abs(X[:, None] - pending) / width
    finite = np.where(np.isfinite(X), X, 0)
    steps = (
        np.stack([grid_step(*pair) for pair in zip(finite.T, width, strict=True)], axis=-1) / width
    )
    if region is not None:
        _allow_for(region, X, pending, gaps, steps)
    # A whole step allows for settings that were cut off, not rounded.
    coarse = steps if len(X) > 2 else np.minimum(steps / 2, _LONE_SLACK)
    runs, rows = _assign(gaps, np.maximum(coarse, _SLACK)[:, None] * (1 + 1e-9))
    if len(runs) < 0.75 * len(X):  # runs of the user's own, which happen to lie on a grid
        runs, rows = _assign(gaps, np.array(_SLACK))
    answers[runs] = rows
    return answers
