"""HetGP as the surrogate of a real Ax experiment."""

import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from gpytorch_het import HetGP
from gpytorch_het.ax import generation_strategy
from gpytorch_het.ax.node import AvoidingNode

pytestmark = pytest.mark.filterwarnings(
    "ignore:Optimization failed",
    "ignore:Unknown solver options",
    "ignore:A not p.d.",
    "ignore:.*:DeprecationWarning",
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
    client.set_generation_strategy(generation_strategy())
    for dose in DOSES.repeat(5).tolist():
        output = response(dose) + spread(dose) * random.standard_normal()
        trial = client.attach_trial({"dose": dose})
        client.complete_trial(
            trial, {"output": (output, spread(dose)) if request.param else output}
        )
    client.proposal = next(iter(client.get_next_trials(1).values()))
    return client


@pytest.mark.slow
def test_generation_uses_the_replicates_and_their_noise(client):
    model = client._generation_strategy.adapter.generator.surrogate.model
    assert type(model) is HetGP
    assert (model.replicates.num_sites, model.replicates.num_runs) == (9, 45)
    low_noise, high_noise = model.noise(model.replicates.sites.sort(dim=0).values[[1, -2]])
    assert high_noise > 4 * low_noise
    assert 190 < client.proposal["dose"] < 240
    mean, error = client.predict([{"dose": 215.0}])[0]["output"]
    assert abs(mean - 5000) < 4 * error < 150


@pytest.mark.slow
@pytest.mark.parametrize("folds", [-1, 3])
def test_cross_validation_predicts_held_out_arms(client, folds):
    results = cross_validate(client._generation_strategy.adapter, folds=folds)
    doses = np.array([result.observed.features.parameters["dose"] for result in results])
    means = np.array([result.predicted.means[0] for result in results])
    errors = np.sqrt([result.predicted.covariance[0, 0] for result in results])
    assert len(results) == 45
    assert (np.abs(means - response(doses)) < 4 * errors).all()
    # Folds are random, and one may hold an end of the range, which has to be extrapolated.
    assert np.median(np.abs(means - response(doses))) < 0.5 * response(DOSES).std()


@pytest.mark.slow
def test_the_experiment_is_stored_and_goes_on(client, tmp_path):
    client.save_to_json_file(str(tmp_path / "experiment.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "experiment.json"))
    nodes = loaded._generation_strategy._nodes
    assert [type(node) for node in nodes] == [AvoidingNode, AvoidingNode]
    assert 170 < next(iter(loaded.get_next_trials(1).values()))["dose"] < 260


@pytest.mark.slow
def test_a_mixed_space_with_a_constraint_gets_replicates():
    client, random, trials = Client(random_seed=0), np.random.default_rng(0), []
    parameters = [
        RangeParameterConfig("a", (0, 4), "int"),
        RangeParameterConfig("b", (0, 3), "int"),
        ChoiceParameterConfig("kind", ["x", "y", "z"], "str", is_ordered=False),
    ]
    client.configure_experiment(parameters, ["a + b <= 5"])
    client.configure_optimization("-loss")
    client.set_generation_strategy(generation_strategy(16))
    for size in (16, 6, 6):
        for index, arm in client.get_next_trials(size).items():
            loss = (arm["a"] - 3) ** 2 - arm["b"] + 2 * (arm["kind"] != "y") + random.normal(0, 0.7)
            client.complete_trial(index, {"loss": loss})
            trials.append(tuple(arm[name] for name in ("a", "b", "kind")))
    assert all(a + b <= 5 for a, b, _ in trials)
    assert len(set(trials[16:])) < 12
    assert sum(kind == "y" and a in (2, 3) for a, _, kind in trials[16:]) >= 4


@pytest.mark.slow
def test_outcome_constraints_go_to_the_stock_criterion():
    client, random = Client(random_seed=0), np.random.default_rng(0)
    client.configure_experiment([RangeParameterConfig("dose", (100, 300), "float")])
    client.configure_optimization("output", ["cost <= 160"])
    client.set_generation_strategy(generation_strategy(9))
    for dose in DOSES.tolist():
        results = {"output": response(dose) + random.normal(), "cost": dose + random.normal()}
        client.complete_trial(client.attach_trial({"dose": dose}), results)
    assert 145 < next(iter(client.get_next_trials(1).values()))["dose"] < 170


@pytest.mark.slow
def test_a_space_with_fewer_arms_than_the_start_and_an_arm_held_fixed():
    client, random = Client(random_seed=0), np.random.default_rng(0)
    client.configure_experiment([RangeParameterConfig("n", (1, 4), "int")])
    client.configure_optimization("y")
    client.set_generation_strategy(generation_strategy(8))
    for index, arm in client.get_next_trials(8).items():
        client.complete_trial(index, {"y": arm["n"] + random.normal()})
    assert list(client.get_next_trials(1, fixed_parameters={"n": 2}).values()) == [{"n": 2}]
