"""A region that a user's function, the argument ``allow``, restricts further."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.space.polytope import Polytope
from gpytorch_het.space.region import Region
from gpytorch_het.tables.schema import Schema
from gpytorch_het.validation.label_alignment import row_labels

Allow = Callable[[Any], Any]
"""Maps a DataFrame of m runs to whether each is allowed, ``(m,)``."""

# Allowed inputs are looked for in a sample of this size, and then in rounds of its perturbations
# by this share of the box, until there are this many.
_SAMPLE_SIZE, _NUM_ROUNDS, _RADIUS, _ENOUGH = 1024, 31, 0.2, 64
# With fewer than this, a rule leaves too little to search.
_FEWEST = 8
# A forbidden input is moved by these shares of the way to an allowed one, until it is allowed.
_SHARES = 3.0 ** np.arange(-6, 0)


class RestrictedRegion(Region):
    """The inputs of a region that a rule allows. They are found by rejection.

    Args:
        region: The inputs before the rule.
        allow: The rule.
        allowed: Inputs that the rule is known to allow, ``(k, d)``. With none that is in the
            region, it is searched for some, and refused if the rule leaves almost nothing.
    """

    def __init__(self, region: Region, allow: Allow, allowed: Tensor | None = None) -> None:
        if not callable(allow):
            raise ValueError(
                f"allow must be a function, as in allow=lambda runs: runs.temp < 60; got {allow!r}."
            )
        super().__init__(region.schema, region.polytope, None, region.full_box)
        self._region, self._allow = region, allow
        self._given = region.box[:0] if allowed is None else allowed[region.holds(allowed)]
        if region.candidates is not None:
            self.candidates = self.all_inputs
        if self.all_inputs is not None and len(self.all_inputs) == 0:
            raise ValueError(
                "The rule allow= forbids every input of the space. Loosen it, or the ranges, the "
                "constraints or any fixed values. It must give True for the runs that may be made."
            )
        if self.all_inputs is None and len(self._given) == 0 and len(self._examples) < _FEWEST:
            raise ValueError(
                f"The rule allow= leaves almost nothing: it allows {len(self._examples)} of "
                f"{_SAMPLE_SIZE * (1 + _NUM_ROUNDS):,} inputs that were tried. Loosen it or any "
                "fixed values, narrow the ranges to where it holds, or list the candidates. Write "
                "an equality as a constraint, or drop the input that it determines."
            )

    def _allows(self, X: Tensor) -> Tensor:
        """Return the rule's answer for each row of ``X``, ``(m,)``."""
        if len(X) == 0:
            return X.new_ones(0, dtype=torch.bool)
        try:
            result = self._allow(self.schema.to_frame(X))
        except Exception as error:
            raise ValueError(
                f"The rule allow= failed with {error!r}. It gets a DataFrame of many runs, with "
                f"the columns {self.schema.names}, so combine its tests with &, | and ~."
            ) from error
        index, answers = row_labels(result), np.asarray(result)
        is_boolean = answers.dtype == bool or set(map(type, answers.flat)) <= {bool, np.bool_}
        if answers.shape != (len(X),) or not is_boolean:
            raise ValueError(
                f"The rule allow= must give True or False for each run. For {len(X)} runs it gave "
                f"values of type {answers.dtype} and shape {answers.shape}."
            )
        if index is not None and set(index) == set(range(len(X))):  # it may have sorted the runs
            answers = answers[np.argsort(index)]
        return torch.from_numpy(answers.astype(bool)).to(X.device)

    @cached_property
    def _examples(self) -> Tensor:
        """Some distinct inputs that are allowed, ``(k, d)``."""
        X = sample = self._region.sample(_SAMPLE_SIZE, seed=0)
        found, random = torch.cat([self._given, X[self._allows(X)]]), np.random.default_rng(0)
        for _ in range(_NUM_ROUNDS):
            if len(found) >= _ENOUGH:
                break
            # A narrowed region may hold little but the given inputs, so half then start near those.
            starts = _cycled(found, _SAMPLE_SIZE // 2) if len(self._given) else found[:0]
            X = self._region.perturbed(torch.cat([starts, sample[len(starts) :]]), _RADIUS, random)
            found = torch.cat([found, X[self._allows(X)]]).unique(dim=0)
        return found.unique(dim=0)

    def _repaired(self, X: Tensor) -> Tensor:
        X = self._region.nearest(X)
        if (is_forbidden := ~self._allows(X)).any():
            starts = X[is_forbidden]
            examples = self._examples if self.all_inputs is None else self.all_inputs
            ends = examples[self.distances(starts, examples).argmin(dim=-1)]
            on_the_way = starts.lerp(ends, X.new_tensor(_SHARES)[:, None, None]).flatten(end_dim=1)
            tried = torch.cat([self._region.nearest(on_the_way), ends])
            first = self._allows(tried).view(-1, len(starts)).byte().argmax(dim=0)
            X[is_forbidden] = tried.view(-1, *starts.shape)[first, range(len(starts))]
        return X

    def holds(self, X: Tensor) -> Tensor:
        is_held = self._region.holds(X)
        return is_held.masked_scatter(is_held, self._allows(X[is_held]))

    def perturbed(self, X: Tensor, radius: float, random: np.random.Generator) -> Tensor:
        moved = self._region.perturbed(X, radius, random)
        return moved.where(self._allows(moved)[:, None], X)

    def _new_sample(self, count: int, seed: int) -> Tensor:
        X, random = self._region.sample(count, seed), np.random.default_rng(seed)
        examples = self._examples if self.candidates is None else self.candidates
        examples = examples[random.permutation(len(examples))]
        X = torch.cat([X[self._allows(X)], examples])[:count]
        if len(X) < count:
            X = torch.cat([X, self.perturbed(_cycled(X, count - len(X)), _RADIUS, random)])
        return X

    @cached_property
    def all_inputs(self) -> Tensor | None:
        X = self._region.all_inputs
        return None if X is None else X[self._allows(X)]

    def _part(self, polytope: Polytope, member: Tensor | None = None) -> Self:
        return type(self)(self._region._part(polytope), self._allow, member)

    def _with_schema(self, schema: Schema) -> Self:
        return type(self)(self._region._with_schema(schema), self._allow)

    def allowed_inputs(self, X: Tensor) -> Tensor:
        if self.candidates is not None:
            return self.candidates
        return self.nearest(X if len(X) else self.box[:1]).unique(dim=0)


def _cycled(X: Tensor, count: int) -> Tensor:
    """Return ``count`` rows of ``X``, starting over as often as needed."""
    return X[torch.arange(count) % len(X)]
