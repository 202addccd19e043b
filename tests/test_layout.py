import ast

import pytest

import gpytorch_het
from tests.helpers import ROOT

# A module may import from its own layer and from earlier ones.
LAYERS = [
    "_inputs _labels _callers _grouping _resources _archive _parallel replicates _evidence _priors "
    "kernels woodbury kriging fitting screening noise likelihoods mlls prediction _surrogate",
    "models",
    "acquisition design",
    "local clustered",
    "diagnostics calibration plotting problems persistence",
]
LAYER_OF = {name: index for index, names in enumerate(LAYERS) for name in names.split()}
PACKAGE = ROOT / "gpytorch_het"


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("name", LAYER_OF)
def test_imports_point_to_earlier_layers(name):
    paths = [*PACKAGE.glob(f"{name}.py"), *PACKAGE.glob(f"{name}/*.py")]
    paths = [path for path in paths if path.name != "general.py"]  # the autograd route
    targets = [target for path in paths for target in imported(path)]
    assert (
        max((LAYER_OF[t[1]] for t in targets if t[0] == "gpytorch_het"), default=0)
        <= LAYER_OF[name]
    )
    assert LAYER_OF[name] > 0 or not any(target[0] == "botorch" for target in targets)


def test_every_module_has_a_layer_and_every_export_exists():
    found = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert found == {*LAYER_OF, "__init__"}
    assert all(getattr(gpytorch_het, name).__name__ == name for name in gpytorch_het.__all__)
