"""Deciding, before any fit, which rows are outliers or duplicates."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.screening_result import ScreeningResult
from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.runtime.resources import one_blas_pool
from gpytorch_het.runtime.warnings import DuplicateWarning, OutlierWarning, warn
from gpytorch_het.screening.outliers import find_outliers
from gpytorch_het.screening.ties import weigh_ties, with_rounded_copies_tied
from gpytorch_het.validation.arguments import name_rows


def screen(
    data: Replicates,
    robust: bool,
    earlier: ScreeningResult | None = None,
    given: Replicates | None = None,
    name_rows: Callable[[Tensor], str] = name_rows,
) -> ScreeningResult:
    """Judge the rows of ``data``, and warn of what the ``earlier`` verdict had not found.

    If ``data`` has been through a nonlinear transform, ``given`` is what it was before.
    """
    earlier = earlier or ScreeningResult()
    if not robust or data.is_screened or earlier.num_rows == data.rows.num_sites:
        return earlier
    data = data.to(torch.device("cpu"))
    with one_blas_pool(), torch.no_grad():
        gross_outliers, mild = find_outliers(data, (given or data).rows.means.cpu().numpy())
        outliers, mild_outliers = (
            torch.from_numpy(np.flatnonzero(rows)) for rows in (gross_outliers | mild, mild)
        )
        inliers, kept = ScreeningResult(outliers).apply(data)
        inliers = with_rounded_copies_tied(inliers)
        duplicated, least = map(torch.from_numpy, weigh_ties(inliers, data.has_real_ties))
    all_duplicates = _duplicate_rows(
        data.rows, outliers, kept[duplicated], kept[has_zero_variance(inliers)]
    )
    variances = torch.zeros_like(data.means).index_copy_(0, kept, least)
    screening = ScreeningResult(
        outliers, *all_duplicates, variances, data.rows.num_sites, mild_outliers
    )

    if len(
        new := screening.gross_outliers[
            ~torch.isin(screening.gross_outliers, earlier.gross_outliers.cpu())
        ]
    ):
        warn(
            f"The values in {name_rows(new)} are far from all that the other runs suggest, and "
            "are left out. Correct them if they are slips or codes for a missing value. If they "
            "are real, repeat those runs, or pass robust=False.",
            OutlierWarning,
        )
    if len(screening.all_duplicates) - len(earlier.all_duplicates) > inliers.num_sites / 2:
        warn(
            f"The runs in {name_rows(screening.all_duplicates)} repeat others exactly, though the outputs "
            "look noisy, so each is counted once. If they were not entered twice, and come from a "
            "rough or rounded function with no noise, pass robust=False.",
            DuplicateWarning,
        )
    return screening


def _duplicate_rows(
    rows: Replicates, outliers: Tensor, duplicated: Tensor, zero_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The repeats and the singles of a `ScreeningResult`, given the sites that have pasted rows."""
    if len(duplicated) == 0:
        return duplicated, duplicated
    tied = torch.isin(rows.sites, duplicated).index_fill_(0, outliers, False).nonzero()[:, 0]
    # Ties need not be equal in their last bits, so a silent site keeps just its first row.
    is_alike = torch.isin(rows.sites, zero_variance)
    keys = torch.stack([rows.sites.double(), rows.means.where(~is_alike, 0.0)], dim=1)[tied]
    first = tied[group_equal_rows(keys.numpy())[0]]
    return tied[~torch.isin(tied, first)], first[(rows.counts[first] > 1) & is_alike[first]]
