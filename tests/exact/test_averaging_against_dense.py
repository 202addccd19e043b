"""The average over draws of the hyperparameters, against a mixture of dense GPs."""

import copy
import functools

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from scipy import stats

from gpytorch_het.acquisition import IMSPE, KnowledgeGradient, LogNoisyEI
from gpytorch_het.diagnostics import leave_one_out
from gpytorch_het.sklearn import HetGPRegressor
from tests.acquisition.criteria import grid_rule
from tests.dense_draws import DenseMixture, conditioned
from tests.exact.averaged_models import (
    LEARNED,
    PLAIN,
    TEST_X,
    TWO_INPUTS,
    assert_posterior,
    case,
    every_case,
    moments,
)
from tests.helpers import BOUNDS, close, points, runs, tensor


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
