"""The nearest feasible point of a polytope, by mixed-integer linear programming."""

from functools import cached_property

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from gpytorch_het.linalg.types import Array
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.space.projection import project


class IntegerProgram:
    """Finds feasible points exactly, but slowly. Distances add up over the columns, in widths.

    Each column has three variables: its position, in steps or widths from ``low``; its distance
    from the given point; and a switch, which is 0 where the column is held at zero. A column with
    levels, or whose labels decide on others, also has an indicator for each of its values. Each
    variable is held as a row of the identity matrix, so that a sum of rows is a linear expression.
    """

    def __init__(self, polytope: Polytope) -> None:
        self._polytope, size = polytope, len(polytope.low)
        parents = {each.parent for conditions in polytope.conditions for each in conditions}
        listed = sorted(parents | set(polytope.levels))
        counts = [size, size, size, *(len(polytope.values(j)) for j in listed)]
        blocks = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1])
        self._positions, self._distances, self._switches = blocks[:3]
        self._indicators = dict(zip(listed, blocks[3:], strict=True))
        self._units = np.where(polytope.step > 0, polytope.step, polytope.width)
        self._max_positions = ((polytope.high - polytope.low) / self._units).round()
        # Each column's value, in its own units.
        self._values = (
            self._positions * self._units[:, None] + self._switches * polytope.low[:, None]
        )

    def nearest(self, point: Array) -> Array | None:
        """Return the feasible point nearest to ``point``, ``(p,)``, or None if there is none."""
        polytope, size = self._polytope, len(point)
        values, target = self._values / polytope.width[:, None], point / polytope.width
        distances = LinearConstraint(
            np.r_[self._distances + values, self._distances - values], np.r_[target, -target]
        )
        num_binary = values.shape[1] - 2 * size
        result = milp(
            self._distances.sum(axis=0),
            integrality=np.r_[polytope.step > 0, np.zeros(size), np.ones(num_binary)],
            bounds=Bounds(0, np.r_[self._max_positions, [np.inf] * size, np.ones(num_binary)]),
            constraints=[*self._constraints, distances],
        )
        if result.x is None:
            return None

        is_on = (self._switches @ result.x).round() == 1
        positions = self._positions @ result.x
        solution = polytope.on_steps((polytope.low + self._units * positions)[None])
        # The solver's tolerance is coarser than ours, so adjust the columns that have no steps.
        low, high = (
            np.where(is_on, np.where(polytope.is_discrete, solution, end), 0)
            for end in (polytope.low, polytope.high)
        )
        solution = polytope.on_steps(project(polytope, solution, low, high))
        return solution[0] if polytope.satisfies_constraints(solution)[0] else None

    @cached_property
    def _constraints(self) -> list[LinearConstraint]:
        """All constraints but those that define the distances."""
        polytope, switches = self._polytope, self._switches
        scales = np.abs(polytope.matrix) @ polytope.width + 1e-300
        found = [
            LinearConstraint(
                polytope.matrix @ self._values / scales[:, None], *polytope.limits / scales
            ),
            LinearConstraint(self._positions - switches * self._max_positions[:, None], ub=0),
        ]
        for j, indicators in self._indicators.items():
            positions = (polytope.values(j) - polytope.low[j]) / self._units[j]
            found.append(LinearConstraint(indicators.sum(axis=0) - switches[j], 0, 0))
            found.append(LinearConstraint(positions @ indicators - self._positions[j], 0, 0))
        for limit, columns in polytope.cardinalities:
            found.append(LinearConstraint(switches[list(columns)].sum(axis=0), ub=limit))
        return found + [each for j in range(len(switches)) for each in self._switch_constraints(j)]

    def _switch_constraints(self, j: int) -> list[LinearConstraint]:
        """Return the constraints that have column ``j`` on where it is active, and else off."""
        polytope, switch = self._polytope, self._switches[j]
        is_limited = any(j in each.columns for each in polytope.cardinalities)
        # Only a column that counts in a constraint needs to be switched off.
        is_counted = is_limited or polytope.matrix[:, j].any()
        conditions = polytope.conditions[j] if polytope.conditions and is_counted else ()
        are_met = [
            np.isin(polytope.values(parent), labels) @ self._indicators[parent]
            for parent, labels in conditions
        ]
        found = [LinearConstraint(is_met - switch, lb=0) for is_met in are_met]
        if not (is_limited and polytope.can_be_zero[j]):
            found.append(LinearConstraint(switch - sum(are_met), lb=1 - len(are_met)))
        return found
