"""LocalGP: beside laGP's stated figures, Table 1 of Gramacy and Apley (2015), and at scale."""

import numpy as np
from scipy.stats import qmc

from benchmarks.common import Split, in_fresh_process, peak_gigabytes, timed
from benchmarks.pieces import grid
from gpytorch_het import LocalGP
from gpytorch_het.diagnostics import evaluate
from gpytorch_het.problems import SIR

SEEDS = range(3)
BOREHOLE_BOX = np.array(
    [
        [0.05, 100, 63070, 63.1, 990, 700, 1120, 9855],
        [0.15, 5000, 115600, 116, 1110, 820, 1680, 12045],
    ]
)


def borehole(runs=4000, tests=500, seed=0):
    """Return a split of the borehole function, on a Latin hypercube in the unit cube."""
    X = qmc.LatinHypercube(8, seed=seed).random(runs + tests)
    rw, r, Tu, Tl, Hu, Hl, L, Kw = qmc.scale(X, *BOREHOLE_BOX).T
    ratio = np.log(r / rw)
    Y = 2 * np.pi * Tu * (Hu - Hl) / (ratio * (1 + 2 * L * Tu / (ratio * rw**2 * Kw) + Tu / Tl))
    return Split(X[:runs], Y[:runs], X[runs:], Y[runs:])


def herbie_grid(seed=0):
    """Return a split of the surface in the paper's §3.4, with a 201 × 201 training grid."""

    def surface(X):
        w = np.exp(-((X - 1) ** 2)) + np.exp(-0.8 * (X + 1) ** 2) - 0.05 * np.sin(8 * (X + 0.1))
        return -w.prod(axis=1)

    X = np.stack(np.meshgrid(*[np.linspace(-2, 2, 201)] * 2), axis=-1).reshape(-1, 2)
    test_X = np.random.default_rng(seed).uniform(-2, 2, (1000, 2))
    return Split(X, surface(X), test_X, surface(test_X))


def run(split, fixed=None, **options):
    """Return the seconds that it takes to build, fit and predict, and the test scores."""

    def work():
        model = LocalGP(split.train_X, split.train_Y, **options).fix(**(fixed or {})).fit()
        return evaluate(model, split.test_X, split.test_Y)

    return timed(work)


def lagp_rows():
    """Yield the rows that compare LocalGP's time and error with laGP's stated ones."""
    # Seconds and RMSE of laGP 1.5-9 on two threads of the same kind of machine; not rerun here.
    for name, build, options, seconds, rmse in (
        ("Borehole, `scale=False`", borehole, {"scale": False}, 22, 0.575),
        ("Borehole, default", borehole, {}, 35, 0.036),
        ("201 × 201 grid, default", herbie_grid, {}, 29, 0.00055),
    ):
        times, scores = zip(*(run(build(seed=seed), **options) for seed in SEEDS), strict=True)
        ours = np.median(times)
        error = np.mean([score.rmse for score in scores])
        yield name, seconds, rmse, f"{ours:.2f}", f"{error:.2g}", f"{seconds / ours:.0f}"


# The paper's settings: a zero mean, a small fixed nugget, and θ = 2ℓ² = 0.7 without fits.
HELD = {"mean": 0.0, "nugget": 1e-4}
NO_FIT = HELD | {"lengthscale": 0.35**0.5}
# Each method's RMSE in the paper's Table 1, its fixed hyperparameters and its options.
PAPER = {
    "alc2": (0.884, HELD, {"stages": 2}),
    "mspe2": (0.889, HELD, {"stages": 2, "method": "mspe"}),
    "nnbig": (1.018, HELD, {"method": "nn", "size": 200}),
    "alc": (1.172, HELD, {}),
    "mspe": (1.172, HELD, {"method": "mspe"}),
    "nn": (2.920, HELD, {"method": "nn"}),
    "mspe.nomle": (3.040, NO_FIT, {"method": "mspe"}),
    "alc.nomle": (3.075, NO_FIT, {}),
    "nnbig.nomle": (3.246, NO_FIT, {"method": "nn", "size": 200}),
    "nn.nomle": (7.388, NO_FIT, {"method": "nn"}),
}


def paper_error(name, seed):
    """Return the RMSE of one of the paper's methods on one design."""
    _, fixed, options = PAPER[name]
    return run(borehole(seed=seed), fixed, scale=False, num_candidates=1050, **options)[1].rmse


def paper_rows():
    """Yield the rows that compare each method's error with the paper's."""
    for name, errors in zip(PAPER, grid(paper_error, PAPER, SEEDS), strict=True):
        yield name, f"{PAPER[name][0]:.3f}", f"{errors.mean():.3f}"


def million_borehole():
    """Return the rows for a million runs of the borehole function."""
    split = borehole(1_000_000, 1000)
    seconds, model = timed(lambda: LocalGP(split.train_X, split.train_Y).fit())
    rows = [("Borehole: build and fit", f"{seconds:.1f}", "")]
    seconds, scores = timed(lambda: evaluate(model, split.test_X, split.test_Y))
    rows.append(("Borehole: 1,000 predictions", f"{seconds:.1f}", f"RMSE {scores.rmse:.2g}"))
    return [(*row, f"{peak_gigabytes():.2f}") for row in rows]


def million_epidemics():
    """Return the row for ten runs of the SIR simulator at each of 100,000 sites."""
    simulator, random = SIR(seed=0), np.random.default_rng(0)
    grid = np.stack(np.meshgrid(np.arange(1200, 1801), np.arange(201)), axis=-1).reshape(-1, 2)
    sites, test_X = np.split(grid[random.permutation(len(grid))[:105_000]], [100_000])
    X = sites.repeat(10, axis=0)
    seconds, scores = run(Split(X, simulator(X), test_X, simulator(test_X)))
    # What normal predictions with the true mean and variance would score, from 200 runs a point.
    outputs = simulator(np.tile(test_X, (200, 1))).reshape(200, -1).numpy()[:, test_X[:, 1] > 0]
    ideal = np.mean(0.5 * np.log(2 * np.pi * np.e * outputs.var(axis=0, ddof=1)))
    quality = f"NLPD {scores.nlpd:.3f} (true moments {ideal:.3f}), coverage {scores.coverage:.1%}"
    case = "SIR, 100,000 sites: fit, 5,000 predictions"
    return [(case, f"{seconds:.1f}", quality, f"{peak_gigabytes():.2f}")]


def million_rows():
    """Yield the rows for a million runs, with each case in its own process to measure memory."""
    for work in (million_borehole, million_epidemics):
        yield from in_fresh_process(work)


TABLES = {
    "lagp": (
        ["Case", "laGP s (stated)", "laGP RMSE (stated)", "Seconds", "RMSE", "Times faster"],
        lagp_rows,
    ),
    "paper": (["Method", "Published RMSE", "RMSE"], paper_rows),
    "million": (["One million runs", "Seconds", "Held out", "Peak GB"], million_rows),
}
