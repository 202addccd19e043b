import numpy as np
import pytest
import torch

from gpytorch_het import HeteroskedasticLikelihood, HetGP, Replicates
from gpytorch_het.diagnostics import leave_one_out, log_likelihood
from tests.helpers import DenseGP, close, objective, points, runs, simulate, true_mean, true_noise


@pytest.mark.parametrize("scatter", [0.0, 0.5])
def test_reports_are_extended_to_new_inputs(scatter):
    X, test_X = points(40), points(50, seed=2)
    reports = true_noise(X) * torch.exp(scatter * torch.randn(40) - scatter**2 / 2)
    model = HetGP(X, simulate(X), reports[:, None]).fit()
    error = (model.noise(test_X) / true_noise(test_X)).log().abs().mean()
    assert error < (0.25 if scatter else 0.02)  # the scattered reports are off by 0.4
    gradients = torch.autograd.grad(objective(model), list(model.parameters()))
    assert not scatter or max(gradient.abs().max() for gradient in gradients) < 0.2


def test_rows_of_mixed_precision_equal_the_dense_gp():
    X, Y = runs(30, most=3)
    reports = torch.where(torch.rand(len(Y)) < 0.5, 1.0, 1e4).double()
    model = HetGP(X[:-5], Y[:-5], reports[:-5], average=False).fit()
    model.update(X[-5:], Y[-5:], reports[-5:])
    dense = DenseGP.like(model, X, Y, reports)
    mean, covariance = dense.posterior(points(5))
    close(model.predict(points(5)).mean, mean)
    close(model.predict(points(5)).variance, covariance.diagonal())
    close(log_likelihood(model), dense.log_likelihood())
    assert model.noise(points(50)).median() < 1e4


@pytest.mark.parametrize("num_precise", [1, 3])
@pytest.mark.parametrize("imprecise_first", [False, True])
def test_an_imprecise_run_is_no_duplicate_of_precise_ones(num_precise, imprecise_first):
    X = points(20)
    Y, reports = true_mean(X), torch.full((20,), 1e-6).double()
    rows = [*range(20), *[0] * num_precise]
    X, Y, reports = X[rows], Y[rows], reports[rows]
    imprecise = 0 if imprecise_first else -1
    Y[imprecise] += 80
    reports[imprecise] = 1e4
    model = HetGP(X, Y, reports, average=False, warp=False).fit()
    assert "duplicates" not in str(model)
    close(model.predict(X[:1]).mean, true_mean(X[:1]), rtol=0, atol=0.01)


@pytest.mark.parametrize("decimals", [0, 12])
@pytest.mark.parametrize("imprecise_first", [False, True])
def test_runs_that_agree_but_report_other_variances_both_count(decimals, imprecise_first):
    X = points(20)[[*range(20), 0]]
    Y, reports = true_mean(X), torch.ones(21).double()
    imprecise, precise = (0, -1) if imprecise_first else (-1, 0)
    Y[imprecise] = Y[precise].round(decimals=decimals)
    reports[imprecise], reports[precise] = 100, 1e-4
    model = HetGP(X, Y, reports, average=False, warp=False).fit()
    assert "duplicates" not in str(model)
    close(model.predict(X[:1]).variance.sqrt(), [0.01], rtol=0.05)


def test_a_copy_with_a_rounded_report_is_a_duplicate():
    X = points(20)[[*range(20), 0]]
    Y, reports = simulate(X), true_noise(X)
    Y[-1], reports[-1] = Y[0], reports[0].round()
    assert "duplicates, counted once" in str(HetGP(X, Y, reports, average=False).fit())


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_summary_judges_each_run_by_its_own_report(repeats):
    X = points(120 // repeats).repeat_interleave(repeats, dim=0)
    reports = torch.tensor([1e4, 4.0]).double().repeat(60)
    Y = true_mean(X) + reports.sqrt() * torch.randn(120)
    model = HetGP(X, Y, reports, robust=False).fit()
    left_out = leave_one_out(model)
    errors = Y - left_out.mean.repeat_interleave(repeats)
    variances = reports + left_out.variance.repeat_interleave(repeats)
    coverage = (errors.abs() < 1.959964 * variances.sqrt()).double().mean()
    assert f"{coverage:.0%} of the runs are in their 95% intervals" in str(model)
    assert coverage > 0.8


def test_reports_of_zero_interpolate():
    x, y = np.linspace(0, 1, 30), np.random.default_rng(0).standard_normal(30)
    close(HetGP(x, y, np.zeros(30)).fit().predict(x).mean, y, 1e-4)


def test_the_plugin_takes_reports():
    X = points(10)
    likelihood = HeteroskedasticLikelihood(Replicates.from_runs(X, simulate(X), true_noise(X)))
    close(likelihood.noise_covar.variance(X), true_noise(X))


def test_one_discounted_run_does_not_raise_the_noise_everywhere():
    X, reports = points(30), torch.tensor([1e8] + [1.0] * 29)
    assert 0.5 < HetGP(X, simulate(X), reports).fit().noise(points(50, seed=2)).median() < 2


def test_a_report_of_zero_among_others_is_pointed_out():
    with pytest.warns(UserWarning, match="Yvar is zero in row 1"):
        HetGP([0, 1, 2], [0, 1, 0], [1, 0, 1])
