"""The models of a design, one for each output."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.screening_result import ScreeningResult
from gpytorch_het.design.common_seeds import CommonSeedsGP
from gpytorch_het.design.io.run_names import RunNames
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.linalg.types import Index
from gpytorch_het.models import HetGP, HetTP, HomGP, HomTP
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.runtime.warnings import DataWarning, DuplicateWarning, muted
from gpytorch_het.screening.screen import screen
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import as_flag, name_rows

MODEL_CLASSES = {each.__name__: each for each in (HetGP, HomGP, HetTP, HomTP)}


@dataclass
class OutputModels:
    """The models of a design's outputs, which are fitted and updated in place.

    Attributes:
        model_name: The name of their class.
        model_options: The keyword arguments of that class.
        common_seeds: Whether runs may share seeds, which `for_planning` then allows for.
        models: The model of each output. It is None until it is first needed, and lags behind the
            run log if a fit was interrupted.
    """

    model_name: str
    model_options: dict[str, Any]
    common_seeds: bool
    models: list[Any]
    _derived: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def from_arguments(
        cls,
        model_class: type[ReplicatedGP],
        options: Mapping[str, Any] | None,
        box: Tensor,
        specs: list[OutputSpec],
        common_seeds: bool,
    ) -> Self:
        """Return a design's checked ``model_class`` and ``model_options``, with no models yet."""
        if model_class not in MODEL_CLASSES.values():
            raise ValueError(f"model_class must be one of {', '.join(MODEL_CLASSES)}.")
        if as_flag(common_seeds, "common_seeds") and any(spec.counts_noise for spec in specs):
            raise ValueError(
                "A target or risk_aversion needs the scatter over many seeds, which runs that "
                "share a few cannot show. Leave out common_seeds."
            )
        try:
            checked = json.loads(json.dumps(dict(options or {})))
        except TypeError:
            raise ValueError(
                "model_options takes strings, numbers and booleans. For a model with your own "
                "modules, write a loop around optimize_lookahead."
            ) from None
        model_class(box, [0.0, 1.0], **checked)  # a bad option fails now, not after costly runs
        return cls(
            model_class.__name__,
            checked,
            bool(common_seeds),
            [None] * len(specs),
        )

    def cleared(self) -> Self:
        """Return the same settings with no models, so that each is fitted from scratch."""
        return replace(self, models=[None] * len(self.models))

    def fitted(
        self,
        space: SearchSpace,
        log: RunLog,
        output: int,
        spec: OutputSpec,
        sheet_rows: Index | None = None,
    ) -> ReplicatedGP:
        """Return the model of one output, after giving it any runs that it has not seen."""
        names = _run_names(space, log, output, sheet_rows)
        log = log.of_output(output)
        model = self.models[output]
        num_seen = 0 if model is None else model.replicates.num_runs
        if len(log.Y) == 0:
            which = f" with a value of {spec.name!r}" if len(self.models) > 1 else ""
            raise ValueError(
                f"No run has finished{which} yet. Call tell(X, Y) or run(simulator, budget)."
            )
        if num_seen > len(log.Y):
            raise ValueError("The design's model was updated directly. Add runs with tell(X, Y).")
        if model is not None and model.training_data.run_names != names:
            model.training_data = replace(model.training_data, run_names=names)
        if num_seen == len(log.Y):
            return model

        runs = _summarized(space, log, slice(num_seen, None))
        if model is None:
            data = TrainingData.from_replicates(runs, space.model_schema(spec.name))
            # With common seeds it only has to give the shape of the noise.
            model = self._new_model(replace(data, run_names=names), spec, not self.common_seeds)
            self.models[output] = model
        else:
            model.update(runs)
        return model

    def for_planning(
        self,
        space: SearchSpace,
        log: RunLog,
        output: int,
        spec: OutputSpec,
        rows: Index | None,
        average: bool,
    ) -> Any:
        """Return one output's model of some ``rows`` of its runs, or of all, that knows any seeds.

        What is not saved is fitted from scratch, so that a loaded design finds the same. To save
        time, a model of ``rows`` is averaged over its hyperparameters only with ``average``.
        """
        if rows is None and not self.common_seeds:
            return self.fitted(space, log, output, spec)
        # The runs only ever grow, or else these models are replaced.
        if self._derived.get("runs") != len(log.X):
            self._derived = {"runs": len(log.X)}
        average = average and not self.common_seeds
        key = output, average, None if rows is None else rows.tobytes()
        if key not in self._derived:
            seeds = log.of_output(output).finished_runs.seeds
            if rows is None:
                model: Any = self.fitted(space, log, output, spec)
            else:
                model, seeds = self._local_model(space, log, spec, rows, average), seeds[rows]
            shared = seeds[seeds >= 0]
            if self.common_seeds and len(shared.unique()) < len(shared):
                model = CommonSeedsGP(model, seeds)
            self._derived[key] = model
        return self._derived[key]

    def _local_model(
        self, space: SearchSpace, log: RunLog, spec: OutputSpec, rows: Index, average: bool
    ) -> ReplicatedGP:
        """Return the model of some runs. Warning of their values is left to the model of all."""
        runs = _summarized(space, log, rows)
        data = TrainingData.from_replicates(runs, space.model_schema(spec.name))
        with muted(DataWarning):
            return self._new_model(data, spec, average)

    def screenings(self) -> list[ScreeningResult | None]:
        """Return the rows that each model leaves out, or None where there is no model."""
        return [None if model is None else model.training_data.screening for model in self.models]

    def warn_of_outliers(
        self, space: SearchSpace, log: RunLog, known: list[ScreeningResult | None]
    ) -> None:
        """Warn of the outliers among all runs, except those ``known`` from earlier `screenings`."""
        for output, earlier in enumerate(known):
            if len((own := log.of_output(output)).Y):
                runs, names = _summarized(space, own, slice(None)), _run_names(space, log, output)
                with muted(DuplicateWarning):
                    robust = self.model_options.get("robust", True)
                    screen(runs, robust, earlier, name_rows=names or name_rows)

    def _new_model(self, data: TrainingData, spec: OutputSpec, average: bool) -> ReplicatedGP:
        """Return a model that is fitted to ``data`` from scratch."""
        model_class = MODEL_CLASSES[self.model_name]
        # What the runs at a site share is part of the mean that a user would get there.
        defaults = {"site_effect": False, "average": average, "noise_varies": spec.counts_noise}
        options: dict[str, Any] = defaults if issubclass(model_class, HetGP) else {}
        return model_class(data, **options | self.model_options).fit()


def _run_names(
    space: SearchSpace, log: RunLog, output: int, sheet_rows: Index | None = None
) -> RunNames | None:
    """Return how to name one output's runs, or None for arrays, whose rows are the history's."""
    return RunNames(log.finished_runs, output, sheet_rows) if space.schema.is_table else None


def _summarized(space: SearchSpace, log: RunLog, rows: Index | slice) -> Replicates:
    """Return some of the finished runs of a log with one output, by site."""
    runs = Replicates.from_runs(log.X[rows], log.Y[rows])
    return replace(runs, names=space.schema.column_labels, has_real_ties=log.has_real_ties)
