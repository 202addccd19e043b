"""How a design chooses its next runs.

`Planner.propose` takes the first of these routes that applies, until the batch is full:

1. a space-filling run, while no model can tell where to look (``space_filling.py``);
2. a repeat of an outlier that may be real (``safeguards.py``);
3. one run by a lookahead (`plan_next_run`), if the user has chosen one or the batch is small;
4. a batch (``batch.py``) for the goal: ``single_objective.py``, within any trust region,
   ``multi_objective.py`` or ``accuracy.py``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition import ContourSUR, Criterion, LogNoisyEI
from gpytorch_het.acquisition.horizon import draw_horizon, next_horizon
from gpytorch_het.acquisition.lookahead import plan_next_run
from gpytorch_het.acquisition.predictive_gain import PredictiveGain
from gpytorch_het.data.run_table import Reason
from gpytorch_het.data.undo_step import PlannerProgress, TrustRegion
from gpytorch_het.design.outputs import OPTIMIZATION_GOALS, OutputSpec, is_single_objective
from gpytorch_het.design.planning.accuracy import Accuracy
from gpytorch_het.design.planning.batch import NO_REPLICATES, REPLICATE_MARGIN, Goal, plan_batch
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.multi_objective import HypervolumeCriterion
from gpytorch_het.design.planning.safeguards import may_be_noise_free, outliers_to_confirm
from gpytorch_het.design.planning.single_objective import objective_for
from gpytorch_het.design.planning.space_filling import SpaceFilling
from gpytorch_het.design.planning.trust_region import LocalSearch, is_local
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.design.space_behavior import behavior_for
from gpytorch_het.linalg.types import Index
from gpytorch_het.models.base import ReplicatedGP

Fit = Callable[[Index | None], list[Any]]
"""Returns each output's model of some of the finished runs, or of all of them for None."""

# Up to this many runs for the IMSPE each get a lookahead; a larger batch is planned on one pool.
_MAX_LOOKAHEAD_BATCH = 4
# A lookahead that cannot search the whole box takes its new site from this many inputs.
_LOOKAHEAD_POOL_SIZE = 1024
# The margin for replicates when the noise is to be learned. They measure it whatever the mean's
# error, and inform the noise kernel's hyperparameters, which the criterion does not count.
_PREDICT_MARGIN = 0.04
# New sites then keep this share of the box from its faces. A simulator is often degenerate there,
# as an epidemic with no one infected is, and replicates that tie would drag down the noise nearby.
_PREDICT_INSET = 0.02


@dataclass
class Planner:
    """The settings of a `SequentialDesign`, and how far its random sequences have come.

    Attributes:
        specs: The outputs, with their goals and limits.
        horizon_rule: ``"adapt"`` or ``"target"``, or None to keep ``horizon``.
        horizon: The fixed horizon, or the one that the rule ``"target"`` has reached.
        seed: The seed that all random sequences derive from.
        threshold: The level of a contour, in Y's units, or None.
        target_ratio: The ratio of sites to runs that the rule ``"target"`` aims at, or None.
        initial_sites: The size of the space-filling start, or None for the default.
        repeats: Whether an input may be run more than once.
        num_planned: The number of runs that a criterion has chosen.
        num_space_filling: The number of points drawn from the space-filling sequence.
        num_asked: The number of runs that have been asked for.
        batch_size: The size of the last batch.
        trust_region: The trust region, or None before the first.
    """

    specs: list[OutputSpec]
    horizon_rule: str | None
    horizon: int
    seed: int
    threshold: float | None
    target_ratio: float | None
    initial_sites: int | None
    repeats: bool = True
    num_planned: int = 0
    num_space_filling: int = 0
    num_asked: int = 0
    batch_size: int = 1
    trust_region: TrustRegion | None = None

    @property
    def goal(self) -> str:
        """The goal of the first output."""
        return str(self.specs[0].goal)

    @property
    def progress(self) -> PlannerProgress:
        """The counters, the horizon and the trust region."""
        return PlannerProgress(
            self.num_planned,
            self.num_space_filling,
            self.num_asked,
            self.batch_size,
            self.horizon,
            self.trust_region,
        )

    def with_progress(self, progress: PlannerProgress) -> Self:
        """Return these settings with other counters, and the horizon that their rule reached."""
        return replace(
            self,
            horizon=progress.horizon if self.horizon_rule == "target" else self.horizon,
            num_planned=progress.num_planned,
            num_space_filling=progress.num_space_filling,
            num_asked=progress.num_asked,
            batch_size=progress.batch_size,
            trust_region=progress.trust_region,
        )

    @torch.no_grad()
    def propose(self, context: PlanningContext, count: int, fit: Fit) -> RunLog:
        """Return the run log with ``count`` more pending runs, and advance the counters.

        There are fewer if runs may not repeat and the space is used up.
        """
        final_size, self.batch_size = len(context.log.pending) + count, count
        while len(context.log.pending) < final_size and self.is_filling_space(context):
            X = self.space_filling(context).next_input()
            if len(X) == 0:
                return context.log
            self.num_space_filling += 1
            context = context.with_pending(X, np.nan, Reason.SPACE_FILLING)
        if len(context.log.pending) == final_size:
            return context.log

        search = self.local_search(context, fit)
        if search is None:
            return self._with_planned_runs(context, fit(None), final_size).log

        # The model that moves the region also plans the first batch in it.
        model = search.model(self.trust_region)
        region = self.trust_region = search.advanced(self.trust_region)
        if region is not None and is_local(region):
            narrowed = search.narrowed(region)
            log = self._with_planned_runs(narrowed, [model], final_size).log
            if len(log.pending) == final_size:
                return log
            # Without repeats, the region has been used up.
            context, self.trust_region = replace(context, log=log), search.restarted(region)
        return self._with_planned_runs(context, [search.model(self.trust_region)], final_size).log

    def sharing(
        self, context: PlanningContext, positions: Sequence[int], count: int, fit: Fit
    ) -> PlanningContext:
        """Return the context in which the inputs at these ``positions`` have one value each.

        It is the value in the first run that has the input, in a batch that need not share it. A
        model can choose well only once it has seen a few values, so the first are spread out.
        """
        if not positions:
            return context
        X = self.space_filling(context).next_shared_values(
            positions, self.is_filling_space(context)
        )
        if len(X) == 0:
            is_conditional = any(context.space.schema.columns[j].only_if for j in positions)
            log = replace(self).propose(context, count if is_conditional else 1, fit)
            X = log.pending[len(context.log.pending) :]
        return replace(context, space=context.space.sharing(positions, X)) if len(X) else context

    def _with_planned_runs(
        self, context: PlanningContext, models: list[Any], final_size: int
    ) -> PlanningContext:
        """Return the context with up to ``final_size`` pending runs, which ``models`` chose."""
        outliers = outliers_to_confirm(models[0].snapshot, context, self.specs[0])
        outliers = outliers[: final_size - len(context.log.pending)]
        context = context.with_pending(outliers, 0, Reason.OUTLIER_CHECK)
        num_left = final_size - len(context.log.pending)
        if self._looks_ahead(models[0]):
            return self._with_lookahead_runs(context, models[0], num_left)
        return self._with_batch(context, models, num_left)

    def local_search(self, context: PlanningContext, fit: Fit) -> LocalSearch | None:
        """Return the search in trust regions, or None if the goal or the space has none."""
        space = context.space
        is_optimum = self.specs[0].seeks_best_mean and is_single_objective(self.specs)
        is_large = space.all_inputs is None and bool(space.is_ordered.any())
        if not (is_optimum and self.horizon_rule == "adapt" and is_large) or space.is_fixed:
            return None
        return LocalSearch(context, self.goal == "maximize", lambda rows: fit(rows)[0])

    def space_filling(self, context: PlanningContext) -> SpaceFilling:
        """Return the design's present position in its space-filling sequence."""
        return SpaceFilling(context, self.seed, self.initial_sites, self.num_space_filling)

    def is_filling_space(self, context: PlanningContext) -> bool:
        """Return whether the next run is a space-filling one."""
        # While all outputs are constant, or one has no value, no model can tell where to look.
        num_values = [len(context.log.of_output(k).Y.unique()) for k in range(len(self.specs))]
        if max(num_values) < 2 or min(num_values) == 0:
            return True
        return self.space_filling(context).sites_missing() > 0

    def _looks_ahead(self, model: Any) -> bool:
        """Return whether each run of this batch is chosen by a lookahead."""
        if self.horizon_rule != "adapt":
            return True
        # The adaptive horizon allocates replicates, and takes them to be independent.
        has_replicates = self.repeats and isinstance(model, ReplicatedGP)
        is_small = self.batch_size <= _MAX_LOOKAHEAD_BATCH and model.snapshot.is_exact
        return self.goal == "imspe" and has_replicates and is_small

    def _criterion(self, model: Any, context: PlanningContext) -> Criterion:
        """Return the criterion of one output for a lookahead, or for a batch that is no search."""
        space = context.space
        integration = behavior_for(space).integration
        if self.goal == "imspe":
            return integration.imspe(model, space)
        if self.threshold is not None:
            return ContourSUR(model, self.threshold)
        if self.goal == "predict":
            return PredictiveGain(model, integration.rule(space))
        return LogNoisyEI(model, self.goal == "maximize")

    def _start_plan(self, count: int) -> int:
        """Count ``count`` more planned runs, and return the seed for planning them.

        Each plan has a seed of its own, so a saved design needs no generator's state.
        """
        seed = int(np.random.SeedSequence([self.seed, self.num_planned]).generate_state(1)[0])
        self.num_planned += count
        return seed

    def _goal(self, context: PlanningContext, models: list[Any], seed: int) -> Goal:
        """Return what a batch is planned for."""
        if not is_single_objective(self.specs):
            return HypervolumeCriterion(models, self.specs, context, seed)
        if self.goal in OPTIMIZATION_GOALS:
            return objective_for(models[0], self.specs[0], context, seed)
        inset = _PREDICT_INSET if self.goal == "predict" else 0.0
        return Accuracy(self._criterion(models[0], context), context, inset)

    def _with_batch(
        self, context: PlanningContext, models: list[Any], count: int
    ) -> PlanningContext:
        """Return the context with ``count`` more pending runs, which are planned together."""
        if count == 0:
            return context
        margin = _PREDICT_MARGIN if self.goal == "predict" else REPLICATE_MARGIN
        if all(may_be_noise_free(model.snapshot, context.log) for model in models):
            margin = NO_REPLICATES
        seed = self._start_plan(count)
        goal = self._goal(context, models, seed)
        X = plan_batch(goal, context, goal.candidates(count, seed), count, margin)
        return context.with_pending(X, 0, _reasons(goal, context, X)) if len(X) else context

    def _with_lookahead_runs(
        self, context: PlanningContext, model: Any, count: int
    ) -> PlanningContext:
        """Return the context with ``count`` more pending runs, each chosen by a lookahead."""
        criterion = self._criterion(model, context)
        for _ in range(count):
            X, horizon, is_replicate = self._run_by_lookahead(context, criterion)
            reason = Reason.REPLICATE if is_replicate else Reason.LOOKAHEAD
            context = context.with_pending(X, horizon, reason)
        return context

    def _run_by_lookahead(
        self, context: PlanningContext, criterion: Any
    ) -> tuple[Tensor, int, bool]:
        """Return the next input, ``(1, d)``, the horizon that chose it, and whether it repeats."""
        space, log, failures = context.space, context.log, context.failures
        seed = self._start_plan(1)
        # A failed run counts as made, for the reason that `Accuracy.pool` gives.
        failed = log.failed[:0] if self.goal in OPTIMIZATION_GOALS else log.failed
        criterion.set_X_pending(torch.cat([log.pending, failed]))
        horizon = draw_horizon(criterion, seed) if self.horizon_rule == "adapt" else self.horizon
        # The probability of success has no gradient, so with failures the box is not searched.
        draw = space.candidates_or_sample if failures.has_failures else space.discretized
        pool = draw(_LOOKAHEAD_POOL_SIZE, seed)
        has_new_site = pool is None or (log.count_runs(pool) == 0).any()
        if self.horizon_rule is not None and not has_new_site:
            horizon = max(horizon, 0)
        # A horizon of −1 insists on a new site.
        needs_new_site = has_new_site and may_be_noise_free(criterion.refresh(), log)
        used_horizon = -1 if needs_new_site else horizon

        log_weights = failures.log_weights if failures.has_failures else None
        step = plan_next_run(
            criterion, space, used_horizon, pool, REPLICATE_MARGIN, seed, log_weights=log_weights
        )
        if self.target_ratio is not None:
            ratio = first_at_site(torch.cat([log.visited, step.X])).double().mean().item()
            self.horizon = next_horizon(horizon, ratio, self.target_ratio, step.is_replicate)
        return step.X, used_horizon, step.is_replicate


def _reasons(goal: Goal, context: PlanningContext, X: Tensor) -> list[str]:
    """Return why each run of the batch ``X`` was picked."""
    is_replicate = (context.log.count_runs(X) > 0) | ~first_at_site(X)
    cases = {
        Reason.REPLICATE: is_replicate.cpu().numpy(),
        Reason.TRUST_REGION: np.full(len(X), context.is_local),
        Reason.PROMISING: goal.is_promising(X).cpu().numpy(),
    }
    return np.select(list(cases.values()), list(cases), Reason.UNCERTAIN).tolist()
