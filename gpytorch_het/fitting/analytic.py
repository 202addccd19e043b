"""The default objective for the built-in kernels, with its gradient and curvature by hand.

This is the function that `WoodburyMarginalLogLikelihood` computes, times the number of sites,
without GPyTorch's dispatch or autograd. The symbols are those of ``docs/maths.md``.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import digamma

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.fitting.optimizer import Derivatives
from gpytorch_het.fitting.state import Values
from gpytorch_het.kernels.warp import KNOTS, InputWarp, along_pieces, pieces_for
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.gram import Factor, Gram, add_outer, add_sandwich
from gpytorch_het.linalg.types import Array
from gpytorch_het.linalg.woodbury import SiteStatistics, log_density, mean_noise, within_terms

_LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class NormalTerm:
    """A normal prior on the hyperparameter ``name``, or on its excess over ``reference``."""

    name: str
    loc: Array
    scale: float
    reference: str | None = None


class _WarpBasis:
    """The warp at the sites is linear in its slopes, so their coefficients are found once."""

    def __init__(self, warp: InputWarp, sites: torch.Tensor) -> None:
        self.lower, self.width = warp.lower.cpu().numpy(), warp.width.cpu().numpy()
        u = ((sites - warp.lower) / warp.width).cpu()
        u = torch.cat([u, torch.ones_like(u[:1])])
        count, columns = len(KNOTS), u.shape[1]
        units = torch.eye(count, dtype=u.dtype).repeat(columns, 1)
        basis = along_pieces(u.repeat_interleave(count, dim=1), pieces_for(units))
        self.basis = basis.reshape(-1, columns, count).transpose(0, 1).contiguous().numpy()

    def __call__(self, bends: Array) -> tuple[Array, Array]:
        """Warped sites ``(d, n)``, up to a shift, and their derivatives in the bends."""
        logs = np.pad(bends.reshape(len(self.width), -1).cumsum(axis=1), ((0, 0), (1, 0)))
        parts = self.basis * np.exp(logs)[:, None, :]
        tails = parts[..., ::-1].cumsum(axis=-1)[..., ::-1]  # a bend scales all later slopes
        tails = tails / tails[:, -1:, :1]
        warped = tails[:, :-1, 0]
        jacobian = tails[:, :-1, 1:] - warped[..., None] * tails[:, -1:, 1:]
        return self.width[:, None] * warped, self.width[:, None, None] * jacobian


class AnalyticObjective:
    """The log posterior of the hyperparameters as a function of one flat vector.

    Which model it is follows from the names in ``values``: with ``latents`` the noise is a GP
    about the level ``noise``, with ``df`` the process is Student-t, with ``warp`` the inputs
    are warped, with ``site_effect`` the runs at a site share an error, and without ``noise`` the
    sites have ``known_log_noise``. Names in ``fixed`` get no gradient.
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
    ) -> None:
        sites = data.sites.cpu().numpy()
        self.sites = np.ascontiguousarray((sites - sites.mean(axis=0)).T)
        self.means, self.counts = data.means.cpu().numpy(), data.counts.double().cpu().numpy()
        self.degrees = statistics.degrees.cpu().numpy()
        self.sum_squares = statistics.sum_squares.cpu().numpy()
        self.floor = statistics.floor
        self.size = len(self.means) + self.degrees.sum()
        self.family, self.known_log_noise = family, known_log_noise
        self.mean_unit = math.sqrt(data.moments[1])
        self.warp = None if warp is None or "warp" not in values else _WarpBasis(warp, data.sites)

        names = sorted(values, key=lambda name: name == "latents")
        stops = np.cumsum([len(values[name]) for name in names]).tolist()
        self.slots = {n: slice(s - len(values[n]), s) for n, s in zip(names, stops, strict=True)}
        self.num_hyperparameters = stops[-1] - len(values.get("latents", ()))
        self.free = np.concatenate([np.full(len(values[n]), n not in fixed) for n in names])
        # The mean is the one hyperparameter that is not a logarithm, so it needs a unit.
        self.units = np.ones(stops[-1])
        self.units[self.slots["mean"]] = self.mean_unit

        identity = np.diag(self.units[: self.num_hyperparameters])
        terms = [term for term in priors if term.name in self.slots]
        rows = [
            identity[self.slots[term.name]]
            - (identity[self.slots[term.reference]] if term.reference else 0.0)
            for term in terms
        ]
        scales = np.concatenate([np.full(len(term.loc), term.scale) for term in terms])
        self.prior_rows = np.concatenate(rows) / scales[:, None]
        self.prior_loc = np.concatenate([term.loc for term in terms]) / scales
        self.prior_constant = -np.log(scales).sum() - 0.5 * _LOG_2PI * len(scales)
        self.prior_curvature = self.prior_rows.T @ self.prior_rows

    def part(self, rows: slice, share: float) -> AnalyticObjective:
        """The same for these sites alone, with this share of the priors."""
        part, count = copy.copy(self), self.num_hyperparameters
        for name in ("means", "counts", "degrees", "sum_squares"):
            setattr(part, name, getattr(self, name)[rows])
        part.sites, part.size = self.sites[:, rows], len(part.means) + part.degrees.sum()
        if self.warp is not None:
            part.warp = copy.copy(self.warp)
            part.warp.basis = np.concatenate([self.warp.basis[:, rows], self.warp.basis[:, -1:]], 1)
        part.free, part.units = (np.r_[x[:count], x[count:][rows]] for x in (self.free, self.units))
        part.prior_rows, part.prior_loc = (
            share**0.5 * x for x in (self.prior_rows, self.prior_loc)
        )
        part.prior_constant, part.prior_curvature = (
            share * self.prior_constant,
            share * self.prior_curvature,
        )
        return part

    def flatten(self, values: Values) -> Array:
        return np.concatenate([values[name] for name in self.slots]) / self.units

    def unflatten(self, x: Array) -> Values:
        raw = x * self.units
        return {name: raw[slot] for name, slot in self.slots.items()}

    def __call__(self, x: Array) -> _Point:
        return _Point(self, x)


class _Process:
    """One of the two GPs at the sites: covariance K + diag(``diagonal``), and its residual."""

    def __init__(self, point: _Point, prefix: str, diagonal: Array, residual: Array) -> None:
        # No reference to the point: a cycle would keep its matrices until the next collection.
        self.objective, self.warp_jacobian = point.objective, point.warp_jacobian
        self.prefix, self.diagonal, self.residual = prefix, diagonal, residual
        family = point.objective.family
        self.scale = family.rate * np.exp(-point.values[prefix + "lengthscale"])[:, None]
        outputscale = math.exp(point.values[prefix + "outputscale"][0])
        self.gram = Gram(point.sites * self.scale, outputscale, family)
        self.factor = Factor(self.gram, diagonal)
        self.weights = self.factor.solve(residual)

    def differentiate(self, twice_derivative: Array, gradient: Array) -> Array:
        """Add the kernel's share to ``gradient``, given twice the derivative in K.

        Returns:
            The product (∂K) weights for each hyperparameter, ``(p, n)``.
        """
        slots = self.objective.slots
        jacobian = -self.gram.z[..., None]
        if self.warp_jacobian is not None:
            jacobian = np.concatenate([jacobian, self.warp_jacobian * self.scale[..., None]], -1)
        slopes, moves = self.gram.differentiate(twice_derivative, self.weights, jacobian)
        products = np.zeros((self.objective.num_hyperparameters, len(self.weights)))

        lengthscale = slots[self.prefix + "lengthscale"]
        isotropic = len(self.scale) < len(slopes)
        gradient[lengthscale] += slopes[:, 0].sum() if isotropic else slopes[:, 0]
        products[lengthscale] = moves[..., 0].sum(axis=0) if isotropic else moves[..., 0]
        if self.warp_jacobian is not None:
            gradient[slots["warp"]] += slopes[:, 1:].reshape(-1)
            products[slots["warp"]] = moves[..., 1:].swapaxes(1, 2).reshape(-1, len(self.weights))
        outputscale, kernel = slots[self.prefix + "outputscale"], self.gram.upper
        gradient[outputscale] += np.vdot(twice_derivative, kernel)
        gradient[outputscale] -= 0.5 * twice_derivative.diagonal() @ kernel.diagonal()
        products[outputscale] = self.residual - self.diagonal * self.weights
        return products

    def information(self, products: Array, level: slice, unit: float = 1.0) -> Array:
        """The average of the observed and expected information: O(n²) for each parameter."""
        information = 0.5 * products @ self.factor.solve(products.T)
        information[level, level] += self.factor.invert().sum() * unit**2
        return information


class _Point:
    """The objective at one vector. Derivatives are computed only if they are asked for."""

    def __init__(self, objective: AnalyticObjective, x: Array) -> None:
        self.objective, self.x = objective, x
        self.values = values = objective.unflatten(x)
        self.sites, self.warp_jacobian = objective.sites, None
        if objective.warp is not None:
            self.sites, self.warp_jacobian = objective.warp(values["warp"])
        self.prior = objective.prior_rows @ x[: objective.num_hyperparameters] - objective.prior_loc
        self.value = objective.prior_constant - 0.5 * self.prior @ self.prior
        if "latents" in values:
            log_noise = self._add_noise_field()
        elif objective.known_log_noise is None:
            log_noise = np.full_like(objective.means, values["noise"][0])
        else:
            log_noise = objective.known_log_noise
        self._add_likelihood(log_noise)

    def _add_noise_field(self) -> Array:
        objective, values = self.objective, self.values
        D = 2 / (1 + objective.degrees)
        self.field = field = _Process(self, "noise_", D, values["latents"] - values["noise"])
        alpha, b = field.weights, field.factor.invert().diagonal()
        mu, v = values["latents"] - D * alpha, D - D * D * b
        twice_kl = alpha @ (mu - values["noise"]) + D @ b - len(D)
        twice_kl += field.factor.log_det - np.log(D).sum()
        self.value -= 0.5 * (twice_kl + (v / D).sum())
        return mu - 0.5 * v

    def _add_likelihood(self, log_noise: Array) -> None:
        objective, noise = self.objective, np.exp(log_noise)
        effect = math.exp(self.values["site_effect"][0]) if "site_effect" in self.values else 0.0
        self.noise, self.site_effect = noise, effect
        diagonal = mean_noise(noise, objective.counts, objective.floor, effect)
        self.signal = signal = _Process(self, "", diagonal, objective.means - self.values["mean"])
        self.within, log_det = within_terms(
            noise, objective.counts, objective.degrees, objective.sum_squares
        )
        self.quadratic = signal.residual @ signal.weights + self.within.sum()
        df = 2 + math.exp(self.values["df"][0]) if "df" in self.values else None
        self.value += log_density(
            self.quadratic, signal.factor.log_det + log_det.sum(), objective.size, df
        )

    def misfit(self) -> Array:
        """At each site, the expected sum of squared residuals, the standardised residual of its
        mean when it is left out, and the noise variance, ``(3, n)``."""
        noise, inverse = self.signal.diagonal, self.signal.factor.invert().diagonal()
        squares = (noise * self.signal.weights) ** 2 + np.abs(noise - noise**2 * inverse)
        squares = self.objective.sum_squares + self.objective.counts * squares
        return np.stack([squares, self.signal.weights / np.sqrt(np.abs(inverse)), self.noise])

    def slope(self) -> Derivatives:
        objective, slots = self.objective, self.objective.slots
        count = objective.num_hyperparameters
        gradient = np.zeros_like(self.x)
        gradient[:count] = -self.prior @ objective.prior_rows
        by_log_noise, curvature = self._differentiate_likelihood(gradient)
        latent_step = np.zeros(0)
        if "latents" in slots:
            latent_step, information = self._differentiate_noise_field(gradient, by_log_noise)
            curvature += information
        curvature += objective.prior_curvature
        return Derivatives(gradient, curvature, latent_step, objective.free)

    def _differentiate_likelihood(self, gradient: Array) -> tuple[Array, Array]:
        objective, slots, signal = self.objective, self.objective.slots, self.signal
        weight = 1.0  # a Student-t process scales the quadratic terms by this
        if "df" in slots:
            excess, size = math.exp(self.values["df"][0]), objective.size
            weight = (2 + excess + size) / (excess + self.quadratic)
            gammas = digamma(1 + (excess + size) / 2) - digamma(1 + excess / 2)
            gradient[slots["df"]] += 0.5 * excess * (gammas - math.log1p(self.quadratic / excess))
            gradient[slots["df"]] += 0.5 * (weight * self.quadratic - size)
        beta, inverse = signal.weights, signal.factor.invert()
        twice_derivative = -inverse
        add_outer(twice_derivative, 0.5 * weight * beta, beta)
        products = signal.differentiate(twice_derivative, gradient)
        gradient[slots["mean"]] += weight * beta.sum() * objective.mean_unit

        own_noise = self.noise / objective.counts
        above_floor = (own_noise + self.site_effect) / signal.diagonal
        moving_noise = own_noise * above_floor
        by_log_noise = weight * self.within - objective.degrees
        by_log_noise = 0.5 * (by_log_noise + moving_noise * twice_derivative.diagonal())
        constant = "noise" in slots and "latents" not in slots
        if constant:
            gradient[slots["noise"]] += by_log_noise.sum()
            products[slots["noise"]] = moving_noise * beta
        if "site_effect" in slots:
            moving_share = self.site_effect * above_floor
            gradient[slots["site_effect"]] += 0.5 * moving_share @ twice_derivative.diagonal()
            products[slots["site_effect"]] = moving_share * beta
        curvature = weight * signal.information(products, slots["mean"], objective.mean_unit)
        if constant:
            within = weight * self.within.sum() + objective.degrees.sum()
            curvature[slots["noise"], slots["noise"]] += 0.25 * within
        return by_log_noise, curvature

    def _differentiate_noise_field(self, gradient: Array, g: Array) -> tuple[Array, Array]:
        """``g`` is the likelihood's derivative in the log noise at the sites."""
        slots, field = self.objective.slots, self.field
        alpha, D, inverse = field.weights, field.diagonal, field.factor.invert()
        natural_step = D * (g - alpha)
        u = inverse @ natural_step
        gradient[slots["latents"]] = g - alpha - u
        gradient[slots["noise"]] += u.sum() + alpha.sum()
        twice_derivative = -inverse
        add_outer(twice_derivative, u + 0.5 * alpha, alpha)
        add_sandwich(twice_derivative, inverse, -g * D * D)
        products = field.differentiate(twice_derivative, gradient)
        return natural_step, field.information(products, slots["noise"])
