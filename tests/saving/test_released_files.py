"""Files of every kind, as saved by each release since 0.2, keep opening.

``expected.json`` holds, for each file, some ``inputs`` and what the release made of them once it
had loaded the file. A design's next ``proposals`` are there only where they do not depend on the
processor.
"""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel

import gpytorch_het as het
from gpytorch_het import diagnostics
from gpytorch_het.saving.archive import VERSION
from tests.helpers import ROOT, close, tensor

# Each release's file format, and the start of the hash of its files.
RELEASES = {
    "release_0_2": (2, "c1f03c2b5a748f1deb31dff3a50f6a5a"),
    "release_0_3": (3, "e1e04d57c6e874dc097a05dbad540b03"),
}
FOLDERS = {path.parent.name: path for path in sorted(ROOT.glob("tests/data/release_*/files"))}
EXPECTED = {
    release: json.loads((folder / "expected.json").read_text())
    for release, folder in FOLDERS.items()
}
FILES = [(release, name) for release, names in EXPECTED.items() for name in names]
DESIGNS = [(release, name) for release, name in FILES if name.startswith("design")]
MODELS = [file for file in FILES if file not in DESIGNS]


class OwnKernel(RBFKernel):
    """A class that no file can rebuild."""


def modules_of(name):
    return {"covar_module": OwnKernel(ard_num_dims=2)} if name == "HomGP_own_class" else {}


def load(name, release="release_0_2"):
    return het.load(FOLDERS[release] / f"{name}.npz", **modules_of(name))


def inputs_of(name, release):
    inputs = EXPECTED[release][name]["inputs"]
    return pd.DataFrame(inputs) if isinstance(inputs, dict) else tensor(inputs)


def models_of(loaded):
    """The model of each output."""
    if isinstance(loaded, het.SequentialDesign):
        return list(loaded.models.values()) if len(loaded.history.Y) else []
    return list(getattr(loaded, "models", [loaded]))


def columns(table):
    """A table or a matrix as JSON values: dates as text, and None for what is missing."""
    frame = pd.DataFrame(table.numpy() if torch.is_tensor(table) else table)
    dates = dict.fromkeys(frame.select_dtypes("datetime"), str)
    frame = frame.astype(dates).astype(object).where(frame.notna(), None)
    return {str(name): column.tolist() for name, column in frame.items()}


def readings(loaded, inputs):
    """What a user sees of a model or a design, as JSON values."""
    found = {"kind": type(loaded).__name__, "models": []}
    for model in models_of(loaded):
        each = {"runs": model.replicates.num_runs, **columns(model.predict(inputs).to_frame())}
        if isinstance(model, het.HetGP | het.HomGP):
            each["outliers"] = np.asarray(diagnostics.outliers(model).rows).tolist()
        found["models"].append(each)
    if isinstance(loaded, het.SequentialDesign):
        found |= {"goals": loaded.goals, "frame": columns(loaded.to_frame())}
    return found


def manifest(path):
    """A file's manifest, with each array's type, shape and values in place of its name."""
    with np.load(path) as arrays:

        def resolved(value):
            if set(value) != {"$array"}:
                return value
            array = arrays[value["$array"]]
            values = array.ravel().tolist()
            return {"dtype": array.dtype.name, "shape": list(array.shape), "values": values}

        return json.loads(arrays["manifest"].tobytes(), object_hook=resolved)


def differences(found, expected, rtol, where=""):
    """Where two JSON values differ. Floats in a list are compared to ``rtol`` of the largest."""
    if type(found) is not type(expected):
        return [where]
    if isinstance(expected, dict):
        lone = [f"{where}/{key}" for key in sorted(found.keys() ^ expected.keys())]
        shared = [key for key in expected if key in found]
        parts = (differences(found[k], expected[k], rtol, f"{where}/{k}") for k in shared)
        return lone + [place for part in parts for place in part]
    if not isinstance(expected, list):
        found, expected = [found], [expected]
    if len(found) != len(expected):
        return [where]
    if all(isinstance(value, float) for value in found + expected):
        size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(initial=0)
        return [] if np.allclose(found, expected, 0, rtol * size, equal_nan=True) else [where]
    if not any(isinstance(value, dict | list) for value in expected):
        return [] if found == expected else [where]
    return differences(dict(enumerate(found)), dict(enumerate(expected)), rtol, where)


def without_new_defaults(value):
    """A JSON value without the keys that format 3 added, where they have their defaults."""
    defaults = [("noise_varies", False), ("allowed", None), ("levels", []), ("at_most", [])]
    if isinstance(value, dict):
        return {k: without_new_defaults(v) for k, v in value.items() if (k, v) not in defaults}
    return [without_new_defaults(each) for each in value] if isinstance(value, list) else value


def as_format_2(design, earlier_ledger):
    """A design's record without what format 3 added, and with its runs in separate arrays."""
    ledger = dict(design["ledger"])
    runs = ledger.pop("runs")
    status = np.array(runs["status"], dtype=int)
    for key, column, wanted in [
        ("X", "X", [0]),
        ("Y", "Y", [0]),
        ("horizons", "horizons", [0]),
        ("failed", "X", [1]),
        ("failed_Y", "Y", [1]),
        ("pending", "X", [3]),
        ("pending_horizons", "horizons", [3]),
        ("seeds", "seeds", [0, 1]),
    ]:
        values = np.reshape(runs[column]["values"], runs[column]["shape"])[np.isin(status, wanted)]
        ledger[key] = earlier_ledger[key] and earlier_ledger[key] | {
            "values": values.ravel().tolist()
        }
    added = ("run_id", "next_id", "candidate_extras", "steps", "last_change", "undo")
    added += ("repeats", "common_seeds", "trust_region")
    kept = {key: value for key, value in design.items() if key not in added}
    assert all(aim[4:] == [None, 0] for aim in kept["aims"])
    kept["aims"] = [aim[:4] for aim in kept["aims"]]
    return kept | {"ledger": ledger | {"is_probing": False}}


def accept_corrected_noise(now, before):
    """Where an interval reaches zero, 0.2 gave the noise too large a part of a run's variance."""
    close(*(np.hypot(each["sd"], each["noise_sd"]) for each in (now, before)), 1e-6)
    for row in np.flatnonzero(np.equal(before["lower"], 0)):
        assert now["noise_sd"][row] < 0.7 * before["noise_sd"][row]
        for key in ("sd", "noise_sd"):
            now[key][row] = before[key][row]


def differences_from_release(found, name, release):
    """A file that holds no fit gets today's, whose mean must be within the released interval."""
    expected = EXPECTED[release][name]["readings"]
    if (release, name) == ("release_0_2", "HetGP_auto"):
        accept_corrected_noise(found["models"][0], expected["models"][0])
    if name in ("LocalGP_unfitted", "design_checkpoint"):
        (now,), (before,) = found["models"], expected["models"]
        assert (tensor(before["lower"]) < tensor(now["mean"])).all()
        assert (tensor(now["mean"]) < tensor(before["upper"])).all()
        now |= {key: before[key] for key in before.keys() - {"runs", "outliers"}}
    return differences(found, expected, 1e-6)


def with_slow(files, *endings):
    return [
        pytest.param(*f, marks=pytest.mark.slow) if f[1].endswith(endings) else f for f in files
    ]


@pytest.mark.parametrize("release", sorted({*RELEASES, *FOLDERS}))
def test_the_files_are_the_released_ones(release):
    folder, names = FOLDERS[release], sorted(EXPECTED[release])
    assert {path.stem for path in folder.glob("*.npz")} == set(names)
    content = b"".join((folder / f"{name}.npz").read_bytes() for name in names)
    content += (folder / "expected.json").read_text().encode()
    assert hashlib.sha256(content).hexdigest().startswith(RELEASES[release][1])


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), FILES)
def test_a_file_gives_what_it_did(release, name):
    found = readings(load(name, release), inputs_of(name, release))
    assert differences_from_release(found, name, release) == []


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), FILES)
def test_a_file_saved_again_has_the_same_keys_and_values(release, name, tmp_path):
    load(name, release).save(tmp_path / "again.npz")
    again, original = manifest(tmp_path / "again.npz"), manifest(FOLDERS[release] / f"{name}.npz")
    version = RELEASES[release][0]
    assert (original.pop("version"), again.pop("version")) == (version, VERSION)
    if version == 2:
        if (release, name) in DESIGNS:
            again["content"] = as_format_2(again["content"], original["content"]["ledger"])
        again = without_new_defaults(again)
    assert differences(again, original, 1e-9) == []


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), MODELS)
def test_a_model_takes_more_runs(release, name):
    loaded, inputs = load(name, release), inputs_of(name, release)
    before = EXPECTED[release][name]["readings"]["models"]
    Y = torch.stack([tensor(each["mean"]) + tensor(each["noise_sd"]) / 2 for each in before], -1)
    further = {"HetGP_reports": [tensor(before[0]["noise_sd"]) ** 2]}
    further |= dict.fromkeys(["SeededGP", "SeededGP_unfitted"], ([11] * len(Y),))
    loaded.update(inputs, Y.squeeze(-1).numpy(), *further.get(name, ()))
    for model, each in zip(models_of(loaded), before, strict=True):
        assert model.replicates.num_runs == each["runs"] + len(Y)
        close(model.predict(inputs).mean, each["mean"], 0.5)


@pytest.mark.parametrize(("release", "name"), with_slow(DESIGNS, "named"))
def test_a_design_asks_and_is_told(release, name):
    design = load(name, release)
    done, batch = len(design.history.Y), design.ask(2)
    if done == 0:  # later proposals are those of today's planner
        assert differences(columns(batch), EXPECTED[release][name]["proposals"], 1e-6) == []
    pending = design.pending
    if isinstance(pending, pd.DataFrame):
        means = {key: model.predict(pending).mean.numpy() for key, model in design.models.items()}
        design.tell(pending.assign(**means))
    else:
        design.tell(pending, design.model.predict(pending).mean if done else [5000.0, 5100.0])
    assert (len(design.history.Y), len(design.pending)) == (done + len(pending), 0)


def test_a_checkpoint_is_resumed_in_a_wider_space(tmp_path):
    release, path = "release_0_2", tmp_path / "campaign.npz"
    path.write_bytes((FOLDERS[release] / "design_checkpoint.npz").read_bytes())
    space = {
        "temp": (10, 90),
        "dose": het.Range(0.01, 100, log=True),
        "solvent": het.Choice(["water", "oil"]),
        "day": het.Range("2026-03-01", "2026-03-31", step=1),
    }
    design = het.SequentialDesign(space, goal="maximize", output="yield", checkpoint=path)
    found = readings(design, inputs_of("design_checkpoint", release))
    assert differences_from_release(found, "design_checkpoint", release) == []
    design.ask(2)
    assert columns(het.load(path).to_frame()) == columns(design.to_frame())
