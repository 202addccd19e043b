"""All that a design knows, and how ``ask``, ``tell`` and ``cancel`` change it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from gpytorch_het.design.io.match_pending import match_rows
from gpytorch_het.design.output_models import MODEL_CLASSES, OutputModels
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.planner import Planner
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.space_behavior import SpaceBehavior, behavior_for
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.saving.design_parts import DesignParts, DesignProgress, DesignRuns, DesignSettings
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import ArrayLike


@dataclass(frozen=True, eq=False)
class DesignState:
    """The state of a design. A change gives a new state, so an error leaves the old one intact.

    Attributes:
        space: Where the design searches.
        behavior: The behaviour that depends on the kind of space.
        planner: The settings, and how far the random sequences have come.
        log: The finished, pending and failed runs.
        output_models: The models, which successive states share and update in place.
    """

    space: SearchSpace
    behavior: SpaceBehavior
    planner: Planner
    log: RunLog
    output_models: OutputModels

    @property
    def specs(self) -> list[OutputSpec]:
        """The outputs, with their goals and limits."""
        return self.planner.specs

    def context(self, fixed: Mapping[str, Any] | None = None) -> PlanningContext:
        """Return the context for planning, in which some inputs may have ``fixed`` values."""
        space = self.space if fixed is None or len(fixed) == 0 else self.space.fixing(fixed)
        return PlanningContext(space, self.log, self.behavior)

    def asked(self, count: int, fixed: Mapping[str, Any] | None = None) -> Self:
        """Return the state with ``count`` more pending runs."""
        planner = copy.copy(self.planner)  # proposing advances its counters
        log = planner.propose(self.context(fixed), count, self.models)
        return replace(self, planner=planner, log=log)

    def told(self, X: ArrayLike, Y: ArrayLike, is_complete: bool) -> Self:
        """Return the state with the user's results, or this very state if they are ignored."""
        told = self.behavior.exchange.tell(self.space, self.log, self.specs, X, Y, is_complete)
        if told is None:
            return self
        output_models = self.output_models
        if not told.log.extends(self.log):  # an earlier run was corrected or dropped
            output_models = output_models.cleared()
        return replace(self, space=told.space, log=told.log, output_models=output_models)

    def cancelled(self, X: ArrayLike) -> Self:
        """Return the state without the pending runs at the user's ``X``; None means all."""
        space, log = self.space, self.log
        inputs = log.pending if X is None else self.behavior.exchange.read_inputs(space, log, X)
        rows = match_rows(space, inputs, log.pending)
        if (rows < 0).any():
            raise ValueError("X has rows that are not pending. See design.pending.")
        return replace(self, log=log.without_pending(rows))

    def model(self, output: int = 0) -> ReplicatedGP:
        """Return the model of one output, after fitting it to any runs that it has not seen."""
        return self.output_models.fitted(self.space, self.log, output, self.specs[output])

    def models(self) -> list[ReplicatedGP]:
        """Return the fitted model of every output."""
        return [self.model(output) for output in range(len(self.specs))]

    def fit(self) -> None:
        """Bring the model of every output that has values up to date.

        Fitting at once keeps the proposals independent of when a model is read.
        """
        for output in range(len(self.specs)):
            if len(self.log.of_output(output).Y):
                self.model(output)  # reading a model fits it

    def parts(self) -> DesignParts:
        """Return all that a file must hold."""
        planner, log, output_models = self.planner, self.log, self.output_models
        settings = DesignSettings(
            outputs=[(spec.name, spec.goal, spec.low, spec.high) for spec in self.specs],
            horizon_rule=planner.horizon_rule,
            horizon=planner.horizon,
            seed=planner.seed,
            threshold=planner.threshold,
            target_ratio=planner.target_ratio,
            initial_sites=planner.initial_sites,
            model_name=output_models.model_name,
            model_options=output_models.model_options,
        )
        runs = DesignRuns(
            X=log.X,
            Y=log.Y,
            horizons=log.horizons,
            pending=log.pending,
            pending_horizons=log.pending_horizons,
            failed=log.failed,
            failed_Y=log.failed_Y,
            seeds=log.seeds,
        )
        progress = DesignProgress(
            num_planned=planner.num_planned,
            num_space_filling=planner.num_space_filling,
            num_asked=planner.num_asked,
            batch_size=planner.batch_size,
        )
        models = [None if model is None else model.parts() for model in output_models.models]
        return DesignParts(settings, self.space, runs, progress, models)

    @classmethod
    def from_parts(cls, parts: DesignParts) -> Self:
        """Return the state whose `parts` these are."""
        settings, runs, progress = parts.settings, parts.runs, parts.progress
        planner = Planner(
            specs=[OutputSpec(*output) for output in settings.outputs],
            horizon_rule=settings.horizon_rule,
            horizon=settings.horizon,
            seed=settings.seed,
            threshold=settings.threshold,
            target_ratio=settings.target_ratio,
            initial_sites=settings.initial_sites,
            num_planned=progress.num_planned,
            num_space_filling=progress.num_space_filling,
            num_asked=progress.num_asked,
            batch_size=progress.batch_size,
        )
        log = RunLog(
            X=runs.X,
            Y=runs.Y,
            horizons=runs.horizons,
            pending=runs.pending,
            pending_horizons=runs.pending_horizons,
            failed=runs.failed,
            failed_Y=runs.failed_Y,
            seeds=runs.seeds,
        )
        model_class = MODEL_CLASSES[settings.model_name]
        models = [None if each is None else model_class.from_parts(each) for each in parts.models]
        output_models = OutputModels(settings.model_name, settings.model_options, models)
        return cls(parts.space, behavior_for(parts.space), planner, log, output_models)
