"""The sequential design itself."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.acquisition.horizon import as_ratio
from gpytorch_het.data.inputs import (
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
from gpytorch_het.data.labels import agreed_names, column_names, require_aligned, require_names
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.space import Space
from gpytorch_het.design.ledger import History, Ledger, first_at_site
from gpytorch_het.design.optimum import recommend, recommend_anywhere
from gpytorch_het.design.policy import Policy
from gpytorch_het.models import HetGP, HetTP, HomGP, HomTP
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.prediction import Prediction
from gpytorch_het.runtime.callers import warn
from gpytorch_het.runtime.parallel import require_executor, run_all
from gpytorch_het.runtime.resources import progress_bar
from gpytorch_het.saving import records
from gpytorch_het.saving.archive import PathLike

Simulator = Callable[[np.ndarray], ArrayLike]

_MODELS = {kind.__name__: kind for kind in (HetGP, HomGP, HetTP, HomTP)}
_MODEL_SETTINGS = ("model_name", "model_options", "column_names")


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
        goal: ``"imspe"`` to know the mean everywhere, ``"predict"`` to predict single runs,
            ``"maximize"`` or ``"minimize"`` for the best mean, or ``"contour"`` to find where the
            mean crosses ``threshold``.
        horizon: ``"adapt"`` leaves the choice between replicates and new sites to the design. A
            number, or the rule ``"target"``, has `optimize_lookahead` choose each run.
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
        model_class: type[ReplicatedGP] = HetGP,
        model_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._column_names = agreed_names(
            column_names(candidates), column_names(bounds), "candidates"
        )
        box = as_bounds(bounds)
        if torch.equal(box[0], box[1]):
            raise ValueError("bounds is a single point. Widen it in at least one input.")
        require_choice(goal, "goal", ("imspe", "predict", "maximize", "minimize", "contour"))
        if isinstance(horizon, str):
            require_choice(horizon, "horizon", ("adapt", "target"))
        if (goal == "contour") != (threshold is not None):
            raise ValueError('Pass a threshold with goal="contour", and only then.')
        if (horizon == "target") != (target_ratio is not None):
            raise ValueError('Pass a target_ratio with horizon="target", and only then.')
        self._policy = Policy(
            goal=goal,
            rule=horizon if isinstance(horizon, str) else None,
            horizon=0 if isinstance(horizon, str) else as_count(horizon, "horizon", -1),
            seed=as_seed(seed),
            threshold=None if threshold is None else as_number(threshold, "threshold"),
            target_ratio=None if target_ratio is None else as_ratio(target_ratio),
            candidates=None if candidates is None else _as_candidates(candidates, box),
            initial_sites=None
            if initial_sites is None
            else as_count(initial_sites, "initial_sites"),
        )
        self._model_options = _checked_options(model_class, model_options, box)
        self._model_name = model_class.__name__
        self._ledger = Ledger.empty(box)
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
            runs = replace(runs, names=self._column_names, has_real_ties=self._ledger.has_real_ties)
            if self._model is None:
                # What the runs at a site share is part of the mean that a user would get there.
                kind, own = _MODELS[self._model_name], {"site_effect": False}
                options: dict[str, Any] = (
                    own if issubclass(kind, HetGP) else {}
                ) | self._model_options
                self._model = kind(runs, **options).fit()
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
        count, policy = as_count(q, "q"), replace(self._policy)  # a copy, in case of an error
        self._ledger, self._policy = policy.propose(self._ledger, count, lambda: self.model), policy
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
                X = self.ask(min(left, max(q, self._policy.sites_to_fill(self._ledger))))
                self._simulate(simulator, X, executor)
                self.model  # noqa: B018
                bar.update(len(X))
        return self

    def best(self, maximize: bool | None = None, *, anywhere: bool = False) -> Recommendation:
        """The site in the box with the best posterior mean, and how sure the model is of it.

        By default the best is the highest, unless the goal is ``"minimize"``. The nearest
        candidate stands in for a site that is none, and the nearest point of the box for a site
        outside it if there is no site inside. With ``anywhere`` it is the best of all inputs in
        the box or of all candidates, run or not, which is usually better.
        """
        posterior, space = self.model.snapshot, Space(self._ledger.bounds, self._policy.candidates)
        maximize = self._policy.goal != "minimize" if maximize is None else maximize
        if anywhere:
            X = recommend_anywhere(self.model, self._ledger, space, maximize)
        else:
            X = recommend(posterior, space, maximize)
        data, ledger = posterior.data.given, self._ledger
        site = (data.sites == X).all(dim=-1)
        if site.any() and ledger.horizons[(ledger.X == X).all(dim=-1)].isnan().all():
            _warn_if_far(X, data.means[site], posterior.data.used.means)  # no criterion checked it
        return Recommendation(X, posterior.predict(X), int(data.counts[site].sum()))

    def expected_gain(self, q: int | None = None) -> float:
        """What ``q`` more runs and any pending ones are expected to bring, in Y's units.

        When optimising it is the gain in the best posterior mean. For the other goals it is the
        fall in the root mean squared error of the mean over the box. By default ``q`` is the size
        of the last batch. It trusts the model, which may have missed a narrow peak.
        """
        count, model = self._policy.batch_size if q is None else as_count(q, "q"), self.model
        policy = replace(self._policy)
        return policy.gain_from(policy.propose(self._ledger, count, lambda: model), model)

    def outlook(self) -> str:
        """`expected_gain` in words, or nothing while the design is still filling space."""
        seen = 0 if self._model is None else self._model.replicates.num_runs
        if seen != len(self._ledger.Y) or self._policy.is_filling(self._ledger):
            return ""
        count, goal = self._policy.batch_size, self._policy.goal
        verbs = {"maximize": "raise the best mean", "minimize": "lower the best mean"}
        effect = verbs.get(goal, "lower the typical error of the mean")
        runs = f"{count} more run{'s' * (count > 1)}" + " and those pending" * bool(
            len(self.pending)
        )
        return f"expected gain: {runs} should {effect} by {self.expected_gain():.2g}"

    def save(self, path: PathLike) -> None:
        """Write the design to one file, atomically. Loaded, it makes the same next proposals."""
        settings = vars(self._policy) | {
            name: getattr(self, f"_{name}") for name in _MODEL_SETTINGS
        }
        model = None if self._model is None else self._model.parts()
        records.save(path, records.DesignParts(settings, vars(self._ledger), model))

    @classmethod
    def from_parts(cls, parts: records.DesignParts) -> Self:
        design, settings = cls.__new__(cls), dict(parts.settings)
        kind = _MODELS[settings["model_name"]]
        vars(design).update({f"_{name}": settings.pop(name) for name in _MODEL_SETTINGS})
        model = None if parts.model is None else kind.from_parts(parts.model)
        vars(design).update(
            _policy=Policy(**settings), _ledger=Ledger(**parts.ledger), _model=model
        )
        return design

    def __str__(self) -> str:
        return f"{self!r}\n  {self.outlook()}".rstrip()

    def __repr__(self) -> str:
        return (
            f"SequentialDesign(goal={self._policy.goal!r}: {len(self._ledger.Y):,} runs on "
            f"{first_at_site(self._ledger.X).sum():,} sites, {len(self.pending)} pending)"
        )

    def _as_inputs(self, X: ArrayLike) -> Tensor:
        require_names(X, self._column_names, "X")
        box = self._ledger.bounds
        inputs = as_inputs(X, "X", box.shape[1], box.device).detach()
        return self._ledger.as_known(inputs, self._policy.candidates)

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
            self._ledger = replace(
                self._ledger, failed=torch.cat([self._ledger.failed, X[~finished]])
            )
            raise ValueError(
                f"The simulator returned NaN or infinity at {X[~finished][:5].tolist()}. The "
                f"{len(self._ledger.Y)} finished runs are kept. Call run() again to go on, away "
                "from these inputs."
            )


def _warn_if_far(X: Tensor, mean: Tensor, all_means: Tensor) -> None:
    """Replicates that agree are not wild, but they may all be in the wrong units."""
    if len(all_means) > 8:
        lower, upper = all_means.sort().values[[1, -2]]
        if 0 < 3 * (upper - lower) < (mean - mean.clamp(lower, upper)).abs():
            warn(f"The runs at {X[0].tolist()} are far from all others. Check their units.")


def _as_candidates(candidates: ArrayLike, box: Tensor) -> Tensor:
    X = as_inputs(candidates, "candidates", box.shape[1], box.device).detach()
    if len(X) == 0 or not in_box(X, box).all():
        raise ValueError("candidates must have at least one row, and all within the bounds.")
    return X.unique(dim=0)


def _checked_options(
    model_class: type[ReplicatedGP], options: Mapping[str, Any] | None, box: Tensor
) -> dict[str, Any]:
    if model_class not in _MODELS.values():
        raise ValueError(f"model_class must be one of {', '.join(_MODELS)}.")
    try:
        checked = json.loads(json.dumps(dict(options or {})))
    except TypeError:
        raise ValueError(
            "model_options takes strings, numbers and booleans. For a model with your own "
            "modules, write a loop around optimize_lookahead."
        ) from None
    model_class(box, [0.0, 1.0], **checked)  # a bad option fails now, not after costly runs
    return checked
