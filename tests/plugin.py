"""Checks of the plugin that must also run in a process without BoTorch."""

import copy
from types import SimpleNamespace

import gpytorch
import numpy as np
import torch
from torch.distributions import MultivariateNormal, kl_divergence

from gpytorch_het import (
    HeteroskedasticLikelihood,
    HomoskedasticLikelihood,
    LatentNoiseGP,
    Replicates,
    WoodburyMarginalLogLikelihood,
)
from tests.helpers import UserGP, close, points, runs, tensor


def wavy_runs(sites, replicates, seed=0):
    def true_sd(x):
        return 0.05 + 0.4 * x

    random = np.random.default_rng(seed)
    x = tensor(np.repeat(np.linspace(0, 1, sites), replicates))
    return x, torch.sin(6 * x) + true_sd(x) * tensor(random.standard_normal(len(x))), true_sd


def build(kind, sites):
    X, Y = runs(sites, most=5 if sites < 100 else 2)
    data = Replicates.from_runs(X, Y)
    if kind == "constant":
        likelihood = HomoskedasticLikelihood(data)
    else:
        likelihood = HeteroskedasticLikelihood(data, LatentNoiseGP(data, objective=kind))
        likelihood.noise_covar.covar_module.base_kernel.lengthscale = tensor([20, 0.2])
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=2))
    model = UserGP(data.sites, data.means, likelihood, kernel).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = tensor([25, 0.3]), 5e4
    model.mean_module.constant = 5100.0
    return model, X, Y


def dense_twin(model, X, Y, noise=None):
    """The posterior given all N rows, as a function of the test inputs."""
    noise = model.likelihood.noise_covar.variance(X) if noise is None else noise

    def posterior(x):
        kernel, mean = model.covar_module, model.mean_module
        cross = kernel(x, X).to_dense()
        weights = torch.linalg.solve(kernel(X).to_dense() + noise.diag(), cross.T).T
        covariance = kernel(x).to_dense() - weights @ cross.T
        return SimpleNamespace(mean=mean(x) + weights @ (Y - mean(X)), covariance_matrix=covariance)

    return posterior


def dense_objective(kind, model, X, Y):
    """The objective from its definition, with the N × N normal density and plain autograd."""
    data, noise_model = model.likelihood.data, model.likelihood.noise_covar
    if kind == "constant":
        log_noise, penalty = noise_model.level.expand(data.num_sites), 0.0
    else:
        K, level = noise_model.covar_module(data.sites).to_dense(), noise_model.level
        smoothing = 2.0 if kind == "variational" else 1e-6 + noise_model.raw_smoothing.exp()
        D = torch.diag(smoothing / data.counts.double())
        smoother = torch.linalg.solve(K + D, K).T
        log_noise = level + smoother @ (noise_model.latents - level)
        latents = MultivariateNormal(level.expand(data.num_sites), K + D, validate_args=False)
        penalty = latents.log_prob(noise_model.latents)
        if kind == "variational":
            # The posterior is the prior times N(latents; g, D), which gives its divergence
            # without inverting K.
            v = (K - smoother @ K).diagonal()
            pseudo = torch.distributions.Normal(log_noise, D.diagonal().sqrt())
            kl = (pseudo.log_prob(noise_model.latents) - 0.5 * v / D.diagonal()).sum() - penalty
            if data.num_sites < 100:
                prior = MultivariateNormal(latents.mean, K, validate_args=False)
                posterior = MultivariateNormal(log_noise, K - smoother @ K, validate_args=False)
                close(kl, kl_divergence(posterior, prior), 1e-6)
            log_noise, penalty = log_noise - v / 2, -0.25 * (data.counts * v).sum() - kl
    site_of_row = (X[:, None] == data.sites).all(dim=-1).double().argmax(dim=-1)
    covariance = model.covar_module(X).to_dense() + log_noise.exp()[site_of_row].diag()
    priors = sum(p.log_prob(read(owner)).sum() for _, owner, p, read, _ in model.named_priors())
    runs_density = MultivariateNormal(model.mean_module(X), covariance, validate_args=False)
    return runs_density.log_prob(Y) + penalty + priors


def assert_equals_dense(kind, sites):
    model, X, Y = build(kind, sites)
    mll = WoodburyMarginalLogLikelihood(model.likelihood, model)
    found = sites * mll(model(*model.train_inputs), model.train_targets)
    expected = dense_objective(kind, model, X, Y)
    close(found, expected)
    parameters = list(model.parameters())
    gradients = (torch.autograd.grad(value, parameters) for value in (found, expected))
    for actual, wanted in zip(*gradients, strict=True):
        close(actual, wanted, atol=1e-10)
    test_x = points(7)
    expected = dense_twin(model, X, Y)(test_x)
    for fast in (False, True):
        with gpytorch.settings.fast_pred_var(fast):
            found = copy.deepcopy(model).eval()(test_x)
        close(found.mean, expected.mean)
        close(found.covariance_matrix, expected.covariance_matrix)
