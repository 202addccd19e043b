"""Several outputs: objectives to trade off, and limits on others. Each has its own model.

A run is worth the hypervolume that it is expected to add to the front of posterior means, times the
probability that its means are within the limits. A noisy run moves those means less, so it is worth
less.
"""

import math
from typing import Any

import numpy as np
import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.probability.utils import log_prob_normal_in
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.batch import (
    COVARIANCE_INFLATION,
    KNOWN,
    NEW,
    REPLICATE_MARGIN,
    CandidatePool,
)
from gpytorch_het.acquisition.candidates import spread_over
from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.single_objective import with_standing
from gpytorch_het.runtime.warnings import DesignWarning, warn
from gpytorch_het.space.search_space import SearchSpace

# An input counts as within the limits once that is this probable.
_SURE = 0.9
_RADII, _KEPT = (0.2, 0.08, 0.03), 100


class HypervolumeCriterion:
    """Means and sds are ``(m, outputs)``, in the models' units, signed so that more is better."""

    def __init__(
        self, models: list[Any], specs: list[OutputSpec], log: RunLog, space: SearchSpace
    ) -> None:
        self.log, self.space, self.specs = log, space, specs
        self.count = sum(spec.goal is not None for spec in specs)
        pairs = zip(models, specs, strict=True)
        self.criteria = [LogNoisyEI(model, spec.goal != "minimize") for model, spec in pairs]
        self.limits = torch.stack(list(map(_limits, self.criteria, specs)), dim=-1)
        sites = space.choices(models[0].snapshot.shortlist(space.box)).unique(dim=0)
        self.sites = sites if (barred := log.is_unreliable(sites)).all() else sites[~barred]
        self.least, self.most = self.marginals(self.sites)[0][:, : self.count].aminmax(dim=0)

    def marginals(self, X: Tensor) -> list[Tensor]:
        found = [criterion.marginals(X) for criterion in self.criteria]
        return [torch.stack(part, dim=-1) for part in zip(*found, strict=True)]

    def log_within(self, mean: Tensor, sd: Tensor) -> Tensor:
        low, high = ((self.limits[:, None] - mean) / sd).clamp(-1e6, 1e6)
        return log_prob_normal_in(low, high.maximum(low + 1e-9)).sum(dim=-1)

    def on_front(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The indices of the inputs within the limits that no other of them beats."""
        (within,) = (self.log_within(mean, sd) > math.log(_SURE)).nonzero().T
        return within[is_non_dominated(mean[within, : self.count])]

    def reference(self, front: Tensor) -> Tensor:
        """Below the front by enough that its ends are worth extending."""
        return (
            (front.amin(dim=0) if len(front) else self.least)
            - 0.2 * (self.most - self.least)
            - 1e-9
        )

    def log_gains(self, mean: Tensor, sd: Tensor, moves: Tensor, front: Tensor) -> Tensor:
        """``moves`` is the sd of what a run would do to the mean."""
        front = front[:, : self.count]
        if self.count == 1 or len(front) == 0:
            corner = front[:1] if len(front) else self.reference(front)[None]
            cells = torch.stack([corner, corner + math.inf])
        else:
            cells = FastNondominatedPartitioning(
                self.reference(front), front
            ).get_hypercell_bounds()
        # The outputs are independent, so the volume gained in a cell is a product over them.
        volumes = mean.new_ones(())
        for k in range(self.count):
            edges, index = cells[..., k].unique(return_inverse=True)
            z = (mean[:, k, None] - edges) / moves[:, k, None]
            lower, upper = (moves[:, k, None] * log_improvement(z, None).exp())[:, index].unbind(1)
            volumes = volumes * (lower - upper).clamp_min(0)
        return (volumes.sum(dim=-1) + 1e-300).log() + self.log_within(mean, sd)

    def find_candidates(self, seed: int) -> Tensor:
        """The sites, and choices that promise to extend the front or are on it."""
        random, (mean, sd) = np.random.default_rng(seed), self.marginals(self.sites)
        front, X = mean[self.on_front(mean, sd)], spread_over(self.space, 1024, seed)
        found = [self.sites[:0]]
        for radius in (None, *_RADII * (self.space.candidates is None)):
            if radius is not None:
                parents = X[random.integers(len(X), size=600)]
                X = torch.cat([X, self.space.scattered(parents, radius, random)])
            X = torch.cat([self.sites, X]).unique(dim=0)
            X = X[safe] if (safe := ~self.log.likely_to_fail(X)).any() else X
            mean, sd = self.marginals(X)
            best = self.log_gains(mean, sd, COVARIANCE_INFLATION**0.5 * sd, front).argsort(
                descending=True
            )
            leaders = self.on_front(mean, sd)
            X = X[torch.cat([best[:_KEPT], leaders[:: 1 + len(leaders) // _KEPT]])]
            found.append(X)
        return torch.cat(found).unique(dim=0)

    def plan(self, count: int, repeats: bool, seed: int) -> Tensor:
        """Each run is believed to come out at its means, and so joins the front."""
        mean, sd = self.marginals(self.sites)
        X = torch.cat([self.sites[self.on_front(mean, sd)], self.find_candidates(seed)])
        X, picks, standing = with_standing(X, self.log, self.space)
        pools, waiting = [CandidatePool(criterion, X) for criterion in self.criteria], len(picks)
        mean, covariance, noise = (
            torch.from_numpy(np.stack([getattr(pool, name) for pool in pools])).to(X)
            for name in ("mean", "covariance", "noise")
        )
        for step in range(waiting + count):
            variance = covariance.diagonal(dim1=1, dim2=2).maximum(1e-6 * noise)
            if step == len(picks):
                known = torch.from_numpy(standing == KNOWN).to(X.device)
                sd, moves = (
                    variance.sqrt().T,
                    (variance / (variance + noise / COVARIANCE_INFLATION).sqrt()).T,
                )
                front = mean.T[known][self.on_front(mean.T[known], sd[known])]
                gains = self.log_gains(mean.T, sd, COVARIANCE_INFLATION**0.5 * moves, front)
                scores = (gains + REPLICATE_MARGIN * known).cpu().numpy()
                allowed = standing >= min(standing.max(), KNOWN if repeats else NEW)
                picks.append(int(np.where(allowed, scores, -np.inf).argmax()))
                standing[picks[-1]] = min(standing[picks[-1]], KNOWN)
            move = covariance[:, picks[step]] / (variance + noise)[:, picks[step], None].sqrt()
            covariance -= move[:, :, None] * move[:, None]
        return X[picks[waiting:]]

    def pareto(self, anywhere: bool) -> Tensor:
        """The inputs on the front, best first in the first objective."""
        X = (
            torch.cat([self.sites, self.find_candidates(0)]).unique(dim=0)
            if anywhere
            else self.sites
        )
        mean, sd = self.marginals(X)
        if len(leaders := self.on_front(mean, sd)) == 0:
            log_chance, leaders = self.log_within(mean, sd).max(dim=0, keepdim=True)
            limited = [spec.name for spec in self.specs if (spec.low, spec.high) != (None, None)]
            warn(
                f"No input is known to be within the limits of {limited}. The likeliest is given, "
                f"at {log_chance.exp().item():.0%}. Make more runs, or loosen the limits.",
                DesignWarning,
            )
        return X[leaders[mean[leaders, 0].argsort(descending=True)]]

    def compromise(self, anywhere: bool) -> Tensor:
        """The input on the front that dominates most volume by itself, ``(1, d)``."""
        front = self.marginals(X := self.pareto(anywhere))[0][:, : self.count]
        return X[(front - self.reference(front)).prod(dim=-1).argmax()][None]


def _limits(criterion: LogNoisyEI, spec: OutputSpec) -> Tensor:
    gp = criterion.refresh()
    units, ends = gp.data.transforms, gp.site_noise.new_tensor([-math.inf, math.inf])
    for side, end in enumerate((spec.low, spec.high)):
        if end is not None:  # a limit below all that a transform takes is as low as can be
            transformed = units.outcome_map.forward(ends.new_tensor([end])).nan_to_num(-math.inf)
            ends[side] = (transformed[0] - units.offset) / units.scale
    return ends if criterion.maximize else -ends.flip(0)
