"""Pending, failed and abandoned trials in Ax, and parameters with very many values."""

import json
from collections import Counter

import numpy as np
import pytest
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.acquisition import Acquisition

from gpytorch_het.ax import acquisition, generation_strategy
from gpytorch_het.ax.avoidance import ArmAvoidance, EndedTrials
from gpytorch_het.ax.space import CodedSpace
from tests.helpers import tensor

pytestmark = pytest.mark.filterwarnings(
    "ignore:Optimization failed", "ignore:A not p.d.", "ignore:.*:DeprecationWarning"
)
COUNT = RangeParameterConfig("x", (100, 120), "int")
LABELS = ChoiceParameterConfig("x", ["a", "b", "c"], "str", is_ordered=False)
CHEAP = ["cost <= 50"]  # this holds everywhere, and leaves the choice to Ax's optimiser


def client_with(parameters, results=(), outcome_constraints=None, constraints=None):
    """A client that has the ``results``, pairs of an arm (or its x) and its mean output."""
    client, random = Client(random_seed=0), np.random.default_rng(0)
    client.configure_experiment(parameters, constraints)
    client.configure_optimization("y", outcome_constraints)
    client.set_generation_strategy(generation_strategy(4))
    for arm, mean in results:
        outputs = {"y": 5000 + mean + random.normal()}
        if outcome_constraints:
            outputs["cost"] = random.normal()
        client.complete_trial(attach(client, arm), outputs)
    return client


def attach(client, arm):
    return client.attach_trial(arm if isinstance(arm, dict) else {"x": arm})


def rising(number=int):
    return [(number(x), 5 * (x - 100)) for x in (100, 100, 104, 108, 112, 116)]


def suggested(client, count, end):
    arms = []
    for _ in range(count):
        ((index, arm),) = client.get_next_trials(1).items()
        end(index)
        arms.append(tuple(arm.values()))
    return arms


def reloaded(client, path):
    client.save_to_json_file(str(path / "experiment.json"))
    return Client.load_from_json_file(str(path / "experiment.json"))


def severity(X, finished, failed=(), abandoned=()):
    trials = EndedTrials(*(tensor(x).reshape(-1, 1) for x in (finished, failed, abandoned)))
    avoidance = ArmAvoidance(tensor([[100], [200]]), trials)
    return avoidance.severity(tensor(X)[:, None]).tolist()


def test_which_arms_are_avoided():
    done = [100, 110, 120, 130, 130, 130, 140]
    assert severity([110, 130], done, failed=[130, 130]) == [0, 0]  # these may be chance
    assert severity([110, 189, 190], done, failed=[190, 190]) == [0, 1, 2]
    assert severity([110, 185, 190], done, failed=[180, 190]) == [0, 1, 1]
    assert severity([100, 120], done, failed=[120, 120]) == [0, 2]
    last_digit = np.nextafter(120, 0)
    assert severity([last_digit, 135, 189, 190], done, abandoned=[120, 190]) == [2, 0, 1, 2]


@pytest.mark.slow
def test_every_pending_trial_counts_and_no_abandoned_one(monkeypatch):
    client, seen, plan = client_with([COUNT], rising()), [], acquisition.plan_batch
    for x in (120, 120, 120, 110):
        attach(client, x)
    client.mark_trial_abandoned(attach(client, 102))

    def recording(goal, context, *others):
        seen.append(sorted(Counter(context.log.pending[:, 0].tolist()).values()))
        return plan(goal, context, *others)

    monkeypatch.setattr(acquisition, "plan_batch", recording)
    client.get_next_trials(3)
    assert seen[0] == [1, 3]
    assert [sum(counts) for counts in seen] == [4, 5, 6]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameter", "number", "outcome_constraints"),
    [
        (RangeParameterConfig("x", (100, 120), "float", scaling="log"), float, None),
        (COUNT, int, CHEAP),
    ],
)
def test_abandoned_arms_do_not_come_back(parameter, number, outcome_constraints, tmp_path):
    client = reloaded(client_with([parameter], rising(number), outcome_constraints), tmp_path)
    arms = suggested(client, 3, client.mark_trial_abandoned)
    assert np.diff(np.sort(arms, axis=0), axis=0).min() > 0.1


@pytest.mark.slow
def test_an_abandoned_arm_does_not_come_back_with_other_inactive_values():
    branches = {"a": ["x"], "b": ["w"]}
    kind = ChoiceParameterConfig("k", ["a", "b"], "str", True, dependent_parameters=branches)
    parameters = [kind, *(RangeParameterConfig(name, (0, 4), "int") for name in "xw")]
    results = [({"k": "a", "x": x}, 9 * x) for x in (0, 0, 2, 3, 4)] + [({"k": "b", "w": 1}, 0)]
    client = client_with(parameters, results)
    client.mark_trial_abandoned(attach(client, {"k": "a", "x": 4}))
    assert {"k": "a", "x": 4} not in client.get_next_trials(2).values()


@pytest.mark.slow
@pytest.mark.parametrize("outcome_constraints", [None, CHEAP])
def test_an_arm_fails_at_most_twice(outcome_constraints):
    client = client_with([COUNT], rising(), outcome_constraints)
    assert max(Counter(suggested(client, 4, client.mark_trial_failed)).values()) <= 2


@pytest.mark.slow
def test_the_start_skips_excluded_arms_until_none_is_left(tmp_path):
    client = client_with([LABELS])
    client.mark_trial_abandoned(attach(client, "a"))
    for x in "bbc":
        client.mark_trial_failed(attach(client, x))
    client = reloaded(client, tmp_path)
    assert [arm["x"] for arm in client.get_next_trials(3).values()] == ["c"] * 3
    client.mark_trial_abandoned(attach(client, "c"))
    assert len(client.get_next_trials(1)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("outcome_constraints", [None, CHEAP])
def test_a_tiny_space_goes_on_with_the_arms_that_are_left(outcome_constraints):
    results = [(x, 9 * x) for x in (0, 1, 2, 2)]
    client = client_with([RangeParameterConfig("x", (0, 2), "int")], results, outcome_constraints)
    client.mark_trial_abandoned(attach(client, 2))
    assert sorted(suggested(client, 3, client.mark_trial_abandoned)[:2]) == [(0,), (1,)]


@pytest.mark.slow
def test_a_strategy_that_release_0_2_stored_goes_on(tmp_path):
    stored = json.dumps(client_with([COUNT], rising())._to_json_snapshot())
    transform = '{"__type": "Type[Transform]", "transform_type": "WideIntToFloat"}, '
    assert transform in stored
    older = stored.replace(transform, "").replace("AvoidingNode", "GenerationNode")
    (tmp_path / "older.json").write_text(older)
    client = Client.load_from_json_file(str(tmp_path / "older.json"))
    assert client.get_next_trials(1).popitem()[1]["x"] > 110


@pytest.mark.slow
def test_wide_integer_ranges_are_never_listed(tmp_path):
    parameters = [
        RangeParameterConfig("a", (1, 10**5), "int"),
        RangeParameterConfig("b", (1, 10**5), "int", scaling="log"),
        COUNT,
    ]
    results = [({"a": 15_000 * i, "b": 7**i, "x": 100 + i}, 9 * i) for i in range(1, 6)]
    client = reloaded(client_with(parameters, results), tmp_path)
    (arm,) = client.get_next_trials(1, fixed_parameters={"b": 4321}).values()
    assert arm["b"] == 4321
    assert type(arm["a"]) is int
    digest = client._generation_strategy.adapter.generator.search_space_digest
    assert [len(choices) for choices in digest.discrete_choices.values()] == [21]


@pytest.mark.slow
def test_a_proposal_that_breaks_a_constraint_once_rounded_is_replaced(monkeypatch):
    on_the_edge = tensor([[2000.6, 2999.4 / 7]]), tensor([0]), tensor([1])
    monkeypatch.setattr(Acquisition, "optimize", lambda *_, **options: on_the_edge)
    parameters = [RangeParameterConfig(name, (0, 5000), "int") for name in "ab"]
    results = [({"a": 400 * i, "b": 80 * i}, 9 * i) for i in range(5)]
    client = client_with(parameters, results, CHEAP, ["a + 7 * b <= 4996.9"])
    (arm,) = client.get_next_trials(1).values()
    assert arm["a"] + 7 * arm["b"] <= 4996.9


def test_inputs_move_to_the_nearest_choice_and_samples_meet_the_constraints():
    choices = np.random.default_rng(0).permutation(np.geomspace(100, 900, 700)).tolist()
    digest = SearchSpaceDigest(list("abcd"), [(100, 900)] * 4, discrete_choices={0: choices})
    options = {
        "inequality_constraints": [(torch.tensor([0, 1]), tensor([-1, -1]), -700.0)],
        "equality_constraints": [(torch.tensor([1, 2]), tensor([1, 1]), 800.0)],
        "fixed_features": {3: 250.0},
    }
    space = CodedSpace(digest, options, tensor([]))
    X = space.sample(50, seed=0)
    assert (X[:, 0] + X[:, 1] <= 700).all()
    np.testing.assert_allclose(X[:, 1] + X[:, 2], 800)
    assert (X[:, 3] == 250).all()
    assert space.meets_constraints(X).all()
    assert not space.meets_constraints(X + 1).any()
    nearest = [min(choices, key=lambda choice: abs(choice - x)) for x in X[:, 0].tolist()]
    assert space.rounded(X)[:, 0].tolist() == nearest


@pytest.mark.slow
def test_a_trial_that_completes_with_nan_has_failed():
    client = client_with([COUNT], rising())
    arms = suggested(client, 4, lambda index: client.complete_trial(index, {"y": float("nan")}))
    assert max(Counter(arms).values()) <= 2
