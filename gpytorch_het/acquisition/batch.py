"""Planning a whole batch in the search for an optimum, on a pool of candidates.

Each pick is valued over draws of what the earlier picks will reveal. The knowledge gradient and the
augmented expected improvement (Huang, Allen, Notz and Zeng 2006) take turns: the first sharpens the
final choice, and the second runs where that choice may be.

A run's number in the campaign, modulo `SCHEDULE_LENGTH`, decides how it is picked:

- 0: the best posterior mean, so that the best site is about as good as any input;
- 2, 6 and 8: the augmented expected improvement;
- any other: the knowledge gradient. A design may instead use 3 and 7 to repeat a leading site
  (``single_objective.py``), and 5 to explore (``safeguards.py``, both in ``design/planning``).
"""

import numpy as np
from scipy.special import ndtr, ndtri
from torch import Tensor

from gpytorch_het.acquisition.improvement import Improvement
from gpytorch_het.linalg.types import Array

# The status of a candidate, from the least eligible to the most. An avoided one is likely to fail,
# and a visited one has a finished or a pending run.
INFEASIBLE, AVOIDED, VISITED, NEW = range(4)

# A replicate is preferred unless a new site gains this share more. It also measures the noise and
# keeps the model small, which no criterion counts.
REPLICATE_MARGIN = 0.02
# Both criteria look one run ahead and trust the fit, so they explore too little for a campaign.
# Plans are made as if the latent covariance were this many times larger.
COVARIANCE_INFLATION = 2.5
SCHEDULE_LENGTH = 10
_AUGMENTED_EI_SLOTS = (2, 6, 8)

# The number of draws of the posterior mean that a pick is valued over.
_NUM_DRAWS = 32
# The knowledge gradient lets this many candidates, by expected improvement, become the best.
_NUM_ALTERNATIVES = 64
# Large outcomes matter most to the knowledge gradient, so they are drawn with a wider sd, and get
# the importance weight exp(-z² / divisor), where the divisor is 2 / (1 - 1 / sd²).
_OUTCOME_SD = 1.5
_WEIGHT_DIVISOR = 3.6


def pick_candidate(scores: Array, status: Array, may_repeat: bool) -> int:
    """Return the index of the best eligible candidate, and mark it in ``status`` as visited.

    New candidates are eligible, and visited ones if ``may_repeat``. If there is no such candidate,
    those with the highest status are.
    """
    is_eligible = status >= min(status.max(), VISITED if may_repeat else NEW)
    pick = int(np.where(is_eligible, scores, -np.inf).argmax())
    status[pick] = min(status[pick], VISITED)
    return pick


class CandidatePool:
    """The joint posterior of a criterion's utility at m candidates, in the model's units.

    Attributes:
        mean: The posterior mean, ``(m,)``, signed so that more is better.
        covariance: The latent covariance, ``(m, m)``.
        noise: The noise variance of one run at each candidate, ``(m,)``.
    """

    def __init__(self, criterion: Improvement, X: Tensor) -> None:
        gp = criterion.refresh()
        points = criterion.points_in_chunks(X)
        covariance = gp.base.covariance(points.at, points.at)
        self.mean = criterion.utility(points).cpu().numpy()
        self.covariance = (gp.student_t_factor * covariance).cpu().numpy()
        self.noise = (gp.student_t_factor * points.noise).cpu().numpy()

    def draw_best_means(self, runs: list[int], seed: int) -> Array:
        """Return draws of the best posterior mean after ``runs`` at these candidates' indices."""
        observed = self.covariance[np.ix_(runs, runs)] + np.diag(self.noise[runs])
        values, vectors = np.linalg.eigh(observed)
        shifts = self.covariance[:, runs] @ vectors / np.sqrt(np.maximum(values, self.noise.min()))
        normal = np.random.default_rng(seed).standard_normal((1000, len(runs)))
        return (self.mean + np.r_[normal, -normal] @ shifts.T).max(axis=1)

    def plan(
        self, pending: list[int], status: Array, may_repeat: bool, run_numbers: list[int], seed: int
    ) -> list[int]:
        """Return the index of the candidate for each new run.

        Args:
            pending: The index of the candidate of each pending run.
            status: `INFEASIBLE`, `AVOIDED`, `VISITED` or `NEW`, for each candidate.
            may_repeat: Whether a visited candidate may be picked while there are new ones.
            run_numbers: The number of each new run in the campaign.
            seed: The seed of the random draws.
        """
        status = status.copy()
        fantasies = _Fantasies(self, np.random.default_rng(seed))
        for index in pending:
            fantasies.observe(index)
        picks = []
        for number in run_numbers:
            slot = number % SCHEDULE_LENGTH
            if slot == 0:
                scores = self.mean
            else:
                scores = fantasies.gains(use_knowledge_gradient=slot not in _AUGMENTED_EI_SLOTS)
                scores *= 1 + REPLICATE_MARGIN * (status == VISITED)
            picks.append(pick_candidate(scores, status, may_repeat))
            fantasies.observe(picks[-1])
        return picks


class _Fantasies:
    """Draws of what a pool's posterior will be, once the runs picked so far have finished.

    Attributes:
        means: The draws of the posterior mean, ``(draws, m)``.
        covariance: The inflated latent covariance, ``(m, m)``, which all draws share.
        noise: The noise variance of one run at each candidate, ``(m,)``.
    """

    def __init__(self, pool: CandidatePool, random: np.random.Generator) -> None:
        self.means = np.tile(pool.mean, (_NUM_DRAWS, 1))
        self.covariance = COVARIANCE_INFLATION * pool.covariance
        self.noise = pool.noise
        self._random = random
        self._upper_quantiles = ndtri(0.5 + (np.arange(_NUM_DRAWS // 2) + 0.5) / _NUM_DRAWS)

    @property
    def variance(self) -> Array:
        """The latent variance at each candidate, ``(m,)``, kept above zero."""
        return self.covariance.diagonal().clip(min=1e-6 * self.noise)

    def observe(self, index: int) -> None:
        """Condition on one run at a candidate, with stratified and antithetic outcomes."""
        shift = self.covariance[index] / np.sqrt((self.variance + self.noise)[index])
        self.covariance -= np.outer(shift, shift)
        signs = self._random.choice([-1, 1], len(self._upper_quantiles))
        z = self._random.permutation(self._upper_quantiles * signs)
        self.means += np.outer(np.r_[z, -z], shift)

    def gains(self, use_knowledge_gradient: bool) -> Array:
        """Return the value of one more run at each candidate, ``(m,)``.

        It is the augmented expected improvement, unless the knowledge gradient is wanted and is
        not negligible everywhere.
        """
        variance = self.variance
        sd = np.sqrt(variance)
        gaps = self.means.max(axis=1, keepdims=True) - self.means
        z = gaps / sd
        improvement = (sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - gaps * ndtr(-z)).mean(axis=0)
        if use_knowledge_gradient:
            gains = self._knowledge_gradient(gaps, improvement)
            if gains.max() > 1e-9 * sd.max():
                return gains.clip(min=0)
        return improvement.clip(min=0) * (1 - np.sqrt(self.noise / (self.noise + variance)))

    def _knowledge_gradient(self, gaps: Array, improvement: Array) -> Array:
        """Return the expected rise of the best mean from a run at each candidate, up to a factor.

        Args:
            gaps: How far each mean is below the best of its draw, ``(draws, m)``.
            improvement: The expected improvement of each candidate, ``(m,)``.
        """
        most_promising = np.argsort(-improvement)[:_NUM_ALTERNATIVES]
        alternatives = np.union1d(most_promising, gaps.argmin(axis=1))
        variance = self.variance
        outcome_sd = np.sqrt(variance + self.noise)
        # How far an outcome of one sd shifts the means of the alternatives, and the run's own.
        shifts = self.covariance[:, alternatives] / outcome_sd[:, None]
        own_shift = variance / outcome_sd

        gains = np.zeros_like(variance)
        outcomes = _OUTCOME_SD * np.abs(self._random.standard_normal(_NUM_DRAWS))
        for gap, z in zip(gaps, outcomes, strict=True):
            if_high = np.maximum((z * shifts - gap[alternatives]).max(axis=1), z * own_shift - gap)
            if_low = (-z * shifts - gap[alternatives]).max(axis=1)
            gains += np.exp(-(z**2) / _WEIGHT_DIVISOR) * (if_high + if_low)
        return gains
