"""The analytic objective, against the one that autograd differentiates."""

import weakref

import numpy as np
import pytest
import torch

from gpytorch_het import HetGP, HomGP
from gpytorch_het.exact.parameters import Parameters
from tests.helpers import KERNELS, close, objective, runs


def assert_analytic_equals_autograd(model):
    """Check the analytic value and gradient against autograd's, at random parameters."""
    parameters, random = Parameters(model), np.random.default_rng(0)
    for name, value in parameters.values().items():
        parameters.assign({name: value + 0.3 * random.standard_normal(len(value))})
    analytic = Parameters(model).problem().objective(parameters.values())
    point = analytic(analytic.flatten(parameters.values()))
    expected = objective(model)
    close(point.value, expected, 1e-10)
    gradients = torch.autograd.grad(expected, [parameters.named[name] for name in analytic.slots])
    expected_gradient = torch.cat([gradient.reshape(-1) for gradient in gradients])
    close(point.derivatives().gradient / analytic.units, expected_gradient)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [HomGP, HetGP])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    "options",
    [{}, {"isotropic": True}, {"warp": True}, {"outcome_transform": None, "input_transform": None}],
    ids=str,
)
def test_value_and_gradient(kind, kernel, options):
    assert_analytic_equals_autograd(kind(*runs(), kernel=kernel, **options))


def test_with_a_site_effect():
    assert_analytic_equals_autograd(HetGP(*runs(), site_effect=True, warp=True))


def test_in_blocks_with_many_columns():
    X = torch.rand(150, 11).double().repeat(2, 1)
    assert_analytic_equals_autograd(HetGP(X, X.sum(dim=-1) + torch.randn(300), warp=True))


def test_with_a_zero_variance_site():
    X, Y = runs(fewest=4)
    Y[(X[0] == X).all(dim=-1)] = 5000.0
    assert_analytic_equals_autograd(HetGP(X, Y))


def test_with_far_apart_sites():
    assert_analytic_equals_autograd(HetGP(*runs()).start_from(lengthscale=[0.2, 0.1]))


def test_a_prior_added_by_the_user_is_not_ignored():
    from gpytorch.priors import NormalPrior

    model = HomGP(*runs())
    model.covar_module.register_prior("tight", NormalPrior(7.0, 0.01), "outputscale")
    assert model.fit().covar_module.outputscale.item() == pytest.approx(7.0, abs=0.01)


def test_matrices_are_freed_without_the_garbage_collector():
    model = HetGP(*runs())
    values = Parameters(model).values()
    analytic = Parameters(model).problem().objective(values)
    point = analytic(analytic.flatten(values))
    point.derivatives()
    ((_, gram),) = point.signal.kernel._terms
    matrix = weakref.ref(gram.upper)
    del point, gram
    assert matrix() is None
