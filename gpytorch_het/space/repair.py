"""Moving points to feasible ones of a polytope nearby."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from gpytorch_het.linalg.types import Array
from gpytorch_het.space.integer_program import IntegerProgram
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.space.projection import project_onto_steps

# Integer programming is slow, so one call of `nearest_feasible` uses it for this many points.
_MAX_INTEGER_PROGRAMS = 16


class Repair:
    """Finds feasible points of a ``polytope``."""

    def __init__(self, polytope: Polytope) -> None:
        self.polytope = polytope

    @cached_property
    def _program(self) -> IntegerProgram:
        return IntegerProgram(self.polytope)

    @cached_property
    def feasible_point(self) -> Array | None:
        """A feasible point near the centre of the box, ``(p,)``, or None if there is none."""
        center = (self.polytope.low + self.polytope.high) / 2
        (rounded,) = self._by_projection(center[None])
        is_feasible = self.polytope.satisfies_constraints(rounded[None])[0]
        return rounded if is_feasible else self._program.nearest(center)

    def _by_projection(self, points: Array) -> Array:
        """Return ``points`` rounded or, where that is infeasible, projected onto the steps."""
        polytope = self.polytope
        result = polytope.on_steps(points)
        if (is_infeasible := ~polytope.satisfies_constraints(result)).any():
            # Only a constraint's own columns can do better than the nearest step.
            in_box = points.clip(polytope.low, polytope.high)
            start = np.where(polytope.matrix.any(axis=0), in_box, result)
            result[is_infeasible] = project_onto_steps(polytope, start[is_infeasible])
        return result

    def nearest_feasible(self, points: Array) -> Array:
        """Return a feasible point near each of ``points``.

        Each way is tried on the points that the last has left infeasible: rounding, projection,
        integer programming, and taking the nearest feasible point found so far.
        """
        polytope, result = self.polytope, self._by_projection(points)
        is_infeasible = ~polytope.satisfies_constraints(result)
        if is_infeasible.mean() > 0.5:  # few combinations of steps meet the constraints
            for row in np.flatnonzero(is_infeasible)[:_MAX_INTEGER_PROGRAMS]:
                if (solution := self._program.nearest(points[row])) is not None:
                    result[row], is_infeasible[row] = solution, False

        if is_infeasible.any():
            assert self.feasible_point is not None
            feasible = np.vstack([result[~is_infeasible], self.feasible_point])
            tree = KDTree(feasible / polytope.width)
            _, nearest = tree.query(points[is_infeasible] / polytope.width)
            result[is_infeasible] = feasible[nearest]
        return result
