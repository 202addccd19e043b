"""Greedy local designs (Gramacy and Apley 2015, §3), for a batch of test points at once.

Coordinates are scaled by the lengthscales and measured from the test point, and come first:
``offsets`` is ``(d, B, m)`` for B points with m candidates each, nearest first.

Arrays of shape ``(B, 1 + m)`` hold the test point in column 0, followed by its candidates. Their
variances are relative to the signal variance.
"""

import numpy as np

from gpytorch_het.linalg.correlation import compiled_for, correlation
from gpytorch_het.linalg.families import LARGEST_EXPONENT, Family
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.local.sites import SiteOutputs

# The relative change of the squared lengthscale θ in the central differences of MSPE.
_DIFFERENCE_STEP = 1e-3


class _IncrementalGP:
    """A batch of GPs that are conditioned on one more site at a time, at O(j) per candidate.

    L is the Cholesky factor of the covariance of the j sites so far, and k holds a point's
    correlations with those sites.

    Attributes:
        points: The coordinates of each test point and its candidates, ``(d, B, 1 + m)``.
        batch: The numbers from 0 to B − 1, for picking one column in each row.
        whitened: L⁻¹k for every point, in the first j rows of ``(B, size, 1 + m)``.
        num_sites: The number of sites so far, j.
        variance: The posterior variance at every point, ``(B, 1 + m)``.
        covariance: The posterior covariance of every point with the test point, ``(B, 1 + m)``.
    """

    def __init__(self, offsets: Array, family: Family, size: int) -> None:
        self.points = np.concatenate([np.zeros_like(offsets[..., :1]), offsets], axis=-1)
        self.family = family
        self.batch = np.arange(offsets.shape[1])
        if family.name == "gaussian":
            self._points_by_batch = np.ascontiguousarray(self.points.swapaxes(0, 1))
            self._squared_norms = (self.points * self.points).sum(axis=0)
        self.whitened = np.empty((len(self.batch), size, self.points.shape[-1]))
        self.num_sites = 0
        self.variance = np.ones(self.points.shape[1:])
        self.covariance = self._correlations(np.zeros_like(self.batch))

    def _correlations(self, columns: Index) -> Array:
        """Return the prior correlations with the points in ``columns``, ``(B, 1 + m)``."""
        chosen = self.points[:, self.batch, columns]
        if self.family.name != "gaussian":
            return correlation(chosen[..., None], self.points, self.family)[:, 0]
        # −|a − b|² = 2a·b − |a|² − |b|², which takes one matrix product.
        exponent = (2 * chosen.T[:, None] @ self._points_by_batch)[:, 0]
        exponent -= self._squared_norms
        exponent -= self._squared_norms[self.batch, columns, None]
        np.clip(exponent, -LARGEST_EXPONENT, 0, out=exponent)
        return np.exp(exponent, out=exponent)

    def add(self, columns: Index, noise: Array) -> tuple[Array, Array]:
        """Condition each GP on the site in ``columns``, whose mean has the variance ``noise``.

        Returns:
            The new row of L⁻¹k, ``(B, 1 + m)``, and the new diagonal entry of L, ``(B,)``.
        """
        earlier = self.whitened[:, : self.num_sites]
        pivot = np.sqrt(np.maximum(self.variance[self.batch, columns], 0) + noise)
        row = self._correlations(columns)
        row -= (earlier[self.batch, :, columns][:, None] @ earlier)[:, 0]
        row /= pivot[:, None]
        self.whitened[:, self.num_sites] = row
        self.num_sites += 1
        self.variance -= row * row
        self.covariance -= row * row[:, :1]
        return row, pivot

    def variance_reduction(self, noise: Array) -> Array:
        """Return how much each point would lower the test point's variance, ``(B, 1 + m)``."""
        return self.covariance**2 / (np.maximum(self.variance, 0) + noise)


class _IncrementalGPWithOutputs(_IncrementalGP):
    """Incremental GPs that also keep their means and likelihoods, which MSPE differentiates.

    Attributes:
        mean: The posterior mean at every point, ``(B, 1 + m)``.
        quadratic: The quadratic form in the likelihood of the runs so far, ``(B,)``.
        log_det: The log determinant of the covariance of the site means so far, ``(B,)``.
    """

    def __init__(self, offsets: Array, family: Family, size: int) -> None:
        super().__init__(offsets, family, size)
        self.mean = np.zeros_like(self.variance)
        self.quadratic = np.full(len(self.batch), 1e-24)  # the outputs may all be zero
        self.log_det = np.zeros(len(self.batch))

    def observe(self, columns: Index, noise: Array, site_mean: Array, within: Array) -> None:
        """Condition each GP on the site in ``columns`` and on its outputs.

        ``within``, ``(B,)``, is what the scatter of the site's runs adds to the quadratic form.
        """
        row, pivot = self.add(columns, noise)
        innovation = (site_mean - self.mean[self.batch, columns]) / pivot
        self.mean += row * innovation[:, None]
        self.quadratic += innovation**2 + within
        self.log_det += 2 * np.log(pivot)

    def log_likelihood(self, num_runs: Array) -> Array:
        """Return the log likelihood with the signal variance integrated out, up to a constant."""
        return -0.5 * (num_runs * np.log(self.quadratic) + self.log_det)

    def signal_variance(self, num_runs: Array) -> Array:
        """Return the estimate of the signal variance, ``(B, 1)``."""
        return (self.quadratic / np.maximum(num_runs - 2, 1))[:, None]

    def predictive_variance(self, noise: Array, num_runs: Array) -> Array:
        """Return the variance of each point's site mean in the outputs' units, ``(B, 1 + m)``."""
        return self.signal_variance(num_runs) * (np.maximum(self.variance, 0) + noise)


class _ALC:
    """The active learning Cohn criterion: the reduction of the variance at the test point."""

    def __init__(self, offsets: Array, noise: Array, family: Family, size: int) -> None:
        self.noise = noise
        self.gp = _IncrementalGP(offsets, family, size)

    def gain(self) -> Array:
        """Return the value of adding each point to the design, ``(B, 1 + m)``."""
        return self.gp.variance_reduction(self.noise)

    def add(self, columns: Index) -> None:
        """Add the point in ``columns``, ``(B,)``, to each design."""
        self.gp.add(columns, self.noise[self.gp.batch, columns])


class _MSPE:
    """The mean squared prediction error criterion: ALC, less the cost of not knowing θ.

    Derivatives in θ are central differences, so it keeps GPs at θ, just below it and just above.
    """

    def __init__(
        self,
        offsets: Array,
        noise: Array,
        family: Family,
        size: int,
        outputs: SiteOutputs,
        nugget: Array,
    ) -> None:
        self.noise = noise
        self.outputs = outputs
        self.nugget = nugget
        self.num_runs = np.zeros(len(nugget))
        self.gp = _IncrementalGPWithOutputs(offsets, family, size)
        self.below = _IncrementalGPWithOutputs(
            offsets / np.sqrt(1 - _DIFFERENCE_STEP), family, size
        )
        self.above = _IncrementalGPWithOutputs(
            offsets / np.sqrt(1 + _DIFFERENCE_STEP), family, size
        )

    def gain(self) -> Array:
        """Return the value of adding each point to the design, ``(B, 1 + m)``."""
        return self.gp.variance_reduction(self.noise) - self._lengthscale_penalty()

    def add(self, columns: Index) -> None:
        """Add the point in ``columns``, ``(B,)``, to each design."""
        batch = self.gp.batch
        site = self.outputs.take((batch, columns - 1))
        self.num_runs += site.counts
        noise = self.noise[batch, columns]
        within = site.sum_squares / self.nugget
        for gp in (self.gp, self.below, self.above):
            gp.observe(columns, noise, site.means, within)

    def _lengthscale_penalty(self) -> Array:
        """Return the second term of the paper's Eq. 4, divided by the scale of the first term."""
        observed = self._observed_information()
        squared_mean_slope = ((self.above.mean - self.below.mean) / (2 * _DIFFERENCE_STEP)) ** 2
        expected = self._expected_information(squared_mean_slope)
        # As in laGP, the first term is reweighted by the degrees of freedom.
        df = np.maximum(self.num_runs, 3)[:, None]
        scale = self.gp.signal_variance(self.num_runs) * (df + 1) * (df - 2) / (df * (df - 1))
        at_test_point = squared_mean_slope[:, :1]
        penalty = at_test_point / (np.abs(observed) + expected + 1e-300) / scale
        return penalty * (observed > 0)  # away from a maximum the approximation means nothing

    def _observed_information(self) -> Array:
        """Return minus the second derivative of the log likelihood in θ, ``(B, 1)``."""
        below = self.below.log_likelihood(self.num_runs)
        middle = self.gp.log_likelihood(self.num_runs)
        above = self.above.log_likelihood(self.num_runs)
        return ((2 * middle - below - above) / _DIFFERENCE_STEP**2)[:, None]

    def _expected_information(self, squared_mean_slope: Array) -> Array:
        """Return the Fisher information about θ that each point would add, ``(B, 1 + m)``.

        As in laGP, the mean's term is divided by the squared variance, where the paper's Eq. 7 has
        the variance. Outputs are standardised, so their units do not matter.
        """
        variance = self.gp.predictive_variance(self.noise, self.num_runs)
        below = self.below.predictive_variance(self.noise, self.num_runs)
        above = self.above.predictive_variance(self.noise, self.num_runs)
        variance_slope = (above - below) / (2 * _DIFFERENCE_STEP)
        return (0.5 * variance_slope**2 + squared_mean_slope) / variance**2


def select(
    offsets: Array,
    outputs: SiteOutputs,
    nugget: Array,
    family: Family,
    method: str,
    size: int,
    start: int,
) -> Index:
    """Return each test point's design as positions among its candidates, ``(B, size)``.

    Args:
        offsets: The scaled coordinates of the candidates, ``(d, B, m)``.
        outputs: The outputs at the candidates, ``(B, m)``. Their means must be centred.
        nugget: The noise variance of one run over the signal variance, ``(B,)``.
        family: The correlation function.
        method: The greedy criterion, ``"alc"`` or ``"mspe"``.
        size: The number of sites in a design.
        start: The number of nearest sites that are taken before the criterion is used.
    """
    noise = np.pad(nugget[:, None] / outputs.counts, ((0, 0), (1, 0)), constant_values=1.0)
    num_designs, num_points = noise.shape
    chosen = np.empty((num_designs, size), dtype=np.intp)
    criterion: _ALC | _MSPE
    if method == "mspe":
        criterion = _MSPE(offsets, noise, family, size, outputs, nugget)
    elif loops := compiled_for(size * num_points, len(offsets)):
        points = np.pad(offsets.swapaxes(0, 1), ((0, 0), (0, 0), (1, 0)))
        loops.select_by_variance(points, noise, family.order, start, chosen)
        return chosen
    else:
        criterion = _ALC(offsets, noise, family, size)

    batch = np.arange(num_designs)
    # This is infinite at the test point and at the sites that a design already has.
    excluded = np.zeros_like(noise)
    excluded[:, 0] = np.inf
    for step in range(size):
        if step < start:
            columns = np.full(num_designs, step + 1)
        else:
            columns = (criterion.gain() - excluded).argmax(axis=-1)
        chosen[:, step] = columns - 1
        excluded[batch, columns] = np.inf
        criterion.add(columns)
    return chosen
