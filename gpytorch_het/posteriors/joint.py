"""Joint posteriors in the forms that BoTorch samples from."""

from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
)
from torch import Tensor

from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.kriging import Conditioned
from gpytorch_het.linalg.woodbury import add_diagonal
from gpytorch_het.posteriors.student_t import StudentTPosterior

# Beyond this many points the covariance matrix is computed only if it is asked for.
_EAGER_POINTS = 1024


class Normal(MultivariateNormal):
    """A normal whose variances are exact. GPyTorch rounds them up to 1e-10, in any units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().expand(self.batch_shape + self.event_shape)


def joint_normal(
    gp: FrozenGP, x: Tensor, noise: Tensor | None = None, offset: float = 0.0, scale: float = 1.0
) -> MultivariateNormal:
    """Return the distribution of ``offset + scale * (f(x) + e)``, for e of variance ``noise``.

    ``x``, ``(..., m, d)``, and ``noise``, ``(..., m)``, are in the model's units.
    """
    signal, factor = gp.signal, (scale**2 * gp.student_t_factor)[..., None, None]
    covariance: LinearOperator
    if x.shape[-2] > _EAGER_POINTS and x.ndim == 2 and not isinstance(signal, Conditioned):
        mean = signal.mean(x)
        covariance = KernelLinearOperator(x, x, partial(_covariance_block, signal, factor))
        if noise is not None:
            covariance = covariance + DiagLinearOperator(factor[0] * noise)
    else:
        at = signal.project(x)
        matrix = signal.covariance(at, at)
        # The diagonal is set to the variances, which rounding cannot make negative.
        correction = at.variance - matrix.diagonal(dim1=-2, dim2=-1)
        matrix = factor * add_diagonal(matrix, correction + (0.0 if noise is None else noise))
        batch = np.broadcast_shapes(at.mean.shape[:-1], matrix.shape[:-2])
        mean = at.mean.expand(*batch, -1)
        covariance = DenseLinearOperator(matrix.expand(*batch, -1, -1))
    return Normal(offset + scale * mean, covariance)


def _covariance_block(signal: Any, factor: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return ``factor`` times the posterior covariance between two sets of points."""
    if first.shape[-2] == second.shape[-2] == 1 and torch.equal(first, second):
        # The operator asks for its diagonal as a batch of single points.
        _, variance = signal.marginals(first.flatten(end_dim=-2))
        return factor * variance.reshape(*first.shape[:-1], 1)
    return factor * signal.covariance(signal.project(first), signal.project(second))


def joint_posterior(gp: FrozenGP, x: Tensor, noise: Tensor | None) -> Posterior:
    """Return BoTorch's posterior in the user's units. The arguments are as for `joint_normal`."""
    transforms = gp.data.transforms
    normal = joint_normal(gp, x, noise, transforms.offset, transforms.scale)
    posterior: Any = (
        GPyTorchPosterior(normal) if gp.df is None else StudentTPosterior(normal, gp.df)
    )
    for step in reversed(transforms.outcome_map.steps):
        if gp.df is None:
            posterior = step.untransform_posterior(posterior)
        else:  # BoTorch would give it the moments of a log-normal
            posterior = TransformedPosterior(posterior, partial(_untransform, step))
    return posterior


def _untransform(step: Any, samples: Tensor) -> Tensor:
    """Return samples after the inverse of one BoTorch outcome transform."""
    return step.untransform(samples)[0]
