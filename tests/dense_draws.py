"""The average over draws of the hyperparameters, from N × N matrices in NumPy.

Raw values are dicts of vectors, as in ``model.draws``: logarithms, in the model's units.
"""

import numpy as np
from scipy import stats

from gpytorch_het.kernels.warp import KNOTS


def warped(x, bends):
    """Integrate a slope that is linear between the knots, and scale it to keep the unit cube."""
    columns = []
    for u, own in zip(x.T, bends.reshape(x.shape[1], -1), strict=True):
        slopes = np.exp(np.r_[0, own.cumsum()])
        stops = np.c_[np.zeros_like(u), np.minimum(KNOTS, u[:, None]), u]
        heights = np.interp(stops, KNOTS, slopes)
        area = (np.diff(stops) * (heights[:, 1:] + heights[:, :-1])).sum(axis=1)
        columns.append(area / (np.diff(KNOTS) @ (slopes[1:] + slopes[:-1])))
    return np.stack(columns, axis=1)


def kernel(values, first, second, inputs, prefix=""):
    """The Matérn 5/2 product and any main effects. Without a warp, values may be batched."""
    if "warp" in values:
        first, second = warped(first, values["warp"]), warped(second, values["warp"])
    lengthscale = np.exp(values[prefix + "lengthscale"])[..., None, None, :]
    t = 5**0.5 * np.abs(first[:, None] - second) / lengthscale
    by_column = (1 + t + t**2 / 3) * np.exp(-t)
    total = np.exp(values[prefix + "outputscale"])[..., None] * by_column.prod(axis=-1)
    if prefix + "main_effects" in values:
        variances = np.moveaxis(np.exp(values[prefix + "main_effects"]), -1, 0)
        for columns, variance in zip(inputs, variances, strict=True):
            total = total + variance[..., None, None] * by_column[..., columns].prod(axis=-1)
    return total


def conditioned(mean, covariance, observed, noise):
    """The moments of the later entries of a normal vector, given the first ones plus noise."""
    n = len(observed)
    gain = np.linalg.solve(covariance[:n, :n] + noise, covariance[:n, n:]).T
    return mean[n:] + gain @ (observed - mean[:n]), covariance[n:, n:] - gain @ covariance[:n, n:]


def mixed(weights, moments):
    """The mean and the covariance of a mixture, given those of its parts."""
    means, covariances = map(np.array, zip(*moments, strict=True))
    mean = weights @ means
    deviations = means - mean
    return mean, np.tensordot(weights, covariances, 1) + (weights * deviations.T) @ deviations


def log_noise_posterior(values, sites, counts, x, inputs):
    """The moments of the log noise variance at ``x``, given the latents at the sites."""
    both = np.r_[sites, x]
    prior = np.full(len(both), values["noise"][0]), kernel(values, both, both, inputs, "noise_")
    return conditioned(*prior, values["latents"], np.diag(2 / counts))


def same_site(x):
    return (x[:, None] == x).all(axis=-1)


class DenseMixture:
    """The mixture of a model's draws, in the user's units. ``X`` and ``Y`` are what it was fit to.

    Only the draws, and the order of the sites that their latents have, are read from the model.
    """

    def __init__(self, model, X, Y, inputs, Yvar=None):
        stored = {name: value.numpy() for name, value in model.draws.named_buffers()}
        self.weights = stored.pop("weights")
        for name in ("edges", "estimate", "warp_box", "sites", "means", "counts"):
            stored.pop(name, None)
        self.draws = [
            {name: rows[k] for name, rows in stored.items() if k < len(rows)}
            for k in range(len(self.weights))
        ]
        self.X, self.Y, self.inputs = np.asarray(X), np.asarray(Y), inputs
        self.lower, self.width = self.X.min(axis=0), np.ptp(self.X, axis=0)
        transforms = model.training_data.transforms
        self.offset, self.scale = transforms.offset, transforms.scale
        self.sites = model.replicates.sites.numpy()
        self.counts = (self.sites[:, None] == self.X).all(axis=-1).sum(axis=1)
        self.Yvar = None if Yvar is None else np.asarray(Yvar)

    def unit(self, X):
        return (np.asarray(X) - self.lower) / self.width

    def site_effect(self, values):
        return self.scale**2 * np.exp(values.get("site_effect", [-np.inf])[0])

    def own_noise(self, values, X):
        """The variance of runs about their site's mean, under one draw."""
        if "latents" not in values:
            return np.full(len(X), self.scale**2 * np.exp(values["noise"][0]))
        mean, covariance = log_noise_posterior(
            values, self.unit(self.sites), self.counts, self.unit(X), self.inputs
        )
        return self.scale**2 * np.exp(mean + covariance.diagonal() / 2)

    def noise(self, X):
        return self.weights @ [self.own_noise(v, X) + self.site_effect(v) for v in self.draws]

    def errors(self, values, X, row_weights=1):
        """The covariance of the errors of runs at ``X``, under one draw."""
        own = self.own_noise(values, X) if self.Yvar is None else self.Yvar
        return np.diag(own / row_weights) + self.site_effect(values) * same_site(np.asarray(X))

    def under(self, values, test_X, X, Y, errors):
        x = self.unit(np.r_[X, np.asarray(test_X)])
        mean = np.full(len(x), self.offset + self.scale * values["mean"][0])
        return conditioned(mean, self.scale**2 * kernel(values, x, x, self.inputs), Y, errors)

    def posterior(self, test_X, X=None, Y=None, errors=None):
        """Each draw is given the runs; ``errors(values, X)`` is the covariance of their errors."""
        X, Y = (self.X, self.Y) if X is None else (np.asarray(X), np.asarray(Y))
        errors = errors or self.errors
        return mixed(self.weights, [self.under(v, test_X, X, Y, errors(v, X)) for v in self.draws])

    def fantasy(self, test_X, new_X, new_Y, noise):
        """The normal with the mixture's moments, given new runs."""
        joint = self.posterior(np.r_[np.asarray(new_X), np.asarray(test_X)])
        return conditioned(*joint, np.asarray(new_Y), np.diag(noise))

    def leave_one_out(self):
        """The mean and the variance at each site, with the draws reweighted for its absence."""
        all_errors, found = [self.errors(values, self.X) for values in self.draws], []
        for site in self.sites:
            here = (site == self.X).all(axis=1)
            shares = np.ones(here.sum()) if self.Yvar is None else 1 / self.Yvar[here]
            shares, moments, densities = shares / shares.sum(), [], []
            for values, errors in zip(self.draws, all_errors, strict=True):
                others = self.X[~here], self.Y[~here], errors[~here][:, ~here]
                mean, variance = self.under(values, site[None], *others)
                sd = np.sqrt(variance.item() + shares @ errors[here][:, here] @ shares)
                moments.append((mean, variance))
                densities.append(stats.norm.pdf(shares @ self.Y[here], mean.item(), sd))
            weights = self.weights / densities
            found.append([part.item() for part in mixed(weights / weights.sum(), moments)])
        return np.transpose(found)
