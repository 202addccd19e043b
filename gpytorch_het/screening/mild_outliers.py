"""Finding mild outliers, which stand out only beside the local noise and the others' distribution.

Runs are mild outliers if a mixture, in which they have a component of their own, explains the
standardised residuals better than any one skewed, heavy-tailed distribution.
"""

import itertools
import math

import numpy as np
import torch
from scipy.spatial import KDTree

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.screening.neighbors import NUM_NEIGHBORS, check_against_neighbors
from gpytorch_het.screening.pilot import Pilot
from gpytorch_het.screening.row_predictions import NORMAL_MAD, RowPredictions, Sample

# The outliers' component is log-uniform between these numbers of local standard deviations.
_MIN_SCORE = 4.5
_MAX_SCORE = 100.0
_MAX_OUTLIER_SHARE = 1 / 8
_MIN_RUNS = 40
# Each pass has the score above which a run is a candidate, and the log odds that the candidates
# need. The first is lenient, as outliers hide each other. The second is biased against a heavy
# tail, as it is fitted without it.
_PASSES = ((_MIN_SCORE - 1, 1), (_MIN_SCORE, 3))
# The distributions that the residuals may have, each at several scales.
_DISTRIBUTIONS = [
    SkewStudentT(skew, tail)
    for skew, tail in itertools.product(
        (-1.2, -0.6, -0.25, 0, 0.25, 0.6, 1.2), (0, 0.1, 0.22, 0.35)
    )
]
_SCALES = np.geomspace(0.8, 3, 14)[:, None]


def find_mild_outliers(sample: Sample, is_gross: Mask) -> Mask:
    """Return which rows are mild outliers, ``(m,)``, given those that are gross outliers.

    Only ordinary rows that hold a single run are examined.
    """
    is_mild = np.zeros(len(sample), dtype=bool)
    is_eligible = (sample.counts == 1) & ~is_gross
    rows = sample.ordinary[is_eligible[sample.ordinary]]
    if len(rows) < _MIN_RUNS:
        return is_mild

    is_candidate = np.zeros(len(rows), dtype=bool)
    for threshold, min_log_odds in _PASSES:
        is_held_out = is_gross.copy()
        is_held_out[rows[is_candidate]] = True
        predictions = sample.leave_one_out(is_held_out)
        z = _standardized_residuals(sample, predictions, rows, ~is_candidate)
        is_candidate = np.abs(z) > threshold
        if _mixture_log_odds(z, is_candidate) < min_log_odds:
            return is_mild

    candidates = rows[is_candidate]
    for row in candidates:
        is_mild[row] = check_against_neighbors(sample, predictions, row, candidates).is_unconfirmed
    return is_mild


def _standardized_residuals(
    sample: Sample, predictions: RowPredictions, rows: Index, is_inlier: Mask
) -> Array:
    """Return the signed residuals of k ``rows`` in local standard deviations, ``(k,)``.

    The local scale comes from each row's nearest neighbours. If that leaves a row far out, it comes
    instead from a GP on the log sizes of the residuals that ``is_inlier``, ``(k,)``, marks.
    """
    residual_sd = predictions.residual_sd * sample.relative_sd
    residuals = ((sample.outputs - predictions.mean) / residual_sd)[rows]
    min_sd = (sample.resolution / predictions.residual_sd)[rows]
    sizes = np.abs(residuals)

    points = predictions.points[rows]
    site_index = sample.site_index[rows]
    _, first, of_row = np.unique(site_index, return_index=True, return_inverse=True)
    nearest = KDTree(points).query(points[first], NUM_NEIGHBORS + 1)[1]  # with the site's own rows
    rough_sd = np.maximum(np.median(sizes[nearest], axis=1)[of_row] / NORMAL_MAD, min_sd)
    if (sizes < _MIN_SCORE * rough_sd).all():
        return residuals / rough_sd

    log_sizes = np.log(np.maximum(sizes, 0.3 * rough_sd))
    site_log_sizes = _smooth(sample.sites, site_index[is_inlier], log_sizes[is_inlier])
    local_size = np.exp(site_log_sizes[site_index])
    z = residuals / local_size
    return z / np.maximum(np.median(np.abs(z)) / NORMAL_MAD, min_sd / local_size)


def _smooth(sites: Array, site_index: Index, values: Array) -> Array:
    """Return a pilot GP's posterior mean at all ``sites``, ``(n,)``, given values at some."""
    data = Replicates.from_runs(torch.from_numpy(sites[site_index]), torch.from_numpy(values))
    pilot = Pilot.fit(data)
    counts = np.bincount(site_index, minlength=len(sites)).astype(float)
    site_means = np.bincount(site_index, values, len(sites)) / np.maximum(counts, 1)
    # Predict each site from the others, then condition on its own values.
    mean, variance = pilot.leave_one_out(sites, site_means, counts)
    return mean + (site_means - mean) * counts * variance / (counts * variance + pilot.noise)


def _mixture_log_odds(z: Array, is_candidate: Mask) -> float:
    """Return the log odds, in nats, that the candidates are a separate component of ``z``.

    The alternative is one skewed, heavy-tailed distribution for all standardised residuals.
    """
    share = is_candidate.mean()
    if not 0 < share < _MAX_OUTLIER_SHARE or np.abs(z).max() < _MIN_SCORE:
        return -math.inf
    inlier_term = _max_log_likelihood(z[~is_candidate])
    mixing_term = len(z) * (share * math.log(share) + (1 - share) * math.log1p(-share))
    outlier_term = -np.log(2 * np.abs(z[is_candidate]) * math.log(_MAX_SCORE / _MIN_SCORE)).sum()
    return inlier_term + mixing_term + outlier_term - _max_log_likelihood(z)


def _max_log_likelihood(z: Array) -> float:
    """Return the log likelihood of ``z``, once centred, under the best distribution and scale."""
    centered = z - z.clip(-_MIN_SCORE, _MIN_SCORE).mean()
    # Binning leaves few distinct values to evaluate.
    bins, counts = np.unique((25 * centered).round() / 25, return_counts=True)
    return max(
        ((distribution.log_prob(bins / _SCALES) - np.log(_SCALES)) @ counts).max()
        for distribution in _DISTRIBUTIONS
    )
