"""Averaging over a design's space, for the goals that concern all of it."""

from abc import ABC, abstractmethod

from gpytorch_het.acquisition import IMSPE
from gpytorch_het.acquisition.quadrature import QuadratureRule, box_rule
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.space.search_space import SearchSpace

_NUM_NODES = 256
_NUM_IMSPE_NODES = 512


class Integration(ABC):
    """A way to average over a search space, regardless of any candidates."""

    @abstractmethod
    def rule(self, space: SearchSpace) -> QuadratureRule:
        """Return quadrature nodes in the space, with weights that sum to 1."""

    @abstractmethod
    def imspe(self, model: ReplicatedGP, space: SearchSpace) -> IMSPE:
        """Return the criterion that averages the model's latent variance over the space."""


class BoxIntegration(Integration):
    """Integration over a box, for which there are Gauss rules and closed forms."""

    def rule(self, space: SearchSpace) -> QuadratureRule:
        return box_rule(space.full_box, _NUM_NODES)

    def imspe(self, model: ReplicatedGP, space: SearchSpace) -> IMSPE:
        return IMSPE(model, space.full_box)


class SampleIntegration(Integration):
    """Integration by the mean over an evenly spread sample, which suits a space of any shape."""

    def rule(self, space: SearchSpace) -> QuadratureRule:
        nodes = space.sample(_NUM_NODES, seed=0)
        return QuadratureRule(nodes, nodes.new_full((_NUM_NODES,), 1 / _NUM_NODES))

    def imspe(self, model: ReplicatedGP, space: SearchSpace) -> IMSPE:
        return IMSPE(model, nodes=space.sample(_NUM_IMSPE_NODES, seed=0))
