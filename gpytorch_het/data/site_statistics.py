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
# A few runs may tie by chance. A longer tie counts for no more degrees of freedom than this.
_ZERO_VARIANCE_DEGREES = 2.0
# A spread below this share of the outputs' variance is rounding error. Any larger one keeps its
# exact likelihood, even where screening, by `has_zero_variance`, has treated it as a tie.
_ROUNDING_SPREAD = 1e-24
# A zero-variance site is given this share of the sample variance of the nearest noisy site.
_ZERO_VARIANCE_RATIO = 1e-3
# Ties are many if this share of the sites have the same mean.
_TIED_SHARE = 0.25
# The sampling variance given to the log of a sample variance of zero, which says little.
_ZERO_VARIANCE_SCATTER = 25.0


def has_zero_variance(data: Replicates) -> Tensor:
    """Return which sites have replicates that are all equal, or too close to tell, ``(n,)``."""
    threshold = MEAN_NOISE_FLOOR * data.moments[1] * (data.counts - 1)
    if data.reports is not None:
        # An imprecise run has little weight in the sum of squares. The product of the runs'
        # relative weights allows for that, and exactly so for two runs.
        precision, log_mean, _ = data.reported_variances()
        mean_log_weight = -log_mean - (precision / data.counts).log()
        threshold = threshold * (data.counts * mean_log_weight).exp()
    return (data.counts > 1) & (data.sum_squares <= threshold)


def has_many_ties(data: Replicates) -> bool:
    """Return whether all replicates tie, or many sites but not all have the same mean.

    The first happens with a noise-free simulator, and the second with rare events.
    """
    is_tied = has_zero_variance(data)
    if is_tied.any() and torch.equal(is_tied, data.counts > 1):
        return True
    _, frequencies = data.means.unique(return_counts=True)
    return max(3, _TIED_SHARE * data.num_sites) <= int(frequencies.max()) < data.num_sites


def nearest_among(data: Replicates, chosen: Tensor, count: int = 1) -> Tensor:
    """Return the ``count`` nearest of the ``chosen`` sites to each site, ``(n, count)``.

    ``chosen`` is a mask, ``(n,)``. If it marks fewer sites, the result has fewer columns.
    """
    _, widths = data.box()
    points = (data.sites / widths).cpu().numpy()
    candidates = chosen.nonzero()[:, 0]
    tree = KDTree(points[candidates.cpu().numpy()])
    _, nearest = tree.query(points, min(count, len(candidates)))
    return candidates[torch.from_numpy(nearest.reshape(len(points), -1))]


def refuse_reports(data: Replicates) -> None:
    """Raise if ``data`` has reported variances, on behalf of a model that cannot use them."""
    if data.reports is not None:
        raise ValueError(
            "This model cannot use reported variances (train_Yvar). Use HetGP or "
            "HeteroskedasticLikelihood(data) with their default objective, or leave them out."
        )


def statistics_for(noise: str, data: Replicates) -> SiteStatistics:
    """Return the statistics for a ``"constant"``, ``"latent"`` or ``"known"`` noise model."""
    if noise == "known" and data.reports is not None:
        return exact_statistics(data)
    if noise == "constant":
        return constant_noise_statistics(data)
    return varying_noise_statistics(data)


def exact_statistics(data: Replicates) -> SiteStatistics:
    """Return the within-site statistics of ``data``, with no adjustment for ties."""
    return SiteStatistics(
        counts=data.counts.double(),
        degrees=(data.counts - 1).double(),
        sum_squares=data.sum_squares,
        floor=MEAN_NOISE_FLOOR * data.moments[1],
    )


def constant_noise_statistics(data: Replicates, variance: float | None = None) -> SiteStatistics:
    """Return the statistics for constant noise, which are exact unless all replicates tie.

    Then the runs get a tiny spread. That and the floor are relative to ``variance``, by default
    that of these outputs.
    """
    refuse_reports(data)
    variance = data.moments[1] if variance is None else variance
    degrees = (data.counts - 1).double()
    sum_squares = data.sum_squares
    if sum_squares.sum() <= _ROUNDING_SPREAD * variance * degrees.sum():
        sum_squares = _NOISE_FREE * variance * degrees
    return SiteStatistics(degrees + 1, degrees, sum_squares, MEAN_NOISE_FLOOR * variance)


def varying_noise_statistics(data: Replicates) -> SiteStatistics:
    """Return the statistics for varying noise, which are exact except at zero-variance sites.

    The exact likelihood of such a site grows without limit as its noise falls, and drags the
    whole noise field with it. So it gets a small, positive variance and few degrees of freedom.
    The neighbours then outweigh one such site, but not a whole region of them. A site with any
    spread at all, however small, is left as it is.
    """
    refuse_reports(data)
    exact = exact_statistics(data)
    variance = data.moments[1]
    is_noisy = exact.sum_squares > _ROUNDING_SPREAD * variance * exact.degrees
    is_tied = (exact.degrees > 0) & ~is_noisy
    if not is_tied.any():
        return exact

    if is_noisy.any():
        nearest_noisy = nearest_among(data, is_noisy)[:, 0]
        tie_variances = _ZERO_VARIANCE_RATIO * data.variances[nearest_noisy]
        if data.tie_variances is not None:
            tie_variances = tie_variances.maximum(data.tie_variances)
    else:
        tie_variances = torch.full_like(exact.sum_squares, _NOISE_FREE * variance)
    degrees = exact.degrees.where(~is_tied, exact.degrees.clamp(max=_ZERO_VARIANCE_DEGREES))
    sum_squares = exact.sum_squares.where(~is_tied, tie_variances * degrees)
    return SiteStatistics(exact.counts, degrees, sum_squares, exact.floor)


class KnownVariances(NamedTuple):
    """The noise variances that stochastic kriging takes as known.

    Attributes:
        variances: The variance of one run at each site, ``(n,)``.
        logs: The logarithms of the variances, as data for a second GP.
        scatter: The sampling variance of each logarithm, ``(n,)``. It is None for reported
            variances, whose scatter is learned.
    """

    variances: Tensor
    logs: Replicates
    scatter: Tensor | None


def known_variances(data: Replicates, statistics: SiteStatistics) -> KnownVariances:
    """Return the reported variances if there are any, and otherwise the sample variances."""
    if data.reports is not None:
        reported = data.reported_variances()
        logs = Replicates(data.sites, reported.log_mean, data.counts, reported.log_sum_squares)
        return KnownVariances(data.counts / reported.precision, logs, None)

    degrees, sum_squares = statistics.degrees, statistics.sum_squares
    if not degrees.all():  # a site that screening has left with one run borrows from nearby
        nearest = nearest_among(data, degrees > 0, 3)
        nearby_variances = sum_squares[nearest].sum(dim=-1) / degrees[nearest].sum(dim=-1)
        sum_squares = sum_squares.where(degrees > 0, nearby_variances)
        degrees = degrees.clamp_min(1)
    is_observed = sum_squares == data.sum_squares
    scatter = torch.polygamma(1, degrees / 2).where(is_observed, _ZERO_VARIANCE_SCATTER)
    logs = single_runs(data.sites, _unbiased_log_variances(degrees, sum_squares))
    return KnownVariances(sum_squares / degrees, logs, scatter)


def empirical_latents(data: Replicates, statistics: SiteStatistics) -> Tensor:
    """Return a first guess at the log noise variance of each site, ``(n,)``."""
    degrees = statistics.degrees
    logs = _unbiased_log_variances(degrees.clamp_min(1), statistics.sum_squares)
    typical = typical_log_noise(data, statistics)
    # Two or three runs that happen to be close say little.
    logs = logs.where(degrees > 2, logs.clamp_min(typical - 3))
    return logs.where(degrees > 0, typical)


def typical_log_noise(data: Replicates, statistics: SiteStatistics) -> float:
    """Return a first guess at one log noise variance for all sites, from the data alone."""
    if data.reports is not None:
        return data.reported_variances().log_mean.mean().item()
    if statistics.degrees.any():
        return math.log(statistics.sum_squares.sum() / statistics.degrees.sum())
    return math.log(0.1 * data.moments[1])


def _unbiased_log_variances(degrees: Tensor, sum_squares: Tensor) -> Tensor:
    """Return an unbiased estimate of the log variance of the normal runs at each site."""
    return (sum_squares / 2).log() - torch.digamma(degrees / 2)
