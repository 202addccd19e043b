"""The skew and the tails of a run are learned from the shape of its residuals, not their size."""

import numpy as np
import pytest

from gpytorch_het.fitting.residual_shape import fit_shape
from gpytorch_het.linalg.skew_t import SkewStudentT
from tests.helpers import close

PROBABILITIES = (np.arange(3000) + 0.5) / 3000


@pytest.mark.parametrize("size", [1, 0.6])
@pytest.mark.parametrize(("skew", "tail"), [(0, 0), (0, 0.12), (0.4, 0.1), (-0.3, 0.2)])
def test_residuals_that_are_too_small_do_not_make_the_tail_heavier(skew, tail, size):
    residuals = size * SkewStudentT(skew, tail).quantile(PROBABILITIES)
    found = fit_shape(residuals, np.ones(3000), tail_floor=0)
    close([found.skew, found.tail], [skew, tail], rtol=0, atol=0.02)
