"""Scoring many paths of future runs at once, where a path is a row of indices into a pool."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points
from gpytorch_het.linalg.kriging import in_chunks
from gpytorch_het.space.search_space import SearchSpace

LogWeights = Callable[[Tensor], Tensor]
"""Maps inputs ``(m, d)`` to what is added to the score of a run at each, ``(m,)``."""


class PathPool:
    """The inputs that paths are made of, with a criterion's terms at each computed once.

    Attributes:
        criterion: The criterion that scores the runs.
        X: The inputs in the user's units, ``(m, d)``: the sites, then the criterion's pending
            runs, then any new sites that `add` has appended.
        points: The criterion's terms at ``X``.
        can_replicate: Whether each site and pending run is a choice in the search space. It has no
            entries for the new sites.
    """

    def __init__(
        self, criterion: Criterion, space: SearchSpace, log_weights: LogWeights | None = None
    ) -> None:
        gp = criterion.refresh()
        sites = gp.data.given.sites if gp.is_exact else gp.shortlist(space.box)
        X_pending = sites[:0] if criterion.X_pending is None else criterion.X_pending
        self.criterion = criterion
        self.X = torch.cat([sites, X_pending])
        self.points = criterion.points_in_chunks(self.X)
        self.can_replicate = space.holds(self.X)
        self._signal = gp.base
        self._log_weights = log_weights
        self._pending_rows = torch.arange(len(sites), len(self.X), device=sites.device)

    def add(self, X: Tensor) -> None:
        """Append the new sites ``X``, ``(k, d)``, to the pool."""
        self.X = torch.cat([self.X, X])
        self.points = self.points.join(self.criterion.points_in_chunks(X))

    def empty_path(self) -> Tensor:
        """Return one path with no runs, ``(1, 0)``."""
        return self._pending_rows.new_empty(1, 0)

    def pending(self, paths: Tensor, lengths: Tensor | None = None) -> Pending | None:
        """Return the criterion's pending runs followed by those of each path; None if no runs.

        Args:
            paths: Indices into the pool, ``(paths, steps)``.
            lengths: How many of the first steps of each path count, ``(paths,)``. By default all.
        """
        rows = torch.cat([self._pending_rows.expand(len(paths), -1), paths], dim=-1)
        if rows.shape[-1] == 0:
            return None
        if lengths is None:
            active = torch.ones_like(rows)
        else:
            steps = torch.arange(rows.shape[-1], device=rows.device) - len(self._pending_rows)
            active = steps < lengths.unsqueeze(-1)
        return Pending(self._signal, self.points.take(rows), active.double())

    def scores(self, pending: Pending | None) -> Tensor:
        """Return the score of a run at each input of the pool after each path, ``(paths, m)``."""
        return self._scores(self.X, self.points, pending)

    def scores_at(self, X: Tensor, pending: Pending | None) -> Tensor:
        """Return the score of a run at each of ``X``, ``(k, d)``, after each path, ``(paths, k)``.

        ``X`` may have any number of rows, and is not added to the pool.
        """

        def score_chunk(part: Tensor) -> list[Tensor]:
            return [self._scores(part, self.criterion.points_at(part), pending).T]

        (scores,) = in_chunks(score_chunk, X, self.X.numel())
        return scores.T

    def _scores(self, X: Tensor, points: Points, pending: Pending | None) -> Tensor:
        """Return the scores of k unbatched points, ``(paths, k)``, also if no run is pending."""
        scores = torch.atleast_2d(self.criterion.score(points, pending))
        return scores if self._log_weights is None else scores + self._log_weights(X)

    def greedy_replicates(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the indices and scores of ``count`` replicates, each best given those before."""
        path = self.empty_path()
        path_scores = self.X.new_empty(1, 0)
        for _ in range(count):
            scores = self.scores(self.pending(path)).where(self.can_replicate, -torch.inf)
            best_score, best = scores.max(dim=-1, keepdim=True)
            path = torch.cat([path, best], dim=-1)
            path_scores = torch.cat([path_scores, best_score], dim=-1)
        return path[0], path_scores[0]

    def complete_paths(
        self, replicates: Tensor, replicate_scores: Tensor, new_X: Tensor, new_scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the inputs, ``(h + 1, h + 1, d)``, and total scores of the paths of horizon h.

        Path j takes the first j of the h ``replicates``, then the new site ``new_X[j]``, and then
        greedy replicates, among which its own new site is a choice. The new sites join the pool.
        """
        count = len(new_X)
        diagonal = torch.arange(count, device=new_X.device)
        new_rows = len(self.X) + diagonal
        self.add(new_X)
        is_own_new_site = diagonal == diagonal[:, None]
        allowed = torch.cat([self.can_replicate.expand(count, -1), is_own_new_site], dim=-1)

        # A row is a path and a column is a step. Entries above the diagonal are placeholders.
        paths = torch.cat([replicates, new_rows[:1]]).repeat(count, 1)
        step_scores = torch.cat([replicate_scores, new_scores[:1]]).repeat(count, 1)
        paths[diagonal, diagonal] = new_rows
        step_scores[diagonal, diagonal] = new_scores
        for step in range(1, count):
            # The first `step` paths are those that are past their new site.
            scores = self.scores(self.pending(paths[:step, :step]))
            best_scores, best = scores.where(allowed[:step], -torch.inf).max(dim=-1)
            step_scores[:step, step] = best_scores
            paths[:step, step] = best
        return self.X[paths], self.criterion.combine(step_scores)
