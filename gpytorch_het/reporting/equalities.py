"""Keeping to a mixture, or to another linear equality, as one of its inputs is changed."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpytorch_het.linalg.types import Array, Mask
from gpytorch_het.space.polytope import Polytope
from gpytorch_het.tables.schema import Schema

# Inputs are tied if a weighted sum of them varies by less than this share of the least that chance
# would leave. Parts that were rounded to whole per cents vary by about 0.015.
_TIED_SHARE = 0.05
# An input with less of its length in such sums is in them by rounding alone.
_LEAST_MEMBERSHIP = 0.01


@dataclass(frozen=True, eq=False)
class Equalities:
    """The c equalities ``matrix @ x == totals`` among p inputs, given as `Schema`'s values.

    Attributes:
        matrix: Their weights, ``(c, p)``.
        totals: Their sums, ``(c,)``.
        tolerances: How far each may be missed, ``(c,)``.
        low: The least value of each input, ``(p,)``.
        high: The greatest value of each input, ``(p,)``.
    """

    matrix: Array
    totals: Array
    tolerances: Array
    low: Array
    high: Array

    @classmethod
    def declared(cls, polytope: Polytope) -> Self:
        """Return the equalities among a design's constraints."""
        rows = polytope.limits[0] == polytope.limits[1]
        tolerances = 1e-6 * polytope.constraint_scales[rows]
        totals = polytope.limits[0, rows]
        return cls(polytope.matrix[rows], totals, tolerances, polytope.low, polytope.high)

    @classmethod
    def inferred(cls, schema: Schema, sites: Array) -> Self:
        """Return the equalities that all ``sites``, ``(n, p)``, meet up to rounding."""
        sites = np.where(schema.is_active(sites), sites, 0)
        is_number = np.array([each.kind not in ("category", "date") for each in schema.columns])
        is_member = is_number & (np.ptp(sites, axis=0) > 0)
        count, size = len(sites), is_member.sum()
        matrix = np.zeros((0, sites.shape[1]))
        if size > 1 and count >= size + 3:
            most = _TIED_SHARE * (1 - math.sqrt(size / count))
            directions = _constant_directions(sites[:, is_member], most)
            is_member[is_member] = np.square(directions).sum(axis=0) > _LEAST_MEMBERSHIP
            if is_member.any():
                directions = _constant_directions(sites[:, is_member], most)
                matrix = np.zeros((len(directions), sites.shape[1]))
                matrix[:, is_member] = directions / sites[:, is_member].std(axis=0)
        sums = sites @ matrix.T
        tolerances = np.ptp(sums, axis=0) + 1e-6
        return cls(matrix, sums.mean(axis=0), tolerances, sites.min(axis=0), sites.max(axis=0))

    @property
    def members(self) -> Mask:
        """Whether each input is in an equality, ``(p,)``."""
        return np.any(self.matrix != 0, axis=0)

    def tied_to(self, is_chosen: Mask) -> Mask:
        """Return which inputs share an equality with the chosen ones, ``(p,)``."""
        # Inferred rows may blend two mixtures, but the projection onto them keeps those apart.
        scaled = self.matrix * (self.high - self.low)
        links = np.abs(np.linalg.pinv(scaled) @ scaled)
        return np.any(links[is_chosen] > _LEAST_MEMBERSHIP, axis=0)

    def restored(self, points: Array, is_active: Mask, is_free: Mask) -> tuple[Array, Mask]:
        """Return ``points``, ``(m, p)``, moved onto the equalities, and which of them got there.

        The free inputs change in proportion to their excess over their least values, so that the
        other parts of a mixture keep their ratios. An inactive input counts as zero.
        """
        is_free = is_free & is_active & self.members
        weights = is_free * ((points - self.low).clip(0) + 1e-9 * (self.high - self.low))

        def misses(points: Array) -> Array:
            return self.totals - np.where(is_active, points, 0) @ self.matrix.T

        for _ in range(self.members.sum()):  # each round stops another input at its bound
            scaled = weights[:, None, :] * self.matrix
            factors = np.linalg.pinv(scaled @ self.matrix.T) @ misses(points)[..., None]
            moved = points + (factors * scaled).sum(axis=1)
            points = np.where(is_free, moved.clip(self.low, self.high), points)
            if (points == moved).all():
                break
            weights = weights * (points == moved)
        return points, np.all(np.abs(misses(points)) <= self.tolerances, axis=1)


def _constant_directions(values: Array, most: float) -> Array:
    """Return the unit weights, ``(c, k)``, under which standardised columns have a small sd."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(values, rowvar=False)))
    return directions[:, variances < most**2].T
