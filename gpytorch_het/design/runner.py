"""The loop of ask, simulate and tell."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.design import sheet
from gpytorch_het.design.state import DesignState
from gpytorch_het.runtime.parallel import Tasks, count_workers
from gpytorch_het.validation.alignment import row_labels
from gpytorch_het.validation.arguments import as_vector


def _takes_seeds(simulator: Callable[..., Any]) -> bool:
    try:
        parameter = inspect.signature(simulator).parameters.get("seeds")
    except (TypeError, ValueError):  # not written in Python
        return False
    return parameter is not None and (
        parameter.default is None or parameter.default is parameter.empty
    )


class Runner:
    """Its ``state`` has the runs under way as pending. ``keep`` gets one that has not.

    So neither an error nor a killed process leaves a run pending that no one will finish.
    """

    def __init__(
        self, state: DesignState, simulator: Callable[..., Any], keep: Callable[[DesignState], None]
    ) -> None:
        self.state, self.simulator, self.keep = state, simulator, keep
        self.region, self.users_own = state.log.region, state.log
        self.error: Exception | None = None
        self.takes_seeds = _takes_seeds(simulator)
        # What has come in since the last proposal or fit, by the number of its task.
        self._asked, self._results = state, dict[int, tuple[Tensor, Tensor, Tensor]]()

    @property
    def spent(self) -> int:
        """Failed runs count only where they raise no error, or the loop might never end."""
        log = self.state.log
        return len(log.Y) + len(log.failed) * (self.region is not None)

    def in_batches(self, budget: int, q: int, advance: Callable[[int], Any]) -> None:
        while self.error is None and len(X := self._ask(budget - self.spent, q)):
            seeds = self._seeds(len(X))
            self._record(X, self._outputs(self._seeded(seeds)(self._argument(X)), X), seeds)
            self._fit()
            advance(len(X))
        if self.error is not None:
            raise self.error

    def on(self, executor: Any, budget: int, q: int, advance: Callable[[int], Any]) -> None:
        """Keep ``q`` runs under way or, if it is 1, one for each worker."""
        tasks, slots = Tasks(executor), q if q > 1 else count_workers(executor)
        try:
            while True:
                if self.error is None:
                    room = budget - self.spent - len(tasks), slots - len(tasks)
                    X = self._ask(*room)
                    for x, seed in zip(X[:, None], self._seeds(len(X))[:, None], strict=True):
                        tasks.submit(self._seeded(seed), self._argument(x), (x, seed))
                if len(tasks) == 0:
                    break
                before = self.spent
                self._collect(tasks, tasks.finishing())
                self._fit()
                advance(self.spent - before)
        finally:
            self._collect(tasks, [tasks.abandon()])
        if self.error is not None:
            raise self.error

    def _ask(self, left: int, wanted: int) -> Tensor:
        count = min(left, max(wanted, self.state.planner.sites_to_fill(self.state.log)))
        if count <= 0:
            return self.state.log.X[:0]
        state = self.state.asked(count)
        self.state, self._asked, self._results = state, state, {}
        return self.state.log.pending[-count:]

    def _seeds(self, count: int) -> Tensor:
        """For the last runs asked for. No two of a design's runs get the same one."""
        planner = self.state.planner
        # Runs that were told may have come from another design with this seed.
        told = int((self.users_own.all_seeds < 0).sum())
        first = int(np.random.SeedSequence([planner.seed, told]).generate_state(1)[0])
        seeds = (first + torch.arange(planner.asked - count, planner.asked)) % 2**31
        return seeds if self.takes_seeds else torch.full_like(seeds, -1)

    def _seeded(self, seeds: Tensor) -> Callable[[Any], Any]:
        return (
            partial(self.simulator, seeds=seeds.numpy().copy())
            if self.takes_seeds
            else self.simulator
        )

    def _fit(self) -> None:
        # From here on the order of the runs is settled.
        self._asked, self._results = self.state, {}
        if self.error is None:
            self.state.fit()

    def _argument(self, X: Tensor) -> Any:
        return X.cpu().numpy().copy() if self.region is None else self.region.schema.to_frame(X)

    def _outputs(self, result: Any, X: Tensor) -> Tensor:
        name = "The simulator's output"
        if self.region is not None:
            if (index := row_labels(result)) is not None and set(index) == set(range(len(X))):
                result = result.sort_index()  # it was sorted or shuffled
            return sheet.read_outputs(result, self.state.log, X, self.state.planner.specs, name)
        Y = as_vector(result, name, len(X)).detach()[:, None]
        return Y.where(Y.isfinite(), torch.nan)

    def _collect(self, tasks: Tasks, waves: Any) -> None:
        """Save each wave at once, but in the order asked, so that a quick batch is reproducible."""
        results = self._results
        for wave in waves:
            for number, (x, seed), future in wave:
                try:
                    results[number] = x, self._outputs(future.result(), x), seed
                except Exception as error:
                    self.error = self.error or error
            if wave and results:
                runs = (results[number] for number in sorted(results))
                self._record(*map(torch.cat, zip(*runs, strict=True)))
            tasks.forget(wave)

    def _record(self, X: Tensor, Y: Tensor, seeds: Tensor) -> None:
        state = self._asked
        log = sheet.with_results(state.log, X, Y, state.planner.specs, seeds)
        self.state, own = replace(state, log=log), self.users_own
        settled = replace(log, pending=own.pending, pending_horizons=own.pending_horizons)
        self.keep(replace(state, log=settled))
        if self.region is None and (failed := Y[:, 0].isnan().to(X.device)).any():
            self.error = self.error or ValueError(
                f"The simulator returned NaN or infinity at {X[failed][:5].tolist()}. The "
                "finished runs are kept. Call run() again to go on, away from these inputs."
            )
