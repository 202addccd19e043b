"""The result of screening: which rows of a table a model uses."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_het.data.replicates import Replicates


def _no_rows() -> Tensor:
    """Return an empty tensor of row indices."""
    return torch.zeros(0, dtype=torch.int64)


@dataclass(frozen=True, eq=False)
class ScreeningResult:
    """The rows that screening has found to be outliers or duplicates; by default none.

    Rows are indices into `Replicates.rows`. Rows that were added since are used as they are.

    Attributes:
        outliers: The rows that are left out as outliers, gross or mild.
        duplicates: The rows that duplicate an earlier one, and are left out too.
        collapsed: The summary rows whose equal runs count as one.
        tie_variances: The least variance that ties stand for, at each site that was screened.
        num_rows: The number of rows that were screened.
        mild_outliers: Those of the outliers that are mild enough to be real. They still shape the
            tails of the predictive distribution.
    """

    outliers: Tensor = field(default_factory=_no_rows)
    duplicates: Tensor = field(default_factory=_no_rows)
    collapsed: Tensor = field(default_factory=_no_rows)
    tie_variances: Tensor = field(default_factory=_no_rows)
    num_rows: int = 0
    mild_outliers: Tensor = field(default_factory=_no_rows)

    @property
    def gross_outliers(self) -> Tensor:
        """The rows of the outliers that are not mild."""
        return self.outliers[~torch.isin(self.outliers, self.mild_outliers)]

    @property
    def all_duplicates(self) -> Tensor:
        """The rows that hold a run which has been counted already."""
        return torch.cat([self.duplicates, self.collapsed])

    def apply(self, data: Replicates) -> tuple[Replicates, Tensor]:
        """Return ``data`` without outliers and duplicates, and the indices of the sites left."""
        tie_variances = self.tie_variances if data.tie_variances is None else data.tie_variances
        num_new_sites = data.num_sites - len(tie_variances)
        tie_variances = pad(tie_variances, (0, num_new_sites)).to(data.means)
        if len(self.outliers) or len(self.all_duplicates):
            data, used_sites = self._drop_rows(data)
        else:
            used_sites = torch.arange(data.num_sites, device=data.means.device)
        return replace(data, tie_variances=tie_variances[used_sites]), used_sites

    def _drop_rows(self, data: Replicates) -> tuple[Replicates, Tensor]:
        """Return the used rows of ``data``, pooled by site, and the indices of those sites."""
        counts = data.rows.counts.clone()
        counts[self.collapsed] = 1
        counts[self.outliers] = 0
        counts[self.duplicates] = 0
        rows = replace(data.rows, counts=counts).select(counts > 0)

        indices = np.unique(rows.sites.cpu().numpy(), return_index=True, return_inverse=True)
        used_sites, first, groups = (torch.from_numpy(i).to(data.means.device) for i in indices)
        pooled = rows.pool(data.sites[used_sites], first, groups)
        return replace(pooled, given_rows=replace(rows, sites=groups), names=data.names), used_sites

    def agrees_with(self, other: Self) -> bool:
        """Return whether ``other`` has the same outliers and duplicates."""
        return (
            self.outliers.tolist() == other.outliers.tolist()
            and self.all_duplicates.tolist() == other.all_duplicates.tolist()
        )

    def describe(self, name_rows: Callable[[Tensor], str]) -> dict[str, str]:
        """Return the lines of a model's summary that name the unused rows, by their label."""
        rows_by_label = {
            "left out as outliers": self.gross_outliers,
            "discounted as mild outliers": self.mild_outliers,
            "duplicates, counted once": self.all_duplicates,
        }
        return {label: name_rows(rows) for label, rows in rows_by_label.items() if len(rows)}
