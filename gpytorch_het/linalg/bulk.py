"""Predictions at very many points with no gradient, on all cores."""

from typing import Any, NamedTuple

import numpy as np

from gpytorch_het.linalg import lapack
from gpytorch_het.linalg.types import Array
from gpytorch_het.runtime.parallel import on_all_cores

_TASK_POINTS, _ROWS = 4096, 256


class Bulk(NamedTuple):
    """A GP with a product kernel.

    Attributes:
        loops: The module of compiled loops.
        sites: Scaled, coordinates first, ``(d, n)``.
        root: The factor U of the sites' covariance, or None if no variance is wanted.
    """

    loops: Any
    sites: Array
    order: int
    outputscale: float
    weights: Array
    root: Array | None

    def moments(self, z: Array) -> Array:
        """At scaled points ``(m, d)``: k·weights and the variance explained, ``(2, m)``."""
        parts = np.array_split(z, -(-len(z) // _TASK_POINTS))
        return np.concatenate(list(on_all_cores(_moments, self, parts)), axis=1)


def _moments(gp: Bulk, z: Array) -> Array:
    # One buffer serves all rows: fresh pages would cost as much as the kernel.
    found, buffer = np.zeros((2, len(z))), np.empty((1, _ROWS, len(gp.weights)))
    for start in range(0, len(z), _ROWS):
        rows = slice(start, start + _ROWS)
        points = np.ascontiguousarray(z[rows].T)[None]
        cross = buffer[:, : points.shape[-1]]
        gp.loops.correlate(points, gp.sites[None], gp.order, gp.outputscale, False, cross)
        found[0, rows] = cross[0] @ gp.weights
        if gp.root is not None:
            white = lapack.whiten_rows(gp.root, cross[0])
            found[1, rows] = np.einsum("ij,ij->i", white, white)
    return found
