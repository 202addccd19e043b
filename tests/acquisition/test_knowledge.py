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


def test_a_line_that_is_there_twice_adds_no_gain_and_no_gradient():
    intercepts, slopes = tensor([-6, 0, 0]), tensor([0, 1, 1 + 1e-8]).requires_grad_()
    rise = log_rise_of_maximum(intercepts, slopes, None).exp()
    close(rise, stats.norm.pdf(6) - 6 * stats.norm.sf(6), 1e-5)
    assert torch.autograd.grad(rise, slopes)[0].abs().max() < 1e-8


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(-4, 4), st.integers(-3, 3)), min_size=1, max_size=8))
def test_the_rise_of_a_maximum_of_lines_with_ties(lines):
    intercepts, slopes = np.array(lines, dtype=float).T
    for df, z in ((None, NORMAL), (9.0, STUDENT)):
        expected = (intercepts + np.outer(z, slopes)).max(axis=1).mean() - intercepts.max()
        close(
            log_rise_of_maximum(tensor(intercepts), tensor(slopes), df).exp(), expected, atol=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("num_pending", [0, 2])
def test_equals_the_average_over_outcomes_of_the_dense_gp(maximize, num_pending):
    model, pending, sign = fitted(average=False), points(num_pending, seed=4), 1 if maximize else -1
    dense = DenseGP.like(model, *runs())
    dense = dense.given(pending, dense.posterior(pending)[0], model.noise(pending))
    criterion = KnowledgeGradient(model, maximize, X_pending=pending if num_pending else None)
    for x in torch.cat([points(6), model.replicates.sites[:3]]):
        choices, noise = torch.cat([model.replicates.sites, pending, x[None]]), model.noise(x[None])
        mean, covariance = dense.posterior(choices)
        outcome = mean[-1:] + np.sqrt(covariance[-1, -1] + noise.numpy())
        slope = dense.given(x[None], outcome, noise).posterior(choices)[0] - mean
        best = (sign * (mean + np.outer(NORMAL, slope))).max(axis=1)
        close(criterion(x[None, None])[0], best.mean() - (sign * mean).max(), atol=5e-3)


def best_run(criterion):
    grid = points(200)
    return grid[criterion(grid[:, None]).argmax()][None]


def test_agrees_with_botorch():
    model, criterion = fitted(), KnowledgeGradient(fitted())
    x, theirs = best_run(criterion), qKnowledgeGradient(model, num_fantasies=4096)
    # Its value is that of the best choice in each fantasy, which it takes as further inputs.
    choices = torch.cat([model.replicates.sites, x])
    means = model.fantasize(x, theirs.sampler).posterior(choices).mean[..., 0]
    value = theirs(torch.cat([x, choices[means.argmax(dim=-1)]])[None])
    close(criterion(x[None]), value - model.predict(choices).mean.max(), 0.05, atol=0.02)


@pytest.mark.slow
def test_in_a_box_it_is_near_the_value_on_a_fine_grid():
    model, criterion = fitted(), KnowledgeGradient(fitted(), bounds=BOUNDS)
    x = best_run(criterion)
    fine = torch.cartesian_prod(*[torch.linspace(*ends, 150).double() for ends in BOUNDS.T])
    here, before = model.predict(x), model.predict(fine).mean
    after = model.condition_on_observations(x, (here.mean + here.total_variance.sqrt())[None])
    slope, z = after.predict(fine).mean - before, NORMAL[50::100]
    expected = np.mean([(before + each * slope).max() for each in z]) - before.max()
    close(criterion(x[None])[0], expected, 0.2, atol=0.05)


def test_the_best_anywhere_is_the_peak_of_the_posterior_mean():
    design = SequentialDesign(BOUNDS, "maximize").tell(*runs())
    best, mean = design.best(anywhere=True), PosteriorMean(design.model)
    peak = optimize_acqf(mean, BOUNDS, 1, 10, 512, retry_on_optimization_warning=False)[1]
    assert best.prediction.mean >= max(peak - 1e-3, design.best().prediction.mean)
    assert ((BOUNDS[0] <= best.X) & (BOUNDS[1] >= best.X)).all()
