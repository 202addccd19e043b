"""What every model promises, exact or not. A new model joins `tests.helpers.MODELS`."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid

import gpytorch_het
from tests.helpers import MODELS, close, points, runs, simulate, true_mean, true_noise
from tests.models.test_awkward_data import CASES

BUILDERS = MODELS | {"ClusteredGP": lambda *data: gpytorch_het.ClusteredGP(*data, patience=2)}
X, Y = runs(30, fewest=2)


@pytest.fixture(params=BUILDERS, scope="module")
def build(request):
    return BUILDERS[request.param]


@pytest.fixture(scope="module")
def model(build):
    return build(X, Y).fit()


def readings(model, at=None):
    found = model.predict(points(4) if at is None else at)
    return torch.stack([found.mean, *found.interval(), *found.interval(latent=True)])


@pytest.mark.slow
def test_predictions_are_near_the_truth(model):
    found, at = model.predict(points(200)), points(200)
    assert (found.mean - true_mean(at)).abs().mean() < 0.25 * Y.std()
    assert (found.noise.mean() / true_noise(at).mean()).log().abs() < 1
    assert found.mean.dtype == torch.float64
    close(model.noise(at), found.noise)


@pytest.mark.slow
def test_the_density_has_the_stated_moments_and_quantiles(model):
    found = model.predict(points(1).expand(4001, -1))
    grid = found.mean + found.total_variance.sqrt() * torch.linspace(-20, 20, 4001).double()
    density, below = found.log_prob(grid).exp(), grid < found.quantile(0.9)
    close(trapezoid(density * grid, grid), found.mean[0], 1e-5)
    close(trapezoid(density * (grid - found.mean) ** 2, grid), found.total_variance[0], 1e-2)
    close(trapezoid(density * below, grid), 0.9, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_awkward_data(build, case):
    inputs, outputs, error = CASES[case]
    is_single = gpytorch_het.Replicates.from_runs(inputs, outputs).counts.min() == 1
    if build is BUILDERS["StochasticKriging"] and is_single:
        with pytest.raises(ValueError, match="at least two runs"):
            build(inputs, outputs)
        return
    found = build(inputs, outputs).fit().predict(inputs)
    close(found.mean, outputs, rtol=0, atol=max(1.5 * error, 0.5 * case.startswith("noise-free")))
    assert torch.stack([*found.interval(), found.total_variance.log()]).isfinite().all()


@pytest.mark.slow
def test_bad_input_changes_nothing(build, model):
    before = readings(model)
    with pytest.raises(ValueError, match="train_Y has NaN or infinite values in row 1"):
        build([0, 1], [0, np.nan])
    with pytest.raises(ValueError, match="2 column"):
        model.predict([1, 2])
    with pytest.raises(ValueError, match="new_Y has 1 rows"):
        model.update(points(2), [1])
    assert model.predict(points(0)).mean.shape == (0,)
    assert torch.equal(readings(model), before)


@pytest.mark.slow
@pytest.mark.parametrize("refit", [False, True])
def test_update(model, refit):
    at = points(1)
    target = model.predict(at).mean + 30
    model = copy.deepcopy(model)
    model.update(at.repeat(400, 1), target + 30 * torch.randn(400), refit=refit)
    mean = model.predict(at).mean
    if isinstance(model, gpytorch_het.ClusteredGP):  # only the site's own cluster has its runs
        mean = model.predict(at).components.mean[model.labels[-1]]
    close(mean, target, rtol=0, atol=15)
    assert "31 sites" in str(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model has not been fitted")
@pytest.mark.parametrize("fitted", [False, True])
def test_copies_and_files_predict_and_learn_alike(build, fitted, tmp_path):
    model, state = build(X, Y), torch.get_rng_state()
    (model.fit() if fitted else model).save(tmp_path / "saved")
    twins = [
        gpytorch_het.load(tmp_path / "saved"),
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
    ]
    for _ in range(2):
        for twin in twins:
            close(readings(twin), readings(model), 1e-8)
            assert str(twin) == str(model)
        for each in (model, *twins):
            each.update(X[:3], simulate(X[:3], seed=_ + 5))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_units_do_not_matter(build, model):
    close(readings(build(1e-6 * X, 1e7 * Y).fit(), 1e-6 * points(4)), 1e7 * readings(model), 1e-4)


@pytest.mark.slow
def test_the_callers_data_are_left_alone(build):
    inputs, outputs = X.clone(), Y.clone()
    model = build(inputs, outputs).fit()
    assert torch.equal(inputs, X)
    assert torch.equal(outputs, Y)
    twin = copy.deepcopy(model)
    inputs.zero_()
    outputs.zero_()
    close(readings(model.fit()), readings(twin.fit()), 1e-6)
