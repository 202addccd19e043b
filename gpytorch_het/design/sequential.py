"""`SequentialDesign`, the public face of a design. Its data is one `DesignState` (``state.py``).

``tell`` reads the user's arrays or table in ``io/arrays_or_tables.py``. A table is read by
``io/sheet.py``, and ``io/compare.py`` finds what it changes in the record (``run_log.py``). Then
``output_models.py`` updates the models.

``ask`` hands the space and the runs (``planning/context.py``) to ``planning/planner.py``, which
lists the routes by which a run is chosen. The proposals join the run log as pending.

Each step is kept for ``undo``, and written to the checkpoint, if there is one.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from gpytorch_het.data.change import Change
from gpytorch_het.design import recommend
from gpytorch_het.design.arguments import (
    checked_planner,
    checked_run_ids,
    checked_shared,
    checked_space,
    restricted_space,
)
from gpytorch_het.design.expected_gain import describe_gain, gain_from_pending, has_one_gain
from gpytorch_het.design.io.extras import read_candidate_extras
from gpytorch_het.design.output_models import OutputModels
from gpytorch_het.design.outputs import checked_outputs, is_single_objective
from gpytorch_het.design.recommendation import Recommendation
from gpytorch_het.design.resume import resume
from gpytorch_het.design.run_log import History, RunLog, first_at_site
from gpytorch_het.design.runner import Runner
from gpytorch_het.design.space_behavior import behavior_for
from gpytorch_het.design.state import DesignState
from gpytorch_het.design.status import describe_record, status_rows
from gpytorch_het.models import HetGP
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.reporting.layout import format_rows
from gpytorch_het.runtime.parallel import require_executor
from gpytorch_het.runtime.progress import progress_bar
from gpytorch_het.saving import records
from gpytorch_het.saving.checkpoint import Checkpoint
from gpytorch_het.saving.design_parts import DesignParts
from gpytorch_het.saving.files import PathLike
from gpytorch_het.space.constraints import Constraint
from gpytorch_het.space.rule import Allow
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_count

Simulator = Callable[..., ArrayLike]


class SequentialDesign:
    """Chooses runs of a noisy simulator one after another.

    With no data it starts from a space-filling design. Runs that were asked for and not yet told
    are pending, and later proposals allow for them. Printing it gives its phase, its best input,
    the pending runs, and whether another batch is worth it.

    Args:
        bounds: The box to search, ``(2, d)``; then inputs are tensors. Or a dict that gives each
            input's name a `Range`, a pair ``(low, high)``, `Levels` or a `Choice`; then inputs are
            tables.
        goal: ``"imspe"`` to know the mean everywhere, ``"predict"`` to predict single runs,
            ``"maximize"`` or ``"minimize"`` for the best mean, ``"target"`` for the runs that come
            closest to ``target``, or ``"contour"`` to find where the mean crosses ``threshold``. Or
            objectives to trade off, as in ``{"yield": "maximize", "cost": "minimize"}``.
        horizon: ``"adapt"`` leaves the choice between replicates and new sites to the design. A
            number, or the rule ``"target"``, has `optimize_lookahead` choose each run.
        seed: The same seed and the same results give the same proposals.
        threshold: The level for ``goal="contour"``, in Y's units.
        target_ratio: Sites over runs, for ``horizon="target"``.
        candidates: A finite set of inputs, ``(m, d)`` or a table, that all proposals come from.
        initial_sites: Size of the space-filling start. By default 10 or 2d for d inputs,
            whichever is larger, and none if the user's own data has at least d + 2 sites.
        model_class: `HetGP`, `HomGP`, `HetTP` or `HomTP`.
        model_options: Keyword arguments for it, such as ``{"warp": True}``; no modules.
            By default ``site_effect`` is False, and ``noise_varies`` True for a target or for risk.
        output: The name of the output's column. By default ``"y"``.
        constraints: Linear constraints on named inputs, each like
            ``({"a": 1, "b": 2}, "<=", 10)``; also with ``">="`` or ``"=="``. And any `AtMost`.
        limits: Bounds on the means of named outputs, as in ``{"impurity": (None, 0.5)}``.
        checkpoint: A file that is written after every change, and resumed from if it is there.
        run_id: The name of a column of IDs, for a space with names. `ask` gives each run an ID,
            and `tell` knows a row by it. The other columns of a table, such as notes, are kept.
        common_seeds: Have `run` give one seed to several runs at different inputs, so that their
            differences show through the noise. Predictions are of the mean over all seeds.
        repeats: False never proposes an input that has been run or is pending, as for a table of
            results to look up.
        target: The value for the goal ``"target"``, in Y's units, or a dict by the outputs' names.
            The best input has the least expected squared miss of a run: bias² + noise variance.
        risk_aversion: Judge an input by its mean less this many noise sds or, if minimising, plus
            so many. One number is for all such objectives; a dict gives it by name.
        allow: A rule that every proposal and recommendation must meet. It gets a DataFrame of
            inputs, and returns True or False for each row. A file cannot hold it: a design that is
            loaded or resumed without it can be read and told results, but refuses to propose.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        goal: str | Mapping[str, str] = "imspe",
        horizon: int | str = "adapt",
        seed: Seed = 0,
        *,
        threshold: float | None = None,
        target_ratio: float | None = None,
        candidates: ArrayLike = None,
        initial_sites: int | None = None,
        model_class: type[ReplicatedGP] = HetGP,
        model_options: Mapping[str, Any] | None = None,
        output: str | None = None,
        constraints: Sequence[Constraint] | None = None,
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
        checkpoint: PathLike | None = None,
        run_id: str | None = None,
        common_seeds: bool = False,
        repeats: bool = True,
        target: float | Mapping[str, float] | None = None,
        risk_aversion: float | Mapping[str, float] | None = None,
        allow: Allow | None = None,
    ) -> None:
        specs = checked_outputs(goal, output, limits, target, risk_aversion)
        space = checked_space(bounds, constraints, candidates, specs)
        box, run_ids = space.full_box, checked_run_ids(run_id, space, specs)
        candidate_extras = []
        if run_id is not None and candidates is not None:
            used = [run_id, *(spec.name for spec in specs)]
            candidate_extras = read_candidate_extras(space, candidates, used)
        self._state = DesignState(
            space=space,
            behavior=behavior_for(space),
            planner=checked_planner(
                specs, horizon, seed, threshold, target_ratio, initial_sites, repeats
            ),
            log=RunLog.empty(box, len(specs)),
            output_models=OutputModels.from_arguments(
                model_class, model_options, box, specs, common_seeds
            ),
            run_ids=run_ids,
            candidate_extras=candidate_extras,
        )
        if allow is not None:
            self._state = self._state.narrowed_to(restricted_space(space, allow))
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        saved = None if self._checkpoint is None else self._checkpoint.read()
        if saved is None:
            self._commit(self._state)
        else:
            self._state = resume(self._state, DesignState.from_parts(saved))

    def _commit(self, state: DesignState) -> None:
        """Write ``state`` to any checkpoint and adopt it. If writing fails, nothing changes."""
        if self._checkpoint is not None:
            self._checkpoint.write(state.parts())
        self._state = state

    @property
    def state(self) -> DesignState:
        """All that the design knows, for the package's plots and reports. It is not public."""
        return self._state

    @property
    def model(self) -> ReplicatedGP:
        """The model of the first output, fitted to all finished runs.

        With ``common_seeds`` it offers `predict`, `noise` and `replicates`.
        """
        return self._state.model_for_planning(0)

    @property
    def models(self) -> dict[str, ReplicatedGP]:
        """The model of each output, by its name."""
        return dict(
            zip((spec.name for spec in self._state.specs), self._state.models(), strict=True)
        )

    @property
    def goals(self) -> dict[str, str]:
        """The goal of each output that has one, by its name."""
        return {spec.name: spec.goal for spec in self._state.specs if spec.goal}

    @property
    def pending(self) -> Any:
        """Inputs that were asked for and neither told nor cancelled, as `ask` gives them."""
        return self._state.last_pending(len(self._state.log.pending))

    @property
    def last_change(self) -> Change:
        """What the last `ask`, `tell`, `cancel` or `run` did to the record."""
        return copy.deepcopy(self._state.last_change)

    @property
    def history(self) -> History:
        """All finished runs."""
        log = self._state.log
        return History(
            X=self._state.space.schema.as_given(log.X),
            Y=log.Y.clone(),
            is_replicate=~first_at_site(log.X),
            horizon=log.horizons.clone(),
        )

    def to_frame(self, *, reasons: bool = False) -> Any:
        """Return every run in a DataFrame, with a ``status``: done, failed or pending, in order.

        With ``reasons``, the column ``reason`` says why each run was proposed.
        """
        return self._state.to_frame(reasons)

    def ask(
        self,
        q: int = 1,
        *,
        fixed: Mapping[str, Any] | None = None,
        shared: Sequence[str] | None = None,
    ) -> Any:
        """Propose ``q`` runs, which become pending: ``(q, d)``, or a DataFrame. They may repeat.

        Args:
            q: The number of runs.
            fixed: Values that named inputs must have in this batch, such as today's date.
            shared: The names of inputs that must have one value in the whole batch, such as an
                oven's temperature. The design chooses it.

        Raises:
            ValueError: If ``repeats`` is False and no input is left. If fewer than ``q`` are, they
                come with a warning.
        """
        num_pending = len(self._state.log.pending)
        positions = checked_shared(shared, self._state.space)
        self._commit(self._state.asked(as_count(q, "q"), fixed, positions))
        return self._state.last_pending(len(self._state.log.pending) - num_pending)

    def tell(self, X: ArrayLike, Y: ArrayLike = None, *, replace: bool = False) -> Self:
        """Add finished runs, asked for or not, and refit. ``X`` is ``(m, d)``, ``Y`` ``(m,)``.

        If the space has names, pass one table with the inputs and the outputs. A blank output
        means no value, and a run with no output at all has failed. Rows that were told before are
        not added again, but may correct their runs. With ``replace``, that table is the whole
        record, and other finished or failed runs are dropped. `last_change` says what was done.

        Raises:
            ValueError: If a row has no ID though ``run_id`` is set or, without ``run_id``, if a
                row could be either of two runs. Nothing is changed.
        """
        told = self._state.compared(X, Y, replace)
        self._commit(self._state.told(told))
        self._state.fit(told.rows)
        return self

    def preview(self, X: ArrayLike, Y: ArrayLike = None, *, replace: bool = False) -> Change:
        """Return what `tell` would do with these arguments, and change nothing.

        It raises and warns as `tell` would, but fits no model, and so finds no outliers.
        """
        return self._state.compared(X, Y, replace).change

    def cancel(self, X: ArrayLike = None) -> Self:
        """Give up the pending runs at ``X``, ``(m, d)`` or a table, or all of them.

        With ``run_id``, ``X`` is a table with that column, a list of IDs, or one ID.
        """
        self._commit(self._state.cancelled(X))
        return self

    def undo(self) -> Self:
        """Put the record back as it was before the last `ask`, `tell`, `cancel` or `run`.

        Each call goes one step further back, up to 20, also after a restart. There is no redo.
        """
        self._commit(self._state.undone())
        self._state.fit()
        return self

    def run(
        self,
        simulator: Simulator,
        budget: int,
        *,
        q: int = 1,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Ask, simulate and tell until ``budget`` runs have finished in all.

        If the simulator raises or is interrupted, the finished runs are kept, the others are
        cancelled, and the error is raised. Calling `run` again goes on from there. Later runs keep
        away from a NaN in an objective, and a run with nothing but NaN has failed. With array
        bounds that raises an error too; if the space has names it only counts toward the budget.

        Args:
            simulator: Maps a NumPy array of inputs ``(m, d)`` to outputs ``(m,)``. If the space has
                names it gets a DataFrame, and may return a table or a dict of the outputs. If it
                has an argument ``seeds``, that gets a whole number for each run, which `to_frame`
                lists. Each is new, unless the design has ``common_seeds``.
            budget: Counts every finished run, also the user's own and the initial ones.
            q: Runs in each call to the simulator, after the initial design. With an executor, the
                runs that are under way at once; 1 means one for each worker.
            executor: A ``concurrent.futures`` executor or a Dask ``Client``, which is given each
                run as a task, and a new one whenever one finishes. So the proposals depend on the
                timing. Every process gets a copy of the simulator, so one that holds a seeded
                generator must reseed itself, or all copies will draw the same noise.
            progress: Whether to show a bar. By default only in a terminal or notebook.
        """
        budget, q = as_count(budget, "budget"), as_count(q, "q")
        require_executor(executor)
        runner = Runner(self._state, simulator, self._adopt, self._checkpoint)
        try:
            with progress_bar(max(budget - runner.spent, 0), "runs", progress) as bar:
                if executor is None:
                    runner.run_in_batches(budget, q, bar.update)
                else:
                    runner.run_on_executor(executor, budget, q, bar.update)
        finally:  # so that a proposal which raised is not made again
            self._state = dataclasses.replace(self._state, planner=runner.state.planner)
        runner.warn_at_end(budget)
        return self

    def _adopt(self, state: DesignState) -> None:
        """Make ``state`` the design's own, without writing it."""
        self._state = state

    def best(
        self,
        maximize: bool | None = None,
        *,
        anywhere: bool = False,
        fixed: Mapping[str, Any] | None = None,
    ) -> Recommendation:
        """Return the site in the space with the best posterior mean, and the prediction there.

        With a ``target`` or ``risk_aversion``, the best is by that goal, which counts the noise.
        The nearest choice stands in for a site that cannot be chosen; for one outside the box, only
        if there is none inside. Any ``limits`` are met with a probability of 90%. With several
        objectives it is a compromise from `pareto`, and the prediction is of the first.

        Args:
            maximize: By default the best is the highest, unless the goal is ``"minimize"``.
            anywhere: Also take an input that was not run, if its mean is better by about its sd.
                Once a trust region has taken over, this changes nothing.
            fixed: Values that named inputs must have, as for `ask`.
        """
        return recommend.best(self._state, maximize, anywhere, fixed)

    def pareto(self, *, anywhere: bool = False, fixed: Mapping[str, Any] | None = None) -> Any:
        """Return the sites within the limits that no other beats in every objective's mean.

        They come as a DataFrame of the inputs, each output's posterior mean and its ``_sd``, and
        the ``runs`` made there, best first in the first objective. The arguments are as for `best`.
        An objective with a ``target`` or ``risk_aversion`` is compared by that goal, and also has a
        column ``_noise_sd``.
        """
        return recommend.pareto(self._state, anywhere, fixed)

    def expected_gain(self, q: int | None = None) -> float:
        """Return what ``q`` more runs and any pending ones are expected to bring, in Y's units.

        When optimising it is the gain in the best posterior mean, after any allowance for risk. For
        a target it is the fall in a run's root mean squared miss, and for the other goals in the
        root mean squared error of the mean over the box. By default ``q`` is the size of the last
        batch. It trusts the model, which may have missed a narrow peak.
        """
        state = self._state
        if not is_single_objective(state.specs):
            raise ValueError("There is no one gain with several outputs or limits. Use pareto().")
        count = state.planner.batch_size if q is None else as_count(q, "q")
        return gain_from_pending(state.with_proposals(count))

    def outlook(self) -> str:
        """Return `expected_gain` in words; nothing while filling space, or with several outputs."""
        if not has_one_gain(self._state):
            return ""
        count = self._state.planner.batch_size
        return f"expected gain: {describe_gain(self._state, self.expected_gain(), count)}"

    def save(self, path: PathLike) -> None:
        """Write the design to one file, atomically. Loaded, it makes the same next proposals."""
        if self._checkpoint is not None and Path(path).resolve() == self._checkpoint.path:
            self._commit(self._state)
        else:
            records.save(path, self._state.parts())

    @classmethod
    def from_parts(cls, parts: DesignParts) -> Self:
        """Return the design that a file held, with no checkpoint. `load` calls this."""
        design = cls.__new__(cls)
        vars(design).update(_state=DesignState.from_parts(parts), _checkpoint=None)
        return design

    def __str__(self) -> str:
        return repr(self) + format_rows("", status_rows(self._state))

    def __repr__(self) -> str:
        goal = self._state.behavior.exchange.describe_goals(self._state.specs)
        return f"SequentialDesign(goal={goal}: {describe_record(self._state.log)})"
