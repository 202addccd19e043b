"""Making and labelling matplotlib's axes, which is imported only when a plot is drawn."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from gpytorch_het.reporting.layout import shorten
from gpytorch_het.reporting.slices import Slice, Slices
from gpytorch_het.tables.column import Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# At most this many sites are marked in a plot, and this many labels are listed.
_MAX_MARKERS, MAX_LABELS = 5000, 60
# Labels with more characters than this in all do not fit side by side.
_LABEL_ROOM = 40
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def new_figure(**options: Any) -> Any:
    """Return a new pyplot figure, or raise with the remedy if matplotlib is missing."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'Plots need matplotlib, from the "plot" extra: pip install "gpytorch_het[plot]".'
        ) from None
    return pyplot.figure(layout="constrained", **options)


def axes_or_new(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure if it is None."""
    return new_figure().subplots() if ax is None else ax


def pair_or_new(axes: Sequence[Axes] | None, num_rows: int) -> tuple[Axes, Axes]:
    """Return two axes, by default side by side in a new figure with room for some labelled rows."""
    if axes is None:
        axes = new_figure(figsize=(9, figure_height(num_rows))).subplots(1, 2)
    if np.shape(axes) != (2,):  # type: ignore[arg-type]
        raise ValueError("This plot takes two axes, as pyplot.subplots(1, 2) gives, or none.")
    return axes[0], axes[1]


def figure_height(num_rows: int) -> float:
    """Return the height in inches for a plot that lists this many names, or 0 for a curve."""
    return max(1.3 + 0.18 * min(num_rows, MAX_LABELS), 2.0) if num_rows else 2.8


def as_array(values: Tensor) -> np.ndarray:
    """Return a tensor as a NumPy array."""
    return values.detach().cpu().numpy()


def escaped(text: Any, length: int = 48) -> str:
    """Return the user's text, shortened, so that matplotlib does not read it as mathematics."""
    return shorten(_UNPRINTABLE.sub(" ", str(text)), length).replace("$", r"\$")


def marked_rows(count: int) -> slice:
    """Return which of ``count`` sites to mark: all of them, or evenly spaced ones of very many."""
    return slice(None, None, 1 + count // _MAX_MARKERS)


def list_names(ax: Axes, names: Sequence[Any] | None, count: int) -> None:
    """Give the y-axis ``count`` rows, from the top, with these ``names`` or with none."""
    ax.set_yticks(range(count), [escaped(name, 40) for name in names] if names else [""] * count)
    ax.set(ylim=(count - 0.5, -0.5))


def highest_and_lowest(values: np.ndarray) -> np.ndarray:
    """Return the positions of ``values`` from the highest, without the middle of too many."""
    order = np.argsort(-values, kind="stable")
    half = MAX_LABELS // 2
    return order if len(order) <= MAX_LABELS else np.r_[order[:half], order[-half:]]


def label_axis(axis: Any, column: Column) -> None:
    """Give a matplotlib ``axis`` the name of ``column``, and the ticks and scale of its kind."""
    axis.set_label_text(escaped(column.name))
    if column.labels:
        texts = [escaped(label, 32) for label in column.labels]
        is_crowded = axis.axis_name == "x" and sum(map(len, texts)) + len(texts) > _LABEL_ROOM
        axis.set_ticks(range(len(texts)), texts, rotation=90 if is_crowded else 0)
        axis.axes.set(**{f"{axis.axis_name}lim": (-0.5, len(texts) - 0.5)})
    elif column.kind == "log":
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    elif column.kind == "date":
        from matplotlib import dates  # which counts days from 1970 too

        locator = dates.AutoDateLocator(minticks=2, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def label_inputs(ax: Axes, slices: Slices, chosen: list[int], vertical: str | None = None) -> None:
    """Label the axes by the ``chosen`` inputs. With one input, ``vertical`` labels the y-axis."""
    ax.set(ylabel=vertical)
    for axis, column in zip((ax.xaxis, ax.yaxis), chosen, strict=False):
        label_axis(axis, slices.schema.columns[column])


def state_held_values(ax: Axes, slices: Slices, grid: Slice) -> None:
    """Say in the title where the other inputs are held, unless there is a title already."""
    if not ax.get_title():
        lines = textwrap.wrap(slices.describe(grid), 56, max_lines=3, placeholder=" ...")
        ax.set_title("\n".join(escaped(line, 64) for line in lines), fontsize="small")
