"""Lab tables with 50 or 300 sites: the default beside ``SingleTaskGP`` and a quantile forest.

The defaults were chosen on the tables in `TUNED`, with the splits 0 to 2 and 10 to 17. Those in
`SET_ASIDE`, and the splits from 20 on, played no part in that.
"""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch

from benchmarks import peers
from benchmarks.common import parser, print_table, timed
from benchmarks.real_data import single_task
from gpytorch_het import HetGP
from gpytorch_het.fitting import averaging

TUNED = (
    *("arylation", "suzuki_edbo", "redoxmers", "perovskites"),
    *("hplc", "alkox", "fullerenes", "oer_plate_3496"),
)
SET_ASIDE = ("silver_nanoparticles", "crossed_barrel", "conductive_films")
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


def ours(**options):
    def method(train, test):
        *inputs, output = train.columns
        seconds, model = timed(lambda: HetGP(train, output, inputs=inputs, **options).fit())
        return quantiles(model.predict(test)), seconds

    return method


def botorch(train, test):
    """It takes many minutes on thousands of replicates, so it gets a random 1,100 rows at most."""
    train = train if len(train) <= 1100 else train.sample(1100, random_state=0)
    seconds, prediction = timed(lambda: single_task(*one_hot(train, test)))
    return quantiles(prediction), seconds


def forest(train, test):
    from quantile_forest import RandomForestQuantileRegressor

    X, Y, new_X = one_hot(train, test)
    model = RandomForestQuantileRegressor(200, min_samples_leaf=2, max_features=0.6, random_state=0)
    seconds, _ = timed(lambda: model.fit(X, Y))
    return model.predict(new_X, quantiles=list(LEVELS)), seconds


METHODS = {
    "SingleTaskGP": botorch,
    "Forest": forest,
    "average=False": ours(average=False),
    '"auto"': ours(outcome_transform="auto"),
    "HetGP": ours(),
}


def scores(method, table, sites, seeds):
    """The mean over the splits of the CRPS, the coverage of 90% intervals and the seconds."""
    results = []
    for seed in seeds:
        train, test = split(table, sites, seed)
        found, seconds = method(train, test)
        errors = test.iloc[:, -1].to_numpy()[:, None] - found
        crps = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
        results.append((crps, np.mean((errors[:, 0] >= 0) & (errors[:, -1] <= 0)), seconds))
    return np.mean(results, axis=0)


def rows(tables, names, sites, seeds):
    """One row for each table, then the CRPS over the better peer's, as a geometric mean."""
    found = np.empty((len(names), len(METHODS), 3))
    for name, row in zip(names, found, strict=True):
        table = pd.read_csv(tables / f"{name}.csv")
        row[:] = [scores(method, table, sites, seeds) for method in METHODS.values()]
        yield name, *(f"{crps:.3g} ({share:.0%})" for crps, share, _ in row), f"{row[-1, 2]:.1f}"
    crps, coverage, seconds = np.moveaxis(found, -1, 0)
    ratios = np.exp(np.log(crps / crps[:, :2].min(axis=1, keepdims=True)).mean(axis=0))
    cells = (f"{r:.3f} ({c:.0%})" for r, c in zip(ratios, coverage.mean(axis=0), strict=True))
    yield "Over the better peer", *cells, f"{seconds[:, -1].mean():.1f}"


def plain_leave_one_out(objective, fit):
    return objective(objective.flatten(fit.values)).leave_one_out()


# Each variant replaces these names in `averaging`.
VARIANTS = {
    "The default": {},
    "No tempering": {"_TEMPERING": 0},
    "Stacking on plain leave-one-out errors": {"_leave_one_out": plain_leave_one_out},
    "The usual prior on constant noise": {"_CONSTANT_NOISE_SPREAD": 5.0},
    "Draws around every optimum": {"_MIN_WEIGHT": 0},
    "Four times the draws": {"_DRAWS_PER_SHARE": 400, "_MAX_DRAWS": 64},
}


def variant_rows(tables, sites, seeds):
    """The CRPS over the first variant's, the mean and the least coverage, and the seconds."""
    frames = [pd.read_csv(tables / f"{name}.csv") for name in TUNED + SET_ASIDE]
    first = None
    for label, changes in VARIANTS.items():
        with mock.patch.dict(vars(averaging), changes):
            crps, coverage, seconds = np.transpose(
                [scores(ours(), t, sites, seeds) for t in frames]
            )
        first = crps if first is None else first
        ratio = np.exp(np.log(crps / first).mean())
        cells = f"{coverage.mean():.1%}", f"{coverage.min():.1%}", f"{seconds.mean():.2f}"
        yield label, f"{ratio:.3f}", *cells


if __name__ == "__main__":
    arguments = parser(__doc__, cases=False)
    text = "folder of <table>.csv files whose last column is the output"
    arguments.add_argument("--tables", type=Path, required=True, help=text)
    arguments.add_argument("--sites", nargs="+", type=int, default=[50, 300])
    arguments.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments.add_argument(
        "--variants", action="store_true", help="switch off parts of the average"
    )
    options = arguments.parse_args()
    warnings.simplefilter("ignore")  # the peers are talkative
    with peers.threads(1):
        for sites in options.sites:
            if options.variants:
                header = [f"{sites} sites", "CRPS", "Coverage", "Least coverage", "Seconds"]
                print_table(header, variant_rows(options.tables, sites, options.seeds))
                continue
            for names in (TUNED, SET_ASIDE):
                header = [f"{sites} sites", *METHODS, "Seconds"]
                print_table(header, rows(options.tables, names, sites, options.seeds))
