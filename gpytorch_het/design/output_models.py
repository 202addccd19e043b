"""The models of a design, one for each output."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.design.outputs import OPTIMA, OutputSpec
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.models import HetGP, HetTP, HomGP, HomTP
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.alignment import Names

MODELS = {kind.__name__: kind for kind in (HetGP, HomGP, HetTP, HomTP)}


@dataclass
class OutputModels:
    """A model is None until it is first needed, and lags behind if a fit was interrupted.

    Attributes:
        column_names: Those of the tables that a design with array bounds has been given.
    """

    model_name: str
    model_options: dict[str, Any]
    column_names: Names
    models: list[Any]

    @classmethod
    def checked(
        cls, kind: type[ReplicatedGP], options: Mapping[str, Any] | None, box: Tensor, count: int
    ) -> Self:
        if kind not in MODELS.values():
            raise ValueError(f"model_class must be one of {', '.join(MODELS)}.")
        try:
            checked = json.loads(json.dumps(dict(options or {})))
        except TypeError:
            raise ValueError(
                "model_options takes strings, numbers and booleans. For a model with your own "
                "modules, write a loop around optimize_lookahead."
            ) from None
        kind(box, [0.0, 1.0], **checked)  # a bad option fails now, not after costly runs
        return cls(kind.__name__, checked, None, [None] * count)

    def runs_seen(self, output: int = 0) -> int:
        return 0 if self.models[output] is None else self.models[output].replicates.num_runs

    def caught_up(self, log: RunLog, output: int, spec: OutputSpec) -> ReplicatedGP:
        """The model of one output, fitted to all its values."""
        log, seen = log.of_output(output), self.runs_seen(output)
        if len(log.Y) == 0:
            raise ValueError(
                f"No run has finished{f' with a value of {spec.name!r}' * (output > 0)} yet. "
                "Call tell(X, Y) or run(simulator, budget)."
            )
        if seen > len(log.Y):
            raise ValueError("The design's model was updated directly. Add runs with tell(X, Y).")
        if seen < len(log.Y):
            runs = Replicates.from_runs(log.X[seen:], log.Y[seen:])
            runs = replace(runs, names=self.column_names, has_real_ties=log.has_real_ties)
            if self.models[output] is None:
                schema = replace(log.region.schema, output=spec.name) if log.region else None
                # What the runs at a site share is part of the mean that a user would get there.
                kind, own = MODELS[self.model_name], {"site_effect": False}
                options: dict[str, Any] = (
                    own if issubclass(kind, HetGP) else {}
                ) | self.model_options
                self.models[output] = kind(
                    TrainingData.from_replicates(runs, schema), **options
                ).fit()
            else:
                self.models[output].update(runs)
            if spec.goal in OPTIMA:
                self.models[output].favour_signal()
        return self.models[output]
