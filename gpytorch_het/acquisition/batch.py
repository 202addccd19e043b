"""Planning a whole batch in the search for an optimum, on a pool of contenders.

Each pick is valued over draws of what the earlier picks will reveal. The knowledge gradient and the
augmented expected improvement (Huang, Allen, Notz and Zeng 2006) take turns: the first sharpens the
final choice, and the second runs where that choice may be.
"""

import numpy as np
from scipy.special import ndtr, ndtri
from torch import Tensor

from gpytorch_het.acquisition.improvement import Improvement
from gpytorch_het.linalg.types import Array

BARRED, KNOWN, NEW = range(3)
# A replicate also measures the noise and keeps the model small, which no criterion counts.
REPLICATE_MARGIN = 0.02
_DRAWS, _RIVALS = 32, 64
# Both criteria look one run ahead and trust the fit, so they explore too little for a campaign.
# Plans are made as if the latent covariance were this many times larger.
COVARIANCE_INFLATION = 2.5
# One run in this many goes to the best mean, so that the best site is about as good as any input.
CYCLE = 10


class CandidatePool:
    """The joint posterior of the utility at the inputs ``X``, in the model's units."""

    def __init__(self, criterion: Improvement, X: Tensor) -> None:
        gp, points = criterion.refresh(), criterion.many_points(X)
        covariance = gp.base.covariance(points.at, points.at)
        self.mean = criterion.utility(points).cpu().numpy()
        self.covariance, self.noise = (
            (gp.inflation * part).cpu().numpy() for part in (covariance, points.noise)
        )

    def best_means(self, runs: list[int], seed: int) -> Array:
        """Draws of the best posterior mean once the ``runs``, which are indices, are in."""
        observed = self.covariance[np.ix_(runs, runs)] + np.diag(self.noise[runs])
        values, vectors = np.linalg.eigh(observed)
        moves = self.covariance[:, runs] @ vectors / np.sqrt(np.maximum(values, self.noise.min()))
        normal = np.random.default_rng(seed).standard_normal((1000, len(runs)))
        return (self.mean + np.r_[normal, -normal] @ moves.T).max(axis=1)

    def plan(
        self, waiting: list[int], standing: Array, repeats: bool, turns: list[int], seed: int
    ) -> list[int]:
        """The indices of the runs to follow the ``waiting`` ones.

        Args:
            standing: Of each input: `BARRED`, `KNOWN` or `NEW`.
            repeats: Whether a known input may be picked while there are new ones.
            turns: The number of each run in the campaign, which decides how it is picked.
        """
        random, picks, standing = np.random.default_rng(seed), list(waiting), standing.copy()
        covariance, means = COVARIANCE_INFLATION * self.covariance, np.tile(self.mean, (_DRAWS, 1))
        half = ndtri(0.5 + (np.arange(_DRAWS // 2) + 0.5) / _DRAWS)
        for step in range(len(waiting) + len(turns)):
            variance = covariance.diagonal().clip(min=1e-6 * self.noise)
            if step == len(picks):
                turn, gains = turns[step - len(waiting)], self.mean
                if turn % CYCLE:
                    gains = self._gains(covariance, variance, means, turn, random)
                    gains *= 1 + REPLICATE_MARGIN * (standing == KNOWN)
                allowed = standing >= min(standing.max(), KNOWN if repeats else NEW)
                picks.append(int(np.where(allowed, gains, -np.inf).argmax()))
                standing[picks[-1]] = min(standing[picks[-1]], KNOWN)
            move = covariance[picks[step]] / np.sqrt((variance + self.noise)[picks[step]])
            covariance -= np.outer(move, move)
            z = random.permutation(half * random.choice([-1, 1], len(half)))
            means += np.outer(np.r_[z, -z], move)
        return picks[len(waiting) :]

    def _gains(
        self,
        covariance: Array,
        variance: Array,
        means: Array,
        turn: int,
        random: np.random.Generator,
    ) -> Array:
        gaps, sd = means.max(axis=1, keepdims=True) - means, np.sqrt(variance)
        z = gaps / sd
        improvement = (sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - gaps * ndtr(-z)).mean(axis=0)
        augmented = improvement.clip(min=0) * (1 - np.sqrt(self.noise / (self.noise + variance)))
        if turn % CYCLE in (2, 6, 8):
            return augmented
        rivals = np.union1d(np.argsort(-improvement)[:_RIVALS], gaps.argmin(axis=1))
        spread, gains = np.sqrt(variance + self.noise), np.zeros_like(sd)
        moves, own = covariance[:, rivals] / spread[:, None], variance / spread
        # Large outcomes matter most, so they are drawn more often and weighted down.
        for gap, size in zip(gaps, 1.5 * np.abs(random.standard_normal(_DRAWS)), strict=True):
            up = np.maximum((size * moves - gap[rivals]).max(axis=1), size * own - gap)
            gains += np.exp(-(size**2) / 3.6) * (up + (-size * moves - gap[rivals]).max(axis=1))
        return gains.clip(min=0) if gains.max() > 1e-9 * sd.max() else augmented
