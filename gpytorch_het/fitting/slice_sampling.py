"""Elliptical slice sampling (Murray, Adams and MacKay 2010) of a density near the standard normal.

It has no step size to tune, and where the density is standard normal its first proposal is always
accepted. So a step costs more only as far as the density departs from that.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from gpytorch_het.linalg.types import Array

# Once the bracket is this narrow, in radians, the chain stays where it is. A density with rounding
# errors could otherwise refuse every proposal.
_MIN_BRACKET = 1e-3


def slice_chain(
    log_density: Callable[[Array], float], size: int, random: np.random.Generator
) -> Iterator[Array]:
    """Yield the states, each ``(size,)``, of a Markov chain that starts at the origin."""

    def excess(u: Array) -> float:
        """Return the log of the density over that of the standard normal, up to a constant."""
        return log_density(u) + 0.5 * float(u @ u)

    state = np.zeros(size)
    value = excess(state)
    while True:
        direction = random.standard_normal(size)
        level = value - random.exponential()
        angle = random.uniform(0, 2 * math.pi)
        lower, upper = angle - 2 * math.pi, angle
        while upper - lower > _MIN_BRACKET:
            proposal = state * math.cos(angle) + direction * math.sin(angle)
            if (proposed_value := excess(proposal)) > level:
                state, value = proposal, proposed_value
                break
            lower, upper = (angle, upper) if angle < 0 else (lower, angle)
            angle = random.uniform(lower, upper)
        yield state
