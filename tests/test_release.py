"""The two promises: released code keeps working, and saved files keep opening.

Nothing under ``data/release_*`` or ``data/format_*`` is ever changed. A release adds its own.
"""

import hashlib
import inspect
import json
import pkgutil

import numpy as np
import pytest
import torch
from botorch.utils.types import DEFAULT

import gpytorch_het as het
from tests.helpers import BOUNDS, ROOT, close, tensor

RELEASE, DATA = ROOT / "tests/data/release_0_1", ROOT / "tests/data"
SIGNATURES = json.loads((RELEASE / "signatures.json").read_text())
# Not from `default_rng`, which the option --reseed replaces.
POINTS = torch.lerp(*BOUNDS, tensor(np.random.Generator(np.random.PCG64(1)).random((5, 2))))


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_name_takes_its_released_arguments(name):
    item, released = pkgutil.resolve_name(name), SIGNATURES[name]
    if released is None:
        assert isinstance(item, property)
    elif released == "(*args, **kwargs)":  # set_train_data, which took nothing and only raised
        assert callable(item)
    elif isinstance(released, list):
        assert list(inspect.signature(item).parameters)[: len(released)] == released
    else:
        then = eval(f"lambda {released[1:-1]}: 0", {"DEFAULT": DEFAULT, "HetGP": het.HetGP})
        now = dict(inspect.signature(item).parameters)
        now.pop("self", None)
        for position, old in enumerate(inspect.signature(then).parameters.values()):
            assert now[old.name].kind == old.kind
            # The warp was off by default, and is now left to the evidence.
            is_free = old.default is old.empty or (old.name, now[old.name].default) == (
                "warp",
                None,
            )
            assert is_free or now[old.name].default == old.default
            assert old.kind is not old.POSITIONAL_OR_KEYWORD or list(now)[position] == old.name
        added = set(now) - set(inspect.signature(then).parameters)
        assert all(now[new].default is not inspect.Parameter.empty for new in added)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:ax")
@pytest.mark.filterwarnings("ignore:Optimization failed")  # BoTorch's line search, by chance
@pytest.mark.parametrize("page", sorted(RELEASE.glob("*.txt")), ids=lambda page: page.stem)
def test_the_code_in_the_released_docs_runs_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(), str(page), "exec"), {"__name__": "snippet"})
    assert "Warning" not in capsys.readouterr().err


def test_the_format_1_files_are_the_released_ones():
    content = b"".join(path.read_bytes() for path in sorted(DATA.glob("format_1/*.npz")))
    assert hashlib.sha256(content).hexdigest().startswith("c11e20bbaba1ffaa2d0b1bb9aceaf62c")


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("format_*/*.npz")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_saved_file_predicts_what_it_did_and_can_go_on(path, tmp_path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    readings = tensor(expected["readings"])
    if path == DATA / "format_1/HetGP_chains.npz":  # 0.1 left the noise out of the mean under Log
        mean, variance, noise, lower, upper = readings
        spread = (upper / lower).log() / (2 * 1.959963984540054)
        corrected = (lower * upper).sqrt() * (spread**2 / 2).exp()
        latent = variance * (corrected / mean) ** 2
        readings = torch.stack([corrected, latent, variance + noise - latent, lower, upper])
    het.load(path).save(tmp_path / "again")
    for loaded in (het.load(path), het.load(tmp_path / "again")):
        model = loaded.model if isinstance(loaded, het.SequentialDesign) else loaded
        found = model.predict(POINTS)
        for actual, wanted in zip(
            (found.mean, found.variance, found.noise, *found.interval()), readings, strict=True
        ):
            close(actual, wanted, 1e-6)
        if model is not loaded:
            close(loaded.pending, expected["pending"])
            close(loaded.history.Y, expected["Y"])
            assert loaded.ask().shape == (1, 2)
    count, new = model.replicates.num_runs, found.mean[0] + tensor([-1, 1]) * found.noise[0].sqrt()
    reports = [found.noise[[0, 0]]] if "reports" in path.stem else []
    assert model.update(POINTS[[0, 0]], new, *reports).replicates.num_runs == count + 2


@pytest.mark.parametrize("name", ["campaign", "outputs", "seeded", "vecchia"])
def test_a_saved_file_with_names_predicts_what_it_did(name):
    expected = json.loads((DATA / "format_2/more/expected.json").read_text())
    model = het.load(DATA / f"format_2/more/{name}.npz")
    if name == "campaign":
        assert model.to_frame().status.value_counts().to_dict() == expected["statuses"]
        assert model.pending.to_dict("list") == expected["inputs"]
        assert model.ask(2).iloc[:, :3].sum(axis=1).tolist() == [100, 100]
    model = (
        model.models[{"campaign": "cost", "outputs": 1}[name]]
        if hasattr(model, "models")
        else model
    )
    close(model.predict(expected["inputs"]).to_frame(), expected[name], 1e-5)
