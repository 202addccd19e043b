"""The structure that ``docs/development.md`` describes."""

import ast
import graphlib
import importlib.metadata
import re
import sys
import tomllib

import pytest

import gpytorch_het
from tests.helpers import ROOT

PACKAGE = ROOT / "gpytorch_het"
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}
# A folder imports from itself and from earlier rows, or earlier in its row.
ORDER = """
    runtime linalg validation tables data space hyperparameters priors kernels fitting screening
    noise likelihoods mlls prediction transforms training_data frozen_gp saving table_files
    reporting acquisition posteriors exact models design local clustered
    diagnostics calibration plotting html_report cli problems sklearn ax
""".split()  # noqa: SIM905


def imported(tree):
    """Every module named anywhere, also inside functions and under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in TREES else node.module for member in members)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


GRAPH = {name: set(imported(tree)) & set(TREES) for name, tree in TREES.items()}


def test_there_is_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(TREES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    sorted(set(TREES) - {"gpytorch_het", "gpytorch_het.saving.load", "gpytorch_het.data.region"}),
)
def test_imports_point_one_way(name):
    rank = ORDER.index(name.split(".")[1])
    assert [target for target in GRAPH[name] if ORDER.index(target.split(".")[1]) > rank] == []


def private_attributes(tree):
    return [n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and re.match("_[^_]", n.attr)]


def defined_in(tree):
    """The private methods of a module, and the attributes that it declares or sets on ``self``."""
    methods = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    stored = (n for n in private_attributes(tree) if isinstance(n.ctx, ast.Store))
    declared = {ast.unparse(n.target) for n in ast.walk(tree) if isinstance(n, ast.AnnAssign)}
    return methods | declared | {node.attr for node in stored if ast.unparse(node.value) == "self"}


@pytest.mark.slow
def test_no_module_uses_the_private_names_of_another():
    """Those of GPyTorch and BoTorch may be read, as they have no other way in."""
    ours = set().union(*map(defined_in, TREES.values())) - {"_outputs"}  # BoTorch's too
    found = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in TREES.items()
        for node in private_attributes(tree)
        if ast.unparse(node.value) not in ("self", "cls", "super()")
        and node.attr in ours - defined_in(tree)
    ]
    found += [
        f"{name}: {alias.name}"
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gpytorch_het")
        for alias in node.names
        if alias.name.startswith("_")
    ]
    assert found == []


@pytest.mark.slow
def test_only_one_file_asks_who_is_calling():
    """The warnings look at the stack too, but only for the line to report."""
    pattern = re.compile(r"currentframe|_getframe|inspect\.stack|calling_module")
    found = {name for name, tree in TREES.items() if pattern.search(ast.unparse(tree))}
    assert found == {"gpytorch_het.runtime.botorch_callers", "gpytorch_het.runtime.warnings"}


@pytest.mark.slow
def test_everything_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [
        *project["dependencies"],
        *extras["plot"],
        *extras["report"],
        *extras["ax"],
        *extras["dask"],
    ]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in wanted}
    providers = importlib.metadata.packages_distributions()
    modules = {name.split(".")[0] for tree in TREES.values() for name in imported(tree)}
    for module in modules - {"gpytorch_het", *sys.stdlib_module_names}:
        assert {name.lower().replace("-", "_") for name in providers[module]} & declared, module


def test_the_tests_mirror_the_package_and_every_export_exists():
    folders = [
        {path.parent.name for path in root.glob("*/*.py")} for root in (PACKAGE, ROOT / "tests")
    ]
    assert folders[0] == folders[1]
    assert all(getattr(gpytorch_het, name).__name__ == name for name in gpytorch_het.__all__)
