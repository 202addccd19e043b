"""K-means with a limit on the size of a cluster, which gives stochastic EM its first labels."""

import numpy as np
from scipy.spatial import KDTree

from gpytorch_het.linalg.types import Array, Index

_ITERATIONS = 15


def cluster_centers(X: Array, labels: Index, num_clusters: int) -> Array:
    """Return the mean input of each cluster, ``(K, d)``, or zeros for an empty cluster."""
    sums = np.stack([np.bincount(labels, column, num_clusters) for column in X.T], axis=1)
    sizes = np.bincount(labels, minlength=num_clusters)
    return sums / np.maximum(sizes, 1)[:, None]


def k_means(X: Array, num_clusters: int, max_size: int, rng: np.random.Generator) -> Index:
    """Return a label for each row of ``X``, with at most ``max_size`` rows in a cluster, ``(n,)``.

    The labels count from 0, and skip no number if a cluster ends up empty. SciPy's k-means has no
    limit on the size.
    """
    centers = X[rng.choice(len(X), num_clusters, replace=False)]
    for _ in range(_ITERATIONS):
        _, labels = KDTree(centers).query(X)
        has_members = np.bincount(labels, minlength=num_clusters) > 0
        centers = np.where(has_members[:, None], cluster_centers(X, labels, num_clusters), centers)
    _, labels = np.unique(_assign_with_limit(X, centers, max_size), return_inverse=True)
    return labels


def _assign_with_limit(X: Array, centers: Array, max_size: int) -> Index:
    """Return the cluster of each row of ``X``: the nearest one that has room for it, ``(n,)``.

    In each round, a cluster takes as many as it can of the rows that it is nearest to, closest
    first. The rest wait for the next round.
    """
    labels = np.empty(len(X), dtype=np.intp)
    room = np.full(len(centers), max_size)
    unassigned = np.arange(len(X))
    while len(unassigned):
        with_room = np.flatnonzero(room)
        distance, nearest = KDTree(centers[with_room]).query(X[unassigned])
        order = np.lexsort((distance, nearest))  # by cluster, and within it by distance
        unassigned = unassigned[order]
        clusters = with_room[nearest[order]]
        rank_in_cluster = np.arange(len(clusters)) - np.searchsorted(clusters, clusters)
        accepted = rank_in_cluster < room[clusters]
        labels[unassigned[accepted]] = clusters[accepted]
        room -= np.bincount(clusters[accepted], minlength=len(centers))
        unassigned = unassigned[~accepted]
    return labels
