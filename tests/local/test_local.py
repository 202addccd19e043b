import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import approx_fprime, minimize

from gpytorch_het import LocalGP
from gpytorch_het.diagnostics import evaluate
from gpytorch_het.linalg.families import FAMILIES
from gpytorch_het.local.likelihood import LocalGPBatch
from gpytorch_het.local.sites import SiteOutputs
from tests.helpers import (
    KERNELS,
    REFERENCE,
    DenseGP,
    close,
    correlation,
    points,
    runs,
    simulate,
    true_mean,
    true_noise,
)

METHODS = ["nn", "alc", "mspe"]


@pytest.mark.parametrize("method", METHODS)
def test_equals_lagp(method):
    case = REFERENCE["local"]
    model = LocalGP(
        case["X"], case["y"], size=case["size"], method=method, num_candidates=len(case["y"])
    )
    model.fix(lengthscale=(case["theta"] / 2) ** 0.5, nugget=case["nugget"], mean=0)
    rows, found = model.local_fits([case["at"]]).rows[0].tolist(), model.predict([case["at"]])
    unordered = case["size"] if method == "nn" else case["start"]
    assert set(rows[:unordered]) == set(case[method]["rows"][:unordered])
    assert rows[unordered:] == case[method]["rows"][unordered:]
    close(found.mean, [case[method]["mean"]])
    close(found.df, [case[method]["df"]])
    close(found.total_variance * (found.df - 2) / found.df, [case[method]["scale_squared"]], 1e-6)


def dense_local(kernel, X, Y, lengthscale, nugget):
    """Return the dense reference GP with a mean of 5000 and a signal variance of 1."""

    def covariance(first, second):
        return correlation(kernel, first, second, lengthscale)

    return DenseGP(covariance, 5000, X, Y, np.full(len(X), float(nugget)))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_alc_is_the_greedy_choice_among_replicated_sites(kernel):
    (X, Y), at, lengthscale = runs(40, most=9), points(1), [30, 0.2]
    model = LocalGP(X, Y, size=12, kernel=kernel).fix(lengthscale=lengthscale, nugget=0.05)
    rows, sites = model.local_fits(at).rows[0].tolist(), model.replicates.sites

    def variance(chosen):
        kept = (X[:, None] == sites[chosen]).all(dim=-1).any(dim=-1)
        return dense_local(kernel, X[kept], Y[kept], lengthscale, 0.05).variance(at)[0]

    for step in range(6, 12):
        others = sorted(set(range(40)) - set(rows[:step]))
        assert rows[step] == min(others, key=lambda row: variance([*rows[:step], row]))


@pytest.mark.parametrize("size", [12, 15, 99])
@pytest.mark.parametrize("known_mean", [False, True])
def test_predictions_equal_the_dense_student_t_on_the_chosen_runs(size, known_mean):
    (X, Y), at = runs(15), points(3)
    model = LocalGP(X, Y, size=size, scale=False, separable=True)
    if known_mean:
        model.fix(mean=5000)
    fits, found = model.local_fits(at), model.predict(at)
    assert fits.rows.shape == (3, min(size, 15))
    for index, (rows, lengthscale, nugget) in enumerate(zip(*fits, strict=True)):
        kept = (X[:, None] == model.replicates.sites[rows]).all(dim=-1).any(dim=-1)
        dense = dense_local("gaussian", X[kept], Y[kept], lengthscale, nugget)
        if not known_mean:
            dense = DenseGP(
                lambda a, b, k=dense.kernel: k(a, b) + 1e7, 5000, dense.X, dense.Y, dense.noise
            )
        df = kept.sum() if known_mean else kept.sum() - 1
        residual = dense.Y - 5000
        scale = residual @ np.linalg.solve(dense.matrix, residual) / (df - 2)
        mean, variance = dense.posterior(at[index : index + 1])
        close(found.mean[index], mean[0], 1e-6)
        close(found.variance[index], scale * variance[0, 0], 1e-4)
        close(found.noise[index], scale * nugget, 1e-5)
        squared_scale = found.total_variance[index].item() * (df.item() - 2) / df.item()
        student = stats.t(df, mean[0], np.sqrt(squared_scale))
        close(found.quantile(0.9)[index], student.ppf(0.9), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("num_factors", [1, 3])
@pytest.mark.parametrize("known_mean", [False, True])
def test_the_local_fit_finds_the_optimum(kernel, num_factors, known_mean):
    random = np.random.default_rng(0)
    offsets, counts = random.standard_normal((3, 1, 30)), random.integers(1, 4, (1, 30)) * 1.0
    means = np.sin(offsets).sum(axis=0) + 0.1 * random.standard_normal(30)
    outputs = SiteOutputs(means, counts, 0.02 * (counts - 1))
    relative_noise = 0.5 + random.random((1, 30))
    gp = LocalGPBatch(offsets, outputs, relative_noise, FAMILIES[kernel], known_mean)
    start = np.r_[np.zeros(num_factors), -2]

    def value(x):
        return gp.log_likelihood_and_derivatives(x[None])[0][0]

    close(
        gp.log_likelihood_and_derivatives(start[None])[1][0],
        approx_fprime(start, value, 1e-7),
        1e-5,
    )
    spreads = np.r_[np.full(num_factors, 2), 6]
    best = minimize(lambda x: 0.5 * (((x - start) / spreads) ** 2).sum() - value(x), start).fun
    assert gp.fit(start[None], start, np.ones(len(start), bool))[1][0] > -best - 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"stages": 2, "smooth": True, "separable": True}], ids=str)
def test_results_do_not_depend_on_the_chunk_size(method, options):
    model = LocalGP(*runs(80), size=15, method=method, **options)
    whole, pieces = (model.predict(points(11), chunk_size=size) for size in (256, 1))
    close(pieces.mean, whole.mean, 1e-12)
    close(pieces.total_variance, whole.total_variance, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sites", "replicates", "scale"), [(1500, 1, True), (300, 100, True), (3000, 4, False)]
)
def test_noise_follows_heteroskedastic_data(sites, replicates, scale):
    X, at = points(sites, seed=3).repeat(replicates, 1), points(200)
    model = LocalGP(X, simulate(X), scale=scale)
    assert (model.predict(at).noise / true_noise(at)).log().abs().mean() < 0.3
    assert 0.9 < evaluate(model, at, simulate(at, seed=5)).coverage < 0.99
    assert all(len(set(rows)) == 50 for rows in model.local_fits(at[:3]).rows.tolist())


@pytest.mark.slow
def test_scaling_and_local_fits_lower_the_error():
    X = torch.rand(1100, 5).double()
    Y = torch.sin(8 * X[:, 0]) * X[:, 1] + 0.1 * X[:, 2:].sum(dim=-1)

    def error(fixed=None, **options):
        model = LocalGP(X[:1000], Y[:1000], size=30, **options).fix(**(fixed or {}))
        return evaluate(model, X[1000:], Y[1000:]).rmse

    plain = error(scale=False)
    assert error() < 0.1 * plain
    assert error(scale=False, separable=True, stages=2) < 0.5 * plain
    assert plain < error({"lengthscale": 0.2}, scale=False, method="nn")


@pytest.mark.slow
def test_local_lengthscales_follow_the_function():
    x = np.linspace(0, 1, 600)
    y = np.sin(60 * x**3) + 0.01 * np.random.default_rng(0).standard_normal(600)
    slow, fast = LocalGP(x, y, method="nn").local_fits([0.2, 0.95]).lengthscale[:, 0]
    assert slow > 2 * fast


@pytest.mark.slow
def test_a_noise_free_function_is_interpolated():
    X = points(400, seed=2)
    close(LocalGP(X, true_mean(X)).predict(points(20)).mean, true_mean(points(20)), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "far"}, "method must be"),
        ({"size": 1}, "at least 2"),
        ({"smooth": True}, "stages=2"),
        ({"num_candidates": 9}, "at least 50"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        LocalGP(*runs(), **options)


@pytest.mark.slow
def test_a_kink_in_noise_free_data_spoils_neither_the_scaling_nor_the_noise():
    X = np.random.default_rng(0).random((1200, 2))
    Y = np.maximum(X.sum(axis=1) - 1, 0)
    found = LocalGP(X[:1000], Y[:1000]).predict(X[1000:])
    assert np.std(found.mean.numpy() - Y[1000:]) < 0.004
    assert found.total_variance.max() < 0.05**2


def test_an_executor_must_be_one():
    with pytest.raises(TypeError, match="executor must be"):
        LocalGP(*runs()).predict(points(2), executor=2)
