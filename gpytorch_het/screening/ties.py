"""Weighing exact ties: a noise-free simulator, a count, a rounded reading or a pasted row?"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.rounding import within_rounding
from gpytorch_het.data.site_statistics import has_zero_variance, nearest_among
from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.screening.pilot import Pilot, evenly

# Rounding explains a tie if it would make two runs equal at least this often.
_LEAST_CHANCE = 0.05
_MOST_ROWS = 200_000


class Ties(NamedTuple):
    """What the ties at each site mean, ``(n,)``."""

    duplicated: Mask
    """Equal runs at these sites are one run."""
    variances: Array
    """The least variance that a tie stands for, because readings are rounded."""


def with_rounded_copies_tied(data: Replicates) -> Replicates:
    """A pair of runs counts as a tie if one is the other with three or more digits cut off."""
    close = (
        (data.counts == 2) & (data.sum_squares < 1e-3 * data.moments[1]) & ~has_zero_variance(data)
    )
    rows = data.rows.select(close[data.rows.sites]) if close.any() else None
    if rows is None or rows.num_sites != 2 * close.sum():
        return data
    pairs, tied = rows.means[rows.sites.argsort(stable=True)].numpy().reshape(-1, 2), close.clone()
    first = -math.floor(math.log10(data.moments[1]) / 2)
    original, copy = pairs, pairs[:, ::-1]  # either run may be the copy
    matches = [
        (copy.round(digits) == copy)
        & (original.round(digits + 2) != original)
        & within_rounding(original, copy, 0.5 * 10.0**-digits)
        for digits in range(first, first + 7)
    ]
    tied[close] = torch.from_numpy(np.any(matches, axis=(0, 2)))
    return replace(data, sum_squares=data.sum_squares.where(~tied, 0.0))


def weigh_ties(data: Replicates, are_real: bool) -> Ties:
    """Let the rest of ``data``, which is on the CPU, say what its ties mean."""
    counts, zero_variance = data.counts.numpy(), has_zero_variance(data).numpy()
    noisy, variances = (counts > 1) & ~zero_variance, np.zeros(data.num_sites)
    if data.reports is not None:  # the noise is known, so only counts tie by chance
        return Ties(zero_variance & (len(data.means.unique()) > 0.9 * data.num_sites), variances)
    if not noisy.any() and (are_real or not zero_variance.any()):
        return Ties(np.zeros_like(zero_variance), variances)
    doubled = _doubled(data, noisy)
    if not zero_variance.any():
        return Ties(doubled, variances)
    if not noisy.any():
        if (
            zero_variance.sum() <= max(3, len(zero_variance) / 4)
            and counts.max() == 2
            and not zero_variance.all()
        ):
            return Ties(zero_variance, variances)
        return Ties(zero_variance & _looks_noisy(data), variances)
    steps, natural = _natural_ties(data, zero_variance, noisy)
    pairs, longer = (
        zero_variance & ~natural & (counts == 2),
        zero_variance & ~natural & (counts > 2),
    )
    if longer.any() and not _looks_noisy(data.select(torch.from_numpy(longer))):
        longer[:] = False
    return Ties(doubled | pairs | longer, steps**2 / 12)


def _doubled(data: Replicates, noisy: Mask) -> Mask:
    """Sites where every run is there twice, if no other site has runs that tie by chance."""
    rows, doubled = data.rows, np.zeros_like(noisy)
    if (
        rows.num_sites > _MOST_ROWS
        or not (noisy & (data.counts.numpy() % 2 == 0) & (data.counts.numpy() > 2)).any()
    ):
        return doubled
    first, groups = group_equal_rows(np.c_[rows.sites.numpy(), rows.means.numpy()])
    site, copies = rows.sites.numpy()[first], np.bincount(groups)
    some, odd = (np.bincount(site, found, len(noisy)) > 0 for found in (copies > 1, copies != 2))
    doubled = noisy & ~odd
    return doubled & (doubled.sum() > (noisy & some & odd).sum() + 1)


def _natural_ties(data: Replicates, zero_variance: Mask, noisy: Mask) -> tuple[Array, Mask]:
    """The step of the readings where rounding explains a tie, and the ties that need no paste."""
    rows, means = data.rows, data.means.numpy()
    sample = (
        rows.select(torch.from_numpy(evenly(rows.num_sites, _MOST_ROWS)))
        if rows.num_sites > _MOST_ROWS
        else rows
    )
    readings = np.unique(np.r_[sample.means[sample.sum_squares == 0].numpy(), means[zero_variance]])
    gaps = np.pad(np.diff(readings), 3, constant_values=np.inf)
    nearby = np.searchsorted(readings, means).clip(max=len(readings) - 1)[:, None] + np.arange(6)
    steps = np.nan_to_num(gaps[nearby].min(axis=1), posinf=0.0)

    spread = data.variances[nearest_among(data, torch.from_numpy(noisy), 3)].mean(1).sqrt().numpy()
    chance = (steps / (2 * math.sqrt(math.pi) * spread)).clip(max=1) * (zero_variance | noisy)

    # Runs pile up at a limit, as counts do at zero.
    limit = np.zeros_like(zero_variance)
    for end in (min(means.min(), readings[0]), max(means.max(), readings[-1])):
        if end == 0 or (means == end).sum() > 1:
            limit |= zero_variance & (means == end)
    rounded = zero_variance & (chance > _LEAST_CHANCE)
    if (zero_variance & ~limit).sum() > 3 * chance.sum() + 2:
        rounded[:] = False
    rounded &= ~limit | ((means != 0) & (rounded & ~limit).any())
    return np.where(rounded, steps, 0.0), rounded | limit


def _looks_noisy(data: Replicates) -> bool:
    """Whether the site means scatter about a smooth function, clearly enough to outvote ties."""
    if data.num_sites < 5 or data.means.unique().numel() < 2:
        return False
    # Each repeat is a further coincidence for a noisy source. Few people paste a table thrice.
    repeats = data.counts.double().mean().item() - 1
    odds, least_share = (
        min(0.5 + repeats**2, 6),
        1e-7 if repeats < 0.5 else 1e-4 if repeats < 1.5 else 1e-2,
    )
    data = data.select(torch.from_numpy(evenly(data.num_sites, 1024)))
    data = replace(data, counts=torch.ones_like(data.counts), sum_squares=0 * data.sum_squares)
    noisy = Pilot.fit(data, 0.02)
    if noisy.noise < least_share * data.moments[1]:
        return False
    exact = [Pilot.fit(data, 0.02, True, kernel) for kernel in ("matern52", "matern32")]
    if noisy.log_posterior < max(each.log_posterior for each in exact) + odds:
        return False
    # A jump or a kink also calls for a nugget, but interpolation is better at most sites.
    parts = data.sites.numpy(), data.means.numpy(), np.ones(data.num_sites)
    errors = [
        np.median(np.abs(each.leave_one_out(*parts)[0] - parts[1])) for each in (noisy, *exact)
    ]
    return bool(min(errors[1:]) > 0.75 * errors[0])
