"""Slices keep to mixtures and constraints, and plots take a design."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from gpytorch_het import HomGP, OutlierWarning, SequentialDesign, plotting
from gpytorch_het.plotting.subject import subject_of
from gpytorch_het.reporting.equalities import Equalities
from gpytorch_het.tables.schema import Schema
from tests.helpers import close

PARTS = ["a", "b", "c"]


def axes(count=1):
    return Figure().subplots(1, count)


@functools.cache
def blends():
    random = np.random.default_rng(0)
    parts = np.r_[np.eye(3), random.dirichlet([1, 1, 1], 27)] * 100
    runs = pd.DataFrame(parts, columns=PARTS).assign(oil=["$x^$", "olive", "palm"] * 10)
    return runs.assign(y=5000 + 8 * runs.a + 200 * (runs.oil == "palm") + random.normal(size=30))


@functools.cache
def model():
    return HomGP(blends(), "y").fit()


def test_the_other_parts_of_a_mixture_keep_their_ratio():
    at = {"a": 50, "b": 40, "c": 10, "oil": "olive"}
    ax = plotting.plot_fit(model(), axes(), column="a", at=at)
    a, mean = ax.lines[0].get_data()
    recipes = {"a": a, "b": 0.8 * (100 - a), "c": 0.2 * (100 - a), "oil": "olive"}
    close(mean, model().predict(recipes).mean, 1e-7)
    assert "oil = olive; b and c adjusted" in ax.get_title()


def test_a_part_that_is_given_stays_and_the_curve_ends_where_the_rest_runs_out():
    ax = plotting.plot_mean(model(), axes(), columns=["a"], at={"b": 30, "oil": "palm"})
    a, mean = ax.lines[0].get_data()
    assert np.isnan(mean).tolist() == (a > 70).tolist()
    a = a[a <= 70]
    close(mean[: len(a)], model().predict({"a": a, "b": 30, "c": 70 - a, "oil": "palm"}).mean, 1e-7)


def test_a_map_of_a_mixture_is_a_triangle():
    slices = subject_of(model()).slices
    cut = slices.along([0, 1], None)
    values = slices.values(cut.X)
    assert cut.is_feasible.tolist() == (values[:, :2].sum(axis=1) < 100.001).tolist()
    close(values[cut.is_feasible, :3].sum(axis=1), np.full(cut.is_feasible.sum(), 100), 1e-6)
    pair = HomGP(blends().assign(b=lambda runs: 100 - runs.a), "y", inputs=["a", "b"])
    with pytest.raises(ValueError, match="no room"):
        plotting.plot_mean(pair, axes())


@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from([1, 8]))
def test_two_mixtures_are_found_among_other_inputs_despite_rounding(seed, size, decimals):
    random = np.random.default_rng(seed)
    first, second = random.dirichlet([2] * size, 60) * 100, random.dirichlet([2] * 3, 60) * 1e4
    sites = np.c_[first.round(decimals), random.random((60, 2)) * 1e-3 + 7, second]
    found = Equalities.inferred(Schema.for_array(size + 5), sites)
    assert found.members.tolist() == [True] * size + [False] * 2 + [True] * 3
    assert found.tied_to(np.arange(size + 5) == 0).tolist() == [True] * size + [False] * 5
    assert not Equalities.inferred(Schema.for_array(size), random.random((30, size))).members.any()


def test_only_the_runs_in_a_slice_are_marked():
    grid = [(t, d, oil) for t in (20, 50, 80) for d in (1, 1.01, 5) for oil in ("olive", "palm")]
    runs = pd.DataFrame(grid, columns=["t", "d", "oil"]).assign(y=np.arange(18.0))
    ax = plotting.plot_fit(HomGP(runs, "y").fit(), axes(), runs=runs, at={"d": 1, "oil": "palm"})
    assert ax.lines[1].get_ydata().tolist() == runs.y[(runs.d < 2) & (runs.oil == "palm")].tolist()
    assert ax.lines[1].get_label().endswith("6 of 18")


def test_profile_labels_and_importance_show_the_model():
    left, right = plotting.plot_profile(model(), axes(2), column="oil", at=blends().iloc[[5]])
    labels = [label.get_text().replace("\\", "") for label in left.get_yticklabels()]
    expected = model().predict(blends().iloc[[5] * 3].assign(oil=labels))
    assert labels[0] == "palm"
    close(left.lines[0].get_xdata(), expected.mean, 1e-7)
    close(right.lines[0].get_xdata(), expected.noise.sqrt(), 1e-7)
    left.figure.draw_without_rendering()  # "$x^$" is no valid mathematics

    highest, *others = (bar.get_width() for bar in plotting.plot_labels(model(), axes()).patches)
    assert all(abs(highest - each - 200) < 10 for each in others)
    palm = plotting.plot_labels(model(), axes()).patches[0]
    close(palm.get_x() + highest, model().predict(blends().assign(oil="palm")).mean.mean())
    with pytest.raises(ValueError, match=r"those are \['oil'\]"):
        plotting.plot_labels(model(), axes(), column="a")
    left, _ = plotting.plot_importance(model(), axes(2))
    assert left.get_yticklabels()[0].get_text() == "a"
    assert abs(left.patches[0].get_width() / (8 * blends().a.std()) - 1) < 0.3


@functools.cache
def design():
    random = np.random.default_rng(0)
    runs = pd.DataFrame(random.dirichlet([1, 1, 1], 24)[:, :2] * 10, columns=["t", "d"])
    runs["y"], runs["cost"] = 900 + 30 * runs.t + random.normal(size=24), 5 * runs.d + runs.t
    runs.loc[[2, 9], ["y", "cost"]], runs.loc[12, "y"] = np.nan, 1e6
    found = SequentialDesign(
        {"t": (0, 10), "d": (0, 10)},
        {"y": "maximize", "cost": "minimize"},
        constraints=[({"t": 1, "d": 1}, "<=", 10)],
        model_class=HomGP,
        run_id="run",
    )
    with pytest.warns(OutlierWarning):
        return found.tell(runs.assign(run=[*range(1, 24), "control"]))


def test_a_design_is_sliced_through_its_best_input_and_within_its_constraints():
    held = design().best().X.d.item()
    t, mean = plotting.plot_fit(design(), axes(), output="cost").lines[0].get_data()
    assert np.isnan(mean).tolist() == (t + held > 10).tolist()
    expected = design().models["cost"].predict({"t": t, "d": held}).mean
    close(mean[~np.isnan(mean)], expected[~np.isnan(mean)])
    for plot in (plotting.plot_mean, plotting.plot_noise, plotting.plot_replicates):
        assert plot(design(), axes()).get_xlabel() == "t"
    assert max(plotting.plot_leave_one_out(design(), axes()).get_xlim()) < 2000
    with pytest.raises(ValueError, match="Choose among"):
        plotting.plot_fit(design(), axes(), output="price")


def test_progress_has_the_best_mean_so_far_and_marks_failures_and_outliers():
    ax = plotting.plot_progress(design(), axes())
    means = design().model.predict(design().history.X).mean
    close(ax.lines[2].get_ydata(), means.cummax(dim=0).values)
    failed, outliers = ([line[0, 0] for line in each.get_segments()] for each in ax.collections)
    assert (failed, outliers) == ([3, 10], [13])
    costs = plotting.plot_progress(design(), axes(), output="cost").lines[2].get_ydata()
    close(costs[-1], design().models["cost"].predict(design().history.X).mean.min())
