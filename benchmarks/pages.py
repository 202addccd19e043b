"""Writing the stored results into the pages.

What lies between ``<!-- benchmark: NAME -->`` and ``<!-- end -->`` is replaced. NAME is a table,
``environment`` for the machine and the libraries, or ``headline`` for the README's figures.
"""

import re
from collections import Counter

from benchmarks import results, source

PAGES = ("README.md", "docs/benchmarks.md", "docs/ablations.md")
BLOCK = re.compile(r"<!-- benchmark: (\S+) -->\n.*?<!-- end -->", re.S)
NOT_MEASURED = "Not measured."
# What is measured and against what, then the table and the column whose last row has the figure.
HEADLINE = (
    (
        "[Error (CRPS) from 50 sites of five public tables](docs/benchmarks.md#unseen-tables)",
        "The better of `SingleTaskGP` and a quantile forest",
        "unseen_tables.sites_50",
        "HetGP over the better peer",
    ),
    (
        "[Regret after 120 runs on five noisy functions](docs/benchmarks.md#finding-an-optimum)",
        "BoTorch's qLogNEI",
        "campaigns.batches",
        "Over BoTorch's",
    ),
    (
        "[Regret on four problems with a target or a risk](docs/benchmarks.md#targets-and-risk)",
        "BoTorch's qLogNEI, with replicates",
        "noise_goals.regret",
        "Over BoTorch's",
    ),
)


def markdown(header, rows):
    lines = ["| " + " | ".join(row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def usual_environment(stored):
    return Counter(tuple(each["environment"]) for each in stored.values()).most_common(1)[0][0]


def mark_if_older(result, stored):
    """Results are compared with each other, so that a commit alone does not change a page."""
    newest = max(stored.values(), key=lambda each: each["measured"])
    is_older = result["package_tree"] != newest["package_tree"]
    return " **Measured on other source than the newest table.**" * is_older


def table(name, stored):
    if name not in stored:
        return NOT_MEASURED
    result, usual = stored[name], usual_environment(stored)
    unusual = ", ".join(each for each in result["environment"] if each not in usual)
    origin = f"`python -m benchmarks {name}` at {result['commit'][:7]}"
    line = f"{origin}{f', with {unusual}' * bool(unusual)}.{mark_if_older(result, stored)}"
    return f"{markdown(result['header'], result['rows'])}\n\n{line}"


def environment(stored):
    return f"Measured on {', '.join(usual_environment(stored))}." if stored else NOT_MEASURED


def headline(stored):
    """Where a cell has several figures, the first is taken."""
    rows = []
    for what, peer, name, column in HEADLINE:
        figure = NOT_MEASURED
        if result := stored.get(name):
            cell = result["rows"][-1][result["header"].index(column)]
            figure = f"{float(cell.split()[0]):.2f}{mark_if_older(result, stored)}"
        rows.append([what, peer, figure])
    return markdown(["On data that played no part in tuning", "Peer", "Ours over theirs"], rows)


def filled(text, stored):
    """The text of a page, with every block written from these results."""

    def block(match):
        name = match[1]
        special = {"environment": environment, "headline": headline}.get(name)
        content = special(stored) if special else table(name, stored)
        return f"<!-- benchmark: {name} -->\n\n{content}\n\n<!-- end -->"

    return BLOCK.sub(block, text)


def rewrite():
    stored = results.read_all()
    for path in (source.ROOT / name for name in PAGES):
        text = path.read_text(encoding="utf-8")
        if (new := filled(text, stored)) != text:
            path.write_text(new, encoding="utf-8")
