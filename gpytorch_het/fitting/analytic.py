"""The default objective for the built-in kernels, with its gradient and curvature in closed form.

This is the function that `WoodburyMarginalLogLikelihood` computes, times the number of sites,
without GPyTorch's dispatch or autograd. There are n sites, d inputs and p hyperparameters. The
variables ``D``, ``alpha``, ``beta``, ``mu`` and ``v`` are the symbols of ``docs/maths.md``.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.fitting.factorized_gp import FactorizedGP, KernelArguments
from gpytorch_het.fitting.normal_priors import JointPrior, NormalTerm
from gpytorch_het.fitting.optimizer import Derivatives
from gpytorch_het.fitting.state import Values
from gpytorch_het.fitting.warp_basis import WarpBasis
from gpytorch_het.kernels.warp import InputWarp
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.gram import add_outer, add_sandwich
from gpytorch_het.linalg.types import Array
from gpytorch_het.linalg.woodbury import SiteStatistics, log_density, mean_noise, within_terms


class SiteResiduals(NamedTuple):
    """How well a model fits the runs at each site. Every field is ``(n,)``.

    Attributes:
        expected_sum_squares: The posterior expectation of the runs' summed squared residuals.
        standardized: The leave-one-out residual of the site's mean, over its standard deviation.
        noise: The noise variance of one run.
    """

    expected_sum_squares: Array
    standardized: Array
    noise: Array


class AnalyticObjective:
    """The log posterior of the parameters, in nats, as a function of one flat vector.

    Which model it is follows from the names in ``values``: with ``latents`` the noise is a GP
    about the level ``noise``, with ``df`` the process is Student-t, with ``warp`` the inputs
    are warped, with ``site_effect`` the runs at a site share an error, with ``main_effects`` or
    ``noise_main_effects`` a kernel has a term for each of the ``inputs``, and without ``noise`` the
    sites have ``known_log_noise``. Names in ``fixed`` get no gradient.

    Attributes:
        sites: The centred sites, ``(d, n)``.
        num_runs: The number of runs that the likelihood counts.
        slots: The position of each parameter in the flat vector. The latents come last.
        num_hyperparameters: The length p of the vector without the latents.
        free: Which entries of the vector may move.
        units: The raw value of one unit of each entry.
        prior: The prior of the hyperparameters.
    """

    def __init__(
        self,
        data: Replicates,
        statistics: SiteStatistics,
        family: Family,
        values: Values,
        priors: list[NormalTerm],
        fixed: frozenset[str] = frozenset(),
        warp: InputWarp | None = None,
        known_log_noise: Array | None = None,
        inputs: Sequence[slice] = (),
    ) -> None:
        sites = data.sites.cpu().numpy()
        self.sites = np.ascontiguousarray((sites - sites.mean(axis=0)).T)
        self.means = data.means.cpu().numpy()
        self.counts = data.counts.double().cpu().numpy()
        self.degrees = statistics.degrees.cpu().numpy()
        self.sum_squares = statistics.sum_squares.cpu().numpy()
        self.floor = statistics.floor
        self.num_runs = len(self.means) + self.degrees.sum()
        self.family = family
        self.inputs = inputs
        self.known_log_noise = known_log_noise
        self.warp = None if warp is None or "warp" not in values else WarpBasis(warp, data.sites)

        self.slots: dict[str, slice] = {}
        length = 0
        for name in sorted(values, key=lambda name: name == "latents"):
            self.slots[name] = slice(length, length + len(values[name]))
            length += len(values[name])
        self.num_hyperparameters = length - len(values.get("latents", ()))
        self.free = np.concatenate(
            [np.full(len(values[name]), name not in fixed) for name in self.slots]
        )
        # The mean is the one hyperparameter that is not a logarithm, so it needs a unit.
        _, variance = data.moments
        self.mean_unit = math.sqrt(variance)
        self.units = np.ones(length)
        self.units[self.slots["mean"]] = self.mean_unit
        terms = [term for term in priors if term.name in self.slots]
        self.prior = JointPrior.of(terms, self.slots, self.units[: self.num_hyperparameters])

    def for_block(self, rows: slice, prior_share: float) -> AnalyticObjective:
        """Return the objective of these sites alone, with this share of the log priors."""
        block, p = copy.copy(self), self.num_hyperparameters
        block.sites = self.sites[:, rows]
        block.means = self.means[rows]
        block.counts = self.counts[rows]
        block.degrees = self.degrees[rows]
        block.sum_squares = self.sum_squares[rows]
        block.num_runs = len(block.means) + block.degrees.sum()
        if self.warp is not None:
            block.warp = self.warp.select(rows)
        block.free = np.concatenate([self.free[:p], self.free[p:][rows]])
        block.units = np.concatenate([self.units[:p], self.units[p:][rows]])
        block.prior = self.prior.to_power(prior_share)
        return block

    def flatten(self, values: Values) -> Array:
        """Return the flat vector that holds ``values``."""
        return np.concatenate([values[name] for name in self.slots]) / self.units

    def unflatten(self, x: Array) -> Values:
        """Return the named raw values that the flat vector ``x`` holds."""
        raw = x * self.units
        return {name: raw[slot] for name, slot in self.slots.items()}

    def __call__(self, x: Array) -> AnalyticPoint:
        return AnalyticPoint(self, x)


class AnalyticPoint:
    """An `AnalyticObjective` evaluated at one vector. Derivatives are computed only on request.

    Attributes:
        x: The flat vector.
        values: Its named raw values.
        value: The objective, in nats.
        noise: The noise variance of one run at each site, ``(n,)``.
        signal: The mean's GP.
        field: The noise GP. Only a model with latents has it.
    """

    def __init__(self, objective: AnalyticObjective, x: Array) -> None:
        self.objective = objective
        self.x = x
        self.values = objective.unflatten(x)
        sites, p = objective.sites, objective.num_hyperparameters
        if objective.warp is not None:
            sites = objective.warp(self.values["warp"])
        self._kernel_arguments = KernelArguments(
            sites, objective.inputs, objective.family, self.values, objective.slots, p
        )
        self.value = objective.prior.log_density(x[:p])
        if "latents" in self.values:
            log_noise = self._add_noise_field()
        elif objective.known_log_noise is None:
            log_noise = np.full_like(objective.means, self.values["noise"][0])
        else:
            log_noise = objective.known_log_noise
        self._add_likelihood(log_noise)

    def _add_noise_field(self) -> Array:
        """Add the noise GP's terms to ``value``, and return the log noise for the likelihood."""
        latents, level = self.values["latents"], self.values["noise"]
        D = 2 / (1 + self.objective.degrees)
        self.field = FactorizedGP(self._kernel_arguments, "noise_", D, latents - level)
        alpha = self.field.weights
        precision = self.field.factor.inverse_diagonal()
        mu = latents - D * alpha
        v = D - D * D * precision
        twice_kl = alpha @ (mu - level) + D @ precision - len(D)
        twice_kl += self.field.factor.log_det - np.log(D).sum()
        self.value -= 0.5 * (twice_kl + (v / D).sum())
        return mu - 0.5 * v

    def _add_likelihood(self, log_noise: Array) -> None:
        """Add to ``value`` the log density of all runs, given the log noise at the sites."""
        objective, values = self.objective, self.values
        self.noise = np.exp(log_noise)
        self.site_effect = math.exp(values["site_effect"][0]) if "site_effect" in values else 0.0
        diagonal = mean_noise(self.noise, objective.counts, objective.floor, self.site_effect)
        residual = objective.means - values["mean"]
        self.signal = FactorizedGP(self._kernel_arguments, "", diagonal, residual)
        self.within_quadratic, within_log_det = within_terms(
            self.noise, objective.counts, objective.degrees, objective.sum_squares
        )
        self.quadratic = self.signal.residual @ self.signal.weights + self.within_quadratic.sum()
        log_det = self.signal.factor.log_det + within_log_det.sum()
        df = 2 + math.exp(values["df"][0]) if "df" in values else None
        self.value += log_density(self.quadratic, log_det, objective.num_runs, df)

    def residuals(self) -> SiteResiduals:
        """Return the residuals of the runs about the mean's GP."""
        objective, beta, diagonal = self.objective, self.signal.weights, self.signal.diagonal
        precision = self.signal.factor.inverse_diagonal()
        latent_variance = np.abs(diagonal - diagonal**2 * precision)
        squared_error = (diagonal * beta) ** 2 + latent_variance
        return SiteResiduals(
            expected_sum_squares=objective.sum_squares + objective.counts * squared_error,
            standardized=beta / np.sqrt(np.abs(precision)),
            noise=self.noise,
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the error of each site's mean and the variance of a run, given other sites."""
        errors, variances = self.signal.leave_one_out()
        noise = self.noise
        if "latents" in self.values:
            log_errors, log_variances = self.field.leave_one_out()
            noise = np.exp(self.values["latents"] - log_errors + log_variances / 2)
        return errors, variances + noise + self.site_effect

    def derivatives(self, level_moves_latents: bool = False) -> Derivatives:
        """Return the gradient, the hyperparameters' curvature and the latents' natural gradient.

        With ``level_moves_latents``, the curvature in ``noise`` is that of adding one number to it
        and to all latents, which scales the noise everywhere.
        """
        objective, slots = self.objective, self.objective.slots
        gradient = np.zeros_like(self.x)
        p = objective.num_hyperparameters
        gradient[:p] = objective.prior.gradient(self.x[:p])
        scales_noise = "noise" in slots and (level_moves_latents or "latents" not in slots)
        by_log_noise, curvature = self._differentiate_likelihood(gradient, scales_noise)
        natural_gradient = np.zeros(0)
        if "latents" in slots:
            natural_gradient, information = self._differentiate_noise_field(gradient, by_log_noise)
            if scales_noise:  # the noise GP's residuals then stay as they are
                information[slots["noise"], slots["noise"]] = 0
            curvature += information
        elif "noise" in slots:
            gradient[slots["noise"]] += by_log_noise.sum()
        curvature += objective.prior.curvature
        return Derivatives(gradient, curvature, natural_gradient, objective.free)

    @cached_property
    def _warp_jacobian(self) -> Array | None:
        """The sites' derivatives in any warp's bends, which both GPs need."""
        warp = self.objective.warp
        return None if warp is None else warp.jacobian(self.values["warp"])

    def _differentiate_df(self, gradient: Array) -> float:
        """Add to ``gradient`` the derivative in a Student-t process's degrees of freedom.

        Returns:
            The weight that the process gives to the quadratic terms, where a Gaussian one gives 1.
        """
        slot, num_runs = self.objective.slots["df"], self.objective.num_runs
        excess = math.exp(self.values["df"][0])  # the degrees of freedom minus 2
        weight = (2 + excess + num_runs) / (excess + self.quadratic)
        digammas = digamma(1 + (excess + num_runs) / 2) - digamma(1 + excess / 2)
        gradient[slot] += 0.5 * excess * (digammas - math.log1p(self.quadratic / excess))
        gradient[slot] += 0.5 * (weight * self.quadratic - num_runs)
        return weight

    def _differentiate_likelihood(self, gradient: Array, scales_noise: bool) -> tuple[Array, Array]:
        """Add to ``gradient`` the likelihood's terms, but for those that act through the noise.

        ``scales_noise`` says whether the curvature takes ``noise`` for a factor on every variance.

        Returns:
            The likelihood's derivative in the log noise at each site, ``(n,)``, and its curvature
            in the hyperparameters, ``(p, p)``.
        """
        objective, slots, signal = self.objective, self.objective.slots, self.signal
        weight = self._differentiate_df(gradient) if "df" in slots else 1.0
        beta = signal.weights
        twice_derivative = -signal.factor.invert()
        add_outer(twice_derivative, 0.5 * weight * beta, beta)
        products = signal.differentiate(twice_derivative, gradient, self._warp_jacobian)
        gradient[slots["mean"]] += weight * beta.sum() * objective.mean_unit

        # The diagonal is a smooth maximum of the floor and the variance of each site's mean.
        noise_of_mean = self.noise / objective.counts
        diagonal_by_variance = (noise_of_mean + self.site_effect) / signal.diagonal
        diagonal_by_log_noise = noise_of_mean * diagonal_by_variance
        within_part = weight * self.within_quadratic - objective.degrees
        by_log_noise = 0.5 * (within_part + diagonal_by_log_noise * twice_derivative.diagonal())
        if scales_noise:
            products[slots["noise"]] = diagonal_by_log_noise * beta
        if "site_effect" in slots:
            slot = slots["site_effect"]
            diagonal_by_log_effect = self.site_effect * diagonal_by_variance
            gradient[slot] += 0.5 * diagonal_by_log_effect @ twice_derivative.diagonal()
            products[slot] = diagonal_by_log_effect * beta

        curvature = weight * signal.information(products, slots["mean"], objective.mean_unit)
        if scales_noise:
            within_sum = weight * self.within_quadratic.sum() + objective.degrees.sum()
            curvature[slots["noise"], slots["noise"]] += 0.25 * within_sum
        return by_log_noise, curvature

    def _differentiate_noise_field(
        self, gradient: Array, by_log_noise: Array
    ) -> tuple[Array, Array]:
        """Add to ``gradient`` all terms that act through the noise GP.

        Args:
            gradient: The gradient in the flat vector, which is changed in place.
            by_log_noise: The likelihood's derivative in the log noise at each site, ``(n,)``.

        Returns:
            The natural gradient in the latents, ``(n,)``, and the noise GP's curvature in the
            hyperparameters, ``(p, p)``.
        """
        slots, field = self.objective.slots, self.field
        alpha, D = field.weights, field.diagonal
        inverse = field.factor.invert()
        natural_gradient = D * (by_log_noise - alpha)
        solved = inverse @ natural_gradient
        gradient[slots["latents"]] = by_log_noise - alpha - solved
        gradient[slots["noise"]] += solved.sum() + alpha.sum()
        twice_derivative = -inverse
        add_outer(twice_derivative, solved + 0.5 * alpha, alpha)
        add_sandwich(twice_derivative, inverse, -by_log_noise * D * D)
        products = field.differentiate(twice_derivative, gradient, self._warp_jacobian)
        return natural_gradient, field.information(products, slots["noise"])
