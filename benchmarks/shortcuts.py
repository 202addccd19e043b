"""The time that each rule for saving work saves, and what it changes."""

import contextlib
from functools import partial
from unittest import mock

import numpy as np
import torch

from benchmarks.common import median_time, read_case
from benchmarks.few_runs import smooth_function
from benchmarks.speed import fit
from gpytorch_het import HetGP
from gpytorch_het.acquisition import IMSPE, imspe_integrals, optimize_lookahead, search
from gpytorch_het.fitting import averaging

SEEDS = range(10)


def sample(inputs, sites, seed):
    """Single runs of a random function."""
    random = np.random.default_rng(seed)
    mean, sd = smooth_function(random, inputs)
    X = random.random((sites, inputs))
    return X, random.normal(mean(X), 3 * sd(X))


def with_and_without(work, module, name, value):
    """What ``work`` returns by default, and with this ``value`` of a constant of ``module``."""
    for context in contextlib.nullcontext(), mock.patch.object(module, name, value):
        with context:
            yield work()


def lookahead_cells(inputs, *change):
    """The mean seconds with and without a rule, and the most that it loses of a run's gain."""
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, inputs)
    seconds, losses = [], []
    for seed in SEEDS:
        model = HetGP(*sample(inputs, 20 * inputs, seed)).fit()

        def choose(horizon, model=model):
            return optimize_lookahead(IMSPE(model, box), box, horizon)

        seconds.append([*with_and_without(lambda: median_time(lambda: choose(5), 3), *change)])
        chosen = torch.cat([each.X for each in with_and_without(lambda: choose(-1), *change)])
        with mock.patch.object(*change), torch.no_grad():
            gains = 1 + IMSPE(model, box, relative=True)(chosen.reshape(2, 1, inputs))
        losses.append(1 - (gains[0] / gains[1]).item())
    return *(f"{each:.3f}" for each in np.mean(seconds, axis=0)), f"{max(losses):.2%}"


def rows(cases):
    for rule, name, constant, value in (
        ("One estimate for dense sites", "sir", "_MIN_DRAWS_IF_DENSE", averaging._MIN_DRAWS),
        ("No chains above 500 sites", "ato", "_MAX_SITES_FOR_CHAINS", averaging.MAX_SITES),
    ):
        work = partial(fit, read_case(cases, name)[0], "default")
        seconds = with_and_without(work, averaging, constant, value)
        yield rule, f"Fit `{name}`", *(f"{each:.3g}" for each in seconds), ""

    cells = lookahead_cells(1, imspe_integrals, "_MIXTURE_NODES_PER_AXIS", 512)
    yield "128 nodes on a line, not 512", "Lookahead, 1 input", *cells
    cells = lookahead_cells(3, search, "_STEPS_TO_CATCH_UP", 1e12)
    yield "Stop a search that cannot win", "Lookahead, 3 inputs", *cells


TABLES = {"seconds": (["Rule", "Work", "Seconds with", "Seconds without", "Gain lost"], rows)}
