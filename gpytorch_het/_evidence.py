"""What the spread within each site says about the noise there."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.replicates import Replicates

# The noise of a site mean is kept above this share of the outputs' variance, so that
# noise-free data can still be factorised.
MEAN_NOISE_FLOOR = 1e-10
# The noise of a noise-free simulator, as a share of the outputs' variance.
_NOISE_FREE = 1e-12
# Ties between a few runs happen by chance and are believed; longer ties count as no more.
_SILENT_DEGREES = 2.0
# A sample variance below this share of the outputs' variance is rounding error.
_SILENCE = 1e-24
# A silent site is taken to be this much quieter than the nearest site that is not.
_SILENT_RATIO = 1e-3
_TIED_SHARE = 0.25


class Evidence(NamedTuple):
    """Within-site statistics as the likelihood uses them."""

    counts: Tensor
    """The runs that each site's mean is worth, ``(n,)``."""
    degrees: Tensor
    """Degrees of freedom, ``(n,)``: the count minus 1, except at silent sites."""
    sum_squares: Tensor
    floor: float
    """The least noise variance of a site mean."""


def is_silent(data: Replicates) -> Tensor:
    """Marks the sites whose replicates are all equal, or too close to tell from equal."""
    least = MEAN_NOISE_FLOOR * data._moments[1] * (data.counts - 1)
    return (data.counts > 1) & (data.sum_squares <= least)


def nearest_among(data: Replicates, chosen: Tensor, count: int = 1) -> Tensor:
    """The ``count`` nearest of the ``chosen`` sites to each site, ``(n, count)``."""
    points, rows = (data.sites / data._box()[1]).cpu().numpy(), chosen.nonzero()[:, 0]
    found = KDTree(points[rows.cpu().numpy()]).query(points, min(count, len(rows)))[1]
    return rows[torch.from_numpy(found.reshape(len(points), -1))]


def exact_evidence(data: Replicates) -> Evidence:
    """The statistics as they are."""
    floor = MEAN_NOISE_FLOOR * data._moments[1]
    return Evidence(data.counts.double(), (data.counts - 1).double(), data.sum_squares, floor)


def refuse_reports(data: Replicates) -> None:
    if data._reports is not None:
        raise ValueError(
            "This model cannot use reported variances (train_Yvar). Use HetGP or "
            "HeteroskedasticLikelihood(data) with their default objective, or leave them out."
        )


def pooled_evidence(data: Replicates, variance: float | None = None) -> Evidence:
    """For constant noise: exact, unless every replicate is a tie.

    The floors are relative to ``variance``, by default that of these outputs.
    """
    refuse_reports(data)
    variance = data._moments[1] if variance is None else variance
    degrees, sum_squares = (data.counts - 1).double(), data.sum_squares
    if sum_squares.sum() <= _SILENCE * variance * degrees.sum():
        sum_squares = _NOISE_FREE * variance * degrees
    return Evidence(degrees + 1, degrees, sum_squares, MEAN_NOISE_FLOOR * variance)


def local_evidence(data: Replicates) -> Evidence:
    """For varying noise: exact, except at silent sites, whose replicates are all equal.

    The exact likelihood of such a site grows without limit as its noise falls, and drags the
    whole noise field with it. Here it pulls with a bounded force toward a finite level. One
    silent site is outvoted by its neighbours, a silent region is not, and a site with any
    spread at all, however small, is left as it is.
    """
    refuse_reports(data)
    (counts, degrees, sum_squares, floor), variance = exact_evidence(data), data._moments[1]
    noisy = sum_squares > _SILENCE * variance * degrees
    silent = (degrees > 0) & ~noisy
    if not silent.any():
        return Evidence(counts, degrees, sum_squares, floor)
    level = torch.full_like(sum_squares, _NOISE_FREE * variance)
    if noisy.any():
        level = _SILENT_RATIO * data.variances[nearest_among(data, noisy)[:, 0]]
        if data._tie_variances is not None:
            level = level.maximum(data._tie_variances)
    degrees = degrees.where(~silent, degrees.clamp(max=_SILENT_DEGREES))
    return Evidence(counts, degrees, sum_squares.where(~silent, level * degrees), floor)


def typical_log_noise(data: Replicates, evidence: Evidence) -> float:
    """A first guess at the log noise variance, from the data alone."""
    if data._reports is not None:
        return data._reported()[1].mean().item()
    if evidence.degrees.any():
        return math.log(evidence.sum_squares.sum() / evidence.degrees.sum())
    return math.log(0.1 * data._moments[1])


def has_tied_sites(data: Replicates) -> bool:
    """Whether many sites, but not all, have exactly the same mean, as with rare events."""
    most = int(data.means.unique(return_counts=True)[1].max())
    return max(3, _TIED_SHARE * data.num_sites) <= most < data.num_sites
