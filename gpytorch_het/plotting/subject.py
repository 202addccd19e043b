"""What a plot shows: the model of one output, which may belong to a design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from gpytorch_het.design import SequentialDesign, recommend
from gpytorch_het.design.common_seeds import CommonSeedsGP
from gpytorch_het.design.state import DesignState
from gpytorch_het.design.status import has_best
from gpytorch_het.models.multi_output import MultiOutputGP
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.reporting.effects import Effects, input_effects
from gpytorch_het.reporting.fit_quality import FitQuality, can_leave_out, fit_quality
from gpytorch_het.reporting.slices import Slices
from gpytorch_het.runtime.warnings import HetGPWarning, muted
from gpytorch_het.space.region import Region
from gpytorch_het.tables.runs import IdColumn


@dataclass(frozen=True)
class Subject:
    """The model of one output and its slices, with the IDs of its runs if they have any."""

    model: Any
    slices: Slices
    id_column: IdColumn | None

    @property
    def output(self) -> str:
        """The name of the output."""
        return self.slices.schema.output

    def run_ids(self, rows: Tensor) -> tuple[str, list[Any]]:
        """Return what the IDs of runs are called, and those of some ``rows`` of the model."""
        if self.id_column is None:
            return "row (counting from 0)", self.slices.data.in_table(rows).tolist()
        return self.id_column.name, [self.id_column.ids[row] for row in rows.tolist()]

    @cached_property
    def quality(self) -> FitQuality:
        """The leave-one-out scores of the model, which are empty if it has none."""
        model = self.model
        is_exact_model = hasattr(type(model), "snapshot") and not isinstance(model, CommonSeedsGP)
        has_scores = is_exact_model and can_leave_out(model.snapshot)
        return fit_quality(model.snapshot) if has_scores else FitQuality()

    @cached_property
    def effects(self) -> Effects:
        """How far each input moves the mean and the noise."""
        slices, model = self.slices, self.model
        return input_effects(
            slices.schema, model.replicates.sites, model.predict, slices.equalities
        )


Plottable = Surrogate | SequentialDesign | Subject


def subjects_of(given: Plottable) -> list[Subject]:
    """Return the subject of each output of a model or a design."""
    if isinstance(given, SequentialDesign):
        return _subjects_of_design(given.state, range(len(given.state.specs)))
    if isinstance(given, MultiOutputGP):
        subjects = [subject_of(model) for model in given.models]
        if len({each.output for each in subjects}) < len(subjects):  # arrays name no outputs
            for k, each in enumerate(subjects):
                each.slices.schema = replace(each.slices.schema, output=f"y[{k}]")
        return subjects
    if not isinstance(given, Surrogate):
        raise TypeError(
            f"Pass a model such as HetGP, or a SequentialDesign; got {type(given).__name__}."
        )
    return [Subject(given, Slices(given.training_data), given.training_data.id_column)]


def subject_of(given: Plottable, output: str | None = None) -> Subject:
    """Return the subject of the named ``output``, by default the first."""
    if isinstance(given, Subject):
        return given
    if isinstance(given, SequentialDesign):
        position = output_position([spec.name for spec in given.state.specs], output)
        return _subjects_of_design(given.state, [position])[0]
    subjects = subjects_of(given)
    return subjects[output_position([each.output for each in subjects], output)]


def output_position(names: list[str], output: str | None) -> int:
    """Return the position of ``output`` among the ``names``, or 0 for None."""
    if output is not None and output not in names:
        raise ValueError(f"There is no output {output!r}. Choose among {names}.")
    return 0 if output is None else names.index(output)


def _subjects_of_design(state: DesignState, outputs: Sequence[int]) -> list[Subject]:
    """Return the subjects of some outputs, with slices through the best input if there is one."""
    polytope = state.space.polytope if isinstance(state.space, Region) else None
    models = [state.model_for_planning(output) for output in outputs]
    data = models[0].training_data
    if has_best(state):
        with muted(HetGPWarning):  # best() gives them
            center = recommend.best(state, None, False, None).details.X
    else:
        middle = data.schema.encode(Slices(data, polytope).center[None]).to(data.given.sites)
        center = state.space.nearest(middle) if polytope is not None else middle
    subjects = []
    for output, model in zip(outputs, models, strict=True):
        ids = state.log.of_output(output).finished_runs.ids.tolist()
        id_column = None if state.run_ids is None else IdColumn(state.run_ids.column, ids)
        subjects.append(Subject(model, Slices(model.training_data, polytope, center), id_column))
    return subjects
