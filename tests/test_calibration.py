import numpy as np
import pytest
import torch
from botorch.models.transforms import Log
from scipy import stats

from gpytorch_het import HetGP, HetTP
from gpytorch_het.calibration import field_log_likelihood
from gpytorch_het.diagnostics import log_likelihood
from tests.helpers import DenseGP, close, points, runs, simulate, tensor

SETTINGS = tensor([-20, 0, 0, 35])
AT = torch.stack([SETTINGS, torch.full_like(SETTINGS, 1000.2)], dim=-1)


def test_equals_the_dense_joint_density():
    (X, Y), field_Y = runs(), simulate(AT)
    model = HetGP(X, Y, average=False).fit()
    mean, covariance = DenseGP.like(model, X, Y).posterior(AT)
    found = field_log_likelihood(model, SETTINGS, field_Y, [[1000.4], [1000.2]], field_noise=250)
    close(found[1], stats.multivariate_normal.logpdf(field_Y, mean, covariance + 250 * np.eye(4)))
    swapped = HetGP(X.flip(-1), Y, average=False).fit()
    options = {"field_noise": [250] * 4, "parameter_columns": [0]}
    close(field_log_likelihood(swapped, SETTINGS, field_Y, 1000.2, **options), found[1], 1e-6)


@pytest.mark.parametrize(
    ("kind", "options"), [(HetTP, {}), (HetGP, {"outcome_transform": Log(), "average": False})]
)
def test_by_default_field_data_are_like_runs(kind, options):
    model, field_Y = kind(*runs(), **options).fit(), simulate(AT)
    after = model.condition_on_observations(AT, field_Y[:, None])
    expected = log_likelihood(after) - log_likelihood(model)
    close(field_log_likelihood(model, SETTINGS, field_Y, [1000.2]), expected, 1e-7)
    all_parameters = field_log_likelihood(model, None, field_Y[:1], AT[0])
    close(all_parameters, model.predict(AT[:1]).log_prob(field_Y[:1])[0])


def test_under_averaging_field_data_have_the_density_of_the_noisy_posterior():
    model, field_Y = HetGP(*runs(), outcome_transform=Log()).fit(), simulate(AT)
    of_logs = model.posterior(AT, observation_noise=True)._posterior.distribution
    expected = of_logs.log_prob(field_Y.log()) - field_Y.log().sum()
    close(field_log_likelihood(model, SETTINGS, field_Y, [1000.2]), expected, 1e-7)


@pytest.mark.slow
def test_gradient_ascent_recovers_a_known_parameter():
    model, settings = HetGP(*runs(80, 5, 10)).fit(), points(40)[:, 0]
    field_Y = simulate(torch.stack([settings, torch.full_like(settings, 1000.35)], dim=-1), seed=3)
    guess = tensor([1000.15]).requires_grad_()
    optimizer = torch.optim.Adam([guess], lr=0.01)
    for _ in range(100):
        optimizer.zero_grad()
        (-field_log_likelihood(model, settings, field_Y, guess)).backward()
        optimizer.step()
    assert guess.item() == pytest.approx(1000.35, abs=0.02)
    assert torch.autograd.gradcheck(
        lambda u, s: field_log_likelihood(model, settings, field_Y, u, field_noise=s),
        (guess, tensor(900.0).requires_grad_()),
        atol=1e-3,
    )


def test_the_columns_must_add_up():
    with pytest.raises(ValueError, match="must be all inputs"):
        field_log_likelihood(HetGP(*runs()), AT, simulate(AT), [1.0])
