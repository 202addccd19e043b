"""The distribution of a standardised run: the skewed Student-t of Fernández and Steel (1998)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import gammaln, ndtr, stdtrit
from torch import Tensor

# The range of one over the degrees of freedom. Below it the distribution is the normal, and above
# it the variance would hardly be finite.
_MIN_TAIL = 1e-6
MAX_TAIL = 0.35


class _Constants(NamedTuple):
    """The numbers that a `SkewStudentT` derives from its skew and its tail.

    Attributes:
        df: The degrees of freedom.
        stretch: The factor by which the right half is stretched.
        mean: The mean before standardising.
        sd: The standard deviation before standardising.
        log_peak: The log density at the mode, after standardising.
    """

    df: float
    stretch: float
    mean: float
    sd: float
    log_peak: float


@dataclass(frozen=True)
class SkewStudentT:
    """A skewed Student-t with mean 0 and variance 1. With both fields zero it is the normal.

    Attributes:
        skew: The right half is stretched by exp(skew), and the left half is shrunk by as much.
        tail: One over the degrees of freedom.
    """

    skew: float = 0.0
    tail: float = 0.0

    @cached_property
    def _constants(self) -> _Constants:
        """The constants of the density."""
        df = 1 / max(self.tail, _MIN_TAIL)
        stretch = math.exp(self.skew)
        student_log_peak = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * math.log(df * math.pi)
        mean = 2 * math.exp(student_log_peak) * df / (df - 1) * (stretch - 1 / stretch)
        sd = math.sqrt(df / (df - 2) * (stretch**2 + stretch**-2 - 1) - mean**2)
        log_peak = student_log_peak + math.log(2 * sd / (stretch + 1 / stretch))
        return _Constants(df, stretch, mean, sd, log_peak)

    def log_prob(self, z: Any) -> Any:
        """Return the log density at each entry of ``z``, a tensor or a NumPy array."""
        df, stretch, mean, sd, log_peak = self._constants
        xp: Any = torch if isinstance(z, Tensor) else np
        x = mean + sd * z
        unskewed = xp.where(x > 0, x / stretch, x * stretch)
        return log_peak - (df + 1) / 2 * xp.log1p(unskewed**2 / df)

    def quantile(self, probability: Any) -> np.ndarray:
        """Return the quantile at each ``probability``, a number or a NumPy array."""
        df, stretch, mean, sd, _ = self._constants
        left_mass = 1 / (1 + stretch**2)
        # Each of these is zero on the other side of the mode.
        below = stdtrit(df, np.minimum(probability / left_mass, 1) / 2) / stretch
        above = -stdtrit(df, np.minimum((1 - probability) / (1 - left_mass), 1) / 2) * stretch
        return (below + above - mean) / sd

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights of a quadrature rule for averages over the distribution."""
        normal = np.linspace(-7, 7, 71)
        weights = np.exp(-(normal**2) / 2)
        return self.quantile(ndtr(normal)), weights / weights.sum()
