"""Many small maximisations in the unit cube, advanced together.

A lookahead needs one search for each path, and a call to a criterion costs about the same for
one point as for fifty. So every call here moves every search.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpytorch_het.linalg.types import Array

Objective = Callable[[Array], tuple[Array, Array]]
"""Maps points ``(..., d)`` to values ``(...)`` and gradients ``(..., d)``."""

# BoTorch's batched optimiser calls into SciPy's internals, which it knows up to this release.
_HAS_BATCHES = np.lib.NumpyVersion(scipy.__version__) < "1.18.0"
# L-BFGS-B begins with a step of one unit, and the starts are far nearer than that to their peaks.
# So its variables are rescaled to make one unit this share of the cube.
_FIRST_STEP = 1 / 8


def in_unit_cube(function: Callable[[Tensor], Tensor], box: Tensor) -> Objective:
    """Return the objective on the unit cube for a differentiable ``function`` on the box."""

    def objective(unit: Array) -> tuple[Array, Array]:
        with torch.enable_grad():
            leaf = torch.from_numpy(unit).to(box.device).requires_grad_()
            values = function(torch.lerp(box[0], box[1], leaf))
            (gradient,) = torch.autograd.grad(values.sum(), leaf)
        return values.detach().cpu().numpy(), gradient.cpu().numpy()

    return objective


def spread_out_best(points: Array, scores: Array, count: int, radius: float) -> NDArray[np.intp]:
    """Return the indices of the best ``count`` points that are not neighbours, ``(k, count)``.

    Args:
        points: The points, ``(m, d)``.
        scores: Their scores in each of k separate problems, ``(k, m)``.
        count: The number of points to choose for each problem.
        radius: Points that differ by less than this in every column are neighbours.
    """
    scores = scores.copy()
    chosen = []
    for _ in range(count):
        best = scores.argmax(axis=-1)
        chosen.append(best)
        distances = np.abs(points - points[best, None]).max(axis=-1)
        scores[distances < radius] = -np.inf
    return np.stack(chosen, axis=-1)


def maximize(objective: Objective, starts: Array) -> tuple[Array, Array]:
    """Return the local maxima that are reached from ``starts``, and their values.

    The starts and the maxima are ``(..., d)``, in the unit cube. The objective is always called
    with that whole shape, so it may differ along the leading dimensions.
    """
    dim = starts.shape[-1]
    x = starts.copy()
    rows = x.reshape(-1, dim)  # a view of x, with one row for each search

    def losses(variables: Array, batch_indices: list[int] | slice) -> tuple[Array, Array]:
        """Move the searches ``batch_indices``, and return their losses and gradients."""
        rows[batch_indices] = _FIRST_STEP * variables
        value, gradient = objective(x)
        rescaled_gradient = _FIRST_STEP * gradient.reshape(rows.shape)[batch_indices]
        return -value.reshape(-1)[batch_indices], -rescaled_gradient

    def total_loss(flat: Array) -> tuple[float, Array]:
        """Move all searches, and return the sum of their losses and its gradient."""
        values, gradients = losses(flat.reshape(rows.shape), slice(None))
        return values.sum(), gradients.reshape(-1)

    initial = rows / _FIRST_STEP
    limits = (0.0, 1 / _FIRST_STEP)
    if _HAS_BATCHES:
        from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

        # Tighter tolerances and longer line searches would be spent on rounding errors.
        max_steps = 20 + 10 * dim
        options: dict[str, Any] = {"maxiter": max_steps, "factr": 1e11, "pgtol": 1e-6, "maxls": 8}
        final, final_losses, _ = fmin_l_bfgs_b_batched(
            losses, initial, [limits] * dim, pass_batch_indices=True, **options
        )
        return _FIRST_STEP * final.reshape(x.shape), -final_losses.reshape(x.shape[:-1])
    # Without batches, the searches are one problem whose loss is the sum of theirs.
    bounds = [limits] * x.size
    result = scipy.optimize.minimize(total_loss, initial.flatten(), jac=True, bounds=bounds)
    maxima = _FIRST_STEP * result.x.reshape(x.shape)
    values, _ = objective(maxima)
    return maxima, values
