"""All models check the arguments of ``fix`` in one way, against one table."""

import pytest
import torch

import gpytorch_het as het
from gpytorch_het.hyperparameters import HYPERPARAMETERS
from tests.helpers import close, points, simulate, true_noise

X = points(8).repeat(3, 1)
Y = simulate(X)
MODELS = {
    "HetGP": lambda: het.HetGP(X, Y),
    "LocalGP": lambda: het.LocalGP(X, Y, size=6),
    "SeededGP": lambda: het.SeededGP(X, Y, torch.arange(24) // 8),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"lengthscales": 1.0}, "no hyperparameter 'lengthscales'.* one of lengthscale, "),
        ({"lengthscale": [1, 2, 3]}, "one number or 2; got 3"),
        ({"lengthscale": [1, 0]}, "finite and greater than 0"),
        ({"lengthscale": float("inf")}, "finite and greater than 0"),
        ({"lengthscale": "long"}, "real numbers"),
        ({"lengthscale": 2.0, "other": 1.0}, "no hyperparameter 'other'"),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(kind, values, message):
    model = MODELS[kind]().fix(lengthscale=[30, 0.2])
    with pytest.raises(ValueError, match=message):
        model.fix(**values)
    close(model.hyperparameters["lengthscale"], [30, 0.2])


def test_the_table_holds_the_hyperparameters_of_all_models_and_no_others():
    models = [
        het.HetTP(X, Y, warp=True, site_effect=True),
        het.HetGP(X, Y, objective="joint", noise_covar_module="linked"),
        het.HetGP(X, Y, true_noise(X)),
        MODELS["LocalGP"](),
        MODELS["SeededGP"](),
    ]
    names = {name for model in models for name in model.hyperparameters}
    only_in_draws = {"main_effects", "noise_main_effects"}
    assert names == set(HYPERPARAMETERS) - only_in_draws
    assert only_in_draws <= MODELS["HetGP"]().fit().draws.state_dict().keys()
