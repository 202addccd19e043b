"""A design's record against a plain dictionary, under any order of what people do to sheets."""

import copy
import io
import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from gpytorch_het import Choice, Range, SequentialDesign

GRID = {"temp": Range(200, 400, step=100), "solvent": Choice(["water", "oil"])}  # many replicates
BOX = {"temp": (200, 400), "solvent": Choice(["water", "oil"])}
OUTPUTS = ["yield", "purity"]
SEEDS = st.integers(0, 2**32 - 1)


class Campaign(RuleBasedStateMachine):
    """``runs`` is what the lab's own notebook says of each run."""

    def __init__(self, space, run_id):
        super().__init__()
        self.space, self.run_id = space, run_id
        self.folder = tempfile.TemporaryDirectory()
        self.runs, self.sheets, self.earlier = {}, [], []
        self.used_ids, self.counter = set(), itertools.count()
        self.restart()

    def teardown(self):
        self.folder.cleanup()

    def having(self, *statuses):
        return [key for key, run in self.runs.items() if run["status"] in statuses]

    def some(self, keys, random):
        return [keys[k] for k in random.permutation(len(keys))[: random.integers(1, len(keys) + 1)]]

    def reading(self, random):
        """Few digits with IDs, so that runs often tie. Without them a tie cannot be told apart."""
        return float(random.integers(3) * 50) if self.run_id else random.normal(5000, 300)

    def table(self, runs, keys, random):
        """These runs as a file gives them back: shuffled, and perhaps with fewer digits."""
        frame = pd.DataFrame([runs[key] | {"run": key} for key in keys])
        frame = frame.sample(frac=1, random_state=random)
        if not (frame.status == "pending").any() and random.random() < 0.5:
            frame = frame.drop(columns="status")
        digits = random.choice(["%.17g", "%.3f"])
        return pd.read_csv(io.StringIO(frame.to_csv(index=False, float_format=digits)))

    def tell(self, keys, changes, random):
        """Tell these runs after some ``changes``. A refusal is allowed only without IDs."""
        runs = self.runs | {key: self.runs.get(key, {}) | new for key, new in changes.items()}
        table = self.table(runs, keys, random)
        try:
            preview = self.design.preview(table)
        except ValueError as error:
            assert not self.run_id and "Nothing was recorded" in str(error)
            with pytest.raises(ValueError, match="Nothing was recorded"):
                self.design.tell(table)
            return
        self.the_record_is_the_notebook()
        assert self.design.tell(table).last_change == preview
        if self.run_id:
            was = {key: self.runs.get(key, {"status": "pending"})["status"] for key in keys}
            now = {key: runs[key]["status"] for key in keys}
            new = {key for key in keys if (was[key], now[key]) == ("pending", "done")}
            failed = {key for key in keys if now[key] == "failed" != was[key]}
            corrected = {key for key in changes if runs[key] != self.runs.get(key)} - new - failed
            known = {key for key in keys if now[key] != "pending"} - new - failed - corrected
            found = preview.new, preview.failed, preview.corrected, preview.known
            assert [set(each) for each in found] == [new, failed, corrected, known]
        self.step(runs)
        self.sheets = [*self.sheets, keys]

    def step(self, runs):
        self.earlier = [*self.earlier, (copy.deepcopy(self.runs), self.sheets)][-20:]
        self.runs = runs

    def results(self, keys, random):
        changes = {}
        for key in keys:
            if random.random() < 0.15:
                changes[key] = {"status": "failed"}
            else:
                purity = self.reading(random) if random.random() < 0.5 else np.nan
                changes[key] = {"status": "done", "yield": self.reading(random), "purity": purity}
        return changes

    @rule(count=st.integers(1, 5))
    def ask(self, count):
        runs = dict(self.runs)
        for row in self.design.ask(count).to_dict("records"):
            key = row["run"] if self.run_id else next(self.counter)
            assert key not in self.used_ids
            self.used_ids.add(key)
            inputs = {name: row[name] for name in self.space}
            runs[key] = inputs | dict.fromkeys(OUTPUTS, np.nan) | {"status": "pending"}
        self.step(runs)

    @precondition(lambda self: self.having("pending"))
    @rule(seed=SEEDS, is_whole_batch=st.booleans())
    def tell_new_results(self, seed, is_whole_batch):
        random, pending = np.random.default_rng(seed), self.having("pending")
        keys = pending if is_whole_batch else self.some(pending, random)
        self.tell(keys, self.results(keys, random), random)

    @precondition(lambda self: self.having("pending"))
    @rule(seed=SEEDS)
    def tell_the_whole_sheet(self, seed):
        random = np.random.default_rng(seed)
        changes = self.results(self.some(self.having("pending"), random), random)
        self.tell(list(self.runs), changes, random)

    @precondition(lambda self: self.sheets)
    @rule(seed=SEEDS)
    def tell_a_sheet_again(self, seed):
        random = np.random.default_rng(seed)
        keys = [key for key in self.sheets[random.integers(len(self.sheets))] if key in self.runs]
        if keys:
            self.tell(keys, {}, random)

    @precondition(lambda self: len(self.having("done")) >= (1 if self.run_id else 3))
    @rule(seed=SEEDS, output=st.sampled_from(OUTPUTS))
    def correct_or_fill_in(self, seed, output):
        random = np.random.default_rng(seed)
        key = self.some(self.having("done"), random)[0]
        keys = [key] if self.run_id and random.random() < 0.5 else list(self.runs)
        self.tell(keys, {key: {output: self.reading(random)}}, random)

    @precondition(lambda self: self.run_id and self.having("done"))
    @rule(seed=SEEDS)
    def tell_blanks_for_finished_runs(self, seed):
        random = np.random.default_rng(seed)
        table = self.table(self.runs, self.some(self.having("done"), random), random)
        self.design.tell(table.assign(**dict.fromkeys(OUTPUTS, np.nan)))
        self.step(self.runs)

    @precondition(lambda self: self.run_id)
    @rule(seed=SEEDS)
    def add_a_run_of_ones_own(self, seed):
        random, key = np.random.default_rng(seed), f"control {next(self.counter)}"
        run = {"temp": 300, "solvent": "oil"} | dict.fromkeys(OUTPUTS, np.nan)
        self.tell([key], {key: run | self.results([key], random)[key]}, random)

    @precondition(lambda self: self.having("pending"))
    @rule(seed=SEEDS)
    def cancel(self, seed):
        random = np.random.default_rng(seed)
        keys = self.some(self.having("pending"), random)
        self.design.cancel(self.table(self.runs, keys, random))
        self.step({key: run for key, run in self.runs.items() if key not in keys})

    @precondition(lambda self: self.earlier)
    @rule()
    def undo(self):
        self.design.undo()
        self.runs, self.sheets = self.earlier.pop()

    @rule()
    def restart(self):
        self.design = SequentialDesign(
            self.space,
            dict.fromkeys(OUTPUTS, "maximize"),
            run_id=self.run_id,
            checkpoint=Path(self.folder.name) / "campaign.npz",
        )

    @invariant()
    def the_record_is_the_notebook(self):
        found = self.design.to_frame().to_dict("records")
        assert len(found) == len(self.runs)
        for key, run in self.runs.items():
            rows = [row for row in found if row.get("run", key) == key and is_close(row, run)]
            assert rows, (key, run, found)
            found.remove(rows[0])
        if self.run_id:
            assert set(self.design.last_change.pending) == set(self.having("pending"))


def is_close(row, run):
    numbers = [[each[name] for name in ("temp", *OUTPUTS)] for each in (row, run)]
    has_same_words = (row["solvent"], row["status"]) == (run["solvent"], run["status"])
    return has_same_words and np.allclose(*numbers, rtol=0, atol=1e-3, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("run_id", ["run", None])
@pytest.mark.parametrize("space", [GRID, BOX], ids=["grid", "box"])
@pytest.mark.usefixtures("no_fits")
def test_the_record_is_that_of_a_dictionary(space, run_id):
    # Shrinking a failure would take many minutes.
    limits = settings(
        max_examples=5,
        stateful_step_count=25,
        phases=["generate"],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        run_state_machine_as_test(lambda: Campaign(space, run_id), settings=limits)
