"""The objective for many sites: the sum of the exact one over a sample of disjoint blocks.

Compact blocks show how the function varies between neighbours, and thinned ones how it varies
across the whole box.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpytorch_het.fitting.analytic import AnalyticObjective
from gpytorch_het.fitting.optimizer import Derivatives
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.blocks import split
from gpytorch_het.linalg.types import Array, Index

BLOCK, MOST_BLOCKS = 512, 10
# Each level of thinning keeps one site in this many.
_THINNING = 12


def sample_blocks(z: Array, size: int = BLOCK, most: int = MOST_BLOCKS) -> list[Index]:
    """At most ``most`` disjoint blocks of the scaled sites ``z``, ``(n, d)``."""
    if len(z) <= size:
        return [np.arange(len(z))]
    if 4 * size < len(z) <= most * size:  # where the exact fit ends, this is to be near it
        size, most = 2 * size, most // 2
    random, found = np.random.default_rng(0), list[Index]()
    rows, count = random.permutation(len(z)), size
    while count * 3 <= len(rows) and len(found) < most / 2:
        level = split(z[rows[:count]], size)
        found += [rows[level[k]] for k in random.permutation(len(level))[:2]]
        rows, count = rows[count:], count * _THINNING
    level = split(z[rows], size)
    spread = np.linspace(0, len(level), min(most - len(found), len(level)), endpoint=False)
    return found + [rows[level[int(k + len(level) / len(spread) / 2)]] for k in spread]


def _evaluate(_: None, task: tuple[Array, AnalyticObjective]) -> tuple[float, Derivatives, Array]:
    with np.errstate(all="ignore"):
        point = task[1](task[0])
        return point.value, point.slope(), point.misfit()


@dataclass(frozen=True)
class _Sum:
    x: Array
    value: float
    parts: list[tuple[float, Derivatives, Array]]
    free: Any

    def slope(self) -> Derivatives:
        slopes = [slope for _, slope, _ in self.parts]
        count = slopes[0].count
        shared = np.sum([slope.gradient[:count] for slope in slopes], axis=0)
        return Derivatives(
            np.concatenate([shared, *(slope.gradient[count:] for slope in slopes)]),
            np.sum([slope.curvature for slope in slopes], axis=0),
            np.concatenate([slope.mixed[count:] for slope in slopes]),
            self.free,
        )

    def misfit(self) -> Array:
        return np.concatenate([misfit for _, _, misfit in self.parts], axis=1)


class _BlockObjective:
    """It has the coordinates of ``whole``, whose sites are the blocks one after another."""

    def __init__(self, whole: AnalyticObjective, problem: "BlockProblem") -> None:
        self.whole, self.problem = whole, problem
        self.parts = [whole.part(rows, 1 / len(problem.blocks)) for rows in problem.blocks]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def __call__(self, x: Array) -> _Sum:
        shared, latents = np.split(x, [self.whole.num_hyperparameters])
        pairs = zip(self.parts, self.problem.blocks, strict=True)
        # Older Dask would itself call a tuple that begins with a callable.
        tasks = [(np.r_[shared, latents[rows]], part) for part, rows in pairs]
        parts = list(self.problem.mapper(_evaluate, None, tasks))
        value = math.fsum(part[0] for part in parts)
        self.problem.report(value, self.whole.unflatten(x))
        return _Sum(x, value, parts, self.whole.free)


@dataclass(frozen=True, eq=False)
class BlockProblem(Problem):
    """``report`` gets the objective and the values at every point that is tried."""

    blocks: Sequence[slice] = ()
    mapper: Callable[..., Iterator[Any]] = field(kw_only=True)
    report: Callable[[float, Values], None] = field(kw_only=True)

    @property
    def least_gain(self) -> float:
        # The sample's own error is several nats, so smaller gains mean nothing.
        return 0.5 if len(self.blocks) > 1 else super().least_gain

    def objective(self, values: Values) -> Any:
        return _BlockObjective(super().objective(values), self)
