"""LocalGP and ClusteredGP read like the exact models."""

import copy
import pickle

import numpy as np
import pytest
import torch

import gpytorch_het
from gpytorch_het import ClusteredGP, LocalGP
from tests.helpers import close, points, runs
from tests.models.test_awkward_data import CASES

pytestmark = pytest.mark.parametrize("kind", [LocalGP, ClusteredGP])


def build(kind, X, Y):
    return LocalGP(X, Y, size=12) if kind is LocalGP else ClusteredGP(X, Y, patience=2)


@pytest.mark.parametrize("case", CASES)
def test_awkward_data(kind, case):
    X, Y, error = CASES[case]
    found = build(kind, X, Y).fit().predict(X)
    close(found.mean, Y, rtol=0, atol=max(1.5 * error, 0.5 * case.startswith("noise-free")))
    assert torch.stack([*found.interval(), found.total_variance.log()]).isfinite().all()


def test_bad_input(kind):
    with pytest.raises(ValueError, match="train_Y has NaN or infinite values in row 1"):
        kind([0, 1], [0, np.nan])
    model = build(kind, *runs())
    with pytest.raises(ValueError, match="2 column"):
        model.predict([1, 2])
    with pytest.raises(ValueError, match="new_Y has 1 rows"):
        model.update(points(2), [1])
    with pytest.raises(TypeError, match="executor must be"):
        model.predict(points(2), executor=2) if kind is LocalGP else model.fit(executor=2)
    assert model.predict(points(0)).mean.shape == (0,)


@pytest.mark.parametrize("refit", [False, True])
def test_update(kind, refit):
    model, at = build(kind, *runs(30)).fit(), points(1)
    target = model.predict(at).mean + 60
    model.update(at.repeat(200, 1), target + 30 * torch.randn(200), refit=refit)
    close(model.predict(at).mean, target, rtol=0, atol=15)
    assert "31 sites" in str(model)


@pytest.mark.parametrize("fitted", [False, True])
def test_copies_and_files(kind, fitted, tmp_path):
    model = build(kind, *runs(30))
    (model.fit() if fitted else model).save(tmp_path / "saved")
    state = torch.get_rng_state()
    twins = (
        gpytorch_het.load(tmp_path / "saved"),
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
    )
    for twin in twins:
        close(twin.predict(points(4)).interval()[0], model.predict(points(4)).interval()[0], 1e-12)
        assert str(twin) == str(model)
    assert torch.equal(state, torch.get_rng_state())


def test_units_do_not_matter(kind):
    X, Y = runs(30)
    found, expected = (
        build(kind, 1e-6 * X, 1e7 * Y).predict(1e-6 * points(4)),
        build(kind, X, Y).predict(points(4)),
    )
    close(found.mean, 1e7 * expected.mean, 1e-5)
    close(found.total_variance, 1e14 * expected.total_variance, 1e-3)
