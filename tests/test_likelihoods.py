"""The plugin in a user's own ExactGP."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch import kernels
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_het import (
    HeteroskedasticLikelihood,
    HomoskedasticLikelihood,
    LatentNoiseGP,
    LinkedKernel,
    Replicates,
    WoodburyMarginalLogLikelihood,
)
from tests.helpers import UserGP, close, points, run_python, runs
from tests.plugin import assert_equals_dense, build, dense_twin, wavy_runs

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")


@pytest.mark.parametrize("kind", ["constant", "joint", "variational"])
def test_objective_gradient_and_posterior_equal_the_dense_gp(kind):
    assert_equals_dense(kind, sites=25)


@pytest.mark.slow
def test_exact_above_800_sites_under_gpytorchs_own_settings():
    code = """
import sys, gpytorch
from tests.plugin import assert_equals_dense
assert gpytorch.settings.max_cholesky_size.value() == 800
assert_equals_dense("constant", sites=830)
assert_equals_dense("variational", sites=830)
print("botorch" in sys.modules)
"""
    assert run_python(code).strip() == "False"


def test_the_stock_mll_gives_the_same_value():
    model, *_ = build("variational", 12)
    prior, means = model(*model.train_inputs), model.train_targets
    stock = ExactMarginalLogLikelihood(model.likelihood, model)(prior, means)
    close(stock, WoodburyMarginalLogLikelihood(model.likelihood, model)(prior, means))


def test_training_noise_is_never_the_noise_of_a_new_run():
    model, *_ = build("variational", 12)
    likelihood, data = model.likelihood, model.likelihood.data
    noise = likelihood.noise_covar.variance(data.sites)
    prior = model(data.sites)
    close(likelihood(prior).variance - prior.variance, noise / data.counts)
    model.eval()
    for x in (data.sites, data.sites + 0.1):  # the sites themselves, and n other rows
        latent = model(x)
        close(likelihood(latent, x).variance - latent.variance, likelihood.noise_covar.variance(x))
        with pytest.raises(ValueError, match="ambiguous"):
            likelihood(latent)
    with pytest.raises(ValueError, match="noise is for 3"):
        likelihood(latent, x[:3])
    likelihood.train()
    with pytest.raises(ValueError, match="not the sites"):
        likelihood(latent, x)


@pytest.mark.filterwarnings("ignore:The outputs are about")
def test_a_model_on_other_data_is_refused():
    model, X, Y = build("variational", 12)
    likelihood, data = model.likelihood, model.likelihood.data
    with pytest.raises(ValueError, match="not the raw runs"):
        likelihood(UserGP(X, Y, likelihood)(X))
    standardised = SingleTaskGP(
        data.sites, data.means[:, None], None, likelihood, input_transform=Normalize(2)
    )
    with pytest.raises(ValueError, match="not the site means"):
        ExactMarginalLogLikelihood(likelihood, standardised)(
            standardised(data.sites), standardised.train_targets
        )
    model.set_train_data(data.sites + 1, data.means)
    with pytest.raises(ValueError, match="not the sites"):
        WoodburyMarginalLogLikelihood(likelihood, model).compute_custom_loss()
    with pytest.raises(ValueError, match="not the sites"):
        model.eval()(X[:2])


def adam(mll):
    data, optimizer = mll.likelihood.data, torch.optim.Adam(mll.parameters(), lr=0.1)
    for _ in range(100):
        optimizer.zero_grad()
        (-mll(mll.model(data.sites), data.means)).backward()
        optimizer.step()


@pytest.mark.slow
@pytest.mark.parametrize("train", [adam, fit_gpytorch_mll])
@pytest.mark.parametrize("noise_kernel", ["default", "own", "linked"])
def test_a_float32_tutorial_model_learns_the_noise(train, noise_kernel):
    x, y, true_sd = wavy_runs(sites=60, replicates=4)
    data = Replicates.from_runs(x.float(), y.float())
    covar_module = kernels.ScaleKernel(kernels.MaternKernel())
    choices = {"own": kernels.RBFKernel(), "linked": LinkedKernel(covar_module)}
    noise_gp = None
    if noise_kernel in choices:
        noise_gp = LatentNoiseGP(data, kernels.ScaleKernel(choices[noise_kernel]))
    likelihood = HeteroskedasticLikelihood(data, noise_gp)
    model = UserGP(data.sites, data.means, likelihood, covar_module)
    train(WoodburyMarginalLogLikelihood(likelihood, model))
    test_x = torch.linspace(0.1, 0.9, 9)
    latent = model.eval()(test_x)
    noise = likelihood(latent, test_x).variance - latent.variance
    assert (noise.sqrt() / true_sd(test_x)).log().abs().max() < 0.3
    assert (latent.mean - torch.sin(6 * test_x)).abs().max() < 0.2


@pytest.mark.parametrize(
    "kernel", [kernels.LinearKernel, lambda: kernels.PeriodicKernel() + kernels.RQKernel()]
)
def test_any_kernel_and_mean(kernel):
    x, y, _ = wavy_runs(sites=10, replicates=3)
    data = Replicates.from_runs(x, y)
    likelihood = HeteroskedasticLikelihood(data)
    model = UserGP(data.sites, data.means, likelihood, kernel(), gpytorch.means.LinearMean(1))
    test_x = torch.rand(4, 1).double()
    found, expected = model.double().eval()(test_x), dense_twin(model, x[:, None], y)(test_x)
    close(found.mean, expected.mean)
    close(found.covariance_matrix, expected.covariance_matrix)


@pytest.mark.parametrize("given_noise", [False, True])
@pytest.mark.parametrize("at_the_sites", [False, True])
def test_fantasies_use_the_same_noise_for_mean_and_variance(given_noise, at_the_sites):
    model, X, Y = build("variational", 8)
    new_x = model.likelihood.data.sites if at_the_sites else X[:3] + 0.3
    new_y, test_x = torch.full((len(new_x),), 5100.0).double(), points(4)
    noise = model.likelihood.noise_covar.variance(new_x) * (7 if given_noise else 1)
    model.eval()(test_x)
    fantasy = model.get_fantasy_model(new_x, new_y, **({"noise": noise} if given_noise else {}))
    all_noise = torch.cat([model.likelihood.noise_covar.variance(X), noise])
    expected = dense_twin(model, torch.cat([X, new_x]), torch.cat([Y, new_y]), all_noise)(test_x)
    with gpytorch.settings.fast_pred_var():
        found = fantasy(test_x)
    close(found.mean, expected.mean)
    close(found.covariance_matrix, expected.covariance_matrix)


def test_copies_keep_the_link_to_their_own_kernel():
    data = Replicates.from_runs(*runs())
    covar_module = kernels.ScaleKernel(kernels.RBFKernel())
    noise_gp = LatentNoiseGP(data, kernels.ScaleKernel(LinkedKernel(covar_module)))
    model = UserGP(data.sites, data.means, HeteroskedasticLikelihood(data, noise_gp), covar_module)
    before = noise_gp.variance(data.sites)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin.covar_module.base_kernel.lengthscale = 50.0
        assert not torch.allclose(twin.likelihood.noise_covar.variance(data.sites), before)
    assert torch.equal(noise_gp.variance(data.sites), before)


def test_constant_noise_can_be_set_and_refuses_reports():
    X, Y = runs()
    likelihood = HomoskedasticLikelihood(Replicates.from_runs(X, Y))
    likelihood.noise = 12.5
    close(likelihood.noise_covar.variance(X[:2]), [12.5, 12.5])
    with pytest.raises(ValueError, match="Use HetGP"):
        HomoskedasticLikelihood(Replicates.from_runs(X, Y, np.ones(len(Y))))
    with pytest.raises(TypeError, match="from_runs"):
        HeteroskedasticLikelihood(X)


def test_a_prior_far_from_the_outputs_is_pointed_out():
    x, y, _ = wavy_runs(sites=30, replicates=4)
    data = Replicates.from_runs(x, 30 * y)
    model = UserGP(data.sites, data.means, HeteroskedasticLikelihood(data))
    with pytest.warns(UserWarning, match="Standardise them"):
        WoodburyMarginalLogLikelihood(model.likelihood, model).compute_custom_loss()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Data .* is not standardized")
def test_the_likelihood_serves_a_single_task_gp_and_its_pathwise_samples():
    x, y, _ = wavy_runs(sites=8, replicates=6)
    data = Replicates.from_runs(x, y)
    likelihood = HeteroskedasticLikelihood(data)
    model = SingleTaskGP(data.sites, data.means[:, None], None, likelihood, outcome_transform=None)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(likelihood, model))
    expected = dense_twin(model, x[:, None], y)(data.sites).covariance_matrix.diagonal()
    noisy = model.posterior(data.sites, observation_noise=True).variance[:, 0]
    close(noisy, expected + likelihood.noise_covar.variance(data.sites))
    paths = draw_matheron_paths(model, torch.Size([2000]))(data.sites)
    assert (paths.var(dim=0) / expected).log().abs().max() < 0.2
