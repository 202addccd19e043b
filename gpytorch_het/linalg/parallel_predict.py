"""Predictions at very many points with no gradient, on all cores."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpytorch_het.linalg import lapack
from gpytorch_het.linalg.types import Array
from gpytorch_het.runtime.parallel import on_all_cores

_POINTS_PER_TASK = 4096
_POINTS_PER_CHUNK = 256


class BulkPredictor(NamedTuple):
    """The arrays that a GP with a product kernel needs to predict.

    Attributes:
        loops: The module of compiled loops.
        sites: The scaled sites, coordinates first, ``(d, n)``.
        order: The `Family.order` of the kernel.
        outputscale: The prior variance.
        weights: The inverse covariance times the centred targets, ``(n,)``.
        root: The upper Cholesky factor of the covariance, or None if no variance is wanted.
    """

    loops: Any
    sites: Array
    order: int
    outputscale: float
    weights: Array
    root: Array | None

    def moments(self, z: Array) -> Array:
        """Return the centred mean and the explained variance, ``(2, m)``, at points ``(m, d)``.

        The points are scaled. Without ``root`` the second row is zero.
        """
        tasks = np.array_split(z, math.ceil(len(z) / _POINTS_PER_TASK))
        return np.concatenate(list(on_all_cores(_task_moments, self, tasks)), axis=1)


def _task_moments(predictor: BulkPredictor, z: Array) -> Array:
    """Return `BulkPredictor.moments` at the points of one task, on one thread."""
    loops, sites, order, outputscale, weights, root = predictor
    moments = np.zeros((2, len(z)))
    # One buffer serves all chunks: fresh pages would cost as much as the kernel.
    buffer = np.empty((1, _POINTS_PER_CHUNK, len(weights)))
    for start in range(0, len(z), _POINTS_PER_CHUNK):
        rows = slice(start, start + _POINTS_PER_CHUNK)
        points = np.ascontiguousarray(z[rows].T)[None]
        cross = buffer[:, : points.shape[-1]]
        loops.correlate(points, sites[None], order, outputscale, False, cross)
        moments[0, rows] = cross[0] @ weights
        if root is not None:
            white = lapack.whiten_rows(root, cross[0])
            moments[1, rows] = np.einsum("ij,ij->i", white, white)
    return moments
