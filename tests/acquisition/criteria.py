"""Every criterion, built for the data of `tests.helpers` in any units."""

import functools

import torch
from numpy.polynomial.legendre import leggauss

from gpytorch_het import HetGP
from gpytorch_het import acquisition as acq
from tests.helpers import BOUNDS, points, runs, tensor


def _contour(kind):
    """Return a builder of this contour criterion, with a threshold inside the data's range."""
    return lambda model, x=1, y=1, **options: kind(model, 5200 * y, **options)


class VarianceExplained(acq.Criterion):
    """A user's own criterion: how far a run lowers the variance at its input."""

    def log_gain(self, mean, variance, noise):
        return (variance**2 / (variance + noise)).log()


# Each builder takes a model, and the factors x and y by which its inputs and outputs were scaled.
CRITERIA = {
    "own": lambda model, x=1, y=1, **options: VarianceExplained(model, **options),
    "imspe": lambda model, x=1, y=1, **options: acq.IMSPE(model, x * BOUNDS, **options),
    "ei": lambda model, x=1, y=1, **options: acq.LogNoisyEI(model, **options),
    "kg": lambda model, x=1, y=1, **options: acq.KnowledgeGradient(model, **options),
    "risk": lambda model, x=1, y=1, **options: acq.LogRiskAverseEI(model, False, **options),
    "csur": _contour(acq.ContourSUR),
    "mee": _contour(acq.ContourMEE),
    "mcu": _contour(acq.ContourMCU),
    "tmse": lambda model, x=1, y=1, **options: acq.ContourTMSE(
        model, 5200 * y, epsilon=900 * y**2, **options
    ),
    "icu": lambda model, x=1, y=1, **options: acq.ContourICU(
        model, 5200 * y, nodes=x * points(40, seed=8), **options
    ),
}


@functools.cache
def fitted(**options):
    """Return a fitted model that tests share, and so must not change."""
    return HetGP(*runs(), **options).fit()


def grid_rule(box, count=120):
    """Return the nodes and weights of a Gauss-Legendre grid that averages over a 2-D box."""
    nodes, weights = map(tensor, leggauss(count))
    unit = torch.cartesian_prod(nodes, nodes) / 2 + 0.5
    return torch.lerp(*box, unit), torch.outer(weights, weights).flatten() / 4
