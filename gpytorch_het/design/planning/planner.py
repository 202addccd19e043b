"""How a design chooses its next runs.

`Planner.propose` takes the first of these routes that applies, until the batch is full:

1. a space-filling run, while no model can tell where to look (``space_filling.py``);
2. a repeat of an outlier that may be real (``safeguards.py``);
3. a batch in the search for an optimum (``single_objective.py``, ``multi_objective.py``);
4. a greedy batch on a pool of inputs, for the other goals (`plan_batch`);
5. one run by a lookahead (`plan_next_run`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition import IMSPE, ContourSUR, Criterion, LogNoisyEI, Step
from gpytorch_het.acquisition.batch import REPLICATE_MARGIN
from gpytorch_het.acquisition.horizon import draw_horizon, next_horizon
from gpytorch_het.acquisition.lookahead import plan_batch, plan_next_run
from gpytorch_het.acquisition.predictive_gain import PredictiveGain
from gpytorch_het.data.undo_step import PlannerProgress
from gpytorch_het.design.outputs import OPTIMIZATION_GOALS, OutputSpec, is_single_objective
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.multi_objective import HypervolumeCriterion
from gpytorch_het.design.planning.safeguards import (
    is_exploration_run,
    may_be_noise_free,
    outliers_to_confirm,
    plan_exploration,
)
from gpytorch_het.design.planning.single_objective import plan_single_objective
from gpytorch_het.design.planning.space_filling import SpaceFilling
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.models.base import ReplicatedGP

# Up to this many runs for the IMSPE each get a lookahead; a larger batch is planned on one pool.
_MAX_LOOKAHEAD_BATCH = 4
# A lookahead that cannot search the whole box takes its new site from this many inputs.
_LOOKAHEAD_POOL_SIZE = 1024
# The pool of a greedy batch has this many inputs per column, up to a limit, and two per run.
_POOL_SIZE_PER_COLUMN = 128
_MAX_POOL_SIZE = 512
# Exploration runs come from a pool of this many inputs, and one more for each run of the batch.
_EXPLORATION_POOL_SIZE = 32
# The most runs that are picked from one pool of candidates for an optimum, unless they may repeat.
_MAX_RUNS_PER_POOL = 32
# The margin with which `plan_batch` repeats nothing.
_NO_REPLICATES = -1e9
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
        num_planned: The number of runs that a criterion has chosen.
        num_space_filling: The number of points drawn from the space-filling sequence.
        num_asked: The number of runs that have been asked for.
        batch_size: The size of the last batch that needed a criterion.
    """

    specs: list[OutputSpec]
    horizon_rule: str | None
    horizon: int
    seed: int
    threshold: float | None
    target_ratio: float | None
    initial_sites: int | None
    num_planned: int = 0
    num_space_filling: int = 0
    num_asked: int = 0
    batch_size: int = 1

    @property
    def goal(self) -> str:
        """The goal of the first output."""
        return str(self.specs[0].goal)

    @property
    def progress(self) -> PlannerProgress:
        """The counters, and the horizon."""
        return PlannerProgress(
            self.num_planned, self.num_space_filling, self.num_asked, self.batch_size, self.horizon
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
        )

    def propose(
        self, context: PlanningContext, count: int, get_models: Callable[[], list[ReplicatedGP]]
    ) -> RunLog:
        """Return the run log with ``count`` more pending runs, and advance the counters."""
        self.num_asked += count
        final_size = len(context.log.pending) + count
        adapts = self.horizon_rule == "adapt"
        criterion = None
        while (num_left := final_size - len(context.log.pending)) > 0:
            if self.is_filling_space(context):
                X, self.num_space_filling = self.space_filling(context).next_input()
                context = context.with_pending(X, horizon=np.nan)
                continue

            if criterion is None:
                models = get_models()
                self.batch_size = count
                criterion, imspe = self._criteria(models[0], context)
            gp = criterion.refresh()
            outliers = outliers_to_confirm(gp, context, self.goal)
            explores = is_exploration_run(self.num_planned + 1)
            suits_lookahead = self.goal == "imspe" and count <= _MAX_LOOKAHEAD_BATCH and gp.is_exact

            horizon = 0
            if len(outliers):
                X = outliers[:1]
            elif self.goal in OPTIMIZATION_GOALS and (adapts or explores):
                size = num_left if adapts else 1
                X = self._batch_for_optimum(context, models, size, may_probe=num_left == count)
            elif adapts and not suits_lookahead:
                X = self._greedy_batch(context, criterion, num_left)
            else:
                X, horizon = self._run_by_lookahead(context, criterion, imspe)
            context = context.with_pending(X, horizon)
        return context.log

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

    def _criteria(self, model: ReplicatedGP, context: PlanningContext) -> tuple[Criterion, IMSPE]:
        """Return the criterion of the goal, and the IMSPE, from which horizons are drawn."""
        integration, space = context.behavior.integration, context.space
        if self.goal == "imspe":
            imspe = integration.imspe(model, space)
            return imspe, imspe
        criterion: Criterion
        if self.threshold is not None:
            criterion = ContourSUR(model, self.threshold)
        elif self.goal == "predict":
            criterion = PredictiveGain(model, integration.rule(space))
        else:
            criterion = LogNoisyEI(model, self.goal == "maximize")
        return criterion, integration.imspe(model, space)

    def _start_plan(self, count: int) -> int:
        """Count ``count`` more planned runs, and return the seed for planning them.

        Each plan has a seed of its own, so a saved design needs no generator's state.
        """
        seed = int(np.random.SeedSequence([self.seed, self.num_planned]).generate_state(1)[0])
        self.num_planned += count
        return seed

    @torch.no_grad()
    def _batch_for_optimum(
        self, context: PlanningContext, models: list[ReplicatedGP], count: int, may_probe: bool
    ) -> Tensor:
        """Return the inputs of up to ``count`` runs in the search for an optimum."""
        may_repeat = not all(may_be_noise_free(model.snapshot, context.log) for model in models)
        if not may_repeat:
            count = min(count, _MAX_RUNS_PER_POOL)
        # The edge of where runs fail is uncertain, so only the first few runs of a batch go there.
        outcomes = context.log.for_avoidance
        num_probes = context.behavior.avoidance.num_probes(outcomes, self.num_planned, count)
        is_probing = may_probe and num_probes > 0
        if is_probing:
            count = num_probes

        run_numbers = list(range(self.num_planned + 1, self.num_planned + 1 + count))
        seed = self._start_plan(count)
        pool = context.safe_sample(_EXPLORATION_POOL_SIZE + count, seed)
        exploration, run_numbers = plan_exploration(context, pool, run_numbers)
        if not run_numbers:
            return exploration

        context = replace(context.with_pending(exploration), is_probing=is_probing)
        if is_single_objective(self.specs):
            criterion = LogNoisyEI(models[0], self.goal == "maximize")
            X = plan_single_objective(criterion, context, run_numbers, may_repeat, seed)
        else:
            hypervolume = HypervolumeCriterion(models, self.specs, context)
            X = hypervolume.plan(len(run_numbers), may_repeat, seed)
        return torch.cat([X, exploration])

    def _greedy_batch(self, context: PlanningContext, criterion: Criterion, count: int) -> Tensor:
        """Return the inputs of ``count`` runs, each the best among the sites and a pool."""
        space = context.space
        pool_size = min(_POOL_SIZE_PER_COLUMN * space.full_box.shape[1], _MAX_POOL_SIZE) + 2 * count
        pool = context.safe_sample(pool_size, self._start_plan(count))
        margin = REPLICATE_MARGIN
        if self.goal == "predict":
            pool = space.moved_inward(pool, _PREDICT_INSET)
            margin = _PREDICT_MARGIN
        if may_be_noise_free(criterion.refresh(), context.log):
            margin = _NO_REPLICATES
        criterion.set_X_pending(context.log.pending)
        return plan_batch(criterion, space, pool, count, margin)

    def _run_by_lookahead(
        self, context: PlanningContext, criterion: Criterion, imspe: IMSPE
    ) -> tuple[Tensor, int]:
        """Return the next input, ``(1, d)``, and the horizon that chose it."""
        log = context.log
        seed = self._start_plan(1)
        horizon = draw_horizon(imspe, seed) if self.horizon_rule == "adapt" else self.horizon
        pool = context.space.discretized(_LOOKAHEAD_POOL_SIZE, seed)
        has_new_site = pool is None or log.is_unvisited(pool).any()
        if self.horizon_rule is not None and not has_new_site:
            horizon = max(horizon, 0)
        # A horizon of −1 insists on a new site.
        needs_new_site = has_new_site and may_be_noise_free(criterion.refresh(), log)
        used_horizon = -1 if needs_new_site else horizon

        step = _safe_lookahead(context, criterion, pool, used_horizon, seed)
        if self.target_ratio is not None:
            ratio = first_at_site(torch.cat([log.visited, step.X])).double().mean().item()
            self.horizon = next_horizon(horizon, ratio, self.target_ratio, step.is_replicate)
        return step.X, used_horizon


def _safe_lookahead(
    context: PlanningContext, criterion: Criterion, pool: Tensor | None, horizon: int, seed: int
) -> Step:
    """Return the lookahead's choice or, if that is likely to fail, its choice among safe inputs."""
    criterion.set_X_pending(context.log.pending)
    step = plan_next_run(criterion, context.space, horizon, pool, REPLICATE_MARGIN, seed)
    if not context.likely_to_fail(step.X):
        return step
    safe_pool = context.safe_sample(_LOOKAHEAD_POOL_SIZE, seed)
    return plan_next_run(
        criterion, context.space, max(horizon, 0), safe_pool, REPLICATE_MARGIN, seed
    )
