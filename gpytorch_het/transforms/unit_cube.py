"""Making and applying BoTorch's ``Normalize`` without its checks of shapes.

Those call ``torch.broadcast_shapes``, which takes longer than the transform. Its first call also
imports SymPy, which takes as long as several small fits.
"""

import botorch
import torch
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from gpytorch_het.runtime.botorch_callers import TESTED_BOTORCH


def to_unit_cube(box: Tensor) -> Normalize:
    """Return ``Normalize(d, bounds=box)``, for a box ``(2, d)``."""
    if botorch.__version__ != TESTED_BOTORCH:  # its attributes may differ
        return Normalize(d=box.shape[1], bounds=box)
    transform = Normalize.__new__(Normalize)
    torch.nn.Module.__init__(transform)
    transform.register_buffer("_coefficient", box[1:] - box[:1])
    transform.register_buffer("_offset", box[:1].clone())
    vars(transform).update(
        _d=box.shape[1],
        _learn_coefficients=False,
        batch_shape=torch.Size(),
        center=0.5,
        min_range=1e-8,
        reverse=False,
        transform_on_eval=True,
        transform_on_fantasize=True,
        transform_on_train=True,
    )
    return transform


def transformed(transform: InputTransform | None, X: Tensor) -> Tensor:
    """Return ``transform(X)``, for a transform in eval mode and ``X`` with the right columns."""
    if transform is None:
        return X
    if type(transform) is Normalize and transform.transform_on_eval and not transform.reverse:
        offset = transform.offset
        if offset.shape == (1, X.shape[-1]) and not hasattr(transform, "indices"):
            return (X - offset.to(X)) / transform.coefficient.to(X)
    return transform(X)
