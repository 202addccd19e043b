"""The seeds that `SequentialDesign.run` hands to a simulator."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.design.state import DesignState

# A common seed serves one run more than there are inputs, which shows its slope, or this many runs.
# More would mostly tell about that seed, and leave fewer seeds to average over.
_MIN_RUNS_PER_SEED = 5


class Seeds:
    """The source of seeds for one call of ``run``, which starts from the design's ``state``.

    Without common seeds, no two of a design's runs get the same one.
    """

    def __init__(self, state: DesignState) -> None:
        ended = state.log.runs[state.log.runs.has_ended]
        # Runs that were told may have come from another design with this seed.
        entropy = [state.planner.seed, int((ended.seeds < 0).sum())]
        self._first = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        self._runs_per_seed = 1
        if state.output_models.common_seeds:
            self._runs_per_seed = max(_MIN_RUNS_PER_SEED, len(state.space.schema.columns) + 1)

        inputs = defaultdict(list)
        for seed, x in zip(ended.seeds.tolist(), ended.X.tolist(), strict=True):
            inputs[seed].append(x)
        # The inputs that each seed has been run at, for the seeds that can serve more runs.
        self._open = {
            seed: used for seed, used in inputs.items() if seed >= 0 and not self._is_full(used)
        }

    def _is_full(self, inputs: list[list[float]]) -> bool:
        return len(inputs) >= self._runs_per_seed

    def for_runs(self, X: Tensor, num_asked: int) -> Tensor:
        """Return a seed for each row of ``X``, the last of the design's ``num_asked`` runs.

        It is the oldest open seed that has not been run at that input, or else a new one.
        """
        seeds = []
        for number, x in enumerate(X.tolist(), num_asked - len(X)):
            unused = (seed for seed, used in self._open.items() if x not in used)
            seed = next(unused, (self._first + number) % 2**31)
            self._open.setdefault(seed, []).append(x)
            if self._is_full(self._open[seed]):
                del self._open[seed]
            seeds.append(seed)
        return torch.tensor(seeds, dtype=torch.int64)
