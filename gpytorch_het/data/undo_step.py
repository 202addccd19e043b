"""What a design keeps in order to take a step back."""

from dataclasses import dataclass
from typing import NamedTuple

from gpytorch_het.data.change import Change
from gpytorch_het.data.run_table import RunTable


@dataclass(frozen=True)
class TrustRegion:
    """The box to which a search for an optimum is confined.

    Attributes:
        center: The position, among the finished runs, of the run at its centre.
        radius: Half its side, in widths of the space.
        num_runs: The number of finished runs when its stage began.
        stalls: The number of stages since the last clear gain.
        earlier: The best of the regions in which the search has stalled, or None.
    """

    center: int
    radius: float
    num_runs: int
    stalls: int
    earlier: "TrustRegion | None"


@dataclass(frozen=True)
class PlannerProgress:
    """How far a design's planner has come.

    Attributes:
        num_planned: The number of runs that a criterion has chosen.
        num_space_filling: The number of points drawn from the space-filling sequence.
        num_asked: The number of runs that have been asked for.
        batch_size: The size of the last batch.
        horizon: The fixed horizon, or the one that the rule ``"target"`` has reached.
        trust_region: The trust region, or None before the first.
    """

    num_planned: int
    num_space_filling: int
    num_asked: int
    batch_size: int
    horizon: int
    trust_region: TrustRegion | None


class UndoStep(NamedTuple):
    """A design before a step, with its runs written as a difference from those after it.

    Attributes:
        num_shared: The number of runs, from the first on, that the step left alone.
        other_runs: The runs that came after those.
        progress: How far the planner had come.
        last_change: What the step before it did.
    """

    num_shared: int
    other_runs: RunTable
    progress: PlannerProgress
    last_change: Change

    def runs_before(self, runs_after: RunTable) -> RunTable:
        """Return the runs before the step, given those after it."""
        return runs_after[: self.num_shared].followed_by(self.other_runs)
