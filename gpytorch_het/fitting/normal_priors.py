"""The normal priors of the raw hyperparameters, singly and as one density of a flat vector."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gpytorch_het.linalg.types import Array


@dataclass(frozen=True)
class NormalTerm:
    """A normal prior on one raw hyperparameter.

    Attributes:
        name: The name of the hyperparameter.
        loc: The prior mean of each of its entries.
        scale: The prior standard deviation.
        reference: The name of another hyperparameter, if the prior is on the excess over that one.
        whitening: If the entries are correlated, the symmetric matrix that turns their deviations
            from ``loc`` into independent ones of the sd ``scale``.
    """

    name: str
    loc: Array
    scale: float
    reference: str | None = None
    whitening: Array | None = None


@dataclass(frozen=True, eq=False)
class JointPrior:
    """The prior of a flat vector x, ``(p,)``, under which ``rows @ x - loc`` is standard normal.

    Attributes:
        rows: That linear map, ``(k, p)``.
        loc: Its offset, ``(k,)``.
        log_peak: The log density at the prior's centre, in nats.
    """

    rows: Array
    loc: Array
    log_peak: float

    @classmethod
    def of(cls, terms: Sequence[NormalTerm], slots: Mapping[str, slice], units: Array) -> Self:
        """Return the product of ``terms``, for a vector with these positions and raw ``units``."""
        to_raw = np.diag(units)
        rows, locs, log_peak = [], [], 0.0
        for term in terms:
            term_rows = to_raw[slots[term.name]]
            if term.reference:
                term_rows = term_rows - to_raw[slots[term.reference]]
            size = len(term.loc)
            whitening = (np.eye(size) if term.whitening is None else term.whitening) / term.scale
            rows.append(whitening @ term_rows)
            locs.append(whitening @ term.loc)
            log_peak += np.linalg.slogdet(whitening)[1] - 0.5 * math.log(2 * math.pi) * size
        return cls(np.concatenate(rows), np.concatenate(locs), log_peak)

    def to_power(self, power: float) -> Self:
        """Return the prior whose log density is ``power`` times this one's."""
        return type(self)(power**0.5 * self.rows, power**0.5 * self.loc, power * self.log_peak)

    def log_density(self, x: Array) -> float:
        """Return the log density at ``x``, in nats."""
        return self.log_peak - 0.5 * np.square(self.rows @ x - self.loc).sum()

    def gradient(self, x: Array) -> Array:
        """Return the gradient of the log density at ``x``, ``(p,)``."""
        return -(self.rows @ x - self.loc) @ self.rows

    @cached_property
    def curvature(self) -> Array:
        """Minus the Hessian of the log density, ``(p, p)``."""
        return self.rows.T @ self.rows
