"""How often 95% intervals hold the truth when runs are few, with and without averaging."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import torch

from benchmarks.pieces import grid
from gpytorch_het import HetGP, SequentialDesign
from gpytorch_het.fitting import driver

NEW_RUNS = 200
SEEDS, CAMPAIGN_SEEDS = range(20), range(40)
BUDGETS = (40, 120)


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


FUNCTIONS = {"Sine wave": sine_wave, "Smooth": smooth_function, "Sparse": sparse_function}
# The function, the runs and the inputs.
CASES = [
    *(("Sine wave", runs, 1) for runs in (4, 6, 10, 20)),
    *((name, *size) for name in ("Smooth", "Sparse") for size in ((30, 6), (40, 12), (60, 20))),
]


def prediction_scores(case, average, seed):
    """The coverage of new runs and of their true mean, and the NLPD."""
    (name, runs, inputs), random = case, np.random.default_rng(seed)
    mean, sd = FUNCTIONS[name](random, inputs) if inputs > 1 else sine_wave(random)
    X = random.random((runs + NEW_RUNS, inputs))
    Y = torch.from_numpy(random.normal(mean(X), sd(X)))
    found = HetGP(X[:runs], Y[:runs], average=average).fit().predict(X[runs:])
    return (
        covered(found.interval(), Y[runs:]),
        covered(found.interval(latent=True), torch.from_numpy(mean(X[runs:]))),
        -found.log_prob(Y[runs:]).mean().item(),
    )


def covered(interval, values):
    lower, upper = interval
    return ((lower <= values) & (values <= upper)).double().mean().item()


def best_is_covered(seed):
    """Whether the interval of ``best(anywhere=True)`` holds the true mean, after each budget."""
    random = np.random.default_rng(seed)
    inputs = 2 + seed % 5
    mean, sd = smooth_function(random, inputs)
    box = [[0] * inputs, [1] * inputs]
    design = SequentialDesign(box, "maximize", seed=seed)
    results, done = [], 0
    for budget in BUDGETS:
        for _ in range(done, budget, 5):
            X = design.ask(5).numpy()
            design.tell(X, random.normal(mean(X), sd(X)))
        done, best = budget, design.best(anywhere=True)
        truth = torch.from_numpy(mean(best.X.numpy()))
        results.append(covered(best.prediction.interval(latent=True), truth))
    return results


def averaging_rows():
    found = grid(prediction_scores, CASES, [True, False], SEEDS).mean(axis=2)
    for case, own in zip(CASES, found, strict=True):
        yield *case, *("{:.0%} / {:.0%} / {:.2f}".format(*each) for each in own)


def best_rows():
    shares = grid(best_is_covered, CAMPAIGN_SEEDS).mean(axis=0)
    yield "`best(anywhere=True)`", *(f"{share:.0%}" for share in shares)


AWKWARD = {
    "Log-normal": lambda random, mean: mean * np.exp(random.normal(-0.5, 1, len(mean))),
    "Rare events": lambda random, mean: 1.0 * (random.random(len(mean)) < mean / 30),
}


def awkward_scores(name, may_hold, seed):
    """The NLPD of 100 runs that are far from normal, and the largest variance over Y's."""
    random = np.random.default_rng(seed)
    X = random.random((100 + NEW_RUNS, 2))
    Y = torch.from_numpy(AWKWARD[name](random, 3 + 2 * np.sin(4 * X[:, 0]) + X[:, 1]))
    never = dict.fromkeys(["has_many_ties", "noise_is_overfitted"], lambda *_: False)
    with nullcontext() if may_hold else mock.patch.multiple(driver, **never):
        found = HetGP(X[:100], Y[:100]).fit().predict(X[100:])
    return -found.log_prob(Y[100:]).mean().item(), (found.total_variance.max() / Y.var()).item()


def held_rows():
    """With and without the rule that holds the noise kernel."""
    found = grid(awkward_scores, AWKWARD, (True, False), SEEDS).mean(axis=2)
    for name, own in zip(AWKWARD, found, strict=True):
        yield name, *("{:.2f} / {:.2g}".format(*each) for each in own)


TABLES = {
    "best": (["True mean at", *(f"After {runs} runs" for runs in BUDGETS)], best_rows),
    "averaging": (["Function", "Runs", "Inputs", "The default", "`average=False`"], averaging_rows),
    "held": (["NLPD / largest variance", "Held", "Never held"], held_rows),
}
