"""A second GP for the logarithm of the noise variance."""

from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import empirical_latents
from gpytorch_het.hyperparameters import HYPERPARAMETERS
from gpytorch_het.kernels.frozen import Fingerprint, freeze
from gpytorch_het.kernels.product import default_noise_kernel
from gpytorch_het.linalg.kriging import Kriging
from gpytorch_het.linalg.vecchia import Vecchia
from gpytorch_het.linalg.woodbury import add_diagonal, log_density, solve_terms
from gpytorch_het.noise.base import SiteNoise, TrainingTerms
from gpytorch_het.validation.arguments import require_choice


@dataclass(frozen=True, eq=False)
class NoiseField:
    """The noise variance r(x) = exp(μ(x) + ``share`` · v(x)), for a fixed posterior of log r.

    μ and v are the mean and the variance of ``log_noise``. A share of ½ gives the mean of r.
    """

    log_noise: Kriging | Vecchia
    share: float

    def __call__(self, x: Tensor) -> Tensor:
        noise, _ = self.moments(x)
        return noise

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return r and the variance of log r, each ``(..., m)``, at the points ``(..., m, d)``."""
        at = self.log_noise.project(x)
        return (at.mean + self.share * at.variance).exp(), at.variance

    def at_sites(self, sites: Tensor) -> Tensor:
        """Return r at the training sites, or at any many points without gradients, ``(n,)``."""
        mean, variance = self.log_noise.marginals_at_sites(sites)
        return (mean + self.share * variance).exp()

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return r and the variance of log r at each knot given the others, each ``(n,)``."""
        mean, variance = self.log_noise.leave_one_out()
        return (mean + self.share * variance).exp(), variance


class LatentNoiseGP(SiteNoise):
    """Log noise variance as a GP with the constant mean ``level``, seen through ``latents``.

    There is one latent for each site, in the units of the log variance. They act as noisy
    observations of log r, trusted more where there are more runs, and are optimised with the
    hyperparameters. ``docs/maths.md`` gives both objectives.

    Args:
        data: The runs.
        covar_module: The kernel of log r. By default a scaled product Matérn 5/2, with weak
            priors centred on the extent of the sites. For lengthscales tied to the mean's, pass
            ``ScaleKernel(LinkedKernel(the_mean_kernel))``.
        objective: ``"variational"`` integrates the noise field out. ``"joint"`` is Eq. 18 of
            Binois, Gramacy and Ludkovski (2018), which must be stopped early.
        robust: As for `HeteroskedasticLikelihood`.
    """

    kind = "latent"
    knots: Tensor
    knot_weights: Tensor
    solver: Any = Kriging.build
    """Builds the posterior of log r. A model with many sites puts an approximation here."""

    def __init__(
        self,
        data: Replicates,
        covar_module: Kernel | None = None,
        *,
        objective: str = "variational",
        robust: bool = True,
    ) -> None:
        require_choice(objective, "objective", ("variational", "joint"))
        super().__init__(data, robust)
        self.objective = objective
        kernel = default_noise_kernel(data) if covar_module is None else covar_module
        self.covar_module = kernel.to(data.sites)
        if objective == "joint":
            self.raw_smoothing = Parameter(data.means.new_zeros(()))
        # The latents sit at knots: the sites as they were at the last fit. So the noise function
        # can stay as it is while runs are added.
        self.latents = Parameter(empirical_latents(self.data, self.statistics))
        self.register_buffer("knots", data.sites.clone())
        self.register_buffer("knot_weights", self._site_weights())

    def _clear_cache(self) -> None:
        self.__dict__.pop("_cached", None)

    def _site_weights(self) -> Tensor:
        """Return the number of runs that count at each site, ``(n,)``."""
        return 1 + self.statistics.degrees

    def latent_noise(self, weights: Tensor) -> Tensor:
        """Return D, the variance with which each latent observes log r."""
        if self.objective == "joint":
            return HYPERPARAMETERS["smoothing"].from_raw(self.raw_smoothing) / weights.double()
        return 2.0 / weights.double()

    @property
    def _knots_are_sites(self) -> bool:
        """Whether there is one latent for each present site, with its present number of runs."""
        return self._is_sites(self.knots) and torch.equal(
            self.knot_weights.double(), self._site_weights()
        )

    @torch.no_grad()
    def move_knots_to_sites(self, latents: Tensor | None = None) -> None:
        """Put the knots at the present sites. By default the posterior mean of log r is kept."""
        weights, count = self._site_weights(), len(self.knots)
        if latents is None:
            if self._knots_are_sites:
                return
            latents = self.frozen().log_noise.marginals_at_sites(self.data.sites)[0]
            if torch.equal(self.knots, self.data.sites[:count]):
                share = self.latent_noise(weights[:count]) / self.latent_noise(self.knot_weights)
                latents[:count] += share * (self.latents - latents[:count])
        self.set_knots(self.data.sites.clone(), weights, latents)

    def set_knots(self, knots: Tensor, weights: Tensor, latents: Tensor) -> None:
        """Set the inputs of the latents, ``(n, d)``, their numbers of runs, and their values."""
        self.knots, self.knot_weights = knots, weights
        if latents.shape == self.latents.shape:
            self.latents.data = latents.clone()
        else:
            self.latents = Parameter(latents.clone(), self.latents.requires_grad)
        self._clear_cache()

    def frozen(self) -> NoiseField:
        buffers = (b for name, b in self.named_buffers() if "warp." in name)
        key = Fingerprint(self, *buffers), self.solver
        cached = self.__dict__.get("_cached")
        if cached is None or cached[0] != key:
            with torch.inference_mode(False), torch.no_grad():
                log_noise = self.solver(
                    freeze(self.covar_module),
                    self.level.item(),
                    self.knots.double().clone(),
                    self.latents.double().clone(),
                    self.latent_noise(self.knot_weights),
                )
            share = 0.5 if self.objective == "variational" else 0.0
            cached = self.__dict__["_cached"] = (key, NoiseField(log_noise, share))
        return cached[1]

    def training_terms(self) -> TrainingTerms:
        # The symbols are those of docs/maths.md: mu and v are the moments of log r at the sites.
        D, residual = self.latent_noise(self.knot_weights), (self.latents - self.level).double()
        matrix = add_diagonal(self.covar_module(self.knots).to_dense().double(), D)
        alpha, inverse_diagonal, log_det = solve_terms(matrix, residual)
        if self._is_sites(self.knots):
            mu, v = self.latents - D * alpha, D - D * D * inverse_diagonal
        else:
            sites = self.data.sites
            cross = self.covar_module(self.knots, sites).to_dense()
            mu = self.level + alpha @ cross
            explained = (cross * torch.linalg.solve(matrix, cross)).sum(0)
            v = self.covar_module(sites, diag=True) - explained
        if self.objective == "joint":
            return TrainingTerms(mu.exp(), mu, log_density(residual @ alpha, log_det, len(D), None))
        twice_kl = alpha @ (residual - D * alpha) + D @ inverse_diagonal - len(D)
        twice_kl = twice_kl + log_det - D.log().sum()
        penalty = -0.25 * (1 + self.statistics.degrees) @ v - 0.5 * twice_kl
        return TrainingTerms((mu + 0.5 * v).exp(), mu - 0.5 * v, penalty)

    def _take_per_site_state(self, state_dict: dict[str, Any], prefix: str, is_own: bool) -> None:
        names = [prefix + name for name in ("knots", "knot_weights", "latents")]
        if is_own:
            self.set_knots(*(state_dict[name].to(self.knots, copy=True) for name in names))
        elif any(name in state_dict for name in names):
            self.move_knots_to_sites(empirical_latents(self.data, self.statistics))
            own = (self.knots, self.knot_weights, self.latents.detach())
            state_dict.update(zip(names, own, strict=True))
