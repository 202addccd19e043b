"""What a design and its recommendation print."""

import numpy as np
import pandas as pd
import pytest

from gpytorch_het import Choice, HomGP, Range, SequentialDesign
from gpytorch_het.design import recommend, status
from gpytorch_het.design.status import status_rows
from gpytorch_het.reporting.wording import format_ids, format_number


def told(temps, noise_sd, goal="maximize", **options):
    noise = np.random.default_rng(0).normal(0, noise_sd, len(temps))
    runs = pd.DataFrame({"temp": temps, "y": 5000 - (temps - 1060) ** 2 + noise})
    space = {"temp": Range(1020, 1080, step=1)}
    design = SequentialDesign(space, goal, model_class=HomGP, run_id="run", **options)
    return design.tell(runs.assign(run=runs.index + 1, cost=temps / 10 + noise / 1000))


def test_a_design_and_its_best_say_the_same_and_printing_changes_nothing():
    design, twin = (told(np.arange(1020, 1081, 5), 1) for _ in range(2))
    best = design.best()
    lines = [" ".join(line.split()) for line in str(best).splitlines()[1:]]
    assert lines[0] == "best recipe temp = 1060"
    assert lines[2] == f"mean y {best.mean}"
    assert "tensor" not in str(best)
    assert set(lines) < {" ".join(line.split()) for line in str(design).splitlines()}
    assert design.ask(3).equals(twin.ask(3))
    assert status_rows(design.state)["pending"] == "3 runs: 14 to 16"


@pytest.mark.parametrize(
    ("temps", "verdict"),
    [(np.arange(1020, 1081, 4), "probably not"), (np.arange(1020, 1041, 2), "probably worth")],
)
def test_another_batch_is_worth_it_until_the_peak_has_been_seen(temps, verdict):
    assert status_rows(told(temps, 1).state)["another batch"].startswith(verdict)


def test_no_campaign_is_called_off_while_its_runs_show_no_signal(monkeypatch):
    monkeypatch.setattr(status, "WORTHWHILE_SHARE", np.inf)
    design = SequentialDesign([0, 1], "maximize", model_class=HomGP)
    design.tell(np.repeat([0.1, 0.5, 0.9], 2), [1.0, 9.0, 8.0, 2.0, 3.0, 7.5])
    assert status_rows(design.state)["another batch"].startswith("too early")


def test_the_phases_of_a_small_screen():
    design = SequentialDesign({"base": Choice(list("abcd"))}, "minimize", repeats=False)
    batch = design.ask(2)
    assert status_rows(design.state)["another batch"] == "wait for the pending results"
    design.tell(batch.assign(y=[1.0, 2.0]))
    assert status_rows(design.state)["phase"].startswith("start")
    design.ask(2)
    assert status_rows(design.state)["phase"].startswith("complete")


def test_runners_up_follow_the_best_within_the_limits():
    design = told(np.arange(1020, 1081, 5), 1, limits={"cost": (None, 105.2)})
    found = [design.best(), *recommend.runners_up(design.state, 3)]
    assert [each.X.temp.item() for each in found] == [1050, 1045, 1040, 1035]
    assert abs(found[0].details.other_means["cost"].value - 105) < 0.1
    hopeless = told(np.arange(1020, 1081, 5), 1, limits={"cost": (None, 50)})
    assert "no recipe is known to meet" in str(hopeless)  # and with no warning


def test_numbers_show_their_resolution_and_ids_their_ranges():
    assert format_number(123456.789) == "123000"
    assert format_number(1000.12345, resolution=0.001) == "1000.1235"
    assert format_ids([9, 1, 2, 3, 5, 6]) == "1 to 3, 5, 6, 9"
    assert format_ids(["b", 1, 2, "a"], most=2) == "b, 1, 2 and 1 more"
