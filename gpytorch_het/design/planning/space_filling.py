"""The space-filling runs with which a design starts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.run_log import first_at_site

# By default the start has this many sites for each input, and no fewer than this many in all.
_SITES_PER_INPUT = 2
_MIN_SITES = 10
_MIN_POOL_SIZE = 256
# Inputs that a batch shares are spread out until they have had this many values.
_MIN_SHARED_VALUES = 3


@dataclass(frozen=True)
class SpaceFilling:
    """A position in a design's space-filling sequence.

    Attributes:
        context: The space and the runs so far.
        seed: The seed of the sequence.
        initial_sites: The number of sites that the user wants, or None for the default.
        num_drawn: The number of points of the sequence that have been used.
    """

    context: PlanningContext
    seed: int
    initial_sites: int | None
    num_drawn: int

    def sites_missing(self) -> int:
        """Return how many sites the start still lacks, which is 0 or less once it is over."""
        log = self.context.log
        num_sites = int(first_at_site(log.visited).sum())
        missing = self._sites_wanted(num_sites) - num_sites
        if missing <= 0:
            return missing
        pool = self.context.space.candidates_or_sample(self._pool_size, self.seed).unique(dim=0)
        return min(missing, int((log.count_runs(pool) == 0).sum()))  # a small space has fewer

    def next_input(self) -> Tensor:
        """Return the next input, ``(1, d)``, or none if runs may not repeat and none is left.

        Among the inputs with the fewest runs, and among those the ones whose labels have the
        fewest, it is the nearest to the next point of the sequence.
        """
        context, space = self.context, self.context.space
        random = np.random.default_rng([self.seed, self.num_drawn])
        sample = space.sample(self._pool_size, self.seed)
        target = sample[self.num_drawn, None]
        if (pool := space.all_inputs) is None:
            pool = torch.cat([self._with_rarest_labels(sample[self.num_drawn :], random), sample])
        pool = pool[context.is_allowed(pool)]
        if len(pool) == 0:
            return pool
        is_new = context.log.count_runs(pool) == 0
        pool = pool[is_new] if is_new.any() else pool

        # An input is passed over by chance, the more often the likelier it is to fail.
        log_weights = context.failures.log_weights(pool)
        is_passed_over = log_weights < log_weights.max() + np.log(random.uniform(0.1, 1))
        keys = [
            space.distances(pool, target)[:, 0],
            self._runs_with_labels(pool),
            context.log.count_runs(pool),
            is_passed_over,
        ]
        return pool[np.lexsort([key.cpu().numpy() for key in keys])[0], None]

    def next_shared_values(self, positions: Sequence[int], is_start: bool) -> Tensor:
        """Return inputs, ``(m, d)``, by falling distance from the runs at these ``positions``.

        There are none if no value there is new or, after the start, if enough have been run.
        """
        space, log = self.context.space, self.context.log
        is_shared = torch.zeros_like(space.is_ordered)
        for j in positions:
            is_shared[space.schema.coded_slices[j]] = True
        used = (torch.cat([log.visited, log.failed]) * is_shared).unique(dim=0)
        if len(used) == 0 or (len(used) >= _MIN_SHARED_VALUES and not is_start):
            return used[:0]
        pool = space.candidates_or_sample(self._pool_size, self.seed)
        gaps, order = (
            space.distances(pool * is_shared, used).amin(dim=-1).sort(descending=True, stable=True)
        )
        return pool[order[gaps > 0]]

    def _sites_wanted(self, num_sites: int) -> int:
        """Return the size of the start, which by default is 0 if the user's own sites suffice."""
        if self.initial_sites is not None:
            return self.initial_sites
        num_inputs = len(self.context.space.schema.columns)
        if self.num_drawn == 0 and num_sites >= num_inputs + 2:
            return 0
        return max(_MIN_SITES, _SITES_PER_INPUT * num_inputs)

    @property
    def _pool_size(self) -> int:
        """The length of the part of the sequence that is drawn, which is a power of 2."""
        size = max(_MIN_POOL_SIZE, 2 * self.num_drawn, 2 * (self.initial_sites or 0))
        return 2 ** size.bit_length()

    def _label_counts(self) -> dict[int, np.ndarray]:
        """Return the number of runs with each label, for each category by its position."""
        schema, log = self.context.space.schema, self.context.log
        values = schema.decode(torch.cat([log.visited, log.failed]))
        is_active = schema.is_active(values)
        return {
            j: np.bincount(values[is_active[:, j], j].astype(int), minlength=len(labels))
            for j in schema.parents_first
            if (labels := schema.columns[j].labels)
        }

    def _runs_with_labels(self, X: Tensor) -> Tensor:
        """Return the sum, over each row's labels, of their runs beyond those of the rarest one."""
        schema = self.context.space.schema
        values, total = schema.decode(X), np.zeros(len(X))
        is_active = schema.is_active(values)
        for j, counts in self._label_counts().items():
            runs = counts[values[is_active[:, j], j].astype(int)]
            total[is_active[:, j]] += runs - runs.min(initial=counts.max())
        return torch.from_numpy(total)

    def _with_rarest_labels(self, sequence: Tensor, random: np.random.Generator) -> Tensor:
        """Return the first of some inputs, ``(1, d)``, with each category's least used label.

        An input that a new label makes active takes its next value in the ``sequence``.
        """
        space, schema = self.context.space, self.context.space.schema
        values = schema.decode(sequence)
        X, point = sequence[:1], values[schema.is_active(values).argmax(0), range(values.shape[1])]
        for j, counts in self._label_counts().items():
            options = np.tile(point, (len(counts), 1))
            options[:, j] = np.arange(len(counts))
            coded = schema.encode(options).to(X)
            ranks = counts + random.random(len(counts))  # ties are broken at random
            if (is_feasible := space.holds(coded).cpu().numpy()).any():
                best = np.where(is_feasible, ranks, np.inf).argmin()
                X, point = coded[best, None], options[best]
        return X
