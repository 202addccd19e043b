"""Main effects, and the prior that pools lengthscales over inputs and labels."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gpytorch_het import HetGP, priors
from gpytorch_het.data.inputs import input_slices
from gpytorch_het.exact.parameters import Parameters
from tests.dense_draws import kernel, log_noise_posterior, same_site
from tests.fitting.test_analytic import assert_analytic_equals_autograd
from tests.helpers import close, runs, tensor

INPUTS = [slice(0, 1), slice(1, 4), slice(4, 5)]


def labelled_runs():
    """Runs with a category of three labels between two numbers."""
    X, Y = runs(12, most=3)
    labels = torch.eye(3).double()[X[:, 0].unique(return_inverse=True)[1] % 3]
    return torch.cat([X[:, :1], labels, X[:, 1:]], dim=-1), Y + labels @ tensor([0, 150, -90])


def pooled_covariance(spread, has_main_effects=False):
    """Of the log lengthscales of `INPUTS`: a part for all, one per input and one per label."""
    by_input = (priors.INPUT_SPREAD if has_main_effects else spread) ** 2
    by_label = priors._LABEL_SPREAD**2
    same_input = same_site(np.array([[0], [1], [1], [1], [2]]))
    return spread**2 - by_input + by_input * same_input + by_label * np.diag([0, 1, 1, 1, 0])


def dense_objective(problem, values, x, y):
    """The bound on the log density of the N runs, plus the log priors."""
    total = 0.0
    for term in problem.priors:
        if term.name in values:
            is_pooled = term.name.endswith("lengthscale") and len(term.loc) > 1
            pooled = pooled_covariance(term.scale, "main_effects" in problem.start)
            covariance = pooled if is_pooled else term.scale**2
            excess = values[term.name] - (values[term.reference] if term.reference else 0)
            total += stats.multivariate_normal.logpdf(excess, term.loc, covariance)

    log_noise = np.full(len(x), values["noise"][0])
    if "latents" in values:
        sites = problem.data.sites.numpy()
        membership = np.isclose(x[:, None], sites).all(axis=-1)
        counts = membership.sum(axis=0)
        mean, covariance = log_noise_posterior(values, sites, counts, sites, INPUTS)
        prior, gap = kernel(values, sites, sites, INPUTS, "noise_"), mean - values["noise"]
        ratio = np.linalg.solve(prior, covariance)
        twice_kl = np.trace(ratio) + gap @ np.linalg.solve(prior, gap) - len(gap)
        twice_kl -= np.linalg.slogdet(ratio)[1]
        total -= twice_kl / 2 + counts @ covariance.diagonal() / 4
        log_noise = membership @ (mean - covariance.diagonal() / 2)

    matrix = kernel(values, x, x, INPUTS) + np.diag(np.exp(log_noise))
    matrix += np.exp(values.get("site_effect", -np.inf)) * same_site(x)
    return total + stats.multivariate_normal.logpdf(y - values["mean"], cov=matrix)


@pytest.mark.parametrize("noise", ["field", "constant"])
@pytest.mark.parametrize(
    "options", [{}, {"isotropic": True}, {"warp": True, "site_effect": True}], ids=str
)
def test_the_objective_with_main_effects_and_its_gradient(options, noise):
    (X, Y), random = labelled_runs(), np.random.default_rng(0)
    if "isotropic" in options:  # the inputs must then share their units
        X = (X - X.amin(dim=0)) / (X.amax(dim=0) - X.amin(dim=0))
    model = HetGP(X, Y, robust=False, **options)
    problem = Parameters(model).problem(["main_effects", "noise_main_effects"])
    assert list(problem.inputs) == INPUTS
    values = {
        name: value + 0.4 * random.standard_normal(len(value))
        for name, value in problem.start.items()
        if noise == "field" or not name.startswith(("noise_", "latents"))
    }
    objective = problem.objective(values)
    flat = objective.flatten(values)
    x, y = model.transform_inputs(X).numpy(), ((Y - Y.mean()) / Y.std()).numpy()
    close(objective(flat).value, dense_objective(problem, values, x, y), 1e-7)
    steps = 1e-5 * np.eye(len(flat))
    slopes = [(objective(flat + h).value - objective(flat - h).value) / 2e-5 for h in steps]
    close(objective(flat).derivatives().gradient, slopes, 1e-6)


def test_gpytorch_has_the_pooled_prior_of_the_analytic_objective():
    assert_analytic_equals_autograd(HetGP(*labelled_runs(), robust=False))


@pytest.mark.parametrize("label", ["raw_lengthscale_prior", "ratio_prior"])
def test_the_density_and_the_samples_of_the_pooled_prior(label):
    model = HetGP(*labelled_runs(), robust=False)
    (prior,) = (each for name, _, each, _, _ in model.named_priors() if name.endswith(label))
    centre, covariance = prior.loc[0].numpy(), pooled_covariance(prior.scale[0, 0].item())
    samples = prior.sample(torch.Size([40_000]))
    expected = stats.multivariate_normal.logpdf(samples[:5, 0], centre, covariance)
    close(prior.log_prob(samples[:5]).sum(dim=(1, 2)), expected)
    close(samples[:, 0].mean(dim=0), centre, atol=0.05)
    close(samples[:, 0].T.cov(), covariance, 0.04)


@given(st.lists(st.integers(-1, 5), min_size=1, max_size=6), st.integers(0, 1000))
def test_input_slices_finds_the_categories(kinds, seed):
    """A kind is a number of labels; or 1 for a switch, 0 for a number, -1 for a count."""
    random, blocks = np.random.default_rng(seed), []
    for kind in kinds:
        if kind > 1:
            blocks.append(np.eye(kind)[random.permutation(np.arange(40) % kind)])
        elif kind == 1:
            blocks.append(random.permutation(np.arange(40) % 2)[:, None])
        else:
            blocks.append(random.permutation(np.arange(40) % 3)[:, None] * (1 if kind else 0.37))
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    assert input_slices(tensor(np.hstack(blocks))) == list(map(slice, edges, edges[1:]))


@given(st.lists(st.lists(st.integers(0, 1), min_size=5, max_size=5), min_size=1, max_size=4))
def test_input_slices_covers_each_column_once_and_joins_only_labels(rows):
    sites = tensor(rows)
    found = input_slices(sites)
    assert [column for each in found for column in range(5)[each]] == list(range(5))
    assert all(
        sites[:, each].sum(dim=1).eq(1).all() for each in found if each.stop > each.start + 1
    )


def kilns(labels, effects, declared, random):
    """A table of the strength of bricks, by the kiln that fired them and its heat."""
    heat = random.uniform(900, 1200, len(labels))
    strength = 4e4 + 2000 * np.sin(heat / 70) + effects[labels]
    kiln = pd.Categorical([f"kiln {k}" for k in labels], [f"kiln {k}" for k in range(declared)])
    table = pd.DataFrame({"heat": heat, "kiln": kiln})
    return table.assign(strength=strength + random.normal(0, 150, len(labels))), strength


@pytest.mark.slow
def test_a_label_without_runs_is_predicted_as_a_typical_one():
    random = np.random.default_rng(0)
    effects = 1000 * stats.norm.ppf((np.arange(8) + 0.5) / 8)
    table, _ = kilns(np.arange(40) % 8, effects, 9, random)
    model = HetGP(table, "strength", robust=False).fit()
    for heat in (960.0, 1050.0, 1140.0):
        found = model.predict({"heat": heat, "kiln": [f"kiln {k}" for k in range(9)]})
        typical = 4e4 + 2000 * np.sin(heat / 70)
        lower, upper = found.interval(latent=True)
        assert abs(found.mean[-1] - typical) < 500
        assert found.variance[-1] > 4 * found.variance[:-1].max()
        assert lower[-1] < typical + effects.min() < typical + effects.max() < upper[-1]
        assert upper[-1] - lower[-1] < 3 * np.ptp(effects)


@pytest.mark.slow
def test_many_runs_of_two_labels_do_not_make_it_sure_of_a_third():
    """The two labels are one sample of how far labels differ, however often they are run."""
    random, ratios = np.random.default_rng(0), []
    for _ in range(4):
        table, _ = kilns(np.arange(160) % 2, np.array([-500, 500]), 3, random)
        averaged, single = (
            HetGP(table, "strength", robust=False, average=average)
            .fit()
            .predict({"heat": 1050.0, "kiln": ["kiln 0", "kiln 2"]})
            for average in (True, False)
        )
        ratios.append((averaged.variance / single.variance).sqrt().numpy())
    seen, unseen = np.median(ratios, axis=0)
    assert 0.7 < seen < 1.4
    assert unseen > 1.1


@pytest.mark.slow
def test_forty_labels_are_learned_from_fifty_rows():
    random = np.random.default_rng(0)
    effects = random.normal(0, 1000, 40)
    table, _ = kilns(np.arange(50) % 40, effects, 40, random)
    new, truth = kilns(np.arange(200) % 40, effects, 40, random)
    found = HetGP(table, "strength", robust=False).fit().predict(new[["heat", "kiln"]])
    error = np.sqrt(np.mean((found.mean.numpy() - truth) ** 2))
    lower, upper = (end.numpy() for end in found.interval())
    assert error < 0.65 * effects.std()  # which is the least error if the labels are ignored
    assert np.mean((lower < new.strength) & (new.strength < upper)) > 0.65


@pytest.mark.slow
def test_labels_without_runs_are_all_predicted_alike():
    random = np.random.default_rng(0)
    table, _ = kilns(np.arange(30) % 5, random.normal(0, 1000, 5), 9, random)
    model = HetGP(table, "strength", robust=False).fit()
    found = model.predict({"heat": 1000.0, "kiln": [f"kiln {k}" for k in range(5, 9)]})
    for values in (found.mean, found.variance, found.noise):
        close(values, values[:1].expand(4))
