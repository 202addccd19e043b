"""Plots. Each draws on ``ax``, or on a new figure, and returns the axes.

They need matplotlib: ``pip install "gpytorch_het[plot]"``. Above the dimension of a plot, it shows
a slice through the point ``at``, ``(d,)``, by default the centre of the sites' bounding box. For a
model of a table, columns go by name, ``at`` is a dict that may give only some inputs, and a
category is by default at its commonest label.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from gpytorch_het.clustered.model import ClusteredGP
from gpytorch_het.design import SequentialDesign
from gpytorch_het.diagnostics import leave_one_out
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.reporting.slices import Slices
from gpytorch_het.tables.runs import read_runs
from gpytorch_het.tables.schema import Column
from gpytorch_het.tables.table import is_table
from gpytorch_het.validation.alignment import require_aligned
from gpytorch_het.validation.arguments import ArrayLike, as_outputs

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

_MOST_MARKERS = 5000


def _axes(ax: Axes | None) -> Axes:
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
    return values.detach().cpu().numpy()


def _label_axis(axis: Any, column: Column) -> None:
    axis.set_label_text(column.name, parse_math=False)
    if column.labels:
        axis.set_ticks(range(len(column.labels)), list(map(str, column.labels)))
        axis.axes.set(**{f"{axis.axis_name}lim": (-0.5, len(column.labels) - 0.5)})
    elif column.kind == "log":
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    elif column.kind == "date":
        from matplotlib import dates  # which counts days from 1970 too

        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=7))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _label_inputs(ax: Axes, slices: Slices, chosen: list[int], vertical: str | None = None) -> None:
    ax.set(ylabel=vertical)
    for axis, column in zip((ax.xaxis, ax.yaxis), chosen, strict=False):
        _label_axis(axis, slices.schema.columns[column])


def _marked(model: Surrogate) -> slice:
    return slice(None, None, 1 + model.replicates.num_sites // _MOST_MARKERS)


def plot_fit(
    model: Surrogate,
    ax: Axes | None = None,
    *,
    runs: Any = None,
    column: int | str = 0,
    at: ArrayLike = None,
    level: float = 0.95,
) -> Axes:
    """The mean along one input, with the bands of the latent function and of a new run.

    In 1-D it marks the site means, or the raw ``runs`` if they are given: ``(X, Y)`` or a table.
    """
    slices = Slices(model.training_data)
    (ticks,), X = slices.grid(chosen := slices.checked([column]), at)
    found, is_category = model.predict(X), bool(slices.schema.columns[chosen[0]].labels)
    bands = [list(map(_array, found.interval(level, latent=latent))) for latent in (False, True)]
    ax = _axes(ax)
    for band, alpha, name in zip(bands, (0.15, 0.35), ("a new run", "the mean"), strict=True):
        draw: Any = ax.vlines if is_category else ax.fill_between
        draw(
            ticks,
            *band,
            color="C0",
            alpha=alpha,
            lw=10 * is_category,
            label=f"{level:.0%} for {name}",
        )
    ax.plot(ticks, _array(found.mean), "o" if is_category else "-", color="C0", label="mean")
    if runs is not None:
        if is_table(runs):
            runs = read_runs(runs, slices.schema.output, None, schema=slices.schema)[1:3]
        require_aligned(X=runs[0], Y=runs[1])
        inputs = slices.schema.decode(model.training_data.as_points(runs[0]))
        outputs = as_outputs(runs[1], "Y", len(inputs))
        ax.plot(inputs[:, chosen[0]], _array(outputs), "k.", ms=4, label="runs")
    elif slices.sites.shape[1] == 1:
        rows = _marked(model)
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
    slices = Slices(model.training_data)
    ticks, X = slices.grid(chosen := slices.checked(columns), at)
    heights, ax = _array(values(X)).reshape(len(ticks[0]), -1).T, _axes(ax)
    has_category = any(slices.schema.columns[column].labels for column in chosen)
    name += f" of {slices.schema.output}" if slices.schema.is_table else ""
    if len(chosen) == 1:
        ax.plot(ticks[0], heights[0], "o" if has_category else "-")
    else:
        draw: Any = ax.pcolormesh if has_category else partial(ax.contourf, levels=14)
        ax.figure.colorbar(draw(*ticks, heights, **style), ax=ax, label=name)
    if len(chosen) == slices.sites.shape[1] == 2:
        sites = slices.sites[_marked(model)][:, chosen]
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
    """The predicted mean over one or two ``columns``, by default the first two."""
    return _plot_surface(model, lambda X: model.predict(X).mean, "mean", ax, columns, at)


def plot_noise(
    model: Surrogate,
    ax: Axes | None = None,
    *,
    columns: Sequence[int | str] | None = None,
    at: ArrayLike = None,
) -> Axes:
    """The standard deviation of one run over one or two ``columns``, by default the first two."""

    def spread(X: Tensor) -> Tensor:
        return model.predict(X).noise.sqrt()

    return _plot_surface(model, spread, "noise sd", ax, columns, at, cmap="magma")


def plot_replicates(
    model: Surrogate, ax: Axes | None = None, *, columns: Sequence[int | str] | None = None
) -> Axes:
    """The number of runs at each site, against one or two ``columns``."""
    chosen = (slices := Slices(model.training_data)).checked(columns)
    ax, sites, counts = _axes(ax), slices.sites[:, chosen], _array(model.replicates.counts)
    if len(chosen) == 1:
        ax.vlines(sites[:, 0], 0, counts)
        ax.set(ylim=(0, None))
        ax.locator_params(axis="y", integer=True)
    else:
        marks = ax.scatter(
            sites[:, 0], sites[:, 1], s=10 + 120 * counts / counts.max(), c=counts, alpha=0.8
        )
        ax.figure.colorbar(marks, ax=ax, label="runs").ax.locator_params(axis="y", integer=True)
    _label_inputs(ax, slices, chosen, "runs")
    return ax


def plot_leave_one_out(model: Surrogate, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Each site's mean against its prediction from the other sites, with an interval for it.

    Under a nonlinear outcome transform both are of the transformed Y.
    """
    found, data = leave_one_out(model), model.training_data.transformed
    found = getattr(found, "transformed", found)
    gp = frozen_gp_of(model, "leave out a site")
    shared = gp.site_effect * gp.inflation * gp.data.transforms.scale**2
    noise = shared + (found.noise - shared).clamp_min(0) / data.counts
    of_the_mean = replace(found, noise=noise)
    (lower, upper), observed = map(_array, of_the_mean.interval(level)), _array(data.means)
    missed, ax = (observed < lower) | (observed > upper), _axes(ax)
    for rows, colour, name in ((~missed, "C0", "inside"), (missed, "C3", "outside")):
        ax.vlines(observed[rows], lower[rows], upper[rows], color=colour, alpha=0.35)
        label = f"{rows.sum()} {name} the {level:.0%} interval"
        ax.plot(observed[rows], _array(found.mean)[rows], ".", color=colour, label=label)
    ax.axline((observed[0], observed[0]), slope=1, color="black", lw=0.7)
    of = f" of {gp.data.schema.output}" if gp.data.schema.is_table else ""
    ax.set(xlabel=f"observed site mean{of}", ylabel="predicted without the site")
    ax.legend(fontsize="small")
    return ax


def plot_progress(
    design: SequentialDesign, ax: Axes | None = None, *, column: int | str | None = None
) -> Axes:
    """A design's runs in order, new sites apart from replicates: outputs, or input ``column``.

    The title gives the expected gain from another batch.
    """
    history = design.history
    shown = Column(next(iter(design.goals)), "number")
    values = _array(history.Y if history.Y.ndim == 1 else history.Y[:, 0])
    if column is not None:
        slices = Slices(data := design.model.training_data)
        (chosen,) = slices.checked([column])
        shown, values = (
            slices.schema.columns[chosen],
            slices.schema.decode(data.as_points(history.X))[:, chosen],
        )
    order, repeated, ax = np.arange(1, len(values) + 1), _array(history.is_replicate), _axes(ax)
    for rows, marker, kind in ((~repeated, "o", "new sites"), (repeated, "x", "replicates")):
        ax.plot(order[rows], values[rows], marker, ms=4, label=f"{rows.sum()} {kind}")
    ax.set(xlabel="run")
    _label_axis(ax.yaxis, shown)
    ax.set_title(design.outlook(), fontsize="small")
    ax.legend(fontsize="small")
    return ax


def plot_pareto(
    design: SequentialDesign, ax: Axes | None = None, *, outputs: Sequence[str] | None = None
) -> Axes:
    """A design's Pareto set, with two sds of each mean, among its runs.

    It shows two ``outputs``, by default the first two.
    """
    names = list(design.models)
    chosen = names[:2] if outputs is None else list(outputs)
    if len(chosen) != 2 or not set(chosen) <= set(names):
        raise ValueError(f"A Pareto plot needs two outputs. The design has {names}.")
    front, runs, ax = design.pareto(), design.to_frame(), _axes(ax)
    ax.plot(*(runs[name] for name in chosen), ".", color="0.7", label="single runs")
    x, y, across, up = (front[name + end] for end in ("", "_sd") for name in chosen)
    ax.errorbar(x, y, 2 * up, 2 * across, "o", elinewidth=0.7, label="Pareto set, by its means")
    ax.set(xlabel=chosen[0], ylabel=chosen[1])
    ax.legend(fontsize="small")
    return ax


def plot_clusters(
    model: ClusteredGP,
    ax: Axes | None = None,
    *,
    columns: Sequence[int | str] | None = None,
    at: ArrayLike = None,
) -> Axes:
    """The sites by cluster, with the gate: its probabilities along one column, or over two the
    colour of its choice, paler where it is less sure."""
    chosen, ax = (slices := Slices(model.training_data)).checked(columns), _axes(ax)
    from matplotlib import colormaps

    ticks, X = slices.grid(chosen, at)
    gate, palette = _array(model.gate_probabilities(X)), colormaps["tab10"]
    sites = slices.sites[_marked(model)][:, chosen]
    colours = palette(_array(model.labels[_marked(model)]) % 10)
    if len(chosen) == 1:
        for cluster, probability in enumerate(gate.T):
            ax.plot(ticks[0], probability, color=palette(cluster % 10))
        heights = np.full(len(sites), -0.08)
    else:
        image = palette(gate.argmax(axis=1) % 10)
        image[:, 3] = 0.45 * gate.max(axis=1) ** 2
        ax.pcolormesh(ticks[0], ticks[1], image.reshape(len(ticks[0]), -1, 4).swapaxes(0, 1))
        heights = sites[:, 1]
    ax.scatter(sites[:, 0], heights, s=25, c=colours, edgecolors="black", linewidths=0.4)
    _label_inputs(ax, slices, chosen, "gate probability")
    return ax
