"""The density of N runs from n × n algebra (Binois, Gramacy and Ludkovski 2018, §3)."""

from __future__ import annotations

import math
from typing import Any

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpytorch_het._evidence import Evidence
from gpytorch_het.kernels.families import JITTER


def add_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """``matrix + diag(diagonal)``, with batch dimensions broadcast."""
    return matrix + torch.diag_embed(diagonal)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor. Jitter, if it is needed, is relative and comes with a warning."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        return root
    scale = matrix.detach().diagonal(dim1=-2, dim2=-1).abs().amax(dim=-1)[..., None, None]
    return psd_safe_cholesky(matrix / scale, jitter=1e-14, max_tries=9) * scale.sqrt()


class _SolveTerms(torch.autograd.Function):
    """The backward pass reuses the inverse, where autograd would differentiate the factor."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        root = cholesky(matrix)
        weights = torch.cholesky_solve(residual.unsqueeze(-1), root)
        inverse = torch.cholesky_inverse(root)
        ctx.save_for_backward(matrix, residual, root, inverse, weights)
        ctx.set_materialize_grads(False)
        log_det = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
        return weights.squeeze(-1), inverse.diagonal(dim1=-2, dim2=-1).clone(), log_det

    @staticmethod
    def backward(
        ctx: Any, by_weights: Tensor | None, by_diagonal: Tensor | None, by_log_det: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        matrix, residual, root, inverse, weights = ctx.saved_tensors
        if torch.is_grad_enabled():  # second derivatives need these with their graph
            root = cholesky(matrix)
            inverse = torch.cholesky_inverse(root)
            weights = torch.cholesky_solve(residual.unsqueeze(-1), root)
        by_matrix = inverse * (0.0 if by_log_det is None else by_log_det[..., None, None])
        if by_diagonal is not None:
            by_matrix = by_matrix - (inverse * by_diagonal.unsqueeze(-2)) @ inverse
        if by_weights is None:
            return by_matrix, None
        by_residual = torch.cholesky_solve(by_weights.unsqueeze(-1), root)
        return by_matrix.addcmul(by_residual, weights.mT, value=-1), by_residual.squeeze(-1)


def solve_terms(matrix: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For symmetric positive definite A ``(..., n, n)``: A⁻¹ residual, diag(A⁻¹) and log|A|."""
    batch = torch.broadcast_shapes(matrix.shape[:-2], residual.shape[:-1])
    return _SolveTerms.apply(matrix.expand(*batch, -1, -1), residual.expand(*batch, -1))


def site_mean_noise(noise: Tensor, counts: Tensor, floor: float) -> Tensor:
    """The noise variance r/a of each site's mean, smoothly kept above ``floor``."""
    return torch.hypot(noise / counts, noise.new_tensor(floor))


def log_density(
    quadratic: Tensor, log_det: Tensor, size: Tensor | float, df: Tensor | None
) -> Tensor:
    """The normal or Student-t log density of ``size`` values, given their covariance's terms."""
    if df is None:
        return -0.5 * (quadratic + log_det + size * math.log(2 * math.pi))
    constant = torch.lgamma((df + size) / 2) - torch.lgamma(df / 2)
    constant = constant - 0.5 * size * torch.log(math.pi * (df - 2))
    return constant - 0.5 * log_det - 0.5 * (df + size) * torch.log1p(quadratic / (df - 2))


def runs_log_density(
    covariance: Tensor,
    residual: Tensor,
    log_noise: Tensor,
    evidence: Evidence,
    df: Tensor | None = None,
) -> Tensor:
    """The log density of all runs.

    Args:
        covariance: Prior covariance of the latent function at the sites, ``(..., n, n)``.
        residual: Site means minus the prior mean, ``(..., n)``.
        log_noise: Log of the noise variance of one run at each site, ``(n,)``.
        evidence: The spread within the sites.
        df: Degrees of freedom of a Student-t process, or None for a Gaussian one.
    """
    noise, counts = log_noise.exp(), evidence.counts
    matrix = add_diagonal(
        covariance,
        JITTER * covariance.diagonal(0, -2, -1) + site_mean_noise(noise, counts, evidence.floor),
    )
    weights, _, log_det = solve_terms(matrix, residual)
    quadratic = (residual * weights).sum(dim=-1) + (evidence.sum_squares / noise).sum()
    log_det = log_det + (evidence.degrees * log_noise + counts.log()).sum()
    return log_density(quadratic, log_det, len(counts) + evidence.degrees.sum().item(), df)
