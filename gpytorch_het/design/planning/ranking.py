"""Ranking the sites of a long search, where many sites with few runs each compete."""

from typing import Any

import torch
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.data.grouping import group_close_rows
from gpytorch_het.design.planning.context import PlanningContext

# A model may take the runs just over a cliff for noise. So no site is credited with more than its
# best run plus this many typical noise sds.
_RUN_SDS = 3


class SiteRanking:
    """The sites of one output in a context's space, by their means less one sd.

    Means are in Y's units, with the sign that makes more better.

    Attributes:
        sites: The distinct feasible inputs that stand for the sites, ``(n, d)``.
        ceilings: The largest mean that each site's own runs allow, ``(n,)``.
        scores: Each site's mean less one sd, or its ceiling if that is less, ``(n,)``.
        best_site: The site with the highest score, ``(1, d)``.
    """

    def __init__(self, model: Any, maximize: bool, context: PlanningContext) -> None:
        self._criterion = LogNoisyEI(model, maximize)
        self._gp = self._criterion.refresh()
        self.sites = context.sites(self._gp)
        self._sign = 1 if maximize else -1
        self._runs = self._sign * context.log.Y
        _, numbers = group_close_rows(torch.cat([self.sites, context.log.X]).cpu().numpy())
        groups = torch.from_numpy(numbers).to(self.sites.device)
        self._site_groups, self._run_groups = groups[: len(self.sites)], groups[len(self.sites) :]

        prediction = self._gp.predict(self.sites)
        self._noise, self._sds = prediction.noise, prediction.variance.sqrt()
        self._means = self._sign * prediction.mean
        best_runs = self._runs.new_full(groups.shape, torch.inf)  # a site with no run has no limit
        best_runs.scatter_reduce_(0, self._run_groups, self._runs, "amax", include_self=False)
        self.ceilings = best_runs[self._site_groups] + _RUN_SDS * self._noise.median().sqrt()
        self.scores = (self._means - self._sds).minimum(self.ceilings)
        self._best = int(self.scores.argmax())
        self.best_site = self.sites[self._best, None]

    @property
    def best_mean(self) -> Tensor:
        """The best site's mean."""
        return self._means[self._best]

    @property
    def proven_mean(self) -> Tensor:
        """The best site's mean less two sds, by the model or by its own runs, whichever is less."""
        own_runs = self._runs[self._run_groups == self._site_groups[self._best]]
        by_own_runs = own_runs.mean() - 2 * (self._noise[self._best] / len(own_runs)).sqrt()
        return (self.best_mean - 2 * self._sds[self._best]).fmin(by_own_runs)

    def gaps(self, X: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far the means at ``X`` are above that at ``reference``, and the sds of that.

        Each is ``(m,)``, in Y's units after any outcome transform. An error that all inputs share
        is no part of it.
        """
        points = self._criterion.points_in_chunks(torch.cat([X, reference]))
        means, variances = self._criterion.utility(points), points.at.variance
        covariances = self._gp.base.covariance(points.at, points.take([-1]).at)
        errors = (variances + variances[-1] - 2 * covariances[:, 0]).clamp_min(0).sqrt()
        scale = self._gp.data.transforms.scale
        return scale * (means - means[-1])[:-1], scale * errors[:-1]
