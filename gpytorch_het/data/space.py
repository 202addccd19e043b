"""What the user can choose from."""

from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.data.inputs import in_box


class Space(NamedTuple):
    """A box, ``(2, d)``, or None for anywhere; and perhaps a finite set of inputs inside it."""

    box: Tensor | None
    candidates: Tensor | None = None

    def nearest(self, X: Tensor) -> Tensor:
        """The nearest choice to each row of ``X``, ``(m, d)``."""
        if self.box is None:
            return X
        X, width = X.clamp(*self.box), (self.box[1] - self.box[0]).clamp_min(1e-100)
        if self.candidates is None:
            return X
        options, points = (((part - self.box[0]) / width).cpu() for part in (self.candidates, X))
        return self.candidates[torch.from_numpy(KDTree(options).query(points)[1])]

    def holds(self, X: Tensor) -> Tensor:
        """Whether each row of ``X`` can be chosen."""
        return (self.nearest(X) == X).all(dim=-1)

    def choices(self, sites: Tensor) -> Tensor:
        """The choices that the sites in the box stand for or, if there are none, all sites."""
        inside = sites if self.box is None else sites[in_box(sites, self.box)]
        return self.nearest(inside if len(inside) else sites)
