import numpy as np
import pytest
import torch
from gpytorch.means import ConstantMean
from scipy.special import logsumexp
from scipy.stats import norm

from gpytorch_het import HetGP, HomGP
from gpytorch_het.acquisition import LogNoisyEI
from tests.helpers import close, objective, points, runs, simulate, tensor, true_noise

GRID = np.linspace(0, 1, 30)


def draws(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def test_the_variational_objective_is_a_close_lower_bound_on_the_evidence():
    Y = np.array([0.3, -1.2, 0.8, 2.0, 0.1])
    model = HetGP(np.zeros(5), Y, outcome_transform=None)
    model.fix(mean=0, outputscale=2, noise=0.7, noise_outputscale=1.5).fit()
    g = np.linspace(-12, 12, 2001)
    covariances = 2 + np.exp(g)[:, None, None] * np.eye(5)
    quadratic = np.linalg.solve(covariances, Y[:, None])[..., 0] @ Y
    likelihood = -0.5 * (quadratic + np.linalg.slogdet(2 * np.pi * covariances)[1])
    evidence = logsumexp(likelihood + norm.logpdf(g, np.log(0.7), 1.5**0.5)) + np.log(g[1] - g[0])
    assert evidence - 0.15 < objective(model, priors=False) < evidence


def test_noise_is_learned_without_replicates():
    X = points(250)
    ratio = HetGP(X, simulate(X)).fit().noise(points(100, seed=2)) / true_noise(points(100, seed=2))
    assert ratio.log().square().mean().sqrt() < 0.3  # the true log variance has sd 1.15


@pytest.mark.slow
@pytest.mark.parametrize("name", ["variational", "joint"])
@pytest.mark.parametrize("replicates", [1, 10])
def test_constant_noise_is_left_constant(name, replicates):
    x = np.repeat(np.linspace(0, 1, 200 // replicates), replicates)
    fits = [HetGP(x, np.sin(6 * x) + 0.2 * draws(200, seed), objective=name) for seed in range(3)]
    logs = torch.stack([model.fit().noise(GRID).log() for model in fits])
    # A single sample can look heteroskedastic by chance. The noise's own sampling error is 0.1.
    assert logs.std(dim=1).median() < (0.3 if name == "variational" else 0.7)  # joint overfits
    assert abs(logs.exp().mean().log() - np.log(0.04)) < 0.3


def test_the_joint_fit_falls_back_to_the_homoskedastic_one():
    X, Y = runs()
    model = HetGP(X, Y, objective="joint")
    # A start that is upside down and far too low, and no time to recover from it.
    model.start_from(latents=5 - true_noise(model.replicates.sites).log())
    found = model.fit(max_iterations=1).predict(points(5))
    expected = HomGP(X, Y).fit().predict(points(5))
    close(found.noise, expected.noise, 1e-6)
    close(found.mean, expected.mean, 1e-6)


@pytest.mark.slow
def test_the_joint_fit_learns_varying_noise():
    model = HetGP(*runs(60, 10, 20), objective="joint").fit()
    # Constant noise would give 1.
    assert (model.noise(points(50)) / true_noise(points(50))).log().abs().mean() < 0.5


def test_noise_over_six_orders_of_magnitude_is_recovered():
    x = np.repeat(GRID, 20)
    model = HetGP(x, np.sin(6 * x) + 10 ** (3 * x - 3.5) * draws(len(x))).fit()
    assert (model.noise(GRID).log10() - tensor(6 * GRID - 7)).abs().max() < 0.2


@pytest.mark.parametrize("site", [0, 14])
def test_one_silent_site_harms_nothing(site):
    x = np.repeat(GRID, 50)
    y = np.sin(6 * x) + (0.1 + 0.2 * x) * draws(len(x))
    before = HetGP(x, y).fit().noise(GRID)
    y[x == GRID[site]] = np.sin(6 * GRID[site])
    assert (HetGP(x, y).fit().noise(GRID) / before).log().abs().max() < 0.35  # 49 runs are lost


def test_a_silent_region_is_found_quiet():
    x = np.repeat(GRID, 20)
    noise = HetGP(x, np.sin(6 * x) + 0.3 * (x > 0.5) * draws(len(x))).fit().noise(GRID)
    assert noise[:12].max() < 1e-3
    assert (noise[18:] / 0.09).log().abs().max() < 0.8


@pytest.mark.parametrize(("successes", "count"), [(16, 20), (4, 5)])
def test_a_peak_among_silent_sites_is_not_taken_for_noise(successes, count):
    x, y = np.repeat(np.linspace(0, 1, 11), count), np.zeros(11 * count)
    y[7 * count :][:successes] = 1
    model = HetGP(x, y)
    for _ in range(2):
        lower, upper = model.fit().predict([0.7]).interval(0.999, latent=True)
        assert lower < 0.8 < upper


def test_inference_mode_leaves_nothing_behind():
    model, X = HetGP(*runs()).fit(), points(2).requires_grad_()
    with torch.inference_mode():
        LogNoisyEI(model)(points(2))
    assert (
        torch.autograd.grad(model.predict(X).total_variance.sum() + LogNoisyEI(model)(X), X)[0]
        .ne(0)
        .all()
    )


def test_noise_is_differentiable_and_batched():
    model = HetGP(*runs()).fit()
    X = points(2, 3).requires_grad_()
    assert model.noise(X).shape == (2, 3)
    assert torch.autograd.gradcheck(model.noise, X, atol=1e-2, rtol=1e-4)


AWKWARD_NOISE = {
    "counts": lambda random, mean: random.poisson(mean),
    "zero-inflated": lambda random, mean: mean * (random.random(len(mean)) < 0.3) / 0.3,
    "log-normal": lambda random, mean: mean * np.exp(random.standard_normal(len(mean)) - 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD_NOISE)
@pytest.mark.parametrize("general", [False, True])
# The largest of 300 log-normal runs can be 30 times their median.
@pytest.mark.filterwarnings("ignore:.*left out as outliers")
def test_ties_and_outliers_are_not_fitted_one_by_one(name, general):
    random = np.random.default_rng(0)
    X = random.random((300, 2))
    truth = np.exp(6 * X[:, 0] - 4 if name == "counts" else X[:, 0])
    Y = AWKWARD_NOISE[name](random, truth)
    model = HetGP(X, Y, mean_module=ConstantMean() if general else None).fit()
    found = model.predict(random.random((300, 2)))
    assert "held smooth" in str(model)
    assert found.total_variance.max() < 10 * Y.var()
    assert abs(model.predict(X).mean.mean() / truth.mean() - 1) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("trend", "route"), [(0, "exact"), (10, "exact"), (0, "vecchia")])
@pytest.mark.parametrize("seed", range(3))
def test_a_signal_that_shows_only_where_it_is_quiet_is_not_taken_for_noise(seed, trend, route):
    x = np.linspace(100, 400, 150)
    mean, sd = 500 * np.sin(x / 8) + trend * x, 10 * np.exp((x - 100) / 40)
    found = HetGP(x, mean + sd * draws(150, seed), approximation=route).fit().predict(x[:30])
    assert (found.mean.numpy() - mean[:30]).std() < 60  # a flat mean misses by 350
    assert found.noise.sqrt().median() < 100
