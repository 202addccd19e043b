"""The Python code in the README and the manual, today's and as released."""

import re

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    """The snippets of a page as one script, which is what a release keeps as a ``.txt`` file."""
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".txt":
        return text
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))


def run(page):
    """Any warning fails the test, since pytest is set to raise them."""
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "snippet"})


def not_run_already(pages, already_run):
    """One page for each script that is in none of ``already_run``."""
    scripts = {code_of(page) for page in already_run}
    return list({code_of(page): page for page in pages if code_of(page) not in scripts}.values())
