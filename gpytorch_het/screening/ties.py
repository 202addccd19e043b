"""Classifying ties, which are runs with equal outputs at one site.

A tie may come from a noise-free simulator, a count, a rounded reading or a duplicate row. The rest
of the data says which. In this module a site is *tied* if all its replicates are equal, and *noisy*
if they differ.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.rounding import is_shortened_copy
from gpytorch_het.data.site_statistics import has_zero_variance, nearest_among
from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.screening.pilot import Pilot, thin_evenly

# Rounding explains a tie if it would make two runs equal at least this often.
_MIN_TIE_PROBABILITY = 0.05
# One run may be a rounded duplicate of another if their variance is below this share of the total.
_CLOSE_PAIR_SHARE = 1e-3
# A duplicate row repeats the reported variance. Rounding adds less than this to the sum of squares
# of the log variances.
_SAME_REPORT_SPREAD = 1e-3
# A longer table is not searched row by row.
_MAX_ROWS = 200_000
# The test for noise uses at most this many sites, and fits its pilot GPs to this tolerance.
_MAX_TESTED_SITES = 1024
_PILOT_TOLERANCE = 0.02


class Ties(NamedTuple):
    """What the ties at each site mean.

    Attributes:
        has_duplicates: Whether equal runs at the site are one run that was entered again, ``(n,)``.
        rounding_variances: The least variance that a tie stands for because readings are rounded,
            or zero, ``(n,)``.
    """

    has_duplicates: Mask
    rounding_variances: Array


def tie_rounded_duplicates(data: Replicates) -> Replicates:
    """Return ``data`` with zero variance at each site whose two runs are one, rounded and not.

    The rounding must have removed three or more digits.
    """
    variance = data.moments[1]
    is_close = (data.sum_squares < _CLOSE_PAIR_SHARE * variance) & ~has_zero_variance(data)
    is_close_pair = is_close & (data.counts == 2)
    if not is_close_pair.any():
        return data
    rows = data.rows.select(is_close_pair[data.rows.sites])
    if rows.num_sites != 2 * is_close_pair.sum():  # a summary row hides its two runs
        return data

    pairs = rows.means[rows.sites.argsort(stable=True)].numpy().reshape(-1, 2)
    swapped = pairs[:, ::-1]  # either run may be the rounded one
    min_decimals = -math.floor(math.log10(variance) / 2)  # the first digit of the outputs' sd
    matches = [
        is_shortened_copy(swapped, pairs, decimals)
        for decimals in range(min_decimals, min_decimals + 7)
    ]
    is_tied = torch.zeros_like(is_close_pair)
    is_tied[is_close_pair] = torch.from_numpy(np.any(matches, axis=(0, 2)))
    return replace(data, sum_squares=data.sum_squares.where(~is_tied, 0.0))


def classify_ties(data: Replicates, has_real_ties: bool) -> Ties:
    """Return what the ties of ``data``, which is on the CPU, mean.

    ``has_real_ties`` says that equal outputs are known to come from separate runs.
    """
    counts = data.counts.numpy()
    is_tied = has_zero_variance(data).numpy()
    is_noisy = (counts > 1) & ~is_tied
    no_rounding = np.zeros(data.num_sites)

    if data.reports is not None:  # the noise is known, so only discrete outputs tie by chance
        is_continuous = len(data.means.unique()) > 0.9 * data.num_sites
        has_one_report = data.reported_variances().log_sum_squares.numpy() < _SAME_REPORT_SPREAD
        return Ties(is_tied & has_one_report & is_continuous, no_rounding)
    if not is_noisy.any():
        are_duplicates = not has_real_ties and _all_replicates_are_duplicates(data, is_tied)
        return Ties(is_tied & are_duplicates, no_rounding)
    is_entered_twice = _sites_entered_twice(data, is_noisy)
    if not is_tied.any():
        return Ties(is_entered_twice, no_rounding)

    rounding_steps, is_explained = _explain_ties(data, is_tied, is_noisy)
    is_unexplained = is_tied & ~is_explained
    has_duplicates = is_entered_twice | (is_unexplained & (counts == 2))
    # Ties of three or more runs may instead come from a region with no noise.
    is_long_tie = is_unexplained & (counts > 2)
    if is_long_tie.any() and _looks_noisy(data.select(torch.from_numpy(is_long_tie))):
        has_duplicates |= is_long_tie
    return Ties(has_duplicates, rounding_steps**2 / 12)


def _all_replicates_are_duplicates(data: Replicates, is_tied: Mask) -> bool:
    """Return whether, with no noisy site, the ties are duplicates rather than noise-free runs."""
    if not is_tied.any():
        return False
    are_few = is_tied.sum() <= max(3, data.num_sites / 4) and not is_tied.all()
    if are_few and data.counts.max() == 2:
        return True
    return _looks_noisy(data)


def _sites_entered_twice(data: Replicates, is_noisy: Mask) -> Mask:
    """Return the noisy sites at which every output occurs exactly twice, ``(n,)``.

    None is marked unless they outnumber, by two or more, the noisy sites with other ties. Those
    show how often runs tie by chance.
    """
    rows, counts = data.rows, data.counts.numpy()
    no_sites = np.zeros_like(is_noisy)
    is_possible = is_noisy & (counts % 2 == 0) & (counts > 2)
    if rows.num_sites > _MAX_ROWS or not is_possible.any():
        return no_sites

    first, groups = group_equal_rows(np.c_[rows.sites.numpy(), rows.means.numpy()])
    group_sites = rows.sites.numpy()[first]
    group_sizes = np.bincount(groups)
    has_equal_rows = np.bincount(group_sites, group_sizes > 1, data.num_sites) > 0
    has_unpaired_rows = np.bincount(group_sites, group_sizes != 2, data.num_sites) > 0
    is_entered_twice = is_noisy & ~has_unpaired_rows
    has_chance_ties = is_noisy & has_equal_rows & has_unpaired_rows
    return is_entered_twice if is_entered_twice.sum() > has_chance_ties.sum() + 1 else no_sites


def _explain_ties(data: Replicates, is_tied: Mask, is_noisy: Mask) -> tuple[Array, Mask]:
    """Return the readings' step at each tied site that rounding explains, or zero, ``(n,)``.

    Also return the tied sites that rounding or a limit of the outputs explains, ``(n,)``.
    """
    means = data.means.numpy()
    readings = _distinct_readings(data, is_tied)
    steps = _local_steps(readings, means)

    nearest_noisy = nearest_among(data, torch.from_numpy(is_noisy), 3)
    noise_sd = data.variances[nearest_noisy].mean(1).sqrt().numpy()
    # This is the probability that two normal runs are rounded to the same reading.
    tie_probability = (steps / (2 * math.sqrt(math.pi) * noise_sd)).clip(max=1)
    expected_ties = np.where(is_tied | is_noisy, tie_probability, 0.0).sum()

    # Runs pile up at a limit, as counts do at zero.
    is_at_limit = np.zeros_like(is_tied)
    for extreme in (min(means.min(), readings[0]), max(means.max(), readings[-1])):
        if extreme == 0 or (means == extreme).sum() > 1:
            is_at_limit |= is_tied & (means == extreme)

    is_rounded = is_tied & (tie_probability > _MIN_TIE_PROBABILITY)
    if (is_tied & ~is_at_limit).sum() > 3 * expected_ties + 2:  # too many to be chance
        is_rounded[:] = False
    # A tie at a limit counts as rounded only if the limit is not zero, and other ties are rounded.
    is_rounded_elsewhere = (is_rounded & ~is_at_limit).any()
    is_rounded &= ~is_at_limit | ((means != 0) & is_rounded_elsewhere)
    return np.where(is_rounded, steps, 0.0), is_rounded | is_at_limit


def _distinct_readings(data: Replicates, is_tied: Mask) -> Array:
    """Return the sorted, distinct outputs of single runs, as far as the rows show them."""
    rows = data.rows
    if rows.num_sites > _MAX_ROWS:
        rows = thin_evenly(rows, _MAX_ROWS)
    row_outputs = rows.means[rows.sum_squares == 0].numpy()
    return np.unique(np.r_[row_outputs, data.means.numpy()[is_tied]])


def _local_steps(readings: Array, values: Array) -> Array:
    """Return the smallest of the six gaps between sorted ``readings`` around each value, or 0."""
    gaps = np.pad(np.diff(readings), 3, constant_values=np.inf)
    positions = np.searchsorted(readings, values).clip(max=len(readings) - 1)
    nearby_gaps = gaps[positions[:, None] + np.arange(6)]
    return np.nan_to_num(nearby_gaps.min(axis=1), posinf=0.0)


def _looks_noisy(data: Replicates) -> bool:
    """Return whether the site means scatter about a smooth function, clearly enough to doubt ties.

    A pilot GP with noise is compared with two that interpolate.
    """
    if data.num_sites < 5 or data.means.unique().numel() < 2:
        return False
    min_log_odds, min_noise_share = _thresholds_for_noise(data)
    data = thin_evenly(data, _MAX_TESTED_SITES)
    data = replace(
        data, counts=torch.ones_like(data.counts), sum_squares=torch.zeros_like(data.sum_squares)
    )
    noisy = Pilot.fit(data, _PILOT_TOLERANCE)
    if noisy.noise < min_noise_share * data.moments[1]:
        return False
    interpolators = [
        Pilot.fit(data, _PILOT_TOLERANCE, noise_free=True, kernel=kernel)
        for kernel in ("matern52", "matern32")
    ]
    if noisy.log_posterior < max(pilot.log_posterior for pilot in interpolators) + min_log_odds:
        return False
    # A jump or a kink also calls for a nugget, but then interpolation is better at most sites.
    noisy_error = _median_error(noisy, data)
    interpolation_error = min(_median_error(pilot, data) for pilot in interpolators)
    return interpolation_error > 0.75 * noisy_error


def _thresholds_for_noise(data: Replicates) -> tuple[float, float]:
    """Return the log odds, and the share of the outputs' variance, that noise needs to be accepted.

    Both grow with the number of runs per site, since few people enter a table three times.
    """
    extra_runs = data.counts.double().mean().item() - 1
    min_log_odds = min(0.5 + extra_runs**2, 6)
    if extra_runs < 0.5:
        return min_log_odds, 1e-7
    if extra_runs < 1.5:
        return min_log_odds, 1e-4
    return min_log_odds, 1e-2


def _median_error(pilot: Pilot, data: Replicates) -> float:
    """Return the median absolute leave-one-out error of the site means, each taken as one run."""
    means = data.means.numpy()
    predicted, _ = pilot.leave_one_out(data.sites.numpy(), means, np.ones(data.num_sites))
    return float(np.median(np.abs(predicted - means)))
