"""Stochastic EM for the clustered GP (Sung et al. 2023, §3 and §4)."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpytorch_het.clustered.experts import (
    Expert,
    SiteArrays,
    fit_cluster,
    gibbs_sweep,
)
from gpytorch_het.clustered.gates import Gate, fit_gate, k_means
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.runtime.parallel import Workers

# A cluster with a smaller gate probability is left out of a site's leave-one-out prediction.
_NEGLIGIBLE = 1e-6
# The leave-one-out error must fall by this share for an iteration to count as progress, or for
# more clusters to be preferred.
PROGRESS = 0.01


class Clustering(NamedTuple):
    """One iteration's labels, hyperparameters and gate, and its leave-one-out RMSE."""

    labels: Index
    values: list[Values]
    gate: Gate
    error: float


def members_of(labels: Index, count: int) -> list[Index]:
    """The sorted positions of each label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.bincount(labels, minlength=count).cumsum()[:-1])


def loo_error(experts: list[Expert], sites: SiteArrays, options: Index, log_gate: Array) -> float:
    """The RMSE of the site means, each predicted without its site and weighted by its runs."""
    gate = np.exp(log_gate)
    rows, columns = np.nonzero(gate > _NEGLIGIBLE)
    weights, errors = gate[rows, columns], np.empty(len(rows))
    for expert, pairs in zip(
        experts, members_of(options[rows, columns], len(experts)), strict=True
    ):
        if len(pairs):
            errors[pairs] = expert.leave_one_out_means(rows[pairs]) - sites.means[rows[pairs]]
    squares = np.bincount(rows, weights * errors) ** 2
    return float(np.sqrt(np.average(squares, weights=sites.counts)))


def iterate(
    whole: Problem,
    count: int,
    capacity: int,
    gate_kind: str,
    seed: int,
    pool: Workers,
    start: Index | None = None,
) -> Iterator[Clustering]:
    """Yield the fit to ``start`` or the k-means clusters, then every iteration of stochastic EM."""
    sites, random = SiteArrays.of(whole.data), np.random.default_rng([seed, count])
    X = whole.data.sites.numpy()
    labels = k_means(X, count, capacity, random) if start is None else start
    known: dict[int, tuple[Values, Expert]] = {}  # by label, from the last iteration
    changed, gate = set(labels.tolist()), None
    while True:
        if changed:
            survivors, labels = np.unique(labels, return_inverse=True)  # emptied clusters go
            groups = members_of(labels, len(survivors))
            known = {new: known[old] for new, old in enumerate(survivors) if old in known}
            stale = [new for new, old in enumerate(survivors) if old in changed]
            tasks = [(groups[k], known[k][0] if k in known else None) for k in stale]
            for k, values in zip(stale, pool.map(fit_cluster, tasks), strict=True):
                known[k] = values, Expert(whole, sites, groups[k], values)
            experts = [known[k][1] for k in range(len(groups))]
            gate = fit_gate(gate_kind, X, labels, gate)
            options, log_gate = gate(X)
            error = loo_error(experts, sites, options, log_gate)
            current = Clustering(labels, [known[k][0] for k in range(len(groups))], gate, error)
        yield current
        if len(experts) == 1:
            return
        before, labels = labels, gibbs_sweep(experts, labels, options, log_gate, capacity, random)
        moved = before != labels
        changed = {*before[moved].tolist(), *labels[moved].tolist()}


def best_iteration(
    steps: Iterator[Clustering], patience: int, on_step: Callable[[], Any]
) -> tuple[Clustering, list[float]]:
    """Follow ``steps`` until ``patience`` of them bring no progress; the best, and all errors."""
    best = next(steps)
    errors, mark, waited = [best.error], best.error, 0
    for step in steps:
        on_step()
        errors.append(step.error)
        best = step if step.error < best.error else best
        mark, waited = (step.error, 0) if step.error < (1 - PROGRESS) * mark else (mark, waited + 1)
        if waited >= patience:
            break
    return best, errors
