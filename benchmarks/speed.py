"""Times beside hetGPy's, in one run.

Every measurement has a fresh process. hetGPy fits on one thread and on all cores, and its faster
time counts. Its designs, whose matrices are small, run on one. gpytorch_het has no such setting.
"""

import contextlib
import os
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.common import in_fresh_process, median_time, peak_gigabytes, read_case, timed
from benchmarks.real_data import PUBLISHED
from gpytorch_het import HetGP, SequentialDesign
from gpytorch_het.acquisition import IMSPE, optimize_lookahead
from gpytorch_het.problems import Bumps

UNIT_SQUARE = [[0, 0], [1, 1]]
OURS = {"default": {}, "published": PUBLISHED}


def warm_time(work):
    """The median seconds of as many calls as fit in about five seconds, after a first one."""
    first, _ = timed(work)
    return first if first > 30 else median_time(work, min(31, max(1, int(5 / first))))


def fit(split, method):
    """The seconds to build and fit a model."""
    X, Y = split.train_X, split.train_Y
    if method == "hetGPy":
        return warm_time(lambda: peers.hetgpy_fit(X, Y))
    return warm_time(lambda: HetGP(X, Y, **OURS[method]).fit())


def lookahead(split, method):
    """The seconds to choose one run by IMSPE with a horizon of 5."""
    if method == "hetGPy":
        model = peers.hetgpy_fit(split.train_X, split.train_Y)
        return warm_time(lambda: peers.hetgpy_lookahead(model, 5))
    model = HetGP(split.train_X, split.train_Y, **OURS[method]).fit()
    return warm_time(lambda: optimize_lookahead(IMSPE(model, UNIT_SQUARE), UNIT_SQUARE, 5))


def guide_loop(method):
    """The seconds of the guide's sequential design from 10 runs to 150, after a short one."""
    X = np.linspace(0, 1, 10)[:, None]

    def run(budget):
        simulator = Bumps(seed=0)
        if method == "hetGPy":
            return peers.hetgpy_design(simulator, X, simulator(X), budget, 5)
        design = SequentialDesign([0, 1], horizon=5, model_options=OURS[method])
        return design.tell(X, simulator(X)).run(simulator, budget)

    run(12)
    return timed(lambda: run(150))[0]


def peer_on_threads(task, threads):
    with peers.threads(threads):
        return task("hetGPy")


def comparison(task, try_all_cores):
    """The cells of a row: hetGPy's seconds, then ours with how many times faster they are."""
    elapsed, peer = timed(lambda: in_fresh_process(peer_on_threads, task, 1))
    if try_all_cores:
        with contextlib.suppress(TimeoutError):  # by then it has lost to one thread
            on_all = in_fresh_process(peer_on_threads, task, os.cpu_count(), timeout=elapsed)
            peer = min(peer, on_all)
    own = [in_fresh_process(task, method) for method in OURS]
    return f"{peer:.3g}", *(f"{seconds:.3g} ({peer / seconds:.1f})" for seconds in own)


def peer_rows(cases):
    splits = {name: read_case(cases, name)[0] for name in ("motorcycle", "sir", "ato")}
    for name, split in splits.items():
        yield f"Fit `{name}`", *comparison(partial(fit, split), True)
    yield "IMSPE, horizon 5, on `sir`", *comparison(partial(lookahead, splits["sir"]), False)
    yield "The guide's design, 10 runs to 150", *comparison(guide_loop, False)


def many_runs():
    """The seconds and the peak memory of a fit to 10 million runs on 200 sites."""
    random = np.random.default_rng(0)
    X = random.random((200, 2))[random.integers(200, size=10_000_000)]
    Y = np.sin(5 * X[:, 0]) + (0.1 + X[:, 1]) * random.standard_normal(len(X))
    return timed(lambda: HetGP(X, Y).fit())[0], peak_gigabytes()


def many_predictions(split):
    """The same for 100,000 predictions: of the mean alone, and then with the variances."""
    model = HetGP(split.train_X, split.train_Y).fit()
    X = np.random.default_rng(0).random((100_000, split.train_X.shape[1]))
    mean = timed(lambda: model.predict(X).mean)[0], peak_gigabytes()
    return mean, (timed(lambda: model.predict(X).total_variance)[0], peak_gigabytes())


def growth_rows(cases):
    mean, variance = in_fresh_process(many_predictions, read_case(cases, "ato")[0])
    for work, (seconds, gigabytes) in {
        "Fit 10 million runs on 200 sites": in_fresh_process(many_runs),
        "Predict 100,000 means from the `ato` fit": mean,
        "The same, with variances": variance,
    }.items():
        yield work, f"{seconds:.3g}", f"{gigabytes:.2f}"


TABLES = {
    "peers": (["Seconds (times faster)", "hetGPy", "HetGP", "Published model"], peer_rows),
    "growth": (["Work", "Seconds", "Peak GB"], growth_rows),
}
