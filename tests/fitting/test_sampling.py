"""The draws of the hyperparameters are from their posterior, and make calibrated predictions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import softmax

from gpytorch_het import HetGP, Replicates
from gpytorch_het.fitting import averaging
from gpytorch_het.fitting.normal_priors import NormalTerm
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.slice_sampling import slice_chain
from gpytorch_het.fitting.stacking import _loss, normal_crps, stacking_weights
from tests.dense_draws import kernel
from tests.helpers import BOUNDS, close, tensor

# The parts


def chain_states(log_density, size, count):
    chain = slice_chain(log_density, size, np.random.default_rng(0))
    return np.array(list(itertools.islice(chain, count)))


def test_the_chain_samples_a_skewed_bounded_and_curved_density():
    """The first coordinate is a shifted gamma, and the second is normal about its square."""

    def log_density(u):
        if u[0] <= -1:
            return -np.inf
        return 2 * np.log(u[0] + 1) - 4 * u[0] - 2 * (u[1] - u[0] ** 2) ** 2

    first, second = chain_states(log_density, 2, 8000).T
    assert stats.kstest(first, stats.gamma(3, -1, 0.25).cdf).statistic < 0.035
    assert stats.kstest(second - first**2, stats.norm(0, 0.5).cdf).statistic < 0.035


def test_a_step_under_the_standard_normal_takes_one_evaluation():
    calls = []
    chain_states(lambda u: calls.append(u) or -0.5 * u @ u, 3, 50)
    assert len(calls) == 1 + 50


def test_the_chain_stays_put_if_every_proposal_is_refused():
    assert not chain_states(lambda u: -np.inf if u.any() else 0.0, 2, 3).any()


@pytest.mark.parametrize(("error", "sd"), [(0, 40), (-700, 300), (2e-3, 5e-4)])
def test_crps_equals_its_integral(error, sd):
    below, _ = integrate.quad(lambda z: stats.norm.cdf(z) ** 2, -12, error / sd)
    above, _ = integrate.quad(lambda z: stats.norm.sf(z) ** 2, error / sd, 12)
    close(normal_crps(np.array(error), np.array(sd)), sd * (below + above), 1e-7)


@pytest.mark.parametrize("spread", [0.0, 4e4])
def test_the_gradient_of_the_stacking_loss_equals_differences(spread):
    random = np.random.default_rng(0)
    data = (
        random.dirichlet([1] * 3),
        random.normal(0, 300, (3, 20)),
        random.uniform(1e3, 1e5, (3, 20)),
    )
    arguments, logits = (*data, spread * random.random(20)), random.normal(size=3)
    ends = [[_loss(logits + h * e, *arguments)[0] for e in np.eye(3)] for h in (-1e-5, 1e-5)]
    close(_loss(logits, *arguments)[1], np.diff(ends, axis=0)[0] / 2e-5, 1e-6, 1e-7)


def stacked(log_evidences, errors, unit=1.0):
    """The weights of fits that each know the size of their errors."""
    errors = unit * np.array(errors)
    variances = errors.var(axis=1, keepdims=True) + 0 * errors
    return stacking_weights(np.array(log_evidences), errors, variances, 0 * errors[0])


def test_fits_that_predict_alike_are_weighted_by_their_evidence():
    errors, log_evidences = np.random.default_rng(0).normal(0, 300, 30), [-900, -901, -902.5]
    close(stacked(log_evidences, [errors] * 3), softmax(log_evidences), 1e-3)
    close(stacked([-900], [errors]), [1])


def test_clearly_better_predictions_outweigh_the_evidence_in_any_units():
    errors = np.random.default_rng(0).normal(0, [[300], [60]], (2, 200))
    weights = stacked([0, -30], errors)
    assert weights[1] > 0.8
    close(stacked([0, -30], errors, unit=1e-7), weights, 1e-3)
    assert stacked([0, -30], errors[::-1])[0] > 0.99


def test_fits_with_opposite_errors_share_the_weight():
    errors = np.random.default_rng(0).normal(0, 300, 400)
    close(stacked([0, -2], [errors, -errors]), [0.5, 0.5], atol=0.1)


# A model whose priors do not follow the data, so that its posterior is known exactly

INPUTS = [slice(0, 1), slice(1, 2)]
WIDTH = np.ptp(BOUNDS.numpy(), axis=0)
# The centre and the sd of each raw hyperparameter. The log lengthscales are correlated.
PRIORS = {
    "lengthscale": (np.log(0.4 * WIDTH), 1.0),
    "outputscale": (np.log([3e4]), 1.5),
    "mean": (np.array([5000.0]), 300.0),
    "noise": (np.log([3e3]), 1.5),
    "main_effects": (np.log([2e4, 2e4]), 1.5),
}
MIXING = np.array([[0.9, 0.4], [0.4, 0.9]])


def from_scores(z):
    """The raw values that standard normal scores, ``(..., 7)``, stand for under the priors."""
    parts = np.split(z, [2, 3, 4, 5], axis=-1)
    parts[0] = parts[0] @ MIXING
    return {
        name: centre + sd * part
        for (name, (centre, sd)), part in zip(PRIORS.items(), parts, strict=True)
    }


def scattered(count, random):
    return BOUNDS[0].numpy() + WIDTH * random.random((count, 2))


def function_at(values, X, random, prefix=""):
    """A draw of the GP without its mean."""
    matrix = kernel(values, X, X, INPUTS, prefix)
    root = np.linalg.cholesky(matrix + 1e-10 * matrix[0, 0] * np.eye(len(X)))
    return root @ random.standard_normal(len(X))


def estimate_and_draws(X, y):
    """The best estimate and the draws, each as stacked raw values and weights."""
    whitening = {"lengthscale": np.linalg.inv(MIXING)}
    terms = [NormalTerm(name, *prior, None, whitening.get(name)) for name, prior in PRIORS.items()]
    problem = Problem.of(Replicates.from_runs(X, y), names=list(PRIORS))
    problem = replace(problem, priors=terms, start=from_scores(np.zeros(7)))
    fitted = problem.optimize(problem.start, 100).values
    return [
        ({name: np.array([each[name] for each in values]) for name in PRIORS}, weights)
        for values, weights in (
            ([fitted], np.ones(1)),
            averaging.draw(problem, fitted, False, False),
        )
    ]


def runs_covariance(values, X):
    return kernel(values, X, X, INPUTS) + np.exp(values["noise"])[..., None] * np.eye(len(X))


def latent_moments(values, X, y, test_X):
    """The means and the variances under K stacked raw values, each ``(K, m)``."""
    cross = kernel(values, X, test_X, INPUTS)
    gain = np.linalg.solve(runs_covariance(values, X), cross)
    means = values["mean"] + np.einsum("knm,kn->km", gain, y - values["mean"])
    return means, kernel(values, X[:1], X[:1], INPUTS)[:, 0] - (gain * cross).sum(axis=1)


def mixture_moments(weights, means, variances):
    mean = weights @ means
    return mean, weights @ (variances + (means - mean) ** 2)


def outside(ranks, level):
    """The share of ranks that are outside the central interval."""
    return np.mean(np.abs(np.asarray(ranks) - 0.5) > level / 2)


def unevenness(ranks):
    """The largest gap between the distribution of the ranks and the uniform one."""
    return stats.kstest(np.ravel(ranks), "uniform").statistic


@pytest.mark.slow
@pytest.mark.long
def test_the_ranks_of_the_truth_are_uniform_when_it_is_drawn_from_the_prior():
    random, site_of_run = np.random.default_rng(0), np.r_[0:6, 0]
    ranks = {"estimate": [], "draws": []}
    parameter_ranks = []
    for _ in range(120):
        truth, all_X = from_scores(random.standard_normal(7)), scattered(6 + 30, random)
        f, sd = truth["mean"] + function_at(truth, all_X, random), np.exp(truth["noise"] / 2)
        X, y = all_X[site_of_run], random.normal(f[site_of_run], sd)
        targets = f[6:], random.normal(f[6:], sd)
        for name, (values, weights) in zip(ranks, estimate_and_draws(X, y), strict=True):
            means, variances = latent_moments(values, X, y, all_X[6:])
            sds = np.sqrt([variances, variances + np.exp(values["noise"])])
            ranks[name].append(weights @ stats.norm.cdf(np.array(targets)[:, None], means, sds))
        # The truth is one more draw, and takes a random place in its gap between the others.
        below = np.concatenate([weights @ (values[name] < truth[name]) for name in PRIORS])
        parameter_ranks.append((len(weights) * below + random.random(7)) / (len(weights) + 1))

    averaged, single = (np.swapaxes(ranks[name], 0, 1) for name in ("draws", "estimate"))
    for each in averaged:  # of the latent function, then of a new run
        assert unevenness(each) < 0.07
        assert 0.02 < outside(each, 0.95) < 0.1
        assert 0.43 < outside(each, 0.5) < 0.58
    assert all(outside(each, 0.95) > 0.1 for each in single)
    assert all(unevenness(each) < 0.23 for each in np.transpose(parameter_ranks))
    assert 0.15 < outside(parameter_ranks, 0.8) < 0.3


@pytest.mark.slow
@pytest.mark.long
def test_hetgp_covers_functions_from_a_prior_and_one_estimate_does_not():
    """Its priors are not those of the truth, whose noise varies, so this is only near uniform.

    A normal with the variance of a heavy-tailed mixture is also too wide in the middle.
    """
    random, ranks = np.random.default_rng(0), {True: [], False: []}
    for _ in range(36):
        truth, X = from_scores(random.standard_normal(7)), scattered(8 + 60, random)
        truth |= {"noise_lengthscale": truth["lengthscale"] + 0.3, "noise_outputscale": np.zeros(1)}
        f = truth["mean"] + function_at(truth, X, random)
        y = random.normal(f, np.exp((truth["noise"] + function_at(truth, X, random, "noise_")) / 2))
        for average, found in ranks.items():
            model = HetGP(X[:8], y[:8], robust=False, average=average).fit()
            at = model.predict(tensor(X[8:]))
            sds = np.sqrt([at.variance.numpy(), at.total_variance.numpy()])
            found.append(stats.norm.cdf([f[8:], y[8:]], at.mean.numpy(), sds))

    averaged, single = (np.swapaxes(ranks[average], 0, 1) for average in (True, False))
    for each in averaged:
        assert unevenness(each) < 0.18
        assert 0.002 < outside(each, 0.95) < 0.15
        assert 0.2 < outside(each, 0.5) < 0.6
    assert outside(single[0], 0.95) > 0.15


def metropolis(X, y, random, chains=150, steps=500):
    """Stacked raw values from the later steps of random walks that start from the prior."""

    def log_density(z):
        values = from_scores(z)
        matrix, residual = runs_covariance(values, X), y - values["mean"]
        quadratic = (residual * np.linalg.solve(matrix, residual[..., None])[..., 0]).sum(axis=-1)
        return -0.5 * (quadratic + np.linalg.slogdet(matrix)[1] + (z**2).sum(axis=-1))

    z, kept = random.standard_normal((chains, 7)), []
    value = log_density(z)
    for _ in range(steps):
        proposal = z + 0.6 * random.standard_normal(z.shape)
        proposed = log_density(proposal)
        moves = proposed - value > -random.exponential(size=chains)
        z, value = np.where(moves[:, None], proposal, z), np.where(moves, proposed, value)
        kept.append(z)
    return from_scores(np.concatenate(kept[200::10]))


@pytest.mark.slow
@pytest.mark.long
def test_the_average_agrees_with_a_long_metropolis_run(monkeypatch):
    random = np.random.default_rng(0)
    unit = np.array([[0, 0.3], [0.2, 0.9], [0.35, 0.1], [0.6, 0.6], [0.8, 0], [1, 1]])
    X, test_X = BOUNDS[0].numpy() + WIDTH * unit, scattered(30, random)
    y = 5000 + 300 * np.sin(3 * unit[:, 0]) + 100 * unit[:, 1] + random.normal(0, 10, 6)
    reference = metropolis(X, y, random)
    means, variances = latent_moments(reference, X, y, test_X)
    mean, variance = mixture_moments(np.full(len(means), 1 / len(means)), means, variances)
    # The sd of one draw's term in the mean and in the variance, relative to the predictive spread.
    scatter = np.array(
        [
            means.std(axis=0) / variance**0.5,
            (variances + (means - mean) ** 2).std(axis=0) / variance,
        ]
    ).mean(axis=1)

    def gaps(values, weights):
        found = mixture_moments(weights, *latent_moments(values, X, y, test_X))
        return np.abs([(found[0] - mean) / variance**0.5, found[1] / variance - 1]).mean(axis=1)

    estimate, usual = estimate_and_draws(X, y)
    monkeypatch.setattr(averaging, "_number_of_draws", lambda _: 500)
    monkeypatch.setattr(averaging, "_steps_between_draws", lambda _: 8)  # as in the usual fit
    _, many = estimate_and_draws(X, y)
    # The limits are in standard errors of independent draws, which those of a chain are not quite.
    assert (gaps(*usual) < 3 * scatter * np.linalg.norm(usual[1])).all()
    limit = 7 * scatter * np.linalg.norm(many[1])
    assert (gaps(*many) < limit).all()
    assert (gaps(*estimate) > limit).all()
    for name, expected in reference.items():
        centre, spread = mixture_moments(many[1], many[0][name], 0)
        close((centre - expected.mean(axis=0)) / expected.std(axis=0), 0 * centre, atol=0.35)
        close(spread**0.5 / expected.std(axis=0), 1 + 0 * centre, 0.25)
