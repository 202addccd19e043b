"""Which named inputs move the mean, and which the noise."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.prediction import Prediction
from gpytorch_het.tables.schema import Schema

_SITES = 128
# An effect is listed if it is at least this share of the largest, and of the typical noise sd.
_OF_LARGEST, _OF_NOISE = 0.05, 0.1


@torch.no_grad()
def describe_effects(
    schema: Schema, sites: Tensor, predict: Callable[[Tensor], Prediction]
) -> dict[str, str]:
    """Rows for a summary. An effect is the sd of a prediction as that input alone is shuffled."""
    first, second = sites[np.random.default_rng(0).integers(len(sites), size=(2, _SITES))]
    X = first.repeat(len(schema.coded_slices) + 1, 1, 1)
    for block, slot in zip(X[1:], schema.coded_slices, strict=True):
        block[:, slot] = second[:, slot]
    found = predict(X.flatten(end_dim=1))
    sd = found.noise.sqrt()
    moments = torch.stack([found.mean, sd.log()]).reshape(2, len(X), -1)
    on_mean, on_noise = ((moments[:, 1:] - moments[:, :1]).square().mean(dim=-1) / 2).sqrt()

    def listed(effects: Tensor, least: float, shown: Callable[[float], str]) -> str:
        ranked = sorted(zip(effects.tolist(), schema.names, strict=True), reverse=True)
        least = max(least, _OF_LARGEST * ranked[0][0])
        return (
            ", ".join(f"{name} ({shown(size)})" for size, name in ranked if size > least) or "none"
        )

    return {
        "the mean moves with": listed(on_mean, _OF_NOISE * sd.median().item(), "±{:.3g}".format),
        "the noise sd moves with": listed(on_noise, _OF_NOISE, lambda x: f"×{math.exp(x):.2g}"),
    }
