"""Deciding, before any fit, which rows to believe. ``docs/pitfalls.md`` says what users see."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_het._evidence import is_silent
from gpytorch_het._grouping import group_equal_rows
from gpytorch_het._inputs import name_rows, warn
from gpytorch_het._resources import one_blas_pool
from gpytorch_het.replicates import Replicates
from gpytorch_het.screening.ties import weigh_ties
from gpytorch_het.screening.wild import find_wild


@dataclass(frozen=True, eq=False)
class Verdict:
    """What was decided about the rows of a `Replicates`. Rows added since are taken as they are.

    Attributes:
        wild: The rows that are left out.
        repeats: The rows that repeat an earlier one, and are left out too.
        singles: The summary rows whose equal runs count as one.
        tie_variances: The least variance that ties stand for, at each of the first sites.
        num_rows: How many rows were screened.
    """

    wild: Tensor
    repeats: Tensor
    singles: Tensor
    tie_variances: Tensor
    num_rows: int

    @classmethod
    def trusting(cls) -> Verdict:
        rows = torch.zeros(0, dtype=torch.int64)
        return cls(rows, rows, rows, torch.zeros(0, dtype=torch.float64), 0)

    def apply(self, data: Replicates) -> tuple[Replicates, Tensor]:
        """The runs that are believed, and the index of each of their sites in ``data``."""
        ties = self.tie_variances if data._tie_variances is None else data._tie_variances
        ties = pad(ties, (0, data.num_sites - len(ties))).to(data.means)
        rows, kept = data._rows, torch.arange(data.num_sites, device=ties.device)
        if len(self.wild) + len(self.repeats) + len(self.singles):
            counts = rows.counts.clone()
            counts[self.singles], counts[self.wild], counts[self.repeats] = 1, 0, 0
            rows = replace(rows, counts=counts)._select(counts > 0)
            found = np.unique(rows.sites.cpu().numpy(), return_index=True, return_inverse=True)
            kept, first, groups = (torch.from_numpy(part).to(ties.device) for part in found)
            pooled = rows._grouped(data.sites[kept], first, groups)
            data = replace(pooled, _given=replace(rows, sites=groups), _names=data._names)
        return replace(data, _tie_variances=ties[kept]), kept

    def agrees_with(self, earlier: Verdict) -> bool:
        """Whether the same rows are left out."""
        return all(
            vars(self)[n].tolist() == vars(earlier)[n].tolist()
            for n in ("wild", "repeats", "singles")
        )

    def describe(self) -> dict[str, str]:
        """Rows for a model's summary."""
        rows = {"left out as wild": name_rows(self.wild)} if len(self.wild) else {}
        if len(self.repeats) + len(self.singles):
            rows["counted once"] = name_rows(torch.cat([self.repeats, self.singles]))
        return rows


def is_screened(data: Replicates) -> bool:
    return data._tie_variances is not None


def judge(data: Replicates, robust: bool = True, earlier: Verdict | None = None) -> Verdict:
    """Judge the rows of ``data``, and warn of what the ``earlier`` verdict had not found."""
    if not robust or is_screened(data):
        return Verdict.trusting()
    if earlier is not None and earlier.num_rows == data._rows.num_sites:
        return earlier
    data, earlier = data._to(torch.device("cpu")), earlier or Verdict.trusting()
    with one_blas_pool(), torch.no_grad():
        wild = torch.from_numpy(np.flatnonzero(find_wild(data)))
        tame, kept = replace(Verdict.trusting(), wild=wild).apply(data)
        ties = weigh_ties(tame)
    rows, pasted = data._rows, kept[torch.from_numpy(ties.pasted)]
    repeats = singles = wild[:0]
    if len(pasted):
        tied = torch.isin(rows.sites, pasted).index_fill_(0, wild, False).nonzero()[:, 0]
        # Ties need not be equal in their last bits, so a silent site keeps its first row.
        silent = torch.isin(rows.sites[tied], kept[is_silent(tame)])
        keys = torch.stack([rows.sites[tied].double(), rows.means[tied].where(~silent, 0.0)], 1)
        first = tied[group_equal_rows(keys.numpy())[0]]
        repeats = tied[~torch.isin(tied, first)]
        singles = first[(rows.counts[first] > 1) & torch.isin(first, tied[silent])]
    variances = torch.zeros_like(data.means).index_copy_(0, kept, torch.from_numpy(ties.variances))
    verdict = Verdict(wild, repeats, singles, variances, rows.num_sites)

    if len(new := wild[~torch.isin(wild, earlier.wild.cpu())]):
        warn(
            f"The outputs in {name_rows(new)} are far from all that the other runs suggest, and "
            "are left out. Correct them if they are slips or codes for a missing value. If they "
            "are real, repeat those runs, or pass robust=False."
        )
    if (
        len(repeats) + len(singles) - len(earlier.repeats) - len(earlier.singles)
        > tame.num_sites / 2
    ):
        warn(
            f"The runs in {name_rows(torch.cat([repeats, singles]))} repeat others exactly, though "
            "the outputs look noisy, so each is counted once. If they were not entered twice, and "
            "come from a rough or rounded function with no noise, pass robust=False."
        )
    return verdict
