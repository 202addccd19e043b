"""All that a design knows: to and from a file, and from one space to another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpytorch_het.data.inputs import as_bounds, as_inputs, in_box, name_rows
from gpytorch_het.data.labels import Names, agreed_names, column_names
from gpytorch_het.data.region import Region
from gpytorch_het.data.table import Table
from gpytorch_het.design.aims import Aim, is_plain
from gpytorch_het.design.fits import MODELS, Fits
from gpytorch_het.design.ledger import Ledger
from gpytorch_het.design.policy import Policy
from gpytorch_het.runtime.callers import warn
from gpytorch_het.saving.parts import (
    DesignParts,
    DesignProgress,
    DesignRuns,
    DesignSettings,
    DesignSpace,
)

_REMEDY = (
    "Use the earlier settings, or start another checkpoint and tell it the runs of "
    "load(path).to_frame()."
)


@dataclass(frozen=True, eq=False)
class State:
    policy: Policy
    ledger: Ledger
    fits: Fits

    def model(self, output: int = 0) -> Any:
        return self.fits.caught_up(self.ledger, output, self.policy.aims[output])

    def models(self) -> list[Any]:
        return [self.model(output) for output in range(len(self.policy.aims))]

    def fit(self) -> None:
        """Fitting at once keeps the proposals independent of when a model is read."""
        for output in range(len(self.policy.aims)):
            if len(self.ledger.of_output(output).Y):
                self.model(output)

    def fixing(self, fixed: Any) -> Self:
        """With the space narrowed to these values of some inputs."""
        if fixed is None or len(fixed) == 0:
            return self
        if self.ledger.region is None:
            raise ValueError('fixed= needs a space with names, such as {"temp": (20, 80)}.')
        region, candidates = self.ledger.region.fixing(fixed), self.policy.candidates
        if candidates is not None and len(candidates := candidates[region.holds(candidates)]) == 0:
            raise ValueError(f"No candidate has {fixed}. Fix other values.")
        policy = replace(self.policy, candidates=candidates)
        return replace(self, policy=policy, ledger=replace(self.ledger, region=region))

    def asked(self, count: int, fixed: Any = None) -> Self:
        """With ``count`` more pending runs."""
        narrow = self.fixing(fixed)
        policy = replace(narrow.policy)  # a copy, in case of an error
        ledger = replace(
            policy.propose(narrow.ledger, count, self.models), region=self.ledger.region
        )
        return replace(
            self, policy=replace(policy, candidates=self.policy.candidates), ledger=ledger
        )

    def parts(self) -> DesignParts:
        """Return all that a file must hold."""
        policy, ledger, fits = self.policy, self.ledger, self.fits
        settings = DesignSettings(
            outputs=[(aim.name, aim.goal, aim.low, aim.high) for aim in policy.aims],
            horizon_rule=policy.rule,
            horizon=policy.horizon,
            seed=policy.seed,
            threshold=policy.threshold,
            target_ratio=policy.target_ratio,
            initial_sites=policy.initial_sites,
            model_name=fits.model_name,
            model_options=fits.model_options,
        )
        space = DesignSpace(ledger.bounds, ledger.region, policy.candidates, fits.column_names)
        runs = DesignRuns(
            X=ledger.X,
            Y=ledger.Y,
            horizons=ledger.horizons,
            pending=ledger.pending,
            pending_horizons=ledger.pending_horizons,
            failed=ledger.failed,
            failed_Y=ledger.failed_Y,
            seeds=ledger.seeds,
        )
        progress = DesignProgress(policy.proposals, policy.filled, policy.asked, policy.batch_size)
        models = [None if model is None else model.parts() for model in fits.models]
        return DesignParts(settings, space, runs, progress, models)

    @classmethod
    def from_parts(cls, parts: DesignParts) -> Self:
        """Return the state whose `parts` these are."""
        settings, space, runs, progress = parts.settings, parts.space, parts.runs, parts.progress
        aims = [Aim(*output) for output in settings.outputs]
        policy = Policy(
            goal=str(aims[0].goal),
            rule=settings.horizon_rule,
            horizon=settings.horizon,
            seed=settings.seed,
            threshold=settings.threshold,
            target_ratio=settings.target_ratio,
            candidates=space.candidates,
            initial_sites=settings.initial_sites,
            aims=aims,
            proposals=progress.num_planned,
            filled=progress.num_space_filling,
            batch_size=progress.batch_size,
            asked=progress.num_asked,
        )
        ledger = Ledger(
            bounds=space.bounds,
            X=runs.X,
            Y=runs.Y,
            horizons=runs.horizons,
            pending=runs.pending,
            pending_horizons=runs.pending_horizons,
            failed=runs.failed,
            failed_Y=runs.failed_Y,
            seeds=runs.seeds,
            region=space.region,
        )
        kind = MODELS[settings.model_name]
        models = [None if model is None else kind.from_parts(model) for model in parts.models]
        fits = Fits(settings.model_name, settings.model_options, space.column_names, models)
        return cls(policy, ledger, fits)

    def resuming(self, saved: Self) -> Self:
        """This new design's space and settings, with the runs and the progress of ``saved``."""
        old, region, policy = saved.ledger, self.ledger.region, self.policy
        _require_same("the inputs", _inputs(saved), _inputs(self))
        _require_same(
            "the outputs and goals",
            *({a.name: a.goal for a in s.policy.aims} for s in (saved, self)),
        )
        order = [[aim.name for aim in saved.policy.aims].index(aim.name) for aim in policy.aims]
        ledger, candidates = replace(old, bounds=self.ledger.bounds), policy.candidates
        if region is not None and old.region is not None:
            _warn_of_other_units(old.region, region)
            wider = region.with_labels_of(old.region.schema)
            coded: dict[str, Any] = {
                name: _recoded(getattr(old, name), old.region, wider)
                for name in ("X", "pending", "failed")
            }
            if len(order) > 1:
                coded |= {"Y": old.Y[:, order], "failed_Y": old.all_outputs[len(old.X) :, order]}
            ledger = replace(old, bounds=wider.box, region=wider, **coded)
            candidates = None if candidates is None else _recoded(candidates, region, wider)
        keeps_models = (
            self.fits.model_name == saved.fits.model_name
            and self.fits.model_options == saved.fits.model_options
            and (ledger.region and ledger.region.schema) == (old.region and old.region.schema)
            and order == sorted(order)
        )
        fits = replace(self.fits, column_names=self.fits.column_names or saved.fits.column_names)
        fits = replace(fits, models=saved.fits.models) if keeps_models else fits
        progress = ["proposals", "filled", "asked", "batch_size"] + ["horizon"] * (
            policy.rule == "target"
        )
        counters = {name: getattr(saved.policy, name) for name in progress}
        return type(self)(replace(policy, candidates=candidates, **counters), ledger, fits)


def checked_space(
    bounds: Any, constraints: Any, candidates: Any, aims: list[Aim]
) -> tuple[Ledger, Tensor | None, Names]:
    """From a design's arguments: its empty ledger, its candidates, and any names of an array."""
    names, region = None, None
    if isinstance(bounds, Mapping):
        region = Region.of(bounds, constraints or (), [aim.name for aim in aims])
        box = region.box
    elif constraints or not is_plain(aims):
        raise ValueError(
            'Constraints, limits and several goals need a space with names, as in {"x": (0, 1)}.'
        )
    else:
        names = agreed_names(column_names(candidates), column_names(bounds), "candidates")
        box = as_bounds(bounds)
    if torch.equal(box[0], box[1]):
        raise ValueError("bounds is a single point. Widen it in at least one input.")
    ledger = Ledger.empty(box, region, len(aims))
    if candidates is None:
        return ledger, None, names
    if region is None:
        X = as_inputs(candidates, "candidates", box.shape[1], box.device).detach()
        inside = in_box(X, box)
    else:
        X = region.schema.read(Table(candidates, "For a space with names, candidates"))
        inside = ((near := region.nearest(X)) - X).abs().le(1e-9 * (box[1] - box[0])).all(dim=-1)
        X = near
    if len(X) == 0 or not inside.all():
        raise ValueError(
            "candidates must have at least one row, and all within the bounds and any steps and "
            f"constraints{f'; see {name_rows(~inside)}' * len(X[:1])}."
        )
    return ledger, X.unique(dim=0), names


def _inputs(state: State) -> dict[str, str]:
    if state.ledger.region is None:
        return {f"column {j}": "number" for j in range(state.ledger.bounds.shape[1])}
    columns = state.ledger.region.schema.columns
    return {c.name: c.kind if c.kind in ("date", "category") else "number" for c in columns}


def _require_same(what: str, saved: dict[str, Any], new: dict[str, Any]) -> None:
    if changed := [name for name in saved | new if saved.get(name, "") != new.get(name, "")]:
        details = "; ".join(
            f"{name!r} was {saved.get(name, 'absent') or 'a limit'}, and is now "
            f"{new.get(name, 'absent') or 'a limit'}"
            for name in changed
        )
        raise ValueError(f"The checkpoint differs in {what}: {details}. {_REMEDY}")


def _warn_of_other_units(old: Region, new: Region) -> None:
    for j, column in enumerate(old.schema.columns):
        k, was, now = new.schema.position(column.name), old.polytope, new.polytope
        is_apart = now.low[k] > was.high[j] or now.high[k] < was.low[j]
        if is_apart and column.kind not in ("category", "date") and was.low[j] < was.high[j]:
            warn(
                f"The range of {column.name!r} was {was.low[j]:g} to {was.high[j]:g}, and has "
                "nothing in common with the new one. The earlier runs are kept as they are, so if "
                "the units have changed, start another checkpoint."
            )


def _recoded(X: Tensor, old: Region, new: Region) -> Tensor:
    if old.schema.columns == new.schema.columns:
        return X
    if len(X) == 0:
        return torch.zeros(0, len(new.schema.coded_names), dtype=torch.float64)
    try:
        return new.schema.read(Table(old.schema.frame(X)))
    except ValueError as error:
        raise ValueError(f"The checkpoint's runs do not suit the space: {error}") from None
