"""How large the errors are that the manual warns of."""

import numpy as np
import pandas as pd
import torch

from benchmarks.few_runs import covered, smooth_function
from benchmarks.pieces import grid
from gpytorch_het import HetGP, HomGP
from gpytorch_het.diagnostics import outliers

SEEDS = range(20)
NEW_RUNS = 300


def draws_errors(runs, seed):
    """The largest ratio of variances under two orders of the columns, and a 50% coverage."""
    random = np.random.default_rng(seed)
    mean, sd = smooth_function(random, 3)
    X = random.random((runs + NEW_RUNS, 3))
    Y = torch.from_numpy(random.normal(mean(X), sd(X)))
    first, second = (
        HetGP(X[:runs, order], Y[:runs]).fit().predict(X[runs:, order])
        for order in ([0, 1, 2], [2, 1, 0])
    )
    ratio = (first.variance / second.variance).log().abs().max().exp().item()
    return ratio, covered(first.interval(0.5), Y[runs:])


def draws_rows():
    sizes = (8, 40)
    for runs, found in zip(sizes, grid(draws_errors, sizes, SEEDS), strict=True):
        ratios, coverages = found.T
        yield runs, f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", f"{coverages.mean():.0%}"


def unseen_label_coverage(seen, average, seed):
    """The share of runs under three labels without runs that their intervals hold."""
    random = np.random.default_rng(seed)
    labels = np.repeat(np.arange(seen + 3), 8)
    x, names = random.random(len(labels)), pd.Categorical([f"label {each}" for each in labels])
    y = (
        100
        + 10 * np.sin(4 * x)
        + random.normal(0, 10, seen + 3)[labels]
        + random.normal(size=len(x))
    )
    table, is_seen = pd.DataFrame({"x": x, "label": names, "y": y}), labels < seen
    found = HetGP(table[is_seen], "y", average=average).fit().predict(table[~is_seen])
    return covered(found.interval(), torch.from_numpy(y[~is_seen]))


def label_rows():
    counts = (2, 3, 6)
    found = grid(unseen_label_coverage, counts, (True, False), SEEDS).mean(axis=2)
    for seen, own in zip(counts, found, strict=True):
        yield seen, *(f"{share:.0%}" for share in own)


MEANS = {"Linear": lambda X: X.sum(axis=1), "Curved": lambda X: np.sin(5 * X).sum(axis=1)}


def input_sd_errors(name, inputs):
    """The relative errors of the variance at ten points, and the coverages, by Monte Carlo."""
    random, sd = np.random.default_rng(0), 0.08
    X = random.random((25 * inputs, inputs))
    model = HomGP(X, 300 * MEANS[name](X) + random.normal(size=len(X))).fit()
    found = []
    for x in random.uniform(0.25, 0.75, (10, 1, inputs)):
        own, exact = (
            model.predict(x, input_sd=sd),
            model.predict(random.normal(x, sd, (40_000, inputs))),
        )
        runs = torch.from_numpy(random.normal(exact.mean, exact.total_variance.sqrt()))
        found.append(
            (abs(own.total_variance / runs.var() - 1).item(), covered(own.interval(), runs))
        )
    return found


def input_sd_rows():
    found = grid(input_sd_errors, MEANS, (1, 3, 8))
    for name, own in zip(MEANS, found, strict=True):
        errors, coverages = own.reshape(-1, 2).T
        yield name, f"{errors.max():.1%}", f"{coverages.min():.1%} to {coverages.max():.1%}"


def share_left_out(size, seed):
    """The share of three runs among 100, each off by ``size`` noise sds, that are left out."""
    random = np.random.default_rng(seed)
    X = random.random((100, 2))
    Y = random.normal(100 + 20 * np.sin(4 * X[:, 0]) + 10 * X[:, 1], 2)
    Y[:3] += 2 * size * random.choice([-1, 1], 3)
    return np.isin(range(3), outliers(HetGP(X, Y).fit()).rows).mean()


OUTLIER_SIZES = (6, 8, 10, 15, 30)


def outlier_rows():
    shares = grid(share_left_out, OUTLIER_SIZES, SEEDS).mean(axis=1)
    yield "Left out", *(f"{share:.0%}" for share in shares)


TABLES = {
    "draws": (["Runs", "Median ratio", "Largest ratio", "50% intervals hold"], draws_rows),
    "labels": (["Labels with runs", "The default", "`average=False`"], label_rows),
    "input_sd": (["The mean is", "Largest error of the variance", "Coverage"], input_sd_rows),
    "outliers": (["Off by", *(f"{size} sd" for size in OUTLIER_SIZES)], outlier_rows),
}
