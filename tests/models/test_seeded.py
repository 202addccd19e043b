from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy.stats import multivariate_normal

from gpytorch_het import HomGP, SeededGP, SequentialDesign, load
from tests.helpers import close, correlation, points, tensor, true_mean

VALUES = {
    "lengthscale": [30, 0.4],
    "outputscale": 4e4,
    "seed_lengthscale": [15, 1],
    "seed_outputscale": 900,
    "seed_offset": 400,
    "noise": 25,
}


def simulate(X, seeds):
    """Each seed adds an offset and a wave of its own."""
    draws = tensor([np.random.default_rng(int(seed)).normal(size=3) for seed in seeds])
    angle = X[:, 0] / 15
    return true_mean(X) + 30 * (
        draws * torch.stack([1 + 0 * angle, angle.sin(), angle.cos()], 1)
    ).sum(1)


def grid(sites=8, seeds=(3, 11, 12)):
    X, labels = points(sites, seed=4).repeat(len(seeds), 1), np.repeat(seeds, sites)
    order = np.random.default_rng(0).permutation(len(X))
    return X[order], simulate(X[order], labels[order]), labels[order]


@pytest.mark.parametrize("rows", [24, 19], ids=["every seed at every site", "some missing"])
def test_it_equals_the_dense_gp(rows):
    X, Y, seeds = (part[:rows] for part in grid())
    model, T, asked = SeededGP(X, Y, seeds).fix(**VALUES), points(4), np.array([3, 12, 99, 3])
    assert ("each run at every site" in str(model)) == (rows == 24)

    def kernel(first, own, second, others):
        mean = 4 * Y.var().item() + 4e4 * correlation("matern52", first, second, [30, 0.4])
        return mean + (own[:, None] == others) * (
            400 + 900 * correlation("matern52", first, second, [15, 1])
        )

    matrix, residual = kernel(X, seeds, X, seeds) + 25 * np.eye(rows), (Y - Y.mean()).numpy()
    for given in (asked, None):
        cross = kernel(T, np.full(4, -1) if given is None else given, X, seeds)
        found, weights = model.predict(T, seeds=given), np.linalg.solve(matrix, cross.T).T
        factor = found.df / (found.df - 2) if given is None else 1
        variance = kernel(T, asked, T, asked).diagonal() - (weights * cross).sum(axis=1)
        close(found.mean, Y.mean().item() + weights @ residual)
        close(found.total_variance / factor, variance + 25, 1e-6)
        close(found.noise / factor, np.full(4, 1325 if given is None else 25))
    expected = multivariate_normal.logpdf(residual, cov=matrix) + rows * Y.std().log().item()
    close(model._factors.log_likelihood(), expected, 1e-6)


@pytest.mark.slow
def test_five_shared_seeds_give_honest_intervals():
    T, covered = points(50), []
    for trial in range(5):
        X, Y, seeds = grid(12, 10 * trial + np.arange(5))
        models = SeededGP(X, Y, seeds).fit(), HomGP(X, Y, robust=False).fit()
        ends = [model.predict(X).interval(latent=True) for model in models]
        covered.append(
            [((low < true_mean(X)) & (true_mean(X) < high)).double().mean() for low, high in ends]
        )
    seeded, independent = np.mean(covered, axis=0)
    assert seeded > max(0.8, independent)
    known = models[0].predict(T, seeds=seeds[0])
    assert (known.mean - simulate(T, [seeds[0]] * 50)).abs().median() < 20  # a seed's sd is 42


def test_tables_updates_and_files(tmp_path):
    X, Y, seeds = grid()
    table = {"a": X[:, 0], "seed": [f"s{seed}" for seed in seeds], "b": X[:, 1], "out": Y}
    first, rest = (
        {name: cells[rows] for name, cells in table.items()} for rows in (slice(15), slice(12, 24))
    )
    SeededGP(first, "out", "seed").fix(**VALUES).update(rest).save(tmp_path / "model")
    found, expected = load(tmp_path / "model"), SeededGP(X, Y, seeds).fix(**VALUES)
    assert "3, each run at every site" in str(found)
    close(found.predict(table, seeds="seed").mean, expected.predict(X, seeds=seeds).mean, 1e-4)
    for bad, message in (
        ([1] * 24, "two or more"),
        ([1, 2], "one for each"),
        ([np.nan, *seeds[1:]], "row 0"),
    ):
        with pytest.raises(ValueError, match=message):
            SeededGP(X, Y, bad)


@pytest.mark.slow
def test_a_design_gives_each_run_a_seed_of_its_own_and_lists_it(tmp_path):
    def simulator(X, seeds):
        return X[:, 0] + np.array([np.random.default_rng(seed).normal() for seed in seeds])

    SequentialDesign([0, 1], "maximize").run(simulator, 12, q=2).save(tmp_path / "design")
    with ThreadPoolExecutor(2) as pool:
        runs = load(tmp_path / "design").run(simulator, 14, executor=pool).to_frame()
    assert runs.seed.nunique() == 14
    later = SequentialDesign([0, 1], "maximize").tell(runs["x[0]"], runs.y).run(simulator, 16, q=2)
    assert len({*later.to_frame().seed.dropna(), *runs.seed}) == 16
    close(runs.y, simulator(runs[["x[0]"]].to_numpy(), runs.seed))


def test_a_seed_that_sets_a_slope_has_about_the_observed_spread():
    x, seeds = np.tile(np.linspace(0, 6, 12), 5), np.repeat(np.arange(5), 12)
    y = 900 + 50 * (np.sin(x) + 0.1 * x * np.array([-1.2, -0.5, 0.1, 0.6, 1])[seeds])
    pooled = y.reshape(5, 12).var(axis=0, ddof=1).mean()
    assert 0.5 < SeededGP(x, y, seeds).fit().noise([3.0]) / pooled < 4
    with pytest.raises(ValueError, match="tells the seeds apart"):
        SeededGP(np.c_[x, seeds], y, seeds)


def seeded_table(seeds=(3, 11, 12)):
    """Return a table of runs with these three seeds, and the means that each seed predicts."""
    X, Y, labels = grid()
    expected = SeededGP(X, Y, labels).fix(**VALUES).predict(X, seeds=labels).mean
    renamed = pd.array([seeds[(3, 11, 12).index(label)] for label in labels])
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "seed": renamed, "out": Y}), expected


def with_blank_row(table):
    return table.reindex([0, 1, 99, *range(2, len(table))])


@pytest.mark.parametrize("first", [2**60, 2**64 - 3])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_64_bit_seeds_keep_their_digits_and_their_rows(convert, first):
    runs, expected = seeded_table([first, first + 1, first + 2])
    table = convert(with_blank_row(runs).reset_index(drop=True))
    for seeds in ("seed", table["seed"]):
        model = SeededGP(table, "out", seeds, inputs=["a", "b"]).fix(**VALUES)
        for asked in ("seed", table["seed"], runs.seed.tolist(), runs.seed.astype(str).tolist()):
            close(model.predict(table, seeds=asked).mean, expected)


def test_seeds_that_were_rounded_as_floats_are_matched_with_a_warning():
    runs, expected = seeded_table([2**60 + 1, 2**61 + 1, 2**62 + 1])
    with pytest.warns(UserWarning, match="too large to show their last digits"):
        model = SeededGP(runs.astype({"seed": float}), "out", "seed").fix(**VALUES)
    with pytest.warns(UserWarning, match=f"{2**60 + 1} is taken for {2**60}"):
        close(model.predict(runs, seeds="seed").mean, expected)


def test_seeds_with_other_row_labels_are_refused():
    runs, _ = seeded_table()
    X, blank, seeds = runs[["a", "b"]], with_blank_row(runs), runs.seed[::-1]
    of_table, of_arrays = SeededGP(runs, "out", "seed"), SeededGP(X, runs.out, runs.seed)
    for call in (
        lambda: SeededGP(X, runs.out.to_numpy(), seeds),
        lambda: SeededGP(X.to_numpy(), runs.out, seeds),
        lambda: SeededGP(blank, "out", seeds, inputs=["a", "b"]),
        lambda: of_table.fix(**VALUES).predict(runs, seeds=seeds),
        lambda: of_table.predict(blank, seeds=seeds),
        lambda: of_table.predict(dict(X), seeds=seeds),
        lambda: of_table.update(blank, seeds=seeds),
        lambda: of_arrays.fix(**VALUES).predict(X, seeds=seeds.to_frame()),
        lambda: of_arrays.update(X.to_numpy(), runs.out, seeds),
    ):
        with pytest.raises(ValueError, match="different row labels"):
            call()
    assert of_table.replicates.num_runs == of_arrays.replicates.num_runs == len(runs)


def test_an_update_with_separate_outputs_reads_the_column_of_seeds():
    runs, expected = seeded_table()
    model = SeededGP(runs[:16], "out", "seed").fix(**VALUES)
    model.update(runs[16:].drop(columns="out"), runs.out[16:])
    close(model.predict(runs, seeds="seed").mean, expected)
