"""The data, priors and starting values of a fit, and one optimisation of its objective."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from gpytorch_het import priors
from gpytorch_het.data.inputs import input_slices
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import (
    constant_noise_statistics,
    empirical_latents,
    known_variances,
    statistics_for,
    typical_log_noise,
)
from gpytorch_het.fitting.analytic import AnalyticObjective, SiteResiduals
from gpytorch_het.fitting.normal_priors import NormalTerm
from gpytorch_het.fitting.optimizer import maximize, try_point
from gpytorch_het.fitting.state import Fit, Values
from gpytorch_het.hyperparameters import is_lengthscale
from gpytorch_het.kernels.warp import KNOTS, InputWarp
from gpytorch_het.linalg.families import FAMILIES, Family
from gpytorch_het.linalg.types import Array
from gpytorch_het.linalg.woodbury import SiteStatistics

# The parameters of a GP with constant noise, and those that a noise field adds to them.
CONSTANT_NAMES = ("lengthscale", "outputscale", "mean", "noise")
NOISE_FIELD_NAMES = ("latents", "noise_lengthscale", "noise_outputscale", "noise_main_effects")
# The hyperparameters of the GP that smooths known log variances, and a model's names for them.
SMOOTHER_NAMES = {
    "lengthscale": "noise_lengthscale",
    "outputscale": "noise_outputscale",
    "mean": "noise",
    "noise": "report_variance",
}

# An optimisation stops once a step is expected to gain fewer nats than this per hundred sites.
TOLERANCE = 1e-3
# A warp loosens the tolerance by this factor. It adds many flat directions, along which the
# predictions hardly change.
_WARP_TOLERANCE_FACTOR = 5


def built_in_names(noise: str, data: Replicates) -> list[str]:
    """Return the parameter names of a model with the built-in modules and this kind of noise."""
    names = list(CONSTANT_NAMES)
    if noise != "constant":
        names += ["noise_lengthscale", "noise_outputscale"]
    if noise == "latent":
        names.append("latents")
    if data.reports is not None:
        names.append("report_variance")
    return names


def _default_priors(
    data: Replicates,
    names: Collection[str],
    inputs: Sequence[slice],
    isotropic: bool,
    ordinary_kriging: bool,
    noise_varies: bool,
) -> tuple[list[NormalTerm], Values]:
    """Return the default priors of the named parameters, and their centres (zero with no prior)."""
    defaults = priors.centres(data, isotropic, inputs)
    terms, centers = [], {}
    for name in names:
        center, sd = defaults.get(name, (0.0, None))
        loc = center.cpu().numpy() if isinstance(center, torch.Tensor) else np.array([center])
        if name == "warp":
            loc = loc.repeat(data.sites.shape[1] * (len(KNOTS) - 1))
        elif name.endswith("main_effects"):
            loc = loc.repeat(len(inputs)) - math.log(len(inputs))
        centers[name] = loc
        if sd is None or (name == "mean" and ordinary_kriging):
            continue
        reference = whitening = None
        if is_lengthscale(name) and len(loc) > 1:
            # Without main effects, only its lengthscale can set an input apart from the others.
            input_spread = priors.INPUT_SPREAD if "main_effects" in names else sd
            whitening = priors.pooled_whitening(inputs, sd, input_spread)
        is_tied = name == "noise_lengthscale" and not noise_varies
        if is_tied and {"lengthscale", "latents"} <= set(names):
            log_ratio, _ = defaults["noise_ratio"]
            loc, reference = np.full_like(loc, log_ratio), "lengthscale"
        terms.append(NormalTerm(name, loc, sd, reference, whitening))
    return terms, centers


@dataclass(frozen=True, eq=False)
class Problem:
    """The runs in the model's units, and the parameters to find for them.

    Attributes:
        data: The runs, grouped by site.
        statistics: Their within-site statistics, as the likelihood uses them.
        family: The correlation function of both kernels.
        priors: The priors of the raw hyperparameters.
        start: Where a fit from scratch starts. Its names say which model this is.
        inputs: The columns of each input: one, or one for each label of a category.
        noise: ``"constant"``, ``"latent"``, or ``"known"`` at the sites.
        isotropic: Whether all inputs share one lengthscale.
        warp: The input warp whose bends are the parameter ``"warp"``, if there is one.
        known_log_noise: The log noise variance at each site, ``(n,)``, if it is known.
        fixed: The names of the parameters that an optimisation leaves alone.
    """

    data: Replicates
    statistics: SiteStatistics
    family: Family
    priors: list[NormalTerm]
    start: Values
    inputs: Sequence[slice]
    noise: str = "constant"
    isotropic: bool = False
    warp: InputWarp | None = None
    known_log_noise: Array | None = None
    fixed: frozenset[str] = frozenset()
    _objectives: dict[tuple[str, ...], AnalyticObjective] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        data: Replicates,
        noise: str = "constant",
        kernel: str = "matern52",
        isotropic: bool = False,
        names: Collection[str] | None = None,
        warp: InputWarp | None = None,
        ordinary_kriging: bool = False,
        inputs: Sequence[slice] | None = None,
        noise_varies: bool = False,
    ) -> Self:
        """Return the problem with the default priors and start.

        ``names`` lists its parameters, by default the `built_in_names`. With ``ordinary_kriging``
        the mean has no prior. By default the ``inputs`` are found from the sites. With
        ``noise_varies`` the prior of the noise's lengthscales is not tied to the mean's.
        """
        names = names or built_in_names(noise, data)
        statistics = statistics_for(noise, data)
        inputs = inputs or input_slices(data.sites)
        terms, start = _default_priors(
            data, names, inputs, isotropic, ordinary_kriging, noise_varies
        )
        start["noise"] = np.array([typical_log_noise(data, statistics)])
        if noise == "latent":
            start["latents"] = empirical_latents(data, statistics).cpu().numpy()
        known_log_noise = None
        if noise == "known":
            known_log_noise = known_variances(data, statistics).variances.log().cpu().numpy()
        family = FAMILIES[kernel]
        return cls(
            data, statistics, family, terms, start, inputs, noise, isotropic, warp, known_log_noise
        )

    def built_in(self) -> Self:
        """Return this problem with the built-in kernels and mean, and no warp."""
        names = built_in_names(self.noise, self.data)
        names += [name for name in ("df", "site_effect") if name in self.start]
        return self.of(
            self.data, self.noise, self.family.name, self.isotropic, names, inputs=self.inputs
        )

    def smoother(self, model_names: dict[str, str]) -> Self:
        """Return the problem of the GP that smooths the known log variances.

        ``model_names`` is the part of `SMOOTHER_NAMES` that the model has.
        """
        _, log_variances, scatter = known_variances(self.data, self.statistics)
        terms = {term.name: term for term in self.priors}
        return replace(
            self,
            data=log_variances,
            statistics=constant_noise_statistics(log_variances, 1.0),
            priors=[replace(terms[in_model], name=name) for name, in_model in model_names.items()],
            warp=None,
            known_log_noise=None if scatter is None else scatter.log().cpu().numpy(),
        )

    def objective(self, values: Values) -> AnalyticObjective:
        """Return the objective of the model that has the parameters named in ``values``."""
        names = tuple(values)
        if names not in self._objectives:
            self._objectives[names] = AnalyticObjective(
                self.data,
                self.statistics,
                self.family,
                values,
                self.priors,
                self.fixed,
                self.warp,
                self.known_log_noise,
                self.inputs,
            )
        return self._objectives[names]

    def value(self, values: Values) -> float:
        """Return the objective at ``values`` in nats, or minus infinity if it cannot be found."""
        objective = self.objective(values)
        point = try_point(objective, objective.flatten(values))
        return -math.inf if point is None else point.value

    def residuals_at(self, values: Values) -> SiteResiduals:
        """Return the residuals of the model with these parameters."""
        objective = self.objective(values)
        return objective(objective.flatten(values)).residuals()

    @property
    def min_tolerance(self) -> float:
        """The smallest expected gain, in nats, for which an optimisation takes another step."""
        return TOLERANCE * max(1, self.data.num_sites / 100)

    def optimize(self, values: Values, max_iterations: int, tolerance: float = TOLERANCE) -> Fit:
        """Return the result of one optimisation that starts at ``values``.

        If the objective cannot be computed there, the result has those values and minus infinity.
        """
        objective = self.objective(values)
        factor = _WARP_TOLERANCE_FACTOR if "warp" in values else 1
        tolerance = max(tolerance, self.min_tolerance * factor)
        result = maximize(objective, objective.flatten(values), max_iterations, tolerance)
        # Fixed values are put back, since the change of units may have rounded them.
        fixed_values = {name: value for name, value in values.items() if name in self.fixed}
        return Fit(
            values=objective.unflatten(result.x) | fixed_values,
            objective=result.value,
            converged=result.converged,
            iterations=result.iterations,
            curvature=result.curvature,
        )
