import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.transforms import Log
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from scipy import stats

from gpytorch_het import HetTP, HomGP, HomTP
from gpytorch_het.acquisition import (
    IMSPE,
    ContourICU,
    ContourMEE,
    ContourSUR,
    ContourTMSE,
    LogNoisyEI,
    optimize_lookahead,
)
from gpytorch_het.diagnostics import leave_one_out, log_likelihood
from tests.fitting.test_analytic import assert_analytic_equals_autograd
from tests.helpers import BOUNDS, REFERENCE, DenseGP, close, objective, points, runs, simulate

X, Y = runs(5, most=2)  # few runs, so that the tails are heavy
TEST_X = points(3)


@pytest.fixture(params=[HomTP, HetTP])
def model(request):
    return request.param(X, Y).fix(df=4.0).fit()


def dense_t(model, inputs, outputs, at):
    """Mean, covariance, inflation and degrees of freedom, by conditioning on all rows."""
    prior_noise = model.noise(inputs) / model.snapshot.student_t_factor
    dense = DenseGP.like(model, inputs, outputs, prior_noise)
    residual, df = dense.Y - dense.mean, model.hyperparameters["df"].item()
    inflation = (df - 2 + residual @ np.linalg.solve(dense.matrix, residual)) / (
        df - 2 + len(outputs)
    )
    mean, covariance = dense.posterior(at)
    return mean, inflation * covariance, inflation, df + len(outputs)


def marginal(found, latent=True):
    variance, df = (found.variance if latent else found.total_variance).numpy(), found.df.numpy()
    return stats.t(df, found.mean, np.sqrt(variance * (df - 2) / df))


def test_equals_r():
    case = REFERENCE["student_t"]
    values = {name: case[name] for name in ("outputscale", "noise", "df", "mean")}
    model = HomTP(REFERENCE["X"], REFERENCE["y"]).fix(lengthscale=case["theta"], **values)
    close(log_likelihood(model), case["log_likelihood"])
    close(model.predict(REFERENCE["test"]).mean, case["test_mean"])
    close(model.predict(REFERENCE["test"]).variance, case["test_variance"])


def test_likelihood_equals_the_dense_multivariate_t(model):
    dense = DenseGP.like(model, X, Y, model.noise(X) / model.snapshot.student_t_factor)
    expected = stats.multivariate_t.logpdf(dense.Y - dense.mean, shape=dense.matrix / 2, df=4)
    close(log_likelihood(model), expected)
    if type(model) is HomTP:
        close(objective(model, priors=False) - len(Y) * Y.std().log(), expected)


def test_a_prediction_is_the_ratio_of_joint_densities(model):
    new_Y = simulate(TEST_X[:1]) + 500
    after = model.condition_on_observations(TEST_X[:1], new_Y[:, None])
    close(
        model.predict(TEST_X[:1]).log_prob(new_Y), [log_likelihood(after) - log_likelihood(model)]
    )


def test_posterior_and_intervals(model):
    mean, covariance, _, df = dense_t(model, X, Y, TEST_X)
    posterior, found = model.posterior(TEST_X), model.predict(TEST_X)
    close(posterior.mean[:, 0], mean)
    close(posterior.covariance_matrix, covariance)
    close(found.variance, covariance.diagonal())
    close(found.df, [df] * 3)
    close(model.posterior(TEST_X, observation_noise=True).variance[:, 0], found.total_variance)
    close(torch.stack(found.interval(0.9)), marginal(found, latent=False).interval(0.9))
    close(posterior.quantile(torch.tensor(0.25))[:, 0], marginal(found).ppf(0.25))


@pytest.mark.parametrize("quasi", [False, True])
def test_samples_are_jointly_student_t(model, quasi):
    posterior, shape = model.posterior(TEST_X), torch.Size([20000])
    draws = SobolQMCNormalSampler(shape)(posterior) if quasi else posterior.rsample(shape)
    centred, df = (draws - posterior.mean)[..., 0], posterior.df
    lengths = (centred * torch.linalg.solve(posterior.covariance_matrix, centred.T).T).sum(dim=-1)
    assert stats.kstest(lengths * df / (df - 2) / 3, stats.f(3, df).cdf).pvalue > 0.01


def test_updates_and_fantasies_change_the_scale(model):
    new_X = torch.cat([points(1, seed=5), X[:1]])
    new_Y = simulate(new_X) + torch.tensor([[0.0], [200.0]])
    mean, covariance, _, df = dense_t(
        model, torch.cat([X, new_X]), torch.cat([Y, new_Y[1]]), TEST_X
    )
    fantasy = model.condition_on_observations(new_X, new_Y[..., None]).posterior(TEST_X)
    updated = model.update(new_X, new_Y[1], refit=False).posterior(TEST_X)
    for found, index in ((fantasy, 1), (updated, ())):
        close(found.mean[index][:, 0], mean)
        close(found.covariance_matrix[index], covariance)
        assert found.df == pytest.approx(df)


def test_leave_one_out(model):
    found, site = leave_one_out(model), model.replicates.sites[:1]
    others = (site != X).any(dim=-1)
    mean, covariance, inflation, df = dense_t(model, X[others], Y[others], site)
    close(
        torch.stack([found.mean[0], found.variance[0], found.df[0]]),
        [mean[0], covariance[0, 0], df],
    )
    close(found.noise[:1], model.noise(site) / model.snapshot.student_t_factor * inflation)


@pytest.mark.slow
def test_criteria_take_their_student_t_forms(model):
    found, at, level = model.predict(TEST_X), TEST_X[:, None], 5200.0
    law, best = marginal(found), model.predict(X).mean.max().item()
    draws = law.rvs((1_000_000, 3), random_state=0)
    close(LogNoisyEI(model)(at).exp(), np.maximum(draws - best, 0).mean(axis=0), 0.02)
    before = np.minimum(law.cdf(level), law.sf(level))
    close(ContourMEE(model, level)(at), before)
    shrink = (found.noise / found.total_variance).sqrt()
    after = law.cdf(found.mean - (found.mean - level).abs() / shrink)
    close(ContourSUR(model, level)(at), before - after)
    close(ContourICU(model, level, nodes=TEST_X[:1])(at[0]), -after[:1], atol=1e-12)
    close(ContourTMSE(model, level, epsilon=0)(at), law.pdf(level) * found.variance.numpy())
    close(IMSPE(model, nodes=TEST_X).current, found.variance.mean())
    step = optimize_lookahead(LogNoisyEI(model), BOUNDS)
    assert LogNoisyEI(model)(step.X) >= LogNoisyEI(model)(points(200, 1)).max()
    assert qLogNoisyExpectedImprovement(model, TEST_X)(step.X).isfinite()


@pytest.mark.parametrize("kind", [HomTP, HetTP])
def test_the_lean_route_equals_the_general_one(kind):
    assert_analytic_equals_autograd(kind(*runs(), warp=True))


def test_degrees_of_freedom_are_learned_and_large_ones_are_gaussian():
    values = {"lengthscale": [30, 0.3], "outputscale": 9e4, "noise": 900, "mean": 5000}
    fitting, surprising = (HomTP(X, 5000 + k * (Y - 5000)).fix(**values).fit() for k in (1, 30))
    assert surprising.hyperparameters["df"] < 0.8 * fitting.hyperparameters["df"]
    found, expected = HomTP(X, Y).fix(df=1e9, **values), HomGP(X, Y).fix(**values)
    close(found.predict(TEST_X).interval()[0], expected.predict(TEST_X).interval()[0], 1e-7)


def test_gaussian_shortcuts_are_refused(model):
    for call in (
        lambda: ModelListGP(model, model).posterior(TEST_X),
        lambda: draw_matheron_paths(model, torch.Size([1])),
        lambda: model(TEST_X),
        lambda: HomTP(X, Y, outcome_transform=Log()).fit().predict(TEST_X),
    ):
        with pytest.raises(UnsupportedError, match="Student-t"):
            call()
    with pytest.raises(NotImplementedError):
        _ = HomTP(X, Y, outcome_transform=Log()).posterior(TEST_X).mean
    with pytest.raises(ValueError, match="greater than 2"):
        model.fix(df=2)
