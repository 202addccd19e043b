import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import softmax

from gpytorch_het import ClusteredGP, HomGP, Replicates
from gpytorch_het.clustered import em
from gpytorch_het.clustered.experts import Expert, SiteArrays
from gpytorch_het.clustered.gates import GATES, fit_gate
from gpytorch_het.clustered.gibbs import gibbs_sweep
from gpytorch_het.clustered.k_means import k_means
from gpytorch_het.diagnostics import evaluate
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.plotting import plot_clusters
from tests.helpers import KERNELS, DenseGP, close, correlation, points, runs

RANDOM = np.random.default_rng(0)
X = np.repeat(RANDOM.random((8, 2)), [1, 3, 2, 1, 4, 1, 2, 2], axis=0)
Y = np.sin(4 * X[:, 0]) + 0.3 * RANDOM.standard_normal(len(X))
DATA = Replicates.from_runs(X, Y)
SITE_OF_RUN = np.repeat(np.arange(8), DATA.counts)
# Very different scales, so that a missing 1/σ shows.
VALUES = [
    {
        "lengthscale": np.log([0.3, 0.6]),
        "outputscale": np.log([s]),
        "mean": np.array([m]),
        "noise": np.log([r]),
    }
    for s, m, r in ((0.2, 0.4, 0.05), (4.0, -0.2, 0.3))
]


def experts_for(labels):
    """Return the experts of the two clusters that ``labels`` make of the sites."""
    problem, sites = Problem.of(DATA), SiteArrays.of(DATA)
    return [Expert(problem, sites, np.flatnonzero(labels == k), VALUES[k]) for k in (0, 1)]


def dense(cluster, kept):
    """Return the dense reference GP of a cluster, on the runs in the mask ``kept``."""
    values = VALUES[cluster]

    def kernel(a, b):
        return np.exp(values["outputscale"]) * correlation(
            "matern52", a, b, np.exp(values["lengthscale"])
        )

    return DenseGP(
        kernel, values["mean"][0], X[kept], Y[kept], np.exp(values["noise"]).repeat(kept.sum())
    )


def joint_log_likelihood(labels):
    """Return Eq. 2.7 of Sung et al. on the raw runs, without the gate."""
    return sum(dense(k, labels[SITE_OF_RUN] == k).log_likelihood() for k in set(labels))


def test_assignment_odds_equal_the_joint_likelihood_through_many_moves():
    labels = np.array([0, 1, 0, 1, 0, 1, 0, 1])
    experts = experts_for(labels)
    for site in [0, 2, 4, 6, *RANDOM.integers(8, size=30)]:  # the first four empty a cluster
        own, moved = labels[site], labels.copy()
        moved[site] = 1 - own
        outside = experts[1 - own].log_density_of_nonmember(site)
        odds = outside - experts[own].log_density_of_member(site)
        close(odds, joint_log_likelihood(moved) - joint_log_likelihood(labels), atol=1e-8)
        assert experts[1 - own].log_density_bound(site) >= outside
        experts[own].remove(site)
        experts[1 - own].add(site)
        labels = moved


@pytest.mark.slow
def test_the_gibbs_chain_samples_the_posterior_of_the_labels():
    log_gate = np.log(softmax(np.random.default_rng(1).standard_normal((8, 2)), axis=1))
    states = np.array(list(np.ndindex(*[2] * 8)))
    weights = softmax([joint_log_likelihood(s) + log_gate[np.arange(8), s].sum() for s in states])
    labels, candidates, draws = states[85], np.tile([0, 1], (8, 1)), []
    experts, random = experts_for(labels), np.random.default_rng(0)
    for _ in range(2500):
        labels = gibbs_sweep(experts, labels, candidates, log_gate, 8, random)
        draws.append(labels)
    close(np.mean(draws, axis=0), weights @ states, rtol=0, atol=0.05)


def test_leave_one_out_error():
    labels = np.array([0, 0, 0, 1, 1, 1, 0, 1])
    gate = softmax(RANDOM.standard_normal((8, 2)), axis=1)

    def mean_without(site, cluster):
        kept = (labels[SITE_OF_RUN] == cluster) & (site != SITE_OF_RUN)
        mean, _ = dense(cluster, kept).posterior(DATA.sites[[site]])
        return mean[0]

    means = [[mean_without(site, cluster) for cluster in (0, 1)] for site in range(8)]
    squares = ((gate * means).sum(axis=1) - DATA.means.numpy()) ** 2
    found = em.loo_error(
        experts_for(labels), SiteArrays.of(DATA), np.tile([0, 1], (8, 1)), np.log(gate)
    )
    close(found, np.sqrt(squares[SITE_OF_RUN].mean()))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("isotropic", [False, True])
def test_one_cluster_is_homgp(kernel, isotropic):
    options = {"kernel": kernel, "isotropic": isotropic}
    found = ClusteredGP(*runs(), clusters=1, **options).predict(points(5))
    expected = HomGP(*runs(), **options).fit().predict(points(5))
    for name in ("mean", "variance", "noise"):
        close(getattr(found, name), getattr(expected, name), 1e-6)
    close(found.interval()[0], expected.interval()[0], 1e-6)


def two_regimes(sites=60, replicates=3, seed=0):
    """Return runs of a function that jumps at 208, where the noise also falls tenfold."""
    random = np.random.default_rng(seed)
    x = np.repeat(200 + 20 * random.random(sites), replicates)
    left = x < 208
    mean = np.where(left, 300 * np.sin(2 * x), 2000 + x)
    noise_sd = np.where(left, 30, 3)
    return x, mean + noise_sd * random.standard_normal(len(x))


@pytest.mark.slow
@pytest.mark.parametrize("gate", GATES)
def test_finds_a_jump_and_each_sides_noise(gate):
    model = ClusteredGP(*two_regimes(), clusters=2, gate=gate).fit()
    left = model.replicates.sites[:, 0] < 208
    wrong = ((model.labels == model.labels[left].mode().values) != left).sum()
    # A normal gate cannot be as sharp, and leaves the sites beside the jump to chance.
    assert wrong <= (1 if gate == "logistic" else len(left) // 3)
    close(model.predict([201, 219]).noise.sqrt().log(), np.log([30, 3]), rtol=0, atol=0.3)
    test = two_regimes(300, 1, seed=1)
    assert evaluate(model, *test).nlpd < evaluate(HomGP(*two_regimes()).fit(), *test).nlpd - 0.3


def test_the_mixture_equals_dense_gps_weighted_by_the_gate():
    (inputs, outputs), at = two_regimes(), np.array([[203.0], [207.9], [208.2]])
    model = ClusteredGP(inputs, outputs, clusters=2, gate="lda").fit()
    found = model.predict(at)
    gate = model.gate_probabilities(at).numpy().T
    values = model.hyperparameters
    moments = []
    for k in (0, 1):
        kept = np.isin(inputs, model.replicates.sites[model.labels == k])
        gp = HomGP(inputs[kept], outputs[kept]).fix(
            **{name: value[k] for name, value in values.items()}
        )
        mean, covariance = DenseGP.like(gp, inputs[kept, None], outputs[kept]).posterior(at)
        moments.append([mean, covariance.diagonal() + values["noise"][k].item()])
    means, variances = np.swapaxes(moments, 0, 1)
    components = stats.norm(means, np.sqrt(variances))
    close(found.mean, (gate * means).sum(axis=0))
    close(
        found.total_variance, (gate * (variances + means**2)).sum(axis=0) - found.mean.numpy() ** 2
    )
    close((gate * components.cdf(found.quantile(0.3))).sum(axis=0), [0.3] * 3)
    close(found.log_prob(means[0]), np.log((gate * components.pdf(means[0])).sum(axis=0)))


@pytest.mark.slow
def test_auto_chooses_by_leave_one_out_and_keeps_the_best_iteration():
    model = ClusteredGP(*two_regimes()).fit()
    assert model.num_clusters > 1
    assert model.loo_errors.min() < ClusteredGP(*two_regimes(), clusters=1).loo_errors.min()
    full = ClusteredGP(*two_regimes(), clusters=2).fit()
    stopped = ClusteredGP(*two_regimes(), clusters=2).fit(
        max_iterations=int(full.loo_errors.argmin())
    )
    assert torch.equal(full.predict([205, 210]).mean, stopped.predict([205, 210]).mean)


def test_an_emptied_cluster_does_no_harm(monkeypatch):
    def merge(experts, labels, *arguments):
        return np.where(labels == 0, 1, labels)

    monkeypatch.setattr(em, "gibbs_sweep", merge)
    x = np.linspace(0, 1, 30)
    model = ClusteredGP(x, np.sin(6 * x), clusters=4).fit()
    assert len(model.loo_errors) == 4
    assert model.num_clusters == len(model.labels.unique()) < 4
    close(model.predict(x).mean, np.sin(6 * x), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("clusters", ["auto", 10])
def test_the_cap_holds_with_many_clusters(clusters):
    model = ClusteredGP(*runs(200), clusters=clusters, max_cluster_size=22).fit(max_iterations=3)
    assert model.labels.bincount().max() <= 22
    close(model.gate_probabilities(points(5)).sum(dim=-1), np.ones(5))


def test_the_logistic_gate_has_plane_boundaries_and_lda_is_bayes_rule():
    inputs = RANDOM.random((60, 2))
    labels = k_means(inputs, 3, 60, RANDOM)
    line = np.linspace([0, 0.1], [1, 0.8], 5)
    close(
        np.diff(np.diff(fit_gate("logistic", inputs, labels)(line)[1]), 2, axis=0),
        np.zeros((3, 2)),
        atol=1e-9,
    )
    centres = np.array([inputs[labels == k].mean(axis=0) for k in range(3)])
    pooled = np.cov((inputs - centres[labels]).T, bias=True)
    joint = [
        np.mean(labels == k) * stats.multivariate_normal.pdf(line, centres[k], pooled)
        for k in range(3)
    ]
    close(np.exp(fit_gate("lda", inputs, labels)(line)[1]), (joint / np.sum(joint, axis=0)).T, 2e-3)


@pytest.mark.slow
def test_plot():
    model = ClusteredGP(*two_regimes(), clusters=2)
    x, probability = plot_clusters(model, Figure().subplots()).lines[1].get_data()
    close(probability, model.gate_probabilities(x)[:, 1])
    model = ClusteredGP(*runs(30), clusters=2).fit(max_iterations=1)
    close(
        plot_clusters(model, Figure().subplots()).collections[1].get_offsets(),
        model.replicates.sites,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": 99}, "cannot fill"),
        ({"clusters": 2, "max_cluster_size": 3}, "cannot fill"),
        ({"clusters": "many"}, "whole number"),
        ({"gate": "tree"}, "gate must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ClusteredGP(*runs(), **options)


@pytest.mark.slow
def test_auto_keeps_one_gp_for_a_smooth_noisy_function():
    random = np.random.default_rng(0)
    inputs = random.random((100, 5))
    outputs = (
        np.sin(3 * inputs[:, 0]) + 0.3 * inputs[:, 1:].sum(axis=1) + 0.1 * random.normal(size=100)
    )
    assert ClusteredGP(inputs, outputs, patience=10).num_clusters == 1


@pytest.mark.slow
def test_an_update_goes_on_from_the_present_clusters(monkeypatch):
    model = ClusteredGP(*two_regimes(), clusters=2).fit()
    before = model.labels
    monkeypatch.setattr(em, "k_means", None)
    assert torch.equal(model.update([215.0], [2215.0]).labels[:-1], before)


def test_an_executor_must_be_one():
    with pytest.raises(TypeError, match="executor must be"):
        ClusteredGP(*runs()).fit(executor=2)
