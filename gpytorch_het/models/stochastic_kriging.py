"""Stochastic kriging (Ankenman, Nelson and Staum 2010)."""

from __future__ import annotations

from gpytorch.kernels import Kernel

from gpytorch_het.kernels.warp import InputWarp
from gpytorch_het.likelihoods import ReplicatedLikelihood
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.noise.known import MomentNoise
from gpytorch_het.replicates import Replicates
from gpytorch_het.screening import is_screened


class StochasticKriging(ReplicatedGP):
    """A GP whose noise at each site is that site's sample variance.

    Every site needs at least two runs, and about ten to be reliable; with fewer, or with counts
    that tie, use `HetGP`. Away from the sites the
    noise comes from a second GP, fitted separately to the log variances with their sampling
    error. So ``noise(X)`` jumps at a site, and a new replicate changes it even without a refit,
    at a cost of O(n³).

    It takes the arguments of `ReplicatedGP`. Its hyperparameters are those of `HetGP` without
    ``latents``.
    """

    @staticmethod
    def _check_runs(given: Replicates, believed: Replicates) -> None:
        if (single := int((given.counts == 1).sum())) and not is_screened(given):
            raise ValueError(
                "Stochastic kriging needs at least two runs at every site, and "
                f"{single} of {given.num_sites} sites have one run. Use HetGP, which needs none."
            )
        if (believed.counts == 1).all():
            raise ValueError(
                "Stochastic kriging needs replicates, and these are copies of one run each. "
                "Use HetGP, which needs none."
            )

    def _build_likelihood(
        self, data: Replicates, covar_module: Kernel, warp: InputWarp | None
    ) -> ReplicatedLikelihood:
        self._paths["noise"] = "likelihood.noise_covar.level"
        kernel = self._default_kernel(data, "noise_", "likelihood.noise_covar.covar_module", None)
        return ReplicatedLikelihood(MomentNoise(data, kernel))
