"""The shape of a run: the skewed Student-t of Fernández and Steel (1998), with mean 0, variance 1.

Its right half is stretched by exp(skew) and its left half shrunk by as much.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln, ndtr, stdtrit
from torch import Tensor

# With fewer degrees of freedom the variance would hardly be finite; with more it is the normal.
TAILS = (1e-6, 0.35)


@dataclass(frozen=True)
class SkewStudentT:
    """``tail`` is one over the degrees of freedom. Both zero is the normal."""

    skew: float = 0.0
    tail: float = 0.0

    @cached_property
    def _constants(self) -> tuple[float, float, float, float, float]:
        """Degrees of freedom, stretch, mean and sd before standardising, and the peak's log."""
        df, stretch = 1 / max(self.tail, TAILS[0]), math.exp(self.skew)
        peak = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * math.log(df * math.pi)
        mean = 2 * math.exp(peak) * df / (df - 1) * (stretch - 1 / stretch)
        spread = math.sqrt(df / (df - 2) * (stretch**2 + stretch**-2 - 1) - mean**2)
        return df, stretch, mean, spread, peak + math.log(2 * spread / (stretch + 1 / stretch))

    def log_prob(self, z: Any) -> Any:
        """For a tensor or a NumPy array."""
        df, stretch, mean, spread, peak = self._constants
        xp: Any = torch if isinstance(z, Tensor) else np
        x = mean + spread * z
        return peak - (df + 1) / 2 * xp.log1p(xp.where(x > 0, x / stretch, x * stretch) ** 2 / df)

    def quantile(self, probability: Any) -> np.ndarray:
        df, stretch, mean, spread, _ = self._constants
        left = 1 / (1 + stretch**2)
        below = stdtrit(df, np.minimum(probability / left, 1) / 2) / stretch
        above = -stdtrit(df, np.minimum((1 - probability) / (1 - left), 1) / 2) * stretch
        return (below + above - mean) / spread

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights for averages over the distribution."""
        normal = np.linspace(-7, 7, 71)
        weights = np.exp(-(normal**2) / 2)
        return self.quantile(ndtr(normal)), weights / weights.sum()
