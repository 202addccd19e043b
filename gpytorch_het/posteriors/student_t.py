"""The joint posterior of a Student-t process, in the form that BoTorch samples from."""

from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import GetSampler, get_sampler
from gpytorch.distributions import MultivariateNormal
from scipy.special import gammainccinv, ndtr, stdtrit
from torch import Tensor


class StudentTPosterior(Posterior):
    """A multivariate Student-t, given the normal with the same mean and covariance.

    The first base sample of each draw sets its chi-square variable.
    """

    def __init__(self, moments: MultivariateNormal, df: float) -> None:
        self.moments, self.df = GPyTorchPosterior(moments), df

    @property
    def distribution(self) -> NoReturn:
        """Raise, since whoever reads this expects a normal distribution."""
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
        """The mean, ``(..., m, 1)``."""
        return self.moments.mean

    @property
    def variance(self) -> Tensor:
        """The variance, not the squared scale, ``(..., m, 1)``."""
        return self.moments.variance

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance, not the scale matrix, ``(..., m, m)``."""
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
        """Return marginal quantiles; several probabilities give a leading dimension."""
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
    """Return the sampler of the matching normal posterior, which draws normal base samples."""
    return get_sampler(posterior.moments, **options)
