"""Many small maximisations in the unit cube, advanced together.

A lookahead needs one search for each path, and a call to a criterion costs about the same for
one point as for fifty. So every call here moves every search, and none is spent on a line search.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]
Objective = Callable[[Array], tuple[Array, Array]]
"""Maps points ``(..., d)`` to values ``(...)`` and gradients ``(..., d)``."""

_TOLERANCE = 1e-8


def spread_out_best(points: Array, scores: Array, count: int, radius: float) -> NDArray[np.intp]:
    """For each row of ``scores``, the best ``count`` points that are not neighbours."""
    scores, chosen = scores.copy(), []
    for _ in range(count):
        chosen.append(scores.argmax(axis=-1))
        scores[np.abs(points - points[chosen[-1], None]).max(axis=-1) < radius] = -np.inf
    return np.stack(chosen, axis=-1)


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=-1)


def _updated(curvature: Array, step: Array, drop: Array) -> Array:
    """A BFGS update, damped so that the curvature stays positive definite."""
    pushed = (curvature @ step[..., None])[..., 0]
    assumed, seen = _dot(step, pushed), _dot(step, drop)
    moved = assumed > 1e-30
    assumed = np.where(moved, assumed, 1.0)
    share = np.where(seen < 0.1 * assumed, 0.9 * assumed / np.maximum(assumed - seen, 1e-300), 1.0)
    drop = share[..., None] * drop + (1 - share[..., None]) * pushed
    seen = np.where(moved, _dot(step, drop), 1.0)

    def outer(vector: Array, scale: Array) -> Array:
        return vector[..., :, None] * vector[..., None, :] * (moved / scale)[..., None, None]

    return curvature + outer(drop, seen) - outer(pushed, assumed)


def maximize(objective: Objective, starts: Array, first_step: float) -> tuple[Array, Array]:
    """Climb from ``starts``, ``(problems, restarts, d)``; return the points and their values."""
    x, columns = starts, starts.shape[-1]
    value, gradient = objective(x)
    identity = np.eye(columns)
    radius = np.full(value.shape, first_step)
    curvature = ((np.linalg.norm(gradient, axis=-1) + 1e-12) / first_step)[
        ..., None, None
    ] * identity
    for iteration in range(20 + 10 * columns):
        free = ~(((x <= 0) & (gradient < 0)) | ((x >= 1) & (gradient > 0)))
        ridge = 1e-12 * np.abs(curvature).max(axis=(-2, -1), keepdims=True) * identity
        matrix = np.where(free[..., :, None] & free[..., None, :], curvature + ridge, identity)
        step = np.linalg.solve(matrix, (gradient * free)[..., None])[..., 0]
        step *= np.minimum(1, radius / (np.abs(step).max(axis=-1) + 1e-300))[..., None]
        # Only searches that might still win their problem keep the others waiting.
        hope = _dot(gradient, step)
        behind = value.max(axis=-1, keepdims=True) - value
        if iteration > 1 and not (hope > _TOLERANCE + 0.05 * behind).any():
            break
        trial = np.clip(x + step, 0, 1)
        trial_value, trial_gradient = objective(trial)
        curvature = _updated(curvature, trial - x, gradient - trial_gradient)
        better, length = trial_value > value, np.abs(step).max(axis=-1)
        radius = np.where(better, np.maximum(radius, 2 * length), 0.4 * length)
        x, gradient = (
            np.where(better[..., None], *p) for p in ((trial, x), (trial_gradient, gradient))
        )
        value = np.where(better, trial_value, value)
    return x, value
