"""Which named inputs move the mean, and which the noise."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.layout import Listing, shorten
from gpytorch_het.tables.schema import Schema

_SAMPLED_SITES = 128
# An effect is listed if it is at least this share of the largest, and of the typical noise sd.
_SHARE_OF_LARGEST, _SHARE_OF_NOISE = 0.05, 0.1


@torch.no_grad()
def describe_effects(
    schema: Schema, sites: Tensor, predict: Callable[[Tensor], Prediction]
) -> dict[str, Listing]:
    """Return two rows of a summary, which rank the inputs by their effects.

    An input's effect is the sd of a prediction as that input alone is shuffled among the sites.
    """
    base, shuffled = sites[np.random.default_rng(0).integers(len(sites), size=(2, _SAMPLED_SITES))]
    # Block 0 is the sample, and each later block has one of its inputs shuffled.
    X = base.repeat(len(schema.columns) + 1, 1, 1)
    for block, columns in zip(X[1:], schema.coded_slices, strict=True):
        block[:, columns] = shuffled[:, columns]
    inputs = X.flatten(end_dim=1)
    if any(column.only_if for column in schema.columns):  # a new label switches others on or off
        inputs = schema.encode(schema.decode(inputs)).to(X)
    found = predict(inputs)
    noise_sd = found.noise.sqrt()

    def ranking(values: Tensor, least: float, format_size: Callable[[float], str]) -> Listing:
        blocks = values.reshape(len(X), -1)
        effects = ((blocks[1:] - blocks[0]).square().mean(dim=-1) / 2).sqrt().tolist()
        least = max(least, _SHARE_OF_LARGEST * max(effects))
        ranked = sorted(zip(effects, schema.names, strict=True), reverse=True)
        listed = [f"{shorten(name)} ({format_size(size)})" for size, name in ranked if size > least]
        return Listing(listed or ["none"])

    least_for_mean = _SHARE_OF_NOISE * noise_sd.median().item()
    return {
        "the mean moves with": ranking(found.mean, least_for_mean, lambda sd: f"±{sd:.3g}"),
        "the noise sd moves with": ranking(
            noise_sd.log(), _SHARE_OF_NOISE, lambda log_sd: f"×{math.exp(log_sd):.2g}"
        ),
    }
