"""`HetGP` and its replicating policy in Ax. Importing this registers them for Ax's storage."""

from ax.adapter.registry import Generators, MBM_X_trans
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.log import Log
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
from ax.storage.botorch_modular_registry import register_acquisition, register_model
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform

from gpytorch_het.ax.acquisition import ReplicatingAcquisition
from gpytorch_het.ax.node import AvoidingNode
from gpytorch_het.ax.space import WideIntToFloat
from gpytorch_het.models import HetGP, HomGP
from gpytorch_het.validation.arguments import Seed, as_count, as_seed

__all__ = ["generation_strategy"]


def generation_strategy(initial_trials: int = 10, *, seed: Seed = 0) -> GenerationStrategy:
    """Return a strategy of Sobol trials and then `HetGP`, for ``client.set_generation_strategy``.

    For one objective it plans as `SequentialDesign` does, and may repeat an arm. With several
    objectives, outcome constraints or equality constraints, Ax's own criteria choose the trials.
    An arm that was abandoned, or that keeps failing, is suggested again only if no other is left.

    Args:
        initial_trials: The size of the space-filling start. Trials that you attach count.
        seed: The seed of that start.
    """
    count = as_count(initial_trials, "initial_trials", 2)
    sobol = {"seed": as_seed(seed), "deduplicate": False}  # a small space has too few arms
    unsuccessful = [TrialStatus.FAILED, TrialStatus.ABANDONED]
    start = AvoidingNode(
        name="Sobol",
        generator_specs=[GeneratorSpec(Generators.SOBOL, generator_kwargs=sobol)],
        transition_criteria=[
            MinTrials(count, "HetGP", not_in_statuses=unsuccessful, use_all_trials_in_exp=True),
            MinTrials(
                max(count // 2, 2),
                "HetGP",
                only_in_statuses=[TrialStatus.COMPLETED],
                count_only_trials_with_data=True,
                use_all_trials_in_exp=True,
            ),
        ],
    )
    model = ModelConfig(botorch_model_class=HetGP, model_options={"site_effect": False})
    input_transforms = list(MBM_X_trans)
    input_transforms.insert(input_transforms.index(Log), WideIntToFloat)
    settings = {
        "surrogate_spec": SurrogateSpec(model_configs=[model]),
        "acquisition_class": ReplicatingAcquisition,
        # Ax would also clip the outputs, and so the noise. The model screens them itself.
        "transforms": [*input_transforms, Derelativize, StandardizeY],
    }
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=settings)
    return GenerationStrategy(name="Sobol+HetGP", nodes=[start, AvoidingNode("HetGP", [spec])])


# Stored experiments hold the names of these classes.
register_model(HetGP)
register_model(HomGP)
register_acquisition(ReplicatingAcquisition)
register_transform(WideIntToFloat)
CORE_ENCODER_REGISTRY[AvoidingNode] = AvoidingNode.to_json
CORE_DECODER_REGISTRY[AvoidingNode.__name__] = AvoidingNode
