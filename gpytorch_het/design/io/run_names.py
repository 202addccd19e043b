"""How a model's messages name the runs of a design."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from gpytorch_het.data.run_table import RunTable
from gpytorch_het.linalg.types import Index
from gpytorch_het.validation.arguments import name_items, name_rows


@dataclass(frozen=True, eq=False)
class RunNames:
    """A function from rows of the model of one output to the words for those runs.

    Attributes:
        runs: The finished runs of the design.
        output: The index of the output. Its model has the runs with a value of it.
        sheet_rows: Each run's row in the table that is being told, or −1. None at other times.
    """

    runs: RunTable
    output: int
    sheet_rows: Index | None = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RunNames):
            return NotImplemented
        return self.runs is other.runs and self.sheet_rows is other.sheet_rows

    def __call__(self, rows: Tensor) -> str:
        with_value = np.flatnonzero(~self.runs.Y[:, self.output].isnan().cpu().numpy())
        rows = rows.cpu()
        if (rows >= len(with_value)).any():  # the model has since been given runs directly
            return name_rows(rows)
        chosen = with_value[rows.numpy()]
        if self.runs.ids[0] is not None:
            return name_items("run", self.runs.ids[chosen].tolist())
        in_sheet = np.full(len(chosen), -1) if self.sheet_rows is None else self.sheet_rows[chosen]
        places = {"the table": np.sort(in_sheet[in_sheet >= 0]), "to_frame()": chosen[in_sheet < 0]}
        parts = [f"{name_rows(found)} of {place}" for place, found in places.items() if len(found)]
        return " and ".join(parts)
