"""Predicted against observed."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from gpytorch_het.diagnostics import leave_one_out
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.plotting.axes import as_array, axes_or_new, escaped
from gpytorch_het.plotting.subject import Plottable, subject_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_leave_one_out(
    model: Plottable, ax: Axes | None = None, *, level: float = 0.95, output: str | None = None
) -> Axes:
    """Plot each site's mean against its prediction from the other sites, with an interval for it.

    Under a nonlinear outcome transform both are of the transformed Y. Outliers and duplicates are
    no part of a site's mean.
    """
    fitted = subject_of(model, output).model
    prediction = leave_one_out(fitted)
    prediction = getattr(prediction, "transformed", prediction)
    gp = frozen_gp_of(fitted, "leave out a site")
    runs, kept = gp.data.used, gp.data.kept
    counts = gp.data.given.counts.index_put((kept,), runs.counts)
    # The mean of a site's runs averages down their noise, but not the effect that they share.
    site_effect = gp.site_effect * gp.student_t_factor * gp.data.transforms.scale**2
    mean_noise = site_effect + (prediction.noise - site_effect).clamp_min(0) / counts
    interval = replace(prediction, noise=mean_noise).interval(level)
    lower, upper, predicted = (as_array(each[kept]) for each in (*interval, prediction.mean))
    observed = as_array(runs.means)
    is_outside = (observed < lower) | (observed > upper)

    ax = axes_or_new(ax)
    for rows, color, name in ((~is_outside, "C0", "inside"), (is_outside, "C3", "outside")):
        ax.vlines(observed[rows], lower[rows], upper[rows], color=color, alpha=0.35)
        label = f"{rows.sum()} {name} the {level:.0%} interval"
        ax.plot(observed[rows], predicted[rows], ".", color=color, label=label)
    ax.axline((observed[0], observed[0]), slope=1, color="black", lw=0.7)
    xlabel = "observed site mean"
    if gp.data.schema.is_table:
        xlabel += f" of {escaped(gp.data.schema.output)}"
    ax.set(xlabel=xlabel, ylabel="predicted without the site")
    ax.legend(fontsize="small")
    return ax
