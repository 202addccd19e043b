"""The probability that an input belongs to each cluster, and the k-means start."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from gpytorch_het.linalg.types import Array, Index

GATES = ("logistic", "lda", "qda")
# A gate weighs only the clusters with the nearest centres, which keeps the cost linear in n.
_NEAREST = 8
# The precision of the prior on the logistic slopes, in units of the clusters' spread, over d².
# In many dimensions a freer gate could separate any labels.
_RIDGE = 0.025


def _log_softmax(logits: Array) -> Array:
    logits = logits - logits.max(axis=-1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(axis=-1, keepdims=True))


def _nearest_centres(centres: Array, X: Array) -> Index:
    if len(centres) <= _NEAREST:
        return np.broadcast_to(np.arange(len(centres)), (len(X), len(centres)))
    return KDTree(centres).query(X, k=_NEAREST)[1]


def _centres(X: Array, labels: Index, count: int) -> Array:
    sums = np.stack([np.bincount(labels, column, count) for column in X.T], axis=1)
    return sums / np.maximum(np.bincount(labels, minlength=count), 1)[:, None]


class Gate(NamedTuple):
    """Cluster k's logit is ``intercept + slope · u − |root u|² / 2``, with u = x − its centre."""

    centres: Array
    intercepts: Array
    slopes: Array
    roots: Array

    def __call__(self, X: Array) -> tuple[Index, Array]:
        """The clusters that each row may belong to, and their log probabilities."""
        options = _nearest_centres(self.centres, X)
        logits = self.intercepts[options]
        for column, clusters in enumerate(options.T):
            u = X - self.centres[clusters]
            white = np.einsum("nij,nj->ni", self.roots[clusters], u)
            logits[:, column] += (self.slopes[clusters] * u).sum(-1) - 0.5 * (white * white).sum(-1)
        return options, _log_softmax(logits)


def fit_gate(kind: str, X: Array, labels: Index, previous: Gate | None = None) -> Gate:
    """Fit a gate to sites in the unit cube; a logistic one starts from ``previous``."""
    count, columns = labels.max() + 1, X.shape[1]
    sizes, centres = np.bincount(labels), _centres(X, labels, count)
    residuals = X - centres[labels]
    # A little of the whole cube's spread keeps constant columns and single sites invertible.
    pooled = (residuals.T @ residuals + 1e-3 * np.eye(columns)) / len(X)
    if kind == "logistic":
        return _fit_logistic(X, labels, centres, np.sqrt(pooled.trace() / columns), previous)
    covariances = np.broadcast_to(pooled, (count, columns, columns))
    if kind == "qda":  # shrunk toward the pooled one, so that small clusters have one too
        covariances = covariances * columns
        np.add.at(covariances, labels, residuals[:, :, None] * residuals[:, None, :])
        covariances /= (sizes + columns)[:, None, None]
    roots = np.linalg.inv(np.linalg.cholesky(covariances))
    return Gate(centres, np.log(sizes) + np.linalg.slogdet(roots)[1], np.zeros_like(centres), roots)


def _fit_logistic(
    X: Array, labels: Index, centres: Array, spread: float, previous: Gate | None
) -> Gate:
    """Multinomial logistic regression, as a departure from the gate of the nearest centre.

    The quadratic term is the same for all clusters, so the boundaries are still planes.
    """
    (count, columns), options = centres.shape, _nearest_centres(centres, X)
    is_own = options == labels[:, None]
    reachable = is_own.any(axis=1)
    options, is_own = options[reachable], is_own[reachable]
    u = (X[reachable, None] - centres[options]) / spread
    features = np.concatenate([np.ones_like(u[..., :1]), u], axis=-1)
    base, flat = -0.5 * (u * u).sum(axis=-1), options.reshape(-1)

    ridge = _RIDGE * columns**2

    def loss(parameters: Array) -> tuple[float, Array]:
        weights = parameters.reshape(count, columns + 1)
        logs = _log_softmax(base + np.einsum("nkj,nkj->nk", features, weights[options]))
        pulls = ((np.exp(logs) - is_own)[..., None] * features).reshape(len(flat), -1)
        gradient = np.stack([np.bincount(flat, column, count) for column in pulls.T], axis=1)
        value = 0.5 * ridge * parameters @ parameters - logs[is_own].sum()
        return value, gradient.reshape(-1) + ridge * parameters

    start = np.zeros((count, columns + 1))
    if previous is not None and len(previous.centres) == count:
        start = np.column_stack([previous.intercepts, previous.slopes * spread])
    limits = {"maxiter": 40, "ftol": 1e-3}
    found = minimize(loss, start.reshape(-1), jac=True, method="L-BFGS-B", options=limits).x
    weights, roots = found.reshape(count, -1), np.tile(np.eye(columns) / spread, (count, 1, 1))
    return Gate(centres, weights[:, 0].copy(), weights[:, 1:] / spread, roots)


def k_means(X: Array, count: int, capacity: int, random: np.random.Generator) -> Index:
    """Labels from 0 up, with at most ``capacity`` sites each. SciPy's k-means has no such limit."""
    centres = X[random.choice(len(X), count, replace=False)]
    for _ in range(15):
        labels = KDTree(centres).query(X)[1]
        filled = np.bincount(labels, minlength=count) > 0
        centres = np.where(filled[:, None], _centres(X, labels, count), centres)
    room, waiting = np.full(count, capacity), np.arange(len(X))
    while len(waiting):  # each cluster with room takes the nearest of those who ask for it
        available = np.flatnonzero(room)
        distance, nearest = KDTree(centres[available]).query(X[waiting])
        order = np.lexsort((distance, nearest))
        waiting, wanted = waiting[order], available[nearest[order]]
        taken = np.arange(len(wanted)) - np.searchsorted(wanted, wanted) < room[wanted]
        labels[waiting[taken]] = wanted[taken]
        room -= np.bincount(wanted[taken], minlength=count)
        waiting = waiting[~taken]
    return np.unique(labels, return_inverse=True)[1]
