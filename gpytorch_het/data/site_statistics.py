"""What the spread within each site says about the noise there."""

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.data.replicates import Replicates, single_runs
from gpytorch_het.linalg.woodbury import SiteStatistics

# The noise of a site mean is kept above this share of the outputs' variance, so that
# noise-free data can still be factorised.
MEAN_NOISE_FLOOR = 1e-10
# The noise of a noise-free simulator, as a share of the outputs' variance.
_NOISE_FREE = 1e-12
# Ties between a few runs happen by chance and are believed; longer ties count as no more.
_ZERO_VARIANCE_DEGREES = 2.0
# A spread below this share of the outputs' variance is rounding error. Any larger one keeps its
# exact likelihood, even where screening, by `has_zero_variance`, has weighed it as a tie.
_ROUNDING_SPREAD = 1e-24
# A silent site is taken to be this much quieter than the nearest site that is not.
_ZERO_VARIANCE_RATIO = 1e-3
_TIED_SHARE = 0.25
# The sampling variance given to the log of a sample variance of zero, which says little.
_ZERO_VARIANCE_SCATTER = 25.0


def has_zero_variance(data: Replicates) -> Tensor:
    """Marks the sites whose replicates are all equal, or too close to tell from equal."""
    least = MEAN_NOISE_FLOOR * data.moments[1] * (data.counts - 1)
    return (data.counts > 1) & (data.sum_squares <= least)


def nearest_among(data: Replicates, chosen: Tensor, count: int = 1) -> Tensor:
    """The ``count`` nearest of the ``chosen`` sites to each site, ``(n, count)``."""
    points, rows = (data.sites / data.box()[1]).cpu().numpy(), chosen.nonzero()[:, 0]
    found = KDTree(points[rows.cpu().numpy()]).query(points, min(count, len(rows)))[1]
    return rows[torch.from_numpy(found.reshape(len(points), -1))]


def exact_statistics(data: Replicates) -> SiteStatistics:
    """The statistics as they are."""
    floor = MEAN_NOISE_FLOOR * data.moments[1]
    return SiteStatistics(data.counts.double(), (data.counts - 1).double(), data.sum_squares, floor)


def refuse_reports(data: Replicates) -> None:
    if data.reports is not None:
        raise ValueError(
            "This model cannot use reported variances (train_Yvar). Use HetGP or "
            "HeteroskedasticLikelihood(data) with their default objective, or leave them out."
        )


def constant_noise_statistics(data: Replicates, variance: float | None = None) -> SiteStatistics:
    """For constant noise: exact, unless every replicate is a tie.

    The floors are relative to ``variance``, by default that of these outputs.
    """
    refuse_reports(data)
    variance = data.moments[1] if variance is None else variance
    degrees, sum_squares = (data.counts - 1).double(), data.sum_squares
    if sum_squares.sum() <= _ROUNDING_SPREAD * variance * degrees.sum():
        sum_squares = _NOISE_FREE * variance * degrees
    return SiteStatistics(degrees + 1, degrees, sum_squares, MEAN_NOISE_FLOOR * variance)


def varying_noise_statistics(data: Replicates) -> SiteStatistics:
    """For varying noise: exact, except at silent sites, whose replicates are all equal.

    The exact likelihood of such a site grows without limit as its noise falls, and drags the
    whole noise field with it. Here it pulls with a bounded force toward a finite level. One
    silent site is outvoted by its neighbours, a silent region is not, and a site with any
    spread at all, however small, is left as it is.
    """
    refuse_reports(data)
    (counts, degrees, sum_squares, floor), variance = exact_statistics(data), data.moments[1]
    noisy = sum_squares > _ROUNDING_SPREAD * variance * degrees
    zero_variance = (degrees > 0) & ~noisy
    if not zero_variance.any():
        return SiteStatistics(counts, degrees, sum_squares, floor)
    level = torch.full_like(sum_squares, _NOISE_FREE * variance)
    if noisy.any():
        level = _ZERO_VARIANCE_RATIO * data.variances[nearest_among(data, noisy)[:, 0]]
        if data.tie_variances is not None:
            level = level.maximum(data.tie_variances)
    degrees = degrees.where(~zero_variance, degrees.clamp(max=_ZERO_VARIANCE_DEGREES))
    return SiteStatistics(
        counts, degrees, sum_squares.where(~zero_variance, level * degrees), floor
    )


def statistics_for(noise: str, data: Replicates) -> SiteStatistics:
    """For a noise model that is ``"constant"``, ``"latent"`` or ``"known"`` at the sites."""
    if noise == "known" and data.reports is not None:
        return exact_statistics(data)
    return (
        constant_noise_statistics(data) if noise == "constant" else varying_noise_statistics(data)
    )


class KnownVariances(NamedTuple):
    """The variance of one run at each site, and their logarithms as data for a second GP."""

    variances: Tensor
    logs: Replicates
    scatter: Tensor | None
    """The variance of one log, ``(n,)``; None for reports, whose scatter is learned."""


def known_variances(data: Replicates, statistics: SiteStatistics) -> KnownVariances:
    """The reported variances if there are any, and otherwise the sample variances."""
    if data.reports is not None:
        precision, centre, spread = data.reported()
        logs = Replicates(data.sites, centre, data.counts, spread)
        return KnownVariances(data.counts / precision, logs, None)
    _, degrees, sum_squares, _ = statistics
    if not degrees.all():  # a site that screening has left with one run borrows from nearby
        near = nearest_among(data, degrees > 0, 3)
        borrowed = sum_squares[near].sum(dim=-1) / degrees[near].sum(dim=-1)
        degrees, sum_squares = degrees.clamp_min(1), sum_squares.where(degrees > 0, borrowed)
    scatter = torch.polygamma(1, degrees / 2).where(
        sum_squares == data.sum_squares, _ZERO_VARIANCE_SCATTER
    )
    logs = single_runs(data.sites, _unbiased_logs(degrees, sum_squares))
    return KnownVariances(sum_squares / degrees, logs, scatter)


def _unbiased_logs(degrees: Tensor, sum_squares: Tensor) -> Tensor:
    return (sum_squares / 2).log() - torch.digamma(degrees / 2)


def empirical_latents(data: Replicates, statistics: SiteStatistics) -> Tensor:
    """A first guess at the log noise variance of each site."""
    _, degrees, sum_squares, _ = statistics
    logs, level = (
        _unbiased_logs(degrees.clamp_min(1), sum_squares),
        typical_log_noise(data, statistics),
    )
    # Two or three runs that happen to be close say little.
    return logs.where(degrees > 2, logs.clamp_min(level - 3)).where(degrees > 0, level)


def typical_log_noise(data: Replicates, statistics: SiteStatistics) -> float:
    """A first guess at the log noise variance, from the data alone."""
    if data.reports is not None:
        return data.reported()[1].mean().item()
    if statistics.degrees.any():
        return math.log(statistics.sum_squares.sum() / statistics.degrees.sum())
    return math.log(0.1 * data.moments[1])


def has_many_ties(data: Replicates) -> bool:
    """Whether all replicates tie, or many sites but not all have one mean, as with rare events."""
    most, zero_variance = (
        int(data.means.unique(return_counts=True)[1].max()),
        has_zero_variance(data),
    )
    is_noise_free = bool(zero_variance.any()) and torch.equal(zero_variance, data.counts > 1)
    return is_noise_free or max(3, _TIED_SHARE * data.num_sites) <= most < data.num_sites
