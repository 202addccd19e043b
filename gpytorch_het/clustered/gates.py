"""The gate of the mixture: a classifier that gives the probability of each cluster at an input."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from gpytorch_het.clustered.k_means import cluster_centers
from gpytorch_het.linalg.types import Array, Index

GATES = ("logistic", "lda", "qda")
# A gate weighs only the clusters with the nearest centres, which keeps the cost linear in n.
_MAX_CANDIDATES = 8
# The precision of the prior on the logistic weights, in units of the clusters' spread, over d².
# In many dimensions a freer gate could separate any labels.
_RIDGE = 0.025
# This is added to the diagonal of the scatter matrix, so that the pooled covariance is invertible
# even with constant columns or clusters of one site.
_SCATTER_JITTER = 1e-3


def _log_softmax(logits: Array) -> Array:
    """Return the log probabilities that ``logits`` give along the last axis."""
    logits = logits - logits.max(axis=-1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(axis=-1, keepdims=True))


def _candidate_clusters(centers: Array, X: Array) -> Index:
    """Return the c clusters whose centres are nearest to each row of ``X``, ``(m, c)``."""
    if len(centers) <= _MAX_CANDIDATES:
        return np.broadcast_to(np.arange(len(centers)), (len(X), len(centers)))
    _, nearest = KDTree(centers).query(X, k=_MAX_CANDIDATES)
    return nearest


class Gate(NamedTuple):
    """A classifier of points in the unit cube into K clusters.

    A cluster's logit is ``intercept + slope · u − |precision_root u|² / 2``, with u = x − center.
    Saved files hold the fields in this order.

    Attributes:
        centers: The mean input of each cluster, ``(K, d)``.
        intercepts: The logit of each cluster at its centre, ``(K,)``.
        slopes: The coefficients of the linear terms, ``(K, d)``.
        precision_roots: The inverse Cholesky factor of each cluster's covariance, ``(K, d, d)``.
    """

    centers: Array
    intercepts: Array
    slopes: Array
    precision_roots: Array

    def __call__(self, X: Array) -> tuple[Index, Array]:
        """Return each row's candidate clusters and their log probabilities, both ``(m, c)``."""
        candidates = _candidate_clusters(self.centers, X)
        logits = self.intercepts[candidates]
        for column, clusters in enumerate(candidates.T):
            offsets = X - self.centers[clusters]
            whitened = np.einsum("nij,nj->ni", self.precision_roots[clusters], offsets)
            linear = (self.slopes[clusters] * offsets).sum(axis=-1)
            logits[:, column] += linear - 0.5 * (whitened * whitened).sum(axis=-1)
        return candidates, _log_softmax(logits)


def fit_gate(kind: str, X: Array, labels: Index, previous: Gate | None = None) -> Gate:
    """Return a gate of this kind, fitted to the sites ``X`` in the unit cube and their labels.

    The fit of a logistic gate starts from ``previous``.
    """
    num_clusters, num_inputs = labels.max() + 1, X.shape[1]
    centers = cluster_centers(X, labels, num_clusters)
    residuals = X - centers[labels]
    pooled = (residuals.T @ residuals + _SCATTER_JITTER * np.eye(num_inputs)) / len(X)
    if kind == "logistic":
        spread = np.sqrt(pooled.trace() / num_inputs)
        return _fit_logistic(X, labels, centers, spread, previous)

    sizes = np.bincount(labels)
    covariances = np.broadcast_to(pooled, (num_clusters, num_inputs, num_inputs))
    if kind == "qda":
        # The pooled covariance counts as d more sites, so that small clusters have one too.
        scatter = covariances * num_inputs
        np.add.at(scatter, labels, residuals[:, :, None] * residuals[:, None, :])
        covariances = scatter / (sizes + num_inputs)[:, None, None]
    precision_roots = np.linalg.inv(np.linalg.cholesky(covariances))
    _, log_det = np.linalg.slogdet(precision_roots)
    return Gate(centers, np.log(sizes) + log_det, np.zeros_like(centers), precision_roots)


def _fit_logistic(
    X: Array, labels: Index, centers: Array, spread: float, previous: Gate | None
) -> Gate:
    """Return the gate of a multinomial logistic regression with a ridge penalty.

    With zero weights the gate prefers the nearest centre, in distances divided by ``spread``. That
    quadratic term is the same for all clusters, so the boundaries are still planes.
    """
    num_clusters, num_inputs = centers.shape
    candidates = _candidate_clusters(centers, X)
    is_label = candidates == labels[:, None]
    # A site whose own cluster is not among its candidates is left out.
    usable = is_label.any(axis=1)
    candidates, is_label = candidates[usable], is_label[usable]
    flat_candidates = candidates.reshape(-1)
    offsets = (X[usable, None] - centers[candidates]) / spread
    features = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
    distance_logits = -0.5 * (offsets * offsets).sum(axis=-1)
    ridge = _RIDGE * num_inputs**2

    def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
        """Return the penalised negative log likelihood of the labels, and its gradient."""
        weights = parameters.reshape(num_clusters, num_inputs + 1)
        logits = distance_logits + np.einsum("nkj,nkj->nk", features, weights[candidates])
        log_probabilities = _log_softmax(logits)
        loss = 0.5 * ridge * parameters @ parameters - log_probabilities[is_label].sum()
        residuals = np.exp(log_probabilities) - is_label
        terms = (residuals[..., None] * features).reshape(len(flat_candidates), -1)
        by_cluster = [np.bincount(flat_candidates, column, num_clusters) for column in terms.T]
        return loss, np.stack(by_cluster, axis=1).reshape(-1) + ridge * parameters

    start = np.zeros((num_clusters, num_inputs + 1))
    if previous is not None and len(previous.centers) == num_clusters:
        start = np.column_stack([previous.intercepts, previous.slopes * spread])
    options = {"maxiter": 40, "ftol": 1e-3}
    result = minimize(
        loss_and_gradient, start.reshape(-1), jac=True, method="L-BFGS-B", options=options
    )
    weights = result.x.reshape(num_clusters, -1)
    return Gate(
        centers=centers,
        intercepts=weights[:, 0].copy(),
        slopes=weights[:, 1:] / spread,
        precision_roots=np.tile(np.eye(num_inputs) / spread, (num_clusters, 1, 1)),
    )
