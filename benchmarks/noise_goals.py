"""The goals that count the noise: our design, the same with constant noise, and stock BoTorch.

The planner was chosen on the problems in `TUNING`, and never on those in `SET_ASIDE`. BoTorch's
regrets are kept in ``stored/``; missing ones are added there.
"""

from functools import cached_property, partial

import numpy as np
import torch
from botorch import test_functions as tf
from botorch.acquisition import qLogNoisyExpectedImprovement, qSimpleRegret
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import SumMarginalLogLikelihood
from scipy.optimize import differential_evolution
from scipy.special import digamma, polygamma
from torch.quasirandom import SobolEngine

from benchmarks.common import geometric_mean, mean_and_error, stored
from benchmarks.pieces import grid
from gpytorch_het import HetGP, HomGP, SequentialDesign

START, BATCH, BUDGET = 20, 10, 120
REPLICATES, BOTORCH_START_SITES = 5, 8
SEEDS, ABLATION_SEEDS = range(20), range(4)


class Problem:
    """Normal runs on the unit cube. ``mean`` and ``sd`` take the inputs as rows, ``(d, m)``."""

    def __init__(self, dim, mean, sd, **goal):
        self.dim, self.mean, self.sd, self.goal = dim, mean, sd, goal
        self.bounds = torch.tensor([[0.0], [1.0]]).double().repeat(1, dim)

    def utility(self, mean, sd):
        """The mean less some sds, or minus the root mean squared miss of the target."""
        if "target" in self.goal:
            return -((mean - self.goal["target"]) ** 2 + sd**2).sqrt()
        return mean - self.goal["risk_aversion"] * sd

    def true_utility(self, X):
        return self.utility(self.mean(X.T), self.sd(X.T))

    @cached_property
    def best_utility(self):
        def loss(x):
            return -self.true_utility(torch.from_numpy(x.T)).numpy()

        options = {"popsize": 200, "tol": 1e-6, "vectorized": True, "updating": "deferred"}
        return -differential_evolution(loss, self.bounds.T, seed=0, polish=False, **options).fun

    def regret(self, X):
        return (self.best_utility - self.true_utility(X)).tolist()

    def run(self, X, random):
        return self.mean(X.T) + self.sd(X.T) * torch.from_numpy(random.standard_normal(len(X)))


def negated(function, scale):
    return lambda x: -function.evaluate_true(torch.lerp(*function.bounds, x.T.clamp(0, 1))) / scale


def peak(x, center, width):
    return (-(x.T - torch.tensor(center)).square().sum(dim=-1) / (2 * width**2)).exp()


TUNING = {
    "Branin": Problem(
        2, negated(tf.Branin(), 50), lambda x: 0.08 + 0.4 * x[0] ** 2, risk_aversion=1.0
    ),
    "Hartmann 3": Problem(
        3, negated(tf.Hartmann(3), 1), lambda x: 0.1 + 0.5 * x[2] * (1 - x[0]), risk_aversion=2.0
    ),
    "Two waves": Problem(
        2,
        lambda x: (4 * np.pi * x[0]).sin() - 2 * (x[1] - 0.4) ** 2,
        lambda x: 0.1 + 0.4 * (12 * (0.4 - x[0])).sigmoid(),
        risk_aversion=1.0,
    ),
    "Slope": Problem(
        3,
        lambda x: 30 + 25 * x[0] + 15 * x[1] ** 2 + 4 * (5 * x[2]).sin(),
        lambda x: 0.6 + 3 * (x[1] - 0.7) ** 2 + 2 * x[2],
        target=50.0,
    ),
    "Ring": Problem(
        2, lambda x: 10 * peak(x, [0.5, 0.5], 0.3), lambda x: 0.3 * (2 * x[0]).exp(), target=6.0
    ),
    "Friedman 5": Problem(
        5,
        lambda x: 10 * (np.pi * x[0] * x[1]).sin() + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4],
        lambda x: 0.4 * (1.5 * x[3] + 2 * (x[0] - 0.6).abs()).exp(),
        target=15.0,
    ),
}
SET_ASIDE = {
    "Six-hump camel, two equal optima": Problem(
        2,
        negated(tf.SixHumpCamel(bounds=[(-2.0, 2.0), (-1.2, 1.2)]), 1),
        lambda x: 0.1 + 0.6 * (1 - x[1]) ** 2,
        risk_aversion=1.0,
    ),
    "Two equal peaks in 4 inputs": Problem(
        4,
        lambda x: 80 * (peak(x, [0.25, 0.3, 0.6, 0.4], 0.25) + peak(x, [0.8, 0.7, 0.4, 0.6], 0.25)),
        lambda x: 3 + 12 * x[0] ** 2,
        risk_aversion=2.0,
    ),
    "A ridge with the target on both sides": Problem(
        2,
        lambda x: 200 * (np.pi * x[0]).sin() * (0.8 + 0.3 * x[1]),
        lambda x: 5 + 20 * (8 * (0.5 - x[0])).sigmoid() + 10 * (x[1] - 0.3) ** 2,
        target=120.0,
    ),
    "A thickness in 4 inputs": Problem(
        4,
        lambda x: 2 * (0.5 + x[0]) * (1 + x[1]) / (1 + x[2]) + 0.3 * x[3],
        lambda x: 0.05 * (1.6 * x[1] + 1.2 * (1 - x[3])).exp(),
        target=2.5,
    ),
}


def ours(problem, seed, model_class=HetGP):
    """The design after its campaign."""
    goal = "target" if "target" in problem.goal else "maximize"
    design = SequentialDesign(
        problem.bounds,
        goal,
        seed=seed,
        initial_sites=START,
        model_class=model_class,
        **problem.goal,
    )
    random = np.random.default_rng(seed)
    return design.run(lambda X: problem.run(torch.from_numpy(X), random), BUDGET, q=BATCH)


def recommendations(design):
    return torch.cat([design.best().X, design.best(anywhere=True).X])


def intervals_hold(problem, design):
    """Whether the intervals of the mean and of the noise sd hold the truth."""
    best = design.best()
    pairs = [(best.mean, problem.mean), (best.noise_sd, problem.sd)]
    return [found.lower <= truth(best.X.T).item() <= found.upper for found, truth in pairs]


def botorch(problem, seed):
    """One GP for the means of the replicates and one for their log variances, under qLogNEI."""
    torch.manual_seed(seed)
    random, half = np.random.default_rng(seed), (REPLICATES - 1) / 2
    objective = GenericMCObjective(lambda Z, X: problem.utility(Z[..., 0], (Z[..., 1] / 2).exp()))

    def replicates(X):
        return torch.stack([problem.run(X, random) for _ in range(REPLICATES)], dim=-1)

    def search(criterion, count):
        return optimize_acqf(criterion, problem.bounds, count, 5, 256, sequential=True)[0].detach()

    X = SobolEngine(problem.dim, True, seed).draw(BOTORCH_START_SITES, dtype=torch.float64)
    Y = replicates(X)
    while True:
        variances = Y.var(dim=-1, keepdim=True)
        unbiased_logs = variances.log() - digamma(half) + np.log(half)
        model = ModelListGP(
            SingleTaskGP(X, Y.mean(dim=-1, keepdim=True), variances / REPLICATES),
            SingleTaskGP(X, unbiased_logs, torch.full_like(variances, polygamma(1, half).item())),
        )
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        if Y.numel() >= BUDGET:
            value = qSimpleRegret(model, objective=objective)
            return problem.regret(
                torch.cat([X[value(X[:, None]).argmax(), None], search(value, 1)])
            )
        criterion = qLogNoisyExpectedImprovement(model, X, objective=objective)
        new = search(criterion, BATCH // REPLICATES)
        X, Y = torch.cat([X, new]), torch.cat([Y, replicates(new)])


def outcome(name, label, seed):
    """The regret at the best site and anywhere, then whether the two intervals hold the truth."""
    problem = (TUNING | SET_ASIDE)[name]
    if label == "BoTorch":
        regrets = stored("botorch_noise_goals", f"{name}|{seed}", partial(botorch, problem, seed))
        return *regrets, np.nan, np.nan
    design = ours(problem, seed, HomGP if label == "HomGP" else HetGP)
    return *problem.regret(recommendations(design)), *intervals_hold(problem, design)


def regret_cells(found):
    """For ``(methods, seeds, outcomes)``."""
    return [" / ".join(map(mean_and_error, each[:, :2].T)) for each in found]


def peer_rows():
    ratios, found = [], grid(outcome, SET_ASIDE, ("HetGP", "BoTorch"), SEEDS)
    for name, each in zip(SET_ASIDE, found, strict=True):
        own, peer = each.mean(axis=1)
        ratios.append(own[:2] / peer[:2])
        yield name, *regret_cells(each), _pair(ratios[-1], ".2f"), _pair(own[2:], ".0%")
    yield "Geometric mean", "", "", _pair(geometric_mean(ratios), ".2f"), ""


def constant_noise_rows():
    found = grid(outcome, SET_ASIDE, ("HetGP", "HomGP"), ABLATION_SEEDS)
    for name, each in zip(SET_ASIDE, found, strict=True):
        yield name, *regret_cells(each)


def _pair(values, style):
    return " / ".join(format(value, style) for value in values)


TABLES = {
    "regret": (["Problem", "gpytorch_het", "BoTorch", "Over BoTorch's", "Coverage"], peer_rows),
    "constant_noise": (["Problem", "HetGP", "HomGP"], constant_noise_rows),
}
