import itertools
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from gpytorch_het import Choice, HomGP, Range, SequentialDesign, load
from gpytorch_het.design.state import DesignState
from tests.helpers import ROOT, close

SPACE = {"dose": (1, 100), "solvent": Choice(["water", "oil"])}


def simulator(X):
    noise = np.random.default_rng(int(1e6 * X.dose.sum())).normal(0, 0.1, len(X))
    return np.log(X.dose) + (X.solvent == "oil") + noise


@pytest.fixture
def path(tmp_path):
    design = SequentialDesign(SPACE, "maximize", checkpoint=tmp_path / "campaign.npz")
    design.run(simulator, 12, q=2).tell({"dose": 3, "solvent": "oil", "y": None}).ask(2)
    return tmp_path / "campaign.npz"


@pytest.mark.slow
def test_resuming_after_every_step_gives_the_same_proposals(tmp_path):
    def resumed():
        return SequentialDesign(SPACE, "maximize", checkpoint=tmp_path / "campaign.npz")

    unbroken = SequentialDesign(SPACE, "maximize")
    for size in (10, 3, 3):
        batch = resumed().ask(size)
        assert batch.equals(unbroken.ask(size))
        for design in (resumed(), unbroken):
            design.tell(batch, simulator(batch))
    assert resumed().to_frame().equals(unbroken.to_frame())


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"dose": (10, 20)},
        {"dose": Range(0.1, 1e3, log=True)},
        {"solvent": Choice(["ethanol", "oil", "water"])},
        {"solvent": Choice(["water", "ethanol"])},
    ],
)
def test_another_space_keeps_every_run_and_proposes_its_own(path, change):
    space, before = dict(reversed((SPACE | change).items())), load(path).to_frame()
    design = SequentialDesign(space, "maximize", checkpoint=path)
    after = design.to_frame()
    assert after[["solvent", "y", "status"]].equals(before[["solvent", "y", "status"]])
    close(after.dose, before.dose, 1e-12)
    low, high = (10, 20) if change.get("dose") == (10, 20) else (0.1, 1e3)
    for X in (design.ask(12), design.best().X):
        assert X.dose.between(low, high).all()
        assert X.solvent.isin(space["solvent"].labels).all()
    assert "solvent" not in change or "ethanol" in set(design.pending.solvent)
    assert len(load(path).pending) == 14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        (SPACE | {"temp": (0, 1)}, {}, "'temp' was absent"),
        ({"dose": (1, 100)}, {}, "'solvent' was category, and is now absent"),
        (SPACE | {"dose": Choice([1, 2])}, {}, "'dose' was number"),
        (SPACE, {"goal": "minimize"}, "'y' was maximize, and is now minimize"),
        (SPACE, {"output": "yield"}, "'yield' was absent"),
        ([0, 1], {}, "'dose' was number"),
    ],
)
def test_what_cannot_be_reconciled_is_refused_by_name(path, space, options, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        SequentialDesign(space, **{"goal": "maximize"} | options, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_two_designs_cannot_overwrite_each_other(path):
    first, second = (SequentialDesign(SPACE, "maximize", checkpoint=path) for _ in range(2))
    results = simulator(first.pending).to_numpy()
    first.tell(first.pending, results).save(path)
    with pytest.raises(RuntimeError, match="changed by another"):
        second.cancel()
    assert len(second.pending) == 2
    with pytest.raises(RuntimeError, match="changed by another"):
        second.run(simulator, 20)
    assert (len(second.history.Y), len(first.cancel().history.Y)) == (13, 14)
    assert load(path).history.Y[-1] == results[-1]


def test_a_file_of_another_kind_is_left_alone(tmp_path):
    HomGP([0, 1], [1, 2]).save(tmp_path / "model")
    (tmp_path / "notes").write_text("mine")
    for name, message in (("model", "holds a model"), ("notes", "another program")):
        with pytest.raises(ValueError, match=message):
            SequentialDesign([0, 1], checkpoint=tmp_path / name)
    assert (tmp_path / "notes").read_text() == "mine"


# Each child is a fork, which spares it the imports. It logs a run just before it returns it.
KILLED = """
import os, signal, sys, time
import numpy as np, torch
from gpytorch_het import SequentialDesign, load

torch.set_num_threads(1)
path, log, random = sys.argv[1] + "/campaign.npz", sys.argv[1] + "/log", np.random.default_rng(0)

def simulator(X):
    with open(log, "a") as file:
        file.write(f"{float(X[0, 0])!r}\\n")
    return np.zeros(1)  # equal outputs need no planning, so much of the time goes on writing

for kill in range(12):
    open(log, "w").close()
    before = len(load(path).history.Y) if kill else 0
    if (child := os.fork()) == 0:
        SequentialDesign([0, 1], initial_sites=1, checkpoint=path).run(simulator, 10**6)
    while len(open(log).readlines()) < 2 and not os.waitpid(child, os.WNOHANG)[0]:
        time.sleep(0.005)
    time.sleep(0.05 * random.random())
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    logged, design = [float(line) for line in open(log)], load(path)
    assert design.history.X[before:, 0].tolist() in (logged, logged[:-1]), kill
    assert len(design.pending) == 0
print(len(design.history.Y))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has imported torch")
@pytest.mark.long
def test_a_kill_at_any_moment_loses_no_finished_run(tmp_path):
    command = [sys.executable, "-c", KILLED, str(tmp_path)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= 12
    SequentialDesign([0, 1], checkpoint=tmp_path / "campaign.npz").cancel()
    assert not list(tmp_path.glob(".*.tmp"))


@pytest.mark.slow
def test_other_units_get_a_warning_and_labels_that_differ_in_case_stay_apart(path, tmp_path):
    with pytest.warns(UserWarning, match="range of 'dose' was 1 to 100"):
        SequentialDesign(SPACE | {"dose": (1e3, 1e5)}, "maximize", checkpoint=path)
    metals = SequentialDesign({"m": Choice(["Co", "CO", "Ni"])}, checkpoint=tmp_path / "m").ask(3)
    resumed = SequentialDesign({"m": Choice(["Co", "Ni"])}, checkpoint=tmp_path / "m")
    assert resumed.pending.equals(metals)


def test_arrays_and_named_inputs_do_not_resume_each_other(tmp_path):
    SequentialDesign([0, 1], checkpoint=tmp_path / "arrays")
    with pytest.raises(ValueError, match="whether the inputs have names"):
        SequentialDesign({"column 0": (0, 1)}, checkpoint=tmp_path / "arrays")


def test_arrays_with_other_labels_do_not_resume_each_other(tmp_path):
    bounds = pd.DataFrame({"a": [0, 1], "b": [0, 9]})
    SequentialDesign(bounds, checkpoint=tmp_path / "arrays").ask(1)
    with pytest.raises(ValueError, match="in that order"):
        SequentialDesign(bounds[["b", "a"]], checkpoint=tmp_path / "arrays")


@pytest.mark.slow
@pytest.mark.parametrize("busy_in", ["with_proposals", "fit"])
def test_a_run_that_ends_while_the_design_is_busy_is_written_at_once(
    tmp_path, monkeypatch, busy_in
):
    """What the file holds in the middle of planning is what a kill would leave."""
    path, is_busy, numbers, found = tmp_path / "c", threading.Event(), itertools.count(), []
    design = SequentialDesign([0, 1], initial_sites=2, checkpoint=path)
    original = getattr(DesignState, busy_in)

    def simulator(X):
        assert next(numbers) != 1 or is_busy.wait(60)
        return X[:, 0]

    def slowly(state, *arguments):
        if len(state.log.X) == 1:
            is_busy.set()
            deadline = time.monotonic() + 60
            while len(load(path).history.Y) < 2 and time.monotonic() < deadline:
                time.sleep(0.01)
            found.append(load(path))
        return original(state, *arguments)

    monkeypatch.setattr(DesignState, busy_in, slowly)
    with ThreadPoolExecutor(2) as pool:
        design.run(simulator, 3, executor=pool)
    assert (len(found[0].history.Y), len(found[0].pending)) == (2, 0)
    close(found[0].history.Y, found[0].history.X[:, 0], 0)
    assert load(path).to_frame().equals(design.to_frame())
    assert len(design.history.Y) == 3
