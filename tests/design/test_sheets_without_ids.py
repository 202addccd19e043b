"""Without IDs, a sheet is read in the one way that it can be, or refused."""

import numpy as np
import pandas as pd
import pytest

from gpytorch_het import DesignWarning, DuplicateWarning, Range
from tests.design.sheets import (
    BOX,
    TWO_GOALS,
    campaign,
    counts,
    first_day,
    measured,
    require_refusal,
    sheet,
    through_csv,
)
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("no_fits")
BEST = {"temp": 60, "solvent": "ethanol"}
REPLICATES = sheet((60, "ethanol", 66.27), (60, "ethanol", 69.04), (60, "ethanol", 67.81))


@pytest.mark.parametrize("others", [[], [(40, "ethanol", 21.46)]])
@pytest.mark.parametrize("count", [2, 3, 5])
def test_yesterdays_sheet_does_not_answer_todays_replicates(others, count):
    yesterday = pd.concat([REPLICATES, sheet(*others)]) if others else REPLICATES
    design = campaign().tell(first_day()).tell(yesterday)
    design.ask(count, fixed=BEST)
    with pytest.warns(DuplicateWarning, match="not counted again"):
        design.tell(yesterday)
    assert counts(design) == {"done": 8 + len(yesterday), "pending": count}


@pytest.mark.parametrize("rows", [slice(0, 1), slice(4, 5)])
def test_one_row_that_may_be_old_or_a_tie_is_refused_unless_ask_gave_it(rows):
    design, row = campaign().tell(first_day()), first_day()[rows]
    asked = design.ask(fixed=row.iloc[0, :2].to_dict()).assign(**{"yield": row["yield"].item()})
    require_refusal(design, row, r"row 0 .* could also be the results of pending")
    assert design.preview(row, row["yield"]).new == [0]
    assert counts(design.tell(asked)) == {"done": 9}
    design.ask(fixed=row.iloc[0, :2].to_dict())
    require_refusal(design, asked, "could also be the results of pending")


def test_ties_among_the_days_results_are_new_runs():
    design = campaign().tell(first_day())
    fresh = design.ask(fixed=BEST).assign(**{"yield": 64.4})
    tie = design.ask(fixed={"temp": 20, "solvent": "water"}).assign(**{"yield": 0.0})
    day = through_csv(pd.concat([fresh, tie]))
    assert design.preview(day).new == [0, 1]
    with pytest.warns(DuplicateWarning):
        assert counts(design.tell(fresh).tell(day)) == {"done": 10}


@pytest.mark.parametrize("is_whole", [True, False])
def test_counts_that_often_tie_are_all_kept(is_whole):
    design, random, days = campaign(), np.random.default_rng(0), []
    for _ in range(4):
        days.append(through_csv(design.ask(10)).assign(**{"yield": random.integers(2, size=10)}))
        design.tell(pd.concat(days) if is_whole else days[-1])
    assert counts(design) == {"done": 40}
    assert design.history.Y.sum() == pd.concat(days)["yield"].sum()


@pytest.mark.parametrize("digits", [0, 1, 2, 4])
@pytest.mark.parametrize("order", [1, -1])
def test_a_sheet_told_rounded_and_in_full_counts_once(digits, order):
    design = campaign(BOX)
    day = measured(design.ask(12))
    for table in [day.round(dict.fromkeys(BOX, digits)), day][::order]:
        design.tell(table)
    assert design.last_change.known == list(range(12))
    assert design.to_frame()[list(day)].equals(day)


def test_a_correction_to_a_whole_number_is_taken():
    corrected = first_day()
    corrected.loc[[1, 7], "yield"] = [1.0, 58.0]
    design = campaign().tell(first_day())
    assert design.preview(corrected, replace=True).corrected == [1, 7]
    with pytest.warns(DesignWarning, match=r"rows 1, 7 .* replace"):
        design.tell(corrected)
    close(design.history.Y, corrected["yield"], 0)


def test_unasked_runs_at_earlier_inputs_erase_nothing():
    design = campaign().tell(first_day())
    design.tell(first_day()[5:].assign(**{"yield": np.nan}))
    assert counts(design) == {"done": 8, "failed": 3}
    design.tell(REPLICATES)
    with pytest.warns(DuplicateWarning):
        design.tell(pd.concat([REPLICATES, sheet((50, "ethanol", 55.5))]))
    close(design.history.Y, [*first_day()["yield"], *REPLICATES["yield"], 55.5], 0)


def test_a_blank_in_the_whole_sheet_erases_nothing():
    design, stale = campaign().tell(first_day()), first_day()
    stale.loc[6:, "yield"] = np.nan
    assert len(design.tell(stale).last_change.known) == 8
    with pytest.warns(DesignWarning, match="blanks in rows 6, 7 .* remove"):
        assert counts(design.tell(stale, replace=True)) == {"done": 6, "failed": 2}


def test_sheets_with_two_readings_are_refused():
    design, day = campaign().tell(first_day()), first_day()
    mostly_changed = day.assign(**{"yield": day["yield"] + (day.index > 1) * 3})
    require_refusal(design, mostly_changed, r"rows 2, 3.* other results .* replace=True")
    require_refusal(design, mostly_changed[:3], r"row 2 .* other results")
    require_refusal(design, day.assign(temp=day.temp.replace(70, 80)), "row 5 .* other inputs")
    design.ask(fixed={"temp": 70, "solvent": "water"})
    require_refusal(design, day.replace({"yield": {36.5: 39.5}}), "row 5 .* could correct")


def test_a_late_output_completes_its_run_if_there_is_only_one():
    design, day = campaign(goal=TWO_GOALS), first_day()
    design.tell(day.assign(status="pending"))
    design.tell(day.assign(**{"yield": np.nan, "purity": 90.0 + day.index}))
    close(design.history.Y, np.c_[day["yield"], 90 + np.arange(8)], 0)
    design.tell(REPLICATES)
    require_refusal(design, BEST | {"purity": 95}, "more than one run")
    with pytest.warns(DuplicateWarning):
        design.tell(REPLICATES[1:2].assign(purity=95))
    assert design.history.Y[8:, 1].nan_to_num().tolist() == [0, 95, 0]


def test_yesterdays_sheet_with_blanks_filled_in_answers_no_replicate():
    filled = pd.concat([REPLICATES[:1], first_day()[2:5]], ignore_index=True)
    design = campaign().tell(filled.assign(**{"yield": filled["yield"][:1]}))
    design.ask(fixed=BEST)
    assert design.tell(filled).last_change.corrected == [1, 2, 3]
    assert counts(design) == {"done": 4, "pending": 1}


def test_a_filled_blank_that_could_answer_a_replicate_is_refused():
    filled = pd.concat([REPLICATES, sheet((60, "ethanol", 70.55))], ignore_index=True)
    design = campaign().tell(REPLICATES + sheet(*[(0, "", 1.11)] * 3))
    design.tell(filled.assign(**{"yield": filled["yield"][:3]}))
    design.ask(4, fixed=BEST)
    require_refusal(design, filled, "row 3 .* could correct")


@pytest.mark.filterwarnings("ignore::gpytorch_het.DuplicateWarning")
def test_late_results_and_copies_may_come_apart_from_their_sheet():
    design = campaign(BOX)
    day = measured(design.ask(8))
    design.tell(day.assign(**{"yield": day["yield"][:4]})).tell(day[4:])
    assert len(design.tell(day.astype("float32")).last_change.known) == 8
    assert counts(design) == {"done": 8}


def test_a_control_that_ties_is_not_dropped():
    today = sheet((20, "water", 0.0), (80, "ethanol", 44.7))
    require_refusal(campaign().tell(first_day()), today, "row 0 .* new runs that tie")


@pytest.mark.parametrize(
    ("value", "form"),
    [
        (np.pi, through_csv),
        (3, through_csv),
        (np.nan, through_csv),
        (2.5, lambda t: t.iloc[0].to_dict()),
    ],
)
def test_an_unwatched_loop_goes_on_when_a_result_ties(value, form):
    design = campaign()
    design.tell(form(design.ask(fixed=BEST).assign(**{"yield": value})))
    with pytest.warns(DuplicateWarning, match="taken for the replicates"):
        design.tell(form(design.ask(fixed=BEST).assign(**{"yield": value})))
    assert (len(design.to_frame()), len(design.pending)) == (2, 0)


@pytest.mark.filterwarnings("ignore:The zero in")
def test_a_cancelled_row_whose_dose_was_rounded_to_zero_may_stay_in_the_sheet():
    design = campaign({"dose": Range(1e-5, 1e-3, log=True), "temp": (20, 80)})
    day = design.ask(3).round(1).assign(**{"yield": [1, 2, None], "status": ["ok", "ok", "cancel"]})
    assert counts(design.tell(day).tell(day)) == {"done": 2}


def test_rounding_is_recognised_while_the_runs_are_too_few_to_show_a_range():
    day = sheet((20, "water", 50.12345678), (30, "water", 50.13345678))
    assert counts(campaign().tell(day).tell(day.round(2))) == {"done": 2}


def test_a_run_elsewhere_with_an_earlier_result_is_a_new_run():
    """Its 0 could be 0.3 rounded, and its result all of the earlier sheet's."""
    design = campaign({"share": (0, 1)}).tell({"share": 0.3, "yield": 12.5})
    assert counts(design.tell({"share": 0, "yield": 12.5})) == {"done": 2}
