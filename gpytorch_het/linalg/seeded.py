"""The algebra of runs that share seeds, on the unit cube and with standardised outputs.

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
from gpytorch_het.linalg.kriging import whiten
from gpytorch_het.linalg.woodbury import cholesky, log_density, log_det

# The prior variance of the constant mean, which is integrated out.
MEAN_VARIANCE = 4.0
_JITTER = 1e-11


@dataclass(frozen=True, eq=False)
class Runs:
    """Each run has the index of one of ``points``, the index of its seed, and an output."""

    points: Tensor
    sites: Tensor
    seeds: Tensor
    outputs: Tensor

    @cached_property
    def num_seeds(self) -> int:
        return int(self.seeds.max()) + 1

    @cached_property
    def grid(self) -> Tensor | None:
        """The outputs, ``(S, n)``, if each seed is run once at each site."""
        cells = self.seeds * len(self.points) + self.sites
        is_full = len(cells) == len(cells.unique()) == self.num_seeds * len(self.points)
        return self.outputs[cells.argsort()].view(self.num_seeds, -1) if is_full else None


class Factors:
    """At the hyperparameters ``values``, in which it is differentiable."""

    def __init__(self, runs: Runs, family: Family, values: Mapping[str, Tensor]) -> None:
        self.runs, self.family, self.values = runs, family, values
        self.seed_variance = values["seed_outputscale"] + values["seed_offset"]
        self.mean_variance = values["outputscale"] + MEAN_VARIANCE
        F, G = self._kernels(runs.points)
        noise = values["noise"] + _JITTER * (self.mean_variance + self.seed_variance)
        if runs.grid is None:
            pairs = runs.sites[:, None], runs.sites
            matrix = F[pairs] + G[pairs] * (runs.seeds[:, None] == runs.seeds)
            parts = [(matrix + torch.diag(noise.expand(len(matrix))), runs.outputs[None])]
        else:
            own, average = G + torch.diag(noise.expand(len(G))), runs.grid.mean(dim=0, keepdim=True)
            parts = [(F + own / runs.num_seeds, average), (own, runs.grid - average)]
        self.roots = [cholesky(matrix) for matrix, _ in parts]
        self.white = [whiten(root, rows) for root, (_, rows) in zip(self.roots, parts, strict=True)]

    def _kernels(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F and G between ``x`` and the sites."""
        values, found = self.values, []
        for prefix, constant in (("", MEAN_VARIANCE), ("seed_", values["seed_offset"])):
            scale = self.family.rate / values[prefix + "lengthscale"]
            shape = product_correlation(x * scale, self.runs.points * scale, self.family)
            found.append(constant + values[prefix + "outputscale"] * shape)
        return found[0], found[1]

    def log_likelihood(self) -> Tensor:
        runs, total = self.runs, log_det(self.roots[0])
        if runs.grid is not None:
            total = total + (runs.num_seeds - 1) * log_det(self.roots[1])
            total = total + len(runs.points) * total.new_tensor(runs.num_seeds).log()
        quadratic = torch.stack([white.square().sum() for white in self.white]).sum()
        return log_density(quadratic, total, len(runs.outputs), None)

    def marginals(self, x: Tensor, seeds: Tensor) -> list[Tensor]:
        """The mean and the variance of f + gₛ at ``x``, ``(m, d)``; of f where the seed is −1."""
        runs, (F, G), is_known = self.runs, self._kernels(x), seeds >= 0
        G, variance = G * is_known[:, None], self.mean_variance + self.seed_variance * is_known
        if runs.grid is None:
            cross = F[:, runs.sites] + G[:, runs.sites] * (seeds[:, None] == runs.seeds)
        else:
            cross = F + G / runs.num_seeds
        explained = whiten(self.roots[0], cross)
        mean, variance = explained @ self.white[0][0], variance - explained.square().sum(dim=-1)
        if runs.grid is not None:
            explained = whiten(self.roots[1], G)
            mean = mean + (explained * self.white[1][seeds.long()]).sum(dim=-1)
            variance = variance - (1 - 1 / runs.num_seeds) * explained.square().sum(dim=-1)
        return [mean, variance.clamp_min(1e-16 * self.mean_variance.item())]

    def degrees_of_freedom(self) -> Tensor:
        """How well the seeds' spread is known: their number less one, times the independent values
        that each has among its runs (Satterthwaite's rule)."""
        runs, G = self.runs, self._kernels(self.runs.points)[1]
        total = self.seed_variance + self.values["noise"]
        shared = (G.square().sum() - G.diagonal().square().sum()) / max(len(G) * (len(G) - 1), 1)
        each = len(runs.outputs) / runs.num_seeds
        return (runs.num_seeds - 1) * each / (1 + (each - 1) * shared / total**2)
