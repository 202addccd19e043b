"""The sequential design itself."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from gpytorch_het.acquisition.horizon import as_ratio
from gpytorch_het.design import recommend, sheet
from gpytorch_het.design.output_models import OutputModels
from gpytorch_het.design.outputs import checked_outputs, is_plain
from gpytorch_het.design.planner import Planner
from gpytorch_het.design.recommend import Recommendation
from gpytorch_het.design.run_log import History, first_at_site
from gpytorch_het.design.runner import Runner
from gpytorch_het.design.state import DesignState, checked_space
from gpytorch_het.models import HetGP
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.runtime.parallel import require_executor
from gpytorch_het.runtime.resources import progress_bar
from gpytorch_het.saving import records
from gpytorch_het.saving.archive import PathLike
from gpytorch_het.saving.checkpoint import Checkpoint
from gpytorch_het.saving.design_parts import DesignParts
from gpytorch_het.space.region import Constraint
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.alignment import (
    agreed_names,
    column_names,
    require_aligned,
    require_names,
)
from gpytorch_het.validation.arguments import (
    ArrayLike,
    Seed,
    as_count,
    as_inputs,
    as_number,
    as_outputs,
    as_seed,
    require_choice,
)

Simulator = Callable[..., ArrayLike]


class SequentialDesign:
    """Chooses runs of a noisy simulator one after another.

    With no data it starts from a space-filling design. Runs that were asked for and not yet told
    are pending, and later proposals allow for them.

    Args:
        bounds: The box to search, ``(2, d)``; then inputs are tensors. Or a dict that gives each
            input's name a `Range`, a pair ``(low, high)`` or a `Choice`; then inputs are tables.
        goal: ``"imspe"`` to know the mean everywhere, ``"predict"`` to predict single runs,
            ``"maximize"`` or ``"minimize"`` for the best mean, or ``"contour"`` to find where the
            mean crosses ``threshold``. Or objectives to trade off, as in
            ``{"yield": "maximize", "cost": "minimize"}``.
        horizon: ``"adapt"`` leaves the choice between replicates and new sites to the design. A
            number, or the rule ``"target"``, has `optimize_lookahead` choose each run.
        seed: The same seed and the same results give the same proposals.
        threshold: The level for ``goal="contour"``, in Y's units.
        target_ratio: Sites over runs, for ``horizon="target"``.
        candidates: A finite set of inputs, ``(m, d)`` or a table, that all proposals come from.
        initial_sites: Size of the space-filling start. By default 10 or 5d, whichever is larger,
            and none if the user's own data has at least d + 2 sites.
        model_class: `HetGP`, `HomGP`, `HetTP` or `HomTP`.
        model_options: Keyword arguments for it, such as ``{"warp": True}``; no modules.
        output: The name of the output's column. By default ``"y"``.
        constraints: Linear ones on named inputs, each like ``({"a": 1, "b": 2}, "<=", 10)``; also
            with ``">="`` or ``"=="``.
        limits: On the means of named outputs, as in ``{"impurity": (None, 0.5)}``.
        checkpoint: A file that is written after every change, and resumed from if it is there.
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
    ) -> None:
        specs = checked_outputs(goal, output, limits)
        log, options, names = checked_space(bounds, constraints, candidates, specs)
        goal = str(specs[0].goal)
        if horizon != "adapt" and not is_plain(specs):
            raise ValueError("A lookahead takes one output and no limits. Leave out horizon.")
        if isinstance(horizon, str):
            require_choice(horizon, "horizon", ("adapt", "target"))
        if (goal == "contour") != (threshold is not None):
            raise ValueError('Pass a threshold with goal="contour", and only then.')
        if (horizon == "target") != (target_ratio is not None):
            raise ValueError('Pass a target_ratio with horizon="target", and only then.')
        planner = Planner(
            goal=goal,
            rule=horizon if isinstance(horizon, str) else None,
            horizon=0 if isinstance(horizon, str) else as_count(horizon, "horizon", -1),
            seed=as_seed(seed),
            threshold=None if threshold is None else as_number(threshold, "threshold"),
            target_ratio=None if target_ratio is None else as_ratio(target_ratio),
            candidates=options,
            specs=specs,
            initial_sites=None
            if initial_sites is None
            else as_count(initial_sites, "initial_sites"),
        )
        output_models = OutputModels.checked(model_class, model_options, log.bounds, len(specs))
        self._state = DesignState(
            planner, log, dataclasses.replace(output_models, column_names=names)
        )
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        if self._checkpoint is not None:
            if (saved := self._checkpoint.read()) is None:
                self._commit(self._state)
            else:
                self._state = self._state.resuming(DesignState.from_parts(saved))

    def _commit(self, state: DesignState) -> None:
        """If the checkpoint cannot be written, the design stays as it was."""
        if self._checkpoint is not None:
            self._checkpoint.write(state.parts())
        self._state = state

    @property
    def model(self) -> ReplicatedGP:
        """The model of the first output, fitted to all finished runs."""
        return self._state.model()

    @property
    def models(self) -> dict[str, ReplicatedGP]:
        """The model of each output, by its name."""
        return {spec.name: self._state.model(k) for k, spec in enumerate(self._state.planner.specs)}

    @property
    def goals(self) -> dict[str, str]:
        """The goal of each output that has one, by its name."""
        return {spec.name: spec.goal for spec in self._state.planner.specs if spec.goal}

    @property
    def pending(self) -> Any:
        """Inputs that were asked for and neither told nor cancelled, as `ask` gives them."""
        return self._state.log.shown(self._state.log.pending)

    @property
    def history(self) -> History:
        """All finished runs."""
        return self._state.log.history

    def to_frame(self) -> Any:
        """Every run as a pandas DataFrame, with a ``status``: done, failed or pending, in order."""
        state = self._state
        return sheet.to_frame(state.log, state.planner.specs, state.output_models.column_names)

    def ask(self, q: int = 1, *, fixed: Mapping[str, Any] | None = None) -> Any:
        """Propose ``q`` runs, which become pending: ``(q, d)``, or a DataFrame. They may repeat.

        Args:
            q: The number of runs.
            fixed: Values that named inputs must have in this batch, such as today's date.
        """
        self._commit(self._state.asked(count := as_count(q, "q"), fixed))
        return self._state.log.shown(self._state.log.pending[-count:])

    def tell(self, X: ArrayLike, Y: ArrayLike = None, *, replace: bool = False) -> Self:
        """Add finished runs, asked for or not, and refit. ``X`` is ``(m, d)``, ``Y`` ``(m,)``.

        If the space has names, pass one table with the inputs and the outputs. An empty output
        marks a failed run. Rows that were told before are not added again, but may correct
        their results. With ``replace``, that table is the whole record, and other finished or
        failed runs are dropped.
        """
        if replace and (Y is not None or self._state.log.region is None):
            raise ValueError(
                "replace=True takes one table of inputs and outputs, for a named space."
            )
        state, log = self._state, self._state.log
        if log.region is not None:
            state = dataclasses.replace(
                state, log=sheet.told(log, X, Y, state.planner.specs, replace)
            )
            if not state.log.extends(log):  # a result was corrected
                state = dataclasses.replace(
                    state,
                    output_models=dataclasses.replace(
                        state.output_models, models=[None] * len(state.planner.specs)
                    ),
                )
        else:
            require_aligned(X=X, Y=Y)
            inputs = self._as_inputs(X)
            outputs = as_outputs(Y, "Y", len(inputs), inputs.device).detach()
            if len(inputs) == 0:
                return self
            log.warn_of_slips(inputs, outputs)
            names = agreed_names(column_names(X), state.output_models.column_names, "X")
            output_models = dataclasses.replace(state.output_models, column_names=names)
            state = dataclasses.replace(
                state, log=log.with_runs(inputs, outputs), output_models=output_models
            )
        self._commit(state)
        state.fit()
        return self

    def cancel(self, X: ArrayLike = None) -> Self:
        """Give up the pending runs at ``X``, ``(m, d)`` or a table, or all of them."""
        log = self._state.log
        rest = log.cancelled(log.pending if X is None else self._as_inputs(X))
        self._commit(dataclasses.replace(self._state, log=rest))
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
        cancelled, and the error is raised. Calling `run` again goes on from there. A NaN marks a
        failed run, and later runs keep away from it. With array bounds it raises an error too; if
        the space has names it only counts toward the budget.

        Args:
            simulator: Maps a NumPy array of inputs ``(m, d)`` to outputs ``(m,)``. If the space has
                names it gets a DataFrame, and may return a table or a dict of the outputs. If it
                has an argument ``seeds``, that gets a new whole number for each run, which
                `to_frame` lists.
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
        runner = Runner(self._state, simulator, self._keep)
        try:
            with progress_bar(max(budget - runner.spent, 0), "runs", progress) as bar:
                if executor is None:
                    runner.in_batches(budget, q, bar.update)
                else:
                    runner.on(executor, budget, q, bar.update)
        finally:  # so that a proposal which raised is not made again
            self._state = dataclasses.replace(self._state, planner=runner.state.planner)
        return self

    def _keep(self, state: DesignState) -> None:
        self._state = state  # finished runs stay in memory, even if the file cannot take them
        self._commit(state)

    def best(
        self,
        maximize: bool | None = None,
        *,
        anywhere: bool = False,
        fixed: Mapping[str, Any] | None = None,
    ) -> Recommendation:
        """The site in the space with the best posterior mean, and how sure the model is of it.

        The nearest choice stands in for a site that cannot be chosen; for one outside the box, only
        if there is none inside. Any ``limits`` are met with a probability of 90%. With several
        objectives it is a compromise from `pareto`, and the prediction is of the first.

        Args:
            maximize: By default the best is the highest, unless the goal is ``"minimize"``.
            anywhere: Take the best of all choices, run or not, which is usually better.
            fixed: As for `ask`.
        """
        return recommend.best(self._state.fixing(fixed), maximize, anywhere)

    def pareto(self, *, anywhere: bool = False, fixed: Mapping[str, Any] | None = None) -> Any:
        """The sites within the limits that no other beats in every objective, by posterior means.

        A DataFrame of the inputs, each output's mean and its ``_sd``, and the ``runs`` made there,
        best first in the first objective. The arguments are as for `best`.
        """
        return recommend.pareto(self._state.fixing(fixed), anywhere)

    def expected_gain(self, q: int | None = None) -> float:
        """What ``q`` more runs and any pending ones are expected to bring, in Y's units.

        When optimising it is the gain in the best posterior mean. For the other goals it is the
        fall in the root mean squared error of the mean over the box. By default ``q`` is the size
        of the last batch. It trusts the model, which may have missed a narrow peak.
        """
        planner = self._state.planner
        if not is_plain(planner.specs):
            raise ValueError("There is no one gain with several outputs or limits. Use pareto().")
        count, model = planner.batch_size if q is None else as_count(q, "q"), self.model
        return planner.gain_from(self._state.asked(count).log, model)

    def outlook(self) -> str:
        """`expected_gain` in words; nothing while filling space, or with several outputs."""
        planner, log = self._state.planner, self._state.log
        if not is_plain(planner.specs) or planner.is_filling(log):
            return ""
        count = planner.batch_size
        verbs = {"maximize": "raise the best mean", "minimize": "lower the best mean"}
        effect = verbs.get(planner.goal, "lower the typical error of the mean")
        runs = f"{count} more run{'s' * (count > 1)}" + " and those pending" * bool(
            len(log.pending)
        )
        return f"expected gain: {runs} should {effect} by {self.expected_gain():.2g}"

    def save(self, path: PathLike) -> None:
        """Write the design to one file, atomically. Loaded, it makes the same next proposals."""
        if self._checkpoint is not None and Path(path).resolve() == self._checkpoint.path:
            return self._commit(self._state)
        records.save(path, self._state.parts())

    @classmethod
    def from_parts(cls, parts: DesignParts) -> Self:
        design = cls.__new__(cls)
        vars(design).update(_state=DesignState.from_parts(parts), _checkpoint=None)
        return design

    def __str__(self) -> str:
        return f"{self!r}\n  {self.outlook()}".rstrip()

    def __repr__(self) -> str:
        log = self._state.log
        goal = self._state.planner.goal if log.region is None else self.goals
        failed = f", {len(log.failed)} failed" if len(log.failed) else ""
        return (
            f"SequentialDesign(goal={goal!r}: {len(log.Y):,} runs on "
            f"{first_at_site(log.X).sum():,} sites, {len(log.pending)} pending{failed})"
        )

    def _as_inputs(self, X: ArrayLike) -> Tensor:
        log, box = self._state.log, self._state.log.bounds
        if log.region is not None:
            return sheet.read_inputs(log, Table(X, "For a space with names, X"))
        require_names(X, self._state.output_models.column_names, "X")
        inputs = as_inputs(X, "X", box.shape[1], box.device).detach()
        return log.as_known(inputs, self._state.planner.candidates)
