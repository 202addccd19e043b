"""A batch of independent models, one for each data set."""

from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.models import GP
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from gpytorch_het.models.model_list import MemberLikelihoods, Members
from gpytorch_het.posteriors.joint import Normal


class BatchGP(Members, Model, GP):
    """One model for each data set of a batch, as ``batch_cross_validation`` needs."""

    def __init__(self, *models: Any) -> None:
        super().__init__()
        self.models, self.likelihood = torch.nn.ModuleList(models), MemberLikelihoods(models)

    def __repr__(self) -> str:
        count = len(self.models)
        return self._format_members(f"{count} data sets", [f"data set {k}" for k in range(count)])

    @property
    def num_outputs(self) -> int:
        return self.models[0].num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.models)])

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """Return the posterior at ``X``: ``(..., batch, m, d)``, or what broadcasts to that."""
        batch = np.broadcast_shapes(X.shape[:-2], self.batch_shape)

        def split(values: Any) -> Any:
            if isinstance(values, Tensor):
                return values.expand(*batch, -1, -1).unbind(-3)
            return [values] * len(self.models)

        parts = zip(self.models, split(X), split(observation_noise), strict=True)
        found = [member.posterior(x, output_indices, noise) for member, x, noise in parts]
        if any(type(each) is not GPyTorchPosterior for each in found):
            raise UnsupportedError(
                "A batch of data sets needs normal posteriors: no Student-t process, and no "
                "nonlinear outcome transform. Use each of model.models, or diagnostics.compare."
            )
        mean = torch.stack([each.mean for each in found], dim=-3)
        covariance = DenseLinearOperator(
            torch.stack([each.distribution.covariance_matrix for each in found], dim=-3)
        )
        if mean.shape[-1] == 1:
            posterior = GPyTorchPosterior(Normal(mean[..., 0], covariance))
        else:
            posterior = GPyTorchPosterior(
                MultitaskMultivariateNormal(mean, covariance, interleaved=False)
            )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)
