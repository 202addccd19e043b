"""The parts of a report. Their texts are plain, and are escaped when the page is written."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpytorch_het.reporting.wording import counted

_MAX_TABLE_ROWS = 100


class Paragraph(NamedTuple):
    """Some sentences. ``style`` is ``"lead"``, ``"caution"``, ``"note"`` or empty."""

    text: str
    style: str = ""


class TextTable(NamedTuple):
    """A table of texts, whose first column names its rows. ``header`` may be empty."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Pictures(NamedTuple):
    """Plots that share a size, and the scales of their predictions.

    Attributes:
        draw: For each plot, a function that draws it on a matplotlib figure.
        captions: The words below each, which also stand in for it.
        heights: The height of each, in inches.
        align: A function that is given all the figures once they are drawn, or None.
    """

    draw: Sequence[Callable[[Any], Any]]
    captions: Sequence[str]
    heights: Sequence[float]
    align: Callable[[list[Any]], None] | None = None


Block = Paragraph | TextTable | Pictures


class Section(NamedTuple):
    """A heading, and what stands below it."""

    title: str
    blocks: list[Block]


def picture(draw: Callable[[Any], Any], caption: str, height: float = 3.6) -> Pictures:
    """Return a single plot."""
    return Pictures([draw], [caption], [height])


def limited_table(
    header: Sequence[str], count: int, row: Callable[[int], list[str]]
) -> list[Block]:
    """Return a table of the first of ``count`` rows, and a note if there are too many for all."""
    blocks: list[Block] = [TextTable(header, [row(i) for i in range(min(count, _MAX_TABLE_ROWS))])]
    if count > _MAX_TABLE_ROWS:
        blocks.append(
            Paragraph(f"Not listed: {counted(count - _MAX_TABLE_ROWS, 'more row')}.", "note")
        )
    return blocks
