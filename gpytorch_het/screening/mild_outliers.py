"""Milder wild runs, which stand out only beside the local noise and the shape of the others."""

import itertools
import math

import numpy as np
import torch
from scipy.spatial import KDTree

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.screening.pilot import Pilot

# A stray is between these numbers of local standard deviations out, evenly on a log scale.
REACH = (4.5, 100.0)
_SHAPES = [
    SkewStudentT(*pair)
    for pair in itertools.product((-1.2, -0.6, -0.25, 0, 0.25, 0.6, 1.2), (0, 0.1, 0.22, 0.35))
]


def local_scores(
    residuals: Array, least: Array, points: Array, sites: Array, site: Index, kept: Mask
) -> Array:
    """Residuals in local standard deviations, from a GP on the log sizes of the ``kept`` ones.

    Each has a ``least`` sd, an input scaled as in ``points``, and the index of its ``site``.
    """
    near = KDTree(points).query(points, 17)[1]
    rough = np.maximum(np.median(np.abs(residuals)[near], axis=1) / 0.675, least)
    if (np.abs(residuals) < REACH[0] * rough).all():
        return residuals / rough
    logs = np.log(np.maximum(np.abs(residuals), 0.3 * rough))[kept]
    pilot = Pilot.fit(Replicates.from_runs(*map(torch.from_numpy, (sites[site[kept]], logs))))
    counts = np.bincount(site[kept], minlength=len(sites)).astype(float)
    means = np.bincount(site[kept], logs, len(sites)) / np.maximum(counts, 1)
    mean, variance = pilot.leave_one_out(sites, means, counts)
    mean += (means - mean) * counts * variance / (counts * variance + pilot.noise)
    z = residuals / np.exp(mean[site])
    return z / np.maximum(np.median(np.abs(z)) / 0.675, least / np.exp(mean[site]))


def _best_log_likelihood(z: Array) -> float:
    scales = np.geomspace(0.8, 3, 14)[:, None]
    z = z - z.clip(-REACH[0], REACH[0]).mean()
    z, counts = np.unique((25 * z).round() / 25, return_counts=True)  # few distinct values
    return max(((each.log_prob(z / scales) - np.log(scales)) @ counts).max() for each in _SHAPES)


def mild_outlier_log_odds(z: Array, far: Mask) -> float:
    """In nats: that the ``far`` runs are of another kind, against one skewed, heavy-tailed law."""
    share = far.mean()
    if not 0 < share < 1 / 8 or np.abs(z).max() < REACH[0]:
        return -math.inf
    mixing = len(z) * (share * math.log(share) + (1 - share) * math.log1p(-share))
    mild_outliers = -np.log(2 * np.abs(z[far]) * math.log(REACH[1] / REACH[0])).sum()
    return _best_log_likelihood(z[~far]) + mixing + mild_outliers - _best_log_likelihood(z)
