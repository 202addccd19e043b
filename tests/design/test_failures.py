"""The classifier of failure, and campaigns that it steers."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from gpytorch_het import Choice, SequentialDesign
from gpytorch_het.design.planning.failures import FailureClassifier
from gpytorch_het.space.search_space import SearchSpace
from tests.helpers import BOUNDS, close, points, tensor


def classifier_of(X, has_failed):
    return FailureClassifier(SearchSpace(BOUNDS), X[~has_failed], X[has_failed])


def exact_success(classifier, X, has_failed, new):
    """A ratio of orthant probabilities, by Monte Carlo, under the fitted kernel."""
    both = torch.cat([X, new])
    covariance = classifier._covariance(both, both).numpy() + np.eye(len(both))
    draws = stats.qmc.MultivariateNormalQMC(np.zeros(len(both)), covariance, rng=0).random(2**18)
    agrees = ((draws[:, : len(X)] < 0) == has_failed.numpy()).all(axis=1)
    return (draws[agrees, len(X) :] > 0).mean(axis=0)


@pytest.mark.slow
def test_the_probabilities_are_those_of_the_exact_posterior():
    X, new = points(6), points(8, seed=2)
    has_failed = X[:, 0] > X[:, 0].median()
    classifier = classifier_of(X, has_failed)
    close(classifier.log_success(new).exp(), exact_success(classifier, X, has_failed, new), 0, 0.06)

    likeliest_to_fail = new[classifier.log_success(new).argmin(), None]
    updated = classifier.given_failure(likeliest_to_fail)
    X, has_failed = torch.cat([X, likeliest_to_fail]), torch.cat([has_failed, tensor([1]) > 0])
    close(updated.log_success(new).exp(), exact_success(updated, X, has_failed, new), 0, 0.06)
    assert updated.log_success(likeliest_to_fail) < classifier.log_success(likeliest_to_fail)


def test_repeated_outcomes_give_their_share():
    X = points(2).repeat_interleave(40, dim=0)
    has_failed = torch.arange(80) % 40 < tensor([10, 36]).repeat_interleave(40)
    close(classifier_of(X, has_failed).log_success(X[::40]).exp(), [0.75, 0.1], 0, 0.03)


def test_failures_are_blamed_on_the_input_that_explains_them():
    X, new = points(60), points(200, seed=2)
    limit = BOUNDS[:, 0].mean()
    success = classifier_of(X, X[:, 0] > limit).log_success(new).exp()
    gaps = (new[:, 0] - limit) / (BOUNDS[1, 0] - BOUNDS[0, 0])
    assert success[gaps > 0.2].max() < 0.1 < 0.9 < success[gaps < -0.2].min()


def test_very_many_runs_that_fail_by_chance_mark_nothing():
    X = points(900)
    has_failed = torch.from_numpy(np.random.default_rng(0).random(900) < 0.1)
    success = classifier_of(X, has_failed).log_success(points(100, seed=2)).exp()
    assert 0.8 < success.median() < 0.99
    assert success.quantile(0.1) > 0.5


@pytest.mark.slow
@pytest.mark.long
def test_a_label_that_never_causes_a_failure_stays_within_reach():
    random = np.random.default_rng(0)

    def simulator(runs):
        values = 500 + (runs == "q").sum(axis=1) + random.normal(0, 0.1, len(runs))
        return values.where(~(runs == "bad").any(axis=1))

    space = {name: Choice(["p", "q", "bad"]) for name in "abcd"}
    design = SequentialDesign(space, goal="maximize")
    # Every run with "q" in the first place has failed, though that label was not the cause.
    told = pd.DataFrame([["q", "bad", "p", "p"], ["q", "p", "bad", "q"], ["q", "q", "p", "bad"]])
    design.tell(told.set_axis([*space], axis=1).assign(y=np.nan)).run(simulator, 60, q=6)
    assert design.best().X.iloc[0].tolist() == ["q"] * 4
    assert (design.ask(10) == "bad").any(axis=1).sum() <= 4  # unsteered, all would be


@pytest.mark.slow
def test_the_best_anywhere_is_not_where_runs_fail():
    x = np.linspace(0, 100, 26)
    y = np.where(x < 62, 1e3 + x + np.sin(6 * np.arange(26) ** 2), np.nan)
    design = SequentialDesign({"x": (0, 100)}, "maximize").tell({"x": x, "y": y})
    assert 55 < design.best(anywhere=True).X.x.item() < 62
    assert (design.ask(10).x > 70).sum() == 0
