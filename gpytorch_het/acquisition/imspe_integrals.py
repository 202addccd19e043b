"""The integrals behind the IMSPE, in closed form and by quadrature.

The overlap of two inputs x and x′ is ∫ Σ(x, z) Σ(z, x′) dz, where Σ is the posterior covariance.
Below, k(x) is the prior covariance of x with the sites, W is ∫ k(z) k(z)ᵀ dz, and L is the
Cholesky factor of the covariance of the sites' means. Everything is in the model's units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_het.acquisition.quadrature import QuadratureRule, box_rule
from gpytorch_het.kernels.frozen import ProductForm
from gpytorch_het.kernels.integrals import box_integrals
from gpytorch_het.linalg.kriging import Kriging, Projection, in_chunks, whiten
from gpytorch_het.linalg.mixture import Mixture
from gpytorch_het.training_data import TrainingData

# Quadrature over a box uses at most this many nodes.
NUM_NODES = 4096
# An average over draws has a kernel for each draw to evaluate at each node, so it uses fewer.
_MIXTURE_NODES = 512
# A line needs fewer still.
_MIXTURE_NODES_PER_AXIS = 128
# The closed form is used while its rounding error is below this share of the IMSPE.
_ROUNDING_LIMIT = 1e-5

Features = tuple[Tensor, ...]
"""The terms that give the overlaps of m points. The first is each one's overlap with itself."""


class _ClosedFeatures(NamedTuple):
    """The `Features` of the closed form.

    The overlap of x and x′ is that of their prior covariances, less left·right′ and right·left′.

    Attributes:
        self_overlap: The overlap of each point with itself, ``(..., m)``.
        prior: The terms from which `BoxIntegrals` gives the overlaps of prior covariances.
        left: L⁻¹k(x), ``(..., m, n)``. Ordinary kriging adds the mean's term and one more column.
        right: The terms that ``left`` is multiplied by, with the same shape.
    """

    self_overlap: Tensor
    prior: Tensor
    left: Tensor
    right: Tensor


class ClosedOverlap:
    """The overlaps of a product kernel over a box. After O(n³) once, a point costs O(n²).

    Attributes:
        imspe: The average posterior variance over the box.
        whitened_gram: L⁻¹ W L⁻ᵀ, ``(n, n)``.
    """

    def __init__(self, signal: Kriging, form: ProductForm, box: Tensor) -> None:
        self._signal = signal
        self._outputscale = form.outputscale
        self._integrals = box_integrals(form, box)
        self._sites = self._integrals.features(signal.points)
        (gram,) = in_chunks(
            lambda part: [self._prior_overlaps(part, self._sites)],
            self._sites,
            6 * signal.points.numel(),
        )
        self.whitened_gram = whiten(signal.root, whiten(signal.root, gram).T)
        self.imspe = self._outputscale - self.whitened_gram.trace()
        if signal.ordinary:  # the estimate of the mean adds to the variance
            averages = self._outputscale * self._integrals.singles(self._sites)
            self._whitened_averages = whiten(signal.root, averages[None])[0]  # L⁻¹ ∫ k(z) dz
            ones = signal.white_ones
            excess = 1 - 2 * ones @ self._whitened_averages + ones @ self.whitened_gram @ ones
            self.imspe = self.imspe + excess / ones.square().sum()

    @property
    def is_accurate(self) -> bool:
        """Whether the IMSPE is well above the rounding error of the subtraction that gives it."""
        rounding = 1e-16 * self._outputscale**2 / self._signal.root.diagonal().min() ** 2
        return bool(rounding < _ROUNDING_LIMIT * self.imspe)

    def _prior_overlaps(self, first: Tensor, second: Tensor) -> Tensor:
        """Return ∫ k(x, z) k(z, x′) dz for the `BoxIntegrals` features of two sets of points."""
        return self._outputscale**2 * self._integrals.pairs(first, second)

    def features(self, at: Projection) -> Features:
        """Return the terms of m points that `between` takes."""
        signal = self._signal
        prior = self._integrals.features(at.x)
        left = at.explained
        with_sites = self._prior_overlaps(prior.flatten(end_dim=-3), self._sites)
        with_sites = with_sites.reshape(left.shape)
        if signal.ordinary:
            constant = at.added / signal.white_ones.norm()
            left = left + constant * signal.white_ones
        right = whiten(signal.root, with_sites) - 0.5 * left @ self.whitened_gram
        if signal.ordinary:
            prior_average = self._outputscale * self._integrals.singles(prior)
            average = prior_average - left @ self._whitened_averages
            left = torch.cat([left, constant], dim=-1)
            right = torch.cat([right, -average.unsqueeze(-1) - 0.5 * constant], dim=-1)
        prior_self_overlap = self._outputscale**2 * self._integrals.squares(prior)
        self_overlap = prior_self_overlap - 2 * (left * right).sum(dim=-1)
        return _ClosedFeatures(self_overlap, prior, left, right)

    def between(self, first: Features, second: Features) -> Tensor:
        """Return the overlaps of two sets of points, ``(..., m1, m2)``."""
        rows, columns = _ClosedFeatures(*first), _ClosedFeatures(*second)
        prior = self._prior_overlaps(rows.prior, columns.prior)
        return prior - rows.left @ columns.right.mT - rows.right @ columns.left.mT


class NodeOverlap:
    """The overlaps of any kernel, as weighted sums over J nodes.

    Attributes:
        imspe: The weighted sum of the posterior variances at the nodes.
    """

    def __init__(self, signal: Kriging, nodes: Tensor, weights: Tensor) -> None:
        self._signal = signal
        self._sqrt_weights = weights.sqrt()
        self._nodes = Projection(*in_chunks(signal.project, nodes, len(signal.points)))
        self.imspe = weights @ self._nodes.variance

    @property
    def whitened_gram(self) -> Tensor:
        """The matrix L⁻¹ W L⁻ᵀ, ``(n, n)``."""
        weighted = self._nodes.explained * self._sqrt_weights.unsqueeze(-1)
        return weighted.T @ weighted

    def features(self, at: Projection) -> Features:
        """Return each point's overlap with itself and its weighted covariances with the nodes."""
        weighted = self._signal.covariance(at, self._nodes) * self._sqrt_weights
        return weighted.square().sum(dim=-1), weighted

    def between(self, first: Features, second: Features) -> Tensor:
        """Return the overlaps of two sets of points, ``(..., m1, m2)``."""
        _, rows = first
        _, columns = second
        return rows @ columns.mT


def overlap_for(
    data: TrainingData, signal: Kriging, domain: Tensor | QuadratureRule
) -> ClosedOverlap | NodeOverlap:
    """Return the closed form where it exists and is accurate, and quadrature otherwise.

    ``domain`` is a box, ``(2, d)``, or a quadrature rule, in the user's units.
    """
    if isinstance(domain, Tensor):
        is_affine = data.transforms.input_scale(domain[0]) is not None
        if is_affine and isinstance(signal, Kriging) and isinstance(signal.kernel, ProductForm):
            box = data.transform(domain).sort(dim=0).values
            closed = ClosedOverlap(signal, signal.kernel, box)
            if closed.is_accurate:
                return closed
        few_nodes = min(_MIXTURE_NODES, _MIXTURE_NODES_PER_AXIS ** domain.shape[1])
        domain = box_rule(domain, few_nodes if isinstance(signal, Mixture) else NUM_NODES)
    return NodeOverlap(signal, data.transform(domain.nodes), domain.weights)
