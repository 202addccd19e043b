"""Regret against runs: our design, BoTorch's qLogNEI and a space-filling design.

BoTorch's regrets are slow to find, so they are kept in ``stored/``; missing ones are added there.
"""

from functools import partial

import numpy as np
import torch

from benchmarks.campaign_problems import CHECKS, START, botorch_campaign, names_of, problems, start
from benchmarks.common import geometric_mean, mean_and_error, stored
from benchmarks.pieces import grid
from benchmarks.source import ROOT
from gpytorch_het import SequentialDesign

SEEDS = {"set aside": range(10), "fixed": range(20), "tuning": range(10)}
PICTURE = ROOT / "docs/regret.png"


def campaign(problem, seed, q, fills_space=False):
    """At each check, the regret of the best site and of the best posterior mean anywhere."""
    (random, X, Y), regrets = start(problem, seed), []
    design = SequentialDesign(problem.bounds, "maximize", seed=seed, candidates=problem.candidates)
    checks = CHECKS[q]
    q = checks[1] - checks[0] if fills_space else q
    for runs in range(START, checks[-1] + 1, q):
        design.tell(X, Y)
        if runs in checks:
            choices = [design.best(anywhere=anywhere).X for anywhere in (False, True)]
            regrets.append(problem.regret(torch.cat(choices)).tolist())
        if runs < checks[-1]:
            X = problem.space_filling(runs + q, seed)[runs:] if fills_space else design.ask(q)
            Y = problem.run(X, random)
    return regrets


METHODS = {
    "gpytorch_het": campaign,
    "BoTorch": botorch_campaign,
    "Space-filling": partial(campaign, fills_space=True),
}


def regrets(name, label, seed, q, cases):
    compute = partial(METHODS[label], problems(cases)[name][0], seed, q)
    if label == "BoTorch":
        return stored("botorch_regrets", f"{name}|{q}|{seed}", compute)
    return compute()


def regrets_of(part, labels, q, cases):
    """For each problem of this part, ``(labels, seeds, checks, 2)``."""
    names = names_of(part, cases)
    return dict(
        zip(names, grid(regrets, names, labels, SEEDS[part], q=q, cases=cases), strict=True)
    )


def draw(results, q, path):
    """Regret against runs, for every method."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 3), layout="constrained")
    for ax, (name, found) in zip(figure.subplots(1, len(results)), results.items(), strict=True):
        for label, values in zip(METHODS, found[..., 1], strict=True):
            error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
            ax.errorbar(CHECKS[q], values.mean(axis=0), error, label=label, capsize=2)
        ax.set_yscale("log")
        ax.set_title(name, fontsize="small")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("runs")
    figure.supylabel("regret of the recommendation")
    figure.savefig(path, dpi=80)


def rows(part, q, cases):
    ratios = []
    for name, found in regrets_of(part, ["gpytorch_het", "BoTorch"], q, cases).items():
        own, peer = found[:, :, -1]
        ratios.append(own.mean(axis=0) / peer.mean(axis=0))
        cells = (" / ".join(map(mean_and_error, each.T)) for each in (own, peer))
        yield name, *cells, "{:.2f} / {:.2f}".format(*ratios[-1])
    if part != "tuning":  # a problem with no noise can leave no regret, and a ratio of zero
        yield "Geometric mean", "", "", "{:.2f} / {:.2f}".format(*geometric_mean(ratios))


def batch_rows(cases):
    """The problems that were set aside, whose picture is drawn from the same campaigns."""
    draw(regrets_of("set aside", METHODS, 10, cases), 10, PICTURE)
    return rows("set aside", 10, cases)


COLUMNS = ["gpytorch_het", "BoTorch", "Over BoTorch's"]
TABLES = {
    "batches": (["Set aside, batches of 10", *COLUMNS], batch_rows),
    "single": (["Set aside, single runs", *COLUMNS], partial(rows, "set aside", 1)),
    "fixed": (["Tuned on, varying noise", *COLUMNS], partial(rows, "fixed", 10)),
    "tuning": (["Tuned on, others", *COLUMNS], partial(rows, "tuning", 10)),
}
