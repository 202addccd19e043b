"""How runs pass between a design and its user or simulator: as arrays, or as tables."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.design.io import sheet
from gpytorch_het.design.io.match_pending import match_rows, snap_to_known
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.runtime.warnings import DataWarning, DuplicateWarning, warn
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_inputs,
    as_outputs,
    as_vector,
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


class Told(NamedTuple):
    """What a call of ``tell`` changes.

    Attributes:
        space: The search space, which may have learned the column labels of arrays.
        log: The run log, with the new and the corrected runs.
    """

    space: SearchSpace
    log: RunLog


class Exchange(ABC):
    """The form in which a design's user and simulator give and get runs."""

    @abstractmethod
    def tell(
        self,
        space: SearchSpace,
        log: RunLog,
        specs: list[OutputSpec],
        X: ArrayLike,
        Y: ArrayLike,
        is_complete: bool,
    ) -> Told | None:
        """Return what the arguments of `SequentialDesign.tell` change, or None to ignore them."""

    @abstractmethod
    def read_inputs(self, space: SearchSpace, log: RunLog, X: ArrayLike) -> Tensor:
        """Return the user's inputs, checked and coded, ``(m, d)``."""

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

    def tell(
        self,
        space: SearchSpace,
        log: RunLog,
        specs: list[OutputSpec],
        X: ArrayLike,
        Y: ArrayLike,
        is_complete: bool,
    ) -> Told | None:
        if is_complete:
            raise ValueError(_MISUSED_REPLACE)
        require_aligned(X=X, Y=Y)
        inputs = self.read_inputs(space, log, X)
        outputs = as_outputs(Y, "Y", len(inputs), inputs.device).detach()
        if len(inputs) == 0:
            return None
        pending_rows = match_rows(space, inputs, log.pending)
        _warn_if_far_outside(space, inputs)
        _warn_if_told_before(log, inputs, outputs, was_asked=pending_rows >= 0)
        labels = agreed_names(column_names(X), space.schema.column_labels, "X")
        return Told(space.with_array_labels(labels), log.with_runs(inputs, outputs, pending_rows))

    def read_inputs(self, space: SearchSpace, log: RunLog, X: ArrayLike) -> Tensor:
        box = space.full_box
        inputs = as_inputs(space.schema.as_matrix(X), "X", box.shape[1], box.device).detach()
        return snap_to_known(space, log, inputs, space.candidates)

    def simulator_argument(self, space: SearchSpace, X: Tensor) -> Any:
        return X.cpu().numpy().copy()

    def read_simulator_output(
        self, space: SearchSpace, specs: list[OutputSpec], X: Tensor, result: Any
    ) -> Tensor:
        Y = as_vector(result, _SIMULATOR_OUTPUT, len(X)).detach()[:, None]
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

    def tell(
        self,
        space: SearchSpace,
        log: RunLog,
        specs: list[OutputSpec],
        X: ArrayLike,
        Y: ArrayLike,
        is_complete: bool,
    ) -> Told:
        if is_complete and Y is not None:
            raise ValueError(_MISUSED_REPLACE)
        table = Table(X, _TABLE_OF_INPUTS)
        if Y is None or (isinstance(Y, str) and len(specs) == 1):
            output_names = [Y or spec.name for spec in specs]
            return Told(
                space, sheet.record_sheet(space, log, specs, table, output_names, is_complete)
            )
        require_aligned(X=X, Y=Y)
        return Told(space, sheet.record_separate_outputs(space, log, specs, table, Y))

    def read_inputs(self, space: SearchSpace, log: RunLog, X: ArrayLike) -> Tensor:
        return sheet.read_inputs(space, log, Table(X, _TABLE_OF_INPUTS))

    def simulator_argument(self, space: SearchSpace, X: Tensor) -> Any:
        return space.schema.to_frame(X)

    def read_simulator_output(
        self, space: SearchSpace, specs: list[OutputSpec], X: Tensor, result: Any
    ) -> Tensor:
        index = row_labels(result)
        if index is not None and set(index) == set(range(len(X))):
            result = result.sort_index()  # the simulator may have sorted or shuffled the rows
        return sheet.read_outputs(space, specs, X, result, _SIMULATOR_OUTPUT)

    def failure_error(self, X: Tensor, Y: Tensor) -> None:
        return None

    def budget_spent(self, log: RunLog) -> int:
        # Failures raise no error, so they must count, or the loop might never end.
        return len(log.Y) + len(log.failed)

    def describe_input(self, space: SearchSpace, X: Tensor) -> str:
        return str(space.schema.to_frame(X).to_dict("records")[0])

    def describe_goals(self, specs: list[OutputSpec]) -> str:
        return repr({spec.name: spec.goal for spec in specs if spec.goal})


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
    num_earlier = len(log.Y)
    runs = torch.column_stack([torch.cat([log.X, X]), torch.cat([log.Y, Y])])
    first_rows, groups = group_equal_rows(runs.cpu().numpy())
    equals_earlier = torch.from_numpy(first_rows[groups[num_earlier:]] < num_earlier).to(X.device)
    is_duplicate = equals_earlier & ~was_asked
    # Counts tie by chance, but then some of them also differ from the earlier runs.
    are_varied = len(Y[is_duplicate].unique()) > max(1, int(is_duplicate.sum()) / 2)
    if are_varied and (is_duplicate.all() or len(log.Y.unique()) > 0.9 * num_earlier):
        warn(
            f"The runs in {name_rows(is_duplicate)} were not asked for, and equal earlier runs in "
            "both input and output. Tell each run once.",
            DuplicateWarning,
        )
