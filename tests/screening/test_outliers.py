"""Outliers are named and spoil nothing. Awkward but correct data are left alone."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Log

import gpytorch_het as het
from gpytorch_het import acquisition, diagnostics
from gpytorch_het.screening.row_predictions import Sample
from tests.helpers import MODELS, UserGP, close

GRID = np.linspace(200, 300, 21)


def truth(x):
    return 60 - (x - 230) ** 2 / 200


def table(sites=20, replicates=3):
    x = np.repeat(np.linspace(200, 300, sites), replicates)
    return x, truth(x) + np.random.default_rng(0).standard_normal(len(x))


def spoiled(values, **sizes):
    x, y = table(**sizes)
    y[list(values)] = list(values.values())
    return x, y, np.delete(np.arange(len(y)), list(values))


def warns_of_outliers(rows):
    return pytest.warns(het.OutlierWarning, match=f"rows? {', '.join(map(str, rows))} .* left out")


ERRORS = {
    "decimal point": {40: 505.0},
    "two glitches": {11: 160.3, 47: -41.2},
    "missing": {3: -999, 4: -999, 20: -999, 33: -999, 50: -999},
    "overflow": {30: 1e30},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("error", ERRORS)
def test_the_fit_is_that_without_the_outliers(name, error):
    x, y, rest = spoiled(ERRORS[error], sites=15, replicates=4)
    with warns_of_outliers(ERRORS[error]):
        model = MODELS[name](x, y).fit()
    found, expected = model.predict(GRID), MODELS[name](x[rest], y[rest]).fit().predict(GRID)
    close(found.mean, expected.mean)
    close(found.total_variance, expected.total_variance, 1e-6)
    assert model.replicates.num_runs == 60
    assert "left out as outliers" in str(model)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(MODELS) - {"StochasticKriging"}))
def test_an_unreplicated_outlier_survives_files_and_updates(name, tmp_path):
    x, y, _ = spoiled({25: 520.0}, sites=40, replicates=1)
    with warns_of_outliers([25]):
        MODELS[name](x, y).fit().save(tmp_path / "model")
    model = het.load(tmp_path / "model")
    for shift in range(2):  # the update must not warn of the same row again
        close(model.predict(GRID).mean, truth(GRID), rtol=0, atol=3)
        model.update(x[24:26], truth(x[24:26]) + np.random.default_rng(1).normal(size=2) + shift)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("refit", [True, False])
def test_an_outlier_in_an_update(name, refit):
    model = MODELS[name](*table()).fit()
    before = model.predict(GRID).mean
    with warns_of_outliers([60]):
        model.update(table()[0][30:31], [580.0], refit=refit)
    close(model.predict(GRID).mean, before, rtol=0, atol=1)


def test_a_warning_that_is_an_error_leaves_the_model_as_it_was():
    model = het.HetGP(*table()).fit()
    before = str(model)
    with pytest.raises(het.OutlierWarning):
        model.update([250.0], [580.0])
    assert str(model) == before


@pytest.mark.slow
def test_tools_keep_one_row_for_each_site():
    x, y, rest = spoiled({25: 520.0}, sites=40, replicates=1)
    with warns_of_outliers([25]):
        model, local, clustered = (
            MODELS[n](x, y).fit() for n in ("HetTP", "LocalGP", "ClusteredGP")
        )
    clean, found = het.HetTP(x[rest], y[rest]).fit(), diagnostics.leave_one_out(model)
    close(found.variance[rest], diagnostics.leave_one_out(clean).variance)
    close(found.variance[25:26], clean.predict(x[25:26]).variance)
    close(diagnostics.log_likelihood(model), diagnostics.log_likelihood(clean))
    assert np.isfinite(diagnostics.compare(model, copy.deepcopy(model), folds=2).difference)
    assert acquisition.allocate_replicates(model, [200, 300], 400)[25] == 0
    assert local.local_fits(x[26:27]).rows[0, 0] == 26
    assert len(clustered.labels) == 40


@pytest.mark.parametrize("form", ["summary", "log", "reports"])
def test_other_forms_of_data(form):
    x, y, _ = spoiled({40: 5050.0})
    data = het.Replicates.from_runs(x, y)
    summary = het.Replicates.from_summary(data.sites, data.means, data.variances, data.counts)
    arguments = {"summary": [summary], "log": [x, y], "reports": [x, y, np.ones(60)]}[form]
    with warns_of_outliers([13 if form == "summary" else 40]):
        model = het.HetGP(*arguments, **({"outcome_transform": Log()} if form == "log" else {}))
    close(model.fit().predict(GRID).mean, truth(GRID), rtol=0, atol=2)


def test_a_run_reported_as_unreliable_is_no_outlier():
    x, y, _ = spoiled({40: 505.0})
    assert "outliers" not in str(het.HetGP(x, y, np.where(y > 100, 1e5, 1.0)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [het.HomoskedasticLikelihood, het.HeteroskedasticLikelihood])
def test_in_a_users_own_model(kind):
    x, y, _ = spoiled({40: 505.0})
    data = het.Replicates.from_runs(x / 100, y / 10 - 5)
    with warns_of_outliers([40]):
        model = UserGP(data.sites, data.means, kind(data)).double()
    fit_gpytorch_mll(het.WoodburyMarginalLogLikelihood(model.likelihood, model))
    close(10 * model(torch.tensor(GRID / 100)).mean + 50, truth(GRID), rtol=0, atol=2)


def test_every_run_is_taken_on_request():
    x, y, _ = spoiled({40: 505.0})
    assert het.HomGP(x, y, robust=False).fit().noise(GRID).min() > 1000


def test_a_long_table():
    x, y, _ = spoiled({777: -999.0, 23_456: 5.2}, sites=15_000, replicates=2)
    with warns_of_outliers([777, 23_456]):
        het.LocalGP(x, y)


CORRECT = {
    "heavy tails": lambda random, x: random.standard_t(4, len(x)),
    "skew": lambda random, x: np.exp(0.7 * random.standard_normal(len(x))),
    "rare events": lambda random, x: random.random(len(x)) < 0.03,
    "zero-inflated": lambda random, x: (random.random(len(x)) < 0.2) * random.normal(9, 1, len(x)),
    "noise over two decades": lambda random, x: 10 ** (x / 50 - 5) * random.standard_normal(len(x)),
    "jump": lambda random, x: 50 * (x > 270) + 0.1 * random.standard_normal(len(x)),
    "narrow peak": lambda random, x: (
        50 * np.exp(-((x - 260) ** 2) / 8) + random.normal(size=len(x))
    ),
    "kink": lambda random, x: np.abs(x - 241),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CORRECT)
@pytest.mark.parametrize("replicates", [1, 4])
def test_awkward_but_correct_data_are_left_alone(name, replicates):
    x = table(60, replicates)[0]
    assert "outliers" not in str(het.HomGP(x, CORRECT[name](np.random.default_rng(0), x)))


@pytest.mark.slow
@pytest.mark.parametrize("is_real", [False, True])
def test_a_design_repeats_an_outlier_before_it_recommends_it(is_real):
    design = het.SequentialDesign([200, 300], "maximize").tell(*table())
    with warns_of_outliers([60]):
        design.tell([291.0], [414.0])
    assert abs(design.best().X - 230) < 15
    X = design.ask(3)
    assert (X == 291).sum() == 1
    design.tell([291.0], [413.0 if is_real else 41.0])
    assert (design.best().X == 291) == is_real


@pytest.mark.parametrize("code", [9999, -99.99, -1])
@pytest.mark.parametrize("transform", [None, Log()], ids=["plain", "log"])
def test_many_rows_with_a_code_for_missing(code, transform):
    rows = list(range(2, 80, 8))
    x, y, _ = spoiled(dict.fromkeys(rows, code), sites=80, replicates=1)
    with (
        pytest.raises(ValueError, match="positive")
        if transform and code < 0
        else warns_of_outliers(rows)
    ):
        het.HomGP(x, y, outcome_transform=transform)


def test_a_code_among_the_inputs():
    x, y = table()
    x[7] = -999
    with warns_of_outliers([7]):
        close(het.HetGP(x, y).fit().predict(GRID).mean, truth(GRID), rtol=0, atol=2)


def test_a_duplicated_outlier_does_not_confirm_itself():
    x, y, _ = spoiled({25: 520.3}, sites=40, replicates=1)
    with warns_of_outliers([25, 40]):
        het.HetGP(np.r_[x, x[25]], np.r_[y, y[25]])


@pytest.mark.filterwarnings("ignore::gpytorch_het.OutlierWarning")
@pytest.mark.filterwarnings("ignore::gpytorch_het.DuplicateWarning")
@pytest.mark.parametrize(("seed", "factor"), [(0, 1000), (3, 1), (4, 1), (10, 1)])
def test_a_table_entered_twice_has_the_outliers_of_one_copy(seed, factor):
    random = np.random.default_rng(seed)
    X = random.uniform(200, 300, (50, 4))
    Y = 700 * np.exp(np.sin(X[:, 0] / 10) + np.sin(X[:, 1] / 10) + X[:, 2] / 100)
    Y[Y.argmax()] *= factor
    rows = random.permutation(100) % 50
    once = het.HetGP(X, Y).training_data.screening.outliers
    twice = het.HetGP(X[rows], Y[rows]).training_data.screening.outliers
    assert twice.tolist() == np.flatnonzero(np.isin(rows, once)).tolist()
    assert factor == 1 or Y.argmax() in once


@pytest.mark.filterwarnings("ignore::gpytorch_het.DuplicateWarning")
@pytest.mark.parametrize("copied", [60, 48])
def test_copies_of_whole_numbers_do_not_hide_an_outlier(copied):
    x, y, _ = spoiled({7: 590}, sites=60, replicates=1)
    rows = np.r_[:60, :copied]
    with warns_of_outliers([7, 67]):
        het.HetGP(x[rows], (100 * y[rows]).round())


def test_tied_runs_do_not_predict_each_other():
    x, y = table(sites=30, replicates=1)
    rows = np.r_[:30, :20, :20]
    sample = Sample(het.Replicates.from_runs(x[rows], y[rows]), np.arange(70))
    errors = sample.leave_one_out(np.zeros(70, dtype=bool)).mean - y[rows]
    once = Sample(het.Replicates.from_runs(x, y), np.arange(30))
    expected = once.leave_one_out(np.zeros(30, dtype=bool)).mean - y
    close(errors[:20].std(), expected[:20].std(), 0.15)


@pytest.mark.parametrize(("last", "replicates"), [(200, 3), (225, 1)])
def test_a_control_or_a_dead_zone_is_no_code(last, replicates):
    x, y = table(40, replicates)
    model = het.HetGP(x, np.where(x <= last, 0, 500 + y))
    assert "outliers" not in str(model)


def test_a_whole_site_in_other_units_is_recommended_only_with_a_warning():
    x, y = table()
    design = het.SequentialDesign([200, 300], "maximize").tell(x, np.where(x == x[30], 10 * y, y))
    with pytest.warns(het.OutlierWarning, match="far from all others"):
        best = design.best()
    assert best.X.item() == x[30]


def runs_with_rare_label(temps):
    """Thirty runs of three solvents, and then runs of a fourth at these temperatures."""
    random = np.random.default_rng(0)
    solvents = ["water", "oil", "wax"] * 10 + ["glycol"] * len(temps)
    runs = pd.DataFrame({"temp": np.r_[random.uniform(20, 80, 30), temps], "solvent": solvents})
    return runs.assign(y=10 * runs.temp + random.normal(0, 30, len(runs)))


@pytest.mark.parametrize("temps", [[30, 45, 60, 75], [25, 75]])
def test_the_runs_of_a_label_confirm_each_other_unless_one_disagrees(temps):
    runs = runs_with_rare_label(temps)
    runs.loc[30:, "y"] += 3000
    found = het.HomGP(runs, "y").fit().predict(runs[30:])
    close(found.mean, runs.y[30:], 0.1)

    runs.loc[31:, "y"] -= 3000
    with warns_of_outliers([30]):
        het.HomGP(runs, "y").fit()


def test_errors_of_unlike_size_in_one_label_do_not_confirm_each_other():
    runs = runs_with_rare_label([25, 75])
    runs.loc[30:, "y"] += [3000, 30000]
    with warns_of_outliers([30, 31]):
        het.HomGP(runs, "y").fit()


def test_errors_that_share_a_number_by_chance_do_not_confirm_each_other():
    random = np.random.default_rng(0)
    X = random.uniform(20, 80, (60, 3))
    X[:2] = [[63.8, 25, 25], [63.8, 75, 75]]
    y = X.sum(axis=1) + random.normal(0, 2, 60)
    y[:2] += 3000
    with warns_of_outliers([0, 1]):
        het.HomGP(X, y).fit()
