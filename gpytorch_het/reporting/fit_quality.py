"""How well a model predicts its own runs, with each site left out in turn, in plain words."""

from dataclasses import replace
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from scipy.special import chdtrc, fdtrc, stdtrit
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.layout import Rows

# With more sites, leaving each out takes too long for a summary.
_MOST_EXACT_SITES, _MOST_APPROXIMATE_SITES = 3_000, 100_000
# Sites differ if noise alone would spread them so far with less than this probability.
_CHANCE = 1e-3
_NO_SIGNAL = "the runs cannot yet tell signal from noise"


class FitQuality(NamedTuple):
    """How well each site is predicted from the others. What cannot be scored is None or empty.

    Attributes:
        r_squared: One less the squared error of the runs, over that of their mean.
        coverage: The share of the runs that are in their 95% intervals.
        caution: Words that say that no signal shows.
    """

    r_squared: float | None = None
    coverage: float | None = None
    caution: str = ""


def can_leave_out(gp: FrozenGP) -> bool:
    """Return whether there are few enough sites to leave each out for a summary."""
    return gp.data.used.num_sites <= (_MOST_EXACT_SITES if gp.is_exact else _MOST_APPROXIMATE_SITES)


def describe_fit_quality(gp: FrozenGP) -> Rows:
    """Return the rows of a summary on R² and coverage, and a caution if no signal shows."""
    if not can_leave_out(gp):
        return {"leave-one-out": "slow at this size: see diagnostics.leave_one_out"}
    r_squared, coverage, caution = fit_quality(gp)
    rows: Rows = {}
    if r_squared is not None:
        shown = f"{r_squared:z.2f}" if r_squared >= -1 else "below -1"
        rows["leave-one-out R²"] = f"{shown} (1 is perfect, 0 no better than the mean)"
    if coverage is not None:
        rows["leave-one-out coverage"] = f"{coverage:.0%} of the runs are in their 95% intervals"
    return rows | {"caution": caution} if caution else rows


@torch.no_grad()
def fit_quality(gp: FrozenGP) -> FitQuality:
    """Return the scores of a GP, with each site left out in turn.

    Gross outliers and duplicates are not scored. Mild outliers are, as they may be real.
    """
    data = gp.data
    screening = replace(data.screening, outliers=data.screening.gross_outliers)
    runs, kept = screening.apply(data.given)
    rows = runs.rows
    if data.used.num_sites < 2:
        return FitQuality(caution=_NO_SIGNAL)
    if (rows.means == rows.means[0]).all() and not rows.sum_squares.any():
        return FitQuality(caution=f"all outputs are equal, so {_NO_SIGNAL}")
    try:
        # A noise GP that has seen a run widens its interval to hold it.
        prediction = gp.leave_one_out(gp.left_out_noise())
    except UnsupportedError:  # under a transform that predictions cannot undo
        return FitQuality()

    site_of_row = kept[rows.sites]
    r_squared = 1 - _sum_squares(rows, prediction.mean[site_of_row]) / _sum_squares(rows)
    found = FitQuality(r_squared.item())
    if rows.num_sites == runs.num_runs:  # a summary does not say where its runs fell
        if rows.reports is None:
            lower, upper = (end[site_of_row] for end in prediction.interval(0.95))
        else:  # each run has its own variance
            mean, variance = prediction.mean[site_of_row], prediction.variance[site_of_row]
            noise = 1 / rows.reported_variances().precision
            lower, upper = Prediction(mean, variance, noise).interval(0.95)
        share = ((lower <= rows.means) & (rows.means <= upper)).double().mean()
        found = found._replace(coverage=share.item())

    centre = prediction.mean
    if data.transforms.is_nonlinear:  # judge on the model's scale, where no few runs dominate
        runs, _ = screening.apply(data.transformed)
        centre = data.transforms.outcome_map.forward(prediction.quantile(0.5))
    num_inputs = len(data.schema.columns)
    num_lengthscales = int((runs.sites != runs.sites[0]).any(dim=0).sum())
    if gp.estimate:  # an average does not fit the pooled lengthscales of labels one by one
        num_lengthscales = min(num_lengthscales, num_inputs)
    if _beats_the_mean(runs, centre[kept], num_inputs, num_lengthscales):
        return found
    if gp.site_effect or not _sites_differ(runs):  # a site effect is noise that makes sites differ
        return found._replace(caution=_NO_SIGNAL)
    if r_squared <= 0:
        return found._replace(caution="the sites differ, but do not predict one another")
    return found


def _sum_squares(rows: Replicates, centre: Tensor | None = None) -> Tensor:
    """Return the sum of squares of all runs about the ``centre`` of each row, or their mean."""
    deviations = rows.means - (rows.moments[0] if centre is None else centre)
    return (rows.sum_squares + rows.counts * deviations.square()).sum()


def _weights_and_mean(runs: Replicates) -> tuple[Tensor, Tensor]:
    """Return each site's count or known precision, ``(n,)``, and the mean under those weights."""
    weights = runs.counts if runs.reports is None else runs.reported_variances().precision
    return weights, (weights * runs.means).sum() / weights.sum()


def _beats_the_mean(
    runs: Replicates, predicted: Tensor, num_inputs: int, num_lengthscales: int
) -> bool:
    """Return whether predictions of the site means, ``(n,)``, beat their mean by more than chance.

    The gain in squared error must pass a t-test, in which the mean, two variances and each input
    cost a degree of freedom. It must also be worth a nat for each of those three and for each
    lengthscale that was fitted to all sites, as in Akaike's criterion: with many of them, even pure
    noise seems predictable.
    """
    degrees = runs.num_sites - num_inputs - 3
    if degrees < 1:
        return False
    weights, mean = _weights_and_mean(runs)
    total, residual, explained = (
        (weights * each.square()).sum()
        for each in (runs.means - mean, runs.means - predicted, predicted - mean)
    )
    # The gain is linear in the errors of the site means, with slopes of 2 (predicted − mean).
    standard_error = 2 * (explained * residual / degrees).sqrt()
    is_significant = total - residual > float(stdtrit(degrees, 0.975)) * standard_error
    nats = runs.num_sites / 2 * (total / residual).log()
    return bool(is_significant and nats > num_lengthscales + 3)


def _sites_differ(runs: Replicates) -> bool:
    """Return whether replicates or known variances show that the sites have different means."""
    between_degrees, within_degrees = runs.num_sites - 1, runs.num_runs - runs.num_sites
    weights, mean = _weights_and_mean(runs)
    between = (weights * (runs.means - mean).square()).sum()
    if runs.reports is not None:
        return bool(chdtrc(between_degrees, between.item()) < _CHANCE)
    if within_degrees == 0:
        return False
    ratio = (between / between_degrees) / (runs.sum_squares.sum() / within_degrees)
    return bool(fdtrc(between_degrees, within_degrees, ratio.item()) < _CHANCE)
