import numpy as np
import pytest
import torch
from botorch.models.transforms import Log
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpytorch_het import HetGP, HomGP
from gpytorch_het.linalg.kriging import Kriging
from gpytorch_het.problems import Bumps
from tests.helpers import DenseGP, close, objective, points, runs, simulate, true_noise, unaveraged


@pytest.mark.slow
@pytest.mark.parametrize("kind", [HomGP, HetGP])
def test_hundreds_of_updates_equal_the_dense_gp_without_factorising(kind, monkeypatch):
    X, Y = runs()
    model = kind(X, Y, **unaveraged(kind)).fit()
    noise, random = model.noise(points(5)), np.random.default_rng(0)
    monkeypatch.setattr(Kriging, "build", None)
    for step in range(300):
        new_X = points(1, seed=step) + 0.1 if step % 4 == 0 else X[random.integers(len(X), size=2)]
        X, Y = torch.cat([X, new_X]), torch.cat([Y, simulate(new_X, step)])
        model.update(new_X, Y[-len(new_X) :], refit=False)
    mean, covariance = DenseGP.like(model, X, Y).posterior(points(5))
    close(model.predict(points(5)).mean, mean)
    close(model.posterior(points(5)).distribution.covariance_matrix, covariance)
    close(model.noise(points(5)), noise)
    assert (model.replicates.num_sites, model.replicates.num_runs) == (90, len(X))


def test_a_large_batch_without_refit():
    X, Y = runs()
    model = HetGP(X, Y, average=False).fit()
    model.predict(X)
    model.update(X, Y + 5, refit=False)
    dense = DenseGP.like(model, X.repeat(2, 1), torch.cat([Y, Y + 5]))
    close(model.predict(X).mean, dense.posterior(X)[0])


def test_the_objective_stays_a_lower_bound_until_the_refit():
    model = HetGP(*runs()).fit().update(points(3), simulate(points(3)), refit=False)
    stale = objective(model).item()
    assert stale < objective(model.fit()) < stale + 2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"warp": True}, {"outcome_transform": Log()}], ids=str)
def test_a_refit_reaches_the_fresh_fit(options):
    X, Y = runs(30)
    model = HetGP(X[:5], Y[:5], **options).fit().update(X[5:], Y[5:])
    models = model, HetGP(X, Y, **options).fit()
    found, expected = (each.snapshot.estimate.predict(points(9)) for each in models)
    assert ((found.mean - expected.mean).abs() < 0.4 * expected.variance.sqrt()).all()
    close(found.total_variance, expected.total_variance, 0.05)
    # Chains from slightly different optima part ways, so the averages differ by Monte Carlo error.
    found, expected = (each.predict(points(9)) for each in models)
    assert ((found.mean - expected.mean).abs() < expected.variance.sqrt()).all()
    close(found.total_variance.log(), expected.total_variance.log(), rtol=0, atol=0.4)


@pytest.mark.slow
def test_hundreds_of_refits_recover_from_a_misleading_start():
    simulator, random = Bumps(seed=0), np.random.default_rng(0)
    X = np.r_[0.5, 0.5001, 0.5002, random.choice(np.linspace(0, 1, 30), 200)]
    Y = np.r_[0.0, 0.0, 0.0, simulator(X[3:])]  # flat, noise-free and narrow
    options = {"robust": False, "average": False}  # robust would take noisy runs for outliers
    model = HetGP(X[:3], Y[:3], **options).fit()
    for x, y in zip(X[3:], Y[3:], strict=True):
        model.update([x], [y])
    found, expected = model.predict(X), HetGP(X, Y, **options).fit().predict(X)
    close(found.mean, expected.mean, 0.01)
    close(found.noise, expected.noise, 0.05)


def test_reports_are_merged():
    X, new_X = points(10), points(10, seed=2)
    model = HetGP(X, simulate(X), true_noise(X)).fit()
    model.update(new_X, simulate(new_X), true_noise(new_X))
    close(model.noise(new_X), true_noise(new_X), 0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((points(2), [1, np.nan]), "new_Y has NaN.*row 1"),
        (([[1, 2, 3]], [1]), "2 column"),
        ((points(2), [1]), "new_Y has 1 rows"),
        ((points(1), [1], [1]), "cannot be mixed"),
    ],
)
def test_a_bad_update_changes_nothing(arguments, message):
    model = HetGP(*runs()).fit()
    before = str(model), model.predict(points(3)).mean.tolist()
    with pytest.raises(ValueError, match=message):
        model.update(*arguments)
    assert (str(model), model.predict(points(3)).mean.tolist()) == before


@pytest.mark.slow
def test_a_users_kernel_follows_data_that_outgrow_the_first_scaling():
    x = np.repeat(np.linspace(0, 1, 15), 4)
    y = np.sin(6 * x) + np.random.default_rng(0).normal(size=60) * (0.05 + 0.4 * x)
    grown, fresh = (
        HetGP(x[:n], y[:n], covar_module=ScaleKernel(MaternKernel())).fix(mean=0.3).fit()
        for n in (8, 60)
    )
    close(grown.update(x[8:], y[8:]).predict(x).mean, fresh.predict(x).mean, 1e-3)
    close(grown.hyperparameters["mean"], 0.3)
