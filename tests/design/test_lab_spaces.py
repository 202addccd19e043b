"""Campaigns in spaces with levels, descriptors, only_if, AtMost, allow and shared inputs."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import gpytorch_het as het
from gpytorch_het import AtMost, Choice, Levels, Range, SequentialDesign, plotting
from tests.helpers import close
from tests.space.random_spaces import spaces

GOALS = [
    {"goal": "target", "target": 6e3},
    {"goal": {"y": "maximize", "cost": "minimize"}, "risk_aversion": {"y": 1}},
    {"goal": "maximize", "limits": {"cost": (None, 9)}},
    {"goal": "maximize"},
]
SPACE = {
    "catalyst": Choice(["none", "Pd"]),
    "loading": Range(1, 5, only_if={"catalyst": ["Pd"]}),
    "temp": (20, 80),
}


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


def cool(runs):
    return runs.temp < 50


def measured(runs, seed=0):
    noise = np.random.default_rng(seed).normal(0, 20, len(runs))
    return runs.assign(y=4e3 + 100 * runs.loading.fillna(0) + 10 * runs.temp + noise)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::gpytorch_het.DesignWarning", "ignore::gpytorch_het.DataWarning"
)
@pytest.mark.parametrize("goal", GOALS, ids=["target", "objectives", "limit", "mean"])
@settings(max_examples=2)
@given(space=spaces().filter(lambda space: space.optional), run_id=st.sampled_from([None, "id"]))
@pytest.mark.long
def test_every_proposal_and_recommendation_is_feasible_and_survives_a_csv_file(goal, space, run_id):
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        options = {"checkpoint": Path(folder) / "campaign.npz", "run_id": run_id}
        options |= {"initial_sites": 10, "model_options": {"average": False}}
        for count, shared in [(10, []), (3, ["temp", space.optional[0]])]:
            design = SequentialDesign(**space.arguments(), **goal, **options)
            asked = design.ask(count, shared=shared)
            sheet = through_csv(asked)
            space.check(asked)
            space.check(sheet)
            assert (sheet[shared].nunique() <= 1).all()
            pending = design._state.log.runs.X
            design.tell(space.measure(sheet, random))
            assert sorted(design._state.log.runs.X.tolist()) == sorted(pending.tolist())
            assert len(design.pending) == 0
    for anywhere in (False, True):
        space.check(through_csv(design.best(anywhere=anywhere).X))


def test_an_inactive_input_has_no_effect_in_the_model():
    design = SequentialDesign(SPACE, "maximize")
    model = design.tell(measured(design.ask(12))).model
    runs = pd.DataFrame({"catalyst": ["none"] * 3 + ["Pd"] * 2, "loading": [None, 1, 5, 1, 5]})
    found = model.predict(runs.assign(temp=50))
    for values in (found.mean, found.variance, found.noise):
        close(values[1:3], values[[0, 0]], 1e-12)
    assert 250 < found.mean[4] - found.mean[3] < 550
    assert design.to_frame().loading.isna().equals(design.to_frame().catalyst == "none")


def test_plots_show_an_input_only_where_it_exists():
    design = SequentialDesign(SPACE, "maximize", model_class=het.HomGP)
    runs = design.ask(12)
    design.tell(measured(pd.concat([runs, runs[runs.catalyst == "none"].assign(temp=30)])))
    points = plotting.plot_progress(design, Figure().subplots(), column="loading").lines
    assert sum(np.isfinite(each.get_ydata()).sum() for each in points) == 6
    curve = plotting.plot_fit(design.model, Figure().subplots(), column="loading").lines[0]
    assert np.ptp(curve.get_ydata()) > 100
    flat = plotting.plot_fit(
        design.model, Figure().subplots(), column="loading", at=runs[runs.catalyst == "none"][:1]
    )
    assert np.ptp(flat.lines[0].get_ydata()) < 1e-6


def test_cells_that_disagree_with_only_if_are_named(no_fits):
    design = SequentialDesign(SPACE)
    runs = pd.DataFrame({"catalyst": ["none", "Pd"], "loading": [0, 2], "temp": 30, "y": [1, 2]})
    design.tell(runs)  # a zero says the same as an empty cell
    with pytest.warns(het.DataWarning, match="'loading'.*ignored"):
        design.tell(runs.assign(loading=3, y=[3, 4]))
    with pytest.warns(het.DataWarning, match="'loading'.*ignored"):
        design.preview(runs.assign(loading=["2,5", "1,5"], y=[7, 8]))
    with pytest.raises(ValueError, match="loading"):
        design.tell(runs.assign(loading=None, y=[5, 6]))
    close(design.to_frame().loading.fillna(-1), [-1, 2, -1, 3], 0)


def test_a_run_with_too_many_ingredients_is_kept_with_a_warning(no_fits):
    design = SequentialDesign(dict.fromkeys("abc", (0, 1)), constraints=[AtMost(2, list("abc"))])
    with pytest.warns(het.DataWarning, match="More than 2"):
        design.tell(pd.DataFrame({"a": [0.2, 0], "b": 0.3, "c": 0.5, "y": [1, 2]}))
    assert len(design.history.Y) == 2


def test_an_untried_label_borrows_from_similar_ones():
    random = np.random.default_rng(0)
    polarity = pd.Series(np.linspace(0, 90, 19), [f"S{k}" for k in range(19)])
    runs = pd.DataFrame({"solvent": polarity.index[::2].repeat(2)})
    runs["y"] = (
        7e3 + 500 * np.sin(polarity[runs.solvent].to_numpy() / 25) + random.normal(0, 20, 20)
    )
    untried, errors = pd.DataFrame({"solvent": polarity.index[1::2]}), []
    for choice in (Choice(polarity.to_frame("polarity")), Choice(polarity.index)):
        found = SequentialDesign({"solvent": choice}).tell(runs).model.predict(untried).mean
        errors.append(np.std(found.numpy() - 500 * np.sin(polarity.to_numpy()[1::2] / 25)))
    assert errors[0] < 0.25 * errors[1]


def test_the_design_chooses_a_good_value_to_share():
    design = SequentialDesign(SPACE | {"temp": Levels([20, 25, 40, 80])}, "maximize")
    design.tell(measured(design.ask(16)))
    assert design.ask(4, shared="temp").temp.tolist() == [80] * 4


def test_the_start_covers_the_range_of_an_input_with_only_if(no_fits):
    runs = SequentialDesign(SPACE).ask(32)
    assert (runs.catalyst == "Pd").sum() == 16
    assert pd.cut(runs.loading, [1, 2, 3, 4, 5]).value_counts().min() >= 2


def test_plates_of_the_start_share_different_values(no_fits):
    design = SequentialDesign(SPACE)
    plates = [design.ask(8, shared=["temp"]) for _ in range(3)]
    assert [plate.temp.nunique() for plate in plates] == [1, 1, 1]
    assert np.diff(np.sort([plate.temp[0] for plate in plates])).min() > 12
    assert all(plate.catalyst.nunique() == 2 for plate in plates)


def test_a_shared_input_is_explored_though_one_plate_ends_the_start():
    design = SequentialDesign(
        {"kelvin": (290, 310), "x": (0, 1)}, "maximize", model_class=het.HomGP
    )
    for seed in range(3):
        runs = design.ask(12, shared="kelvin")
        design.tell(runs.assign(y=np.random.default_rng(seed).normal(1e3 * runs.x, 10)))
    assert np.diff(np.unique(design.to_frame().kelvin)).min() > 4


def test_a_run_that_the_rule_forbids_is_learned_from_but_not_recommended():
    design = SequentialDesign(SPACE, "maximize", allow=cool)
    design.tell(measured(SequentialDesign(SPACE).ask(14)))
    assert design.model.replicates.num_runs == 14
    assert cool(design.best().X).all()
    assert 45 < design.best(anywhere=True).X.temp.item() < 50


def test_a_design_that_has_lost_its_rule_is_read_but_does_not_propose(tmp_path):
    path = tmp_path / "campaign.npz"
    design = SequentialDesign(SPACE, "maximize", allow=cool, checkpoint=path)
    asked = measured(design.ask(12))
    best = design.tell(asked[:10]).best().X
    for lost in (het.load(path), SequentialDesign(SPACE, "maximize", checkpoint=path)):
        pd.testing.assert_frame_equal(lost.best().X, best)
        assert cool(lost.tell(asked[10:]).best(anywhere=True).X).all()
        with pytest.raises(ValueError, match="again with allow="):
            lost.ask(1)
    with pytest.raises(ValueError, match="again with allow="):  # telling has not erased the record
        het.load(path).ask(1)
    assert cool(SequentialDesign(SPACE, "maximize", allow=cool, checkpoint=path).ask(2)).all()


def test_resuming_never_erases_an_input_with_only_if(tmp_path, no_fits):
    def design(labels, with_loading):
        loading = Range(1, 5, only_if={"catalyst": with_loading})
        space = SPACE | {"catalyst": Choice(labels), "loading": loading}
        return SequentialDesign(space, checkpoint=tmp_path / "campaign.npz")

    first = design(["none", "Ni", "Pd"], ["Pd", "Ni"])
    runs = first.tell(measured(first.ask(9))).to_frame()
    for changed in (["Pd"], ["Pd", "Ni", "none"]):
        with pytest.raises(ValueError, match="add or erase its value in 3 of them"):
            design(["none", "Ni", "Pd"], changed)
    assert "Ni" not in set(design(["none", "Pd"], ["Pd"]).ask(4).catalyst)
    for again in (het.load(tmp_path / "campaign.npz"), design(["Pd", "Ni", "none"], ["Ni", "Pd"])):
        pd.testing.assert_frame_equal(again.to_frame()[:9], runs)


def test_without_repeats_a_mixture_is_not_proposed_twice_up_to_rounding():
    constraints = [(dict.fromkeys("abc", 1), "==", 1), AtMost(2, list("abc"))]
    options = {"constraints": constraints, "repeats": False, "model_class": het.HomGP}
    design = SequentialDesign(dict.fromkeys("abc", (0, 1)), "maximize", **options)
    runs = design.ask(12)
    design.tell(runs.assign(y=np.random.default_rng(0).normal(900 * runs.a * runs.b, 5)))
    with pytest.warns(het.DesignWarning, match="Only 2 of 8"):
        close(np.sort(design.ask(8, fixed={"a": 0.3}).b), [0, 0.7], 1e-12)
