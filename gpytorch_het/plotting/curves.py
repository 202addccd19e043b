"""The mean and the noise along one input, with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_het.design.noise_posterior import (
    log_noise_gp,
    noise_sd_with_interval,
    predict_with_log_noise_variance,
)
from gpytorch_het.linalg.types import Array
from gpytorch_het.plotting.axes import (
    as_array,
    axes_or_new,
    escaped,
    highest_and_lowest,
    label_inputs,
    list_names,
    marked_rows,
    pair_or_new,
    state_held_values,
)
from gpytorch_het.plotting.subject import Plottable, Subject, subject_of
from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.slices import Slice
from gpytorch_het.tables.runs import read_runs
from gpytorch_het.tables.table import is_table
from gpytorch_het.validation.arguments import ArrayLike, as_outputs
from gpytorch_het.validation.label_alignment import require_aligned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A band has its words for the legend, its opacity, and its lower and upper ends.
Band = tuple[str, float, Array, Array]


def plot_fit(
    model: Plottable,
    ax: Axes | None = None,
    *,
    runs: Any = None,
    column: int | str = 0,
    at: ArrayLike = None,
    level: float = 0.95,
    output: str | None = None,
) -> Axes:
    """Plot the mean along one input, with the bands of the latent function and of a new run.

    In 1-D it marks the site means. It marks raw ``runs``, ``(X, Y)`` or a table, if they are in the
    slice: with the held labels, and within 2% of each other input's range.
    """
    subject = subject_of(model, output)
    slices = subject.slices
    grid = slices.along(slices.positions([column]), at)
    prediction = subject.model.predict(grid.X)
    (position,), (ticks,) = grid.chosen, grid.ticks
    is_category = bool(slices.schema.columns[position].labels)
    ax = axes_or_new(ax)
    for name, alpha, lower, upper in _mean_bands(grid, prediction, level):
        style: dict[str, Any] = {"color": "C0", "alpha": alpha, "label": name}
        if is_category:
            ax.vlines(ticks, lower, upper, lw=10, **style)
        else:
            ax.fill_between(ticks, lower, upper, lw=0, **style)
    ax.plot(
        ticks, grid.heights(prediction.mean), "o" if is_category else "-", color="C0", label="mean"
    )
    if runs is not None:
        inputs, outputs = _read_raw_runs(subject, runs)
        rows = slices.is_in(grid, inputs)
        label = "runs" if rows.all() else f"runs in this slice: {rows.sum()} of {len(rows)}"
        ax.plot(inputs[rows, position], outputs[rows], "k.", ms=4, label=label)
    elif slices.sites.shape[1] == 1:
        _mark_site_means(ax, subject)
    label_inputs(ax, slices, grid.chosen, escaped(subject.output))
    state_held_values(ax, slices, grid)
    ax.legend(fontsize="small")
    return ax


def plot_profile(
    model: Plottable,
    axes: Sequence[Axes] | None = None,
    *,
    column: int | str = 0,
    at: ArrayLike = None,
    level: float = 0.95,
    output: str | None = None,
) -> tuple[Axes, Axes]:
    """Plot the mean and the noise sd along one input, on two ``axes``, with their intervals.

    A dotted line or a ring marks the value at ``at``. Labels are listed from the highest mean down;
    of more than 60, only the first and the last 30.
    """
    subject = subject_of(model, output)
    slices = subject.slices
    grid = slices.along(slices.positions([column]), at)
    prediction = subject.model.predict(grid.X)
    means, noise_sds = grid.heights(prediction.mean), grid.heights(prediction.noise.sqrt())
    panels = [
        (f"mean {escaped(subject.output)}", means, _mean_bands(grid, prediction, level), "C0"),
        ("noise sd of one run", noise_sds, _noise_bands(subject, grid, level), "C1"),
    ]
    (position,), (ticks,) = grid.chosen, grid.ticks
    shown = slices.schema.columns[position]
    left, right = pair_or_new(axes, len(shown.labels))
    has_others = slices.sites.shape[1] > 1

    for ax, (title, values, bands, color) in zip((left, right), panels, strict=True):
        if shown.labels:
            order = highest_and_lowest(means)
            rows = np.arange(len(order))
            for name, alpha, lower, upper in bands:
                ax.hlines(rows, lower[order], upper[order], color, lw=7, alpha=alpha, label=name)
            ax.plot(values[order], rows, "o", color=color, ms=5)
            is_held = has_others & (order == grid.held[position])
            ax.plot(values[order][is_held], rows[is_held], "ko", ms=9, fillstyle="none")
            list_names(ax, [shown.labels[k] for k in order] if ax is left else None, len(order))
            ax.set(xlabel=title, ylabel=escaped(shown.name) if ax is left else "")
        else:
            for name, alpha, lower, upper in bands:
                ax.fill_between(ticks, lower, upper, color=color, lw=0, alpha=alpha, label=name)
            ax.plot(ticks, values, "-" if grid.is_feasible.sum() > 1 else "o", color=color)
            if has_others:
                ax.axvline(grid.held[position], color="black", ls=":", lw=1)
            elif ax is left:
                _mark_site_means(ax, subject)
            label_inputs(ax, slices, grid.chosen, title)
    (right.set_xlim if shown.labels else right.set_ylim)(0, None)
    state_held_values(left, slices, grid)
    left.legend(fontsize="small")
    return left, right


def _mean_bands(grid: Slice, prediction: Prediction, level: float) -> list[Band]:
    """Return the intervals of a new run and of the mean."""
    run_lower, run_upper = map(grid.heights, prediction.interval(level))
    lower, upper = map(grid.heights, prediction.interval(level, latent=True))
    return [
        (f"{level:.0%} for a new run", 0.15, run_lower, run_upper),
        (f"{level:.0%} for the mean", 0.35, lower, upper),
    ]


def _noise_bands(subject: Subject, grid: Slice, level: float) -> list[Band]:
    """Return the interval of the noise sd, if the model has a GP of it."""
    model = subject.model
    if not hasattr(type(model), "snapshot") or log_noise_gp(model.snapshot) is None:
        return []
    prediction, variance = predict_with_log_noise_variance(model, grid.X)
    _, lower, upper = map(grid.heights, noise_sd_with_interval(prediction.noise, variance, level))
    return [(f"{level:.0%} for the noise sd", 0.25, lower, upper)]


def _mark_site_means(ax: Axes, subject: Subject) -> None:
    """Mark the mean of the runs at each site of a model with one input."""
    runs = subject.model.replicates
    rows = marked_rows(runs.num_sites)
    ax.plot(
        subject.slices.sites[rows, 0], as_array(runs.means[rows]), "k.", ms=4, label="site means"
    )


def _read_raw_runs(subject: Subject, runs: Any) -> tuple[Array, Array]:
    """Return the input values, ``(N, p)``, and the outputs of a table or of a pair ``(X, Y)``."""
    slices = subject.slices
    if is_table(runs):
        table_runs = read_runs(runs, subject.output, None, schema=slices.schema)
        X, Y = table_runs.X, table_runs.Y
    else:
        X, Y = runs[0], runs[1]
    require_aligned(X=X, Y=Y)
    inputs = slices.values(slices.data.as_points(X))
    return inputs, as_array(as_outputs(Y, "Y", len(inputs)))
