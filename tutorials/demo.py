"""Fit the motorcycle data and a simulated epidemic, and write a report: ``make demo``."""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc

from gpytorch_het import HetGP, HomGP, OutlierWarning, read_table, report
from gpytorch_het.diagnostics import evaluate
from gpytorch_het.plotting import plot_fit, plot_noise
from gpytorch_het.problems import SIR, motorcycle


def compare(name, train_X, train_Y, test_X, test_Y):
    for kind in (HetGP, HomGP):
        scores = evaluate(kind(train_X, train_Y).fit(), test_X, test_Y)
        figures = f"{scores.nlpd:8.3f}{scores.score:8.3f}{scores.rmse:8.2f}{scores.coverage:12.1%}"
        print(f"{name:12}{kind.__name__:7}{figures}")


def epidemic_runs(sites, replicates, seed):
    simulator = SIR(seed)
    X = qmc.scale(qmc.LatinHypercube(2, seed=seed).random(sites), *simulator.bounds).round()
    X = torch.from_numpy(X).repeat_interleave(replicates, dim=0)
    return X, simulator(X)


def reaction_runs(recipes=40, repeats=3):
    """A made-up reaction that is noisier when hot, with one slipped decimal point."""
    random = np.random.default_rng(0)
    runs = pd.DataFrame(
        {
            "temp": random.integers(20, 81, recipes),
            "time": random.integers(1, 10, recipes),
            "solvent": random.choice(["water", "ethanol", "toluene"], recipes),
        }
    )
    runs = runs.loc[runs.index.repeat(repeats)].reset_index(drop=True)
    mean = 60 - (runs.temp - 60) ** 2 / 40 + 2 * runs.time + 8 * (runs.solvent == "water")
    runs["yield"] = random.normal(mean, 0.5 + (runs.temp - 20) / 12).round(1)
    runs.loc[16, "yield"] *= 10
    runs.insert(0, "run", runs.index + 1)
    return runs


def write_report(path):
    sheet, page = Path(path).with_suffix(".xlsx"), Path(path).with_suffix(".html")
    reaction_runs().to_excel(sheet, index=False)
    with warnings.catch_warnings(action="ignore", category=OutlierWarning):  # the report lists it
        report(HetGP(read_table(sheet), "yield").fit(), page)
    print(f"Saved {page}, as does: gpytorch-het fit {sheet} --output yield --report {page}")


def main(path="demo.png"):
    print("Held-out runs; lower NLPD and a higher score are better.")
    print(f"{'':19}{'NLPD':>8}{'score':>8}{'RMSE':>8}{'95% covers':>12}")
    times, accelerations = motorcycle()
    test = torch.arange(len(times)) % 4 == 0
    compare("motorcycle", times[~test], accelerations[~test], times[test], accelerations[test])
    epidemic = epidemic_runs(sites=150, replicates=30, seed=0)
    compare("epidemic", *epidemic, *epidemic_runs(sites=2000, replicates=1, seed=1))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    plot_fit(HetGP(times, accelerations).fit(), left, runs=(times, accelerations))
    left.set(title="Motorcycle crash tests", xlabel="time (ms)", ylabel="acceleration (g)")
    plot_noise(HetGP(*epidemic).fit(), right)
    right.set(title="Noise of a simulated epidemic", xlabel="susceptible", ylabel="infected")
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
    write_report(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
