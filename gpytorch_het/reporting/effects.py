"""Which inputs and labels move the mean, and which the noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.equalities import Equalities
from gpytorch_het.reporting.layout import Listing, shorten
from gpytorch_het.tables.schema import Schema

Predict = Callable[[Tensor], Prediction]

_SAMPLED_SITES = 128
# The means of labels are over all sites, unless that takes more predictions than this.
_MAX_LABEL_PREDICTIONS = 20_000
# An effect is listed if it is at least this share of the largest, and of the typical noise sd.
_SHARE_OF_LARGEST, _SHARE_OF_NOISE = 0.05, 0.1


class Effects(NamedTuple):
    """The sd of a prediction as each of p inputs alone is shuffled among the sites.

    Attributes:
        on_mean: That of the mean, in Y's units, ``(p,)``.
        on_noise: That of the logarithm of the noise sd, ``(p,)``.
        noise_sds: The noise sd at a sample of the sites.
    """

    on_mean: Array
    on_noise: Array
    noise_sds: Array

    @property
    def moving_the_mean(self) -> Index:
        """The inputs with a notable effect on the mean, the largest first."""
        return _ranked(self.on_mean, _SHARE_OF_NOISE * float(np.median(self.noise_sds)))

    @property
    def moving_the_noise(self) -> Index:
        """The inputs with a notable effect on the noise, the largest first."""
        return _ranked(self.on_noise, _SHARE_OF_NOISE)


def _ranked(effects: Array, least: float) -> Index:
    """Return the positions of the effects above ``least`` and not far below the largest."""
    order = np.argsort(-effects, kind="stable")
    return order[effects[order] > max(least, _SHARE_OF_LARGEST * effects.max())]


@torch.no_grad()
def input_effects(
    schema: Schema, sites: Tensor, predict: Predict, equalities: Equalities | None = None
) -> Effects:
    """Return the effects of the inputs. The other parts of a mixture make up for a shuffled one."""
    values = schema.decode(sites)
    equalities = equalities or Equalities.inferred(schema, values)
    base, shuffled = values[np.random.default_rng(0).integers(len(sites), size=(2, _SAMPLED_SITES))]
    blocks = [base]
    for is_shuffled in np.eye(len(schema.columns), dtype=bool):
        block = np.where(is_shuffled, shuffled, base)
        blocks.append(equalities.restored(block, schema.is_active(block), ~is_shuffled)[0])
    found = predict(schema.encode(np.concatenate(blocks)).to(sites))
    means, noise_sds = (
        each.reshape(len(blocks), -1).cpu().numpy() for each in (found.mean, found.noise.sqrt())
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # a noise of zero has no effects
        on_mean, on_noise = (
            np.nan_to_num(np.sqrt(np.square(each[1:] - each[0]).mean(axis=1) / 2))
            for each in (means, np.log(noise_sds))
        )
    return Effects(on_mean, on_noise, noise_sds[0])


@torch.no_grad()
def label_means(schema: Schema, sites: Tensor, predict: Predict, position: int) -> Array:
    """Return the mean under each label of one input, averaged over the sites' other inputs."""
    values = schema.decode(sites)
    is_active = schema.is_active(values)[:, position]
    values = values[is_active] if is_active.any() else values
    num_labels = len(schema.columns[position].labels)
    size = max(_SAMPLED_SITES, _MAX_LABEL_PREDICTIONS // num_labels)
    sample = np.random.default_rng(0).permutation(values)[:size]
    means = []
    for label in range(num_labels):
        sample[:, position] = label
        means.append(predict(schema.encode(sample).to(sites)).mean.mean().item())
    return np.array(means)


def describe_effects(schema: Schema, sites: Tensor, predict: Predict) -> dict[str, Listing]:
    """Return two rows of a summary, which rank the inputs by their effects."""
    effects, names = input_effects(schema, sites, predict), list(map(shorten, schema.names))
    on_mean = [f"{names[j]} (±{effects.on_mean[j]:.3g})" for j in effects.moving_the_mean]
    on_noise = [
        f"{names[j]} (×{math.exp(effects.on_noise[j]):.2g})" for j in effects.moving_the_noise
    ]
    return {
        "the mean moves with": Listing(on_mean or ["none"]),
        "the noise sd moves with": Listing(on_noise or ["none"]),
    }
