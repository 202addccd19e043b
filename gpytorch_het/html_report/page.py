"""`report`: putting the sections together, drawing their pictures, and writing the file."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

import torch

from gpytorch_het.design import SequentialDesign
from gpytorch_het.design.status import has_best, has_models
from gpytorch_het.html_report import findings
from gpytorch_het.html_report.blocks import Block, Pictures, Section
from gpytorch_het.html_report.campaign_sections import campaign_answer, campaign_sections
from gpytorch_het.html_report.model_sections import model_sections
from gpytorch_het.plotting.subject import subjects_of
from gpytorch_het.reporting.wording import join_words
from gpytorch_het.runtime.progress import progress_bar
from gpytorch_het.runtime.warnings import HetGPWarning, muted
from gpytorch_het.saving.files import PathLike, atomic_file, require_folder

_WIDTH_INCHES = 9
# Text stays text, so that the browser's fonts draw every script. The salt makes files repeatable.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "report",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


@torch.no_grad()
def report(model: Any, path: PathLike) -> None:
    """Write a report on a fitted model or a design, as one HTML file that opens offline.

    It gives the answer in plain words and how far to trust it, how the mean and the noise change
    with each input, and the outliers. For a design it adds the progress and the runners-up.
    It needs the extra ``report``.

    Args:
        model: Any model of this package, or a `SequentialDesign`.
        path: The file to write, whose name ends in ``.html``. An earlier one is replaced.
    """
    require_can_write(path)
    with muted(HetGPWarning):  # the page says what they would
        title, sections = _contents(model)
        page = _render(title, sections)
    with atomic_file(path) as file:
        file.write(page.encode("utf-8", "replace"))


def require_can_write(path: PathLike) -> None:
    """Raise unless the libraries are there, and ``path`` is no file that may hold other work."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The name of a report ends in .html, as in report.html; got {path}.")
    require_folder(Path(path).resolve())
    try:
        import jinja2  # noqa: F401
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError(
            'A report needs the "report" extra: pip install "gpytorch_het[report]".'
        ) from None


def _contents(model: Any) -> tuple[str, list[Section]]:
    """Return the title and the sections of a report."""
    is_design = isinstance(model, SequentialDesign)
    subjects = subjects_of(model) if not is_design or has_models(model.state) else []
    answer: list[Block] = campaign_answer(model) if is_design else []
    has_lead = is_design and has_best(model.state)
    trust: list[Block] = []
    sections = []
    for subject in subjects:
        found = (findings.describe_effects if is_design else findings.describe_answer)(subject)
        answer += [each._replace(style="") for each in found] if has_lead else found
        trust += [*findings.describe_trust(subject), findings.describe_data(subject)]
        sections += model_sections(subject)

    opening = [Section("The answer", answer), Section("How far to trust it", trust)]
    sections = [section for section in opening if section.blocks] + sections
    if is_design:
        names = [spec.name for spec in model.state.specs]
        return f"Campaign report: {join_words(names)}", sections + campaign_sections(model)
    return f"Report on {join_words([subject.output for subject in subjects])}", sections


def _render(title: str, sections: list[Section]) -> str:
    """Return the HTML of a report."""
    import jinja2

    template = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    blocks = (block for section in sections for block in section.blocks)
    count = sum(len(block.draw) for block in blocks if isinstance(block, Pictures))
    with _own_style(), progress_bar(count, "pictures") as bar:
        return environment.from_string(template).render(
            title=title,
            sections=sections,
            drawn=lambda pictures: _drawn(pictures, bar.update),
        )


@contextmanager
def _own_style() -> Iterator[None]:
    """Draw in matplotlib's default style, whatever the user's, which is restored afterwards."""
    from matplotlib import style

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # Matplotlib's font only measures the text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _drawn(pictures: Pictures, on_picture: Callable[[], Any]) -> Iterator[tuple[str, str]]:
    """Yield each picture as a data address of SVG, with its caption."""
    from matplotlib.figure import Figure

    figures = [Figure((_WIDTH_INCHES, height), layout="constrained") for height in pictures.heights]
    for draw, figure in zip(pictures.draw, figures, strict=True):
        draw(figure)
    if pictures.align is not None:
        pictures.align(figures)
    for figure, caption in zip(figures, pictures.captions, strict=True):
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
        on_picture()
        yield f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}", caption
