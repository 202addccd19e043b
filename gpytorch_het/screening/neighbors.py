"""Checking a candidate outlier against the runs near it, which may confirm that it is real."""

from typing import NamedTuple

import numpy as np

from gpytorch_het.linalg.types import Index, Mask
from gpytorch_het.screening.row_predictions import RowPredictions, Sample

NUM_NEIGHBORS = 16
# The range of this many nearest outputs measures how much the runs nearby differ.
_NUM_CLOSEST = 6


class NeighborCheck(NamedTuple):
    """How a candidate outlier compares with the runs near it.

    Attributes:
        stands_out: Whether it is further from those runs than they are from each other.
        is_unconfirmed: Whether other runs fail to confirm it by being far out on the same side.
            Its replicates decide or, if it has none, a nearest neighbour or all runs of its label.
    """

    stands_out: bool
    is_unconfirmed: bool


def check_against_neighbors(
    sample: Sample, predictions: RowPredictions, row: int, candidates: Index, score: float = 0.0
) -> NeighborCheck:
    """Return how ``row``, one of the ``candidates`` for an outlier, compares with runs nearby.

    ``score`` is its residual in local standard deviations. A larger one needs a wider gap to stand
    out: with little noise the score is huge also at a kink or a steep edge, but the gap is not.
    """
    points = predictions.points
    output, expected = sample.outputs[row], predictions.mean[row]
    distance = np.linalg.norm(points - points[row], axis=1)
    distance[row] = np.inf
    is_replicate = distance == 0
    confirms = np.zeros(len(sample), dtype=bool)
    confirms[candidates] = (sample.outputs[candidates] > expected) == (output > expected)

    inlier_distance = distance.copy()
    inlier_distance[candidates] = np.inf
    num_neighbors = min(NUM_NEIGHBORS, len(sample) // 3)
    nearby_outputs = sample.outputs[np.argsort(inlier_distance, kind="stable")[:num_neighbors]]
    nearby_range = np.ptp(nearby_outputs[:_NUM_CLOSEST])
    gap = np.abs(output - np.append(nearby_outputs, expected)).min()
    gap = max(gap, sample.sum_squares[row] ** 0.5)  # a summary row may hold the outlier within

    if not confirms[is_replicate].all():  # its own replicates contradict it
        return NeighborCheck(stands_out=gap > nearby_range, is_unconfirmed=True)
    stands_out = gap > nearby_range * np.clip(score / 25, 1.5, 8)
    if not is_replicate.any():
        num_distances = 2 + points.shape[1] // 2
        radius = np.unique(distance)[:num_distances].max()
        is_confirmed = confirms[distance <= radius].any() or _label_confirms(
            sample, predictions, row, confirms
        )
        return NeighborCheck(stands_out, is_unconfirmed=not is_confirmed)
    return NeighborCheck(stands_out, is_unconfirmed=False)


def _label_confirms(sample: Sample, predictions: RowPredictions, row: int, confirms: Mask) -> bool:
    """Return whether all other rows of a label of ``row`` confirm it, and one is about as far out.

    Labels are the values of the columns that hold only 0 and 1. A pilot GP that has seen none of
    a label's rows cannot know that they are neighbours.
    """
    inputs = sample.sites[sample.site_index]
    labels = inputs[:, np.isin(inputs, (0, 1)).all(axis=0)]
    has_label = labels == labels[row]  # (m, labels)
    has_label[row] = False
    sizes = np.abs(sample.outputs - predictions.mean)
    is_alike = np.abs(sizes - sizes[row]) < np.minimum(sizes, sizes[row])
    return bool((has_label[is_alike].any(axis=0) & ~has_label[~confirms].any(axis=0)).any())
