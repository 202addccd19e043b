"""The benchmark pages show the stored results, and the runner knows when those are outdated."""

import re
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import common, pages, pieces, results, runner, source
from benchmarks.tables import TABLES, Table, select
from tests.helpers import ROOT

TEXTS = {page: (ROOT / page).read_text(encoding="utf-8") for page in pages.PAGES}
SQUARES, CUBES = Table("toy.squares", 0), Table("toy.cubes", 0)


@pytest.mark.parametrize("page", TEXTS)
def test_a_page_shows_the_stored_results(page):
    assert TEXTS[page] == pages.filled(TEXTS[page], results.read_all()), "run --pages"


@pytest.mark.parametrize("page", TEXTS)
def test_no_table_of_figures_stands_outside_the_markers(page):
    rows = re.findall(r"^\|.*", pages.BLOCK.sub("", TEXTS[page]), re.M)
    assert [row for row in rows if re.search(r"\|[ *−-]*\d[^|A-Za-z]*\|", row)] == []


def test_every_table_is_listed_and_shown_once():
    names = sorted(table.name for table in TABLES)
    shown = pages.BLOCK.findall("".join(TEXTS.values()))
    assert sorted(name for name in shown if name not in ("environment", "headline")) == names
    assert set(results.read_all()) | {each[2] for each in pages.HEADLINE} <= set(names)


def test_tables_are_selected_by_name_or_module_in_the_order_given():
    chosen = select(["large.growth", "clustered", "large.growth"])
    assert [each.name for each in chosen] == [
        "large.growth",
        "clustered.examples",
        "clustered.growth",
    ]
    with pytest.raises(ValueError, match="no table larg"):
        select(["larg"])


class Toy:
    """A repository with a package and one benchmark, whose pieces run in a thread."""

    def __init__(self, root):
        self.root, self.calls, self.on_call = root, [], lambda number: None
        source.git("init", "--quiet")
        self.write("benchmarks/toy.py", "from benchmarks import shared")
        self.write("benchmarks/shared.py", "")
        self.commit("gpytorch_het/model.py")

        def square(number):
            self.on_call(number)
            self.calls.append(number)
            return number**2

        def rows(power):
            return lambda: [pieces.grid(square, [1, 2, 3]) ** (power / 2)]

        square.__module__ = "benchmarks.toy"
        self.module = types.ModuleType("benchmarks.toy")
        self.module.TABLES = {"squares": ("abc", rows(2)), "cubes": ("abc", rows(3))}

    def write(self, name, text="# changed"):
        (self.root / name).parent.mkdir(exist_ok=True)
        with (self.root / name).open("a") as file:
            print(text, file=file)

    def commit(self, name):
        self.write(name)
        source.git("add", ".")
        settings = (
            "user.name=A",
            "user.email=a@example.org",
            "commit.gpgsign=false",
            "core.hooksPath=",
        )
        source.git(*(part for each in settings for part in ("-c", each)), "commit", "-m", "Change")

    def run(self, *tables):
        return runner.run(tables, {}, workers=1)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    for name in ("GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE"):  # a hook sets them
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(source, "ROOT", tmp_path)
    monkeypatch.setattr(results, "environment", lambda: ["2 cores", "NumPy 2"])
    monkeypatch.setattr(pieces, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    found = Toy(tmp_path)
    monkeypatch.setitem(sys.modules, "benchmarks.toy", found.module)
    return found


def test_a_result_has_its_commit_and_tables_share_their_pieces(toy):
    assert results.why_outdated(SQUARES) == "not measured"
    assert toy.run(SQUARES, CUBES) == []
    result = results.read_all()["toy.cubes"]
    assert (result["rows"], result["commit"]) == ([["1.0", "8.0", "27.0"]], source.commit())
    assert toy.calls == [1, 2, 3]


def test_only_the_package_and_the_benchmarks_own_code_outdate_a_result(toy):
    toy.run(SQUARES)
    for name in ("docs/page.md", "benchmarks/other.py"):
        toy.commit(name)
        assert results.why_outdated(SQUARES) is None
    for name in ("gpytorch_het/model.py", "benchmarks/shared.py"):
        toy.commit(name)
        assert "changed since" in results.why_outdated(SQUARES)
        toy.run(SQUARES)
        assert results.why_outdated(SQUARES) is None
    assert toy.calls == [1, 2, 3] * 3


def test_a_run_goes_on_from_its_last_piece(toy):
    def fail_at_the_last(number):
        if number == 3:
            raise RuntimeError

    toy.on_call = fail_at_the_last
    assert toy.run(SQUARES) == ["toy.squares"]
    assert results.read_all() == {}
    toy.on_call = lambda number: None
    assert toy.run(SQUARES) == []
    assert toy.calls == [1, 2, 3]


def test_uncommitted_source_is_refused(toy):
    toy.write("gpytorch_het/new.py")
    with pytest.raises(source.SourceError, match=r"new\.py"):
        toy.run(SQUARES)
    assert toy.calls == []


def test_nothing_is_kept_if_the_source_changes_during_a_run(toy):
    toy.on_call = lambda number: number == 1 and toy.commit("gpytorch_het/model.py")
    with pytest.raises(source.SourceError):
        toy.run(SQUARES)
    assert list(toy.root.rglob("*.json")) == []


def test_a_table_from_other_source_or_libraries_is_marked(toy, monkeypatch):
    page = "<!-- benchmark: toy.squares -->\nold\n<!-- end -->"
    assert "Not measured" in pages.filled(page, {})
    toy.run(SQUARES)
    text = pages.filled(page, results.read_all())
    assert "| a | b | c |\n|---|---|---|\n| 1.0 | 4.0 | 9.0 |" in text
    assert f"toy.squares` at {source.commit()[:7]}.\n" in text
    toy.commit("gpytorch_het/model.py")
    monkeypatch.setattr(results, "environment", lambda: ["2 cores", "NumPy 3"])
    toy.run(CUBES)
    assert "with NumPy 2. **Measured on other source" in pages.filled(text, results.read_all())
    assert "other source" not in pages.table("toy.cubes", results.read_all())


def test_the_headline_takes_the_first_figure_of_each_last_row():
    same = {"measured": "", "package_tree": "", "rows": [["a", "9"], ["Mean", "0.431 / 0.5"]]}
    stored = {name: same | {"header": ["", column]} for *_, name, column in pages.HEADLINE}
    assert pages.headline(stored).count("| 0.43 |") == 3


def test_workers_that_store_peers_lose_none(tmp_path, monkeypatch):
    monkeypatch.setattr(common, "STORED", tmp_path)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda key: common.stored("peer", str(key), lambda: key), range(6)))
    assert [common.stored("peer", str(key), pytest.fail) for key in range(6)] == list(range(6))
