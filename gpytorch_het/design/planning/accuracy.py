"""The goals that concern the whole space: the IMSPE, the prediction of runs, and a contour."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_het.acquisition import Criterion
from gpytorch_het.acquisition.pool import CandidatePool
from gpytorch_het.design.planning.context import PlanningContext

# The sample of new sites has this many inputs per column, up to a limit, and two per run.
_SAMPLE_SIZE_PER_COLUMN = 128
_MAX_SAMPLE_SIZE = 512


@dataclass(frozen=True)
class Accuracy:
    """The goal of knowing the function better, with the sites and a sample as candidates.

    Attributes:
        criterion: What a run gains.
        context: The space and the runs so far.
        inset: The share of the box that new sites keep from its faces.
    """

    criterion: Criterion
    context: PlanningContext
    inset: float = 0.0
    negligible_gain = 0.0  # these gains fall slowly, and never vanish

    def candidates(self, count: int, seed: int) -> Tensor:
        """Return inputs, ``(m, d)``, from which to pick ``count`` runs."""
        space, gp = self.context.space, self.criterion.refresh()
        size = min(_SAMPLE_SIZE_PER_COLUMN * space.full_box.shape[1], _MAX_SAMPLE_SIZE) + 2 * count
        new = space.candidates_or_sample(size, seed)
        sites = gp.data.given.sites if gp.is_exact else gp.shortlist(space.box)
        new = space.moved_inward(new, self.inset) if self.inset else new
        return torch.cat([sites, self.context.log.failed, new])

    def pool(self, X: Tensor) -> CandidatePool:
        """Return the criterion at the candidates ``X``.

        A failed run counts as made, or the variance where runs fail would draw ever more of them.
        """
        pool = CandidatePool(self.criterion, X)
        for row in self.context.space.distances(self.context.log.failed, X).argmin(dim=-1).tolist():
            pool.add_run(row)
        return pool

    def is_promising(self, X: Tensor) -> Tensor:
        """Return False for each row of ``X``, as no input is better than another."""
        return torch.zeros_like(X[:, 0], dtype=torch.bool)
