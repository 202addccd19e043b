"""Which rows of a table are believed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_het.data.replicates import Replicates


def _no_rows() -> Tensor:
    return torch.zeros(0, dtype=torch.int64)


@dataclass(frozen=True, eq=False)
class ScreeningResult:
    """What screening decided; by default nothing. Rows added since are taken as they are.

    Attributes:
        wild: The rows that are left out.
        repeats: The rows that repeat an earlier one, and are left out too.
        singles: The summary rows whose equal runs count as one.
        tie_variances: The least variance that ties stand for, at each of the first sites.
        num_rows: How many rows were screened.
        strays: Those of the wild rows that are mild enough to be real, and shape a run's tails.
    """

    outliers: Tensor = field(default_factory=_no_rows)
    duplicates: Tensor = field(default_factory=_no_rows)
    collapsed: Tensor = field(default_factory=_no_rows)
    tie_variances: Tensor = field(default_factory=_no_rows)
    num_rows: int = 0
    mild_outliers: Tensor = field(default_factory=_no_rows)

    @property
    def gross_outliers(self) -> Tensor:
        """The wild rows that are no strays."""
        return self.outliers[~torch.isin(self.outliers, self.mild_outliers)]

    @property
    def all_duplicates(self) -> Tensor:
        """The rows that hold a run which has been counted already."""
        return torch.cat([self.duplicates, self.collapsed])

    def apply(self, data: Replicates) -> tuple[Replicates, Tensor]:
        """The runs that are believed, and the index of each of their sites in ``data``."""
        ties = self.tie_variances if data.tie_variances is None else data.tie_variances
        ties = pad(ties, (0, data.num_sites - len(ties))).to(data.means)
        rows, kept = data.rows, torch.arange(data.num_sites, device=ties.device)
        if len(self.outliers) + len(self.all_duplicates):
            counts = rows.counts.clone()
            counts[self.collapsed], counts[self.outliers], counts[self.duplicates] = 1, 0, 0
            rows = replace(rows, counts=counts).select(counts > 0)
            found = np.unique(rows.sites.cpu().numpy(), return_index=True, return_inverse=True)
            kept, first, groups = (torch.from_numpy(part).to(ties.device) for part in found)
            pooled = rows.grouped(data.sites[kept], first, groups)
            data = replace(pooled, given_rows=replace(rows, sites=groups), names=data.names)
        return replace(data, tie_variances=ties[kept]), kept

    def agrees_with(self, other: Self) -> bool:
        """Whether the same rows are left out."""
        pairs = (self.outliers, other.outliers), (self.all_duplicates, other.all_duplicates)
        return all(first.tolist() == second.tolist() for first, second in pairs)

    def describe(self, name_rows: Callable[[Tensor], str]) -> dict[str, str]:
        """Rows for a model's summary."""
        rows = {
            "left out as wild": self.gross_outliers,
            "discounted as outliers": self.mild_outliers,
        }
        rows["counted once"] = self.all_duplicates
        return {label: name_rows(found) for label, found in rows.items() if len(found)}
