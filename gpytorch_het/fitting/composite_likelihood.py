"""The objective for many sites: the sum of the exact one over a sample of disjoint blocks.

Compact blocks show how the function varies between neighbours, and thinned ones how it varies
across the whole box.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpytorch_het.fitting.analytic import AnalyticObjective, AnalyticPoint, SiteResiduals
from gpytorch_het.fitting.optimizer import Derivatives, try_point
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.blocks import split
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.linalg.vecchia import Mapper

BLOCK_SIZE = 512
_MAX_BLOCKS = 10
# Each level of thinning has this many times the sites of the one before, and gives two blocks.
_THINNING_FACTOR = 12
_BLOCKS_PER_LEVEL = 2
# The tolerance, in nats, of a fit to several blocks. The sample's own error is several nats, so
# smaller gains mean nothing.
_SAMPLE_TOLERANCE = 0.5


def sample_blocks(z: Array, size: int = BLOCK_SIZE, max_blocks: int = _MAX_BLOCKS) -> list[Index]:
    """Return the rows of at most ``max_blocks`` disjoint blocks of the scaled sites, ``(n, d)``.

    The thinned blocks come first. A block has up to ``size`` sites. Just beyond where the exact fit
    ends, there are half as many blocks of twice that size, to stay near the exact fit.
    """
    if len(z) <= size:
        return [np.arange(len(z))]
    if 4 * size < len(z) <= max_blocks * size:
        size *= 2
        max_blocks //= 2
    random = np.random.default_rng(0)
    remaining = random.permutation(len(z))
    blocks: list[Index] = []

    # Thinned blocks are cut from ever larger random subsets, each at most a third of what remains.
    subset_size = size
    while subset_size * 3 <= len(remaining) and len(blocks) < max_blocks / 2:
        subset, remaining = remaining[:subset_size], remaining[subset_size:]
        thinned = split(z[subset], size)
        chosen = random.permutation(len(thinned))[:_BLOCKS_PER_LEVEL]
        blocks += [subset[thinned[index]] for index in chosen]
        subset_size *= _THINNING_FACTOR

    # Compact blocks are cut from all other sites, and taken at even intervals.
    compact = split(z[remaining], size)
    count = min(max_blocks - len(blocks), len(compact))
    for interval_start in np.linspace(0, len(compact), count, endpoint=False):
        middle = int(interval_start + len(compact) / count / 2)
        blocks.append(remaining[compact[middle]])
    return blocks


BlockOutput = Callable[[AnalyticPoint], Any]
"""What is wanted of each block beside its value. Workers keep nothing, so it is found at once."""


def _evaluate_block(_: None, task: tuple[Array, AnalyticObjective, BlockOutput | None]) -> Any:
    """Return the value of one block's objective at one vector, and any other output."""
    x, objective, output = task
    with np.errstate(all="ignore"):
        point = objective(x)
        return point.value, output and output(point)


@dataclass(frozen=True)
class _CompositePoint:
    """A `_CompositeObjective` evaluated at one vector.

    Attributes:
        x: The flat vector.
        value: The sum of the blocks' objectives, in nats.
        outputs: The other output of each block.
        free: Which entries of ``x`` may move.
    """

    x: Array
    value: float
    outputs: Sequence[Any]
    free: Mask

    def derivatives(self) -> Derivatives:
        """Return the derivatives: summed over the blocks, or joined for their latents."""
        parts = self.outputs
        p = parts[0].num_hyperparameters
        by_hyperparameters = np.sum([part.gradient[:p] for part in parts], axis=0)
        by_latents = [part.gradient[p:] for part in parts]
        return Derivatives(
            gradient=np.concatenate([by_hyperparameters, *by_latents]),
            curvature=np.sum([part.curvature for part in parts], axis=0),
            natural_gradient=np.concatenate([part.partly_preconditioned[p:] for part in parts]),
            free=self.free,
        )


class _CompositeObjective:
    """The sum of the analytic objective over the blocks of ``problem``.

    Its flat vector is that of ``whole``, the objective whose sites are the blocks one after
    another. Attributes such as ``slots`` and ``flatten`` are looked up there.
    """

    def __init__(self, whole: AnalyticObjective, problem: "BlockProblem") -> None:
        self.whole = whole
        self.problem = problem
        prior_share = 1 / len(problem.blocks)
        self.block_objectives = [whole.for_block(rows, prior_share) for rows in problem.blocks]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def __call__(
        self, x: Array, output: BlockOutput | None = AnalyticPoint.derivatives
    ) -> _CompositePoint:
        hyperparameters, latents = np.split(x, [self.whole.num_hyperparameters])
        # The vector comes first: older Dask would itself call a tuple that begins with a callable.
        tasks = [
            (np.concatenate([hyperparameters, latents[rows]]), objective, output)
            for rows, objective in zip(self.problem.blocks, self.block_objectives, strict=True)
        ]
        values, outputs = zip(*self.problem.mapper(_evaluate_block, None, tasks), strict=True)
        value = math.fsum(values)
        self.problem.callback(value, self.whole.unflatten(x))
        return _CompositePoint(x, value, outputs, self.whole.free)


@dataclass(frozen=True, eq=False)
class BlockProblem(Problem):
    """A problem whose sites fall into blocks that are treated as independent.

    Attributes:
        blocks: The rows of ``data`` in each block.
        mapper: Evaluates the blocks, perhaps in parallel.
        callback: Is called with the objective and the values at every point that is evaluated.
    """

    blocks: Sequence[slice] = ()
    mapper: Mapper = field(kw_only=True)
    callback: Callable[[float, Values], None] = field(kw_only=True)

    @property
    def min_tolerance(self) -> float:
        return _SAMPLE_TOLERANCE if len(self.blocks) > 1 else super().min_tolerance

    def objective(self, values: Values) -> Any:
        return _CompositeObjective(super().objective(values), self)

    def value(self, values: Values) -> float:
        objective = self.objective(values)
        point = try_point(partial(objective, output=None), objective.flatten(values))
        return -math.inf if point is None else point.value

    def residuals_at(self, values: Values) -> SiteResiduals:
        objective = self.objective(values)
        point = objective(objective.flatten(values), AnalyticPoint.residuals)
        return SiteResiduals(*np.concatenate(point.outputs, axis=1))
