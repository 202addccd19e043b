"""The built-in kernel under K draws of its hyperparameters at once."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_het.kernels.warp import InputWarp
from gpytorch_het.linalg.correlation import as_arrays, product_correlation
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.main_effects import compiled_covariances


@dataclass(frozen=True, eq=False)
class KernelDraws:
    """K kernels, each a sum of T product kernels that share their lengthscales.

    Attributes:
        family: The correlation function in each coordinate.
        lengthscale: The lengthscales of each draw, ``(K, d)``.
        variances: The variance of each term under each draw, ``(K, T)``.
        columns: The columns that each term uses: all of them, then those of any main effects.
        warp: A warp of K·d columns, the d of each draw in turn, or None.
    """

    family: Family
    lengthscale: Tensor
    variances: Tensor
    columns: tuple[slice, ...]
    warp: InputWarp | None = None

    @cached_property
    def _pieces(self) -> Tensor | None:
        """The warp's coefficients, which are computed once; None without a warp."""
        with torch.inference_mode(False):  # they outlive the caller's mode
            return None if self.warp is None else self.warp.pieces()

    @property
    def prior_variance(self) -> Tensor:
        """The variance at any input under each draw, ``(K,)``."""
        return self.variances.sum(dim=-1)

    def scaled(self, x: Tensor) -> Tensor:
        """Return inputs ``(..., d)`` in the coordinates of each draw, ``(K, ..., d)``."""
        if self.warp is None:
            each = x.unsqueeze(-2)
        else:
            each = self.warp(x.tile(len(self.lengthscale)), self._pieces)
            each = each.unflatten(-1, self.lengthscale.shape)
        return (each * (self.family.rate / self.lengthscale)).movedim(-2, 0)

    def between(self, z1: Tensor, z2: Tensor, draws: slice = slice(None)) -> Tensor:
        """Return the covariances under some ``draws``, ``(draws, ..., m, n)``.

        The points are from `scaled`, ``(K, ..., m, d)`` and ``(K, ..., n, d)``.
        """
        z1, z2 = z1[draws], z2[draws]
        if (found := self._compiled_between(z1, z2, self.variances[draws])) is not None:
            return found
        variances = self.variances[draws].T.reshape(len(self.columns), -1, *[1] * (z1.ndim - 1))
        total = z1.new_zeros(())
        for columns, variance in zip(self.columns, variances, strict=True):
            correlation = product_correlation(z1[..., columns], z2[..., columns], self.family)
            total = total.addcmul(variance, correlation)
        return total

    def _compiled_between(self, z1: Tensor, z2: Tensor, variances: Tensor) -> Tensor | None:
        """Return `between` by the compiled loop, or None where that does not apply."""
        if z1.ndim != 3 or (arrays := as_arrays(z1.mT, z2.mT, variances)) is None:
            return None
        left, right, weights = arrays
        found = compiled_covariances(left, right, weights, self.columns[1:], self.family)
        return None if found is None else torch.from_numpy(found)
