"""Stochastic EM for the clustered GP (Sung et al. 2023, §3 and §4).

The E-step draws the cluster of every site, and the M-step refits the experts and the gate.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpytorch_het.clustered.experts import Expert, SiteArrays, fit_cluster
from gpytorch_het.clustered.gates import Gate, fit_gate
from gpytorch_het.clustered.gibbs import gibbs_sweep
from gpytorch_het.clustered.k_means import k_means
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.runtime.parallel import Workers

# A cluster with a smaller gate probability is left out of a site's leave-one-out prediction.
_MIN_GATE_PROBABILITY = 1e-6
# The leave-one-out error must fall by this share for an iteration to count as progress, or for
# more clusters to be preferred.
_MIN_IMPROVEMENT = 0.01


class Clustering(NamedTuple):
    """The state of the model after one iteration of stochastic EM.

    Attributes:
        labels: The cluster of each site, ``(n,)``.
        values: The raw hyperparameters of each cluster's GP.
        gate: The classifier that gives the probability of each cluster at an input.
        loo_error: The leave-one-out RMSE of the standardised site means.
    """

    labels: Index
    values: list[Values]
    gate: Gate
    loo_error: float


def is_clear_improvement(error: float, reference: float) -> bool:
    """Return whether a leave-one-out error is far enough below ``reference`` to count."""
    return error < (1 - _MIN_IMPROVEMENT) * reference


def group_by_label(labels: Index, num_clusters: int) -> list[Index]:
    """Return, for each cluster, the sorted positions in ``labels`` that hold its label."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels, minlength=num_clusters)
    return np.split(order, sizes.cumsum()[:-1])


def loo_error(
    experts: list[Expert], sites: SiteArrays, candidates: Index, log_gate: Array
) -> float:
    """Return the RMSE of the site means, each predicted without its site and weighted by its runs.

    ``candidates`` and ``log_gate``, both ``(n, c)``, are what the `Gate` returns at the sites.
    """
    probabilities = np.exp(log_gate)
    # Each pair of a row and a column is a site and a cluster that contributes to its prediction.
    rows, columns = np.nonzero(probabilities > _MIN_GATE_PROBABILITY)
    pairs_by_cluster = group_by_label(candidates[rows, columns], len(experts))
    pair_errors = np.empty(len(rows))
    for expert, pairs in zip(experts, pairs_by_cluster, strict=True):
        if len(pairs):
            pair_errors[pairs] = expert.leave_one_out_means(rows[pairs]) - sites.means[rows[pairs]]
    site_errors = np.bincount(rows, probabilities[rows, columns] * pair_errors)
    return float(np.sqrt(np.average(site_errors**2, weights=sites.counts)))


def _refit_experts(
    problem: Problem,
    sites: SiteArrays,
    labels: Index,
    changed: set[int],
    previous: list[Expert],
    pool: Workers,
) -> tuple[Index, list[Expert]]:
    """Return the labels, renumbered without empty clusters, and the expert of each cluster.

    Only the clusters in ``changed`` are refitted. Each starts from the hyperparameters of its
    expert in ``previous``, or from scratch if that list is empty.
    """
    old_labels, labels = np.unique(labels, return_inverse=True)
    members = group_by_label(labels, len(old_labels))
    experts = {new: previous[old] for new, old in enumerate(old_labels)} if previous else {}
    to_refit = [new for new, old in enumerate(old_labels) if old in changed]
    tasks = [(members[k], experts[k].values if k in experts else None) for k in to_refit]
    for k, values in zip(to_refit, pool.map(fit_cluster, tasks), strict=True):
        experts[k] = Expert(problem, sites, members[k], values)
    return labels, [experts[k] for k in range(len(members))]


def iterate(
    problem: Problem,
    num_clusters: int,
    max_size: int,
    gate_kind: str,
    seed: int,
    pool: Workers,
    initial_labels: Index | None = None,
) -> Iterator[Clustering]:
    """Yield the fit to the initial clusters, and then every iteration of stochastic EM.

    The iterations end only when a single cluster is left.

    Args:
        problem: The problem of one GP on all sites, in the unit cube and standardised.
        num_clusters: The number of clusters to start with.
        max_size: The most sites that a cluster may take.
        gate_kind: One of `GATES`.
        seed: The seed of k-means and of the Gibbs sweeps.
        pool: The workers that fit the experts. Their shared data must be ``problem``.
        initial_labels: The cluster that each site starts in, ``(n,)``. By default from k-means.
    """
    sites = SiteArrays.of(problem.data)
    X = problem.data.sites.numpy()
    rng = np.random.default_rng([seed, num_clusters])
    labels = k_means(X, num_clusters, max_size, rng) if initial_labels is None else initial_labels
    changed = set(labels.tolist())
    experts: list[Expert] = []
    gate = None
    while True:
        if changed:
            labels, experts = _refit_experts(problem, sites, labels, changed, experts, pool)
            gate = fit_gate(gate_kind, X, labels, gate)
            candidates, log_gate = gate(X)
            error = loo_error(experts, sites, candidates, log_gate)
            clustering = Clustering(labels, [expert.values for expert in experts], gate, error)
        yield clustering
        if len(experts) == 1:
            return
        new_labels = gibbs_sweep(experts, labels, candidates, log_gate, max_size, rng)
        moved = new_labels != labels
        changed = {*labels[moved].tolist(), *new_labels[moved].tolist()}
        labels = new_labels


def best_iteration(
    iterations: Iterator[Clustering], patience: int, on_iteration: Callable[[], Any]
) -> tuple[Clustering, list[float]]:
    """Return the iteration with the least leave-one-out error, and the error of every iteration.

    It stops early after ``patience`` iterations in a row with no clear improvement.
    """
    best = next(iterations)
    errors = [best.loo_error]
    error_at_last_improvement = best.loo_error
    num_without_improvement = 0
    for clustering in iterations:
        on_iteration()
        errors.append(clustering.loo_error)
        if clustering.loo_error < best.loo_error:
            best = clustering
        if is_clear_improvement(clustering.loo_error, error_at_last_improvement):
            error_at_last_improvement = clustering.loo_error
            num_without_improvement = 0
        else:
            num_without_improvement += 1
        if num_without_improvement >= patience:
            break
    return best, errors
