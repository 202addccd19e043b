"""Greedy local designs (Gramacy and Apley 2015, §3), for a batch of test points at once.

Coordinates are scaled by the lengthscales and measured from the test point, and come first:
``offsets`` is ``(d, B, m)`` for B points with m candidates each, nearest first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpytorch_het.linalg.correlation import compiled_for, correlation
from gpytorch_het.linalg.families import LARGEST_EXPONENT, Family
from gpytorch_het.linalg.types import Array

# The relative change of the squared lengthscale in the central differences of MSPE.
_STEP = 1e-3


class Sites(NamedTuple):
    """Statistics of the sites around each test point, all ``(B, m)``."""

    means: Array
    counts: Array
    sum_squares: Array


class _Growing:
    """The GP of a growing design at the test point (index 0) and at every candidate.

    It keeps L⁻¹k for all of them, so that adding a site costs O(j) for each candidate.
    """

    def __init__(self, offsets: Array, family: Family, size: int) -> None:
        self.z = np.concatenate([np.zeros_like(offsets[..., :1]), offsets], axis=-1)
        self.family, self.batch = family, np.arange(offsets.shape[1])
        if family.name == "gaussian":
            self.rows_first = np.ascontiguousarray(self.z.swapaxes(0, 1))
            self.squares = (self.z * self.z).sum(axis=0)
        self.white = np.empty((len(self.batch), size, self.z.shape[-1]))
        self.count = 0
        self.variance = np.ones(self.z.shape[1:])
        self.cross = self._correlations(np.zeros_like(self.batch))  # with the test point

    def _correlations(self, index: NDArray[np.intp]) -> Array:
        chosen = self.z[:, self.batch, index]
        if self.family.name != "gaussian":
            return correlation(chosen[..., None], self.z, self.family)[:, 0]
        exponent = (2 * chosen.T[:, None] @ self.rows_first)[:, 0]
        exponent -= self.squares
        exponent -= self.squares[self.batch, index, None]
        return np.exp(np.clip(exponent, -LARGEST_EXPONENT, 0, out=exponent), out=exponent)

    def add(self, index: NDArray[np.intp], noise: Array) -> tuple[Array, Array]:
        """Condition on one site of each design; return the new row of L⁻¹k and the pivot."""
        earlier = self.white[:, : self.count]
        pivot = np.sqrt(np.maximum(self.variance[self.batch, index], 0) + noise)
        row = self._correlations(index)
        row -= (earlier[self.batch, :, index][:, None] @ earlier)[:, 0]
        row /= pivot[:, None]
        self.white[:, self.count] = row
        self.count += 1
        self.variance -= row * row
        self.cross -= row * row[:, :1]
        return row, pivot


class _Tracked(_Growing):
    """Also follows the predictive means and the likelihood, which MSPE differentiates."""

    def __init__(self, offsets: Array, family: Family, size: int) -> None:
        super().__init__(offsets, family, size)
        self.mean = np.zeros_like(self.variance)
        self.quadratic, self.log_det = np.full(len(self.batch), 1e-24), np.zeros(len(self.batch))

    def observe(self, index: NDArray[np.intp], noise: Array, value: Array, within: Array) -> None:
        row, pivot = self.add(index, noise)
        innovation = (value - self.mean[self.batch, index]) / pivot
        self.mean += row * innovation[:, None]
        self.quadratic += innovation**2 + within
        self.log_det += 2 * np.log(pivot)


def _lengthscale_penalty(designs: list[_Tracked], noise: Array, runs: Array) -> Array:
    """The second term of Eq. 4, over the scale of the first: the cost of not knowing θ."""
    centre, below, above = designs
    low, middle, high = (
        -0.5 * (runs * np.log(each.quadratic) + each.log_det) for each in (below, centre, above)
    )
    observed = ((2 * middle - low - high) / _STEP**2)[:, None]
    scales = [(each.quadratic / np.maximum(runs - 2, 1))[:, None] for each in designs]
    variance, lower, upper = (
        scale * (np.maximum(each.variance, 0) + noise)
        for scale, each in zip(scales, designs, strict=True)
    )
    mean_slope = ((above.mean - below.mean) / (2 * _STEP)) ** 2
    # As in laGP, the mean's term is divided by the squared variance, where Eq. 7 has the variance,
    # and the first term is reweighted. Outputs are standardised, so their units do not matter.
    expected = (0.5 * ((upper - lower) / (2 * _STEP)) ** 2 + mean_slope) / variance**2
    df = np.maximum(runs, 3)[:, None]
    weight = scales[0] * (df + 1) * (df - 2) / (df * (df - 1))
    penalty = mean_slope[:, :1] / (np.abs(observed) + expected + 1e-300) / weight
    return penalty * (observed > 0)  # away from a maximum the approximation means nothing


def select(
    offsets: Array,
    sites: Sites,
    nugget: Array,
    family: Family,
    method: str,
    size: int,
    start: int,
) -> NDArray[np.intp]:
    """Choose ``size`` candidates for each test point: the ``start`` nearest, then one by one.

    ``sites.means`` must be centred, and ``nugget``, ``(B,)``, is the relative noise of one run.
    """
    noise = np.pad(nugget[:, None] / sites.counts, ((0, 0), (1, 0)), constant_values=1.0)
    chosen = np.empty((len(noise), size), dtype=np.intp)
    if method == "alc" and (loops := compiled_for(size * noise.shape[1], len(offsets))):
        z = np.pad(offsets.swapaxes(0, 1), ((0, 0), (0, 0), (1, 0)))
        loops.select_by_variance(z, noise, family.order, start, chosen)
        return chosen
    tracked: list[_Tracked] = []
    if method == "mspe":
        stretches = (1.0, 1 - _STEP, 1 + _STEP)
        tracked = [_Tracked(offsets / np.sqrt(stretch), family, size) for stretch in stretches]
    design = tracked[0] if tracked else _Growing(offsets, family, size)
    batch, runs = design.batch, np.zeros(len(nugget))
    barred = np.zeros_like(noise)
    barred[:, 0] = np.inf
    for step in range(size):
        index = np.full(len(batch), step + 1)
        if step >= start:
            gain = design.cross**2 / (np.maximum(design.variance, 0) + noise)
            if tracked:
                gain -= _lengthscale_penalty(tracked, noise, runs)
            index = (gain - barred).argmax(axis=-1)
        chosen[:, step], barred[batch, index] = index - 1, np.inf
        if not tracked:
            design.add(index, noise[batch, index])
            continue
        value, count, spread = (part[batch, index - 1] for part in sites)
        runs += count
        for each in tracked:
            each.observe(index, noise[batch, index], value, spread / nugget)
    return chosen
