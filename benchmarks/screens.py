"""Screens in which a run looks its result up in a table: our design, BayBE and chance.

The planner was chosen on the tables in `TUNED`, and never on those in `SET_ASIDE`. BayBE's regrets
are kept in ``stored/``; missing ones are added there, which needs ``pip install baybe``.
"""

import numpy as np
import pandas as pd
import torch

from benchmarks.common import mean_and_error, stored
from benchmarks.pieces import grid
from gpytorch_het import Choice, SequentialDesign

TUNED = {"arylation": "maximize", "suzuki_edbo": "maximize", "redoxmers": "minimize"}
SET_ASIDE = {"perovskites": "minimize", "oer_plate_3496": "minimize"}
START, BATCH, CHECKS = 10, 5, (30, 50)
SET_ASIDE_SEEDS, TUNED_SEEDS = range(60), range(20)


class Screen:
    """A table with one row for each combination of the inputs. Its last column is the result."""

    def __init__(self, folder, name):
        table = pd.read_csv(folder / f"{name}.csv")
        *self.inputs, self.output = table.columns
        self.table = table.groupby(self.inputs, as_index=False, sort=False).mean()
        self.name, self.goal = name, (TUNED | SET_ASIDE)[name]
        self.numeric = list(self.table[self.inputs].select_dtypes("number"))

    def random_rows(self, count, seed):
        return self.table.iloc[np.random.default_rng(seed).permutation(len(self.table))[:count]]

    def look_up(self, runs):
        return runs[self.inputs].merge(self.table, on=self.inputs, how="left", validate="m:1")

    def regrets(self, results):
        """At each check, how far the best result so far is from the best in the table."""
        sign = 1 if self.goal == "maximize" else -1
        best = (sign * self.table[self.output]).max()
        return [float(best - (sign * np.asarray(results))[:runs].max()) for runs in CHECKS]


def ours(screen, seed):
    columns = screen.table[screen.inputs]
    space = {
        name: (column.min(), column.max()) if name in screen.numeric else Choice(column.unique())
        for name, column in columns.items()
    }
    design = SequentialDesign(
        space, screen.goal, seed=seed, output=screen.output, candidates=columns, repeats=False
    )
    design.tell(screen.random_rows(START, seed))
    while len(design.history.Y) < CHECKS[-1]:
        design.tell(screen.look_up(design.ask(BATCH)))
    return screen.regrets(design.history.Y)


def baybe(screen, seed):
    from baybe import Campaign
    from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    torch.manual_seed(seed)
    columns = screen.table[screen.inputs]
    parameters = [
        NumericalDiscreteParameter(name, column.unique().tolist())
        if name in screen.numeric
        else CategoricalParameter(name, column.unique().tolist(), encoding="OHE")
        for name, column in columns.items()
    ]
    target = NumericalTarget(screen.output, minimize=screen.goal == "minimize")
    campaign = Campaign(
        SearchSpace.from_dataframe(columns, parameters),
        target.to_objective(),
        allow_recommending_already_measured=False,
    )
    campaign.add_measurements(screen.random_rows(START, seed))
    while len(campaign.measurements) < CHECKS[-1]:
        campaign.add_measurements(screen.look_up(campaign.recommend(BATCH)))
    return screen.regrets(campaign.measurements[screen.output])


def stored_baybe(screen, seed):
    return stored("baybe_regrets", f"{screen.name}|{seed}", lambda: baybe(screen, seed))


def chance(screen, seed):
    return screen.regrets(screen.random_rows(CHECKS[-1], seed)[screen.output])


METHODS = {"Chance": chance, "BayBE": stored_baybe, "gpytorch_het": ours}


def regrets(name, seed, tables):
    """Each method's regret at each check."""
    screen = Screen(tables, name)
    return [method(screen, seed) for method in METHODS.values()]


def rows(tables):
    for names, seeds in ((SET_ASIDE, SET_ASIDE_SEEDS), (TUNED, TUNED_SEEDS)):
        for name, found in zip(names, grid(regrets, names, seeds, tables=tables), strict=True):
            cells = (" / ".join(map(mean_and_error, each)) for each in np.moveaxis(found, 0, -1))
            ratio = found[:, 2].mean() / found[:, 1].mean()
            yield f"`{name}`" + " (tuned on)" * (name in TUNED), *cells, f"{ratio:.2f}"


TABLES = {"regret": (["Table", *METHODS, "Over BayBE's"], rows)}
