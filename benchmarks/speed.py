"""Time, peak memory and held-out scores beside hetGPy and SingleTaskGP, in one run.

Every measurement has a fresh process. A peer runs on one thread and on all cores, and its faster
time counts. gpytorch_het runs with no settings at all.
"""

import contextlib
import os
import warnings
from functools import partial
from typing import NamedTuple
from unittest import mock

import gpytorch
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from scipy.linalg.lapack import dpotrf, dpotri

import gpytorch_het as het
from benchmarks import peers
from benchmarks.common import (
    in_fresh_process,
    median_time,
    parser,
    peak_gigabytes,
    print_tables,
    read_case,
    timed,
)
from benchmarks.real_data import PUBLISHED
from gpytorch_het.acquisition import IMSPE, optimize_lookahead
from gpytorch_het.linalg import lapack
from gpytorch_het.problems import Bumps
from gpytorch_het.runtime.threads import limit_blas_threads

UNIT_SQUARE = [[0, 0], [1, 1]]
# Beyond this many runs SingleTaskGP is given the site means.
MOST_RAW_RUNS = 2000


class Result(NamedTuple):
    """One measurement: seconds (or a ratio of times), a note on quality, and peak memory."""

    seconds: float
    quality: str
    gigabytes: float = 0.0


def repeated(work):
    """Return the median time of as many calls as fit in about five seconds, and a result."""
    first, result = timed(work)
    if first > 15:
        return first, result
    calls = min(31, max(3, int(5 / first)))
    return median_time(work, calls), result


def single_task_fit(X, Y):
    """Return a fitted SingleTaskGP."""
    if len(X) > MOST_RAW_RUNS:
        data = het.Replicates.from_runs(X, Y)
        X, Y = data.sites, data.means
    X, Y = torch.as_tensor(X), torch.as_tensor(Y)[:, None]
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def botorch_predict(model, X):
    """Return the predictive mean and variance of a run at each row of ``X``."""
    with torch.no_grad():
        parts = [model.posterior(x, observation_noise=True) for x in torch.as_tensor(X).split(500)]
        return [
            torch.cat([getattr(p, n) for p in parts]).numpy()[:, 0] for n in ("mean", "variance")
        ]


FITS = {
    "HetGP": (lambda X, Y: het.HetGP(X, Y).fit(), botorch_predict),
    "HetGP, published model": (lambda X, Y: het.HetGP(X, Y, **PUBLISHED).fit(), botorch_predict),
    "hetGPy": (peers.hetgpy_fit, peers.hetgpy_predict),
    "SingleTaskGP": (single_task_fit, botorch_predict),
}


def fit(split, method):
    """Return the time, the held-out score and the peak memory of one method's fit."""
    build, predict = FITS[method]
    seconds, model = repeated(lambda: build(split.train_X, split.train_Y))
    peak = peak_gigabytes()
    mean, variance = predict(model, split.test_X)
    score = np.mean(-((split.test_Y - mean) ** 2) / variance - np.log(variance))
    return Result(seconds, f"score {score:.3f}", peak)


def lookahead(split, method):
    """Return the time to choose one run by IMSPE with a horizon of 5."""
    model = FITS[method][0](split.train_X, split.train_Y)
    if method == "hetGPy":
        return Result(repeated(lambda: peers.hetgpy_lookahead(model, 5))[0], "")
    seconds, _ = repeated(lambda: optimize_lookahead(IMSPE(model, UNIT_SQUARE), UNIT_SQUARE, 5))
    return Result(seconds, "")


def guide_loop(method):
    """Return the time of the guide's sequential design, up to 150 runs."""
    simulator, X = Bumps(seed=0), np.linspace(0, 1, 10)[:, None]
    if method == "hetGPy":
        return Result(timed(lambda: peers.hetgpy_design(simulator, X, simulator(X), 150, 5))[0], "")
    design = het.SequentialDesign([0, 1], horizon=5)
    return Result(timed(lambda: design.tell(X, simulator(X)).run(simulator, 150))[0], "")


def many_runs():
    """Return the time to fit 10 million runs on 200 sites."""
    random = np.random.default_rng(0)
    X = random.random((200, 2))[random.integers(200, size=10_000_000)]
    Y = np.sin(5 * X[:, 0]) + (0.1 + X[:, 1]) * random.standard_normal(len(X))
    return Result(timed(lambda: het.HetGP(X, Y).fit())[0], "")


def many_predictions(split, field):
    """Return the time to predict one ``field`` at a million points."""
    model, X = het.HetGP(split.train_X, split.train_Y).fit(), torch.rand(1_000_000, 8).double()
    return Result(timed(lambda: getattr(model.predict(X), field))[0], "")


def over_factorisations(split):
    """Return a fit's time over that of as many bare factorisations and inverses as it makes."""

    def work():
        return het.HetGP(split.train_X, split.train_Y, robust=False, **PUBLISHED).fit()

    seconds, model = repeated(work)
    with (
        mock.patch.object(lapack, "factorize", wraps=lapack.factorize) as factor,
        mock.patch.object(lapack, "invert", wraps=lapack.invert) as invert,
    ):
        work()
    size = model.replicates.num_sites
    matrix = np.asfortranarray(np.eye(size) + 0.5)
    with limit_blas_threads(size):
        root = dpotrf(matrix, lower=1)[0]
        bare = factor.call_count * repeated(lambda: dpotrf(matrix, lower=1))[0]
        bare += invert.call_count * repeated(lambda: dpotri(root, lower=1))[0]
    return Result(seconds / bare, f"{factor.call_count} factors, {invert.call_count} inverses")


def over_woodbury(split):
    """Return the time of a HomGP fit on all N rows over that of the same fit on the sites."""
    X, Y = torch.as_tensor(split.train_X), torch.as_tensor(split.train_Y)
    rows = het.Replicates(X, Y, torch.ones(len(Y), dtype=torch.int64), torch.zeros_like(Y))
    slow, dense = repeated(lambda: het.HomGP(rows).fit())
    fast, model = repeated(lambda: het.HomGP(X, Y).fit())
    difference = dense.predict(split.test_X).mean - model.predict(split.test_X).mean
    gap = difference.abs().max() / Y.std()
    detail = f"N = {len(Y):,}, n = {model.replicates.num_sites:,}; means within {gap:.0e} sd"
    return Result(slow / fast, detail)


def over_autograd(split):
    """Return a step's time with autograd through Cholesky over that with the closed form."""

    def autograd_terms(matrix, residual):
        root = torch.linalg.cholesky(matrix)
        inverse = torch.cholesky_inverse(root)
        return inverse @ residual, inverse.diagonal(), 2 * root.diagonal().log().sum()

    model = het.HetGP(split.train_X, split.train_Y)
    mll = het.WoodburyMarginalLogLikelihood(model.likelihood, model)
    fast = repeated(lambda: mll.compute_custom_loss().backward())[0]
    with mock.patch("gpytorch_het.linalg.woodbury._SolveTerms.apply", autograd_terms):
        slow = repeated(lambda: mll.compute_custom_loss().backward())[0]
    return Result(slow / fast, f"{fast:.2f} s a step")


def in_this_process(task, threads):
    """Run ``task`` with this many threads, and return its result with the peak memory."""
    warnings.simplefilter("ignore")  # the peers are talkative
    with contextlib.nullcontext() if threads is None else peers.threads(threads):
        result = task()
    return result._replace(gigabytes=result.gigabytes or peak_gigabytes())


def measure(task, threads=None, timeout=None):
    """Return the result of ``task``, run in a fresh process."""
    return in_fresh_process(in_this_process, task, threads, timeout=timeout)


def comparison(work, task, methods):
    """Yield a row for each method, with its time over that of the first."""
    ours = None
    for method in methods:
        first = None if method.startswith("HetGP") else 1
        elapsed, result = timed(partial(measure, partial(task, method), first))
        results = {first: result}
        if first:
            with contextlib.suppress(TimeoutError):  # by then it has lost to one thread
                cores = os.cpu_count()
                results[cores] = measure(partial(task, method), cores, timeout=elapsed + 10)
        count, result = min(results.items(), key=lambda item: item[1].seconds)
        ours = ours or result.seconds
        figures = f"{result.seconds:.3g}", f"{result.seconds / ours:.1f}", f"{result.gigabytes:.2f}"
        yield work, method, count or "default", *figures, result.quality


def peer_rows(cases):
    """Yield the rows that compare with hetGPy and SingleTaskGP."""
    for name in ("motorcycle", "sir", "ato"):
        yield from comparison(f"Fit `{name}`", partial(fit, read_case(cases, name)[0]), FITS)
    pair = ("HetGP", "hetGPy")
    yield from comparison(
        "IMSPE, horizon 5, on `sir`", partial(lookahead, read_case(cases, "sir")[0]), pair
    )
    yield from comparison("The guide's loop, 150 runs", guide_loop, pair)


def growth_rows(cases):
    """Yield the rows for very many runs and predictions."""
    predict = partial(many_predictions, read_case(cases, "ato")[0])
    for work, task in (
        ("Fit 10 million runs on 200 sites", many_runs),
        ("Predict 1 million points from the `ato` fit", partial(predict, "total_variance")),
        ("The same, the mean alone", partial(predict, "mean")),
    ):
        result = measure(task)
        yield work, f"{result.seconds:.3g}", f"{result.gigabytes:.2f}"


def ratio_rows(cases):
    """Yield the rows that compare two ways to do the same work."""
    for work, task, names in (
        ("Fit over its bare factorisations", over_factorisations, ("motorcycle", "sir", "ato")),
        ("All rows over sites", over_woodbury, ("branin", "ato")),
        ("Autograd over closed-form backward", over_autograd, ("ato",)),
    ):
        for name in names:
            result = measure(partial(task, read_case(cases, name)[0]))
            yield work, f"`{name}`", f"{result.seconds:.1f}", result.quality


TABLES = {
    "peers": (
        ["Work", "Method", "Threads", "Seconds", "Over HetGP", "Peak GB", "Held out"],
        peer_rows,
    ),
    "growth": (["Work", "Seconds", "Peak GB"], growth_rows),
    "ratios": (["Ratio of times", "Case", "Ratio", "Detail"], ratio_rows),
}

if __name__ == "__main__":
    print_tables(parser(__doc__), TABLES)
