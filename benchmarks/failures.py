"""Campaigns in which runs fail: the regret, and the share of runs that failed.

The later columns switch off the two constants that go with the classifier of failure.
"""

from contextlib import nullcontext
from unittest import mock

import numpy as np

from benchmarks.pieces import grid
from gpytorch_het import Choice, SequentialDesign
from gpytorch_het.design.planning import failures
from gpytorch_het.design.planning.single_objective import SingleObjective

SEEDS = range(3)
CUBE = dict.fromkeys("abc", (0, 1))
LABELS = {name: Choice(["p", "q", "bad"]) for name in "abcde"}


def bowl(X):
    return -10 * ((X.a - 0.7) ** 2 + (X.b - 0.4) ** 2 + 0.3 * (X.c - 0.5) ** 2)


def count_of_q(X):
    return (X == "q").sum(axis=1)


# The space, the mean, its best value where runs succeed, and which runs fail.
PROBLEMS = {
    "One label of three fails, in five inputs": (
        LABELS,
        count_of_q,
        5,
        lambda X, _: (X == "bad").any(axis=1),
    ),
    "The optimum is on an edge": (CUBE, bowl, -0.225, lambda X, _: X.a > 0.55),
    "A fifth fail by chance": (CUBE, bowl, 0, lambda X, random: random.random(len(X)) < 0.2),
}
VARIANTS = {
    "As it is": nullcontext,
    "The probability, not its cube": lambda: mock.patch.object(failures, "_POWER", 1),
    "Any gain is worth a risk": lambda: mock.patch.object(SingleObjective, "negligible_gain", 0.0),
}


def campaign(name, variant, seed):
    space, mean, optimum, fails = PROBLEMS[name]
    random = np.random.default_rng(seed)

    def simulator(X):
        return (mean(X) + random.normal(0, 0.1, len(X))).where(~fails(X, random))

    with VARIANTS[variant]():
        design = SequentialDesign(space, "maximize", seed=seed).run(simulator, 80, q=5)
        regret = optimum - mean(design.best().X).item()
    return regret, (design.to_frame().status == "failed").mean()


def rows():
    found = grid(campaign, PROBLEMS, VARIANTS, SEEDS).mean(axis=2)
    for name, own in zip(PROBLEMS, found, strict=True):
        yield name, *(f"{regret:.3f} ({failed:.0%})" for regret, failed in own)


TABLES = {"regret": (["Problem", *VARIANTS], rows)}
