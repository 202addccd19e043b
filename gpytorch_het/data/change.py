"""What one step did to a design's record."""

from dataclasses import dataclass, field

from gpytorch_het.data.run_table import RunId


@dataclass(frozen=True, repr=False)
class Change:
    """What a call did to a design's record, or would do. It prints as one line.

    Each attribute lists run IDs. Without ``run_id`` it lists positions, counting from 0: rows of
    what was told or, for ``pending``, ``dropped`` and calls other than ``tell``, of ``to_frame()``.

    Attributes:
        new: The runs that have their first result.
        known: The rows that say nothing new about the inputs, outputs or status of their run.
        corrected: The runs told before that now have other inputs, outputs or another status. An
            output that was filled in late counts.
        failed: The runs that have now failed.
        pending: All the runs that are pending afterwards.
        cancelled: The runs that were given up.
        dropped: The runs that ``replace=True`` removed.
    """

    new: list[RunId] = field(default_factory=list)
    known: list[RunId] = field(default_factory=list)
    corrected: list[RunId] = field(default_factory=list)
    failed: list[RunId] = field(default_factory=list)
    pending: list[RunId] = field(default_factory=list)
    cancelled: list[RunId] = field(default_factory=list)
    dropped: list[RunId] = field(default_factory=list)

    def __repr__(self) -> str:
        counts = {
            "new": len(self.new),
            "known": len(self.known),
            "corrected": len(self.corrected),
            "failed": len(self.failed),
            "cancelled": len(self.cancelled),
            "dropped": len(self.dropped),
        }
        parts = [f"{count} {word}" for word, count in counts.items() if count]
        return f"{', '.join(parts) or 'no results'}; {len(self.pending)} pending"
