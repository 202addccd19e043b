"""Runs summarised by site: all that a GP needs to know about replicated data."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_close_rows, level_constant_columns
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.validation.alignment import (
    Names,
    agreed_names,
    by_column,
    column_names,
    require_aligned,
)
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_inputs,
    as_outputs,
    as_tensor,
    as_vector,
    name_rows,
    require_columns,
)

__all__ = ["Replicates"]


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """The sufficient statistics of N runs on n distinct sites.

    Build one with `from_runs` or `from_summary`. Sites keep the order in which they first
    appear. An instance never changes, and shares no memory with the data it came from.

    Attributes:
        sites: Distinct inputs, ``(n, d)`` float64.
        means: Mean output at each site, ``(n,)``.
        counts: Number of runs at each site, ``(n,)`` int64.
        sum_squares: Sum of squared deviations from the site's mean, ``(n,)``.
    """

    sites: Tensor
    means: Tensor
    counts: Tensor
    sum_squares: Tensor
    # Of the variances reported at each site: the sum of their inverses, and the mean and sum of
    # squares of their logs, (n, 3).
    reports: Tensor | None = None
    # Set once the runs are screened: the least variance that ties at each site stand for, (n,).
    tie_variances: Tensor | None = None
    # The rows as they were given. Their ``sites`` are indices into this object's, (N,).
    given_rows: Replicates | None = None
    names: Names = None
    # Whether equal outputs are known to come from separate runs, as when a design asked for them.
    has_real_ties: bool = False

    @classmethod
    def from_runs(
        cls, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike = None, *, tolerance: ArrayLike = 0.0
    ) -> Replicates:
        """Summarise raw runs, given in any order, in O(N log N).

        Args:
            X: Inputs, ``(N, d)``; a 1-D ``X`` is one column.
            Y: Outputs, ``(N,)`` or ``(N, 1)``.
            Yvar: The known noise variance of each row of ``Y``, in ``Y``'s units squared. Then
                ``means`` and ``sum_squares`` weigh the rows of a site by their precisions.
            tolerance: A row joins an earlier site if it is at most this far from it in every
                column. One number or one per column, in ``X``'s units. By default rows must
                be equal, but for their last bits or a trip through float32.
        """
        return summarise(X, Y, Yvar, tolerance)

    @classmethod
    def from_summary(
        cls, sites: ArrayLike, means: ArrayLike, variances: ArrayLike, counts: ArrayLike
    ) -> Replicates:
        """Build from per-site summaries. Rows with equal sites are pooled.

        Args:
            sites: Inputs, ``(n, d)``.
            means: Mean of the runs at each site, ``(n,)``.
            variances: Sample variance of the runs at each site, with divisor ``count - 1``
                (not the variance of their mean), ``(n,)``. It is ignored, and may be NaN or
                None, where the count is 1.
            counts: Number of runs at each site, ``(n,)``, or one number for all.
        """
        require_aligned(sites=sites, means=means, variances=variances, counts=counts)
        inputs = _as_sites(sites, "sites")
        rows, device = len(inputs), inputs.device
        centres = as_outputs(means, "means", rows, device).detach()
        runs = as_tensor(counts, "counts", device).detach()
        runs = as_outputs(runs.expand(rows) if runs.ndim == 0 else runs, "counts", rows)
        if (bad := (runs < 1) | (runs != runs.round())).any():
            raise ValueError(f"counts must be whole numbers of at least 1; see {name_rows(bad)}.")
        spread = torch.full_like(centres, torch.nan) if variances is None else variances
        spread = as_vector(spread, "variances", rows, device).detach().where(runs > 1, 0.0)
        if (bad := ~torch.isfinite(spread) | (spread < 0)).any():
            raise ValueError(
                f"variances is missing, infinite or negative in {name_rows(bad)}. "
                "It may be missing only where the count is 1."
            )
        summary = cls(inputs, centres, runs.long(), spread * (runs - 1))
        return _pooled(summary, 0.0, column_names(sites))

    def merge(self, other: Replicates, *, tolerance: ArrayLike = 0.0) -> Replicates:
        """Return these runs together with those of ``other``.

        Existing sites keep their rows and new ones follow. ``tolerance`` is as in `from_runs`.
        """
        if not isinstance(other, Replicates):
            raise TypeError("merge takes a Replicates: pass Replicates.from_runs(X, Y).")
        require_columns(other.sites, self.sites.shape[1], "The new data")
        if (self.reports is None) != (other.reports is None):
            raise ValueError(
                "Runs with and without reported variances (train_Yvar) cannot be mixed. "
                "Pass variances with all runs or with none."
            )
        names = agreed_names(other.names, self.names, "X")
        other = other.to(self.sites.device)
        later = replace(other.rows, sites=other.rows.sites + self.num_sites)
        joined = replace(_join(self, other), given_rows=_join(self.rows, later))
        merged = _pooled(joined, tolerance, names, keep=self.num_sites)
        return replace(merged, has_real_ties=other.has_real_ties)

    @property
    def num_sites(self) -> int:
        """The number of distinct sites, n."""
        return len(self.sites)

    @property
    def num_runs(self) -> int:
        """The number of runs, N."""
        return int(self.counts.sum())

    @property
    def variances(self) -> Tensor:
        """Sample variance of the runs at each site, ``(n,)``; NaN where there is one run."""
        return (self.sum_squares / (self.counts - 1)).where(self.counts > 1, torch.nan)

    def __repr__(self) -> str:
        return (
            f"Replicates({self.num_runs:,} runs on {self.num_sites:,} sites "
            f"in {self.sites.shape[1]}-D)"
        )

    def tensors(self) -> dict[str, Tensor]:
        """The fields that have a row for each site."""
        return {name: vars(self)[name] for name in _PER_SITE if vars(self)[name] is not None}

    def _map(self, function: Callable[[Tensor], Tensor]) -> Replicates:
        values: dict[str, Any] = {name: function(part) for name, part in self.tensors().items()}
        return Replicates(**values, names=self.names, has_real_ties=self.has_real_ties)

    def to(self, device: torch.device) -> Replicates:
        given = None if self.given_rows is None else self.given_rows.to(device)
        return replace(self._map(lambda part: part.to(device)), given_rows=given)

    def select(self, rows: Any) -> Replicates:
        return self._map(lambda part: part[rows])

    @property
    def rows(self) -> Replicates:
        """The rows as they were given or, if they are not known, one for each site."""
        sites = torch.arange(self.num_sites, device=self.sites.device)
        return self.given_rows or Replicates(
            sites, self.means, self.counts, self.sum_squares, self.reports
        )

    @property
    def is_screened(self) -> bool:
        return self.tie_variances is not None

    def reported(self) -> tuple[Tensor, ...]:
        assert self.reports is not None
        return self.reports.unbind(dim=-1)

    @functools.cached_property
    def moments(self) -> tuple[float, float]:
        """Mean and variance of all runs. Constant outputs get a positive stand-in variance."""
        offsets = self.means - self.means[0]
        runs = self.num_runs
        shift = (self.counts * offsets).sum() / runs
        total = (self.sum_squares + self.counts * (offsets - shift) ** 2).sum().item()
        return (self.means[0] + shift).item(), total / (runs - 1) if total > 0 else 1.0

    def box(self, isotropic: bool = False) -> tuple[Tensor, Tensor]:
        """Lower corner and widths of the sites' bounding box. Widths are never zero.

        With ``isotropic`` all columns get the largest width, so distances keep their meaning.
        """
        lower, upper = self.sites.aminmax(dim=0)
        if isotropic and (upper > lower).any():
            return lower, (upper - lower).max().repeat(len(lower))
        return lower, (upper - lower).where(upper > lower, lower.abs().where(lower != 0, 1.0))

    def rescaled(self, sites: Tensor, offset: float, scale: float) -> Replicates:
        """The same runs at transformed sites, with outputs ``(y - offset) / scale``."""
        reports = self.reports
        if reports is not None:
            precision, centre, spread = self.reported()
            reports = torch.stack(
                [precision * scale**2, centre - 2 * np.log(scale), spread], dim=-1
            )
        ties = None if self.tie_variances is None else self.tie_variances / scale**2
        means = (self.means - offset) / scale
        return Replicates(sites, means, self.counts, self.sum_squares / scale**2, reports, ties)

    def grouped(self, sites: Tensor, first: Tensor, groups: Tensor) -> Replicates:
        """Pool the rows by ``groups``. Each group has one of ``sites`` and a ``first`` row."""
        reports = None
        if self.reports is None:
            counts, means, sum_squares = _pool(
                self.counts, self.means, self.sum_squares, first, groups
            )
        else:
            precision, centre, spread = self.reported()
            counts, centre, spread = _pool(self.counts, centre, spread, first, groups)
            weighted = self.sum_squares * precision / self.counts
            precision, means, weighted = _pool(precision, self.means, weighted, first, groups)
            sum_squares = weighted * counts / precision
            reports = torch.stack([precision, centre, spread], dim=-1)
        if not torch.isfinite(sum_squares.sum() + (means - means[0]).square().sum()):
            raise ValueError("The variance of the outputs overflows float64. Rescale them.")
        return Replicates(sites, means, counts, sum_squares, reports)


_PER_SITE = ("sites", "means", "counts", "sum_squares", "reports", "tie_variances")


def summarise(
    X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike, tolerance: ArrayLike = 0.0, prefix: str = ""
) -> Replicates:
    """`Replicates.from_runs`, with the arguments named as the user knows them in any error."""
    require_aligned(**{f"{prefix}X": X, f"{prefix}Y": Y, f"{prefix}Yvar": Yvar})
    inputs = _as_sites(X, f"{prefix}X")
    outputs = as_outputs(Y, f"{prefix}Y", len(inputs), inputs.device).detach()
    reports = None if Yvar is None else _single_reports(Yvar, f"{prefix}Yvar", outputs)
    return _pooled(single_runs(inputs, outputs, reports), tolerance, column_names(X))


def _pooled(data: Replicates, tolerance: ArrayLike, names: Names, keep: int = 0) -> Replicates:
    """Pool the rows that are the same site."""
    inputs, device = data.sites.cpu().numpy(), data.sites.device
    widths = _as_tolerance(by_column(tolerance, names, "tolerance"), inputs.shape[1])
    first, groups = group_close_rows(inputs, widths, keep)
    level_constant_columns(distinct := inputs[first])
    sites, leaders, index = (
        torch.from_numpy(part).to(device) for part in (distinct, first, groups)
    )
    pooled, rows = data.grouped(sites, leaders, index), data.given_rows
    if rows is None:
        return replace(
            pooled, given_rows=replace(data, sites=index, means=data.means.clone()), names=names
        )
    return replace(pooled, given_rows=replace(rows, sites=index[rows.sites]), names=names)


def single_runs(sites: Tensor, outputs: Tensor, reports: Tensor | None = None) -> Replicates:
    counts = torch.ones((), dtype=torch.int64, device=sites.device).expand(len(sites))
    return Replicates(sites, outputs, counts, outputs.new_zeros(()).expand(len(sites)), reports)


def _join(first: Replicates, second: Replicates) -> Replicates:
    old, new = first.tensors(), second.tensors()
    joined: dict[str, Any] = {
        name: torch.cat([old[name], new[name]]) for name in old if name in new
    }
    return Replicates(**joined)


def _pool(
    counts: Tensor, means: Tensor, sum_squares: Tensor, first: Tensor, groups: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    def total(values: Tensor) -> Tensor:
        return values.new_zeros(len(first)).index_add_(0, groups, values)

    # Differences from a member of the group survive a huge offset, and are exactly zero for ties.
    origin = means[first]
    offsets = means - origin[groups]
    pooled_counts = total(counts)
    shift = total(counts * offsets) / pooled_counts
    spread = offsets.sub_(shift[groups]).square_().mul_(counts).add_(sum_squares)
    return pooled_counts, origin + shift, total(spread)


def _as_sites(X: ArrayLike, name: str) -> Tensor:
    inputs = as_inputs(X, name).detach()
    if len(inputs) == 0:
        raise ValueError(f"{name} is empty. Pass at least one run.")
    return inputs


def _as_tolerance(tolerance: ArrayLike, columns: int) -> np.ndarray:
    widths = as_tensor(tolerance, "tolerance").cpu().numpy().reshape(-1)
    if len(widths) not in (1, columns) or not (np.isfinite(widths) & (widths >= 0)).all():
        raise ValueError(
            f"tolerance must be one non-negative number, or one for each of the {columns} "
            f"column(s); got {tolerance!r}."
        )
    return np.broadcast_to(widths, columns)


def _single_reports(Yvar: ArrayLike, name: str, outputs: Tensor) -> Tensor:
    variances = as_outputs(Yvar, name, len(outputs), outputs.device).detach()
    if (bad := variances < 0).any():
        raise ValueError(f"Yvar is negative in {name_rows(bad)}. Pass variances.")
    # Zero has no logarithm, so it counts as far below every other report.
    positive = variances[variances > 0]
    if 0 < len(positive) < len(variances):
        warn(
            f"Yvar is zero in {name_rows(variances == 0)}, so those outputs are taken as exact. If "
            "the variances were estimated from a few runs, pass the runs or use from_summary.",
            DataWarning,
        )
    spread = outputs.var(correction=0).item() or 1.0
    floor = 1e-2 * positive.min().item() if len(positive) else 1e-12 * spread
    logs = variances.clamp_min(floor).log()
    return torch.stack([(-logs).exp(), logs, torch.zeros_like(logs)], dim=-1)
