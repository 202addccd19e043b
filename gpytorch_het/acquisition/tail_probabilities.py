"""Logarithms of tail quantities of a standard normal or Student-t, stable far from the centre.

Z has mean 0 and variance 1. It is normal if ``df`` is None, and else Student-t with ``df`` degrees
of freedom.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import stdtr
from torch import Tensor

from gpytorch_het.linalg.woodbury import log_density

# z is raised to this. Further out, gradients are lost to rounding; the values are −5e11 already.
_MIN_Z = -1e6
# Below this z the formulas for the tail take over, because the CDF can underflow.
_TAIL_Z = -4.0
_LAGUERRE = np.polynomial.laguerre.laggauss(32)


def log_pdf(z: Tensor, df: float | None) -> Tensor:
    """Return the log density of Z at ``z``."""
    return log_density(z.square(), 0.0, 1, df)


class _StudentCdf(torch.autograd.Function):
    """SciPy's Student-t CDF, scaled to variance 1 and made differentiable in ``z``."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, df: float) -> Tensor:
        ctx.save_for_backward(z)
        ctx.df = df
        t = z.detach().cpu().numpy() * math.sqrt(df / (df - 2))
        return torch.as_tensor(stdtr(df, t)).to(z)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (z,) = ctx.saved_tensors
        return gradient * log_pdf(z, ctx.df).exp(), None


def _student_tail(z: Tensor, df: float, moment: int) -> Tensor:
    """Return log E[(z − Z)ᵐ; Z < z] for z ≤ `_TAIL_Z`, where m is ``moment``.

    The integral is by Gauss-Laguerre quadrature, with the fall in log density as the variable.
    """
    fall, weights = (z.new_tensor(part) for part in _LAGUERRE)
    start = -z.unsqueeze(-1)
    growth = (df - 2 + start**2) * torch.expm1(2 * fall / (df + 1))
    x = (start**2 + growth).sqrt()
    integrand = (df - 2 + x**2) / ((df + 1) * x) * (growth / (x + start)) ** moment
    return log_pdf(z, df) + (integrand @ weights).log()


def log_cdf(z: Tensor, df: float | None) -> Tensor:
    """Return log P(Z < z)."""
    z = z.clamp_min(_MIN_Z)
    if df is None:
        return torch.special.log_ndtr(z)
    near = _StudentCdf.apply(z.clamp_min(_TAIL_Z), df).log()
    return near.where(z >= _TAIL_Z, _student_tail(z.clamp_max(_TAIL_Z), df, 0))


def log_improvement(z: Tensor, df: float | None) -> Tensor:
    """Return log E[max(z + Z, 0)]."""
    z = z.clamp_min(_MIN_Z)
    # Both formulas are evaluated everywhere, each on arguments for which its gradient is finite.
    near = z.clamp_min(_TAIL_Z)
    far = z.clamp_max(_TAIL_Z)
    if df is None:
        value = near * torch.special.ndtr(near) + log_pdf(near, None).exp()
        depth = -far.clamp_min(-1e4)  # further out, the last factor is 1/z² to rounding
        mills = depth * math.sqrt(math.pi / 2) * torch.special.erfcx(depth / math.sqrt(2))
        tail = log_pdf(far, None) + torch.log1p(-mills) - 2 * (-far / depth).log()
    else:
        value = (df - 2 + near**2) / (df - 1) * log_pdf(near, df).exp()
        value = value + near * _StudentCdf.apply(near, df)
        tail = _student_tail(far, df, 1)
    return value.log().where(z >= _TAIL_Z, tail)


def log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    """Return log(exp(larger) − exp(smaller)), which is kept finite also where they are equal."""
    log_ratio = (smaller - larger).clamp_max(-1e-16)
    return larger + (-log_ratio.expm1()).log()
