"""Several objectives: our design, BoTorch's qLogNEHVI on stock models, and space-filling."""

import numpy as np
import torch
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import DTLZ2, ZDT1, ZDT2, ZDT3, BraninCurrin
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.quasirandom import SobolEngine

from benchmarks.common import mean_and_error, stored
from benchmarks.pieces import grid
from gpytorch_het import SequentialDesign

START, BATCH, BUDGET = 16, 8, 48
SEEDS = range(5)
# Functions on the unit cube, and the largest noise sd of each objective.
TUNED = {
    "Branin-Currin": (BraninCurrin(negate=True), [8.0, 0.6]),
    "ZDT1, 4 inputs": (ZDT1(4, negate=True), [0.1, 0.4]),
    "DTLZ2, 4 inputs, 3 objectives": (DTLZ2(4, 3, negate=True), [0.15] * 3),
}
# These played no part in choosing the planner.
SET_ASIDE = {
    "ZDT2, 3 inputs": (ZDT2(3, negate=True), [0.1, 0.4]),
    "ZDT3, 5 inputs": (ZDT3(5, negate=True), [0.1, 0.4]),
    "DTLZ2, 6 inputs, 2 objectives": (DTLZ2(6, 2, negate=True), [0.15] * 2),
}


class Campaign:
    """The noise sd rises tenfold along the first input."""

    def __init__(self, name, seed):
        (self.function, self.sd), self.seed = (TUNED | SET_ASIDE)[name], seed
        self.random, dim = np.random.default_rng(seed), self.function.dim
        self.sobol = SobolEngine(dim, True, seed).draw(BUDGET, dtype=torch.float64)

    def run(self, X):
        draws = self.random.normal(0, self.sd, (len(X), len(self.sd)))
        return self.function(X) + (0.1 + 0.9 * X[:, :1]) * torch.from_numpy(draws)

    def share(self, X):
        """Of the largest possible hypervolume, by the true means at the recommended inputs."""
        volume = DominatedPartitioning(self.function.ref_point, self.function(X))
        return 100 * volume.compute_hypervolume().item() / self.function.max_hv

    def own(self, fills_space=False):
        inputs = [f"x{j}" for j in range(self.function.dim)]
        reference = {f"y{k}": end for k, end in enumerate(self.function.ref_point.tolist())}
        design = SequentialDesign(
            dict.fromkeys(inputs, (0, 1)),
            dict.fromkeys(reference, "maximize"),
            seed=self.seed,
            limits={name: (end, None) for name, end in reference.items()},
        )
        X = self.sobol if fills_space else self.sobol[:START]
        while len(design.tell(dict(zip(inputs, X.T, strict=True)), self.run(X)).history.Y) < BUDGET:
            X = torch.tensor(design.ask(BATCH).to_numpy())
        fronts = (design.pareto(anywhere=anywhere)[inputs] for anywhere in (False, True))
        return [self.share(torch.tensor(front.to_numpy())) for front in fronts]

    def botorch(self):
        torch.manual_seed(self.seed)
        Y = self.run(X := self.sobol[:START])
        while True:
            model = SingleTaskGP(X, Y)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            if len(X) == BUDGET:
                return self.share(X[is_non_dominated(model.posterior(X).mean.detach())])
            criterion = qLogNoisyExpectedHypervolumeImprovement(
                model, self.function.ref_point, X, prune_baseline=True
            )
            new = optimize_acqf(criterion, self.function.bounds, BATCH, 5, 256, sequential=True)[0]
            X, Y = torch.cat([X, new]), torch.cat([Y, self.run(new)])


def shares(name, seed):
    """Ours among the sites and anywhere, then BoTorch's and space-filling's among the sites."""
    peer = stored("botorch_hypervolumes", f"{name}|{seed}", Campaign(name, seed).botorch)
    return *Campaign(name, seed).own(), peer, Campaign(name, seed).own(fills_space=True)[0]


def rows():
    names = TUNED | SET_ASIDE
    for name, found in zip(names, grid(shares, names, SEEDS), strict=True):
        yield name + " (tuned on)" * (name in TUNED), *(mean_and_error(each, 1) for each in found.T)


HEADER = ["Problem", "Sites", "Anywhere", "BoTorch: sites", "Space-filling: sites"]
TABLES = {"shares": (HEADER, rows)}
