"""Sample moments, stochastic kriging and HetGP on the epidemic of Binois et al. (2018, §5.3)."""

import numpy as np
import torch

from benchmarks.pieces import grid
from gpytorch_het import HetGP, Replicates, StochasticKriging
from gpytorch_het.problems import SIR

# Runs at a site, and how many sites have that many.
DESIGN = {5: 500, 10: 250, 50: 150, 100: 100}


def summarise(simulator, sites, counts):
    X = sites.repeat_interleave(counts, dim=0)
    return Replicates.from_runs(X, simulator(X))


def errors(seed):
    """For the sites of each number of runs, the RMSE of each estimate of the mean and the sd."""
    simulator = SIR(seed)
    grid = torch.cartesian_prod(torch.arange(1200, 1801, 15), torch.arange(0, 201, 4)).double()
    grid = grid[np.random.default_rng(seed).permutation(len(grid))]
    truth = summarise(simulator, grid, torch.tensor(1000))
    planned = torch.tensor(list(DESIGN)).repeat_interleave(torch.tensor(list(DESIGN.values())))
    sites = grid[: len(planned)]
    # As in the paper, the edge where nobody is infected gets 100 runs; they are all zero.
    data = summarise(simulator, sites, planned.where(sites[:, 1] > 0, 100))
    counts = torch.cat([data.counts, data.counts.new_zeros(len(grid) - len(sites))])

    unknown = torch.full((len(grid) - len(sites),), torch.nan)
    estimates = [[torch.cat([part, unknown]) for part in (data.means, data.variances)]]
    for kind in (StochasticKriging, HetGP):
        found = kind(data).fit().predict(grid)
        estimates.append([found.mean, found.noise])
    misses = [mean - truth.means for mean, _ in estimates]
    misses += [noise.sqrt() - truth.variances.sqrt() for _, noise in estimates]
    return [
        [miss[counts == count].square().mean().sqrt().item() for miss in misses]
        for count in (*DESIGN, 0)
    ]


def rows():
    for count, found in zip((*DESIGN, "none"), grid(errors, [0])[0], strict=True):
        yield count, *("" if np.isnan(value) else f"{value:.2f}" for value in found)


COLUMNS = [f"{what}: {who}" for what in ("Mean", "Sd") for who in ("sample", "SK", "HetGP")]
TABLES = {"errors": (["Runs at the site", *COLUMNS], rows)}
