"""Fitting many sites: the hyperparameters on a sample of blocks, then the latents at all sites."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.fitting import starts
from gpytorch_het.fitting.composite_likelihood import BLOCK, BlockProblem, sample_blocks
from gpytorch_het.fitting.problem import CONSTANT_NAMES, Problem
from gpytorch_het.fitting.state import FitState, Values, best_of
from gpytorch_het.kernels.frozen import ProductForm, frozen_copy
from gpytorch_het.linalg.blocks import split
from gpytorch_het.linalg.kriging import Kriging
from gpytorch_het.linalg.types import Array, Index
from gpytorch_het.linalg.vecchia import Mapper, Vecchia
from gpytorch_het.linalg.woodbury import SiteStatistics, mean_noise
from gpytorch_het.runtime.parallel import on_all_cores
from gpytorch_het.runtime.resources import one_blas_pool

# The latents are settled once a step moves the log noise by less than this, as a root mean square.
_SETTLED, _MOST_STEPS = 0.05, 12
_SPREAD_FROM = 1024
# Nats that a step of the first, rough fit must promise.
_ROUGH = 10.0


class VecchiaFit:
    """``state`` is always the best so far, so it can be kept after an interrupt.

    ``advance`` is called after each pass over the sample or the sites.
    """

    def __init__(
        self, problem: Problem, state: FitState, mapper: Mapper, advance: Callable[[], Any]
    ) -> None:
        self.problem, self.mapper, self.advance = problem, mapper, advance
        self._state, self._rows = state, np.zeros(0, dtype=np.intp)
        self._optional: tuple[str, ...] = ()
        self._is_counting = not state.is_fitted
        self._best: tuple[tuple[bool, float], Values] | None = None

    @property
    def state(self) -> FitState:
        if self._best is None:
            return self._state
        best, earlier = self._best[1], self._state.values
        values = {name: earlier[name] for name in earlier if name not in self._optional} | best
        if "latents" in best:
            values["latents"] = self._spread(values)
        elif "latents" in values:  # only constant noise has been fitted
            values["latents"] = np.full_like(values["latents"], values["noise"][0])
        fixed = {name: earlier[name] for name in self._state.fixed}
        begun = max(self._state.runs_at_restart, 1)  # fitted, but to be fitted from scratch
        return replace(self._state, values=values | fixed, converged=False, runs_at_restart=begun)

    def run(self, max_iterations: int, optional: tuple[str, ...]) -> None:
        state, runs = self._state, self.problem.data.num_runs
        self._optional, is_warm = optional, state.is_fitted and not state.restarts_at(runs)
        with one_blas_pool(), torch.no_grad():
            rough = state.values if is_warm else self._pilot(state)
            sample = self._sample(sample_blocks(self._scaled(rough)))
            if self._best is not None:  # another sample's objective cannot be compared
                self._best = (False, -math.inf), self._best[1]
            if not is_warm:
                sample = replace(sample, start=sample.start | rough)
            start = replace(state, values=self._at_sample(state.values))
            if state.is_fitted:  # nothing but a better fit replaces it
                self._is_counting = True
                sample.value(start.values)
            found = starts.fit(sample, start, max_iterations, optional=optional, runs=runs)
            if "latents" not in found.values or len(sample.blocks) == 1:
                self._state, self._best = found, None
                return
            is_fixed = "latents" in state.fixed
            latents = state.values["latents"] if is_fixed or is_warm else self._spread(found.values)
            self._state = replace(
                found, values=found.values | {"latents": latents}, converged=False
            )
            self._best = None
            is_settled = is_fixed or self.settle_latents()
            self._state = replace(self._state, converged=found.converged and is_settled)

    def _at_sample(self, values: Values) -> Values:
        return values | {name: values[name][self._rows] for name in {"latents"} & set(values)}

    def _scaled(self, values: Values) -> Array:
        return self.problem.data.sites.cpu().numpy() / np.exp(values["lengthscale"])

    def _sample(self, blocks: list[Index]) -> BlockProblem:
        problem = replace(self.problem, fixed=self._state.fixed)
        self._rows, stops = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)]).tolist()
        rows, (counts, degrees, sum_squares, floor) = (
            torch.from_numpy(self._rows),
            problem.statistics,
        )
        given = {each.name: getattr(problem, each.name) for each in fields(problem) if each.init}
        given |= {
            "data": problem.data.select(rows),
            "statistics": SiteStatistics(counts[rows], degrees[rows], sum_squares[rows], floor),
            "start": self._at_sample(problem.start),
        }
        parts = list(map(slice, stops, stops[1:]))
        return BlockProblem(**given, blocks=parts, mapper=self.mapper, report=self._report)

    def _pilot(self, state: FitState) -> Values:
        """A rough fit with constant noise, to start from and to say which sites are near."""
        keep = state.fixed | state.started
        start = {n: (state.values if n in keep else self.problem.start)[n] for n in CONSTANT_NAMES}
        if self.problem.data.num_sites <= BLOCK or "lengthscale" in keep:
            return start
        sample = self._sample(sample_blocks(self._scaled(start)))
        found, rows = sample.optimize(start, 15, _ROUGH), self._rows
        if (finer := sample.finer(found)) is not None:
            fits = []
            for values in (found.values, finer):
                blocks = [rows[block] for block in split(self._scaled(values)[rows], BLOCK)]
                fits.append(self._sample(blocks).optimize(values, 15, _ROUGH))
            found = best_of(*fits)
        return found.values

    def _report(self, value: float, values: Values) -> None:
        rank = "latents" in values, value
        if (
            self._is_counting
            and math.isfinite(value)
            and (self._best is None or rank > self._best[0])
        ):
            self._best = rank, values
        self.advance()

    def _kernel(self, values: Values, prefix: str) -> ProductForm:
        like, warp = self.problem.data.means, None
        if "warp" in values and self.problem.warp is not None:
            warp = frozen_copy(self.problem.warp)
            warp.bends.data = like.new_tensor(values["warp"]).view_as(warp.bends)
        lengthscale = like.new_tensor(values[prefix + "lengthscale"]).exp()
        return ProductForm(
            self.problem.family, lengthscale, math.exp(values[prefix + "outputscale"][0]), warp
        )

    def _spread(self, values: Values) -> Any:
        """Latents for all sites from those of the sample: elsewhere, a smooth field's mean."""
        sites, variances = self.problem.data.sites, 2 / (1 + self.problem.statistics.degrees)
        latents, rows = sites.new_tensor(values["latents"]), torch.from_numpy(self._rows)
        chosen = slice(None, None, 1 + len(rows) // _SPREAD_FROM)
        given = sites[rows][chosen], latents[chosen], variances[rows][chosen]
        field = Kriging.build(self._kernel(values, "noise_"), values["noise"][0], *given)
        return field.mean(sites).index_copy_(0, rows.to(sites.device), latents).cpu().numpy()

    def settle_latents(self) -> bool:
        """Natural gradient steps, as in the exact fit. Says whether they came to rest."""
        values, data = self._state.values, self.problem.data
        counts, degrees, sum_squares, floor = self.problem.statistics
        effect, D = np.exp(values.get("site_effect", [-np.inf]))[0], 2 / (1 + degrees)

        def solved(prefix: str, level: str, targets: Tensor, noise: Tensor) -> Tensor:
            given = self._kernel(values, prefix), values[level][0], data.sites, targets, noise
            found = Vecchia.build(*given, mapper=self.mapper).precisions(self.mapper)
            self.advance()
            return found

        latents = D.new_tensor(values["latents"])
        alpha, precision = solved("noise_", "noise", latents, D)
        mu, v, length, last = latents - D * alpha, D - D * D * precision, 1.0, math.inf
        for _ in range(_MOST_STEPS):
            noise = (mu - v / 2).exp()
            diagonal = mean_noise(noise, counts, floor, effect)
            beta, precision = solved("", "mean", data.means, diagonal)
            moving = noise / counts * (noise / counts + effect) / diagonal
            slope = (sum_squares / noise - degrees + moving * (beta.square() - precision)) / 2
            aim = mu + D * slope
            change = aim - D * solved("noise_", "noise", aim, D)[0] - mu
            size = change.square().mean().sqrt().item()
            # The mean is linear in the latents, so a shorter step costs nothing more.
            length, last = length / 2 if size > 0.9 * last else length, size
            share = min(length, 2.5 / change.abs().max().item())
            latents, mu = latents.lerp(aim, share), mu + share * change
            self._state = replace(self._state, values=values | {"latents": latents.cpu().numpy()})
            if size * length < _SETTLED:
                return True
        return False


def fit_latents(problem: Problem, values: Values) -> Values:
    """Fit the noise latents alone."""
    fit = VecchiaFit(problem, FitState(values), on_all_cores, lambda: None)
    with one_blas_pool(), torch.no_grad():
        fit.settle_latents()
    return fit.state.values
