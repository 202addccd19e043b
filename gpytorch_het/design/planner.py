"""How a design chooses its next runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition import IMSPE, ContourSUR, Criterion, LogNoisyEI, Step
from gpytorch_het.acquisition.batch import REPLICATE_MARGIN
from gpytorch_het.acquisition.candidates import spread_over
from gpytorch_het.acquisition.horizon import draw_horizon, next_horizon
from gpytorch_het.acquisition.lookahead import plan, plan_batch
from gpytorch_het.acquisition.predictive_gain import PredictiveGain
from gpytorch_het.acquisition.quadrature import Rule, box_rule, sobol_in
from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.design.multi_objective import HypervolumeCriterion
from gpytorch_het.design.outputs import OPTIMA, OutputSpec, is_plain
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.design.single_objective import (
    expected_rise,
    is_scout,
    plan_for_optimum,
    recommend,
    scouts_among,
)
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.space.search_space import SearchSpace

# Up to this many runs for the IMSPE each get a lookahead; a larger batch is planned on one pool.
_FEW = 4
# The most runs that are picked from one pool of contenders, unless they may repeat.
_PER_POOL = 32
# One run in this many may probe the edge of where runs fail.
_PROBE_EVERY = 6
# The margin for replicates when the noise is to be learned. They measure it whatever the mean's
# error, and tell the noise kernel's hyperparameters, which the criterion does not count.
_PREDICT_MARGIN = 0.04
# New sites then keep this share of the box from its faces. A simulator is often degenerate there,
# as with no one infected, and replicates that tie would drag down the noise field beside them.
_PREDICT_INSET = 0.02


@dataclass
class Planner:
    """The settings of a `SequentialDesign`, and how far its random sequences have come.

    Attributes:
        goal: That of the first output.
        rule: ``"adapt"`` or ``"target"``, or None to keep ``horizon``.
        proposals: The runs that a criterion has chosen.
        filled: The space-filling runs.
        asked: All runs that have been asked for.
        batch_size: Of the last plan.
    """

    goal: str
    rule: str | None
    horizon: int
    seed: int
    threshold: float | None
    target_ratio: float | None
    candidates: Tensor | None
    initial_sites: int | None
    specs: list[OutputSpec]
    proposals: int = 0
    filled: int = 0
    batch_size: int = 1
    asked: int = 0

    def space(self, log: RunLog) -> SearchSpace:
        box = log.bounds if log.region is None else log.region.box
        return SearchSpace(box, self.candidates, log.region)

    def propose(self, log: RunLog, count: int, get_models: Callable[[], list[Any]]) -> RunLog:
        """``log`` with ``count`` more pending runs. This advances the counters above."""
        criterion, end, self.asked = None, len(log.pending) + count, self.asked + count
        while (left := end - len(log.pending)) > 0:
            if self.is_filling(log):
                log = log.with_pending(self._next_filler(log), np.nan)
                continue
            if criterion is None:
                models, self.batch_size = get_models(), count
                criterion = self._criterion(models[0], log)
                imspe = criterion if isinstance(criterion, IMSPE) else self._imspe(models[0], log)
            if len(doubtful := self._to_confirm(criterion.refresh(), log)):
                log = log.with_pending(doubtful[:1], 0)
            elif self.goal in OPTIMA and (self.rule == "adapt" or is_scout(self.proposals + 1)):
                log = self._for_optimum(
                    log, models, left if self.rule == "adapt" else 1, left == count
                )
            elif self.rule == "adapt" and (
                count > _FEW or self.goal != "imspe" or not criterion.refresh().is_exact
            ):
                log = log.with_pending(self._on_a_pool(log, criterion, left), 0)
            else:
                log = log.with_pending(*self._next_by_lookahead(log, criterion, imspe))
        return log

    def is_filling(self, log: RunLog) -> bool:
        # While all outputs are equal, or one has no value, no model can tell where to look.
        distinct = [len(log.of_output(k).Y.unique()) for k in range(len(self.specs))]
        return max(distinct) < 2 or min(distinct) == 0 or self.sites_to_fill(log) > 0

    @torch.no_grad()
    def gain_from(self, log: RunLog, model: Any) -> float:
        """What the pending runs are expected to bring, in Y's units: see `expected_gain`."""
        space = self.space(log)
        if self.goal not in OPTIMA:
            rule = self._nodes(log)
            before, after = (
                each.predict(rule.nodes).variance @ rule.weights
                for each in (model.snapshot, model.snapshot.with_pending_runs(log.pending))
            )
            return (before.sqrt() - after.sqrt()).item()
        return expected_rise(LogNoisyEI(model, self.goal == "maximize"), log, space)

    def sites_to_fill(self, log: RunLog) -> int:
        """How many sites the space-filling start still lacks; negative once it is over."""
        columns, sites = log.bounds.shape[1], int(first_at_site(log.known).sum())
        inputs = columns if log.region is None else len(log.region.schema.columns)
        if (wanted := self.initial_sites) is None:
            has_enough = self.filled == 0 and sites >= columns + 2
            wanted = 0 if has_enough else max(10, 5 * inputs, columns + 2)
        if wanted > sites and (fillers := self._fillers(log)) is not None:
            wanted = min(wanted, int((~log.likely_to_fail(fillers.unique(dim=0))).sum()))
        return wanted - sites

    def _fillers(self, log: RunLog) -> Tensor | None:
        """The inputs to fill space from, unless it is a plain box."""
        if self.candidates is None and log.region is None:
            return None
        size = max(256, 2 * self.filled, 2 * (self.initial_sites or 0))
        return spread_over(self.space(log), 2 ** size.bit_length(), self.seed)

    def _next_filler(self, log: RunLog) -> Tensor:
        """The next safe point of a Sobol sequence; of a finite set, among those least used."""
        fillers = self._fillers(log)
        for _ in range(100):
            self.filled += 1
            X = sobol_in(log.bounds, self.filled, self.seed)[-1:]
            if fillers is not None or not log.likely_to_fail(X):
                break
        if fillers is None:
            return X
        uses = (log.distances(fillers, log.known) == 0).sum(dim=-1)
        uses += (len(log.known) + 1) * log.likely_to_fail(fillers)
        if self.candidates is None:  # a region's own sequence
            rank = ((torch.arange(len(fillers)) - self.filled + 1) % len(fillers)).double()
        else:
            rank = log.distances(fillers, X)[:, 0]
        return fillers[rank.where(uses == uses.min(), torch.inf).argmin()].unsqueeze(0)

    def _nodes(self, log: RunLog, count: int = 256) -> Rule:
        if log.region is None:
            return box_rule(log.bounds, count)
        nodes = log.region.sample(count, 0)
        return Rule(nodes, nodes.new_full((count,), 1 / count))

    def _imspe(self, model: Any, log: RunLog) -> IMSPE:
        if log.region is None:
            return IMSPE(model, log.bounds)
        return IMSPE(model, nodes=self._nodes(log, 512).nodes)

    def _criterion(self, model: Any, log: RunLog) -> Criterion:
        if self.threshold is not None:
            return ContourSUR(model, self.threshold)
        if self.goal == "predict":
            return PredictiveGain(model, self._nodes(log))
        if self.goal == "imspe":
            return self._imspe(model, log)
        return LogNoisyEI(model, self.goal == "maximize")

    def _next_seed(self, runs: int) -> int:
        """Each plan has a seed of its own, so a saved design needs no generator's state."""
        seed = int(np.random.SeedSequence([self.seed, self.proposals]).generate_state(1)[0])
        self.proposals += runs
        return seed

    def _safe_inputs(self, log: RunLog, count: int, seed: int) -> Tensor:
        """The candidates or some Sobol points, less any that are likely to fail."""
        X = spread_over(self.space(log), count, seed)
        safe = X[~log.likely_to_fail(X)]
        return safe if len(safe) else X

    @torch.no_grad()
    def _for_optimum(self, log: RunLog, models: list[Any], count: int, may_probe: bool) -> RunLog:
        """``log`` with up to ``count`` more pending runs."""
        repeats = not all(may_be_noise_free(model.snapshot, log) for model in models)
        count = count if repeats else min(count, _PER_POOL)
        is_probing = False
        if log.region is not None and len(log.failed):
            # The edge of where runs fail is uncertain, so a whole batch must not go there.
            first = self.proposals // _PROBE_EVERY
            probes = (self.proposals + count) // _PROBE_EVERY - first
            is_probing, count = (True, probes) if probes and may_probe else (False, count)
        numbers, seed = self.proposals + 1 + np.arange(count), self._next_seed(count)
        scouts, turns = scouts_among(self._safe_inputs(log, 32 + count, seed), log, numbers)
        X, space = scouts[:0], self.space(log)
        scouted = replace(log.with_pending(scouts, 0), is_probing=is_probing)
        if turns and is_plain(self.specs):
            criterion = LogNoisyEI(models[0], self.goal == "maximize")
            X = plan_for_optimum(criterion, scouted, space, turns, repeats, seed)
        elif turns:
            X = HypervolumeCriterion(models, self.specs, scouted, space).plan(
                len(turns), repeats, seed
            )
        return log.with_pending(torch.cat([X, scouts]), 0)

    def _on_a_pool(self, log: RunLog, criterion: Criterion, count: int) -> Tensor:
        size = min(128 * log.bounds.shape[1], 512) + 2 * count
        others = self._safe_inputs(log, size, self._next_seed(count))
        if self.goal == "predict" and self.candidates is None and log.region is None:
            others = others.lerp(log.bounds.mean(dim=0), 2 * _PREDICT_INSET)
        margin = _PREDICT_MARGIN if self.goal == "predict" else REPLICATE_MARGIN
        margin = -1e9 if may_be_noise_free(criterion.refresh(), log) else margin
        criterion.set_X_pending(log.pending)
        return plan_batch(criterion, self.space(log), others, count, margin)

    def _to_confirm(self, gp: FrozenGP, log: RunLog) -> Tensor:
        """Inputs of lone wild runs that may be real and would matter. Each is repeated once."""
        data, outliers = gp.data.given, gp.data.screening.outliers
        sites, space = data.rows.sites[outliers], self.space(log)
        X, Y = data.sites[sites], data.rows.means[outliers]
        if len(X) == 0:
            return X
        is_code = (Y[:, None] == Y).sum(dim=-1) > 1
        is_asked = (log.distances(X, torch.cat([log.pending, log.failed])) == 0).any(-1)
        chosen = (data.counts[sites] == 1) & space.holds(X) & ~is_code & ~is_asked
        if self.goal in OPTIMA:
            best = gp.predict(recommend(gp, space, self.goal == "maximize")).mean
            chosen &= (best < Y) == (self.goal == "maximize")
        return X[chosen]

    def _next_by_lookahead(
        self, log: RunLog, criterion: Criterion, imspe: IMSPE
    ) -> tuple[Tensor, float]:
        """The next input, ``(1, d)``, and the horizon that chose it."""
        seed = self._next_seed(1)
        horizon = draw_horizon(imspe, seed) if self.rule == "adapt" else self.horizon
        gp, known = criterion.refresh(), log.known
        is_box = self.candidates is None and log.region is None
        new_sites = None if is_box else spread_over(self.space(log), 1024, seed)
        has_new_site = (
            new_sites is None or first_at_site(torch.cat([known, new_sites]))[len(known) :].any()
        )
        if self.rule and not has_new_site:
            horizon = max(horizon, 0)
        ahead = -1 if has_new_site and may_be_noise_free(gp, log) else horizon
        step = self._search(log, criterion, new_sites, ahead, seed)
        if self.target_ratio is not None:
            ratio = first_at_site(torch.cat([known, step.X])).double().mean().item()
            self.horizon = next_horizon(horizon, ratio, self.target_ratio, step.is_replicate)
        return step.X, ahead

    def _search(
        self,
        log: RunLog,
        criterion: Criterion,
        new_sites: Tensor | None,
        horizon: int,
        seed: int,
    ) -> Step:
        """The lookahead's choice or, if that is likely to fail, the best of some safer inputs."""
        criterion.set_X_pending(log.pending)
        space = self.space(log)
        step = plan(criterion, space, horizon, new_sites, REPLICATE_MARGIN, seed)
        if not log.likely_to_fail(step.X):
            return step
        safe = self._safe_inputs(log, 1024, seed)
        return plan(criterion, space, max(horizon, 0), safe, REPLICATE_MARGIN, seed)


def may_be_noise_free(gp: FrozenGP, log: RunLog) -> bool:
    """Whether no replicate has differed yet, and one more would probably teach nothing."""
    data, zero_variance = gp.data.given, has_zero_variance(gp.data.given)
    if ((data.counts > 1) & ~zero_variance).any():
        return False
    # If the model is in doubt, one repeat will tell.
    is_tested = zero_variance.any() or not first_at_site(log.known).all()
    share = gp.site_noise.mean() / gp.data.scaled.moments[1]
    return bool(share < (0.02 if is_tested else 1e-3))
