"""Lab tables with 50 or 300 sites: the default beside ``SingleTaskGP`` and a quantile forest.

The defaults were chosen on the tables in `TUNED`, with the splits 0 to 2 and 10 to 17. Those in
`SET_ASIDE`, and the splits from 20 on, played no part in that. But those tables hold the data of
three cases in ``real_data.py``, which helped to choose the additions to the published model.
"""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import torch

from benchmarks.common import geometric_mean, stored
from benchmarks.pieces import grid
from benchmarks.real_data import single_task
from gpytorch_het import HetGP
from gpytorch_het.fitting import averaging

TUNED = (
    *("arylation", "suzuki_edbo", "redoxmers", "perovskites"),
    *("hplc", "alkox", "fullerenes", "oer_plate_3496"),
)
SET_ASIDE = ("silver_nanoparticles", "crossed_barrel", "conductive_films")
SEEDS = range(20, 23)
ABLATION_SEEDS = range(20, 24)
LEVELS = np.arange(1, 20) / 20


def split(table, sites, seed):
    """Rows at ``sites`` sites (70% at most), and at up to 500 others whose labels those have."""
    inputs = list(table.columns[:-1])
    site = table.groupby(inputs).ngroup().to_numpy()
    rank = np.random.default_rng(seed).permutation(site.max() + 1)[site]
    sites = min(sites, int(0.7 * (site.max() + 1)))
    train, test = table[rank < sites], table[(rank >= sites) & (rank < sites + 500)]
    for name in table[inputs].select_dtypes(exclude="number"):
        test = test[test[name].isin(train[name])]
    return train, test


def one_hot(train, test):
    """The training inputs and outputs and the test inputs, as arrays."""
    X = pd.get_dummies(pd.concat([train, test]).iloc[:, :-1]).to_numpy(float, copy=True)
    return X[: len(train)], train.iloc[:, -1].to_numpy(float, copy=True), X[len(train) :]


def quantiles(prediction):
    return torch.stack([prediction.quantile(level) for level in LEVELS], dim=1).numpy()


def ours(train, test, **options):
    *inputs, output = train.columns
    return quantiles(HetGP(train, output, inputs=inputs, **options).fit().predict(test))


def botorch(train, test):
    """It takes many minutes on thousands of replicates, so it gets a random 1,100 rows at most."""
    train = train if len(train) <= 1100 else train.sample(1100, random_state=0)
    return quantiles(single_task(*one_hot(train, test)))


def forest(train, test):
    from quantile_forest import RandomForestQuantileRegressor

    X, Y, new_X = one_hot(train, test)
    model = RandomForestQuantileRegressor(200, min_samples_leaf=2, max_features=0.6, random_state=0)
    return model.fit(X, Y).predict(new_X, quantiles=list(LEVELS))


def plain_leave_one_out(objective, fit):
    return objective(objective.flatten(fit.values)).leave_one_out()


def changed(**changes):
    """The default with other values in `averaging`. A name that is not there is an error."""

    def method(train, test):
        with mock.patch.multiple(averaging, **changes):
            return ours(train, test)

    return method


PEERS = {"SingleTaskGP": botorch, "Forest": forest}
MODELS = {"HetGP": ours, '"auto"': partial(ours, outcome_transform="auto")}
VARIANTS = {
    "`average=False`": partial(ours, average=False),
    "No tempering": changed(_TEMPERING=0),
    "Stacking on plain leave-one-out errors": changed(_leave_one_out=plain_leave_one_out),
    "The usual prior on constant noise": changed(_CONSTANT_NOISE_SPREAD=5.0),
    "Draws around every optimum": changed(_MIN_WEIGHT=0),
}


def scores(name, label, seed, sites, tables):
    """The CRPS, and the coverage of 90% intervals."""

    def compute():
        train, test = split(pd.read_csv(tables / f"{name}.csv"), sites, seed)
        found = (PEERS | MODELS | VARIANTS)[label](train, test)
        errors = test.iloc[:, -1].to_numpy()[:, None] - found
        crps = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
        return crps, np.mean((errors[:, 0] >= 0) & (errors[:, -1] <= 0))

    key = f"{name}|{label}|{sites}|{seed}"
    return stored("lab_tables", key, compute) if label in PEERS else compute()


def peer_rows(sites, tables):
    """For each part its tables, then the CRPS over the better peer's, as a geometric mean."""

    def cells(values, shares, style):
        return (f"{v:{style}} ({share:.0%})" for v, share in zip(values, shares, strict=True))

    for part, names in {"Tuned on": TUNED, "Partly set aside": SET_ASIDE}.items():
        found = grid(scores, names, PEERS | MODELS, SEEDS, sites=sites, tables=tables).mean(axis=2)
        crps, coverage = np.moveaxis(found, -1, 0)
        ratios = crps / crps[:, : len(PEERS)].min(axis=1, keepdims=True)
        for row, name in enumerate(names):
            own = ratios[row, len(PEERS)]
            yield f"`{name}`", *cells(crps[row], coverage[row], ".3g"), f"{own:.2f}"
        means = cells(geometric_mean(ratios), coverage.mean(axis=0), ".3f")
        yield f"**{part}**, over the better peer", *means, ""


def variant_rows(tables):
    """The CRPS over the default's, and the mean and the least coverage."""
    labels = ["HetGP", *VARIANTS]
    found = grid(scores, TUNED + SET_ASIDE, labels, ABLATION_SEEDS, sites=50, tables=tables)
    crps, coverage = found.mean(axis=2).T
    for label, own, shares in zip(labels, crps, coverage, strict=True):
        ratio = geometric_mean(own / crps[0])
        yield label, f"{ratio:.3f}", f"{shares.mean():.1%}", f"{shares.min():.1%}"


COLUMNS = [*PEERS, *MODELS, "HetGP over the better peer"]
TABLES = {
    "sites_50": (["50 sites", *COLUMNS], partial(peer_rows, 50)),
    "sites_300": (["300 sites", *COLUMNS], partial(peer_rows, 300)),
    "averaging": (["50 sites", "CRPS", "Coverage", "Least coverage"], variant_rows),
}
