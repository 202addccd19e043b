"""Campaigns in named spaces: speed, shared inputs, sparse mixtures and earlier campaigns."""

import itertools

import numpy as np
import pandas as pd
import torch
from botorch import test_functions as tf

from benchmarks.common import mean_and_error, timed
from benchmarks.pieces import grid
from gpytorch_het import AtMost, Choice, Levels, Range, SequentialDesign

SEEDS = range(3)
INGREDIENTS = [f"x{j}" for j in range(20)]
THREE_OF_TWENTY = [(dict.fromkeys(INGREDIENTS, 1), "==", 1), AtMost(3, INGREDIENTS)]
DESCRIPTORS = pd.DataFrame(np.random.default_rng(0).random((40, 40))).rename_axis("solvent")
PLAIN = dict.fromkeys(["temp", "a", "b", "c"], (0, 1))
KINDS = {
    "Levels": {"bounds": {"dose": Levels([0, 1, 5, 10]), "rate": Levels([1, 3, 99], log=True)}},
    "40 labels with 40 descriptors": {"bounds": {"solvent": Choice(DESCRIPTORS)}},
    "`only_if`": {
        "bounds": {
            "catalyst": Choice(["none", "Pd", "Ni"]),
            "loading": Range(0.1, 5, only_if={"catalyst": ["Pd", "Ni"]}),
            "ligand": Choice(list("pqrs"), only_if={"catalyst": "Pd"}),
        }
    },
    "3 of 20 in steps of 5%": {
        "bounds": dict.fromkeys(INGREDIENTS, Range(0, 1, step=0.05)),
        "constraints": THREE_OF_TWENTY,
    },
    "`allow`, which leaves 2%": {
        "bounds": {},
        "allow": lambda runs: (runs.a - runs.b).abs() < 0.01,
    },
}
GOALS = [
    {"goal": "maximize"},
    {"goal": "target", "target": 1},
    {"goal": {"y": "maximize", "cost": "minimize"}, "risk_aversion": {"y": 1}},
]
FUNCTIONS = {
    "Branin": (tf.Branin(), 50, 0.1),  # with the unit of its outputs, and the noise sd in that unit
    "Hartmann 3": (tf.Hartmann(3), 1, 0.2),
    "Hartmann 6": (tf.Hartmann(6), 1, 0.1),
}


def seconds_to_ask(arguments, goal):
    """For a plate of 24 after 200 runs, without and with a shared input."""
    random = np.random.default_rng(0)
    design = SequentialDesign(**arguments, **goal)
    runs = design.ask(200)
    codes = runs.apply(lambda column: column.rank(pct=True)).fillna(0).to_numpy()
    for name in design.goals:
        mean = np.sin(3 * codes + random.random(codes.shape[1])) @ random.random(codes.shape[1])
        runs[name] = mean + random.normal(0, 0.05 + 0.3 * runs.a)
    design.tell(runs)
    times = []
    for shared in ([], ["temp"]):
        times.append(timed(lambda shared=shared: design.ask(24, shared=shared))[0])
        design.undo()
    return " / ".join(f"{each:.1f}" for each in times)


def time_rows():
    everything = {"bounds": PLAIN}
    for each in KINDS.values():
        everything |= each | {"bounds": everything["bounds"] | each["bounds"]}
    seconds_to_ask({"bounds": PLAIN}, GOALS[0])  # loads the compiled loops
    for name, arguments in {
        "Four plain inputs": {"bounds": PLAIN},
        "30 inputs of every kind": everything,
    }.items():
        yield name, *(seconds_to_ask(arguments, goal) for goal in GOALS)


class Lab:
    """Noisy runs of a test function on the unit cube, whose best mean is 0."""

    def __init__(self, name, seed):
        self.function, self.unit, self.sd = FUNCTIONS[name]
        self.names = [f"x{j}" for j in range(self.function.dim)]
        self.space, self.random = dict.fromkeys(self.names, (0, 1)), np.random.default_rng(seed)

    def mean(self, runs):
        X = torch.tensor(runs[self.names].to_numpy().clip(0, 1))
        values = self.function.evaluate_true(torch.lerp(*self.function.bounds, X))
        return (self.function.optimal_value - values.numpy()) / self.unit

    def __call__(self, runs):
        return self.mean(runs) + self.random.normal(0, self.sd, len(runs))

    def regrets(self, design, batches, size, **options):
        """The regret after each batch. ``options`` gives the arguments of each ``ask``."""
        for _ in range(batches):
            runs = design.ask(size, **{name: draw() for name, draw in options.items()})
            design.tell(runs.assign(y=self(runs)))
            fixed = {"campaign": "now"} if "campaign" in runs else None
            yield -self.mean(design.best(fixed=fixed).X).item()


def with_plates(name, way, seed):
    lab = Lab(name, seed)
    options = {
        "free": {},
        "shared": {"shared": lambda: ["x1"]},
        "random": {"fixed": lambda: {"x1": lab.random.random()}},
    }
    design = SequentialDesign(lab.space, "maximize", seed=seed)
    return list(lab.regrets(design, 8, 8, **options[way]))[-1]


def shared_rows():
    found = grid(with_plates, FUNCTIONS, ("random", "shared", "free"), SEEDS)
    for name, own in zip(FUNCTIONS, found, strict=True):
        yield name, *map(mean_and_error, own)


def after_earlier_runs(case, name, seed):
    """The regrets after 10 and 30 new runs. The earlier campaign made 40."""
    (relation, is_checked), lab = case, Lab(name, seed)
    if relation == "none":
        return list(lab.regrets(SequentialDesign(lab.space, "maximize", seed=seed), 6, 5))[1::4]
    shift = lab.random.normal(0, 0.05, len(lab.names))

    def simulator(runs):
        if relation == "related":
            return 0.8 * lab(runs + shift) - 0.5
        return lab((1 - runs).set_axis(np.roll(lab.names, 1), axis=1))

    earlier = SequentialDesign(lab.space, "maximize", seed=seed).run(simulator, 40, q=10)
    space, now = lab.space | {"campaign": Choice(["earlier", "now"])}, {"campaign": "now"}
    design, regrets = SequentialDesign(space, "maximize", seed=seed + 1000), []
    is_related = True
    if is_checked:
        regrets += lab.regrets(design, 2, 5, fixed=lambda: now)
        first = design.to_frame()
        is_related = np.corrcoef(earlier.model.predict(first).mean, first.y)[0, 1] > 0.6
    if is_related:
        design.tell(earlier.to_frame().assign(campaign="earlier"))
    regrets += lab.regrets(design, 6 - len(regrets), 5, fixed=lambda: now)
    return regrets[1::4]


def earlier_rows():
    cases = [("none", False), *itertools.product(["related", "unrelated"], [False, True])]
    found = grid(after_earlier_runs, cases, FUNCTIONS, SEEDS)
    for (relation, is_checked), own in zip(cases, found, strict=True):
        cells = (" / ".join(mean_and_error(check, 2) for check in each.T) for each in own)
        yield relation.capitalize() + ", checked" * is_checked, *cells


def blend(initial_sites, seed):
    """The regret of 80 runs, if each ingredient has its own worth and each pair its own synergy."""
    random = np.random.default_rng(seed)
    worths, synergies = random.normal(0, 1, 20), np.triu(random.normal(0, 2, (20, 20)), 1)

    def mean(runs):
        X = runs[INGREDIENTS].to_numpy()
        return X @ worths + ((X @ synergies) * X).sum(axis=1)

    space = {"bounds": dict.fromkeys(INGREDIENTS, (0, 1)), "constraints": THREE_OF_TWENTY}
    design = SequentialDesign(**space, goal="maximize", seed=seed, initial_sites=initial_sites)
    design.run(lambda runs: mean(runs) + random.normal(0, 0.1, len(runs)), 80, q=10)
    shares = np.c_[random.dirichlet([0.5] * 3, 200_000), np.zeros((200_000, 17))]
    best = mean(pd.DataFrame(random.permuted(shares, axis=1), columns=INGREDIENTS)).max()
    return best - mean(design.best().X).item()


def mixture_rows():
    yield "Regret", *(mean_and_error(each, 2) for each in grid(blend, (80, None), SEEDS))


TABLES = {
    "seconds": (["Space", "A maximum", "A target", "Two objectives, one with risk"], time_rows),
    "shared": (
        ["Problem", "A random value for each plate", "`shared`", "No shared input"],
        shared_rows,
    ),
    "earlier": (["Earlier campaign", *FUNCTIONS], earlier_rows),
    "mixture": (["After 80 runs", "Space-filling", "Planned"], mixture_rows),
}
