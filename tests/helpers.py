"""Test data, and slow references that share no code with the package."""

import json
import subprocess
import sys
from pathlib import Path

import gpytorch
import numpy as np
import torch
from scipy.stats import multivariate_normal

import gpytorch_het

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests/data/reference.json").read_text())
R_KERNELS = {"Gaussian": "gaussian", "Matern5_2": "matern52", "Matern3_2": "matern32"}
KERNELS = list(R_KERNELS.values())
# Far from the unit cube and from unit scale, so that wrong units show.
BOUNDS = torch.tensor([[-30.0, 1000.0], [50.0, 1000.5]], dtype=torch.float64)


def _builder(name, **options):
    """The class is looked up late, since that imports BoTorch."""
    return lambda *data: getattr(gpytorch_het, name)(*data, **options)


MODELS = {
    **{name: _builder(name) for name in ("HetGP", "HomGP", "HetTP", "HomTP", "StochasticKriging")},
    "LocalGP": _builder("LocalGP", size=25),
    "ClusteredGP": _builder("ClusteredGP", clusters=1),
}


def unaveraged(kind):
    """The options with which a model of this class predicts as one GP, at its hyperparameters."""
    return {"average": False} if kind is gpytorch_het.HetGP else {}


def tensor(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64)


def close(actual, expected, rtol=1e-8, atol=0.0):
    """Equal to ``rtol`` of the largest expected value."""
    actual, expected = (
        np.asarray(value.detach() if torch.is_tensor(value) else value, dtype=float)
        for value in (actual, expected)
    )
    assert actual.shape == expected.shape
    tolerance = atol + rtol * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def points(*shape, seed=1):
    unit = tensor(np.random.default_rng(seed).random((*shape, 2)))
    return BOUNDS[0] + unit * (BOUNDS[1] - BOUNDS[0])


def true_mean(X):
    u = (X - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])
    return 5000 + 300 * (torch.sin(5 * u[..., 0]) + u[..., 1] ** 2)


def true_noise(X):
    u = (X - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])
    return (15 * torch.exp(2 * u[..., 0])) ** 2


def simulate(X, seed=0):
    draws = tensor(np.random.default_rng(seed).standard_normal(X.shape[:-1]))
    return true_mean(X) + true_noise(X).sqrt() * draws


def runs(sites=15, fewest=1, most=5, seed=0):
    """Shuffled runs with unequal replication."""
    random = np.random.default_rng(seed)
    counts = torch.as_tensor(random.integers(fewest, most + 1, sites))
    X = points(sites, seed=seed + 100).repeat_interleave(counts, dim=0)
    X = X[random.permutation(len(X))]
    return X, simulate(X, seed)


def correlation(kernel, first, second, lengthscale):
    t = np.abs(np.asarray(first)[:, None] - np.asarray(second)[None]) / np.asarray(lengthscale)
    if kernel == "gaussian":
        return np.exp(-0.5 * t**2).prod(axis=-1)
    if kernel == "matern32":
        return ((1 + 3**0.5 * t) * np.exp(-(3**0.5) * t)).prod(axis=-1)
    return ((1 + 5**0.5 * t + 5 * t**2 / 3) * np.exp(-(5**0.5) * t)).prod(axis=-1)


class DenseGP:
    """The GP on all N rows."""

    def __init__(self, kernel, mean, X, Y, noise):
        self.kernel, self.mean = kernel, float(mean)
        self.X, self.Y, self.noise = (np.asarray(part) for part in (X, Y, noise))
        self.matrix = kernel(self.X, self.X) + np.diag(self.noise)

    @classmethod
    def like(cls, model, X, Y, noise=None):
        """With the model's hyperparameters and, by default, its noise."""
        values = {name: value.numpy() for name, value in model.hyperparameters.items()}

        def kernel(first, second):
            shape = correlation(model.options.kernel, first, second, values["lengthscale"])
            return values["outputscale"] * shape

        return cls(kernel, values["mean"], X, Y, model.noise(X) if noise is None else noise)

    def given(self, X, Y, noise):
        pairs = zip((self.X, self.Y, self.noise), (X, Y, noise), strict=True)
        return DenseGP(self.kernel, self.mean, *(np.concatenate(pair) for pair in pairs))

    def log_likelihood(self):
        return multivariate_normal.logpdf(self.Y - self.mean, cov=self.matrix)

    def posterior(self, X):
        cross = self.kernel(X, self.X)
        weights = np.linalg.solve(self.matrix, cross.T).T
        return self.mean + weights @ (self.Y - self.mean), self.kernel(X, X) - weights @ cross.T

    def variance(self, X):
        cross = self.kernel(X, self.X)
        explained = (cross * np.linalg.solve(self.matrix, cross.T).T).sum(axis=1)
        return self.kernel(X[:1], X[:1])[0, 0] - explained


class UserGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's first tutorial."""

    def __init__(self, x, y, likelihood, covar_module=None, mean_module=None):
        super().__init__(x, y, likelihood)
        default = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
        self.mean_module = gpytorch.means.ConstantMean() if mean_module is None else mean_module
        self.covar_module = default if covar_module is None else covar_module

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def reference_model(name, estimated_mean=False):
    """A HetGP at the hyperparameters of R's reference, converted from R's parameterisation."""
    case, kernel = REFERENCE["gp"][name], R_KERNELS[name]
    lengthscale, noise_lengthscale = (
        np.sqrt(np.array(case[key]) / 2) if kernel == "gaussian" else np.array(case[key])
        for key in ("theta", "theta_g")
    )
    model = gpytorch_het.HetGP(
        REFERENCE["X"],
        REFERENCE["y"],
        kernel=kernel,
        objective="joint",
        ordinary_kriging=estimated_mean,
    )
    sites, delta = REFERENCE["sites"], np.array(case["Delta"])
    smoother = correlation(kernel, sites, sites, noise_lengthscale)
    inverse = np.linalg.inv(smoother + np.diag(case["g"] / model.replicates.counts.numpy()))
    level = inverse.sum(axis=0) @ delta / inverse.sum()
    spread = (delta - level) @ inverse @ (delta - level) / len(delta)
    nu = case["estimated_mean"]["nu"] if estimated_mean else case["nu"]
    model.fix(
        lengthscale=lengthscale,
        outputscale=nu,
        noise=nu * np.exp(level),
        latents=delta + np.log(nu),
        noise_lengthscale=noise_lengthscale,
        noise_outputscale=spread,
        smoothing=case["g"] * spread,
    )
    return model if estimated_mean else model.fix(mean=case["mean"])


def objective(model, priors=True):
    """A model's objective in nats, through GPyTorch."""
    model.train()
    prior = model(*model.train_inputs)
    if not priors:
        return model.likelihood(prior).log_prob(model.train_targets)
    mll = gpytorch_het.WoodburyMarginalLogLikelihood(model.likelihood, model)
    return mll(prior, model.train_targets) * len(model.train_targets)


def run_python(code):
    """Run ``code`` in a fresh process, and return what it prints."""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
