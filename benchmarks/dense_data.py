"""What the average would add where the default leaves it or its chains out, as sites are many."""

from unittest import mock

import numpy as np
import torch

from benchmarks.common import read_case
from benchmarks.few_runs import covered, smooth_function
from benchmarks.pieces import grid
from gpytorch_het import HetGP
from gpytorch_het.diagnostics import evaluate
from gpytorch_het.fitting import averaging

# The inputs, the sites and the runs at each.
CASES = [(1, 80, 1), (2, 160, 1), (2, 160, 4)]
SEEDS = range(20)
NEW_RUNS = 500


def scores(case, averages, seed):
    """Whether the model averages, the coverage of new runs and of their true mean, and the NLPD."""
    (inputs, sites, replicates), random = case, np.random.default_rng(seed)
    mean, sd = smooth_function(random, inputs)
    X, new_X = (
        random.random((sites, inputs)).repeat(replicates, 0),
        random.random((NEW_RUNS, inputs)),
    )
    Y, new_Y = (torch.from_numpy(random.normal(mean(each), 3 * sd(each))) for each in (X, new_X))
    least = averaging._MIN_DRAWS if averages else averaging._MIN_DRAWS_IF_DENSE
    with mock.patch.object(averaging, "_MIN_DRAWS_IF_DENSE", least):
        model = HetGP(X, Y).fit()
    found = model.predict(new_X)
    return (
        model.snapshot.estimate is not None,
        covered(found.interval(), new_Y),
        covered(found.interval(latent=True), torch.from_numpy(mean(new_X))),
        -found.log_prob(new_Y).mean().item(),
    )


def rows():
    found = grid(scores, CASES, [False, True], SEEDS).mean(axis=2)
    for case, own in zip(CASES, found, strict=True):
        yield *case, *("{:.0%} / {:.1%} / {:.1%} / {:.3f}".format(*each) for each in own)


# Each variant replaces these names in `averaging`.
VARIANTS = {
    "The default: the optima": {"MAX_SITES": averaging.MAX_SITES},
    "Draws around them": {"_MAX_SITES_FOR_CHAINS": averaging.MAX_SITES},
    "One estimate": {"MAX_SITES": 0},
}


def ato_scores(variant, cases):
    """The NLPD and the coverage."""
    (split,) = read_case(cases, "ato")
    with mock.patch.multiple(averaging, **VARIANTS[variant]):
        found = evaluate(HetGP(*split[:2]).fit(), *split[2:])
    return found.nlpd, found.coverage


def chain_rows(cases):
    for name, (nlpd, coverage) in zip(
        VARIANTS, grid(ato_scores, VARIANTS, cases=cases), strict=True
    ):
        yield name, f"{nlpd:.3f}", f"{coverage:.1%}"


HEADER = ["Inputs", "Sites", "Runs at each", "The default", "Averaged as with more inputs"]
TABLES = {"averaging": (HEADER, rows), "chains": (["`ato`", "NLPD", "Coverage"], chain_rows)}
