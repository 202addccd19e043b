"""Long searches for an optimum, which go on in a trust region."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_het import Choice, HetGP, HomGP, Range, SequentialDesign, load
from gpytorch_het.data.undo_step import TrustRegion
from gpytorch_het.design.planning import trust_region
from tests.helpers import close, tensor

LINE = np.linspace(100, 400, 110)


def wobble(count):
    """Like noise of unit variance, and the same on every seed."""
    return 2**0.5 * np.sin(6 * np.arange(count) ** 2)


def design_with(region, x, y, model_class=HomGP):
    """A design with these runs, in a region about ``x[region.center]`` whose stage is over."""
    design = SequentialDesign([100, 400], "maximize", model_class=model_class).tell(x, y)
    design._state.planner.trust_region = region
    return design


def region_of(design):
    return design._state.planner.trust_region


@pytest.mark.parametrize(
    ("mean", "noise", "factor"),
    [
        (LINE, 1, trust_region._GROW),
        (-((LINE - LINE[50]) ** 2), 1, trust_region._SHRINK),
        (0, 9, 1),
    ],
    ids=["a slope", "a peak", "noise"],
)
def test_the_region_follows_the_evidence(mean, noise, factor):
    design = design_with(TrustRegion(50, 0.1, 0, 0, None), LINE, 5e3 + mean + noise * wobble(110))
    batch, region = design.ask(5), region_of(design)
    close(region.radius, 0.1 * factor)
    assert (region.stalls == 0) == (region.center > 56) == (factor > 1) or factor == 1
    assert (batch - LINE[region.center]).abs().max() <= 300 * region.radius + 1e-9
    design.ask(5)
    assert region_of(design) == region  # no run has finished since
    assert region_of(design.undo().undo()).radius == 0.1


def two_peaks(x):
    """A broad peak of 100 at 150, and one of 130 at 330 that only close runs can show."""
    return np.maximum(100 - (x - 150) ** 2 / 400, 130 - 60 * abs(x - 330))


@pytest.mark.slow
def test_a_stalled_search_restarts_and_remembers_its_best(tmp_path):
    x = np.r_[330 + np.linspace(-0.5, 0.5, 41), LINE]
    stalled = TrustRegion(20, 0.001, 0, trust_region._MAX_STALLS - 1, None)
    design = design_with(stalled, x, two_peaks(x) + 0.1 * wobble(151))
    design.ask(3)
    assert (region_of(design).radius, region_of(design).earlier.radius) == (1, 0.001)
    assert "trust region" not in design.to_frame(reasons=True).reason.tolist()

    # The search then settles on the lesser peak.
    design._state.planner.trust_region = replace(region_of(design), center=59, radius=0.0005)
    design.save(tmp_path / "design")
    for best in (design.best(), load(tmp_path / "design").best(anywhere=True)):
        assert abs(best.X.item() - 330) < 0.1
        assert best.prediction.mean > 120


def two_hills(x):
    """A peak of 30 at 130, and one of 20 at 350."""
    return 5e3 + 30 * np.exp(-(((x - 130) / 40) ** 2)) + 20 * np.exp(-(((x - 350) / 40) ** 2))


def test_after_a_restart_the_search_goes_on_far_from_where_it_stalled():
    whole = TrustRegion(11, 1.0, 0, 0, TrustRegion(11, 0.05, 0, 0, None))
    design = design_with(whole, LINE, two_hills(LINE) + wobble(110))
    design.ask(3)
    assert abs(LINE[region_of(design).center] - 350) < 15
    assert abs(design.best().X - 130) < 15


def test_a_better_region_is_recommended_though_its_single_runs_are_noisy():
    x = np.linspace(100, 400, 440)
    lesser = TrustRegion(366, 0.05, 440, 0, TrustRegion(44, 0.1, 0, 0, None))
    assert abs(design_with(lesser, x, two_hills(x) + 8 * wobble(440)).best().X - 130) < 25


def test_a_quiet_lesser_peak_does_not_displace_a_noisy_better_one():
    x = np.linspace(100, 400, 440)
    y = two_hills(x) + np.where(x < 250, 40, 0.5) * wobble(440) + 7 * (x < 250)
    lesser = TrustRegion(366, 0.05, 440, 0, TrustRegion(44, 0.1, 0, 0, None))
    assert design_with(lesser, x, y, HetGP).best().X < 170


@pytest.mark.parametrize("sign", [1, -1])
def test_a_site_just_over_a_cliff_is_not_recommended(sign):
    x = np.r_[LINE[LINE < 300], np.linspace(290, 300, 30), 300.2, 300.2]
    y = sign * (1e4 + np.where(x <= 300, 3 * x, 0) + 0.1 * wobble(len(x)))
    design = SequentialDesign([100, 400], "maximize" if sign > 0 else "minimize")
    with warnings.catch_warnings(action="ignore"):  # the two runs may be called outliers
        design.tell(x, y)._state.planner.trust_region = TrustRegion(100, 0.1, len(x), 0, None)
        assert 299 < design.best().X <= 300


def test_better_runs_of_the_users_own_outside_the_region_are_recommended():
    y = 5e3 + 100 * np.exp(-(((LINE - 350) / 20) ** 2)) + wobble(110)
    assert abs(design_with(TrustRegion(9, 0.05, 110, 0, None), LINE, y).best().X - 350) < 6


def test_the_interval_of_the_best_site_allows_for_uncertain_hyperparameters(monkeypatch):
    monkeypatch.setattr("gpytorch_het.fitting.averaging._DENSE_SITES", 1000)
    around_all_runs = TrustRegion(55, 0.5, 110, 0, None)
    design = design_with(around_all_runs, LINE, two_hills(LINE) + 9 * wobble(110), HetGP)
    best = design.best()
    assert design.model.snapshot.estimate is not None  # it is averaged
    close(best.prediction.variance, design.model.predict(best.X).variance)


@pytest.mark.slow
@pytest.mark.long
def test_it_finds_the_edge_of_a_cliff_and_goes_on_alike_after_loading(tmp_path):
    random = np.random.default_rng(0)

    def simulator(X):
        mean = np.where(X[:, 0] < 321.123, 3 * X[:, 0], 0) + 1e4
        return mean + random.normal(0, 0.3, len(X))

    design = SequentialDesign([100, 400], "maximize", model_options={"robust": False})
    design.tell(LINE, simulator(LINE[:, None])).run(simulator, 230, q=20)
    assert 320 < design.best(anywhere=True).X.item() < 321.123
    assert set(design.to_frame(reasons=True).reason[110:]) <= {"trust region", "replicate"}
    design.save(tmp_path / "design")
    assert torch.equal(load(tmp_path / "design").ask(4), design.ask(4))


def test_a_correction_ends_the_region():
    sheet = pd.DataFrame({"run": range(1, 111), "x": LINE, "y": LINE + wobble(110)})
    design = SequentialDesign({"x": (100, 400)}, "maximize", run_id="run", model_class=HomGP)
    design.tell(sheet).ask()
    assert region_of(design).center > 100
    with pytest.warns(UserWarning, match="record falls"):
        assert region_of(design.tell(sheet[:30], replace=True)) is None
    assert design.best().X.x.item() < 200


SPACE = SequentialDesign(
    {
        "a": (10, 20),
        "dose": Range(1e-3, 10, log=True),
        "n": Range(1, 30, step=1),
        "part": Range(0, 1, step=0.1),
        "solvent": Choice(["oil", "water", "wax"]),
        "lid": Choice([True, False]),
    },
    constraints=[({"a": 1, "n": 1}, "<=", 40)],
)._state.space


@settings(max_examples=15)
@given(st.integers(0, 63), st.floats(1e-6, 0.5))
def test_a_region_holds_its_centre_and_only_feasible_inputs(row, radius):
    center = SPACE.sample(64, seed=0)[row, None]
    region = SPACE.around(center, radius)
    X = region.sample(64, seed=1)
    assert region.holds(center).all()
    assert SPACE.holds(X).all()
    gaps = (SPACE.in_widths(X) - SPACE.in_widths(center)).abs().amax(dim=0)
    assert (gaps[:4] <= radius + tensor([0, 0, 1 / 29, 0.1]) + 1e-9).all()
    assert (gaps[:4] > 0).all()
    assert (gaps[4:] == 1).all()  # every label remains


@pytest.mark.slow
def test_a_region_that_is_used_up_restarts():
    design = SequentialDesign({"n": Range(1, 5000, step=1)}, "maximize", repeats=False)
    n = np.r_[np.arange(2496, 2505), np.arange(1, 5000, 45)]
    design.tell({"n": n, "y": -((n - 2500.0) ** 2)})
    design._state.planner.trust_region = TrustRegion(4, 0.001, len(n), 0, None)
    batch = design.ask(6)
    assert len({*batch.n, *n}) == len({*n}) + 6
    assert sorted(batch.n[:2]) == [2495, 2505]
    assert region_of(design).radius == 1


@pytest.mark.slow
def test_a_new_constraint_ends_the_region(tmp_path):
    def build(**options):
        path = tmp_path / "design.npz"
        return SequentialDesign({"x": (100, 400)}, "maximize", checkpoint=path, **options)

    build().tell({"x": LINE, "y": LINE + wobble(110)}).ask()
    assert region_of(build()) is not None
    best = build(constraints=[({"x": 1}, "<=", 150)]).best()
    close(best.prediction.mean, best.X.x, 0, 2)


def test_differences_between_labels_do_not_shrink_the_region():
    runs = pd.DataFrame({"x": LINE, "kind": ["a", "b"] * 55})
    space = {"x": (100, 400), "kind": Choice(["a", "b"])}
    design = SequentialDesign(space, "maximize", model_class=HomGP)
    design.tell(runs.assign(y=50 * (runs.kind == "a") + wobble(110)))
    design._state.planner.trust_region = TrustRegion(50, 0.1, 0, 0, None)
    design.ask()
    assert region_of(design).radius >= 0.1
