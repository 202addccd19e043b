"""Integrated mean squared prediction error (Binois, Huang, Gramacy and Ludkovski 2019).

A run at x lowers it by ∫ Σ(x, z)² dz / (Σ(x, x) + r(x)), where Σ is the posterior covariance. The
two classes below give the overlaps ∫ Σ(x, z) Σ(z, x′) dz, in closed form and by quadrature.
"""

import torch
from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points, conditional_variance
from gpytorch_het.acquisition.quadrature import Rule, box_or_rule, box_rule
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.kernels.frozen import ProductForm
from gpytorch_het.kernels.integrals import box_integrals
from gpytorch_het.linalg.kriging import Kriging, Projection, in_chunks, whiten
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import ArrayLike

_NODES = 4096
# The closed form is used while its rounding error is below this share of the IMSPE.
_ROUNDING_LIMIT = 1e-5

Features = tuple[Tensor, ...]


class ClosedOverlap:
    """For product kernels over a box. After O(n³) once, a point costs O(n²)."""

    def __init__(self, signal: Kriging, form: ProductForm, box: Tensor) -> None:
        self.signal, self.outputscale = signal, form.outputscale
        self.integrals = box_integrals(form, box)
        self.sites = self.integrals.features(signal.points)
        (sections,) = in_chunks(
            lambda part: [self._pairs(part, self.sites)], self.sites, 6 * signal.points.numel()
        )
        self.white = whiten(signal.root, whiten(signal.root, sections).T)  # L⁻¹ W L⁻ᵀ
        self.total = self.outputscale - self.white.trace()
        if signal.ordinary:
            singles = self.outputscale * self.integrals.singles(self.sites)
            self.white_singles, ones = whiten(signal.root, singles[None])[0], signal.white_ones
            excess = 1 - 2 * ones @ self.white_singles + ones @ self.white @ ones
            self.total = self.total + excess / ones.square().sum()

    @property
    def is_accurate(self) -> bool:
        """False when the variance left is so small that it drowns in the subtraction."""
        rounding = 1e-16 * self.outputscale**2 / self.signal.root.diagonal().min() ** 2
        return bool(rounding < _ROUNDING_LIMIT * self.total)

    def _pairs(self, first: Tensor, second: Tensor) -> Tensor:
        return self.outputscale**2 * self.integrals.pairs(first, second)

    def features(self, at: Projection) -> Features:
        # The overlap is the sections' own, minus left·right′ and right·left′.
        own, left = self.integrals.features(at.x), at.explained
        sections = self._pairs(own.flatten(end_dim=-3), self.sites).reshape(left.shape)
        if self.signal.ordinary:
            constant = at.added / self.signal.white_ones.norm()
            left = left + constant * self.signal.white_ones
        right = whiten(self.signal.root, sections) - 0.5 * left @ self.white
        if self.signal.ordinary:
            average = self.outputscale * self.integrals.singles(own) - left @ self.white_singles
            left = torch.cat([left, constant], dim=-1)
            right = torch.cat([right, -average.unsqueeze(-1) - 0.5 * constant], dim=-1)
        itself = self.outputscale**2 * self.integrals.squares(own) - 2 * (left * right).sum(dim=-1)
        return itself, own, left, right

    def between(self, first: Features, second: Features) -> Tensor:
        return self._pairs(first[1], second[1]) - first[2] @ second[3].mT - first[3] @ second[2].mT


class NodeOverlap:
    """For any kernel, by a weighted sum over nodes."""

    def __init__(self, signal: Kriging, nodes: Tensor, weights: Tensor) -> None:
        self.signal, self.roots = signal, weights.sqrt()
        self.nodes = Projection(*in_chunks(signal.project, nodes, len(signal.points)))
        self.total = weights @ self.nodes.variance

    @property
    def white(self) -> Tensor:
        """L⁻¹ W L⁻ᵀ."""
        weighted = self.nodes.explained * self.roots.unsqueeze(-1)
        return weighted.T @ weighted

    def features(self, at: Projection) -> Features:
        section = self.signal.covariance(at, self.nodes) * self.roots
        return section.square().sum(dim=-1), section

    def between(self, first: Features, second: Features) -> Tensor:
        return first[1] @ second[1].mT


def overlap_for(
    data: TrainingData, signal: Kriging, region: Tensor | Rule
) -> ClosedOverlap | NodeOverlap:
    """The closed form where it exists and is accurate, and quadrature otherwise."""
    if isinstance(region, Tensor):
        is_affine = data.transforms.input_scale(region[0]) is not None
        if is_affine and isinstance(signal, Kriging) and isinstance(signal.kernel, ProductForm):
            box = data.transform(region).sort(dim=0).values
            closed = ClosedOverlap(signal, signal.kernel, box)
            if closed.is_accurate:
                return closed
        region = box_rule(region, _NODES)
    return NodeOverlap(signal, data.transform(region.nodes), region.weights)


class IMSPE(Criterion):
    """Minus the average latent variance that would be left after runs at X, in Y's units squared.

    The built-in kernels have a closed form over any box. Other kernels, and data so nearly
    noise-free that the closed form would drown in rounding, are integrated on 4,096 nodes at most.

    Args:
        model: The model. Under a ``Log`` outcome transform the variance is that of log Y.
        bounds: The box to average over, ``(2, d)``.
        nodes: In place of ``bounds``, the inputs to sum over, ``(J, d)``.
        weights: One for each node, ``(J,)``, used as they are. By default 1/J.
        relative: Divide by `current`, so that values have no units.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    _value_includes_pending = True

    def __init__(
        self,
        model: Model,
        bounds: ArrayLike = None,
        *,
        nodes: ArrayLike = None,
        weights: ArrayLike = None,
        relative: bool = False,
        X_pending: ArrayLike = None,
    ) -> None:
        super().__init__(model, X_pending)
        self._relative = bool(relative)
        self._region = box_or_rule(self._gp.data, bounds, nodes, weights)

    @property
    def current(self) -> Tensor:
        """The IMSPE of the model as it is, without pending runs. It is positive."""
        self.refresh()
        return self._overlap.total * self._inflation * self._scale**2

    def ideal_shares(self) -> Tensor:
        """√(r diag(Υ⁻¹WΥ⁻¹)) at the sites, scaled to sum to 1."""
        gp = frozen_gp_of(self.model, "allocate replicates")
        self.refresh()
        signal = self._signal
        if gp.is_exact:
            inverse_root = signal.inverse_root()
            sensitivity = ((inverse_root @ self._overlap.white) * inverse_root).sum(dim=-1)
        else:  # a site's weight in a prediction is their posterior covariance over its noise
            (overlap,) = in_chunks(
                lambda x: self._features(signal.project(x))[:1], signal.points, _NODES
            )
            sensitivity = overlap / signal.noise.square()
        shares = (gp.site_noise * sensitivity.clamp_min(1e-100)).sqrt()
        everywhere = torch.zeros_like(gp.data.given.means)
        return everywhere.index_copy_(0, gp.data.kept, shares / shares.sum())

    def _prepare(self) -> None:
        self._overlap = overlap_for(self._gp.data, self._signal, self._region)

    def _features(self, at: Projection) -> Features:
        return self._overlap.features(at)

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        overlap, explained = points.features[0], None
        if pending is not None:
            runs, explained = pending.points.features, pending.whitened_covariance(points.at)
            if "overlap" not in pending.cache:
                inner = pending.whiten(self._overlap.between(runs, runs))
                pending.cache["overlap"] = pending.whiten(inner.mT)
            cross = pending.whiten(self._overlap.between(points.features, runs))
            change = explained @ pending.cache["overlap"] - 2 * cross
            overlap = overlap + (explained * change).sum(dim=-1)
        gain = overlap / (conditional_variance(points.at, explained) + points.noise)
        return (gain / self._output_sd**2).clamp_min(1e-100).log()

    def _value(self, total: Tensor) -> Tensor:
        left = self._overlap.total - total.exp() * self._output_sd**2
        return -left * (
            1 / self._overlap.total if self._relative else self._inflation * self._scale**2
        )
