"""Thompson sampling of a utility that counts the noise.

Each run of a batch is picked under its own joint draw of the mean and the noise. So runs go where
an input may be best, including where only its noise is in doubt. One run says too little about the
noise for a criterion that looks one run ahead to see this.
"""

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.design.planning.utility import Utility

# A draw keeps this share of the utility's sd, so that candidates are still ranked if none improves.
_RESIDUAL_SHARE = 0.1


class ThompsonPool:
    """Draws of a utility at the candidates ``X``, ``(m, d)``, one for each run that is picked.

    Attributes:
        expected: The utility to expect at each candidate, ``(m,)``.
        values: The utility at each candidate under the present draw, ``(m,)``.
    """

    def __init__(
        self, utility: Utility, X: Tensor, random: np.random.Generator, incumbent: float = 0.0
    ) -> None:
        self._utility, self._moments, self._random = utility, utility.moments(X), random
        self.expected, self._incumbent = utility.value(self._moments), incumbent
        variances, directions = torch.linalg.eigh(utility.correlations(X))
        # The symmetric root is unique, so that every machine makes the same draws.
        self._roots = directions * variances.clamp_min(0).sqrt()[:, None] @ directions.mT
        self.values = self._draw()

    def _draw(self) -> Tensor:
        """Return the utility under a new draw from the posterior, ``(m,)``."""
        normals = torch.from_numpy(self._random.standard_normal(self._roots.shape[:2]))
        return self._utility.value(self._moments.updated(self._roots, normals.to(self._roots)))

    def add_run(self, row: int) -> None:
        """Move on to the next draw, whichever candidate is run."""
        self.values = self._draw()

    def deviations(self) -> tuple[Tensor, Tensor]:
        """Return the utility's sd, and the part of it that a draw keeps, each ``(m,)``."""
        sd = self._utility.sd(self._moments)
        return sd, _RESIDUAL_SHARE * sd

    def log_gains(self) -> Tensor:
        """Return the log of each candidate's gain over the incumbent in this draw, ``(m,)``."""
        _, sd = self.deviations()
        return sd.log() + log_improvement((self.values - self._incumbent) / sd, None)
