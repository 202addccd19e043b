"""The goals that count the noise: a target, and risk aversion."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log

import gpytorch_het as het
from gpytorch_het import Choice, SequentialDesign
from gpytorch_het.design import Estimate
from gpytorch_het.design.planning.thompson import ThompsonPool
from gpytorch_het.design.planning.utility import Moments, OnTarget, RiskAverse
from tests.helpers import close

SPACE = {"x": (100, 300)}
LINES = {"line": Choice(["loud", "quiet", "off"])}


def two_peaks(x):
    """The mean peaks at 150 and at 250, and the noise sd is 10 times as high at the first."""
    mean = 5e3 - 400 * np.cos((x - 100) * np.pi / 50)
    return mean, 20 + 180 / (1 + np.exp((x - 200) / 8))


def simulator(seed=0):
    random = np.random.default_rng(seed)
    return lambda runs: random.normal(*two_peaks(runs.x.to_numpy()))


@pytest.fixture(scope="module")
def runs():
    frame = pd.DataFrame({"x": np.linspace(100, 300, 21).repeat(6)})
    return frame.assign(y=simulator()(frame))


@pytest.fixture(scope="module")
def model(runs):
    return het.HetGP(runs[["x"]].to_numpy(), runs.y.to_numpy(), site_effect=False).fit()


def lines(sign=1):
    """Two lines with means of 900 and 880 and sds of 40 and 4. The third is far behind."""
    scores = torch.special.ndtri((torch.arange(30.0) + 0.5) / 30).numpy()
    y = np.r_[900 + 40 * scores, 880 + 4 * scores, 700 + 4 * scores]
    return pd.DataFrame({"line": np.repeat(["loud", "quiet", "off"], 30), "y": sign * y})


@pytest.mark.parametrize(
    ("goal", "sign", "expected"),
    [
        ({"goal": "maximize", "risk_aversion": 0}, 1, "loud"),
        ({"goal": "maximize", "risk_aversion": 0.1}, 1, "loud"),
        ({"goal": "maximize", "risk_aversion": 1}, 1, "quiet"),
        ({"goal": "minimize", "risk_aversion": 1}, -1, "quiet"),
        ({"goal": "target", "target": 900}, 1, "quiet"),
        ({"goal": "target", "target": 1000}, 1, "loud"),
        ({"goal": "target", "target": 750, "model_class": het.HetTP}, 1, "off"),
        ({"goal": "target", "target": 900, "model_class": het.HomGP}, 1, "loud"),
    ],
)
def test_the_best_input_is_the_one_that_the_goal_defines(goal, sign, expected):
    design = SequentialDesign(LINES, **goal).tell(lines(sign))
    assert design.best().X.line.item() == expected
    assert len(design.ask(2)) == 2


def test_best_gives_the_mean_and_the_noise_sd_with_the_textbook_intervals():
    best = SequentialDesign(LINES, "target", target=1000).tell(lines()).best()
    close(best.mean, [900, 900 - 14.9, 900 + 14.9], 0, 4)  # Student's, for 30 runs
    close(best.noise_sd, [40, 31.9, 53.8], 0.12)  # from the chi-squared distribution
    X, _, runs = best  # as release 0.2 unpacks it
    assert (X.line.item(), runs) == ("loud", 30)


def test_one_run_gives_no_interval_and_a_narrow_one_is_printed_with_its_digits():
    best = SequentialDesign(LINES, "target", target=900).tell(lines()[:1]).best()
    assert (best.mean[1:], best.noise_sd[1:]) == ((-np.inf, np.inf), (0, np.inf))
    narrow = Estimate(1550.001, 1549.931, 1550.071)
    assert f"{narrow}" == "1550.001 (95% interval 1549.931 to 1550.071)"
    assert f"{narrow:.1f}" == "1550.0 (95% interval 1549.9 to 1550.1)"


def test_a_constant_noise_sd_has_the_interval_of_its_degrees_of_freedom():
    quiet = lines()[30:]
    best = SequentialDesign(LINES, "maximize", model_class=het.HomGP).tell(quiet).best()
    close(np.divide(best.noise_sd, best.noise_sd.value), [1, 0.83, 1.2], 0.02)


@pytest.mark.parametrize("kind", ["target", "risk"])
def test_utilities_and_their_updates_equal_monte_carlo(model, kind):
    utility = OnTarget(model, 5100) if kind == "target" else RiskAverse(model, -1, 2.0)
    mean = 5100 / utility.unit + torch.tensor([0.5, -1.0]).double()
    moments = Moments(mean, *mean.new_tensor([[0.01, 0.02], [0.5, 0.1], [0.1, 0.2]]))
    normals = torch.from_numpy(np.random.default_rng(0).standard_normal((2, 100_000, 1)))
    means = moments.mean + moments.variance.sqrt() * normals[0]
    log_variance = moments.log_noise_variance
    sds = (moments.noise.log() - log_variance / 2 + log_variance.sqrt() * normals[1]).exp().sqrt()
    if kind == "target":
        squares = (means - 5100 / utility.unit) ** 2 + sds**2
        draws, expected = -squares.sqrt(), -squares.mean(dim=0).sqrt()
    else:
        draws = -means - 2 * sds
        expected = draws.mean(dim=0)
    close(utility.value(moments), expected, 0, 0.005)
    close(utility.sd(moments), draws.std(dim=0), 0.06)
    close(utility.value(moments.updated(torch.ones(2, 2, 1).double(), normals)), draws, 1e-9)
    partly = moments.updated(torch.full((2, 2, 1), 0.6).double(), normals)
    close(partly.noise.mean(dim=0), moments.noise, 0.006)
    close(partly.mean.var(dim=0) + partly.variance, moments.variance, 0.01)


def test_thompson_draws_have_the_covariance_of_the_posterior(model):
    X, utility = (
        torch.tensor([[110.0], [114.0], [150.0], [255.0]]).double(),
        RiskAverse(model, 1, 0),
    )
    pool, draws = ThompsonPool(utility, X, np.random.default_rng(0)), []
    for _ in range(3000):
        draws.append(utility.unit * pool.values)
        pool.add_run(0)
    posterior, draws = model.posterior(X), torch.stack(draws)
    sds = posterior.variance[:, 0].sqrt().detach()
    close(draws.mean(dim=0) / sds, posterior.mean[:, 0].detach() / sds, 0, 0.1)
    scale = sds * sds[:, None]
    close(draws.T.cov() / scale, posterior.mvn.covariance_matrix.detach() / scale, 0, 0.12)


def test_a_utility_is_in_the_outputs_own_units_under_a_log_transform(runs):
    X, Y = runs[["x"]].to_numpy(), runs.y.to_numpy()
    utility = OnTarget(het.HetGP(X, Y, outcome_transform=Log(), average=False).fit(), 5000)
    value, _ = utility.marginals(torch.tensor([[250.0]]).double())
    close(utility.unit * value, [-np.hypot(400, 20)], 0.1)


@pytest.mark.slow
def test_runs_go_where_only_the_noise_is_in_doubt():
    known = lines()[lines().line != "loud"]
    little_known = pd.DataFrame({"line": "loud", "y": [879.0, 881.0]})
    design = SequentialDesign(LINES, "target", target=880).tell(pd.concat([known, little_known]))
    assert (design.ask(40).line.value_counts().reindex(["loud", "quiet"]) >= 3).all()
    assert "off" not in set(design.pending.line)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "wanted"),
    [
        ({"goal": "maximize", "risk_aversion": 2}, [250]),
        ({"goal": "target", "target": 5e3}, [225, 275]),
    ],
)
def test_a_campaign_finds_the_quiet_one_of_equal_means(goal, wanted):
    design = SequentialDesign(SPACE, **goal, initial_sites=20).run(simulator(), 80, q=20)
    assert np.abs(design.best().X.x.item() - np.array(wanted)).min() < 10
    # Any one batch may go back to check the loud peak.
    assert (design.to_frame().x[20:] > 200).sum() >= 35


@pytest.mark.slow
def test_risk_aversion_for_one_of_several_objectives(tmp_path):
    table = lines().assign(cost=lambda frame: 5.0 - (frame.line == "off") + frame.index % 3 / 100)
    table["cost"] -= 0.5 * (table.line == "quiet")
    goal = {"y": "maximize", "cost": "minimize"}
    plain = SequentialDesign(LINES, goal).tell(table)
    assert plain.pareto().line.tolist() == ["loud", "quiet", "off"]
    averse = SequentialDesign(LINES, goal, risk_aversion={"y": 2}).tell(table)
    averse.save(tmp_path / "design.npz")
    front = het.load(tmp_path / "design.npz").pareto()
    assert front.line.tolist() == ["quiet", "off"]
    close(front[["y", "y_noise_sd"]].iloc[0], [880, 4], 0, 1.5)
    assert (averse.ask(10).line == "loud").sum() <= 2
    # A limit is on the mean, which the quiet line meets though its utility does not.
    limited = SequentialDesign(LINES, goal, risk_aversion={"y": 2}, limits={"y": (876, None)})
    assert limited.tell(table).pareto().line.tolist() == ["quiet"]


@pytest.mark.slow
def test_with_constant_noise_the_expected_gain_is_that_of_the_mean_alone():
    gains = []
    for aversion in (0, 1):
        options = {"risk_aversion": aversion, "model_class": het.HomGP, "initial_sites": 1}
        design = SequentialDesign(LINES, "maximize", **options).tell(lines()[2::5])
        design.ask(20, fixed={"line": "quiet"})
        design.ask(20, fixed={"line": "loud"})
        gains.append(design.expected_gain(1))
    assert gains[0] > 0.1
    close(gains[1], gains[0], 0.35)  # both are means of random draws
    assert "risk-adjusted mean" in design.outlook()


def test_a_target_expects_a_gain_from_learning_the_noise():
    scores = torch.special.ndtri((torch.arange(8.0) + 0.5) / 8).numpy()
    twins = pd.DataFrame(
        {"line": np.repeat(["loud", "quiet"], 8), "y": 900 + 10 * np.tile(scores, 2)}
    )
    gains = []
    for model_class in (het.HomGP, het.HetGP):
        design = SequentialDesign(LINES, "target", target=900, model_class=model_class)
        design.tell(pd.concat([twins, lines()[60::4]]))
        design.ask(50, fixed={"line": "quiet"})
        gains.append(design.expected_gain(1))
    assert 0 < 1.3 * gains[0] < gains[1] < 3  # both learn the mean


def test_a_checkpoint_that_gains_a_risk_aversion_is_fitted_for_it(tmp_path):
    arguments = {"bounds": LINES, "goal": "maximize", "checkpoint": tmp_path / "design.npz"}
    SequentialDesign(**arguments).tell(lines()).ask(1)
    assert SequentialDesign(**arguments, risk_aversion=1).model.options.noise_varies


def test_noise_varies_finds_noise_in_an_input_that_the_mean_ignores():
    random = np.random.default_rng(0)
    X = random.uniform(0, 50, (60, 2))
    Y = random.normal(3e3 + 100 * X[:, 0], 20 * np.exp(X[:, 1] / 20))
    model = het.HetGP(X, Y, noise_varies=True, warp=False).fit()
    quiet, loud = model.predict([[25, 5], [25, 45]]).noise.sqrt()
    assert 2 < loud / quiet < 25  # it is 7.4
    assert len(model.snapshot.noise_field.constants) == 0


def test_batches_that_are_asked_in_turn_differ_and_a_copy_repeats_them(runs):
    design = SequentialDesign(SPACE, "target", target=5e3, model_class=het.HomGP).tell(runs)
    twin, first = copy.deepcopy(design), design.ask(6)
    assert twin.ask(6).equals(first)
    assert not design.ask(6).equals(first)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"goal": "target"}, "needs the value"),
        ({"goal": "target", "target": np.nan}, "target"),
        ({"goal": "maximize", "target": 3}, "target is only for"),
        ({"goal": "target", "target": 3, "risk_aversion": 1}, "risk_aversion is only for"),
        ({"risk_aversion": 1}, "risk_aversion is only for"),
        ({"goal": "maximize", "risk_aversion": -1}, "risk_aversion"),
        ({"goal": {"a": "maximize"}, "risk_aversion": {"b": 1}}, "is only for"),
        ({"goal": {"a": "target", "b": "target"}, "target": 1}, "its own target"),
        ({"goal": "target", "target": 3, "horizon": 2}, "Leave out horizon"),
        ({"goal": "target", "target": 3, "common_seeds": True}, "Leave out common_seeds"),
    ],
)
def test_a_bad_goal_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        SequentialDesign(SPACE, **arguments)
