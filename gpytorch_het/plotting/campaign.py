"""The progress of a design, and its trade-offs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from gpytorch_het.design import SequentialDesign, recommend
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.design.status import has_best, outlier_mask
from gpytorch_het.linalg.types import Array
from gpytorch_het.plotting.axes import as_array, axes_or_new, escaped, label_axis
from gpytorch_het.plotting.subject import output_position, subject_of
from gpytorch_het.reporting.wording import counted
from gpytorch_het.tables.column import Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_progress(
    design: SequentialDesign,
    ax: Axes | None = None,
    *,
    column: int | str | None = None,
    output: str | None = None,
) -> Axes:
    """Plot an ``output`` of a design's runs in the order told, or else their input ``column``.

    New sites and replicates have different markers. Failed runs are ticks at the bottom, and
    outliers ticks at the top. For an objective, a line gives the mean of the best run so far, as
    today's model judges it. The title gives the expected gain from another batch.
    """
    ax = draw_progress(design, axes_or_new(ax), column, output)
    ax.set_title(design.outlook(), fontsize="small")
    return ax


def draw_progress(
    design: SequentialDesign, ax: Axes, column: int | str | None, output: str | None
) -> Axes:
    """Draw `plot_progress` without its title, for which a batch has to be planned."""
    state, log = design.state, design.state.log
    position = output_position([spec.name for spec in state.specs], output)
    if column is None:
        shown = Column(state.specs[position].name, "number")
        is_outlier = outlier_mask(state)[:, position]
        values = np.where(is_outlier, np.nan, as_array(log.finished_runs.Y[:, position]))
    else:
        slices = subject_of(design).slices
        (chosen,) = slices.positions([column])
        shown, values = slices.schema.columns[chosen], slices.values(log.X)[:, chosen]
        is_outlier = np.zeros(len(values), dtype=bool)
    finished, failed = _places(log)
    is_new = as_array(first_at_site(log.X))
    for rows, marker, name in ((is_new, "o", "new site"), (~is_new, "x", "replicate")):
        ax.plot(finished[rows], values[rows], marker, ms=4, label=counted(rows.sum(), name))
    if column is None and state.specs[position].goal and has_best(state):
        best = as_array(recommend.best_so_far(state, position))
        ax.step(finished, best, where="post", color="black", lw=1, label="best so far, by its mean")
    for places, ends, color, name in (
        (failed, (0, 0.05), "C3", "failed"),
        (finished[is_outlier], (0.95, 1), "C4", "left out as outliers"),
    ):
        if len(places):
            label = f"{len(places)} {name}"
            ax.vlines(
                places, ends[0], ends[1], color, transform=ax.get_xaxis_transform(), label=label
            )
    ax.set(xlabel="run")
    ax.locator_params(axis="x", integer=True)
    label_axis(ax.yaxis, shown)
    ax.legend(fontsize="small")
    return ax


def _places(log: RunLog) -> tuple[Array, Array]:
    """Return the places of the finished and of the failed runs among all that have ended, from 1.

    A failed run follows the finished ones with lower IDs or, without such, those told no later.
    """
    finished, failed = log.finished_runs, log.failed_runs
    keys, failed_keys = finished.steps, failed.steps
    if all(isinstance(each, int) for each in failed.ids):
        # A run with a text for its ID goes with the one before it.
        numbers = accumulate(
            finished.ids, lambda last, own: own if isinstance(own, int) else last, initial=0
        )
        keys, failed_keys = np.array(list(numbers)[1:]), failed.ids
    num_before = np.searchsorted(np.sort(keys), failed_keys, side="right")
    order = np.argsort(np.r_[np.arange(len(finished)), num_before - 0.5], kind="stable")
    places = np.argsort(order).astype(float) + 1
    return places[: len(finished)], places[len(finished) :]


def plot_pareto(
    design: SequentialDesign, ax: Axes | None = None, *, outputs: Sequence[str] | None = None
) -> Axes:
    """Plot a design's Pareto set, with two sds of each mean, among its runs but for outliers.

    It shows two ``outputs``, by default the first two.
    """
    names = list(design.models)
    chosen = names[:2] if outputs is None else list(outputs)
    if len(chosen) != 2 or not set(chosen) <= set(names):
        raise ValueError(f"A Pareto plot needs two outputs. The design has {names}.")
    x, y = chosen
    front = design.pareto()
    runs = np.where(outlier_mask(design.state), np.nan, as_array(design.history.Y))
    ax = axes_or_new(ax)
    ax.plot(runs[:, names.index(x)], runs[:, names.index(y)], ".", color="0.7", label="single runs")
    ax.errorbar(
        front[x],
        front[y],
        xerr=2 * front[f"{x}_sd"],
        yerr=2 * front[f"{y}_sd"],
        fmt="o",
        elinewidth=0.7,
        label="Pareto set, by its means",
    )
    ax.set(xlabel=escaped(x), ylabel=escaped(y))
    ax.legend(fontsize="small")
    return ax
