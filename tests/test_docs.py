"""The README, the manual and the tutorials run as they are written, without warnings."""

import importlib
import re
import runpy
from types import SimpleNamespace

import markdown
import matplotlib
import nbformat
import pytest
from mkdocs.exceptions import PluginError
from nbclient import NotebookClient

from tests.helpers import ROOT
from tests.pages import PAGES, code_of, run

# Measured in Chromium: a code block of the site holds 80 characters in a window of 1280 or 1440 px,
# and 87 in one of 1024 px.
CODE_WIDTH = 80


def typeset(text):
    """The HTML of some Markdown, with its formulas converted as the site converts them."""
    content = markdown.markdown(
        text,
        extensions=["tables", "pymdownx.superfences", "pymdownx.arithmatex"],
        extension_configs={"pymdownx.arithmatex": {"generic": True}},
    )
    hook = runpy.run_path(str(ROOT / "docs/hooks.py"))["on_page_content"]
    return hook(content, page=SimpleNamespace(file=SimpleNamespace(src_uri="page.md")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:ax")
@pytest.mark.filterwarnings("ignore:Optimization failed")  # BoTorch's line search, by chance
@pytest.mark.notebook
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_no_line_of_code_scrolls(page):
    blocks = re.findall(r"^```\w*\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    assert [line for line in "".join(blocks).splitlines() if len(line) > CODE_WIDTH] == []


def test_every_formula_is_typeset():
    text = (ROOT / "docs/maths.md").read_text(encoding="utf-8")
    content = typeset(text)
    assert content.count('display="block"') == text.count("$$") / 2 > 20
    assert content.count('display="inline"') == text.replace("$$", "").count("$") / 2


@pytest.mark.parametrize(
    "text", [r"$\sigmma$", r"$\frac{a}$", "$x^{2$", r"$\left( x$", "$x^$", "$x + y"]
)
def test_a_malformed_formula_fails_the_build(text):
    with pytest.raises(PluginError, match="formula"):
        typeset(text)


@pytest.mark.parametrize(
    "module",
    [
        "",
        "acquisition",
        "design",
        "diagnostics",
        "calibration",
        "plotting",
        "problems",
        "sklearn",
        "ax",
    ],
)
def test_the_reference_lists_every_export(module):
    name, page = f"gpytorch_het.{module}".rstrip("."), (ROOT / "docs/api.md").read_text("utf-8")
    listed = {line.rpartition(".")[2] for line in page.splitlines() if line.startswith("::: ")}
    assert set(importlib.import_module(name).__all__) <= listed


@pytest.mark.slow
@pytest.mark.notebook
@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    def outputs():
        return [output for cell in notebook.cells for output in cell.get("outputs", ())]

    def pictures():
        return sum("image/png" in output.get("data", ()) for output in outputs())

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, as_version=4)
    saved = pictures()
    NotebookClient(notebook, timeout=300).execute()
    assert pictures() == saved > 0
    assert not [output for output in outputs() if "Warning" in output.get("text", "")]


@pytest.mark.slow
@pytest.mark.long
def test_demo(tmp_path, capsys):
    matplotlib.use("agg")
    runpy.run_path(str(ROOT / "tutorials/demo.py"))["main"](tmp_path / "demo.png")
    nlpd = [float(line.split()[2]) for line in capsys.readouterr().out.splitlines()[2:6]]
    assert nlpd[0] < nlpd[1]
    assert nlpd[2] < nlpd[3]
    assert (tmp_path / "demo.png").stat().st_size > 10_000
    assert "run 17" in (tmp_path / "demo.html").read_text(encoding="utf-8")


def test_the_files_that_the_guide_for_developers_names_exist():
    page = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", page)) - {"site/"}
    assert len(named) > 40
    folders = [ROOT, ROOT / "gpytorch_het", *(ROOT / "gpytorch_het").glob("design/**/")]
    assert [name for name in named if not any((each / name).exists() for each in folders)] == []
