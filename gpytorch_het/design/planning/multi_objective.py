"""Several outputs: objectives to trade off, and limits on others. Each has its own model.

A run is worth the hypervolume that it is expected to add to the front of posterior means, times the
probability that its means are within the limits. A noisy run moves those means less, so it is worth
less. For an objective that counts the noise, a utility takes the place of the mean, and each run is
picked under a draw of it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.probability.utils import log_prob_normal_in
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.candidates import find_candidates
from gpytorch_het.acquisition.pool import CandidatePool
from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.planning.batch import NEGLIGIBLE_GAIN
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.thompson import ThompsonPool
from gpytorch_het.design.planning.utility import Utility, utility_for
from gpytorch_het.runtime.warnings import DesignWarning, warn

# An input counts as within the limits once that is this probable.
_REQUIRED_PROBABILITY = 0.9
# Without a limit, the reference point is below the front by this share of the objective's range, so
# that the ends of the front are worth extending.
_REFERENCE_MARGIN = 0.2
# Candidates are found by their gain with the full sd, and with this share of it, which favours
# inputs near the front of the means.
_NEAR_FRONT_SHARE = 0.1


class HypervolumeCriterion:
    """The expected gain in hypervolume, with the batches and the Pareto set that follow from it.

    Means and sds are ``(m, outputs)``, in the models' units, and signed so that more is better.
    The objectives are the first outputs. One that counts the noise appears again for any limits,
    since those are on its mean.

    Attributes:
        criteria: A criterion for each output, which gives its signed mean and its sd.
        limits: The lower and upper limits on the signed means, ``(2, outputs)``.
        sites: The distinct feasible inputs that stand for the sites, ``(n, d)``.
        seed: The seed for draws of any utilities.
    """

    negligible_gain = NEGLIGIBLE_GAIN

    def __init__(
        self,
        models: Sequence[Any],
        specs: list[OutputSpec],
        context: PlanningContext,
        seed: int = 0,
    ) -> None:
        self.context, self.specs, self.seed = context, specs, seed
        self.num_objectives = sum(spec.goal is not None for spec in specs)
        outputs = list(zip(models, specs, strict=True))
        outputs += [
            (model, OutputSpec(spec.name, None, spec.low, spec.high))
            for model, spec in outputs
            if spec.counts_noise and spec.has_limits
        ]
        self.criteria, limits = zip(
            *(_criterion_and_limits(*each) for each in outputs), strict=True
        )
        self.limits = torch.stack(limits, dim=-1)
        self.sites = context.sites(models[0].snapshot)
        self._worst_means, self._best_means = self._objective_means(self.sites).aminmax(dim=0)
        mean, sd = self.marginals(self.sites)
        rows = self.front_rows(mean, sd)
        self._front_sites, self._front = self.sites[rows], mean[rows]

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and the sds of all outputs at ``X``."""
        found = [criterion.marginals(X) for criterion in self.criteria]
        means = torch.stack([mean for mean, _ in found], dim=-1)
        sds = torch.stack([sd for _, sd in found], dim=-1)
        return means, sds

    def _objective_means(self, X: Tensor) -> Tensor:
        """Return the means of the objectives alone, ``(m, objectives)``."""
        mean, _ = self.marginals(X)
        return mean[:, : self.num_objectives]

    def log_prob_within_limits(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Return the log probability, ``(m,)``, that all of an input's means meet their limits."""
        low, high = ((self.limits[:, None] - mean) / sd).clamp(-1e6, 1e6)
        return log_prob_normal_in(low, high.maximum(low + 1e-9)).sum(dim=-1)

    def _is_within_limits(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Return whether each input is probably within the limits, ``(m,)``."""
        return self.log_prob_within_limits(mean, sd) > math.log(_REQUIRED_PROBABILITY)

    def front_rows(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Return the indices of the inputs within the limits that no other of them dominates."""
        rows = self._is_within_limits(mean, sd).nonzero()[:, 0]
        return rows[is_non_dominated(mean[rows, : self.num_objectives])]

    def scores(self, X: Tensor, output: int) -> Tensor:
        """Return an objective's signed mean at ``X``, ``(m,)``; −∞ unless within the limits."""
        mean, sd = self.marginals(X)
        return mean[:, output].where(self._is_within_limits(mean, sd), -math.inf)

    def reference_point(self, front: Tensor) -> Tensor:
        """Return the lower corner of the hypervolume of ``front``, ``(k, objectives)``."""
        worst = front.amin(dim=0) if len(front) else self._worst_means
        below = worst - _REFERENCE_MARGIN * (self._best_means - self._worst_means) - 1e-9
        limits = self.limits[0, : self.num_objectives]
        return limits.where(limits.isfinite(), below)

    def log_gains(self, mean: Tensor, sd: Tensor, shift_sd: Tensor, front: Tensor) -> Tensor:
        """Return the log of what a run at each input is worth, ``(m,)``.

        ``shift_sd`` is the sd of the change that the run would make to the input's means, and
        ``front`` holds the means on the present front.
        """
        cells = self._undominated_cells(front[:, : self.num_objectives])
        # The outputs are independent, so the volume gained in a cell is a product over them.
        volumes = mean.new_ones(())
        for k in range(self.num_objectives):
            edges, edge_of_cell = cells[..., k].unique(return_inverse=True)
            z = (mean[:, k, None] - edges) / shift_sd[:, k, None]
            improvement = shift_sd[:, k, None] * log_improvement(z, None).exp()
            over_lower, over_upper = improvement[:, edge_of_cell].unbind(1)
            volumes = volumes * (over_lower - over_upper).clamp_min(0)
        return (volumes.sum(dim=-1) + 1e-300).log() + self.log_prob_within_limits(mean, sd)

    def _undominated_cells(self, front: Tensor) -> Tensor:
        """Return the corners, ``(2, cells, objectives)``, of boxes that tile all improvements."""
        if self.num_objectives == 1 or len(front) == 0:
            corner = front[:1] if len(front) else self.reference_point(front)[None]
            return torch.stack([corner, corner + math.inf])
        partitioning = FastNondominatedPartitioning(self.reference_point(front), front)
        return partitioning.get_hypercell_bounds()

    def candidates(self, count: int, seed: int) -> Tensor:
        """Return feasible inputs, ``(m, d)``, that are on the front or promise to extend it."""
        context = self.context

        def scores(X: Tensor) -> Tensor:
            mean, sd = self.marginals(X)
            shares = (1, _NEAR_FRONT_SHARE)
            gains = [self.log_gains(mean, sd, share * sd, self._front) for share in shares]
            return torch.stack(gains) + context.log_weights(X)

        found = find_candidates(scores, context.space, self.sites, seed, count)
        return torch.cat([self._front_sites, found])

    def pool(self, X: Tensor) -> "_HypervolumePool":
        """Return the criterion at the candidates ``X``."""
        return _HypervolumePool(self, X)

    def is_promising(self, X: Tensor) -> Tensor:
        """Return whether the means at each row of ``X`` are within the limits and undominated."""
        mean, _ = self.marginals(X)
        is_within = ((self.limits[0] <= mean) & (mean <= self.limits[1])).all(dim=-1)
        is_behind = (mean[:, None] <= self._front)[..., : self.num_objectives].all(dim=-1)
        return is_within & ~is_behind.any(dim=-1)

    def pareto(self, anywhere: bool) -> Tensor:
        """Return the sites, or the inputs ``anywhere``, on the front, by the first objective."""
        X = self.sites
        if anywhere:
            X = torch.cat([X, self.candidates(0, seed=0)]).unique(dim=0)
            X = self.context.failures.reliable_rows(X)
        mean, sd = self.marginals(X)
        rows = self.front_rows(mean, sd)
        if len(rows) == 0:
            log_chance, rows = self.log_prob_within_limits(mean, sd).max(dim=0, keepdim=True)
            limited = [spec.name for spec in self.specs if spec.has_limits]
            warn(
                f"No input is known to be within the limits of {limited}. The likeliest is given, "
                f"at {log_chance.exp().item():.0%}. Make more runs, or loosen the limits.",
                DesignWarning,
            )
        return X[rows[mean[rows, 0].argsort(descending=True)]]

    def compromise(self, anywhere: bool) -> Tensor:
        """Return the input on the front that dominates most volume by itself, ``(1, d)``."""
        X = self.pareto(anywhere)
        front = self._objective_means(X)
        return X[(front - self.reference_point(front)).prod(dim=-1).argmax()][None]


class _HypervolumePool:
    """The expected gain in hypervolume at the candidates ``X``, given the runs that are added."""

    def __init__(self, criterion: HypervolumeCriterion, X: Tensor) -> None:
        self._criterion = criterion
        random = np.random.default_rng(criterion.seed)
        self._pools = [
            ThompsonPool(each, X, random) if isinstance(each, Utility) else CandidatePool(each, X)
            for each in criterion.criteria
        ]
        means = [
            pool.expected if isinstance(pool, ThompsonPool) else each.utility(pool.points)
            for each, pool in zip(criterion.criteria, self._pools, strict=True)
        ]
        self._mean = torch.stack(means, dim=-1)
        self._is_site = (criterion.context.space.distances(X, criterion.sites) == 0).any(dim=-1)

    def add_run(self, row: int) -> None:
        """Count one more run at a candidate, which may then join the front."""
        self._is_site[row] = True
        for pool in self._pools:
            pool.add_run(row)

    def log_gains(self) -> Tensor:
        """Return the log of what one more run at each candidate is worth, ``(m,)``."""
        sds, shift_sds = zip(*(pool.deviations() for pool in self._pools), strict=True)
        sd, shift_sd = torch.stack(sds, dim=-1), torch.stack(shift_sds, dim=-1)
        site_means = self._mean[self._is_site]
        front = site_means[self._criterion.front_rows(site_means, sd[self._is_site])]
        outcomes = [
            pool.values if isinstance(pool, ThompsonPool) else mean
            for pool, mean in zip(self._pools, self._mean.T, strict=True)
        ]
        return self._criterion.log_gains(torch.stack(outcomes, dim=-1), sd, shift_sd, front)


def _criterion_and_limits(model: Any, spec: OutputSpec) -> tuple[LogNoisyEI | Utility, Tensor]:
    """Return an output's criterion, and the lower and upper limit, ``(2,)``, on its signed mean."""
    limits = model.snapshot.site_noise.new_tensor([-math.inf, math.inf])
    if spec.counts_noise:
        return utility_for(model, spec), limits
    criterion = LogNoisyEI(model, spec.goal != "minimize")
    transforms = criterion.refresh().data.transforms
    for side, limit in enumerate((spec.low, spec.high)):
        if limit is not None:
            transformed = transforms.outcome_map.forward(limits.new_tensor([limit]))
            # A limit below all that a transform takes is as low as can be.
            transformed = transformed.nan_to_num(-math.inf)
            limits[side] = (transformed[0] - transforms.offset) / transforms.scale
    return criterion, limits if criterion.maximize else -limits.flip(0)
