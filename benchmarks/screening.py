"""How often screening finds exactly the spoiled rows, and how often it warns of a clean table.

The last table shows what `HetGP` loses without the pass for gross outliers, or that for mild ones.
"""

import warnings
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np
import torch
from botorch import test_functions

from benchmarks.lab_tables import LEVELS, quantiles
from benchmarks.pieces import grid
from gpytorch_het import HetGP, HomGP, OutlierWarning, diagnostics
from gpytorch_het.problems import SIR
from gpytorch_het.screening import outliers

SIZES = (10, 20, 50, 200)
NUM_TABLES, FIT_SEEDS = 50, range(10)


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


def rare_label(random, size):
    """Return a table from the sine with four one-hot labels, of which two runs have a far one."""
    X, Y = sine(normal)(random, size)
    labels = np.r_[3, 3, np.arange(size - 2) % 3]
    return np.c_[X, np.eye(4)[labels]], Y + 200 * (labels == 3)


CLEAN = {
    "Normal noise": sine(normal),
    "Noise sd over two decades": sine(lambda r, X: 100 ** (X[:, 1] - 0.5) * normal(r, X), 2),
    "Student-t noise, 3 degrees": sine(lambda r, X: r.standard_t(3, len(X))),
    "Log-normal noise": sine(lambda r, X: np.exp(normal(r, X))),
    "Epidemic": epidemic,
    "A label of two runs, 100 sd from the rest": rare_label,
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
# The passes that are left out.
VARIANTS = {
    "Both passes": (),
    "No mild pass": ("find_mild_outliers",),
    "No gross pass": ("find_gross_outliers",),
    "Neither": ("find_mild_outliers", "find_gross_outliers"),
}
# The noise, the runs, the runs per site, the number of spoiled rows, and their error in noise sds.
CONTAMINATED = {
    "1 of 20 runs off by 50 sd": (normal, 20, 1, 1, 50),
    "1 of 15 × 2 runs off by 50 sd": (normal, 30, 2, 1, 50),
    "3 of 100 runs off by 200 sd": (normal, 100, 1, 3, 200),
    "5 of 100 runs off by 12 sd": (normal, 100, 1, 5, 12),
    "10 of 50 × 4 runs off by 10 sd": (normal, 200, 4, 10, 10),
    "100 clean runs, Student-t noise": (lambda r, X: r.standard_t(3, len(X)), 100, 1, 0, 0),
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


def share(name, size):
    """Return the share of spoiled tables that are found, or of clean ones that give a warning."""
    if name in SPOILED:
        trial = partial(is_found, *SPOILED[name])
    else:
        trial = partial(is_false_alarm, CLEAN[name])
    return np.mean([trial(np.random.default_rng([7, seed]), size) for seed in range(NUM_TABLES)])


def share_rows(names):
    """Yield, for each kind of table, its share at each size."""
    for name, shares in zip(names, grid(share, names, SIZES), strict=True):
        yield name, *(f"{each:.0%}" for each in shares)


def fit_without(passes, X, Y):
    """Return a fitted `HetGP` for which these passes find nothing."""
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", OutlierWarning)
        for name in passes:
            stack.enter_context(
                patch.object(outliers, name, lambda sample, *_: np.zeros(len(sample), dtype=bool))
            )
        return HetGP(X, Y).fit()


def variant_scores(name, variant, seed):
    """Return the NLPD and CRPS on clean runs, the outliers found and the false alarms."""
    noise, size, replicates, count, error = CONTAMINATED[name]
    random = np.random.default_rng([8, seed])
    X, Y = sine(noise, replicates)(random, size)
    test_X, test_Y = sine(noise)(random, 400)
    rows = random.choice(size, count, replace=False)
    Y[rows] += 2 * error * random.choice([-1, 1], count)
    model = fit_without(VARIANTS[variant], X, Y)
    prediction = model.predict(test_X)
    nlpd = -prediction.log_prob(torch.from_numpy(test_Y)).mean().item()
    errors = test_Y[:, None] - quantiles(prediction)
    crps = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
    is_spoiled = np.isin(diagnostics.outliers(model).rows.numpy(), rows)
    return nlpd, crps, is_spoiled.sum(), (~is_spoiled).sum()


def pass_rows():
    """Yield, for each kind of contamination, the mean scores of each variant."""
    found = grid(variant_scores, CONTAMINATED, VARIANTS, FIT_SEEDS).mean(axis=2)
    for name, own in zip(CONTAMINATED, found, strict=True):
        yield name, *("{:.2f} / {:.2f} ({:.1f}, {:.1f})".format(*means) for means in own)


COLUMNS = [f"{size} runs" for size in SIZES]
TABLES = {
    "found": (["Found", *COLUMNS], partial(share_rows, SPOILED)),
    "false_alarms": (["False alarms", *COLUMNS], partial(share_rows, CLEAN)),
    "passes": (["NLPD / CRPS (found, false alarms)", *VARIANTS], pass_rows),
}
