"""The command line, called as a function in an empty folder."""

import ast
import io
import itertools
import re
import shlex
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpytorch_het import AtMost, Choice, HetGP, Levels, Range, SequentialDesign, load, read_table
from gpytorch_het.cli import campaign_commands, console, remedies
from gpytorch_het.cli.campaign_file import open_campaign
from gpytorch_het.cli.main import main
from gpytorch_het.table_files.writing import write_table
from tests.helpers import ROOT, close

CAMPAIGN = """output = "yield"
goal = "maximize"
[bounds]
temp = { low = 20, high = 80, step = 1 }
base = ["=KOH", "007"]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command, and returns what it printed: with ``fails``, one line of error."""
    monkeypatch.chdir(tmp_path)
    Path("c.toml").write_text(CAMPAIGN, encoding="utf-8-sig")

    def run(command, fails=False):
        code = main(shlex.split(command))
        out, errors = capsys.readouterr()
        assert code == int(fails), errors
        if fails:
            assert errors.startswith("error: ")
            assert errors.count("\n") == 1
        return errors if fails else out + errors

    return run


def measured(sheet):
    noise = np.random.default_rng(len(sheet)).normal(size=len(sheet))
    mean = 5000 - (sheet.temp - 60) ** 2 + 300 * (sheet.base == "007")
    return sheet.assign(**{"yield": (mean + 5 * noise).round(1)})


def table_of_runs():
    temp = np.tile(np.arange(20, 80, 5), 2)
    return measured(pd.DataFrame({"temp": temp, "base": ["=KOH"] * 12 + ["007"] * 12}))


def test_help_does_not_import_torch():
    code = "import sys; from gpytorch_het.cli.main import main; main([]); print(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "gpytorch-het ask" in out.stdout
    assert not {"torch", "numpy", "pandas"} & set(out.stdout.split())


@pytest.mark.slow
def test_a_campaign_equals_the_same_one_in_python(run):
    space = {"temp": Range(20, 80, step=1), "base": Choice(["=KOH", "007"])}
    twin = SequentialDesign(space, "maximize", output="yield", run_id="run")
    assert "1 to 12" in run("ask c.toml 12 --to one.xlsx")
    sheet = measured(read_table("one.xlsx"))
    pd.testing.assert_frame_equal(sheet.iloc[:, :3], twin.ask(12))
    sheet.loc[9:, "yield"], sheet.loc[9, "status"] = np.nan, "failed"
    write_table(sheet[::-1], "one.xlsx")

    record = Path("c.npz").read_bytes()
    assert "9 new, 1 failed; 2 pending" in run("tell c.toml one.xlsx --dry-run")
    assert Path("c.npz").read_bytes() == record
    assert "failed: 10\n  pending: 11, 12" in run("tell c.toml one.xlsx")
    twin.tell(sheet[::-1])
    assert run("status c.toml").splitlines()[1:] == str(twin).splitlines()[1:]

    run("ask c.toml 3 --to two.csv --fixed base=007")
    pd.testing.assert_frame_equal(
        read_table("two.csv").iloc[:, :3], twin.ask(3, fixed={"base": "007"})
    )
    Path("late.csv").write_text("run;yield\n1;4100,5\n")
    told = run("tell c.toml late.csv")
    assert f"run 1: yield was {sheet['yield'][0]:g}, is now 4100.5" in told
    assert "warning: late.csv" in told
    assert "run 1: yield was 4100.5" in run("undo c.toml")
    run("export c.toml --to all.xlsx")
    pd.testing.assert_frame_equal(read_table("all.xlsx"), twin.to_frame())


def test_no_file_is_overwritten_and_no_run_is_left_unseen(run, monkeypatch):
    Path("plate.csv").write_text("run,yield\n1,5\n")
    Path("mine.html").write_text("<p>Notes</p>")
    assert "no record c.npz" in run("status c.toml")
    run("report c.toml")
    run("report c.toml")  # its own report may be replaced
    assert "Started a new record" in run("ask c.toml 2 --to first.csv")
    assert "no values under yield" in run("tell c.toml first.csv")
    before = {path: path.read_bytes() for path in Path().glob("[!.]*")}
    for command in (
        "ask c.toml 2 --to plate.csv",
        "export c.toml --to plate.csv",
        "report c.toml --to plate.csv",
        "fit plate.csv --output yield --save plate.csv",
        "fit plate.csv --output yield --save c.npz",
        "ask c.toml 2 --to nowhere/plate.csv",
        "report c.toml --to mine.html",
        "init c.toml",
    ):
        run(command, fails=True)
    assert {path: path.read_bytes() for path in Path().glob("[!.]*")} == before

    def full_disk(*_):
        raise OSError(28, "No space left on device", "second.csv")

    monkeypatch.setattr(campaign_commands, "write_sheet", full_disk)
    assert "second.csv: No space" in run("ask c.toml 2 --to second.csv", fails=True)
    assert len(load("c.npz").pending) == 2


def test_errors_give_the_row_of_the_spreadsheet_and_start_no_record(run):
    Path("p.csv").write_text(
        "Plate 1\n\nrun,temp,base,yield\n,°C,,%\n1,20,007,5\n\n2,30,007,lost\n"
    )
    assert "p.csv: 'lost' in row 7 of column 'yield'" in run("tell c.toml p.csv", fails=True)
    Path("p.csv").write_text("run,temp,base,yield\n1,20,NaOH,5\n\n2,30,NaOH,6\n")
    error = run("tell c.toml p.csv", fails=True)
    assert "rows 2, 4 of column 'base'" in error
    assert "add it to the campaign's file" in error
    Path("p.csv").write_text("temp;yield\n1.250;5\n")
    assert '--decimal ","' in run("fit p.csv --output yield", fails=True)
    assert "no.csv: No such file" in run("tell c.toml no.csv", fails=True)
    assert "nothing to undo" in run("undo c.toml", fails=True)
    assert not Path("c.npz").exists()
    with pytest.raises(SystemExit, match="2"):
        main(["ask", "c.toml", "0"])


@pytest.mark.slow
def test_fit_and_predict_equal_the_model_in_python(run):
    runs = table_of_runs()
    runs.loc[5, "yield"] = 99999
    runs.assign(notes=["spilt"] + [None] * 23, cost=[None] + [5] * 23).to_csv(
        "runs.csv", index=False
    )
    assert "--labels" in run("fit runs.csv --output yield", fails=True)
    assert "with --ignore" in run(
        "fit runs.csv --output yield --labels base --ignore notes", fails=True
    )
    printed = run("fit runs.csv --output Yield --labels base --ignore cost --save m.npz")
    assert "'notes' has a text in only a few rows" in printed
    assert "runs.csv: The values in row 7 are far" in printed
    assert "outliers of yield: row 7." in printed

    Path("far.csv").write_text("temp,base\n78,=KOH\n\n500,=KOH\n")
    assert "row 4 of column 'temp' is outside" in run("predict m.npz far.csv")
    write_table(runs.iloc[:3, :2], "new.csv")
    for _ in range(2):  # its own predictions may be replaced
        run("predict m.npz new.csv --to found.csv")
    with pytest.warns(UserWarning, match="outliers"):
        expected = (
            HetGP(runs.astype({"base": "category"}), "yield").fit().predict(runs[:3]).to_frame()
        )
    close(read_table("found.csv").iloc[:, 2:].values, expected.values, 1e-9)
    write_table(read_table("found.csv").assign(**{"yield": 1.0}), "found.csv")
    for target in ("found.csv", "new.csv", "runs.csv"):
        assert "not overwritten" in run(f"predict m.npz new.csv --to {target}", fails=True)


def test_init_takes_ranges_labels_and_a_mixture_from_runs(run):
    parts = (np.random.default_rng(0).dirichlet([2, 2, 2], 14) * 100).round(1)
    parts[:, 2] = (100.01 - parts[:, :2].sum(axis=1)).round(2)
    parts[:4, 2] -= 0.02  # the commonest total is not the one that was meant
    runs = pd.DataFrame(parts, columns=["a", "b (%)", 'c "dry"'])
    runs = runs.assign(base=[1, 2] * 7, note=["hot"] * 13 + [None], y=parts[:, 0])
    write_table(runs, "runs.xlsx")
    assert "Left out, for dates or empty cells: note" in run(
        "init d.toml --from runs.xlsx --labels base"
    )
    settings = tomllib.loads(Path("d.toml").read_text(encoding="utf-8"))
    assert settings["bounds"]["b (%)"] == [parts[:, 1].min(), parts[:, 1].max()]
    assert settings["bounds"]["base"] == {"labels": [1, 2]}
    assert settings["constraints"] == [[dict.fromkeys(runs.columns[:3], 1), "==", 100]]
    assert "new: 1 to 14" in run("tell d.toml runs.xlsx")
    assert "--new" in run("tell d.toml runs.xlsx", fails=True)
    assert "new: 15 to 28" in run("tell d.toml runs.xlsx --new --dry-run")


def test_every_line_of_the_template_works_without_its_comment_mark(run):
    run("init d.toml")
    lines = Path("d.toml").read_text().splitlines()
    head, inputs = lines[: lines.index("[bounds]")], lines[lines.index("[bounds]") :]
    Path("d.toml").write_text("\n".join(head + [line.removeprefix("# ") for line in inputs]))
    assert open_campaign("d.toml").ask(1).shape == (1, 7)


def test_the_file_in_the_manual_is_the_design_that_it_describes(run):
    manual = (ROOT / "docs/command_line.md").read_text(encoding="utf-8")
    Path("d.toml").write_text(re.search("```toml\n(.*?)```", manual, re.S)[1], encoding="utf-8")
    twin = SequentialDesign(
        dict.fromkeys("abc", (0, 100))
        | {
            "temp (°C)": Range(20, 80, step=5),
            "dose": Levels([0, 1, 5, 10]),
            "catalyst": Choice(["none", "Pd"]),
            "loading": Range(0.1, 5, log=True, only_if={"catalyst": ["Pd"]}),
        },
        {"yield": "maximize", "cost": "minimize"},
        limits={"impurity": (None, 0.5)},
        constraints=[(dict.fromkeys("abc", 1), "==", 100), AtMost(2, list("abc"))],
        run_id="run",
    )
    found = open_campaign("d.toml").state
    assert (found.specs, found.space.schema) == (twin.state.specs, twin.state.space.schema)
    assert found.space.polytope.equals(twin.state.space.polytope)


def test_candidates_and_descriptors_are_read_beside_the_file(run):
    Path("lab").mkdir()
    Path("lab/bases.csv").write_text("base,pKa\nA,1\nB,2\nC,9\n")
    Path("lab/list.csv").write_text("base,name\nA,first\nC,third\n")
    lines = ['goal="minimize"', 'candidates="list.csv"', 'model_class="HomGP"', "[bounds]"]
    Path("lab/d.toml").write_text("\n".join([*lines, 'base={labels="bases.csv"}']))
    assert {"first", "third"} < set(run("ask lab/d.toml 2").split())
    assert load("lab/d.npz").state.space.schema.columns[0].descriptors


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("output", "outpt", "Did you mean output"),
        ('"maximize"', "maximize", "line 2"),
        ('goal = "maximize"\n', "", "no goal"),
        ("maximize", "minimise", "Did you mean 'minimize'"),
        ("step", "stpe", "'temp'.*Did you mean step"),
        ('["=KOH", "007"]', "[1, 2, 5]", "'base'.*values"),
        ("low = 20", "low = 90", "'temp'.*empty"),
        ("[bounds]", "[bounds]\nseed = 3", "move it above"),
        ("[bounds]", 'allow = "temp < 5"\n[bounds]', "needs Python"),
        ("[bounds]", 'constraints = [{temp = 1}, "<=", 5]\n[bounds]', "constraints is a list"),
    ],
)
def test_mistakes_in_the_file(run, old, new, message):
    Path("c.toml").write_text(CAMPAIGN.replace(old, new))
    assert re.search(f"c.toml: .*{message}", run("status c.toml", fails=True))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_progress_in_a_terminal_only(monkeypatch, is_terminal):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(console, "_REFRESH_SECONDS", 0.001)
    seconds, has_waited = itertools.count(), threading.Event()

    def clock():  # each reading is a second later
        if (now := next(seconds)) > 10:
            has_waited.set()
        return now

    monkeypatch.setattr("tqdm.std.time", clock)
    with console.activity("ask"):
        has_waited.wait(60 if is_terminal else 0.02)
    assert ("ask: working" in stream.getvalue()) == is_terminal


def test_quick_work_leaves_no_bar_in_a_terminal(monkeypatch):
    for name in "stdout", "stderr":
        monkeypatch.setattr(sys, name, stream := io.StringIO())
    stream.isatty = lambda: True
    monkeypatch.setattr("tqdm.std.time", lambda: 0)
    with console.activity("status"):
        console.say("done")
    assert stream.getvalue().rstrip("\r").rpartition("\r")[2].strip() == ""


@pytest.mark.slow
def test_each_phrase_that_is_replaced_is_in_a_message():
    texts = [
        node.value
        for path in (ROOT / "gpytorch_het").rglob("*.py")
        if path.name != "remedies.py"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    source = "\0".join(texts)
    phrases = remedies.PHRASES | remedies.MODEL_PHRASES | remedies.CAMPAIGN_PHRASES
    assert [phrase for phrase in phrases if phrase not in source] == []
