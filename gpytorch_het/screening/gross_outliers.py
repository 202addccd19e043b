"""Finding gross outliers, such as a misplaced decimal point or a glitch.

A row is a gross outlier if its residual is far beyond the tail of all the others', and no run
nearby confirms it. So skewed and heavy-tailed noise, jumps, and peaks that several runs have seen
are left alone. A row's *score* is the size of its residual in robust standard deviations.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.screening.missing_codes import isolated_extremes
from gpytorch_het.screening.neighbors import NUM_NEIGHBORS, check_against_neighbors
from gpytorch_het.screening.row_predictions import MIN_ROWS, NORMAL_MAD, RowPredictions, Sample

# A row with a higher score is a suspect, and is held out of the next pilot GP.
_SUSPECT_SCORE = 4.5
_MAX_PILOT_FITS = 4
# A table with more ordinary rows than this counts as large.
_SMALL_TABLE_ROWS = 60
# Only this many of the highest scores are compared with the noise nearby.
_MAX_LOCAL_SCORES = 400


def find_gross_outliers(sample: Sample) -> Mask:
    """Return which rows of ``sample`` are gross outliers, ``(m,)``."""
    is_outlier = np.zeros(len(sample), dtype=bool)
    num_ordinary = len(sample.ordinary)
    if num_ordinary < MIN_ROWS:
        return is_outlier
    # More than this are a feature of the outputs, such as a second mode.
    max_outliers = min(max(3, round(math.sqrt(len(sample)))), num_ordinary // 4)
    predictions, scores = _score_without_suspects(sample, max_outliers)

    candidates = _beyond_the_tail(scores, num_ordinary, max_outliers)
    if num_ordinary > _SMALL_TABLE_ROWS:
        # However heavy the tail, none of so many rows is this far outside the range of the others.
        extremes = next(isolated_extremes(sample.outputs, min_gap=2), np.empty(0))
        is_extreme = np.isin(sample.outputs, extremes) & (scores > 20)
        candidates = np.union1d(candidates, np.flatnonzero(is_extreme))

    checks = [
        check_against_neighbors(sample, predictions, row, candidates, scores[row])
        for row in candidates
    ]
    stands_out = np.array([check.stands_out for check in checks], dtype=bool)
    is_unconfirmed = np.array([check.is_unconfirmed for check in checks], dtype=bool)
    # If most candidates are isolated errors, two that confirm each other are neighbours by chance.
    are_mostly_isolated = 2 * (stands_out & is_unconfirmed).sum() >= len(candidates)
    is_outlier[candidates] = stands_out & (is_unconfirmed | are_mostly_isolated)
    return is_outlier


def _score_without_suspects(sample: Sample, max_outliers: int) -> tuple[RowPredictions, Array]:
    """Return the predictions and local scores, ``(m,)``, of a pilot GP that saw no suspect row.

    The pilot is refitted, with the worst rows held out, until no further row is suspect.
    """
    is_large = len(sample.ordinary) > _SMALL_TABLE_ROWS
    # An outlier inflates the pilot's noise or shortens its lengthscales, the more so among few.
    threshold = _SUSPECT_SCORE if is_large else _SUSPECT_SCORE / 2
    is_suspect = np.zeros(len(sample), dtype=bool)
    is_suspect[_initial_suspects(sample)[:max_outliers]] = True

    for _ in range(_MAX_PILOT_FITS):
        predictions = sample.leave_one_out(is_suspect)
        scores = _local_scores(sample, predictions, _global_scores(sample, predictions))

        priority = np.where(is_suspect, 0.0, scores)
        # An outlier also raises its neighbours' scores, though not as far as its own.
        new_suspects = np.flatnonzero(priority > max(threshold, 0.7 * priority.max()))
        room = max_outliers + 1 - is_suspect.sum()
        new_suspects = new_suspects[np.argsort(-priority[new_suspects])[:room]]

        # This only saves time: a large table has a few suspects by chance.
        is_large_and_clean = is_large and priority.max() < 6 and scores.max() < 10
        if len(new_suspects) == 0 or is_large_and_clean:
            break
        is_suspect[new_suspects] = True
    return predictions, scores


def _initial_suspects(sample: Sample) -> Index:
    """Return the rows that are far from the median of the nearest sites, the furthest first.

    They are found without a GP, since one that saw them might take them for narrow peaks.
    """
    points = sample.unit_sites()
    nearest = KDTree(points).query(points, min(8, len(points)))[1].reshape(len(points), -1)
    if len(points) > 1:
        nearest = nearest[:, 1:]  # the first is the site itself
    site_means = np.bincount(sample.site_index, sample.outputs) / np.bincount(sample.site_index)
    nearby_median = np.median(site_means[nearest], axis=1)[sample.site_index]
    gaps = np.abs(sample.outputs - nearby_median)[sample.ordinary]
    threshold = 2 * _SUSPECT_SCORE * max(np.median(gaps), sample.resolution)
    order = np.argsort(-gaps, kind="stable")
    return sample.ordinary[order[gaps[order] > threshold]]


def _global_scores(sample: Sample, predictions: RowPredictions) -> Array:
    """Return each row's score against the scatter of the whole table, ``(m,)``.

    Rows that are not ordinary get zero. The spread within a summary row adds to its score.
    """
    between = ((sample.outputs - predictions.mean) / predictions.residual_sd) ** 2
    within = sample.sum_squares / predictions.noise
    sizes = (np.sqrt((between + within) / sample.counts) / sample.relative_sd)[sample.ordinary]
    min_sd = (sample.resolution / predictions.residual_sd)[sample.ordinary]
    scores = np.zeros(len(sample))
    scores[sample.ordinary] = sizes / np.maximum(np.median(sizes) / NORMAL_MAD, min_sd)
    return scores


def _local_scores(sample: Sample, predictions: RowPredictions, global_scores: Array) -> Array:
    """Return the scores, ``(m,)``, lowered where similar rows are noisier than the whole table.

    Rows are similar if their inputs are close, or if their expected outputs are.
    """
    scores = global_scores.copy()
    ordinary = sample.ordinary
    if global_scores.max() > _SUSPECT_SCORE and len(ordinary) > 2 * NUM_NEIGHBORS:
        highest = np.argsort(-global_scores)[: min(_MAX_LOCAL_SCORES, len(ordinary))]
        for coordinates in (predictions.points, predictions.mean[:, None]):
            tree = KDTree(coordinates[ordinary], balanced_tree=False, compact_nodes=False)
            neighbors = ordinary[tree.query(coordinates[highest], NUM_NEIGHBORS)[1]]
            local_sd = (np.median(global_scores[neighbors], axis=1) / 0.9).clip(min=1)
            scores[highest] = np.minimum(scores[highest], global_scores[highest] / local_sd)
    return scores


def _beyond_the_tail(scores: Array, num_ordinary: int, max_outliers: int) -> Index:
    """Return the largest set of rows whose scores a wide gap sets apart from all the others."""
    order = np.argsort(-scores, kind="stable")
    log_scores = np.log(scores[order].clip(min=0.5))
    tail_length = int(np.clip(num_ordinary // 5, 4, 40))
    min_log_score = math.log(10 + 200 / num_ordinary)
    for num_outliers in range(max_outliers, 0, -1):
        tail = log_scores[num_outliers : num_outliers + tail_length + 1]
        heaviness = (tail[:-1] - tail[-1]).mean()  # Hill's estimate of the inverse tail index
        min_gap = np.clip(3.5 * heaviness / math.sqrt(num_outliers), math.log(2.5), math.log(10))
        if log_scores[num_outliers - 1] > max(min_log_score, tail[0] + min_gap):
            return order[:num_outliers]
    return order[:0]
