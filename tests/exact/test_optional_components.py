"""What the evidence adds to the published model."""

import pickle

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import ScaleKernel
from scipy.integrate import trapezoid

import gpytorch_het as het
from gpytorch_het import HetGP
from gpytorch_het.acquisition import IMSPE, LogNoisyEI
from gpytorch_het.diagnostics import evaluate, log_likelihood, outliers
from tests.helpers import (
    BOUNDS,
    DenseGP,
    close,
    correlation,
    points,
    runs,
    simulate,
    tensor,
    true_mean,
)

# The largest of some log-normal runs can pass for an outlier.
pytestmark = pytest.mark.filterwarnings("ignore:The values in")

PUBLISHED = {"warp": False, "site_effect": False, "shape": False, "average": False}


def shared_errors(seed, sites=60):
    random, X = np.random.default_rng(seed), points(sites, seed=seed)
    Y = true_mean(X) + tensor(random.normal(0, 60, sites))
    return X.repeat(4, 1), Y.repeat(4) + tensor(random.normal(0, 15, 4 * sites))


def skewed(seed, size=300):
    X = points(size, seed=seed)
    return X, true_mean(X) + tensor(np.random.default_rng(seed + 50).exponential(60, size) - 60)


def steep(seed, size=120):
    X = points(size, seed=seed)
    doses = (X[:, 0] + 30) / 80
    noise = tensor(np.random.default_rng(seed + 50).normal(0, 8, size))
    return X, 5000 + 300 * (3 * (doses + 0.01).log()).sin() + noise


def positive(seed, size=200):
    X = points(size, seed=seed)
    noise = tensor(np.random.default_rng(seed + 50).normal(0, 0.6, size))
    return X, 1e4 * ((true_mean(X) - 5000) / 300 + noise).exp()


def with_mild_outliers(seed, size=200):
    X = points(size, seed=seed)
    Y = simulate(X, seed + 50)
    Y[:6] += 14 * tensor([1, -1] * 3) * 15 * ((X[:6, 0] + 30) / 40).exp()
    return X, Y


CASES = {
    "site effect": (shared_errors, {}, {"site_effect": False}),
    "skewed upward": (skewed, {}, {"shape": False}),
    "warped inputs": (steep, {}, {"warp": False}),
    "logarithm": (positive, {"outcome_transform": "auto"}, {"shape": False}),
}


@pytest.mark.slow
@pytest.mark.parametrize("words", CASES)
def test_an_addition_is_chosen_named_and_predicts_better(words):
    data, on, off = CASES[words]
    chosen, plain = (HetGP(*data(0), **options).fit() for options in (on, off))
    assert words in str(chosen)
    assert words not in str(plain)
    scores = [evaluate(model, *data(1, 2000)) for model in (chosen, plain)]
    assert scores[0].nlpd < scores[1].nlpd - 0.02
    assert 0.85 < scores[0].coverage < 0.995


@pytest.mark.slow
@pytest.mark.parametrize("words", CASES)
def test_an_addition_survives_copying_and_updating(words, tmp_path):
    data, on, _ = CASES[words]
    model, X = HetGP(*data(0), **on).fit(), points(5)
    model.save(tmp_path / "saved")
    blank = HetGP(*data(0), **on)
    blank.load_state_dict(model.state_dict())
    expected = torch.stack(model.predict(X).interval())
    for twin in (blank, het.load(tmp_path / "saved"), pickle.loads(pickle.dumps(model))):
        close(torch.stack(twin.predict(X).interval()), expected)
        for refit, size in ((False, 2), (True, 3)):
            assert words in str(twin.update(*data(size, size), refit=refit))


@pytest.mark.slow
def test_without_averaging_ordinary_runs_get_the_published_model():
    def is_published(seed):
        X, Y = runs(30, seed=seed)
        models = HetGP(X, Y, average=False), HetGP(X, Y, **PUBLISHED)
        found = [model.fit().predict(X).interval()[0] for model in models]
        return torch.allclose(*found, rtol=0, atol=3)

    assert sum(map(is_published, range(6))) >= 4


def test_fixed_hyperparameters_get_no_additions():
    values = HetGP(*steep(0), warp=False).fit().hyperparameters
    assert HetGP(*steep(0)).fix(**values).fit().hyperparameters.keys() == values.keys()


def test_a_site_effect_equals_the_dense_gp_with_a_shared_error():
    (X, Y), new = shared_errors(0, 15), points(7, seed=9)
    model = HetGP(X, Y, **PUBLISHED | {"site_effect": True}).fit()
    effect = model.hyperparameters["site_effect"].item()

    def dense(X, Y):
        found = DenseGP.like(model, X, Y, model.noise(X) - effect)
        found.matrix += effect * (X[:, None] == X).all(dim=-1).numpy()
        return found

    close(model.predict(new).mean, dense(X, Y).posterior(new)[0])
    close(model.predict(new).variance, dense(X, Y).variance(new), 1e-6)
    close(log_likelihood(model), dense(X, Y).log_likelihood())
    for run in (X[:1], new[:1]):  # a replicate teaches less than a run at a new site
        after = dense(torch.cat([X, run]), torch.cat([Y, Y[:1]])).variance(new).mean()
        close(-IMSPE(model, nodes=new)(run[None])[0], after, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("words", ["skewed upward", "logarithm"])
def test_the_density_the_quantiles_the_moments_and_the_samples_agree(words):
    data, on, _ = CASES[words]
    model = HetGP(*data(0), **on).fit()
    one, many = (model.predict(points(1).expand(size, 2)) for size in (1, 20001))
    grid = torch.linspace(one.quantile(1e-8).item(), one.quantile(1 - 1e-7).item(), 20001).double()
    density, below = many.log_prob(grid).exp(), grid < one.quantile(0.9)
    close(trapezoid(density, grid), 1.0, 1e-3)
    close(trapezoid(density * below, grid), 0.9, 3e-3)
    close(trapezoid(density * grid, grid), one.mean[0], 2e-3)
    close(trapezoid(density * (grid - one.mean) ** 2, grid), one.total_variance[0], 1e-2)
    close((one.sample(20000, seed=0) < one.quantile(0.9)).double().mean(), 0.9, 0.015)


@pytest.mark.slow
def test_counts_with_zeros_get_no_negative_interval():
    X = points(200)
    Y = np.random.default_rng(0).poisson(((true_mean(X) - 5000) / 150).exp())
    model = HetGP(X, Y, outcome_transform="auto").fit()
    found = model.predict(X)
    assert (found.interval(0.999)[0] >= 0).all()
    assert found.log_prob(Y).isfinite().all()
    close(found.mean.mean(), Y.mean(), 0.15)


@pytest.mark.slow
def test_auto_follows_the_signs_of_the_outputs():
    X, Y = positive(0, 100)
    model = HetGP(X, Y, outcome_transform="auto").fit()
    assert LogNoisyEI(model)(X[:3, None]).isfinite().all()
    model.update(X[:2], [-300.0, -500.0])
    assert model.predict(X[:2]).log_prob([-300.0, -500.0]).isfinite().all()
    close(model.predict(X).mean, HetGP(model.replicates).fit().predict(X).mean, 0.02)


@pytest.mark.slow
def test_mild_outliers_are_listed_and_do_not_move_the_mean():
    found, excess = 0, []
    for seed in range(3):
        X, Y = with_mild_outliers(seed)
        model = HetGP(X, Y).fit()
        listed = outliers(model)
        assert ((listed.lower > listed.Y) | (listed.upper < listed.Y)).all()
        assert torch.equal(listed.Y, Y[listed.rows])
        found += int((listed.rows < 6).sum()) - int((listed.rows >= 6).sum())
        clean = HetGP(X[6:], Y[6:]).fit()
        errors = [(each.predict(X).mean - true_mean(X)).norm() for each in (model, clean)]
        excess.append(errors[0] / errors[1])
    assert found >= 9
    assert np.median(excess) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 6, 10])
def test_averaging_raises_the_coverage_after_few_runs(count):
    def coverage(seed, average):
        X = np.random.default_rng(seed).uniform(100, 300, count + 100)
        Y = 5000 + 300 * np.sin(X / 30) + np.random.default_rng(seed + 50).normal(0, 60, len(X))
        model = HetGP(X[:count], Y[:count], average=average, robust=False).fit()
        return evaluate(model, X[count:], Y[count:]).coverage

    averaged, single = (np.mean([coverage(s, each) for s in range(20)]) for each in (True, False))
    assert averaged > max(0.78, single)


@pytest.mark.slow
def test_paths_follow_a_chosen_warp():
    model, X = HetGP(*steep(0)).fit(), torch.cat([points(4), BOUNDS[:1]])
    found, draws = model.predict(X), draw_matheron_paths(model, torch.Size([400]))(X)
    assert ((draws.mean(dim=0) - found.mean).abs() < 0.5 * found.variance.sqrt()).all()
    assert ((draws.var(dim=0) / found.variance).log().abs() < 1.5).all()


@pytest.mark.slow
def test_a_chosen_warp_leaves_a_scaled_product_kernel():
    """Code that takes a ``ScaleKernel`` apart must find the warp in its base kernel."""
    model = HetGP(*steep(0)).fit()
    kernel, x = model.covar_module, model.transform_inputs(points(5))
    base = kernel.base_kernel
    assert type(kernel) is ScaleKernel
    assert isinstance(base, het.ProductKernel)
    assert not kernel.is_stationary
    assert "covar_module.base_kernel.warp.bends" in model.state_dict()
    warped = base.warp(x).detach()
    expected = correlation("matern52", warped, warped, base.lengthscale.detach())
    close(base(x).to_dense(), expected)
    close(base(x, diag=True), expected.diagonal())
    close(kernel(x).to_dense(), kernel.outputscale.item() * expected)
