import warnings

import gpytorch
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import torch
from botorch.exceptions import OptimizationWarning
from botorch.models.transforms import Log
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.kernels import MaternKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_het import HetGP, HomGP, Replicates
from tests.helpers import (
    KERNELS,
    R_KERNELS,
    REFERENCE,
    DenseGP,
    close,
    objective,
    points,
    reference_model,
    runs,
    simulate,
    tensor,
    true_mean,
    true_noise,
    unaveraged,
)

both = pytest.mark.parametrize("kind", [HomGP, HetGP])


@pytest.mark.slow
@both
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("isotropic", [False, True])
def test_posterior_equals_the_dense_gp(kind, kernel, isotropic):
    X, Y = runs()
    model = kind(X, Y, kernel=kernel, isotropic=isotropic, **unaveraged(kind)).fit()
    test_X = torch.cat([points(5), X[:2]])
    mean, covariance = DenseGP.like(model, X, Y).posterior(test_X)
    found = model.posterior(test_X).distribution
    close(found.mean, mean)
    close(found.covariance_matrix, covariance)


@pytest.mark.slow
def test_posterior_equals_the_dense_gp_above_800_sites():
    X, Y = runs(830, most=2)
    model = HetGP(X, Y)
    mean, covariance = DenseGP.like(model, X, Y).posterior(points(5))
    with gpytorch.settings.max_cholesky_size(800), gpytorch.settings.fast_computations():
        found = model.posterior(points(5)).distribution
    close(found.mean, mean)
    close(found.covariance_matrix, covariance)


@pytest.mark.parametrize("name", R_KERNELS)
def test_equals_r(name):
    case, model = REFERENCE["gp"][name], reference_model(name)
    close(model.replicates.sites, REFERENCE["sites"])
    close(model.noise(REFERENCE["sites"]), case["site_noise"], 1e-6)
    found = model.predict(REFERENCE["test"])
    close(found.mean, case["test_mean"], 1e-6)
    close(found.variance, case["test_variance"], 1e-6)
    close(found.noise, case["test_noise"], 1e-6)
    jacobian = len(REFERENCE["y"]) * np.log(np.std(REFERENCE["y"], ddof=1))
    joint = objective(model, priors=False) - jacobian
    close(joint, case["joint_log_likelihood"], 1e-5)
    penalty = model.likelihood.noise_covar.training_terms().penalty
    close(joint - penalty, case["log_likelihood"], atol=1e-5)


@pytest.mark.parametrize("name", R_KERNELS)
def test_ordinary_kriging_equals_r(name):
    case = REFERENCE["gp"][name]["estimated_mean"]
    found = reference_model(name, estimated_mean=True).predict(REFERENCE["test"])
    close(found.mean, case["test_mean"], 1e-6)
    close(found.variance, case["test_variance"], 1e-6)


def test_ordinary_kriging_is_the_limit_of_a_vague_constant():
    X, Y = runs()
    model = HetGP(X, Y, ordinary_kriging=True, average=False).fit()
    dense = DenseGP.like(model, X, Y)
    vague = DenseGP(lambda a, b: dense.kernel(a, b) + 1e11, dense.mean, X, Y, dense.noise)
    close(
        model.posterior(points(4)).distribution.covariance_matrix,
        vague.posterior(points(4))[1],
        1e-5,
    )


@pytest.mark.slow
@both
@pytest.mark.parametrize("scale", [1e-9, 1e6])
@pytest.mark.parametrize("count", [6, 1100])
def test_every_route_gives_the_same_variance(kind, scale, count):
    X, Y = runs()
    model, test_X = kind(X, scale * Y).fit(), points(count)
    found = model.predict(test_X)
    latent, noisy = (model.posterior(test_X, observation_noise=flag) for flag in (False, True))
    close(latent.mean[:, 0], found.mean)
    close(latent.variance[:, 0], found.variance)
    close(noisy.variance[:, 0], found.total_variance)
    close(noisy.distribution.covariance_matrix.diagonal(), found.total_variance)
    close(model.noise(test_X), found.noise)
    x, variance = model.transform_inputs(test_X), (scale * Y).var()
    close(model.likelihood(model(x), x).variance * variance, found.total_variance)
    lower, upper = found.interval(0.95)
    close(upper - lower, 2 * 1.959963984540054 * found.total_variance.sqrt())


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-6, 6), st.booleans())
def test_units_do_not_matter(log_x_scale, log_y_scale, transforms):
    (X, Y), a, b = runs(), tensor([10**log_x_scale, 1.0]), 10**log_y_scale
    options = {} if transforms else {"input_transform": None, "outcome_transform": None}
    expected = HetGP(X, Y).fit().predict(points(4))
    found = HetGP(a * X, b * Y, **options).fit().predict(a * points(4))
    close(found.mean / b, expected.mean, 1e-6)
    close(found.total_variance / b**2, expected.total_variance, 1e-5)


def test_summaries_give_the_fit_of_the_raw_runs():
    X, Y = runs()
    data = Replicates.from_runs(X, Y)
    summary = Replicates.from_summary(data.sites, data.means, data.variances, data.counts)
    close(HetGP(summary).fit().noise(X), HetGP(X, Y).fit().noise(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"covar_module": ScaleKernel(MaternKernel(ard_num_dims=2))},
        lambda: {"covar_module": get_covar_module_with_dim_scaled_prior(2), "warp": True},
        lambda: {"mean_module": gpytorch.means.LinearMean(2)},
        lambda: {"noise_covar_module": ScaleKernel(MaternKernel())},
        lambda: {"noise_covar_module": "linked", "warp": True},
    ],
)
def test_other_modules_fit_well(options):
    model, test_X = HetGP(*runs(40, 3, 8), **options()).fit(), points(50)
    found = model.predict(test_X)
    assert model.converged
    assert (found.mean - true_mean(test_X)).abs().mean() < 25  # the noise sd is 15 to 110
    assert (found.noise / true_noise(test_X)).log().abs().mean() < 0.4


@pytest.mark.slow
@both
@pytest.mark.parametrize("general", [False, True])
def test_a_fit_is_deterministic_and_never_ends_worse(kind, general):
    def build():
        return kind(*runs(), covar_module=ScaleKernel(MaternKernel()) if general else None)

    model = build()
    values = [objective(model).item(), objective(model.fit()).item(), objective(model.fit()).item()]
    assert values[0] < values[1] <= values[2] + 1e-9 < values[1] + 0.05
    assert torch.equal(build().fit().noise(points(3)), build().fit().noise(points(3)))


def test_a_short_fit_says_so_and_keeps_a_better_start():
    good = HetGP(*runs()).fit()
    model = HetGP(*runs())
    assert not model.converged
    with pytest.warns(OptimizationWarning, match="before it converged"):
        model.fit(max_iterations=1)
    assert "not converged" in str(model)
    assert model.fit().converged
    other = HetGP(*runs())
    other.load_state_dict(good.state_dict())
    with warnings.catch_warnings():  # one step may or may not confirm the optimum
        warnings.simplefilter("ignore", OptimizationWarning)
        assert objective(other.fit(max_iterations=1)) >= objective(good) - 1e-9


def test_a_fast_oscillation_is_not_taken_for_noise():
    x = np.linspace(0, 1, 120)
    y = np.sin(70 * x) + 0.1 * np.random.default_rng(0).standard_normal(120)
    assert HetGP(x, y, kernel="gaussian").fit().noise(x).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"warp": True}, {"objective": "joint"}, {"noise_covar_module": "linked"}]
)
def test_any_hyperparameter_can_be_fixed(options):
    for name, value in HetGP(*runs(8), **options).hyperparameters.items():
        wanted = value * 1.1 + 0.01
        model = HetGP(*runs(8), **options).fix(**{name: wanted})
        close(
            model.fit(max_iterations=5 if "objective" in options else 200).hyperparameters[name],
            wanted,
        )


def test_a_start_is_used_and_then_improved():
    model = HomGP(*runs()).start_from(lengthscale=[5.0, 0.05], noise=10.0)
    close(model.hyperparameters["lengthscale"], [5.0, 0.05])
    close(model.noise(points(1)), [10.0])
    close(model.fit().noise(points(1)), HomGP(*runs()).fit().noise(points(1)), 0.02)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"mean": 1.0, "theta": 1.0}, "no hyperparameter 'theta'"),
        ({"mean": 1.0, "noise": -1.0}, "greater than 0"),
        ({"lengthscale": [1, 2, 3]}, "one number or 2"),
    ],
)
def test_bad_hyperparameters_change_nothing(values, message):
    model = HomGP(*runs()).fit()
    before = str(model)
    with pytest.raises(ValueError, match=message):
        model.fix(**values)
    assert str(model) == before


def test_predictions_follow_a_parameter_that_is_set_in_eval_mode():
    X, Y = runs()
    model = HetGP(X, Y).fit()
    model.predict(X)
    model.likelihood.noise_covar.covar_module.outputscale = 0.01
    model.covar_module.base_kernel.lengthscale = 0.2
    close(model.predict(X).mean, DenseGP.like(model, X, Y).posterior(X)[0])


def test_summary_is_in_the_users_units():
    model = HomGP(*runs()).fix(lengthscale=[20, 0.25], mean=5000, noise=900).fit()
    text = " ".join(str(model).split())
    for part in ("15 sites", "lengthscale 20, 0.25 (fixed)", "mean 5000", "sites 30 ", "converged"):
        assert part in text


def test_nothing_global_changes_and_nothing_is_printed(capsys):
    def snapshot():
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        random = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
        return threads, random, torch.get_default_dtype(), X.tolist(), Y.tolist()

    X, Y = runs()
    with threadpoolctl.threadpool_limits(2, "blas"):  # so that a limit of one would show
        before = snapshot()
        HetGP(X, Y).fit().update(X[:2], Y[:2]).predict(X)
        assert snapshot() == before
    assert tuple(capsys.readouterr()) == ("", "")


def test_data_frame_columns_are_checked_by_name():
    X, Y = runs()
    frame = pd.DataFrame(X.numpy(), columns=["dose", "time"])
    model = HetGP(frame, pd.DataFrame(Y.numpy())).fit()
    close(model.predict(frame).mean, model.predict(X.tolist()).mean)
    with pytest.raises(ValueError, match="in that order"):
        model.predict(frame[["time", "dose"]])


@pytest.mark.slow
def test_a_line_search_that_stalls_at_the_optimum_has_converged():
    x = np.repeat(np.linspace(0, 1, 20), 3)
    y = 1000 * x**2 + np.random.default_rng(0).normal(size=60) * (0.1 + x)
    assert HetGP(x, y, covar_module=ScaleKernel(MaternKernel())).fit().converged


def test_predicting_before_any_fit_warns():
    with pytest.warns(UserWarning, match="has not been fitted"):
        HetGP(*runs()).predict(points(1))


@pytest.mark.slow
def test_moments_under_log_are_those_of_a_run():
    x = np.repeat(np.linspace(0, 1, 10), 5)
    y = np.exp(3 + x + 0.6 * np.random.default_rng(0).standard_normal(50))
    found = HetGP(x, y, outcome_transform=Log()).fit().predict([0.5])
    grid = torch.linspace(-6, 14, 2001, dtype=torch.float64).exp()
    density = torch.cat([found.log_prob(value[None]) for value in grid]).exp() * grid / 100
    close(found.mean[0], density @ grid)
    close(found.total_variance[0], density @ (grid - found.mean) ** 2)
    # The latent function is the mean of a run, and is log-normal itself.
    lower, upper = (end.log() for end in found.interval(0.6826894921370859, latent=True))
    law = torch.distributions.LogNormal((lower + upper) / 2, (upper - lower) / 2)
    close(law.mean, found.mean)
    close(law.variance, found.variance)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0, 1])
@pytest.mark.parametrize(
    "options",
    [dict, lambda: {"warp": True}, lambda: {"covar_module": ScaleKernel(MaternKernel())}],
)
def test_the_last_bit_does_not_steer_the_fit(options, sd):
    X = points(40)
    Y = true_mean(X) + sd * (simulate(X) - true_mean(X))
    first, second = (
        # Without noise, rounding can change the draws, and so the average by its own error.
        HetGP(X, outputs, average=sd > 0, **options()).fit().predict(points(20, seed=2))
        for outputs in (Y, Y.nextafter(Y + torch.randn(40)))
    )
    assert ((first.mean - second.mean).abs() < 0.1 * first.total_variance.sqrt()).all()
    assert (first.total_variance / second.total_variance).log().abs().max() < 0.2
