"""How often screening finds exactly the spoiled rows, and how often it warns of a clean table."""

import warnings
from functools import partial

import numpy as np
import torch
from botorch import test_functions

from benchmarks.common import parser, print_table
from gpytorch_het import HomGP
from gpytorch_het.problems import SIR

SIZES = (10, 20, 50, 200)


def sine(noise, replicates=1):
    """Return a function that draws a table from a sine in two inputs, plus this ``noise``."""

    def table(random, size):
        X = np.repeat(random.random((size // replicates, 2)), replicates, axis=0)
        return X, 60 + 15 * np.sin(6 * X[:, 0]) + 2 * noise(random, X)

    return table


def exact(function):
    """Return a function that draws a table from a BoTorch test function, with no noise."""

    def table(random, size):
        X = torch.lerp(*function.bounds, torch.from_numpy(random.random((size, function.dim))))
        return X, function.evaluate_true(X)

    return table


def epidemic(random, size):
    """Return the inputs and outputs of ``size`` runs of the SIR simulator."""
    X = [1200, 0] + random.random((size, 2)) * [600, 200]
    return X, SIR(random)(X)


def normal(random, X):
    """Return standard normal noise for each row of ``X``."""
    return random.standard_normal(len(X))


CLEAN = {
    "Normal noise": sine(normal),
    "Noise sd over two decades": sine(lambda r, X: 100 ** (X[:, 1] - 0.5) * normal(r, X), 2),
    "Student-t noise, 3 degrees": sine(lambda r, X: r.standard_t(3, len(X))),
    "Log-normal noise": sine(lambda r, X: np.exp(normal(r, X))),
    "Epidemic": epidemic,
    "Hartmann 6, no noise": exact(test_functions.Hartmann(6)),
    "Shekel's narrow peaks, no noise": exact(test_functions.Shekel()),
    "Beale's steep corners, no noise": exact(test_functions.Beale()),
}
# The runs per site, the number of spoiled rows, and what happens to their outputs.
SPOILED = {
    "One run times 10": (1, 1, lambda y: 10 * y),
    "One run over 10": (1, 1, lambda y: y / 10),
    "One replicate plus 50 sd": (2, 1, lambda y: y + 100),
    "Three runs of −999": (1, 3, lambda y: -999),
    "Three runs of 0": (1, 3, lambda y: 0),
}


def warnings_of(X, Y):
    """Return the messages of the warnings that screening these runs gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        HomGP(X, Y)
    return [str(warning.message) for warning in caught]


def is_found(replicates, count, spoil, random, size):
    """Return whether a warning names the spoiled rows of a new table."""
    X, Y = sine(normal, replicates)(random, size)
    rows = np.sort(random.choice(size, count, replace=False))
    Y[rows] = spoil(Y[rows])
    named_rows = f" {', '.join(map(str, rows))} (counting"
    return any(named_rows in message for message in warnings_of(X, Y))


def is_false_alarm(table, random, size):
    """Return whether a new clean table gives any warning."""
    return bool(warnings_of(*table(random, size)))


def shares(trial, seeds):
    """Yield, for each size of table, the share of the seeds for which ``trial`` is true."""
    for size in SIZES:
        outcomes = [trial(np.random.default_rng([7, seed]), size) for seed in range(seeds)]
        yield f"{np.mean(outcomes):.0%}"


if __name__ == "__main__":
    arguments = parser(__doc__, cases=False)
    arguments.add_argument("--seeds", type=int, default=50)
    seeds = arguments.parse_args().seeds
    columns = [f"{size} runs" for size in SIZES]
    print_table(
        ["Found", *columns],
        ((name, *shares(partial(is_found, *how), seeds)) for name, how in SPOILED.items()),
    )
    print_table(
        ["False alarms", *columns],
        ((name, *shares(partial(is_false_alarm, table), seeds)) for name, table in CLEAN.items()),
    )
