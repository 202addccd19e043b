"""Laying out the rows of a summary so that they fit on a screen."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

# The wider one is used if the narrower is not enough. It leaves room to indent a summary.
_WIDTHS = (80, 98)
_HEIGHT = 24


@dataclass(frozen=True)
class Listing:
    """The text of a row that has an entry for each input, and may be cut short.

    Attributes:
        entries: The texts, none of which is split over two lines.
        note: A text that follows them, and is never cut.
        is_whole: Whether every entry must be shown.
    """

    entries: list[str]
    note: str = ""
    is_whole: bool = False

    def lines(self, width: int, most: int | None) -> list[str]:
        """Return the lines, up to ``most``. The last says how many entries found no room."""
        groups: list[list[str]] = [[]]
        for entry in self.entries:
            if groups[-1] and len(", ".join([*groups[-1], entry]) + (self.note or ",")) > width:
                groups.append([])
            groups[-1].append(entry)
        *full, last = groups if self.is_whole else groups[:most]
        while True:
            num_cut = len(self.entries) - sum(map(len, full)) - len(last)
            ending = ", ".join(last) + (f" and {num_cut} more" if num_cut else "") + self.note
            if len(ending) <= width or len(last) <= 1:
                return [*(", ".join(group) + "," for group in full), *_wrap(ending, width)]
            last.pop()


Rows = dict[str, str | Listing]


def row_text(text: str | Listing) -> str:
    """Return the whole text of a row, on one line."""
    return text if isinstance(text, str) else ", ".join(text.entries) + text.note


def shorten(name: str, length: int = 32) -> str:
    """Return a long name without its middle, as similar names often differ only at their ends."""
    kept = (length - len("...")) // 2
    return name if len(name) <= length else f"{name[:kept]}...{name[-kept:]}"


def format_rows(heading: str, rows: Mapping[str, str | Listing]) -> str:
    """Return the heading and the aligned rows, with listings cut as far as the screen needs."""
    margin = max(map(len, rows)) + 4

    def lay_out(width: int, most: int | None) -> list[str]:
        lines, room = _wrap(heading, width), width - margin
        for label, text in rows.items():
            first, *rest = (
                text.lines(room, most) if isinstance(text, Listing) else _wrap(text, room)
            )
            lines += [f"  {label}".ljust(margin) + first, *(" " * margin + line for line in rest)]
        return lines

    narrow, wide = _WIDTHS
    for width, most in [(narrow, None), *((wide, most) for most in range(_HEIGHT, 0, -1))]:
        lines = lay_out(width, most)
        if len(lines) <= _HEIGHT:
            break
    return "\n".join(lines)


def _wrap(text: str, width: int) -> list[str]:
    """Return the lines of a text, at least one."""
    return textwrap.wrap(text, width, break_on_hyphens=False) or [""]
