"""The model of a design whose runs share seeds.

It is the model of `SeededGP`, except that what a seed adds and the remaining noise are each scaled
by a fitted power of the noise field of a model that ignores the seeds.
"""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from scipy import stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from gpytorch_het.fitting.common_seeds import PRIORS, fit_seeded
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.hyperparameters import LogNormal
from gpytorch_het.kernels.product import family_named
from gpytorch_het.linalg.seeded import Factors, Runs
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.prediction import Prediction, with_row_labels
from gpytorch_het.validation.arguments import ArrayLike

# The hyperparameters are fitted to a subset of the runs, and the GP is conditioned on a larger one.
_MAX_FITTED_RUNS, _MAX_RUNS = 250, 3000
_MAX_ITERATIONS = 40
_PRIORS = PRIORS | dict.fromkeys(["seed_power", "noise_power"], LogNormal(0.7, 1.5))


@dataclass(frozen=True, eq=False)
class _SeededFrozenGP(FrozenGP):
    """A GP whose ``noise_field`` is how a run with a new seed differs from the mean over all.

    Attributes:
        unshared_noise: The part of that which runs with one seed do not share, as a function.
    """

    unshared_noise: Any = None

    def conditioning_noise(self, x: Tensor) -> Tensor:
        """Return the noise that hides the differences among the next runs, which share seeds."""
        return self.unshared_noise(x) + self.floor

    def leave_one_out(self, site_noise: Tensor | None = None) -> NoReturn:
        raise UnsupportedError("Runs that share seeds cannot be left out by site. Use new runs.")


class CommonSeedsGP(Surrogate):
    """The mean over all seeds, and how a run with a new seed differs from it.

    Args:
        independent: A model that was fitted to the runs as if they were independent.
        seeds: The seed of each of its runs, or −1 for one of its own, ``(N,)``.
    """

    def __init__(self, independent: ReplicatedGP, seeds: Tensor) -> None:
        self.independent = independent
        data = independent.training_data
        # Equal outputs under different seeds are no duplicates.
        screening = replace(data.screening, duplicates=seeds[:0], collapsed=seeds[:0])
        self.training_data = replace(data, screening=screening)
        self._family = family_named(independent.options.kernel or "matern52")
        self._seeds = seeds.where(seeds >= 0, -1 - torch.arange(len(seeds), device=seeds.device))
        self._gp = self._conditioned(self._fitted_values())

    @property
    def snapshot(self) -> FrozenGP:
        """The GP that predictions and criteria read."""
        return self._gp

    @property
    def num_seeds(self) -> int:
        """The number of distinct seeds among the runs."""
        return len(self._seeds.unique())

    def _noise_shape(self, x: Tensor) -> Tensor:
        """Return the independent model's noise at ``x``, over its geometric mean at the sites."""
        gp = self.independent.snapshot
        return gp.noise_field(x) / gp.site_noise.log().mean().exp()

    def _runs(self, count: int) -> Runs:
        """Return about ``count`` of the runs that screening keeps, or all, in the model's units."""
        data = self.training_data
        rows, transforms = data.transformed.rows, data.transforms
        kept = np.setdiff1d(np.arange(rows.num_sites), data.screening.outliers)
        X = data.transform(data.transformed.sites[rows.sites[kept]])
        kept = kept[_latest_and_spread(X.cpu().numpy(), self._seeds[kept].cpu().numpy(), count)]
        used_sites, sites = rows.sites[kept].unique(return_inverse=True)
        points = data.transform(data.transformed.sites[used_sites])
        _, seeds = self._seeds[kept].unique(return_inverse=True)
        outputs = (rows.means[kept] - transforms.offset) / transforms.scale
        return Runs(points, sites, seeds, outputs, self._noise_shape(points))

    def _fitted_values(self) -> dict[str, Tensor]:
        """Return the hyperparameters with the highest posterior density."""
        runs = self._runs(_MAX_FITTED_RUNS)
        ones = torch.ones_like(runs.points[0])
        units = {name: ones if name.endswith("lengthscale") else ones[0] for name in _PRIORS}

        def log_likelihood(values: dict[str, Tensor]) -> Tensor:
            return Factors(runs, self._family, values).log_likelihood()

        values, _ = fit_seeded(runs, units, log_likelihood, _MAX_ITERATIONS, _PRIORS, (0,))
        return values

    def _conditioned(self, values: dict[str, Tensor]) -> FrozenGP:
        """Return the GP at these hyperparameters."""
        factors = Factors(self._runs(_MAX_RUNS), self._family, values)

        def noise(x: Tensor, seed_variance: Tensor = factors.seed_variance) -> Tensor:
            shape = self._noise_shape(x)
            of_seed = seed_variance * shape ** values["seed_power"]
            return of_seed + values["noise"] * shape ** values["noise_power"]

        unshared = factors.unshared_seed_variance()
        # Few seeds leave their spread uncertain, so intervals get the width of Student's.
        df = factors.degrees_of_freedom().clamp_min(2).item()
        return _SeededFrozenGP(
            data=self.training_data,
            signal=factors.mean_posterior(),
            noise_field=noise,
            site_noise=noise(self.training_data.scaled.sites),
            widening=((stats.t.ppf(0.975, df) / stats.norm.ppf(0.975)) ** 2, 0.0),
            unshared_noise=lambda x: noise(x, unshared),
        )

    def predict(self, X: ArrayLike) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, of the mean over all seeds."""
        prediction = self._gp.predict(self.training_data.as_points(X))
        return with_row_labels(prediction, self.training_data.schema.row_labels(X))

    def noise(self, X: ArrayLike) -> Tensor:
        """The variance of a run with a new seed, in Y's units squared: ``(m, d)`` to ``(m,)``."""
        return self.predict(X).noise

    def parts(self) -> NoReturn:
        raise UnsupportedError("This model is a part of its design. Save the design.")

    def __repr__(self) -> str:
        return self._format_summary({"seeds": f"{self.num_seeds:,}"}, self.predict)


def _latest_and_spread(X: Array, seeds: Index, count: int) -> Mask:
    """Return which runs make up a subset of about ``count``, or all if there are no more.

    Half are the latest. Those may all be in one small region, so the others are whole seeds, each
    that of the run farthest from the subset so far.
    """
    if len(X) <= count:
        return np.ones(len(X), dtype=bool)
    is_chosen = np.arange(len(X)) >= len(X) - count // 2
    gaps, _ = KDTree(X[is_chosen]).query(X)
    while is_chosen.sum() < count:
        is_new = seeds == seeds[np.where(is_chosen, -1, gaps).argmax()]
        is_chosen |= is_new
        gaps = np.minimum(gaps, cdist(X, X[is_new]).min(axis=1))
    return is_chosen
