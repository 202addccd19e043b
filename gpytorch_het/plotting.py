"""Plots. Each draws on ``ax``, or on a new figure, and returns the axes.

They need matplotlib: ``pip install "gpytorch_het[plot]"``. Above the dimension of a plot, it shows
a slice through the point ``at``, ``(d,)``, by default the centre of the sites' bounding box. For a
model of a table, columns go by name, ``at`` is a dict that may give only some inputs, and a
category is by default at its commonest label.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from gpytorch_het.clustered.model import ClusteredGP
from gpytorch_het.design import SequentialDesign
from gpytorch_het.diagnostics import leave_one_out
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.reporting.slices import Slices
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.runs import read_runs
from gpytorch_het.tables.table import is_table
from gpytorch_het.validation.arguments import ArrayLike, as_outputs
from gpytorch_het.validation.label_alignment import require_aligned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_clusters",
    "plot_fit",
    "plot_leave_one_out",
    "plot_mean",
    "plot_noise",
    "plot_pareto",
    "plot_progress",
    "plot_replicates",
]

# At most this many sites are marked in a plot.
_MAX_MARKERS = 5000


def _axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'Plots need matplotlib, from the "plot" extra: pip install "gpytorch_het[plot]".'
        ) from None
    return pyplot.subplots(layout="constrained")[1]


def _array(values: Tensor) -> np.ndarray:
    """Return a tensor as a NumPy array."""
    return values.detach().cpu().numpy()


def _label_axis(axis: Any, column: Column) -> None:
    """Give a matplotlib ``axis`` the name of ``column``, and the ticks and scale of its kind."""
    axis.set_label_text(column.name, parse_math=False)
    if column.labels:
        axis.set_ticks(range(len(column.labels)), [str(label) for label in column.labels])
        axis.axes.set(**{f"{axis.axis_name}lim": (-0.5, len(column.labels) - 0.5)})
    elif column.kind == "log":
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    elif column.kind == "date":
        from matplotlib import dates  # which counts days from 1970 too

        locator = dates.AutoDateLocator(minticks=2, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _label_inputs(ax: Axes, slices: Slices, chosen: list[int], vertical: str | None = None) -> None:
    """Label the axes by the ``chosen`` inputs. With one input, ``vertical`` labels the y-axis."""
    ax.set(ylabel=vertical)
    for axis, column in zip((ax.xaxis, ax.yaxis), chosen, strict=False):
        _label_axis(axis, slices.schema.columns[column])


def _marked_rows(model: Surrogate) -> slice:
    """Return the rows of the sites to mark: all of them, or evenly spaced ones of very many."""
    return slice(None, None, 1 + model.replicates.num_sites // _MAX_MARKERS)


def _read_raw_runs(model: Surrogate, slices: Slices, runs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the input values, ``(N, d)``, and the outputs of a table or of a pair ``(X, Y)``."""
    if is_table(runs):
        table_runs = read_runs(runs, slices.schema.output, None, schema=slices.schema)
        X, Y = table_runs.X, table_runs.Y
    else:
        X, Y = runs[0], runs[1]
    require_aligned(X=X, Y=Y)
    inputs = slices.values(model.training_data.as_points(X))
    return inputs, _array(as_outputs(Y, "Y", len(inputs)))


def plot_fit(
    model: Surrogate,
    ax: Axes | None = None,
    *,
    runs: Any = None,
    column: int | str = 0,
    at: ArrayLike = None,
    level: float = 0.95,
) -> Axes:
    """Plot the mean along one input, with the bands of the latent function and of a new run.

    In 1-D it marks the site means, or the raw ``runs`` if they are given: ``(X, Y)`` or a table.
    """
    slices = Slices(model.training_data)
    chosen = slices.positions([column])
    (ticks,), X = slices.grid(chosen, at)
    prediction = model.predict(X)
    is_category = bool(slices.schema.columns[chosen[0]].labels)
    bands = [
        ("a new run", 0.15, prediction.interval(level)),
        ("the mean", 0.35, prediction.interval(level, latent=True)),
    ]
    ax = _axes(ax)
    for name, alpha, (lower, upper) in bands:
        style: dict[str, Any] = {"color": "C0", "alpha": alpha, "label": f"{level:.0%} for {name}"}
        if is_category:
            ax.vlines(ticks, _array(lower), _array(upper), lw=10, **style)
        else:
            ax.fill_between(ticks, _array(lower), _array(upper), lw=0, **style)
    ax.plot(ticks, _array(prediction.mean), "o" if is_category else "-", color="C0", label="mean")
    if runs is not None:
        inputs, outputs = _read_raw_runs(model, slices, runs)
        ax.plot(inputs[:, chosen[0]], outputs, "k.", ms=4, label="runs")
    elif slices.sites.shape[1] == 1:
        rows = _marked_rows(model)
        means = _array(model.replicates.means[rows])
        ax.plot(slices.sites[rows, 0], means, "k.", ms=4, label="site means")
    _label_inputs(ax, slices, chosen, slices.schema.output)
    ax.legend(fontsize="small")
    return ax


def _plot_surface(
    model: Surrogate,
    values: Callable[[Tensor], Tensor],
    name: str,
    ax: Axes | None,
    columns: Sequence[int | str] | None,
    at: ArrayLike,
    **style: Any,
) -> Axes:
    """Plot ``values``, a function of the inputs, as a curve over one column or a map over two.

    ``name`` labels the values, and ``style`` is passed on to the map.
    """
    slices = Slices(model.training_data)
    chosen = slices.positions(columns)
    ticks, X = slices.grid(chosen, at)
    heights = _array(values(X)).reshape(len(ticks[0]), -1).T
    has_category = any(slices.schema.columns[column].labels for column in chosen)
    if slices.schema.is_table:
        name += f" of {slices.schema.output}"
    ax = _axes(ax)
    if len(chosen) == 1:
        ax.plot(ticks[0], heights[0], "o" if has_category else "-")
    elif has_category:
        ax.figure.colorbar(ax.pcolormesh(*ticks, heights, **style), ax=ax, label=name)
    else:
        ax.figure.colorbar(ax.contourf(*ticks, heights, levels=14, **style), ax=ax, label=name)
    if len(chosen) == slices.sites.shape[1] == 2:
        sites = slices.sites[_marked_rows(model)][:, chosen]
        ax.scatter(sites[:, 0], sites[:, 1], s=8, c="white", edgecolors="black", linewidths=0.3)
    _label_inputs(ax, slices, chosen, name)
    return ax


def plot_mean(
    model: Surrogate,
    ax: Axes | None = None,
    *,
    columns: Sequence[int | str] | None = None,
    at: ArrayLike = None,
) -> Axes:
    """Plot the predicted mean over one or two ``columns``, by default the first two."""
    return _plot_surface(model, lambda X: model.predict(X).mean, "mean", ax, columns, at)


def plot_noise(
    model: Surrogate,
    ax: Axes | None = None,
    *,
    columns: Sequence[int | str] | None = None,
    at: ArrayLike = None,
) -> Axes:
    """Plot the noise sd of one run over one or two ``columns``, by default the first two."""

    def noise_sd(X: Tensor) -> Tensor:
        return model.predict(X).noise.sqrt()

    return _plot_surface(model, noise_sd, "noise sd", ax, columns, at, cmap="magma")


def plot_replicates(
    model: Surrogate, ax: Axes | None = None, *, columns: Sequence[int | str] | None = None
) -> Axes:
    """Plot the number of runs at each site, against one or two ``columns``."""
    slices = Slices(model.training_data)
    chosen = slices.positions(columns)
    sites = slices.sites[:, chosen]
    counts = _array(model.replicates.counts)
    ax = _axes(ax)
    if len(chosen) == 1:
        ax.vlines(sites[:, 0], 0, counts)
        ax.set(ylim=(0, None))
        ax.locator_params(axis="y", integer=True)
    else:
        sizes = 10 + 120 * counts / counts.max()
        markers = ax.scatter(sites[:, 0], sites[:, 1], s=sizes, c=counts, alpha=0.8)
        colorbar = ax.figure.colorbar(markers, ax=ax, label="runs")
        colorbar.ax.locator_params(axis="y", integer=True)
    _label_inputs(ax, slices, chosen, "runs")
    return ax


def plot_leave_one_out(model: Surrogate, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Plot each site's mean against its prediction from the other sites, with an interval for it.

    Under a nonlinear outcome transform both are of the transformed Y.
    """
    prediction = leave_one_out(model)
    prediction = getattr(prediction, "transformed", prediction)
    gp = frozen_gp_of(model, "leave out a site")
    runs = model.training_data.transformed
    # The mean of a site's runs averages down their noise, but not the effect that they share.
    site_effect = gp.site_effect * gp.student_t_factor * gp.data.transforms.scale**2
    mean_noise = site_effect + (prediction.noise - site_effect).clamp_min(0) / runs.counts
    lower, upper = map(_array, replace(prediction, noise=mean_noise).interval(level))
    predicted = _array(prediction.mean)
    observed = _array(runs.means)
    is_outside = (observed < lower) | (observed > upper)

    ax = _axes(ax)
    for rows, color, name in ((~is_outside, "C0", "inside"), (is_outside, "C3", "outside")):
        ax.vlines(observed[rows], lower[rows], upper[rows], color=color, alpha=0.35)
        label = f"{rows.sum()} {name} the {level:.0%} interval"
        ax.plot(observed[rows], predicted[rows], ".", color=color, label=label)
    ax.axline((observed[0], observed[0]), slope=1, color="black", lw=0.7)
    xlabel = "observed site mean"
    if gp.data.schema.is_table:
        xlabel += f" of {gp.data.schema.output}"
    ax.set(xlabel=xlabel, ylabel="predicted without the site")
    ax.legend(fontsize="small")
    return ax


def plot_progress(
    design: SequentialDesign, ax: Axes | None = None, *, column: int | str | None = None
) -> Axes:
    """Plot the outputs of a design's runs in order, or else their input ``column``.

    New sites and replicates have different markers. The title gives the expected gain from another
    batch.
    """
    history = design.history
    if column is None:
        first_output = next(iter(design.goals))
        shown = Column(first_output, "number")
        values = _array(history.Y if history.Y.ndim == 1 else history.Y[:, 0])
    else:
        data = design.model.training_data
        slices = Slices(data)
        (chosen,) = slices.positions([column])
        shown = slices.schema.columns[chosen]
        values = slices.values(data.as_points(history.X))[:, chosen]
    run_numbers = np.arange(1, len(values) + 1)
    is_replicate = _array(history.is_replicate)
    groups = ((~is_replicate, "o", "new sites"), (is_replicate, "x", "replicates"))
    ax = _axes(ax)
    for rows, marker, name in groups:
        ax.plot(run_numbers[rows], values[rows], marker, ms=4, label=f"{rows.sum()} {name}")
    ax.set(xlabel="run")
    _label_axis(ax.yaxis, shown)
    ax.set_title(design.outlook(), fontsize="small")
    ax.legend(fontsize="small")
    return ax


def plot_pareto(
    design: SequentialDesign, ax: Axes | None = None, *, outputs: Sequence[str] | None = None
) -> Axes:
    """Plot a design's Pareto set, with two sds of each mean, among its runs.

    It shows two ``outputs``, by default the first two.
    """
    names = list(design.models)
    chosen = names[:2] if outputs is None else list(outputs)
    if len(chosen) != 2 or not set(chosen) <= set(names):
        raise ValueError(f"A Pareto plot needs two outputs. The design has {names}.")
    x, y = chosen
    front = design.pareto()
    runs = design.to_frame()
    ax = _axes(ax)
    ax.plot(runs[x], runs[y], ".", color="0.7", label="single runs")
    ax.errorbar(
        front[x],
        front[y],
        xerr=2 * front[f"{x}_sd"],
        yerr=2 * front[f"{y}_sd"],
        fmt="o",
        elinewidth=0.7,
        label="Pareto set, by its means",
    )
    ax.set(xlabel=x, ylabel=y)
    ax.legend(fontsize="small")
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
    ax = _axes(ax)
    from matplotlib import colormaps  # after `_axes`, which explains a missing matplotlib

    palette = colormaps["tab10"]
    ticks, X = slices.grid(chosen, at)
    gate = _array(model.gate_probabilities(X))
    rows = _marked_rows(model)
    sites = slices.sites[rows][:, chosen]
    colors = palette(_array(model.labels[rows]) % palette.N)
    if len(chosen) == 1:
        for cluster, probability in enumerate(gate.T):
            ax.plot(ticks[0], probability, color=palette(cluster % palette.N))
        heights = np.full(len(sites), -0.08)  # a row below the curves
    else:
        rgba = palette(gate.argmax(axis=1) % palette.N)
        rgba[:, 3] = 0.45 * gate.max(axis=1) ** 2
        ax.pcolormesh(ticks[0], ticks[1], rgba.reshape(len(ticks[0]), -1, 4).swapaxes(0, 1))
        heights = sites[:, 1]
    ax.scatter(sites[:, 0], heights, s=25, c=colors, edgecolors="black", linewidths=0.4)
    _label_inputs(ax, slices, chosen, "gate probability")
    return ax
