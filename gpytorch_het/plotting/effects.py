"""Which inputs and labels matter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpytorch_het.plotting.axes import (
    MAX_LABELS,
    as_array,
    axes_or_new,
    escaped,
    highest_and_lowest,
    list_names,
    pair_or_new,
)
from gpytorch_het.plotting.subject import Plottable, subject_of
from gpytorch_het.reporting.effects import label_means
from gpytorch_het.reporting.layout import shorten
from gpytorch_het.reporting.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_importance(
    model: Plottable, axes: Sequence[Axes] | None = None, *, output: str | None = None
) -> tuple[Axes, Axes]:
    """Plot how far each input moves the mean and the noise sd, on two ``axes``, for up to 60.

    An input's effect is the sd of the prediction as that input alone is shuffled among the sites.
    Effects too small for ``print(model)`` to list are grey.
    """
    subject = subject_of(model, output)
    effects = subject.effects
    order = np.argsort(-effects.on_mean, kind="stable")[:MAX_LABELS]
    left, right = pair_or_new(axes, len(order))
    for ax, sizes, notable, color in (
        (left, effects.on_mean, effects.moving_the_mean, "C0"),
        (right, 100 * np.expm1(effects.on_noise), effects.moving_the_noise, "C1"),
    ):
        ax.barh(
            range(len(order)), sizes[order], color=np.where(np.isin(order, notable), color, "0.75")
        )
        names = [subject.slices.schema.names[j] for j in order]
        list_names(ax, names if ax is left else None, len(order))
    left.set(xlabel=f"typical change in mean {escaped(subject.output)}", xlim=(0, None))
    # Without a least width, changes of a per cent would look large.
    right.set(xlabel="typical change in noise sd (%)", xlim=(0, max(right.get_xlim()[1], 50)))
    return left, right


def plot_labels(
    model: Plottable,
    ax: Axes | None = None,
    *,
    column: int | str | None = None,
    output: str | None = None,
) -> Axes:
    """Plot the mean under each label of a category, averaged over the sites' other inputs.

    ``column`` is by default the first category. Of more than 60 labels, the highest and the lowest
    30 are shown.
    """
    subject = subject_of(model, output)
    slices, runs = subject.slices, subject.model.replicates
    categories = [j for j, each in enumerate(slices.schema.columns) if each.labels]
    position = next(iter(categories), None) if column is None else slices.positions([column])[0]
    if position is None or position not in categories:
        names = [slices.schema.names[j] for j in categories]
        raise ValueError(
            f"This plot needs a column of labels, and those are {names}. Use plot_fit."
        )
    shown = slices.schema.columns[position]
    means = label_means(slices.schema, runs.sites, subject.model.predict, position)
    counts = (slices.sites[:, position] == np.arange(len(means))[:, None]) @ as_array(runs.counts)
    average = np.average(means, weights=counts if counts.any() else None)

    order = highest_and_lowest(means)
    ax = axes_or_new(ax)
    colors = np.where(counts[order] > 0, "C0", "0.75")
    ax.barh(range(len(order)), means[order] - average, left=average, color=colors)
    ax.axvline(average, color="black", lw=0.7)
    # On a scale of their own, labels that do not matter would seem to.
    reach = max(1.05 * np.abs(means - average).max(), subject.effects.on_mean.max())
    ax.set(xlim=(average - reach, average + reach) if reach else None)
    names = [
        f"{shorten(str(shown.labels[k]), 26)} ({counted(int(counts[k]), 'run')})" for k in order
    ]
    list_names(ax, names, len(order))
    ax.set(
        xlabel=f"mean {escaped(subject.output)}, over all other settings",
        ylabel=escaped(shown.name),
    )
    return ax
