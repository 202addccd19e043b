"""The shortcuts around BoTorch's ``Normalize``, against that class itself."""

import botorch
import pytest
import torch
from botorch.models.transforms.input import InputStandardize, Normalize

from gpytorch_het.transforms.unit_cube import to_unit_cube, transformed
from tests.helpers import BOUNDS, points


@pytest.mark.parametrize("version", [botorch.__version__, "99.0"])
def test_the_default_transform_is_the_one_that_the_constructor_makes(version, monkeypatch):
    monkeypatch.setattr(botorch, "__version__", version)
    found, expected = vars(to_unit_cube(BOUNDS)).copy(), vars(Normalize(2, bounds=BOUNDS)).copy()
    torch.testing.assert_close(found.pop("_buffers"), expected.pop("_buffers"), rtol=0, atol=0)
    assert found == expected


@pytest.mark.parametrize(
    "transform",
    [
        Normalize(2, bounds=BOUNDS),
        Normalize(2, bounds=BOUNDS.float(), center=0.0),
        Normalize(2, bounds=BOUNDS, reverse=True),
        Normalize(2, bounds=BOUNDS, indices=[1]),
        Normalize(2, bounds=BOUNDS, indices=[1, 0]),
        Normalize(2, bounds=BOUNDS, transform_on_eval=False),
        InputStandardize(2),
    ],
)
def test_a_transform_gives_what_it_would_itself(transform):
    X = points(3, 5)
    assert torch.equal(transformed(transform.eval(), X), transform(X))
