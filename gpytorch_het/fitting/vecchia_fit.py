"""Fitting many sites: the hyperparameters on a sample of blocks, then the latents at all sites."""

import itertools
import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.fitting import driver
from gpytorch_het.fitting.composite_likelihood import BLOCK_SIZE, BlockProblem, sample_blocks
from gpytorch_het.fitting.problem import CONSTANT_NAMES, Problem
from gpytorch_het.fitting.starts import fine_scale_start
from gpytorch_het.fitting.state import Fit, FitState, Values, best_of
from gpytorch_het.kernels.frozen import ProductForm, frozen_copy
from gpytorch_het.linalg.blocks import split, spread_out, without_clusters
from gpytorch_het.linalg.kriging import Kriging
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.linalg.vecchia import Mapper, Vecchia
from gpytorch_het.linalg.woodbury import SiteStatistics, mean_noise
from gpytorch_het.runtime.parallel import on_all_cores
from gpytorch_het.runtime.threads import limit_blas_threads

# The limits of the first, rough fit. Its tolerance is in nats.
_PILOT_ITERATIONS = 15
_PILOT_TOLERANCE = 10.0
# Latents are interpolated to all sites from at most this many sites of the sample.
_MAX_INTERPOLATION_SITES = 1024
# The latents have converged once a step moves the log noise by less than this (root mean square).
_LATENT_TOLERANCE = 0.05
_MAX_LATENT_STEPS = 12
# One step moves the log noise at any site by at most this.
_MAX_LOG_NOISE_CHANGE = 2.5
# The step length is halved whenever the full step is more than this share of the one before.
_SLOW_CONTRACTION = 0.9


class _Checkpoint(NamedTuple):
    """A point that was evaluated on the sample, to fall back on after an interrupt.

    Attributes:
        has_latents: Whether it has a noise field. Any such point outranks one with constant noise.
        objective: The objective on the sample, in nats.
        values: The parameters, with any latents at the sample's sites only.
    """

    has_latents: bool
    objective: float
    values: Values

    def outranks(self, other: "_Checkpoint") -> bool:
        """Return whether this point is the better one to keep."""
        return (self.has_latents, self.objective) > (other.has_latents, other.objective)


class VecchiaFit:
    """A fit to many sites, whose best `state` so far can be read even after an interrupt.

    Args:
        problem: The problem on all sites.
        state: The present parameters.
        mapper: Runs the work on the blocks, perhaps in parallel.
        advance: Is called after each pass over the sample or the sites.
    """

    def __init__(
        self, problem: Problem, state: FitState, mapper: Mapper, advance: Callable[[], Any]
    ) -> None:
        self.problem = problem
        self.mapper = mapper
        self.advance = advance
        self._state = state
        self._optional: tuple[str, ...] = ()
        self._sample_rows: Index = np.zeros(0, dtype=np.intp)
        # The best point of an optimisation that is under way. A pilot fit must not replace values
        # that were fitted before, so for those the recording begins later.
        self._checkpoint: _Checkpoint | None = None
        self._is_recording = not state.is_fitted

    @property
    def state(self) -> FitState:
        """The best state so far, with any latents at all sites."""
        if self._checkpoint is None:
            return self._state
        earlier = self._state.values
        values = {name: value for name, value in earlier.items() if name not in self._optional}
        values |= self._checkpoint.values
        if "latents" in self._checkpoint.values:
            values["latents"] = self._interpolate_latents(values)
        elif "latents" in values:  # only constant noise has been fitted
            values["latents"] = np.full_like(values["latents"], values["noise"][0])
        values |= {name: earlier[name] for name in self._state.fixed}
        # A first fit that was interrupted counts as a fit, but the next one starts from scratch.
        runs_at_restart = max(self._state.runs_at_restart, 1)
        return replace(self._state, values=values, converged=False, runs_at_restart=runs_at_restart)

    def run(self, max_iterations: int, optional: tuple[str, ...]) -> None:
        """Fit the model, and leave the result in `state`. The arguments are as in `driver.fit`."""
        initial = self._state
        self._optional = optional
        is_warm = initial.is_fitted and not initial.needs_cold_start(self.problem.data.num_runs)
        with limit_blas_threads(), torch.no_grad():
            fitted = self._fit_hyperparameters(is_warm, max_iterations)
            if "latents" not in fitted.values or self.problem.data.num_sites <= BLOCK_SIZE:
                self._finish_stage(fitted)
                return

            latents_are_fixed = "latents" in initial.fixed
            if latents_are_fixed or is_warm:
                latents = initial.values["latents"]
            else:
                latents = self._interpolate_latents(fitted.values)
            values = fitted.values | {"latents": latents}
            self._finish_stage(replace(fitted, values=values, converged=False))
            latents_converged = latents_are_fixed or self.optimize_latents()
            self._state = replace(self._state, converged=fitted.converged and latents_converged)

    def _finish_stage(self, state: FitState) -> None:
        """Make ``state`` the best so far, in place of any checkpoint."""
        self._state = state
        self._checkpoint = None

    def _fit_hyperparameters(self, is_warm: bool, max_iterations: int) -> FitState:
        """Return the best fit to a sample of blocks, with any latents at the sample's sites only.

        The present values, if ``is_warm``, or else a pilot fit say which sites are near each other.
        """
        rough = self._state.values if is_warm else self._fit_pilot()
        z = self._scaled_sites(rough)
        even = without_clusters(z)
        starts = [self._state]
        fits_latents = "latents" in self._state.values and "latents" not in self._state.fixed
        if len(even) < len(z) and fits_latents and not is_warm:
            # A fit from scratch begins with constant noise. That is the clusters' noise, so any
            # larger noise elsewhere passes for a rough signal. A start without them avoids that.
            starts.append(self._fit_block(even[spread_out(z[even], BLOCK_SIZE)], max_iterations))

        # Blocks count as independent, so many from one cluster would say that the mean and the
        # noise are the same everywhere. Clusters get about as many sites as the rest, or one block.
        rows = spread_out(z, 2 * max(len(even), BLOCK_SIZE))
        sample = self._use_sample([rows[block] for block in sample_blocks(z[rows])])
        if self._checkpoint is not None:
            # The pilot's objective is on another sample, so any new point must outrank it.
            self._checkpoint = _Checkpoint(False, -math.inf, self._checkpoint.values)
        if not is_warm:
            sample = replace(sample, start=sample.start | rough)
        fits = [self._fit_sample(sample, start, max_iterations) for start in starts]
        return max(fits, key=lambda fit: fit.log_evidence)

    def _fit_block(self, rows: Index, max_iterations: int) -> FitState:
        """Return a fit from scratch to these sites alone, with its latents at all sites."""
        # Its points are not recorded, since a checkpoint's latents must be those of the sample.
        block = replace(self._use_sample([rows]), callback=lambda *_: self.advance())
        fit = self._fit_sample(block, self._state, max_iterations)
        return replace(fit, values=fit.values | {"latents": self._interpolate_latents(fit.values)})

    def _fit_sample(self, sample: BlockProblem, state: FitState, max_iterations: int) -> FitState:
        """Return the fit to ``sample`` from ``state``, with any latents at the sample's sites."""
        state = replace(state, values=self._restrict_to_sample(state.values))
        if state.is_fitted:
            # Record the present values first, so that only a better point replaces them.
            self._is_recording = True
            sample.value(state.values)
        num_runs = self.problem.data.num_runs
        return driver.fit(sample, state, max_iterations, optional=self._optional, runs=num_runs)

    def _fit_pilot(self) -> Values:
        """Return the hyperparameters of a rough fit with constant noise."""
        keep = self._state.fixed | self._state.user_initialized
        start = {
            name: self._state.values[name] if name in keep else self.problem.start[name]
            for name in CONSTANT_NAMES
        }
        if self.problem.data.num_sites <= BLOCK_SIZE or "lengthscale" in keep:
            return start
        sample = self._use_sample(sample_blocks(self._scaled_sites(start)))
        rows = self._sample_rows
        fit = sample.optimize(start, _PILOT_ITERATIONS, _PILOT_TOLERANCE)
        fine_start = fine_scale_start(sample, fit)
        if fine_start is None:
            return fit.values

        def refit(values: Values) -> Fit:
            """Optimise on the same sites, in blocks that are compact at these lengthscales."""
            blocks = [rows[block] for block in split(self._scaled_sites(values)[rows], BLOCK_SIZE)]
            return self._use_sample(blocks).optimize(values, _PILOT_ITERATIONS, _PILOT_TOLERANCE)

        return best_of(refit(fit.values), refit(fine_start)).values

    def _scaled_sites(self, values: Values) -> Array:
        """Return all sites in units of the lengthscales in ``values``, ``(n, d)``."""
        return self.problem.data.sites.cpu().numpy() / np.exp(values["lengthscale"])

    def _use_sample(self, blocks: list[Index]) -> BlockProblem:
        """Make these blocks of sites the current sample, and return the problem on them."""
        self._sample_rows = np.concatenate(blocks)
        problem, statistics = self.problem, self.problem.statistics
        rows = torch.from_numpy(self._sample_rows)
        arguments = {
            each.name: getattr(problem, each.name) for each in fields(problem) if each.init
        }
        arguments |= {
            "data": problem.data.select(rows),
            "statistics": SiteStatistics(
                statistics.counts[rows],
                statistics.degrees[rows],
                statistics.sum_squares[rows],
                statistics.floor,
            ),
            "start": self._restrict_to_sample(problem.start),
            "fixed": self._state.fixed,
        }
        edges = itertools.accumulate((len(block) for block in blocks), initial=0)
        slices = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        return BlockProblem(**arguments, blocks=slices, mapper=self.mapper, callback=self._record)

    def _restrict_to_sample(self, values: Values) -> Values:
        """Return a copy of ``values`` that has any latents at the sample's sites only."""
        if "latents" not in values:
            return dict(values)
        return values | {"latents": values["latents"][self._sample_rows]}

    def _record(self, objective: float, values: Values) -> None:
        """Keep a point that was evaluated on the sample, if it is the best, and report progress."""
        point = _Checkpoint("latents" in values, objective, values)
        is_best = self._checkpoint is None or point.outranks(self._checkpoint)
        if self._is_recording and math.isfinite(objective) and is_best:
            self._checkpoint = point
        self.advance()

    def _kernel(self, values: Values, prefix: str) -> ProductForm:
        """Return the kernel of the mean's GP (``prefix=""``) or of the noise GP (``"noise_"``)."""
        new_tensor = self.problem.data.means.new_tensor
        warp = None
        if "warp" in values and self.problem.warp is not None:
            warp = frozen_copy(self.problem.warp)
            warp.bends.data = new_tensor(values["warp"]).view_as(warp.bends)
        lengthscale = new_tensor(values[prefix + "lengthscale"]).exp()
        outputscale = math.exp(values[prefix + "outputscale"][0])
        return ProductForm(self.problem.family, lengthscale, outputscale, warp)

    def _interpolate_latents(self, values: Values) -> Array:
        """Return latents for all sites, ``(n,)``, from those in ``values`` for the sample.

        The sample keeps its own. Other sites get the mean of the noise GP.
        """
        sites = self.problem.data.sites
        rows = torch.from_numpy(self._sample_rows)
        latents = sites.new_tensor(values["latents"])
        variances = 2 / (1 + self.problem.statistics.degrees)
        stride = 1 + len(rows) // _MAX_INTERPOLATION_SITES
        noise_gp = Kriging.build(
            self._kernel(values, "noise_"),
            values["noise"][0],
            sites[rows][::stride],
            latents[::stride],
            variances[rows][::stride],
        )
        return noise_gp.mean(sites).index_copy_(0, rows.to(sites.device), latents).cpu().numpy()

    def _solve(self, prefix: str, prior_mean: float, targets: Tensor, noise: Tensor) -> Tensor:
        """Return the `Vecchia.precisions` of one of the two GPs at all sites, ``(2, n)``."""
        kernel = self._kernel(self._state.values, prefix)
        gp = Vecchia.build(kernel, prior_mean, self.problem.data.sites, targets, noise, self.mapper)
        precisions = gp.precisions(self.mapper)
        self.advance()
        return precisions

    def _likelihood_gradient(self, log_noise: Tensor) -> Tensor:
        """Return the derivative of the log likelihood in the log noise at each site, ``(n,)``."""
        values = self._state.values
        counts, degrees, sum_squares, floor = self.problem.statistics
        site_effect = np.exp(values["site_effect"])[0] if "site_effect" in values else 0.0
        noise = log_noise.exp()
        diagonal = mean_noise(noise, counts, floor, site_effect)
        beta, precision = self._solve("", values["mean"][0], self.problem.data.means, diagonal)
        diagonal_by_log_noise = noise / counts * (noise / counts + site_effect) / diagonal
        within_part = sum_squares / noise - degrees
        return (within_part + diagonal_by_log_noise * (beta.square() - precision)) / 2

    def optimize_latents(self) -> bool:
        """Fit the latents at all sites, and return whether they converged.

        It takes natural gradient steps, as the exact fit does. ``D``, ``alpha``, ``mu`` and ``v``
        are the symbols of ``docs/maths.md``.
        """
        values = self._state.values
        level = values["noise"][0]
        D = 2 / (1 + self.problem.statistics.degrees)
        latents = D.new_tensor(values["latents"])
        alpha, precision = self._solve("noise_", level, latents, D)
        mu = latents - D * alpha
        v = D - D * D * precision
        step_length, previous_size = 1.0, math.inf
        for _ in range(_MAX_LATENT_STEPS):
            # The latents after a full step, and the change in mu that they would bring.
            proposal = mu + D * self._likelihood_gradient(mu - v / 2)
            alpha, _ = self._solve("noise_", level, proposal, D)
            change = proposal - D * alpha - mu
            size = change.square().mean().sqrt().item()
            if size > _SLOW_CONTRACTION * previous_size:
                step_length /= 2
            previous_size = size
            # As mu is linear in the latents, a shorter step needs no further solve.
            share = min(step_length, _MAX_LOG_NOISE_CHANGE / change.abs().max().item())
            latents = latents.lerp(proposal, share)
            mu = mu + share * change
            self._state = replace(self._state, values=values | {"latents": latents.cpu().numpy()})
            if size * step_length < _LATENT_TOLERANCE:
                return True
        return False


def fit_latents(problem: Problem, values: Values) -> Values:
    """Return ``values`` with the noise latents fitted under the Vecchia approximation."""
    fit = VecchiaFit(problem, FitState(values), on_all_cores, advance=lambda: None)
    with limit_blas_threads(), torch.no_grad():
        fit.optimize_latents()
    return fit.state.values
