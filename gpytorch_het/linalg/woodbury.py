"""The density of N runs from n × n algebra (Binois, Gramacy and Ludkovski 2018, §3)."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from scipy.special import gammaln
from torch import Tensor

from gpytorch_het.linalg.families import JITTER


class SiteStatistics(NamedTuple):
    """The statistics of the runs within each site, as the likelihood uses them.

    Attributes:
        counts: The number of runs that each site's mean is worth, ``(n,)``.
        degrees: The degrees of freedom, ``(n,)``: the count minus 1, except at zero-variance sites.
        sum_squares: The sum of the runs' squared deviations from their site's mean, ``(n,)``.
        floor: The least noise variance of a site mean.
    """

    counts: Tensor
    degrees: Tensor
    sum_squares: Tensor
    floor: float


def add_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """Return ``matrix + diag(diagonal)``, with batch dimensions broadcast."""
    return matrix + torch.diag_embed(diagonal)


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor. Any jitter that it needs is relative, and is warned of."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        return root
    scale = matrix.detach().diagonal(dim1=-2, dim2=-1).abs().amax(dim=-1)[..., None, None]
    return psd_safe_cholesky(matrix / scale, jitter=1e-14, max_tries=9) * scale.sqrt()


class _SolveTerms(torch.autograd.Function):
    """The autograd function behind `solve_terms`.

    Its backward pass reuses the inverse, where autograd would differentiate the factor.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        root = cholesky(matrix)
        weights = torch.cholesky_solve(residual.unsqueeze(-1), root)
        inverse = torch.cholesky_inverse(root)
        ctx.save_for_backward(matrix, residual, root, inverse, weights)
        ctx.set_materialize_grads(False)
        return weights.squeeze(-1), inverse.diagonal(dim1=-2, dim2=-1).clone(), log_det(root)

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
    """Return A⁻¹ residual, diag(A⁻¹) and log|A|, for a positive definite A, ``(..., n, n)``."""
    batch = np.broadcast_shapes(matrix.shape[:-2], residual.shape[:-1])
    return _SolveTerms.apply(matrix.expand(*batch, -1, -1), residual.expand(*batch, -1))


def log_det(root: Tensor) -> Tensor:
    """Return the log determinant of the matrix that has this Cholesky factor."""
    return 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)


def mean_noise(noise: Any, counts: Any, floor: float, site_effect: Any = 0.0) -> Any:
    """Return the noise variance r/a + τ of each site's mean, smoothly kept above ``floor``.

    Here r is the ``noise`` of one run, a the ``counts`` and τ the ``site_effect``. They may be
    tensors or NumPy arrays.
    """
    variance = noise / counts + site_effect
    if isinstance(noise, Tensor):
        return torch.hypot(variance, noise.new_tensor(floor))
    return np.hypot(variance, floor)


def within_terms(noise: Any, counts: Any, degrees: Any, sum_squares: Any) -> tuple[Any, Any]:
    """Return what the runs within each site add to the quadratic form and to the log determinant.

    With the terms of the site means, these give the density of all runs. The arguments may be
    tensors or NumPy arrays.
    """
    log = torch.log if isinstance(noise, Tensor) else np.log
    return sum_squares / noise, degrees * log(noise) + log(counts)


def log_density(quadratic: Any, log_det: Any, size: Any, df: Any) -> Any:
    """Return the normal or Student-t log density of ``size`` values, as a tensor or an array.

    Args:
        quadratic: The squared Mahalanobis length of the centred values.
        log_det: The log determinant of their covariance.
        size: The number of values.
        df: The degrees of freedom, or None for the normal.
    """
    if df is None:
        return -0.5 * (quadratic + log_det + size * math.log(2 * math.pi))
    xp: Any = np
    lgamma: Any = gammaln
    if isinstance(quadratic, Tensor):
        xp, lgamma = torch, torch.lgamma
        df = df + quadratic.new_zeros(())  # a number becomes a tensor
    constant = lgamma((df + size) / 2) - lgamma(df / 2) - 0.5 * size * xp.log(math.pi * (df - 2))
    return constant - 0.5 * log_det - 0.5 * (df + size) * xp.log1p(quadratic / (df - 2))


def runs_log_density(
    covariance: Tensor,
    residual: Tensor,
    log_noise: Tensor,
    statistics: SiteStatistics,
    df: Tensor | None = None,
    site_effect: Tensor | float = 0.0,
) -> Tensor:
    """Return the log density of all runs.

    Args:
        covariance: Prior covariance of the latent function at the sites, ``(..., n, n)``.
        residual: Site means minus the prior mean, ``(..., n)``.
        log_noise: Log of the noise variance of one run at each site, ``(n,)``.
        statistics: The statistics of the runs within the sites.
        df: Degrees of freedom of a Student-t process, or None for a Gaussian one.
        site_effect: The variance of the error that the runs at a site share.
    """
    counts, degrees, sum_squares, floor = statistics
    noise = log_noise.exp()
    jitter = JITTER * covariance.diagonal(0, -2, -1)
    diagonal = jitter + mean_noise(noise, counts, floor, site_effect)
    weights, _, means_log_det = solve_terms(add_diagonal(covariance, diagonal), residual)
    within_quadratic, within_log_det = within_terms(noise, counts, degrees, sum_squares)
    quadratic = (residual * weights).sum(dim=-1) + within_quadratic.sum()
    num_runs = len(counts) + degrees.sum().item()
    return log_density(quadratic, means_log_det + within_log_det.sum(), num_runs, df)
