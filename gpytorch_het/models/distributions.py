"""Joint posteriors in the forms that BoTorch samples from."""

from functools import partial
from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import GetSampler, get_sampler
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
)
from scipy.special import gammainccinv, ndtr, stdtrit
from torch import Tensor

from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.linalg.kriging import Conditioned
from gpytorch_het.linalg.woodbury import add_diagonal

# Beyond this many points the covariance matrix is computed only if it is asked for.
_EAGER_POINTS = 1024


class Normal(MultivariateNormal):
    """GPyTorch rounds variances up to 1e-10, which is wrong for outputs in small units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().expand(self.batch_shape + self.event_shape)


def _block(signal: Any, factor: Tensor, first: Tensor, second: Tensor) -> Tensor:
    if first.shape[-2] == second.shape[-2] == 1 and torch.equal(first, second):
        # The operator asks for its diagonal as a batch of single points.
        variance = signal.marginals(first.flatten(end_dim=-2))[1]
        return factor * variance.reshape(*first.shape[:-1], 1)
    return factor * signal.covariance(signal.project(first), signal.project(second))


def joint_normal(
    snapshot: FrozenGP, x: Tensor, noise: Tensor | None, offset: float, scale: float
) -> MultivariateNormal:
    """``offset + scale * (f(x) + noise)`` for ``x`` of shape ``(..., m, d)``."""
    signal, inflation = snapshot.signal, snapshot.inflation
    factor = (scale**2 * inflation)[..., None, None]
    covariance: LinearOperator
    if x.shape[-2] > _EAGER_POINTS and x.ndim == 2 and not isinstance(signal, Conditioned):
        block = partial(_block, signal, factor)
        mean, covariance = signal.mean(x), KernelLinearOperator(x, x, block)
        if noise is not None:
            covariance = covariance + DiagLinearOperator(factor[0] * noise)
    else:
        at = signal.project(x)
        mean, matrix = at.mean, signal.covariance(at, at)
        # The diagonal is set to the variances, which rounding cannot make negative.
        correction = at.variance - matrix.diagonal(dim1=-2, dim2=-1)
        matrix = factor * add_diagonal(matrix, correction + (0.0 if noise is None else noise))
        batch = torch.broadcast_shapes(mean.shape[:-1], matrix.shape[:-2])
        mean, covariance = (
            mean.expand(*batch, -1),
            DenseLinearOperator(matrix.expand(*batch, -1, -1)),
        )
    return Normal(offset + scale * mean, covariance)


def joint_posterior(snapshot: FrozenGP, x: Tensor, noise: Tensor | None) -> Posterior:
    """The same in the user's units."""
    units, df = snapshot.data.transforms, snapshot.df
    normal = joint_normal(snapshot, x, noise, units.offset, units.scale)
    posterior: Any = GPyTorchPosterior(normal) if df is None else StudentTPosterior(normal, df)
    for step in reversed(units.outcome_map.steps):
        if df is None:
            posterior = step.untransform_posterior(posterior)
        else:  # BoTorch would give it the moments of a log-normal
            posterior = TransformedPosterior(posterior, lambda Y, step=step: step.untransform(Y)[0])  # type: ignore[misc]
    return posterior


class StudentTPosterior(Posterior):
    """A multivariate Student-t, given the normal with the same mean and covariance.

    The first base sample of each draw sets its chi-square variable.
    """

    def __init__(self, moments: MultivariateNormal, df: float) -> None:
        self.moments, self.df = GPyTorchPosterior(moments), df

    @property
    def distribution(self) -> NoReturn:
        raise UnsupportedError(
            "This step would treat a Student-t posterior as Gaussian. Use ModelList in place of "
            "ModelListGP and an objective in place of a posterior transform, or use HetGP."
        )

    @property
    def device(self) -> torch.device:
        return self.moments.device

    @property
    def dtype(self) -> torch.dtype:
        return self.moments.dtype

    @property
    def mean(self) -> Tensor:
        """``(..., m, 1)``."""
        return self.moments.mean

    @property
    def variance(self) -> Tensor:
        """``(..., m, 1)``: the variance, not the squared scale."""
        return self.moments.variance

    @property
    def covariance_matrix(self) -> Tensor:
        """``(..., m, m)``: the covariance, not the scale matrix."""
        return self.moments.distribution.covariance_matrix

    @property
    def batch_shape(self) -> torch.Size:
        return self.mean.shape[:-2]

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, 1 + self.mean.shape[-2]])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -1

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return sample_shape + self.mean.shape

    def quantile(self, value: Tensor) -> Tensor:
        """Marginal quantiles; several probabilities give a leading dimension."""
        standard = torch.as_tensor(stdtrit(self.df, value.cpu().double().numpy())).to(self.device)
        standard = standard.reshape(-1, *[1] * self.mean.ndim) if value.numel() > 1 else standard
        return self.mean + standard * (self.variance * (1 - 2 / self.df)).sqrt()

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        normal = self.moments.rsample_from_base_samples(sample_shape, base_samples[..., 1:])
        half_chi_square = gammainccinv(self.df / 2, ndtr(base_samples[..., :1, None].cpu().numpy()))
        stretch = ((self.df / 2 - 1) / torch.from_numpy(half_chi_square)).sqrt().to(normal)
        return self.mean + stretch * (normal - self.mean)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1]) if sample_shape is None else torch.Size(sample_shape)
        base = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, base)


@GetSampler.register(StudentTPosterior)
def _student_sampler(posterior: StudentTPosterior, **options: Any) -> MCSampler:
    return get_sampler(posterior.moments, **options)
