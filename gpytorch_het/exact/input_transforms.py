"""BoTorch's input transforms that are more than a fixed map of each input to one point."""

import copy
from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import ChainedInputTransform, InputTransform
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.kernels.product import default_noise_kernel
from gpytorch_het.likelihoods import HomoskedasticLikelihood
from gpytorch_het.mlls import WoodburyMarginalLogLikelihood


class InputSteps(NamedTuple):
    """An ``input_transform`` taken apart.

    Attributes:
        fixed: The transform that the sites go through, with any parameters held constant.
        learnable: That transform with its parameters free, or None if it has none.
        one_to_many: The steps that only ``posterior`` applies, each with its position in the chain.
    """

    fixed: Any
    learnable: Any = None
    one_to_many: tuple[tuple[int, Any], ...] = ()

    @classmethod
    def of(cls, transform: Any) -> "InputSteps":
        """Return the steps of the constructor's argument, which may also be None or DEFAULT."""
        if not isinstance(transform, InputTransform):
            return cls(transform)
        copied: Any = copy.deepcopy(transform)
        steps = (
            dict(copied.items()) if isinstance(copied, ChainedInputTransform) else {"only": copied}
        )
        one_to_one, one_to_many = dict[str, Any](), []
        for name, step in steps.items():
            if step.is_one_to_many and not step.transform_on_train:
                one_to_many.append((len(one_to_one), step.double().eval()))
            else:
                one_to_one[name] = step
        if one_to_many:
            copied = ChainedInputTransform(**one_to_one) if one_to_one else DEFAULT
        if copied is DEFAULT or not any(each.requires_grad for each in copied.parameters()):
            return cls(copied, None, tuple(one_to_many))
        return cls(with_parameters_frozen(copied), copied, tuple(one_to_many))

    def expanded(self, X: Tensor, fixed: Any) -> Tensor:
        """Return ``X``, ``(..., q, d)``, after all steps in order: ``(..., q * n_w, d)``.

        ``fixed`` is the model's learned copy of the one-to-one steps.
        """
        steps = list(fixed.values()) if isinstance(fixed, ChainedInputTransform) else [fixed]
        for position, step in reversed(self.one_to_many):
            steps.insert(position, step)
        for step in steps:
            X = step.to(X.device)(X.double())
        return X


def with_parameters_frozen(transform: Any) -> Any:
    """Return a copy whose parameters are buffers, so that no fit sees them or their priors."""
    transform = copy.deepcopy(transform)
    for part in list(transform.modules()):
        for table in (getattr(part, "_priors", {}), getattr(part, "_constraints", {})):
            for name in list(table):
                delattr(part, name)
            table.clear()
        for name, parameter in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, parameter.detach().clone())
    return transform


class _Pilot(ExactGP):
    """A GP with constant noise on transformed inputs, which serves to fit the transform."""

    def __init__(self, data: Replicates, transform: Any) -> None:
        super().__init__(data.sites, data.means, HomoskedasticLikelihood(data, robust=False))
        self.transform, self.mean = transform, ConstantMean()
        self.kernel = default_noise_kernel(data.rescaled(transform(data.sites).detach(), 0.0, 1.0))

    def forward(self, x: Tensor) -> MultivariateNormal:
        x = self.transform(x)
        return MultivariateNormal(self.mean(x), self.kernel(x))


def fit_transform(transform: Any, data: Replicates) -> None:
    """Fit the parameters of ``transform`` in place, under constant noise. Outputs are standardised.

    The noise field has a latent at each site, so the sites cannot move while it is fitted.
    """
    if data.reports is not None:
        raise UnsupportedError("A learned input transform takes no train_Yvar. Use warp=True.")
    with torch.enable_grad():
        pilot = _Pilot(data, transform.to(data.sites).train()).to(data.sites).train()
        pilot.likelihood.scale_checked = True
        mll = WoodburyMarginalLogLikelihood(pilot.likelihood, pilot)
        fit_gpytorch_mll_scipy(mll, options={"maxiter": 100, "ftol": 1e-6})
    transform.eval().zero_grad()
