"""ClusteredGP on the examples of Sung et al. (2023), beside one GP and LocalGP, and at scale."""

from functools import partial

import numpy as np

from benchmarks.common import Split, in_fresh_process, peak_gigabytes, read_case, timed
from benchmarks.local import borehole
from gpytorch_het import ClusteredGP, HomGP, LocalGP
from gpytorch_het.diagnostics import evaluate

GROWTH_RUNS = (6_250, 12_500, 25_000)


def jump(seed):
    """Return a split of the jump function of §5.1, with a run in each of 11 equal intervals."""

    def curve(x):
        return np.where(
            x < 10, np.sin(0.2 * np.pi * x) + 0.2 * np.cos(0.8 * np.pi * x), 0.1 * x - 1
        )

    x = (np.arange(11) + np.random.default_rng(seed).random(11)) * 20 / 11
    grid = np.linspace(0, 20, 500)
    return Split(x, curve(x), grid, curve(grid))


def row(case, method, splits, build):
    """Return a row of the mean scores and seconds of the model that ``build`` fits."""

    def fit_and_score(split):
        return evaluate(build(split.train_X, split.train_Y), split.test_X, split.test_Y)

    results = [timed(partial(fit_and_score, split)) for split in splits]
    times, scores = zip(*results, strict=True)
    rmse, nlpd, _, coverage = np.mean(scores, axis=0)
    return case, method, f"{rmse:.3f}", f"{nlpd:.2f}", f"{coverage:.1%}", f"{np.mean(times):.2f}"


def example_rows(cases):
    """Yield a row for each example and model."""

    def clustered(**options):
        return lambda X, Y: ClusteredGP(X, Y, **options).fit()

    one = {"`HomGP`": lambda X, Y: HomGP(X, Y).fit(), '`clusters="auto"`': clustered()}
    wavy = one | {"`clusters=3`, 100 iterations": clustered(clusters=3, patience=100)}
    large = {'`clusters="auto"`': clustered(), "`LocalGP`": LocalGP}
    for case, splits, methods in (
        ("`wavy`", read_case(cases, "wavy"), wavy),
        (
            "1-D jump",
            [jump(seed) for seed in range(20)],
            one | {"`clusters=2`": clustered(clusters=2)},
        ),
        ("Borehole, 4,000 runs", [borehole()], large),
    ):
        yield from (row(case, method, splits, build) for method, build in methods.items())


def growth_row(runs):
    """Return the time, error and memory of one EM iteration on this many borehole runs."""
    split = borehole(runs)
    model = ClusteredGP(split.train_X, split.train_Y, clusters=runs // 100, max_cluster_size=150)
    seconds, _ = timed(lambda: model.fit(max_iterations=1))
    error = evaluate(model, split.test_X, split.test_Y).rmse
    figures = f"{seconds:.1f}", f"{1000 * seconds / runs:.2f}", f"{error:.3f}"
    return f"{runs:,}", model.num_clusters, *figures, f"{peak_gigabytes():.2f}"


def growth_rows():
    """Return the rows for growing data, with each size in its own process to measure memory."""
    return (in_fresh_process(growth_row, runs) for runs in GROWTH_RUNS)


TABLES = {
    "examples": (["Case", "Model", "RMSE", "NLPD", "Coverage", "Seconds"], example_rows),
    "growth": (["Runs", "Clusters", "Seconds", "Per 1,000 runs", "RMSE", "Peak GB"], growth_rows),
}
