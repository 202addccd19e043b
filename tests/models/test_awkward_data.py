import numpy as np
import pytest
import torch

from gpytorch_het import HetGP, HomGP
from tests.helpers import KERNELS, close, points, runs

both = pytest.mark.parametrize("kind", [HomGP, HetGP])
x = np.repeat(np.linspace(0, 1, 20), 3)
smooth = 40 * np.sin(6 * x)
noisy = smooth + np.random.default_rng(0).standard_normal(60)

# Inputs, outputs, and how far the fit may be from the outputs.
CASES = {
    "one run": ([3.0], [70.0], 1e-6),
    "one site": ([3.0] * 4, [70.0, 72, 69, 73], 2.1),
    "two sites": ([1.0, 1, 2, 2], [70.0, 71, 90, 92], 4),  # four runs allow more noise
    "two runs": ([1.0, 2], [70.0, 90], 10),
    "three runs": ([1.0, 2, 3], [70.0, 90, 80], 10),
    "constant output": (x, np.full(60, 1e6 + 0.1), 1e-6),
    "constant output, no replicates": (x[::3], np.zeros(20), 1e-6),
    "constant column": (np.c_[x, np.full(60, 1e20)], noisy, 3),
    "noise-free": (x[::3], smooth[::3], 0.06),
    "noise-free with replicates": (x, smooth, 1e-3),
    "identical replicates at one site": (x, np.where(x == 0, 0, noisy), 3),
    "sites 1e-12 apart": (x + 1e-12 * np.tile([0, 1, 2], 20), noisy, 3),
    "extreme scales": (np.c_[1e-12 * x, 1e12 * np.cos(9 * x)], noisy, 3),
    "huge offset": (1e9 + x, 1e12 + noisy, 3),
    "integers": ((19 * x).round().astype(int), noisy.round().astype(int), 3.5),
    "float32": (torch.tensor(x).float(), torch.tensor(noisy).float(), 3),
}


@pytest.mark.slow
@both
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("case", CASES)
def test_gives_a_finite_sensible_fit(kind, kernel, case):
    X, Y, error = CASES[case]
    model = kind(X, Y, kernel=kernel)
    for _ in range(2):
        found = model.fit().predict(X)
        assert found.mean.dtype == torch.float64
        close(found.mean, Y, rtol=0, atol=error)
        assert ((found.variance > 0) & (found.noise > 0)).all()
        sample_variance = np.var(np.asarray(Y, dtype=float), ddof=min(1, len(Y) - 1))
        assert found.total_variance.max() <= 3 * sample_variance + 1
    assert model.predict(2 * model.replicates.sites + 1).total_variance.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"warp": True}, {"objective": "joint"}], ids=str)
@pytest.mark.parametrize(
    "case", ["one run", "two sites", "constant column", "constant output", "noise-free"]
)
def test_options_survive_too(options, case):
    X, Y, error = CASES[case]
    close(HetGP(X, Y, **options).fit().predict(X).mean, Y, rtol=0, atol=error)


@both
@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        ([0, 1, 2, 3], [0, np.nan, 1, np.inf], "train_Y has NaN or infinite values in rows 1, 3"),
        ([[0, 1], [np.nan, 2]], [0, 1], "train_X has NaN or infinite values in row 1"),
        ([0, 1], np.ma.array([1, 2], mask=[0, 1]), "train_Y has NaN or infinite values in row 1"),
        ([0, 1, 2], [0, 1], "train_Y has 2 rows, but the inputs have 3"),
        ([], [], "train_X is empty"),
        ([0, 1], None, "train_Y is missing"),
        ([0, 1], [[0, 1], [2, 3], [4, 5]], "several outputs"),
        (np.zeros((2, 3, 1)), np.zeros((2, 3, 1)), "batch of data sets"),
        (["a", "b"], [0, 1], "real numbers"),
        ([[0, 1], [2]], [0, 1], "rectangular"),
        ([0, 1], [1e200, -1e200], "overflows"),
    ],
)
def test_bad_data(kind, X, Y, message):
    with pytest.raises(ValueError, match=message):
        kind(X, Y)


@pytest.mark.parametrize("method", ["predict", "noise", "posterior"])
def test_bad_points(method):
    call = getattr(HetGP(*runs()), method)
    with pytest.raises(ValueError, match=r"2 column\(s\) are expected"):
        call(torch.zeros(4, 3))
    with pytest.raises(ValueError, match=r"2 column\(s\) are expected"):
        call(torch.zeros(2))
    with pytest.raises(ValueError, match="row 1"):
        call(torch.tensor([[0, 1], [torch.nan, 1]]))


def test_no_points():
    assert HetGP(*runs()).fit().predict(points(0)).total_variance.shape == (0,)


@pytest.mark.slow
def test_too_many_sites_are_refused_before_any_matrix_is_made():
    X = np.arange(1_000_000)
    with pytest.raises(MemoryError, match=r"1,000,000 distinct sites.*vecchia"):
        HetGP(X, X, approximation="exact")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "rbf"}, "kernel must be one of 'matern52'"),
        ({"objective": "map"}, "objective must be one of"),
        ({"noise_covar_module": "same"}, "noise_covar_module must be"),
        ({"train_Yvar": [1, -1]}, "negative in row 1"),
        ({"train_Yvar": [1, 1], "objective": "joint"}, "default objective"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        HetGP([0, 1], [0, 1], **options)
