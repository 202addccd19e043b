"""Points that are spread evenly over a polytope."""

import numpy as np
import torch
from torch.quasirandom import SobolEngine

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.space.projection import project
from gpytorch_het.space.repair import Repair

# Under constraints, this many points are drawn for each one that a sample needs.
_OVERSAMPLING = 16
_HIT_AND_RUN_STEPS_PER_DIMENSION = 20
# A part of a direction that is below this share of a width is rounding error.
_DIRECTION_ROUNDING = 1e-10


def sample_values(repair: Repair, count: int, seed: int) -> Array:
    """Return ``(count, p)`` feasible points, by rejection or else by hit and run.

    The columns that a cardinality constraint leaves free are drawn at random.
    """
    polytope, random = repair.polytope, np.random.default_rng(seed)
    num_draws = _OVERSAMPLING * count if len(polytope.matrix) else count
    engine = SobolEngine(len(polytope.low), scramble=True, seed=seed % 2**63)
    values = _from_unit_cube(polytope, engine.draw(num_draws, dtype=torch.float64).numpy())
    low, high = polytope.boxes(values, sizes=random.random(values.shape))
    in_boxes = polytope.on_steps(values.clip(low, high))

    is_feasible = polytope.satisfies_constraints(in_boxes)
    if is_feasible.sum() >= count:
        return in_boxes[is_feasible][:count]
    spread = _hit_and_run(polytope, values[:count], low[:count], high[:count], random)
    return repair.nearest_feasible(spread)


def _from_unit_cube(polytope: Polytope, unit: Array) -> Array:
    """Return points of the box for points of the unit cube. Steps and levels get equal shares."""
    # The ranges are widened by half a step, so that the end steps get their full share.
    half_step = polytope.step / 2
    high = polytope.high + half_step
    on_linear_scale = high - (1 - unit) * (high - polytope.low + half_step)
    log_low = np.where(polytope.is_log, np.maximum(polytope.low - half_step, polytope.low / 2), 1)
    on_log_scale = log_low * np.where(polytope.is_log, high / log_low, 1) ** unit
    values = np.where(polytope.is_log, on_log_scale, on_linear_scale)
    for j in polytope.levels:
        levels = polytope.values(j)
        values[:, j] = levels.take((unit[:, j] * len(levels)).astype(int), mode="clip")
    return polytope.on_steps(values)


def _hit_and_run(
    polytope: Polytope, points: Array, low: Array, high: Array, random: np.random.Generator
) -> Array:
    """Return the ends of random walks from ``points``, each within its box and the constraints.

    Only the columns in a linear constraint move, and they do not keep to their steps.
    """
    is_moving = (high > low) & polytope.matrix.any(axis=0)
    points = project(polytope, points, low, high)
    centers = project(polytope, np.where(is_moving, points.mean(axis=0), points), low, high)
    points = (points + centers) / 2  # start away from the faces

    # A direction loses its part along the equalities. The inequalities and the bounds limit a move.
    is_equality = polytope.limits[0] == polytope.limits[1]
    scaled = polytope.matrix * polytope.width / polytope.constraint_scales[:, None]
    equalities = scaled[is_equality] * is_moving[:, None]
    inverses = np.linalg.pinv(equalities, rcond=_DIRECTION_ROUNDING)
    normals = np.r_[polytope.matrix[~is_equality], np.eye(len(polytope.low))].T
    inequality_limits = polytope.limits[:, None, ~is_equality].repeat(len(points), axis=1)
    limits = np.concatenate([inequality_limits, [low, high]], axis=-1)
    for _ in range(_HIT_AND_RUN_STEPS_PER_DIMENSION * is_moving.sum(axis=1).max()):
        directions = random.standard_normal(points.shape) * is_moving
        along = np.einsum("mep,mp->me", equalities, directions)
        directions -= np.einsum("mpe,me->mp", inverses, along)
        directions *= polytope.width * (np.abs(directions) > _DIRECTION_ROUNDING)
        back, ahead = _chord(points, directions, normals, limits)
        lengths = back + (ahead - back) * random.random(len(points))
        proposals = (points + lengths[:, None] * directions).clip(low, high)
        is_accepted = _accepts(points, proposals, is_moving & polytope.is_log, random)
        points = np.where(is_accepted[:, None], proposals, points)
    return points


def _accepts(points: Array, proposals: Array, is_log: Mask, random: np.random.Generator) -> Mask:
    """Return the Metropolis decisions that make the density uniform in the log columns' logs."""
    density_ratios = np.divide(points, proposals, np.ones_like(points), where=is_log).prod(axis=1)
    return random.random(len(points)) < density_ratios


def _chord(points: Array, directions: Array, normals: Array, limits: Array) -> tuple[Array, Array]:
    """Return the least and the greatest multiple of its direction that each point may move by.

    The k values of ``point @ normals`` must stay within ``limits``, ``(2, m, k)``. Both results are
    zero for a point that cannot move.
    """
    rates = directions @ normals
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = np.where(rates == 0, np.nan, (limits - points @ normals) / rates)
    back = np.fmax.reduce(np.minimum(first, second), axis=1)
    ahead = np.fmin.reduce(np.maximum(first, second), axis=1)
    return np.where(back < ahead, back, 0), np.where(back < ahead, ahead, 0)
