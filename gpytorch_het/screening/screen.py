"""Deciding, before any fit, which rows are outliers or duplicates."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.screening_result import ScreeningResult
from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.runtime.threads import limit_blas_threads
from gpytorch_het.runtime.warnings import DuplicateWarning, OutlierWarning, warn
from gpytorch_het.screening.outliers import find_outliers
from gpytorch_het.screening.ties import classify_ties, tie_rounded_duplicates
from gpytorch_het.validation.arguments import name_rows


def screen(
    data: Replicates,
    robust: bool,
    earlier: ScreeningResult | None = None,
    given: Replicates | None = None,
    name_rows: Callable[[Tensor], str] = name_rows,
) -> ScreeningResult:
    """Return the outliers and duplicates among the rows of ``data``, and warn of new ones.

    Args:
        data: The runs to screen.
        robust: Whether to screen at all.
        earlier: The result for the first rows of ``data``, of which the user has been warned. It is
            returned as it is if there is nothing to screen.
        given: The runs before their outputs went through a nonlinear transform, if they did.
        name_rows: A function that names row indices for a message.
    """
    earlier = earlier or ScreeningResult()
    num_rows = data.rows.num_sites
    if not robust or data.is_screened or earlier.num_rows == num_rows:
        return earlier
    data = data.to(torch.device("cpu"))
    raw_outputs = (given or data).rows.means.cpu().numpy()

    with limit_blas_threads(), torch.no_grad():
        is_gross, is_mild = find_outliers(data, raw_outputs)
        outliers = torch.from_numpy(np.flatnonzero(is_gross | is_mild))
        inliers, inlier_sites = ScreeningResult(outliers).apply(data)
        inliers = tie_rounded_duplicates(inliers)
        ties = classify_ties(inliers, data.has_real_ties)

    duplicates, collapsed = _duplicate_rows(
        data.rows,
        outliers,
        duplicated_sites=inlier_sites[torch.from_numpy(ties.has_duplicates)],
        zero_variance_sites=inlier_sites[has_zero_variance(inliers)],
    )
    tie_variances = torch.zeros_like(data.means)
    tie_variances[inlier_sites] = torch.from_numpy(ties.rounding_variances)
    result = ScreeningResult(
        outliers=outliers,
        duplicates=duplicates,
        collapsed=collapsed,
        tie_variances=tie_variances,
        num_rows=num_rows,
        mild_outliers=torch.from_numpy(np.flatnonzero(is_mild)),
    )
    _warn_of_new_rows(result, earlier, inliers.num_sites, name_rows)
    return result


def _duplicate_rows(
    rows: Replicates, outliers: Tensor, duplicated_sites: Tensor, zero_variance_sites: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the ``duplicates`` and the ``collapsed`` rows of a `ScreeningResult`.

    At each of the ``duplicated_sites``, the first row with each output is kept.
    """
    if len(duplicated_sites) == 0:
        no_rows = torch.zeros(0, dtype=torch.int64)
        return no_rows, no_rows
    is_candidate = torch.isin(rows.sites, duplicated_sites)
    is_candidate[outliers] = False
    candidates = is_candidate.nonzero()[:, 0]

    # Ties need not be equal in their last bits, so a zero-variance site keeps just its first row.
    is_tied = torch.isin(rows.sites, zero_variance_sites)
    keys = torch.stack([rows.sites.double(), rows.means.where(~is_tied, 0.0)], dim=1)
    first, _ = group_equal_rows(keys[candidates].numpy())
    kept = candidates[first]

    duplicates = candidates[~torch.isin(candidates, kept)]
    collapsed = kept[(rows.counts[kept] > 1) & is_tied[kept]]
    return duplicates, collapsed


def _warn_of_new_rows(
    result: ScreeningResult,
    earlier: ScreeningResult,
    num_sites: int,
    name_rows: Callable[[Tensor], str],
) -> None:
    """Warn of new gross outliers, and of new duplicates if they outnumber half the sites."""
    is_known = torch.isin(result.gross_outliers, earlier.gross_outliers.cpu())
    new_outliers = result.gross_outliers[~is_known]
    if len(new_outliers):
        warn(
            f"The values in {name_rows(new_outliers)} are far from all that the other runs "
            "suggest, and are left out as outliers. Correct them if they are typos or codes for a "
            "missing value. If they are real, repeat those runs, or pass robust=False.",
            OutlierWarning,
        )
    num_new_duplicates = len(result.all_duplicates) - len(earlier.all_duplicates)
    if num_new_duplicates > num_sites / 2:
        warn(
            f"The runs in {name_rows(result.all_duplicates)} repeat others exactly, though the "
            "outputs look noisy, so each is taken for a duplicate and is counted once. If they "
            "were not entered twice, and come from a rough or rounded function with no noise, pass "
            "robust=False.",
            DuplicateWarning,
        )
