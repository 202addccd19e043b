"""What is fitted, and the order in which the lean route goes about it."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import digamma

from gpytorch_het import priors
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import (
    constant_noise_statistics,
    empirical_latents,
    known_variances,
    statistics_for,
    typical_log_noise,
)
from gpytorch_het.fitting.analytic import AnalyticObjective, NormalTerm
from gpytorch_het.fitting.optimizer import ascend, try_point
from gpytorch_het.fitting.state import Fit, Values, best_of
from gpytorch_het.kernels.warp import KNOTS, InputWarp
from gpytorch_het.linalg.correlation import correlation
from gpytorch_het.linalg.families import FAMILIES, JITTER, Family
from gpytorch_het.linalg.types import Array
from gpytorch_het.linalg.woodbury import SiteStatistics

CONSTANT_NAMES = ("lengthscale", "outputscale", "mean", "noise")
# The hyperparameters of the GP that smooths known log variances, and a model's names for them.
SMOOTHER_NAMES = {
    "lengthscale": "noise_lengthscale",
    "outputscale": "noise_outputscale",
    "mean": "noise",
    "noise": "report_variance",
}
FIELD_NAMES = ("latents", "noise_lengthscale", "noise_outputscale")
# Nats that a further step must promise, for every hundred sites.
_TOLERANCE = 1e-3
# The same for the constant-noise fit that only provides a start.
_ROUGH_TOLERANCE = 0.5
# A noise field that averages over fewer runs than this describes outliers, not the inputs.
_FEWEST_RUNS = 20
# If residuals are this many standard errors alike, a lengthscale of so many median gaps is tried.
_ALIKE, _FINE = 6.0, 14.0
# The same limit at the quietest third of the sites, the fewest sites that can show it, and the
# ratio of noise variances from which they are looked at.
_ALIKE_IF_QUIET, _FEWEST_QUIET, _LOUD = 2.0, 8, 10.0


def built_in_names(noise: str, data: Replicates) -> list[str]:
    """The hyperparameters of a model with the built-in modules and this kind of noise."""
    names = [*CONSTANT_NAMES, *([] if noise == "constant" else FIELD_NAMES[1:])]
    return (
        names + ["latents"] * (noise == "latent") + ["report_variance"] * (data.reports is not None)
    )


@dataclass(frozen=True, eq=False)
class Problem:
    """The runs in the model's units, and the hyperparameters to find for them.

    Attributes:
        noise: ``"constant"``, ``"latent"``, or ``"known"`` at the sites as ``known_log_noise``.
        start: Where a fit from scratch starts. Its names say which model this is.
    """

    data: Replicates
    statistics: SiteStatistics
    family: Family
    priors: list[NormalTerm]
    start: Values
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
    ) -> Self:
        """With the default priors and start for ``names``, by default the `built_in_names`."""
        names, statistics = names or built_in_names(noise, data), statistics_for(noise, data)
        centres, terms, start = priors.centres(data, isotropic), [], {}
        for name in names:
            centre, spread = centres.get(name, (0.0, None))
            loc = centre.cpu().numpy() if isinstance(centre, torch.Tensor) else np.array([centre])
            start[name] = loc = (
                loc.repeat(data.sites.shape[1] * (len(KNOTS) - 1)) if name == "warp" else loc
            )
            reference = None
            if name == "noise_lengthscale" and {"lengthscale", "latents"} <= set(names):
                loc, reference = np.full_like(loc, centres["noise_ratio"][0]), "lengthscale"
            if spread is not None and not (name == "mean" and ordinary_kriging):
                terms.append(NormalTerm(name, loc, spread, reference))
        start["noise"], known = np.array([typical_log_noise(data, statistics)]), None
        if noise == "latent":
            start["latents"] = empirical_latents(data, statistics).cpu().numpy()
        if noise == "known":
            known = known_variances(data, statistics).variances.log().cpu().numpy()
        problem = cls(data, statistics, FAMILIES[kernel], terms, start)
        return replace(problem, noise=noise, isotropic=isotropic, warp=warp, known_log_noise=known)

    def built_in(self) -> Self:
        """The same kind of problem with the built-in kernels and mean, and no warp."""
        names = built_in_names(self.noise, self.data) + [
            name for name in ("df", "site_effect") if name in self.start
        ]
        return self.of(self.data, self.noise, self.family.name, self.isotropic, names)

    def smoother(self, names: dict[str, str]) -> Self:
        """The problem of the known log variances, whose ``names`` are among `SMOOTHER_NAMES`."""
        _, logs, scatter = known_variances(self.data, self.statistics)
        terms = {term.name: term for term in self.priors}
        return replace(
            self,
            data=logs,
            statistics=constant_noise_statistics(logs, 1.0),
            priors=[replace(terms[own], name=name) for name, own in names.items()],
            warp=None,
            known_log_noise=None if scatter is None else scatter.log().cpu().numpy(),
        )

    def objective(self, values: Values) -> AnalyticObjective:
        if (names := tuple(values)) not in self._objectives:
            options = self.priors, self.fixed, self.warp, self.known_log_noise
            self._objectives[names] = AnalyticObjective(
                self.data, self.statistics, self.family, values, *options
            )
        return self._objectives[names]

    def value(self, values: Values) -> float:
        objective = self.objective(values)
        point = try_point(objective, objective.flatten(values))
        return -math.inf if point is None else point.value

    @property
    def least_gain(self) -> float:
        """The nats that a further step must promise."""
        return _TOLERANCE * max(1, self.data.num_sites / 100)

    def optimize(self, values: Values, max_iterations: int, tolerance: float = _TOLERANCE) -> Fit:
        """Improve on ``values``. They come back as they are if they cannot be evaluated."""
        objective = self.objective(values)
        # A warp adds many flat directions, along which the predictions hardly change.
        tolerance = max(tolerance, self.least_gain * (5 if "warp" in values else 1))
        end = ascend(objective, objective.flatten(values), max_iterations, tolerance)
        found = objective.unflatten(end.x) | {n: values[n] for n in self.fixed & set(values)}
        return Fit(found, end.value, end.converged, end.iterations, curvature=end.curvature)

    def is_too_rough(self, values: Values, usual: Values) -> bool:
        """Whether the noise field follows single runs, much more than at its ``usual`` lengthscale.

        Skewed or heavy-tailed noise rewards that. The mean then follows the mode of the runs, and
        between the sites the noise explodes.
        """
        if "latents" not in values:
            return False
        sites, runs = self.data.sites.cpu().numpy().T, 1 + self.statistics.degrees.cpu().numpy()

        def runs_in_reach(each: Values) -> float:
            z = sites * (self.family.rate * np.exp(-each["noise_lengthscale"]))[:, None]
            return np.mean(correlation(z[:, :: 1 + len(runs) // 50], z, self.family) @ runs)

        reach = runs_in_reach(values)
        return reach < _FEWEST_RUNS and reach < 0.5 * runs_in_reach(usual)

    def optimize_from_scratch(
        self,
        start: Values,
        keep: frozenset[str],
        max_iterations: int,
        only: Collection[str] | None = None,
    ) -> Fit:
        """Fit constant noise, then any noise field. Names in ``keep`` start as they are.

        If ``only`` some names move with the field, the others keep their constant-noise fit or,
        in the noise kernel, their start.
        """
        if "latents" not in start:
            return self.optimize_signal(start, keep, max_iterations, _TOLERANCE)
        # Under constant noise a warp would bend to the noisy runs, and stay in that basin.
        later = FIELD_NAMES if only else (*FIELD_NAMES, "warp")
        signal = {name: value for name, value in start.items() if name not in later}
        tolerance = _TOLERANCE if only else _ROUGH_TOLERANCE
        rough = self.optimize_signal(signal, keep, max_iterations, tolerance)
        if not math.isfinite(rough.objective):
            return replace(rough, values=start)
        guess, moving = self._guess_field(rough.values, start), set(only or start) - self.fixed
        problem = replace(self, fixed=frozenset(start) - moving) if only else self
        values = start | rough.values | {name: guess[name] for name in (set(guess) & moving) - keep}
        found = problem.optimize(values, max_iterations)
        for other in [] if only or keep - {"mean", "df"} else self._quiet_starts(found):
            found = best_of(found, self.optimize(other, max_iterations))
        return replace(found, iterations=found.iterations + rough.iterations)

    def optimize_signal(
        self, start: Values, keep: frozenset[str], max_iterations: int, tolerance: float
    ) -> Fit:
        """Fit the mean's GP, and again from shorter lengthscales if those may have been missed."""
        fit = self.optimize(start, max_iterations, tolerance)
        if "noise" not in start or "lengthscale" in keep:
            return fit
        # A fast oscillation can be mistaken for noise. Shorter lengthscales show whether it was.
        # Where ties forbid noise, the jitter of a huge outputscale takes its place.
        noise, outputscale = (
            math.exp(fit.values[n][0]) / self.data.moments[1] for n in ("noise", "outputscale")
        )
        is_blurred = JITTER * outputscale > 1e-6
        for shrink in (4, 16, 64) if is_blurred else (4, 16) if noise > 0.1 else ():
            shorter = start | {"lengthscale": start["lengthscale"] - math.log(shrink)}
            if is_blurred or self.value(shorter) > fit.objective - 5:
                fit = best_of(fit, self.optimize(shorter, max_iterations, tolerance))
        is_noisy = math.exp(fit.values["noise"][0]) > 0.1 * self.data.moments[1]
        if is_noisy and (finer := self.finer(fit)) is not None:
            fit = best_of(fit, self.optimize(finer, max_iterations, tolerance))
        return fit

    def finer(self, fit: Fit) -> Values | None:
        """Another start, if an input also acts on a far finer scale, as a day or a batch may.

        No climb gets there from a smooth fit, but its residuals are then alike among neighbours in
        that input.
        """
        sites, lengthscale = self.data.sites.cpu().numpy(), fit.values["lengthscale"].copy()
        if (
            len(sites) < 200
            or len(lengthscale) < sites.shape[1]
            or not math.isfinite(fit.objective)
        ):
            return None
        objective = self.objective(fit.values)
        residuals = objective(objective.flatten(fit.values)).misfit()[1].clip(-3, 3)
        ordered = residuals[sites.argsort(axis=0, kind="stable")]
        likeness = (ordered[1:] * ordered[:-1]).sum(axis=0) / math.sqrt(len(sites))
        column = sites[:, likeness.argmax()]
        if likeness.max() <= _ALIKE * residuals.var() or np.ptp(column) == 0:
            return None
        gaps = np.diff(np.sort(column))
        lengthscale[likeness.argmax()] = math.log(
            np.median(gaps[gaps > 0]) * max(1, _FINE * np.mean(gaps > 0))
        )
        # Half of what was taken for noise goes to the signal.
        noise = fit.values["noise"] - math.log(2)
        outputscale = np.logaddexp(fit.values["outputscale"], noise)
        finer = {"lengthscale": lengthscale, "outputscale": outputscale, "noise": noise}
        return fit.values | {name: finer[name] for name in finer.keys() - self.fixed}

    def _quiet_starts(self, fit: Fit) -> list[Values]:
        """Other starts, if the mean varies where the noise is least and the fit has missed that.

        Loud runs elsewhere hide such a signal from the constant-noise fit, and the noise field then
        takes it. The residuals at the quietest sites are left alike among neighbours.
        """
        count = self.data.num_sites // 3
        if count < _FEWEST_QUIET or not math.isfinite(fit.objective):
            return []
        objective = self.objective(fit.values)
        _, residuals, noise = objective(objective.flatten(fit.values)).misfit()
        if noise.max() < _LOUD * noise.min():
            return []
        quiet, usual = np.argsort(noise)[:count], self.start["lengthscale"]
        sites, residuals = self.data.sites.cpu().numpy() / np.exp(usual), residuals.clip(-3, 3)
        own, nearest = residuals[quiet], residuals[KDTree(sites).query(sites[quiet], 2)[1][:, 1]]
        if own @ nearest <= _ALIKE_IF_QUIET * math.sqrt(count) * np.mean(own**2):
            return []
        latents = fit.values["latents"].copy()
        latents[quiet] -= math.log(10)
        outputscale = np.logaddexp(fit.values["outputscale"], np.log(noise[quiet]).mean())
        values = fit.values | {"latents": latents, "outputscale": outputscale}
        return [values | {"lengthscale": usual - math.log(shrink)} for shrink in (4, 16)]

    def _guess_field(self, signal: Values, start: Values) -> Values:
        """A noise field from the expected squared residuals of the constant-noise fit."""
        degrees = self.statistics.degrees.cpu().numpy()
        runs = 1 + degrees
        objective = self.objective(signal)
        squares = objective(objective.flatten(signal)).misfit()[0]
        # Part of the bias of a log variance; the misfit is smoother than a squared normal.
        bias = np.where(degrees > 0, 0.7 * (np.log(runs / 2) - digamma(runs / 2)), 0.3)
        latents = np.log(squares / runs) + bias
        level = np.average(latents, weights=runs)
        spread = np.average((latents - level) ** 2 - 2 / runs, weights=runs)
        # A mean that is nearly straight says nothing about how fast the noise varies.
        lengthscale = np.minimum(signal["lengthscale"], start["noise_lengthscale"] + 0.7)
        return {
            "latents": latents,
            "noise": np.array([level]),
            "noise_outputscale": np.log([max(spread, 0.3)]),
            "noise_lengthscale": lengthscale + math.log(priors.NOISE_RATIO.centre),
        }
