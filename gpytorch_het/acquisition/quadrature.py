"""Quadrature rules for the criteria that integrate over the inputs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpytorch_het.kernels.integrals import gauss_legendre
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.alignment import require_aligned
from gpytorch_het.validation.arguments import ArrayLike, as_outputs, as_seed


class Rule(NamedTuple):
    nodes: Tensor
    weights: Tensor


def sobol(count: int, like: Tensor, seed: int) -> Tensor:
    """Scrambled Sobol points in the unit cube with the columns of ``like``."""
    seed = seed if seed < 2**64 else as_seed([seed])  # torch takes no more bits
    engine = SobolEngine(like.shape[-1], scramble=True, seed=seed)
    return engine.draw(count, dtype=torch.float64).to(like.device)


def sobol_in(box: Tensor, count: int, seed: int) -> Tensor:
    return box[0].lerp(box[1], sobol(count, box, seed))


def box_rule(box: Tensor, count: int) -> Rule:
    """About ``count`` nodes that average over the box: a Gauss grid in 1-D or 2-D, else Sobol."""
    columns = box.shape[1]
    if columns > 2:
        unit, weights = sobol(count, box, seed=0), box.new_full((count,), 1 / count)
    else:
        panels = round(min(count ** (1 / columns), 1024) / 4)
        edges = torch.linspace(0, 1, panels + 1, dtype=box.dtype, device=box.device)
        unit, weights = (
            torch.cartesian_prod(*[part] * columns).reshape(-1, columns)
            for part in gauss_legendre(edges, order=4)
        )
        weights = weights.prod(dim=-1)
    return Rule(box[0] + unit * (box[1] - box[0]), weights)


def box_or_rule(
    data: TrainingData, bounds: ArrayLike, nodes: ArrayLike, weights: ArrayLike
) -> Tensor | Rule:
    """Check the arguments that say where to integrate."""
    if (bounds is None) == (nodes is None) or (weights is not None and nodes is None):
        raise ValueError("Pass either bounds, or nodes with optional weights.")
    if nodes is None:
        return data.as_box(bounds)
    require_aligned(nodes=nodes, weights=weights)
    points = data.as_points(nodes, "nodes").detach().clone()
    if len(points) == 0:
        raise ValueError("nodes is empty. Pass at least one.")
    if weights is None:
        return Rule(points, points.new_full((len(points),), 1 / len(points)))
    masses = as_outputs(weights, "weights", len(points), points.device).detach()
    if (masses < 0).any() or not masses.any():
        raise ValueError("weights must not be negative, and at least one must be positive.")
    return Rule(points[masses > 0], masses[masses > 0])
