"""The trust region, to which a long search for an optimum is confined.

One GP of the whole space cannot resolve a cliff or a narrow valley. So the search goes on in a box
around the best site, with a model of the runs in and around it. After each stage of runs the box
moves to the best site. It grows if that is a clear gain, and otherwise shrinks, unless noise hides
the differences in it. If the gains stay away, the search restarts with a stage in the whole space,
and then goes on around the best site that is far from where it stalled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from gpytorch_het.data.undo_step import TrustRegion
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.ranking import SiteRanking
from gpytorch_het.linalg.types import Array, Index, Mask

# The first region comes after this many runs, and this many more for each input.
_FIRST_RUNS, _FIRST_RUNS_PER_INPUT = 100, 10
# A stage has this many runs for each input, and no fewer than this many in all.
_STAGE_RUNS_PER_INPUT, _MIN_STAGE_RUNS = 3, 20
# Radii are in widths of the space. The last is that of a restart, and covers all of it.
_FIRST_RADIUS, _MAX_RADIUS, _WHOLE = 0.3, 0.5, 1.0
_SHRINK, _GROW = 0.6, 1.3
# The model sees the runs within this many radii of the centre, on no more than this many sites.
_MODEL_RADII, _MAX_SITES = 1.5, 250
# A gain is clear if it exceeds its own sd, and this share of the sd of the sites' means.
_CLEAR_SHARE = 0.5
# Noise hides the differences if that sd is less than this multiple of the error of one mean.
_MIN_SIGNAL_TO_ERROR = 2.0
# The search restarts after this many stages in a row with no clear gain.
_MAX_STALLS = 8


def is_local(region: TrustRegion | None) -> bool:
    """Return whether there is a region, and it is less than the whole space."""
    return region is not None and region.radius < _WHOLE


@dataclass(frozen=True)
class LocalSearch:
    """The search for the optimum of one output, in a region or, for None, before the first.

    Attributes:
        context: The whole space, and all runs.
        maximize: Whether larger outputs are better.
        fit: Returns the model of some of the finished runs, or of all of them for None.
    """

    context: PlanningContext
    maximize: bool
    fit: Callable[[Index | None], Any]

    @property
    def _stage_runs(self) -> int:
        return max(_MIN_STAGE_RUNS, _STAGE_RUNS_PER_INPUT * len(self.context.space.schema.columns))

    def narrowed(self, region: TrustRegion | None) -> PlanningContext:
        """Return the context whose space is the ``region``."""
        if region is None or not is_local(region):
            return self.context
        space = self.context.space
        center = space.nearest(self.context.log.X[region.center, None])
        return replace(self.context, space=space.around(center, region.radius), is_local=True)

    def model(self, region: TrustRegion | None) -> Any:
        """Return the model of the runs in and around the ``region``."""
        return self.fit(None if region is None else self._rows(region))

    def _rows(self, region: TrustRegion) -> Index:
        """Return the finished runs in and around the ``region``: at least two stages' worth."""
        X = self.context.log.X
        distances = self._distances(X, region)
        nearest = distances.kthvalue(min(2 * self._stage_runs, len(X))).values
        rows = np.flatnonzero((distances <= nearest.clamp_min(_MODEL_RADII * region.radius)).cpu())
        unit = self.context.space.in_widths(X[rows]).cpu().numpy()
        return rows[_at_spread_sites(unit, np.searchsorted(rows, region.center))]

    def _distances(self, X: Tensor, region: TrustRegion) -> Tensor:
        """Return how far each row of ``X`` is from the centre, in the units of the radius."""
        space = self.context.space
        gaps = space.in_widths(X) - space.in_widths(self.context.log.X[region.center])
        return (gaps * space.is_ordered).abs().amax(dim=-1)

    def ranking(self, region: TrustRegion | None) -> SiteRanking:
        """Return the sites in the ``region``, ranked by its model."""
        return SiteRanking(self.model(region), self.maximize, self.narrowed(region))

    def advanced(self, region: TrustRegion | None) -> TrustRegion | None:
        """Return the region for the next runs, which is a new one if a stage is over."""
        space, X = self.context.space, self.context.log.X
        first = _FIRST_RUNS + _FIRST_RUNS_PER_INPUT * len(space.schema.columns)
        if len(X) < (first if region is None else region.num_runs + self._stage_runs):
            return region

        ranking = self.ranking(region)
        center = int(space.distances(self._next_center(ranking, region), X).argmin())
        if region is None or not is_local(region):
            return TrustRegion(center, _FIRST_RADIUS, len(X), 0, region and region.earlier)
        moved = replace(region, center=center, num_runs=len(X))
        has_gained, is_resolved = self._evidence(ranking, X[region.center, None])
        stalls = 0 if has_gained else region.stalls + 1
        if stalls < _MAX_STALLS:
            factor = _GROW if has_gained else _SHRINK if is_resolved else 1.0
            return replace(moved, radius=min(factor * region.radius, _MAX_RADIUS), stalls=stalls)
        return self.restarted(moved)

    def _next_center(self, ranking: SiteRanking, region: TrustRegion | None) -> Tensor:
        """Return the best site, ``(1, d)``, which after a restart is one far from the stall."""
        if region is not None and not is_local(region):
            is_far = self._distances(ranking.sites, region) > _FIRST_RADIUS
            if is_far.any():
                return ranking.sites[is_far][ranking.scores[is_far].argmax(), None]
        return ranking.best_site

    def restarted(self, region: TrustRegion) -> TrustRegion:
        """Return the whole space as a region, which remembers the best of those before it."""
        earlier = replace(self._best_region(region), earlier=None)
        return TrustRegion(region.center, _WHOLE, len(self.context.log.X), 0, earlier)

    def _evidence(self, ranking: SiteRanking, center: Tensor) -> tuple[bool, bool]:
        """Return whether the best site clearly beats ``center``, and whether sites differ clearly.

        Only the sites with the best one's labels count for the second: a box keeps all labels.
        """
        best, sites = ranking.best_site, ranking.sites
        is_alike = ((sites == best) | self.context.space.is_ordered).all(dim=-1)
        gaps, errors = (each[is_alike] for each in ranking.gaps(sites, best))
        spread = gaps.std(correction=0)
        gains, gain_errors = ranking.gaps(sites, center)
        is_clear = gains > gain_errors.maximum(_CLEAR_SHARE * spread)
        has_gained = is_clear[(sites == best).all(dim=-1)]
        return bool(has_gained), bool(spread > _MIN_SIGNAL_TO_ERROR * errors.mean() / 2**0.5)

    def recommended(self, region: TrustRegion) -> tuple[Tensor, Index]:
        """Return the best site, ``(1, d)``, and the runs from which to predict it.

        It is in the present region or an earlier one, unless a site elsewhere has proved better.
        Among the sites that the local model cannot tell from its best, that of the whole space has
        a say too, as it has more runs. Each counts by its precision.
        """
        region = self._best_region(region)
        whole_space = replace(region, radius=_WHOLE)
        ranking, whole = self.ranking(region), self.ranking(whole_space)
        if whole.proven_mean > ranking.best_mean and not self._holds(region, whole.best_site):
            region, ranking = whole_space, whole
        sites, best = ranking.sites, ranking.best_site
        (gaps, errors), (whole_gaps, whole_errors) = (r.gaps(sites, best) for r in (ranking, whole))
        weights = (errors**2 / (errors**2 + whole_errors**2)).nan_to_num()
        is_close = (gaps + 2 * errors >= 0) & (ranking.ceilings >= ranking.best_mean)
        gains = gaps.lerp(whole_gaps, weights).where(is_close, 0.0)
        return (sites[gains.argmax(), None] if gains.max() > 0 else best), self._rows(region)

    def _best_region(self, region: TrustRegion) -> TrustRegion:
        """Return the ``region`` or the earlier one that it remembers, whichever has the best site.

        Where they overlap the smaller one counts, as its model has more detail.
        """
        if region.earlier is None or not is_local(region):
            return region.earlier or region
        smaller, larger = sorted([region, region.earlier], key=lambda each: each.radius)
        in_smaller, in_larger = self.ranking(smaller), self.ranking(larger)
        is_better = in_larger.scores.max() > in_smaller.scores.max()
        return larger if is_better and not self._holds(smaller, in_larger.best_site) else smaller

    def _holds(self, region: TrustRegion, X: Tensor) -> bool:
        """Return whether the input ``X``, ``(1, d)``, is in the ``region``."""
        return bool(self._distances(X, region) <= region.radius)


def _at_spread_sites(X: Array, first: Any) -> Mask:
    """Return which runs are at the sites that farthest-point sampling picks, from row ``first``."""
    gaps, row = np.full(len(X), np.inf), first
    for _ in range(_MAX_SITES):
        gaps = np.minimum(gaps, cdist(X[row, None], X, "sqeuclidean")[0])
        row = gaps.argmax()
        if gaps[row] == 0:
            break
    return gaps == 0
