"""The immutable records that fitting takes and returns."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpytorch_het.linalg.types import Array

# Once the runs have grown by this factor, a fit also starts from scratch, since a warm start can
# stay in the basin of a fit to few runs. Being geometric, this adds a bounded share to the cost of
# a long design.
RESTART_GROWTH = 1.25

Values = dict[str, Array]
"""Raw parameters, each a vector: hyperparameters by name, with positive ones as logarithms, and
the parameters of a module that was passed in by their dotted paths."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of an optimisation.

    Attributes:
        values: The parameters at which it ended.
        objective: The objective there, in nats, on the model's own scale of the outputs. It is
            minus infinity if the analytic objective could not be evaluated at the start.
        converged: Whether it met its tolerance.
        iterations: The number of steps that it took.
        kernels_held: Whether the kernels were held fixed while the noise field was fitted.
        complexity_penalty: The nats that model selection charges for the optional components.
        curvature: The analytic objective's curvature in its p hyperparameters, ``(p, p)``. It is
            empty for other objectives.
    """

    values: Values
    objective: float
    converged: bool
    iterations: int
    kernels_held: bool = False
    complexity_penalty: float = 0.0
    curvature: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def log_evidence(self) -> float:
        """The penalised objective, which approximates the log evidence up to a constant."""
        return self.objective - self.complexity_penalty


def best_of(*fits: Fit) -> Fit:
    """Return the fit with the highest log evidence, or the first of several that tie."""
    return max(fits, key=lambda fit: fit.log_evidence)


@dataclass(frozen=True, eq=False)
class FitState:
    """A model's parameters, and a record of how they were found.

    Attributes:
        values: The parameters.
        fixed: The names of the parameters that a fit leaves alone.
        user_initialized: The names of the parameters that the user has set since the last fit.
        converged: Whether the last fit met its tolerance.
        iterations: The number of steps that the last fit took.
        kernels_held: Whether the kernels were held fixed while the noise field was fitted.
        runs_at_restart: The number of runs at the last fit from scratch. It is 0 before the first
            fit, and 1 if the next fit must start from scratch.
        log_evidence: The `Fit.log_evidence` of the last fit. Saved files do not hold it.
    """

    values: Values = field(default_factory=dict)
    fixed: frozenset[str] = frozenset()
    user_initialized: frozenset[str] = frozenset()
    converged: bool = False
    iterations: int = 0
    kernels_held: bool = False
    runs_at_restart: int = 0
    log_evidence: float = 0.0

    @property
    def is_fitted(self) -> bool:
        """Whether the model has been fitted at least once."""
        return self.runs_at_restart > 0

    def needs_cold_start(self, runs: int) -> bool:
        """Return whether a fit to this many runs also starts from scratch."""
        return runs >= RESTART_GROWTH * self.runs_at_restart

    def after(self, fit: Fit, runs_at_restart: int) -> Self:
        """Return the state that holds the result of ``fit``."""
        return replace(
            self,
            values=fit.values,
            user_initialized=frozenset(),
            converged=fit.converged,
            iterations=fit.iterations,
            kernels_held=fit.kernels_held,
            runs_at_restart=runs_at_restart,
            log_evidence=fit.log_evidence,
        )

    def outdated(self) -> Self:
        """Return a copy whose next fit also starts from scratch."""
        return replace(self, runs_at_restart=min(self.runs_at_restart, 1))
