"""Several outputs: objectives to trade off, and limits on others. Each has its own model.

A run is worth the hypervolume that it is expected to add to the front of posterior means, times the
probability that its means are within the limits. A noisy run moves those means less, so it is worth
less.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.probability.utils import log_prob_normal_in
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.batch import (
    COVARIANCE_INFLATION,
    REPLICATE_MARGIN,
    VISITED,
    CandidatePool,
    pick_candidate,
)
from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.runtime.warnings import DesignWarning, warn

# An input counts as within the limits once that is this probable.
_REQUIRED_PROBABILITY = 0.9
# The reference point is below the front by this share of each objective's range, so that the ends
# of the front are worth extending.
_REFERENCE_MARGIN = 0.2
# The search for candidates starts from a sample. Each round then perturbs the best inputs so far,
# by a share of the box.
_SAMPLE_SIZE = 1024
_RADII = (0.2, 0.08, 0.03)
_PERTURBATIONS_PER_ROUND = 600
_KEPT_PER_ROUND = 100


class HypervolumeCriterion:
    """The expected gain in hypervolume, with the batches and the Pareto set that follow from it.

    Means and sds are ``(m, outputs)``, in the models' units, and signed so that more is better.
    The objectives are the first outputs.

    Attributes:
        criteria: A criterion for each output, which gives its signed mean and its sd.
        limits: The lower and upper limits on the signed means, ``(2, outputs)``.
        sites: The distinct feasible inputs that stand for the sites, ``(n, d)``.
    """

    def __init__(
        self, models: Sequence[ReplicatedGP], specs: list[OutputSpec], context: PlanningContext
    ) -> None:
        self.context = context
        self.specs = specs
        self.num_objectives = sum(spec.goal is not None for spec in specs)
        self.criteria = [
            LogNoisyEI(model, spec.goal != "minimize")
            for model, spec in zip(models, specs, strict=True)
        ]
        limits = [_signed_limits(*pair) for pair in zip(self.criteria, specs, strict=True)]
        self.limits = torch.stack(limits, dim=-1)
        space = context.space
        sites = space.choices(models[0].snapshot.shortlist(space.box)).unique(dim=0)
        self.sites = context.reliable_rows(sites)
        self._worst_means, self._best_means = self._objective_means(self.sites).aminmax(dim=0)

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

    def front_rows(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Return the indices of the inputs within the limits that no other of them dominates."""
        is_within = self.log_prob_within_limits(mean, sd) > math.log(_REQUIRED_PROBABILITY)
        rows = is_within.nonzero()[:, 0]
        return rows[is_non_dominated(mean[rows, : self.num_objectives])]

    def reference_point(self, front: Tensor) -> Tensor:
        """Return the lower corner of the hypervolume of ``front``, ``(k, objectives)``."""
        worst = front.amin(dim=0) if len(front) else self._worst_means
        return worst - _REFERENCE_MARGIN * (self._best_means - self._worst_means) - 1e-9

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

    def find_candidates(self, seed: int) -> Tensor:
        """Return distinct feasible inputs that are on the front or promise to extend it."""
        space = self.context.space
        mean, sd = self.marginals(self.sites)
        front = mean[self.front_rows(mean, sd)]
        X = self._most_promising(space.candidates_or_sample(_SAMPLE_SIZE, seed), front)
        found = [X]
        if space.candidates is None:
            random = np.random.default_rng(seed)
            for radius in _RADII:
                centers = X[random.integers(len(X), size=_PERTURBATIONS_PER_ROUND)]
                perturbed = space.perturbed(centers, radius, random)
                X = self._most_promising(torch.cat([X, perturbed]), front)
                found.append(X)
        return torch.cat(found).unique(dim=0)

    def _most_promising(self, X: Tensor, front: Tensor) -> Tensor:
        """Return the safe inputs among ``X`` and the sites that gain most, and some undominated."""
        X = self.context.safe_rows(torch.cat([self.sites, X]).unique(dim=0))
        mean, sd = self.marginals(X)
        gains = self.log_gains(mean, sd, COVARIANCE_INFLATION**0.5 * sd, front)
        by_gain = gains.argsort(descending=True)[:_KEPT_PER_ROUND]
        on_front = self.front_rows(mean, sd)
        stride = 1 + len(on_front) // _KEPT_PER_ROUND
        return X[torch.cat([by_gain, on_front[::stride]])]

    def plan(self, count: int, may_repeat: bool, seed: int) -> Tensor:
        """Return the inputs of ``count`` runs, ``(count, d)``, each the best given those before it.

        A pending or planned run is assumed to come out at its means, and so may join the front.
        """
        on_front = self.sites[self.front_rows(*self.marginals(self.sites))]
        X = torch.cat([on_front, self.find_candidates(seed)])
        X, pending, status = self.context.classify(X)
        pools = _StackedPools(self.criteria, X)
        for index in pending:
            pools.observe(index)
        picks = []
        for _ in range(count):
            scores = self._scores(pools, torch.from_numpy(status == VISITED).to(X.device))
            picks.append(pick_candidate(scores.cpu().numpy(), status, may_repeat))
            pools.observe(picks[-1])
        return X[picks]

    def _scores(self, pools: "_StackedPools", is_visited: Tensor) -> Tensor:
        """Return the log gain of a run at each candidate, with a margin in favour of replicates."""
        variance = pools.variance
        mean, sd = pools.mean.T, variance.sqrt().T
        shift_sd = (variance / (variance + pools.noise / COVARIANCE_INFLATION).sqrt()).T
        front = mean[is_visited][self.front_rows(mean[is_visited], sd[is_visited])]
        gains = self.log_gains(mean, sd, COVARIANCE_INFLATION**0.5 * shift_sd, front)
        return gains + REPLICATE_MARGIN * is_visited

    def pareto(self, anywhere: bool) -> Tensor:
        """Return the sites, or the inputs ``anywhere``, on the front, by the first objective."""
        X = self.sites
        if anywhere:
            X = torch.cat([X, self.find_candidates(seed=0)]).unique(dim=0)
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


class _StackedPools:
    """The posterior of every output at m candidates, given the runs that have been picked.

    Attributes:
        mean: The signed means, ``(outputs, m)``.
        covariance: The latent covariances, ``(outputs, m, m)``.
        noise: The noise variances of one run, ``(outputs, m)``.
    """

    def __init__(self, criteria: list[LogNoisyEI], X: Tensor) -> None:
        pools = [CandidatePool(criterion, X) for criterion in criteria]
        self.mean = torch.from_numpy(np.stack([pool.mean for pool in pools])).to(X)
        self.covariance = torch.from_numpy(np.stack([pool.covariance for pool in pools])).to(X)
        self.noise = torch.from_numpy(np.stack([pool.noise for pool in pools])).to(X)

    @property
    def variance(self) -> Tensor:
        """The latent variances, ``(outputs, m)``, kept above zero."""
        return self.covariance.diagonal(dim1=1, dim2=2).maximum(1e-6 * self.noise)

    def observe(self, index: int) -> None:
        """Condition on one run at a candidate, which comes out at its means."""
        shift = self.covariance[:, index] / (self.variance + self.noise)[:, index, None].sqrt()
        self.covariance -= shift[:, :, None] * shift[:, None]


def _signed_limits(criterion: LogNoisyEI, spec: OutputSpec) -> Tensor:
    """Return an output's lower and upper limit, ``(2,)``, in the units of the criterion's means."""
    gp = criterion.refresh()
    transforms = gp.data.transforms
    limits = gp.site_noise.new_tensor([-math.inf, math.inf])
    for side, limit in enumerate((spec.low, spec.high)):
        if limit is not None:
            transformed = transforms.outcome_map.forward(limits.new_tensor([limit]))
            # A limit below all that a transform takes is as low as can be.
            transformed = transformed.nan_to_num(-math.inf)
            limits[side] = (transformed[0] - transforms.offset) / transforms.scale
    return limits if criterion.maximize else -limits.flip(0)
