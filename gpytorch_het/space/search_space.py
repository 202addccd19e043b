"""What the user can choose from."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.space.region import Region
from gpytorch_het.validation.arguments import in_box


class SearchSpace(NamedTuple):
    """A box, ``(2, d)``, or None for anywhere; and perhaps a finite set or a region inside it."""

    box: Tensor | None
    candidates: Tensor | None = None
    region: Region | None = None

    def nearest(self, X: Tensor) -> Tensor:
        """The nearest choice to each row of ``X``, ``(m, d)``."""
        if self.box is None or len(X) == 0:
            return X
        X, width = X.clamp(*self.box), (self.box[1] - self.box[0]).clamp_min(1e-100)
        if self.candidates is None:
            return X if self.region is None else self.region.nearest(X).to(X)
        options, points = (((part - self.box[0]) / width).cpu() for part in (self.candidates, X))
        return self.candidates[torch.from_numpy(KDTree(options).query(points)[1])]

    def holds(self, X: Tensor) -> Tensor:
        """Whether each row of ``X`` can be chosen."""
        if self.region is not None and self.candidates is None:
            return self.region.holds(X).to(X.device)
        return (self.nearest(X) == X).all(dim=-1)

    def choices(self, sites: Tensor) -> Tensor:
        """The choices that the sites in the box stand for or, if there are none, all sites."""
        inside = sites if self.box is None else sites[in_box(sites, self.box)]
        return self.nearest(inside if len(inside) else sites)

    def scattered(self, X: Tensor, radius: float, random: np.random.Generator) -> Tensor:
        """Choices that differ from ``X`` in some columns, by about this share of the box."""
        assert self.box is not None
        reach = self.box[1] - self.box[0] if self.region is None else self.region.reach.to(X)
        steps = random.normal(0, radius, X.shape)
        steps *= random.random(steps.shape) < max(0.4, 3 / len(reach))
        return self.nearest(X + reach * torch.from_numpy(steps).to(X))
