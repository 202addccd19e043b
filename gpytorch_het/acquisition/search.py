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
_FIRST_STEP = 1 / 8


def in_unit_cube(function: Callable[[Tensor], Tensor], box: Tensor) -> Objective:
    """A differentiable ``function`` of inputs in the box, as an objective."""

    def objective(unit: Array) -> tuple[Array, Array]:
        with torch.enable_grad():
            leaf = torch.from_numpy(unit).to(box.device).requires_grad_()
            values = function(torch.lerp(box[0], box[1], leaf))
            (gradient,) = torch.autograd.grad(values.sum(), leaf)
        return values.detach().cpu().numpy(), gradient.cpu().numpy()

    return objective


def spread_out_best(points: Array, scores: Array, count: int, radius: float) -> NDArray[np.intp]:
    """For each row of ``scores``, the best ``count`` points that are not neighbours."""
    scores, chosen = scores.copy(), []
    for _ in range(count):
        chosen.append(scores.argmax(axis=-1))
        scores[np.abs(points - points[chosen[-1], None]).max(axis=-1) < radius] = -np.inf
    return np.stack(chosen, axis=-1)


def maximize(objective: Objective, starts: Array) -> tuple[Array, Array]:
    """Climb from ``starts``, ``(problems, restarts, d)``; return the points and their values."""
    x = starts.copy()
    rows, steps = x.reshape(-1, x.shape[-1]), 20 + 10 * x.shape[-1]

    def losses(active: Array, batch_indices: list[int] | slice) -> tuple[Array, Array]:
        rows[batch_indices] = _FIRST_STEP * active
        value, gradient = objective(x)
        slopes = _FIRST_STEP * gradient.reshape(rows.shape)[batch_indices]
        return -value.reshape(-1)[batch_indices], -slopes

    def total(flat: Array) -> tuple[float, Array]:
        values, gradients = losses(flat.reshape(rows.shape), slice(None))
        return values.sum(), gradients.reshape(-1)

    limits, first = [(0.0, 1 / _FIRST_STEP)], rows / _FIRST_STEP
    if _HAS_BATCHES:
        from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

        # Tighter tolerances and longer line searches would be spent on rounding errors.
        options: dict[str, Any] = {"maxiter": steps, "factr": 1e11, "pgtol": 1e-6, "maxls": 4}
        ends, values, _ = fmin_l_bfgs_b_batched(
            losses, first, limits * x.shape[-1], pass_batch_indices=True, **options
        )
        return _FIRST_STEP * ends.reshape(x.shape), -values.reshape(x.shape[:-1])
    found = scipy.optimize.minimize(total, first.flatten(), jac=True, bounds=limits * x.size)
    ends = _FIRST_STEP * found.x.reshape(x.shape)
    return ends, objective(ends)[0]
