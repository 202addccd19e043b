"""The values that fitting takes and returns."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpytorch_het.linalg.types import Array

# A warm start can stay in the basin of a fit to few runs, so growth by this factor earns a
# fit from scratch as well. Being geometric, it adds a bounded share to a long design's cost.
RESTART_GROWTH = 1.25

Values = dict[str, Array]
"""Raw parameters, each a vector: hyperparameters by name, with positive ones as logarithms, and
the parameters of a module that was passed in by their dotted paths."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Where one climb ended. ``objective`` is in nats, on the model's own scale of the outputs."""

    values: Values
    objective: float
    converged: bool
    iterations: int
    held: bool = False
    occam: float = 0.0
    """What the evidence loses for the freedom of any additions."""
    curvature: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """Of the lean objective in the hyperparameters."""


def best_of(*fits: Fit) -> Fit:
    return max(fits, key=lambda fit: fit.objective - fit.occam)


@dataclass(frozen=True, eq=False)
class FitState:
    """A model's parameters, and what it remembers of how they were found.

    Attributes:
        values: The parameters.
        fixed: Those that a fit leaves alone.
        started: Those that the user has set since the last fit.
        held: Whether the kernels were held while the noise field was fitted.
        runs_at_restart: The number of runs at the last fit from scratch. It is 0 before the first
            fit, and 1 if the next fit must start from scratch.
        evidence: The log evidence up to a constant, for comparing fits. Files do not hold it.
    """

    values: Values = field(default_factory=dict)
    fixed: frozenset[str] = frozenset()
    started: frozenset[str] = frozenset()
    converged: bool = False
    iterations: int = 0
    held: bool = False
    runs_at_restart: int = 0
    log_evidence: float = 0.0

    @property
    def is_fitted(self) -> bool:
        return self.runs_at_restart > 0

    def restarts_at(self, runs: int) -> bool:
        return runs >= RESTART_GROWTH * self.runs_at_restart

    def after(self, fit: Fit, runs_at_restart: int) -> Self:
        state = replace(
            self, values=fit.values, started=frozenset(), runs_at_restart=runs_at_restart
        )
        state = replace(state, log_evidence=fit.objective - fit.occam)
        return replace(state, converged=fit.converged, iterations=fit.iterations, held=fit.held)

    def outdated(self) -> Self:
        """The next fit from this state also starts from scratch."""
        return replace(self, runs_at_restart=min(self.runs_at_restart, 1))
