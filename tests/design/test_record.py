"""What holds with and without IDs: undo, replace, and the runs that messages name."""

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_het import DataWarning, DesignWarning, OutlierWarning, Range, SequentialDesign, load
from tests.design.sheets import (
    BOX,
    GRID,
    TWO_GOALS,
    campaign,
    counts,
    first_day,
    measured,
    require_refusal,
)
from tests.helpers import close

both_ways = pytest.mark.parametrize("run_id", ["run", None])


@both_ways
@pytest.mark.usefixtures("no_fits")
def test_undo_goes_back_step_by_step_across_restarts(run_id, tmp_path):
    def resumed(space=BOX):
        return campaign(space, run_id=run_id, checkpoint=tmp_path / "campaign")

    frames = [resumed().to_frame()]
    day = measured(resumed().ask(6))
    for step in (
        lambda design: design.tell(day[:4].assign(note="x")),
        lambda design: design.cancel(day[5:]),
        lambda design: design.tell(day[1:5], replace=True),
    ):
        frames.append(resumed().to_frame())
        step(resumed())
    assert str(resumed().last_change) == "1 new, 3 known, 1 dropped; 0 pending"
    for frame in reversed(frames):
        assert resumed(dict(reversed(BOX.items()))).undo().to_frame()[list(frame)].equals(frame)
    with pytest.raises(ValueError, match="nothing to undo"):
        resumed().undo()
    again = resumed().ask(6)
    assert again[list(BOX)].equals(day[list(BOX)])
    assert run_id is None or again.run.tolist() == list(range(7, 13))


@pytest.mark.usefixtures("no_fits")
def test_undo_keeps_twenty_steps_of_a_design_on_arrays():
    design = SequentialDesign([0, 1])
    for step in range(22):
        assert design.preview([step / 22], [step]).new == [0]
        design.tell([step / 22], [step])
    for _ in range(20):
        design.undo()
    assert design.history.Y.tolist() == [0, 1]
    with pytest.raises(ValueError, match="nothing to undo"):
        design.undo()


@pytest.mark.slow
def test_the_model_forgets_what_is_undone():
    design = campaign().tell(first_day())
    before = design.model.predict(first_day()).mean
    design.tell(first_day()[:2], [30.0, 35.0]).undo()
    assert torch.equal(design.model.predict(first_day()).mean, before)


@both_ways
@pytest.mark.usefixtures("no_fits")
def test_replace_does_not_silently_erase_the_record(run_id, tmp_path):
    day = first_day().assign(run=range(8))
    design = campaign(run_id=run_id, checkpoint=tmp_path / "campaign").tell(day)
    for empty in (day[:0], day.assign(**{"yield": np.nan, "status": "pending"})):
        require_refusal(design, empty, "would erase all 8", replace=True)
    with pytest.warns(DesignWarning, match="from 8 finished runs to 2"):
        assert design.tell(day[:2], replace=True).last_change.dropped == list(range(2, 8))
    assert counts(load(tmp_path / "campaign").undo()) == {"done": 8}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run_id", "name"), [("run", "run 24 are"), (None, r"row 20 .* of the table")]
)
def test_an_outlier_is_named_as_the_user_knows_it(run_id, name):
    design = campaign(BOX, run_id=run_id, initial_sites=33)
    design.tell(measured(design.ask(3)))
    day = measured(design.ask(30))
    day["yield"] += np.random.default_rng(0).normal(0, 1, 30)
    day.loc[[1, 4, 6], "yield"] = np.nan
    day.loc[20, "yield"] *= 100
    with pytest.warns(OutlierWarning, match=name):
        design.tell(day)
    assert design.to_frame()["yield"].idxmax() == 20
    assert ("run 24" if run_id else "row 20 (counting from 0) of to_frame()") in str(design.model)


@both_ways
@pytest.mark.usefixtures("no_fits")
def test_a_broken_constraint_is_pointed_out_once_and_rounding_is_not(run_id):
    mixture = [({"a": 1, "b": 1, "c": 1}, "==", 1)]
    design = campaign(dict.fromkeys("abc", (0, 1)), constraints=mixture, run_id=run_id)
    day = design.ask(12).assign(**{"yield": np.arange(12.0)})
    design.preview(day.round(1))
    day = day.round(2)
    day.loc[5, "c"] += 0.3
    with pytest.warns(UserWarning) as caught:
        design.tell(day)
    (found,) = [str(each.message) for each in caught if each.category is DataWarning]
    assert f"in {'run 6' if run_id else 'row 5'} " in found
    assert "constraint on ['a', 'b', 'c']" in found
    design.tell(day)


@pytest.mark.slow
def test_a_simulators_missing_objective_loses_nothing_and_is_avoided(tmp_path):
    def simulator(X, random=np.random.default_rng(0)):  # noqa: B008
        found = X.temp.where(X.temp < 55) + random.normal(0, 1, len(X))
        return pd.DataFrame({"yield": found, "purity": X.temp + random.normal(0, 1, len(X))})

    campaign(BOX, TWO_GOALS, initial_sites=24, checkpoint=tmp_path / "c").run(simulator, 24)
    design = load(tmp_path / "c")
    assert counts(design) == {"done": 24}
    runs = [model.replicates.num_runs for model in design.models.values()]
    close(runs, [(design.history.X.temp < 55).sum(), 24], 0)
    assert (design.ask(12).temp > 62).sum() <= 2  # both objectives promise most at 80


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_rounding_error_is_no_expected_gain(scale):
    design = campaign(GRID | {"temp": Range(20, 60, step=20)})
    for _ in range(3):
        day = design.ask(6)
        design.tell(day, scale * (day.temp + 10.0 * (day.solvent == "water")))
    assert design.expected_gain() == 0
    assert design.outlook().endswith("by next to nothing")


@pytest.mark.usefixtures("no_fits")
def test_few_digits_do_not_excuse_a_broken_constraint():
    mixture = [({"a": 1, "b": 1, "c": 1}, "==", 1)]
    design = campaign(dict.fromkeys("abc", (0, 1)), constraints=mixture)
    design.preview({"a": 0.33, "b": 0.33, "c": 0.33, "yield": 5})
    with pytest.warns(DataWarning, match=r"total of 0\.9 against 1"):
        design.preview({"a": 0.5, "b": 0.3, "c": 0.1, "yield": 5})
