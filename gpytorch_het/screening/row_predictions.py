"""The rows that are examined for outliers, and what the other rows predict for each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.screening.pilot import Pilot

# With fewer ordinary rows than this, only conventional codes are looked for.
MIN_ROWS = 8
# The median absolute deviation of a standard normal distribution.
NORMAL_MAD = 0.675


class RowPredictions(NamedTuple):
    """The leave-one-out predictions of a pilot GP for the m rows of a `Sample`.

    Attributes:
        points: The input of each row in units of the pilot's lengthscales, ``(m, d)``.
        mean: The expected output of each row, ``(m,)``.
        residual_sd: The standard deviation of each row's output about ``mean``, ``(m,)``.
        noise: The noise variance of one run, with that of rounding.
    """

    points: Array
    mean: Array
    residual_sd: Array
    noise: float


class Sample:
    """The m rows of a table that are examined for outliers, on n sites, as NumPy arrays.

    A row is one run, or the summary of several.

    Attributes:
        sites: The distinct inputs, ``(n, d)``.
        site_index: The site of each row, ``(m,)``.
        outputs: The (mean) output of each row, ``(m,)``.
        counts: The number of runs in each row, ``(m,)``.
        sum_squares: The sum of squared deviations within each row, ``(m,)``.
        ordinary: The indices of the rows whose output is not shared by many. A common value, such
            as zero, says nothing about the scatter of the others.
        resolution: The smallest gap between two distinct outputs.
        relative_sd: Each row's reported noise sd over the median one, but at least 1, ``(m,)``.
            It is 1 if no variances are reported.
    """

    def __init__(self, data: Replicates, chosen: Index) -> None:
        """Take the ``chosen`` rows of ``data``, whose outputs must not all be equal."""
        rows = data.rows.select(torch.from_numpy(chosen))
        used_sites, self.site_index = np.unique(rows.sites.numpy(), return_inverse=True)
        self.sites = data.sites.numpy()[used_sites]
        self.outputs = rows.means.numpy()
        self.counts = rows.counts.numpy()
        self.sum_squares = rows.sum_squares.numpy()

        distinct, value_index, frequencies = np.unique(
            self.outputs, return_inverse=True, return_counts=True
        )
        self.ordinary = np.flatnonzero(frequencies[value_index] <= max(2, len(self) / 4))
        self.resolution = np.diff(distinct).min()

        self.relative_sd = np.ones(len(self))
        if rows.reports is not None:
            log_variances = rows.reported_variances().log_mean.numpy()
            self.relative_sd = np.exp((log_variances - np.median(log_variances)).clip(min=0) / 2)

        self._is_tied = has_zero_variance(data).numpy()[rows.sites.numpy()]
        self._rows = replace(rows, reports=None)
        self._predictions: dict[bytes, RowPredictions] = {}

    def __len__(self) -> int:
        return len(self.outputs)

    def unit_sites(self) -> Array:
        """Return the sites with each column divided by its range, ``(n, d)``."""
        width = np.ptp(self.sites, axis=0)
        return self.sites / np.where(width > 0, width, 1)

    def leave_one_out(self, is_held_out: Mask) -> RowPredictions:
        """Return the prediction for each row from all other rows that are not held out.

        A pilot GP is fitted once for each distinct mask, ``(m,)``.
        """
        key = is_held_out.tobytes()
        if key not in self._predictions:
            self._predictions[key] = self._fit_and_predict(is_held_out)
        return self._predictions[key]

    def _fit_and_predict(self, is_held_out: Mask) -> RowPredictions:
        """Return the predictions of a new pilot GP, fitted without the held-out rows."""
        training, training_sites = self._pool_rows(np.flatnonzero(~is_held_out))
        pilot = Pilot.fit(training)
        site_means = np.zeros(len(self.sites))
        site_counts = np.zeros(len(self.sites))
        site_means[training_sites] = training.means.numpy()
        site_counts[training_sites] = training.counts.numpy()

        # Predict each row from the other sites.
        site = self.site_index
        mean, variance = pilot.leave_one_out(self.sites, site_means, site_counts)
        mean, variance = mean[site], variance[site]

        # Then condition on the other runs at its own site. Runs that tie would predict each other
        # exactly, and so make all other errors look huge.
        noise = pilot.noise + self.resolution**2 / 12
        own_counts = np.where(is_held_out, 0, self.counts)
        own_counts = np.where(self._is_tied, site_counts[site], own_counts)
        other_counts = site_counts[site] - own_counts
        site_residual_sum = site_counts[site] * (site_means[site] - mean)
        other_residual_sum = site_residual_sum - own_counts * (self.outputs - mean)
        variance = variance * noise / (noise + other_counts * variance)
        return RowPredictions(
            points=pilot.scale_inputs(self.sites)[site],
            mean=mean + variance * other_residual_sum / noise,
            residual_sd=np.sqrt(variance + noise / self.counts),
            noise=noise,
        )

    def _pool_rows(self, rows: Index) -> tuple[Replicates, Index]:
        """Return these rows summarised by site, and the index of each such site in ``sites``."""
        used_sites, first, groups = np.unique(
            self.site_index[rows], return_index=True, return_inverse=True
        )
        pooled = self._rows.select(torch.from_numpy(rows)).pool(
            torch.from_numpy(self.sites[used_sites]),
            torch.from_numpy(first),
            torch.from_numpy(groups),
        )
        return pooled, used_sites
