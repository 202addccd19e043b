"""HetGP as the surrogate of a real Ax experiment."""

import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

from gpytorch_het import HetGP

pytestmark = pytest.mark.filterwarnings(
    "ignore:Optimization failed", "ignore:A not p.d.", "ignore:.*:DeprecationWarning"
)
DOSES = np.linspace(100, 300, 9)


def response(dose):
    return 5000 - (dose - 215) ** 2 / 10


def spread(dose):
    return 10 + 0.5 * (dose - 100)


@pytest.fixture(params=[False, True], ids=["no errors", "standard errors"], scope="module")
def client(request):
    client, random = Client(random_seed=0), np.random.default_rng(0)
    client.configure_experiment([RangeParameterConfig("dose", (100, 300), "float")])
    client.configure_optimization(objective="output")
    surrogate = SurrogateSpec(model_configs=[ModelConfig(botorch_model_class=HetGP)])
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs={"surrogate_spec": surrogate})
    node = GenerationNode(name="HetGP", generator_specs=[spec])
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))
    for dose in DOSES.repeat(5).tolist():
        output = response(dose) + spread(dose) * random.standard_normal()
        trial = client.attach_trial({"dose": dose})
        client.complete_trial(
            trial, {"output": (output, spread(dose)) if request.param else output}
        )
    client.proposal = next(iter(client.get_next_trials(1).values()))
    return client


def test_generation_uses_the_replicates_and_their_noise(client):
    model = client._generation_strategy.adapter.generator.surrogate.model
    assert type(model) is HetGP
    assert (model.replicates.num_sites, model.replicates.num_runs) == (9, 45)
    quiet, loud = model.noise(model.replicates.sites.sort(dim=0).values[[1, -2]])
    assert loud > 4 * quiet
    assert 190 < client.proposal["dose"] < 240
    mean, error = client.predict([{"dose": 215.0}])[0]["output"]
    assert abs(mean - 5000) < 4 * error < 150


@pytest.mark.parametrize("folds", [-1, 3])
def test_cross_validation_predicts_held_out_arms(client, folds):
    # Ax gives each fold the state dict of the full model.
    with pytest.warns(UserWarning, match="comes from other data"):
        results = cross_validate(client._generation_strategy.adapter, folds=folds)
    doses = np.array([result.observed.features.parameters["dose"] for result in results])
    means = np.array([result.predicted.means[0] for result in results])
    errors = np.sqrt([result.predicted.covariance[0, 0] for result in results])
    assert len(results) == 45
    assert (np.abs(means - response(doses)) < 4 * errors).all()
    # Folds are random, and one may hold an end of the range, which has to be extrapolated.
    assert np.median(np.abs(means - response(doses))) < 0.5 * response(DOSES).std()
