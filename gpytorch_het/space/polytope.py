"""Points in a box that meet linear constraints, with some columns on steps."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree

from gpytorch_het.linalg.types import Array, Mask

# Of the size of a constraint's terms: what it may be missed by, and how far inside it is aimed at.
_TOLERANCE, _MARGIN = 1e-12, 1e-11
_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class Polytope:
    """``low <= x <= high`` and ``limits[0] <= matrix @ x <= limits[1]``. Points are ``(m, p)``.

    Attributes:
        step: Of each column from ``low`` up, or 0. ``high`` is on it.
        is_log: The columns whose distances are ratios.
    """

    low: Array
    high: Array
    step: Array
    is_log: Mask
    matrix: Array
    limits: Array

    @cached_property
    def _size(self) -> Array:
        return np.abs(self.matrix) @ np.maximum(np.abs(self.low), np.abs(self.high)) + 1e-300

    @cached_property
    def _width(self) -> Array:
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    def meets(self, points: Array) -> Mask:
        """Whether each point meets the constraints."""
        totals = points @ self.matrix.T
        return (np.abs(totals - totals.clip(*self.limits)) <= _TOLERANCE * self._size).all(axis=1)

    def on_steps(self, points: Array) -> Array:
        """The nearest points of the box that are on the steps."""
        points = points.clip(self.low, self.high)
        for j in np.flatnonzero(self.step):
            points[:, j] = on_steps(points[:, j], self.low[j], self.step[j])
        return points

    def repaired(self, points: Array) -> Array:
        """A feasible point near each of ``points``."""
        found = self.on_steps(points)
        if (bad := ~self.meets(found)).any():
            found[bad] = self._rounded(points[bad].clip(self.low, self.high))
        if (bad := ~self.meets(found)).mean() > 0.5:  # the steps seldom add up
            for row in np.flatnonzero(bad)[:16]:
                solved = self.solved(points[row])
                found[row] = found[row] if solved is None else solved
        if (bad := ~self.meets(found)).any():
            assert self.anchor is not None
            good = np.vstack([found[~bad], self.anchor])
            found[bad] = good[KDTree(good / self._width).query(points[bad] / self._width)[1]]
        return found

    @cached_property
    def anchor(self) -> Array | None:
        """A feasible point, or None if there is none."""
        centre = (self.low + self.high) / 2
        near = self.on_steps(centre[None])
        return near[0] if self.meets(near)[0] else self.solved(centre)

    def _rounded(self, points: Array) -> Array:
        """Project, then put one column after another on its steps and let the rest make up."""
        low, high = (np.tile(end, (len(points), 1)) for end in (self.low, self.high))
        points = self._projected(points, low, high)
        for j in np.flatnonzero(self.step * self.matrix.any(axis=0)):
            near = self.on_steps(points)[:, j]
            other = near + self.step[j] * np.sign(points[:, j] - near)
            rows, found = np.arange(len(points)), points.copy()
            for choice in (near, other.clip(self.low[j], self.high[j])):
                low[rows, j] = high[rows, j] = choice[rows]
                found[rows] = self._projected(points[rows], low[rows], high[rows])
                rows = rows[~self.meets(found[rows])]
            points = found
        return self.on_steps(points)

    def _projected(self, points: Array, low: Array, high: Array) -> Array:
        """Ascent in the multipliers, one constraint at a time. Each row has its own box."""
        ratios = np.log(np.where(self.is_log, self.high, 1) / np.where(self.is_log, self.low, 1))
        weights = np.where(self.is_log, points * ratios, self._width) ** 2
        inward = np.minimum(_MARGIN * self._size, (self.limits[1] - self.limits[0]) / 2)
        aims = self.limits + np.stack([inward, -inward])
        pushes, found = np.zeros((len(self.matrix), *points.shape)), points.clip(low, high)
        rows = np.flatnonzero(~self.meets(found))
        for _ in range(_SWEEPS if len(self.matrix) > 1 else 1):
            for i, terms in enumerate(self.matrix):
                free = points[rows] - pushes[:, rows].sum(axis=0) + pushes[i, rows]
                box = low[rows], high[rows]
                pushes[i, rows] = _push(free, weights[rows] * terms, *box, terms, aims[:, i])
                found[rows] = (free - pushes[i, rows]).clip(*box)
            if len(rows := rows[~self.meets(found[rows])]) == 0:
                break
        return found

    def solved(self, point: Array) -> Array | None:
        """The feasible point nearest in the sum of distances, by integer programming."""
        count, unit = len(point), np.where(self.step > 0, self.step, self._width)
        scale = np.abs(self.matrix * self._width).sum(axis=1, keepdims=True) + 1e-300
        limits, target = (self.limits - self.matrix @ self.low) / scale.T, (point - self.low) / unit
        eye, top = np.eye(count), ((self.high - self.low) / unit).round()
        result = milp(
            np.r_[np.zeros(count), unit / self._width],
            integrality=np.r_[self.step > 0, np.zeros(count)],
            bounds=Bounds(0, np.r_[top, np.full(count, np.inf)]),
            constraints=[
                LinearConstraint(np.c_[self.matrix * unit / scale, 0 * self.matrix], *limits),
                LinearConstraint(np.block([[eye, eye], [-eye, eye]]), np.r_[target, -target]),
            ],
        )
        if result.x is None:
            return None
        found = self.on_steps((self.low + unit * result.x[:count])[None])
        low, high = (np.where(self.step > 0, found, end) for end in (self.low, self.high))
        found = self._projected(found, low, high)  # the solver's own tolerance is coarser
        return found[0] if self.meets(found)[0] else None

    def stirred(self, points: Array, random: np.random.Generator) -> Array:
        """Points spread evenly over the feasible set, by hit and run from ``points``."""
        low, high = (np.tile(end, (len(points), 1)) for end in (self.low, self.high))
        points = self._projected(points, low, high)
        points = (points + points.mean(axis=0)) / 2
        moving = (self.high > self.low) & self.matrix.any(axis=0)
        is_equality, eye = self.limits[0] == self.limits[1], np.eye(len(moving))
        held = self.matrix[is_equality] * self._width / self._size[is_equality, None]
        basis = null_space(np.r_[held, eye * ~moving]).T * self._width * moving
        walls = np.r_[self.matrix[~is_equality], eye[moving]].T
        ends = np.c_[self.limits[:, ~is_equality], [self.low[moving], self.high[moving]]]
        for _ in range(20 * len(basis)):
            direction = random.standard_normal((len(points), len(basis))) @ basis
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = np.sort((ends[:, None] - points @ walls) / (direction @ walls), axis=0)
            back, ahead = np.nanmax(reach[0], axis=1), np.nanmin(reach[1], axis=1)
            length = np.where(back < ahead, back + (ahead - back) * random.random(len(back)), 0)
            moved = (points + length[:, None] * direction).clip(self.low, self.high)
            odds = (points[:, self.is_log] / moved[:, self.is_log]).prod(axis=1)
            points = np.where((random.random(len(odds)) < odds)[:, None], moved, points)
        return self.repaired(points)


def on_steps(values: Array, low: float, step: float) -> Array:
    """In decimal arithmetic, so that three steps of 0.1 are 0.3."""
    counts, index = np.unique(((values - low) / step).round(), return_inverse=True)
    start, stride = Decimal(str(low)), Decimal(str(step))
    return np.array([float(f"{start + int(count) * stride:.15g}") for count in counts])[index]


def _push(points: Array, along: Array, low: Array, high: Array, terms: Array, aim: Array) -> Array:
    """The multiple of ``along`` to subtract so that, in the box, the total is within ``aim``."""
    total = points.clip(low, high) @ terms
    target = total.clip(*aim)
    # The total falls with the multiple, along straight lines between these.
    knots = np.c_[points - low, points - high] / np.tile(np.where(along == 0, np.inf, along), 2)
    knots.sort(axis=1)
    moved = points[:, None] - knots[..., None] * along[:, None]
    totals = moved.clip(low[:, None], high[:, None]) @ terms
    after = (totals > target[:, None]).sum(axis=1).clip(1, knots.shape[1] - 1)
    pair = np.arange(len(points)), np.stack([after - 1, after])
    (first, second), (above, below) = knots[pair], totals[pair]
    share = ((above - target) / np.where(above > below, above - below, np.inf)).clip(0, 1)
    return np.where(total == target, 0, first + share * (second - first))[:, None] * along
