"""Kernels at fixed hyperparameters, as plain functions of tensors."""

import copy
import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor

from gpytorch_het.kernels.linked import LinkedKernel
from gpytorch_het.kernels.product import ProductKernel
from gpytorch_het.kernels.warp import InputWarp, WarpedKernel, WarpedProductKernel
from gpytorch_het.linalg.correlation import product_correlation
from gpytorch_het.linalg.families import FAMILIES, Family

ModuleT = TypeVar("ModuleT", bound=torch.nn.Module)


def frozen_copy(module: ModuleT) -> ModuleT:
    """Return a float64 copy that later training leaves alone."""
    copied = copy.deepcopy(module).eval()
    for part in all_modules(copied):
        part.double().requires_grad_(False)
    return copied


def all_modules(module: torch.nn.Module) -> list[torch.nn.Module]:
    """Return ``module`` and the kernels that it is linked to without owning them."""
    return [module, *(part.source for part in module.modules() if isinstance(part, LinkedKernel))]


class Fingerprint:
    """A module's submodules and values at one moment, to tell later whether it has changed.

    GPyTorch's setters leave no other trace.
    """

    def __init__(self, module: torch.nn.Module, *buffers: Tensor) -> None:
        self.parts = [part for owner in all_modules(module) for part in owner.modules()]
        tensors = [value for owner in all_modules(module) for value in owner.parameters()]
        tensors += [part.active_dims for part in self.parts if isinstance(part, Kernel)]
        found = [value.detach().reshape(-1) for value in (*tensors, *buffers) if value is not None]
        self.values = torch.cat(found)

    def __eq__(self, other: object) -> bool:
        same_parts = isinstance(other, Fingerprint) and self.parts == other.parts
        return same_parts and torch.equal(self.values, other.values.to(self.values))  # type: ignore[attr-defined]


@dataclass(frozen=True)
class ProductForm:
    """A scaled product kernel. It skips GPyTorch's dispatch, and has closed-form integrals."""

    family: Family
    lengthscale: Tensor
    outputscale: float = 1.0
    warp: InputWarp | None = None

    @cached_property
    def _pieces(self) -> Tensor | None:
        """The warp's coefficients, which are computed once; None without a warp."""
        with torch.inference_mode(False):  # they outlive the caller's mode
            return None if self.warp is None else self.warp.pieces()

    def scaled(self, x: Tensor) -> Tensor:
        """Return inputs ``(..., d)`` in the coordinates that the family's formulas use."""
        x = x if self.warp is None else self.warp(x, self._pieces)
        return x * (self.family.rate / self.lengthscale)

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.outputscale * product_correlation(self.scaled(x1), self.scaled(x2), self.family)

    def diagonal(self, x: Tensor) -> Tensor:
        """Return the prior variance at ``x``: ``(..., m, d)`` to ``(..., m)``."""
        return x.new_full(x.shape[:-1], self.outputscale)


@dataclass(frozen=True)
class GeneralForm:
    """Any GPyTorch kernel that is no `ProductForm`, with the same interface."""

    module: Kernel

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        batch = np.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        return self.module(x1.expand(*batch, -1, -1), x2.expand(*batch, -1, -1)).to_dense()

    def diagonal(self, x: Tensor) -> Tensor:
        """Return the prior variance at ``x``: ``(..., m, d)`` to ``(..., m)``."""
        return self.module(x, diag=True)


@torch.no_grad()
def freeze(kernel: Kernel) -> ProductForm | GeneralForm:
    """Return ``kernel`` at its present hyperparameters, as a function of two sets of inputs."""
    return _product_form(kernel) or GeneralForm(frozen_copy(kernel))


def _product_form(kernel: Kernel) -> ProductForm | None:
    """Return ``kernel`` as a `ProductForm`, or None if it is no scaled or warped product."""
    if kernel.active_dims is not None or kernel._batch_shape:  # inner kernels follow below
        return None
    kind = type(kernel)  # a subclass may compute something else
    if kind in (ProductKernel, RBFKernel):
        family = kernel.family if kind is ProductKernel else FAMILIES["gaussian"]
        return ProductForm(family, kernel.lengthscale.double().reshape(-1).clone())
    if kind in (WarpedKernel, WarpedProductKernel):
        inner = _product_form(kernel.unwarped)
        if inner is None or inner.warp is not None:
            return None
        return dataclasses.replace(inner, warp=frozen_copy(kernel.warp))
    if kind is ScaleKernel:
        inner = _product_form(kernel.base_kernel)
        if inner is None:
            return None
        return dataclasses.replace(inner, outputscale=inner.outputscale * kernel.outputscale.item())
    if kind is LinkedKernel:
        inner = _product_form(kernel.source)
        if inner is None or inner.warp is not None:
            return None
        return dataclasses.replace(inner, lengthscale=inner.lengthscale * kernel.ratio)
    return None
