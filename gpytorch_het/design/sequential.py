"""The sequential design itself."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het import _archive, models
from gpytorch_het._archive import PathLike, Record
from gpytorch_het._evidence import is_silent
from gpytorch_het._inputs import (
    ArrayLike,
    Seed,
    as_bounds,
    as_count,
    as_inputs,
    as_number,
    as_outputs,
    as_seed,
    as_vector,
    in_box,
    require_choice,
)
from gpytorch_het._labels import agreed_names, column_names, require_aligned, require_names
from gpytorch_het._parallel import require_executor, run_all
from gpytorch_het._resources import progress_bar
from gpytorch_het.acquisition import IMSPE, ContourSUR, LogNoisyEI, Step
from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.horizon import as_ratio, draw_horizon, next_horizon
from gpytorch_het.acquisition.lookahead import plan
from gpytorch_het.acquisition.nodes import sobol
from gpytorch_het.acquisition.space import Space
from gpytorch_het.design.ledger import History, Ledger, first_at_site
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.prediction import Prediction
from gpytorch_het.replicates import Replicates

Simulator = Callable[[np.ndarray], ArrayLike]

# A replicate also measures the noise and keeps the model small, which no criterion counts.
_REPLICATE_MARGIN = 0.02
# An input is well known when the model is as sure of it as this many runs there would make it.
_WELL_KNOWN = 4


class Recommendation(NamedTuple):
    """The choice with the best posterior mean.

    Attributes:
        X: Its input, ``(1, d)``.
        prediction: The `Prediction` there: ``mean``, ``variance``, ``noise`` and ``interval``.
        runs: How many runs were made there.
    """

    X: Tensor
    prediction: Prediction
    runs: int


class SequentialDesign:
    """Chooses runs of a noisy simulator one after another.

    With no data it starts from a space-filling design. Runs that were asked for and not yet told
    are pending, and later proposals allow for them.

    Args:
        bounds: The box to search, ``(2, d)``.
        goal: ``"imspe"`` to predict well everywhere, ``"maximize"`` or ``"minimize"`` for the
            best mean, or ``"contour"`` to find where the mean crosses ``threshold``.
        horizon: A number for `optimize_lookahead`, or the rule ``"adapt"`` or ``"target"``.
        seed: The same seed and the same results give the same proposals.
        threshold: The level for ``goal="contour"``, in Y's units.
        target_ratio: Sites over runs, for ``horizon="target"``.
        candidates: A finite set of inputs, ``(m, d)``, that all proposals come from.
        initial_sites: Size of the space-filling start. By default 10 or 5d, whichever is larger,
            and none if the user's own data has at least d + 2 sites.
        model_class: `HetGP`, `HomGP`, `HetTP` or `HomTP`.
        model_options: Keyword arguments for it, such as ``{"warp": True}``; no modules.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        goal: str = "imspe",
        horizon: int | str = "adapt",
        seed: Seed = 0,
        *,
        threshold: float | None = None,
        target_ratio: float | None = None,
        candidates: ArrayLike = None,
        initial_sites: int | None = None,
        model_class: type[ReplicatedGP] = models.HetGP,
        model_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._column_names = agreed_names(
            column_names(candidates), column_names(bounds), "candidates"
        )
        box = as_bounds(bounds)
        if torch.equal(box[0], box[1]):
            raise ValueError("bounds is a single point. Widen it in at least one input.")
        require_choice(goal, "goal", ("imspe", "maximize", "minimize", "contour"))
        if isinstance(horizon, str):
            require_choice(horizon, "horizon", ("adapt", "target"))
        if (goal == "contour") != (threshold is not None):
            raise ValueError('Pass a threshold with goal="contour", and only then.')
        if (horizon == "target") != (target_ratio is not None):
            raise ValueError('Pass a target_ratio with horizon="target", and only then.')
        self._goal, self._seed = goal, as_seed(seed)
        self._rule = horizon if isinstance(horizon, str) else None
        self._horizon = 0 if self._rule else as_count(horizon, "horizon", -1)
        self._threshold = None if threshold is None else as_number(threshold, "threshold")
        self._target_ratio = None if target_ratio is None else as_ratio(target_ratio)
        self._candidates = None if candidates is None else _as_candidates(candidates, box)
        self._initial_sites = (
            None if initial_sites is None else as_count(initial_sites, "initial_sites")
        )
        self._model_options = _checked_options(model_class, model_options, box)
        self._model_name = model_class.__name__
        self._ledger = Ledger.empty(box)
        self._proposals = self._filled = 0
        self._model: ReplicatedGP | None = None

    @property
    def model(self) -> ReplicatedGP:
        """The model, fitted to all finished runs."""
        if len(self._ledger.Y) == 0:
            raise ValueError("No run has finished yet. Call tell(X, Y) or run(simulator, budget).")
        # It lags behind if a fit was interrupted.
        seen = 0 if self._model is None else self._model.replicates.num_runs
        if seen > len(self._ledger.Y):
            raise ValueError("The design's model was updated directly. Add runs with tell(X, Y).")
        if seen < len(self._ledger.Y):
            runs = Replicates.from_runs(self._ledger.X[seen:], self._ledger.Y[seen:])
            runs = replace(runs, _names=self._column_names)
            if self._model is None:
                self._model = getattr(models, self._model_name)(runs, **self._model_options).fit()
            else:
                self._model.update(runs)
        assert self._model is not None
        return self._model

    @property
    def pending(self) -> Tensor:
        """Inputs that were asked for and neither told nor cancelled, ``(p, d)``."""
        return self._ledger.pending.clone()

    @property
    def history(self) -> History:
        """All finished runs."""
        return self._ledger.history

    def ask(self, q: int = 1) -> Tensor:
        """Propose ``q`` runs, ``(q, d)``, which become pending. They may be replicates."""
        count, before = as_count(q, "q"), dict(vars(self))
        try:
            criteria = None
            for _ in range(count):
                if self._needs_filling():
                    X, horizon = self._next_filler(), np.nan
                elif len(doubtful := self._to_confirm()):
                    X, horizon = doubtful[:1], np.nan
                else:
                    criteria = criteria or self._criteria()
                    X, horizon = self._next_by_lookahead(*criteria)
                self._ledger = self._ledger.with_pending(X, horizon)
        except BaseException:
            vars(self).update(before, _model=self._model)  # nobody has seen these proposals
            raise
        return self.pending[-count:]

    def tell(self, X: ArrayLike, Y: ArrayLike) -> Self:
        """Add finished runs, asked for or not, and refit. ``X`` is ``(m, d)``, ``Y`` ``(m,)``."""
        require_aligned(X=X, Y=Y)
        inputs = self._as_inputs(X)
        outputs = as_outputs(Y, "Y", len(inputs), inputs.device).detach()
        if len(inputs):
            self._ledger.warn_of_slips(inputs, outputs)
            self._column_names = agreed_names(column_names(X), self._column_names, "X")
            self._ledger = self._ledger.with_runs(inputs, outputs)
            self.model  # noqa: B018  (fitting now keeps proposals independent of when it is read)
        return self

    def cancel(self, X: ArrayLike = None) -> Self:
        """Give up the pending runs at ``X``, ``(m, d)``, or all of them."""
        self._ledger = self._ledger.cancelled(self.pending if X is None else self._as_inputs(X))
        return self

    def run(
        self,
        simulator: Simulator,
        budget: int,
        *,
        q: int = 1,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Ask, simulate and tell until ``budget`` runs have finished in all.

        If the simulator raises, returns NaN or is interrupted, the finished runs are kept, the
        others are cancelled, and the error is raised. Calling `run` again goes on from there, and
        keeps away from inputs that are nearer to a NaN than to a finished run.

        Args:
            simulator: Maps a NumPy array of inputs ``(m, d)`` to outputs ``(m,)``.
            budget: Counts every finished run, also the user's own and the initial ones.
            q: Runs in each call to the simulator, after the initial design.
            executor: A ``concurrent.futures`` executor or a Dask ``Client``, which is given each
                run as a task. Every process gets a copy of the simulator, so one that holds a
                seeded generator must reseed itself, or all copies will draw the same noise.
            progress: Whether to show a bar. By default only in a terminal or notebook.
        """
        budget, q = as_count(budget, "budget"), as_count(q, "q")
        require_executor(executor)
        with progress_bar(max(budget - len(self._ledger.Y), 0), "runs", progress) as bar:
            while (left := budget - len(self._ledger.Y)) > 0:
                X = self.ask(min(left, max(q, self._sites_to_fill())))
                self._simulate(simulator, X, executor)
                self.model  # noqa: B018
                bar.update(len(X))
        return self

    def best(self, maximize: bool | None = None) -> Recommendation:
        """The site in the box with the best posterior mean, and how sure the model is of it.

        By default the best is the highest, unless the goal is ``"minimize"``. The nearest
        candidate stands in for a site that is none, and the nearest point of the box for a site
        outside it if there is no site inside.
        """
        data = self.model.replicates
        choices = self._space.choices(self.model._believed.sites)
        maximize = self._goal != "minimize" if maximize is None else maximize
        means = self.model.predict(choices).mean
        X = choices[(means if maximize else -means).argmax()].unsqueeze(0).clone()
        return Recommendation(
            X, self.model.predict(X), int(data.counts[(data.sites == X).all(-1)].sum())
        )

    def save(self, path: PathLike) -> None:
        """Write the design to one file, atomically. Loaded, it makes the same next proposals."""
        fields = {name: getattr(self, f"_{name}") for name in _SAVED_FIELDS}
        model = None if self._model is None else self._model._record()
        _archive.write(
            path,
            {
                "kind": "SequentialDesign",
                "model": model,
                "ledger": self._ledger._asdict(),
                **fields,
            },
        )

    @classmethod
    def _restore(cls, record: Record, modules: dict[str, Any]) -> Self:
        design = cls.__new__(cls)
        vars(design).update({f"_{name}": record[name] for name in _SAVED_FIELDS}, _model=None)
        design._ledger = Ledger(**record["ledger"])
        require_choice(design._model_name, "The saved model", _MODEL_NAMES)
        if record["model"] is not None:
            design._model = getattr(models, design._model_name)._restore(record["model"], modules)
        return design

    def __repr__(self) -> str:
        return (
            f"SequentialDesign(goal={self._goal!r}: {len(self._ledger.Y):,} runs on "
            f"{first_at_site(self._ledger.X).sum():,} sites, {len(self.pending)} pending)"
        )

    def _as_inputs(self, X: ArrayLike) -> Tensor:
        require_names(X, self._column_names, "X")
        inputs = as_inputs(X, "X", self._bounds.shape[1], self._bounds.device).detach()
        return self._ledger.as_known(inputs, self._candidates)

    @property
    def _space(self) -> Space:
        return Space(self._bounds, self._candidates)

    @property
    def _bounds(self) -> Tensor:
        return self._ledger.bounds

    def _simulate(self, simulator: Simulator, X: Tensor, executor: Any) -> None:
        Y = X.new_full((len(X),), torch.nan)
        batches = np.array_split(X.cpu().numpy().copy(), 1 if executor is None else len(X))

        def keep(index: int, outputs: ArrayLike) -> None:
            size = len(batches[index])
            values = as_vector(outputs, "The simulator's output", size, X.device)
            Y[index : index + size] = values.detach()

        try:
            run_all(executor, simulator, batches, keep)
        finally:
            finished = torch.isfinite(Y)
            self._ledger = self._ledger.cancelled(X[~finished]).with_runs(X[finished], Y[finished])
        if not finished.all():
            self._ledger = self._ledger._replace(
                failed=torch.cat([self._ledger.failed, X[~finished]])
            )
            raise ValueError(
                f"The simulator returned NaN or infinity at {X[~finished][:5].tolist()}. The "
                f"{len(self._ledger.Y)} finished runs are kept. Call run() again to go on, away "
                "from these inputs."
            )

    def _sites_to_fill(self) -> int:
        columns, sites = self._bounds.shape[1], int(first_at_site(self._ledger.known).sum())
        wanted = self._initial_sites
        if wanted is None:
            wanted = 0 if self._filled == 0 and sites >= columns + 2 else max(10, 5 * columns)
        return min(wanted, wanted if self._candidates is None else len(self._candidates)) - sites

    def _needs_filling(self) -> bool:
        # While all outputs are equal, no model can tell where to look.
        return len(self._ledger.Y.unique()) < 2 or self._sites_to_fill() > 0

    def _next_filler(self) -> Tensor:
        """The next point of a Sobol sequence, or the nearest of the candidates least used."""
        self._filled += 1
        X = self._bounds[0].lerp(
            self._bounds[1], sobol(self._filled, self._bounds, self._seed)[-1:]
        )
        if self._candidates is None:
            return X
        uses = (self._ledger.distances(self._candidates, self._ledger.known) == 0).sum(dim=-1)
        distance = self._ledger.distances(self._candidates, X)[:, 0].where(
            uses == uses.min(), torch.inf
        )
        return self._candidates[distance.argmin()].unsqueeze(0)

    def _to_confirm(self) -> Tensor:
        """Inputs of lone wild runs that may be real and would matter. Each is repeated once."""
        data, wild = self.model.replicates, self.model._verdict.wild
        sites = data._rows.sites[wild]
        X, Y = data.sites[sites], data._rows.means[wild]
        chosen = (data.counts[sites] == 1) & self._space.holds(X)
        chosen &= (
            self._ledger.distances(X, torch.cat([self.pending, self._ledger.failed])) > 0
        ).all(-1)
        if self._goal in ("maximize", "minimize") and chosen.any():
            chosen &= (self.best().prediction.mean < Y) == (self._goal == "maximize")
        # A value that recurs is a code for "missing".
        return X[chosen & ((Y[:, None] == Y).sum(dim=-1) == 1)]

    def _is_noise_free(self) -> bool:
        """Whether no replicate has differed yet, and the model sees next to no noise either."""
        data, silent = self.model.replicates, is_silent(self.model.replicates)
        if ((data.counts > 1) & ~silent).any():
            return False
        noise = self.model.noise(data.sites).median() / self.model._believed._moments[1]
        return bool(noise < (0.02 if silent.any() else 1e-5))

    def _criteria(self) -> tuple[Criterion, IMSPE]:
        """The goal's criterion, and the IMSPE that the adapt rule reads."""
        imspe = IMSPE(self.model, self._bounds)
        if self._threshold is not None:
            return ContourSUR(self.model, self._threshold), imspe
        if self._goal == "imspe":
            return imspe, imspe
        return LogNoisyEI(self.model, self._goal == "maximize"), imspe

    def _search(self, criterion: Criterion, horizon: int, seed: int) -> Step:
        criterion.set_X_pending(self.pending)
        if self._is_noise_free() and self._has_new_site():
            horizon = -1
        step = plan(criterion, self._space, horizon, self._candidates, _REPLICATE_MARGIN, seed)
        if not self._ledger.likely_to_fail(step.X):
            return step
        others = self._candidates
        if others is None:
            others = self._bounds[0].lerp(self._bounds[1], sobol(1024, self._bounds, seed))
        safe = others[~self._ledger.likely_to_fail(others)]
        if len(safe) == 0:
            return step
        return plan(criterion, self._space, max(horizon, 0), safe, _REPLICATE_MARGIN, seed)

    def _has_new_site(self) -> bool:
        if self._candidates is None:
            return True
        known = self._ledger.known
        return bool(first_at_site(torch.cat([known, self._candidates]))[len(known) :].any())

    def _next_by_lookahead(self, criterion: Criterion, imspe: IMSPE) -> tuple[Tensor, float]:
        # Each proposal has a seed of its own, so a saved design needs no generator's state.
        seed = int(np.random.SeedSequence([self._seed, self._proposals]).generate_state(1)[0])
        self._proposals += 1
        horizon = draw_horizon(imspe, seed) if self._rule == "adapt" else self._horizon
        known = self._ledger.known
        if self._rule and not self._has_new_site():
            horizon = max(horizon, 0)
        step = self._search(criterion, horizon, seed)
        if isinstance(criterion, LogNoisyEI) and self._proposals % 2:
            # EI trusts the fit, and can polish a lesser peak for ever. Once a run there would
            # teach little, every other one goes to the model as a whole.
            found = self.model.predict(step.X)
            if _WELL_KNOWN * found.variance < found.noise:
                step = self._search(imspe, horizon, seed)
        if self._target_ratio is not None:
            ratio = first_at_site(torch.cat([known, step.X])).double().mean().item()
            self._horizon = next_horizon(horizon, ratio, self._target_ratio, step.is_replicate)
        return step.X, horizon


_MODEL_NAMES = ("HetGP", "HomGP", "HetTP", "HomTP")
_SAVED_FIELDS = (
    *("goal", "rule", "horizon", "seed", "threshold", "target_ratio", "candidates"),
    *("initial_sites", "model_name", "model_options", "column_names"),
    *("proposals", "filled"),
)


def _as_candidates(candidates: ArrayLike, box: Tensor) -> Tensor:
    X = as_inputs(candidates, "candidates", box.shape[1], box.device).detach()
    if len(X) == 0 or not in_box(X, box).all():
        raise ValueError("candidates must have at least one row, and all within the bounds.")
    return X.unique(dim=0)


def _checked_options(
    model_class: type[ReplicatedGP], options: Mapping[str, Any] | None, box: Tensor
) -> dict[str, Any]:
    if not any(model_class is getattr(models, name, None) for name in _MODEL_NAMES):
        raise ValueError(f"model_class must be one of {', '.join(_MODEL_NAMES)}.")
    try:
        checked = json.loads(json.dumps(dict(options or {})))
    except TypeError:
        raise ValueError(
            "model_options takes strings, numbers and booleans. For a model with your own "
            "modules, write a loop around optimize_lookahead."
        ) from None
    model_class(box, [0.0, 1.0], **checked)  # a bad option fails now, not after costly runs
    return checked
