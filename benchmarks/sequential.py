"""Designs for prediction: ``goal="predict"`` beside a space-filling design of the same budget."""

from functools import cache

import torch
from scipy.stats import qmc

from benchmarks.common import mean_and_error
from benchmarks.pieces import grid
from gpytorch_het import HetGP, SequentialDesign
from gpytorch_het.problems import SIR, Bumps

BUDGET, BATCH = 150, 10
SEEDS = range(10)


class Problem:
    """A simulator on the unit cube, with its true mean and noise on a test grid."""

    def __init__(self, name):
        self.name = name
        if name == "Bumps":
            self.bounds, self.initial = Bumps().bounds, 10
            self.grid = torch.linspace(0, 1, 1000).double()[:, None]
            self.mean, self.noise = Bumps().mean(self.grid), Bumps().noise(self.grid)
        else:
            self.bounds, self.initial = torch.tensor([[0.0, 0], [1, 1]]).double(), 20
            self.grid = torch.cartesian_prod(*[(torch.arange(20.0).double() + 0.5) / 20] * 2)
            outputs = self.simulator(10**6)(self.grid.repeat(4000, 1)).reshape(4000, -1)
            self.mean, self.noise = outputs.mean(dim=0), outputs.var(dim=0)

    def simulator(self, seed):
        if self.name == "Bumps":
            return Bumps(seed)
        sir = SIR(seed)
        return lambda X: sir(torch.lerp(*sir.bounds, torch.as_tensor(X)))

    def space_filling(self, runs, seed):
        X = qmc.LatinHypercube(len(self.bounds[0]), optimization="random-cd", seed=seed).random(
            runs
        )
        return torch.from_numpy(X)

    def sequential(self, seed):
        """The model after a campaign."""
        simulator, X = self.simulator(seed), self.space_filling(self.initial, seed)
        X = torch.linspace(0, 1, 10).double()[:, None] if self.name == "Bumps" else X
        design = SequentialDesign(self.bounds, "predict", seed=seed).tell(X, simulator(X))
        return design.run(simulator, BUDGET, q=BATCH, progress=False).model

    def one_shot(self, seed):
        X = self.space_filling(BUDGET, seed)
        return HetGP(X, self.simulator(seed)(X)).fit()


PROBLEMS = ("Bumps", "SIR")
METHODS = {'`goal="predict"`': Problem.sequential, "Space-filling": Problem.one_shot}
problem_named = cache(Problem)  # SIR's true moments take many runs


def accuracy(name, label, seed):
    """The RMSE of the mean, the expected score of a new run, and the number of sites."""
    problem = problem_named(name)
    model = METHODS[label](problem, seed)
    found = model.predict(problem.grid)
    squares, variance = (found.mean - problem.mean).square(), found.total_variance
    score = (-(squares + problem.noise) / variance - variance.log()).mean()
    return squares.mean().sqrt().item(), score.item(), model.replicates.num_sites


def rows():
    for name, own in zip(PROBLEMS, grid(accuracy, PROBLEMS, METHODS, SEEDS), strict=True):
        for label, found in zip(METHODS, own, strict=True):
            errors, scores, sites = found.T
            yield name, label, mean_and_error(errors), mean_and_error(scores), f"{sites.mean():.0f}"


TABLES = {"predict": (["Problem", "Design", "RMSE", "Score", "Sites"], rows)}
