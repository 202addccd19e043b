"""Logarithms of tail quantities of a standard normal or Student-t, stable far from the centre.

Every function takes a deviation ``z`` in standard deviations, and ``df``, None for the normal.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import stdtr
from torch import Tensor

from gpytorch_het.linalg.woodbury import log_density

# Beyond this the logarithms' gradients are lost to rounding; the values are −5e11 already.
_FARTHEST = 1e6
# Beyond this many scales the Student-t tail is integrated, because its CDF can underflow.
_FAR = 4.0
_LAGUERRE = np.polynomial.laguerre.laggauss(32)


def log_pdf(z: Tensor, df: float | None) -> Tensor:
    """The log density of the distribution with variance 1."""
    return log_density(z.square(), 0.0, 1, df)


class _StudentCdf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, df: float) -> Tensor:
        ctx.save_for_backward(z)
        ctx.df = df
        return torch.as_tensor(stdtr(df, z.detach().cpu().numpy() * math.sqrt(df / (df - 2)))).to(z)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * log_pdf(ctx.saved_tensors[0], ctx.df).exp(), None


def _student_tail(z: Tensor, df: float, moment: int) -> Tensor:
    """log E[(z − T)ᵐ; T < z] for z ≤ −`_FAR`, with the fall in log density as the variable."""
    fall, weights = (z.new_tensor(part) for part in _LAGUERRE)
    start = -z.unsqueeze(-1)
    growth = (df - 2 + start**2) * torch.expm1(2 * fall / (df + 1))
    x = (start**2 + growth).sqrt()
    integrand = (df - 2 + x**2) / ((df + 1) * x) * (growth / (x + start)) ** moment
    return log_pdf(z, df) + (integrand @ weights).log()


def log_cdf(z: Tensor, df: float | None) -> Tensor:
    """log P(Z < z)."""
    z = z.clamp_min(-_FARTHEST)
    if df is None:
        return torch.special.log_ndtr(z)
    near = _StudentCdf.apply(z.clamp_min(-_FAR), df).log()
    return near.where(z >= -_FAR, _student_tail(z.clamp_max(-_FAR), df, 0))


def log_improvement(z: Tensor, df: float | None) -> Tensor:
    """log E[max(z + Z, 0)]."""
    z = z.clamp_min(-_FARTHEST)
    near, far = z.clamp_min(-_FAR), z.clamp_max(-_FAR)
    if df is None:
        value = near * torch.special.ndtr(near) + log_pdf(near, None).exp()
        depth = -far.clamp_min(-1e4)  # further out, the last factor is 1/z² to rounding
        mills = depth * math.sqrt(math.pi / 2) * torch.special.erfcx(depth / math.sqrt(2))
        tail = log_pdf(far, None) + torch.log1p(-mills) - 2 * (-far / depth).log()
    else:
        value = (df - 2 + near**2) / (df - 1) * log_pdf(near, df).exp()
        value = value + near * _StudentCdf.apply(near, df)
        tail = _student_tail(far, df, 1)
    return value.log().where(z >= -_FAR, tail)


def log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    """log(exp(larger) − exp(smaller)), finite also where they are equal."""
    return larger + (-(smaller - larger).clamp_max(-1e-16).expm1()).log()
