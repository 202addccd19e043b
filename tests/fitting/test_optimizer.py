"""The quasi-Newton maximiser, on a quadratic with a known maximum and on a small GP."""

import numpy as np
import pytest
from scipy.optimize import minimize

from gpytorch_het import HetGP, HomGP
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.fitting.optimizer import Derivatives, maximize
from tests.helpers import close, runs

PEAK = np.array([3.0, -7.0, 0.5, 1.0])


class Quadratic:
    """A concave quadratic whose maximum, zero, is at `PEAK`.

    It reports ``curvature_scale`` times the diagonal of its true curvature, so the rest has to be
    learned.
    """

    def __init__(self, free=(True,) * 4, curvature_scale=1.0):
        root = np.random.default_rng(0).standard_normal((4, 4))
        self.matrix = root @ root.T + np.eye(4)
        self.curvature = curvature_scale * np.diag(self.matrix.diagonal())
        self.free = np.array(free)

    def __call__(self, x):
        return QuadraticPoint(self, x)


class QuadraticPoint:
    """A `Quadratic` evaluated at ``x``."""

    def __init__(self, quadratic, x):
        self.quadratic = quadratic
        self.x = x
        self.gradient = quadratic.matrix @ (PEAK - x)
        self.value = -0.5 * (PEAK - x) @ self.gradient

    def derivatives(self):
        quadratic = self.quadratic
        return Derivatives(self.gradient, quadratic.curvature, np.zeros(0), quadratic.free)


def gp_objective(kind):
    """Return the analytic objective of a small model, and its default start as a flat vector."""
    problem = Parameters(kind(*runs(25, fewest=4, most=8))).problem()
    objective = problem.objective(problem.start)
    return objective, objective.flatten(problem.start)


@pytest.mark.parametrize("curvature_scale", [0.01, 1.0, 100.0])
def test_it_reaches_the_maximum_of_a_quadratic(curvature_scale):
    result = maximize(Quadratic(curvature_scale=curvature_scale), np.zeros(4), 100, 1e-14)
    assert result.converged
    close(result.x, PEAK, 1e-5)
    close(result.value, 0.0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [HomGP, HetGP])
def test_it_reaches_the_same_optimum_as_scipy(kind):
    objective, start = gp_objective(kind)

    def loss(x):
        point = objective(x)
        return -point.value, -point.derivatives().gradient

    # The bounds only keep SciPy's trial steps where the objective can be computed.
    bounds = np.column_stack([start - 8, start + 8])
    expected = minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-13})
    result = maximize(objective, start, 200, 1e-8)
    assert result.converged
    close(result.value, -expected.fun, 0, atol=1e-4)
    p = objective.num_hyperparameters
    close(result.x[:p], expected.x[:p], 0, atol=0.02)


def test_no_step_lowers_the_objective():
    # With so little curvature, full steps on the quadratic overshoot and must be shortened.
    for objective, start in (gp_objective(HetGP), (Quadratic(curvature_scale=0.01), PEAK + 0.1)):
        results = [maximize(objective, start, limit, 1e-12) for limit in range(12)]
        values = [result.value for result in results]
        assert values == [objective(result.x).value for result in results]
        assert values == sorted(values)
        assert values[-1] > values[0] == objective(start).value


def test_fixed_coordinates_stay_and_the_others_are_optimized():
    free = np.array([True, False, True, False])
    quadratic, start = Quadratic(free), np.array([0.1, 0.2, 0.3, 0.4])
    result = maximize(quadratic, start, 100, 1e-14)
    assert result.converged
    assert result.x[~free].tolist() == start[~free].tolist()
    close(quadratic(result.x).gradient[free], [0, 0], atol=1e-5)


def test_running_out_of_iterations_is_not_convergence():
    result = maximize(Quadratic(), np.zeros(4), 2, 1e-14)
    assert not result.converged
    assert result.iterations == 2


def test_a_failed_line_search_far_from_the_maximum_is_not_convergence():
    quadratic, start = Quadratic(), np.zeros(4)

    def defined_only_at_start(x):
        if (x != start).any():
            raise np.linalg.LinAlgError
        return quadratic(x)

    result = maximize(defined_only_at_start, start, 100, 1e-6)
    assert not result.converged
    assert result.x.tolist() == start.tolist()
    assert result.value == quadratic(start).value


def test_a_start_that_cannot_be_evaluated_is_not_convergence():
    result = maximize(Quadratic(), np.full(4, np.nan), 100, 1e-6)
    assert not result.converged
    assert result.value == -np.inf
    assert result.iterations == 0
