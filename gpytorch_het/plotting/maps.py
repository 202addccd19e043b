"""One quantity over one or two inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from gpytorch_het.clustered.model import ClusteredGP
from gpytorch_het.plotting.axes import (
    as_array,
    axes_or_new,
    escaped,
    label_inputs,
    marked_rows,
    state_held_values,
)
from gpytorch_het.plotting.subject import Plottable, Subject, subject_of
from gpytorch_het.prediction import Prediction
from gpytorch_het.reporting.slices import Slices
from gpytorch_het.validation.arguments import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _plot_surface(
    subject: Subject,
    quantity: Callable[[Prediction], Tensor],
    name: str,
    ax: Axes | None,
    columns: Sequence[int | str] | None,
    at: ArrayLike,
    **style: Any,
) -> Axes:
    """Plot a ``quantity`` of the prediction, as a curve over one column or a map over two.

    ``name`` labels the values, and ``style`` is passed on to the map.
    """
    slices = subject.slices
    chosen = slices.positions(columns)
    grid = slices.along(chosen, at)
    ticks = grid.ticks
    heights = grid.heights(quantity(subject.model.predict(grid.X))).reshape(len(ticks[0]), -1).T
    has_category = any(slices.schema.columns[column].labels for column in chosen)
    if slices.schema.is_table:
        name += f" of {escaped(subject.output)}"
    ax = axes_or_new(ax)
    if len(chosen) == 1:
        ax.plot(ticks[0], heights[0], "o" if has_category else "-")
    elif has_category:
        ax.figure.colorbar(ax.pcolormesh(*ticks, heights, **style), ax=ax, label=name)
    else:
        ax.figure.colorbar(ax.contourf(*ticks, heights, levels=14, **style), ax=ax, label=name)
    if len(chosen) == slices.sites.shape[1] == 2:
        sites = slices.sites[marked_rows(len(slices.sites))][:, chosen]
        ax.scatter(sites[:, 0], sites[:, 1], s=8, c="white", edgecolors="black", linewidths=0.3)
    label_inputs(ax, slices, chosen, name)
    state_held_values(ax, slices, grid)
    return ax


def plot_mean(
    model: Plottable,
    ax: Axes | None = None,
    *,
    columns: Sequence[int | str] | None = None,
    at: ArrayLike = None,
    output: str | None = None,
) -> Axes:
    """Plot the predicted mean over one or two ``columns``, by default the first two."""
    return _plot_surface(subject_of(model, output), lambda p: p.mean, "mean", ax, columns, at)


def plot_noise(
    model: Plottable,
    ax: Axes | None = None,
    *,
    columns: Sequence[int | str] | None = None,
    at: ArrayLike = None,
    output: str | None = None,
) -> Axes:
    """Plot the noise sd of one run over one or two ``columns``, by default the first two."""
    subject = subject_of(model, output)
    return _plot_surface(
        subject, lambda p: p.noise.sqrt(), "noise sd", ax, columns, at, cmap="magma"
    )


def plot_replicates(
    model: Plottable, ax: Axes | None = None, *, columns: Sequence[int | str] | None = None
) -> Axes:
    """Plot the number of runs at each site, against one or two ``columns``."""
    slices = subject_of(model).slices
    chosen = slices.positions(columns)
    sites = slices.sites[:, chosen]
    counts = as_array(slices.data.given.counts)
    ax = axes_or_new(ax)
    if len(chosen) == 1:
        ax.vlines(sites[:, 0], 0, counts)
        ax.set(ylim=(0, None))
        ax.locator_params(axis="y", integer=True)
    else:
        sizes = 10 + 120 * counts / counts.max()
        markers = ax.scatter(sites[:, 0], sites[:, 1], s=sizes, c=counts, alpha=0.8)
        colorbar = ax.figure.colorbar(markers, ax=ax, label="runs")
        colorbar.ax.locator_params(axis="y", integer=True)
    label_inputs(ax, slices, chosen, "runs")
    return ax


def plot_clusters(
    model: ClusteredGP,
    ax: Axes | None = None,
    *,
    columns: Sequence[int | str] | None = None,
    at: ArrayLike = None,
) -> Axes:
    """Plot the sites in the colours of their clusters, with the gate.

    Along one column the gate is shown by its probabilities. Over two it is shown by the colour of
    its most probable cluster, paler where it is less sure.
    """
    slices = Slices(model.training_data)
    chosen = slices.positions(columns)
    ax = axes_or_new(ax)
    from matplotlib import colormaps  # after `axes_or_new`, which explains a missing matplotlib

    palette = colormaps["tab10"]
    grid = slices.along(chosen, at)
    ticks, gate = grid.ticks, model.gate_probabilities(grid.X)
    rows = marked_rows(len(slices.sites))
    sites = slices.sites[rows][:, chosen]
    colors = palette(as_array(model.labels[rows]) % palette.N)
    if len(chosen) == 1:
        for cluster, probability in enumerate(gate.T):
            ax.plot(ticks[0], grid.heights(probability), color=palette(cluster % palette.N))
        heights = np.full(len(sites), -0.08)  # a row below the curves
    else:
        rgba = palette(as_array(gate.argmax(dim=1)) % palette.N)
        rgba[:, 3] = 0.45 * as_array(gate.amax(dim=1)) ** 2 * grid.is_feasible
        ax.pcolormesh(ticks[0], ticks[1], rgba.reshape(len(ticks[0]), -1, 4).swapaxes(0, 1))
        heights = sites[:, 1]
    ax.scatter(sites[:, 0], heights, s=25, c=colors, edgecolors="black", linewidths=0.4)
    label_inputs(ax, slices, chosen, "gate probability")
    return ax
