"""The order in which the lean route fits things, and where each stage starts."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from gpytorch_het._evidence import Evidence
from gpytorch_het._priors import NOISE_RATIO, centres
from gpytorch_het.fitting.gram import Array, correlation
from gpytorch_het.fitting.lean import LeanObjective, NormalTerm, Values
from gpytorch_het.fitting.optimizer import ascend, try_point
from gpytorch_het.kernels.families import Family
from gpytorch_het.kernels.warp import InputWarp
from gpytorch_het.replicates import Replicates

_FIELD_NAMES = ("latents", "noise_lengthscale", "noise_outputscale")
# Nats that a further step must promise, for every hundred sites.
_TOLERANCE = 1e-3
# The same for the constant-noise fit that only provides a start.
_ROUGH_TOLERANCE = 0.5
# A noise field that averages over fewer runs than this describes outliers, not the inputs.
_FEWEST_RUNS = 20


class Outcome(NamedTuple):
    """How a fit ended. ``objective`` is in nats, on the model's own scale of the outputs."""

    objective: float
    converged: bool
    iterations: int
    held: bool = False
    """Whether the kernels were held while the noise field was fitted."""


class Fit(NamedTuple):
    values: Values
    outcome: Outcome


def default_priors(data: Replicates, isotropic: bool = False) -> tuple[list[NormalTerm], Values]:
    """The priors of a GP with constant noise, and their centres."""
    found, names = centres(data, isotropic), ("lengthscale", "outputscale", "mean", "noise")
    start = {name: np.atleast_1d(np.asarray(found[name][0], dtype=float)) for name in names}
    return [NormalTerm(n, start[n], np.full_like(start[n], found[n][1])) for n in names], start


@dataclass(frozen=True)
class LeanProblem:
    """All that defines a `LeanObjective` except the values of the hyperparameters."""

    data: Replicates
    evidence: Evidence
    family: Family
    priors: list[NormalTerm]
    fixed: frozenset[str]
    warp: InputWarp | None
    known_log_noise: Array | None
    _objectives: dict[tuple[str, ...], LeanObjective] = field(default_factory=dict, init=False)

    def objective(self, values: Values) -> LeanObjective:
        names = tuple(values)
        if names not in self._objectives:
            parts = {name: part for name, part in vars(self).items() if name != "_objectives"}
            self._objectives[names] = LeanObjective(values=values, **parts)
        return self._objectives[names]

    def value(self, values: Values) -> float:
        objective = self.objective(values)
        point = try_point(objective, objective.flatten(values))
        return -math.inf if point is None else point.value

    def climb(self, values: Values, max_iterations: int, tolerance: float = _TOLERANCE) -> Fit:
        """Improve on ``values``. They come back as they are if they cannot be evaluated."""
        objective = self.objective(values)
        tolerance = max(tolerance, _TOLERANCE * self.data.num_sites / 100)
        end = ascend(objective, objective.flatten(values), max_iterations, tolerance)
        found = objective.unflatten(end.x) | {n: values[n] for n in self.fixed & set(values)}
        return Fit(found, Outcome(end.value, end.converged, end.iterations))

    def is_too_rough(self, values: Values, usual: Values) -> bool:
        """Whether the noise field follows single runs, much more than at its ``usual`` lengthscale.

        Skewed or heavy-tailed noise rewards that. The mean then follows the mode of the runs, and
        between the sites the noise explodes.
        """
        if "latents" not in values:
            return False
        sites, runs = self.data.sites.cpu().numpy().T, 1 + self.evidence.degrees.cpu().numpy()

        def runs_in_reach(each: Values) -> float:
            z = sites * (self.family.rate * np.exp(-each["noise_lengthscale"]))[:, None]
            return np.mean(correlation(z[:, :: 1 + len(runs) // 50], z, self.family) @ runs)

        reach = runs_in_reach(values)
        return reach < _FEWEST_RUNS and reach < 0.5 * runs_in_reach(usual)

    def climb_from_scratch(
        self, start: Values, keep: frozenset[str], max_iterations: int, hold: bool = False
    ) -> Fit:
        """Fit constant noise, then any noise field. Names in ``keep`` start as they are.

        With ``hold``, the mean keeps its constant-noise fit and the noise kernel its start.
        """
        if "latents" not in start:
            return self.climb_signal(start, keep, max_iterations, _TOLERANCE)
        signal = {name: value for name, value in start.items() if name not in _FIELD_NAMES}
        tolerance = _TOLERANCE if hold else _ROUGH_TOLERANCE
        signal, rough = self.climb_signal(signal, keep, max_iterations, tolerance)
        if not math.isfinite(rough.objective):
            return Fit(start, rough)
        guess, problem = self._guess_field(signal, start), self
        moving = ({"noise", "latents"} if hold else set(start)) - self.fixed
        if hold:
            problem = dataclasses.replace(self, fixed=frozenset(start) - moving)
        values = start | signal | {name: guess[name] for name in (set(guess) & moving) - keep}
        found, outcome = problem.climb(values, max_iterations)
        return Fit(found, outcome._replace(iterations=outcome.iterations + rough.iterations))

    def climb_signal(
        self, start: Values, keep: frozenset[str], max_iterations: int, tolerance: float
    ) -> Fit:
        fit = self.climb(start, max_iterations, tolerance)
        if "noise" not in start or "lengthscale" in keep:
            return fit
        # A fast oscillation can be mistaken for noise. Shorter lengthscales show whether it was.
        if math.exp(fit.values["noise"][0]) > 0.1 * self.data._moments[1]:
            for shrink in (4, 16):
                shorter = start | {"lengthscale": start["lengthscale"] - math.log(shrink)}
                if self.value(shorter) > fit.outcome.objective - 5:
                    other = self.climb(shorter, max_iterations, tolerance)
                    fit = max(fit, other, key=lambda each: each.outcome.objective)
        return fit

    def _guess_field(self, signal: Values, start: Values) -> Values:
        """A noise field from the expected squared residuals of the constant-noise fit."""
        degrees = self.evidence.degrees.cpu().numpy()
        runs = 1 + degrees
        objective = self.objective(signal)
        process = objective(objective.flatten(signal)).signal
        noise, inverse = process.diagonal, process.factor.invert().diagonal()
        misfit = (noise * process.weights) ** 2 + np.abs(noise - noise**2 * inverse)
        squares = objective.sum_squares + objective.counts * misfit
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
            "noise_lengthscale": lengthscale + math.log(NOISE_RATIO.centre),
        }
