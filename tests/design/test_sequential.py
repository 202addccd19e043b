import contextlib

import numpy as np
import pytest
import torch

from gpytorch_het import HetGP, HomGP, SequentialDesign, load, optimize_lookahead
from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.problems import Bumps
from tests.helpers import BOUNDS, close, points, runs, tensor, true_mean


def bowl(seed=0, sign=1):
    random = np.random.default_rng(seed)
    return lambda X: (
        sign * 1e4 * ((X[:, 0] - 230) / 100) ** 2 + 200 * random.standard_normal(len(X))
    )


@pytest.mark.slow
@pytest.mark.long
def test_imspe_runs_more_where_it_is_noisy_and_replicates(capsys):
    design = SequentialDesign([0, 1]).run(Bumps(seed=0), budget=70, q=3)
    history, data = design.history, design.model.replicates
    assert data.num_runs == len(history.Y) == 70
    assert (history.X < 0.5).sum() > 42
    assert history.is_replicate.sum() == 70 - data.num_sites > 15
    assert history.horizon[:10].isnan().all()
    assert (history.horizon[10:] >= 0).all()
    assert tuple(capsys.readouterr()) == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
@pytest.mark.long
def test_finds_an_optimum(goal, sign):
    best = SequentialDesign([200, 300], goal, horizon=2).run(bowl(sign=sign), 25).best()
    assert abs(best.X.item() - 230) < 14  # a loss of one noise sd
    lower, upper = best.prediction.interval(0.999, latent=True)
    assert lower < sign * (best.X.item() - 230) ** 2 < upper
    assert best.runs >= 1


@pytest.mark.slow
def test_finds_a_contour():
    design = SequentialDesign([200, 300], "contour", 0, threshold=2500).run(bowl(), 22)
    assert (design.history.X[10:] - 280).abs().median() < 4


@pytest.mark.slow
@pytest.mark.long
def test_the_target_rule_reaches_its_ratio():
    design = SequentialDesign(
        [0, 1], horizon="target", target_ratio=0.7, model_options={"average": False}
    )
    design.run(Bumps(0), 45)
    assert 0.6 < design.model.replicates.num_sites / 45 < 0.8


@pytest.mark.slow
def test_is_reproducible_and_seeded():
    state = torch.get_rng_state()
    first, again, other = (
        SequentialDesign([0, 1], seed=s).run(Bumps(0), 13).history.X for s in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_pending_runs_are_allowed_for():
    X, Y = runs(fewest=3)
    batch = SequentialDesign(BOUNDS, horizon=-1).tell(X, Y).ask(3)
    design = SequentialDesign(BOUNDS, horizon=-1).tell(X, Y)
    close(torch.cat([design.ask() for _ in range(3)]), batch)
    assert len(batch.unique(dim=0)) == 3
    design.tell(batch[1:2].float(), true_mean(batch[1:2])).cancel(batch[:1])
    close(design.pending, batch[2:])
    assert design.history.horizon[-1] == -1
    assert len(design.cancel().pending) == 0
    with pytest.raises(ValueError, match="not pending"):
        design.cancel(batch)


@pytest.mark.slow
def test_a_batch_may_hold_replicates_and_the_budget_counts_all_runs():
    X = tensor(np.linspace(0, 1, 12)).repeat(2)
    design = SequentialDesign([0, 1], horizon=4).tell(X, Bumps(1)(X)).run(Bumps(0), 35, q=8)
    assert len(design.history.Y) == 35
    assert design.history.is_replicate[24:32].any()


def test_stays_on_an_integer_grid():
    grid = np.arange(200, 301, 10)
    design = SequentialDesign([200, 300], candidates=grid, model_class=HomGP).run(bowl(), 18)
    assert set(design.history.X[:, 0].tolist()) <= set(grid)
    assert len(design.history.X[:10].unique()) == 10


@pytest.mark.slow
@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt, "nan", "short"])
def test_a_failing_simulator_loses_nothing(failure):
    calls, simulator = [], bowl()

    def flaky(X):
        calls.append(len(X))
        if len(calls) != 3:
            return simulator(X)
        if isinstance(failure, str):
            return [np.nan, simulator(X)[1]] if failure == "nan" else [1.0]
        raise failure

    design = SequentialDesign([200, 300], horizon=0)
    with pytest.raises(ValueError if isinstance(failure, str) else failure):
        design.run(flaky, 16, q=2)
    assert design.model.replicates.num_runs == (13 if failure == "nan" else 12)
    assert len(design.pending) == 0
    assert design.run(flaky, 16).model.replicates.num_runs == 16


def test_an_interrupted_fit_loses_nothing(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    design = SequentialDesign([200, 300]).run(bowl(), 10)
    with monkeypatch.context() as patch:
        patch.setattr(HetGP, "fit", interrupt)
        with pytest.raises(KeyboardInterrupt):
            design.run(bowl(), 12)
    assert design.model.replicates.num_runs == 11
    assert design.run(bowl(), 12).model.replicates.num_runs == 12


def test_progress_bar_on_request(capsys):
    SequentialDesign([0, 1]).run(Bumps(0), 3, progress=True)
    assert "runs" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "explore"}, "goal must be one of"),
        ({"goal": "contour"}, "Pass a threshold"),
        ({"horizon": -2}, "at least -1"),
        ({"horizon": "target"}, "Pass a target_ratio"),
        ({"candidates": [2]}, "within the bounds"),
        ({"model_options": {"kernel": "rbf"}}, "kernel must be one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        SequentialDesign([0, 1], **options)


def test_bad_results_change_nothing():
    design = SequentialDesign([0, 1])
    X = design.ask(2)
    with pytest.raises(ValueError, match="row 1"):
        design.tell(X, [0, np.nan])
    assert len(design.pending) == 2
    with pytest.raises(ValueError, match="No run has finished"):
        design.best()


@pytest.mark.slow
def test_goes_on_around_inputs_that_always_fail():
    def simulator(X, noisy=bowl()):  # noqa: B008
        return np.where(X[:, 0] > 290, np.nan, noisy(X))

    design = SequentialDesign([200, 300], "maximize", horizon=0)
    for _ in range(10):
        with contextlib.suppress(ValueError):
            design.run(simulator, 22)
    assert len(design.history.Y) == 22
    assert 285 < design.best().X <= 290


@pytest.mark.slow
def test_keeps_filling_space_while_all_outputs_are_equal():
    design = SequentialDesign([0, 1], "maximize")
    design.run(lambda X: np.maximum(0, 1 - abs(X[:, 0] - 0.37) / 0.02), 50, q=4)
    assert design.best().prediction.mean > 0.8


def test_a_rounded_input_answers_its_pending_run():
    design = SequentialDesign([0, 1])
    X = design.ask(4)
    assert len(design.tell(X.round(decimals=2), X[:, 0]).pending) == 0


def test_proposals_and_the_best_stay_among_the_candidates():
    stock, x = np.linspace(200, 300, 11), np.repeat([203, 227, 255, 273, 296], 3)
    design = SequentialDesign([200, 300], "minimize", candidates=stock)
    design.tell(x, bowl()(x[:, None]))
    assert np.isin(design.ask(12), stock).all()
    assert design.best().X.item() == 230
    assert design.best().runs == 0


def test_a_fixed_input_holds_for_proposals_and_the_best():
    X, Y = runs(fewest=2)
    design = SequentialDesign(tensor([[-30, 1000.1], [50, 1000.1]]), "maximize").tell(X, Y)
    asked = design.ask(3)
    assert (torch.cat([asked, design.best().X])[:, 1] == 1000.1).all()
    assert design.tell(asked.float(), true_mean(asked)).best().runs > 0


def test_better_runs_outside_the_box_are_no_incumbents():
    x = np.linspace(0, 2, 41)
    y = np.exp(-((x - 0.5) ** 2) / 0.05) + 3 * np.exp(-((x - 1.7) ** 2) / 0.05)
    design = SequentialDesign([0, 1], "maximize", 0).tell(x, y + bowl()(230 + 0 * x[:, None]) / 4e3)
    assert abs(design.ask() - 0.5) < 0.1
    criterion = LogNoisyEI(design.model, bounds=[0, 1])
    assert criterion(design.best().X) > LogNoisyEI(design.model)(design.best().X) + 100


def test_a_run_far_outside_the_box_gets_a_message():
    design = SequentialDesign([200, 300]).run(bowl(), 10)
    with pytest.warns(UserWarning, match="far outside the bounds in row 1"):
        design.tell([310, 2500], [6400, 400])


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["maximize", "imspe"])
@pytest.mark.parametrize("repeated", [2, 12])
@pytest.mark.parametrize(("horizon", "q"), [(2, 6), ("adapt", 40)])
def test_a_batch_for_a_noise_free_simulator_holds_no_repeats(goal, repeated, horizon, q):
    X = points(16)[[*range(16), *range(repeated)]]
    batch = SequentialDesign(BOUNDS, goal, horizon).tell(X, true_mean(X)).ask(q)
    assert len(torch.cat([X, batch]).unique(dim=0)) == 16 + q


@pytest.mark.slow
@pytest.mark.parametrize(
    "rounded",
    [
        torch.round,
        torch.floor,
        lambda X: (1.8 * X + 32).round().sub(32) / 1.8,
        lambda X: (X / tensor([15, 0.5])).round() * tensor([15, 0.5]),
    ],
)
@pytest.mark.parametrize("size", [24, 6])
def test_settings_rounded_at_the_bench_leave_nothing_pending(rounded, size):
    design = SequentialDesign([[15, 1], [90, 6]])
    for X in rounded(design.ask(24))[torch.randperm(24)].split(size):
        design.tell(X, X[:, 0] + torch.randn(size))
    assert len(design.pending) == 0


def test_runs_of_the_users_own_answer_no_distant_pending_run():
    design = SequentialDesign([[0, 0], [1, 1]])
    design.ask(3)
    grid = torch.cartesian_prod(*[tensor([0, 1])] * 2).repeat(2, 1)
    assert len(design.tell(grid, torch.randn(8)).pending) == 3


def test_a_replicate_that_comes_back_in_float32():
    X, Y = runs()
    design = SequentialDesign(BOUNDS).tell(X, Y).tell(X[:5].float(), Y[:5] + 9)
    assert torch.equal(design.history.X[-5:], X[:5])
    assert design.model.replicates.num_sites == 15


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [2**127 + 5, np.uint64(7), [1, 2], np.random.SeedSequence(3), np.random.PCG64(4), None],
    ids=lambda seed: type(seed).__name__,
)
def test_any_seed_that_numpy_takes(seed, tmp_path):
    design = SequentialDesign([200, 300], seed=seed).run(bowl(), 11)
    design.save(tmp_path / "design")
    assert torch.equal(load(tmp_path / "design").ask(), design.ask())
    assert optimize_lookahead(LogNoisyEI(design.model), [200, 300], seed=seed).X.shape == (1, 1)


@pytest.mark.slow
def test_a_candidate_that_always_fails_does_not_block_the_start():
    def simulator(X, noisy=bowl()):  # noqa: B008
        return np.where(X[:, 0] == 260, np.nan, noisy(X))

    design = SequentialDesign([200, 300], candidates=np.arange(200, 301, 20))
    with pytest.raises(ValueError, match="returned NaN"):
        design.run(simulator, 12)
    assert len(design.run(simulator, 12).history.Y) == 12
