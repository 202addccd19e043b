"""Deciding, before any fit, which rows to believe. ``docs/untidy_data.md`` gives the rules."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.evidence import is_silent
from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.inputs import name_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.verdict import Verdict
from gpytorch_het.runtime.callers import warn
from gpytorch_het.runtime.resources import one_blas_pool
from gpytorch_het.screening.ties import weigh_ties, with_rounded_copies_tied
from gpytorch_het.screening.wild import find_wild


def judge(
    data: Replicates,
    robust: bool,
    earlier: Verdict | None = None,
    given: Replicates | None = None,
    name_rows: Callable[[Tensor], str] = name_rows,
) -> Verdict:
    """Judge the rows of ``data``, and warn of what the ``earlier`` verdict had not found.

    If ``data`` has been through a nonlinear transform, ``given`` is what it was before.
    """
    earlier = earlier or Verdict()
    if not robust or data.is_screened or earlier.num_rows == data.rows.num_sites:
        return earlier
    data = data.to(torch.device("cpu"))
    with one_blas_pool(), torch.no_grad():
        gross, mild = find_wild(data, (given or data).rows.means.cpu().numpy())
        wild, strays = (torch.from_numpy(np.flatnonzero(rows)) for rows in (gross | mild, mild))
        tame, kept = Verdict(wild).apply(data)
        tame = with_rounded_copies_tied(tame)
        pasted, least = map(torch.from_numpy, weigh_ties(tame, data.has_real_ties))
    copies = _copies(data.rows, wild, kept[pasted], kept[is_silent(tame)])
    variances = torch.zeros_like(data.means).index_copy_(0, kept, least)
    verdict = Verdict(wild, *copies, variances, data.rows.num_sites, strays)

    if len(new := verdict.gross[~torch.isin(verdict.gross, earlier.gross.cpu())]):
        warn(
            f"The values in {name_rows(new)} are far from all that the other runs suggest, and "
            "are left out. Correct them if they are slips or codes for a missing value. If they "
            "are real, repeat those runs, or pass robust=False."
        )
    if len(verdict.copies) - len(earlier.copies) > tame.num_sites / 2:
        warn(
            f"The runs in {name_rows(verdict.copies)} repeat others exactly, though the outputs "
            "look noisy, so each is counted once. If they were not entered twice, and come from a "
            "rough or rounded function with no noise, pass robust=False."
        )
    return verdict


def _copies(
    rows: Replicates, wild: Tensor, pasted: Tensor, silent: Tensor
) -> tuple[Tensor, Tensor]:
    """The repeats and the singles of a `Verdict`, given the sites that have pasted rows."""
    if len(pasted) == 0:
        return pasted, pasted
    tied = torch.isin(rows.sites, pasted).index_fill_(0, wild, False).nonzero()[:, 0]
    # Ties need not be equal in their last bits, so a silent site keeps just its first row.
    is_alike = torch.isin(rows.sites, silent)
    keys = torch.stack([rows.sites.double(), rows.means.where(~is_alike, 0.0)], dim=1)[tied]
    first = tied[group_equal_rows(keys.numpy())[0]]
    return tied[~torch.isin(tied, first)], first[(rows.counts[first] > 1) & is_alike[first]]
