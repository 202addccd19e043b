"""Finding wild values: a slipped decimal point, a glitch, a code for "missing".

A row is wild if its residual is far beyond the tail of all the others', and no run nearby bears it
out. So skewed and heavy-tailed noise, jumps, and peaks that several runs have seen are left alone.
The limits come from simulated tables, clean and spoiled: see ``benchmarks/screening.py``.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.screening.mild_outliers import REACH, local_scores, mild_outlier_log_odds
from gpytorch_het.screening.pilot import Pilot

_FEWEST_ROWS = 8
# Of a longer table only the most extreme rows and an even sample are looked at.
_MOST_ROWS = 12_000
# A row this many robust standard deviations out is left out of the next pilot.
_SUSPECT = 4.5
_NEIGHBOURS = 16


def find_outliers(data: Replicates, readings: Array) -> tuple[Mask, Mask]:
    """Mark the wild rows of ``data``, on the CPU, and the milder strays.

    ``readings`` are its outputs as given.
    """
    rows = data.rows
    values, chosen = rows.means.numpy(), np.arange(min(rows.num_sites, _MOST_ROWS))
    sample = chosen
    if len(chosen) < len(values):
        sample = np.linspace(0, len(values) - 1, _MOST_ROWS // 4).astype(np.intp)
        centres = rows.means[sample].median(), data.means[rows.sites]
        extremes = [(rows.means - centre).abs_().topk(500).indices for centre in centres]
        chosen = np.union1d(sample, torch.cat(extremes).numpy())
    outliers = np.isin(readings, _nines(readings[chosen]))
    mild_outliers = np.zeros_like(outliers)
    if outliers[sample].mean() > 0.5:
        return mild_outliers, mild_outliers
    for column in data.sites.numpy().T if data.num_sites <= _MOST_ROWS else ():
        outliers |= np.isin(column, _nines(column))[rows.sites.numpy()]
    chosen = chosen[~outliers[chosen]]
    if len(chosen) and np.ptp(values[chosen]) > 0:
        table = _Table(data, chosen)
        if (codes := table.scattered_codes()).any():
            outliers |= np.isin(values, values[chosen[codes]])
            chosen = chosen[~codes]
            table = _Table(data, chosen)
        outliers[chosen] = table.outliers()
        if len(values) <= _MOST_ROWS:  # the extremes of a longer table are no fair sample
            mild_outliers[chosen] = table.mild_outliers(outliers[chosen])
    return outliers, mild_outliers


def _far_ends(values: Array, reach: float) -> Iterator[Array]:
    """Both extreme values, then each, if they are ``reach`` ranges outside all the others."""
    distinct = np.unique(values)
    for ends in ([0, -1], [0], [-1]) if len(distinct) > 4 else ():
        far, rest = distinct[ends], np.delete(distinct, ends)
        if (np.abs(far - far.clip(rest[0], rest[-1])) > reach * (rest[-1] - rest[0])).all():
            yield far


def _nines(values: Array) -> Array:
    """The usual codes for "missing", such as −999, 9999 or −99.99, if they stand apart."""
    for far in _far_ends(values, 0.5):
        if all(re.fullmatch(r"(-99|999)9*(\.9+)?", f"{code:.7g}") for code in far):
            return far
    return values[:0]


class _Table:
    """The rows under review, and their sites."""

    def __init__(self, data: Replicates, chosen: Index) -> None:
        self.rows = rows = data.rows.select(torch.from_numpy(chosen))
        used, self.site = np.unique(rows.sites.numpy(), return_inverse=True)
        self.sites, self.values = data.sites.numpy()[used], rows.means.numpy()
        self.counts, self.sum_squares = rows.counts.numpy(), rows.sum_squares.numpy()
        distinct, value, frequency = np.unique(self.values, return_inverse=True, return_counts=True)
        # A value that many runs share, such as zero, says nothing about the scatter of the others.
        self.ordinary = np.flatnonzero(frequency[value] <= max(2, len(value) / 4))
        self.step, self.has_real_ties = np.diff(distinct).min(), data.has_real_ties
        self.leeway, self._known = np.ones(len(value)), dict[bytes, tuple[Array, ...]]()
        if rows.reports is not None:
            logs = rows.reported()[1].numpy()
            self.leeway = np.exp((logs - np.median(logs)).clip(min=0) / 2)

    def _unit_points(self) -> Array:
        width = np.ptp(self.sites, axis=0)
        return self.sites / np.where(width > 0, width, 1)

    def scattered_codes(self) -> Mask:
        """Rows with one value far from all others, that are not together as in a dead zone."""
        # Among positive outputs, a negative one need not be as far.
        reach = 1 if len(np.unique(self.values[self.values < 0])) == 1 else 3
        for far in _far_ends(self.values, reach) if len(self.ordinary) >= _FEWEST_ROWS else ():
            coded = np.isin(self.values, far)
            if 2 < coded.sum() < len(coded) / 2:
                points = self._unit_points()[self.site]
                nearest = KDTree(points).query(points[coded], 3)[1]
                if coded[nearest].mean() < 0.7:  # a row is among its own three nearest
                    return coded
        return np.zeros(len(self.values), dtype=bool)

    def outliers(self) -> Mask:
        suspect, count = np.zeros(len(self.values), dtype=bool), len(self.ordinary)
        if count < _FEWEST_ROWS:
            return suspect
        # More than this are a feature of the outputs, such as a second mode.
        most = min(max(3, round(math.sqrt(len(suspect)))), count // 4)
        # A wild run inflates the pilot's noise or shortens its lengthscales, the more so among few.
        threshold = _SUSPECT if count > 60 else _SUSPECT / 2
        suspect[self._unlike_their_neighbours()[:most]] = True
        for attempt in range(4):
            points, expected, overall, z = self._residuals(suspect)
            size = np.where(suspect, 0.0, np.where(overall > 3 * _SUSPECT, overall, z))
            # It also drags its neighbours' residuals along, though not as far.
            further = np.flatnonzero(size > max(threshold, 0.7 * size.max()))
            further = further[np.argsort(-size[further])[: most + 1 - suspect.sum()]]
            is_hopeless = overall.max() < (_SUSPECT if attempt else 0) or (
                count > 60 and size.max() < 6 and z.max() < 10
            )
            if len(further) == 0 or is_hopeless:
                break
            suspect[further] = True
        beyond = _beyond_the_tail(z, count, most)
        if count > 60:  # however heavy the tail, none of so many is this far outside the others
            far = np.isin(self.values, next(_far_ends(self.values, 2), []))
            beyond = np.union1d(beyond, np.flatnonzero(far & (z > 20)))
        checks = [self._check(row, beyond, points, expected[row], z[row]) for row in beyond]
        stands_out, alone = np.array(checks, dtype=bool).reshape(-1, 2).T
        outliers = np.zeros_like(suspect)
        # Among several lone slips, two may be neighbours by chance.
        outliers[beyond] = stands_out & (alone | (2 * (alone & stands_out).sum() >= len(beyond)))
        return outliers

    def mild_outliers(self, outliers: Mask) -> Mask:
        """Further runs that the noise nearby and the shape of the others leave unexplained."""
        rows = self.ordinary[(self.counts[self.ordinary] == 1) & ~outliers[self.ordinary]]
        found, far = np.zeros_like(outliers), np.zeros(len(rows), dtype=bool)
        if len(rows) < 40:
            return found
        for attempt in range(3):
            suspect = outliers.copy()
            suspect[rows[far]] = True
            points, expected, _, spread = self._predicted(suspect)
            residuals = ((self.values - expected) / (spread * self.leeway))[rows]
            least = (self.step / spread)[rows]
            z = local_scores(residuals, least, points[rows], self.sites, self.site[rows], ~far)
            # At first the strays hide each other. Later passes are unfair to a heavy tail, as they
            # were fitted without it.
            reach, needed = (REACH[0], 3) if attempt else (REACH[0] - 1, 1)
            before, far = far, np.abs(z) > reach
            if mild_outlier_log_odds(z, far) < needed:
                return found
            if (before == far).all():
                break
        for row in rows[far]:
            found[row] = self._check(row, rows[far], points, expected[row], 0.0)[1]
        return found

    def _unlike_their_neighbours(self) -> Index:
        """First suspects, worst first. A pilot that saw them might take them for narrow peaks."""
        points = self._unit_points()
        near = KDTree(points).query(points, min(8, len(points)))[1].reshape(len(points), -1)
        means = np.bincount(self.site, self.values) / np.bincount(self.site)
        typical = np.median(means[near[:, len(points) > 1 :]], axis=1)[self.site]
        gaps = np.abs(self.values - typical)[self.ordinary]
        order = np.argsort(-gaps, kind="stable")
        return self.ordinary[order[gaps[order] > 2 * _SUSPECT * max(np.median(gaps), self.step)]]

    def _predicted(self, suspect: Mask) -> tuple[Array, ...]:
        """For each row, from the other unsuspected rows: its scaled input, the expected output,
        the noise variance of a run, and the standard deviation of the residual."""
        if (key := suspect.tobytes()) in self._known:
            return self._known[key]
        kept = np.flatnonzero(~suspect)
        used, first, groups = np.unique(self.site[kept], return_index=True, return_inverse=True)
        rows = replace(self.rows.select(torch.from_numpy(kept)), reports=None)
        data = rows.grouped(*map(torch.from_numpy, (self.sites[used], first, groups)))
        pilot, (means, counts) = Pilot.fit(data), np.zeros((2, len(self.sites)))
        means[used], counts[used] = data.means.numpy(), data.counts.numpy()
        mean, variance = (
            part[self.site] for part in pilot.leave_one_out(self.sites, means, counts)
        )

        own, noise = np.where(suspect, 0, self.counts), pilot.noise + self.step**2 / 12
        replicates = counts[self.site] - own
        pull = counts[self.site] * (means[self.site] - mean) - own * (self.values - mean)
        variance = variance * noise / (noise + replicates * variance)
        expected = mean + variance * pull / noise
        points = pilot.scaled(self.sites)[self.site]
        found = points, expected, np.array(noise), np.sqrt(variance + noise / self.counts)
        return self._known.setdefault(key, found)

    def _residuals(self, suspect: Mask) -> tuple[Array, Array, Array, Array]:
        """For each row: its scaled input, what the other unsuspected rows expect there, and its
        distance from that in overall and in local standard deviations."""
        points, expected, noise, spread = self._predicted(suspect)
        squares = ((self.values - expected) / spread) ** 2
        distance = np.sqrt((squares + self.sum_squares / noise) / self.counts) / self.leeway
        least = (self.step / spread)[self.ordinary]
        distance, overall = distance[self.ordinary], np.zeros_like(distance)
        overall[self.ordinary] = distance / np.maximum(np.median(distance) / 0.675, least)

        local = overall.copy()
        if overall.max() > _SUSPECT and len(self.ordinary) > 2 * _NEIGHBOURS:
            # The noise may be larger nearby, or wherever the outputs are of this size.
            large = np.argsort(-overall)[: min(400, len(self.ordinary))]
            for place in (points, expected[:, None]):
                tree = KDTree(place[self.ordinary], balanced_tree=False, compact_nodes=False)
                near = overall[self.ordinary][tree.query(place[large], _NEIGHBOURS)[1]]
                scale = (np.median(near, axis=1) / 0.9).clip(min=1)
                local[large] = np.minimum(local[large], overall[large] / scale)
        return points, expected, overall, local

    def _check(
        self, row: int, beyond: Index, points: Array, expected: float, z: float
    ) -> tuple[bool, bool]:
        """Whether the row stands out from the runs nearby, and whether it does so alone."""
        distance, value = np.linalg.norm(points - points[row], axis=1), self.values[row]
        distance[row] = np.inf
        agrees = np.zeros(len(points), dtype=bool)
        agrees[beyond] = (self.values[beyond] > expected) == (value > expected)
        twins, rest = distance == 0, distance.copy()
        rest[beyond] = np.inf
        near = self.values[np.argsort(rest, kind="stable")[: min(_NEIGHBOURS, len(points) // 3)]]
        gap = max(np.abs(value - np.append(near, expected)).min(), self.sum_squares[row] ** 0.5)
        if not agrees[twins].all():  # its own replicates say otherwise
            return gap > np.ptp(near[:6]), True
        # With little noise, z is huge also at a kink or a steep edge, but the gap is not.
        stands_out = gap > np.ptp(near[:6]) * np.clip(z / 25, 1.5, 8)
        if not twins.any():
            nearest = distance <= np.unique(distance)[: 2 + points.shape[1] // 2][-1]
            return stands_out, not agrees[nearest].any()
        # A second, equal run may be a pasted row. A control has more, or a round value.
        is_duplicate = (self.values[twins] == value).all() and twins.sum() == 1 and value % 1 != 0
        return stands_out, bool(is_duplicate) and not self.has_real_ties


def _beyond_the_tail(z: Array, count: int, most: int) -> Index:
    """The rows, at most ``most`` of ``count``, that a wide gap sets apart from all the others."""
    order = np.argsort(-z, kind="stable")
    logs, tail = np.log(z[order].clip(min=0.5)), int(np.clip(count // 5, 4, 40))
    for size in range(most, 0, -1):
        rest = logs[size : size + tail + 1]
        heaviness = (rest[:-1] - rest[-1]).mean()  # Hill's estimate of the inverse tail index
        gap = np.clip(3.5 * heaviness / math.sqrt(size), math.log(2.5), math.log(10))
        if logs[size - 1] > max(math.log(10 + 200 / count), rest[0] + gap):
            return order[:size]
    return order[:0]
