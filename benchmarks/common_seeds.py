"""Regret, and how often the interval of ``best`` is right, with and without common seeds."""

import numpy as np
from scipy import stats

from benchmarks.pieces import grid
from gpytorch_het import SequentialDesign

# Up to each number of runs, the size of a batch.
STAGES = {40: 10, 120: 40}
SEEDS = range(6)


def bowl(X):
    return 50 - 8 * ((X[:, 0] - 0.6) ** 2 + 2 * (X[:, 1] - 0.3) ** 2)


def seed_draws(seeds):
    """Three normal draws for each run, which its seed alone decides."""
    return np.array([np.random.default_rng(seed).normal(size=3) for seed in seeds]).T


def own_draws(X, seeds):
    """A normal draw for each run, which also changes with its input."""
    keys = np.column_stack([seeds, 1e9 * X]).astype(int)
    return np.array([np.random.default_rng(key).normal() for key in keys])


def with_offset(X, seeds):
    return bowl(X) + 3 * seed_draws(seeds)[0] + (0.05 + 0.3 * X[:, 0]) * own_draws(X, seeds)


def with_function(X, seeds):
    z = seed_draws(seeds)
    return bowl(X) + (0.3 + X[:, 0]) * (z[0] + z[1] * np.sin(4 * X[:, 0]) + z[2] * X[:, 1])


def with_nothing(X, seeds):
    return bowl(X) + (0.1 + 0.6 * X[:, 0]) * own_draws(X, seeds)


def profit(X, seeds):
    """Stock of up to 300 costs 5 and sells for 9, as far as the demand goes."""
    demand = np.array([np.random.default_rng(seed).gamma(4, 25) for seed in seeds])
    return 9 * np.minimum(300 * X[:, 0], demand) - 1500 * X[:, 0]


def mean_profit(X):
    stock = 300 * X[:, 0]
    sold = 100 * stats.gamma.cdf(stock, 5, scale=25) + stock * stats.gamma.sf(stock, 4, scale=25)
    return 9 * sold - 5 * stock


# Each simulator on the unit cube, its mean, and its optimum.
PROBLEMS = {
    "A seed adds a large constant": (with_offset, bowl, [0.6, 0.3]),
    "A seed adds a smooth function": (with_function, bowl, [0.6, 0.3]),
    "A seed adds nothing": (with_nothing, bowl, [0.6, 0.3]),
    "Profit under skewed demand": (
        profit,
        mean_profit,
        [stats.gamma.ppf(4 / 9, 4, scale=25) / 300],
    ),
}


def campaign(name, common_seeds, seed):
    """After each stage, the regret and whether the 95% interval holds the true mean."""
    simulator, mean, optimum = PROBLEMS[name]
    box = np.outer([0, 1], np.ones(len(optimum)))
    design = SequentialDesign(box, "maximize", seed=seed, common_seeds=common_seeds)
    found = []
    for budget, q in STAGES.items():
        best = design.run(simulator, budget, q=q).best(anywhere=True)
        (truth,), (lower, upper) = mean(best.X.numpy()), best.prediction.interval(0.95, latent=True)
        found.append((mean(np.array([optimum]))[0] - truth, bool(lower < truth < upper)))
    return found


def rows():
    found = grid(campaign, PROBLEMS, (False, True), SEEDS).mean(axis=2)
    for name, own in zip(PROBLEMS, found, strict=True):
        for kind, stages in zip(("new", "common"), own, strict=True):
            yield name, kind, *(f"{regret:.2g} ({covered:.0%})" for regret, covered in stages)


TABLES = {"regret": (["Problem", "Seeds", *(f"{runs} runs" for runs in STAGES)], rows)}
