"""The two hand-written optimisers against SciPy's and BoTorch's L-BFGS-B on the same objectives."""

from unittest import mock

import numpy as np
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from scipy.optimize import minimize

import gpytorch_het as het
from benchmarks.common import median_time, read_case, timed
from benchmarks.local import borehole
from benchmarks.real_data import PUBLISHED
from gpytorch_het.diagnostics import evaluate
from gpytorch_het.fitting.optimizer import OptimizationResult, try_point
from gpytorch_het.local.likelihood import NUGGET_RANGE, PRIOR_SCALES


def scipy_maximize(objective, x, max_iterations, tolerance):
    """Do the work of `optimizer.maximize` with SciPy's L-BFGS-B."""

    def loss(x):
        point = try_point(objective, x)
        if point is None:
            return 1e10, 0 * x
        return -point.value, -point.derivatives().gradient

    # It stops once a step gains a tenth of our tolerance, which is on the expected gain.
    options = {"maxiter": 5 * max_iterations, "ftol": 0.1 * tolerance / (1 + abs(loss(x)[0]))}
    result = minimize(loss, x, jac=True, method="L-BFGS-B", options=options)
    return OptimizationResult(result.x, -result.fun, True, result.nit, np.eye(0))


def botorch_local_fit(local, start, centre, free):
    precision = np.array([PRIOR_SCALES[0]] * (len(free) - 1) + [PRIOR_SCALES[1]]) ** -2.0

    def loss(x, batch_indices):
        with np.errstate(all="ignore"):
            value, gradient, _ = local.take(batch_indices).log_likelihood_and_derivatives(x)
        value = np.nan_to_num(0.5 * (x - centre) ** 2 @ precision - value, nan=1e10)
        return value, np.nan_to_num(precision * (x - centre) - gradient) * free

    bounds = [(None, None)] * (len(free) - 1) + [np.log(NUGGET_RANGE)]
    ends, values, _ = fmin_l_bfgs_b_batched(
        loss, start, bounds, factr=None, ftol=1e-4, pass_batch_indices=True
    )
    return ends, -values


def row(name, target, replacement, work, quality):
    """Return the times and qualities of ``work``, as it is and with ``target`` replaced."""

    def measure():
        first, result = timed(work)  # a short call is repeated
        return (first if first > 3 else median_time(work, 3)), quality(result)

    own_seconds, own_quality = measure()
    with mock.patch(f"gpytorch_het.{target}", replacement):
        other_seconds, other_quality = measure()
    times = f"{own_seconds:.3g}", f"{other_seconds:.3g}", f"{other_seconds / own_seconds:.1f}"
    return name, *times, own_quality, other_quality


def rows(cases):
    """Yield the table's rows: three global fits, then the local ones."""
    for name in ("motorcycle", "sir", "ato"):
        split = read_case(cases, name)[0]
        yield row(
            f"Fit `{name}`",
            "fitting.problem.maximize",
            scipy_maximize,
            lambda split=split: het.HetGP(*split[:2], robust=False, **PUBLISHED).fit(),
            lambda model, split=split: f"NLPD {evaluate(model, *split[2:]).nlpd:.3f}",
        )
    X, Y, test_X, test_Y = borehole()
    model = het.LocalGP(X, Y, method="nn").fit()
    yield row(
        "500 local fits, borehole",
        "local.likelihood.LocalGPBatch.fit",
        botorch_local_fit,
        lambda: model.predict(test_X),
        lambda found: f"RMSE {np.std(found.mean.numpy() - test_Y):.3f}",
    )


HEADER = ["Work", "Own, s", "L-BFGS-B, s", "Times slower", "Own", "L-BFGS-B"]
TABLES = {"seconds": (HEADER, rows)}
