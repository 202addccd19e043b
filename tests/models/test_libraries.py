"""Corners of GPyTorch and BoTorch: each gives the right answer, or refuses by name."""

import pickle

import gpytorch
import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Normalize
from botorch.sampling.pathwise import draw_kernel_feature_paths
from gpytorch import kernels, mlls

import gpytorch_het as het
from tests.helpers import BOUNDS, UserGP, close, objective, points, runs, tensor
from tests.plugin import build, dense_twin

X, Y = runs(fewest=2)


def entropy_search(name, model, to_units, scale):
    grid, best = to_units(points(40, seed=5)), to_units(points(3, seed=6))
    if name == "joint":
        return qJointEntropySearch(model, best, scale * torch.full((3, 1), 5700.0).double())
    if name == "max-value":
        return stock.qMaxValueEntropy(model, grid)
    return stock.qLowerBoundMaxValueEntropy(model, grid, X_pending=best[:2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["joint", "max-value", "gibbon"])
def test_entropy_searches_do_not_see_the_default_transforms(name):
    values = []
    for is_scaled in (False, True):

        def to_units(inputs, is_scaled=is_scaled):
            return (inputs - X.amin(0)) / (X.amax(0) - X.amin(0)) if is_scaled else inputs

        model = het.HetGP(to_units(X), Y, **({"input_transform": None} if is_scaled else {})).fit()
        torch.manual_seed(0)
        values.append(entropy_search(name, model, to_units, 1.0)(to_units(points(9, 1))))
    close(*values, 1e-4, 1e-9)


def test_proximal_weighting_starts_from_the_latest_run():
    model = het.HetGP(X, Y).fit().update(X[:1], Y[:1] + 9)
    deviation, weights = stock.PosteriorStandardDeviation(model), tensor([8, 0.05])
    at = points(5, 1)
    found = stock.ProximalAcquisitionFunction(deviation, weights, transformed_weighting=False)(at)
    close(found, deviation(at) * (-0.5 * ((at[:, 0] - X[0]) / weights).square().sum(-1)).exp())


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["matern52", "gaussian"])
def test_second_derivatives_in_the_inputs(kernel):
    model = het.HetGP(X, Y, kernel=kernel).fit()

    def moments(unit):
        found = model.posterior(torch.lerp(*BOUNDS, unit), observation_noise=True)
        return found.mean / 100 + found.variance.log()

    unit = torch.rand(2, 2).double()
    close(torch.func.jacrev(moments)(unit), torch.autograd.functional.jacobian(moments, unit))
    assert torch.autograd.gradgradcheck(moments, unit.requires_grad_(), atol=1e-3)


def test_second_derivatives_in_the_hyperparameters():
    model = het.HetGP(X, Y).fit()
    raw = model.covar_module.base_kernel.raw_lengthscale

    def slope():
        return torch.autograd.grad(objective(model), raw, create_graph=True)[0][0, 0]

    before = slope()
    (found,) = torch.autograd.grad(before, raw)
    raw.data[0, 0] += 1e-6
    close(found[0, 0], (slope() - before) / 1e-6, 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:Sparse invariant checks", "ignore:torch.sparse"
)  # IndexKernel's own
def test_task_indices_are_not_scaled():
    x, task = torch.linspace(0, 50, 15).double().repeat(3), torch.arange(3).repeat_interleave(15)
    inputs = torch.stack([x, task.double()], dim=-1)
    outputs = torch.sin(x / 8) + 3 * (task == 1) + 0.02 * torch.randn(45)

    def kernel():
        return kernels.RBFKernel(active_dims=[0]) * kernels.IndexKernel(3, 2, active_dims=[1])

    mean = het.HomGP(inputs, outputs, covar_module=kernel()).fit().predict([[9, 0], [9, 1]]).mean
    close(mean.diff(), [3], 0.05)
    with pytest.raises(ValueError, match="whole numbers"):
        het.HomGP(inputs, outputs, covar_module=kernel(), input_transform=Normalize(2))


@pytest.mark.slow
def test_a_linked_kernel_keeps_the_columns_of_its_source():
    kernel = kernels.ScaleKernel(kernels.RBFKernel(), active_dims=[1])
    model = het.HetGP(X, Y, covar_module=kernel, noise_covar_module="linked").fit()
    close(model.noise([[-20, 1000.2]]), model.noise([[40, 1000.2]]))


@pytest.mark.slow
def test_latents_stay_near_the_noise_under_a_kernel_that_turns_flat():
    # On these runs the kernel, which lacks the input that matters, ends with no variation.
    X, Y = runs(fewest=2, seed=2000)
    kernel = kernels.ScaleKernel(kernels.RBFKernel(), active_dims=[1])
    model = het.HetGP(X, Y, covar_module=kernel, noise_covar_module="linked").fit()
    assert (model.hyperparameters["latents"] - Y.var().log()).abs().max() < 20


def test_a_constraint_added_later_is_kept():
    model = het.HomGP(X, Y)
    kernel = model.covar_module.base_kernel
    kernel.register_constraint("raw_lengthscale", gpytorch.constraints.Interval(0.05, 0.2))
    model.fit()
    assert ((kernel.lengthscale > 0.05) & (kernel.lengthscale <= 0.2 + 1e-7)).all()
    assert objective(model).item() > objective(model.start_from(noise=9e4)).item()
    assert "lengthscale" not in model.hyperparameters


def test_a_nan_policy_does_not_hide_the_replicates():
    model = het.HetGP(X, Y)
    expected = objective(model)
    with gpytorch.settings.observation_nan_policy("mask"):
        close(objective(model), expected)
        with pytest.raises(NotImplementedError, match="observation_nan_policy"):
            objective(model, priors=False)


def test_objectives_that_would_ignore_the_replicates_are_refused():
    model, *_ = build("variational", 12)
    likelihood, means, prior = model.likelihood, model.train_targets, model(*model.train_inputs)
    for call in (
        lambda: likelihood.expected_log_prob(means, prior),
        lambda: likelihood.log_marginal(means, prior),
        lambda: likelihood(prior)[:5].log_prob(means[:5]),
        lambda: mlls.LeaveOneOutPseudoLikelihood(likelihood, model)(prior, means),
    ):
        with pytest.raises(NotImplementedError, match="WoodburyMarginalLogLikelihood"):
            call()


def test_samples_of_the_site_means_in_train_mode():
    model, *_ = build("variational", 6)
    marginal = model.likelihood(model(*model.train_inputs))
    draws = marginal.sample(torch.Size([20_000]))
    close(draws.T.cov(), marginal.covariance_matrix, 0.06)


def test_inducing_points_at_the_sites_give_the_exact_posterior():
    model, *rows = build("constant", 8)
    expected = dense_twin(model, *rows)(points(3))
    sites = model.likelihood.data.sites
    model.covar_module = kernels.InducingPointKernel(model.covar_module, sites, model.likelihood)
    close(model.eval()(points(3)).variance, expected.covariance_matrix.diagonal(), 1e-5)


def test_a_float32_mean_that_cannot_take_the_sites_is_named():
    data = het.Replicates.from_runs(X, Y)
    model = UserGP(data.sites, data.means, het.HomoskedasticLikelihood(data))
    model.mean_module = gpytorch.means.LinearMean(2)
    with pytest.raises(TypeError, match=r"model\.double\(\)"):
        het.WoodburyMarginalLogLikelihood(model.likelihood, model)


def test_changes_that_would_be_ignored_are_refused():
    model = het.HetGP(X, Y).fit()
    with pytest.raises(UnsupportedError, match="input_transform cannot be replaced"):
        model.input_transform = Normalize(2, bounds=BOUNDS)
    with pytest.raises(AttributeError, match=r"fix\(noise"):
        model.likelihood.noise = 1e-4
    with pytest.raises(UnsupportedError, match="prior_mode"), gpytorch.settings.prior_mode():
        model.posterior(X)
    with pytest.raises(UnsupportedError, match="Student-t"):
        draw_kernel_feature_paths(het.HetTP(X, Y), torch.Size([1]))
    model.input_transform._offset += 1
    with pytest.raises(UnsupportedError, match="transform has changed"):
        model.predict(X)


def test_a_large_posterior_can_be_pickled():
    posterior = het.HomGP(X, Y).posterior(points(1100))
    close(pickle.loads(pickle.dumps(posterior)).variance, posterior.variance)
