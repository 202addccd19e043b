"""What a report says, and how a real browser shows it."""

import functools
import html
import os
import re
import shutil
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest

import gpytorch_het as het
from gpytorch_het.html_report import findings
from gpytorch_het.plotting.subject import subject_of
from gpytorch_het.runtime.warnings import muted
from tests.helpers import runs

MARKUP = '<img src=x onerror="document.title=1"> $x^$ & 实验\x07'


def text_of(model, folder):
    het.report(model, folder / "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8").partition("<main>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def with_an_outlier(name="temp"):
    random, temp = np.random.default_rng(0), np.repeat(np.linspace(20, 80, 12), 4)
    table = pd.DataFrame({"sample": [f"S-{k}" for k in range(48)], name: temp})
    table["y"] = 5000 - (temp - 60) ** 2 + random.normal(0, 20, 48)
    table.loc[17, "y"], table.loc[3, "y"] = 99999, np.nan
    return table


@pytest.mark.slow
def test_a_report_gives_the_answer_and_the_ids_of_outliers_also_after_saving(tmp_path):
    table, style = with_an_outlier(), dict(matplotlib.rcParams)
    with muted(het.DataWarning):
        model = het.HomGP(table[:10], "y", inputs=["temp"]).update(table[10:])
    model.save(tmp_path / "model.npz")
    text = text_of(het.load(tmp_path / "model.npz"), tmp_path)
    assert "The mean of y changes with temp" in text
    assert re.search(r"highest mean y is (49|50)\d\d.*?, at temp = (58.18|63.64)", text)
    assert "sample measured expected (95%) recipe S-17 99999" in text
    assert dict(matplotlib.rcParams) == style


@pytest.mark.slow
def test_no_effect_is_claimed_where_none_shows(tmp_path):
    text = text_of(het.HomGP([1.0, 2, 3], [5.0, 9, 4]).fit(), tmp_path)
    assert "No effect on y is established" in text
    assert "highest" not in text


def test_repeats_that_all_agree_bring_a_caution():
    x = np.repeat(np.linspace(0, 5, 12), 2)
    subject = subject_of(het.HomGP(x, 300 * np.sin(x), robust=False).fit())
    trust = findings.describe_trust(subject)
    assert "If rows were copied" in trust[-1].text


def test_what_cannot_be_reported_leaves_no_file(tmp_path, monkeypatch):
    design = het.SequentialDesign([0, 1])
    with pytest.raises(ValueError, match=r"ends in \.html"):
        het.report(design, tmp_path / "runs.xlsx")
    with pytest.raises(TypeError, match="got DataFrame"):
        het.report(with_an_outlier(), tmp_path / "report.html")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "jinja2", None)
        with pytest.raises(ImportError, match=r"gpytorch_het\[report\]"):
            het.report(design, tmp_path / "report.html")
    assert list(tmp_path.iterdir()) == []
    assert "There are no results for y yet" in text_of(design, tmp_path)


# In a browser


def one_input():
    return het.HetGP(with_an_outlier(MARKUP), "y", inputs=[MARKUP]).fit()


def twenty_inputs():
    X = np.random.default_rng(0).random((60, 20)) * 1e4
    return het.HomGP(X, X[:, 3] + np.random.default_rng(1).normal(0, 100, 60)).fit()


def forty_labels():
    labels = [f"{k} {MARKUP} {'long' * 30}" for k in range(40)] * 3
    table = pd.DataFrame({"ligand": pd.Categorical(labels), "t": np.repeat([1, 2, 3], 40)})
    noise = np.random.default_rng(0).normal(size=120)
    return het.HetGP(table.assign(y=table.index % 40 + table.t + noise), "y").fit()


def campaign(goal):
    space = {"a": (0, 1), "b": (0, 1), "c": (0, 1), "base": het.Choice([MARKUP, "KOH"])}
    mixture = [(dict.fromkeys("abc", 1), "==", 1)]
    design = het.SequentialDesign(space, goal, constraints=mixture, run_id=MARKUP + " id")
    sheet, noise = design.ask(20), np.random.default_rng(0).normal(0, 0.01, (2, 20))
    sheet[MARKUP], sheet["cost"] = sheet.a + noise[0], sheet.a**2 + sheet.b + noise[1]
    return design.tell(sheet.assign(note=MARKUP, status=["failed"] + ["done"] * 19))


def outside_its_constraints():
    table = pd.DataFrame(np.random.default_rng(0).random((12, 3)), columns=["a", "b", "y"])
    limit = [({"a": 1, "b": 1}, "<=", 0.5)]
    return het.SequentialDesign({"a": (0, 1), "b": (0, 1)}, constraints=limit).tell(table)


# Each with its number of pictures, and some of its text.
CASES = {
    "one input": (one_input, 2, "S-17"),
    "twenty inputs": (twenty_inputs, 22, "changes with x[3]"),
    "forty labels": (forty_labels, 5, "changes most with ligand"),
    "runners-up": (functools.partial(campaign, {MARKUP: "maximize"}), 8, "no. 5"),
    "pareto": (functools.partial(campaign, {MARKUP: "maximize", "cost": "minimize"}), 17, "Pareto"),
    "constraints": (outside_its_constraints, 5, "where the constraints allow"),
    "local": (lambda: het.LocalGP(*runs()).fit(), 3, "cannot be checked"),
    "outputs": (lambda: het.HomGP(runs()[0], runs()[1][:, None].repeat(1, 2)).fit(), 8, "y[1]"),
}
# The elements that reach beyond the page, or that the browser could not draw.
FAULTS = """() => [...document.querySelectorAll("main *")].filter(each =>
    each.getBoundingClientRect().right > document.documentElement.clientWidth + 1
    || (each.tagName == "IMG" && !each.naturalWidth)).map(each => each.tagName)"""


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = [os.environ.get("CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, names)), None)
    assert path, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.mark.slow
@pytest.mark.browser
@pytest.mark.parametrize("case", CASES)
def test_a_browser_shows_and_prints_the_page_offline(browser, case, tmp_path):
    build, num_pictures, words = CASES[case]
    with muted(het.DataWarning):
        model = build()
    het.report(model, path := tmp_path / "report.html")
    page, events = browser.new_page(offline=True), []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.goto(path.as_uri())
    assert [each for each in events if not each.startswith("data:")] == [path.as_uri()]
    assert page.locator("h2").all_inner_texts()[:2] == ["The answer", "How far to trust it"]
    assert words in page.inner_text("main")
    assert page.locator("img").count() == num_pictures  # and so none from the user's text
    assert page.evaluate(FAULTS) == []

    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 1000})  # A4 within its margins
    assert page.evaluate(FAULTS) == []
    assert page.evaluate("Math.max(...[...document.images].map(each => each.height))") < 940
    assert page.pdf(format="A4").startswith(b"%PDF")
    page.close()
