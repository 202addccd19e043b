"""The training objective."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_het.likelihoods import ReplicatedLikelihood

__all__ = ["WoodburyMarginalLogLikelihood"]


class WoodburyMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """The marginal log-likelihood of all N runs, at the cost of their n sites.

    The value is the log density of the runs (with a `LatentNoiseGP`, that model's objective)
    plus the log priors, all divided by n. It is computed by Cholesky at any size, whatever
    GPyTorch's settings.

    ``ExactMarginalLogLikelihood`` gives the same value with these likelihoods. This class also
    checks the model's inputs, and lets ``fit_gpytorch_mll`` train a plain ``ExactGP``.

    Args:
        likelihood: A `HeteroskedasticLikelihood` or `HomoskedasticLikelihood`.
        model: An ``ExactGP`` on that likelihood's sites and means.
    """

    def __init__(self, likelihood: ReplicatedLikelihood, model: ExactGP) -> None:
        if not isinstance(likelihood, ReplicatedLikelihood):
            raise TypeError(
                f"{type(likelihood).__name__} knows nothing of replicates. "
                "Use HeteroskedasticLikelihood or HomoskedasticLikelihood."
            )
        if model.likelihood is not likelihood:
            raise ValueError("The model has another likelihood. Pass model.likelihood.")
        if any(value.dtype != torch.float64 for value in model.parameters()):
            _require_float64_inputs(model)
        super().__init__(likelihood, model)

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """Return the objective, given ``model(data.sites)`` and ``data.means`` in train mode."""
        if not (self.model.training and self.likelihood.training):
            raise ValueError("The objective needs the prior at the sites. Call model.train().")
        if not params:
            inputs = self.model.train_inputs[0]
            transform = getattr(self.model, "transform_inputs", None)
            params = (inputs if transform is None else transform(inputs),)
        with settings.observation_nan_policy("ignore"):  # site means are never NaN
            return super().forward(function_dist, target, *params, **kwargs)

    def compute_custom_loss(self, **kwargs: Any) -> Tensor:
        """Return the loss that ``fit_gpytorch_mll`` minimises."""
        return -self(self.model(*self.model.train_inputs), self.model.train_targets, **kwargs)


def _require_float64_inputs(model: ExactGP) -> None:
    """Raise if the model cannot take float64 sites, as a float32 module with a matrix cannot."""
    try:
        with torch.no_grad():
            model.forward(*(part[..., :2, :] for part in model.train_inputs)).covariance_matrix  # noqa: B018
    except RuntimeError as error:
        if "dtype" in str(error) or "scalar type" in str(error):
            raise TypeError(
                "The sites are float64, and the model cannot take them. Call model.double()."
            ) from error
