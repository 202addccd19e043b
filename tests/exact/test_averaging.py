"""The average over draws of the hyperparameters: against a dense one, and how it behaves."""

import copy
import functools
import pickle
import random
from typing import NamedTuple

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Log
from botorch.sampling.pathwise import draw_matheron_paths
from scipy import stats

import gpytorch_het as het
from gpytorch_het import HetGP, ModelWarning
from gpytorch_het.acquisition import IMSPE, KnowledgeGradient, LogNoisyEI
from gpytorch_het.diagnostics import leave_one_out
from gpytorch_het.sklearn import HetGPRegressor
from tests.acquisition.criteria import grid_rule
from tests.dense_draws import DenseMixture, conditioned
from tests.helpers import BOUNDS, DenseGP, close, points, runs, tensor, true_mean, true_noise

PLAIN = {"robust": False, "warp": False, "site_effect": False, "shape": False}
TWO_INPUTS = [slice(0, 1), slice(1, 2)]
# The last two are beyond the data, where a warp goes on as a straight line.
TEST_X = torch.cat([points(4), BOUNDS + tensor([[-9, -0.1], [9, 0.1]])])


def with_labels(X):
    """Append three label columns, which follow from the first input."""
    return torch.cat([X, torch.eye(3).double()[(7 * X[:, 0]).long() % 3]], dim=-1)


class Case(NamedTuple):
    model: HetGP
    dense: DenseMixture
    test_X: torch.Tensor


@functools.cache
def case(name):
    """Return a fitted model that tests share, and so must not change."""
    (X, Y), test_X, inputs, Yvar, options = runs(12, most=3), TEST_X, TWO_INPUTS, None, {}
    generator = np.random.default_rng(3)
    if name == "warp and site effect":
        options = {"warp": True, "site_effect": True}
    elif name == "isotropic":
        options = {"isotropic": True}
    elif name == "one input":
        X, test_X, inputs = X[:, :1], test_X[:, :1], inputs[:1]
    elif name == "labels":
        X, Y = runs(20, most=2)
        X, test_X, inputs = with_labels(X), with_labels(test_X), [*inputs, slice(2, 5)]
        Y = Y + X[:, 2:] @ tensor([0, 150, -90])
    elif name == "even noise":
        X = points(6, seed=2).repeat(2, 1)
        Y = true_mean(X) + 30 * tensor([1] * 6 + [-1] * 6) + tensor(generator.normal(0, 5, 12))
    elif name == "reported":
        Yvar = true_noise(X) * tensor(generator.uniform(0.5, 2, len(X)))
    model = HetGP(X, Y, Yvar, **PLAIN | options).fit()
    dense = DenseMixture(model, X, Y, inputs, Yvar)
    if name == "isotropic":
        dense.width = dense.width.max()
    return Case(model, dense, test_X)


LEARNED = ["plain", "warp and site effect", "isotropic", "one input", "labels", "even noise"]
every_case = pytest.mark.parametrize("name", [*LEARNED, "reported"])


def moments(model, X=TEST_X):
    found = model.predict(X)
    return torch.stack([found.mean, found.variance.sqrt(), found.noise.sqrt()])


def assert_posterior(posterior, expected, index=()):
    mean, covariance = expected
    close(posterior.mean[index][:, 0], mean)
    close(posterior.distribution.covariance_matrix[index], covariance, 1e-6)


def num_draws(model):
    return len(getattr(model.draws, "weights", ()))


# Against the dense mixture


@pytest.mark.slow
def test_the_cases_have_the_parts_that_they_are_for():
    first = {name: case(name).dense.draws[0] for name in [*LEARNED, "reported"]}
    assert {"main_effects", "noise_main_effects", "latents"} <= set(first["plain"])
    assert {"warp", "site_effect"} <= set(first["warp and site effect"])
    assert len(first["isotropic"]["lengthscale"]) == 1
    assert "main_effects" not in first["one input"]
    assert len(first["labels"]["main_effects"]) == 3
    assert "latents" in first["even noise"]
    assert "latents" not in case("even noise").dense.draws[-1]
    assert "noise" not in first["reported"]
    for name in first:
        dense = case(name).dense
        assert (dense.weights > 0).all()
        close(dense.weights.sum(), 1)
        assert np.ptp([values["lengthscale"][0] for values in dense.draws]) > 0.1


@pytest.mark.slow
@every_case
def test_predictions_equal_the_dense_mixture(name):
    model, dense, X = case(name)
    X = torch.cat([X, model.replicates.sites[:2]])
    (mean, covariance), found = dense.posterior(X), model.predict(X)
    noise = model.noise(X).numpy() if name == "reported" else dense.noise(X)
    close(found.mean, mean)
    close(found.variance, covariance.diagonal(), 1e-6)
    close(found.noise, noise)
    close(model.noise(X), noise)
    assert_posterior(model.posterior(X), (mean, covariance))
    noisy = model.posterior(X, observation_noise=True)
    assert_posterior(noisy, (mean, covariance + np.diag(noise)))

    batched = model.posterior(X.reshape(2, 2, 2, -1))
    for index in np.ndindex(2, 2):
        rows = np.arange(8).reshape(2, 2, 2)[index]
        assert_posterior(batched, (mean[rows], covariance[rows][:, rows]), index)


def test_many_points_at_once_are_predicted_as_a_few_are():
    model, X = case("warp and site effect").model, points(2500)
    close(moments(model, X)[:, ::250], moments(model, X[::250]))
    joint = model.posterior(X[:200]).distribution.covariance_matrix
    close(joint[::40, ::40], model.posterior(X[:200:40]).distribution.covariance_matrix)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warp and site effect", "labels", "even noise", "reported"])
def test_leave_one_out_equals_the_dense_mixture(name):
    model, dense, _ = case(name)
    (mean, variance), found = dense.leave_one_out(), leave_one_out(model)
    close(found.mean, mean, 1e-7)
    close(found.variance, variance, 1e-6)
    close(found.noise, model.noise(dense.sites))


@pytest.mark.slow
@every_case
def test_batched_fantasies_condition_the_normal_with_the_mixtures_moments(name):
    model, dense, X = case(name)
    new_X, new_Y = X[:4].reshape(2, 2, -1), tensor(np.linspace(4800, 5400, 12)).reshape(3, 2, 2, 1)
    found = model.condition_on_observations(new_X, new_Y).posterior(X[2:])
    for index in [(0, 1), (2, 0)]:
        x = new_X[index[1]]
        expected = dense.fantasy(X[2:], x, new_Y[index][:, 0], model.noise(x))
        assert_posterior(found, expected, index)


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNED)
def test_real_runs_condition_the_averaged_posterior(name):
    model, dense, X = case(name)
    new_X, new_Y = torch.cat([X[:2], X[:1], tensor(dense.X[:1])]), tensor([5100, 5200, 5130, 0])
    new_Y[-1] = dense.Y[0] + 20
    # Given the earlier runs at its site, a run's error is partly known, as they share its effect.
    rows = np.r_[dense.X[(dense.X[0] == dense.X).all(axis=1)], new_X]
    outputs = np.r_[dense.Y[(dense.X[0] == dense.X).all(axis=1)], new_Y]
    errors = np.tensordot(dense.weights, [dense.errors(each, rows) for each in dense.draws], 1)
    old, new = slice(len(rows) - 4), slice(-4, None)
    gain = np.linalg.solve(errors[old, old], errors[old, new]).T
    share = 1 - gain.sum(axis=1)
    values = (outputs[new] - gain @ outputs[old]) / share
    noise = (errors[new, new] - gain @ errors[old, new]) / np.outer(share, share)
    expected = conditioned(*dense.posterior(np.r_[new_X, X]), values, noise)
    updated = copy.deepcopy(model).update(new_X, new_Y, refit=False)
    in_steps = model.condition_on_observations(new_X[:1], new_Y[:1, None])
    for found in (updated, in_steps.condition_on_observations(new_X[1:], new_Y[1:, None])):
        assert_posterior(found.posterior(X), expected)
        close(found.noise(X), dense.noise(X))


def test_reported_runs_condition_it_with_their_variances():
    model, dense, X = case("reported")
    new_Y, new_Yvar = np.array([5100.0, 5200]), np.array([400.0, 2500])
    updated = copy.deepcopy(model).update(X[:2], new_Y, new_Yvar, refit=False)
    assert_posterior(updated.posterior(X), dense.fantasy(X, X[:2], new_Y, new_Yvar))


def test_unbatched_fantasies_condition_it_too():
    model, dense, X = case("warp and site effect")
    new_Y, noise = tensor([5100, 5200]), tensor([400, 2500])
    for row in (slice(1), slice(1, 2)):
        scaled_noise = noise[row, None] / dense.scale**2
        model = model.condition_on_observations(X[row], new_Y[row, None], scaled_noise)
    assert_posterior(model.posterior(X), dense.fantasy(X, X[:2], new_Y, noise))


def test_other_outputs_are_given_to_each_draw():
    model, dense, X = case("plain")
    moved = copy.deepcopy(model)
    moved.set_train_data(targets=model.train_targets + 0.5)
    assert_posterior(moved.posterior(X), dense.posterior(X, dense.X, dense.Y + dense.scale / 2))


@pytest.mark.slow
@pytest.mark.parametrize("later_runs", [0, 2])
@pytest.mark.parametrize("name", ["warp and site effect", "labels"])
def test_sample_paths_have_the_mean_and_the_covariance_of_the_posterior(name, later_runs):
    model, _, X = case(name)
    if later_runs:
        model = model.condition_on_observations(X[:2], tensor([[5100], [5200]]))
    posterior = model.posterior(X).distribution
    # Each call has frequencies of its own, whose error does not fall with more paths.
    samples = torch.cat([draw_matheron_paths(model, torch.Size([200]))(X) for _ in range(10)])
    sd = posterior.variance.sqrt()
    close((samples.mean(dim=0) - posterior.mean) / sd, 0 * sd, atol=0.15)
    close(samples.T.cov() / sd.outer(sd), posterior.covariance_matrix / sd.outer(sd), 0.3)


@pytest.mark.parametrize("site_effect", [False, True])
def test_sample_weights_divide_the_noise_under_each_draw(site_effect):
    X, Y = (part.numpy() for part in runs(12, most=3))
    weights = np.random.default_rng(0).uniform(20, 90, len(X))
    regressor = HetGPRegressor(**PLAIN | {"site_effect": site_effect}).fit(X, Y, weights)
    dense = DenseMixture(regressor.model_, X, Y, TWO_INPUTS)
    errors = functools.partial(dense.errors, row_weights=weights / weights.mean())
    mean, covariance = dense.posterior(TEST_X, errors=errors)
    found_mean, found_sd = regressor.predict(TEST_X.numpy(), return_std=True)
    close(found_mean, mean)
    close(found_sd**2, covariance.diagonal() + dense.noise(TEST_X), 1e-6)


with_pending_runs = pytest.mark.parametrize("num_pending", [0, 2])


def given_pending(dense, X, pending):
    """Return the moments at ``X`` once the pending runs have come out at their mean."""
    if not len(pending):
        return dense.posterior(X)
    return dense.fantasy(X, pending, dense.posterior(pending)[0], dense.noise(pending))


@pytest.mark.slow
@with_pending_runs
def test_imspe_equals_the_dense_mixture(num_pending):
    (model, dense, _), pending, X = case("plain"), points(num_pending, seed=4), points(2, seed=5)
    nodes, weights = grid_rule(BOUNDS, 12)
    _, covariance = given_pending(dense, nodes, torch.cat([pending, X]))
    options = {"X_pending": pending if num_pending else None}
    expected = [weights.numpy() @ covariance.diagonal()]
    close(-IMSPE(model, nodes=nodes, weights=weights, **options)(X), expected, 1e-6)
    close(-IMSPE(model, BOUNDS, **options)(X), expected, 0.03)  # the grid here is coarse


@pytest.mark.slow
@with_pending_runs
def test_improvement_and_knowledge_equal_the_dense_mixture(num_pending):
    (model, dense, _), pending = case("plain"), points(num_pending, seed=4)
    X, options = points(12, seed=5), {"X_pending": pending if num_pending else None}
    mean, covariance = given_pending(dense, np.r_[X, dense.sites, pending], pending)
    known = np.arange(len(X), len(mean))
    sd = np.sqrt(covariance.diagonal()[: len(X)])
    z = (mean[: len(X)] - mean[known].max()) / sd
    improvement = sd * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    close(LogNoisyEI(model, **options)(X[:, None]).exp(), improvement, 1e-6)

    outcomes, rises = np.linspace(-8, 8, 8001), []
    for i, noise in enumerate(dense.noise(X)):
        choices = np.r_[known, i]
        slopes = covariance[i, choices] / np.sqrt(covariance[i, i] + noise)
        best = (mean[choices] - mean[choices].max() + np.outer(outcomes, slopes)).max(axis=1)
        rises.append(np.average(best, weights=stats.norm.pdf(outcomes)))
    close(KnowledgeGradient(model, **options)(X[:, None]), rises, 1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["warp and site effect", "even noise"])
def test_gradients_equal_finite_differences(name):
    model, new_Y = case(name).model, tensor([[[5100], [5200]]])
    imspe, improvement = IMSPE(model, nodes=points(20)), LogNoisyEI(model)

    def everything(unit):
        X = torch.lerp(*BOUNDS, unit)
        fantasy = model.condition_on_observations(X[None], new_Y).posterior(TEST_X[:2])
        covariance = model.posterior(X).distribution.covariance_matrix
        parts = *moments(model, X), covariance, fantasy.mean, fantasy.variance
        return [part.sum() for part in (*parts, imspe(X), improvement(X[:1]))]

    unit, direction = tensor(np.random.default_rng(7).random((2, 2, 2)))
    above, below = (everything(unit + step * direction) for step in (1e-5, -1e-5))
    for value, high, low in zip(everything(unit.requires_grad_()), above, below, strict=True):
        (gradient,) = torch.autograd.grad(value, unit, retain_graph=True)
        close((gradient * direction).sum(), (high - low) / 2e-5, 1e-4, atol=1e-5)


# Behaviour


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


@pytest.mark.parametrize(("sites", "inputs", "is_averaged"), [(79, 2, 1), (80, 2, 0), (80, 3, 1)])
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
