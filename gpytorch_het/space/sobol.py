"""Scrambled Sobol points in the unit cube or in a box."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpytorch_het.validation.arguments import as_seed


def sobol(count: int, like: Tensor, seed: int) -> Tensor:
    """Return ``(count, d)`` points of the unit cube, with the columns and device of ``like``."""
    seed = seed if seed < 2**64 else as_seed([seed])  # torch takes no more bits
    engine = SobolEngine(like.shape[-1], scramble=True, seed=seed)
    return engine.draw(count, dtype=torch.float64).to(like.device)


def sobol_in(box: Tensor, count: int, seed: int) -> Tensor:
    """Return ``(count, d)`` points of ``box``, ``(2, d)``."""
    return box[0].lerp(box[1], sobol(count, box, seed))
