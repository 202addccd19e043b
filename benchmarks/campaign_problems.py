"""Noisy functions to maximise on the unit cube, and BoTorch's usual loop on them."""

from functools import cache

import numpy as np
import torch
from botorch import test_functions as tf
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.quasirandom import SobolEngine

from benchmarks.common import read_case
from gpytorch_het import Replicates

START = 20
# By the size of a batch, the numbers of runs after which the recommendation is scored.
CHECKS = {10: (20, 40, 60, 80, 100, 120), 1: (20, 30, 40, 50, 60)}


class Function:
    """One of BoTorch's, over ``scale``. ``sd`` takes the inputs and the true regret."""

    candidates = None

    def __init__(self, function, scale, sd):
        self.function, self.scale, self.sd = function, scale, sd
        self.bounds = torch.tensor([[0.0], [1.0]]).double().repeat(1, function.dim)

    def regret(self, X):
        value = self.function.evaluate_true(torch.lerp(*self.function.bounds, X.clamp(0, 1)))
        return (value - self.function.optimal_value).abs() / self.scale

    def run(self, X, random):
        regret = self.regret(X)
        return -regret + self.sd(X.T, regret) * torch.from_numpy(random.standard_normal(len(X)))

    def space_filling(self, count, seed):
        return SobolEngine(self.function.dim, True, seed).draw(count, dtype=torch.float64)


class Barrel:
    """A run draws one of its site's three measurements, plus noise of 0.3 of their sd."""

    def __init__(self, folder):
        split = read_case(folder, "barrel")[0]
        X, self.Y = np.r_[split.train_X, split.test_X], np.r_[split.train_Y, split.test_Y]
        self.X = torch.from_numpy((X - X.min(axis=0)) / np.ptp(X, axis=0))
        self.data = Replicates.from_runs(self.X, self.Y)
        self.candidates, self.bounds = self.data.sites, torch.stack(self.X.aminmax(dim=0))

    def regret(self, X):
        return self.data.means.max() - self.data.means[torch.cdist(X, self.candidates).argmin(1)]

    def run(self, X, random):
        measured = [self.Y[((x - self.X).abs().amax(dim=1) < 1e-9).numpy()] for x in X]
        return torch.tensor([random.choice(y) + 0.3 * random.normal(0, y.std()) for y in measured])

    def space_filling(self, count, seed):
        unit = SobolEngine(self.X.shape[1], True, seed).draw(count, dtype=torch.float64)
        return self.candidates[torch.cdist(unit, self.candidates).argmin(dim=1)]


@cache
def problems(folder):
    """By name, and with the part that each plays."""
    fixed = {
        "Branin": Function(tf.Branin(), 50, lambda x, _: 0.02 + 0.5 * x[0] ** 2),
        "Hartmann 3": Function(tf.Hartmann(3), 1, lambda x, _: 0.1 + 1.2 * x[1] * x[2]),
        "Hartmann 6": Function(tf.Hartmann(6), 1, lambda x, _: 0.05 + 0.8 * x[0] ** 2 + 0.2 * x[3]),
        "barrel": Barrel(folder),
    }
    tuning = {
        "Cosine 8, constant noise": Function(tf.Cosine8(), 1, lambda x, _: 0.3),
        "Styblinski-Tang 3, no noise": Function(tf.StyblinskiTang(3), 50, lambda x, _: 0.0),
        "Michalewicz 2, noisy optimum": Function(
            tf.Michalewicz(2), 1, lambda _, regret: 0.05 + 0.4 * (-2 * regret).exp()
        ),
        "Levy 6, constant noise, off centre": Function(
            tf.Levy(6, bounds=[(-2.0, 10.0)] * 6), 30, lambda x, _: 0.2
        ),
        "Levy 12, constant noise": Function(tf.Levy(12), 50, lambda x, _: 0.2),
        "Ackley 3, noisy optimum": Function(
            tf.Ackley(3, bounds=[(-3.0, 7.0)] * 3), 4, lambda _, regret: 0.05 + 0.4 / (1 + regret)
        ),
        "Styblinski-Tang 4, quiet optimum": Function(
            tf.StyblinskiTang(4), 50, lambda _, regret: 0.03 + 0.25 * regret
        ),
    }
    set_aside = {
        "Six-hump camel 2, noise along an input": Function(
            tf.SixHumpCamel(bounds=[(-2.0, 2.0), (-1.0, 1.5)]), 2, lambda x, _: 0.05 + 0.6 * x[1]
        ),
        "Rosenbrock 4, quiet optimum": Function(
            tf.Rosenbrock(4, bounds=[(-2.0, 2.0)] * 4), 500, lambda _, regret: 0.02 + 0.2 * regret
        ),
        "Dixon-Price 5, noisy optimum": Function(
            tf.DixonPrice(5, bounds=[(-1.0, 2.5)] * 5),
            200,
            lambda _, regret: 0.05 + 0.3 / (1 + regret),
        ),
        "Griewank 6, constant noise, off centre": Function(
            tf.Griewank(6, bounds=[(-20.0, 60.0)] * 6), 1, lambda x, _: 0.2
        ),
        "Rastrigin 3, constant noise, off centre": Function(
            tf.Rastrigin(3, bounds=[(-0.8, 2.2)] * 3), 20, lambda x, _: 0.2
        ),
    }
    parts = {"fixed": fixed, "tuning": tuning, "set aside": set_aside}
    return {name: (each, part) for part, group in parts.items() for name, each in group.items()}


def names_of(part, folder):
    return [name for name, (_, own) in problems(folder).items() if own == part]


def start(problem, seed):
    """The generator of the noise, and the first runs, which all methods share."""
    random, X = np.random.default_rng(seed), problem.space_filling(START, seed)
    return random, X, problem.run(X, random)


def botorch_campaign(problem, seed, q):
    """At each check, the regret of the best site and of the best posterior mean anywhere."""
    torch.manual_seed(seed)
    (random, X, Y), regrets = start(problem, seed), []

    def search(criterion, count):
        if problem.candidates is not None:
            return optimize_acqf_discrete(criterion, count, problem.candidates, unique=False)[0]
        return optimize_acqf(criterion, problem.bounds, count, 5, 256, sequential=True)[0]

    while True:
        model = SingleTaskGP(X, Y[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) in CHECKS[q]:
            choices = X[model.posterior(X).mean.argmax()][None], search(PosteriorMean(model), 1)
            regrets.append(problem.regret(torch.cat(choices)).tolist())
        if len(X) == CHECKS[q][-1]:
            return regrets
        new = search(qLogNoisyExpectedImprovement(model, X), q).detach()
        X, Y = torch.cat([X, new]), torch.cat([Y, problem.run(new, random)])
