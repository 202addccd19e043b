"""The library code that is recognised by its name. These tests fail if it is renamed or moved.

What the workarounds compute is tested beside the models and the criteria.
"""

import warnings

import botorch
import pytest
import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, Surrogate, SurrogateSpec
from botorch import acquisition
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective.joint_entropy_search import (
    qLowerBoundMultiObjectiveJointEntropySearch,
)
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.cross_validation import loo_cv
from botorch.optim import optimize_acqf
from botorch.utils.datasets import SupervisedDataset

from gpytorch_het import CompatibilityWarning, HomGP
from gpytorch_het.acquisition import IMSPE
from gpytorch_het.runtime import botorch_callers
from tests.helpers import BOUNDS, close, points, runs

X, Y = runs(8)
CALLERS = {
    name: item
    for name, item in vars(botorch_callers).items()
    if isinstance(item, botorch_callers.Caller)
}


def max_value_entropy(model):
    gibbon = acquisition.qLowerBoundMaxValueEntropy(model, points(9), X_pending=points(2))
    gibbon(points(3, 1))


def predictive_entropy(model):
    qPredictiveEntropySearch(model, points(2), max_ep_iterations=1)


def joint_entropy(model):
    front = torch.full((1, 1, 1), Y.max())
    cells = torch.stack([front - 1e4, front], dim=1)
    qLowerBoundMultiObjectiveJointEntropySearch(model, points(1, 1), front, cells)


def single_objective_joint_entropy(model):
    qJointEntropySearch(model, points(1), Y.max().reshape(1, 1))


def proximal(model):
    acquisition.ProximalAcquisitionFunction(acquisition.PosteriorMean(model), torch.ones(2))


def gradient_search(model):
    optimize_acqf(IMSPE(model, BOUNDS), BOUNDS, 1, 1, 2, {"maxiter": 1})


def ax_state_dict(model):
    names = {"feature_names": ["a", "b"]}
    data = SupervisedDataset(X[:-3], Y[:-3, None], outcome_names=["y"], **names)
    config = ModelConfig(botorch_model_class=HomGP, input_transform_classes=[])
    digest = SearchSpaceDigest(bounds=BOUNDS.T.tolist(), **names)
    state = HomGP(X, Y, input_transform=None, outcome_transform=None).state_dict()
    Surrogate(SurrogateSpec(model_configs=[config])).fit([data], digest, None, state, False)


USES = {
    "ENTROPY_SEARCH": [max_value_entropy, predictive_entropy, joint_entropy],
    "JOINT_ENTROPY_SEARCH": [single_objective_joint_entropy, joint_entropy],
    "PROXIMAL": [proximal],
    "GIBBON": [max_value_entropy],
    "LOO_CV": [loo_cv],
    "GRADIENT_SEARCH": [gradient_search],
    "AX": [ax_state_dict],
}


@pytest.mark.parametrize("name", CALLERS)
def test_each_module_that_is_named_does_call(name, monkeypatch):
    caller, recognised = CALLERS[name], set()

    class Spy:
        """Stands in for a `Caller`, and notes which of its modules it recognises."""

        def is_calling(self):
            for module in caller.modules:
                if botorch_callers.Caller((module,)).is_calling():
                    recognised.add(module)
            return caller.is_calling()

    monkeypatch.setattr(
        botorch_callers, "_INTERMEDIARIES", (*botorch_callers._INTERMEDIARIES, __name__)
    )
    monkeypatch.setattr(botorch_callers, name, Spy())
    model = HomGP(X, Y).fit()
    for use in USES[name]:
        use(model)
    assert recognised == set(caller.modules)


def test_joint_entropy_search_is_the_same_if_a_subclass_copies_the_inputs():
    class Copying(HomGP):
        def condition_on_observations(self, X, Y, **options):
            return super().condition_on_observations(X.clone(), Y, **options)

    optima, candidates = points(2), points(3, 1)
    values = [
        qJointEntropySearch(kind(X, Y).fit(), optima, Y.max().expand(2, 1))(candidates)
        for kind in (HomGP, Copying)
    ]
    close(*values)


def test_the_users_own_code_is_no_such_caller():
    assert botorch_callers.calling_module() == __name__
    assert not any(caller.is_calling() for caller in CALLERS.values())


@pytest.mark.parametrize(
    ("version", "count"),
    [
        (botorch_callers.TESTED_BOTORCH, 0),
        ("0.9.12", 0),
        ("Unknown", 0),
        ("0.100.0", 1),
        ("9.0.dev3", 1),
    ],
)
def test_a_newer_botorch_brings_one_warning(version, count, monkeypatch):
    monkeypatch.setattr(botorch, "__version__", version)
    botorch_callers.warn_once_if_untested.cache_clear()
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        HomGP(X, Y), HomGP(X, Y)
    assert [(each.category, each.filename) for each in found] == [
        (CompatibilityWarning, __file__)
    ] * count
