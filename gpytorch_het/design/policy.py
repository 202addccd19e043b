"""How a design chooses its next runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition import IMSPE, ContourSUR, Criterion, LogNoisyEI, Step
from gpytorch_het.acquisition.horizon import draw_horizon, next_horizon
from gpytorch_het.acquisition.lookahead import plan
from gpytorch_het.acquisition.nodes import sobol_in
from gpytorch_het.data.evidence import is_silent
from gpytorch_het.data.space import Space
from gpytorch_het.design.ledger import Ledger, first_at_site
from gpytorch_het.posterior import Posterior

# A replicate also measures the noise and keeps the model small, which no criterion counts.
_REPLICATE_MARGIN = 0.02
# An input is well known when the model is as sure of it as this many runs there would make it.
_WELL_KNOWN = 4


def recommend(posterior: Posterior, space: Space, maximize: bool) -> Tensor:
    """The choice with the best posterior mean, ``(1, d)``."""
    choices = space.choices(posterior.data.used.sites)
    means = posterior.predict(choices).mean
    return choices[(means if maximize else -means).argmax()].unsqueeze(0).clone()


@dataclass
class Policy:
    """The settings of a `SequentialDesign`, and how far its random sequences have come.

    Attributes:
        rule: ``"adapt"`` or ``"target"``, or None to keep ``horizon``.
        proposals: The runs that a criterion has chosen.
        filled: The space-filling runs.
    """

    goal: str
    rule: str | None
    horizon: int
    seed: int
    threshold: float | None
    target_ratio: float | None
    candidates: Tensor | None
    initial_sites: int | None
    proposals: int = 0
    filled: int = 0

    def propose(self, ledger: Ledger, count: int, get_model: Callable[[], Any]) -> Ledger:
        """``ledger`` with ``count`` more pending runs. This advances the counters above."""
        criteria: tuple[Criterion, IMSPE] | None = None
        for _ in range(count):
            # While all outputs are equal, no model can tell where to look.
            if len(ledger.Y.unique()) < 2 or self.sites_to_fill(ledger) > 0:
                ledger = ledger.with_pending(self._next_filler(ledger), np.nan)
                continue
            criterion, imspe = criteria = criteria or self._criteria(get_model(), ledger.bounds)
            if len(doubtful := self._to_confirm(criterion.refresh(), ledger)):
                ledger = ledger.with_pending(doubtful[:1], 0)
            else:
                ledger = ledger.with_pending(*self._next_by_lookahead(ledger, criterion, imspe))
        return ledger

    def sites_to_fill(self, ledger: Ledger) -> int:
        """How many sites the space-filling start still lacks; negative once it is over."""
        columns, sites = ledger.bounds.shape[1], int(first_at_site(ledger.known).sum())
        wanted = self.initial_sites
        if wanted is None:
            wanted = 0 if self.filled == 0 and sites >= columns + 2 else max(10, 5 * columns)
        if self.candidates is not None:
            wanted = min(wanted, int((~ledger.likely_to_fail(self.candidates)).sum()))
        return wanted - sites

    def _next_filler(self, ledger: Ledger) -> Tensor:
        """The next safe point of a Sobol sequence, or the nearest of the candidates least used."""
        for _ in range(100):
            self.filled += 1
            X = sobol_in(ledger.bounds, self.filled, self.seed)[-1:]
            if self.candidates is not None or not ledger.likely_to_fail(X):
                break
        if self.candidates is None:
            return X
        uses = (ledger.distances(self.candidates, ledger.known) == 0).sum(dim=-1)
        uses += (len(ledger.known) + 1) * ledger.likely_to_fail(self.candidates)
        distance = ledger.distances(self.candidates, X)[:, 0].where(uses == uses.min(), torch.inf)
        return self.candidates[distance.argmin()].unsqueeze(0)

    def _criteria(self, model: Any, box: Tensor) -> tuple[Criterion, IMSPE]:
        """The goal's criterion, and the IMSPE that the adapt rule reads."""
        imspe = IMSPE(model, box)
        if self.threshold is not None:
            return ContourSUR(model, self.threshold), imspe
        return imspe if self.goal == "imspe" else LogNoisyEI(model, self.goal == "maximize"), imspe

    def _to_confirm(self, posterior: Posterior, ledger: Ledger) -> Tensor:
        """Inputs of lone wild runs that may be real and would matter. Each is repeated once."""
        data, wild = posterior.data.given, posterior.data.verdict.wild
        sites, space = data.rows.sites[wild], Space(ledger.bounds, self.candidates)
        X, Y = data.sites[sites], data.rows.means[wild]
        if len(X) == 0:
            return X
        is_code = (Y[:, None] == Y).sum(dim=-1) > 1
        is_asked = (ledger.distances(X, torch.cat([ledger.pending, ledger.failed])) == 0).any(-1)
        chosen = (data.counts[sites] == 1) & space.holds(X) & ~is_code & ~is_asked
        if self.goal in ("maximize", "minimize"):
            best = posterior.predict(recommend(posterior, space, self.goal == "maximize")).mean
            chosen &= (best < Y) == (self.goal == "maximize")
        return X[chosen]

    def _next_by_lookahead(
        self, ledger: Ledger, criterion: Criterion, imspe: IMSPE
    ) -> tuple[Tensor, float]:
        """The next input, ``(1, d)``, and the horizon that chose it."""
        # Each proposal has a seed of its own, so a saved design needs no generator's state.
        seed = int(np.random.SeedSequence([self.seed, self.proposals]).generate_state(1)[0])
        self.proposals += 1
        horizon = draw_horizon(imspe, seed) if self.rule == "adapt" else self.horizon
        posterior, known = criterion.refresh(), ledger.known
        has_new_site = (
            self.candidates is None
            or first_at_site(torch.cat([known, self.candidates]))[len(known) :].any()
        )
        if self.rule and not has_new_site:
            horizon = max(horizon, 0)
        ahead = -1 if has_new_site and _may_be_noise_free(posterior, ledger) else horizon
        step = self._search(ledger, criterion, ahead, seed)
        if isinstance(criterion, LogNoisyEI) and self.proposals % 2:
            # EI trusts the fit, and can polish a lesser peak for ever. Once a run there would
            # teach little, every other one goes to the model as a whole.
            found = posterior.predict(step.X)
            if _WELL_KNOWN * found.variance < found.noise:
                step = self._search(ledger, imspe, ahead, seed)
        if self.target_ratio is not None:
            ratio = first_at_site(torch.cat([known, step.X])).double().mean().item()
            self.horizon = next_horizon(horizon, ratio, self.target_ratio, step.is_replicate)
        return step.X, ahead

    def _search(self, ledger: Ledger, criterion: Criterion, horizon: int, seed: int) -> Step:
        """The lookahead's choice or, if that is likely to fail, the best of some safer inputs."""
        criterion.set_X_pending(ledger.pending)
        space, others = Space(ledger.bounds, self.candidates), self.candidates
        step = plan(criterion, space, horizon, others, _REPLICATE_MARGIN, seed)
        if not ledger.likely_to_fail(step.X):
            return step
        if others is None:
            others = sobol_in(ledger.bounds, 1024, seed)
        safe = others[~ledger.likely_to_fail(others)]
        return (
            plan(criterion, space, max(horizon, 0), safe, _REPLICATE_MARGIN, seed)
            if len(safe)
            else step
        )


def _may_be_noise_free(posterior: Posterior, ledger: Ledger) -> bool:
    """Whether no replicate has differed yet, and one more would probably teach nothing."""
    data, silent = posterior.data.given, is_silent(posterior.data.given)
    if ((data.counts > 1) & ~silent).any():
        return False
    # If the model is in doubt, one repeat will tell.
    is_tested = silent.any() or not first_at_site(ledger.known).all()
    share = posterior.site_noise.mean() / posterior.data.scaled.moments[1]
    return bool(share < (0.02 if is_tested else 1e-3))
