"""The algebra of runs that share seeds, on the unit cube and with standardised outputs.

A run is f(x) + gₛ(x) + noise. The function f, with kernel F, is common to all seeds, and each seed
s adds a function gₛ of its own, with kernel G.

If all S seeds are run at all n sites, the covariance is 11ᵀ ⊗ F + I ⊗ (G + noise). The average over
the seeds and the differences from it are then independent, and each needs one n × n matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_het.linalg.correlation import product_correlation
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.kriging import MIN_VARIANCE, Kriging, whiten
from gpytorch_het.linalg.woodbury import cholesky, log_density, log_det

# The prior variance of the constant mean, which is integrated out.
MEAN_VARIANCE = 4.0
# This share of the prior variance is added to the noise of each run.
_JITTER = 1e-11


@dataclass(frozen=True, eq=False)
class Runs:
    """N runs, each at one of n sites and with one of S seeds.

    Attributes:
        points: The inputs of the sites, ``(n, d)``.
        sites: The index of each run's site, ``(N,)``.
        seeds: The index of each run's seed, ``(N,)``.
        outputs: The output of each run, ``(N,)``.
        noise_shape: If the noise varies, its relative variance at each site, ``(n,)``. The
            variances of gₛ and of the noise are then scaled by its ``seed_power`` and
            ``noise_power``, and the runs are never taken as a grid.
    """

    points: Tensor
    sites: Tensor
    seeds: Tensor
    outputs: Tensor
    noise_shape: Tensor | None = None

    @cached_property
    def num_seeds(self) -> int:
        """The number S of seeds."""
        return int(self.seeds.max()) + 1

    @cached_property
    def grid(self) -> Tensor | None:
        """The outputs as a table, ``(S, n)``, or None unless each seed is run once at each site."""
        if self.noise_shape is not None:
            return None
        cells = self.seeds * len(self.points) + self.sites
        is_full = len(cells) == len(cells.unique()) == self.num_seeds * len(self.points)
        return self.outputs[cells.argsort()].view(self.num_seeds, -1) if is_full else None


@dataclass(frozen=True, eq=False)
class _Kernel:
    """A ``constant`` plus a product kernel, whose inputs are multiplied by ``scale``, ``(d,)``."""

    family: Family
    scale: Tensor
    variance: Tensor
    constant: Tensor | float

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        correlation = product_correlation(x1 * self.scale, x2 * self.scale, self.family)
        return self.constant + self.variance * correlation

    def diagonal(self, x: Tensor) -> Tensor:
        return (self.constant + self.variance).expand(x.shape[:-1])


class Factors:
    """The factorised covariance of ``runs``, differentiable in the hyperparameters ``values``.

    Attributes:
        mean_variance: The prior variance of f.
        seed_variance: The prior variance of gₛ.
        roots: Lower Cholesky factors. On a full grid they belong to the average over the seeds and
            to the differences from it, each ``(n, n)``. Otherwise there is one, ``(N, N)``.
        white: The outputs that each factor has whitened: ``(1, n)`` and ``(S, n)``, or ``(1, N)``.
    """

    def __init__(self, runs: Runs, family: Family, values: Mapping[str, Tensor]) -> None:
        self.runs = runs
        self.family = family
        self.values = values
        self.seed_variance = values["seed_outputscale"] + values["seed_offset"]
        self.mean_variance = values["outputscale"] + MEAN_VARIANCE
        F, G = self._kernels(runs.points)
        noise = values["noise"]
        if runs.noise_shape is not None:
            seed_scale = runs.noise_shape ** (values["seed_power"] / 2)
            G = seed_scale[:, None] * G * seed_scale
            noise = noise * runs.noise_shape[runs.sites] ** values["noise_power"]
        self.noise = noise = noise + _JITTER * (self.mean_variance + self.seed_variance)
        if runs.grid is None:
            pairs = runs.sites[:, None], runs.sites
            is_same_seed = runs.seeds[:, None] == runs.seeds
            latent = F[pairs] + G[pairs] * is_same_seed
            covariances = [latent + torch.diag(noise.expand(len(latent)))]
            outputs = [runs.outputs[None]]
        else:
            of_one_seed = G + torch.diag(noise.expand(len(G)))
            average = runs.grid.mean(dim=0, keepdim=True)
            covariances = [F + of_one_seed / runs.num_seeds, of_one_seed]
            outputs = [average, runs.grid - average]
        self.roots = [cholesky(covariance) for covariance in covariances]
        self.white = [whiten(root, rows) for root, rows in zip(self.roots, outputs, strict=True)]

    def _kernel(self, prefix: str, constant: Tensor | float) -> "_Kernel":
        """Return the kernel whose hyperparameters' names start with ``prefix``."""
        scale = self.family.rate / self.values[prefix + "lengthscale"]
        return _Kernel(self.family, scale, self.values[prefix + "outputscale"], constant)

    def _kernels(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return F and G between the points ``x``, ``(m, d)``, and the sites, each ``(m, n)``."""
        F, G = self._kernel("", MEAN_VARIANCE), self._kernel("seed_", self.values["seed_offset"])
        return F(x, self.runs.points), G(x, self.runs.points)

    def mean_posterior(self) -> Kriging:
        """Return the posterior of f, for runs that are not taken as a grid."""
        runs, kernel = self.runs, self._kernel("", MEAN_VARIANCE)
        noise = self.noise.expand(len(runs.outputs))
        return Kriging(kernel, 0.0, runs.points[runs.sites], runs.outputs, noise, self.roots[0])

    def unshared_seed_variance(self) -> Tensor:
        """Return half the variance of the difference in gₛ between two runs with one seed."""
        runs = self.runs
        _, G = self._kernels(runs.points)
        is_pair = (runs.seeds[:, None] == runs.seeds).fill_diagonal_(False)
        gaps = self.seed_variance - G[runs.sites[:, None], runs.sites][is_pair]
        return gaps.mean().nan_to_num(self.seed_variance.item()).clamp_min(0)

    def log_likelihood(self) -> Tensor:
        """Return the log density of all runs."""
        runs = self.runs
        total_log_det = log_det(self.roots[0])
        if runs.grid is not None:
            total_log_det = total_log_det + (runs.num_seeds - 1) * log_det(self.roots[1])
            log_num_seeds = total_log_det.new_tensor(runs.num_seeds).log()
            total_log_det = total_log_det + len(runs.points) * log_num_seeds
        quadratic = torch.stack([white.square().sum() for white in self.white]).sum()
        return log_density(quadratic, total_log_det, len(runs.outputs), None)

    def marginals(self, x: Tensor, seeds: Tensor) -> list[Tensor]:
        """Return the mean and the variance of f + gₛ at ``x``, ``(m, d)``, for ``seeds``, ``(m,)``.

        Where the seed is −1 they are those of f alone.
        """
        runs = self.runs
        has_seed = seeds >= 0
        F, G = self._kernels(x)
        G = G * has_seed[:, None]
        prior_variance = self.mean_variance + self.seed_variance * has_seed
        if runs.grid is None:
            is_same_seed = seeds[:, None] == runs.seeds
            cross = F[:, runs.sites] + G[:, runs.sites] * is_same_seed
        else:
            cross = F + G / runs.num_seeds
        explained = whiten(self.roots[0], cross)
        mean = explained @ self.white[0][0]
        variance = prior_variance - explained.square().sum(dim=-1)
        if runs.grid is not None:  # a seed's differences from the average say more about it
            explained = whiten(self.roots[1], G)
            mean = mean + (explained * self.white[1][seeds.long()]).sum(dim=-1)
            variance = variance - (1 - 1 / runs.num_seeds) * explained.square().sum(dim=-1)
        return [mean, variance.clamp_min(MIN_VARIANCE * self.mean_variance.item())]

    def degrees_of_freedom(self) -> Tensor:
        """Return the degrees of freedom with which the variance between seeds is known.

        They are S − 1 times the number of independent values that a seed has among its runs
        (Satterthwaite's rule).
        """
        runs = self.runs
        _, G = self._kernels(runs.points)
        variance = self.seed_variance + self.values["noise"]
        num_pairs = max(len(G) * (len(G) - 1), 1)
        mean_squared_covariance = (G.square().sum() - G.diagonal().square().sum()) / num_pairs
        runs_per_seed = len(runs.outputs) / runs.num_seeds
        design_effect = 1 + (runs_per_seed - 1) * mean_squared_covariance / variance**2
        return (runs.num_seeds - 1) * runs_per_seed / design_effect
