"""Plots. Each draws on ``ax``, or on a new figure, and returns the axes.

They need matplotlib: ``pip install "gpytorch_het[plot]"``. Above the dimension of a plot, it shows
a slice through the point ``at``, ``(d,)``, by default the centre of the sites' bounding box.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.clustered.model import ClusteredGP
from gpytorch_het.data.inputs import ArrayLike, as_outputs
from gpytorch_het.data.labels import by_column, is_positional, require_aligned
from gpytorch_het.design import SequentialDesign
from gpytorch_het.diagnostics import leave_one_out
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.posterior import posterior_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_clusters",
    "plot_fit",
    "plot_leave_one_out",
    "plot_mean",
    "plot_noise",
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


def _label(model: Surrogate, column: int) -> str:
    if model.replicates.names and not is_positional(model.replicates.names):
        return model.replicates.names[column]
    return "x" if model.replicates.sites.shape[1] == 1 else f"x[{column}]"


def _checked_columns(model: Surrogate, columns: Sequence[int] | None) -> list[int]:
    available = range(model.replicates.sites.shape[1])
    chosen = list(available[:2] if columns is None else columns)
    if len(chosen) not in (1, 2) or len(set(chosen) & set(available)) != len(chosen):
        raise ValueError(f"Choose one or two different columns from 0 to {available[-1]}.")
    return chosen


def _slice(model: Surrogate, columns: list[int], at: ArrayLike) -> tuple[list[Any], Tensor]:
    """The ticks of each plotted column, and the inputs on their grid."""
    lower, upper = model.replicates.sites.aminmax(dim=0)
    width = model.replicates.box()[1]
    at = by_column(at, model.replicates.names, "at")
    centre = (lower + upper) / 2 if at is None else as_outputs(at, "at", len(lower), lower.device)
    unit = torch.linspace(0, 1, 300 if len(columns) == 1 else 50).to(lower)
    ticks = [lower[column] + unit * width[column] for column in columns]
    grid = torch.cartesian_prod(*ticks).reshape(-1, len(columns))
    X = centre.detach().repeat(len(grid), 1)
    X[:, columns] = grid
    return [_array(part) for part in ticks], X


def _marked(model: Surrogate) -> slice:
    return slice(None, None, 1 + model.replicates.num_sites // _MOST_MARKERS)


def plot_fit(
    model: Surrogate,
    ax: Axes | None = None,
    *,
    runs: tuple[ArrayLike, ArrayLike] | None = None,
    column: int = 0,
    at: ArrayLike = None,
    level: float = 0.95,
) -> Axes:
    """The mean along one input, with the bands of the latent function and of a new run.

    In 1-D it marks the site means, or the raw ``runs=(X, Y)`` if they are given.
    """
    (ticks,), X = _slice(model, _checked_columns(model, [column]), at)
    found = model.predict(X)
    bands = [list(map(_array, found.interval(level, latent=latent))) for latent in (False, True)]
    ax = _axes(ax)
    for band, alpha, name in zip(bands, (0.15, 0.35), ("a new run", "the mean"), strict=True):
        ax.fill_between(
            ticks, band[0], band[1], color="C0", alpha=alpha, lw=0, label=f"{level:.0%} for {name}"
        )
    ax.plot(ticks, _array(found.mean), color="C0", label="mean")
    if runs is not None:
        require_aligned(X=runs[0], Y=runs[1])
        inputs = model.training_data.as_points(runs[0])
        outputs = as_outputs(runs[1], "Y", len(inputs))
        ax.plot(_array(inputs[:, column]), _array(outputs), "k.", ms=4, label="runs")
    elif X.shape[1] == 1:
        data = model.replicates.select(_marked(model))
        ax.plot(_array(data.sites[:, 0]), _array(data.means), "k.", ms=4, label="site means")
    ax.set(xlabel=_label(model, column), ylabel="y")
    ax.legend(fontsize="small")
    return ax


def _plot_surface(
    model: Surrogate,
    values: Callable[[Tensor], Tensor],
    name: str,
    ax: Axes | None,
    columns: Sequence[int] | None,
    at: ArrayLike,
    **style: Any,
) -> Axes:
    chosen = _checked_columns(model, columns)
    ticks, X = _slice(model, chosen, at)
    heights, ax = _array(values(X)), _axes(ax)
    if len(chosen) == 1:
        ax.plot(ticks[0], heights)
        ax.set(xlabel=_label(model, chosen[0]), ylabel=name)
        return ax
    filled = ax.contourf(*ticks, heights.reshape(len(ticks[0]), -1).T, **{"levels": 14, **style})
    ax.figure.colorbar(filled, ax=ax, label=name)
    if X.shape[1] == 2:
        sites = _array(model.replicates.sites[_marked(model)][:, chosen])
        ax.scatter(sites[:, 0], sites[:, 1], s=8, c="white", edgecolors="black", linewidths=0.3)
    ax.set(xlabel=_label(model, chosen[0]), ylabel=_label(model, chosen[1]))
    return ax


def plot_mean(
    model: Surrogate,
    ax: Axes | None = None,
    *,
    columns: Sequence[int] | None = None,
    at: ArrayLike = None,
) -> Axes:
    """The predicted mean over one or two ``columns``, by default the first two."""
    return _plot_surface(model, lambda X: model.predict(X).mean, "mean", ax, columns, at)


def plot_noise(
    model: Surrogate,
    ax: Axes | None = None,
    *,
    columns: Sequence[int] | None = None,
    at: ArrayLike = None,
) -> Axes:
    """The standard deviation of one run over one or two ``columns``, by default the first two."""

    def spread(X: Tensor) -> Tensor:
        return model.predict(X).noise.sqrt()

    return _plot_surface(model, spread, "noise sd", ax, columns, at, cmap="magma")


def plot_replicates(
    model: Surrogate, ax: Axes | None = None, *, columns: Sequence[int] | None = None
) -> Axes:
    """The number of runs at each site, against one or two ``columns``."""
    from_columns = _checked_columns(model, columns)
    ax, data = _axes(ax), model.replicates
    sites, counts = _array(data.sites[:, from_columns]), _array(data.counts)
    if len(from_columns) == 1:
        ax.vlines(sites[:, 0], 0, counts)
        ax.set(ylabel="runs", ylim=(0, None))
        ax.locator_params(axis="y", integer=True)
    else:
        marks = ax.scatter(
            sites[:, 0], sites[:, 1], s=10 + 120 * counts / counts.max(), c=counts, alpha=0.8
        )
        ax.figure.colorbar(marks, ax=ax, label="runs").ax.locator_params(axis="y", integer=True)
        ax.set(ylabel=_label(model, from_columns[1]))
    ax.set(xlabel=_label(model, from_columns[0]))
    return ax


def plot_leave_one_out(model: Surrogate, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Each site's mean against its prediction from the other sites, with an interval for it.

    Under a nonlinear outcome transform both are of the transformed Y.
    """
    found, data = leave_one_out(model), model.training_data.straight
    found = getattr(found, "logs", getattr(found, "straight", found))
    posterior = posterior_of(model, "leave out a site")
    shared = posterior.site_effect * posterior.inflation * posterior.data.units.scale**2
    noise = shared + (found.noise - shared).clamp_min(0) / data.counts
    of_the_mean = type(found)(**{**vars(found), "noise": noise})
    (lower, upper), observed = map(_array, of_the_mean.interval(level)), _array(data.means)
    missed, ax = (observed < lower) | (observed > upper), _axes(ax)
    for rows, colour, name in ((~missed, "C0", "inside"), (missed, "C3", "outside")):
        ax.vlines(observed[rows], lower[rows], upper[rows], color=colour, alpha=0.35)
        label = f"{rows.sum()} {name} the {level:.0%} interval"
        ax.plot(observed[rows], _array(found.mean)[rows], ".", color=colour, label=label)
    ax.axline((observed[0], observed[0]), slope=1, color="black", lw=0.7)
    ax.set(xlabel="observed site mean", ylabel="predicted without the site")
    ax.legend(fontsize="small")
    return ax


def plot_progress(
    design: SequentialDesign, ax: Axes | None = None, *, column: int | None = None
) -> Axes:
    """A design's runs in order, new sites apart from replicates: outputs, or input ``column``.

    The title gives the expected gain from another batch.
    """
    history, name = design.history, "y"
    values = history.Y
    if column is not None:
        name = _label(design.model, *_checked_columns(design.model, [column]))
        values = history.X[:, column]
    order, repeated, ax = np.arange(1, len(values) + 1), _array(history.is_replicate), _axes(ax)
    for rows, marker, kind in ((~repeated, "o", "new sites"), (repeated, "x", "replicates")):
        ax.plot(order[rows], _array(values)[rows], marker, ms=4, label=f"{rows.sum()} {kind}")
    ax.set(xlabel="run", ylabel=name)
    ax.set_title(design.outlook(), fontsize="small")
    ax.legend(fontsize="small")
    return ax


def plot_clusters(
    model: ClusteredGP,
    ax: Axes | None = None,
    *,
    columns: Sequence[int] | None = None,
    at: ArrayLike = None,
) -> Axes:
    """The sites by cluster, with the gate: its probabilities along one column, or over two the
    colour of its choice, paler where it is less sure."""
    chosen, ax = _checked_columns(model, columns), _axes(ax)
    from matplotlib import colormaps

    ticks, X = _slice(model, chosen, at)
    gate, palette = _array(model.gate_probabilities(X)), colormaps["tab10"]
    sites = _array(model.replicates.sites[_marked(model)][:, chosen])
    colours = palette(_array(model.labels[_marked(model)]) % 10)
    if len(chosen) == 1:
        for cluster, probability in enumerate(gate.T):
            ax.plot(ticks[0], probability, color=palette(cluster % 10))
        heights, name = np.full(len(sites), -0.08), "gate probability"
    else:
        image = palette(gate.argmax(axis=1) % 10)
        image[:, 3] = 0.45 * gate.max(axis=1) ** 2
        ax.pcolormesh(ticks[0], ticks[1], image.reshape(len(ticks[0]), -1, 4).swapaxes(0, 1))
        heights, name = sites[:, 1], _label(model, chosen[1])
    ax.scatter(sites[:, 0], heights, s=25, c=colours, edgecolors="black", linewidths=0.4)
    ax.set(xlabel=_label(model, chosen[0]), ylabel=name)
    return ax
