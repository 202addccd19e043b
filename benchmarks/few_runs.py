"""How often 95% intervals hold the truth when runs are few, with and without averaging."""

import warnings
from unittest import mock

import numpy as np
import torch

from benchmarks import peers
from benchmarks.common import parser, print_table
from gpytorch_het import HetGP, SequentialDesign
from gpytorch_het.fitting import driver

NEW_RUNS = 200


def sine_wave(random):
    """One input: a wave of random period and phase, with noise of 5 to 30% of its amplitude."""
    rate, phase, sd = random.uniform(3, 9), random.uniform(0, 6), random.choice([1, 2, 6])
    return lambda X: 100 + 20 * np.sin(rate * X[:, 0] + phase), lambda X: np.full(len(X), sd)


def smooth_function(random, inputs):
    """Random waves in inputs of unequal importance, and noise whose sd triples along one input."""
    importance = random.exponential(size=inputs)
    rates = (
        random.normal(size=(inputs, 30)) * (4 * importance / np.linalg.norm(importance))[:, None]
    )
    phases, sd = random.uniform(0, 2 * np.pi, 30), random.choice([1, 2, 4])
    return lambda X: 100 + 5 * np.cos(X @ rates + phases).sum(axis=1), lambda X: sd * 3 ** X[:, -1]


def sparse_function(random, inputs):
    """Three inputs matter, and the noise is constant."""
    sd = random.choice([1, 2, 4])
    return (
        lambda X: 100 + 20 * (np.sin(4 * X[:, 0]) + X[:, 1] ** 2 + X[:, 0] * X[:, 2]),
        lambda X: np.full(len(X), sd),
    )


def prediction_scores(function, runs, inputs, seed, **options):
    """The coverage of new runs and of their true mean, and the NLPD."""
    random = np.random.default_rng(seed)
    mean, sd = function(random, inputs) if inputs > 1 else sine_wave(random)
    X = random.random((runs + NEW_RUNS, inputs))
    Y = torch.from_numpy(random.normal(mean(X), sd(X)))
    found = HetGP(X[:runs], Y[:runs], **options).fit().predict(X[runs:])
    return (
        covered(found.interval(), Y[runs:]),
        covered(found.interval(latent=True), torch.from_numpy(mean(X[runs:]))),
        -found.log_prob(Y[runs:]).mean().item(),
    )


def covered(interval, values):
    lower, upper = interval
    return ((lower <= values) & (values <= upper)).double().mean().item()


def best_is_covered(seed, budgets, **options):
    """Whether the interval of ``best(anywhere=True)`` holds the true mean, after each budget."""
    random = np.random.default_rng(seed)
    inputs = 2 + seed % 5
    mean, sd = smooth_function(random, inputs)
    box = [[0] * inputs, [1] * inputs]
    design = SequentialDesign(box, "maximize", seed=seed, model_options=options)
    results, done = [], 0
    for budget in budgets:
        for _ in range(done, budget, 5):
            X = design.ask(5).numpy()
            design.tell(X, random.normal(mean(X), sd(X)))
        done, best = budget, design.best(anywhere=True)
        truth = torch.from_numpy(mean(best.X.numpy()))
        results.append(covered(best.prediction.interval(latent=True), truth))
    return results


CASES = [
    *((sine_wave, runs, 1) for runs in (4, 6, 10, 20)),
    *(
        (function, runs, inputs)
        for function in (smooth_function, sparse_function)
        for runs, inputs in ((30, 6), (40, 12), (60, 20))
    ),
]


def prediction_rows(seeds):
    for function, runs, inputs in CASES:
        cells = []
        for average in (True, False):
            found = [prediction_scores(function, runs, inputs, s, average=average) for s in seeds]
            of_runs, of_mean, nlpd = np.mean(found, axis=0)
            cells.append(f"{of_runs:.0%} / {of_mean:.0%} / {nlpd:.2f}")
        yield function.__name__.replace("_", " "), runs, inputs, *cells


def best_rows(seeds, budgets=(40, 120)):
    for average in (True, False):
        shares = np.mean([best_is_covered(s, budgets, average=average) for s in seeds], axis=0)
        yield f"average={average}", *(f"{share:.0%}" for share in shares)


def awkward_scores(draw, seed):
    """The NLPD of 100 runs that are far from normal, and the largest variance over Y's."""
    random = np.random.default_rng(seed)
    X = random.random((100 + NEW_RUNS, 2))
    Y = torch.from_numpy(draw(random, 3 + 2 * np.sin(4 * X[:, 0]) + X[:, 1]))
    found = HetGP(X[:100], Y[:100]).fit().predict(X[100:])
    return -found.log_prob(Y[100:]).mean(), found.total_variance.max() / Y.var()


def held_rows(seeds):
    """With and without the rule that holds the noise kernel."""
    outputs = {
        "Log-normal": lambda random, mean: mean * np.exp(random.normal(-0.5, 1, len(mean))),
        "Rare events": lambda random, mean: 1.0 * (random.random(len(mean)) < mean / 30),
    }
    never = dict.fromkeys(["has_many_ties", "noise_is_overfitted"], lambda *_: False)
    for name, draw in outputs.items():
        held = [awkward_scores(draw, seed) for seed in seeds]
        with mock.patch.multiple(driver, **never):
            free = [awkward_scores(draw, seed) for seed in seeds]
        yield name, *("{:.2f} / {:.2g}".format(*np.mean(each, axis=0)) for each in (held, free))


if __name__ == "__main__":
    arguments = parser(__doc__, cases=False)
    arguments.add_argument("--repeats", type=int, default=40)
    seeds = range(arguments.parse_args().repeats)
    warnings.simplefilter("ignore")
    with peers.threads(1):
        header = ["Function", "Runs", "Inputs", "Runs / mean / NLPD", "With average=False"]
        print_table(header, prediction_rows(seeds))
        print_table(["NLPD / largest variance", "Held", "Never held"], held_rows(seeds))
        print_table(["The best mean", "After 40 runs", "After 120"], best_rows(seeds))
