"""Seconds for a design to propose: a plate of 96 on 500 sites, and one run with its refit."""

import numpy as np

from benchmarks.common import timed
from gpytorch_het import SequentialDesign


def seconds(goal, columns):
    """For the plate, and the median for a single run."""
    random = np.random.default_rng(0)

    def run(X):
        X = np.asarray(X)
        return np.sin(5 * X).sum(axis=1) + random.normal(0, 0.1 + 0.5 * X[:, 0])

    def design(sites):
        X, level = random.random((sites, columns)).repeat(2, axis=0), {"contour": 0.5}.get(goal)
        box = np.outer([0, 1], np.ones(columns))
        return SequentialDesign(box, goal, threshold=level).tell(X, run(X))

    large, small = design(500), design(100)
    steps = [timed(lambda: small.tell(X := small.ask(), run(X)))[0] for _ in range(3)]
    return timed(lambda: large.ask(96))[0], np.median(steps)


def rows():
    for goal in ("maximize", "predict", "imspe", "contour"):
        found = np.transpose([seconds(goal, columns) for columns in (3, 6)])
        yield goal, *(f"{few:.1f} / {many:.1f}" for few, many in found)


HEADER = ["Seconds, 3 / 6 inputs", "`ask(96)` on 500 sites", "`ask()` and `tell` on 100 sites"]
TABLES = {"seconds": (HEADER, rows)}
