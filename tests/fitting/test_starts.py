"""The list of starts finds detail that a smooth fit would take for noise."""

import numpy as np
import pytest

from gpytorch_het import HetGP, HomGP, Replicates
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.starts import distinct_optima


def field_plots(count, seed, size=1):
    """Soil readings in six plots of a large farm: a trend between plots, and ridges within each."""
    random = np.random.default_rng(seed)
    plots = random.uniform(2000, 7000, (6, 2))
    X = plots[np.arange(count) % 6] + random.normal(0, 15 * size, (count, 2))
    mean = 900 + 0.08 * X[:, 0] + 100 * np.cos(X[:, 1] / 900)
    mean += 40 * np.sin(X[:, 0] / (7 * size)) * np.sin(X[:, 1] / (8 * size))
    return X, mean, random.normal(mean, 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "count", "approximation", "size"),
    [
        (HetGP, 350, "exact", 1),
        (HomGP, 350, "exact", 1),
        (HetGP, 1200, "vecchia", 1),
        (HetGP, 350, "exact", 0.2),  # only the shortest start finds these ridges
    ],
)
def test_detail_within_clusters_is_signal(kind, count, approximation, size):
    X, mean, Y = field_plots(count + 200, seed=0, size=size)
    found = kind(X[:count], Y[:count], approximation=approximation).fit().predict(X[count:])
    lower, upper = (end.numpy() for end in found.interval(latent=True))
    assert np.mean((lower < mean[count:]) & (mean[count:] < upper)) > 0.85
    assert found.noise.sqrt().median() < 12  # as noise, the ridges would make it 21


@pytest.mark.parametrize(("ripple", "count"), [(0, 1), (12, 2)])
def test_each_optimum_is_kept_once_and_the_best_comes_first(ripple, count):
    x = np.linspace(100, 400, 60)
    wobble = np.sin(6 * np.arange(60) ** 2)
    y = 5000 + 0.5 * x + ripple * np.sin(x / 6) + 5 * wobble
    problem = Problem.of(Replicates.from_runs(x, y))
    optima = distinct_optima(problem, problem.start, 200, 1e-3)
    assert len(optima) == count
    assert optima[0].objective == max(fit.objective for fit in optima)
    assert np.exp(optima[0].values["noise"] / 2) < 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_quiet_cluster_does_not_turn_the_noise_elsewhere_into_detail(seed):
    random = np.random.default_rng(seed)
    X = np.r_[random.uniform(20, 70, (100, 2)), random.normal([30, 35], 0.5, (400, 2))]
    T = random.uniform(20, 70, (400, 2))

    def mean(X):
        return 900 + 80 * np.sin(X[:, 0] / 8) * np.cos(X[:, 1] / 10)

    Y = random.normal(mean(X), 2 + ((X[:, 0] - 20) / 8) ** 2)
    alone, crowded = (HetGP(X[:n], Y[:n]).fit().predict(T).mean.numpy() for n in (100, 500))
    assert (crowded - mean(T)).std() < 1.4 * (alone - mean(T)).std()
