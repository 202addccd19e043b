"""The search for the optimum of one output: which runs to make, and which input is best."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.candidates import find_candidates, local_maxima
from gpytorch_het.acquisition.improvement import log_ei_and_mean
from gpytorch_het.acquisition.knowledge import PlanningKnowledgeGradient
from gpytorch_het.acquisition.pool import CandidatePool
from gpytorch_het.design.io.match_pending import snap_to_known
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.planning.batch import NEGLIGIBLE_GAIN, Pool
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.thompson import ThompsonPool
from gpytorch_het.design.planning.utility import Utility, utility_for

# A peak is searched for from this many of the best candidates.
_NUM_STARTS = 4
# An input that was not run is recommended only if its mean less one sd reaches the best site's mean
# less this many of that site's sds,
_SITE_SDS = 2
# and if it is as likely to succeed as that site, or this likely.
_SAFE = 0.9


class SingleObjective:
    """The goal of the highest or the lowest mean.

    Attributes:
        criterion: The expected improvement, which also gives the signed mean and its sd.
        sites: The distinct feasible inputs that stand for the sites, ``(n, d)``.
        best_site: The one with the best posterior mean, ``(1, d)``.
    """

    negligible_gain = NEGLIGIBLE_GAIN

    def __init__(self, model: Any, maximize: bool, context: PlanningContext) -> None:
        criterion = LogNoisyEI(model, maximize)
        criterion.refresh()
        self._rank_sites(criterion, context)

    def _rank_sites(self, criterion: Any, context: PlanningContext) -> None:
        """Find the sites, and the best of them by the ``criterion``."""
        self._context, self.criterion = context, criterion
        self.sites = context.sites(criterion.model.snapshot)
        means, sds = self.criterion.marginals(self.sites)
        best = means.argmax()
        self.best_site = self.sites[best, None]
        self._best_mean, self._best_sd = means[best], sds[best]

    def _mean(self, X: Tensor) -> Tensor:
        """Return the signed posterior mean at ``X``, ``(m,)``, in the model's units."""
        mean, _ = self.criterion.marginals(X)
        return mean

    def candidates(self, count: int, seed: int) -> Tensor:
        """Return feasible inputs, ``(m, d)``, from which to pick ``count`` runs."""
        context = self._context

        def scores(X: Tensor) -> Tensor:
            mean, sd = self.criterion.marginals(X)
            return log_ei_and_mean(mean, sd, self._best_mean) + context.log_weights(X)

        X = find_candidates(scores, context.space, self.sites, seed, count)
        return self._with_peaks(X)

    def pool(self, X: Tensor) -> Pool:
        """Return the criterion at the candidates ``X``."""
        model, maximize = self.criterion.model, self.criterion.maximize
        # Inputs that were not run show what a slope is worth learning. A finite space has none,
        # and does better by settling which of its sites is best.
        is_finite = self._context.space.all_inputs is not None
        choices = self.sites if is_finite else self._context.failures.reliable_rows(X)
        return CandidatePool(PlanningKnowledgeGradient(model, maximize, self.sites, choices), X)

    def is_promising(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` has a better mean than every site, ``(m,)``."""
        return self._mean(X) > self._best_mean

    def best_anywhere(self) -> Tensor:
        """Return the feasible input with the best mean that the runs support, ``(1, d)``."""
        space, failures = self._context.space, self._context.failures
        least_safe = failures.log_success(self.best_site).clamp_max(math.log(_SAFE))

        def score(X: Tensor) -> Tensor:
            mean, sd = self.criterion.marginals(X)
            is_supported = mean - sd >= self._best_mean - _SITE_SDS * self._best_sd
            return mean.where(is_supported & (failures.log_success(X) >= least_safe), -math.inf)

        X = find_candidates(lambda X: score(X)[None], space, self.sites, seed=0)
        X = torch.cat([self.best_site, self._with_peaks(X)])
        return X[score(X).argmax(), None]

    def _with_peaks(self, X: Tensor) -> Tensor:
        """Return ``X`` and, unless the space is finite, local maxima of the mean near it."""
        space = self._context.space
        if space.all_inputs is not None or space.box is None:
            return X
        starts = X[self._mean(X).argsort(descending=True)[:_NUM_STARTS]]
        maxima = local_maxima(self._mean, starts, space.boxes_for_local_search(starts))
        return torch.cat([X, space.nearest(snap_to_known(space, self._context.log, maxima))])


class UtilityObjective(SingleObjective):
    """The goal of the best utility that counts the noise, which takes the place of the mean."""

    def __init__(self, utility: Utility, context: PlanningContext, seed: int) -> None:
        self._seed = seed
        self._rank_sites(utility, context)

    def pool(self, X: Tensor) -> Pool:
        """Return draws of the utility at the candidates ``X``."""
        random = np.random.default_rng(self._seed)
        return ThompsonPool(self.criterion, X, random, self._best_mean.item())


def objective_for(
    model: Any, spec: OutputSpec, context: PlanningContext, seed: int = 0
) -> SingleObjective:
    """Return the search for the goal of one output. ``seed`` is for any draws that it makes."""
    if spec.counts_noise:
        return UtilityObjective(utility_for(model, spec), context, seed)
    return SingleObjective(model, spec.goal != "minimize", context)
