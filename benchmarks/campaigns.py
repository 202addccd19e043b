"""Regret against runs: our design, BoTorch's qLogNEI and a space-filling design.

BoTorch's regrets are slow to find, so they are kept in ``stored/``; missing ones are added there.
"""

import warnings
from pathlib import Path

import numpy as np
import torch

from benchmarks import peers
from benchmarks.campaign_problems import CHECKS, START, botorch_campaign, problems, start
from benchmarks.common import geometric_mean, mean_and_error, parser, print_table, stored, timed
from gpytorch_het import SequentialDesign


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


def stored_botorch(name, problem, seed, q):
    key = f"{name}|{q}|{seed}"
    return stored("botorch_regrets", key, lambda: botorch_campaign(problem, seed, q))


def regrets_of(name, problem, seeds, q):
    """For each method, ``(seeds, checks, 2)``."""
    methods = {
        "gpytorch_het": lambda seed: campaign(problem, seed, q),
        "BoTorch": lambda seed: stored_botorch(name, problem, seed, q),
        "Space-filling": lambda seed: campaign(problem, seed, q, fills_space=True),
    }
    return {label: np.array([run(s) for s in range(seeds)]) for label, run in methods.items()}


def draw(results, q, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 3), layout="constrained")
    for ax, (name, found) in zip(figure.subplots(1, len(results)), results.items(), strict=True):
        for label, regrets in found.items():
            values = regrets[..., 1]
            error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
            ax.errorbar(CHECKS[q], values.mean(axis=0), error, label=label, capsize=2)
        ax.set_yscale("log")
        ax.set_title(name, fontsize="small")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("runs")
    figure.supylabel("regret of the recommendation")
    figure.savefig(path, dpi=80)


def main(cases, part, seeds, q, picture, seconds):
    chosen = {name: problem for name, (problem, own) in problems(cases).items() if own == part}
    results, ratios = {}, []

    def times():
        for name, problem in chosen.items():
            runs = (campaign, botorch_campaign)
            yield name, *(f"{timed(lambda f=f, p=problem: f(p, 0, q))[0]:.1f}" for f in runs)

    def rows():
        for name, problem in chosen.items():
            results[name] = found = regrets_of(name, problem, seeds, q)
            own, peer, filling = (each[:, -1] for each in found.values())
            ratios.append(own.mean(axis=0) / peer.mean(axis=0))
            yield name, *map(mean_and_error, (*own.T, *peer.T, filling[:, 1]))
        means = (f"{ratio:.2f}" for ratio in geometric_mean(ratios))
        yield "Over BoTorch's, geometric mean", *means, "", "", ""

    if seconds:
        return print_table(["Problem", "Seconds", "BoTorch"], times())
    header = ["Problem", "Best site", "Anywhere", "BoTorch: site", "BoTorch: anywhere"]
    print_table([*header, "Space-filling"], rows())
    return picture and draw(results, q, picture)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--part", choices=["fixed", "tuning", "set aside"], default="set aside")
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--q", type=int, choices=[1, 10], default=10, help="runs in a batch")
    arguments.add_argument("--picture", type=Path, help="where to draw regret against runs")
    arguments.add_argument("--seconds", action="store_true", help="time one campaign instead")
    warnings.simplefilter("ignore")  # the peer is talkative
    with peers.threads(1):
        main(**vars(arguments.parse_args()))
