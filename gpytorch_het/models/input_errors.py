"""Quasi-random draws of independent standard normal errors in the inputs."""

import functools

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from gpytorch_het.linalg.types import Array
from gpytorch_het.space.sobol import sobol

# There are this many draws for each input, within these limits.
_DRAWS_PER_INPUT, _FEWEST_DRAWS, _MOST_DRAWS = 256, 1024, 4096
# Removing the correlations distorts the draws unless they far outnumber the inputs.
_FEWEST_DRAWS_PER_INPUT = 32


@functools.cache
def normal_scores(count: int) -> Array:
    """Return a value for each of an even ``count`` of equally likely intervals of a normal.

    It is the root mean square of the interval, with its sign. So the scores have variance 1, and
    a fourth moment much nearer 3 than the intervals' medians have.
    """
    edges = norm.ppf(np.arange(1, count) / count)
    mean_squares = 1 - count * np.diff(edges * norm.pdf(edges), prepend=0, append=0)
    return np.sqrt(mean_squares) * np.repeat([-1, 1], count // 2)


@functools.lru_cache(maxsize=4)
def standard_normal_draws(dim: int) -> Array:
    """Return N draws for ``dim`` inputs, ``(N, dim)``, which are the same at every call.

    Their mean is zero and their covariance the identity, so a linear function of them has exactly
    the right mean and variance.
    """
    wanted = min(max(_DRAWS_PER_INPUT * dim, _FEWEST_DRAWS), _MOST_DRAWS)
    count = 1 << (max(wanted, _FEWEST_DRAWS_PER_INPUT * dim) - 1).bit_length()
    uniform = sobol(count, torch.empty(dim, device="cpu"), seed=0).numpy()
    draws = normal_scores(count)[uniform.argsort(axis=0, kind="stable").argsort(axis=0)]
    # Of all ways to whiten, the symmetric one moves the draws least.
    variances, axes = np.linalg.eigh(draws.T @ draws / count)
    return draws @ (axes / np.sqrt(variances)) @ axes.T


def stratified_along(errors: Tensor, directions: Tensor) -> Tensor:
    """Return ``errors``, ``(N, d)``, adjusted for each of m ``directions``: ``(N, m, d)``.

    Each draw moves a little along the direction, so that the draws' coordinates along it are the
    `normal_scores`. A direction of zero moves nothing.
    """
    units = torch.nn.functional.normalize(directions, dim=-1, eps=torch.finfo(errors.dtype).tiny)
    along = errors @ units.T
    scores = errors.new_tensor(normal_scores(len(errors)))[along.argsort(dim=0).argsort(dim=0)]
    return errors[:, None] + (scores - along)[..., None] * units
