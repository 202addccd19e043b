"""Fisher scoring for a batch of independent small problems, with normal priors and bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpytorch_het.linalg.types import Array, Index, Mask

# A problem has converged once its next step is predicted to gain no more log density than this.
_TOLERANCE = 0.01
_MAX_ITERATIONS = 30
# No parameter moves by more than this many prior standard deviations in one step.
_MAX_STEP = 0.6
# After a step that fails, the next one is this fraction of its length.
_BACKTRACKING = 0.3


@dataclass(frozen=True)
class FisherScoring:
    """A maximiser of B log posteriors, each in its own p parameters.

    Attributes:
        log_likelihood: A function of the positions of b problems in the batch and of their
            parameters, ``(b, p)``. It returns their values, gradients and information matrices.
        prior_mean: The mean of each parameter's normal prior, ``(p,)``.
        prior_precision: The inverse variance of each parameter's prior, ``(p,)``.
        lower: The lower bounds, ``(p,)``.
        upper: The upper bounds, ``(p,)``.
        free: Whether each parameter is fitted or stays at its start, ``(p,)``.
    """

    log_likelihood: Callable[[Index, Array], tuple[Array, Array, Array]]
    prior_mean: Array
    prior_precision: Array
    lower: Array
    upper: Array
    free: Mask

    def maximize(self, start: Array) -> tuple[Array, Array]:
        """Return the parameters reached from ``start``, ``(B, p)``, and their log posteriors."""
        x = np.clip(start, self.lower, self.upper)
        active = np.arange(len(start))
        value, gradient, full_step = self._evaluate(active, x)
        step_size = np.ones(len(x))
        for _ in range(_MAX_ITERATIONS):
            step = self._limited(full_step[active] * step_size[active, None])
            slope = (gradient[active] * step).sum(axis=-1)
            unfinished = 0.5 * slope > _TOLERANCE
            active, step, slope = active[unfinished], step[unfinished], slope[unfinished]
            if len(active) == 0:
                break

            trial = np.clip(x[active] + step, self.lower, self.upper)
            trial_value, trial_gradient, trial_full_step = self._evaluate(active, trial)
            improved = trial_value > value[active]
            slope_ratio = (trial_gradient * step).sum(axis=-1) / slope
            size_taken = np.linalg.norm(step, axis=-1) / np.linalg.norm(full_step[active], axis=-1)
            step_size[active] = _next_step_size(size_taken, slope_ratio, improved)

            accepted = active[improved]
            x[accepted] = trial[improved]
            value[accepted] = trial_value[improved]
            gradient[accepted] = trial_gradient[improved]
            full_step[accepted] = trial_full_step[improved]
        return x, value

    def _evaluate(self, problems: Index, x: Array) -> tuple[Array, Array, Array]:
        """Return the log posteriors of some problems at ``x``, their gradients and scoring steps.

        The gradient and the step are zero in a parameter that is fixed or that a bound stops.
        """
        with np.errstate(all="ignore"):
            value, gradient, information = self.log_likelihood(problems, x)
        value -= 0.5 * ((x - self.prior_mean) ** 2 * self.prior_precision).sum(axis=-1)
        gradient -= self.prior_precision * (x - self.prior_mean)
        information += np.diag(self.prior_precision)

        at_bound = ((x <= self.lower) & (gradient < 0)) | ((x >= self.upper) & (gradient > 0))
        held = ~self.free | at_bound
        gradient = np.where(held | ~np.isfinite(gradient), 0.0, gradient)
        unusable = held[:, :, None] | held[:, None, :] | ~np.isfinite(information)
        information = np.where(unusable, np.eye(len(self.free)), information)
        step: Any = np.linalg.solve(information, gradient[..., None])[..., 0]
        return np.nan_to_num(value, nan=-np.inf), gradient, step

    def _limited(self, step: Array) -> Array:
        """Return the steps, ``(b, p)``, with those that are too long scaled down to the limit."""
        in_prior_deviations = np.abs(step / np.sqrt(1 / self.prior_precision)).max(axis=-1)
        return step / np.maximum(1, in_prior_deviations / _MAX_STEP)[:, None]


def _next_step_size(size_taken: Array, slope_ratio: Array, improved: Mask) -> Array:
    """Return the size of each problem's next step, as a multiple of its full scoring step.

    Args:
        size_taken: The size of the last step, in the same unit.
        slope_ratio: The slope along the last step at its end, over the slope at its start. Above
            one half, the step fell far short of the maximum along it.
        improved: Whether the last step raised the log posterior.
    """
    after_success = np.where(slope_ratio > 0.5, 2 * np.maximum(size_taken, 0.5), 1.0)
    return np.where(improved, after_success, _BACKTRACKING * size_taken)
