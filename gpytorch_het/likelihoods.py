"""Likelihoods for an ExactGP that is trained on site means.

In train mode ``likelihood(model(data.sites))`` is the distribution of the site means, whose
noise is r/a. In eval mode ``likelihood(model(x), x)`` is that of one new run at each of ``x``,
whose noise is r.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator import to_linear_operator
from linear_operator.operators import (
    AddedDiagLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.hyperparameters import HYPERPARAMETERS
from gpytorch_het.linalg.woodbury import cholesky, runs_log_density
from gpytorch_het.noise import LatentNoiseGP
from gpytorch_het.noise.base import ConstantNoise, SiteNoise, TrainingTerms
from gpytorch_het.noise.known import KnownNoise
from gpytorch_het.runtime import botorch_callers
from gpytorch_het.runtime.memory import require_memory
from gpytorch_het.runtime.warnings import ModelWarning, warn

__all__ = ["HeteroskedasticLikelihood", "HomoskedasticLikelihood"]

# Outputs this many sds from the prior bring a warning: the noise, which moves on a log scale, would
# take up the difference before the kernel's linear steps could.
_FAR_START = 4.0
_IGNORES_REPLICATES = (
    "This would ignore the spread of the runs within the sites. Train an ExactGP on all the sites "
    "with WoodburyMarginalLogLikelihood, and with no observation_nan_policy."
)


class _CholeskyOperator(AddedDiagLinearOperator):
    """A matrix that is solved exactly. GPyTorch would turn to iterations above 800 rows."""

    def _choose_root_method(self) -> str:
        return "cholesky"

    def evaluate_kernel(self) -> LinearOperator:
        return _CholeskyOperator(self._linear_op.evaluate_kernel(), self._diag_tensor)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        right = right_tensor.unsqueeze(-1) if right_tensor.ndim == 1 else right_tensor
        solution = torch.cholesky_solve(right.double(), cholesky(self.to_dense().double()))
        solution = solution.to(right.dtype)
        solution = solution.squeeze(-1) if right_tensor.ndim == 1 else solution
        return solution if left_tensor is None else left_tensor @ solution


class _SiteMeansFactor(TriangularLinearOperator):
    """A Cholesky factor that serves for sampling, but refuses to solve for the site means.

    GPyTorch's leave-one-out pseudo-likelihood would do that, and so ignore the replicates.
    """

    def _cholesky_solve(self, rhs: Any, upper: bool = False) -> Tensor:
        raise NotImplementedError(_IGNORES_REPLICATES)


class _SiteMeansCovariance(_CholeskyOperator):
    """The covariance of the site means in train mode, whose factor is a `_SiteMeansFactor`."""

    def cholesky(self, upper: bool = False) -> LinearOperator:
        return _SiteMeansFactor(super().cholesky(upper).to_dense(), upper=upper)


class _SiteMeansNormal(MultivariateNormal):
    """The site means, whose ``log_prob`` also accounts for the runs behind them.

    This is what makes GPyTorch's own marginal log-likelihood exact under replication.
    """

    objective: Callable[[Tensor], Tensor] | None = None

    def log_prob(self, value: Tensor) -> Tensor:
        if self.objective is None:  # it was sliced, expanded or shifted
            raise NotImplementedError(_IGNORES_REPLICATES)
        return self.objective(value)


class ReplicatedLikelihood(_GaussianLikelihoodBase):
    """A Gaussian likelihood around a `SiteNoise`, which is its ``noise_covar``."""

    noise_covar: SiteNoise

    def __init__(self, noise_covar: SiteNoise) -> None:
        super().__init__(noise_covar=noise_covar)
        self.scale_checked = False

    @property
    def data(self) -> Replicates:
        """The runs that the likelihood was built on."""
        return self.noise_covar.data

    @property
    def noise(self) -> Tensor:
        """Raise with the remedy, since noise that varies has no single value."""
        return self.noise_covar.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self.noise_covar.noise = value

    @property
    def df(self) -> Tensor | None:
        """The degrees of freedom of a Student-t model, which adds ``raw_df``; otherwise None."""
        return HYPERPARAMETERS["df"].from_raw(self.raw_df) if hasattr(self, "raw_df") else None

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, **kwargs: Any
    ) -> LinearOperator:
        if not params and botorch_callers.LOO_CV.is_calling():
            if self.df is not None or self.noise_covar.is_fantasy:
                raise NotImplementedError(
                    "loo_cv needs a GP on real runs. See diagnostics.leave_one_out."
                )
            require_memory(self.data.num_sites, self.data.sites.device)
            return DiagLinearOperator(self.noise_covar.mean_noise())
        if self.training and kwargs.get("noise") is None:  # as the variational objectives ask
            raise NotImplementedError(_IGNORES_REPLICATES)
        if not params and kwargs.get("noise") is None:
            raise ValueError(
                "In eval mode a call without inputs is ambiguous: it could mean new runs or the "
                "training means. For new runs call likelihood(model(x), x); for the training "
                "objective call train() first; to cross-validate use "
                "gpytorch_het.diagnostics.leave_one_out."
            )
        return self.noise_covar(*params, shape=base_shape, **kwargs)

    def marginal(
        self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> MultivariateNormal:
        """Add noise to a distribution of the latent function."""
        inputs = params[0] if params else None
        if isinstance(inputs, list | tuple) and not self.training:
            noise = self._shaped_noise_covar(function_dist.mean.shape, *params, **kwargs)
            covariance = function_dist.lazy_covariance_matrix.evaluate_kernel()
            if isinstance(covariance, AddedDiagLinearOperator):  # SGPR looks for its low-rank part
                covariance, noise = covariance._linear_op, noise + covariance._diag_tensor
            noisy = _CholeskyOperator(covariance, noise.to(covariance.dtype))
            return MultivariateNormal(function_dist.mean, noisy)
        if not self.training or kwargs.get("noise") is not None:
            return super().marginal(function_dist, *params, **kwargs)
        return self._training_marginal(function_dist, inputs)

    def log_marginal(self, observations: Tensor, *arguments: Any, **kwargs: Any) -> Tensor:
        if self.training and kwargs.get("noise") is None:
            raise NotImplementedError(_IGNORES_REPLICATES)
        return super().log_marginal(observations, *arguments, **kwargs)

    def _training_marginal(self, prior: MultivariateNormal, inputs: Any) -> MultivariateNormal:
        """Return the distribution of the site means, whose ``log_prob`` is the whole objective."""
        if settings.observation_nan_policy.value() == "mask":
            raise NotImplementedError(_IGNORES_REPLICATES)
        if inputs is not None:
            self.noise_covar.require_sites(inputs if isinstance(inputs, Tensor) else inputs[0])
        if prior.event_shape != self.data.means.shape:
            raise ValueError(
                f"In train mode the likelihood takes the {self.data.num_sites} sites, but got "
                f"{prior.event_shape.numel()} points. Give the model data.sites and data.means, "
                "not the raw runs. To predict, call eval() first."
            )
        terms = self.noise_covar.training_terms()
        mean, covariance = prior.mean.double(), prior.lazy_covariance_matrix.to_dense().double()
        noise = DiagLinearOperator(self.noise_covar.mean_noise(terms.noise))
        if not self.scale_checked:
            self._check_scale(
                mean.detach(), (covariance.diagonal(0, -2, -1) + noise.diagonal()).detach()
            )
        marginal = _SiteMeansNormal(
            mean, _SiteMeansCovariance(to_linear_operator(covariance), noise)
        )
        marginal.objective = partial(self._objective, mean, covariance, terms)
        return marginal

    def _check_scale(self, mean: Tensor, variance: Tensor) -> None:
        """Warn, once, if the site means are far from a prior with these moments."""
        self.scale_checked = True
        distance = ((self.data.means - mean).square().mean() / variance.mean()).sqrt()
        if distance > _FAR_START:
            warn(
                f"The outputs are about {distance:.0f} standard deviations from the model's prior, "
                "so training may take the signal for noise. Standardise them before "
                "Replicates.from_runs, or start the mean and the outputscale near the data's.",
                ModelWarning,
            )

    def _objective(
        self, mean: Tensor, covariance: Tensor, terms: TrainingTerms, targets: Tensor
    ) -> Tensor:
        """Return the objective in nats, without the priors. ``targets`` must be the site means."""
        means = self.data.means
        if targets.shape[-1:] != means.shape or (targets != means.to(targets.dtype)).any():
            raise ValueError(
                "The targets are not the site means that the likelihood was built on. Pass "
                "data.means as it is: transform the runs before Replicates.from_runs, and give a "
                "BoTorch model outcome_transform=None."
            )
        return terms.penalty + self.runs_log_prob(mean, covariance, terms)

    def runs_log_prob(self, mean: Tensor, covariance: Tensor, terms: TrainingTerms) -> Tensor:
        """Return the log density of all runs, given the prior at the sites."""
        residual, statistics = self.data.means - mean, self.noise_covar.statistics
        return runs_log_density(
            covariance, residual, terms.log_noise, statistics, self.df, self.noise_covar.site_effect
        )

    def get_fantasy_likelihood(self, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """Return a copy that also serves runs appended to the sites.

        ``noise`` holds the variances of those runs; by default they are predicted. GPyTorch's
        other keywords, such as ``targets``, are ignored, since a fantasy keeps the fitted noise.
        """
        fantasy_noise = self.noise_covar.fantasy_copy(noise)
        return copy.deepcopy(self, {id(self.noise_covar): fantasy_noise})


class HeteroskedasticLikelihood(ReplicatedLikelihood):
    """Gaussian noise whose variance is learned as a function of the inputs.

    Args:
        data: The runs. The model must be given ``data.sites`` and ``data.means``. If they
            have reported variances, those are the noise at the sites, and a GP extends them.
        noise_gp: A `LatentNoiseGP` on the same data, to choose its kernel or objective.
        robust: Give a site with an outlier no weight, with a warning, and count a duplicate row
            once. False takes every run as it is. A ``noise_gp`` has its own setting.

    Attributes:
        noise_covar: The `LatentNoiseGP`. ``noise_covar.variance(x)`` is the noise of one run.
    """

    def __init__(
        self, data: Replicates, noise_gp: LatentNoiseGP | None = None, *, robust: bool = True
    ) -> None:
        if noise_gp is not None and getattr(noise_gp, "data", None) is not data:
            raise ValueError("noise_gp must be LatentNoiseGP(data, ...) on the same `data`.")
        if noise_gp is not None and not robust:
            raise ValueError("Pass robust=False to the LatentNoiseGP instead.")
        default = LatentNoiseGP if getattr(data, "reports", None) is None else KnownNoise
        super().__init__(default(data, robust=robust) if noise_gp is None else noise_gp)


class HomoskedasticLikelihood(ReplicatedLikelihood):
    """Gaussian noise of one variance, learned from all the runs.

    Args:
        data: The runs. The model must be given ``data.sites`` and ``data.means``.
        robust: As for `HeteroskedasticLikelihood`.
    """

    def __init__(self, data: Replicates, *, robust: bool = True) -> None:
        super().__init__(ConstantNoise(data, robust))

    @property
    def noise(self) -> Tensor:
        """The noise variance of one run. It can be assigned to."""
        return self.noise_covar.level.exp()

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        if not 0 < float(value) < float("inf"):
            raise ValueError(f"noise must be a positive variance; got {value}.")
        self.noise_covar.level.data.fill_(float(value)).log_()
