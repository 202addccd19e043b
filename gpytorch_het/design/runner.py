"""The loop of ask, simulate and tell behind `SequentialDesign.run`."""

import inspect
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.change import Change
from gpytorch_het.design.io.match_pending import match_rows
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.seeds import Seeds
from gpytorch_het.design.state import DesignState, used_up_message
from gpytorch_het.runtime.parallel import Task, Tasks, count_workers
from gpytorch_het.runtime.warnings import DesignWarning, OutlierWarning, muted, warn
from gpytorch_het.saving.checkpoint import Checkpoint


class _Results(NamedTuple):
    """Runs that have ended.

    Attributes:
        X: Their coded inputs, ``(m, d)``.
        Y: Their outputs, ``(m, outputs)``, with NaN for a value that is missing.
        seeds: The seed that the simulator got for each, or −1, ``(m,)``.
    """

    X: Tensor
    Y: Tensor
    seeds: Tensor


class Runner:
    """One call of `SequentialDesign.run`.

    Args:
        state: The state of the design. The runner's own copy has the runs under way as pending.
        simulator: The user's function.
        adopt: Called with the new state whenever runs have ended. That state omits the runs under
            way, so neither an error nor a killed process leaves a run pending for ever.
        checkpoint: Where to write that state, or None. A worker's run is written as soon as it has
            finished, from the executor's thread, even while the next runs are being planned.
    """

    def __init__(
        self,
        state: DesignState,
        simulator: Callable[..., Any],
        adopt: Callable[[DesignState], None],
        checkpoint: Checkpoint | None,
    ) -> None:
        self.state = state
        self._simulator = simulator
        self._adopt = adopt
        self._checkpoint = checkpoint
        self._exchange = state.behavior.exchange
        self._initial = state
        self._takes_seeds = _takes_seeds(simulator)
        if state.output_models.common_seeds and not self._takes_seeds:
            raise ValueError(
                "With common_seeds=True the simulator needs an argument named seeds, as in "
                "simulator(X, seeds), and must draw each run's random numbers from its seed."
            )
        self._seed_source = Seeds(state)
        self._known_outliers = state.output_models.screenings()
        self._error: Exception | None = None
        # Results are added to the state of the last proposal or fit, in the order of their tasks.
        self._base_state = state
        self._results_by_task: dict[int, _Results] = {}
        # The results that the executor's threads have seen, and `state` does not hold yet.
        self._waiting: dict[int, _Results] = {}
        self._is_over = False
        self._writing = threading.RLock()

    @property
    def spent(self) -> int:
        """The number of the design's runs that count toward the budget."""
        return self._exchange.budget_spent(self.state.log)

    def run_in_batches(self, budget: int, q: int, advance: Callable[[int], Any]) -> None:
        """Call the simulator with ``q`` runs at a time, and ``advance`` with each batch's size."""
        while self._error is None:
            X = self._ask(q, at_most=budget - self.spent)
            if len(X) == 0:
                return
            seeds = self._seeds(X)
            result = self._seeded_simulator(seeds)(self._argument(X))
            self._record(_Results(X, self._outputs(result, X), seeds))
            self._fit()
            advance(len(X))
        raise self._error

    def run_on_executor(
        self, executor: Any, budget: int, q: int, advance: Callable[[int], Any]
    ) -> None:
        """Keep ``q`` runs under way or, if it is 1, one for each worker."""
        tasks = Tasks(executor, self._write_finished)
        num_slots = q if q > 1 else count_workers(executor)
        try:
            while True:
                if self._error is None:
                    X = self._ask(num_slots - len(tasks), at_most=budget - self.spent - len(tasks))
                    self._submit(tasks, X)
                if len(tasks) == 0:
                    break
                spent_before = self.spent
                self._collect(tasks, tasks.wait_for_finished())
                self._fit()
                advance(self.spent - spent_before)
        finally:
            with self._writing:  # a run that ends later must not overwrite what the user does next
                self._is_over = True
            self._collect(tasks, [tasks.cancel_unfinished()])
        if self._error is not None:
            raise self._error

    def warn_at_end(self, budget: int) -> None:
        """Warn of the new outliers that remain, and of a budget that could not be spent."""
        state = self.state
        state.output_models.warn_of_outliers(state.space, state.log, self._known_outliers)
        if self.spent < budget:
            warn(f"The runs stop at {self.spent}. {used_up_message()}", DesignWarning)

    def _ask(self, wanted: int, at_most: int) -> Tensor:
        """Propose ``wanted`` runs, or the rest of the space-filling start, and return them."""
        sites_missing = self.state.planner.space_filling(self.state.context()).sites_missing()
        count = min(at_most, max(wanted, sites_missing))
        if count <= 0:
            return self.state.log.X[:0]
        num_pending = len(self.state.log.pending)
        self.state = self.state.with_proposals(count)
        self._settle_order()
        return self.state.log.pending[num_pending:]

    def _fit(self) -> None:
        """Update the models with the results so far, if the next proposal will need them."""
        self._settle_order()
        if self._error is None and self.state.planner.trust_region is None:
            with muted(OutlierWarning):  # the next runs may show that they are real
                self.state.fit()

    def _settle_order(self) -> None:
        """Fix the order of the results so far, so that later ones come after them."""
        self._base_state, self._results_by_task = self.state, {}

    def _seeds(self, X: Tensor) -> Tensor:
        """Return a seed for each row of ``X``, the last runs asked for, or −1 if none is taken."""
        if not self._takes_seeds:
            return torch.full((len(X),), -1)
        return self._seed_source.for_runs(X, self.state.planner.num_asked)

    def _seeded_simulator(self, seeds: Tensor) -> Callable[[Any], Any]:
        """Return the simulator as a function of the inputs alone."""
        if self._takes_seeds:
            return partial(self._simulator, seeds=seeds.numpy().copy())
        return self._simulator

    def _argument(self, X: Tensor) -> Any:
        """Return coded inputs in the form that the simulator takes."""
        return self._exchange.simulator_argument(self.state.space, X)

    def _outputs(self, result: Any, X: Tensor) -> Tensor:
        """Return the simulator's ``result`` for the runs at ``X`` as ``(m, outputs)``."""
        return self._exchange.read_simulator_output(self.state.space, self.state.specs, X, result)

    def _submit(self, tasks: Tasks, X: Tensor) -> None:
        """Start one task for each row of ``X``, which are the last runs asked for."""
        seeds = self._seeds(X)
        for row in range(len(X)):
            x, seed = X[row : row + 1], seeds[row : row + 1]
            tasks.submit(self._seeded_simulator(seed), self._argument(x), (x, seed))

    def _collect(self, tasks: Tasks, groups: Iterable[Any]) -> None:
        """Record each group of tasks as soon as it has finished, and note the first error.

        The results are put in the order of their tasks, so that a quick batch is reproducible.
        """
        results = self._results_by_task
        for group in groups:
            for number, (x, seed), future in group:
                try:
                    results[number] = _Results(x, self._outputs(future.result(), x), seed)
                except Exception as error:
                    self._error = self._error or error
            if group and results:
                self._record(_joined(results), [task.number for task in group])
            tasks.remove(group)

    def _record(self, results: _Results, task_numbers: Iterable[int] = ()) -> None:
        """Store the state with all the ``results`` since the last proposal or fit."""
        with self._writing:
            self.state = self._with_results(self._base_state, results)
            for number in task_numbers:
                self._waiting.pop(number, None)
            stored = self._stored(self.state)
            self._adopt(stored)  # first, so that the runs stay in memory even if writing fails
            if self._waiting:
                self._write_waiting()
            elif self._checkpoint is not None:
                self._checkpoint.write(stored.parts())
        self._error = self._error or self._exchange.failure_error(results.X, results.Y)

    def _write_finished(self, task: Task) -> None:
        """Write a task's result to any checkpoint. This may be called from any thread."""
        if self._checkpoint is None or task.future.cancelled():
            return
        x, seed = task.tag
        # The main thread meets any error again when it collects the task, and raises it there.
        with self._writing, suppress(Exception):
            if not self._is_over and task.future.exception() is None:
                self._waiting[task.number] = _Results(
                    x, self._outputs(task.future.result(), x), seed
                )
                self._write_waiting()

    def _write_waiting(self) -> None:
        """Write the state with the waiting results, but with no models, as a fit may be running."""
        assert self._checkpoint is not None
        state = self._stored(self._with_results(self.state, _joined(self._waiting)))
        self._checkpoint.write(replace(state, output_models=state.output_models.cleared()).parts())

    def _with_results(self, state: DesignState, results: _Results) -> DesignState:
        """Return ``state`` with these ``results`` in place of runs that were under way."""
        X, Y = results.X, results.Y.to(results.X)
        first = len(self._initial.log.pending)  # those before were asked for by the user
        rows = first + match_rows(state.space, X, state.log.pending[first:])
        has_failed = Y.isnan().all(dim=-1)
        objectives = Y[:, [spec.goal is not None for spec in state.specs]]
        lacks_objective = objectives.isnan().any(dim=-1).cpu().numpy()
        log = state.log.with_runs(
            X, Y, rows, has_failed, results.seeds, state.num_steps + 1, lacks_objective
        )
        return replace(state, log=log)

    def _stored(self, state: DesignState) -> DesignState:
        """Return ``state`` without the runs under way, as one step from the initial state."""
        initial = self._initial
        log = replace(state.log, pending_runs=initial.log.pending_runs)
        return initial.step_to(replace(state, log=log), _change(initial.log, log))


def _change(before: RunLog, after: RunLog) -> Change:
    """Return the change by which finished and failed runs were added to the log ``before``."""
    rows = np.arange(len(after.runs))
    is_new = (rows >= len(before.X)) & (rows < len(after.X))
    has_failed = after.runs.has_failed & (rows >= len(after.X) + len(before.failed))
    return after.change(new=after.names_of(is_new), failed=after.names_of(has_failed))


def _joined(results_by_task: dict[int, _Results]) -> _Results:
    """Return the results of several tasks as one, in the order of the tasks."""
    parts = [results_by_task[number] for number in sorted(results_by_task)]
    return _Results(
        X=torch.cat([part.X for part in parts]),
        Y=torch.cat([part.Y for part in parts]),
        seeds=torch.cat([part.seeds for part in parts]),
    )


def _takes_seeds(simulator: Callable[..., Any]) -> bool:
    """Return whether the simulator has an argument ``seeds`` with no default other than None."""
    try:
        parameter = inspect.signature(simulator).parameters.get("seeds")
    except (TypeError, ValueError):  # not written in Python
        return False
    return parameter is not None and (
        parameter.default is None or parameter.default is parameter.empty
    )
