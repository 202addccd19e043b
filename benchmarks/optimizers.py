"""The two hand-written optimisers against SciPy's and BoTorch's L-BFGS-B on the same objectives."""

from unittest import mock

import numpy as np
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from scipy.optimize import minimize

import gpytorch_het as het
from benchmarks.common import median_time, parser, print_table, read_case
from benchmarks.local import borehole
from benchmarks.real_data import PUBLISHED
from gpytorch_het.diagnostics import evaluate
from gpytorch_het.fitting.optimizer import Ascent, try_point
from gpytorch_het.local.likelihood import NUGGET_RANGE, PRIOR_SPREADS


def scipy_ascend(objective, x, max_iterations, tolerance):
    def loss(x):
        point = try_point(objective, x)
        return (1e10, 0 * x) if point is None else (-point.value, -point.slope().gradient)

    # It stops once a step gains a tenth of what ours must promise.
    options = {"maxiter": 5 * max_iterations, "ftol": 0.1 * tolerance / (1 + abs(loss(x)[0]))}
    found = minimize(loss, x, jac=True, method="L-BFGS-B", options=options)
    return Ascent(found.x, -found.fun, True, found.nit, np.eye(0))


def botorch_local_fit(local, start, centre, free):
    precision = np.array([PRIOR_SPREADS[0]] * (len(free) - 1) + [PRIOR_SPREADS[1]]) ** -2.0

    def loss(x, batch_indices):
        with np.errstate(all="ignore"):
            value, gradient, _ = local.take(batch_indices).value_and_slope(x)
        value = np.nan_to_num(0.5 * (x - centre) ** 2 @ precision - value, nan=1e10)
        return value, np.nan_to_num(precision * (x - centre) - gradient) * free

    bounds = [(None, None)] * (len(free) - 1) + [np.log(NUGGET_RANGE)]
    ends, values, _ = fmin_l_bfgs_b_batched(
        loss, start, bounds, factr=None, ftol=1e-4, pass_batch_indices=True
    )
    return ends, -values


def row(name, target, rival, work, quality):
    own = median_time(work, 3), quality(work())
    with mock.patch(f"gpytorch_het.{target}", rival):
        other = median_time(work, 3), quality(work())
    return name, f"{own[0]:.3g}", f"{other[0]:.3g}", f"{other[0] / own[0]:.1f}", own[1], other[1]


def rows(cases):
    for name in ("motorcycle", "sir", "ato"):
        split = read_case(cases, name)[0]
        yield row(
            f"Fit `{name}`",
            "fitting.problem.ascend",
            scipy_ascend,
            lambda split=split: het.HetGP(*split[:2], robust=False, **PUBLISHED).fit(),
            lambda model, split=split: f"NLPD {evaluate(model, *split[2:]).nlpd:.3f}",
        )
    X, Y, test_X, test_Y = borehole()
    model = het.LocalGP(X, Y, method="nn").fit()
    yield row(
        "500 local fits, borehole",
        "local.likelihood.Neighbourhoods.fit",
        botorch_local_fit,
        lambda: model.predict(test_X),
        lambda found: f"RMSE {np.std(found.mean.numpy() - test_Y):.3f}",
    )


if __name__ == "__main__":
    header = ["Work", "Own, s", "L-BFGS-B, s", "Times slower", "Own", "L-BFGS-B"]
    print_table(header, rows(parser(__doc__).parse_args().cases))
