"""How runs pass between a design and its user or simulator: as arrays, or as tables."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from narwhals.dependencies import is_into_dataframe
from torch import Tensor

from gpytorch_het.data.run_table import Status
from gpytorch_het.design.io import sheet
from gpytorch_het.design.io.compare import Told, compare
from gpytorch_het.design.io.export import pending_to_frame, step_given_out
from gpytorch_het.design.io.match_pending import match_rows, snap_to_known
from gpytorch_het.design.io.run_ids import RunIds, find_ids
from gpytorch_het.design.io.sheet_warnings import find_duplicates
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Index
from gpytorch_het.runtime.warnings import DataWarning, DuplicateWarning, warn
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.table import Table, is_table
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_inputs,
    as_outputs,
    as_vector,
    name_items,
    name_rows,
)
from gpytorch_het.validation.label_alignment import (
    agreed_names,
    column_names,
    require_aligned,
    row_labels,
)

_SIMULATOR_OUTPUT = "The simulator's output"
_TABLE_OF_INPUTS = "For a space with names, X"
_MISUSED_REPLACE = "replace=True takes one table of inputs and outputs, for a named space."


class ExchangeContext(NamedTuple):
    """What an exchange needs to know of a design.

    Attributes:
        space: Where it searches.
        log: Its runs.
        specs: Its outputs.
        run_ids: Its column of IDs, or None.
        num_steps: The number of steps that it has taken.
    """

    space: SearchSpace
    log: RunLog
    specs: list[OutputSpec]
    run_ids: RunIds | None
    num_steps: int


class Exchange(ABC):
    """The form in which a design's user and simulator give and get runs."""

    @abstractmethod
    def tell(self, context: ExchangeContext, X: ArrayLike, Y: ArrayLike, is_complete: bool) -> Told:
        """Return what the arguments of `SequentialDesign.tell` change."""

    @abstractmethod
    def give_pending(self, context: ExchangeContext, count: int) -> Any:
        """Return the last ``count`` pending runs in the user's form."""

    @abstractmethod
    def find_pending(self, context: ExchangeContext, X: ArrayLike) -> Index:
        """Return the rows of ``log.runs`` that the user's ``X`` names, which must be pending."""

    @abstractmethod
    def simulator_argument(self, space: SearchSpace, X: Tensor) -> Any:
        """Return a copy of coded inputs in the form that a simulator takes."""

    @abstractmethod
    def read_simulator_output(
        self, space: SearchSpace, specs: list[OutputSpec], X: Tensor, result: Any
    ) -> Tensor:
        """Return the outputs of the runs at ``X``, ``(m, outputs)``, with NaN unless finite."""

    @abstractmethod
    def failure_error(self, X: Tensor, Y: Tensor) -> Exception | None:
        """Return the error with which `SequentialDesign.run` stops at these results, or None."""

    @abstractmethod
    def budget_spent(self, log: RunLog) -> int:
        """Return the number of runs that count toward the budget of `SequentialDesign.run`."""

    @abstractmethod
    def describe_input(self, space: SearchSpace, X: Tensor) -> str:
        """Return one coded input, ``(1, d)``, as text for a message."""

    @abstractmethod
    def describe_goals(self, specs: list[OutputSpec]) -> str:
        """Return the design's ``goal`` argument as text for its ``repr``."""


class ArrayExchange(Exchange):
    """Arrays with one output. Every row that is told is a new run, and a NaN is an error."""

    def tell(self, context: ExchangeContext, X: ArrayLike, Y: ArrayLike, is_complete: bool) -> Told:
        if is_complete:
            raise ValueError(_MISUSED_REPLACE)
        space, log = context.space, context.log
        require_aligned(X=X, Y=Y)
        inputs = self._read_inputs(space, log, X)
        outputs = as_outputs(Y, "Y", len(inputs), inputs.device).detach()
        pending_rows = match_rows(space, inputs, log.pending)
        if len(inputs):
            _warn_if_far_outside(space, inputs)
            _warn_if_told_before(log, inputs, outputs, was_asked=pending_rows >= 0)
            labels = agreed_names(column_names(X), space.schema.column_labels, "X")
            space = space.with_array_labels(labels)
        log = log.with_runs(inputs, outputs, pending_rows, step=context.num_steps + 1)
        return Told(space, log, log.change(new=list(range(len(inputs)))))

    def give_pending(self, context: ExchangeContext, count: int) -> Any:
        return context.log.pending[len(context.log.pending) - count :].clone()

    def find_pending(self, context: ExchangeContext, X: ArrayLike) -> Index:
        inputs = self._read_inputs(context.space, context.log, X)
        return _pending_at(context, inputs, np.arange(len(inputs)))

    def _read_inputs(self, space: SearchSpace, log: RunLog, X: ArrayLike) -> Tensor:
        """Return the user's inputs, checked, ``(m, d)``."""
        box = space.full_box
        inputs = as_inputs(space.schema.as_matrix(X), "X", box.shape[1], box.device).detach()
        return snap_to_known(space, log, inputs, space.candidates)

    def simulator_argument(self, space: SearchSpace, X: Tensor) -> Any:
        return X.cpu().numpy().copy()

    def read_simulator_output(
        self, space: SearchSpace, specs: list[OutputSpec], X: Tensor, result: Any
    ) -> Tensor:
        Y = as_vector(_in_order(result, X), _SIMULATOR_OUTPUT, len(X)).detach()[:, None]
        return Y.where(Y.isfinite(), torch.nan)

    def failure_error(self, X: Tensor, Y: Tensor) -> Exception | None:
        failed = X[Y[:, 0].isnan().to(X.device)]
        if len(failed) == 0:
            return None
        return ValueError(
            f"The simulator returned NaN or infinity at {failed[:5].tolist()}. The "
            "finished runs are kept. Call run() again to go on, away from these inputs."
        )

    def budget_spent(self, log: RunLog) -> int:
        return len(log.Y)

    def describe_input(self, space: SearchSpace, X: Tensor) -> str:
        return str(X[0].tolist())

    def describe_goals(self, specs: list[OutputSpec]) -> str:
        return repr(specs[0].goal)


class TableExchange(Exchange):
    """Tables with named columns. A table may repeat or correct runs, and a NaN is a failed run."""

    def tell(self, context: ExchangeContext, X: ArrayLike, Y: ArrayLike, is_complete: bool) -> Told:
        if is_complete and Y is not None:
            raise ValueError(_MISUSED_REPLACE)
        space, log, specs, run_ids, num_steps = context
        table = Table(X, _TABLE_OF_INPUTS)
        require_aligned(X=X, Y=Y)
        told = sheet.read_sheet(space, log, specs, run_ids, table, Y)
        told = replace(told, asked_at=step_given_out(X, num_steps), is_frame=is_into_dataframe(X))
        return compare(space, log, told, num_steps + 1, is_complete)

    def give_pending(self, context: ExchangeContext, count: int) -> Any:
        schema = context.space.schema
        return pending_to_frame(schema, context.log, count, context.run_ids, context.num_steps)

    def find_pending(self, context: ExchangeContext, X: ArrayLike) -> Index:
        if context.run_ids is not None:
            return _pending_with_ids(context.log, context.run_ids, X)
        table = Table(X, _TABLE_OF_INPUTS)
        return _pending_at(
            context, sheet.read_inputs(context.space, context.log, table), table.rows
        )

    def simulator_argument(self, space: SearchSpace, X: Tensor) -> Any:
        return space.schema.to_frame(X)

    def read_simulator_output(
        self, space: SearchSpace, specs: list[OutputSpec], X: Tensor, result: Any
    ) -> Tensor:
        return sheet.read_outputs(space, specs, X, _in_order(result, X), _SIMULATOR_OUTPUT)

    def failure_error(self, X: Tensor, Y: Tensor) -> None:
        return None

    def budget_spent(self, log: RunLog) -> int:
        # Failures raise no error, so they must count, or the loop might never end.
        return len(log.Y) + len(log.failed)

    def describe_input(self, space: SearchSpace, X: Tensor) -> str:
        return str(space.schema.to_frame(X).to_dict("records")[0])

    def describe_goals(self, specs: list[OutputSpec]) -> str:
        return repr({spec.name: spec.goal for spec in specs if spec.goal})


def _pending_at(context: ExchangeContext, X: Tensor, rows: Index) -> Index:
    """Return the pending runs at coded inputs ``X``, which are these ``rows`` of the user's."""
    matches = match_rows(context.space, X, context.log.pending).cpu().numpy()
    if (matches < 0).any():
        raise ValueError(
            f"X has runs that are not pending, in {name_rows(rows[matches < 0])}. "
            "See design.pending."
        )
    return np.flatnonzero(context.log.runs.status == Status.PENDING)[matches]


def _pending_with_ids(log: RunLog, run_ids: RunIds, given: ArrayLike) -> Index:
    """Return the pending runs whose IDs are ``given``: in a table, in a list, or alone."""
    table = Table(given if is_table(given) else {run_ids.column: given})
    ids = run_ids.read(table)
    runs = find_ids(ids, log.runs.ids)
    is_pending = np.isin(runs, np.flatnonzero(log.runs.status == Status.PENDING))
    if not is_pending.all():
        raise ValueError(
            f"Some IDs are not pending: {name_items('run', ids[~is_pending].tolist())}. "
            "See design.pending."
        )
    return np.unique(runs)


def _in_order(result: Any, X: Tensor) -> Any:
    """Return a simulator's result in the order of ``X``, if its index shows it was shuffled."""
    index = row_labels(result)
    is_numbered = index is not None and set(index) == set(range(len(X)))
    return result.sort_index() if is_numbered else result


def _warn_if_far_outside(space: SearchSpace, X: Tensor) -> None:
    """Warn of the rows of an array that are far outside the box."""
    is_far = space.far_outside(X).any(dim=-1)
    if is_far.any():
        warn(
            f"X is far outside the bounds in {name_rows(is_far)}, as at {X[is_far][0].tolist()}. "
            "The model learns from such runs, but they are never proposed. Check their units.",
            DataWarning,
        )


def _warn_if_told_before(log: RunLog, X: Tensor, Y: Tensor, was_asked: Tensor) -> None:
    """Warn if rows that were not asked for equal earlier runs, and probably not by chance."""
    is_duplicate = find_duplicates(log.finished_runs, X, Y[:, None], ~was_asked.cpu().numpy())
    if is_duplicate.any():
        warn(
            f"The runs in {name_rows(is_duplicate)} were not asked for, and equal earlier runs in "
            "both input and output. Tell each run once.",
            DuplicateWarning,
        )
