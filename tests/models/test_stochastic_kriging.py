import pytest
import torch
from gpytorch.means import ConstantMean

from gpytorch_het import StochasticKriging
from tests.helpers import DenseGP, close, objective, points, runs, true_noise


def test_noise_is_the_sample_variance_at_sites_and_smooth_elsewhere():
    model = StochasticKriging(*runs(40, 8, 15)).fit()
    close(model.noise(model.replicates.sites), model.replicates.variances)
    assert (model.noise(points(50)) / true_noise(points(50))).log().abs().mean() < 0.3


def test_the_lean_fit_reaches_the_optimum_of_the_general_objective():
    model = StochasticKriging(*runs(fewest=3)).fit()
    gradients = torch.autograd.grad(objective(model), list(model.parameters()))
    assert max(gradient.abs().max() for gradient in gradients) < 0.15
    general = StochasticKriging(*runs(fewest=3), mean_module=ConstantMean()).fit()
    close(general.noise(points(5)), model.noise(points(5)), 0.02)


def test_an_update_changes_the_sample_variances():
    X, Y = runs(fewest=2)
    model = StochasticKriging(X, Y).fit().update(X[:1], Y[:1] + 300, refit=False)
    X, Y = torch.cat([X, X[:1]]), torch.cat([Y, Y[:1] + 300])
    close(model.noise(X[:1]), Y[(X[0] == X).all(dim=-1)].var()[None])
    close(model.predict(X).mean, DenseGP.like(model, X, Y).posterior(X)[0])


def test_a_site_with_one_run_points_to_hetgp():
    with pytest.raises(ValueError, match=r"1 of 2 sites have one run\. Use HetGP"):
        StochasticKriging([0, 0, 1], [1, 2, 3])
    model = StochasticKriging([0, 0, 1, 1], [1, 1, 3, 4]).fit()
    with pytest.raises(ValueError, match="Use HetGP"):
        model.update([2], [5])
    assert model.replicates.num_runs == 4
    assert model.predict([0, 0.5]).total_variance.isfinite().all()
