"""The sections of a report on the model of one output."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from gpytorch_het import plotting
from gpytorch_het.diagnostics import outliers
from gpytorch_het.html_report.blocks import (
    Block,
    Paragraph,
    Pictures,
    Section,
    limited_table,
    picture,
)
from gpytorch_het.plotting.axes import MAX_LABELS, figure_height
from gpytorch_het.plotting.subject import Subject
from gpytorch_het.reporting.slices import Slice, Slices
from gpytorch_het.reporting.wording import counted, format_number, join_settings

_MAX_PROFILES = 30


def model_sections(subject: Subject) -> list[Section]:
    """Return the profiles, the importance of inputs and labels, the check, and the outliers."""
    output, effects = subject.output, subject.effects
    ranked = [*effects.moving_the_mean, *effects.moving_the_noise, *np.argsort(-effects.on_mean)]
    order = np.array(list(dict.fromkeys(ranked)))
    order = order[subject.slices.widths[order] > 0]
    sections = [
        Section(f"How {output} and its noise change with each input", _profiles(subject, order)),
        Section(f"Which inputs and labels matter for {output}", _importance(subject, order)),
        Section(f"Predicted against observed {output}", _leave_one_out(subject)),
        Section(f"Outliers of {output}", _outliers(subject)),
    ]
    return [section for section in sections if section.blocks]


def _profiles(subject: Subject, order: np.ndarray) -> list[Block]:
    """Return the profile of each input in ``order``, and the values at which they are held."""
    slices, columns = subject.slices, subject.slices.schema.columns
    grids = {}
    for position in order[:_MAX_PROFILES].tolist():
        with suppress(ValueError):  # the constraints leave it no room
            grids[position] = slices.along([position], None)
    positions = list(grids)
    if not positions:
        return []
    text = (
        "The mean is on the left, and the noise on the right. The dark band is likely to hold the "
        "true mean, and the pale one a new run."
    )
    blocks: list[Block] = [Paragraph(text)]
    base = slices.settings(slices.center)
    if len(columns) > 1:
        text = (
            f"Each row changes one input. The others are held at {join_settings(base)}. A dotted "
            "line or a ring marks that value. All rows have the same scales."
        )
        blocks.append(Paragraph(text))

    def draw(position: int, figure: Any) -> None:
        left, _ = plotting.plot_profile(subject, figure.subplots(1, 2), column=position)
        left.set_title("")  # the page states the held values
        left.legend(fontsize="small").set_visible(position == positions[0])

    def align(figures: list[Any]) -> None:
        for side in (0, 1):
            _share_limits([each.axes[side] for each in figures], [columns[j] for j in positions])

    captions = [_profile_caption(slices, grid, base) for grid in grids.values()]
    heights = [figure_height(len(columns[j].labels)) for j in positions]
    blocks.append(Pictures([partial(draw, j) for j in positions], captions, heights, align))
    if num_left := len(columns) - len(positions):
        text = f"Not shown: {counted(num_left, 'input')} with no room to vary, or the least effect."
        blocks.append(Paragraph(text, "note"))
    return blocks


def _profile_caption(slices: Slices, grid: Slice, base: dict[str, str]) -> str:
    """Return an input's name, and whatever its slice does other than hold the ``base`` values."""
    column = slices.schema.columns[grid.chosen[0]]
    notes = [slices.describe(grid, unstated=base)]
    if not grid.is_feasible.all():
        notes.append("drawn where the constraints allow")
    if len(column.labels) > MAX_LABELS:
        notes.append(f"the highest and the lowest of {len(column.labels)} labels")
    return "; ".join(filter(None, [f"Mean and noise by {column.name}", *notes]))


def _share_limits(axes: list[Any], columns: list[Any]) -> None:
    """Give the predictions on all ``axes`` one scale. Beside labels they run along the x-axis."""
    names = ["xlim" if column.labels else "ylim" for column in columns]
    limits = np.array([getattr(ax, f"get_{name}")() for ax, name in zip(axes, names, strict=True)])
    for ax, name in zip(axes, names, strict=True):
        ax.set(**{name: (limits.min(), limits.max())})


def _importance(subject: Subject, order: np.ndarray) -> list[Block]:
    """Return the effects of all inputs, and the mean under each label of the categories."""
    columns = subject.slices.schema.columns
    blocks: list[Block] = []
    if len(columns) > 1:
        caption = (
            "How far the mean and the noise typically move when one input alone is changed. Grey "
            "or absent bars mean that these runs show no clear effect."
        )
        blocks.append(
            picture(
                lambda figure: plotting.plot_importance(subject, figure.subplots(1, 2)),
                caption,
                figure_height(len(columns)),
            )
        )

    def draw_labels(position: int, figure: Any) -> None:
        plotting.plot_labels(subject, figure.subplots(), column=position)

    for j in order[:_MAX_PROFILES].tolist():
        if columns[j].labels:
            caption = (
                f"The mean for each {columns[j].name}, averaged over the other inputs. The line is "
                "the average of all. A label with few runs is uncertain."
            )
            blocks.append(
                picture(partial(draw_labels, j), caption, figure_height(len(columns[j].labels)))
            )
    return blocks


def _leave_one_out(subject: Subject) -> list[Block]:
    """Return the plot of predicted against observed, if the model can leave out its sites."""
    if subject.quality.r_squared is None:
        return []
    caption = (
        "Each point is a recipe (a site), predicted from all the others. A good model has its "
        "points near the line, and about 19 of 20 bars cross it."
    )
    if subject.slices.data.transforms.is_nonlinear:
        caption += " Both axes are on the model's transformed scale."
    return [
        picture(lambda figure: plotting.plot_leave_one_out(subject, figure.subplots()), caption)
    ]


@torch.no_grad()
def _outliers(subject: Subject) -> list[Block]:
    """Return the table of the runs that were left out as outliers."""
    model, slices = subject.model, subject.slices
    rows = slices.data.screening.outliers
    if len(rows) == 0:
        return [Paragraph("No run was left out as an outlier.")]
    found = outliers(model)
    values = slices.values(slices.data.as_points(found.X))
    heading, ids = subject.run_ids(rows)

    def row(i: int) -> list[str]:
        lower, upper = found.lower[i].item(), found.upper[i].item()
        expected = " to ".join(format_number(end, (upper - lower) / 10) for end in (lower, upper))
        measured = format_number(found.Y[i].item(), (upper - lower) / 10, digits=6)
        return [str(ids[i]), measured, expected, join_settings(slices.settings(values[i]))]

    text = (
        "These results are far from what the other runs suggest, so the mean is fitted without "
        "them. Correct any typo. If one is real, repeat that run."
    )
    header = [heading, "measured", "expected (95%)", "recipe"]
    return [Paragraph(text), *limited_table(header, len(rows), row)]
