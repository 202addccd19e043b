import numpy as np
import pytest
import torch

from gpytorch_het import HetGP
from gpytorch_het.acquisition import (
    IMSPE,
    ContourMEE,
    LogNoisyEI,
    adapt_horizon,
    allocate_replicates,
    optimize_lookahead,
    target_horizon,
)
from gpytorch_het.problems import Bumps
from gpytorch_het.space.sobol import sobol_in
from tests.acquisition.criteria import CRITERIA, fitted
from tests.helpers import BOUNDS, close, points, runs, tensor

every_criterion = pytest.mark.parametrize("name", CRITERIA)


def slow_lookahead(name, model, candidates, horizon):
    """Return the best value and its path, conditioning a model on its mean after every run."""
    best, criterion = (-torch.inf, None), CRITERIA[name](model)
    # A replicate that gains as much as any new site is taken at once.
    first = criterion(model.replicates.sites[:, None]).max() >= criterion(candidates[:, None]).max()
    for new_at in range(int(first), horizon + 1):
        current, path = model, []
        for step in range(horizon + 1):
            options = candidates if step == new_at else current.replicates.sites
            x = options[CRITERIA[name](current)(options[:, None]).argmax()][None]
            current = current.condition_on_observations(x, current.predict(x).mean[:, None])
            path.append(x)
        total = CRITERIA[name](model)(torch.cat(path)).item()
        if total >= best[0] - 1e-9 * abs(total):
            best = (total, torch.cat(path))
    return best


@pytest.mark.slow
@every_criterion
@pytest.mark.parametrize("horizon", [1, 3])
def test_equals_the_slow_lookahead(name, horizon):
    criterion, candidates = CRITERIA[name](fitted()), points(25, seed=11)
    step = optimize_lookahead(criterion, horizon=horizon, candidates=candidates)
    total, _ = slow_lookahead(name, fitted(), candidates, horizon)
    close(criterion(step.path), [total], 1e-7)
    assert step.path.shape == (horizon + 1, 2)
    assert torch.equal(step.X, step.path[:1])


@pytest.mark.slow
@every_criterion
@pytest.mark.parametrize("horizon", [-1, 0])
def test_the_continuous_search_beats_a_fine_scan(name, horizon):
    criterion = CRITERIA[name](fitted())
    step = optimize_lookahead(criterion, BOUNDS, horizon)
    # Two peak on a sharp ridge, along which a gradient search stalls. That of the knowledge
    # gradient rises steeply, so its search is only sure to beat the scan that it starts from.
    scan = sobol_in(BOUNDS, 256, seed=0)[:, None] if name == "kg" else points(3000, 1, seed=2)
    scanned = criterion(scan).max()
    assert criterion(step.X) >= scanned - {"mee": 2e-3}.get(name, 1e-6) * scanned.abs()
    assert ((BOUNDS[0] <= step.X) & (BOUNDS[1] >= step.X)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(CRITERIA) - {"mee", "kg"}))  # these have ridges
@pytest.mark.parametrize("transforms", [{}, {"input_transform": None, "outcome_transform": None}])
def test_units_do_not_change_the_choice(name, transforms):
    (X, Y), x, y = runs(), tensor([1e6, 1e-7]), 1e-8
    expected = optimize_lookahead(CRITERIA[name](fitted()), BOUNDS, 2)
    model = HetGP(x * X, y * Y, **transforms).fit()
    found = optimize_lookahead(CRITERIA[name](model, x, y), x * BOUNDS, 2)
    close((found.X / x - expected.X) / (BOUNDS[1] - BOUNDS[0]), [[0, 0]], atol=1e-3)
    assert found.is_replicate == expected.is_replicate


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_the_narrow_peak_at_a_well_known_contour_is_found(noise):
    random = np.random.default_rng(0)
    X = random.random(100)
    model = HetGP(X, np.sin(6 * X) + noise * random.normal(size=100), average=False).fit()
    criterion = ContourMEE(model, threshold=0.5)
    assert criterion(optimize_lookahead(criterion, [0, 1], -1).X) > 0.45  # of at most 0.5


@pytest.fixture(scope="module")
def dense_design():
    X = torch.linspace(0, 1, 21).double().repeat(3)
    return HetGP(X / 3 + 0.1, Bumps(seed=0)(X)).fit(), [0.1, 1 / 3 + 0.1]


def test_a_replicate_is_the_stored_row(dense_design):
    model, bounds = dense_design
    step = optimize_lookahead(IMSPE(model, bounds), bounds, horizon=5, replicate_margin=0.5)
    assert step.is_replicate
    assert step.X.item() in model.replicates.sites[:, 0].tolist()


def test_a_margin_prefers_a_replicate_that_is_nearly_as_good(dense_design):
    model, bounds = dense_design
    assert not optimize_lookahead(IMSPE(model, bounds), bounds).is_replicate
    assert optimize_lookahead(IMSPE(model, bounds), bounds, replicate_margin=0.2).is_replicate


def test_horizon_minus_one_never_replicates_even_if_the_best_point_is_a_site():
    model = HetGP([0, 0.5, 1] * 3, [0, 1, 2, 0.1, 1.2, 2.1, -0.1, 0.9, 1.8]).fit()
    criterion = LogNoisyEI(model.fix(lengthscale=5.0))
    assert optimize_lookahead(criterion, [0, 1], 0).X.item() == 1
    assert not optimize_lookahead(criterion, [0, 1], -1).is_replicate


def test_sites_outside_the_box_are_not_replicated(dense_design):
    model, bounds = dense_design
    for box in ([0.39, 0.42], [0.5, 0.6]):
        path = optimize_lookahead(IMSPE(model, bounds), box, horizon=4).path
        assert ((box[0] <= path) & (path <= box[1])).all()


def test_exhausted_candidates(dense_design):
    model, bounds = dense_design
    criterion, sites = IMSPE(model, bounds), model.replicates.sites
    assert optimize_lookahead(criterion, horizon=2, candidates=sites).is_replicate
    with pytest.raises(ValueError, match="Every candidate is a site"):
        optimize_lookahead(criterion, horizon=-1, candidates=sites)


def test_is_seeded_and_leaves_the_global_state_alone():
    criterion, state = IMSPE(fitted(), BOUNDS), torch.get_rng_state()
    assert torch.equal(*(optimize_lookahead(criterion, BOUNDS, 1).path for _ in range(2)))
    assert torch.equal(state, torch.get_rng_state())


def test_adapt_draws_from_the_shortfalls():
    model = fitted()
    data = model.replicates
    shortfalls = (allocate_replicates(model, BOUNDS, data.num_runs) - data.counts).clamp_min(0)
    drawn = {adapt_horizon(model, BOUNDS, seed=seed) for seed in range(60)}
    assert drawn == set(shortfalls.tolist())


@pytest.mark.parametrize(
    ("horizon", "target", "was_replicate", "expected"),
    [
        (2, 0.1, False, 3),
        (2, 0.1, True, 2),
        (2, 0.9, True, 1),
        (2, 0.9, False, 2),
        (-1, 0.9, True, -1),
    ],
)
def test_target(horizon, target, was_replicate, expected):
    found = target_horizon(fitted(), horizon, target_ratio=target, was_replicate=was_replicate)
    assert found == expected
