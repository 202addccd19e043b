"""The space-filling runs with which a design starts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.run_log import first_at_site
from gpytorch_het.space.sobol import sobol_in

# By default the start has this many sites for each input, and no fewer than this many in all.
_SITES_PER_INPUT = 5
_MIN_SITES = 10
_MIN_POOL_SIZE = 256
# At most this many points of the sequence are tried for one that is not likely to fail.
_MAX_ATTEMPTS = 100


@dataclass(frozen=True)
class SpaceFilling:
    """A position in a design's space-filling sequence.

    Attributes:
        context: The space and the runs so far.
        seed: The seed of the sequence.
        initial_sites: The number of sites that the user wants, or None for the default.
        num_drawn: The number of points of the sequence that have been used or skipped.
    """

    context: PlanningContext
    seed: int
    initial_sites: int | None
    num_drawn: int

    def sites_missing(self) -> int:
        """Return how many sites the start still lacks, which is 0 or less once it is over."""
        num_sites = int(first_at_site(self.context.log.visited).sum())
        wanted = self._sites_wanted(num_sites)
        pool = self._pool() if wanted > num_sites else None
        if pool is not None:  # a finite space may have fewer safe inputs than that
            wanted = min(wanted, int((~self.context.likely_to_fail(pool.unique(dim=0))).sum()))
        return wanted - num_sites

    def next_input(self) -> tuple[Tensor, int]:
        """Return the next input, ``(1, d)``, and the value of ``num_drawn`` after it."""
        pool = self._pool()
        if pool is not None:
            return self._next_in_pool(pool), self.num_drawn + 1
        for num_drawn in range(self.num_drawn + 1, self.num_drawn + 1 + _MAX_ATTEMPTS):
            X = self._sobol_point(num_drawn)
            if not self.context.likely_to_fail(X):
                break
        return X, num_drawn

    def _sites_wanted(self, num_sites: int) -> int:
        """Return the size of the start, which by default is 0 if the user's own sites suffice."""
        if self.initial_sites is not None:
            return self.initial_sites
        space = self.context.space
        fewest = space.full_box.shape[1] + 2
        if self.num_drawn == 0 and num_sites >= fewest:
            return 0
        return max(_MIN_SITES, _SITES_PER_INPUT * len(space.schema.columns), fewest)

    def _pool(self) -> Tensor | None:
        """Return the finite set of inputs to choose from, or None if any in the box will do."""
        size = max(_MIN_POOL_SIZE, 2 * self.num_drawn, 2 * (self.initial_sites or 0))
        return self.context.space.discretized(2 ** size.bit_length(), self.seed)

    def _sobol_point(self, number: int) -> Tensor:
        """Return one point of the Sobol sequence in the box, ``(1, d)``, counting from 1."""
        return sobol_in(self.context.space.full_box, number, self.seed)[-1:]

    def _next_in_pool(self, pool: Tensor) -> Tensor:
        """Return the input, among the pool's safe and least used ones, that comes next."""
        space, visited = self.context.space, self.context.log.visited
        uses = (space.distances(pool, visited) == 0).sum(dim=-1)
        uses += (len(visited) + 1) * self.context.likely_to_fail(pool)  # more than any safe input
        if space.candidates is None:  # the pool is a sample, which is evenly spread in its order
            rank = ((torch.arange(len(pool)) - self.num_drawn) % len(pool)).double()
        else:
            rank = space.distances(pool, self._sobol_point(self.num_drawn + 1))[:, 0]
        return pool[rank.where(uses == uses.min(), torch.inf).argmin()].unsqueeze(0)
