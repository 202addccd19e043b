"""Models that hold other models print their summaries, and no torch modules."""

import pandas as pd
import pytest
import torch

from gpytorch_het import HomGP, load
from gpytorch_het.acquisition import LogNoisyEI
from tests.helpers import runs

X, Y = runs()
BOTH = torch.stack([Y, 1e-3 * Y], dim=-1)
TABLE = pd.DataFrame(torch.cat([X, BOTH], dim=-1).numpy(), columns=["a", "b", "yield", "cost"])


@pytest.mark.parametrize(
    ("data", "titles"),
    [
        ((TABLE, ["yield", "cost"]), ["output 'yield'", "output 'cost'"]),
        ((X, TABLE[["yield", "cost"]]), ["output 'yield'", "output 'cost'"]),
        ((X, BOTH), ["output 0", "output 1"]),
        ((X.expand(2, -1, -1), BOTH.T[..., None]), ["data set 0", "data set 1"]),
    ],
)
def test_each_summary_is_under_its_name(data, titles):
    model = HomGP(*data, robust=False)
    assert str(model) == repr(model)
    _, *sections = str(model).split("\n\n")
    for section, title, member in zip(sections, titles, model.models, strict=True):
        assert section.splitlines() == [title, *(f"  {row}" for row in str(member).splitlines())]


def test_a_loaded_model_prints_the_same(tmp_path):
    model = HomGP(TABLE, ["yield", "cost"], robust=False)
    model.save(tmp_path / "model.npz")
    assert str(load(tmp_path / "model.npz")) == str(model)


def test_what_holds_a_model_prints_no_modules():
    model = HomGP(X, Y, robust=False).fix(noise=900.0)
    for holder in (LogNoisyEI(model), model.predict(X[:1], input_sd=0.01)):
        assert "Kernel" not in repr(holder)
