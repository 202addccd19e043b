"""Exact ties are weak evidence: the rest of the data says what they mean."""

import warnings

import numpy as np
import pytest
import torch

import gpytorch_het as het
from tests.helpers import MODELS, UserGP, close


def table(sites, replicates=1, sd=30, seed=0):
    random = np.random.default_rng(seed)
    X = np.repeat(20 + 60 * random.random((sites, 2)), replicates, axis=0)
    return X, truth(X) + sd * random.standard_normal(len(X))


def truth(X):
    return 700 + 100 * np.sin(X[:, 0] / 10)


def with_duplicates(X, Y, rows):
    return np.r_[X, X[rows]], np.r_[Y, Y[rows]]


TEST_X = table(30, seed=1)[0]
UNREPLICATED = sorted(set(MODELS) - {"StochasticKriging"})


def assert_same(first, second):
    found, expected = first.predict(TEST_X), second.predict(TEST_X)
    close(found.mean, expected.mean)
    close(found.noise, expected.noise, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", UNREPLICATED)
@pytest.mark.parametrize("rows", [[0, 1, 2], [7, 7, 7]], ids=str)
def test_duplicate_rows_count_once(name, rows):
    X, Y = table(80)
    model = MODELS[name](*with_duplicates(X, Y, rows)).fit()
    assert_same(model, MODELS[name](X, Y).fit())
    assert model.replicates.num_runs == 83
    assert "duplicates, counted once rows 80, 81, 82" in " ".join(str(model).split())


@pytest.mark.slow
@pytest.mark.parametrize("route", ["update", "no refit", "summary", "float32", "log"])
def test_duplicate_rows_by_every_route(route):
    from botorch.models.transforms import Log

    (X, Y), options = table(80), {"outcome_transform": Log()} if route == "log" else {}
    expected, both = het.HetGP(X, Y, **options).fit(), with_duplicates(X, Y, [0, 1, 2])
    if route == "summary":
        data = het.Replicates.from_runs(*both)
        both = [het.Replicates.from_summary(data.sites, data.means, data.variances, data.counts)]
    if route in ("summary", "log"):
        return assert_same(het.HetGP(*both, **options).fit(), expected)
    duplicates = [part[:3].astype(np.float32 if route == "float32" else float) for part in (X, Y)]
    model = het.HetGP(X, Y).fit().update(*duplicates, refit=route != "no refit")
    close(model.noise(TEST_X), expected.noise(TEST_X), 0.02)


@pytest.mark.parametrize("kind", [het.HomoskedasticLikelihood, het.HeteroskedasticLikelihood])
def test_duplicate_rows_in_a_users_own_model(kind):
    X, Y = table(80)
    values = []
    for runs in ((X, Y / 100 - 7), with_duplicates(X, Y / 100 - 7, [0, 1, 2])):
        data = het.Replicates.from_runs(*runs)
        model = UserGP(data.sites, data.means, kind(data)).double()
        values.append(model.likelihood(model(data.sites)).log_prob(data.means))
    close(*values, 1e-3)  # the first guess at the noise follows the variance of all rows


@pytest.mark.parametrize("replicates", [1, 3])
def test_a_table_entered_twice(replicates):
    X, Y = table(60, replicates)
    with pytest.warns(het.DuplicateWarning, match="repeat others exactly"):
        model = het.HetGP(np.r_[X, X], np.r_[Y, Y]).fit()
    assert_same(model, het.HetGP(X, Y).fit())


def test_duplicate_rows_beside_real_replicates():
    X, Y = map(np.concatenate, zip(table(40), table(5, 3, seed=2), strict=True))
    assert_same(het.HetGP(*with_duplicates(X, Y, range(12))).fit(), het.HetGP(X, Y).fit())


def test_stochastic_kriging_takes_no_zero_variance_from_a_duplicate():
    X, Y = table(30, 2)
    Y[1] = Y[0]
    model = het.StochasticKriging(X, Y).fit()
    assert model.noise(X[:1]) > model.replicates.variances[1:].min()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("replicates", [2, 3])
def test_a_noise_free_simulator_is_recognised(name, replicates):
    X, Y = table(30, replicates, sd=0)
    assert MODELS[name](X, Y).fit().predict(TEST_X).noise.sqrt().max() < 0.01 * Y.std()


def test_ties_are_kept_on_request():
    X, Y = table(60)
    assert het.HomGP(np.r_[X, X], np.r_[Y, Y], robust=False).fit().noise(X).max() < 1e-6


@pytest.mark.parametrize("kind", [het.HomGP, het.HetGP, het.StochasticKriging])
def test_rounded_readings_are_not_taken_for_exact(kind):
    X, Y = table(60, 3, sd=6)
    model = kind(X, 20 * (Y / 20).round()).fit()
    assert (model.replicates.variances == 0).sum() > 10
    noise = model.noise(X).sqrt()  # noise and rounding together have an sd of 8.3
    assert noise.min() > 4
    assert noise.max() < 25


def test_counts_that_are_all_zero_get_little_noise():
    x = np.repeat(np.linspace(0, 1, 30), 6)
    model = het.HetGP(x, np.random.default_rng(0).poisson(40 * (x - 0.5).clip(0))).fit()
    found = model.predict([0.2, 0.9])
    assert found.noise[0] < 0.01 * found.noise[1]
    assert found.mean[0].abs() < 0.1


def test_chance_ties_of_counts_are_kept():
    X = table(40, 2)[0]
    Y = np.random.default_rng(0).poisson(2, len(X))
    assert_same(het.HomGP(X, Y).fit(), het.HomGP(X, Y, robust=False).fit())


def test_a_batch_told_twice():
    X, Y = table(60)
    design = het.SequentialDesign(torch.tensor([[20, 20], [80, 80]])).tell(X, Y)
    with pytest.warns(UserWarning, match=r"rows 0, 1, 2, 3, 4 .* Tell each run once"):
        design.tell(X[:5], Y[:5])
    close(design.model.noise(X), het.HetGP(X, Y).fit().noise(X), 0.02)


def test_duplicates_from_a_rounded_export():
    X, Y = table(80)
    model = het.HomGP(np.r_[X, X[:3]], np.r_[Y, Y[:3].round(2)]).fit()
    assert_same(model, het.HomGP(X, Y).fit())


def test_duplicate_rows_with_reported_variances():
    X, Y = table(40)
    model = het.HetGP(*with_duplicates(X, Y, [0, 1]), np.full(42, 900.0)).fit()
    close(model.predict(X).variance, het.HetGP(X, Y, np.full(40, 900.0)).fit().predict(X).variance)


@pytest.mark.slow
def test_a_tie_that_a_design_asked_for_shows_that_there_is_no_noise():
    def peak(X):
        return np.exp(-60 * ((X - 0.4) ** 2).sum(axis=1))

    design = het.SequentialDesign([[0, 0], [1, 1]], "maximize", seed=17)
    with warnings.catch_warnings():  # the first run on the peak may look like an outlier
        warnings.filterwarnings("ignore", "The values in")
        design.run(peak, 36, q=2)
    assert peak(design.best().X.numpy()) > 0.9 * design.history.Y.max().item()
