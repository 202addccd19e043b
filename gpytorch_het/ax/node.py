"""The node of a generation strategy that knows how the experiment's trials have ended."""

from collections.abc import Iterable
from typing import Any

import torch
from ax.adapter.torch import TorchAdapter
from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.generation_strategy.generation_node import GenerationNode
from ax.storage.json_store.decoder import object_from_json
from ax.utils.common.constants import Keys
from torch import Tensor

from gpytorch_het.ax.avoidance import ArmAvoidance, EndedTrials

ENDED_TRIALS = "ended_trials"
"""The option by which an acquisition is given the `EndedTrials`."""
RESET_INACTIVE = "reset_inactive"
"""The option for a function that resets inactive parameters, so that each arm has one code."""

# The space-filling start draws at most this often, in search of arms that are not excluded.
_MAX_DRAWS = 128


class AvoidingNode(GenerationNode):
    """A node that heeds failed and abandoned trials, which Ax does not show to its generators.

    It passes them on to a model's acquisition. A space-filling generator has none, so the node
    itself draws again in place of an excluded arm.
    """

    def _gen(self, experiment: Experiment, **options: Any) -> GeneratorRun:  # type: ignore[override]
        finished, failed, abandoned = _ended_arms(experiment)
        if not (failed or abandoned):
            return super()._gen(experiment, **options)
        spec = self.generator_spec_to_gen_from
        adapter: Any = spec.fitted_adapter
        trials = EndedTrials(*(_coded(adapter, arms) for arms in (finished, failed, abandoned)))

        if isinstance(adapter, TorchAdapter):
            ours: dict[str, Any] = {ENDED_TRIALS: trials}
            if experiment.search_space.is_hierarchical:
                ours[RESET_INACTIVE] = lambda X: _coded(adapter, _decoded(adapter, X)).to(X)
            given = (spec.generator_gen_kwargs | options).get("model_gen_options") or {}
            key = Keys.AX_ACQUISITION_KWARGS.value
            options["model_gen_options"] = given | {key: given.get(key, {}) | ours}
            return super()._gen(experiment, **options)

        unit_cube = torch.tensor([[0.0], [1.0]]).double().expand(2, len(adapter.parameters))
        avoidance = ArmAvoidance(unit_cube, trials)
        draws = []
        for _ in range(_MAX_DRAWS):
            run = super()._gen(experiment, **options)
            num_excluded = int(avoidance.is_excluded(_coded(adapter, run.arms)).sum())
            if num_excluded == 0:
                return run
            draws.append((num_excluded, run))
        return min(draws, key=lambda draw: draw[0])[1]

    def to_json(self) -> dict[str, Any]:
        """Return the type and the constructor's arguments, for Ax's storage."""
        return {
            "__type": type(self).__name__,
            "name": self.name,
            "generator_specs": self.generator_specs,
            "transition_criteria": self.transition_criteria,
            "pausing_criteria": self.pausing_criteria,
            "should_deduplicate": self.should_deduplicate,
            "previous_node_name": self._previous_node_name,
        }

    @classmethod
    def deserialize_init_args(cls, args: dict[str, Any], **registries: Any) -> dict[str, Any]:  # type: ignore[override]
        """Return the constructor's arguments from their stored form."""
        return {name: object_from_json(value, **registries) for name, value in args.items()}


def _ended_arms(experiment: Experiment) -> tuple[list[Arm], list[Arm], list[Arm]]:
    """Return the arms of the finished, the failed and the abandoned trials in the search space."""
    finished, failed, abandoned = [], [], []
    # Ax lets a trial complete with nothing but NaN.
    counts = experiment.lookup_data().df.groupby(["trial_index", "arm_name"])["mean"].count()
    without_values = set(counts.index[counts == 0])
    for trial in experiment.trials.values():
        status, abandoned_arms = trial.status, trial.abandoned_arms
        for arm in trial.arms:
            if not experiment.search_space.check_membership(arm.parameters):
                continue
            if status.is_abandoned or arm in abandoned_arms:
                abandoned.append(arm)
            elif status.is_failed or (trial.index, arm.name) in without_values:
                failed.append(arm)
            elif status.is_completed or status.is_early_stopped:
                finished.append(arm)
    return finished, failed, abandoned


def _coded(adapter: Any, arms: Iterable[Arm]) -> Tensor:
    """Return the inputs, ``(m, d)``, that stand for these arms in the ``adapter``'s generator."""
    features = [ObservationFeatures(dict(arm.parameters)) for arm in arms]
    for transform in adapter.transforms.values():
        features = transform.transform_observation_features(features)
    names = adapter.parameters
    rows = [[each.parameters[name] for name in names] for each in features]
    return torch.tensor(rows, dtype=torch.float64).reshape(len(rows), len(names))


def _decoded(adapter: Any, X: Tensor) -> list[Arm]:
    """Return the arms that the rows of ``X`` stand for in the ``adapter``'s generator."""
    names = adapter.parameters
    features = [ObservationFeatures(dict(zip(names, row, strict=True))) for row in X.tolist()]
    for transform in reversed(list(adapter.transforms.values())):
        features = transform.untransform_observation_features(features)
    return [Arm(each.parameters) for each in features]
