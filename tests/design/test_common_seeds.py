"""Designs whose runs share seeds."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from scipy import stats

from gpytorch_het import HomGP, SequentialDesign, load
from gpytorch_het.design import common_seeds
from gpytorch_het.kernels.product import family_named
from gpytorch_het.linalg.seeded import MEAN_VARIANCE, Factors, Runs
from tests.helpers import close, correlation, tensor


def true_mean(x):
    return 7e3 - ((x - 230) / 10) ** 2


def true_sd(x):
    return 100 + (x - 100)


def simulator(X, seeds):
    """A seed moves all outputs together, by far more than the inputs near the optimum do."""
    draws = np.array([np.random.default_rng(seed).normal() for seed in seeds])
    return true_mean(X[:, 0]) + true_sd(X[:, 0]) / 4 * draws + np.sin(1e3 * X[:, 0] + seeds)


def test_noise_that_varies_gives_the_dense_gp():
    random = np.random.default_rng(0)
    x, new, shape = random.random((6, 2)), random.random((4, 2)), random.uniform(0.2, 5, 6)
    sites, seeds, y = random.integers(6, size=14), np.arange(14) // 4, random.normal(size=14)
    values = {"lengthscale": [0.4, 0.9], "seed_lengthscale": [0.7, 0.3], "outputscale": 1.3}
    values |= {"seed_outputscale": 0.5, "seed_offset": 0.8, "noise": 0.1}
    values |= {"seed_power": 0.9, "noise_power": 0.4}
    runs = Runs(tensor(x), torch.tensor(sites), torch.tensor(seeds), tensor(y), tensor(shape))
    factors = Factors(runs, family_named("matern52"), {k: tensor(v) for k, v in values.items()})

    def kernel(first, second):
        return MEAN_VARIANCE + 1.3 * correlation("matern52", first, second, np.array([0.4, 0.9]))

    X, shape = x[sites], shape[sites]
    of_seed = 0.8 + 0.5 * correlation("matern52", X, X, np.array([0.7, 0.3]))
    is_same_seed = seeds[:, None] == seeds
    scaled = of_seed * np.outer(shape, shape) ** 0.45 * is_same_seed
    covariance = kernel(X, X) + scaled + np.diag(0.1 * shape**0.4)
    weights = np.linalg.solve(covariance, kernel(X, new)).T
    posterior = factors.mean_posterior()
    at = posterior.project(tensor(new))
    close(factors.log_likelihood(), stats.multivariate_normal(cov=covariance).logpdf(y), 1e-8)
    close(at.mean, weights @ y, 1e-8)
    close(posterior.covariance(at, at), kernel(new, new) - weights @ kernel(X, new), 1e-8)
    is_pair = is_same_seed & ~np.eye(14, dtype=bool)
    close(factors.unshared_seed_variance(), 1.3 - of_seed[is_pair].mean(), 1e-8)


def test_later_runs_in_a_small_region_do_not_spoil_the_rest(monkeypatch):
    monkeypatch.setattr(common_seeds, "_MAX_FITTED_RUNS", 40)
    monkeypatch.setattr(common_seeds, "_MAX_RUNS", 70)
    spread = np.linspace(100, 400, 30).reshape(5, 6).T.ravel()
    x, seeds = np.r_[spread, 230 + np.sin(np.arange(70))], np.arange(100) // 5
    y = true_mean(x) + 5 * np.sin(7 * seeds**2) + np.sin(1e3 * x)
    model = common_seeds.CommonSeedsGP(HomGP(x, y, robust=False).fit(), torch.tensor(seeds))
    close(model.predict(spread).mean, true_mean(spread), 0, 10)


def require_shared_seeds(runs):
    assert not runs.duplicated([runs.columns[0], "seed"]).any()
    assert runs.seed.value_counts().max() == 5
    assert runs.seed.nunique() <= 0.5 * len(runs)


@pytest.mark.slow
def test_differences_show_through_the_noise_and_the_interval_is_for_all_seeds(tmp_path):
    design = SequentialDesign([100, 400], "maximize", common_seeds=True).run(simulator, 60, q=10)
    runs = design.to_frame()
    require_shared_seeds(runs)
    best = design.best(anywhere=True)
    x = best.X.item()
    assert true_mean(x) > 7e3 - 15  # a quarter of the sd of a run

    # However many runs there are, the mean is no better known than the seeds allow.
    error_of_seeds = true_sd(x) / 4 / runs.seed.nunique() ** 0.5
    assert 0.4 < best.prediction.variance.sqrt() / error_of_seeds < 2.5
    lower, upper = best.prediction.interval(0.9999, latent=True)
    assert lower < true_mean(x) < upper
    assert 0.3 < design.model.noise(best.X).sqrt() / (true_sd(x) / 4) < 2.5
    close(design.model.predict(best.X).mean, best.prediction.mean)
    assert "seeds" in str(design.model)
    with pytest.raises(UnsupportedError, match="Save the design"):
        design.model.save(tmp_path / "model")


@pytest.mark.slow
def test_a_checkpoint_goes_on_with_the_same_seeds_and_workers_share_them(tmp_path):
    def build(**options):
        return SequentialDesign([100, 400], "maximize", common_seeds=True, **options)

    path = tmp_path / "design.npz"
    build(checkpoint=path).run(simulator, 13, q=3)
    resumed = build(checkpoint=path).run(simulator, 16, q=3)
    assert resumed.to_frame().equals(build().run(simulator, 16, q=3).to_frame())
    with ThreadPoolExecutor(2) as pool:
        runs = load(path).run(simulator, 20, executor=pool).to_frame()
    require_shared_seeds(runs)
    close(runs.y, simulator(runs.iloc[:, :1].to_numpy(), runs.seed.to_numpy(int)))


def test_a_simulator_must_take_the_seeds():
    with pytest.raises(ValueError, match="needs an argument named seeds"):
        SequentialDesign([0, 1], common_seeds=True).run(lambda X: X[:, 0], 5)
