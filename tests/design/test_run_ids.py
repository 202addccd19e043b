"""The record of a design whose runs have IDs."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gpytorch_het import DataWarning, DesignWarning, DuplicateWarning, Range, SequentialDesign, load
from tests.design.sheets import (
    BOX,
    GRID,
    TWO_GOALS,
    campaign,
    counts,
    first_day,
    measured,
    require_refusal,
    through_csv,
    through_excel,
)
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("no_fits")


def started(count=4, **options):
    design = campaign(BOX, run_id="run", **options)
    return design, measured(design.ask(count))


@pytest.mark.parametrize(
    "trip", [through_csv, through_excel, pl.from_pandas, lambda t: t.astype(str)]
)
def test_a_row_is_the_run_with_its_id(trip):
    design, day = started()
    assert day.run.tolist() == [1, 2, 3, 4]
    assert design.tell(trip(day[:0:-1])).last_change.new == [4, 3, 2]
    change = design.tell(trip(day)).last_change
    assert (change.new, change.known, change.pending) == ([1], [2, 3, 4], [])
    assert str(change) == "1 new, 3 known; 0 pending"
    close(design.to_frame().sort_values("run")["yield"], day["yield"])


def test_replicates_that_tie_are_distinct_runs():
    design = campaign(run_id="run")
    for _ in range(3):
        day = design.ask(2, fixed={"temp": 20, "solvent": "water"}).assign(**{"yield": 0.0})
        design.tell(day).tell(day)
    assert counts(design) == {"done": 6}


def test_own_ids_are_new_runs_and_the_numbering_avoids_them():
    own = first_day().assign(run=["007", "a1", 12, 1.5, 2**60, 2**60 + 1, 20261224, "control 1"])
    design = campaign(run_id="run").tell(own)
    assert design.to_frame().run.tolist() == own.run.tolist()
    assert design.ask(2).run.tolist() == [13, 14]
    assert design.preview(own[:2].assign(run=[7.0, " A1"])).known == ["007", "a1"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="run"), "no column 'run'"),
        (lambda t: t.assign(run=[1, None, 3, 4]), "no ID in row 1"),
        (lambda t: t.assign(run=[1, 2, 3, 2]), "run 2 more than once, .* rows 1, 3"),
        (lambda t: pd.concat([t, t[:1].assign(note="again")]), "run 1 more than once"),
        (lambda t: t.assign(run=[1, 2, 3, 2.0**60]), "is no ID"),
        (lambda t: t.assign(run=[1, 2, 3, datetime.date(2026, 1, 2)]), "is no ID"),
        (lambda t: t.assign(run=[1, 2, 3, 40])[["run", "yield"]], "row 3 .* is new"),
        (lambda t: t.rename(columns={"temp": "Temperature (C)"}), "no column 'temp', but"),
        (lambda t: t[["run"]].assign(note="soon"), "no column 'yield'"),
        (lambda t: t.rename(columns={"yield": "result"}), "no column 'yield'"),
    ],
)
def test_bad_ids_are_refused(spoil, message):
    design, day = started()
    require_refusal(design, spoil(day), message)


def test_blank_rows_and_equal_rows_do_no_harm():
    design, day = started()
    numbered_ahead = pd.DataFrame({"run": [5, None]})
    assert counts(design.tell(pd.concat([day, numbered_ahead, day[:2]]))) == {"done": 4}


def test_an_id_and_a_result_are_enough():
    design, day = started(goal=TWO_GOALS)
    design.tell({"run": [2, 1], "yield": [5, None], "purity": None})
    assert (design.last_change.new, design.last_change.failed) == ([2], [1])
    design.tell(day[2:3][["run"]], {"yield": [6], "purity": [7]})
    design.tell({"run": 4, "status": "cancelled"})
    close(design.history.X, day[1:3][["temp", "time"]], 0)
    assert counts(design) == {"done": 2, "failed": 1}


def test_corrections_are_taken_and_lost_digits_are_none():
    design, day = started()
    day["yield"] = [10.4, 20.123456789, 30, 500]
    design.tell(day)
    assert len(design.tell(day.round(3)).last_change.known) == 4
    assert design.to_frame()[list(day)].equals(day)
    day.loc[0, "yield"] = 10
    with pytest.warns(DesignWarning, match="results in run 1 replace"):
        assert design.tell(day).last_change.corrected == [1]
    day.loc[2, "temp"] = 33.3
    with pytest.warns(DesignWarning, match="inputs of run 3 replace"):
        assert design.tell(day).to_frame()[list(day)].equals(day)


def test_a_blank_erases_nothing_and_a_late_output_fails_no_run():
    design, day = started(goal=TWO_GOALS)
    assert counts(design.tell(day)) == {"done": 4}
    design.tell(day.assign(**{"yield": None, "purity": [90, None, 92, None]}))
    assert (design.last_change.corrected, design.last_change.known) == ([1, 3], [2, 4])
    assert [model.replicates.num_runs for model in design.models.values()] == [4, 2]
    close(design.history.Y[:, 0], day["yield"], 0)
    require_refusal(design, day.assign(**{"Purity (%)": 90}), r"but there is 'Purity \(%\)'")


def test_a_run_marked_as_failed_keeps_its_value_from_the_model():
    design, day = started()
    design.tell(day.assign(status=["failed", None, None, "pending"])).tell(day)
    assert counts(design) == {"done": 3, "failed": 1}
    assert design.to_frame()["yield"].count() == 4
    assert design.model.replicates.num_runs == 3
    with pytest.warns(DesignWarning, match="statuses in run 1 replace .* now done"):
        assert counts(design.tell(day.assign(status="done"))) == {"done": 4}


def test_a_status_that_contradicts_a_result_is_pointed_out():
    design, day = started()
    design.tell(day.assign(**{"yield": np.nan}))
    with pytest.warns(DesignWarning, match="run 1 are kept, but no model"):
        design.tell(day[:1].assign(status="failed"))
    with pytest.warns(DesignWarning, match="run 2, so the status cancelled is ignored"):
        design.tell(day[1:2].assign(status="cancelled"))
    with pytest.warns(DesignWarning, match="run 3 .* now pending"):
        design.tell(day[2:3].assign(**{"yield": np.nan, "status": "pending"}))
    assert counts(design) == {"failed": 2, "done": 1, "pending": 1}


def test_the_blank_row_of_a_cancelled_run_is_no_failure():
    design, day = started(6)
    design.cancel(1).cancel([2]).cancel(day[2:3])
    with pytest.raises(ValueError, match="not pending: runs 1, 99"):
        design.cancel([1, 4, 99])
    day.loc[:1, "yield"] = np.nan
    assert design.preview(day.assign(status="pending")).pending == []
    assert design.tell(day).last_change.new == [3, 4, 5, 6]
    assert counts(design) == {"done": 4}


def test_mixed_up_and_renumbered_ids_are_pointed_out():
    design, day = started()
    with pytest.warns(DesignWarning, match="far from those that were asked"):
        design.preview(day.assign(run=day.run[::-1].to_numpy()))
    with pytest.warns(DesignWarning, match="run 44 are new, .* stay pending"):
        design.preview(day.assign(run=[1, 2, 3, 44]))
    with pytest.warns(DuplicateWarning, match="runs 11, 12, 13, 14 are new"):
        design.tell(day).preview(day.assign(run=day.run + 10))


def test_a_dose_rounded_to_zero_is_the_one_that_was_asked():
    design = campaign({"dose": Range(1e-5, 1e-3, log=True)}, run_id="run")
    day = design.ask(3)
    with pytest.warns(DataWarning, match="zero in rows 0, 1, 2"):
        design.tell(day.assign(**{"dose": 0, "yield": [1, 2, 3]}))
    close(design.history.X.dose, day.dose, 0)


def test_extra_columns_are_kept_and_come_back(tmp_path):
    design, day = started(3, checkpoint=tmp_path / "campaign")
    extras = {
        "plate": [2**60 + 1, 2, 3],
        "note": ["two\n  lines", None, "=1+1"],
        "made": pd.to_datetime(["2026-03-01 09:30", None, "2026-03-02 00:00"]),
        "due": [datetime.date(2026, 4, 1)] * 3,
    }
    design.tell(day.assign(**extras, **{"Unnamed: 0": range(3)}))
    design.tell(day.assign(Note=[None, "added", None]))
    extras["note"][1] = "added"
    for each in (design, load(tmp_path / "campaign")):
        frame = each.to_frame()
        assert list(frame) == [*day, *extras, "status"]
        assert frame[list(extras)].astype(str).equals(pd.DataFrame(extras).astype(str))
    batch = design.ask(1)
    assert list(batch) == ["run", *BOX, *extras]
    assert design.to_frame().plate[0] == 2**60 + 1
    assert list(campaign(BOX).tell(day.assign(**extras)).to_frame()) == [*BOX, "yield", "status"]


def test_candidates_keep_their_names(tmp_path):
    stock = first_day().assign(name=list("abcdefgh"))
    campaign(candidates=stock, run_id="run").save(tmp_path / "design")
    design = load(tmp_path / "design")
    day = design.ask(8)
    assert list(day) == ["run", *GRID, "name"]
    day = day.merge(stock)
    assert len(day) == 8
    assert design.tell(day).best().X["name"].item() in "efh"
    with pytest.warns(DataWarning, match="candidates in row 8 .* same inputs"):
        campaign(candidates=pd.concat([stock, stock[:1].assign(name="z")]), run_id="run")


def test_a_simulator_gets_inputs_alone_and_answers_only_its_own_runs():
    design = campaign({"temp": Range(20, 30, step=10)}, run_id="run")
    design.ask(2)
    design.run(lambda X, seeds: X.to_numpy().sum(axis=1), 3)
    frame = design.to_frame()
    assert (frame.run.tolist(), design.last_change.new) == ([3, 4, 5, 1, 2], [3, 4, 5])
    close(frame["yield"][:3], frame.temp[:3], 0)
    assert design.tell(through_csv(frame)).to_frame().astype(str).equals(frame.astype(str))
    assert counts(design.undo().undo()) == {"pending": 2}


def test_a_record_moves_to_a_new_design_through_its_table():
    design, day = started()
    design.tell(day.assign(note="x", status=["failed", "done", "pending", "done"])[:2])
    moved = campaign(BOX, run_id="run").tell(through_csv(design.to_frame()))
    close(moved.pending[["run", *BOX]], design.pending[["run", *BOX]], 1e-14)
    assert counts(moved) == counts(design)
    assert moved.ask().run.item() == 5


def test_a_checkpoint_may_gain_ids_but_not_lose_them(tmp_path):
    campaign(checkpoint=tmp_path / "c").tell(first_day()).ask(1)
    design = campaign(checkpoint=tmp_path / "c", run_id="run")
    assert design.to_frame().run.tolist() == list(range(1, 10))
    design.cancel(9)
    assert campaign(checkpoint=tmp_path / "c", run_id="no").ask().no.item() == 10
    with pytest.raises(ValueError, match="Pass run_id='no'"):
        campaign(checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("bounds", "name"), [([0, 1], "run"), (BOX, "Temp"), (BOX, "status"), (BOX, True)]
)
def test_run_id_needs_a_column_of_its_own(bounds, name):
    with pytest.raises(ValueError, match="run_id"):
        SequentialDesign(bounds, run_id=name)


def test_separate_outputs_go_by_their_ids():
    design, day = started(3)
    results = pd.DataFrame(
        {"run": [3, 1, 2], "yield": [30, 10, 20], "status": ["ok", "ok", "failed"]}
    )
    with pytest.raises(ValueError, match="differ in their column 'run'"):
        design.tell(day, results.assign(run=[3, 1, 1]))
    frame = design.tell(day, results).tell({"run": 2, "note": "spilt"}).to_frame()
    assert frame.run.tolist() == [1, 3, 2]
    assert frame["yield"].fillna(0).tolist() == [10, 30, 0]
    assert frame.note[2] == "spilt"


def test_a_computed_result_may_be_corrected_to_a_whole_number():
    design, day = started(4)
    design.tell(day.assign(**{"yield": [1 / 3, 2 / 3, 70, 71]}))
    with pytest.warns(DesignWarning, match="runs 1, 2 replace"):
        design.tell(day.assign(**{"yield": [0, 1, 70, 71]}))
    assert design.history.Y.tolist() == [0, 1, 70, 71]


def test_a_simulator_may_mark_runs_as_failed():
    design = campaign(BOX, run_id="run")
    design.run(lambda X: measured(X).assign(status=["failed", 0, "ok"]), 3)
    assert (design.last_change.new, design.last_change.failed) == ([2, 3], [1])


def test_settings_rounded_at_the_bench_are_no_mix_up():
    design, day = started(8)
    day["temp"] = (day.temp / 5).round() * 5
    close(design.tell(day).history.X.temp, day.temp, 0)
