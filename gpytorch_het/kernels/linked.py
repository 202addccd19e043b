"""A kernel whose lengthscales are a multiple of another kernel's."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from gpytorch_het.hyperparameters import prior_of
from gpytorch_het.kernels.product import refuse_last_dim_is_batch
from gpytorch_het.priors import set_log_normal_prior


class LinkedKernel(Kernel):
    """The correlation of ``kernel``, with all its lengthscales times one learned ratio.

    Use it for the noise GP, as ``ScaleKernel(LinkedKernel(covar_module))``, when there is too
    little data to give the noise lengthscales of its own.

    Args:
        kernel: A stationary kernel that the model owns. An outer ``ScaleKernel`` is dropped.
    """

    def __init__(self, kernel: Kernel) -> None:
        source = kernel.base_kernel if isinstance(kernel, ScaleKernel) else kernel
        super().__init__(active_dims=kernel.active_dims if source.active_dims is None else None)
        if kernel.batch_shape:
            raise NotImplementedError("LinkedKernel takes no batched kernel. Drop its batch shape.")
        if not kernel.is_stationary:
            raise ValueError(
                f"{type(kernel).__name__} is not stationary, so it has no lengthscales to link. "
                "Give the noise GP a kernel of its own."
            )
        # In a tuple it is not a submodule, whose priors GPyTorch would count twice.
        self._source = (source,)
        self.raw_ratio = torch.nn.Parameter(
            torch.tensor(math.log(prior_of("noise_ratio").centre), dtype=torch.float64)
        )
        set_log_normal_prior(self, "raw_ratio", prior_of("noise_ratio"))

    @property
    def source(self) -> Kernel:
        """The kernel whose lengthscales are followed."""
        return self._source[0]

    @property
    def ratio(self) -> Tensor:
        """This kernel's lengthscales over those of the source."""
        return self.raw_ratio.exp()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        refuse_last_dim_is_batch(self, params)
        return self.source(x1 / self.ratio, x2 / self.ratio, diag=diag).to_dense()
