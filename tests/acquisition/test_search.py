"""The local searches, against peaks that are known or that SciPy finds."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize, rosen

from gpytorch_het.acquisition.search import maximize
from tests.helpers import close, tensor


@given(st.integers(1, 8), st.sampled_from([1e-9, 1.0, 1e7]), st.integers(0, 99))
def test_a_tilted_bowl_has_the_peak_that_scipy_finds(dim, unit, seed):
    random = np.random.default_rng(seed)
    mixing = np.eye(dim) + random.normal(size=(dim, dim)) / (2 * dim**0.5)
    peak, box = random.uniform(-0.3, 1.3, dim), tensor([[-700.0] * dim, [300.0] * dim])

    def depth(x):
        return (((x - peak) @ mixing) ** 2).sum(axis=-1)

    def function(X):
        assert ((box[0] <= X) & (box[1] >= X)).all()
        return -unit * tensor(depth((X.numpy() + 700) / 1000))[None]

    starts = torch.lerp(*box, tensor(random.random((1, 3, dim))))
    ends, values = maximize(function, starts, box, 1e-10 * unit)
    close(values, function(ends[0]))
    expected = minimize(depth, np.full(dim, 0.5), bounds=[(0, 1)] * dim, tol=1e-14).fun
    close(-values.max() / unit, expected, 1e-5, 1e-6)


def test_a_curved_valley_is_followed_to_its_end():
    starts, box = tensor([[[0.0, 1.0], [0.5, -1.0]]]), tensor([[-2.0, -2.0], [2.0, 2.0]])
    ends, values = maximize(lambda X: -tensor(rosen(X.numpy().T))[None], starts, box, 1e-10)
    close(ends[0, values.argmax()], [1, 1], atol=1e-2)


def test_each_problem_has_its_own_peak_and_each_start_its_own_box():
    peaks = tensor([[0.3, 9.0, 0.0], [0.8, -9.0, 0.0]])
    lower, upper = tensor([[0, 0.1, 5], [0, 0.1, 7]]), tensor([[1, 0.7, 5], [1, 0.7, 7]])
    starts = torch.lerp(lower, upper, 0.5).expand(2, -1, -1)
    ends, _ = maximize(
        lambda X: -(torch.cdist(peaks, X) ** 2), starts, torch.stack([lower, upper]), 1e-10
    )
    close(ends[:, 0, 0], [0.3, 0.8], atol=1e-4)
    assert ends[:, 0, 1].tolist() == [0.7, 0.1]
    assert ends[..., 2].tolist() == [[5, 7], [5, 7]]


@pytest.mark.parametrize("value", [3.0, -torch.inf, torch.nan])
@pytest.mark.parametrize("upper", [0.25, 1.0])
def test_a_search_with_nowhere_to_go_stays_at_its_start(value, upper):
    starts, box = tensor([[[0.25, 0.25]]]), tensor([[0.25, 0.25], [upper, upper]])
    ends, _ = maximize(lambda X: X.new_full((1, len(X)), value), starts, box, 1e-6)
    assert torch.equal(ends, starts)


@pytest.mark.parametrize("width", [5e-3, 1e-5])
def test_a_peak_far_narrower_than_the_first_differences_is_climbed(width):
    def function(X):
        return (-(((X - 0.5) / width) ** 2) / 2).exp().T + 2 * X.T

    _, values = maximize(function, tensor([[[0.5 + width / 2]]]), tensor([[0.0], [1.0]]), 1e-6)
    close(values, [[2.0]], 1e-4)
