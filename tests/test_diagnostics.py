import numpy as np
import pytest
import torch
from botorch.models.transforms import Log
from scipy import stats

from gpytorch_het import HetGP, HetTP, HomGP, HomTP
from gpytorch_het.diagnostics import Comparison, compare, evaluate, leave_one_out, log_likelihood
from tests.helpers import (
    R_KERNELS,
    REFERENCE,
    DenseGP,
    close,
    points,
    reference_model,
    runs,
    simulate,
    true_mean,
)


@pytest.mark.parametrize("name", R_KERNELS)
def test_equals_r(name):
    case, model = REFERENCE["gp"][name], reference_model(name)
    close(leave_one_out(model).mean, case["loo_mean"], 1e-6)
    close(leave_one_out(model).variance, case["loo_variance"], 1e-6)
    close(log_likelihood(model), case["log_likelihood"], atol=1e-5)


@pytest.mark.parametrize("ordinary", [False, True])
def test_leave_one_out_equals_leaving_each_site_out(ordinary):
    X, Y = runs(8)
    model = HetGP(X, Y, ordinary_kriging=ordinary, average=False).fit()
    found, kernel = leave_one_out(model), DenseGP.like(model, X, Y).kernel
    for index, site in enumerate(model.replicates.sites):
        rest = (site != X).any(dim=-1)
        dense = DenseGP(
            lambda a, b: kernel(a, b) + 1e12 * ordinary,
            model.hyperparameters["mean"],
            X[rest],
            Y[rest],
            model.noise(X[rest]),
        )
        mean, variance = dense.posterior(site[None])
        close(found.mean[index], mean[0], 1e-6)
        close(found.variance[index], variance[0, 0], 1e-5)
    close(found.noise, model.noise(model.replicates.sites))


def test_log_likelihood_equals_the_dense_gp_also_of_logs():
    X, Y = runs()
    model = HetGP(X, Y, average=False).fit()
    close(log_likelihood(model), DenseGP.like(model, X, Y).log_likelihood())
    close(log_likelihood(HetGP(X, Y).fit()), log_likelihood(model))  # it ignores the draws
    model = HetGP(X, Y, outcome_transform=Log(), average=False).fit()
    dense = DenseGP.like(model, X, Y.log(), model.predict(X).transformed.noise)
    close(log_likelihood(model), dense.log_likelihood() - Y.log().sum())


def test_scores():
    model, X = HetGP(*runs()).fit(), points(200)
    Y, found = simulate(X), model.predict(X)
    law, scores = stats.norm(found.mean, found.total_variance.sqrt()), evaluate(model, X, Y, 0.8)
    close(scores.rmse, np.sqrt(np.mean((Y.numpy() - law.mean()) ** 2)))
    close(scores.nlpd, -law.logpdf(Y).mean())
    close(scores.score, -2 * scores.nlpd + np.log(2 * np.pi))
    close(scores.coverage, np.mean(np.abs(law.cdf(Y) - 0.5) < 0.4))


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [(HetGP, HomGP), (HetTP, HomTP)])
@pytest.mark.parametrize("held_out", [False, True])
def test_compare_tells_whether_the_noise_varies(kinds, held_out):
    X, test_X = runs(60, 3, 8)[0], points(400)

    def constant(inputs, seed):
        return true_mean(inputs) + 40 * torch.randn(len(inputs))

    for draw, winners in ((simulate, ["first"]), (constant, [None, "second"])):
        Y = draw(X, 0)
        models = [kinds[0](X, Y, average=False).fit(), kinds[1](X, Y).fit()]
        before = str(models[0])
        result = compare(*models, *((test_X, draw(test_X, 1)) if held_out else ()), folds=4)
        assert result.winner in winners
        assert str(models[0]) == before
    assert "nats per run" in str(result)


@pytest.mark.slow
def test_cross_validation_equals_fitting_without_each_site():
    X, Y = runs(4, fewest=2)
    gains = 0.0
    for site in X.unique(dim=0):
        held = (site == X).all(dim=-1)
        plain, of_logs = (
            HetGP(X[~held], Y[~held], **options).fit().posterior(X[held], observation_noise=True)
            for options in ({}, {"outcome_transform": Log()})
        )
        logs = Y[held].log()
        gains += plain.distribution.log_prob(Y[held])
        gains -= of_logs._posterior.distribution.log_prob(logs) - logs.sum()
    result = compare(HetGP(X, Y).fit(), HetGP(X, Y, outcome_transform=Log()).fit())
    close(result.difference, gains / len(Y), atol=1e-5)


def test_compare_needs_the_same_data():
    with pytest.raises(ValueError, match="different data"):
        compare(HetGP(*runs()), HomGP(*runs(seed=1)))


def test_compare_ignores_the_order_of_the_rows():
    X, Y = runs(8)
    assert abs(compare(HomGP(X, Y), HomGP(X.flip(0), Y.flip(0)), folds=2).difference) < 1e-6


def test_a_huge_loss_decides_a_comparison():
    assert Comparison(-2.6e5, 1.6e5).winner == "second"
    assert Comparison(-0.26, 0.16).winner is None


@pytest.mark.filterwarnings("ignore:The values in")
def test_a_typo_does_not_decide_a_comparison():
    X, Y = runs(25)
    Y[3] *= 1000
    assert abs(compare(HetGP(X, Y), HomGP(X, Y), folds=3).difference) < 3
