import io
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from botorch.utils.multi_objective import Hypervolume, is_non_dominated

from gpytorch_het import Choice, Range, SequentialDesign, load
from gpytorch_het.design.planning.multi_objective import HypervolumeCriterion
from tests.helpers import close

SPACE = {
    "temp": (20, 80),
    "dose": Range(1e-3, 1e3, log=True),
    "passes": Range(1, 6, step=1),
    "solvent": Choice(["water", "ethanol", "oil"]),
}
CONSTRAINTS = [({"temp": 1, "passes": 10}, "<=", 110)]


def campaign(**options):
    settings = {"goal": "maximize", "output": "yield", "constraints": CONSTRAINTS}
    return SequentialDesign(SPACE, **settings | options)


def true_yield(X):
    """The best that is feasible is 840: 60 degrees, a dose of 1, 5 passes, in ethanol."""
    heat, dose = ((X.temp - 70) / 10) ** 2, np.log10(X.dose) ** 2
    return 500 - 10 * heat - 20 * dose + 40 * X.passes.clip(0, 5) + 150 * (X.solvent == "ethanol")


def measured(X, seed=0):
    noise = np.random.default_rng(seed).normal(0, 5 + X.temp / 10)
    return X.assign(**{"yield": true_yield(X) + noise})


def require_feasible(X):
    assert list(X) == list(SPACE)
    assert X.temp.between(20, 80).all()
    assert X.dose.between(1e-3, 1e3).all()
    assert X.passes.isin(range(1, 7)).all()
    assert X.solvent.isin(SPACE["solvent"].labels).all()
    assert (X.temp + 10 * X.passes <= 110 + 1e-9).all()


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(float_format="%.3f")))


def through_excel(table):
    table.round(3).to_excel(file := io.BytesIO(), index=False)
    return pd.read_excel(file)


@pytest.mark.slow
def test_a_campaign_through_files_finds_the_optimum():
    design = campaign()
    for day, trip in enumerate([through_csv, through_excel, pl.from_pandas]):
        require_feasible(batch := design.ask(24))
        design.tell(trip(measured(batch, day).sample(frac=1, random_state=day)))
        assert len(design.pending) == 0
    for best in (design.best(), design.best(anywhere=True)):
        require_feasible(best.X)
        assert true_yield(best.X).item() > 815
    assert "should raise the best mean" in str(design)
    close(design.model.predict(best.X).mean, best.prediction.mean)
    assert design.to_frame().status.tolist() == ["done"] * 72


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"goal": "imspe"},
        {"goal": "predict"},
        {"goal": "contour", "threshold": 600},
        {"horizon": 1},
        {"candidates": campaign(seed=5).ask(60)},
    ],
    ids=lambda options: next(iter(options)) + str(options.get("goal", "")),
)
def test_every_policy_is_feasible_and_holds_inputs_fixed(options):
    design = campaign(**options)
    design.tell(measured(design.ask(20)))
    require_feasible(design.ask(2))
    fixed = {"solvent": "Oil", "passes": 2}
    for X in (design.ask(2, fixed=fixed), design.best(anywhere=True, fixed=fixed).X):
        require_feasible(X)
        assert (set(X.solvent), set(X.passes)) == ({"oil"}, {2})


@pytest.mark.slow
def test_a_date_held_fixed_from_the_first_batch_on():
    design = SequentialDesign({"x": (0, 5), "day": ("2026-03-01", "2026-04-01")}, "minimize")
    for day in pd.date_range("2026-03-02", periods=3):
        batch = design.ask(8, fixed={"day": day.date()})
        assert (batch.day == day).all()
        noise = np.random.default_rng(day.day).normal(0, 0.1, 8)
        design.tell(through_csv(batch.assign(y=(batch.x - 2) ** 2 + noise)))
    assert len(design.pending) == 0
    assert abs(design.best(fixed={"day": "2026-03-09"}).X.x.item() - 2) < 0.5


def test_a_small_space_is_filled_once_and_then_repeated():
    design = SequentialDesign({"a": Choice(["x", "y", "z"]), "n": Range(1, 2, step=1)}, "maximize")
    first = design.ask(6)
    assert len(first.drop_duplicates()) == 6
    design.tell(first.assign(y=first.n + np.random.default_rng(0).normal(0, 0.3, 6)))
    assert len(design.ask(9)) == 9


def test_a_dose_rounded_to_zero_and_other_labels_answer_the_right_runs():
    design = campaign()
    batch = measured(design.ask(24))
    other = batch[:4].assign(solvent=batch.solvent[:4].map({"oil": "water"}).fillna("oil"))
    with pytest.warns(UserWarning, match="near no pending run, so 24 stay pending"):
        design.tell(other)
    with pytest.warns(UserWarning, match="zero in rows .* 'dose' is taken for the value"):
        design.tell(batch.round({"temp": 0, "dose": 1}))
    assert len(design.pending) == 0
    assert design.history.X.dose.min() == batch.dose.min()
    with pytest.raises(ValueError, match=r"row 0 .* 'dose' is not positive"):
        design.tell(batch[:1].assign(dose=0.0, temp=21.5, passes=9))


@pytest.mark.slow
def test_a_growing_sheet_adds_only_its_new_rows():
    design = campaign()
    design.tell(first := measured(design.ask(20)))
    design.ask(6)
    sheet = through_csv(design.to_frame()).assign(**design.to_frame())
    sheet.loc[20:22, "yield"] = measured(sheet[20:23], 1)["yield"]
    sheet.loc[23, "status"] = "failed"
    for _ in range(2):
        statuses = design.tell(sheet).to_frame().status.value_counts().to_dict()
        assert statuses == {"done": 23, "pending": 2, "failed": 1}
    with pytest.warns(UserWarning, match="not counted again"):
        assert len(design.tell(first[:8]).history.Y) == 23
    with pytest.raises(ValueError, match="'cracked' in row 0"):
        design.tell(design.pending.assign(**{"yield": ["cracked", 700]}))
    assert len(design.cancel(design.pending[:1]).pending) == 1


def statuses(design):
    return design.to_frame().status.value_counts().to_dict()


@pytest.mark.slow
def test_a_sheet_may_grow_by_a_row_and_lose_digits():
    design, sheet = campaign(), None
    for count in range(1, 5):
        sheet = pd.concat([sheet, measured(design.ask(), count)])
        assert statuses(design.tell(sheet)) == {"done": count}
    assert statuses(
        design.tell(through_csv(sheet.assign(dose=sheet.dose.map("{:.4g}".format))))
    ) == {"done": 4}
    assert statuses(design.tell(sheet[:1], sheet["yield"][:1])) == {"done": 5}


@pytest.mark.slow
def test_late_and_corrected_results_replace_the_earlier_ones():
    design = campaign(limits={"cost": (None, 90)})
    sheet = measured(design.ask(12)).round({"yield": 0}).assign(cost=np.nan)
    late = sheet.assign(**{"yield": sheet["yield"].where(sheet.index < 8)})
    assert statuses(design.tell(late)) == {"done": 8, "failed": 4}
    sheet["cost"] = sheet.temp
    assert statuses(design.tell(sheet)) == {"done": 12}
    sheet.loc[3, "yield"] += 1
    with pytest.warns(UserWarning, match="results in row 3 .* replace"):
        design.tell(sheet)
    close(design.model.replicates.means, sheet["yield"])
    close(design.models["cost"].replicates.means, sheet.temp)
    with pytest.warns(UserWarning, match="row 0 .* replace"):
        design.tell(sheet.assign(status=["failed", *["done"] * 11]))
    assert statuses(design) == {"done": 11, "failed": 1}


@pytest.mark.parametrize(
    "returned",
    [
        lambda runs: runs.sort_values("temp").reset_index(drop=True),
        lambda runs: runs["yield"].sort_values(),
    ],
)
def test_results_in_another_order_keep_their_inputs(returned):
    runs = campaign().run(lambda X: returned(measured(X)), 8).to_frame()
    close(runs["yield"], measured(runs)["yield"])


def test_odd_results():
    assert statuses(campaign().run(lambda X: {"yield": [np.inf, 1, 2]}, 3)) == {
        "done": 2,
        "failed": 1,
    }
    with pytest.raises(ValueError, match="no column 't'"):
        SequentialDesign({"T": (0, 9), "t": (0, 9)}).tell({"T": 3, "y": 1})
    t = np.r_[np.linspace(0, 80, 12), [90] * 6]
    y = np.r_[t[:13] / 10 + np.random.default_rng(0).normal(0, 0.1, 13), [np.nan] * 5]
    assert SequentialDesign({"t": (0, 99)}, "maximize").tell({"t": t, "y": y}).best().X.t[0] == 80


@pytest.mark.filterwarnings("ignore:The zero in")
@pytest.mark.parametrize(
    ("ends", "rounded"),
    [((1e-4, 0.1), lambda c: c.round(3)), ((100, 1e3), lambda c: (c / 50).round() * 50)],
)
def test_a_log_scale_is_rounded_in_its_own_units(ends, rounded):
    design = SequentialDesign({"a": Range(0, 1, step=0.05), "c": Range(*ends, log=True)})
    batch = design.ask(12)
    assert statuses(design.tell(batch.assign(c=rounded(batch.c), y=batch.a))) == {"done": 12}


@pytest.mark.slow
@pytest.mark.long
def test_proposals_keep_away_from_where_runs_fail_with_no_penalty():
    def simulator(X):
        return measured(X, len(design.to_frame()))["yield"].where(X.temp < 55)

    design = campaign()
    runs = design.run(simulator, 72, q=24).to_frame()
    assert (runs.status == "failed").equals(runs.temp >= 55)
    assert (runs.temp[runs.status == "failed"] > 62).sum() <= 12
    # The handful of failures so far can be blamed on another input, as on one seed in seven.
    design.tell(
        campaign(seed=7).ask(48).query("temp >= 55").assign(**{"yield": np.nan}, status="failed")
    )
    assert (design.ask(24).temp > 58).sum() <= 8  # unsteered, nearly all would be
    assert design.best().X.temp.item() < 55
    assert design.model.replicates.num_runs == (runs.status == "done").sum()


@pytest.mark.slow
def test_a_worker_gets_a_new_run_while_another_is_still_busy():
    calls, others_done = [], threading.Event()

    def simulator(X):
        calls.append(None)
        if (number := len(calls)) == 11:
            assert others_done.wait(60)
        elif number == 15:
            others_done.set()
        return np.sin(X[:, 0]) + np.random.default_rng(number).normal(0, 0.1)

    with ThreadPoolExecutor(2) as pool:
        design = SequentialDesign([0, 5], "maximize").run(simulator, 15, executor=pool)
    assert (len(design.history.Y), len(design.pending), len(calls)) == (15, 0, 15)


def two_goals(**options):
    """The Pareto set is b = 0.3 with a from 100 to 200; the impurity ends it at a = 160."""
    goal = {"yield": "maximize", "cost": "minimize"}
    return SequentialDesign({"a": (100, 200), "b": (0, 1)}, **{"goal": goal} | options)


def plant(seed=0):
    def simulator(X, random=np.random.default_rng(seed)):  # noqa: B008
        means = 3e3 * np.sqrt(X.a - 90) - 4e4 * (X.b - 0.3) ** 2, X.a / 1e3, X.a / 320
        noisy = random.normal(means, [[300], [0.001], [0.005]])
        return dict(zip(["yield", "cost", "impurity"], noisy, strict=True))

    return simulator


@pytest.mark.slow
@pytest.mark.long
def test_the_pareto_set_lies_along_the_true_one_and_within_the_limits(tmp_path):
    design = two_goals(limits={"impurity": (None, 0.5)}).run(plant(), 46, q=12)
    front = design.pareto()
    assert front["yield"].is_monotonic_decreasing
    assert front.cost.is_monotonic_decreasing
    assert len(front) >= 10
    assert (front.b - 0.3).abs().median() < 0.06
    assert 150 < front.a.max() < 162
    assert front.a.min() < 106
    assert design.best().X.a.item() in front.a.tolist()
    noise = [model.noise({"a": 150, "b": 0.3}).sqrt().item() for model in design.models.values()]
    close(np.log(noise), np.log([300, 0.001, 0.005]), 0, 0.8)
    design.save(tmp_path / "design")
    assert load(tmp_path / "design").ask(3).equals(design.ask(3))


@pytest.mark.slow
def test_one_goal_under_a_limit_that_is_not_always_measured():
    design = two_goals(goal="maximize", output="yield", limits={"impurity": (None, 0.5)})
    for day in range(3):
        results = (batch := design.ask(10)).assign(**plant(day)(batch))
        design.tell(results.assign(impurity=results.impurity.where(results.index > 1)))
    assert [model.replicates.num_runs for model in design.models.values()] == [30, 24]
    assert 150 < design.best().X.a.item() < 162
    impossible = two_goals(limits={"impurity": (None, 0.1)}).run(plant(), 10)
    with pytest.warns(UserWarning, match=r"No input is known to be within .*'impurity'"):
        impossible.best()


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_the_expected_hypervolume_equals_monte_carlo(count):
    goal = dict.fromkeys(["yield", "cost", "impurity"][:count], "maximize")
    state = two_goals(goal=goal).run(plant(), 10)._state
    criterion = HypervolumeCriterion(state.models(), state.specs, state.context())
    front = torch.eye(count).double() + 0.1 * torch.rand(count, count)
    mean, sd = torch.full((1, count), 0.6).double(), torch.linspace(0.2, 0.5, count).double()[None]
    volume = Hypervolume(criterion.reference_point(front)).compute
    draws = mean + sd * torch.special.ndtri(torch.quasirandom.SobolEngine(count, True).draw(256))
    after = [torch.cat([front, draw[None]]) for draw in draws]
    gain = np.mean([volume(each[is_non_dominated(each)]) for each in after]) - volume(front)
    close(criterion.log_gains(mean, sd, sd, front).exp(), [gain], 0.04)


@pytest.mark.slow
def test_a_sheet_can_be_the_whole_record():
    design = campaign()
    sheet = measured(design.ask(12)).round({"yield": 0})
    assert statuses(design.tell(sheet.assign(**{"yield": np.nan}))) == {"failed": 12}
    assert statuses(design.tell(sheet)) == {"done": 12}
    sheet.loc[:3, "yield"] += 3  # well under half, since rounded results may also match by chance
    with pytest.warns(UserWarning, match="replace those"):
        assert statuses(design.tell(sheet)) == {"done": 12}
    sheet["yield"] /= 10
    with pytest.warns(UserWarning, match="added as replicates"):
        assert statuses(design.tell(sheet, replace=False)) == {"done": 24}
    sheet.loc[3, "temp"] = 33.3
    close(
        design.tell(sheet[1:], replace=True).model.replicates.means.sort().values,
        sorted(sheet["yield"][1:]),
    )


def test_a_status_says_which_runs_stay_pending():
    design = campaign()
    sheet = design.ask(4).assign(**{"yield": np.nan, "status": ["pending"] * 3 + ["Cancelled"]})
    control = sheet[:1].assign(**{"yield": 700, "status": None})
    for _ in range(2):
        assert statuses(design.tell(pd.concat([sheet, control]))) == {"pending": 3, "done": 1}
    with pytest.raises(ValueError, match=r"'contaminated' in row 0 .* is no status"):
        design.tell(control.assign(status="contaminated"))
