"""A model at fixed hyperparameters: all that prediction and design read."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_het.kriging import Conditioned, Kriging
from gpytorch_het.noise.base import NoiseFunction, join_rows
from gpytorch_het.replicates import Replicates
from gpytorch_het.woodbury import site_mean_noise

# One factorisation costs about as much as a rank-one update for each of this many sites.
_SITES_PER_UPDATE = 100


@dataclass(frozen=True, eq=False)
class State:
    """Everything here is in the model's transformed units.

    Attributes:
        signal: The posterior of the latent function, before `inflation`.
        noise: The variance of one run, before `inflation`.
        site_noise: That variance at the sites, ``(n,)``.
        data: The summarised runs.
        prior_df: Degrees of freedom of a Student-t process, or None.
    """

    signal: Kriging | Conditioned
    noise: NoiseFunction
    site_noise: Tensor
    data: Replicates
    prior_df: float | None

    def __deepcopy__(self, memo: object) -> State:
        return self

    @property
    def base(self) -> Kriging:
        """The unbatched part of `signal`."""
        return self.signal.base if isinstance(self.signal, Conditioned) else self.signal

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """Inputs, targets and noise of all that is conditioned on: the sites, then other runs."""
        base, signal = self.base, self.signal
        if not isinstance(signal, Conditioned):
            return base.points, base.targets, base.noise
        x = join_rows(base.points.mT, signal.x.mT).mT
        targets = join_rows(base.targets, signal.targets)
        batch = torch.broadcast_shapes(x.shape[:-2], targets.shape[:-1])
        noise = join_rows(base.noise, signal.noise)
        return x.expand(*batch, -1, -1), targets.expand(*batch, -1), noise

    @property
    def df(self) -> float | None:
        """Degrees of freedom of the posterior."""
        if self.prior_df is None:
            return None
        rows = len(self.base.points)
        rows += self.signal.x.shape[-2] if isinstance(self.signal, Conditioned) else 0
        return self.prior_df + self.data.num_runs + rows - self.data.num_sites

    @property
    def quadratic(self) -> Tensor:
        """The squared Mahalanobis length of all runs."""
        return self.signal.quadratic + (self.data.sum_squares / self.site_noise).sum()

    @property
    def inflation(self) -> Tensor:
        """The factor on every variance, with the batch shape. It is 1 for a Gaussian process."""
        if self.prior_df is None or self.df is None:
            return self.site_noise.new_ones(())
        return (self.prior_df - 2 + self.quadratic) / (self.df - 2)

    def given(self, x: Tensor, targets: Tensor, noise: Tensor) -> State:
        """With further runs appended, which may be batched and carry gradients."""
        signal = self.signal
        if isinstance(signal, Conditioned):
            x = join_rows(signal.x.mT, x.mT).mT
            targets, noise = join_rows(signal.targets, targets), join_rows(signal.noise, noise)
        elif (x.ndim, targets.ndim, noise.ndim) == (2, 1, 1) and not any(
            part.requires_grad for part in (x, targets, noise)
        ):
            return dataclasses.replace(self, signal=signal.extended(x, targets, noise))
        return dataclasses.replace(self, signal=Conditioned(self.base, x, targets, noise))

    def merged(self, data: Replicates, floor: float) -> State | None:
        """For ``data`` that extends the present data; None if starting afresh is quicker."""
        count, signal = self.data.num_sites, self.base
        if (
            not torch.equal(data.sites[:count], self.data.sites)
            or (data.counts[:count] < self.data.counts).any()
        ):
            return None  # runs have been left out
        repeated = data.counts[:count] > self.data.counts
        if repeated.sum() > 2 + count // _SITES_PER_UPDATE:
            return None
        new_sites = data.sites[count:]
        site_noise = torch.cat([self.site_noise, self.noise(new_sites)])
        noise = site_mean_noise(site_noise, data.counts, floor)
        lowered = noise[:count].minimum(signal.noise).where(repeated, signal.noise)
        signal = signal.replicated(data.means[:count], lowered)
        if len(new_sites):
            signal = signal.extended(new_sites, data.means[count:], noise[count:])
        return dataclasses.replace(self, signal=signal, site_noise=site_noise, data=data)
