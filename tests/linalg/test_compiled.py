"""The compiled loops and the direct calls to LAPACK, against plain array operations."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_het import HetGP, HetTP, HomGP, LocalGP
from gpytorch_het.acquisition.knowledge import log_rise_of_maximum
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.kernels.draws import KernelDraws
from gpytorch_het.linalg import correlation, kriging, lapack
from gpytorch_het.linalg.families import FAMILIES
from gpytorch_het.linalg.gram import Factor, Gram
from gpytorch_het.linalg.main_effects import CompiledGramSum, gram_sum
from tests.helpers import KERNELS, close, points, runs


def both_ways(work):
    """Yield the result of ``work`` with the compiled loops, and then without them."""
    for threshold in (0, np.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(correlation, "_COMPILED_FROM", threshold)
            yield work()


@given(st.sampled_from(KERNELS), st.integers(1, 90), st.sampled_from([1e-6, 0.1, 1, 30, 1e9]))
def test_correlations_and_their_derivatives_are_equal(kernel, columns, spread):
    random, family = np.random.default_rng(columns), FAMILIES[kernel]
    z, weights = spread * random.normal(size=(columns, 3, 19)), random.normal(size=(19, 19))
    vectors = random.normal(size=(columns, 3, 19))

    def work():
        gram, z_tensor = Gram(z[:, 0], 7.0, family), torch.from_numpy(z)
        return [
            gram.upper,
            correlation.correlation(z[..., :5], z, family),
            correlation.correlation(z, z[..., :5], family),
            correlation.correlation(z_tensor[..., :4], z_tensor[:, 0], family),
            correlation.correlation(z_tensor, z_tensor[:, 0, :2], family),
            *gram.differentiate(weights, vectors),
        ]

    for fast, plain in zip(*both_ways(work), strict=True):
        close(fast, plain, 1e-12, 1e-25)


@given(st.sampled_from(KERNELS), st.sampled_from([1e-6, 1, 10, 30, 1e9]), st.integers(0, 99))
def test_kernels_with_main_effects_are_equal(kernel, spread, seed):
    random = np.random.default_rng(seed)
    columns = (slice(None), slice(0, 1), slice(1, 4), slice(4, 5))
    lengthscale, variances = (torch.from_numpy(random.uniform(0.5, 9, (3, k))) for k in (5, 4))
    draws = KernelDraws(FAMILIES[kernel], lengthscale, variances, columns)
    values = spread * random.normal(size=(30, 5)) * (random.random((30, 5)) < 0.3)  # many repeat
    z = draws.scaled(torch.from_numpy(values))
    close(*both_ways(lambda: draws.between(z[:, :19], z[:, 12:], slice(1, 3))), 1e-12, 1e-25)


@given(
    st.sampled_from(["matern32", "matern52"]), st.sampled_from([1e-6, 1, 40]), st.integers(0, 99)
)
def test_matrices_with_main_effects_and_their_derivatives_are_equal(kernel, spread, seed):
    random, inputs = np.random.default_rng(seed), [slice(0, 1), slice(1, 4), slice(4, 5)]
    z = 900 + spread * random.uniform(-4, 4, (5, 23)) * (random.random((5, 23)) < 0.4)
    variances, weights = 1e6 * random.random(4), np.triu(random.normal(size=(23, 23)))
    vectors = random.normal(size=(5, 3, 23))

    def work():
        matrix = gram_sum(z, variances, inputs, FAMILIES[kernel])
        return type(matrix), matrix.upper(), *matrix.differentiate(weights, vectors)

    (fast_kind, *fast), (plain_kind, *plain) = both_ways(work)
    assert fast_kind is CompiledGramSum is not plain_kind
    for found, expected in zip(fast, plain, strict=True):
        close(found, expected, 1e-10, 1e-11 * np.abs(expected).max())


@given(st.integers(1, 60), st.sampled_from([0.0, 1e-9, 1.0]), st.booleans(), st.integers(0, 99))
def test_upper_envelopes_are_equal(lines, spread, has_ties, seed):
    random = np.random.default_rng(seed)
    slopes = random.normal(size=(3, 7, lines))
    intercepts = spread * random.normal(size=slopes.shape) - slopes**2 * (seed % 2)
    if has_ties:
        slopes, intercepts = slopes.round(), intercepts.round()
    arguments = torch.from_numpy(5e4 + 300 * intercepts), torch.from_numpy(300 * slopes)
    close(*both_ways(lambda: log_rise_of_maximum(*arguments, None).exp()), 1e-9, 1e-9)


@pytest.mark.parametrize("steps", [[], ["inverse_diagonal"], ["invert"]])
@pytest.mark.parametrize("last", ["solve", "inverse_diagonal", "invert"])
def test_a_factor_answers_alike_however_far_it_is_inverted(steps, last):
    rows = 300 * np.random.default_rng(0).normal(size=(9, 6))
    factor, inverse = (
        Factor(np.triu(rows.T @ rows), np.ones(6)),
        np.linalg.inv(rows.T @ rows + np.eye(6)),
    )
    for step in steps:
        getattr(factor, step)()
    if last == "solve":
        close(factor.solve(rows[0]), inverse @ rows[0], 1e-9, 1e-14)
    else:
        close(
            getattr(factor, last)(),
            inverse if last == "invert" else inverse.diagonal(),
            1e-9,
            1e-16,
        )


@pytest.mark.slow
def test_a_small_fit_waits_for_neither_numba_nor_sympy():
    code = """
import sys
from gpytorch_het import HetGP
from gpytorch_het.problems import motorcycle
before, (X, Y) = set(sys.modules), motorcycle()
HetGP(X, Y).fit().predict(X).interval()
print(*sorted({"numba", "sympy"} & set(sys.modules) - before), "numba" in before)
"""
    found = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert found.stdout.strip() == "False"


def test_a_fit_is_the_same():
    fast, plain = both_ways(lambda: HetGP(*runs(40), warp=True).fit().predict(points(20)))
    close(fast.mean, plain.mean, 1e-7)
    close(fast.total_variance, plain.total_variance, 1e-5)


def test_lapack_agrees_with_numpy():
    rows = np.random.default_rng(0).normal(size=(9, 4))
    matrix = np.eye(4)
    lapack.add_squares(matrix, rows, 2.0)
    full = np.eye(4) + 2 * rows.T @ rows
    close(root := lapack.factorize(matrix), np.linalg.cholesky(full).T)
    close(lapack.whiten_rows(root, rows.copy()) @ root, rows)
    close(root.T @ lapack.whiten_columns(root, rows.T.copy()), rows.T)
    close(lapack.invert_root(root.copy()), np.linalg.inv(root))
    close(lapack.times_transpose(lapack.invert_root(root)), np.triu(np.linalg.inv(full)))
    with pytest.raises(np.linalg.LinAlgError):
        lapack.factorize(-full)
    with pytest.raises(TypeError):
        lapack.factorize(np.eye(8)[::2, ::2])


@pytest.mark.parametrize("kind", [HetGP, HetTP])
def test_the_mean_alone_computes_no_variance(kind, monkeypatch):
    model = kind(*runs(), ordinary_kriging=True).fit()
    T = points(2100)
    sizes = []
    expected, marginals = model.predict(T[:50]), FrozenGP._marginals
    monkeypatch.setattr(
        FrozenGP, "_marginals", lambda self, X: sizes.append(len(X)) or marginals(self, X)
    )
    found = model.predict(T)
    close(found.mean[:50], expected.mean, 1e-10)
    assert sizes == [1]
    T.zero_()
    model.update(*runs(seed=1), refit=False)
    for each in (pickle.loads(pickle.dumps(found)), found):
        close(each.interval()[1][:50], expected.interval()[1])
    assert sizes.count(2100) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_local_designs_are_the_same(kernel):
    model = LocalGP(*runs(150), size=15, kernel=kernel, scale=False).fit()
    fast, plain = both_ways(lambda: model.local_fits(points(10)).rows)
    assert torch.equal(fast, plain)


@pytest.mark.parametrize("kind", [HetGP, HomGP])
def test_predictions_in_bulk_are_the_same(kind, monkeypatch):
    model, T = kind(*runs(), warp=True).fit(), points(4500)
    expected = model.predict(T[-300:])
    monkeypatch.setattr(kriging, "_BULK_ENTRIES", 1000)
    found = model.predict(T)
    for name in ("mean", "variance", "noise"):
        close(getattr(found, name)[-300:], getattr(expected, name), 1e-9)
