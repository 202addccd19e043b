"""Batches that are planned as a whole, and what they are expected to bring."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from gpytorch_het import HetGP, HetTP, HomGP, SequentialDesign, load
from gpytorch_het.acquisition.predictive_gain import PredictiveGain
from gpytorch_het.acquisition.quadrature import QuadratureRule
from gpytorch_het.problems import Bumps
from gpytorch_het.validation.arguments import in_box
from tests.helpers import (
    BOUNDS,
    DenseGP,
    close,
    correlation,
    points,
    runs,
    simulate,
    tensor,
    true_mean,
    true_noise,
)

GOALS = ["maximize", "minimize", "predict", "imspe"]


@pytest.mark.slow
@pytest.mark.parametrize(("goal", "sign"), [("maximize", 1), ("minimize", -1)])
def test_batches_find_a_noisy_optimum(goal, sign):
    random = np.random.default_rng(0)

    def loss(X):
        return ((X - [10, 1000.2]) ** 2 / [80**2, 0.25]).sum(axis=1)

    def simulator(X):
        return sign * 1e4 * (3 - loss(X) + random.normal(0, 0.01 + (X[:, 0] + 30) / 2000))

    design = SequentialDesign(BOUNDS, goal).run(simulator, 60, q=10)
    assert loss(design.best(anywhere=True).X.numpy()) < 0.01
    assert loss(design.best().X.numpy()) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("kind", [HetGP, HomGP, HetTP])
def test_a_large_batch_holds_replicates_and_is_the_same_after_loading(goal, kind, tmp_path):
    design = SequentialDesign(BOUNDS, goal, model_class=kind).tell(*runs())
    design.ask(5)
    design.save(tmp_path / "design")
    assert "5 more runs and those pending" in str(load(tmp_path / "design"))
    batch = design.ask(40)
    assert in_box(batch, BOUNDS).all()
    assert 1 < len(batch.unique(dim=0)) < 40
    assert torch.equal(load(tmp_path / "design").ask(40), batch)


@pytest.mark.slow
@pytest.mark.parametrize("goal", GOALS)
def test_a_batch_outlasts_its_candidates(goal):
    grid = points(25)
    design = SequentialDesign(BOUNDS, goal, candidates=grid).tell(grid[:15], true_mean(grid[:15]))
    batch = torch.cat([design.ask(30), design.best(anywhere=True).X])
    assert (batch[:, None] == grid).all(dim=-1).any(dim=-1).all()


@pytest.mark.slow
def test_the_expected_gain_is_the_average_rise_of_the_best_mean():
    X, Y = runs()
    grid = torch.cat([points(30), X.unique(dim=0)])
    design = SequentialDesign(BOUNDS, "minimize", candidates=grid).tell(X, Y)
    expected, model = design.expected_gain(6), design.model
    assert len(design.pending) == 0
    batch = design.ask(6)
    joint = model.posterior(torch.cat([batch, grid])).distribution
    mean, covariance = joint.mean.numpy(), joint.covariance_matrix.numpy()
    observed = covariance[:6, :6] + np.diag(model.noise(batch))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(6), observed, 50_000)
    after = mean + np.r_[draws, -draws] @ np.linalg.solve(observed, covariance[:6])
    close(expected, mean.min() - after.min(axis=1).mean(), 0.2, atol=0.1)


@pytest.mark.slow
def test_the_expected_gain_of_the_other_goals_is_a_fall_in_error():
    X, Y = runs()
    design, nodes = SequentialDesign(BOUNDS, "predict").tell(X, Y), points(4000)
    expected, batch, model = design.expected_gain(6), design.ask(6), design.model
    with_batch = torch.cat([nodes[:, None], batch.expand(len(nodes), -1, -1)], dim=1)
    covariance = model.posterior(with_batch).distribution.covariance_matrix
    before, cross = covariance[:, 0, 0], covariance[:, 0, 1:]
    observed = covariance[0, 1:, 1:] + model.noise(batch).diag()
    after = before - (cross @ observed.inverse() * cross).sum(dim=-1)
    close(expected, before.mean().sqrt() - after.mean().sqrt(), 0.1)


@pytest.mark.slow
def test_nothing_is_promised_while_space_is_being_filled():
    design = SequentialDesign([0, 1], "maximize")
    assert "start is not complete" in str(design)
    assert design.outlook() == ""
    assert "raise the best mean" in str(design.run(Bumps(0), 12))


def test_the_gain_for_prediction_equals_that_of_dense_gps():
    X, Y = runs()
    model, nodes = HetGP(X, Y, average=False).fit(), points(30)
    values, data = {n: v.numpy() for n, v in model.hyperparameters.items()}, model.replicates

    def kernel(first, second):
        shape = correlation("matern52", first, second, values["noise_lengthscale"])
        return values["noise_outputscale"] * shape

    def excess(mean, field, floor):
        noise = model.noise(nodes).numpy()
        ratio = mean.variance(nodes) / (noise + floor * noise.mean())
        return np.mean(np.log1p(ratio) / 2 + field.variance(nodes) / 4)

    mean = DenseGP.like(model, X, Y)
    field = DenseGP(kernel, 0, data.sites, data.means, 2 / data.counts)

    def dense_gain(new, floor):
        found, zeros = model.predict(new), np.zeros(len(new))
        mean_after = mean.given(new, zeros, found.noise)
        field_after = field.given(new, zeros, 2 * (found.total_variance / found.noise) ** 2)
        return excess(mean, field, floor) - excess(mean_after, field_after, floor)

    criterion = PredictiveGain(model, QuadratureRule(nodes, tensor(np.full(30, 1 / 30))))
    # The floor under the noise is a tuned number. One batch reveals it, and the others must agree.
    first, *others = (points(2, seed=seed) for seed in range(3, 7))
    gain = criterion(first[None]).item()
    floor = brentq(lambda floor: dense_gain(first, floor) - gain, 0, 100)
    for new in others:
        close(criterion(new[None])[0], dense_gain(new, floor), 1e-5)


@pytest.mark.slow
def test_predict_replicates_and_learns_the_noise():
    seeds, design = iter(range(99)), SequentialDesign(BOUNDS, "predict")
    design.run(lambda X: simulate(tensor(X), next(seeds)), 130, q=20)
    assert design.model.replicates.num_sites < 100
    X = points(200)
    assert (design.model.noise(X) / true_noise(X)).log().square().mean() < 0.6
