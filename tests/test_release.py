"""The two promises: released code keeps working, and saved files keep opening.

Nothing under ``data/release_*`` or ``data/format_*`` is ever changed. A release adds its own.
The files saved by 0.2 and later are opened in ``saving/test_released_files.py``.
"""

import hashlib
import importlib
import inspect
import io
import json
import pkgutil
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.utils.types import DEFAULT

import gpytorch_het as het
from gpytorch_het.cli.main import _parser, main
from tests.helpers import BOUNDS, ROOT, close, tensor
from tests.pages import PAGES, not_run_already, run

DATA = ROOT / "tests/data"


def pinned(file_name):
    """Each name and value in this file of every release, under an ID for its test."""
    return {
        f"{path.parent.name}-{name}": (name, released)
        for path in sorted(DATA.glob(f"release_*/{file_name}"))
        for name, released in json.loads(path.read_text()).items()
    }


# A name's arguments as text, a record's fields as a list, a warning's bases, or None if a property.
SIGNATURES = pinned("signatures.json")
# Each dotted path that the API reference showed, and the name under which it is imported.
PATHS = pinned("paths.json")
# Each command's positional arguments and flags, with values that they took, and its required flags.
COMMANDS = pinned("commands.json")
# test_docs.py runs today's pages. A released page is run here as soon as its code differs.
RELEASED_PAGES = not_run_already(sorted(DATA.glob("release_*/*.txt")), PAGES)
# Not from `default_rng`, which the option --reseed replaces.
POINTS = torch.lerp(*BOUNDS, tensor(np.random.Generator(np.random.PCG64(1)).random((5, 2))))


def slow_if_ax(names):
    """Importing Ax takes a second."""
    return [pytest.param(n, marks=pytest.mark.slow) if "het.ax" in n else n for n in names]


@pytest.mark.parametrize("key", slow_if_ax(SIGNATURES))
def test_a_released_name_takes_its_released_arguments(key):
    name, released = SIGNATURES[key]
    item = pkgutil.resolve_name(name)
    if released is None:
        assert isinstance(item, property)
    elif isinstance(released, dict):  # a filter for any of its bases must still catch a warning
        assert all(issubclass(item, pkgutil.resolve_name(base)) for base in released["bases"])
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
            # In 0.1 the warp was off by default, and it is now left to the evidence.
            is_warp = key.startswith("release_0_1") and old.name == "warp"
            is_free = old.default is old.empty or (is_warp and now["warp"].default is None)
            assert is_free or now[old.name].default == old.default
            assert old.kind is not old.POSITIONAL_OR_KEYWORD or list(now)[position] == old.name
        added = set(now) - set(inspect.signature(then).parameters)
        for new in map(now.get, added):
            assert new.default is not new.empty or new.kind is new.VAR_KEYWORD


@pytest.mark.parametrize("key", slow_if_ax(PATHS))
def test_a_path_in_the_released_reference_leads_to_the_public_name(key):
    path, public_name = PATHS[key]
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(module), name) is pkgutil.resolve_name(public_name)


@pytest.mark.parametrize("key", COMMANDS)
def test_a_released_command_takes_its_released_arguments_and_flags(key):
    name, released = COMMANDS[key]
    (commands,) = (action.choices for action in _parser()._actions if action.dest == "command")
    parser, flags = commands[name], released["flags"]
    parser.allow_abbrev = False  # or a flag would pass for a longer one that replaced it
    words = list(released["arguments"].values())
    words += [word for flag in released["required"] for word in (flag, *flags[flag])]
    plain = vars(parser.parse_args(words))
    assert {each: str(plain[each]) for each in released["arguments"]} == released["arguments"]
    for flag in flags.keys() - released["required"]:
        assert vars(parser.parse_args([*words, flag, *flags[flag]])) != plain, flag


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("release_*/campaign.toml")), ids=lambda path: path.parent.name
)
def test_the_campaign_file_in_the_released_docs_means_what_it_did(path, tmp_path):
    campaign, sheet = shutil.copy(path, tmp_path), tmp_path / "plate.csv"
    assert main(["ask", str(campaign), "8", "--to", str(sheet)]) == 0
    goals = het.load(tmp_path / "campaign.npz").goals
    assert (goals["yield"], goals["cost"]) == ("maximize", "minimize")
    runs = het.read_table(sheet)
    assert {"run", "yield", "cost", "impurity"} <= set(runs)
    mixture = runs[["a", "b", "c"]]
    close(mixture.sum(axis=1), [100] * 8, 1e-3)
    assert (mixture == 0).any(axis=1).all()
    assert set(runs["temp (°C)"]) <= set(range(20, 81, 5))
    assert set(runs.dose) <= {0, 1, 5, 10}
    assert set(runs.catalyst) == {"none", "Pd"}
    assert runs.loading.between(0.1, 5).tolist() == (runs.catalyst == "Pd").tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:ax")
@pytest.mark.filterwarnings("ignore:Optimization failed")  # BoTorch's line search, by chance
@pytest.mark.notebook
@pytest.mark.parametrize("page", RELEASED_PAGES, ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_the_code_in_the_released_docs_runs_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.slow
def test_paths_that_needed_no_import_in_0_2_still_need_none():
    paths = ["data.replicates.Replicates", "data.region.Range", "noise.latent.LatentNoiseGP"]
    paths += ["design.ledger.History", "design.advice.Recommendation"]
    code = "import gpytorch_het\n" + "\n".join(f"gpytorch_het.{path}" for path in paths)
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)
    assert not hasattr(het.data, "nothing")


def test_a_released_page_is_left_out_only_while_another_has_its_code(tmp_path):
    today, first, second = (tmp_path / name for name in ("page.md", "first.txt", "second.txt"))
    for released in (first, second):
        released.write_text("x = 1\n\ny = 2\n")
    today.write_text("```python\nx = 1\n```\nWords.\n```python\ny = 2\n```\n")
    assert not_run_already([first, second], [today]) == []
    today.write_text("```python\nx = 1\n```\n")
    assert not_run_already([first, second], [today]) == [second]


def test_the_format_1_files_are_the_released_ones():
    content = b"".join(path.read_bytes() for path in sorted(DATA.glob("format_1/*.npz")))
    assert hashlib.sha256(content).hexdigest().startswith("c11e20bbaba1ffaa2d0b1bb9aceaf62c")


@pytest.mark.slow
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


def test_a_saved_campaign_keeps_its_ids_extras_and_steps():
    expected = json.loads((DATA / "format_3/more/expected.json").read_text())
    design = het.load(DATA / "format_3/more/campaign.npz")
    assert design.best().X["name"].item() == expected["best"]
    for step in expected["steps"]:
        assert design.to_frame().to_csv(lineterminator="\n") == step["runs"]
        assert str(design.last_change) == step["change"]
        design.undo()
    assert design.ask().run.item() == expected["next_id"]


def test_a_saved_average_predicts_what_it_did():
    expected = json.loads((DATA / "format_3/more/averaged.json").read_text())
    model = het.load(DATA / "format_3/more/averaged.npz")
    close(model.predict(expected["inputs"]).to_frame(), expected["prediction"], 1e-6)
    assert "averaged over" in str(model)


def test_a_saved_model_of_a_table_keeps_the_ids_of_its_runs():
    model = het.load(DATA / "format_3/more/ids.npz")
    assert model.training_data.id_column == ("run", [1, 2, 3, 4, 5, "control"])


def test_saved_outputs_keep_their_names():
    assert "output 'cost'" in str(het.load(DATA / "format_3/more/outputs.npz"))


def test_a_saved_simulator_campaign_keeps_its_seeds_reasons_and_trust_region():
    expected = json.loads((DATA / "format_3/more/simulator.json").read_text())
    design = het.load(DATA / "format_3/more/simulator.npz")
    assert design.to_frame(reasons=True).to_csv(lineterminator="\n") == expected["runs"]
    assert "seeds" in str(design.model)
    design.ask(4)
    assert set(design.to_frame(reasons=True).reason[-4:]) == {"trust region"}


def test_a_format_3_design_keeps_its_levels_descriptors_conditions_and_goals():
    expected = json.loads((DATA / "format_3/more/spaces.json").read_text())
    design = het.load(DATA / "format_3/more/spaces.npz")
    for name, found in (("runs", design.to_frame()), ("pareto", design.pareto())):
        tables = (
            pd.read_csv(io.StringIO(text)) for text in (found.to_csv(index=False), expected[name])
        )
        pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    polytope = design._state.space.polytope
    assert (polytope.levels, polytope.cardinalities) == ({0: (0, 1, 5, 10)}, ((2, (6, 7, 8)),))
    assert [(spec.target, spec.risk_aversion) for spec in design._state.specs] == [
        (6e3, 0),
        (None, 1.5),
    ]
    with pytest.raises(ValueError, match="allow="):
        design.ask(1)
