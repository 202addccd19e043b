import torch

from gpytorch_het import Prediction
from gpytorch_het.reporting.effects import describe_effects
from gpytorch_het.tables.schema import Schema
from tests.helpers import tensor


def test_effects_are_ranked_and_sized_as_standard_deviations():
    sites = torch.cartesian_prod(*[tensor([-1.0, 1.0])] * 3)  # each input has an sd of 1

    def predict(X):
        mean = 5000 + 30 * X[:, 0] + 300 * X[:, 1]
        return Prediction(mean, torch.ones_like(mean), (25 * 2 ** X[:, 2]) ** 2)

    rows = describe_effects(Schema.for_array(3, ["time", "dose", "temp"]), sites, predict)
    on_mean = [entry.rstrip(")").split(" (±") for entry in rows["the mean moves with"].entries]
    assert [name for name, _ in on_mean] == ["dose", "time"]
    assert all(
        abs(float(size) / sd - 1) < 0.2 for (_, size), sd in zip(on_mean, (300, 30), strict=True)
    )
    name, factor = rows["the noise sd moves with"].entries[0].rstrip(")").split(" (×")
    assert (name, len(rows["the noise sd moves with"].entries)) == ("temp", 1)
    assert abs(float(factor) - 2) < 0.3
