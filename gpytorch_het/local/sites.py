"""The summary of the outputs at each site, which is all that a local GP needs of the runs."""

from typing import Any, NamedTuple

from gpytorch_het.linalg.types import Array


class SiteOutputs(NamedTuple):
    """The sufficient statistics of the outputs at some sites, in three arrays of one shape.

    The shape is ``(n,)`` for the training data, and ``(B, m)`` for m sites near each of B points.

    Attributes:
        means: The mean of the runs at each site.
        counts: The number of runs at each site, as a float.
        sum_squares: The sum of the squared deviations of the runs from their site's mean.
    """

    means: Array
    counts: Array
    sum_squares: Array

    def take(self, index: Any) -> "SiteOutputs":
        """Return the statistics at ``index``, which may be any NumPy index."""
        return SiteOutputs(self.means[index], self.counts[index], self.sum_squares[index])
