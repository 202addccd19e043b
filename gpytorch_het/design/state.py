"""All that a design knows: to and from a file, and from one space to another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpytorch_het.design.output_models import MODELS, OutputModels
from gpytorch_het.design.outputs import OutputSpec, is_plain
from gpytorch_het.design.planner import Planner
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.runtime.warnings import DesignWarning, warn
from gpytorch_het.saving.design_parts import (
    DesignParts,
    DesignProgress,
    DesignRuns,
    DesignSettings,
    DesignSpace,
)
from gpytorch_het.space.region import Region
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.alignment import Names, agreed_names, column_names
from gpytorch_het.validation.arguments import as_bounds, as_inputs, in_box, name_rows

_REMEDY = (
    "Use the earlier settings, or start another checkpoint and tell it the runs of "
    "load(path).to_frame()."
)


@dataclass(frozen=True, eq=False)
class DesignState:
    planner: Planner
    log: RunLog
    output_models: OutputModels

    def model(self, output: int = 0) -> Any:
        return self.output_models.caught_up(self.log, output, self.planner.specs[output])

    def models(self) -> list[Any]:
        return [self.model(output) for output in range(len(self.planner.specs))]

    def fit(self) -> None:
        """Fitting at once keeps the proposals independent of when a model is read."""
        for output in range(len(self.planner.specs)):
            if len(self.log.of_output(output).Y):
                self.model(output)

    def fixing(self, fixed: Any) -> Self:
        """With the space narrowed to these values of some inputs."""
        if fixed is None or len(fixed) == 0:
            return self
        if self.log.region is None:
            raise ValueError('fixed= needs a space with names, such as {"temp": (20, 80)}.')
        region, candidates = self.log.region.fixing(fixed), self.planner.candidates
        if candidates is not None and len(candidates := candidates[region.holds(candidates)]) == 0:
            raise ValueError(f"No candidate has {fixed}. Fix other values.")
        planner = replace(self.planner, candidates=candidates)
        return replace(self, planner=planner, log=replace(self.log, region=region))

    def asked(self, count: int, fixed: Any = None) -> Self:
        """With ``count`` more pending runs."""
        narrow = self.fixing(fixed)
        planner = replace(narrow.planner)  # a copy, in case of an error
        log = replace(planner.propose(narrow.log, count, self.models), region=self.log.region)
        return replace(self, planner=replace(planner, candidates=self.planner.candidates), log=log)

    def parts(self) -> DesignParts:
        """Return all that a file must hold."""
        planner, log, output_models = self.planner, self.log, self.output_models
        settings = DesignSettings(
            outputs=[(spec.name, spec.goal, spec.low, spec.high) for spec in planner.specs],
            horizon_rule=planner.rule,
            horizon=planner.horizon,
            seed=planner.seed,
            threshold=planner.threshold,
            target_ratio=planner.target_ratio,
            initial_sites=planner.initial_sites,
            model_name=output_models.model_name,
            model_options=output_models.model_options,
        )
        space = DesignSpace(log.bounds, log.region, planner.candidates, output_models.column_names)
        runs = DesignRuns(
            X=log.X,
            Y=log.Y,
            horizons=log.horizons,
            pending=log.pending,
            pending_horizons=log.pending_horizons,
            failed=log.failed,
            failed_Y=log.failed_Y,
            seeds=log.seeds,
        )
        progress = DesignProgress(
            planner.proposals, planner.filled, planner.asked, planner.batch_size
        )
        models = [None if model is None else model.parts() for model in output_models.models]
        return DesignParts(settings, space, runs, progress, models)

    @classmethod
    def from_parts(cls, parts: DesignParts) -> Self:
        """Return the state whose `parts` these are."""
        settings, space, runs, progress = parts.settings, parts.space, parts.runs, parts.progress
        specs = [OutputSpec(*output) for output in settings.outputs]
        planner = Planner(
            goal=str(specs[0].goal),
            rule=settings.horizon_rule,
            horizon=settings.horizon,
            seed=settings.seed,
            threshold=settings.threshold,
            target_ratio=settings.target_ratio,
            candidates=space.candidates,
            initial_sites=settings.initial_sites,
            specs=specs,
            proposals=progress.num_planned,
            filled=progress.num_space_filling,
            batch_size=progress.batch_size,
            asked=progress.num_asked,
        )
        log = RunLog(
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
        output_models = OutputModels(
            settings.model_name, settings.model_options, space.column_names, models
        )
        return cls(planner, log, output_models)

    def resuming(self, saved: Self) -> Self:
        """This new design's space and settings, with the runs and the progress of ``saved``."""
        old, region, planner = saved.log, self.log.region, self.planner
        _require_same("the inputs", _inputs(saved), _inputs(self))
        _require_same(
            "the outputs and goals",
            *({a.name: a.goal for a in s.planner.specs} for s in (saved, self)),
        )
        order = [
            [spec.name for spec in saved.planner.specs].index(spec.name) for spec in planner.specs
        ]
        log, candidates = replace(old, bounds=self.log.bounds), planner.candidates
        if region is not None and old.region is not None:
            _warn_of_other_units(old.region, region)
            wider = region.with_labels_of(old.region.schema)
            coded: dict[str, Any] = {
                name: _recoded(getattr(old, name), old.region, wider)
                for name in ("X", "pending", "failed")
            }
            if len(order) > 1:
                coded |= {"Y": old.Y[:, order], "failed_Y": old.all_outputs[len(old.X) :, order]}
            log = replace(old, bounds=wider.box, region=wider, **coded)
            candidates = None if candidates is None else _recoded(candidates, region, wider)
        keeps_models = (
            self.output_models.model_name == saved.output_models.model_name
            and self.output_models.model_options == saved.output_models.model_options
            and (log.region and log.region.schema) == (old.region and old.region.schema)
            and order == sorted(order)
        )
        output_models = replace(
            self.output_models,
            column_names=self.output_models.column_names or saved.output_models.column_names,
        )
        output_models = (
            replace(output_models, models=saved.output_models.models)
            if keeps_models
            else output_models
        )
        progress = ["proposals", "filled", "asked", "batch_size"] + ["horizon"] * (
            planner.rule == "target"
        )
        counters = {name: getattr(saved.planner, name) for name in progress}
        return type(self)(replace(planner, candidates=candidates, **counters), log, output_models)


def checked_space(
    bounds: Any, constraints: Any, candidates: Any, specs: list[OutputSpec]
) -> tuple[RunLog, Tensor | None, Names]:
    """From a design's arguments: its empty ledger, its candidates, and any names of an array."""
    names, region = None, None
    if isinstance(bounds, Mapping):
        region = Region.of(bounds, constraints or (), [spec.name for spec in specs])
        box = region.box
    elif constraints or not is_plain(specs):
        raise ValueError(
            'Constraints, limits and several goals need a space with names, as in {"x": (0, 1)}.'
        )
    else:
        names = agreed_names(column_names(candidates), column_names(bounds), "candidates")
        box = as_bounds(bounds)
    if torch.equal(box[0], box[1]):
        raise ValueError("bounds is a single point. Widen it in at least one input.")
    log = RunLog.empty(box, region, len(specs))
    if candidates is None:
        return log, None, names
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
    return log, X.unique(dim=0), names


def _inputs(state: DesignState) -> dict[str, str]:
    if state.log.region is None:
        return {f"column {j}": "number" for j in range(state.log.bounds.shape[1])}
    columns = state.log.region.schema.columns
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
                "the units have changed, start another checkpoint.",
                DesignWarning,
            )


def _recoded(X: Tensor, old: Region, new: Region) -> Tensor:
    if old.schema.columns == new.schema.columns:
        return X
    if len(X) == 0:
        return torch.zeros(0, len(new.schema.coded_names), dtype=torch.float64)
    try:
        return new.schema.read(Table(old.schema.to_frame(X)))
    except ValueError as error:
        raise ValueError(f"The checkpoint's runs do not suit the space: {error}") from None
