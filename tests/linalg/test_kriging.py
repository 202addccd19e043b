"""The exact posterior's updates, and the tensor helpers that it is built on."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_het.kernels.frozen import ProductForm
from gpytorch_het.linalg.families import FAMILIES
from gpytorch_het.linalg.kriging import Kriging, in_chunks
from gpytorch_het.linalg.woodbury import cholesky, solve_terms
from tests.helpers import close, points, tensor, true_mean

KERNEL = ProductForm(FAMILIES["matern52"], tensor([30, 0.3]), 9e4)


@given(st.integers(0, 11), st.floats(1e-4, 0.999))
def test_lowering_one_noise_equals_factorising_again(row, share):
    x, noise = points(12), torch.full((12,), 400.0).double()
    lower = noise.clone()
    lower[row] *= share
    updated = Kriging.build(KERNEL, 0.0, x, true_mean(x), noise).replicated(true_mean(x), lower)
    close(updated.root, Kriging.build(KERNEL, 0.0, x, true_mean(x), lower).root, 1e-11)


def test_closed_form_backward():
    def terms(root, residual):
        return solve_terms(root @ root.mT + torch.eye(4), residual)

    inputs = (
        torch.randn(2, 4, 4).double().requires_grad_(),
        torch.randn(4).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(terms, inputs)


def test_jitter_is_relative_and_warns():
    singular = 1e-20 * torch.ones(3, 3).double()
    with pytest.warns(NumericalWarning):
        root = cholesky(singular)
    close(root @ root.T, singular, 1e-10)


def test_chunks_keep_order_and_gradients():
    x = tensor(np.arange(1000)).requires_grad_()
    (squares,) = in_chunks(lambda part: [part**2], x, num_sites=10**6)
    squares.sum().backward()
    close(squares, x**2)
    close(x.grad, 2 * x)
