"""Runs summarised by site: all that a GP needs to know about replicated data."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_close_rows, level_constant_columns
from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.validation.arguments import (
    ArrayLike,
    as_inputs,
    as_outputs,
    as_tensor,
    as_vector,
    name_rows,
    require_columns,
)
from gpytorch_het.validation.label_alignment import (
    Names,
    agreed_names,
    by_column,
    column_names,
    require_aligned,
)

__all__ = ["Replicates"]

_PER_SITE_FIELDS = ("sites", "means", "counts", "sum_squares", "reports", "tie_variances")


class ReportedVariances(NamedTuple):
    """The statistics of the noise variances that were reported at each site, each ``(n,)``.

    Attributes:
        precision: The sum of their inverses.
        log_mean: The mean of their logarithms.
        log_sum_squares: The sum of squared deviations of their logarithms from that mean.
    """

    precision: Tensor
    log_mean: Tensor
    log_sum_squares: Tensor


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
    # The three columns of `ReportedVariances`, (n, 3), if the runs came with known variances.
    reports: Tensor | None = None
    # Set once the runs are screened: the least variance that ties at each site stand for, (n,).
    tie_variances: Tensor | None = None
    # The rows as they were given. Their ``sites`` are indices into this object's, (N,).
    given_rows: Replicates | None = None
    # The labels of the input columns, if they came with any.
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
        return summarize_runs(X, Y, Yvar, tolerance)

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
        names, inputs = column_names(sites), _as_sites(sites, "sites")
        num_rows, device = len(inputs), inputs.device
        row_means = as_outputs(means, "means", num_rows, device).detach()
        row_counts = _as_counts(counts, num_rows, device)
        row_variances = _as_sample_variances(variances, row_counts)
        rows = cls(inputs, row_means, row_counts.long(), row_variances * (row_counts - 1))
        return _pool_by_site(rows, 0.0, names)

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
        new_rows = replace(other.rows, sites=other.rows.sites + self.num_sites)
        joined = replace(_concatenate(self, other), given_rows=_concatenate(self.rows, new_rows))
        merged = _pool_by_site(joined, tolerance, names, keep=self.num_sites)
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
        """Return the fields that have a row for each site, by name, without those that are None."""
        fields = {name: getattr(self, name) for name in _PER_SITE_FIELDS}
        return {name: tensor for name, tensor in fields.items() if tensor is not None}

    def _map(self, function: Callable[[Tensor], Tensor]) -> Replicates:
        """Return a copy with ``function`` applied to each per-site field, and no ``given_rows``."""
        fields: dict[str, Any] = {name: function(tensor) for name, tensor in self.tensors().items()}
        return Replicates(**fields, names=self.names, has_real_ties=self.has_real_ties)

    def to(self, device: torch.device) -> Replicates:
        """Return the same runs on ``device``."""
        given_rows = None if self.given_rows is None else self.given_rows.to(device)
        return replace(self._map(lambda tensor: tensor.to(device)), given_rows=given_rows)

    def select(self, rows: Any) -> Replicates:
        """Return the sites that an index, a mask or a slice picks, without their given rows."""
        return self._map(lambda tensor: tensor[rows])

    @property
    def rows(self) -> Replicates:
        """The rows as they were given or, if they are not known, one for each site.

        Their ``sites`` are indices into this object's, and their ``num_sites`` counts the rows.
        """
        if self.given_rows is not None:
            return self.given_rows
        site_index = torch.arange(self.num_sites, device=self.sites.device)
        return Replicates(site_index, self.means, self.counts, self.sum_squares, self.reports)

    @property
    def is_screened(self) -> bool:
        """Whether a screening result has been applied to these runs."""
        return self.tie_variances is not None

    def reported_variances(self) -> ReportedVariances:
        """Return the statistics of the reported variances, which the runs must have."""
        assert self.reports is not None
        return ReportedVariances(*self.reports.unbind(dim=-1))

    @functools.cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance of all runs. Constant outputs get a variance of 1."""
        offsets = self.means - self.means[0]
        num_runs = self.num_runs
        mean_offset = (self.counts * offsets).sum() / num_runs
        sum_squares = (self.sum_squares + self.counts * (offsets - mean_offset) ** 2).sum().item()
        variance = sum_squares / (num_runs - 1) if sum_squares > 0 else 1.0
        return (self.means[0] + mean_offset).item(), variance

    def box(self, isotropic: bool = False) -> tuple[Tensor, Tensor]:
        """Return the lower corner and the widths of the sites' bounding box, each ``(d,)``.

        Widths are never zero: a constant column gets the size of its value, or 1. With
        ``isotropic`` all columns get the largest width, so distances keep their meaning.
        """
        lower, upper = self.sites.aminmax(dim=0)
        widths, varies = upper - lower, upper > lower
        if isotropic and varies.any():
            return lower, widths.max().repeat(len(lower))
        fallback = lower.abs().where(lower != 0, 1.0)
        return lower, widths.where(varies, fallback)

    def rescaled(self, sites: Tensor, offset: float, scale: float) -> Replicates:
        """Return the same runs at transformed ``sites``, with outputs ``(y - offset) / scale``."""
        reports = None
        if self.reports is not None:
            precision, log_mean, log_sum_squares = self.reported_variances()
            reports = torch.stack(
                [precision * scale**2, log_mean - 2 * np.log(scale), log_sum_squares], dim=-1
            )
        return Replicates(
            sites=sites,
            means=(self.means - offset) / scale,
            counts=self.counts,
            sum_squares=self.sum_squares / scale**2,
            reports=reports,
            tie_variances=None if self.tie_variances is None else self.tie_variances / scale**2,
        )

    def pool(self, sites: Tensor, first: Tensor, groups: Tensor) -> Replicates:
        """Return these m rows pooled into k groups, weighted by precision if that is reported.

        Args:
            sites: The input of each group, ``(k, d)``.
            first: The index of a row in each group, ``(k,)``.
            groups: The group of each row, ``(m,)``.
        """
        pool = functools.partial(_pool_moments, first=first, groups=groups)
        reports = None
        if self.reports is None:
            counts, means, sum_squares = pool(self.counts, self.means, self.sum_squares)
        else:
            reported = self.reported_variances()
            counts, log_mean, log_sum_squares = pool(
                self.counts, reported.log_mean, reported.log_sum_squares
            )
            weighted_squares = self.sum_squares * reported.precision / self.counts
            precision, means, weighted_squares = pool(
                reported.precision, self.means, weighted_squares
            )
            sum_squares = weighted_squares * counts / precision
            reports = torch.stack([precision, log_mean, log_sum_squares], dim=-1)
        if not torch.isfinite(sum_squares.sum() + (means - means[0]).square().sum()):
            raise ValueError("The variance of the outputs overflows float64. Rescale them.")
        return Replicates(sites, means, counts, sum_squares, reports)


def summarize_runs(
    X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike, tolerance: ArrayLike = 0.0, prefix: str = ""
) -> Replicates:
    """Return raw runs summarised by site, as `Replicates.from_runs` does.

    Errors put ``prefix``, such as ``"train_"``, before the names of the arguments.
    """
    require_aligned(**{f"{prefix}X": X, f"{prefix}Y": Y, f"{prefix}Yvar": Yvar})
    names, inputs = column_names(X), _as_sites(X, f"{prefix}X")
    outputs = as_outputs(Y, f"{prefix}Y", len(inputs), inputs.device).detach()
    reports = None if Yvar is None else _as_reports(Yvar, f"{prefix}Yvar", outputs)
    return _pool_by_site(single_runs(inputs, outputs, reports), tolerance, names)


def single_runs(sites: Tensor, outputs: Tensor, reports: Tensor | None = None) -> Replicates:
    """Return one run at each row of ``sites``, with no checks, copies or pooling."""
    counts = torch.ones((), dtype=torch.int64, device=sites.device).expand(len(sites))
    sum_squares = outputs.new_zeros(()).expand(len(sites))
    return Replicates(sites, outputs, counts, sum_squares, reports)


def _pool_by_site(
    data: Replicates, tolerance: ArrayLike, names: Names, keep: int = 0
) -> Replicates:
    """Return ``data`` with the rows of each site pooled. The first ``keep`` rows stay apart."""
    inputs = data.sites.cpu().numpy()
    tolerances = _as_tolerance(by_column(tolerance, names, "tolerance"), inputs.shape[1])
    first, groups = group_close_rows(inputs, tolerances, keep)
    sites = inputs[first]
    level_constant_columns(sites)

    def on_device(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(data.sites.device)

    site_index = on_device(groups)
    pooled = data.pool(on_device(sites), on_device(first), site_index)
    if data.given_rows is None:  # the outputs may still share memory with the user's
        given_rows = replace(data, sites=site_index, means=data.means.clone())
    else:
        given_rows = replace(data.given_rows, sites=site_index[data.given_rows.sites])
    return replace(pooled, given_rows=given_rows, names=names)


def _concatenate(first: Replicates, second: Replicates) -> Replicates:
    """Return the rows of ``first`` and then of ``second``, with the fields that both have."""
    old, new = first.tensors(), second.tensors()
    fields: dict[str, Any] = {
        name: torch.cat([old[name], new[name]]) for name in old if name in new
    }
    return Replicates(**fields)


def _pool_moments(
    weights: Tensor, means: Tensor, sum_squares: Tensor, first: Tensor, groups: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the total weight, the weighted mean and the sum of squares of each group of rows.

    ``first`` holds a row of each group, and ``groups`` the group of each row.
    """

    def sum_by_group(values: Tensor) -> Tensor:
        return values.new_zeros(len(first)).index_add_(0, groups, values)

    # Differences from a member of the group survive a huge offset, and are exactly zero for ties.
    origins = means[first]
    offsets = means - origins[groups]
    total_weights = sum_by_group(weights)
    mean_offsets = sum_by_group(weights * offsets) / total_weights
    squares = offsets.sub_(mean_offsets[groups]).square_().mul_(weights).add_(sum_squares)
    return total_weights, origins + mean_offsets, sum_by_group(squares)


def _as_sites(X: ArrayLike, name: str) -> Tensor:
    """Return finite inputs, ``(N, d)``, with at least one row and no graph."""
    inputs = as_inputs(X, name).detach()
    if len(inputs) == 0:
        raise ValueError(f"{name} is empty. Pass at least one run.")
    return inputs


def _as_counts(counts: ArrayLike, num_rows: int, device: torch.device) -> Tensor:
    """Return the number of runs in each summary row as whole floats, ``(num_rows,)``."""
    values = as_tensor(counts, "counts", device).detach()
    if values.ndim == 0:
        values = values.expand(num_rows)
    values = as_outputs(values, "counts", num_rows)
    is_invalid = (values < 1) | (values != values.round())
    if is_invalid.any():
        raise ValueError(
            f"counts must be whole numbers of at least 1; see {name_rows(is_invalid)}."
        )
    return values


def _as_sample_variances(variances: ArrayLike, counts: Tensor) -> Tensor:
    """Return the sample variance of each summary row, with zero where it holds one run."""
    if variances is None:
        variances = torch.full_like(counts, torch.nan)
    values = as_vector(variances, "variances", len(counts), counts.device).detach()
    values = values.where(counts > 1, 0.0)
    is_invalid = ~torch.isfinite(values) | (values < 0)
    if is_invalid.any():
        raise ValueError(
            f"variances is missing, infinite or negative in {name_rows(is_invalid)}. "
            "It may be missing only where the count is 1."
        )
    return values


def _as_tolerance(tolerance: ArrayLike, columns: int) -> np.ndarray:
    """Return a finite, non-negative tolerance for each column, ``(columns,)``."""
    values = as_tensor(tolerance, "tolerance").cpu().numpy().reshape(-1)
    if len(values) not in (1, columns) or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(
            f"tolerance must be one non-negative number, or one for each of the {columns} "
            f"column(s); got {tolerance!r}."
        )
    return np.broadcast_to(values, columns)


def _as_reports(Yvar: ArrayLike, name: str, outputs: Tensor) -> Tensor:
    """Return the `ReportedVariances` of single runs as the columns of a matrix, ``(N, 3)``."""
    variances = as_outputs(Yvar, name, len(outputs), outputs.device).detach()
    if (variances < 0).any():
        raise ValueError(f"Yvar is negative in {name_rows(variances < 0)}. Pass variances.")
    positive = variances[variances > 0]
    if 0 < len(positive) < len(variances):
        warn(
            f"Yvar is zero in {name_rows(variances == 0)}, so those outputs are taken as exact. If "
            "the variances were estimated from a few runs, pass the runs or use from_summary.",
            DataWarning,
        )
    # Zero has no logarithm, so it counts as far below every other variance.
    output_variance = outputs.var(correction=0).item() or 1.0
    floor = 1e-2 * positive.min().item() if len(positive) else 1e-12 * output_variance
    logs = variances.clamp_min(floor).log()
    return torch.stack([(-logs).exp(), logs, torch.zeros_like(logs)], dim=-1)
