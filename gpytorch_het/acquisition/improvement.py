"""Expected improvement for noisy outputs."""

import copy
import math
from typing import Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points
from gpytorch_het.acquisition.tail_probabilities import log_improvement
from gpytorch_het.linalg.kriging import in_chunks
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import ArrayLike, as_number


class Improvement(Criterion):
    """The base class of the criteria that search for a maximum or a minimum."""

    def __init__(
        self,
        model: Model,
        maximize: bool = True,
        *,
        bounds: ArrayLike = None,
        X_pending: ArrayLike = None,
        posterior_transform: None = None,
    ) -> None:
        if posterior_transform is not None:
            raise UnsupportedError("This criterion takes no posterior_transform. Use maximize.")
        if maximize not in (True, False):
            raise ValueError(f"maximize must be True or False; got {maximize!r}.")
        super().__init__(model, X_pending)
        self._maximize = bool(maximize)
        self._space = SearchSpace(None if bounds is None else self._gp.data.as_box(bounds))

    @property
    def maximize(self) -> bool:
        """Whether larger outputs are better."""
        return self._maximize

    def utility(self, points: Points) -> Tensor:
        """Return the quantity to maximise at each point, ``(..., m)``, in the model's units."""
        return points.at.mean if self.maximize else -points.at.mean

    def marginals(self, X: Tensor) -> list[Tensor]:
        """Return the utility and its sd at the m rows of ``X``, in the model's units."""
        is_mean = type(self).utility is Improvement.utility
        needs_noise = not (is_mean and self._gp.data.transforms.outcome_map.is_linear)

        def moments(x: Tensor) -> list[Tensor]:
            if needs_noise:
                points = Points(*self._project(x))
            else:  # which halves the work
                points = Points(self._signal.project(x), noise=x.new_empty(0))
            return [self.utility(points), self._deviation(points, None)]

        return in_chunks(moments, self._gp.data.transform(X), len(self._signal.points))


def log_ei_and_mean(mean: Tensor, sd: Tensor, incumbent: Tensor) -> Tensor:
    """Return the log expected improvement over ``incumbent``, and the ``mean``: ``(2, m)``."""
    return torch.stack([log_improvement((mean - incumbent) / sd, None) + sd.log(), mean])


class LogNoisyEI(Improvement):
    """The log of the expected improvement of the latent function, in Y's units.

    The incumbent is the best posterior mean at the sites, never a lucky run. A replicate has
    value too, for as long as its site is uncertain.

    Args:
        model: The model. Under a ``Log`` outcome transform the improvement is that of log E[Y].
        maximize: False to minimise.
        bounds: The box that will be searched, ``(2, d)``: a site outside it cannot be the
            incumbent. `optimize_lookahead` applies its own bounds in that way.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
        posterior_transform: Only None, which BoTorch's multi-step lookahead passes.
    """

    _log = True  # tells BoTorch that the values are logarithms

    def _prepare(self) -> None:
        self._incumbent = self._best_in(self._space)

    def _best_in(self, space: SearchSpace) -> Tensor:
        """Return the incumbent: the best utility among the sites' choices in ``space``."""
        utility, _ = self.marginals(space.choices(self._gp.shortlist(space.box)))
        return utility.max()

    def within(self, space: SearchSpace) -> Self:
        if space.box is None:
            return self
        restricted = copy.copy(self)
        restricted._incumbent = self._best_in(space)
        return restricted

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        incumbent = self._incumbent
        if pending is not None:  # a pending run at its posterior mean may become the incumbent
            pending_utility = self.utility(pending.points).where(pending.active > 0, incumbent)
            incumbent = torch.maximum(pending_utility.amax(dim=-1, keepdim=True), incumbent)
        sd = self._deviation(points, pending)
        z = (self.utility(points) - incumbent) / sd
        return log_improvement(z, self._df) + (sd / self._output_sd).log()

    def _value(self, total: Tensor) -> Tensor:
        return total + math.log(self._output_sd * self._scale)


class LogRiskAverseEI(LogNoisyEI):
    """`LogNoisyEI` for the mean less a penalty on the noise: good runs, not just a good average.

    It maximises ``f(x) - risk_aversion * sqrt(noise(x))``, or minimises their sum. The predicted
    noise is taken as known.

    Args:
        model: The model.
        maximize: False to minimise.
        bounds: The box that will be searched, ``(2, d)``: a site outside it cannot be the
            incumbent. `optimize_lookahead` applies its own bounds in that way.
        risk_aversion: How many noise standard deviations to give up. It has no units; for normal
            noise, 1.28 optimises the worst tenth quantile of a run.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    def __init__(
        self,
        model: Model,
        maximize: bool = True,
        *,
        risk_aversion: float = 1.0,
        bounds: ArrayLike = None,
        X_pending: ArrayLike = None,
    ) -> None:
        super().__init__(model, maximize, bounds=bounds, X_pending=X_pending)
        self._risk_aversion = as_number(risk_aversion, "risk_aversion", minimum=0)

    def utility(self, points: Points) -> Tensor:
        penalty = self._risk_aversion * self._run_noise(points.at.x, points.noise).sqrt()
        return super().utility(points) - penalty
