"""Fit the motorcycle data and a simulated epidemic, and save a plot: ``make demo``."""

import sys

import matplotlib.pyplot as plt
import torch
from scipy.stats import qmc

from gpytorch_het import HetGP, HomGP
from gpytorch_het.problems import SIR, motorcycle


def compare(name, train_X, train_Y, test_X, test_Y):
    for kind in (HetGP, HomGP):
        found = kind(train_X, train_Y).fit().predict(test_X)
        lower, upper = found.interval(0.95)
        coverage = ((lower <= test_Y) & (test_Y <= upper)).double().mean()
        nlpd = -found.log_prob(test_Y).mean()
        print(f"{name:12}{kind.__name__:7}{nlpd:8.3f}{coverage:12.1%}")


def epidemic_runs(sites, replicates, seed):
    simulator = SIR(seed)
    X = qmc.scale(qmc.LatinHypercube(2, seed=seed).random(sites), *simulator.bounds).round()
    X = torch.from_numpy(X).repeat_interleave(replicates, dim=0)
    return X, simulator(X)


def main(path="demo.png"):
    print(f"{'held out':19}{'NLPD':>8}{'95% covers':>12}   (lower NLPD is better)")
    times, accelerations = motorcycle()
    test = torch.arange(len(times)) % 4 == 0
    compare("motorcycle", times[~test], accelerations[~test], times[test], accelerations[test])
    epidemic = epidemic_runs(sites=150, replicates=30, seed=0)
    compare("epidemic", *epidemic, *epidemic_runs(sites=2000, replicates=1, seed=1))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    grid = torch.linspace(2, 58, 300)
    found = HetGP(times, accelerations).fit().predict(grid)
    left.fill_between(grid, *found.interval(0.95), alpha=0.2)
    left.plot(grid, found.mean)
    left.plot(times, accelerations, "k.")
    model = HetGP(*epidemic).fit()
    sites = model.replicates.sites
    figure.colorbar(right.tricontourf(*sites.T, model.noise(sites).sqrt()))
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
