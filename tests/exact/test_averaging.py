"""When a model averages over draws of its hyperparameters, and when it keeps the draws."""

import copy
import pickle
import random

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Log

import gpytorch_het as het
from gpytorch_het import HetGP, ModelWarning
from tests.dense_draws import DenseMixture
from tests.exact.averaged_models import (
    PLAIN,
    TEST_X,
    TWO_INPUTS,
    assert_posterior,
    case,
    moments,
    num_draws,
)
from tests.helpers import DenseGP, close, points, runs, tensor, true_mean


def test_a_fit_is_repeatable_and_leaves_the_global_random_state_alone():
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return pickle.dumps([legacy, random.getstate(), torch.get_rng_state().tolist()])

    expected = moments(case("plain").model)
    torch.manual_seed(91)
    before = states()
    close(moments(HetGP(*runs(12, most=3), **PLAIN).fit()), expected, 0)
    assert states() == before


def test_units_do_not_matter():
    (X, Y), factor, shift = runs(12, most=3), tensor([1e-4, 300]), tensor([2, -3e5])
    model = HetGP(X * factor + shift, 1e-6 * Y - 7, **PLAIN).fit()
    found = (moments(model, TEST_X * factor + shift) + tensor([[7], [0], [0]])) / 1e-6
    close(found, moments(case("plain").model), 1e-6)


def test_the_order_of_the_rows_does_not_matter():
    X, Y = runs(12, most=3)
    close(moments(HetGP(X.flip(0), Y.flip(0), **PLAIN).fit()), moments(case("plain").model), 1e-6)


@pytest.mark.slow
def test_the_draws_fade_out_as_sites_grow():
    counts = []
    for sites in (10, 70, 400):
        X = points(sites)
        Y = true_mean(X) + tensor(np.random.default_rng(0).normal(0, 60, sites))
        counts.append(num_draws(HetGP(X[:, :1], Y, **PLAIN).fit()))
    assert counts[0] > counts[1] >= counts[2] == 0


def assert_is_one_dense_gp(model):
    mean, covariance = DenseGP.like(model, *runs(12, most=3)).posterior(TEST_X)
    assert_posterior(model.posterior(TEST_X), (mean, covariance))
    close(model.predict(TEST_X).variance, covariance.diagonal(), 1e-6)


def test_without_averaging_it_is_the_gp_at_the_same_hyperparameters():
    model = HetGP(*runs(12, most=3), **PLAIN, average=False).fit()
    assert num_draws(model) == 0
    assert_is_one_dense_gp(model)
    for name, value in case("plain").model.hyperparameters.items():
        close(model.hyperparameters[name], value, 0)


CHANGES = {
    "start_from": lambda model: model.start_from(outputscale=4e4),
    "fix": lambda model: model.fix(lengthscale=[20, 0.3]),
    "in place": lambda model: model.mean_module.raw_constant.data.add_(0.1),
    "noise": lambda model: model.likelihood.noise_covar.latents.data.add_(0.1),
    "fix and fit": lambda model: model.fix(lengthscale=[20, 0.3]).fit(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_changing_a_parameter_drops_the_draws(change):
    model = copy.deepcopy(case("plain").model)
    model.predict(TEST_X)
    CHANGES[change](model)
    assert_is_one_dense_gp(model)


def test_a_new_fit_draws_again_and_keeps_a_fixed_mean():
    model = copy.deepcopy(case("plain").model).fix(mean=4900.0).fit()
    dense = DenseMixture(model, *runs(12, most=3), TWO_INPUTS)
    close(
        [dense.offset + dense.scale * v["mean"][0] for v in dense.draws], [4900] * num_draws(model)
    )
    assert_posterior(model.posterior(TEST_X), dense.posterior(TEST_X))


def unfitted(name):
    _, dense, _ = case(name)
    options = {"warp": True, "site_effect": True} if name == "warp and site effect" else {}
    return HetGP(dense.X, dense.Y, dense.Yvar, **PLAIN | options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warp and site effect", "labels", "even noise", "reported"])
def test_copies_predict_the_same(name, tmp_path):
    model, _, X = case(name)
    expected = moments(model, X)
    model.save(tmp_path / "model.npz")
    loaded = unfitted(name)
    loaded.load_state_dict(model.state_dict())
    pickled = pickle.loads(pickle.dumps(model))
    for each in (het.load(tmp_path / "model.npz"), loaded, pickled, copy.deepcopy(model)):
        assert num_draws(each) == num_draws(model)
        close(moments(each, X), expected, 1e-10)


def test_a_saved_model_keeps_runs_that_were_added_without_a_fit(tmp_path):
    model = copy.deepcopy(case("plain").model).update(TEST_X[:2], [5100, 5200], refit=False)
    model.save(tmp_path / "model.npz")
    close(moments(het.load(tmp_path / "model.npz")), moments(model), 1e-10)


def test_the_state_dict_of_a_model_list_carries_the_draws():
    names = ["plain", "even noise"]
    source = ModelListGP(*(copy.deepcopy(case(name).model) for name in names))
    target = ModelListGP(*map(unfitted, names))
    target.load_state_dict(source.state_dict())
    close(target.posterior(TEST_X).mean, source.posterior(TEST_X).mean, 1e-10)
    close(target.posterior(TEST_X).variance, source.posterior(TEST_X).variance, 1e-10)


def test_a_state_dict_replaces_the_draws_even_at_equal_hyperparameters():
    averaged = case("plain").model
    single = HetGP(*runs(12, most=3), **PLAIN, average=False).fit()
    model = copy.deepcopy(averaged)
    for source in (single, averaged):
        model.predict(TEST_X)
        model.load_state_dict(source.state_dict())
        close(moments(model), moments(source), 1e-10)


def test_a_model_with_one_estimate_ignores_the_draws_of_a_state_dict():
    single = HetGP(*runs(12, most=3), **PLAIN, average=False).fit()
    expected = moments(single)
    single.load_state_dict(case("plain").model.state_dict())
    close(moments(single), expected, 1e-10)


def test_a_mean_that_comes_from_the_far_tail_brings_a_warning():
    X, Y = [[10.0], [50.0], [90.0]], [1.0, 1e6, 1e3]
    model = HetGP(X, Y, outcome_transform=Log(), robust=False).fit()
    with pytest.warns(ModelWarning, match="far tail"):
        found = model.predict([[30.0]])
    assert Y[0] < found.quantile(0.5) < Y[1] < found.mean


@pytest.mark.slow
def test_draws_are_not_kept_for_more_sites_than_a_fit_would_average(monkeypatch):
    model, _, X = case("plain")
    monkeypatch.setattr("gpytorch_het.exact.draws.MAX_SITES", model.replicates.num_sites + 1)
    for count, is_averaged in ((1, True), (2, False)):
        updated = model.condition_on_observations(X[:count], tensor([[5100]] * count))
        assert ("averaged over" in str(updated)) == is_averaged


@pytest.mark.parametrize(
    ("sites", "inputs", "is_averaged"), [(80, 1, 0), (159, 2, 1), (160, 2, 0), (240, 3, 1)]
)
def test_dense_sites_in_a_plane_need_no_average(sites, inputs, is_averaged, monkeypatch):
    monkeypatch.setattr("gpytorch_het.fitting.averaging._number_of_draws", lambda share: 5)
    X = np.random.default_rng(0).uniform(-40, 900, (sites, inputs))
    Y = np.random.default_rng(1).normal(5e3 + X[:, 0], 50)
    assert ("averaged over" in str(HetGP(X, Y, **PLAIN).fit())) == is_averaged


def test_many_sites_take_the_optima_as_their_draws(monkeypatch):
    with_chains = num_draws(case("plain").model)
    monkeypatch.setattr("gpytorch_het.fitting.averaging._MAX_SITES_FOR_CHAINS", 11)
    X, Y = runs(12, most=3)
    model = HetGP(X, Y, **PLAIN).fit()
    assert 1 <= num_draws(model) < with_chains
    assert_posterior(
        model.posterior(TEST_X), DenseMixture(model, X, Y, TWO_INPUTS).posterior(TEST_X)
    )
