"""The skewed Student-t, against quadrature and SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad

from gpytorch_het.linalg.skew_t import SkewStudentT
from tests.helpers import close


def integral(shape, power, upper=np.inf):
    mode = min(shape.quantile(1 / (1 + np.exp(2 * shape.skew))), upper)
    pieces = (-np.inf, mode), (mode, upper)
    return sum(quad(lambda z: z**power * np.exp(shape.log_prob(z)), *ends)[0] for ends in pieces)


@given(st.floats(-1.2, 1.2), st.floats(0, 0.25), st.floats(0.01, 0.99))
def test_it_is_a_standardised_density_with_these_quantiles(skew, tail, probability):
    shape = SkewStudentT(skew, tail)
    close([integral(shape, power) for power in range(3)], [1, 0, 1], 1e-5)
    close(integral(shape, 0, shape.quantile(probability)), probability, atol=1e-6)
    nodes, weights = shape.rule
    close([weights @ nodes, weights @ nodes**2], [0, 1], 2e-3)


def test_the_normal_and_the_student_t_are_special_cases():
    z = np.linspace(-5, 5, 11)
    close(SkewStudentT().log_prob(z), stats.norm.logpdf(z), 1e-4)
    close(SkewStudentT(0, 0.2).log_prob(z), stats.t.logpdf(z, 5, scale=0.6**0.5))
