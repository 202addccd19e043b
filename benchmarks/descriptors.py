"""What descriptors gain, and what useless ones cost: on simulated solvents, and on a lab table.

The coding of descriptors was chosen on the simulated solvents of seeds from 1000 up.
"""

import numpy as np
import pandas as pd

from benchmarks.common import mean_and_error
from benchmarks.pieces import grid
from benchmarks.screens import Screen
from gpytorch_het import Choice, SequentialDesign

NUM_SOLVENTS, BATCH, BUDGET = 40, 5, 40
SEEDS = range(5)
KINDS = ("None", "3 properties", "3 properties and 7 useless", "40 correlated", "5 useless")
KINDS += ("40 useless",)
# Atoms of C, N, O and H in each organic cation of the table `perovskites`.
FORMULAS = {
    "ethylammonium": (2, 1, 0, 8),
    "propylammonium": (3, 1, 0, 10),
    "butylammonium": (4, 1, 0, 12),
    "isopropylammonium": (3, 1, 0, 10),
    "dimethylammonium": (2, 1, 0, 8),
    "acetamidinium": (2, 2, 0, 7),
    "methylammonium": (1, 1, 0, 6),
    "guanidinium": (1, 3, 0, 6),
    "hydroxylammonium": (0, 1, 1, 4),
    "formamidinium": (1, 2, 0, 5),
    "tetramethylammonium": (4, 1, 0, 12),
    "hydrazinium": (0, 2, 0, 5),
    "ammonium": (0, 1, 0, 4),
    "trimethylammonium": (3, 1, 0, 10),
    "azetidinium": (3, 1, 0, 8),
    "imidazolium": (3, 2, 0, 5),
}


class Solvents:
    """A yield that peaks in two of three hidden properties, plus a part of each label's own."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.labels = [f"S{number}" for number in range(NUM_SOLVENTS)]
        self.properties = random.standard_normal((NUM_SOLVENTS, 3))
        distances = np.linalg.norm(self.properties[:, :2] - random.uniform(-1, 1, 2), axis=1)
        self.heights = 70 * np.exp(-(distances**2) / 2) + random.normal(0, 4, NUM_SOLVENTS)
        self.best_temps = (50 + 10 * self.properties[:, 2]).clip(20, 80)

    def choice(self, kind):
        def useless(count):
            return self.random.standard_normal((NUM_SOLVENTS, count))

        columns = {
            "3 properties": self.properties,
            "3 properties and 7 useless": np.c_[self.properties, useless(7)],
            "40 correlated": self.properties @ useless(3).T + 0.5 * useless(40),
            "5 useless": useless(5),
            "40 useless": useless(40),
        }
        return Choice(pd.DataFrame(columns[kind], self.labels) if kind in columns else self.labels)

    def mean(self, runs):
        rows = runs.solvent.map(self.labels.index)
        return self.heights[rows] - 10 * ((runs.temp - self.best_temps[rows]) / 30) ** 2

    def __call__(self, runs):
        return self.mean(runs) + self.random.normal(0, 3, len(runs))


def on_solvents(kind, seed):
    """The errors on 20 solvents that have 30 runs and on the others, and a campaign's regret."""
    lab = Solvents(seed)
    space = {"solvent": lab.choice(kind), "temp": (20, 80)}
    runs = pd.DataFrame({"solvent": np.resize(lab.labels[:20], 30)})
    runs["temp"] = lab.random.uniform(20, 80, 30)
    model = SequentialDesign(space).tell(runs, lab(runs)).model
    test = pd.DataFrame({"solvent": lab.labels, "temp": lab.random.uniform(20, 80, NUM_SOLVENTS)})
    errors = (model.predict(test).mean.numpy() - lab.mean(test).to_numpy()).reshape(2, 20)
    design = SequentialDesign(space, "maximize", seed=seed).run(lab, BUDGET, q=BATCH)
    regret = lab.heights.max() - lab.mean(design.best().X).item()
    return *np.sqrt(np.mean(errors**2, axis=1)), regret


def on_perovskites(kind, seed, tables):
    """The error on eight untried organic cations, after 50 runs on the other eight."""
    screen, random = Screen(tables, "perovskites"), np.random.default_rng(seed)
    atoms = pd.DataFrame(FORMULAS, index=list("CNOH")).T
    shuffled = atoms.set_axis(random.permutation(atoms.index))
    organic = {"None": atoms.index, "Atoms": atoms, "Atoms, shuffled": shuffled}[kind]
    space = {name: Choice(screen.table[name].unique()) for name in screen.inputs}
    is_tried = screen.table.organic.isin(random.permutation(atoms.index)[:8])
    design = SequentialDesign(space | {"organic": Choice(organic)}, output=screen.output)
    design.tell(screen.table[is_tried].sample(50, random_state=seed))
    test = screen.table[~is_tried]
    return np.sqrt(np.mean((design.model.predict(test).mean.numpy() - test[screen.output]) ** 2))


def solvent_rows():
    for kind, found in zip(KINDS, grid(on_solvents, KINDS, SEEDS), strict=True):
        yield kind, *(mean_and_error(each, 1) for each in found.T)


def perovskite_rows(tables):
    kinds = ("None", "Atoms", "Atoms, shuffled")
    found = grid(on_perovskites, kinds, SEEDS, tables=tables)
    return zip(kinds, map(mean_and_error, found), strict=True)


TABLES = {
    "solvents": (["Descriptors", "RMSE, tried", "RMSE, untried", "Regret"], solvent_rows),
    "perovskites": (["Descriptors", "RMSE, untried"], perovskite_rows),
}
