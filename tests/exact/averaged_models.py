"""Fitted models that average over their hyperparameters, each with its dense mixture."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import torch

from gpytorch_het import HetGP
from tests.dense_draws import DenseMixture
from tests.helpers import BOUNDS, close, points, runs, tensor, true_mean, true_noise

PLAIN = {"robust": False, "warp": False, "site_effect": False, "shape": False}
TWO_INPUTS = [slice(0, 1), slice(1, 2)]
# The last two are beyond the data, where a warp goes on as a straight line.
TEST_X = torch.cat([points(4), BOUNDS + tensor([[-9, -0.1], [9, 0.1]])])


def with_labels(X):
    """Append three label columns, which follow from the first input."""
    return torch.cat([X, torch.eye(3).double()[(7 * X[:, 0]).long() % 3]], dim=-1)


class Case(NamedTuple):
    model: HetGP
    dense: DenseMixture
    test_X: torch.Tensor


@functools.cache
def case(name):
    """Return a fitted model that tests share, and so must not change."""
    (X, Y), test_X, inputs, Yvar, options = runs(12, most=3), TEST_X, TWO_INPUTS, None, {}
    generator = np.random.default_rng(3)
    if name == "warp and site effect":
        options = {"warp": True, "site_effect": True}
    elif name == "isotropic":
        options = {"isotropic": True}
    elif name == "one input":
        X, test_X, inputs = X[:, :1], test_X[:, :1], inputs[:1]
    elif name == "labels":
        X, Y = runs(20, most=2)
        X, test_X, inputs = with_labels(X), with_labels(test_X), [*inputs, slice(2, 5)]
        Y = Y + X[:, 2:] @ tensor([0, 150, -90])
    elif name == "even noise":
        X = points(6, seed=2).repeat(2, 1)
        Y = true_mean(X) + 30 * tensor([1] * 6 + [-1] * 6) + tensor(generator.normal(0, 5, 12))
    elif name == "reported":
        Yvar = true_noise(X) * tensor(generator.uniform(0.5, 2, len(X)))
    model = HetGP(X, Y, Yvar, **PLAIN | options).fit()
    dense = DenseMixture(model, X, Y, inputs, Yvar)
    if name == "isotropic":
        dense.width = dense.width.max()
    return Case(model, dense, test_X)


LEARNED = ["plain", "warp and site effect", "isotropic", "one input", "labels", "even noise"]
every_case = pytest.mark.parametrize("name", [*LEARNED, "reported"])


def moments(model, X=TEST_X):
    found = model.predict(X)
    return torch.stack([found.mean, found.variance.sqrt(), found.noise.sqrt()])


def assert_posterior(posterior, expected, index=()):
    mean, covariance = expected
    close(posterior.mean[index][:, 0], mean)
    close(posterior.distribution.covariance_matrix[index], covariance, 1e-6)


def num_draws(model):
    return len(getattr(model.draws, "weights", ()))
