"""Models with many sites: the fit on blocks, and the Vecchia posterior."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import RBFKernel
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_het import HetGP, HetTP, HomGP, SequentialDesign, diagnostics, load
from gpytorch_het.acquisition import IMSPE, KnowledgeGradient, allocate_replicates
from gpytorch_het.exact import approximation
from gpytorch_het.fitting import vecchia_fit
from gpytorch_het.fitting.composite_likelihood import sample_blocks
from gpytorch_het.linalg import blocks, vecchia
from gpytorch_het.linalg.families import FAMILIES
from tests.helpers import (
    BOUNDS,
    DenseGP,
    close,
    points,
    runs,
    simulate,
    true_mean,
    true_noise,
    unaveraged,
)

PLAIN = {"warp": False, "site_effect": False, "shape": False}


@pytest.fixture
def all_neighbors(monkeypatch):
    """Sizes with few inducing points and small blocks, but with every site as a neighbour."""
    monkeypatch.setattr(vecchia, "SIZES", vecchia.Sizes(7, 9, 100, 100, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"), [(HomGP, {}), (HetGP, PLAIN), (HetGP, {"warp": True, "site_effect": True})]
)
def test_with_all_sites_as_neighbours_it_is_exact(all_neighbors, kind, options):
    X, Y = runs(40)
    exact = kind(X, Y, **options, **unaveraged(kind)).fit()
    model = kind(X, Y, approximation="vecchia", **options).fit()
    assert "vecchia, with 7 inducing points" in str(model)
    assert "exact" in str(exact)

    def outputs_of(each):
        T = points(2, 3).requires_grad_()
        joint = each.posterior(T, observation_noise=True)
        left_out = diagnostics.leave_one_out(each)
        covariance = joint.distribution.covariance_matrix
        found = each.predict(X[:9])
        fantasy = each.condition_on_observations(T, true_mean(T)[..., None]).posterior(points(4))
        return [
            *(joint.mean, covariance, found.mean, found.variance, found.noise),
            *torch.autograd.grad(joint.mean.sum() + covariance.sum(), T),
            *(left_out.mean, left_out.variance, fantasy.mean, fantasy.variance),
            diagnostics.log_likelihood(each),
            IMSPE(each, nodes=points(20))(points(3, 2)),
            KnowledgeGradient(each)(points(3, 1)),
        ]

    for found, expected in zip(outputs_of(model), outputs_of(exact), strict=True):
        close(found, expected, 1e-8)
    difference = allocate_replicates(model, BOUNDS, 999) - allocate_replicates(exact, BOUNDS, 999)
    assert difference.abs().max() <= 1
    if options == PLAIN:
        dense = DenseGP.like(model, X, Y)
        close(
            model.posterior(points(5)).distribution.covariance_matrix, dense.posterior(points(5))[1]
        )
        close(diagnostics.log_likelihood(model), dense.log_likelihood())


# Its tests stay on one worker, so that it is built once.
shares_pair = pytest.mark.xdist_group("pair")


@pytest.fixture(scope="module")
def pair():
    """Two fits to the same runs: the approximate one, then the exact one."""
    X, Y = runs(1100, most=3)
    return [HetGP(X, Y, approximation=each, **PLAIN).fit() for each in ("vecchia", "exact")]


@pytest.mark.slow
@shares_pair
def test_a_fit_on_blocks_is_as_good_as_the_exact_one(pair):
    T = points(1000)
    scores = [diagnostics.evaluate(model, T, simulate(T, 7)) for model in pair]
    assert abs(scores[0].nlpd - scores[1].nlpd) < 0.005
    found, exact = (model.predict(T) for model in pair)
    assert ((found.mean - exact.mean).square() / exact.variance).mean() < 0.2
    assert (found.noise / exact.noise).log().std() < 0.05
    assert (found.noise / true_noise(T)).log().abs().mean() < 0.15
    assert pair[0].converged


def test_a_rough_function_needs_the_neighbours(monkeypatch):
    monkeypatch.setattr(vecchia, "SIZES", vecchia.Sizes(48, 64, 64, 30, 0))
    X, Y = runs(600, most=2)
    T = points(200)
    T = torch.cat([T, T + 0.004 * BOUNDS.diff(dim=0)])
    values = {"lengthscale": [5, 0.03], "outputscale": 4e4, "noise": 900, "mean": 5000}
    found, exact = (
        HomGP(X, Y, robust=False, approximation=each).fix(**values).posterior(T).distribution
        for each in ("vecchia", "exact")
    )
    assert ((found.mean - exact.mean).square() / exact.variance).mean() < 0.02
    assert (found.variance / exact.variance).log().abs().mean() < 0.05
    assert torch.linalg.eigvalsh(found.covariance_matrix).min() > 0
    near = [
        (each.covariance_matrix / each.stddev / each.stddev[:, None]).diagonal(200)
        for each in (found, exact)
    ]
    assert (near[0] - near[1]).abs().mean() < 0.05


@pytest.mark.slow
@shares_pair
def test_it_saves_updates_and_serves_botorch(pair, tmp_path):
    pair[0].save(tmp_path / "model")
    model, T = load(tmp_path / "model"), points(3)
    before = model.predict(T)
    close(before.variance, pair[0].predict(T).variance)
    after = model.update(T.repeat(50, 1), simulate(T.repeat(50, 1)), refit=False).predict(T)
    close(after.noise, before.noise)
    close(after.variance, 1 / (1 / before.variance + 50 / before.noise), 0.2)
    assert model.fit().converged
    value = qLogNoisyExpectedImprovement(model, T, prune_baseline=False)
    X = points(4, 2).requires_grad_()
    (gradient,) = torch.autograd.grad(value(X).sum(), X)
    assert gradient.abs().sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["maximize", "imspe"])
def test_a_design_crosses_from_exact_to_approximate(goal, monkeypatch):
    monkeypatch.setattr(approximation, "_EXACT_SITES", 60)
    monkeypatch.setattr("gpytorch_het.frozen_gp._SHORTLIST", 8)
    design = SequentialDesign(BOUNDS, goal).tell(*runs(59))
    assert "exact" in str(design.model)
    design.tell(*runs(9, seed=1))
    design.run(lambda X: simulate(torch.tensor(X)), len(design.history.Y) + 2, q=2)
    assert "vecchia" in str(design.model)
    assert true_mean(design.best(anywhere=True).X) > 5550  # of 5600


@pytest.mark.slow
@pytest.mark.parametrize("passes", [1, 4, 14, -2])
def test_an_interrupt_keeps_the_best_so_far(passes, monkeypatch):
    monkeypatch.setattr(vecchia_fit, "BLOCK_SIZE", 60)
    monkeypatch.setattr(vecchia_fit, "sample_blocks", lambda z: sample_blocks(z, 60, 3))
    X, Y = runs(250)
    T = points(300)
    calls = []

    def update(bar):
        calls.append(None)
        if len(calls) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", update)
    model = HetGP(X, Y, approximation="vecchia")
    stop = 0  # the first fit runs to its end, and counts the passes
    whole = diagnostics.evaluate(model.clone().fit(), T, simulate(T)).nlpd
    stop = passes % len(calls)
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        model.fit()
    assert not model.converged
    assert diagnostics.evaluate(model, T, simulate(T)).nlpd < whole + (0.05 if passes < 0 else 0.6)
    assert abs(diagnostics.evaluate(model.fit(), T, simulate(T)).nlpd - whole) < 0.02


@pytest.mark.slow
def test_with_little_noise_in_many_inputs_the_switch_is_still_gentle():
    random = np.random.default_rng(0)
    X, T = random.random((900, 8)), random.random((100, 8))
    Y = np.sin(4 * X[:, :4] + 3 * X[:, 4:]).sum(axis=1)
    values = {"lengthscale": 1.5, "outputscale": 20, "noise": 1e-5, "mean": 0}
    found, exact = (
        HomGP(X, Y, robust=False, approximation=each).fix(**values).predict(T)
        for each in ("vecchia", "exact")
    )
    assert ((found.mean - exact.mean).square() / exact.variance).max() < 1e-3


def test_an_update_with_no_refit_crosses_too_and_a_state_dict_brings_a_noise_field(monkeypatch):
    monkeypatch.setattr(approximation, "_EXACT_SITES", 60)
    model = HetGP(*runs(60), **PLAIN).fit()
    assert "vecchia" in str(model.update(*runs(2, seed=1), refit=False))
    other = HetGP(*runs(80, seed=2), **PLAIN)
    with pytest.warns(UserWarning, match="other data"):
        other.load_state_dict(model.state_dict())
    assert (other.noise(points(50)) / true_noise(points(50))).log().std() < 0.5  # flat has 1.15


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "spots"), [(HetGP, 1), (HetGP, 3), (HomGP, 1)])
def test_crowded_spots_leave_the_rest_as_good_as_without_them(kind, spots):
    random = np.random.default_rng(0)
    corner, sides = np.array([-40, 900]), np.array([25, 3000])

    def mean(U):
        return 7000 + 400 * np.cos(7 * U[:, 0] + 1) * np.sin(4 * U[:, 1])

    def run(U):  # the spots are where the noise is least
        return random.normal(mean(U), 10 + 200 * U[:, 1] ** 2 if kind is HetGP else 40)

    centers = np.array([[0.7, 0.15], [0.2, 0.1], [0.45, 0.2]])[:spots].repeat(12_000 // spots, 0)
    U, V = np.r_[random.random((120, 2)), random.normal(centers, 0.004)], random.random((2000, 2))
    X, Y, T, new = corner + sides * U, run(U), corner + sides * V, run(V)
    alone, crowded = kind(X[:120], Y[:120]).fit(), kind(X, Y).fit()
    nlpds = [diagnostics.evaluate(model, T, new).nlpd for model in (alone, crowded)]
    errors = [diagnostics.evaluate(model, T, mean(V)).rmse for model in (alone, crowded)]
    assert nlpds[1] < nlpds[0] + 0.1
    assert errors[1] < 1.3 * errors[0]
    assert diagnostics.evaluate(crowded, X[-500:], mean(U[-500:])).rmse < 3


@pytest.mark.parametrize("dim", [1, 2, 6])
def test_sites_are_chosen_by_the_space_that_they_cover(dim):
    random = np.random.default_rng(0)
    z = 50 + 20 * np.r_[random.random((200, dim)), random.normal(0.3, 1e-4, (9000, dim))]
    z[0] = 1e4  # one stray must not make all the others a cluster
    even, spread = blocks.without_clusters(z), blocks.spread_out(z, 400)
    assert (even < 200).sum() > 130
    assert (even >= 200).sum() < 70
    assert len(set(spread)) == 400
    assert (spread < 200).sum() > 180
    for unclustered in (random.random((3000, dim)), random.exponential(size=(3000, dim))):
        assert len(blocks.without_clusters(unclustered)) == 3000
    assert len(set(blocks.spread_out(np.ones((30, dim)), 8))) == 8


def test_inducing_points_reach_the_few_sites_beside_a_crowd(monkeypatch):
    monkeypatch.setattr(blocks, "_MAX_CANDIDATES", 200)
    random = np.random.default_rng(0)
    z = np.r_[random.uniform(10, 14, (60, 2)), random.normal(11, 0.01, (5000, 2))]
    inducing = blocks.choose_inducing(z, FAMILIES["matern52"], 96, 96, np.full(len(z), 1e-3))
    assert (inducing.rows < 60).sum() > 45


@pytest.mark.slow
def test_the_exact_fit_finds_a_fine_scale_too():
    x = np.random.default_rng(0).random(600)
    y = 70 * np.sin(300 * x) + np.random.default_rng(1).normal(0, 5, 600)
    assert diagnostics.evaluate(HomGP(x[:500], y[:500]).fit(), x[500:], y[500:]).rmse < 20


@pytest.mark.slow
def test_an_input_that_also_acts_on_a_fine_scale_is_found():
    random = np.random.default_rng(0)
    X, days = points(900), random.integers(0, 150, 900)
    X[:, 1] = BOUNDS[0, 1] + torch.tensor(days) / 300
    Y = true_mean(X) + torch.tensor(random.normal(0, 100, 150)[days] + random.normal(0, 15, 900))
    model = HomGP(X[:800], Y[:800], approximation="vecchia").fit()
    assert diagnostics.evaluate(model, X[800:], Y[800:]).rmse < 70  # a smooth fit has 100


@pytest.mark.parametrize(
    "build",
    [
        lambda X, Y, **o: HetTP(X, Y, **o),
        lambda X, Y, **o: HetGP(X, Y, true_noise(X), **o),
        lambda X, Y, **o: HomGP(X, Y, covar_module=RBFKernel(), **o),
        lambda X, Y, **o: HomGP(X, Y, ordinary_kriging=True, **o),
    ],
)
def test_what_it_cannot_take_is_refused_or_stays_exact(build, monkeypatch):
    monkeypatch.setattr(approximation, "_EXACT_SITES", 5)
    with pytest.raises(UnsupportedError, match='"vecchia" does not take'):
        build(*runs(), approximation="vecchia")
    assert "exact" in str(build(*runs()))


@given(st.integers(1, 400), st.integers(1, 50), st.integers(1, 8), st.booleans())
def test_blocks_are_disjoint_and_no_larger_than_asked(count, size, most, has_ties):
    z = np.random.default_rng(count).normal(size=(count, 2)).round(0 if has_ties else 9)
    parts, sample = blocks.split(z, size), sample_blocks(z, size, most + 3)
    assert sorted(np.concatenate(parts)) == list(range(count))
    assert len(set(np.concatenate(sample))) == sum(map(len, sample))
    assert len(sample) <= most + 3
    assert all(0 < len(part) <= size for part in parts)
    assert sum(map(len, sample)) <= size * (most + 3)
