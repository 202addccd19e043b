"""The loop of ask, simulate and tell."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gpytorch_het.data.inputs import as_vector
from gpytorch_het.data.labels import row_labels
from gpytorch_het.design import sheet
from gpytorch_het.design.state import State
from gpytorch_het.runtime.parallel import Tasks, count_workers


class Runner:
    """Its ``state`` has the runs under way as pending. ``keep`` gets one that has not.

    So neither an error nor a killed process leaves a run pending that no one will finish.
    """

    def __init__(
        self, state: State, simulator: Callable[[Any], Any], keep: Callable[[State], None]
    ) -> None:
        self.state, self.simulator, self.keep = state, simulator, keep
        self.region, self.users_own = state.ledger.region, state.ledger
        self.error: Exception | None = None
        # What has come in since the last proposal or fit, by the number of its task.
        self._asked, self._results = state, dict[int, tuple[Tensor, Tensor]]()

    @property
    def spent(self) -> int:
        """Failed runs count only where they raise no error, or the loop might never end."""
        ledger = self.state.ledger
        return len(ledger.Y) + len(ledger.failed) * (self.region is not None)

    def in_batches(self, budget: int, q: int, advance: Callable[[int], Any]) -> None:
        while self.error is None and len(X := self._ask(budget - self.spent, q)):
            self._record(X, self._outputs(self.simulator(self._argument(X)), X))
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
                    for x in self._ask(*room).unsqueeze(1):
                        tasks.submit(self.simulator, self._argument(x), x)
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
        count = min(left, max(wanted, self.state.policy.sites_to_fill(self.state.ledger)))
        if count <= 0:
            return self.state.ledger.X[:0]
        state = self.state.asked(count)
        self.state, self._asked, self._results = state, state, {}
        return self.state.ledger.pending[-count:]

    def _fit(self) -> None:
        # From here on the order of the runs is settled.
        self._asked, self._results = self.state, {}
        if self.error is None:
            self.state.fit()

    def _argument(self, X: Tensor) -> Any:
        return X.cpu().numpy().copy() if self.region is None else self.region.schema.frame(X)

    def _outputs(self, result: Any, X: Tensor) -> Tensor:
        name = "The simulator's output"
        if self.region is not None:
            if (index := row_labels(result)) is not None and set(index) == set(range(len(X))):
                result = result.sort_index()  # it was sorted or shuffled
            return sheet.read_outputs(result, self.state.ledger, X, self.state.policy.aims, name)
        Y = as_vector(result, name, len(X)).detach()[:, None]
        return Y.where(Y.isfinite(), torch.nan)

    def _collect(self, tasks: Tasks, waves: Any) -> None:
        """Save each wave at once, but in the order asked, so that a quick batch is reproducible."""
        results = self._results
        for wave in waves:
            for number, x, future in wave:
                try:
                    results[number] = x, self._outputs(future.result(), x)
                except Exception as error:
                    self.error = self.error or error
            if wave and results:
                X, Y = map(torch.cat, zip(*(results[n] for n in sorted(results)), strict=True))
                self._record(X, Y)
            tasks.forget(wave)

    def _record(self, X: Tensor, Y: Tensor) -> None:
        state = self._asked
        ledger = sheet.with_results(state.ledger, X, Y, state.policy.aims)
        self.state, own = replace(state, ledger=ledger), self.users_own
        settled = replace(ledger, pending=own.pending, pending_horizons=own.pending_horizons)
        self.keep(replace(state, ledger=settled))
        if self.region is None and (failed := Y[:, 0].isnan().to(X.device)).any():
            self.error = self.error or ValueError(
                f"The simulator returned NaN or infinity at {X[failed][:5].tolist()}. The "
                "finished runs are kept. Call run() again to go on, away from these inputs."
            )
