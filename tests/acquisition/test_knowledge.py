import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean, qKnowledgeGradient
from botorch.optim import optimize_acqf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gpytorch_het import SequentialDesign
from gpytorch_het.acquisition import KnowledgeGradient
from gpytorch_het.acquisition.knowledge import log_rise_of_maximum
from tests.acquisition.criteria import fitted
from tests.helpers import BOUNDS, DenseGP, close, points, runs, tensor

LEVELS = (np.arange(200_000) + 0.5) / 200_000
NORMAL, STUDENT = stats.norm.ppf(LEVELS), stats.t.ppf(LEVELS, 9, scale=(7 / 9) ** 0.5)


@given(st.lists(st.tuples(st.integers(-4, 4), st.integers(-3, 3)), min_size=1, max_size=8))
def test_the_rise_of_a_maximum_of_lines_with_ties(lines):
    heights, slopes = np.array(lines, dtype=float).T
    for df, z in ((None, NORMAL), (9.0, STUDENT)):
        expected = (heights + np.outer(z, slopes)).max(axis=1).mean() - heights.max()
        close(log_rise_of_maximum(tensor(heights), tensor(slopes), df).exp(), expected, atol=1e-3)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("waiting", [0, 2])
def test_equals_the_average_over_outcomes_of_the_dense_gp(maximize, waiting):
    model, pending, sign = fitted(), points(waiting, seed=4), 1 if maximize else -1
    dense = DenseGP.like(model, *runs())
    dense = dense.given(pending, dense.posterior(pending)[0], model.noise(pending))
    criterion = KnowledgeGradient(model, maximize, X_pending=pending if waiting else None)
    for x in torch.cat([points(6), model.replicates.sites[:3]]):
        choices, noise = torch.cat([model.replicates.sites, pending, x[None]]), model.noise(x[None])
        mean, covariance = dense.posterior(choices)
        outcome = mean[-1:] + np.sqrt(covariance[-1, -1] + noise.numpy())
        slope = dense.given(x[None], outcome, noise).posterior(choices)[0] - mean
        best = (sign * (mean + np.outer(NORMAL, slope))).max(axis=1)
        close(criterion(x[None, None])[0], best.mean() - (sign * mean).max(), atol=5e-3)


def test_agrees_with_botorch_in_a_box():
    model, grid = fitted(), points(200)
    criterion = KnowledgeGradient(model, bounds=BOUNDS)
    x = grid[criterion(grid[:, None]).argmax()][None, None]
    fine = torch.cartesian_prod(*[torch.linspace(*ends, 25).double() for ends in BOUNDS.T])
    theirs = qKnowledgeGradient(model, num_fantasies=128)
    # Its value is that of the best choice in each fantasy, here found on a grid.
    means = model.fantasize(x, theirs.sampler).posterior(fine).mean[:, 0, :, 0]
    value = theirs(torch.cat([x, fine[means.argmax(dim=-1)][None]], dim=1))
    close(criterion(x), value - model.predict(fine).mean.max(), 0.1)


def test_the_best_anywhere_is_the_peak_of_the_posterior_mean():
    design = SequentialDesign(BOUNDS, "maximize").tell(*runs())
    best, mean = design.best(anywhere=True), PosteriorMean(design.model)
    peak = optimize_acqf(mean, BOUNDS, 1, 10, 512, retry_on_optimization_warning=False)[1]
    assert best.prediction.mean >= max(peak - 1e-3, design.best().prediction.mean)
    assert ((BOUNDS[0] <= best.X) & (BOUNDS[1] >= best.X)).all()
