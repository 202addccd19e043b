"""A criterion at a fixed set of candidates, while runs among them are picked one by one."""

import torch
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points, conditional_variance
from gpytorch_het.linalg.kriging import Projection


class CandidatePool:
    """The m candidates of a batch. A run that is added is assumed to come out at its mean.

    Args:
        criterion: The criterion that scores a run. Its own ``X_pending`` is not used.
        X: The candidates, ``(m, d)``, in the user's units.

    Attributes:
        points: The criterion's terms at the candidates.
    """

    def __init__(self, criterion: Criterion, X: Tensor) -> None:
        self._criterion = criterion
        self._gp = criterion.refresh()
        self.points = criterion.points_in_chunks(X)
        self._rows: list[int] = []
        self._with_runs = X.new_empty(len(X), 0)

    def add_run(self, row: int) -> None:
        """Count one more run at a candidate."""
        if row in self._rows:
            column = self._with_runs[:, self._rows.index(row), None]
        else:
            run = self.points.take(slice(row, row + 1))
            column = self._gp.base.covariance(self.points.at, run.at)
        self._with_runs = torch.cat([self._with_runs, column], dim=-1)
        self._rows.append(row)

    def log_gains(self) -> Tensor:
        """Return the score of one more run at each candidate, ``(m,)``."""
        return self._criterion.score(self.points, self._pending())

    def deviations(self) -> tuple[Tensor, Tensor]:
        """Return the latent sd, and the sd of the change that one more run makes to the mean.

        Each is ``(m,)``, in the model's units.
        """
        at, pending = self.points.at, self._pending()
        whitened = None if pending is None else pending.whitened_covariance(at)
        variance = conditional_variance(at, whitened)
        sd = (self._gp.student_t_factor * variance).sqrt()
        return sd, sd * (variance / (variance + self.points.noise)).sqrt()

    def _pending(self) -> Pending | None:
        """Return the runs that have been added, or None if there are none."""
        if not self._rows:
            return None
        return _RunsInPool(self._gp.base, self.points, self._rows, self._with_runs)


class _RunsInPool(Pending):
    """Runs at some ``rows`` of a ``pool``, whose ``covariance`` with it, ``(m, p)``, is known."""

    def __init__(self, signal: object, pool: Points, rows: list[int], covariance: Tensor) -> None:
        index = torch.tensor(rows, device=covariance.device)
        runs = pool.take(index)
        # The variances include the jitter that keeps nearly noise-free runs from being singular.
        among_runs = covariance[index].diagonal_scatter(runs.at.variance)
        self._known = [(pool.at, covariance), (runs.at, among_runs)]
        super().__init__(signal, runs, torch.ones_like(runs.noise))

    def covariance_with(self, at: Projection) -> Tensor:
        known = next((covariance for each, covariance in self._known if each is at), None)
        return super().covariance_with(at) if known is None else known
