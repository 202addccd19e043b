"""Screens in which a run looks its result up in a table: our design, BayBE and chance.

The planner was chosen on the tables in `TUNED`, and never on those in `SET_ASIDE`. BayBE's regrets
are kept in ``stored/``; missing ones are added there, which needs ``pip install baybe``.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks import peers
from benchmarks.common import geometric_mean, mean_and_error, parser, print_table, stored, timed
from gpytorch_het import Choice, SequentialDesign

TUNED = {"arylation": "maximize", "suzuki_edbo": "maximize", "redoxmers": "minimize"}
SET_ASIDE = {"perovskites": "minimize", "oer_plate_3496": "minimize"}
START, BATCH, CHECKS = 10, 5, (30, 50)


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


def regret_rows(screens, seeds):
    ratios = []
    for screen in screens:
        methods = (chance, stored_baybe, ours)
        found = [np.array([method(screen, seed) for seed in range(seeds)]) for method in methods]
        ratios.append(found[2].mean() / found[1].mean())
        cells = (" / ".join(mean_and_error(check) for check in each.T) for each in found)
        yield f"`{screen.name}`", *cells, f"{ratios[-1]:.2f}"
    yield "Geometric mean", "", "", "", f"{geometric_mean(ratios):.2f}"


def time_rows(screens):
    ours(screens[0], seed=1)  # compiles
    for screen in screens:
        seconds = [timed(lambda m=method, s=screen: m(s, 0))[0] for method in (ours, baybe)]
        yield f"`{screen.name}`", *(f"{each:.1f}" for each in seconds)


def main(tables, seeds, set_aside, seconds):
    screens = [Screen(tables, name) for name in (SET_ASIDE if set_aside else TUNED)]
    if seconds:
        print_table(["Table", "Seconds", "BayBE"], time_rows(screens))
    else:
        header = ["Table", "Chance", "BayBE", "gpytorch_het", "Over BayBE's"]
        print_table(header, regret_rows(screens, seeds))


if __name__ == "__main__":
    arguments = parser(__doc__, cases=False)
    arguments.add_argument("--tables", type=Path, required=True, help="folder of <name>.csv files")
    arguments.add_argument("--seeds", type=int, default=60)
    arguments.add_argument("--set-aside", action="store_true", help="run the other tables")
    arguments.add_argument("--seconds", action="store_true", help="time one campaign instead")
    warnings.simplefilter("ignore")  # the peer is talkative
    with peers.threads(1):
        main(**vars(arguments.parse_args()))
