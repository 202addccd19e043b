"""All that a design knows, and how ``ask``, ``tell``, ``cancel`` and ``undo`` change it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gpytorch_het.data.change import Change
from gpytorch_het.data.run_table import Status
from gpytorch_het.data.undo_step import UndoStep
from gpytorch_het.design.io.arrays_or_tables import ExchangeContext
from gpytorch_het.design.io.compare import Told
from gpytorch_het.design.io.export import runs_to_frame
from gpytorch_het.design.io.extras import Extras, extras_at
from gpytorch_het.design.io.run_ids import RunIds
from gpytorch_het.design.output_models import MODEL_CLASSES, OutputModels
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.planner import Planner
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.space_behavior import SpaceBehavior, behavior_for
from gpytorch_het.linalg.types import Index
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.runtime.warnings import DesignWarning, warn
from gpytorch_het.saving.design_parts import DesignParts, DesignSettings
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import ArrayLike

_MAX_UNDO_STEPS = 20
LOST_RULE = (
    "This design was saved with a rule, allow=, which a file cannot hold. To propose runs, build "
    "it again with allow= and checkpoint= set to that file."
)


@dataclass(frozen=True, eq=False)
class DesignState:
    """The state of a design. A change gives a new state, so an error leaves the old one intact.

    A *step* is one call of the user's that changes the record.

    Attributes:
        space: Where the design searches.
        behavior: The behaviour that depends on the kind of space.
        planner: The settings, and how far the random sequences have come.
        log: The finished, pending and failed runs.
        output_models: The models, which successive states share and update in place.
        run_ids: The column of IDs and its numbering, or None if runs have no IDs.
        candidate_extras: The extra columns of each of ``space.candidates``; empty for none.
        num_steps: The number of steps so far, also those that were undone.
        last_change: What the last step did.
        undo_steps: The way back from each of the last steps, the latest last.
    """

    space: SearchSpace
    behavior: SpaceBehavior
    planner: Planner
    log: RunLog
    output_models: OutputModels
    run_ids: RunIds | None = None
    candidate_extras: list[Extras] = field(default_factory=list)
    num_steps: int = 0
    last_change: Change = field(default_factory=Change)
    undo_steps: tuple[UndoStep, ...] = ()

    @property
    def specs(self) -> list[OutputSpec]:
        """The outputs, with their goals and limits."""
        return self.planner.specs

    def context(self, fixed: Mapping[str, Any] | None = None) -> PlanningContext:
        """Return the context for planning, in which some inputs may have ``fixed`` values."""
        context = PlanningContext.of(self.space, self.log, self.planner.repeats)
        if fixed is None or len(fixed) == 0:
            return context
        return replace(context, space=self.space.fixing(fixed))

    @property
    def _exchange_context(self) -> ExchangeContext:
        """What is needed to read the user's runs, and to give runs to the user."""
        return ExchangeContext(self.space, self.log, self.specs, self.run_ids, self.num_steps)

    def last_pending(self, count: int) -> Any:
        """Return the last ``count`` pending runs in the user's form."""
        return self.behavior.exchange.give_pending(self._exchange_context, count)

    def to_frame(self, with_reasons: bool = False) -> Any:
        """Return the DataFrame of `SequentialDesign.to_frame`."""
        return runs_to_frame(self.space.schema, self.log, self.specs, self.run_ids, with_reasons)

    def compared(self, X: ArrayLike, Y: ArrayLike, is_complete: bool) -> Told:
        """Return what the arguments of ``tell`` would change."""
        return self.behavior.exchange.tell(self._exchange_context, X, Y, is_complete)

    def narrowed_to(self, space: SearchSpace) -> Self:
        """Return the state in a part of its space, whose candidates keep their extra columns."""
        extras = self.candidate_extras
        if extras:
            assert space.candidates is not None
            extras = extras_at(self.space, extras, space.candidates).tolist()
        return replace(self, space=space, candidate_extras=extras)

    def with_proposals(
        self, count: int, fixed: Mapping[str, Any] | None = None, shared: Sequence[int] = ()
    ) -> Self:
        """Return the state with ``count`` more pending runs, in a step that is not yet complete.

        The inputs at the positions ``shared`` have one value in all of them. There are fewer runs
        if they may not repeat and the space is used up.
        """
        if self.space.lacks_rule:
            raise ValueError(LOST_RULE)
        planner = copy.copy(self.planner)  # proposing advances its counters
        context = planner.sharing(self.context(fixed), shared, count, self.models)
        log = planner.propose(context, count, self.models)
        asked = log.pending_runs[len(self.log.pending) :]
        planner.num_asked += len(asked)
        asked = replace(
            asked,
            steps=np.full(len(asked), self.num_steps + 1),
            extras=extras_at(self.space, self.candidate_extras, asked.X),
        )
        run_ids = self.run_ids
        if run_ids is not None:
            run_ids, asked = run_ids.assigned(asked, in_use=self.log.runs.ids)
        log = replace(log, pending_runs=self.log.pending_runs.followed_by(asked))
        return replace(self, planner=planner, log=log, run_ids=run_ids)

    def step_to(self, after: Self, change: Change) -> Self:
        """Return the state ``after`` a step from this one, with the way back."""
        runs = self.log.runs
        num_shared = runs.num_leading_equal(after.log.runs)
        # Indexing makes a copy, where a slice would keep all the runs in memory.
        other_runs = runs[np.arange(num_shared, len(runs))]
        way_back = UndoStep(num_shared, other_runs, self.planner.progress, self.last_change)
        return replace(
            after,
            num_steps=self.num_steps + 1,
            last_change=change,
            undo_steps=(*self.undo_steps, way_back)[-_MAX_UNDO_STEPS:],
        )

    def asked(self, count: int, fixed: Mapping[str, Any] | None, shared: Sequence[int]) -> Self:
        """Return the state after ``count`` runs have been asked for."""
        after = self.with_proposals(count, fixed, shared)
        num_found = len(after.log.pending) - len(self.log.pending)
        if num_found == 0:
            raise ValueError(used_up_message(fixed))
        if num_found < count:
            reason = "No more have these shared values." if shared else used_up_message(fixed)
            warn(f"Only {num_found} of {count} runs are proposed. {reason}", DesignWarning)
        return self.step_to(after, after.log.change())

    def told(self, told: Told) -> Self:
        """Return the state with the user's results."""
        after = replace(self._with_log(told.log), space=told.space)
        if self.run_ids is not None:
            after = replace(after, run_ids=self.run_ids.after(told.log.runs.ids))
        return self.step_to(after, told.change)

    def cancelled(self, X: ArrayLike) -> Self:
        """Return the state without the pending runs that the user's ``X`` names; None means all."""
        runs = self.log.runs
        is_cancelled = runs.status == Status.PENDING
        if X is not None:
            rows = self.behavior.exchange.find_pending(self._exchange_context, X)
            is_cancelled = np.isin(np.arange(len(runs)), rows)
        log = self.log.with_cancelled(is_cancelled)
        change = log.change(cancelled=self.log.names_of(is_cancelled))
        return self.step_to(replace(self, log=log), change)

    def undone(self) -> Self:
        """Return the state before the last step. IDs that were given out are not used again."""
        if not self.undo_steps:
            raise ValueError(
                f"There is nothing to undo. A design keeps its last {_MAX_UNDO_STEPS} steps; to "
                "go further back, tell the right sheet with replace=True."
            )
        step = self.undo_steps[-1]
        return replace(
            self._with_log(RunLog.of(step.runs_before(self.log.runs))),
            planner=self.planner.with_progress(step.progress),
            last_change=step.last_change,
            undo_steps=self.undo_steps[:-1],
        )

    def _with_log(self, log: RunLog) -> Self:
        """Return the state with another log.

        If a finished run has changed, it has no models and no trust region.
        """
        if log.extends(self.log):
            return replace(self, log=log)
        planner = replace(self.planner, trust_region=None)
        return replace(self, log=log, planner=planner, output_models=self.output_models.cleared())

    def model(self, output: int = 0, sheet_rows: Index | None = None) -> ReplicatedGP:
        """Return the model of one output, after fitting it to any runs that it has not seen.

        Its warnings name runs by these ``sheet_rows``, as in `Told.rows`, if they have no IDs.
        """
        spec = self.specs[output]
        return self.output_models.fitted(self.space, self.log, output, spec, sheet_rows)

    def models(self, rows: Index | None = None) -> list[Any]:
        """Return each output's model of all finished runs, or of some ``rows``, with any seeds."""
        return [self.model_for_planning(output, rows) for output in range(len(self.specs))]

    def model_for_planning(
        self, output: int, rows: Index | None = None, average: bool = False
    ) -> Any:
        """Return one output's model of `models`, which for ``rows`` is averaged only on request."""
        spec = self.specs[output]
        return self.output_models.for_planning(self.space, self.log, output, spec, rows, average)

    def fit(self, sheet_rows: Index | None = None) -> None:
        """Bring the model of every output that has values up to date.

        Fitting at once keeps the proposals independent of when a model is read.
        """
        for output in range(len(self.specs)):
            if len(self.log.of_output(output).Y):
                self.model(output, sheet_rows)  # reading a model fits it

    def parts(self) -> DesignParts:
        """Return all that a file must hold."""
        planner, output_models, run_ids = self.planner, self.output_models, self.run_ids
        settings = DesignSettings(
            outputs=[tuple(spec) for spec in self.specs],
            horizon_rule=planner.horizon_rule,
            seed=planner.seed,
            threshold=planner.threshold,
            target_ratio=planner.target_ratio,
            initial_sites=planner.initial_sites,
            repeats=planner.repeats,
            common_seeds=output_models.common_seeds,
            model_name=output_models.model_name,
            model_options=output_models.model_options,
            run_id=None if run_ids is None else run_ids.column,
        )
        return DesignParts(
            settings=settings,
            space=self.space,
            candidate_extras=self.candidate_extras,
            runs=self.log.runs,
            progress=planner.progress,
            next_id=1 if run_ids is None else run_ids.next_number,
            num_steps=self.num_steps,
            last_change=self.last_change,
            undo_steps=self.undo_steps,
            models=[None if model is None else model.parts() for model in output_models.models],
        )

    @classmethod
    def from_parts(cls, parts: DesignParts) -> Self:
        """Return the state whose `parts` these are."""
        settings = parts.settings
        planner = Planner(
            specs=[OutputSpec(*output) for output in settings.outputs],
            horizon_rule=settings.horizon_rule,
            horizon=parts.progress.horizon,
            seed=settings.seed,
            threshold=settings.threshold,
            target_ratio=settings.target_ratio,
            initial_sites=settings.initial_sites,
            repeats=settings.repeats,
        )
        model_class = MODEL_CLASSES[settings.model_name]
        models = [None if each is None else model_class.from_parts(each) for each in parts.models]
        return cls(
            space=parts.space,
            behavior=behavior_for(parts.space),
            planner=planner.with_progress(parts.progress),
            log=RunLog.of(parts.runs),
            output_models=OutputModels(
                settings.model_name, settings.model_options, settings.common_seeds, models
            ),
            run_ids=None if settings.run_id is None else RunIds(settings.run_id, parts.next_id),
            candidate_extras=parts.candidate_extras,
            num_steps=parts.num_steps,
            last_change=parts.last_change,
            undo_steps=parts.undo_steps,
        )


def used_up_message(fixed: Mapping[str, Any] | None = None) -> str:
    """Return the sentences that say that no input is left to run."""
    where = f" with {fixed}" if fixed is not None and len(fixed) else ""
    return (
        f"The space is used up: every input{where} has been run or is pending. See best(), or "
        "widen the space, or pass repeats=True."
    )
