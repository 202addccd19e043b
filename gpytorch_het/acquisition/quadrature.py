"""Quadrature rules for the criteria that integrate over the inputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het.kernels.integrals import gauss_legendre
from gpytorch_het.space.sobol import sobol
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import ArrayLike, as_outputs
from gpytorch_het.validation.label_alignment import require_aligned

# A Gauss grid has panels of this many nodes, and at most the second number of nodes on an axis.
_GAUSS_ORDER = 4
_MAX_NODES_PER_AXIS = 1024


class QuadratureRule(NamedTuple):
    """A quadrature rule.

    Attributes:
        nodes: The inputs to sum over, ``(J, d)``, in the user's units.
        weights: The weight of each node, ``(J,)``.
    """

    nodes: Tensor
    weights: Tensor


def box_rule(box: Tensor, count: int) -> QuadratureRule:
    """Return a rule of about ``count`` nodes that averages over the box, ``(2, d)``.

    It is a Gauss-Legendre grid for one or two inputs, and a Sobol sequence for more.
    """
    dim = box.shape[1]
    if dim > 2:
        unit = sobol(count, box, seed=0)
        weights = box.new_full((count,), 1 / count)
    else:
        panels = round(min(count ** (1 / dim), _MAX_NODES_PER_AXIS) / _GAUSS_ORDER)
        edges = torch.linspace(0, 1, panels + 1, dtype=box.dtype, device=box.device)
        axis_nodes, axis_weights = gauss_legendre(edges, order=_GAUSS_ORDER)
        unit = _grid(axis_nodes, dim)
        weights = _grid(axis_weights, dim).prod(dim=-1)
    return QuadratureRule(box[0] + unit * (box[1] - box[0]), weights)


def _grid(values: Tensor, dim: int) -> Tensor:
    """Return every combination of ``dim`` of the k ``values``, ``(k**dim, dim)``."""
    axes = [values] * dim
    return torch.cartesian_prod(*axes).reshape(-1, dim)


def box_or_rule(
    data: TrainingData, bounds: ArrayLike, nodes: ArrayLike, weights: ArrayLike
) -> Tensor | QuadratureRule:
    """Return the checked domain of integration: the box ``bounds``, or a rule on ``nodes``."""
    if (bounds is None) == (nodes is None) or (weights is not None and nodes is None):
        raise ValueError("Pass either bounds, or nodes with optional weights.")
    if nodes is None:
        return data.as_box(bounds)
    require_aligned(nodes=nodes, weights=weights)
    points = data.as_points(nodes, "nodes").detach().clone()
    if len(points) == 0:
        raise ValueError("nodes is empty. Pass at least one.")
    if weights is None:
        return QuadratureRule(points, points.new_full((len(points),), 1 / len(points)))
    masses = as_outputs(weights, "weights", len(points), points.device).detach()
    if (masses < 0).any() or not masses.any():
        raise ValueError("weights must not be negative, and at least one must be positive.")
    return QuadratureRule(points[masses > 0], masses[masses > 0])
